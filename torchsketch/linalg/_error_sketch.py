"""Measure a sketch's error E from its products with a few fixed Gaussian vectors Ω.

For any u that does not depend on Ω, ‖uᵀEΩ‖² is ‖Eᵀu‖² times a χ² variable with one degree of
freedom for each vector (Tropp, Yurtsever, Udell and Cevher, 2019).
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.linalg._precision import from_host, to_fp64
from torchsketch.linalg._random import derive_key, words

# With so many vectors, a measured norm is under half of the true one once in 900 times, and over
# twice as large once in ten million. With 8 it would be once in 50. Saved states depend on it.
N_CHECKS = 16
# A relative residual over this gets a warning. On MiniLM's tokens such a component's value is about
# a fifth too low, and one with a residual of 0.02 under 1%.
POOR_RESIDUAL = 0.25


@lru_cache(16)
def check_vectors(width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The check vectors Ωᵀ, the same in every sketch and release. Do not write to them."""
    levels = (words(derive_key("checks"), width * N_CHECKS) + 0.5) / 2**32
    # Multiples of 2⁻⁸ are exact in float32, and hide the last digits of the platform's quantile.
    normals = torch.special.ndtri(torch.from_numpy(levels)).mul_(2**8).round_().div_(2**8)
    with torch.inference_mode(False):
        return from_host(normals.numpy().reshape(width, N_CHECKS).T.copy(), device, dtype)


class ErrorSketch(NamedTuple):
    """An error matrix E, known by (EΩ)ᵀ and ΩᵀE. Those are one tensor if E is symmetric."""

    left: Tensor  # (CHECKS, rows of E)
    right: Tensor  # (CHECKS, columns of E)

    @property
    def T(self) -> ErrorSketch:
        return ErrorSketch(self.right, self.left)

    def scaled(self, factor: float) -> ErrorSketch:
        left = self.left * factor
        return ErrorSketch(left, left if self.right is self.left else self.right * factor)

    def plus(self, other: ErrorSketch) -> ErrorSketch:
        """The sketch of the sum of both errors, in float64. They have the same check vectors."""
        pairs = zip(map(to_fp64, self), map(to_fp64, other), strict=True)
        return ErrorSketch(*(ours + theirs.to(ours.device) for ours, theirs in pairs))

    def minus(self, left: Tensor, right: Tensor) -> ErrorSketch:
        """The sketch of E − leftᵀ·right, in the factors' dtype."""

        def side(held: Tensor, own: Tensor, other: Tensor) -> Tensor:
            """One side of the sketch, ``held``, less that of ``own.T @ other``."""
            vectors = check_vectors(other.shape[1], other.dtype, other.device)
            return torch.addmm(held.to(own), vectors @ other.T, own, alpha=-1)

        first = side(self.left, left, right)
        second = first if self.right is self.left else side(self.right, right, left)
        return ErrorSketch(first, second)

    def residuals(self, vectors: Tensor) -> Tensor:
        """An estimate of ‖Eᵀu‖ for each column u, in float64."""
        return _root_mean_square(to_fp64(self.left) @ to_fp64(vectors))

    def frobenius_norm(self) -> Tensor:
        """An estimate of ‖E‖_F, in float64."""
        return _root_mean_square(self.left.flatten()) * self.left.shape[1] ** 0.5

    def column_norms(self) -> Tensor:
        """An estimate of the length of each column of E, in float64."""
        return _root_mean_square(self.right)

    def schatten_norm(self) -> float:
        """An estimate of (Σσᵢ⁴)^¼ over E's singular values, which is at least ‖E‖.

        For two different check vectors, the square of ω₁ᵀEᵀEω₂ has the mean Σσᵢ⁴.
        """
        gram, scale = _scaled_gram(to_fp64(self.left))
        return float(gram.triu(1).square().sum() / (N_CHECKS * (N_CHECKS - 1) / 2)) ** 0.25 * scale

    def outlier(self, known: Tensor) -> float:
        """The size of a singular value that stands far above E's others, or 0 if none does.

        It looks outside the orthonormal columns ``known``. Such a value shows in EΩ's spectrum as a
        gap that is wider than the whole range of the values below it.
        """
        rows = to_fp64(self.left)
        gram, scale = _scaled_gram(torch.addmm(rows, rows @ known, known.T, alpha=-1))
        squares = torch.linalg.eigvalsh(gram.cpu())
        gaps, ranges = squares.diff(), squares[:-1] - squares[0]
        return float((gaps * (gaps > ranges))[N_CHECKS // 2 :].max() / N_CHECKS) ** 0.5 * scale


def _root_mean_square(values: Tensor) -> Tensor:
    """The root mean square along the first axis, with no overflow in the squares."""
    values = to_fp64(values)
    scale = values.abs().amax(0).clamp_min(torch.finfo(values.dtype).tiny)
    return (values / scale).square().mean(0).sqrt() * scale


def _scaled_gram(rows: Tensor) -> tuple[Tensor, float]:
    """The Gram matrix of ``rows`` divided by their largest entry, and that entry."""
    rows = rows / ((scale := float(rows.abs().max())) or 1.0)
    return rows @ rows.T, scale
