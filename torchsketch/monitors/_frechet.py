"""The Fréchet distance between the Gaussians that two sketches describe."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch._tables import common_columns
from torchsketch.heads._covariances import Covariances
from torchsketch.linalg._precision import float64_device
from torchsketch.linalg._solvers import svd
from torchsketch.linalg._spectrum import Range
from torchsketch.monitors._spectra import LARGER, principal, warn_of_range

_ACCURACY = 0.1


class _Covariance(NamedTuple):
    """Known eigenpairs, and the variance that is missing from them."""

    values: Tensor
    vectors: Tensor
    missing: float

    @property
    def known(self) -> float:
        return float(self.values.sum())


def frechet_distance(a: Covariances, b: Covariances, view: str) -> float:
    if a.widths[view] != b.widths[view]:
        raise ValueError(
            f"The sketches have widths {a.widths[view]} and {b.widths[view]}. A distance needs the "
            "same features in both."
        )
    if a.snapshot.stream.plan.center != b.snapshot.stream.plan.center:
        raise ValueError("One sketch has center=True and the other False. Build both alike.")
    columns = [read.snapshot.stream.columns["xy".index(view)] for read in (a, b)]
    common_columns(columns[0], columns[1], "compare")
    device = float64_device(a.device)
    shift = float((a.mean[view] - b.mean[view].to(device)).square().sum())
    ours, theirs = (_covariance(read, view, device) for read in (a, b))
    if all(map(torch.equal, ours[:2], theirs[:2])) and ours.missing == theirs.missing:
        return shift

    total = ours.known + ours.missing + theirs.known + theirs.missing
    overlap = ours.vectors.T @ theirs.vectors
    core = ours.values.sqrt()[:, None] * overlap * theirs.values.sqrt()
    least = float(torch.linalg.svdvals(core).sum())  # of tr √(A·B), which only grows with A or B
    if not (ours.missing or theirs.missing):
        return shift + max(total - 2 * least, 0.0)

    live = int(((a.variance[view] > 0) | (b.variance[view] > 0).to(device)).sum())
    pairs = [
        (ours.known, theirs.missing),
        (ours.missing, theirs.known),
        (ours.missing, theirs.missing),
    ]
    most = min(
        least + sum(math.sqrt(x * y) for x, y in pairs),
        math.sqrt((ours.known + ours.missing) * (theirs.known + theirs.missing)),
    )
    fidelity = min(max(_spread_fidelity(ours, theirs, live), least), most)
    found = Range(*(shift + max(total - 2 * one, 0.0) for one in (fidelity, most, least)))
    if not found.is_within(_ACCURACY):
        warn_of_range("frechet_distance", found, LARGER)
    return found.value


def _covariance(read: Covariances, view: str, device: torch.device) -> _Covariance:
    values, vectors = principal(read, view)
    total = float(read.variance[view].sum())
    # A bound at the level of rounding means that the rank fits.
    lacks = read.bound(2 * view) > torch.finfo(read.dtype).eps * total
    missing = max(total - float(values.sum()), 0.0) if lacks else 0.0
    return _Covariance(values.to(device), vectors.to(device), missing)


def _spread_fidelity(ours: _Covariance, theirs: _Covariance, live: int) -> float:
    """tr √(A·B) with each one's missing variance spread over its other ``live`` directions.

    Outside the span of the known directions, both are multiples of the identity.
    """
    basis, lengths, _ = svd(torch.cat([ours.vectors, theirs.vectors], dim=1))
    basis = basis[:, lengths > 1e-7][:, :live]
    roots, levels = [], []
    for values, vectors, missing in (ours, theirs):
        levels.append(math.sqrt(missing / max(live - len(values), 1)))
        inside = basis.T @ vectors
        roots.append(inside * (values.sqrt() - levels[-1]) @ inside.T)
        roots[-1].diagonal().add_(levels[-1])
    outside = (live - basis.shape[1]) * levels[0] * levels[1]
    return float(torch.linalg.svdvals(roots[0] @ roots[1]).sum()) + outside
