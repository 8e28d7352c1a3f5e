"""A metric is a positive semi-definite matrix, factored so that it is cheap to whiten by."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch.linalg._block import Block
from torchsketch.linalg._random import derive_key, uniforms
from torchsketch.linalg._solvers import covariance_eigh, eigh


def inverse_root(values: Tensor) -> Tensor:
    """``values**-0.5``, and 0 where a value is 0."""
    return values.rsqrt().where(values > 0, 0)


def rounding_level(dtype: torch.dtype, width: int) -> float:
    """The norm of the rounding noise in a correlation matrix accumulated in ``dtype``.

    It is the sum of a term for the accumulation and one for a float64 decomposition.
    """
    return 8 * (torch.finfo(dtype).eps * math.sqrt(width) + torch.finfo(torch.float64).eps * width)


def without_constants(variance: Tensor, dtype: torch.dtype) -> Tensor:
    """A view's variances, with 0 for those that are at the rounding level of the median one.

    Whitening would give such a feature a weight so large that the rounding of the others, or any
    noise in new rows, would decide the result.
    """
    return variance.masked_fill(variance <= constant_level(variance, dtype), 0)


def constant_level(variance: Tensor, dtype: torch.dtype) -> Tensor:
    """The variance up to which one of a view's features counts as constant."""
    typical = variance.masked_fill(variance == 0, torch.nan).nanmedian().nan_to_num_(0)
    return typical.mul_(rounding_level(dtype, 1) ** 2)


@dataclass(frozen=True, eq=False)
class Metric(ABC):
    """A positive semi-definite matrix M = S·F·Fᵀ·S, for a diagonal S and a square F.

    Zeros in S and F are pseudo-inverted.
    """

    scale: Tensor  # the diagonal of S

    is_diagonal: ClassVar[bool] = False

    @abstractmethod
    def _apply_root(self, columns: Tensor, *, inverse: bool, transposed: bool) -> Tensor:
        """Multiply ``columns`` by F, by Fᵀ, or by the inverse of either."""

    def _inner_logdet(self) -> Tensor | float:
        """The log-determinant of F·Fᵀ."""
        return 0.0

    def logdet(self) -> Tensor:
        return 2 * self.scale.log().sum() + self._inner_logdet()

    def whiten(self, images: Tensor) -> Tensor:
        """Wᵀ·images, where W = S⁻¹F⁻ᵀ makes WᵀMW the identity."""
        return self._apply_root(images * self._inverse_scale(), inverse=True, transposed=False)

    def weights(self, whitened: Tensor) -> Tensor:
        """W·whitened: the weights on raw features for directions in whitened coordinates."""
        return self._apply_root(whitened, inverse=True, transposed=True) * self._inverse_scale()

    def solve(self, images: Tensor) -> Tensor:
        """M⁻¹·images."""
        return self.weights(self.whiten(images))

    def times(self, weights: Tensor) -> Tensor:
        """M·weights."""
        half = self._whitened(weights)
        return self._apply_root(half, inverse=False, transposed=False) * self.scale[:, None]

    def degrees_of_freedom(self, ridges: float | Tensor) -> float:
        """tr(M⁻¹·C), if M is an exact block C plus ``ridges`` times its diagonal.

        It is Hutchinson's estimate, from probes with random signs that each cover a 64th of the
        features. So it is exact for up to 64, and its error is under a percent of the width.
        """
        places = torch.arange(len(self.scale), device=self.scale.device)
        signs = (uniforms(derive_key("trace"), len(places), places.device) < 0.5) * 2 - 1
        probes = (places[:, None] % 64 == places[:64]) * (signs * self.scale.sign())[:, None]
        both = torch.cat([probes, (probes.T * ridges**0.5).T], dim=1)
        plain, ridged = self._apply_root(both, inverse=True, transposed=False).chunk(2, dim=1)
        rank = (self._apply_root(plain, inverse=False, transposed=False) * probes).sum()
        return float(rank - ridged.square().sum())

    def orthonormal(self, weights: Tensor) -> Tensor:
        """An M-orthonormal basis whose leading columns span the leading columns of ``weights``."""
        return self.weights(torch.linalg.qr(self._whitened(weights)).Q)

    def _whitened(self, weights: Tensor) -> Tensor:
        """Fᵀ·S·weights: the whitened coordinates of ``weights``, which inverts :meth:`weights`."""
        return self._apply_root(weights * self.scale[:, None], inverse=False, transposed=True)

    def _inverse_scale(self) -> Tensor:
        return self.scale.reciprocal().where(self.scale > 0, 0)[:, None]


def ridge_metric(
    block: Block, variance: Tensor, ridge: float | Tensor, missing: float | Tensor, noise: float
) -> Metric:
    """Factor a view's own block plus ``ridge`` times its diagonal. Every head whitens by this.

    Args:
        block: The view's own block, exact or sketched, in float64.
        variance: Its exact diagonal. Features where that is 0 are left out.
        ridge: One fraction of the variance for all features, or one for each.
        missing: Added to the diagonal of a sketched block, to stand in for what it has dropped.
        noise: The block's :func:`rounding_level`. Directions below it are left out of an exact
            block, and a sketched one gets at least this ridge.
    """
    ridge = ridge * torch.ones_like(variance)
    if not block.is_dense:
        diagonal = (ridge.clamp_min(noise) * variance + missing) * (variance > 0)
        # Woodbury's identity, in its symmetric form.
        basis, mix, values = covariance_eigh(block.left * inverse_root(diagonal))
        return Spectral(diagonal.sqrt(), basis, mix, values + 1, True, bool(values.sum() > 1e8))
    correlation, least = _correlation(block, variance), float(ridge.min())
    correlation.diagonal().add_(ridge)
    if least > 2 * noise:  # so no direction is at the level of noise
        factor, failed = torch.linalg.cholesky_ex(correlation)
        if not failed:
            return _Triangular(variance.sqrt(), factor)
    values, vectors = eigh(correlation)
    return Spectral(variance.sqrt(), vectors.T, None, values - least).plus_ridge(least, noise)


def spectral_metric(block: Block, variance: Tensor) -> Spectral:
    """An exact block as an eigendecomposed metric, to which any ridge can be added cheaply."""
    values, vectors = eigh(_correlation(block, variance))
    return Spectral(variance.sqrt(), vectors.T, None, values)


def _correlation(block: Block, variance: Tensor) -> Tensor:
    """The correlation matrix of an exact block, given its diagonal ``variance``."""
    unit = inverse_root(variance)
    return (block.left * unit).mul_(unit[:, None])


class Diagonal(Metric):
    """A metric whose F is the identity."""

    is_diagonal = True

    def _apply_root(self, columns: Tensor, *, inverse: bool, transposed: bool) -> Tensor:
        return columns


@dataclass(frozen=True, eq=False)
class _Triangular(Metric):
    """A metric whose F is a Cholesky factor."""

    factor: Tensor

    def _apply_root(self, columns: Tensor, *, inverse: bool, transposed: bool) -> Tensor:
        factor = self.factor.T if transposed else self.factor
        if inverse:
            return torch.linalg.solve_triangular(factor, columns, upper=transposed)
        return factor @ columns

    def _inner_logdet(self) -> Tensor:
        return 2 * self.factor.diagonal().log().sum()


@dataclass(frozen=True, eq=False)
class Spectral(Metric):
    """A metric whose F is the symmetric root of a matrix with known eigenpairs."""

    basis: Tensor  # (rank, width)
    mix: Tensor | None  # the eigenvectors are `mix @ basis`, which is cheaper to apply than to form
    values: Tensor
    partial: bool = False  # the matrix is the identity on their complement
    steep: bool = False  # some values are so large that rounding could swamp their inverse roots

    @property
    def eigenvectors(self) -> Tensor:
        """The eigenvectors, as rows."""
        return self.basis if self.mix is None else self.mix @ self.basis

    def plus_ridge(self, ridge: float, noise: float) -> Spectral:
        """The metric with ``ridge`` added to each eigenvalue, and 0 for those below ``noise``."""
        values = self.values.clamp_min(0) + ridge
        return replace(self, values=values * (values > noise))

    def _apply_root(self, columns: Tensor, *, inverse: bool, transposed: bool) -> Tensor:
        powers = inverse_root(self.values) if inverse else self.values.sqrt()
        rows = columns.T  # faster with the thin operand on the left
        inside = self._coordinates(rows)
        if not self.partial:
            return (self._on_basis(inside * powers) @ self.basis).T
        if not self.steep:
            return torch.addmm(rows, self._on_basis(inside * (powers - 1)), self.basis).T
        # A second projection removes what rounding left inside.
        outside = torch.addmm(rows, self._on_basis(inside), self.basis, alpha=-1)
        inside = inside * powers - self._coordinates(outside)
        return outside.addmm_(self._on_basis(inside), self.basis).T

    def _inner_logdet(self) -> Tensor:
        return self.values.log().sum()

    def _coordinates(self, rows: Tensor) -> Tensor:
        """The inner products of ``rows`` with the eigenvectors."""
        return rows @ self.basis.T if self.mix is None else rows @ self.basis.T @ self.mix.T

    def _on_basis(self, coordinates: Tensor) -> Tensor:
        """Turn coefficients of the eigenvectors into coefficients of the rows of ``basis``."""
        return coordinates if self.mix is None else coordinates @ self.mix
