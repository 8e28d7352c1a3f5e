"""The Fréchet distance between the Gaussians that two sketches describe."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.heads._covariances import Covariances
from torchsketch.inputs._tables import common_columns
from torchsketch.linalg._metric import rounding_level
from torchsketch.linalg._precision import float64_device
from torchsketch.linalg._solvers import svd
from torchsketch.monitors._spectra import (
    LARGER,
    WIDER,
    Range,
    beyond_rounding,
    principal,
    rounding_along,
    warn_of_range,
)

_ACCURACY = 0.1  # as docs/reference/monitors.md promises


class _Covariance(NamedTuple):
    """Known eigenpairs, and the variance that is missing from them."""

    values: Tensor
    vectors: Tensor
    missing: float
    rounding: float  # about the squared distance by which rounding has moved it

    @property
    def known(self) -> float:
        return float(self.values.sum())


def frechet_distance(a: Covariances, b: Covariances, view: str) -> float:
    if a.widths[view] != b.widths[view]:
        raise ValueError(
            f"The sketches have widths {a.widths[view]} and {b.widths[view]}. A distance needs the "
            "same features in both."
        )
    if a.snapshot.stream.center != b.snapshot.stream.center:
        raise ValueError("One sketch has center=True and the other False. Build both alike.")
    common_columns(a.snapshot.columns(view), b.snapshot.columns(view), "compare")
    device = float64_device(a.device)
    shift = float((a.mean[view] - b.mean[view].to(device)).square().sum())
    ours, theirs = (_covariance(read, view, device) for read in (a, b))
    if all(map(torch.equal, ours[:2], theirs[:2])) and ours.missing == theirs.missing:
        return shift

    total = ours.known + ours.missing + theirs.known + theirs.missing
    overlap = ours.vectors.T @ theirs.vectors
    core = ours.values.sqrt()[:, None] * overlap * theirs.values.sqrt()
    least = float(torch.linalg.svdvals(core).sum())  # of tr √(A·B), which only grows with A or B
    fidelity = most = least
    if ours.missing or theirs.missing:
        live = int(((a.variance[view] > 0) | (b.variance[view] > 0).to(device)).sum())
        roots = [[math.sqrt(one.known), math.sqrt(one.missing)] for one in (ours, theirs)]
        lacking = sum(roots[0]) * sum(roots[1]) - roots[0][0] * roots[1][0]
        most = min(least + lacking, math.hypot(*roots[0]) * math.hypot(*roots[1]))
        fidelity = min(max(_spread_fidelity(ours, theirs, live), least), most)
    value, low, high = (shift + max(total - 2 * one, 0.0) for one in (fidelity, most, least))
    slack = 2 * (ours.rounding + theirs.rounding)
    found = Range(value, max(low - slack, 0), high + slack)
    resolution = total * max(torch.finfo(read.dtype).eps for read in (a, b))
    if not found.is_within(_ACCURACY) and found.error > resolution:
        if any(read.bound(2 * view) > resolution for read in (a, b)):
            warn_of_range("frechet_distance", found, LARGER)
        else:
            warn_of_range("frechet_distance", found, WIDER, source="precision")
    return value


def _covariance(read: Covariances, view: str, device: torch.device) -> _Covariance:
    values, vectors = principal(read, view)
    noise = rounding_along(read, view, vectors)
    # Each other direction holds no more than the bound, or than the rounding that hid it.
    others = read.widths[view] - len(values)
    hidden = 2 * rounding_level(read.dtype, read.widths[view]) * float(read.variance[view].sum())
    most = read.widths[view] * read.bound(2 * view) + hidden * (others > 0)
    missing = min(beyond_rounding(read, view, float(values.sum())), most)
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
