"""The rows that a probe holds out: what its reservoir keeps of them, and how they are read.

The reservoir's views are x and y, uncentred and times the roots of their weights, and four notes
on each row: that root, its weight in a loss, its step in its own stream, and its step if merged
streams follow each other.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.linalg._precision import cast_like, to_fp64
from torchsketch.online._clipping import row_roots
from torchsketch.online._reservoir import Reservoir, Select
from torchsketch.stream._accumulator import Step
from torchsketch.stream._moments import Moments

NOTES = 4
# Rows count as sorted if so many stretches explain this share of y's variance beyond chance. Both
# are a judgement. Ten sorted classes give over 0.5, and 200 shuffled runs of a class under 0.04.
_STRETCHES, _SORTED = 8, 0.05
_LATE = 0.1  # or this share of one column's. A judgement too, which needs some 300 rows held.


def offer_rows(step: Step, steps: float, earlier_rows: float) -> tuple[Select, Tensor | float]:
    """Offer a step's rows to the reservoir: how to select some of them, and each one's chance.

    A row of less than the mean weight is that much less likely to be held, and then counts as one
    of the mean weight. Otherwise light rows would fill the places for nothing.
    """
    like = step.rows[0].dense()
    mean = step.after.weight / (earlier_rows * step.decay + len(like))

    def select(chosen: Tensor) -> list[Tensor]:
        """The uncentred x and y of the ``chosen`` rows, and the notes on them."""
        roots = row_roots(step, like)[chosen]
        views = [
            torch.addr(rows.dense()[chosen], roots, cast_like(origin, like))
            for rows, origin in zip(step.rows, step.origins(), strict=True)
        ]
        times = torch.full_like(roots, steps + 1)
        notes = roots, roots.square().clamp_min(mean), times, times
        return [*views, torch.stack(notes, dim=1)]

    return select, 1.0 if step.roots is None else (step.roots.square() / mean).clamp(1e-300, 1)


def delay_rows(reservoir: Reservoir, steps: float) -> Reservoir:
    """The reservoir as if its rows had come after so many ``steps`` of another stream."""
    *views, notes = (compact := reservoir.saved_form()).rows
    return replace(compact, rows=(*views, torch.cat([notes[:, :-1], notes[:, -1:] + steps], dim=1)))


class Sample(NamedTuple):
    """The held-out rows in float64."""

    x: Tensor  # centred
    y: Tensor
    weights: Tensor  # in a loss, given that old and light rows are less likely to be here
    aged: Tensor  # the weights that they have in the moments
    is_sorted: bool  # y differs between long stretches of the stream, and not just between steps

    @classmethod
    def of(cls, reservoir: Reservoir, moments: Moments) -> Sample:
        """Read the reservoir's rows, centred on the means of ``moments``."""
        x, y, notes = map(to_fp64, reservoir.held())
        roots, weights, times, places = notes.T
        x, y = ((view / roots[:, None]).nan_to_num(0, 0, 0) for view in (x, y))
        pooled, largest = _shares_between(y, places)
        is_sorted = pooled > _SORTED or largest > _LATE
        if not is_sorted and _shares_between(x, times)[0] > 0:
            # The features drift, as in training, so a head is judged on recent rows. They count as
            # their steps do in the learned average. Otherwise benchmarks.first_epoch loses 0.5.
            weights = weights * times.square()
        aged = roots.square() * reservoir.decays[: len(x)]
        return cls(x - moments.means[0], y, weights, aged, is_sorted)

    def removed_from(self, moments: Moments, *, center: bool) -> tuple[Moments, Tensor, Tensor]:
        """The ``moments`` without these rows, and the rows of x and y to take out of the blocks."""
        means, roots = moments.means, self.aged.sqrt()
        # Under a short half-life, rounding may be all that the other rows weigh.
        rest = max(moments.weight - float(self.aged.sum()), moments.weight / 16)
        views = [one * roots[:, None] for one in (self.x, self.y - means[1])]
        if center:  # one more row for the move of the means
            sums = [roots @ view for view in views]
            views = [torch.cat([v, s[None] / rest**0.5]) for v, s in zip(views, sums, strict=True)]
            means = tuple(mean - one / rest for mean, one in zip(means, sums, strict=True))
        return replace(moments, weight=rest, means=means), views[0], views[1]


def _shares_between(rows: Tensor, times: Tensor) -> tuple[float, float]:
    """The share of the variance that lies between stretches of time, less twice that of chance.

    The first is that of all columns together, and the second the largest of any one.
    """
    if len(rows) <= 2 * _STRETCHES:
        return 0.0, 0.0
    centred = rows - rows.mean(0)
    stretches = centred[times.argsort(stable=True)].tensor_split(_STRETCHES)
    between = torch.stack([len(one) * one.mean(0).square() for one in stretches]).sum(0)
    total, chance = centred.square().sum(0), 2 * _STRETCHES / len(rows)
    # A class with no rows here has a column of rounding errors, which follow the running mean.
    pooled, each = between.sum() / total.sum(), between / (total + 1e-6 * total.max())
    return float(pooled.nan_to_num(0)) - chance, float(each.nan_to_num(0).max()) - chance
