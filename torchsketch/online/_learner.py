"""What the online heads share: a preconditioner, held-out rows and a test for sorted rows."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from torchsketch.accumulators._kurtosis import LEAST_RIDGE, Kurtosis, auto_ridge, gaussian_ridge
from torchsketch.accumulators._trend import Trend
from torchsketch.heads._covariances import Ridge
from torchsketch.heads._detrend import fading
from torchsketch.linalg._metric import Metric
from torchsketch.linalg._precision import widened
from torchsketch.linalg._rows import DenseRows
from torchsketch.online._preconditioner import Preconditioned, Preconditioner
from torchsketch.online._reservoir import Reservoir
from torchsketch.stream._accumulator import Accumulator, Layout, Merge, Step

if TYPE_CHECKING:
    from typing_extensions import Self


# While the means drift, a row's weight grows as this power of its time. With a power of 0 the
# heads of benchmarks.training lose 1 to 2.5 points, and with 4 or 7 they gain under half a point.
_FORGETTING = 2


class LearningStep(NamedTuple):
    """One step's rows, as a learner gets them."""

    raw: tuple[DenseRows, ...]  # weighted and centred
    views: list[Preconditioned]
    mask: Tensor  # 0 for the rows that were held out, else 1
    decay: float
    share: float  # of the stream's weight
    typical: float  # the share of a full step of rows of average weight
    whole: Step  # the stream's step,
    rows: slice  # of which these are a part

    @property
    def averaging(self) -> float:
        """The rate of a polynomial-decay average in which step t has the weight t²."""
        return 1 - (1 - self.share) ** 3


@dataclass(frozen=True, eq=False)
class Learner(Accumulator):
    """An accumulator that trains weights. It takes full steps for a read or a merge too."""

    SAVED: ClassVar[tuple[str, ...]] = (
        "preconditioner",
        "reservoir",
        "weight",
        "steps",
        "level",
        "order",
    )
    SAVED_AS: ClassVar = {"preconditioner": "guide"}
    # The rows in the reservoir. As many as a default step has at most double those in a state.
    HELD_OUT: ClassVar[int] = 256
    # Rows count as ordered from this ratio of the variance of their steps' means of y to what
    # shuffling would give. Labels of tokens in their order measure up to 16, and sorted ones
    # over 100.
    ORDERED: ClassVar[float] = 32

    setting: Ridge  # of the ridge
    step_rows: int
    preconditioner: Preconditioner
    reservoir: Reservoir
    weight: float
    steps: float  # the number of full steps, aged like the weight
    level: Tensor  # the mean of the y rows as they come here, which is near 0 if they are centred
    order: Tensor  # (2,): the squares of y's sums over steps about that level, and of its rows

    @classmethod
    def start(
        cls, layout: Layout, settings: dict[str, Any], blocks: tuple[str, ...]
    ) -> dict[str, Any]:
        """The fields above, before any row."""
        return {
            "setting": settings["ridge"],
            "step_rows": step_rows(settings["size"]),
            "preconditioner": Preconditioner.empty(layout, settings["size"], blocks),
            "reservoir": Reservoir.empty(layout, settings["seed"], cls.HELD_OUT),
            "weight": 0.0,
            "steps": 0.0,
            "level": widened(layout.zeros(layout.widths[1])),
            "order": widened(layout.zeros(2)),
        }

    def _prepared(self, decay: float) -> Self:
        """Get ready for a step, from the rows before it."""
        return self

    @abstractmethod
    def _trained(self, step: LearningStep) -> Self:
        """Train on a step. The fields above have been updated already."""

    @abstractmethod
    def _merged(self, ours: Self, theirs: Self, share: float, merge: Merge) -> Self:
        """Pool what two learners have learned. ``share`` is that of ``theirs`` in the weight."""

    @property
    def ridge(self) -> float:
        """On the preconditioner's features, where a discounted one has a larger ridge in effect."""
        auto = self.setting == "auto"
        return gaussian_ridge(self.steps * self.step_rows) if auto else cast(float, self.setting)

    @property
    def one_pass_ridge(self) -> float:
        """A probe sees each row once, so under ``"auto"`` the least ridge prevents overfitting."""
        return LEAST_RIDGE if self.setting == "auto" else self.ridge

    @property
    def shift_factors(self) -> tuple[float, ...]:
        """Multiples of a sketch's usual shift to try. Choosing takes enough held-out rows."""
        return (1.0, 0.6) if self.reservoir.count >= 128 else (1.0,)

    def whitening(self, view: int, shift_factor: float) -> Metric:
        return self.preconditioner.whitening(
            view, self.ridge, self.steps * self.step_rows, shift_factor
        )

    @property
    def is_ordered(self) -> bool:
        """Whether the steps' means vary far more than they would if the rows were shuffled."""
        between, total = self.order.cpu().tolist()
        return between > self.ORDERED * total

    def update(self, step: Step) -> Self:
        """The preconditioner takes all the rows at once, and the weights a short step at a time."""
        raw, decay, weight = tuple(map(DenseRows.of, step.rows)), step.decay, step.weight
        n_rows = raw[0].shape[0]
        spans = list(pairwise([*range(0, n_rows, self.step_rows), n_rows]))
        trend = cast(Trend | None, step.updated.get("detrend"))
        if trend is not None and trend.order(step.after) == "drifting":
            pieces = zip(*(step.about_own_mean(*span) for span in spans), strict=True)
            raw = tuple(DenseRows(torch.cat(own) if len(own) > 1 else own[0]) for own in pieces)
            decay *= (1 - weight / step.after.weight) ** _FORGETTING
        else:
            trend = None
        total, steps = self.weight * decay + weight, self.steps * decay + n_rows / self.step_rows
        reservoir, mask = self.reservoir.sampled(raw, decay)
        squares = _column_squares(raw)
        preconditioner, views = self.preconditioner.stepped(
            raw, squares, decay, 1 - weight / total, self._discounts(step, trend), mask
        )
        after = replace(
            self._prepared(decay),
            preconditioner=preconditioner,
            reservoir=reservoir,
            weight=total,
            steps=steps,
        )
        after = after._with_order(raw[1], squares[1], decay, len(spans))
        for start, stop in spans:
            rows = slice(start, stop)
            own = stop - start if step.weights is None else float(step.weights[rows].sum())
            if own > 0:  # which forgetting may have underflowed
                parts = [view._replace(rows=view.rows[rows]) for view in views]
                given = tuple(view[rows] for view in raw), parts, mask[rows]
                shares = own / total, 1 / max(steps, 1)
                after, decay = after._trained(LearningStep(*given, decay, *shares, step, rows)), 1.0
        return after

    def merge(self, other: Self, merge: Merge) -> Self:
        weight = self.weight + other.weight
        pooled = replace(
            self,
            preconditioner=self.preconditioner.merged(other.preconditioner, other.weight / weight),
            reservoir=self.reservoir.merged(other.reservoir),
            weight=weight,
            steps=self.steps + other.steps,
            level=self.level.lerp(other.level, other.weight / weight),
            order=self.order + other.order,
        )
        pooled = pooled._merged(self, other, other.weight / weight, merge)
        if merge.gap is None:
            return pooled
        gap = list(map(DenseRows.of, merge.gap))
        preconditioner, _ = pooled.preconditioner.stepped(gap, _column_squares(gap), 1.0, 1.0)
        return replace(pooled, preconditioner=preconditioner)

    def _discounts(self, step: Step, trend: Trend | None) -> tuple[Tensor, ...] | None:
        """The factors on the features that turn each one's automatic ridge into :attr:`ridge`."""
        if (kurtosis := cast(Kurtosis | None, step.updated.get("kurtosis"))) is None:
            return None
        least, discounts = gaussian_ridge(step.after.effective_rows), []
        for view, ratios, scatter in zip("xy", kurtosis.ratios, step.after.scatters, strict=False):
            ridges = auto_ridge(ratios)
            if trend is not None:
                ridges = ridges * fading(trend, view, scatter / step.after.weight)
            discounts.append((least / ridges).clamp_max(1).sqrt())
        return tuple(discounts)

    def _with_order(self, y: DenseRows, squares: Tensor, decay: float, parts: int) -> Self:
        count = y.shape[0] // parts
        share = y.shape[0] / (self.steps * self.step_rows)
        gaps = widened(y.matrix.unflatten(0, (parts, count)).sum(1)) / count - self.level
        between = (1 - share / parts) * (count * gaps).square().sum(0)
        squares = torch.stack([between, squares])
        if len(self.preconditioner.scatters) > 1:  # in standardised units, like everything else
            squares = squares * self.preconditioner.units(1).square() * self.weight
        order = self.order * decay + squares.sum(1)
        return replace(self, level=self.level.add(gaps.mean(0), alpha=share), order=order)


def step_rows(size: int) -> int:
    """The rows in each step of learning. A fixed number makes the head independent of batching."""
    return max(2 * size, 128)


def _column_squares(views: Sequence[DenseRows]) -> list[Tensor]:
    return [widened(rows.column_squares()) for rows in views]
