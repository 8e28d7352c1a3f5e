"""Measure heads on batches they were not fitted on, from sums that add over batches and ranks."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsketch import CCAHead, LinearHead, PLSHead
from torchsketch.capture._pairing import StepRows
from torchsketch.stream import _ranks

_Key = tuple[str, str]  # a head's name, and a suffix that tells several loaders apart
_SAMPLE_ROWS = 1000  # enough for a scatter plot


class HeldOutScores:
    """One validation or test run."""

    def __init__(self, heads: Mapping[str, Any], *, skip_nonfinite: bool) -> None:
        self.heads = {
            name: head
            for name, head in heads.items()
            if isinstance(head, CCAHead | PLSHead | LinearHead)
        }
        self.samples: dict[_Key, Tensor] = {}  # (rows, 2): the first pair of scores
        self._skip_nonfinite = skip_nonfinite
        self._sums: dict[_Key, Tensor] = {}  # (6, columns), float64 on the CPU

    def update(self, rows: StepRows, loader: int | None) -> None:
        x, y, weight = rows["x"], rows["y"], rows.get("weight")
        weight = (
            torch.ones(x.shape[0], dtype=torch.float64, device="cpu") if weight is None else weight
        )
        weight = _on_host(weight)
        for name, head in self.heads.items():
            if isinstance(head, LinearHead):
                a, b = _on_host(head(x)), _on_host(y)
            else:
                a, b = _on_host(head.x(x)), _on_host(head.y(y))
            kept = weight > 0
            finite = a.isfinite().all(1) & b.isfinite().all(1)
            if not self._skip_nonfinite and not finite[kept].all():
                raise ValueError(
                    "It holds NaN, inf or a label that is no class. Give such rows weight 0, or "
                    "build the sketch with nonfinite='skip'."
                )
            kept &= finite
            a, b = a[kept], b[kept]

            key = (name, "" if loader is None else f"/loader_{loader}")
            terms = _fit_terms(a, b) if isinstance(head, LinearHead) else _pair_terms(a, b)
            sums = torch.stack([weight[kept] @ term.double().expand_as(a) for term in terms])
            self._sums[key] = self._sums.get(key, 0) + sums
            if not isinstance(head, LinearHead):
                pairs = torch.stack([a[:, 0], b[:, 0]], dim=1)
                earlier = self.samples.get(key, pairs[:0])
                self.samples[key] = torch.cat([earlier, pairs[: _SAMPLE_ROWS - len(earlier)]])

    def pool(self, world_size: int) -> None:
        """Add up the ranks' sums, in rank order so that all get the same bits. A collective."""
        shares = _ranks.gather(self._sums, None) if world_size > 1 else [self._sums]
        keys = sorted({key for share in shares for key in share})
        totals = {
            key: torch.stack([one[key] for one in shares if key in one]).sum(0) for key in keys
        }
        self._sums = {key: total for key, total in totals.items() if total[0, 0] > 0}

    def correlations(self) -> dict[_Key, Tensor]:
        return {
            key: _correlations(sums)
            for key, sums in self._sums.items()
            if not isinstance(self.heads[key[0]], LinearHead)
        }

    def scalars(self, prefix: str) -> dict[str, float]:
        scalars: dict[str, float] = {}
        for (name, suffix), sums in self._sums.items():
            if isinstance(self.heads[name], LinearHead):
                measures = _fit_measures(sums)
            else:
                measures = {"correlation": float(_correlations(sums).mean())}
            scalars |= {f"{prefix}_{name}_{what}{suffix}": one for what, one in measures.items()}
        return scalars


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.to_dense().cpu().double()  # in this order, as some devices have no float64


def _pair_terms(a: Tensor, b: Tensor) -> list[Tensor]:
    # The head has taken out the training mean, so raw sums do not cancel.
    return [a.new_ones(()), a, b, a * a, b * b, a * b]


def _correlations(sums: Tensor) -> Tensor:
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
    measures = {"r2": 0.0 if spread == 0 else float(1 - squared_error.sum() / spread)}
    if len(mean) > 1 and not not_labels.any():
        measures["accuracy"] = float(accuracy[0])
    return measures


def _variance(mean: Tensor, mean_square: Tensor) -> Tensor:
    """Exactly 0 where all that is left of the subtraction is its rounding."""
    variance = mean_square - mean * mean
    return torch.where(variance <= 64 * torch.finfo(mean.dtype).eps * mean_square, 0, variance)
