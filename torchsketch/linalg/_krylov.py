"""A few leading singular triples of a large matrix, from its products with thin ones."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsketch.linalg._precision import from_host
from torchsketch.linalg._products import gram, onednn_for_step
from torchsketch.linalg._random import derive_key, generator
from torchsketch.linalg._solvers import Triples, eigh, svd

Map = Callable[[Tensor], Tensor]

_LEAST_BLOCK = 16  # columns in a Lanczos block. A thinner product is bound by memory.
_LEAST_STEPS = 12  # with room for fewer blocks, a dense decomposition is faster (benchmarks.reads)


def is_worthwhile(shape: torch.Size, count: int) -> bool:
    """Whether block Lanczos should beat a dense decomposition for ``count`` triples."""
    return min(shape) // 2 >= _LEAST_STEPS * _block_size(count)


def leading_triples(
    forward: Map, backward: Map | None, shape: torch.Size, count: int, like: Tensor, error: float
) -> Triples | None:
    """The ``count`` leading ``(U, S, V)`` by block Lanczos, or None if that converges slowly.

    ``forward`` multiplies columns by the matrix and ``backward`` by its transpose. With no
    ``backward`` it is positive semi-definite. Each triple's measured residual is at most ``error``
    times its value, or at the level of rounding. The basis may take up to half of the width.
    """
    block, draws = _block_size(count), generator(derive_key("krylov"))

    def noise(rows: int) -> Tensor:
        """A block of Gaussian columns with so many ``rows``."""
        return from_host(draws.standard_normal((block, rows)), like.device, like.dtype).T

    right = _Basis(forward, shape[1], shape[0], like)
    left = right if backward is None else _Basis(backward, shape[0], shape[1], like)
    rounding = 8 * torch.finfo(like.dtype).eps * max(shape) ** 0.5
    columns = noise(shape[1])
    steps, next_check = min(shape) // 2 // block, 4
    for step in range(1, steps + 1):
        columns = right.extend(columns, noise)
        if left is not right:
            columns = left.extend(columns, noise)
        if step < min(next_check, steps):
            continue
        next_check = step + max(2, step // 4)  # a check costs the cube of the basis's size
        core = left.vectors @ right.images.T
        if left is right:
            values, u = eigh((core + core.T) / 2)
            v = u
        else:
            u, values, v = svd(core)
        u, values, v = u[:, :count].T, values[:count], v[:, :count].T
        # The left basis spans the right one's images, so only one residual can be non-zero.
        residuals = u @ left.images - values[:, None] * (v @ right.vectors)
        if (residuals.norm(dim=1) <= error * values + rounding * values[0]).all():
            return (u @ left.vectors).T, values, (v @ right.vectors).T
    return None


def leading_correlations(matrix: Tensor, count: int, error: float) -> Triples | None:
    """The leading singular triples of a matrix Z whose values may crowd just below 1, or None.

    With K = ZZᵀ, the values of (I − K)⁻¹K are spread far apart, which suits Lanczos. The result is
    None if that is slow, or if some value is over 1 or so small that squaring would blur it.
    """
    if len(matrix) > matrix.shape[1]:
        found = leading_correlations(matrix.T, count, error)
        return found and found[::-1]
    ceiling = 1 + 1e-4
    with onednn_for_step(len(matrix)):  # a width, which is the same in every read
        gap = gram(matrix).neg_()
    gap.diagonal().add_(ceiling)
    factor, failed = torch.linalg.cholesky_ex(gap)
    if failed:
        return None

    def spread(columns: Tensor) -> Tensor:
        """Multiply ``columns`` by (I − K)⁻¹K."""
        half = torch.linalg.solve_triangular(factor, columns, upper=False)
        return ceiling * torch.linalg.solve_triangular(factor.T, half, upper=True) - columns

    found = leading_triples(spread, None, gap.shape, count, matrix, error)
    if found is None or found[1][-1] < 1e-4:
        return None
    right, values, rotation = svd(matrix.T @ found[0])
    return found[0] @ rotation, values, right


def _block_size(count: int) -> int:
    """The columns in a Lanczos block: at least ``count``, so that repeated values are all found."""
    return max(_LEAST_BLOCK, count)


class _Basis:
    """Orthonormal vectors and their images under a map, both as rows."""

    def __init__(self, apply: Map, width: int, image_width: int, like: Tensor) -> None:
        self._apply = apply
        self.vectors, self.images = like.new_empty(0, width), like.new_empty(0, image_width)

    def extend(self, columns: Tensor, noise: Callable[[int], Tensor]) -> Tensor:
        """Orthonormalise ``columns`` against the basis, add them, and return their images."""
        info = torch.finfo(columns.dtype)
        # Once the basis spans the matrix's range, a trace of noise supplies further directions.
        largest = columns.abs().amax().clamp_min(info.tiny)
        columns = columns / largest + info.eps * noise(len(columns))
        for _repeat in range(2):  # once more restores the orthogonality that rounding took
            rows = columns.T
            columns = torch.linalg.qr((rows - rows @ self.vectors.T @ self.vectors).T).Q
        images = self._apply(columns)
        self.vectors = torch.cat([self.vectors, columns.T])
        self.images = torch.cat([self.images, images.T])
        return images
