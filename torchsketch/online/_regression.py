"""The step by which every online head learns: ridge regression, preconditioned and implicit."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsketch.linalg._precision import widest_dtype
from torchsketch.linalg._products import times_transposed
from torchsketch.linalg._rows import DenseRows
from torchsketch.online._preconditioner import Preconditioned


class Regression:
    """One step on some rows, factored for any targets.

    The new weights W + Δ minimise the rows' squared error plus ‖Δ‖² in the sketch's metric.
    With P = (BᵀB + αI)⁻¹ and errors E, the step is Δ = P·Zᵀ(Z·P·Zᵀ + (share/rate)·I)⁻¹·E. It never
    overshoots, whatever the rate, and it needs only products that the shrink has made already.

    Args:
        view: Z, B and the floor.
        mask: 1 for each row that may be learned from, and 0 for a held-out one.
        rate: About how many Newton steps this one is worth, in the directions that B holds.
        damping: α as a share of the view's floor. A low one learns the weak directions faster.
        share: The part of the stream's weight that a typical step has.
        ridge: Pulls the weights towards 0.

    Attributes:
        remaining: About the share of a row's error that is left after the step.
        remaining_by_row: The same for each row. It is less for a heavy or a long one.
    """

    def __init__(
        self,
        view: Preconditioned,
        mask: Tensor,
        *,
        rate: float,
        damping: float,
        share: float,
        ridge: float,
    ) -> None:
        self._rows, self._kept, floor = rows, kept, _ = view
        # Below the last term, Woodbury's identity would cancel to rounding.
        alpha = damping * floor + rate * ridge + 2**8 * torch.finfo(mask.dtype).eps * rows.shape[1]
        gram = kept.gram.to(widest_dtype(mask.device), copy=True)
        gram.diagonal().add_(alpha)
        identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        factor = torch.linalg.cholesky_ex(gram)[0]
        self._root = torch.linalg.solve_triangular(factor, identity, upper=False).to(mask.dtype)
        self._inside = self._root @ kept.inner(rows)  # with Q = root·B, αP = I − QᵀQ: this is Q·Zᵀ

        self._mask, self._gain = mask, rate / share / alpha
        system = torch.addmm(rows.gram, self._inside.T, self._inside, alpha=-1)
        system.mul_(mask).mul_(mask[:, None]).mul_(self._gain)
        self.remaining_by_row = 1 / (1 + system.diagonal())
        self.remaining = 1 / (1 + system.trace() / mask.sum().clamp_min(1))
        # The implicit step damps the data's gradient, so the ridge's gradient is damped alike.
        self._pull = rate * ridge / alpha * mask.mean() * self.remaining
        system.diagonal().add_(1)
        self._factor, self._failed = torch.linalg.cholesky_ex(system)

    def stepped(self, weights: Tensor, predicted: Tensor, targets: Tensor) -> Tensor:
        """The ``(k, width)`` weights after the step, or as they were if it is not finite.

        ``predicted`` are the rows' ``(k, rows)`` scores, and ``targets`` what they should be.
        """
        root, inside, pull = self._root, self._inside, self._pull
        own = scores(self._kept, weights) @ root.T
        errors = (targets - predicted + pull * (predicted - own @ inside)) * self._mask
        half = torch.linalg.solve_triangular(self._factor.T, errors, upper=True, left=False)
        duals = torch.linalg.solve_triangular(self._factor, half, upper=False, left=False)
        duals = duals * self._gain
        step = self._kept.mixed(
            (pull * own - duals @ inside.T) @ root, plus=self._rows.mixed(duals)
        )
        step -= pull * weights
        return torch.where((self._failed == 0) & step.sum().isfinite(), weights + step, weights)


def scores(rows: DenseRows, weights: Tensor) -> Tensor:
    """The rows' scores under ``(k, width)`` weights, as ``(k, rows)``."""
    return times_transposed(rows.matrix, weights).T
