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

ROWS = 256
_EMPTY = 1 / 16  # the ticket of an empty place, so at most this share of a step is withheld


@dataclass(frozen=True, eq=False)
class Reservoir:
    """Every row draws a ticket, and the lowest stay. Forgetting raises the earlier tickets."""

    SAVED: ClassVar = ("key", "tickets", "rows")

    key: int
    tickets: Tensor  # on the host
    rows: tuple[Tensor, ...]

    @classmethod
    def empty(cls, layout: Layout, seed: int) -> Reservoir:
        tickets = torch.full((ROWS,), _EMPTY, dtype=torch.float64, device=HOST)
        return cls(derive(seed), tickets, tuple(layout.zeros(ROWS, w) for w in layout.widths))

    @property
    def count(self) -> int:
        return int((self.tickets < _EMPTY).sum())

    def held(self) -> tuple[Tensor, ...]:
        filled = self._index(np.flatnonzero(self.tickets.numpy() < _EMPTY))
        return tuple(rows.index_select(0, filled) for rows in self.rows)

    def offered(self, views: Sequence[DenseRows], decay: float) -> tuple[Reservoir, Tensor]:
        """The reservoir after a step, and 0 for each of its rows that was withheld, else 1."""
        drawn = generator(self.key).random(views[0].shape[0])
        aged = np.minimum(self.tickets.numpy() / max(decay, 1e-300), _EMPTY)
        after, taken = self._admitted(aged, drawn, views, derive(self.key))
        learned = np.ones(len(drawn))
        learned[taken] = 0
        return after, from_host(learned, self.rows[0].device, self.rows[0].dtype)

    def merged(self, other: Reservoir) -> Reservoir:
        views = [DenseRows.of(rows) for rows in other.rows]
        key = derive(self.key, other.key)
        return self._admitted(self.tickets.numpy().copy(), other.tickets.numpy(), views, key)[0]

    def _admitted(
        self, tickets: Floats, drawn: Floats, views: Sequence[DenseRows], key: int
    ) -> tuple[Reservoir, np.ndarray]:
        count = min(ROWS, len(drawn))
        worst, best = (
            (-tickets).argsort(kind="stable")[:count],
            drawn.argsort(kind="stable")[:count],
        )
        wins = drawn[best] < tickets[worst]
        places, taken, rows = worst[wins], best[wins], self.rows
        if len(taken):
            tickets[places] = drawn[taken]
            chosen = (DenseRows(v.tiles.index_select(1, self._index(taken))).matrix for v in views)
            pairs = zip(rows, chosen, strict=True)
            rows = tuple(old.index_copy(0, self._index(places), new) for old, new in pairs)
        return Reservoir(key, torch.from_numpy(tickets), rows), taken

    def _index(self, places: np.ndarray) -> Tensor:
        return from_host(places, self.rows[0].device, torch.int64)
