"""The Fréchet distance between the Gaussians that two sketches describe."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsketch.accumulators._exact import Total
from torchsketch.heads._covariances import Covariances
from torchsketch.inputs._matrices import as_dense, natural_dtype, real_array
from torchsketch.linalg._metric import rounding_level
from torchsketch.linalg._precision import float64_device
from torchsketch.linalg._solvers import svd
from torchsketch.monitors import _spectra
from torchsketch.monitors._overlap import require_comparable
from torchsketch.monitors._spectra import LARGER, WIDER, Range
from torchsketch.sketches._moment_sketch import MomentSketch
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._moments import Moments
from torchsketch.stream._sketch import Sketch, snapshot

_ACCURACY = 0.1  # as docs/reference/monitors.md promises
_ROWS = 2**30  # saved statistics count as so many rows: more than any width, so no rank is limited


class _Covariance(NamedTuple):
    """A covariance as its known eigenpairs, and the variance that is missing from them."""

    values: Tensor
    vectors: Tensor
    missing: float
    rounding: float  # about the squared distance by which rounding has moved it

    @property
    def known_total(self) -> float:
        return float(self.values.sum())


def frechet_distance(a: Covariances, b: Covariances, view: str) -> float:
    require_comparable(a, b, view)
    device = float64_device(a.device)
    shift = float((a.mean[view] - b.mean[view].to(device)).square().sum())
    ours, theirs = (_known_covariance(covs, view, device) for covs in (a, b))
    if all(map(torch.equal, ours[:2], theirs[:2])) and ours.missing == theirs.missing:
        return shift

    total = ours.known_total + ours.missing + theirs.known_total + theirs.missing
    overlap = ours.vectors.T @ theirs.vectors
    core = ours.values.sqrt()[:, None] * overlap * theirs.values.sqrt()
    least = float(torch.linalg.svdvals(core).sum())  # of tr √(A·B), which only grows with A or B
    fidelity = most = least
    if ours.missing or theirs.missing:
        live = int(((a.variance[view] > 0) | (b.variance[view] > 0).to(device)).sum())
        roots = [[math.sqrt(one.known_total), math.sqrt(one.missing)] for one in (ours, theirs)]
        lacking = sum(roots[0]) * sum(roots[1]) - roots[0][0] * roots[1][0]
        most = min(least + lacking, math.hypot(*roots[0]) * math.hypot(*roots[1]))
        fidelity = min(max(_spread_fidelity(ours, theirs, live), least), most)
    value, low, high = (shift + max(total - 2 * one, 0.0) for one in (fidelity, most, least))
    slack = 2 * (ours.rounding + theirs.rounding)
    found = Range(value, max(low - slack, 0), high + slack)
    resolution = total * max(torch.finfo(covs.dtype).eps for covs in (a, b))
    if not found.is_within(_ACCURACY) and found.error > resolution:
        if any(covs.bound(2 * view) > resolution for covs in (a, b)):
            found.warn("frechet_distance", LARGER)
        else:
            found.warn("frechet_distance", WIDER, source="precision")
    return value


def _known_covariance(covs: Covariances, view: str, device: torch.device) -> _Covariance:
    """A view's eigenpairs above rounding, on ``device``, with the variance that they lack."""
    values, vectors = _spectra.eigenpairs(covs, view)
    noise = _spectra.rounding_along(covs, view, vectors)
    # Each other direction holds no more than the bound, or than the rounding that hid it.
    others = covs.widths[view] - len(values)
    hidden = 2 * rounding_level(covs.dtype, covs.widths[view]) * float(covs.variance[view].sum())
    most = covs.widths[view] * covs.bound(2 * view) + hidden * (others > 0)
    missing = min(_spectra.unexplained_variance(covs, view, float(values.sum())), most)
    rounding = float((noise.square() / values).sum())
    return _Covariance(values.to(device), vectors.to(device), missing, rounding)


def _spread_fidelity(ours: _Covariance, theirs: _Covariance, live: int) -> float:
    """tr √(A·B) with each one's missing variance spread over its other ``live`` directions.

    Outside the span of the known directions, both are multiples of the identity.
    """
    basis, lengths, _ = svd(torch.cat([ours.vectors, theirs.vectors], dim=1))
    basis = basis[:, lengths > 1e-7][:, :live]
    roots, levels = [], []
    for values, vectors, missing, _ in (ours, theirs):
        levels.append(math.sqrt(missing / max(live - len(values), 1)))
        inside = basis.T @ vectors
        roots.append(inside * (values.sqrt() - levels[-1]) @ inside.T)
        roots[-1].diagonal().add_(levels[-1])
    outside = (live - basis.shape[1]) * levels[0] * levels[1]
    return float(torch.linalg.svdvals(roots[0] @ roots[1]).sum()) + outside


def sketch_from_statistics(statistics: Sequence[Any], like: Sketch, view: str) -> Sketch:
    """Wrap a saved ``(mean, covariance)`` as the ``view`` of an exact sketch, to match ``like``."""
    snap = snapshot(like)
    width, device = len(snap.features(view).mean), float64_device(snap.layout.device)
    if not like.center:
        raise ValueError("A mean and a covariance compare only with a sketch that has center=True.")
    arrays = list(map(real_array, ("mean", "covariance"), statistics))
    if len(statistics) != 2 or [tuple(one.shape) for one in arrays] != [(width,), (width, width)]:
        raise ValueError(
            f"Expected a mean of shape ({width},) and a covariance of ({width}, {width}), as the "
            f"sketch has that width, got the shapes {[tuple(one.shape) for one in arrays]}."
        )
    mean, covariance = (as_dense(one, device, torch.float64).detach() for one in arrays)
    skew = (covariance - covariance.T).norm() / covariance.norm()
    finite = mean.isfinite().all() and covariance.isfinite().all()
    if not finite or skew > 1e-3 or (covariance.diagonal() < 0).any():
        raise ValueError("The statistics must be finite, and the covariance a symmetric one.")

    sketch, dtype = MomentSketch(None, blocks=2 * view), natural_dtype(arrays[1])
    count = "xy".index(view) + 1
    layout = Layout(("x", "y")[:count], (width,) * count, dtype, device)
    # The weight is such that the divisor is 1.
    moments = Moments(_ROWS / (_ROWS - 1), 1.0, (mean,) * count, (covariance.diagonal(),) * count)
    block = Total.empty(2 * view, layout).with_saved(covariance.to(dtype))
    empty = sketch._empty(layout)
    sketch._store(empty._replace(moments=moments, accumulators={2 * view: block}, n_samples=_ROWS))
    return sketch
