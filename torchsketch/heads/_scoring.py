"""Measure a head on held-out batches, from sums that add over batches and ranks."""

from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchsketch.heads._affine import LinearHead, predictions_and_targets
from torchsketch.heads._frozen import Head
from torchsketch.heads._paired import PairedHead
from torchsketch.linalg._precision import converted, widened

H = TypeVar("H", bound=Head)


class Tally(Generic[H]):
    """The sums for one head. Adding a batch does not wait for the device."""

    def __init__(self, head: H, *, skip_nonfinite: bool) -> None:
        self.head, self._skip_nonfinite = head, skip_nonfinite
        self.sums: Tensor | None = None  # (6, columns), in float64
        self.n_rows: Tensor | int = 0
        self.refused: Tensor | int = 0  # batches left out for values that are not finite

    def add(self, x: Any, y: Any, weight: Tensor | None) -> Tensor:
        """Returns the first pair of scores, or of prediction and target. NaN if it is left out."""
        a, b = self._outputs(x, y)
        shares = a.new_ones(len(a)) if weight is None else converted(weight, a.device, a.dtype)
        kept, finite = shares > 0, a.isfinite().all(1) & b.isfinite().all(1)
        if not self._skip_nonfinite:
            refused = (kept & ~finite).any()
            kept, self.refused = kept & ~refused, self.refused + refused
        kept = (kept & finite)[:, None]
        a, b, shares = a.where(kept, 0), b.where(kept, 0), shares.where(kept[:, 0], 0)
        terms = _fit_terms(a, b) if isinstance(self.head, LinearHead) else _pair_terms(a, b)
        sums = torch.stack([shares @ term.double().expand_as(a) for term in terms])
        self.sums = sums if self.sums is None else self.sums + sums
        self.n_rows = self.n_rows + kept.sum()
        return torch.stack([a[:, 0], b[:, 0]], dim=1).where(kept, torch.nan)

    def score(self) -> float:
        assert self.sums is not None
        return next(iter(measures(self.head, self.sums).values()))

    def _outputs(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        if isinstance(self.head, PairedHead):
            return widened(self.head.x(x)), widened(self.head.y(y))
        assert isinstance(self.head, LinearHead)
        predicted, target = predictions_and_targets(self.head, x, y)
        return widened(predicted), widened(target)


def measures(head: Head, sums: Tensor) -> dict[str, float]:
    """By name, the main one first."""
    if isinstance(head, LinearHead):
        return _fit_measures(sums)
    return {"correlation": float(correlations(sums).mean())}


def _pair_terms(a: Tensor, b: Tensor) -> list[Tensor]:
    # The head has taken out the training mean, so raw sums do not cancel.
    return [a.new_ones(()), a, b, a * a, b * b, a * b]


def correlations(sums: Tensor) -> Tensor:
    _, a, b, aa, bb, ab = sums / sums[0]
    scale = _variance(a, aa).sqrt() * _variance(b, bb).sqrt()
    return torch.where(scale == 0, 0, (ab - a * b) / scale).clamp(-1, 1)


def _fit_terms(predicted: Tensor, target: Tensor) -> list[Tensor]:
    hit = predicted.argmax(1, keepdim=True) == target.argmax(1, keepdim=True)
    is_label = ((target != 0).sum(1, keepdim=True) == 1) & (target.sum(1, keepdim=True) == 1)
    return [target.new_ones(()), target, target**2, (target - predicted) ** 2, hit, ~is_label]


def _fit_measures(sums: Tensor) -> dict[str, float]:
    _, mean, square, squared_error, accuracy, not_labels = sums / sums[0]
    spread = _variance(mean, square).sum()
    found = {"r2": 0.0 if spread == 0 else float(1 - squared_error.sum() / spread)}
    if len(mean) > 1 and not not_labels.any():
        found["accuracy"] = float(accuracy[0])
    return found


def _variance(mean: Tensor, mean_square: Tensor) -> Tensor:
    """Exactly 0 where all that is left of the subtraction is its rounding."""
    variance = mean_square - mean * mean
    return torch.where(variance <= 64 * torch.finfo(mean.dtype).eps * mean_square, 0, variance)
