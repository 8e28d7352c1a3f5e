"""A small uniform sample of the centred rows, which the head never learns from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsketch.linalg._precision import HOST, Floats, from_host
from torchsketch.linalg._random import derive, generator
from torchsketch.linalg._rows import DenseRows
from torchsketch.stream._accumulator import Layout

ROWS = 256  # as many as a default step has, so the sample at most doubles the rows in a state
_EMPTY = 1 / 16  # the priority of an empty place, and so the largest share of rows held out


@dataclass(frozen=True, eq=False)
class Reservoir:
    """A bottom-k reservoir sample of held-out rows.

    Each row draws a uniform priority, and the lowest stay. Forgetting raises the earlier ones.
    """

    SAVED: ClassVar = ("key", "priorities", "rows")
    SAVED_AS: ClassVar = {"priorities": "tickets"}

    key: int
    priorities: Tensor  # on the host
    rows: tuple[Tensor, ...]

    @classmethod
    def empty(cls, layout: Layout, seed: int) -> Reservoir:
        priorities = torch.full((ROWS,), _EMPTY, dtype=torch.float64, device=HOST)
        return cls(derive(seed), priorities, tuple(layout.zeros(ROWS, w) for w in layout.widths))

    @property
    def count(self) -> int:
        return int((self.priorities < _EMPTY).sum())

    def held(self) -> tuple[Tensor, ...]:
        filled = self._index(np.flatnonzero(self.priorities.numpy() < _EMPTY))
        return tuple(rows.index_select(0, filled) for rows in self.rows)

    def sampled(self, views: Sequence[DenseRows], decay: float) -> tuple[Reservoir, Tensor]:
        """The reservoir after a step, and 0 for each of its rows that was held out, else 1."""
        drawn = generator(self.key).random(views[0].shape[0])
        aged = np.minimum(self.priorities.numpy() / max(decay, 1e-300), _EMPTY)
        after, taken = self._admitted(aged, drawn, views, derive(self.key))
        mask = np.ones(len(drawn))
        mask[taken] = 0
        return after, from_host(mask, self.rows[0].device, self.rows[0].dtype)

    def merged(self, other: Reservoir) -> Reservoir:
        views = [DenseRows(rows) for rows in other.rows]
        key = derive(self.key, other.key)
        return self._admitted(self.priorities.numpy().copy(), other.priorities.numpy(), views, key)[
            0
        ]

    def _admitted(
        self, priorities: Floats, drawn: Floats, views: Sequence[DenseRows], key: int
    ) -> tuple[Reservoir, np.ndarray]:
        count = min(ROWS, len(drawn))
        worst, best = (
            (-priorities).argsort(kind="stable")[:count],
            drawn.argsort(kind="stable")[:count],
        )
        wins = drawn[best] < priorities[worst]
        places, taken, rows = worst[wins], best[wins], self.rows
        if len(taken):
            priorities[places] = drawn[taken]
            chosen = (v.matrix.index_select(0, self._index(taken)) for v in views)
            pairs = zip(rows, chosen, strict=True)
            rows = tuple(old.index_copy(0, self._index(places), new) for old, new in pairs)
        return Reservoir(key, torch.from_numpy(priorities), rows), taken

    def _index(self, places: np.ndarray) -> Tensor:
        return from_host(places, self.rows[0].device, torch.int64)
