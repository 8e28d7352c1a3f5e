"""What a read of a sketch returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._completed import Completed, complete
from torchsketch._eager import eager
from torchsketch.inputs._matrices import dense_operand
from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import copy_to, full_precision

__all__ = ["Estimate"]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A matrix, held as two thin factors unless it is exact, with a bound on its error.

    Estimates come from a sketch's reads and from :func:`approx_matmul`. They share no memory with
    the sketch.

    Attributes:
        error_bound: An upper bound of the spectral norm of the error, rounding aside. It is 0 for
            an exact block, and None with ``certify=False`` or from a randomised sketch. It is a
            worst case over all directions, and :meth:`measured_error` is usually far lower.
        failure_probability: The chance that ``error_bound`` is wrong. It is 0 unless sparse rows
            went through simultaneous iteration.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(2000, 40) / torch.arange(1, 41)
        >>> estimate = ts.FrequentDirections(8).update(x).covariance()
        >>> error = torch.linalg.matrix_norm(estimate.to_dense() - x.T.cov(), 2)
        >>> estimate.shape, bool(error <= estimate.error_bound)
        (torch.Size([40, 40]), True)
    """

    _block: Block
    _diagonal: Tensor | None = None  # the exact one in float64, if the block is a view's own

    __array_ufunc__ = None  # makes ``array @ estimate`` call __rmatmul__

    @property
    def error_bound(self) -> float | None:
        return self._block.error_bound

    @property
    def failure_probability(self) -> float:
        return self._block.failure_probability

    @property
    def shape(self) -> torch.Size:
        return self._block.shape

    @property
    def dtype(self) -> torch.dtype:
        return self._block.left.dtype

    @property
    def device(self) -> torch.device:
        return self._block.left.device

    @property
    def T(self) -> Estimate:
        """The transpose."""
        return Estimate(self._block.T, self._diagonal)

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        """``(left, right)`` such that the matrix is ``left.T @ right``.

        For an exact block, the factor of the narrower side is the identity.
        """
        return self._block.factors

    def to_dense(self) -> Tensor:
        """The whole matrix, as a new tensor. Raises MemoryError if it cannot fit."""
        with full_precision(self.device):
            return self._block.dense()

    def diagonal(self) -> Tensor:
        """The main diagonal."""
        return self._block.diagonal()

    @eager
    def measured_error(self, vectors: object = None) -> Tensor | None:
        """The error E of this estimate, as 16 fixed random vectors measure it.

        The result is within a factor of 2 of the truth in all but about one case in 900. It is 0
        for an exact block, and None if some of the rows came from a state of format 5 or earlier.

        Args:
            vectors: A vector v, or several as columns, with an entry for each row of the matrix.
                The result is ‖vᵀE‖ for each. With None it is E's Frobenius norm. For ‖Ev‖, call
                this on the transpose ``T``.

        Example:
            >>> import torch, torchsketch as ts
            >>> x = torch.randn(2000, 100) / torch.arange(1, 101)
            >>> estimate = ts.FrequentDirections(16).update(x).covariance()
            >>> u, values, _ = estimate.svd(4)
            >>> bool((estimate.measured_error(u) / values).max() < 0.01)
            True
        """
        shape: tuple[int, ...] = ()
        if vectors is not None:
            columns = dense_operand(vectors, self.device, self.dtype, after=self.T.shape)
            if columns.ndim > 2:
                raise ValueError(f"Pass a vector or a matrix, got shape {tuple(columns.shape)}.")
            shape = columns.shape[1:]
        with full_precision(self.device):
            if self._block.is_dense:
                return self._block.left.new_zeros(shape)
            if (error := self._block.error) is None:
                return None
            if vectors is None:
                return copy_to(error.frobenius_norm(), self.device, self.dtype)
            return copy_to(error.residuals(columns), self.device, self.dtype)

    @eager
    def completed(self, damping: float = 0.0, *, isotropic: bool = False) -> Completed:
        """The matrix with the variance that the sketch has dropped put back, to solve or factor.

        It is the kept directions, plus the diagonal that makes each feature's moment exact. It has
        ``@``, ``solve``, ``power``, ``logdet``, ``diagonal`` and ``to_dense``.

        Args:
            damping: This multiple of the identity is added too. For a solve, take about 1e-3 of
                the diagonal's mean. One that is lost in the block's rounding gives a warning.
            isotropic: Spread what is missing evenly, which keeps only the trace exact. ``power``
                needs that, or an exact block.

        Example:
            >>> import torch, torchsketch as ts
            >>> x = torch.randn(5000, 40) + torch.randn(5000, 1)
            >>> matrix = ts.FrequentDirections(16).update(x).covariance().completed()
            >>> torch.allclose(matrix.diagonal(), x.var(0))
            True
            >>> torch.allclose(matrix @ matrix.solve(x[0]), x[0], atol=1e-5)
            True
        """
        damping = _arguments.real("damping", damping, zero=True)
        isotropic = _arguments.flag("isotropic", isotropic)
        if self._diagonal is None:
            raise ValueError(
                "Only a view's own block can be completed, and this is a product of two views or a "
                "difference. Read 'xx' or 'yy', as in sketch.second_moment('xx')."
            )
        if self.error_bound is None and not self._block.is_projection:
            raise ValueError(
                "A randomised sketch errs both ways, so nothing is missing from it to put back. "
                "Use MomentSketch or FrequentDirections."
            )
        return complete(self._block, self._diagonal, damping, isotropic=isotropic)

    def svd(self, k: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The ``k`` leading singular triples as ``(U, S, Vh)``, like ``torch.linalg.svd``.

        The default is every triple that the factors hold.
        """
        held = min(self.shape if self._block.is_dense else (*self.shape, len(self._block.left)))
        if k is not None:
            what = "the width" if held == min(self.shape) else "the rank that the sketch holds"
            held = _arguments.components(k, held, what)
        with full_precision(self.device):
            left, values, right = self._block.svd(held)
            u, s, vh = (copy_to(part, self.device, self.dtype) for part in (left, values, right.T))
        return u, s, vh

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if copy is False:
            raise ValueError("An estimate becomes an array only by a copy. Leave out copy=False.")
        return np.asarray(self.to_dense().cpu().numpy(), dtype)

    @eager
    def __sub__(self, other: Estimate) -> Estimate:
        """The difference, such as a covariance's change. It is factored unless both are exact.

        The bounds add, and :meth:`measured_error` is that of the difference itself, in which errors
        that the two share cancel. Its :meth:`svd` gives the directions that changed. A singular
        value means little unless it is well above the measured error along its direction.

        Example:
            >>> import torch, torchsketch as ts
            >>> x = torch.randn(2000, 40) / torch.arange(1, 41)
            >>> before = ts.FrequentDirections(8).update(x).covariance()
            >>> x[:, 30] += torch.randn(2000)
            >>> change = ts.FrequentDirections(8).update(x).covariance() - before
            >>> int(change.svd(1)[0].abs().argmax())
            30
        """
        if not isinstance(other, Estimate):
            raise TypeError(
                f"Only an Estimate can be subtracted from one, got {type(other).__name__}. For a "
                "tensor, subtract it from to_dense()."
            )
        if self.shape != other.shape:
            raise ValueError(
                f"The estimates have the shapes {tuple(self.shape)} and {tuple(other.shape)}. A "
                "difference needs the same block of the same features in both."
            )
        return Estimate(self._block.minus(other._block))

    def __matmul__(self, other: object) -> Tensor:
        """The product with a dense vector or matrix, differentiable in it."""
        return self._block @ dense_operand(other, self.device, self.dtype, after=self.shape)

    def __rmatmul__(self, other: object) -> Tensor:
        operand = dense_operand(other, self.device, self.dtype)
        return self.T @ operand if operand.ndim < 2 else (self.T @ operand.mT).mT

    def __repr__(self) -> str:
        form = "exact" if self._block.is_dense else f"rank <= {len(self._block.left)}"
        bound = None if self.error_bound is None else f"{self.error_bound:.4g}"
        return f"Estimate({self.shape[0]} x {self.shape[1]}, {form}, error_bound={bound})"
