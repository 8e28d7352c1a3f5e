"""Exact running means and variances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch.linalg._precision import Floats, float64_device

_INDICATOR_ROUNDING = 1e-3  # what float32 may add to the moments of many indicators together


@dataclass(frozen=True, eq=False)
class Moments:
    """Per-feature statistics of each view, in float64."""

    SAVED: ClassVar = ("weight", "divisor", "means", "scatters")

    weight: float  # Σw
    divisor: float  # Σw − Σw²/Σw, kept in a form that does not cancel
    means: tuple[Tensor, ...]
    scatters: tuple[Tensor, ...]  # Σw·(x − mean)²

    @classmethod
    def empty(cls, widths: tuple[int, ...], device: torch.device) -> Moments:
        device = float64_device(device)
        zeros = tuple(torch.zeros(width, dtype=torch.float64, device=device) for width in widths)
        return cls(0.0, 0.0, zeros, zeros)

    @property
    def effective_rows(self) -> float:
        """Kish's effective sample size, (Σw)²/Σw²."""
        return self.weight / max(self.weight - self.divisor, self.weight * 1e-15)

    def is_binary(self, view: int) -> bool:
        """Whether each of the view's features has the mean and the variance of an indicator."""
        shares, variances = self.means[view], self.scatters[view] / self.weight
        return bool((variances - shares * (1 - shares)).abs().sum() < _INDICATOR_ROUNDING)

    def is_one_hot(self, view: int) -> bool:
        """Whether the view has the moments of several indicators that add up to 1."""
        adds_up = abs(float(self.means[view].sum()) - 1) < _INDICATOR_ROUNDING
        return len(self.means[view]) > 1 and adds_up and self.is_binary(view)

    def absorb(
        self,
        decay: float,
        weights: Floats | None,
        n_rows: int,
        gaps: Sequence[Tensor],
        squares: Sequence[Tensor],
    ) -> Moments:
        """Scale the moments by ``decay``, and add a step's rows.

        ``gaps`` are the rows' means less the old means, and ``squares`` what the scatters gain.
        """
        old, (new, divisor) = self.weight * decay, _totals(weights, n_rows)
        share = new / (old + new)
        return Moments(
            old + new,
            _pooled_divisor(old, self.divisor * decay, new, divisor),
            tuple(mean.add(gap, alpha=share) for mean, gap in zip(self.means, gaps, strict=True)),
            tuple(a.add(b, alpha=decay) for a, b in zip(squares, self.scatters, strict=True)),
        )

    def merge(self, other: Moments) -> tuple[Moments, tuple[Tensor, ...]]:
        """The pooled moments, and the one row that accounts for the gap between the means."""
        weight = self.weight + other.weight
        share = other.weight / weight
        gaps = [b - a for a, b in zip(self.means, other.means, strict=True)]
        rows = tuple(gap * math.sqrt(self.weight * share) for gap in gaps)
        scatters = zip(self.scatters, other.scatters, rows, strict=True)
        pooled = Moments(
            weight,
            _pooled_divisor(self.weight, self.divisor, other.weight, other.divisor),
            tuple(mean + gap * share for mean, gap in zip(self.means, gaps, strict=True)),
            tuple(a + b + row.square() for a, b, row in scatters),
        )
        return pooled, rows


def _totals(weights: Floats | None, n_rows: int) -> tuple[float, float]:
    """The total weight Σw, and ``torch.cov``'s divisor as a sum over pairs: 2·Σᵢ<ⱼ wᵢwⱼ / Σw."""
    if weights is None:
        return float(n_rows), n_rows - 1.0
    running = weights.cumsum()
    return float(running[-1]), 2 * float((weights[1:] / running[-1] * running[:-1]).sum())


def _pooled_divisor(weight_a: float, divisor_a: float, weight_b: float, divisor_b: float) -> float:
    """``torch.cov``'s divisor for two sets of rows together, from each one's weight and divisor."""
    total = weight_a + weight_b
    return divisor_a * (weight_a / total) + (divisor_b + 2 * weight_a) * (weight_b / total)
