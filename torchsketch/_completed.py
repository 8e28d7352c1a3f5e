"""A view's own block with the variance that its sketch has dropped put back on the diagonal."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch._errors import warn
from torchsketch.inputs._matrices import dense_operand
from torchsketch.linalg._block import Block
from torchsketch.linalg._error_sketch import POOR_RESIDUAL, ErrorSketch, check_vectors
from torchsketch.linalg._metric import Metric, Spectral, inverse_root, ridge_metric, rounding_level
from torchsketch.linalg._precision import convert, full_precision, to_fp64


class _Spectrum(NamedTuple):
    """The eigenpairs of a low-rank matrix plus a multiple of the identity."""

    vectors: Tensor  # as rows
    values: Tensor
    rest: float  # the eigenvalue of their complement, or 0 if there is none
    needed_damping: float  # as :attr:`Completed._needed_damping`, before any power was taken


@dataclass(frozen=True, eq=False, repr=False)
class Completed:
    """The positive semi-definite matrix of :meth:`Estimate.completed`.

    It computes in float64. From a sketched block, only ``to_dense`` forms width × width entries.
    Products and solves are differentiable in their operand. ``solve``, ``logdet`` and a negative
    ``power`` warn if the damping is too small to outweigh the block's rounding. From a sketched
    block, ``solve`` also measures its residual under the true matrix, and warns of a large one.

    Attributes:
        dtype: That of the results, unless an operand is in float64.
        device: That of the results.
    """

    _block: Block  # in float64
    _added: Tensor  # what is added to the block's diagonal
    _damping: float  # the part of `_added` that the caller asked for
    _is_definite: bool  # for certain, as with a damping, so that no eigenvalue counts as rounding
    _is_isotropic: bool
    dtype: torch.dtype
    device: torch.device
    _known: _Spectrum | None = None  # the spectrum, if this matrix is a power of another

    __array_ufunc__ = None  # makes ``array @ matrix`` call __rmatmul__

    @property
    def shape(self) -> torch.Size:
        return self._block.shape

    def to_dense(self) -> Tensor:
        """The whole matrix, as a new tensor. Raises MemoryError if it cannot fit."""
        matrix = self._block.dense()
        matrix.diagonal().add_(self._added)
        return convert(matrix, self.device, self.dtype)

    def diagonal(self) -> Tensor:
        """The main diagonal."""
        return convert(self._block.diagonal() + self._added, self.device, self.dtype)

    def __matmul__(self, other: object) -> Tensor:
        """The product with a dense vector or matrix."""
        added = self._added[:, None]
        return self._map_columns(lambda b: (self._block @ b).addcmul(added, b), other)

    def __rmatmul__(self, other: object) -> Tensor:
        operand = dense_operand(other, self.device, self.dtype)
        return self @ operand if operand.ndim < 2 else (self @ operand.mT).mT

    @eager
    def solve(self, columns: object) -> Tensor:
        """M⁻¹·columns, for a vector or ``(..., width, k)``, as ``torch.linalg.solve``."""
        metric = self._require_invertible("solve with")

        def solved(targets: Tensor) -> Tensor:
            found = metric.solve(targets)
            if not self._warn_of_rounding("The solve"):
                self._warn_of_residual(found, targets)
            return found

        return self._map_columns(solved, columns)

    @eager
    def logdet(self) -> Tensor:
        """The logarithm of the determinant, which is −inf if the matrix is singular."""
        self._warn_of_rounding("The log-determinant")
        found = self._added.new_tensor(-math.inf) if self._metric is None else self._metric.logdet()
        return convert(found, self.device, self.dtype)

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
            self._require_invertible("take a negative power of")
        if p < 0:
            self._warn_of_rounding("The negative power")
        vectors, values, rest, needed = self._spectrum
        with full_precision(self.device):
            values, rest = values**p, 0.0 if len(values) == self.shape[0] else rest**p
            # Not marked symmetric, since its factors differ: it is negative for a negative power.
            block = Block(vectors, vectors * (values - rest)[:, None], None)
            added = torch.full_like(self._added, rest)
        known = _Spectrum(vectors, values, rest, needed)
        definite = self._is_definite or p <= 0 or self._metric is not None
        return replace(self, _block=block, _added=added, _is_definite=definite, _known=known)

    def __repr__(self) -> str:
        form = "exact" if self._block.is_dense else f"rank <= {len(self._block.left)} + diagonal"
        return f"Completed({self.shape[0]} x {self.shape[1]}, {form})"

    def _map_columns(self, function: Callable[[Tensor], Tensor], other: object) -> Tensor:
        """Apply ``function`` to the operand's columns, laid side by side and in float64."""
        operand = dense_operand(other, self.device, self.dtype, after=self.shape)
        axis = -min(operand.ndim, 2)
        moved = to_fp64(operand).movedim(axis, 0)
        found = function(moved.reshape(len(moved), -1)).reshape(moved.shape).movedim(0, axis)
        return convert(found, self.device, operand.dtype)

    def _require_invertible(self, action: str) -> Metric:
        """The matrix's factorisation. If it is singular, raise that ``action`` cannot be done."""
        if self._metric is None:
            raise ValueError(f"Cannot {action} this matrix. {self._cause_and_remedy()}")
        return self._metric

    def _warn_of_rounding(self, result: str) -> bool:
        """Warn if the damping is lost in the block's rounding, and return whether it is."""
        if is_lost := bool(self._damping and self._needed_damping):
            warn(f"{result} may be far off. {self._cause_and_remedy()}")
        return is_lost

    def _warn_of_residual(self, solutions: Tensor, targets: Tensor) -> None:
        """Warn if the true matrix maps the columns ``solutions`` far from the ``targets``."""
        if (error := self._block.error) is None:
            return
        with full_precision(self.device):
            # This matrix's error is the block's, less the variance that was put back.
            vectors = check_vectors(self.shape[0], solutions.dtype, solutions.device)
            rows = to_fp64(error.left) - vectors * (self._added - self._damping)
            residuals, lengths = ErrorSketch(rows, rows).residuals(solutions), targets.norm(dim=0)
            if (poor := residuals > POOR_RESIDUAL * lengths).any():
                warn(
                    "The solve may be far from the exact one: under the true matrix, its measured "
                    f"residual is {float((residuals / lengths)[poor].max()):.2g} times the "
                    "right-hand side. A solve depends on the weak directions, which a sketch "
                    "drops. Use an exact MomentSketch(None), a larger size or a larger damping."
                )

    def _cause_and_remedy(self) -> str:
        """The part of a message that says why the matrix is singular, and what to pass."""
        wider = ", or sketch with dtype=torch.float64" if self.dtype == torch.float32 else ""
        lost = f", and the damping of {self._damping:g} is too small to outweigh that rounding"
        return (
            f"The block is singular within the rounding of {self.dtype}, as when a feature is "
            f"constant or the rows span too few directions{lost if self._damping else ''}. Pass "
            f"damping={self._needed_damping:g} or more to completed(){wider}."
        )

    @cached_property
    def _needed_damping(self) -> float:
        """The power of ten that lifts every eigenvalue above rounding, or 0 if none is needed.

        Just above it, solves with ReLU rows and distilgpt2's activations were off by 3% at most.
        """
        if self._known is not None:
            return self._known.needed_damping
        noise = rounding_level(self.dtype, self.shape[0])
        with full_precision(self.device):
            if self._metric is not None and not self._damping:
                return 0.0
            if self._damping and self._stands_above(noise, self._added):
                return 0.0
            missing = self._added - self._damping
            diagonal = self._block.diagonal() + missing
            if not diagonal.any():
                return 1.0
            typical, largest = float(diagonal[diagonal > 0].median()), float(diagonal.max())
            # Twice the largest entry's rounding is enough for certain.
            first, last = (math.ceil(math.log10(noise * one)) for one in (typical, 2 * largest))
            dampings = [10.0**exponent for exponent in range(first, last + 1)]
            enough = bisect_left(
                dampings[:-1], True, key=lambda one: self._stands_above(noise, missing + one)
            )
            return dampings[enough]

    def _stands_above(self, noise: float, added: Tensor) -> bool:
        """Whether the block plus ``added``, scaled to a unit diagonal, exceeds ``noise``·I."""
        block, diagonal = self._block, self._block.diagonal() + added
        if not (is_bare := added <= noise * diagonal).any():
            return True
        if block.is_dense:
            lowered = block.left.clone()
            lowered.diagonal().add_(added - noise * diagonal)
            return not torch.linalg.cholesky_ex(lowered).info
        # The kept rows alone have to span the features that get nothing added.
        bare = (block.left * inverse_root(diagonal))[:, is_bare]
        return bare.shape[1] <= len(bare) and bool((torch.linalg.svdvals(bare) ** 2 > noise).all())

    @cached_property
    def _spectrum(self) -> _Spectrum:
        """The matrix's eigenpairs. What is added to its diagonal must be the same throughout."""
        if self._known is not None:
            return self._known
        with full_precision(self.device):
            vectors, values, _ = self._block.svd()
            rest = float(self._added[0])
            return _Spectrum(vectors.T, values + rest, rest, self._needed_damping)

    @cached_property
    def _metric(self) -> Metric | None:
        """The factorisation, or None if the matrix is singular."""
        with full_precision(self.device):
            if self._known is not None:
                vectors, values, rest, _ = self._known
                scale = torch.full_like(self._added, (unit := rest or 1.0) ** 0.5)
                power = Spectral(scale, vectors, None, values / unit, bool(rest), True)
                return power if self._is_definite else None
            block, width = self._block, self.shape[0]
            diagonal, least = block.diagonal() + self._added, rounding_level(torch.float64, width)
            noise = least if self._is_definite else rounding_level(self.dtype, width)
            if not diagonal.all():
                return None
            if block.is_dense:
                metric = ridge_metric(block, diagonal, self._added / diagonal, 0.0, noise)
                return metric if metric.logdet().isfinite() else None
            if not self._stands_above(noise, self._added):
                return None
            return ridge_metric(block, diagonal, 0.0, self._added, least)


def complete(block: Block, diagonal: Tensor, damping: float, *, isotropic: bool) -> Completed:
    """Complete a view's own ``block`` to its exact float64 ``diagonal``, and add the damping."""
    dtype, device = block.left.dtype, block.left.device
    with full_precision(device):
        wide, missing = block.to_fp64(), torch.zeros_like(diagonal)
        if not block.is_dense:  # whose steps leave rounding in the column of a feature that is 0
            rows = wide.left * (diagonal > 0)
            wide = replace(wide, left=rows, right=rows)
            missing = wide.missing_diagonal(diagonal)
        added = (missing.mean().expand_as(missing) if isotropic else missing) + damping
    return Completed(wide, added, damping, damping > 0, isotropic or block.is_dense, dtype, device)
