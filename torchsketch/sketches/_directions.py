"""The accumulator of Frequent Directions (one view) and Co-occurring Directions (two views)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch._memory import require_memory
from torchsketch.linalg._block import Block
from torchsketch.linalg._iteration import compress
from torchsketch.linalg._precision import HOST
from torchsketch.linalg._random import derive
from torchsketch.linalg._rows import DenseRows, Rows, as_tiles, tile_count
from torchsketch.linalg._rules import cut_spectrum
from torchsketch.linalg._shrink import shrink, shrink_by_qr
from torchsketch.stream._accumulator import Accumulator, Layout
from torchsketch.stream._waiting import STEP_ROWS

# A sketch's failure probability is split evenly over this many verifications, so that it still
# holds after merges. The bound's width grows only with the logarithm of this number.
_VERIFICATIONS = 2**24


def longest_step(size: int) -> int:
    """The most fresh rows that one shrink takes.

    Twice the size is as fast as the size itself and loses less. Beyond that, the small
    eigenproblem costs more than is saved.
    """
    return max(2 * size, STEP_ROWS)


@dataclass(frozen=True, eq=False)
class Directions(Accumulator):
    """A buffer per view: ``size`` kept rows, and the fresh rows that the next shrink takes in."""

    SAVED: ClassVar = ("kept", "values", "filled", "error_bound", "slack", "key", "risk")

    rule: str
    failure_probability: float
    key: int  # of the next simultaneous iteration
    kept: tuple[DenseRows, ...]  # (size, width) each
    values: Tensor  # (size,) on the host: the spectrum that the last shrink left
    filled: int = 0  # kept rows beyond this are zero
    error_bound: float = 0.0  # Δ
    slack: float = 0.0
    risk: float = 0.0  # the chance that a verification in error_bound was wrong
    fresh: tuple[DenseRows, ...] = ()

    @classmethod
    def empty(
        cls, layout: Layout, size: int, shrink: str, seed: int = 0, failure_probability: float = 0.0
    ) -> Directions:
        require_memory(
            # The buffer in the sketch's dtype and, in a shrink by QR, twice in float64.
            2 * size * sum(layout.widths) * (layout.dtype.itemsize + 16)
            + 32 * min(2 * size, max(layout.widths)) ** 2,
            layout.device,
            f"A sketch of size {size:,} at widths {layout.widths}",
            "Use a smaller size.",
        )
        kept = tuple(
            DenseRows(as_tiles(layout.zeros(size, width), tile_count(width, size)).contiguous())
            for width in layout.widths
        )
        values = torch.zeros(size, dtype=torch.float64, device=HOST)
        return cls(shrink, failure_probability, derive(seed), kept, values)

    @property
    def size(self) -> int:
        return len(self.values)

    def extend(self, views: tuple[Rows, ...], decay: float) -> Directions:
        aged = self if decay == 1 else self._aged(decay)
        if all(isinstance(view, DenseRows) for view in views) or views[0].shape[0] <= 2 * self.size:
            # A dense view beside a sparse one comes in steps far too long for one shrink.
            most = longest_step(self.size)
            while views[0].shape[0] > most:
                aged = aged._with_fresh(tuple(view[:most] for view in views)).compact()
                views = tuple(view[most:] for view in views)
            return aged._with_fresh(views)
        risk = self.failure_probability / _VERIFICATIONS
        rows, error = compress(views, self.size, self.key, risk)
        return replace(
            aged._with_fresh(tuple(map(DenseRows.of, rows))),
            error_bound=aged.error_bound + error,
            risk=self.risk + risk,
            key=derive(self.key),
        )

    def merge(self, other: Directions) -> Directions:
        return replace(
            self._with_fresh(other._buffers()),
            error_bound=self.error_bound + other.error_bound,
            slack=self.slack + other.slack,
            risk=self.risk + other.risk,
            key=derive(self.key, other.key),
        )

    def compact(self) -> Directions:
        count = self.filled + self.fresh[0].shape[0]
        if count <= self.size:
            pairs = zip(self.kept, self._buffers(), strict=True)
            kept = tuple(old.refilled(buffer.matrix) for old, buffer in pairs)
            return replace(self, kept=kept, filled=count, fresh=())
        rule = partial(cut_spectrum, size=self.size, rule=self.rule, slack=self.slack)
        # While the rank fits, the threshold is rounding noise and the fast path would only decline.
        noise = torch.finfo(self.kept[0].tiles.dtype).eps * float(self.values.sum())
        if self.error_bound < noise:
            kept, cut = shrink_by_qr(self.kept, self.fresh, rule)
        else:
            kept, cut = shrink(self.kept, self.values, self.fresh, rule)
        values = torch.zeros_like(self.values)
        values[: len(cut.kept)] = torch.from_numpy(cut.kept)
        return replace(
            self,
            kept=kept,
            values=values,
            filled=self.size,
            error_bound=self.error_bound + cut.threshold,
            slack=cut.slack,
            fresh=(),
        )

    def block(self, name: str) -> Block:
        rows = [buffer.matrix for buffer in self._buffers()]
        return Block(rows[0], rows[-1], self.error_bound, self.risk, len(rows) == 1)

    def _buffers(self) -> tuple[DenseRows, ...]:
        kept = tuple(rows[: self.filled] for rows in self.kept)
        return tuple(map(DenseRows.above, kept, self.fresh)) if self.fresh else kept

    def _with_fresh(self, views: tuple[Rows, ...]) -> Directions:
        fresh = tuple(v if isinstance(v, DenseRows) else DenseRows.of(v.dense()) for v in views)
        if self.fresh:
            fresh = tuple(map(DenseRows.above, self.fresh, fresh))
        return replace(self, fresh=fresh)

    def _aged(self, decay: float) -> Directions:
        """Only a compact accumulator is ever aged, so there are no fresh rows to scale."""
        return replace(
            self,
            kept=tuple(DenseRows(rows.tiles * math.sqrt(decay)) for rows in self.kept),
            values=self.values * decay,
            error_bound=self.error_bound * decay,
            slack=self.slack * decay,
        )
