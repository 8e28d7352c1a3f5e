"""LiDAR, from the three blocks of two augmentations of each sample."""

import torch

from torchsketch._errors import warn
from torchsketch.accumulators._exact import Total
from torchsketch.heads._covariances import Covariances
from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import to_host
from torchsketch.linalg._solvers import eigh
from torchsketch.monitors._spectra import rankme
from torchsketch.stream._snapshot import Snapshot


def check_views(now: Snapshot) -> None:
    if now.layout.widths[0] != now.layout.widths[1]:
        raise ValueError(
            f"lidar needs x and y to be the same features of two augmentations, but their widths "
            f"are {now.layout.widths}. Take them as Layer(name, call=0) and Layer(name, call=1)."
        )
    if not all(isinstance(now.stream.accumulators.get(name), Total) for name in now.blocks):
        raise ValueError(
            "lidar inverts the scatter within samples, whose weak directions a sketch has dropped. "
            "Keep the blocks exact, with MomentSketch(None) or a callback's size=None."
        )


def lidar(read: Covariances, ridge: float) -> float:
    """With the samples' means (x + y)/2, and the deviations ±(x − y)/2 from those."""
    check_views(now := read.snapshot)
    variance = (read.variance["x"] + read.variance["y"]) / 2
    if not variance.any():
        return 0.0
    own, cross = read.block("xx").left + read.block("yy").left, read.block("xy").left
    gap = (read.mean["x"] - read.mean["y"]) * (now.moments.weight / now.divisor) ** 0.5
    between = (own + cross + cross.T) / 4
    within = torch.addr(own - cross - cross.T, gap, gap) / 2

    # Outside the span of the rows both scatters are rounding noise, and so is their ratio.
    units, noise = inverse_root(variance), read.noise("x")
    values, vectors = eigh((between + within) * units * units[:, None])
    basis = vectors[:, values > noise] * units[:, None]
    if basis.shape[1] >= now.effective_rows:
        warn(
            f"lidar has {now.effective_rows:.0f} samples for {basis.shape[1]} directions, so the "
            "scatter within samples is singular and the value reflects the ridge. Use more samples."
        )
    within.diagonal().add_(ridge * variance.mean())
    values, vectors = eigh(basis.T @ within @ basis)
    basis = basis @ vectors * values.clamp_min(noise).rsqrt()
    ratios = to_host(torch.linalg.eigvalsh(basis.T @ between @ basis)).clip(0)
    return rankme(ratios**2)  # which takes their roots
