"""A shrink with no eigenproblem: one power step from the kept rows.

With kept rows B and fresh rows A in each view, let T hold A's coefficients on B, and R = A − TᵀB
be the rest. For M = I + Tx·Tyᵀ, and whatever the T,

    BxᵀBy + AxᵀAy = (Bx + Ty·Ax)ᵀ M⁻¹ (By + Tx·Ay) + RxᵀRy − (Ty·Rx)ᵀ M⁻¹ (Tx·Ry).

The first term gives the new kept rows, and the other two are lost. For one view the loss lies
between 0 and RᵀR. docs/guarantees.md has the proof.

Nothing here synchronises the device or raises on NaN. The caller reads the diagnostics afterwards
and decides whether to keep the step. Small matrices are stacked along a first axis of views.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.linalg._precision import Scalar, widest_dtype
from torchsketch.linalg._products import batched_times_transposed, stacked
from torchsketch.linalg._rows import DenseRows

# A Gram matrix's rounding over its trace, in machine epsilons. The certificate tests in
# tests/directions/test_power.py hold it to account.
_MARGIN = 4
# A kept row shorter than this many epsilons of all of them together is rounding noise.
_NEGLIGIBLE = 16
# The largest eigenvalue is bounded by the 2⁴⁺¹-norm of the spectrum. For 128 rows that is at most
# 16% too high, and a higher power would leave float32's range.
_SQUARINGS = 4


class Diagnostics(NamedTuple):
    """What decides whether a step is good. Any NaN in it means that the step failed."""

    residual: float  # an upper bound of ‖RxᵀRy‖ with what pruning took
    skew: float  # one of the second lost term's norm
    peak: float  # the largest share of `residual` that one block of rows has
    weakest: float  # about the smallest kept value before the step
    removed: float  # the mass Σ‖xᵢ‖‖yᵢ‖ before the step, less that after it
    credit: float  # a lower bound of the new mass beyond the strongest half of the values, or 0
    outside: float  # the share of the fresh rows' energy in R, for the view where it is least

    @property
    def threshold(self) -> float:
        """δ, an upper bound of the loss's norm."""
        return self.residual + self.skew


class _Regression(NamedTuple):
    """The fresh rows' regression on B, which is the kept rows times ``scale``."""

    scale: Tensor  # (views, size, 1): ages a row, and gives it the same length in both views
    values: Tensor  # (size,): the squared lengths of B's rows
    gram: Tensor  # BBᵀ
    cross: Tensor  # BAᵀ, in the rows' dtype like T
    coefficients: Tensor  # T, (views, size, rows)
    weakest: Tensor
    mass: Tensor  # the sum of `values`
    pruned: Tensor | None  # the mass of the rows that were dropped


def power_step(
    kept: Sequence[DenseRows],
    fresh: Sequence[DenseRows],
    decay: Scalar,
    blocks: int,
    *,
    explicit: bool,
    borrow: bool = False,
    interleave: bool = False,
    prune: bool = False,
) -> tuple[tuple[DenseRows, ...], Tensor]:
    """The new kept rows, and the :class:`Diagnostics` as a tensor.

    Args:
        kept: B for each view.
        fresh: A for each view.
        decay: What the product of ``kept`` is first scaled by.
        blocks: The loss is bounded as a sum over so many blocks of the fresh rows.
        explicit: Form R, which resolves a tiny loss. Otherwise its Gram matrices follow from
            A's, which all the blocks of a sketch share.
        borrow: Compute the credit, which is otherwise given as 0.
        interleave: Deal the rows to the blocks in turn. It costs a copy, and gives a tighter bound
            if similar rows come in bursts, since no block then has a whole burst.
        prune: Drop the kept rows that hold only rounding. Their huge coefficients would
            otherwise spoil a step in which the rank fits.
    """
    fresh = [rows.padded(blocks) for rows in fresh]
    if interleave and blocks > 1:
        fresh = [_interleaved(rows, blocks) for rows in fresh]
    dtype = kept[0].matrix.dtype
    fit = _regress(kept, fresh, decay, prune)
    grams, energies, squares = _residual_grams(kept, fresh, fit, blocks, explicit)
    shares = _product_norms(grams)
    residual = shares.sum()

    # Once the kept rows have converged, T is small, so its products need no float64.
    scale, coefficients = fit.scale, fit.coefficients.to(fit.scale.dtype if explicit else dtype)
    others = coefficients.flip(0) if len(kept) == 2 else coefficients
    kept_mix = _split_inverse((coefficients[0] @ others[0].T).to(scale.dtype), len(kept))
    fresh_mix = (kept_mix.to(others.dtype) @ others).to(dtype)
    mixes = zip((kept_mix * scale.mT).to(dtype), kept, fresh_mix, fresh, strict=True)
    new_kept = tuple(DenseRows(new.mixed(b, plus=old.mixed(a))) for a, old, b, new in mixes)

    skew = torch.zeros_like(residual)
    if len(kept) == 2:  # a Gram matrix is at most `blocks` times its block diagonal
        mix = _by_block(fresh_mix, blocks)
        skew = blocks * _product_norms((mix @ grams @ mix.mT).sum(1, True), 2)[0]

    after = stacked([rows.gram for rows in new_kept]).to(scale.dtype)
    left = _geometric_mean(after.diagonal(dim1=1, dim2=2)).sum()
    removed = fit.mass + _geometric_mean(squares.to(scale.dtype)).sum() - left
    outside = (energies / squares.sum(1).clamp_min_(torch.finfo(dtype).tiny)).amin()
    residual = residual if fit.pruned is None else residual + fit.pruned
    credit = _weaker_half(after) if borrow else torch.zeros_like(removed)
    diagnostics = residual, skew, shares.amax(), fit.weakest, removed, credit, outside
    return new_kept, torch.stack(diagnostics)


def _interleaved(rows: DenseRows, blocks: int) -> DenseRows:
    """The rows in another order, in which each of the ``blocks`` spans the whole step."""
    return DenseRows(rows.matrix.unflatten(0, (-1, blocks)).transpose(0, 1).flatten(0, 1))


def _geometric_mean(views: Tensor) -> Tensor:
    """The geometric mean over the views, which are one or two."""
    return views[0] if views.shape[0] == 1 else views.sqrt().prod(0)


def _regress(
    kept: Sequence[DenseRows], fresh: Sequence[DenseRows], decay: Scalar, prune: bool
) -> _Regression:
    info = torch.finfo(kept[0].matrix.dtype)
    gram = stacked([rows.gram for rows in kept]).to(widest_dtype(kept[0].matrix.device))
    squares = gram.diagonal(dim1=1, dim2=2)
    values = _geometric_mean(squares) * decay
    mass, pruned = values.sum(), None
    floor = mass * (_NEGLIGIBLE * info.eps) ** 2 + info.tiny
    if prune:  # with two views, rounding in one alone is of first order in the product
        noise = values <= (floor if len(kept) == 1 else info.eps / _NEGLIGIBLE * mass)
        pruned, values = (values * noise).sum(), values.masked_fill(noise, 0)
        mass = values.sum()
    scale = (values.sqrt() / squares.sqrt().clamp_min_(info.tiny)).unsqueeze(2)
    gram = (gram * scale).mul_(scale.mT)
    cross = stacked([old.inner(new) for old, new in zip(kept, fresh, strict=True)])
    cross = cross * scale.to(cross.dtype)

    factor = _cholesky(torch.addcmul(gram, floor.add(values, alpha=info.eps), _identity(gram)))
    inverse = _inverse(factor.to(cross.dtype))
    coefficients = torch.bmm(inverse.mT, torch.bmm(inverse, cross))
    weakest = _geometric_mean(factor.diagonal(dim1=1, dim2=2)).amin().square_()
    return _Regression(scale, values, gram, cross, coefficients, weakest, mass, pruned)


def _residual_grams(
    kept: Sequence[DenseRows],
    fresh: Sequence[DenseRows],
    fit: _Regression,
    blocks: int,
    explicit: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Upper bounds of the diagonal blocks of RRᵀ, ‖R‖²_F, and the squared lengths of A's rows."""
    dtype, coefficients = kept[0].matrix.dtype, fit.coefficients
    if explicit:
        squares = stacked([rows.squares for rows in fresh])
        pairs = zip(fresh, (coefficients * -fit.scale.to(dtype)).mT, kept, strict=True)
        grams = torch.stack(
            [DenseRows(b.mixed(t, plus=a.matrix)).block_grams(blocks) for a, t, b in pairs]
        )
    else:
        grams = stacked([rows.block_grams(blocks) for rows in fresh])
        squares = grams.diagonal(dim1=2, dim2=3).flatten(1)
        right = torch.baddbmm(fit.cross, fit.gram.to(dtype), coefficients, beta=-1, alpha=0.5)
        half = _by_block(coefficients, blocks).mT @ _by_block(right, blocks)
        grams = torch.add(half, half.mT).add_(grams)

    # Rounding follows the energy that cancelled in R: that of A, and of the multiples of B.
    info, diagonals = torch.finfo(dtype), grams.diagonal(dim1=2, dim2=3)
    cancelled = (
        (squares + fit.values.to(dtype) @ coefficients.square()).unflatten(1, (blocks, -1)).sum(2)
    )
    traces, margin = diagonals.sum(2), _MARGIN * info.eps
    margins = margin * (traces + margin * cancelled if explicit else cancelled)
    underflow = max(rows.shape[1] for rows in kept) * info.tiny
    diagonals.add_(margins.add_(underflow)[..., None])
    return grams, traces.sum(1), squares


def _weaker_half(gram: Tensor) -> Tensor:
    """A lower bound of the mass beyond the strongest half of the values, from the rows' Grams.

    Let G be the mean of the views' Gram matrices, once each row has the same length in both. The
    strongest half add up to at most (tr G + ‖G − τI‖_*)/2 for any τ, and a nuclear norm is at most
    the sum of the columns' norms. For orthogonal rows and the median τ, both are equalities.
    """
    tiny, squares = torch.finfo(gram.dtype).tiny, gram.diagonal(dim1=1, dim2=2)
    values = _geometric_mean(squares)
    if len(gram) == 2:
        scale = (values.sqrt() / squares.sqrt().clamp_min_(tiny)).unsqueeze(2)
        gram = (gram * scale).mul_(scale.mT).mean(0, keepdim=True)
    mass = values.sum().clamp_min_(tiny)
    shifted = torch.addcmul(gram[0], values.median(), _identity(gram), value=-1).div_(mass)
    return (1 - torch.linalg.vector_norm(shifted, dim=1).sum()).clamp_min_(0) * mass / 2


def _split_inverse(core: Tensor, views: int) -> Tensor:
    """For each view an S, such that SxᵀSy = M⁻¹, given Tx·Tyᵀ.

    They are triangular, so that a strong row never spills into a weaker one below it.
    """
    core = core + _identity(core)
    if views == 1:
        return _inverse(_cholesky(core))[None]
    permutation, lower, upper = torch.linalg.lu(core)
    inverses = _inverse(torch.stack([upper.T, lower]))
    roots = upper.diagonal().abs().sqrt()[:, None]
    return torch.stack([inverses[0] * roots, inverses[1] @ permutation.T / roots])


def _product_norms(grams: Tensor, squarings: int = _SQUARINGS) -> Tensor:
    """Upper bounds of ‖XᵀY‖ from those of XXᵀ and YYᵀ, which are ``(views, count, n, n)``."""
    info = torch.finfo(grams.dtype)
    traces = grams.diagonal(dim1=2, dim2=3).sum(2).clamp_min(info.tiny)
    units = grams / traces[..., None, None]
    if len(grams) == 1:
        return traces[0] * _largest_eigenvalues(units[0], squarings)
    margin = _MARGIN * info.eps
    x, y = units.unbind()
    factor = _cholesky(x.add_(_identity(x), alpha=margin))
    squares = _largest_eigenvalues(torch.bmm(torch.bmm(factor.mT, y), factor), squarings - 1)
    return squares.add_(margin).sqrt_().mul_(_geometric_mean(traces))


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


def _by_block(matrix: Tensor, blocks: int) -> Tensor:
    """From ``(views, size, rows)`` to ``(views, blocks, size, rows of a block)``."""
    return matrix.unflatten(2, (blocks, -1)).transpose(1, 2)


def _cholesky(matrices: Tensor) -> Tensor:
    """The Cholesky factor, with a NaN diagonal if it fails, since raising would synchronise."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed.bool().unsqueeze(-1), torch.nan)
    return factor


def _inverse(lower: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, _identity(lower), upper=False)


def _identity(like: Tensor) -> Tensor:
    return _shared_identity(like.shape[-1], like.dtype, like.device)


@lru_cache(8)
def _shared_identity(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(n, dtype=dtype, device=device)
