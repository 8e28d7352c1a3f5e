"""FD-AMM: Frequent Directions on the two views side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torchsketch.accumulators.directions._accumulator import Directions
from torchsketch.accumulators.directions._uncertified import empty_directions
from torchsketch.linalg._block import Block
from torchsketch.linalg._rows import DenseRows, JoinedRows, Rows
from torchsketch.stream._accumulator import Layout, Product, Step


@dataclass(frozen=True, eq=False)
class Joint(Product):
    """One Frequent Directions of ``[x, y]``. It holds all three blocks, under the name ``"xy"``."""

    SAVED: ClassVar = ("directions",)

    x_width: int
    directions: Directions

    @classmethod
    def empty(cls, layout: Layout, settings: Mapping[str, Any]) -> Joint:
        joined = layout._replace(widths=(sum(layout.widths),))
        return cls("xy", layout.widths[0], empty_directions("xx", joined, settings))

    def add_rows(self, views: tuple[Rows, ...], decay: float) -> Joint:
        return replace(self, directions=self.directions.add_rows((_join_views(views),), decay))

    @classmethod
    def update_all(cls, members: Sequence[Joint], steps: Sequence[Step]) -> Sequence[Joint]:
        views = [(_join_views(step.rows),) for step in steps]
        held = [one.directions for one in members]
        after = held[0].step_all(held, views, steps[0].decay)
        return [replace(one, directions=own) for one, own in zip(members, after, strict=True)]

    def add_product(self, other: Joint) -> Joint:
        return replace(self, directions=self.directions.add_product(other.directions))

    def compact(self) -> Joint:
        return replace(self, directions=self.directions.compact())

    def block(self, name: str) -> Block:
        rows = (whole := self.directions.block("xx")).left
        factor = {"x": rows[:, : self.x_width], "y": rows[:, self.x_width :]}
        # The joint error lies between 0 and Δ·I, so a block off its diagonal is at most Δ/2.
        bound = whole.error_bound and whole.error_bound / (2 if name == "xy" else 1)
        left, right = factor[name[0]], factor[name[1]]
        return replace(whole, left=left, right=right, error_bound=bound, symmetric=left is right)


def _join_views(views: tuple[Rows, ...]) -> Rows:
    """The rows of two views side by side, as one dense matrix if both are dense."""
    joined = JoinedRows(*views)
    return DenseRows.of(joined) if all(isinstance(view, DenseRows) for view in views) else joined
