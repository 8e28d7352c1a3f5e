"""Scalar summaries of second moments, for watching representations during training.

Each is a function of a sketch. It works on covariances, or on second moments if the sketch has
``center=False``. Features that are all constant give 0.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch.heads._components import solve
from torchsketch.heads._covariances import Covariances, covariances, own_block, significant
from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import narrowed
from torchsketch.stream._sketch import Sketch

__all__ = [
    "effective_rank",
    "linear_cka",
    "relative_error_bound",
    "stable_rank",
    "svcca",
    "top_eigenvalues",
    "total_variance",
]


def total_variance(sketch: Sketch, *, view: str = "x") -> float:
    """The trace of the view's covariance. It is exact for every sketch."""
    with covariances(sketch) as read:
        return float(read.snapshot.features(view).variance.sum())


def top_eigenvalues(sketch: Sketch, k: int, *, view: str = "x") -> Tensor:
    """The ``k`` largest eigenvalues. A sketch's fall short by at most its ``error_bound``."""
    block = own_block(view)
    with covariances(sketch, block) as read:
        k = read.components(k, block)
        values = read.triples(block, k)[1]
        return narrowed(
            torch.nn.functional.pad(values, (0, k - len(values))), read.device, read.dtype
        )


def stable_rank(sketch: Sketch, *, view: str = "x") -> float:
    """The trace over the largest eigenvalue: ‖X‖²_F/‖X‖²₂. On a sketch it errs high."""
    with covariances(sketch, own_block(view)) as read:
        total, block = float(read.variance[view].sum()), read.block(2 * view)
        top = read.triples(2 * view, 1)[1] if block.is_dense else _flattest_spectrum(read, view)
        return total / float(top[0]) if total and top.any() else 0.0


def effective_rank(sketch: Sketch, *, view: str = "x") -> float:
    """RankMe (Garrido et al., 2023): exp of the entropy of X's normalised singular values.

    There is no epsilon. On a sketch, the variance that the exact trace shows to be missing is
    spread as evenly as the certificate allows. So the estimate errs high, and a small sketch does
    not read as collapse. RankMe does not centre: use ``center=False`` to match it.

    Example:
        >>> import torch, torchsketch as ts
        >>> round(ts.metrics.effective_rank(ts.FrequentDirections(8).update(torch.randn(2000, 64))))
        64
    """
    with covariances(sketch, own_block(view)) as read:
        singular = _flattest_spectrum(read, view).sqrt()
        if not singular.any():
            return 0.0
        return math.exp(float(torch.special.entr(singular / singular.sum()).sum()))


def linear_cka(sketch: Sketch) -> float:
    """Linear CKA (Kornblith et al., 2019): ‖Cxy‖²_F / (‖Cxx‖_F·‖Cyy‖_F), in [0, 1]."""
    with covariances(sketch, "xy", "xx", "yy") as read:
        x, y = (
            read.block(2 * view).squared_norm() ** 0.5
            if read.block(2 * view).is_dense
            else float(_flattest_spectrum(read, view).norm())
            for view in "xy"
        )
        varies = x and y and all(variance.any() for variance in read.variance.values())
        return min(1.0, read.block("xy").squared_norm() / x / y) if varies else 0.0


def svcca(sketch: Sketch, *, variance: float = 0.99) -> float:
    """SVCCA (Raghu et al., 2017): the mean canonical correlation of the leading components.

    Each view keeps the fewest principal components that explain the share ``variance`` of its
    total. A sketch stops earlier if it runs out of components that stand above its error bound.
    """
    variance = _arguments.real("variance", variance, most=1)
    with covariances(sketch, "xy", "xx", "yy") as read:
        whitened = []
        for view in "xy":
            values, vectors = _principal(read, view)
            wanted = variance * float(read.variance[view].sum())
            count = int((values.cpu().cumsum(0) < wanted).sum()) + 1
            bound = read.block(2 * view).error_bound or 0.0
            count = min(count, max(1, int((values > bound).sum())))
            whitened.append((vectors / values.clamp_min(bound).sqrt())[:, :count])
        core = whitened[0].T @ (read.block("xy") @ whitened[1])
        return float(torch.linalg.svdvals(core).clamp(0, 1).mean()) if core.numel() else 0.0


def relative_error_bound(sketch: Sketch, block: str | None = None) -> float:
    """The block's ``error_bound`` over the spectral norm of its estimate: 0 if it is exact."""
    with covariances(sketch) as read:
        name = ("xy" if "xy" in sketch.blocks else "xx") if block is None else block
        estimate = read.snapshot.block(name)
        if (bound := _bound(read, estimate)) == 0:
            return 0.0
        norm = float(read.triples(name, 1)[1][0])
        return bound / norm if norm else math.inf


def _bound(read: Covariances, block: Block) -> float:
    if block.error_bound is None:
        raise ValueError(
            f"{read.snapshot.class_name} has no error bound, so its low rank cannot be told from "
            "the data's. Use MomentSketch or FrequentDirections for this metric."
        )
    return block.error_bound


def _principal(read: Covariances, view: str) -> tuple[Tensor, Tensor]:
    """The eigenpairs above rounding noise, whose square roots would otherwise look like rank."""
    found = solve(read, view, [read.units(view, False)], read.widths[view])
    above = significant(found.values, found.weights, found.variances, read.dtype)
    return found.values[above], found.weights[0][:, above]


def _flattest_spectrum(read: Covariances, view: str) -> Tensor:
    """The flattest eigenvalues that agree with the estimate, its bound and the exact trace."""
    known, _ = _principal(read, view)
    bound, total = _bound(read, read.block(2 * view)), read.variance[view].sum()
    if bound == 0 or total == 0:
        return known
    stream = read.snapshot.stream
    count = min(int((read.variance[view] > 0).sum()), stream.n_samples - stream.plan.center)
    lower = torch.nn.functional.pad(known, (0, max(0, count - len(known)))).cpu()
    upper = lower + bound
    low, high, trace = 0.0, float(total), float(total)
    for _step in range(64):  # bisect for the level to which the missing variance fills
        level = (low + high) / 2
        filled = lower.clamp_min(level).minimum(upper)
        low, high = (level, high) if filled.sum() < trace else (low, level)
    return filled.to(known.device)
