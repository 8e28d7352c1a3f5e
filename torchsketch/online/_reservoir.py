"""A small random sample of the whole stream's rows, which the weights do not learn from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch.linalg._precision import to_fp64
from torchsketch.linalg._random import derive_key, uniforms
from torchsketch.stream._accumulator import Layout

_EMPTY = 1 / 16  # the priority of an empty place, and so the largest share of rows held out
_MOST_ARRIVALS = 1 / 4  # of the capacity. Then the rows are copied, and the evicted ones dropped.

Select = Callable[[Tensor], Sequence[Tensor]]  # what to hold of the new rows at some indices


@dataclass(frozen=True, eq=False)
class Reservoir:
    """A bottom-k reservoir sample of held-out rows.

    Each row draws a uniform priority, and the lowest stay. Forgetting raises the earlier ones.
    """

    SAVED: ClassVar = ("key", "priorities", "decays", "rows")
    SAVED_AS: ClassVar = {"priorities": "tickets"}

    key: int
    # In float64:
    priorities: Tensor  # ascending
    decays: Tensor  # what forgetting has multiplied each row's weight by since its step
    rows: tuple[Tensor, ...]
    # Copying all rows in each step would take a fifth of its time, so new ones wait here.
    arrivals: tuple[tuple[Tensor, ...], ...] = ()
    places: Tensor | None = None  # of the priorities' rows, among `rows` and then `arrivals`

    @classmethod
    def empty(cls, layout: Layout, seed: int, n_rows: int) -> Reservoir:
        ones = to_fp64(layout.zeros(n_rows)) + 1
        rows = tuple(layout.zeros(n_rows, width) for width in layout.widths)
        return cls(derive_key(seed), ones * _EMPTY, ones, rows)

    @cached_property
    def count(self) -> int:
        """The number of rows that are held."""
        return int((self.priorities < _EMPTY).sum())

    def held(self) -> tuple[Tensor, ...]:
        """Each view's held rows, in the order of their priorities."""
        return tuple(rows[: self.count] for rows in self.saved_form().rows)

    def saved_form(self) -> Reservoir:
        """The reservoir with ``rows`` in the order of their priorities, and no arrivals."""
        if self.places is None:
            return self
        places = self.places.to(self.rows[0].device)
        views = zip(self.rows, *self.arrivals, strict=True)
        rows = tuple(torch.cat(pieces).index_select(0, places) for pieces in views)
        return Reservoir(self.key, self.priorities, self.decays, rows)

    def update(
        self, n_rows: int, decay: float, select: Select, chances: Tensor | float = 1.0
    ) -> tuple[Reservoir, Tensor]:
        """Offer a step's rows. Returns the new reservoir, and a mask with 0 for those it holds.

        ``chances`` are at most 1, and make a row so much less likely to be held.
        """
        key, raised = derive_key(self.key), (self.priorities / max(decay, 1e-300)).clamp_max(_EMPTY)
        aged = replace(self, key=key, priorities=raised, decays=self.decays * decay)
        drawn = uniforms(self.key, n_rows, self.priorities.device).double() / chances
        after, chosen = aged._keep_lowest(drawn, torch.ones_like(drawn), select)
        mask = self.rows[0].new_ones(len(chosen) + n_rows)
        return after, mask.index_fill_(0, chosen.to(mask.device), 0)[len(chosen) :]

    def merge(self, other: Reservoir) -> Reservoir:
        theirs, ours = other.saved_form().rows, replace(self, key=derive_key(self.key, other.key))
        offered = other.priorities, other.decays
        return ours._keep_lowest(*offered, lambda at: [rows[at] for rows in theirs])[0]

    def _keep_lowest(
        self, priorities: Tensor, decays: Tensor, select: Select
    ) -> tuple[Reservoir, Tensor]:
        """Keep the rows of lowest priority, and give their indices among the held and then new."""
        capacity, device = len(self.priorities), priorities.device
        ranked = torch.cat([self.priorities, priorities]).sort(stable=True)
        lowest, order = ranked.values[:capacity], ranked.indices[:capacity]
        # To learn which rows enter would wait for an accelerator, so there all of them arrive.
        arriving = torch.arange(len(priorities), device=device)
        arriving = arriving[priorities <= lowest[-1]] if priorities.is_cpu else arriving
        stored = capacity + sum(len(views[0]) for views in self.arrivals)
        earlier = torch.arange(capacity, device=device) if self.places is None else self.places
        added = torch.arange(stored, stored + len(arriving), device=device)
        later = earlier.new_zeros(len(priorities)).scatter_(0, arriving, added)
        arrived = [tuple(select(arriving.to(self.rows[0].device)))] if len(arriving) else []
        after = replace(
            self,
            priorities=lowest,
            decays=torch.cat([self.decays, decays])[order],
            arrivals=(*self.arrivals, *arrived),
            places=torch.cat([earlier, later])[order],
        )
        is_crowded = stored + len(arriving) > (1 + _MOST_ARRIVALS) * capacity
        return after.saved_form() if is_crowded else after, order
