"""The step by which every online head learns: ridge regression, preconditioned and implicit."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsketch.linalg._precision import widest_dtype
from torchsketch.linalg._products import batched_times_transposed, grams, stacked
from torchsketch.linalg._solvers import cholesky, identity, lower_inverse
from torchsketch.online._preconditioner import Preconditioned


class ImplicitStep:
    """An implicit ridge regression step on each span of some rows, factored once for all uses.

    The new weights W + Δ minimise a span's squared error plus ‖Δ‖² in the sketch's metric.
    With P = (BᵀB + αI)⁻¹ and errors E, the step is Δ = P·Zᵀ(Z·P·Zᵀ + (share/rate)·I)⁻¹·E. It never
    overshoots, whatever the rate.

    Args:
        views: Z, B and the floor of views of one width, which are the first axis of all results.
        mask: ``(spans, rows)``, with 1 for a row that may be learned from and 0 for a held-out one.
        rate: About how many Newton steps each one is worth, in the directions that B holds.
        damping: α as a share of the view's floor. A low one learns the weak directions faster.
        share: The part of the stream's weight that a typical span has.
        ridge: Pulls the weights towards 0.

    Attributes:
        rows: Z, as ``(views, spans, rows, width)``.
        remaining: About the share of a row's error that a step leaves, as ``(views, spans, 1)``.
        remaining_by_row: The same for each row. It is less for a heavy or a long one.
    """

    def __init__(
        self,
        views: Sequence[Preconditioned],
        mask: Tensor,
        *,
        rate: float,
        damping: float,
        share: float,
        ridge: float,
    ) -> None:
        self.rows = rows = stacked([one.rows.matrix for one in views]).unflatten(1, mask.shape)
        self._kept = stacked([one.kept.matrix for one in views])
        # Below the last term, Woodbury's identity would cancel to rounding.
        least = rate * ridge + 2**8 * torch.finfo(mask.dtype).eps * rows.shape[-1]
        alpha = damping * stacked([mask.new_zeros(1, 1) + one.floor for one in views]) + least
        gram = stacked([one.kept.gram for one in views]).to(widest_dtype(mask.device))
        factor = torch.linalg.cholesky_ex(gram.addcmul(alpha, identity(gram)))[0]
        self._root = lower_inverse(factor).to(mask.dtype)  # with Q = root·B, αP = I − QᵀQ
        inner = stacked([one.kept.inner(one.rows).T for one in views])
        self._inside = (inner @ self._root.mT).unflatten(1, mask.shape)  # Z·Qᵀ

        self._gains = (mask * (rate / share) / alpha)[:, :, None]
        inside = self._inside.flatten(0, 1)
        system = grams(rows.flatten(0, 1)).baddbmm_(inside, inside.mT, alpha=-1)
        system = system.unflatten(0, rows.shape[:2]).mul_(self._gains).mul_(mask[..., None])
        diagonal, counts = system.diagonal(dim1=2, dim2=3), mask.sum(1, keepdim=True)
        self.remaining = (1 + diagonal.sum(2, keepdim=True) / counts.clamp_min(1)).reciprocal()
        self.remaining_by_row = diagonal.add_(1).reciprocal()
        # The implicit step damps the data's gradient, so the ridge's gradient is damped alike.
        self._pull = (rate * ridge / mask.shape[1] * counts / alpha * self.remaining)[..., None]
        self._factor = cholesky(system)

    def scores(self, span: int, weights: Tensor) -> Tensor:
        """The ``(views, k, rows)`` scores of a span under ``(views, k, width)`` weights."""
        return batched_times_transposed(self.rows[:, span], weights).mT

    def step(self, span: int, weights: Tensor, predicted: Tensor, errors: Tensor) -> Tensor:
        """Step each view's ``weights`` on a span. They stay as they were if that is not finite.

        ``predicted`` are their :meth:`scores`, and ``errors`` what should be added to those.
        """
        inside, factor, pull = (one[:, span] for one in (self._inside, self._factor, self._pull))
        own = (self._root @ batched_times_transposed(self._kept, weights)).mT
        outside = predicted.baddbmm(own, inside.mT, alpha=-1)
        errors = errors.addcmul(pull, outside).mul_(self._gains[:, span])
        half = torch.linalg.solve_triangular(factor.mT, errors, upper=True, left=False)
        duals = torch.linalg.solve_triangular(factor, half, upper=False, left=False)
        step = duals @ self.rows[:, span]
        step.baddbmm_((pull * own).baddbmm(duals, inside, alpha=-1) @ self._root, self._kept)
        step.addcmul_(pull, weights, value=-1)
        is_finite = step.sum((1, 2), keepdim=True).abs() < torch.inf
        return torch.where(is_finite, weights + step, weights)
