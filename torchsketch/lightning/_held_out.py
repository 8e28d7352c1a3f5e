"""Measure a callback's heads on the batches of a stage that they were not fitted on."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsketch import CCAHead, LinearHead, PLSHead
from torchsketch.capture._pairing import StepRows
from torchsketch.heads._scoring import Tally, correlations, measures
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
        self._tallies: dict[_Key, Tally[Any]] = {}
        self._sums: dict[_Key, Tensor] = {}  # over all ranks

    def update(self, rows: StepRows, loader: int | None) -> None:
        for name, head in self.heads.items():
            key = (name, "" if loader is None else f"/loader_{loader}")
            tally = self._tallies.setdefault(key, Tally(head, skip_nonfinite=self._skip_nonfinite))
            pairs = tally.add(rows["x"], rows["y"], rows.get("weight"))
            earlier = self.samples.get(key, pairs[:0])
            if not isinstance(head, LinearHead) and len(earlier) < _CANDIDATE_ROWS:
                self.samples[key] = torch.cat([earlier, pairs])

    def pool(self, world_size: int) -> bool:
        """Add up the ranks' sums, in rank order so that all get the same bits. A collective.

        Returns whether a batch of this rank was left out for values that are not finite.
        """
        for key, pairs in self.samples.items():
            pairs = pairs.cpu()
            self.samples[key] = pairs[~pairs[:, 0].isnan()][:_SAMPLE_ROWS]
        ours = {key: one.sums.cpu() for key, one in self._tallies.items() if one.sums is not None}
        shares = _ranks.gather(ours, None) if world_size > 1 else [ours]
        keys = sorted({key for share in shares for key in share})
        totals = {
            key: torch.stack([one[key] for one in shares if key in one]).sum(0) for key in keys
        }
        self._sums = {key: total for key, total in totals.items() if total[0, 0] > 0}
        return any(tally.refused for tally in self._tallies.values())

    def correlations(self) -> dict[_Key, Tensor]:
        return {
            key: correlations(sums)
            for key, sums in self._sums.items()
            if not isinstance(self.heads[key[0]], LinearHead)
        }

    def scalars(self, prefix: str) -> dict[str, float]:
        return {
            f"{prefix}_{name}_{what}{suffix}": value
            for (name, suffix), sums in self._sums.items()
            for what, value in measures(self.heads[name], sums).items()
        }
