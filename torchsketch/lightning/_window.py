"""The rows of the current window: this rank's share, and the latest merge over all ranks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import torch

from torchsketch import Sketch
from torchsketch.capture._pairing import PairedRows
from torchsketch.heads._subspace_pass import Refinement
from torchsketch.stream import _ranks

_S = TypeVar("_S", bound=Sketch)


@dataclass(frozen=True, eq=False)
class Pooled:
    """The rows of all ranks at one moment. It is the same on every rank."""

    epoch: int | None
    sketch: Sketch
    passes: Mapping[str, Refinement]  # by head name


class Window:
    """Updates touch only this rank's share. ``pool`` and ``open`` are collectives."""

    def __init__(self, sketch: Sketch) -> None:
        self._blank = sketch.clone().reset()
        self._world_size = 1
        self.restore(Pooled(None, sketch.clone(), {}))

    @property
    def blank(self) -> Sketch:
        """An empty sketch with the window's settings."""
        return self._blank.clone()

    def restore(self, pooled: Pooled) -> None:
        self._pooled = pooled
        self._stale = False
        self._failure: str | None = None
        self.epoch = pooled.epoch
        self.sketch = pooled.sketch.clone()
        self._passes = {name: one.clone() for name, one in pooled.passes.items()}
        self._replicated = True

    def join(self, rank: int, world_size: int, device: torch.device) -> bool:
        """Take a place among the ranks, and say whether the rows had to change device.

        After ``restore`` every rank holds the same rows. Only the first keeps them.
        """
        self._world_size = world_size
        if not self._replicated:
            return False
        self._replicated = False
        shares = [self.sketch, *self._passes.values()]
        device = self._blank.device or device
        moves = any(sketch.device not in (None, device) for sketch in shares)
        if moves:
            for sketch in [*shares, self._pooled.sketch, *self._pooled.passes.values()]:
                sketch.to(device)
        if rank > 0:
            for sketch in shares:
                sketch.reset()
        return moves

    def open(self, passes: Mapping[str, Refinement]) -> None:
        """Drop the rows so far, and start the given refinement passes."""
        self.sketch = self.blank
        # Sums can be merged only if every rank has the very same basis.
        self._passes = {
            name: _ranks.broadcast(one, None) if self._world_size > 1 else one
            for name, one in passes.items()
        }

    def advance(self, epoch: int) -> None:
        """Note a step. Every rank does, with or without rows, so they agree on when to merge."""
        self.epoch = epoch
        self._stale = True

    def update(self, rows: PairedRows) -> None:
        if self._failure is None:
            for sketch in [self.sketch, *self._passes.values()]:
                sketch.update(rows.x, rows.y, weight=rows.weight)

    def defer(self, error: Exception) -> bool:
        """Keep ``error`` for the next merge if raising it now would strand other ranks."""
        if self._world_size > 1 and self._failure is None:
            self._failure = f"{type(error).__name__}: {error}"
        return self._world_size > 1

    def pool(self) -> Pooled:
        if self._stale:
            sketch = self._merge(self.sketch)
            passes = {name: self._merge(one) for name, one in self._passes.items()}
            self._pooled, self._stale = Pooled(self.epoch, sketch, passes), False
        return self._pooled

    def peek(self) -> Pooled:
        """The most that is known without communication."""
        return self.pool() if self._world_size == 1 else self._pooled

    def _merge(self, sketch: _S) -> _S:
        if self._world_size == 1:  # a process group may still exist, for independent trainers
            return sketch.clone()
        return _ranks.merged(sketch, None, self._failure)
