"""Effective rank, stable rank and leading eigenvalues: each is accurate, or it warns."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.accumulators._hashing import BUCKETS
from torchsketch.accumulators._tail import Tail
from torchsketch.heads._covariances import Covariances
from torchsketch.heads._residuals import residuals
from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import convert, to_host
from torchsketch.monitors._spectra import (
    LARGER,
    WIDER,
    Range,
    entropy_rank,
    rounding_along,
    spectra,
    tail_remedy,
    unexplained_variance,
)
from torchsketch.monitors._unhashing import RANK_ACCURACY, rank_from_tail
from torchsketch.stream._accumulator import VIEWS
from torchsketch.stream._snapshot import Snapshot

# The relative accuracies that docs/reference/monitors.md promises.
_ACCURACY = 0.08  # of an effective rank that the certificate or an exact block gives
_EIGENVALUE_ACCURACY = 0.1


def effective_rank(covs: Covariances, view: str) -> float:
    if covs.block(2 * view).is_dense:
        return _exact_rank(covs, view)
    known, flattest, steepest = spectra(covs, view)
    low, high = sorted([entropy_rank(steepest), entropy_rank(flattest)])
    certified = Range(high, low, high)
    if certified.is_within(0.01):
        return high
    if (tail := covs.tail()) is None:
        if not certified.is_within(_ACCURACY):
            certified.warn("effective_rank", tail_remedy(covs))
        return high
    rows, most = covs.snapshot.effective_rows, covs.most_directions(view)
    # The few strongest directions make most of a tail's noise, and the sketch knows them better.
    leading = known[:8][known[:8] > 50 * covs.bound(2 * view)] * covs.divisor
    hashed = rank_from_tail(tail, "xy".index(view), rows, most, leading)
    found = Range(*np.clip(hashed, low, high).tolist())
    if not found.is_within(RANK_ACCURACY):
        remedy = (
            f"Its {BUCKETS:,} buckets cannot resolve more directions than that, or rows of very "
            "unequal length. For the value, use an exact MomentSketch(None)."
        )
        found.warn("effective_rank", remedy, source="tail")
    return found.value


def stable_rank(covs: Covariances, view: str) -> float:
    total, name = float(covs.variance[view].sum()), 2 * view
    if covs.block(name).is_dense:
        tops = [float(covs.triples(name, 1)[1][0])] * 2
    else:
        tops = [float(each.max(initial=0)) for each in spectra(covs, view)[1:]]
    if not (total and tops[0]):
        return 0.0
    found = Range(total / tops[0], total / tops[1], total / tops[0])
    if not found.is_within(_EIGENVALUE_ACCURACY):
        found.warn("stable_rank", LARGER)
    return found.value


def top_eigenvalues(covs: Covariances, view: str, k: int) -> Tensor:
    bound, (vectors, values, _) = covs.error_norm(2 * view), covs.triples(2 * view, k)
    lacking = torch.full_like(values, bound or 0.0)
    if bound and (found := residuals(covs, 2 * view, [vectors])) is not None:
        # A measured norm may be as low as half of the true one.
        lacking = (2 * found.norms).maximum(2 * found.missed - values).minimum(lacking)
    values, noise, lacking = (
        torch.nn.functional.pad(one, (0, k - len(one)), value=beyond)
        for one, beyond in [(values, 0), (rounding_along(covs, view, vectors), 0), (lacking, bound)]
    )
    if bound is None:
        warn(
            f"{covs.snapshot.class_name} has no error bound, so these eigenvalues may be far off. "
            "Use MomentSketch or FrequentDirections."
        )
        return values
    sure = noise + lacking <= _EIGENVALUE_ACCURACY * values
    # If the sure ones hold all the variance, the others are zero as they should be.
    if not sure.all() and unexplained_variance(covs, view, float(values[sure].sum())):
        last, slack = float(values[-1]), float(noise[-1])
        allowed, what = Range(last, max(last - slack, 0), last + slack + bound), f"Eigenvalue {k}"
        if bound > slack:
            allowed.warn(what, LARGER)
        else:
            allowed.warn(what, WIDER, source=f"{covs.dtype} block")
    return values


def _exact_rank(covs: Covariances, view: str) -> float:
    """The effective rank of an exact block, without the eigenvalues that are rounding noise.

    Rounding scatters the zero eigenvalues to both sides, so the negative ones measure it.
    """
    varies = covs.variance[view] > 0
    if not varies.any():
        return 0.0
    matrix = covs.block(2 * view).left
    values = to_host(torch.linalg.eigvalsh(matrix if varies.all() else matrix[varies][:, varies]))
    noise = max(-3 * values[0], len(values) * np.finfo(values.dtype).eps * values[-1])
    # A few rounding errors scale with the strong directions, and need not come with negative ones.
    strongest = min(values[-1], float(covs.snapshot.features(view).variance.sum()))
    outliers = (values > noise) & (values < torch.finfo(covs.dtype).eps * strongest)
    clear = (values > noise) & ~(outliers & (outliers.sum() <= 8))
    value, buried = entropy_rank(values[clear]), values[values <= noise]
    if buried.sum() > 4 * np.linalg.norm(buried):  # more than noise adds up to
        high = entropy_rank(np.where(values > noise, values, buried.mean()))
        if not (found := Range(high, value, high)).is_within(_ACCURACY):
            found.warn("effective_rank", WIDER, source=f"{covs.dtype} block")
        return high
    return value


def uncentred(covs: Covariances) -> Covariances:
    """The second moments about the origin of the same rows, as a :class:`Covariances`."""
    return _Uncentred(covs.snapshot) if covs.snapshot.stream.center else covs


class _Uncentred(Covariances):
    """Second moments about the origin: the centred blocks, plus the mean as one more row."""

    def __init__(self, snap: Snapshot) -> None:
        super().__init__(snap)
        self._means, self._share = snap.moments.means, snap.divisor / snap.moments.weight
        for view, mean in self.mean.items():
            self.variance[view] = self.variance[view] * self._share + mean.square()
            self.mean[view] = torch.zeros_like(mean)

    @property
    def divisor(self) -> float:
        return self.snapshot.moments.weight

    def block(self, name: str) -> Block:
        def second_moment() -> Block:
            means = [self._means[view] for view in VIEWS[name]]
            centred = self.snapshot.block(name, widen=True).scaled(self._share)
            return centred.plus_outer(means[0], means[-1])

        return self.once(name, second_moment)

    def tail(self) -> Tail | None:
        if (tail := super().tail()) is None:
            return None
        rows = (convert(m * self.divisor**0.5, self.device, self.dtype) for m in self._means)
        pairs = zip(rows, tail.kept, strict=True)
        return replace(tail, kept=tuple(torch.cat([row[None], kept]) for row, kept in pairs))

    def most_directions(self, view: str) -> int:
        return min(super().most_directions(view) + 1, self.widths[view])
