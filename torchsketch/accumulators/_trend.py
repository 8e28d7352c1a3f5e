"""How the features' means move along a stream, for ``detrend=True``.

While a network learns, the means of both views move with time. Time is then a signal that they
share, and CCA finds it. So the stream is cut into consecutive stretches of whole batches, and the
scatter between the stretches' means is subtracted from the blocks when a head is read. Where the
steps begin and end has no bearing on them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchsketch._memory import require_memory
from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import Floats, Integers, cast_like, from_host, to_fp64, to_host
from torchsketch.stream._accumulator import Accumulator, Layout, Merge, Step
from torchsketch.stream._moments import Moments
from torchsketch.stream._schedule import STEP_ROWS

# The most stretches that are kept. Their means take as much memory as a default sketch of a view.
STRETCHES = 128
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
# The last rows that are kept. Twice as many gain the heads of benchmarks.training about a point,
# and from 1,024 on some of them are too old to help.
ROWS = 256

Order = Literal["shuffled", "drifting", "sorted"]


@dataclass(frozen=True, eq=False)
class Trend(Accumulator):
    """The means of consecutive stretches of rows, and each feature's recent mean and variance."""

    SAVED: ClassVar = ("weights", "noises", "offsets", "means", "variances", "filled", "past")
    OPTIONAL: ClassVar = True

    # (STRETCHES,) in float64 on the host, oldest first, and then zeros:
    weights: Tensor  # Σw
    noises: Tensor  # Σw²/Σw: a stretch's mean has the variance of a row times this over Σw
    offsets: tuple[Tensor, ...]  # for each view, the stretches' means less the stream's, as rows
    # For each view, in float64:
    means: tuple[Tensor, ...]
    variances: tuple[Tensor, ...]  # within stretches
    filled: int = 0  # the rows of the last stretch if it is still open, else 0
    past: int = 0  # the stretches from before a resume, which no other rank ran beside

    @classmethod
    def empty(cls, layout: Layout) -> Trend:
        zeros = torch.from_numpy(np.zeros(STRETCHES))
        vectors = tuple(to_fp64(layout.zeros(width)) for width in layout.widths)
        offsets = tuple(layout.zeros(STRETCHES, width) for width in layout.widths)
        return cls(zeros, zeros, offsets, vectors, vectors)

    def update(self, step: Step) -> Trend:
        n_rows, count = step.rows[0].shape[0], self._count
        each = np.ones(n_rows) if step.weights is None else step.weights
        weights, noises = (one.numpy()[:count] * step.decay for one in (self.weights, self.noises))
        places, own, filled, past = self._assign_stretches(weights, each, step.ends)

        # The step's rows in one stretch are a piece. Its mean is found from their weighted sum.
        touched, piece = np.unique(own, return_inverse=True)
        added, like = np.bincount(piece, each), self.offsets[0]
        divisors = added.clip(torch.finfo(like.dtype).tiny)[piece]
        earlier = step.before.weight * step.decay
        times = (np.append(earlier, each).cumsum() / step.after.weight) ** (_RECENCY + 1)
        rates = np.bincount(piece, np.diff(times))
        # A column for each piece's mean, one for the recent mean, and one for the recent variance.
        scores = np.zeros((n_rows, len(touched) + 2))
        scores[range(n_rows), piece] = np.sqrt(each) / divisors
        scores[:, -2] = np.diff(times) / np.sqrt(each.clip(torch.finfo(like.dtype).tiny))
        scores[:, -1] = rates[piece] / divisors

        # Each new stretch is a mix of old ones and a piece. The last row mixes pieces by recency.
        parts = np.zeros((STRETCHES, count + len(touched)))
        parts[np.append(places, touched), range(parts.shape[1])] = np.append(weights, added)
        totals, mix = _normalise_rows(parts)
        noises = mix @ np.append(noises, np.bincount(piece, each * (each / divisors)))
        mix = np.vstack([mix, np.append(np.zeros(count), rates)])
        scored, mixed = (from_host(one, like.device, like.dtype) for one in (scores, mix))

        offsets, means, variances, retained = [], [], [], float(times[0])
        for view, (rows, origin) in enumerate(zip(step.rows, step.origins(), strict=True)):
            before, after = step.before.means[view], step.after.means[view]
            sums = rows.transposed_times(scored[:, :-1]).T
            old, new = (cast_like(one - after, like) for one in (before, origin))
            pieces = torch.cat([self._live_offsets(view) + old, sums[:-1] + new])
            offsets.append(mixed[:-1] @ pieces)
            means.append(origin.lerp(self.means[view], retained) + to_fp64(sums[-1]))
            within = rows.column_energies(scored[:, -1]) - mixed[-1, count:] @ sums[:-1].square()
            within = to_fp64(within.clamp_min_(0))
            variances.append(within.add_(self.variances[view], alpha=retained))
        host = torch.from_numpy(totals), torch.from_numpy(noises)
        return Trend(*host, tuple(offsets), tuple(means), tuple(variances), filled, past)

    def _assign_stretches(
        self, held: Floats, weights: Floats, ends: Sequence[int]
    ) -> tuple[Integers, Integers, int, int]:
        """Assign a step's rows to stretches, joining old stretches to make room.

        ``held`` are the old stretches' weights. Returns the new index of each old stretch, the
        stretch of each row, and the new ``filled`` and ``past``.
        """
        sizes, counts = held.tolist(), [1] * len(held)  # of the old stretches and the rows in each
        filled, past, running = self.filled * bool(sizes), self.past, np.append(0, weights).cumsum()
        for start, stop in pairwise(dict.fromkeys([0, *ends, len(weights)])):
            if not filled:
                if len(sizes) == STRETCHES:
                    first = _lightest_pair(sizes)
                    sizes[first] += sizes.pop(first + 1)
                    counts[first] += counts.pop(first + 1)
                    past -= first < past
                sizes.append(0.0)
                counts.append(0)
            sizes[-1] += running[stop] - running[start]
            counts[-1] += stop - start
            filled += stop - start
            if filled >= STEP_ROWS and (stop < len(weights) or stop in ends):
                filled = 0
        places = np.repeat(np.arange(len(counts)), counts)
        return places[: len(held)], places[len(held) :], filled, past

    def mark_resumed(self) -> Trend:
        return replace(self, filled=0, past=self._count)

    def merge(self, other: Trend, merge: Merge) -> Trend:
        """Pool the stretches at the same share of the way, since the streams ran side by side.

        Those from before a resume are pooled only with each other, and come first.
        """
        older = max(self, other, key=lambda trend: trend.past)
        newer = max(self, other, key=lambda trend: trend._count - trend.past)
        edges = np.append(older._times()[: older.past], newer._times()[newer.past :])
        past = older.past
        # The weight that each stretch of either side gives to each pooled one.
        parts = np.hstack([_overlaps(edges, t._times()) * t._live_weights for t in (self, other)])
        while len(parts) > STRETCHES:
            first = _lightest_pair(parts.sum(1))
            parts[first + 1] += parts[first]
            parts, past = np.delete(parts, first, 0), past - (first < past)
        totals, mix = _normalise_rows(np.pad(parts, ((0, STRETCHES - len(parts)), (0, 0))))
        noises = mix @ np.concatenate([one.noises.numpy()[: one._count] for one in (self, other)])
        sides, offsets = ((self, merge.ours.moments), (other, merge.theirs.moments)), []
        for view, (like, pooled) in enumerate(zip(self.offsets, merge.moments.means, strict=True)):
            rows = [to_fp64(t._live_offsets(view)) + (m.means[view] - pooled) for t, m in sides]
            found = from_host(mix, pooled.device, pooled.dtype) @ torch.cat(rows)
            offsets.append(cast_like(found, like))
        share = merge.theirs.moments.weight / merge.moments.weight
        return Trend(
            torch.from_numpy(totals),
            torch.from_numpy(noises),
            tuple(offsets),
            tuple(a.lerp(b, share) for a, b in zip(self.means, other.means, strict=True)),
            tuple(a.lerp(b, share) for a, b in zip(self.variances, other.variances, strict=True)),
            past=past,
        )

    def rows(self, view: int) -> Tensor:
        """The float64 rows whose product is a view's scatter between the stretches."""
        offsets = to_fp64(self._live_offsets(view))
        return offsets * self.weights[: self._count, None].sqrt().to(offsets.device)

    def lost_weight(self) -> float:
        """What the scatter between the stretches takes from the divisor: a row for each but one."""
        return float(self.noises.sum() - self.noises @ (self.weights / self.weights.sum()))

    def current_means(self, moments: Moments, variances: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Each view's mean at the end of the stream, given the features' overall ``variances``.

        The means are taken for a random walk, of which each stretch is a noisy measurement, and
        are followed by a Kalman filter. All views get one mix of the stretches, so the noise that
        they share cancels between paired scores.
        """
        noises = self.noises.numpy()[: self._count]
        # Under forgetting, the weights of the oldest stretches may have underflowed.
        first = int(np.flatnonzero(self._live_weights * noises == 0).max(initial=-1)) + 1
        weights, rate = self._live_weights[first:], 0.0
        rows = weights / noises[first:]
        offsets = [to_fp64(one[first : self._count]) for one in self.offsets]
        for own, variance in zip(offsets, variances, strict=True):
            if len(rows) > 2 and variance.any():
                scaled = own * inverse_root(variance * (variance > 0).sum())
                rate = max(rate, _walk_rate(to_host(scaled @ scaled.T), weights, rows))
        # The filter remembers rate**-0.5 rows. The recent means will do if they remember no more.
        if rate * (rows.sum() / (_RECENCY + 1)) ** 2 <= 1:
            return self.means
        shares = from_host(_kalman_shares(rows, rate), offsets[0].device, offsets[0].dtype)
        return tuple(mean + shares @ own for mean, own in zip(moments.means, offsets, strict=True))

    def order(self, moments: Moments) -> Order:
        """Tell from the stretches' means whether the rows are shuffled, drifting or sorted."""
        if (count := self._count) < _LEAST_STRETCHES or not self.lost_weight() > 0:
            return "shuffled"
        weights, noises = self.weights.numpy()[:count], self.noises.numpy()[:count]
        grams = []
        for rows, scatter in zip(self.offsets, moments.scatters, strict=True):
            # In units of the view's total standard deviation, and of each feature's own.
            for variance in (scatter.sum() / moments.weight, scatter / moments.weight):
                units = cast_like(inverse_root(variance), rows)
                scaled = rows[:count] * units
                grams.append(scaled @ scaled.T)
        found = set()
        for raw, standardised in to_host(torch.stack(grams)).reshape(-1, 2, count, count):
            order = _classify_order(raw.astype(np.float64), weights, noises, self.lost_weight())
            if order == "shuffled" and _is_autocorrelated(standardised, weights / noises.max()):
                order = "drifting"
            found.add(order)
        return max(found, key=get_args(Order).index)

    @cached_property
    def _count(self) -> int:
        """The number of stretches in use."""
        return int(np.flatnonzero(self.weights.numpy()).max(initial=-1)) + 1

    @property
    def _live_weights(self) -> Floats:
        return self.weights.numpy()[: self._count]

    def _live_offsets(self, view: int) -> Tensor:
        """A view's offsets of the stretches that are in use."""
        return self.offsets[view][: self._count]

    def _times(self) -> Floats:
        """The stretches' edges by weight: from −1 to 0 before a resume, and then up to 1."""
        times = np.append(0, self._live_weights).cumsum()
        times -= times[min(self.past, self._count)]
        return times / np.where(times < 0, -times[0], times[-1]).clip(np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class Latest(Accumulator):
    """Each view's last rows, weighted and centred batch by batch. Zeros stand for those not seen.

    They show CCA the features as they are now. Short batches are centred together.
    """

    SAVED: ClassVar = ("rows",)
    OPTIONAL: ClassVar = True

    rows: tuple[Tensor, ...]

    @classmethod
    def empty(cls, layout: Layout) -> Latest:
        return cls(tuple(layout.zeros(ROWS, width) for width in layout.widths))

    def update(self, step: Step) -> Latest:
        stop = count = step.rows[0].shape[0]
        pieces: list[tuple[Tensor, ...]] = []
        for start in reversed([0, *step.ends]):
            if count - stop < ROWS and (stop - start >= STEP_ROWS or start == 0):
                pieces.insert(0, step.about_own_mean(max(start, stop - ROWS), stop))
                stop = start
        if count < ROWS:
            pieces.insert(0, tuple(old * step.decay**0.5 for old in self.rows))
        extra = sum(len(piece[0]) for piece in pieces) - ROWS
        views = zip(*pieces, strict=True)
        return Latest(tuple(torch.cat([first[extra:], *others]) for first, *others in views))

    def merge(self, other: Latest, merge: Merge) -> Latest:
        """Keep each stream's last rows in proportion to its weight, as they ran side by side."""
        theirs = round(ROWS * merge.theirs.moments.weight / merge.moments.weight)
        pairs = zip(self.rows, other.rows, strict=True)
        return Latest(tuple(torch.cat([a[theirs:], b[ROWS - theirs :]]) for a, b in pairs))


def trend_if_wanted(
    layout: Layout, settings: Mapping[str, Any], *, for_cca: bool
) -> dict[str, Accumulator]:
    """The accumulators of ``detrend``, if the ``settings`` turn it on. CCA needs the last rows."""
    if not settings.get("detrend"):
        return {}
    nbytes = 2 * (STRETCHES + ROWS * for_cca) * sum(layout.widths) * layout.dtype.itemsize
    what = f"detrend=True at widths {layout.widths}, with its working copy,"
    remedy = "Turn it off. In a callback, pass sketch=MomentSketch()."
    require_memory(nbytes, layout.device, what, remedy)
    found: dict[str, Accumulator] = {"detrend": Trend.empty(layout)}
    return found | ({"detrend_rows": Latest.empty(layout)} if for_cca else {})


def _lightest_pair(weights: Sequence[float] | Floats) -> int:
    """The first of the two neighbours of least weight. Joining those keeps the weights alike."""
    return int(np.add(weights[:-1], weights[1:]).argmin())


def _normalise_rows(parts: Floats) -> tuple[Floats, Floats]:
    """Each stretch's total weight, and each part's share of it, given a row of weights for each."""
    totals = parts.sum(1)
    return totals, parts / np.where(totals > 0, totals, 1)[:, None]


def _overlaps(new: Floats, old: Floats) -> Floats:
    """The share of each old interval, as a column, that lies in each new one, given their edges."""
    lengths = np.minimum(new[1:, None], old[1:]) - np.maximum(new[:-1, None], old[:-1])
    return lengths.clip(0) / np.maximum(np.diff(old), np.finfo(float).tiny)


def _walk_rate(products: Floats, weights: Floats, rows: Floats) -> float:
    """The variance that the means' random walk gains with each row, over a row's own variance.

    It is what sampling noise leaves unexplained of the distances between recent stretches. Those
    are taken across one stretch, so that means which swing to and fro with each batch are not
    followed. ``products`` are as for :func:`_classify_order`, and ``rows`` are the effective ones.
    """
    squares, total = products.diagonal(), weights.sum()
    recency = np.diff((weights.cumsum()[1:] / total) ** (_RECENCY + 1))
    distances = squares[:-2] + squares[2:] - 2 * products.diagonal(2)
    within = max(1 - weights @ squares / total, 1e-12)
    walked = distances / within - 1 / rows[:-2] - 1 / rows[2:]
    # Averaging a walk over a stretch leaves a third of the variance that it gains there.
    return float(recency @ walked / (recency @ ((rows[:-2] + rows[2:]) / 3 + rows[1:-1])))


def _kalman_shares(rows: Floats, rate: float) -> Floats:
    """Each stretch's share in the Kalman filter's last estimate, given its effective ``rows``."""
    shares, error = np.eye(1, len(rows))[0], 1 / rows[0]  # in units of a row's variance
    for index in range(1, len(rows)):
        error += rate * (rows[index - 1] + rows[index]) / 3
        gain = error / (error + 1 / rows[index])
        shares *= 1 - gain
        shares[index], error = gain, gain / rows[index]
    return shares


def _is_autocorrelated(products: Floats, rows: Floats) -> bool:
    """Whether neighbouring stretches are more alike than others, by Mantel's (1967) test.

    It finds a slow drift of many features that is too weak to show in their variance.
    """
    count = len(rows)
    products = products * np.sqrt(np.outer(rows, rows))  # so that all have the same noise
    others, neighbours = products[np.triu_indices(count, 1)], products.diagonal(1)
    return bool(neighbours.mean() - others.mean() > _DEVIATIONS * others.std() / (count - 1) ** 0.5)


def _classify_order(products: Floats, weights: Floats, noises: Floats, lost: float) -> Order:
    """Classify the rows' order from the Gram matrix of one view's offsets, in standard units."""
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
