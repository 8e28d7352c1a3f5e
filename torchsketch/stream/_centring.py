"""Exact running means and variances, and the centring and forgetting that rest on them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch.linalg._precision import Floats, float64_device, from_host, widened
from torchsketch.linalg._rows import DenseRows, Rows, SparseRows, as_tiles
from torchsketch.linalg._sparse import SparseMatrix
from torchsketch.stream._slab import Slab


class Step(NamedTuple):
    """How a sum of products moves: scale it by ``decay``, then add the products of ``rows``."""

    rows: tuple[Rows, ...]
    decay: float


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

    def absorb(
        self, batch: Slab, half_life: float | None, center: bool, tiles: tuple[int, ...]
    ) -> tuple[Moments, Step]:
        """Take in a batch, and return the step that keeps the products in line.

        For a batch of weight b and mean m after weight w with mean μ, the rows
        ``x − m + √(w/(w + b))·(m − μ)`` have the batch's own scatter plus the term for the gap
        between the means. So centring needs no extra row and no raw sums that cancel.
        """
        weights, decay = batch.weights, 1.0
        if half_life is not None:
            ages = np.arange(batch.n_rows - 1, -1, -1)
            weights = batch.explicit_weights() * np.exp2(-ages / half_life)
            decay = 2.0 ** (-batch.n_rows / half_life)
        old, (new, divisor) = self.weight * decay, _totals(weights, batch.n_rows)
        share = new / (old + new)
        divisor = _pooled_divisor(old, self.divisor * decay, new, divisor)

        means, scatters, rows = [], [], []
        for view, count, mean, scatter in zip(
            batch.views, tiles, self.means, self.scatters, strict=True
        ):
            context = weights, new, mean, old / (old + new), center
            if isinstance(view, Tensor):
                gap, squares, fed = _centre_dense(as_tiles(view, count), *context)
            else:
                gap, squares, fed = _centre_sparse(view, *context)
            means.append(torch.add(mean, gap, alpha=share))
            scatters.append(squares.add_(scatter, alpha=decay))
            rows.append(fed)
        return Moments(old + new, divisor, tuple(means), tuple(scatters)), Step(tuple(rows), decay)

    def merge(self, other: Moments) -> tuple[Moments, tuple[Tensor, ...]]:
        """The pooled moments, and the one row that accounts for the gap between the means."""
        weight = self.weight + other.weight
        share = other.weight / weight
        gaps = [b - a for a, b in zip(self.means, other.means, strict=True)]
        rows = tuple(gap * math.sqrt(self.weight * share) for gap in gaps)
        pooled = Moments(
            weight,
            _pooled_divisor(self.weight, self.divisor, other.weight, other.divisor),
            tuple(mean + gap * share for mean, gap in zip(self.means, gaps, strict=True)),
            tuple(
                a + b + row.square()
                for a, b, row in zip(self.scatters, other.scatters, rows, strict=True)
            ),
        )
        return pooled, rows


def _totals(weights: Floats | None, n_rows: int) -> tuple[float, float]:
    """Σw, and ``torch.cov``'s divisor as a sum over pairs: 2·Σᵢ<ⱼ wᵢwⱼ / Σw."""
    if weights is None:
        return float(n_rows), n_rows - 1.0
    running = weights.cumsum()
    return float(running[-1]), 2 * float((weights[1:] / running[-1] * running[:-1]).sum())


def _pooled_divisor(weight_a: float, divisor_a: float, weight_b: float, divisor_b: float) -> float:
    total = weight_a + weight_b
    return divisor_a * (weight_a / total) + (divisor_b + 2 * weight_a) * (weight_b / total)


def _centre_dense(
    tiles: Tensor, weights: Floats | None, total: float, mean: Tensor, earlier: float, center: bool
) -> tuple[Tensor, Tensor, Rows]:
    """The batch's mean less ``mean``, the growth of the scatter, and the rows to feed.

    ``earlier`` is the share of the new total weight that came before this batch.
    """
    # Subtracting a row of the batch is exact for close values, so a large offset costs no
    # precision and a constant feature becomes exactly 0.
    heaviest = 0 if weights is None else int(weights.argmax())
    anchor = tiles[:, heaviest : heaviest + 1]
    rows = torch.sub(tiles, anchor, out=tiles.new_empty(tiles.shape))
    if weights is None:
        offset = widened(rows.sum(1).flatten()).div_(total)
    else:
        offset = widened((from_host(weights / total, rows.device, rows.dtype) @ rows).flatten())
    gap = (widened(anchor.flatten()) - mean).add_(offset)
    rows.sub_(offset.sub_(gap, alpha=math.sqrt(earlier)).to(rows).view(anchor.shape))
    if weights is not None:
        scale = from_host(np.sqrt(weights)[:, None], rows.device, rows.dtype)
        rows.mul_(scale)
        tiles = tiles if center else tiles * scale
    return gap, widened(_squares(rows).flatten()), DenseRows(rows if center else tiles)


def _squares(tiles: Tensor) -> Tensor:
    """Each column's sum of squares. A full-size temporary would push large tiles out of cache."""
    first, *others = tiles.chunk(8 if tiles.numel() > 2**18 else 1, dim=1)
    squares = first * first
    for rows in others:
        squares[:, : rows.shape[1]].addcmul_(rows, rows)
    return squares.sum(1)


def _centre_sparse(
    view: SparseMatrix,
    weights: Floats | None,
    total: float,
    mean: Tensor,
    earlier: float,
    center: bool,
) -> tuple[Tensor, Tensor, Rows]:
    """As :func:`_centre_dense`, touching only the stored entries."""
    weights = np.ones(view.shape[0]) if weights is None else weights
    values = widened(view.values)
    per_entry = from_host(np.repeat(weights, view.counts), values.device, values.dtype)
    batch_mean = view.column_sums(values * per_entry) / total
    gap = batch_mean - mean

    deviations = values - batch_mean[view.columns.to(values.device)]
    # The weight of the rows in which a column is absent. Exactly 0 if it is in all of them.
    absent = (total - view.column_sums(per_entry)).clamp_min(0)
    absent *= view.column_sums(torch.ones_like(values)) < view.shape[0]
    squares = view.column_sums(deviations.square() * per_entry) + absent * batch_mean.square()
    squares += gap.square() * (total * earlier)

    origin = batch_mean - math.sqrt(earlier) * gap if center else torch.zeros_like(mean)
    scale = from_host(np.sqrt(weights), view.values.device, view.values.dtype)
    return gap, squares, SparseRows(view, scale, origin.to(view.values))
