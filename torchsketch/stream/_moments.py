"""Exact running means and variances, and the centring and forgetting that rest on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from torchsketch.linalg._precision import Floats, Scalar, converted, float64_device, widened
from torchsketch.linalg._products import SUM_ROWS
from torchsketch.linalg._rows import DenseRows, Rows, SparseRows
from torchsketch.linalg._sparse import SparseMatrix
from torchsketch.stream._buffer import Chunk


class Centred(NamedTuple):
    """A chunk after weighting, ageing and centring. Computing it needs no synchronisation."""

    rows: tuple[Rows, ...]
    decay: Scalar
    weights: Tensor | None  # after ageing
    n_used: int | Tensor  # the rows after these have weight 0
    gaps: tuple[Tensor, ...]  # the chunk's means less the stream's
    squares: tuple[Tensor, ...]  # what the scatters gain

    def unknowns(self) -> list[Tensor]:
        """What the host has to read before :meth:`Moments.absorb`."""
        return [one for one in (self.weights, self.n_used) if isinstance(one, Tensor)]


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

    def centre(
        self, chunk: Chunk, half_life: float | None, center: bool, *, in_place: bool
    ) -> Centred:
        """Weight, age and centre a chunk, in which any rows of weight 0 come last.

        For a chunk of weight b and mean m after weight w with mean μ, the rows
        ``x − m + √(w/(w + b))·(m − μ)`` have the chunk's own scatter plus the term for the gap
        between the means. So centring needs no extra row and no raw sums that cancel.
        ``in_place`` says that dense rows may be overwritten.
        """
        weights = chunk.weights
        n_used = chunk.n_rows if weights is None else (weights > 0).sum(dtype=torch.float64)
        decay: Scalar = 1.0
        if half_life is not None:
            weights = chunk.explicit_weights()
            places = torch.arange(1, len(weights) + 1, dtype=weights.dtype, device=weights.device)
            weights = weights * (places - n_used).clamp_max_(0).div_(half_life).exp2_()
            decay = 2.0 ** (-n_used / half_life)
        old, new = self.weight * decay, chunk.n_rows if weights is None else weights.sum()

        found = []
        for view, mean in zip(chunk.views, self.means, strict=True):
            context = weights, new, mean, old / (old + new), center
            if isinstance(view, Tensor):
                found.append(_centre_dense(view, *context, in_place and center))
            else:
                found.append(_centre_sparse(view, *context))
        gaps, squares, rows = zip(*found, strict=True)
        return Centred(rows, decay, weights, n_used, gaps, squares)

    def absorb(
        self, centred: Centred, known: Sequence[Floats], half_life: float | None
    ) -> tuple[Moments, int, float, tuple[float, float]]:
        """Take in a chunk, given the values of its ``unknowns``.

        Returns the new moments, the rows of non-zero weight, the decay, and the chunk's own
        weight and divisor.
        """
        n_used = int(known[1][0] if len(known) > 1 else centred.n_used)
        decay = 1.0 if half_life is None else 2.0 ** (-n_used / half_life)
        old, (new, divisor) = self.weight * decay, _totals(known[0] if known else None, n_used)
        share = new / (old + new)
        means = (
            mean.add(gap, alpha=share) for mean, gap in zip(self.means, centred.gaps, strict=True)
        )
        pairs = zip(centred.squares, self.scatters, strict=True)
        moments = Moments(
            old + new,
            _pooled_divisor(old, self.divisor * decay, new, divisor),
            tuple(means),
            tuple(squares.add(scatter, alpha=decay) for squares, scatter in pairs),
        )
        return moments, n_used, decay, (new, divisor)

    def energy(self, centred: Centred) -> Tensor:
        """Roughly the chunk's weighted sum of squares. NaN if a value or a weight is invalid."""
        weights = centred.weights
        total = centred.n_used if weights is None else weights.where(weights >= 0, torch.nan).sum()
        triples = zip(centred.squares, self.means, centred.gaps, strict=True)
        means = [(squares, mean + gap) for squares, mean, gap in triples]
        return cast(Tensor, sum(squares.sum() + total * (mean @ mean) for squares, mean in means))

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
    view: Tensor,
    weights: Tensor | None,
    total: Scalar,
    mean: Tensor,
    earlier: Scalar,
    center: bool,
    in_place: bool,
) -> tuple[Tensor, Tensor, Rows]:
    """The batch's mean less ``mean``, the growth of the scatter, and the rows to feed.

    ``earlier`` is the share of the new total weight that came before this batch.
    """
    # Subtracting a row of the batch is exact for close values, so a large offset costs no
    # precision and a constant feature becomes exactly 0.
    if weights is None:
        anchor = view[0].clone() if in_place else view[0]
    else:
        anchor = view.index_select(0, weights.argmax(0, keepdim=True).to(view.device))[0]
    rows, variance = (
        torch.sub(view, anchor, out=view if in_place else view.new_empty(view.shape)),
        None,
    )
    if weights is not None:
        offset = widened(converted(weights / total, rows.device, rows.dtype) @ rows)
    elif rows.is_cpu and len(rows) <= SUM_ROWS and rows.shape[1] > 1:
        # Batch norm's kernel gives the mean and the variance in one pass, with no temporary.
        offset, variance = map(widened, torch.batch_norm_update_stats(rows, None, None, 0.0))
    else:
        offset = widened(rows.sum(0)).div_(total)
    gap = (widened(anchor) - mean).add_(offset)
    rows.sub_(converted(offset.sub_(gap * earlier**0.5), rows.device, rows.dtype))
    if weights is not None:
        scale = converted(weights.sqrt()[:, None], rows.device, rows.dtype)
        rows.mul_(scale)
        view = view if center else view * scale
    if variance is None:
        squares = widened(DenseRows(rows).column_squares())
    else:
        squares = variance.addcmul_(gap, gap, value=cast(float, earlier)).mul_(total)
    return gap, squares, DenseRows(rows if center else view)


def _centre_sparse(
    view: SparseMatrix,
    weights: Tensor | None,
    total: Scalar,
    mean: Tensor,
    earlier: Scalar,
    center: bool,
) -> tuple[Tensor, Tensor, Rows]:
    """As :func:`_centre_dense`, touching only the stored entries."""
    weights = mean.new_ones(view.shape[0]) if weights is None else weights
    values = widened(view.values)
    per_entry = weights[view.rows.to(weights.device)]
    batch_mean = view.column_sums(values * per_entry) / total
    gap = batch_mean - mean

    deviations = values - batch_mean[view.columns.to(values.device)]
    # The weight of the rows in which a column is absent. Exactly 0 if it is in all of them.
    absent = (total - view.column_sums(per_entry)).clamp_min(0)
    absent *= view.column_sums(torch.ones_like(values)) < view.shape[0]
    squares = view.column_sums(deviations.square() * per_entry) + absent * batch_mean.square()
    squares += gap.square() * (total * earlier)

    origin = batch_mean - earlier**0.5 * gap if center else torch.zeros_like(mean)
    scale = converted(weights.sqrt(), view.values.device, view.values.dtype)
    return gap, squares, SparseRows(view, scale, origin.to(view.values))
