"""The last rows of a stream, which show a head under ``detrend`` the features as they are now."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch.stream._accumulator import Accumulator, Layout, Merge, Step
from torchsketch.stream._schedule import STEP_ROWS

# The rows that are kept. Twice as many gain the heads of benchmarks.training about a point, and
# from 1,024 on some of them are too old to help.
ROWS = 256


@dataclass(frozen=True, eq=False)
class Latest(Accumulator):
    """Each view's last rows, weighted and centred batch by batch. Zeros stand for those not seen.

    Short batches are centred together.
    """

    SAVED: ClassVar = ("rows",)
    OPTIONAL: ClassVar = True

    rows: tuple[Tensor, ...]

    @classmethod
    def empty(cls, layout: Layout) -> Latest:
        return cls(tuple(layout.zeros(ROWS, width) for width in layout.widths))

    def update(self, step: Step) -> Latest:
        stop = count = step.rows[0].shape[0]
        pieces: list[tuple[Tensor, ...]] = []
        for start in reversed([0, *step.ends]):
            if count - stop < ROWS and (stop - start >= STEP_ROWS or start == 0):
                pieces.insert(0, step.about_own_mean(max(start, stop - ROWS), stop))
                stop = start
        if count < ROWS:
            pieces.insert(0, tuple(old * step.decay**0.5 for old in self.rows))
        extra = sum(len(piece[0]) for piece in pieces) - ROWS
        views = zip(*pieces, strict=True)
        return Latest(tuple(torch.cat([first[extra:], *others]) for first, *others in views))

    def merge(self, other: Latest, merge: Merge) -> Latest:
        """Keep each stream's last rows in proportion to its weight, as they ran side by side."""
        theirs = round(ROWS * merge.theirs.moments.weight / merge.moments.weight)
        pairs = zip(self.rows, other.rows, strict=True)
        return Latest(tuple(torch.cat([a[theirs:], b[ROWS - theirs :]]) for a, b in pairs))
