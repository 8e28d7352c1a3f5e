"""How the features' means move along a stream, for ``detrend=True``.

While a network learns, the means of both views move with time. Time is then a signal that they
share, and CCA finds it. So the stream is cut into consecutive stretches of whole steps, and the
scatter between the stretches' means is subtracted from the blocks when a head is read.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchsketch.accumulators._latest import Latest
from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import HOST, Floats, converted, from_host, to_host, widened
from torchsketch.linalg._products import gram
from torchsketch.stream._accumulator import Accumulator, Layout, Merge, Step
from torchsketch.stream._moments import Moments

STRETCHES = 128  # at most. Their means then take as much memory as a default sketch of one view.
_LEAST_STRETCHES = 8  # with fewer, a drift cannot be told from rows that are sorted
# The two tests for a trend each err on about one shuffled stream in a thousand. That costs little,
# since a stretch takes only one degree of freedom.
_FALSE_ALARMS, _DEVIATIONS = 1e-3, 3.1
# Recent statistics weight the rows by this power of their time, so mostly the last eighth. The
# heads of benchmarks.training score the same with twice the power.
_RECENCY = 7
# A jump of the means is a change of class if its square is this many times those around it. In
# benchmarks.training that ratio is under 15, and for its rows sorted by class over 50.
_ABRUPT = 25
# Stretches that differ at random are taken for classes from this share of the variance. The tokens
# of shuffled sentences give under 3%.
_CLASS_SHARE = 0.05

Order = Literal["shuffled", "drifting", "sorted"]


@dataclass(frozen=True, eq=False)
class Trend(Accumulator):
    """The mean of each stretch, and each feature's recent mean and variance."""

    SAVED: ClassVar = ("weights", "noises", "offsets", "means", "variances")
    OPTIONAL: ClassVar = True

    # (STRETCHES,) in float64 on the host, oldest first, and then zeros:
    weights: Tensor  # Σw
    noises: Tensor  # Σw²/Σw: a stretch's mean has the variance of a row times this over Σw
    offsets: tuple[Tensor, ...]  # for each view, the stretches' means less the stream's, as rows
    # For each view, in float64:
    means: tuple[Tensor, ...]
    variances: tuple[Tensor, ...]  # within steps

    @classmethod
    def empty(cls, layout: Layout) -> Trend:
        zeros = torch.zeros(STRETCHES, dtype=torch.float64, device=HOST)
        vectors = tuple(widened(layout.zeros(width)) for width in layout.widths)
        offsets = tuple(layout.zeros(STRETCHES, width) for width in layout.widths)
        return cls(zeros, zeros, offsets, vectors, vectors)

    def update(self, step: Step) -> Trend:
        own, share = step.moments(), step.weight / step.after.weight
        weights, noises = self.weights.numpy() * step.decay, self.noises.numpy() * step.decay
        offsets = []
        for old, before, after in zip(
            self.offsets, step.before.means, step.after.means, strict=True
        ):
            offsets.append(old + converted((before - after) * (share < 1), old.device, old.dtype))
        if (count := self._count) == STRETCHES:
            # Joining the lightest neighbours keeps the weights about equal, under forgetting too.
            _join(int((weights[:-1] + weights[1:]).argmin()), weights, noises, offsets)
            count -= 1
        weights[count], noises[count] = own.weight, max(own.weight - own.divisor, 0)
        for rows, mean, after in zip(offsets, own.means, step.after.means, strict=True):
            rows[count] = converted(mean - after, rows.device, rows.dtype)

        rate = 1 - (1 - share) ** (_RECENCY + 1)
        pairs = zip(self.variances, own.scatters, strict=True)
        return Trend(
            torch.from_numpy(weights),
            torch.from_numpy(noises),
            tuple(offsets),
            tuple(old.lerp(new, rate) for old, new in zip(self.means, own.means, strict=True)),
            tuple(old.lerp(scatter / own.weight, rate) for old, scatter in pairs),
        )

    def merge(self, other: Trend, merge: Merge) -> Trend:
        """The streams ran side by side, so stretches at the same share of the way are pooled."""
        sides = (self, merge.ours.moments), (other, merge.theirs.moments)
        finer = max(self, other, key=lambda trend: trend._count)
        # The weight that each stretch of a side gives to each stretch of the finer one.
        shares = [_overlaps(finer._edges, trend._edges) for trend, _ in sides]
        parts = [one * trend.weights.numpy() for one, (trend, _) in zip(shares, sides, strict=True)]
        weights = (parts[0] + parts[1]).sum(1)
        mixes = [part / np.where(weights > 0, weights, 1)[:, None] for part in parts]
        offsets = []
        for view, pooled in enumerate(merge.moments.means):
            like = self.offsets[view]
            terms = [
                from_host(mix, pooled.device, pooled.dtype)
                @ (widened(trend.offsets[view]) + (moments.means[view] - pooled))
                for mix, (trend, moments) in zip(mixes, sides, strict=True)
            ]
            offsets.append(converted(terms[0] + terms[1], like.device, like.dtype))
        noises = mixes[0] @ self.noises.numpy() + mixes[1] @ other.noises.numpy()
        share = merge.theirs.moments.weight / merge.moments.weight
        return Trend(
            torch.from_numpy(weights),
            torch.from_numpy(noises),
            tuple(offsets),
            tuple(a.lerp(b, share) for a, b in zip(self.means, other.means, strict=True)),
            tuple(a.lerp(b, share) for a, b in zip(self.variances, other.variances, strict=True)),
        )

    def rows(self, view: int) -> Tensor:
        """In float64, the rows whose product is the scatter between the stretches."""
        offsets = widened(self.offsets[view][: self._count])
        return offsets * self.weights[: self._count, None].sqrt().to(offsets.device)

    def lost_weight(self) -> float:
        """What the scatter between the stretches takes from the divisor: a row for each but one."""
        return float(self.noises.sum() - self.noises @ (self.weights / self.weights.sum()))

    def order(self, moments: Moments) -> Order:
        """What the stretches' means say of the rows' order, given the rows' ``moments``."""
        if (count := self._count) < _LEAST_STRETCHES or not self.lost_weight() > 0:
            return "shuffled"
        weights, noises = self.weights.numpy()[:count], self.noises.numpy()[:count]
        grams = []
        for rows, scatter in zip(self.offsets, moments.scatters, strict=True):
            # In units of the view's total standard deviation, and of each feature's own.
            for variance in (scatter.sum() / moments.weight, scatter / moments.weight):
                units = converted(inverse_root(variance), rows.device, rows.dtype)
                grams.append(gram(rows[:count] * units))
        found = set()
        for raw, standardised in to_host(torch.stack(grams)).reshape(-1, 2, count, count):
            order = _order(raw.astype(np.float64), weights, noises, self.lost_weight())
            gradual = order == "shuffled" and _is_autocorrelated(
                standardised, weights / noises.max()
            )
            found.add("drifting" if gradual else order)
        return max(found, key=get_args(Order).index)

    @cached_property
    def _count(self) -> int:
        return int(np.flatnonzero(self.weights.numpy()).max(initial=-1)) + 1

    @property
    def _edges(self) -> Floats:
        """The share of the total weight at which each stretch starts and ends."""
        ends = self.weights.numpy().cumsum()
        return np.append(0, ends / ends[-1])


def trend_if_wanted(layout: Layout, settings: Mapping[str, Any]) -> dict[str, Accumulator]:
    """The accumulators of ``detrend``, if the ``settings`` turn it on and there are two views."""
    if not (settings.get("detrend") and len(layout.widths) == 2):
        return {}
    found: dict[str, Accumulator] = {"detrend": Trend.empty(layout)}
    if (blocks := settings.get("blocks")) is None or len(blocks) == 3:
        found["detrend_rows"] = Latest.empty(layout)  # only CCA reads them, and it needs all three
    return found


def _join(first: int, weights: Floats, noises: Floats, offsets: list[Tensor]) -> None:
    """Pool stretch ``first`` with the next, and move the later ones up, in place."""
    total = weights[first] + weights[first + 1]
    share = weights[first + 1] / total if total else 0.0
    weights[first], noises[first] = (
        total,
        noises[first] + share * (noises[first + 1] - noises[first]),
    )
    for values in (weights, noises):
        values[first + 1 : -1] = values[first + 2 :]
    for rows in offsets:
        rows[first].lerp_(rows[first + 1], share)
        rows[first + 1 : -1] = rows[first + 2 :].clone()


def _overlaps(new: Floats, old: Floats) -> Floats:
    """The share of each old interval, as a column, that lies in each new one, given their edges."""
    lengths = np.minimum(new[1:, None], old[1:]) - np.maximum(new[:-1, None], old[:-1])
    return lengths.clip(0) / np.maximum(np.diff(old), np.finfo(float).tiny)


def _is_autocorrelated(products: Floats, rows: Floats) -> bool:
    """Whether neighbouring stretches are more alike than others, by Mantel's (1967) test.

    It finds a slow drift of many features that is too weak to show in their variance.
    """
    count = len(rows)
    products = products * np.sqrt(np.outer(rows, rows))  # so that all have the same noise
    others, neighbours = products[np.triu_indices(count, 1)], products.diagonal(1)
    return bool(neighbours.mean() - others.mean() > _DEVIATIONS * others.std() / (count - 1) ** 0.5)


def _order(products: Floats, weights: Floats, noises: Floats, lost: float) -> Order:
    """From the inner products of one view's offsets, where a row's mean square is 1."""
    squares, total = products.diagonal(), weights.sum()
    between = weights @ squares / total
    within = max(1 - between, 1e-12)
    # The analysis of variance. Its F is about 1 for shuffled rows, and Laurent and Massart's (2000)
    # bound on χ² for one feature holds for a mean over any number of them.
    f = between / lost / (within / max(total - noises.sum(), 1e-12 * total))
    tail = -math.log(_FALSE_ALARMS) * (noises @ noises) / noises.sum() ** 2
    if not f > 1 + 2 * math.sqrt(tail) + 2 * -math.log(_FALSE_ALARMS) * noises.max() / noises.sum():
        return "shuffled"

    # A class may end inside a stretch, so jumps are taken across one. Chance alone gives 1.
    jumps = squares[:-2] + squares[2:] - 2 * products.diagonal(2)
    chances = within * noises / np.maximum(weights, np.finfo(float).tiny)
    # The mean square distance between any two stretches is 2·between. A drift keeps neighbours
    # far closer than that, and classes or documents that are about a stretch long do not.
    rough = float(np.median(jumps)) / 2
    if rough > 0.5 * between and rough - lost / total >= _CLASS_SHARE:
        return "sorted"
    if rough > 0.8 * between:
        return "shuffled"
    jumps = jumps / np.maximum(chances[:-2] + chances[2:], np.finfo(float).tiny)
    around = np.maximum(jumps[:-4], jumps[4:]).clip(max(1.0, float(np.median(jumps))))
    return "sorted" if (jumps[2:-2] > _ABRUPT * around).any() else "drifting"
