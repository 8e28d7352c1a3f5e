"""A block of second moments, dense or factored, as the sketches hand it to the heads."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce

import torch
from torch import Tensor

from torchsketch._memory import require_memory
from torchsketch.linalg import _krylov
from torchsketch.linalg._error_sketch import ErrorSketch
from torchsketch.linalg._krylov import Map
from torchsketch.linalg._precision import convert, to_fp64
from torchsketch.linalg._solvers import Triples, eigh, product_svd, svd


@dataclass(frozen=True, eq=False)
class Block:
    """A matrix and its error bound. It is ``left.T @ right``, or ``left`` if ``right`` is None."""

    left: Tensor
    right: Tensor | None
    error_bound: float | None
    failure_probability: float = 0.0
    symmetric: bool = False
    power_share: float = 0.0  # the share of `error_bound` from power steps, whose bound is looser
    is_projection: bool = False  # it has no bound, but errs by dropping directions as FD and COD do
    error: ErrorSketch | None = None  # measures the true block less this one, if that is known

    @property
    def error_norm(self) -> float | None:
        """The error's spectral norm: ``error_bound``, or a measured stand-in, or else None."""
        if self.is_projection and self.error is not None:
            return self.error.schatten_norm()
        return self.error_bound

    @property
    def is_dense(self) -> bool:
        return self.right is None

    @property
    def shape(self) -> torch.Size:
        if self.right is None:
            return self.left.shape
        return torch.Size((self.left.shape[1], self.right.shape[1]))

    @property
    def T(self) -> Block:
        if self.right is None:
            return replace(self, left=self.left.T)
        return replace(self, left=self.right, right=self.left, error=self.error and self.error.T)

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        """``left`` and ``right``. For a dense block, that of the narrower side is the identity."""
        if self.right is not None:
            return self.left, self.right
        identity = torch.eye(min(self.shape), dtype=self.left.dtype, device=self.left.device)
        return (identity, self.left) if self.shape[0] <= self.shape[1] else (self.left.T, identity)

    def submatrix(self, rows: slice, columns: slice) -> Block:
        """The submatrix of a view's own block at these ``rows`` and ``columns``."""
        if self.right is None:
            return replace(self, left=self.left[rows, columns], symmetric=rows == columns)
        left, right = self.left[:, rows], self.right[:, columns]
        return replace(self, left=left, right=right, symmetric=rows == columns, error=None)

    def dense(self) -> Tensor:
        """The whole matrix, as a new tensor."""
        rows, columns = self.shape
        what = f"A dense {rows:,} x {columns:,} matrix"
        remedy = "Use @, svd(k), diagonal() or factors, which never form it."
        require_memory(rows * columns * self.left.dtype.itemsize, self.left.device, what, remedy)
        return self.left.clone() if self.right is None else self.left.T @ self.right

    def diagonal(self) -> Tensor:
        if self.right is None:
            return self.left.diagonal().clone()
        length = min(self.shape)
        return (self.left[:, :length] * self.right[:, :length]).sum(0)

    def missing_diagonal(self, diagonal: Tensor) -> Tensor:
        """What each feature lacks in a view's own sketched block, given the exact ``diagonal``."""
        return (diagonal - self.diagonal()).clamp_min(0)

    def __matmul__(self, columns: Tensor) -> Tensor:
        left = self.left.to(columns.dtype)
        if self.right is None:
            return left @ columns
        return left.T @ (self.right.to(columns.dtype) @ columns)

    def svd(self, count: int | None = None) -> Triples:
        """The thin SVD ``(U, S, V)`` in float64, or its ``count`` leading triples."""
        wide = self.to_fp64()
        if wide.right is not None:
            return product_svd(wide.left, wide.right, count)
        if count is not None and (found := wide.lanczos_svd(count, self.left.dtype)):
            return found
        if self.symmetric:
            values, u = eigh(wide.left)
            v = u
        else:
            u, values, v = svd(wide.left)
        return u[:, :count], values[:count], v[:, :count]

    def lanczos_svd(
        self, count: int, dtype: torch.dtype, *, correlations: bool = False
    ) -> Triples | None:
        """The leading singular triples by Lanczos, or None if a dense SVD would be faster.

        They have the precision of ``dtype``. ``correlations`` says that the values are at most 1.
        """
        if not (self.is_dense and _krylov.is_worthwhile(self.shape, count)):
            return None
        matrix, error = self.left, torch.finfo(dtype).eps
        if correlations:
            return _krylov.leading_correlations(matrix, count, error)
        return _krylov.leading_triples(
            lambda columns: (columns.T @ matrix.T).T,  # faster with the thin operand on the left
            None if self.symmetric else lambda columns: (columns.T @ matrix).T,
            self.shape,
            count,
            matrix,
            error,
        )

    def squared_norm(self) -> float:
        """The squared Frobenius norm."""
        wide = self.to_fp64()
        if wide.right is None:
            return float(torch.linalg.vector_norm(wide.left)) ** 2
        gram = wide.left @ wide.left.T
        other = gram if self.symmetric else wide.right @ wide.right.T
        return max(0.0, float((gram * other).sum()))

    def to_fp64(self) -> Block:
        """The block in float64. Raises MemoryError if a dense one is too large to decompose."""
        if self.right is not None:
            return self._map_factors(to_fp64, to_fp64)
        nbytes = 4 * 8 * self.left.numel()  # the copy, its vectors and the solver's workspace
        what = f"Decomposing an exact {self.shape[0]:,} x {self.shape[1]:,} block"
        remedy = "Use a sketch with a size, or a lower exact_up_to."
        require_memory(nbytes, self.left.device, what, remedy)
        return replace(self, left=to_fp64(self.left))

    def scaled(self, factor: float, *, widen: bool = False) -> Block:
        """A copy of the block and its error, times ``factor``. With ``widen`` it is in float64."""
        block = self.to_fp64() if widen else self
        multiply = torch.mul if block.left is self.left else Tensor.mul_  # if it is a copy already
        bound = None if self.error_bound is None else self.error_bound * factor
        if block.right is None:
            return replace(block, left=multiply(block.left, factor), error_bound=bound)
        scale = partial(multiply, other=factor**0.5)
        error = self.error and self.error.scaled(factor)
        return replace(block._map_factors(scale, scale), error_bound=bound, error=error)

    def minus(self, other: Block) -> Block:
        """The difference, on this block's device. It is factored unless both blocks are dense."""
        dtype = torch.promote_types(self.left.dtype, other.left.dtype)
        place = partial(convert, device=self.left.device, dtype=dtype)
        if self.is_dense and other.is_dense:
            return Block(place(self.left) - place(other.left), None, 0.0)
        (a, b), (c, d) = map(place, self.factors), map(place, other.factors)
        ours, theirs = self.error_bound, other.error_bound
        bound = None if ours is None or theirs is None else ours + theirs
        chance = min(self.failure_probability + other.failure_probability, 1.0)
        signed = (self, 1.0), (other, -1.0)
        errors = [one.error and one.error.scaled(sign) for one, sign in signed if not one.is_dense]
        error = reduce(lambda one, another: one and another and one.plus(another), errors)
        return Block(torch.cat([a, c]), torch.cat([b, -d]), bound, chance, error=error)

    def plus_outer(self, left: Tensor, right: Tensor) -> Block:
        """The block plus the outer product of the vectors ``left`` and ``right``."""
        if self.right is None:
            return replace(self, left=torch.addr(self.left, left, right))
        return self._map_factors(
            lambda rows: torch.cat([rows, left[None]]), lambda rows: torch.cat([rows, right[None]])
        )

    def mapped(self, left: Map, right: Map) -> Block:
        """``F @ self @ G.T`` for the column maps ``left`` and ``right``, equal if symmetric."""
        if self.right is None:
            return replace(self, left=right(left(self.left).T).T, error_bound=None)
        mapped = self._map_factors(lambda rows: left(rows.T).T, lambda rows: right(rows.T).T)
        return replace(mapped, error_bound=None, error=None)

    def _map_factors(self, left: Map, right: Map) -> Block:
        """The block with ``left`` and ``right`` applied to its two factors."""
        assert self.right is not None
        new = left(self.left)
        return replace(self, left=new, right=new if self.symmetric else right(self.right))
