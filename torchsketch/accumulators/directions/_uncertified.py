"""FD and COD with ``certify=False``, whose steps are never judged or done again."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import torch

from torchsketch.accumulators.directions._accumulator import Directions, Views
from torchsketch.accumulators.directions._explore import EXPLORERS, explore
from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import read_together
from torchsketch.linalg._rows import DenseRows
from torchsketch.linalg._stack import by_sketch, by_view, groups
from torchsketch.stream._accumulator import Layout

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True, eq=False)
class Uncertified(Directions):
    """FD or COD by exploring steps, with no bound. Merges and sparse rows still use the shrink."""

    @classmethod
    def empty(cls, name: str, layout: Layout, settings: Mapping[str, Any]) -> Self:
        return super().empty(name, layout, {**settings, "shrink": "none"})

    @classmethod
    def step_all(cls, members: Sequence[Self], views: Sequence[Views], decay: float) -> list[Self]:
        """Scale each member by ``decay``, and add its ``views`` by an exploring step."""
        after, stacks = list(members), groups(map(cls._stack_key, members, views))
        found = []
        for stack in stacks:
            kept = by_view([members[index]._decay(decay).kept for index in stack])
            fresh = by_view([cast("tuple[DenseRows, ...]", views[index]) for index in stack])
            found.append(explore(kept, fresh, *members[stack[0]]._start_counts()))
        spectra = read_together([values for _, values in found])
        for stack, (kept_rows, _), spectrum in zip(stacks, found, spectra, strict=True):
            values = torch.from_numpy(spectrum).view(len(stack), -1)
            for index, rows, own in zip(stack, by_sketch(kept_rows), values, strict=True):
                after[index] = replace(members[index], kept=rows, values=own, filled=len(own))
        for index in set(range(len(after))).difference(*stacks):
            after[index] = members[index].add_rows(views[index], decay).compact()
        return after

    def block(self, name: str) -> Block:
        block = super().block(name)
        return replace(block, error_bound=None, failure_probability=0.0, is_projection=True)

    def _stack_key(self, views: Views) -> Hashable:
        """A key shared by sketches that can explore together, or None for sparse rows."""
        if not all(isinstance(view, DenseRows) for view in views):
            return None
        return self.size, self._start_counts(), *(view.shape for view in views)

    def _start_counts(self) -> tuple[int, int]:
        """How many kept rows and how many random mixtures the next step starts from.

        A mixture takes the place of each row that holds only rounding, so a rank that fits the size
        is found in full. Rows that have no spectrum yet all count, but may not be independent.
        """
        if not (values := self.values.numpy()).any():
            return self.filled, self.size + EXPLORERS
        # The eigenproblem has the squares of the rows' lengths for FD, and of the values for COD.
        level = max((16 * self._eps) ** 2, 64 * torch.finfo(torch.float64).eps)
        rank = int((values > level ** (1 / len(self.kept)) * values[0]).sum())
        return rank, self.size + EXPLORERS - rank


def empty_directions(name: str, layout: Layout, settings: Mapping[str, Any]) -> Directions:
    """An empty FD or COD accumulator of the block ``name``, certified if ``settings`` say so."""
    kind = Directions if settings.get("certify", True) else Uncertified
    return kind.empty(name, layout, settings)
