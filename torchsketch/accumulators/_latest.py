"""The last rows of a stream, on which a head under ``detrend`` sees the features as they are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch.stream._accumulator import Accumulator, Layout, Merge, Step

# In benchmarks.training twice as many gain about a point, and from 1,024 on some are too old.
ROWS = 256


@dataclass(frozen=True, eq=False)
class Latest(Accumulator):
    """Each view's last rows, weighted and centred step by step. Zeros stand for those not seen."""

    SAVED: ClassVar = ("rows",)
    OPTIONAL: ClassVar = True

    rows: tuple[Tensor, ...]

    @classmethod
    def empty(cls, layout: Layout) -> Latest:
        return cls(tuple(layout.zeros(ROWS, width) for width in layout.widths))

    def update(self, step: Step) -> Latest:
        fresh = step.about_own_mean(ROWS)
        if (count := len(fresh[0])) == ROWS:
            return Latest(fresh)
        pairs = zip(self.rows, fresh, strict=True)
        rows = tuple(torch.cat([old[count:], new]) for old, new in pairs)
        if step.decay != 1:
            for one in rows:
                one[:-count] *= step.decay**0.5
        return Latest(rows)

    def merge(self, other: Latest, merge: Merge) -> Latest:
        """The streams ran side by side, so each gives its last rows in proportion to its weight."""
        theirs = round(ROWS * merge.theirs.moments.weight / merge.moments.weight)
        pairs = zip(self.rows, other.rows, strict=True)
        return Latest(tuple(torch.cat([a[theirs:], b[ROWS - theirs :]]) for a, b in pairs))
