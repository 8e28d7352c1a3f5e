"""Each feature's fourth moment, from which ``ridge="auto"`` knows the units that seldom fire."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import cast_like, to_fp64
from torchsketch.linalg._rows import Rows, SparseRows, row_tiles, summed_squares
from torchsketch.stream._accumulator import Accumulator, Layout, Merge, Step
from torchsketch.stream._moments import Moments

# A feature's ridge is LEAST_RIDGE + PER_KURTOSIS·κ/n. The first is the functions' default. With
# the second, CCA is within 0.02 of the best ridge on a grid from 200 rows up (benchmarks.ridge).
LEAST_RIDGE, PER_KURTOSIS = 1e-3, 30


def auto_ridge(ratios: Tensor) -> Tensor:
    """Each feature's ridge, given its kurtosis over the number of rows.

    None gets less than the harmonic mean, which the units that seldom fire do not raise. With few
    rows a smaller ridge would favour the features with light tails, and on a transformer's tokens
    that costs 0.04 of correlation.
    """
    typical = ratios.reciprocal().where(ratios > 0, torch.nan).nanmean().reciprocal().nan_to_num(0)
    return LEAST_RIDGE + PER_KURTOSIS * ratios.maximum(typical)


def gaussian_ridge(rows: float) -> float:
    """The :func:`auto_ridge` of a Gaussian feature, whose kurtosis is 3, in so many ``rows``."""
    return LEAST_RIDGE + PER_KURTOSIS * 3 / max(rows, 3)


@dataclass(frozen=True, eq=False)
class Kurtosis(Accumulator):
    """Σx⁴/(Σx²)² for each feature of the weighted rows, which is its kurtosis κ over their number.

    That is about 1/m for a unit that fired m times. As a ratio it can neither overflow nor depend
    on units. Each row is measured from its step's origin, which is near the mean.
    """

    SAVED: ClassVar = ("ratios",)
    OPTIONAL: ClassVar = True

    center: bool
    ratios: tuple[Tensor, ...]  # for x, or for x and y, in float64

    @classmethod
    def empty(cls, layout: Layout, n_views: int, *, center: bool) -> Kurtosis:
        return cls(center, tuple(to_fp64(layout.zeros(w)) for w in layout.widths[:n_views]))

    def update(self, step: Step) -> Kurtosis:
        ratios = []
        for view, ratio in enumerate(self.ratios):
            units = inverse_root(self._squares(step.after, view))
            retained = self._squares(step.before, view) * units * units
            gain = _fourth_powers(step.rows[view], units)
            ratios.append(gain.addcmul_(ratio, retained.square_(), value=step.decay**2))
        return self._with_ratios(ratios)

    @classmethod
    def update_all(cls, members: Sequence[Kurtosis], steps: Sequence[Step]) -> Sequence[Kurtosis]:
        joined, ratios = steps[0].joined, [ratio for one in members for ratio in one.ratios]
        widths = list(map(len, ratios))
        if joined is None or sum(widths) != joined.rows[0].shape[1]:
            return super().update_all(members, steps)
        (whole,) = Kurtosis(members[0].center, (torch.cat(ratios),)).update(joined).ratios
        parts = iter(whole.split_with_sizes(widths))
        return [Kurtosis(one.center, tuple(islice(parts, len(one.ratios)))) for one in members]

    def merge(self, other: Kurtosis, merge: Merge) -> Kurtosis:
        def part(kurtosis: Kurtosis, moments: Moments, view: int) -> Tensor:
            """One stream's contribution to the pooled ratios of a view."""
            share = self._squares(moments, view) / self._squares(merge.moments, view)
            return kurtosis.ratios[view] * share.square()

        ours, theirs, views = merge.ours.moments, merge.theirs.moments, range(len(self.ratios))
        return self._with_ratios([part(self, ours, v) + part(other, theirs, v) for v in views])

    def _with_ratios(self, ratios: list[Tensor]) -> Kurtosis:
        """An accumulator with these ``ratios``, clamped to the range from 0 to 1."""
        # A feature that is constant, or at the level of rounding, may give anything.
        return Kurtosis(self.center, tuple(one.nan_to_num_(0).clamp_(0, 1) for one in ratios))

    def _squares(self, moments: Moments, view: int) -> Tensor:
        """Each feature's sum of squares: about its mean, or with ``center=False`` about 0."""
        scatter, mean = moments.scatters[view], moments.means[view]
        return scatter if self.center else scatter.addcmul(mean, mean, value=moments.weight)


def _fourth_powers(rows: Rows, units: Tensor) -> Tensor:
    """Each column's sum of fourth powers after it is multiplied by its unit, in float64."""
    if not isinstance(rows, SparseRows):
        dense = rows.dense()
        scale = cast_like(units, dense)
        return to_fp64(summed_squares((rows * scale).square_() for rows in row_tiles(dense)))
    matrix, origin, scales = rows.matrix, to_fp64(rows.origin), to_fp64(rows.scale) ** 4
    columns, per_entry = matrix.columns.to(units.device), scales[matrix.rows.to(units.device)]
    stored = ((to_fp64(matrix.values) - origin[columns]) * units[columns]) ** 4 * per_entry
    absent = (scales.sum() - matrix.column_sums(per_entry)).clamp_min(0)
    return torch.addcmul(matrix.column_sums(stored), absent, (origin * units) ** 4)
