"""LiDAR, from the three blocks of two augmentations of each sample."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.accumulators._exact import Total
from torchsketch.heads._covariances import Covariances
from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import Floats, to_host
from torchsketch.linalg._solvers import eigh
from torchsketch.monitors._spectra import WIDER, entropy_rank
from torchsketch.stream._snapshot import Snapshot

# The share by which rounding may move the value with no warning: half of the promised accuracy.
# On singular values from i⁻¹ to i⁻³, the values that passed were off by 4% at most.
_SENSITIVITY = 0.05


def check_views(snap: Snapshot) -> None:
    """Raise unless the sketch has two views of one width and exact blocks, as LiDAR needs."""
    if snap.layout.widths[0] != snap.layout.widths[1]:
        raise ValueError(
            f"lidar needs x and y to be the same features of two augmentations, but their widths "
            f"are {snap.layout.widths}. Take them as Layer(name, call=0) and Layer(name, call=1)."
        )
    if not all(isinstance(snap.stream.accumulators.get(name), Total) for name in snap.blocks):
        raise ValueError(
            "lidar inverts the scatter within samples, whose weak directions a sketch has dropped. "
            "Keep the blocks exact, with MomentSketch(None) or a callback's size=None."
        )


def lidar(covs: Covariances, ridge: float) -> float:
    """Compute LiDAR from the samples' means (x + y)/2, and their deviations ±(x − y)/2."""
    check_views(snap := covs.snapshot)
    variance = (covs.variance["x"] + covs.variance["y"]) / 2
    if not variance.any():
        return 0.0
    own, cross = covs.block("xx").left + covs.block("yy").left, covs.block("xy").left
    gap = (covs.mean["x"] - covs.mean["y"]) * (snap.moments.weight / snap.divisor) ** 0.5
    between = (own + cross + cross.T) / 4
    within = torch.addr(own - cross - cross.T, gap, gap) / 2

    units = inverse_root(variance)
    between, within = (one * units * units[:, None] for one in (between, within))
    scatters = _Scatters(between, within, variance, ridge * float(variance.mean()))

    # Outside the span of the rows both scatters are rounding noise, and so is their ratio.
    values, vectors = torch.linalg.eigh(between + within)
    # In trials, rounding stayed under a quarter of its level or 1.6 times the lowest eigenvalue.
    noise = max(covs.noise("x") / 4, -3 * float(values[0]))
    resolved = values > noise
    ratios = scatters.ratios(vectors[:, resolved], least=noise / 2)
    value = entropy_rank(ratios**2)  # which takes their roots
    if len(ratios) >= snap.effective_rows:
        warn(
            f"lidar has {snap.effective_rows:.0f} samples for {len(ratios)} directions, so the "
            "scatter within samples is singular and the value reflects the ridge. Use more samples."
        )
        return value

    others = [scatters.ratios(vectors[:, values > 4 * noise], least=noise / 2, added=noise / 2)]
    if values[~resolved].sum() > 4 * noise:  # more than noise adds up to
        others.append(np.append(ratios, scatters.pooled_ratios(vectors[:, ~resolved], noise)))
    other = max((entropy_rank(one**2) for one in others), key=lambda one: abs(one - value))
    if abs(other - value) > _SENSITIVITY * value:
        remedy = WIDER if covs.dtype == torch.float32 else "Pass a larger ridge."
        warn(
            f"lidar reads {value:.4g} on this sketch, but blocks that differ only by the rounding "
            f"of {covs.dtype} would give {other:.4g}. {remedy}"
        )
    return value


class _Scatters(NamedTuple):
    """The scatters between and within samples, of standardised features."""

    between: Tensor
    within: Tensor
    variance: Tensor  # of the raw features
    ridge: float  # on the weights of the raw features

    def ratios(self, basis: Tensor, *, least: float, added: float = 0.0) -> Floats:
        """The eigenvalues of (Σw + ridge)⁻¹·Σb within an orthonormal ``basis``.

        Those of Σw are first raised to ``least``, and then by ``added``.
        """
        if not basis.shape[1]:
            return np.zeros(0)
        # If the rows span few directions, many raw weights give the same scores. The ridge falls on
        # the shortest, whose squared length is cᵀ(Vᵀ·diag(variance)·V)⁻¹c for coordinates c in V.
        spreads, rotation = eigh(basis.T @ (basis * self.variance[:, None]))
        basis, tiny = basis @ rotation, torch.finfo(spreads.dtype).eps * spreads[0]
        values, vectors = eigh(basis.T @ self.within @ basis)
        metric = vectors * (values.clamp_min(least) + added) @ vectors.T
        metric.diagonal().add_(self.ridge / spreads.clamp_min(tiny))
        # Unlike eigh, Cholesky's factor keeps its accuracy beside a diagonal of any size.
        root = torch.linalg.solve_triangular(torch.linalg.cholesky(metric), basis.T, upper=False)
        return to_host(torch.linalg.eigvalsh(root @ self.between @ root.T)).clip(0)

    def pooled_ratios(self, basis: Tensor, noise: float) -> Floats:
        """Equal ratios for directions that ``noise`` hides one by one, but not in their sum."""
        between, within = (max(float((basis * (one @ basis)).sum()), 0.0) for one in self[:2])
        count = basis.shape[1]
        ridges = count * self.ridge / float((self.variance @ basis.square()).mean())
        return np.full(count, between / max(within + ridges, noise))
