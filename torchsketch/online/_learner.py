"""What the online heads share: a preconditioner, held-out rows and steps of one length."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import numpy as np
from torch import Tensor

from torchsketch.accumulators._kurtosis import Kurtosis, gaussian_ridge
from torchsketch.accumulators._trend import Trend
from torchsketch.heads._covariances import Ridge
from torchsketch.heads._detrend import fading_ratio
from torchsketch.heads._ridges import automatic_ridges
from torchsketch.linalg._metric import Metric
from torchsketch.linalg._precision import cast_like, to_fp64
from torchsketch.linalg._rows import DenseRows
from torchsketch.online._clipping import clip_step
from torchsketch.online._preconditioner import Preconditioned, Preconditioner
from torchsketch.online._reservoir import Reservoir, Select
from torchsketch.stream._accumulator import Accumulator, Layout, Merge, Step, Summary
from torchsketch.stream._moments import Moments

if TYPE_CHECKING:
    from typing_extensions import Self


class LearningStep(NamedTuple):
    """A step's rows as a learner gets them. It learns from one span of them at a time."""

    whole: Step
    views: list[Preconditioned]
    mask: Tensor  # (spans, rows): 0 for the rows that were held out, else 1
    shares: dict[int, float]  # of the stream's weight, for each span that has any
    typical: float  # the share of a full span of rows of average weight


@dataclass(frozen=True, eq=False)
class Learner(Accumulator):
    """An accumulator that trains weights. It takes full steps for a read or a merge too.

    It learns from rows of which the very long ones are clipped, and keeps their moments.
    """

    SAVED: ClassVar[tuple[str, ...]] = (
        "preconditioner",
        "reservoir",
        "weight",
        "steps",
        "moments",
        "kurtosis",
    )
    SAVED_AS: ClassVar = {"preconditioner": "guide"}
    HELD_OUT: ClassVar[int]  # the rows in the reservoir

    setting: Ridge  # the user's `ridge`
    center: bool
    step_rows: int
    preconditioner: Preconditioner
    reservoir: Reservoir
    weight: float
    steps: float  # the number of full steps, aged like the weight
    moments: Moments
    kurtosis: Kurtosis  # of the views that are whitened, and 0 if nothing reads it

    @classmethod
    def initial_fields(
        cls, layout: Layout, settings: dict[str, Any], blocks: tuple[str, ...]
    ) -> dict[str, Any]:
        """The initial values of the fields that all learners have, by name."""
        return {
            "setting": settings["ridge"],
            "step_rows": step_rows(settings["size"]),
            "preconditioner": Preconditioner.empty(layout, settings["size"], blocks),
            "reservoir": Reservoir.empty(layout, settings["seed"], cls.HELD_OUT),
            "weight": 0.0,
            "steps": 0.0,
            "center": settings["center"],
            "moments": Moments.empty(layout.widths, layout.device),
            "kurtosis": Kurtosis.empty(layout, 1 + ("yy" in blocks), center=True),
        }

    @abstractmethod
    def _merge_weights(self, ours: Self, theirs: Self, share: float, merge: Merge) -> Self:
        """Pool what two learners have learned. ``share`` is that of ``theirs`` in the weight."""

    @property
    def ridge(self) -> float:
        """The ridge on the preconditioner's features. A discounted one's is larger in effect."""
        auto = self.setting == "auto"
        return gaussian_ridge(self.n_rows) if auto else cast(float, self.setting)

    @property
    def n_rows(self) -> float:
        """The number of rows seen, aged like the weight."""
        return self.steps * self.step_rows

    @property
    def can_choose(self) -> bool:
        """Whether enough rows are held out to choose among a sketch's shifts."""
        return self.reservoir.count >= 128

    @property
    def _needs_kurtosis(self) -> bool:
        """Whether anything uses the kurtosis, so that it has to be updated."""
        return self.setting == "auto"

    def whitening(self, view: int, shift_factor: float) -> Metric:
        """The metric that whitens a standardised view, with the sketch's shift times a factor."""
        return self.preconditioner.whitening(view, self.ridge, self.n_rows, shift_factor)

    def _clip(self, step: Step, *, targets: bool) -> tuple[Self, Step, list[Tensor]]:
        """Clip a step's rows. Returns the learner with new moments, the step and its squares."""
        settings = {"targets": targets, "by_y": len(self.kurtosis.ratios) > 1}
        step, squares = clip_step(step, self.moments, center=self.center, **settings)
        kurtosis = self.kurtosis.update(step) if self._needs_kurtosis else self.kurtosis
        return replace(self, moments=step.after, kurtosis=kurtosis), step, squares

    def _span_count(self, n_rows: int) -> int:
        """The number of spans in a step. The schedule gives it full ones, or a single short one."""
        return -(-n_rows // self.step_rows)

    def _prepare_step(
        self,
        step: Step,
        squares: Sequence[Tensor],
        discounts: tuple[Tensor, ...] | None,
        to_hold: Select,
        chances: Tensor | float = 1.0,
    ) -> tuple[Self, LearningStep]:
        """Update the preconditioner and the reservoir, and give the rows for the weights to learn.

        ``step`` is clipped and dense, and ``squares`` are its columns' sums of squares. ``to_hold``
        and ``chances`` are for :meth:`Reservoir.update`, and ``discounts`` from :meth:`_discounts`.
        """
        raw, decay, weight = tuple(map(DenseRows.of, step.rows)), step.decay, step.weight
        n_rows = raw[0].shape[0]
        total, steps = self.weight * decay + weight, self.steps * decay + n_rows / self.step_rows
        reservoir, mask = self.reservoir.update(n_rows, decay, to_hold, chances)
        retained = 1 - weight / total
        sketch, views = self.preconditioner.update(raw, squares, decay, retained, discounts, mask)
        after = replace(self, preconditioner=sketch, reservoir=reservoir, weight=total, steps=steps)
        mask = mask.view(self._span_count(n_rows), -1)
        weights = np.ones(n_rows) if step.weights is None else step.weights
        shares = (weights.reshape(mask.shape).sum(1) / total).tolist()
        shares = {span: one for span, one in enumerate(shares) if one > 0}  # some may underflow
        return after, LearningStep(step, views, mask, shares, 1 / max(steps, 1))

    def merge(self, other: Self, merge: Merge) -> Self:
        weight, like = self.weight + other.weight, self.reservoir.rows[0]
        moments, rows = self.moments.merge(other.moments)
        gap = tuple(DenseRows(cast_like(row[None], like)) for row in rows)
        sides = Summary(self.moments, {}), Summary(other.moments, {})
        merge = Merge(*sides, moments, gap if self.center else None)
        pooled = replace(
            self,
            moments=moments,
            kurtosis=self.kurtosis.merge(other.kurtosis, merge),
            preconditioner=self.preconditioner.merge(other.preconditioner, other.weight / weight),
            reservoir=self.reservoir.merge(other.reservoir),
            weight=weight,
            steps=self.steps + other.steps,
        )
        pooled = pooled._merge_weights(self, other, other.weight / weight, merge)
        if merge.gap is None:
            return pooled
        preconditioner, _ = pooled.preconditioner.update(gap, column_squares(gap), 1.0, 1.0)
        return replace(pooled, preconditioner=preconditioner)

    def _discounts(self, step: Step, trend: Trend | None = None) -> tuple[Tensor, ...] | None:
        """The factors on the features that turn each one's automatic ridge into :attr:`ridge`."""
        if self.setting != "auto":
            return None
        rows, discounts = step.after.effective_rows, []
        views = zip("xy", self.kurtosis.ratios, step.after.scatters, strict=False)
        for view, ratios, scatter in views:
            ridges = automatic_ridges(ratios, scatter, rows)
            if trend is not None:
                ridges = ridges * fading_ratio(trend, view, scatter / step.after.weight)
            discounts.append((gaussian_ridge(rows) / ridges).clamp_max(1).sqrt())
        return tuple(discounts)


def step_rows(size: int) -> int:
    """The rows in each span of learning. A fixed number makes the head independent of batching."""
    return max(2 * size, 128)


def averaging_rate(share: float) -> float:
    """The rate at which a span with this ``share`` enters an average that weights span t by t²."""
    return 1 - (1 - share) ** 3


def column_squares(views: Sequence[DenseRows]) -> list[Tensor]:
    return [to_fp64(rows.column_squares()) for rows in views]
