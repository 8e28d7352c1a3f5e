"""One preconditioned, implicit step of ridge regression."""

import torch
from torch import Tensor

from torchsketch.linalg._precision import widest_dtype
from torchsketch.linalg._rows import DenseRows, as_tiles
from torchsketch.online._guide import Preconditioned


def regress(
    view: Preconditioned,
    weights: Tensor,
    predicted: Tensor,
    targets: Tensor,
    learned: Tensor,
    *,
    rate: float,
    damping: float,
    share: float,
    ridge: float,
) -> Tensor:
    """The weights W + Δ that minimise the rows' squared error plus ‖Δ‖² in the sketch's metric.

    With P = (BᵀB + αI)⁻¹ and errors E, the step is Δ = P·Zᵀ(Z·P·Zᵀ + (share/rate)·I)⁻¹·E. It never
    overshoots, whatever the rate, and it needs only products that the shrink has made already.

    Args:
        view: Z, B and the floor.
        weights: ``(k, width)``.
        predicted: ``(k, rows)``: the rows' scores under ``weights``.
        targets: Likewise, what they should be.
        learned: 1 for each row that may be learned from, else 0.
        rate: About how many Newton steps this one is worth, in the directions that B holds.
        damping: α as a share of the view's floor. A low one learns the weak directions faster.
        share: The part of the stream's weight that a typical step has.
        ridge: Pulls the weights towards 0.
    """
    rows, kept, floor = view
    dtype, wide = weights.dtype, widest_dtype(weights.device)
    # Below the last term, Woodbury's identity would cancel to rounding.
    alpha = damping * floor + rate * ridge + 2**8 * torch.finfo(dtype).eps * rows.shape[1]
    gram = kept.gram.to(wide, copy=True)
    gram.diagonal().add_(alpha)
    identity = torch.eye(len(gram), dtype=wide, device=gram.device)
    root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram)[0], identity, upper=False)
    root = root.to(dtype)
    inside = root @ kept.inner(rows)  # with Q = root·B, αP = I − QᵀQ, and this is Q·Zᵀ

    system = torch.addmm(rows.gram, inside.T, inside, alpha=-1).mul_(learned).mul_(learned[:, None])
    system.mul_(rate / share / alpha)
    # The implicit step damps the data's pull, so the ridge's is damped alike.
    pull = rate * ridge / alpha * learned.mean() / (1 + system.trace() / learned.sum().clamp_min(1))
    system.diagonal().add_(1)
    factor, failed = torch.linalg.cholesky_ex(system)

    own = scores(kept, weights) @ root.T
    errors = (targets - predicted + pull * (predicted - own @ inside)) * learned
    half = torch.linalg.solve_triangular(factor.T, errors, upper=True, left=False)
    duals = torch.linalg.solve_triangular(factor, half, upper=False, left=False)
    duals = duals * (rate / share / alpha)
    step = rows.mixed(duals).plus_mixed((pull * own - duals @ inside.T) @ root, kept).matrix
    step -= pull * weights
    return torch.where((failed == 0) & step.sum().isfinite(), weights + step, weights)


def scores(rows: DenseRows, weights: Tensor) -> Tensor:
    """``(k, rows)``."""
    return torch.bmm(as_tiles(weights, len(rows.tiles)), rows.tiles.mT).sum(0)
