"""What a read of a sketch returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch.inputs._matrices import as_dense, is_sparse, natural_dtype, real_source
from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import full_precision, narrowed

__all__ = ["Estimate"]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A matrix, held as two thin factors unless it is exact, with a bound on its error.

    Estimates come from a sketch's reads and from :func:`approx_matmul`. They share no memory with
    the sketch.

    Attributes:
        error_bound: An upper bound of the spectral norm of the error, rounding aside. It is 0 for
            an exact block, and None for the randomised sketches, which have no certificate.
        failure_probability: The chance that ``error_bound`` is wrong. It is 0 unless sparse rows
            went through simultaneous iteration.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(500, 40)
        >>> estimate = ts.FrequentDirections(16).update(x).covariance()
        >>> error = torch.linalg.matrix_norm(estimate.to_dense() - x.T.cov(), 2)
        >>> estimate.shape, bool(error <= estimate.error_bound)
        (torch.Size([40, 40]), True)
    """

    _block: Block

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
        return Estimate(self._block.T)

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        """``(left, right)`` such that the matrix is ``left.T @ right``.

        For an exact block, the factor of the narrower side is the identity.
        """
        left, right = self._block.left, self._block.right
        if right is not None:
            return left, right
        identity = torch.eye(min(self.shape), dtype=self.dtype, device=self.device)
        rows, columns = self.shape
        return (identity, left) if rows <= columns else (left.T, identity)

    def to_dense(self) -> Tensor:
        """The whole matrix, as a new tensor. Raises MemoryError if it cannot fit."""
        with full_precision(self.device):
            return self._block.dense()

    def diagonal(self) -> Tensor:
        """The main diagonal."""
        left, right = self._block.left, self._block.right
        if right is None:
            return left.diagonal().clone()
        length = min(self.shape)
        return (left[:, :length] * right[:, :length]).sum(0)

    def svd(self, k: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The ``k`` leading singular triples as ``(U, S, Vh)``, like ``torch.linalg.svd``.

        The default is every triple that the factors hold.
        """
        held = min(self.shape if self._block.is_dense else (*self.shape, len(self._block.left)))
        if k is not None:
            what = "the width" if held == min(self.shape) else "the rank that the sketch holds"
            held = _arguments.components(k, held, what)
        with full_precision(self.device):
            left, values, right = self._block.decomposed(held)
            u, s, vh = (narrowed(part, self.device, self.dtype) for part in (left, values, right.T))
        return u, s, vh

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if copy is False:
            raise ValueError("An estimate becomes an array only by a copy. Leave out copy=False.")
        return np.asarray(self.to_dense().cpu().numpy(), dtype)

    def __matmul__(self, other: object) -> Tensor:
        """The product with a dense vector or matrix, differentiable in it."""
        operand = self._operand(other)
        if operand.ndim == 0 or operand.shape[-min(operand.ndim, 2)] != self.shape[1]:
            raise ValueError(
                f"Cannot multiply a {tuple(self.shape)} estimate by shape {tuple(operand.shape)}: "
                f"the inner size must be {self.shape[1]}."
            )
        return self._block @ operand

    def __rmatmul__(self, other: object) -> Tensor:
        operand = self._operand(other)
        return self.T @ operand if operand.ndim < 2 else (self.T @ operand.mT).mT

    def __repr__(self) -> str:
        form = "exact" if self._block.is_dense else f"rank <= {len(self._block.left)}"
        bound = None if self.error_bound is None else f"{self.error_bound:.4g}"
        return f"Estimate({self.shape[0]} x {self.shape[1]}, {form}, error_bound={bound})"

    def _operand(self, other: object) -> Tensor:
        source = real_source("The other operand", other)
        if is_sparse(source):
            raise TypeError("The other operand is sparse. Multiply it by the estimate's factors.")
        return as_dense(source, self.device, natural_dtype(source, self._block.left))
