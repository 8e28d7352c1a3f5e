"""A small uniform sample of the centred rows, which the head never learns from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch.linalg._precision import widened
from torchsketch.linalg._random import derive, uniforms
from torchsketch.linalg._rows import DenseRows
from torchsketch.stream._accumulator import Layout

_EMPTY = 1 / 16  # the priority of an empty place, and so the largest share of rows held out


@dataclass(frozen=True, eq=False)
class Reservoir:
    """A bottom-k reservoir sample of held-out rows.

    Each row draws a uniform priority, and the lowest stay. Forgetting raises the earlier ones.
    """

    SAVED: ClassVar = ("key", "priorities", "rows")
    SAVED_AS: ClassVar = {"priorities": "tickets"}

    key: int
    priorities: Tensor  # in float64
    rows: tuple[Tensor, ...]

    @classmethod
    def empty(cls, layout: Layout, seed: int, n_rows: int) -> Reservoir:
        priorities = widened(layout.zeros(n_rows)) + _EMPTY
        return cls(derive(seed), priorities, tuple(layout.zeros(n_rows, w) for w in layout.widths))

    @cached_property
    def count(self) -> int:
        return int((self.priorities < _EMPTY).sum())

    def held(self) -> tuple[Tensor, ...]:
        filled = self.priorities.argsort(stable=True)[: self.count].to(self.rows[0].device)
        return tuple(rows.index_select(0, filled) for rows in self.rows)

    def sampled(self, views: Sequence[DenseRows], decay: float) -> tuple[Reservoir, Tensor]:
        """The reservoir after a step, and 0 for each of its rows that was held out, else 1."""
        drawn = uniforms(self.key, views[0].shape[0], self.priorities.device)
        aged = (self.priorities / max(decay, 1e-300)).clamp_max_(_EMPTY)
        rows = [view.matrix for view in views]
        after, chosen = self._lowest(torch.cat([aged, drawn]), rows, derive(self.key))
        return after, rows[0].new_ones(len(aged) + len(drawn)).index_fill_(0, chosen, 0)[
            len(aged) :
        ]

    def merged(self, other: Reservoir) -> Reservoir:
        priorities = torch.cat([self.priorities, other.priorities])
        return self._lowest(priorities, other.rows, derive(self.key, other.key))[0]

    def _lowest(
        self, priorities: Tensor, views: Sequence[Tensor], key: int
    ) -> tuple[Reservoir, Tensor]:
        """Of the rows held and then ``views``, those of the lowest priorities, and their places."""
        lowest, order = (one[: len(self.priorities)] for one in priorities.sort(stable=True))
        order = order.to(views[0].device)
        pairs = zip(self.rows, views, strict=True)
        rows = tuple(torch.cat(pair).index_select(0, order) for pair in pairs)
        return Reservoir(key, lowest, rows), order
