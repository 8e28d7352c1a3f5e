"""Factorisations. Spectral ones put the largest value first, and retry if a solver gives up."""

from functools import lru_cache

import torch
from torch import Tensor

from torchsketch.linalg._precision import HOST, cast_like, to_fp64
from torchsketch.linalg._products import gram

LinAlgError: type[RuntimeError] = torch.linalg.LinAlgError  # type: ignore[attr-defined]

Triples = tuple[Tensor, Tensor, Tensor]  # an SVD's U, S and V, with the vectors as columns


def cholesky(matrices: Tensor) -> Tensor:
    """The Cholesky factor, with a NaN diagonal if it fails, since raising would synchronise."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed.bool().unsqueeze(-1), torch.nan)
    return factor


def lower_inverse(lower: Tensor) -> Tensor:
    """The inverse of lower-triangular matrices."""
    return torch.linalg.solve_triangular(lower, identity(lower), upper=False)


def whitening_factor(gram: Tensor, rows: Tensor) -> Tensor:
    """A lower-triangular W that makes rows orthonormal, from their Gram matrices in float64.

    Those are first moved towards their diagonal by the most that they can have rounded, given the
    dtype and the width of ``rows``, as in shifted Cholesky QR (Fukaya et al., 2020). So the
    factorisation cannot fail, and a row that depends on those before it becomes short.
    """
    info, count, squares = torch.finfo(rows.dtype), gram.shape[-1], gram.diagonal(0, -2, -1)
    units = squares.rsqrt().where(squares > info.tiny / info.eps, 0).unsqueeze(-2)
    shift = min(count * (rows.shape[-1] + count) * info.eps, 0.5)
    shifted = (gram * units).mul_(units.mT).lerp_(identity(gram), shift)
    return lower_inverse(torch.linalg.cholesky_ex(shifted).L).mul_(units)


def orthonormal_rows(rows: Tensor) -> Tensor:
    """An orthonormal basis of each matrix's rows, in their order, with short rows beyond its rank.

    Cholesky QR in float64 is as precise as float32 rows need. Wider ones take Householder's.
    """
    if rows.dtype == torch.float64:
        basis = torch.linalg.qr(rows.mT).Q.mT
        return torch.nn.functional.pad(basis, (0, 0, 0, rows.shape[-2] - basis.shape[-2]))
    wide = to_fp64(rows)
    return cast_like(whitening_factor(wide @ wide.mT, wide) @ wide, rows)


def identity(like: Tensor) -> Tensor:
    """The identity with the size, dtype and device of ``like``. It is shared: never write to it."""
    return _cached_eye(like.shape[-1], like.dtype, like.device)


@lru_cache(8)
def _cached_eye(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(n, dtype=dtype, device=device)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, clamped at 0, and eigenvectors of positive semi-definite matrices."""
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except LinAlgError:
        # The other triangle takes LAPACK through a different sequence of rotations.
        retry = torch.linalg.eigh(matrix.to(HOST).double(), UPLO="U")
        values, vectors = (part.to(matrix) for part in retry)
    return values.flip(-1).clamp_min_(0), vectors.flip(-1)


def svd(matrix: Tensor) -> Triples:
    """The thin SVD as ``(U, S, V)``, with the singular vectors of both sides as columns."""
    try:
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        return left, values, right.T
    except LinAlgError:
        right, values, left = torch.linalg.svd(matrix.to(HOST).double().T, full_matrices=False)
        return left.T.to(matrix), values.to(matrix), right.to(matrix)


def product_svd(left: Tensor, right: Tensor, count: int | None = None) -> Triples:
    """The thin SVD of ``left.T @ right``, or ``count`` triples of it, without forming it.

    Long rows that are far from dependent need only their Gram matrices. Others go through QR.
    """
    if right is left:
        rows, mix, values = covariance_eigh(left)
        vectors = rows[:count].T if mix is None else (mix[:count] @ rows).T
        return vectors, values[:count], vectors
    factors = [factor for factor in map(_gram_factor, (left, right)) if factor is not None]
    if len(factors) < 2:
        u, values, v = product_svd_by_qr(left, right)
        return u[:, :count], values[:count], v[:, :count]
    # With rows L·Qᵀ on each side, the product is Q·(LᵀL)·Qᵀ.
    u, values, v = svd(factors[0].T @ factors[1])
    u = _row_coefficients(factors[0], u[:, :count]) @ left
    v = _row_coefficients(factors[1], v[:, :count]) @ right
    return u.T, values[:count], v.T


def covariance_eigh(rows: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
    """The eigendecomposition of ``rows.T @ rows``, as ``(basis, mix, values)``.

    The eigenvectors are the rows of ``mix @ basis``, or of ``basis`` if ``mix`` is None.
    """
    if (factor := _gram_factor(rows)) is None:
        vectors, values, _ = product_svd_by_qr(rows, rows)
        return vectors.T, None, values
    values, vectors = eigh(factor.T @ factor)
    return rows, _row_coefficients(factor, vectors), values


def _row_coefficients(factor: Tensor, vectors: Tensor) -> Tensor:
    """Turn ``vectors`` in the basis Q into combinations of the rows L·Qᵀ. ``factor`` is L."""
    return torch.linalg.solve_triangular(factor.T, vectors, upper=True).T


def _gram_factor(rows: Tensor) -> Tensor | None:
    """The Cholesky factor of the rows' Gram matrix, or None if it is ill-conditioned.

    The limit is a condition number of 1e4 for rows of unit length, which loses four digits.
    """
    if not 0 < 4 * len(rows) <= rows.shape[1]:
        return None
    products = gram(rows)
    lengths = products.diagonal().sqrt()
    unit = products / lengths / lengths[:, None]
    factors, failed = torch.linalg.cholesky_ex(torch.stack([unit, unit - 1e-4 * identity(unit)]))
    return None if failed.any() | ~factors.isfinite().all() else factors[0] * lengths[:, None]


def product_svd_by_qr(left: Tensor, right: Tensor) -> Triples:
    """The thin SVD ``(U, S, V)`` of ``left.T @ right``, from QR factorisations of the two."""
    if left.shape[1] < right.shape[1]:
        v, values, u = product_svd_by_qr(right, left)
        return u, values, v
    right_basis, right_factor = torch.linalg.qr(right.T)
    if right is left:
        values, vectors = eigh(right_factor @ right_factor.T)
        vectors = right_basis @ vectors
        return vectors, values, vectors
    # Multiplying first makes the second QR thin when one side is narrow, as class labels are.
    left_basis, core = torch.linalg.qr((right_factor @ left).T)
    u, values, v = svd(core)
    return left_basis @ u, values, right_basis @ v
