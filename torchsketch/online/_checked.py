"""What the online probes share: each is checked against the head that the moments give."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch._memory import require_memory
from torchsketch.accumulators._exact import Total
from torchsketch.accumulators._kurtosis import LEAST_RIDGE
from torchsketch.online._blend import Blend, Loss
from torchsketch.online._learner import Learner, LearningStep
from torchsketch.online._reservoir import Reservoir
from torchsketch.online._sample import NOTES, Sample, delay_rows, offer_rows
from torchsketch.stream._accumulator import Layout, Merge, Step
from torchsketch.stream._moments import Moments

if TYPE_CHECKING:
    from typing_extensions import Self

# The (targets, width) matrices that a probe holds at once in a step: its weights, their average and
# the cross block, each before and after.
_COPIES = 6
# With so many rows held out, the default blend has equal shares, and with fewer it is not checked.
# It was chosen on 50 to 2,000 rows of digits, images and tokens.
_EVEN_ROWS = 20
# Multiples of a sketch's usual shift, each of which gives a head. Their blend stands in for any
# shift between. The best is large for a few factors plus noise, and small for sorted rows.
_SHIFT_FACTORS = (1.0, 3.0, 1 / 3)


class Affine(NamedTuple):
    """A candidate head in float64, less what a head with no features would predict."""

    weights: Tensor  # (width, targets), on raw features
    offsets: Tensor  # its outputs at the mean

    def __call__(self, centred: Tensor) -> Tensor:
        return torch.addmm(self.offsets, centred, self.weights)


@dataclass(frozen=True, eq=False)
class CheckedLearner(Learner):
    """A probe's learner. Its head blends the learned weights with a head from the moments.

    The order of the rows can spoil the first and not the second. Rows that are held out from the
    whole stream decide.
    """

    SAVED: ClassVar = (*Learner.SAVED, "cross", "weights", "average")
    HELD_OUT: ClassVar = 512

    loss: Loss
    cross: Total  # XᵀY, exactly
    weights: Tensor  # a row for each target, on the standardised features
    average: Tensor

    @classmethod
    def initial_fields(
        cls, layout: Layout, settings: dict[str, Any], blocks: tuple[str, ...] = ("xx",)
    ) -> dict[str, Any]:
        """The values of a probe's fields before any row, but for its weights."""
        width, targets = layout.widths
        entries = _COPIES * width * targets + 2 * cls.HELD_OUT * (width + targets)
        what = f"An online probe from {width:,} features to {targets:,} targets"
        remedy = "Use fewer targets at a time."
        require_memory(entries * layout.dtype.itemsize, layout.device, what, remedy)
        with_notes = layout._replace(widths=(width, targets, NOTES))
        return {
            **super().initial_fields(layout, settings, blocks),
            "reservoir": Reservoir.empty(with_notes, settings["seed"], cls.HELD_OUT),
            "loss": settings["loss"],
            "cross": Total.empty("xy", layout),
        }

    @abstractmethod
    def _train(self, step: LearningStep) -> Self:
        """Train the weights on each span of ``step``, and update their average."""

    @abstractmethod
    def _baseline_outputs(self, moments: Moments) -> Tensor:
        """What a head with no features predicts, given the stream's own moments."""

    @abstractmethod
    def _learned_affine(self) -> Affine:
        """The head that the averaged weights give."""

    @abstractmethod
    def _heads_from_moments(self, held: Sample, moments: Moments) -> list[tuple[Affine, Affine]]:
        """Candidate heads from the moments, each fitted without the ``held`` rows and with them."""

    def _curvatures(self) -> Tensor | float:
        """The curvature of each target's loss, to which its ridge is relative."""
        return 1.0

    @property
    def one_pass_ridge(self) -> float:
        """The ridge to learn with. Each row is seen once, so ``"auto"`` needs only the least."""
        return LEAST_RIDGE if self.setting == "auto" else self.ridge

    @property
    def units(self) -> Tensor:
        """Each raw feature's factor that gives the standardised one, which the weights apply to."""
        return self.preconditioner.units[0] * self.weight**0.5

    @property
    def _shift_factors(self) -> tuple[float, ...]:
        """The multiples of the sketch's shift to try: several, if enough rows can judge them."""
        return _SHIFT_FACTORS if self.can_choose else _SHIFT_FACTORS[:1]

    def update(self, step: Step) -> Self:
        after, step, squares = self._clip(step, targets=self.loss == "squared")
        select, chances = offer_rows(step, self.steps, self.n_rows)
        after, discounts = after._update_blocks(step), after._discounts(step)
        after, learning = after._prepare_step(step, squares, discounts, select, chances)
        return after._train(learning)

    def _update_blocks(self, step: Step) -> Self:
        """The learner with the step's rows added to its exact blocks."""
        return replace(self, cross=self.cross.update(step))

    def merge(self, other: Self, merge: Merge) -> Self:
        reservoir = delay_rows(other.reservoir, self.steps)
        return super().merge(replace(other, reservoir=reservoir), merge)

    def _merge_weights(self, ours: Self, theirs: Self, share: float, merge: Merge) -> Self:
        cross = ours.cross.merge(theirs.cross, merge)
        weights = ours.weights.lerp(theirs.weights, share)
        average = ours.average.lerp(theirs.average, share)
        return replace(self, cross=cross, weights=weights, average=average)

    def solution(self, moments: Moments) -> Affine:
        """Blend the candidates into the probe: its weights, and its outputs at the clipped mean.

        ``moments`` are those of the stream's rows before clipping.
        """
        held = Sample.of(self.reservoir, self.moments)
        learned, baseline = self._learned_affine(), self._baseline_outputs(moments)
        fair, heads = zip((learned, learned), *self._heads_from_moments(held, moments), strict=True)
        # Where too few rows are held out to check anything, the head from the moments takes over.
        default = baseline.new_zeros(len(heads))
        default[1:2] = 1 / (1 + (len(held.x) / _EVEN_ROWS) ** 2)
        default[0] = 1 - default.sum()
        shares, total = default, held.weights.sum()
        if len(held.x) >= _EVEN_ROWS and total > 0 and len(heads) > 1:
            outputs, penalty = torch.stack([head(held.x) for head in fair], -1), self._penalty(fair)
            blend = Blend(self.loss, outputs, baseline, held.y, held.weights / total, penalty)
            classifies = self.loss == "squared" and moments.is_one_hot(1) and not penalty.any()
            shares = blend.shares_for_accuracy(default) if classifies else blend.shares(default)
        if self.can_choose and held.is_sorted:
            warn(
                "OnlineProbe got rows that are sorted or sharded by their targets, so its head "
                "may be some points short. Shuffle the rows."
            )
        weights, offsets = (
            sum(share * part for share, part in zip(shares, parts, strict=True))
            for parts in zip(*heads, strict=True)
        )
        return Affine(cast(Tensor, weights), offsets + baseline)

    def _penalty(self, heads: tuple[Affine, ...]) -> Tensor:
        """The quadratic form in the heads' shares that keeps a blend from undoing a set ridge."""
        if (ridge := self.one_pass_ridge - LEAST_RIDGE) <= 0:
            return heads[0].weights.new_zeros(len(heads), len(heads))
        variances = self.moments.scatters[0][:, None] / self.weight
        scale = (variances * ridge * self._curvatures()).sqrt()
        flat = torch.stack([(head.weights * scale).flatten() for head in heads])
        return flat @ flat.T
