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
from torchsketch.accumulators._kurtosis import LEAST_RIDGE, Kurtosis
from torchsketch.linalg._precision import converted, widened
from torchsketch.linalg._rows import DenseRows
from torchsketch.online._blend import Blend, Loss
from torchsketch.online._clipping import clipped, row_roots
from torchsketch.online._learner import Learner
from torchsketch.online._reservoir import Reservoir
from torchsketch.stream._accumulator import Layout, Merge, Step, Summary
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
# Rows count as sorted if so many stretches explain this share of y's variance beyond chance. Both
# are a judgement. Ten sorted classes give over 0.5, and 200 shuffled runs of a class under 0.04.
_STRETCHES, _SORTED = 8, 0.05
_OVERRULED = 3 / 4  # they get a warning if the learned head has less than this share, a judgement


class Affine(NamedTuple):
    """A candidate head in float64, less what a head with no features would predict."""

    weights: Tensor  # (width, targets), on raw features
    offsets: Tensor  # its outputs at the mean

    def __call__(self, centred: Tensor) -> Tensor:
        return torch.addmm(self.offsets, centred, self.weights)


class Sample(NamedTuple):
    """The held-out rows in float64."""

    x: Tensor  # centred
    y: Tensor
    weights: Tensor  # in a loss, given that old and light rows are less likely to be here
    aged: Tensor  # the weights that they have in the moments
    times: Tensor  # the steps before theirs. Merged streams follow each other.

    @property
    def is_sorted(self) -> bool:
        """Whether y differs between long stretches of the stream, and not just between steps."""
        centred = self.y - self.y.mean(0)
        stretches = centred[self.times.argsort(stable=True)].tensor_split(_STRETCHES)
        between = sum(len(one) * one.mean(0).square().sum() for one in stretches)
        return bool(between > (_SORTED + 2 * _STRETCHES / len(centred)) * centred.square().sum())


@dataclass(frozen=True, eq=False)
class CheckedLearner(Learner):
    """A probe's learner. Its head blends the learned weights with a head from the moments.

    The order of the rows can spoil the first and not the second. Rows that are held out from the
    whole stream decide. Everything here is of the clipped rows.
    """

    SAVED: ClassVar = (*Learner.SAVED, "moments", "kurtosis", "cross", "weights", "average")
    HELD_OUT: ClassVar = 512

    loss: Loss
    center: bool
    moments: Moments
    kurtosis: Kurtosis
    cross: Total  # XᵀY, exactly
    weights: Tensor  # a row for each target, on the standardised features
    average: Tensor

    @classmethod
    def start(
        cls, layout: Layout, settings: dict[str, Any], blocks: tuple[str, ...] = ("xx",)
    ) -> dict[str, Any]:
        """The fields above, but for the weights."""
        width, targets = layout.widths
        require_memory(
            (_COPIES * width * targets + 2 * cls.HELD_OUT * (width + targets))
            * layout.dtype.itemsize,
            layout.device,
            f"An online probe from {width:,} features to {targets:,} targets",
            "Use fewer targets at a time.",
        )
        with_roots = layout._replace(widths=(width, targets, 3))
        return {
            **super().start(layout, settings, blocks),
            "reservoir": Reservoir.empty(with_roots, settings["seed"], cls.HELD_OUT),
            "loss": settings["loss"],
            "center": settings["center"],
            "moments": Moments.empty(layout.widths, layout.device),
            "kurtosis": Kurtosis.empty(layout, 1, center=True),
            "cross": Total.empty("xy", layout),
        }

    @abstractmethod
    def _baseline(self, moments: Moments) -> Tensor:
        """What a head with no features predicts, given the stream's own moments."""

    @abstractmethod
    def _learned(self) -> Affine: ...

    @abstractmethod
    def _from_moments(self, held: Sample, moments: Moments) -> list[tuple[Affine, Affine]]:
        """Heads that no order can spoil, each without the held-out rows and with them."""

    def _curvatures(self) -> Tensor | float:
        """Of each target's loss. Its ridge is relative to that."""
        return 1.0

    @property
    def one_pass_ridge(self) -> float:
        """A probe sees each row once, so under ``"auto"`` the least ridge prevents overfitting."""
        return LEAST_RIDGE if self.setting == "auto" else self.ridge

    @property
    def units(self) -> Tensor:
        """What turns raw features into those that the weights apply to."""
        return self.preconditioner.units(0) * self.weight**0.5

    @property
    def _shift_factors(self) -> tuple[float, ...]:
        return _SHIFT_FACTORS if self.can_choose else _SHIFT_FACTORS[:1]

    def update(self, step: Step) -> Self:
        step, squares = clipped(
            step, self.moments, center=self.center, targets=self.loss == "squared"
        )
        kurtosis = self.kurtosis.update(step)
        # A row of less than the mean weight is that much less likely to be held out, and then
        # counts as one of the mean weight. Otherwise light rows would fill the places for nothing.
        mean = step.after.weight / (
            self.steps * self.step_rows * step.decay + step.rows[0].shape[0]
        )
        chances = 1.0 if step.roots is None else (step.roots.square() / mean).clamp(1e-300, 1)
        roots = row_roots(step, self.weights)

        def uncentred(chosen: Tensor) -> list[Tensor]:
            own, like = roots[chosen], self.weights
            pairs = zip(step.rows, step.origins(), strict=True)
            views = [
                torch.addr(rows.dense()[chosen], own, converted(origin, like.device, like.dtype))
                for rows, origin in pairs
            ]
            notes = own, own.square().clamp_min(mean), torch.full_like(own, self.steps)
            return [*views, torch.stack(notes, dim=1)]

        after = replace(self._with_blocks(step), moments=step.after, kurtosis=kurtosis)
        discounts = self._discounts(step, kurtosis) if self.setting == "auto" else None
        return after._advanced(step, squares, discounts, uncentred, chances)

    def _with_blocks(self, step: Step) -> Self:
        return replace(self, cross=self.cross.update(step))

    def merge(self, other: Self, merge: Merge) -> Self:
        moments, rows = self.moments.merge(other.moments)
        like = self.weights
        gap = tuple(DenseRows(converted(row[None], like.device, like.dtype)) for row in rows)
        sides = Summary(self.moments, {}), Summary(other.moments, {})
        *views, notes = (held := other.reservoir.saved_form()).rows
        notes = torch.cat([notes[:, :2], notes[:, 2:] + self.steps], dim=1)
        other = replace(other, reservoir=replace(held, rows=(*views, notes)))
        return super().merge(other, Merge(*sides, moments, gap if self.center else None))

    def _merged(self, ours: Self, theirs: Self, share: float, merge: Merge) -> Self:
        return replace(
            self,
            moments=merge.moments,
            kurtosis=ours.kurtosis.merge(theirs.kurtosis, merge),
            cross=ours.cross.merge(theirs.cross, merge),
            weights=ours.weights.lerp(theirs.weights, share),
            average=ours.average.lerp(theirs.average, share),
        )

    def solution(self, moments: Moments) -> Affine:
        """The probe's weights, and its outputs at the mean of the clipped rows.

        ``moments`` are the stream's own.
        """
        held, learned, baseline = self._sample(), self._learned(), self._baseline(moments)
        fair, heads = zip((learned, learned), *self._from_moments(held, moments), strict=True)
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
        if self.can_choose and shares[0] < _OVERRULED and held.is_sorted:
            warn(
                "OnlineProbe got rows that are sorted or sharded by their targets, so its head "
                "comes mostly from their moments, and may be some points short. Shuffle the rows."
            )
        weights, offsets = (
            sum(share * part for share, part in zip(shares, parts, strict=True))
            for parts in zip(*heads, strict=True)
        )
        return Affine(cast(Tensor, weights), offsets + baseline)

    def _sample(self) -> Sample:
        x, y, columns = map(widened, self.reservoir.held())
        roots, decays = columns[:, :1], self.reservoir.decays[: len(x)]
        x, y = ((view / roots).nan_to_num(0, 0, 0) for view in (x, y))
        aged = roots[:, 0].square() * decays
        return Sample(x - self.moments.means[0], y, columns[:, 1], aged, columns[:, 2])

    def _without(self, held: Sample) -> tuple[Moments, Tensor, Tensor]:
        """The other rows' moments, and the rows of x and y to take out of the blocks for them."""
        means, rest = (
            self.moments.means,
            max(self.weight - float(held.aged.sum()), self.weight / 16),
        )
        views = [one * held.aged.sqrt()[:, None] for one in (held.x, held.y - means[1])]
        if self.center:  # one more row for the move of the means
            sums = [held.aged.sqrt() @ view for view in views]
            views = [torch.cat([v, s[None] / rest**0.5]) for v, s in zip(views, sums, strict=True)]
            means = tuple(mean - one / rest for mean, one in zip(means, sums, strict=True))
        return replace(self.moments, weight=rest, means=means), *views

    def _penalty(self, heads: tuple[Affine, ...]) -> Tensor:
        """The quadratic form in the heads' shares that keeps a blend from undoing a set ridge."""
        if (ridge := self.one_pass_ridge - LEAST_RIDGE) <= 0:
            return heads[0].weights.new_zeros(len(heads), len(heads))
        scale = (
            self.moments.scatters[0][:, None] / self.weight * ridge * self._curvatures()
        ).sqrt()
        flat = torch.stack([(head.weights * scale).flatten() for head in heads])
        return flat @ flat.T
