"""Measure heads on batches they were not fitted on, from sums that add over batches and ranks."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsketch import CCAHead, LinearHead, PLSHead
from torchsketch.capture._pairing import StepRows
from torchsketch.linalg._precision import widened
from torchsketch.stream import _ranks

_Key = tuple[str, str]  # a head's name, and a suffix that tells several loaders apart
_SAMPLE_ROWS = 1000  # enough for a scatter plot
_CANDIDATE_ROWS = 16 * _SAMPLE_ROWS  # most may be padding


class HeldOutScores:
    """One validation or test run. Nothing leaves the device before ``pool``."""

    def __init__(self, heads: Mapping[str, Any], *, skip_nonfinite: bool) -> None:
        self.heads = {
            name: head
            for name, head in heads.items()
            if isinstance(head, CCAHead | PLSHead | LinearHead)
        }
        self.samples: dict[_Key, Tensor] = {}  # (rows, 2): the first pair of scores
        self._skip_nonfinite = skip_nonfinite
        self._sums: dict[_Key, Tensor] = {}  # (6, columns), in float64
        self._candidates: dict[
            _Key, Tensor
        ] = {}  # for `samples`, with NaN in rows that do not count
        self._refused: Tensor | int = 0

    def update(self, rows: StepRows, loader: int | None) -> None:
        x, y, weight = rows["x"], rows["y"], rows.get("weight")
        for name, head in self.heads.items():
            if isinstance(head, LinearHead):
                a, b = widened(head(x)), widened(y.to_dense())
            else:
                a, b = widened(head.x(x)), widened(head.y(y))
            b = b.to(a.device)
            shares = a.new_ones(len(a)) if weight is None else widened(weight).to(a.device)
            kept, finite = shares > 0, a.isfinite().all(1) & b.isfinite().all(1)
            if not self._skip_nonfinite:
                refused = (kept & ~finite).any()
                kept, self._refused = kept & ~refused, self._refused + refused
            kept = (kept & finite)[:, None]
            a, b, shares = a.where(kept, 0), b.where(kept, 0), shares.where(kept[:, 0], 0)

            key = (name, "" if loader is None else f"/loader_{loader}")
            terms = _fit_terms(a, b) if isinstance(head, LinearHead) else _pair_terms(a, b)
            sums = torch.stack([shares @ term.double().expand_as(a) for term in terms])
            self._sums[key] = self._sums.get(key, 0) + sums
            earlier = self._candidates.get(key, a.new_empty(0, 2))
            if not isinstance(head, LinearHead) and len(earlier) < _CANDIDATE_ROWS:
                pairs = torch.stack([a[:, 0], b[:, 0]], dim=1).where(kept, torch.nan)
                self._candidates[key] = torch.cat([earlier, pairs])

    def pool(self, world_size: int) -> bool:
        """Add up the ranks' sums, in rank order so that all get the same bits. A collective.

        Returns whether a batch of this rank was left out for values that are not finite.
        """
        for key, pairs in self._candidates.items():
            pairs = pairs.cpu()
            self.samples[key] = pairs[~pairs[:, 0].isnan()][:_SAMPLE_ROWS]
        ours = {key: sums.cpu() for key, sums in self._sums.items()}
        shares = _ranks.gather(ours, None) if world_size > 1 else [ours]
        keys = sorted({key for share in shares for key in share})
        totals = {
            key: torch.stack([one[key] for one in shares if key in one]).sum(0) for key in keys
        }
        self._sums = {key: total for key, total in totals.items() if total[0, 0] > 0}
        return bool(self._refused)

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
