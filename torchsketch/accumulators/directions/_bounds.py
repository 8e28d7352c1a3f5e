"""What a step loses and what it leaves, bounded from small Gram matrices with no eigenproblem.

Every tensor has a leading axis of sketches, and every sequence has an entry for each view.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.linalg._products import batched_times_transposed, deal_rows
from torchsketch.linalg._solvers import cholesky, identity
from torchsketch.linalg._stack import Stack

# A Gram matrix's rounding over its trace, in machine epsilons. The certificate tests in
# tests/accumulators/test_power.py hold it to account.
_MARGIN = 4
# The largest eigenvalue is bounded by the 2⁴⁺¹-norm of the spectrum. For 128 rows that is at most
# 16% too high, and a higher power would leave float32's range.
_SQUARINGS = 4


class Diagnostics(NamedTuple):
    """The numbers that decide whether a power step is kept. Any NaN means that it failed."""

    threshold: float  # δ, an upper bound of the loss's norm
    peak: float  # the largest share of it that one block of rows has
    weakest: float  # about the smallest kept value
    removed: float  # the mass Σ‖xᵢ‖‖yᵢ‖ before the step, less that after it
    credit: float  # a lower bound of the new mass beyond the strongest half of the values
    outside: float  # the share of the fresh rows' energy in R, for the view where it is least


class RowSplit(NamedTuple):
    """The fresh rows A split as TᵀB + R, where B is the kept rows times ``scale``."""

    kept: Stack
    scale: Tensor  # (sketches, size, 1)
    fresh: Stack
    gram: Tensor  # BBᵀ
    cross: Tensor | None  # BAᵀ, from which R's Gram matrices follow. With None, R is formed.
    coefficients: Tensor  # T, (sketches, size, rows)

    @property
    def dtype(self) -> torch.dtype:
        return self.coefficients.dtype


def geometric_mean(views: Sequence[Tensor]) -> Tensor:
    """The elementwise geometric mean of one view's tensor or two views'."""
    return views[0] if len(views) == 1 else views[0].sqrt().mul_(views[1].sqrt())


def diagnostics(
    fits: Sequence[RowSplit],
    new_kept: Sequence[Stack],
    blocks: int,
    mass: Tensor,
    pruned: Tensor,
    weakest: Tensor,
) -> Tensor:
    """A row of :class:`Diagnostics` for each sketch, for a step that loses RxᵀRy.

    ``mass`` is that of the kept rows before the step, which has also dropped ``pruned`` of it.
    """
    found = (_residual_grams(fit, blocks) for fit in fits)
    grams, outside, squares = zip(*found, strict=True)
    shares = _product_norms(grams)
    left, credit = _mass_and_credit([rows.gram.to(mass.dtype) for rows in new_kept])
    removed = mass + geometric_mean(squares).sum(1, dtype=mass.dtype) - left
    least = outside[0] if len(fits) == 1 else torch.minimum(*outside)
    return torch.stack([shares.sum(1) + pruned, shares.amax(1), weakest, removed, credit, least], 1)


def _residual_grams(fit: RowSplit, blocks: int) -> tuple[Tensor, ...]:
    """Upper bounds of the Gram matrices of R's blocks, ‖R‖²_F/‖A‖²_F, and A's squared row lengths.

    The rows are dealt to the blocks in turn. Similar rows often come in bursts, as a text's tokens
    do, and a block with a whole burst would have a strong direction of its own.
    """
    coefficients = deal_rows(fit.coefficients.mT, blocks)  # (sketches, blocks, rows of one, size)
    if fit.cross is None:
        squares = deal_rows(fit.fresh.squares()[..., None], blocks)[..., 0]
        grams = fit.kept.mixed((fit.coefficients * -fit.scale).mT, fit.fresh).block_grams(blocks)
    else:
        own = fit.fresh.block_grams(blocks)
        squares = own.diagonal(dim1=2, dim2=3)
        right = torch.baddbmm(fit.cross, fit.gram, fit.coefficients, beta=-1, alpha=0.5)
        half = coefficients @ deal_rows(right.mT, blocks).mT
        grams = torch.add(half, half.mT).add_(own)

    # Rounding follows the energy that cancelled in R: that of A, and of the multiples of B.
    info, diagonals = torch.finfo(fit.dtype), grams.diagonal(dim1=2, dim2=3)
    values, energies = fit.gram.diagonal(dim1=1, dim2=2), squares.sum(2)
    cancelled = coefficients.square().sum(2).mul_(values[:, None]).sum(2).add_(energies)
    traces, margin = diagonals.sum(2), _MARGIN * info.eps
    margins = margin * (traces + margin * cancelled if fit.cross is None else cancelled)
    underflow = fit.kept.like.shape[1] * info.tiny
    diagonals.add_(margins.add_(underflow)[..., None])
    return grams, traces.sum(1) / energies.sum(1).clamp_min_(info.tiny), squares.flatten(1)


def _product_norms(grams: Sequence[Tensor]) -> Tensor:
    """Upper bounds of ‖XᵀY‖ from those of XXᵀ and YYᵀ, which are ``(sketches, blocks, n, n)``."""
    info, shape = torch.finfo(grams[0].dtype), grams[0].shape[:2]
    traces = [one.diagonal(dim1=2, dim2=3).sum(2).clamp_min_(info.tiny) for one in grams]
    pairs = zip(grams, traces, strict=True)
    x, *y = ((one / trace[..., None, None]).flatten(0, 1) for one, trace in pairs)
    if not y:
        return traces[0] * _largest_eigenvalues(x, _SQUARINGS).view(shape)
    margin = _MARGIN * info.eps
    factor = cholesky(x.add_(identity(x), alpha=margin))
    squares = _largest_eigenvalues(torch.bmm(torch.bmm(factor.mT, y[0]), factor), _SQUARINGS - 1)
    return squares.add_(margin).sqrt_().view(shape).mul_(geometric_mean(traces))


def _mass_and_credit(grams: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The mass of some rows, and a lower bound of its part beyond the strongest half of the values.

    Let G be the mean of the views' Gram matrices, once each row has the same length in both. The
    strongest half add up to at most (tr G + ‖G − τI‖_*)/2 for any τ, and a nuclear norm is at most
    the sum of the columns' norms. For orthogonal rows and the median τ, both are equalities.
    """
    gram, tiny = grams[0], torch.finfo(grams[0].dtype).tiny
    squares = [one.diagonal(dim1=1, dim2=2) for one in grams]
    values = geometric_mean(squares)
    if len(grams) == 2:
        x, y = ((values.sqrt() / one.sqrt().clamp_min_(tiny)).unsqueeze(2) for one in squares)
        gram = (gram * x).mul_(x.mT).lerp_((grams[1] * y).mul_(y.mT), 0.5)
    mass = values.sum(1).clamp_min_(tiny)
    # Not `median`, which has no deterministic kernel on CUDA when it is given an axis.
    median = values.sort(dim=1).values[:, (values.shape[1] - 1) // 2, None, None]
    shifted = torch.addcmul(gram, median, identity(gram), value=-1).div_(mass[:, None, None])
    return mass, (1 - torch.linalg.vector_norm(shifted, dim=2).sum(1)).clamp_min_(0) * mass / 2


def _largest_eigenvalues(matrices: Tensor, squarings: int) -> Tensor:
    """Upper bounds for symmetric matrices: a high power's Frobenius norm, and a root of that."""
    info = torch.finfo(matrices.dtype)
    scale = torch.linalg.matrix_norm(matrices, keepdim=True).clamp_min_(info.tiny**0.5)
    # This puts the largest eigenvalue between n^(±1/4), where its 32nd power is in float32's range.
    lift = matrices.shape[1] ** 0.25
    matrices = matrices * (lift / scale)
    for _ in range(squarings):
        matrices = batched_times_transposed(matrices, matrices)
    root = torch.linalg.matrix_norm(matrices) ** (0.5**squarings)
    return root * scale.flatten() * ((1 + _MARGIN * info.eps * matrices.shape[1]) / lift)
