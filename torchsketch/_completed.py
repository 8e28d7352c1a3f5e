"""A view's own block with the variance that its sketch has dropped put back on the diagonal."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch.inputs._matrices import dense_operand
from torchsketch.linalg._block import Block
from torchsketch.linalg._metric import Metric, Spectral, inverse_root, regularised, rounding_level
from torchsketch.linalg._precision import converted, full_precision, widened


class _Spectrum(NamedTuple):
    vectors: Tensor  # as rows
    values: Tensor
    rest: float  # the eigenvalue of their complement, or 0 if there is none


@dataclass(frozen=True, eq=False, repr=False)
class Completed:
    """The positive semi-definite matrix of :meth:`Estimate.completed`.

    It computes in float64. From a sketched block, only ``to_dense`` forms width × width entries.
    Products and solves are differentiable in their operand.

    Attributes:
        dtype: That of the results, unless an operand is in float64.
        device: That of the results.
    """

    _block: Block  # in float64
    _added: Tensor  # to its diagonal
    _is_definite: bool  # for certain, as with a damping, so that no eigenvalue counts as rounding
    _is_isotropic: bool
    dtype: torch.dtype
    device: torch.device
    _known: _Spectrum | None = None  # of a power

    __array_ufunc__ = None  # makes ``array @ matrix`` call __rmatmul__

    @property
    def shape(self) -> torch.Size:
        return self._block.shape

    def to_dense(self) -> Tensor:
        """The whole matrix, as a new tensor. Raises MemoryError if it cannot fit."""
        matrix = self._block.dense()
        matrix.diagonal().add_(self._added)
        return converted(matrix, self.device, self.dtype)

    def diagonal(self) -> Tensor:
        """The main diagonal."""
        return converted(self._block.diagonal() + self._added, self.device, self.dtype)

    def __matmul__(self, other: object) -> Tensor:
        """The product with a dense vector or matrix."""
        return self._mapped(lambda b: (self._block @ b).addcmul(self._added[:, None], b), other)

    def __rmatmul__(self, other: object) -> Tensor:
        operand = dense_operand(other, self.device, self.dtype)
        return self @ operand if operand.ndim < 2 else (self @ operand.mT).mT

    @eager
    def solve(self, columns: object) -> Tensor:
        """M⁻¹·columns, for a vector or ``(..., width, k)``, as ``torch.linalg.solve``."""
        return self._mapped(self._invertible("solve with").solve, columns)

    @eager
    def logdet(self) -> Tensor:
        """The logarithm of the determinant, which is −inf if the matrix is singular."""
        found = self._added.new_tensor(-math.inf) if self._metric is None else self._metric.logdet()
        return converted(found, self.device, self.dtype)

    @eager
    def power(self, p: float) -> Completed:
        """The matrix with its eigenvalues raised to the power ``p``."""
        p = _arguments.signed("p", p)
        if not self._is_isotropic:
            raise ValueError(
                "A power of a low-rank matrix plus an uneven diagonal has no compact form. Use "
                "completed(isotropic=True), or an exact block."
            )
        if p < 0 and not self._is_definite:
            self._invertible("take a negative power of")
        vectors, values, rest = self._spectrum
        with full_precision(self.device):
            values, rest = values**p, 0.0 if len(values) == self.shape[0] else rest**p
            # Not marked symmetric, since its factors differ: it is negative for a negative power.
            block = Block(vectors, vectors * (values - rest)[:, None], None)
            added = torch.full_like(self._added, rest)
        known = _Spectrum(vectors, values, rest)
        definite = self._is_definite or p <= 0 or self._metric is not None
        return replace(self, _block=block, _added=added, _is_definite=definite, _known=known)

    def __repr__(self) -> str:
        form = "exact" if self._block.is_dense else f"rank <= {len(self._block.left)} + diagonal"
        return f"Completed({self.shape[0]} x {self.shape[1]}, {form})"

    def _mapped(self, function: Callable[[Tensor], Tensor], other: object) -> Tensor:
        """``function`` of the operand's columns, side by side and in float64."""
        operand = dense_operand(other, self.device, self.dtype, after=self.shape)
        axis = -min(operand.ndim, 2)
        moved = widened(operand).movedim(axis, 0)
        found = function(moved.reshape(len(moved), -1)).reshape(moved.shape).movedim(0, axis)
        return converted(found, self.device, operand.dtype)

    def _invertible(self, action: str) -> Metric:
        if self._metric is None:
            raise ValueError(
                f"Cannot {action} a matrix that is singular within the rounding of {self.dtype}, "
                "as when a feature is constant or the rows span too few directions. Pass a "
                "damping to completed(), such as 1e-4 of the diagonal's mean."
            )
        return self._metric

    @cached_property
    def _spectrum(self) -> _Spectrum:
        if self._known is not None:
            return self._known
        with full_precision(self.device):
            vectors, values, _ = self._block.decomposed()
            return _Spectrum(vectors.T, values + self._added[0], float(self._added[0]))

    @cached_property
    def _metric(self) -> Metric | None:
        """The factorisation, or None if the matrix is singular."""
        with full_precision(self.device):
            if self._known is not None:
                return self._known_metric(self._known) if self._is_definite else None
            block, width = self._block, self.shape[0]
            diagonal, least = block.diagonal() + self._added, rounding_level(torch.float64, width)
            noise = least if self._is_definite else rounding_level(self.dtype, width)
            if not diagonal.all():
                return None
            if block.is_dense:
                metric = regularised(block, diagonal, self._added / diagonal, 0.0, noise)
                return metric if metric.logdet().isfinite() else None
            # The kept rows alone have to span the features that get nothing added.
            bare = (block.left * inverse_root(diagonal))[:, self._added <= noise * diagonal]
            if bare.shape[1] > len(bare) or (torch.linalg.svdvals(bare) ** 2 <= noise).any():
                return None
            return regularised(block, diagonal, 0.0, self._added, least)

    def _known_metric(self, known: _Spectrum) -> Metric:
        unit = known.rest or 1.0
        scale = torch.full_like(self._added, unit**0.5)
        return Spectral(scale, known.vectors, None, known.values / unit, bool(known.rest), True)


def completed(block: Block, diagonal: Tensor, damping: float, *, isotropic: bool) -> Completed:
    """``diagonal`` is the exact one, in float64."""
    dtype, device = block.left.dtype, block.left.device
    with full_precision(device):
        wide, missing = block.widened(), torch.zeros_like(diagonal)
        if not block.is_dense:  # whose steps leave rounding in the column of a feature that is 0
            rows = wide.left * (diagonal > 0)
            wide = replace(wide, left=rows, right=rows)
            missing = wide.missing(diagonal)
        added = (missing.mean().expand_as(missing) if isotropic else missing) + damping
    return Completed(wide, added, damping > 0, isotropic or block.is_dense, dtype, device)
