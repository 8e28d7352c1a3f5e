"""What FD and COD drop: the rows hashed into buckets, for ranks and similarities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._memory import require_memory
from torchsketch.linalg._alignment import Alignments, Hashed, hashed_alignments
from torchsketch.linalg._deflation import deflate
from torchsketch.linalg._folding import Folding
from torchsketch.linalg._hashing import BLOCK, BLOCKS, BUCKETS, Places
from torchsketch.linalg._precision import Floats, from_host, to_host, widened
from torchsketch.linalg._random import derive
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.linalg._spectrum import Hashing, Range, unhashed_rank
from torchsketch.stream._accumulator import Layout

# The setting of a sketch whose tail the callback turned on. A merge may drop such a tail.
OPTIONAL = "optional"

RANK_ACCURACY = 0.2  # when the rank is more than the buckets can show
_SPARSE_ROWS = 1024  # that are expanded at a time

# In float32 a view takes 16 MiB at most. With several views, 2 MiB of that are for the kept rows.
_ALONE, _TOGETHER = Folding(4096, (2039, 2053)), Folding(3584, (1787, 1789))
_KEPT_ENTRIES = 2**19


@dataclass(frozen=True, eq=False)
class Tail:
    """A CountSketch of the rows.

    The strongest directions would make most of the noise in a similarity. So several views first
    rotate those into a few rows that are kept whole.
    """

    SAVED: ClassVar = ("key", "count", "kept", "buckets", "scales", "diagonal")

    widths: tuple[int, ...]
    key: int
    count: int  # of the rows that were hashed
    kept: tuple[Tensor, ...]
    buckets: tuple[tuple[Tensor, ...], ...]  # by view and block, so that a step copies only some
    scales: tuple[float, ...]  # what forgetting has still to do to each block
    diagonal: Tensor  # Σ‖x‖²‖y‖² over the hashed rows, for each two views, in float64

    @classmethod
    def empty(cls, layout: Layout, seed: int) -> Tail:
        widths = layout.widths
        folding = _ALONE if len(widths) == 1 else _TOGETHER
        n_kept = 0 if len(widths) == 1 else min(8 * len(widths), 32, _KEPT_ENTRIES // max(widths))
        require_memory(
            2 * BUCKETS * sum(map(folding.columns, widths)) * layout.dtype.itemsize,
            layout.device,
            f"The hashed rows of {len(widths)} views",
            "Use fewer views.",
        )
        return cls(
            widths,
            derive(seed, "tail"),
            0,
            tuple(layout.zeros(n_kept, width) for width in widths),
            tuple((layout.zeros(BLOCK, folding.columns(width)),) * BLOCKS for width in widths),
            (1.0,) * BLOCKS,
            widened(layout.zeros(len(widths), len(widths))),
        )

    def extend(self, views: Sequence[Rows], decay: float) -> Tail:
        """Scale the products by ``decay``, and add those of ``views``."""
        tail = self if decay == 1 else self._aged(decay)
        if len(dense := [view for view in views if isinstance(view, DenseRows)]) == len(views):
            # Few kept rows have yet found their directions at the start.
            return tail._with_dense(dense, 1 if self.count else 3)
        for start in range(0, views[0].shape[0], _SPARSE_ROWS):
            tail = tail._hashed([view[start : start + _SPARSE_ROWS] for view in views])
        return tail

    def merge(self, other: Tail) -> Tail:
        # With new signs, so that shards of one seed are independent.
        tail = replace(self, key=derive(self.key, other.key))
        if len(other.kept[0]):
            tail = tail._with_dense([DenseRows.of(rows) for rows in other.kept], 3)
        theirs = [other._occupied(view) for view in range(len(self.widths))]
        places = tail._places(len(theirs[0]))
        return replace(
            tail,
            count=tail.count + other.count,
            buckets=tuple(map(tail._added, tail.buckets, theirs, [places] * len(theirs))),
            scales=tail._scales_after(places.blocks),
            diagonal=tail.diagonal + other.diagonal,
        )

    def alignments(self, traces: Tensor) -> Alignments:
        """For the views scaled to a trace of 1, given their ``traces`` on the host."""
        units = [trace**-0.5 if trace > 0 else 0.0 for trace in traces.tolist()]
        views = [
            Hashed(kept * unit, self._folding.halves(self._stacked(view).mul_(unit), width))
            for view, (kept, width, unit) in enumerate(
                zip(self.kept, self.widths, units, strict=True)
            )
        ]
        squares = from_host(np.square(units), self.diagonal.device, self.diagonal.dtype)
        found = hashed_alignments(views, self.diagonal * squares * squares[:, None])
        folded = max(self.widths) > self._folding.most
        unshared = 0.0 if folded else min(1.0, BUCKETS / max(self.count, 1))
        return found._replace(spread=found.spread * math.sqrt(1 - unshared))

    def effective_rank(
        self, view: int, rows: float, most: int, leading: Sequence[float] | Floats = ()
    ) -> Range:
        """Given the effective ``rows``, the ``most`` that the rank can be, and any known values."""
        stacked, width, n_kept = widened(self._stacked(view)), self.widths[view], len(self.kept[0])
        values = _eigenvalues(stacked)[::-1]
        if self.count > BUCKETS or width > self._folding.most:
            values[: len(leading)] = leading
        # Rounding of the rows, and then of their Gram matrix.
        noise = (8 * torch.finfo(self.kept[0].dtype).eps) ** 2 + 2.0**-48
        found = unhashed_rank(
            values[values > noise * values.sum()],
            _eigenvalues(stacked[:n_kept]).clip(0),
            Hashing(rows, BUCKETS) if self.count > BUCKETS else None,
            # A column is in both folds, so it collides as if it were one of twice as many.
            Hashing(2 * width, stacked.shape[1]) if width > self._folding.most else None,
            most,
        )
        # The theory takes the rows to be alike. If a few long ones carry the rank, those collide.
        squares = to_host(stacked[n_kept:].square().sum(1))
        long = squares.sum() ** 2 / max(squares @ squares, np.finfo(squares.dtype).tiny)
        few = BUCKETS / 8 < long < min(BUCKETS / 2, 2 * found.value)
        if few and min(self.count, rows) > BUCKETS:
            return found._replace(high=found.high * (1 + 2 * long / BUCKETS))
        return found

    @property
    def _folding(self) -> Folding:
        return _ALONE if len(self.widths) == 1 else _TOGETHER

    def _aged(self, decay: float) -> Tail:
        root = math.sqrt(decay)
        return replace(
            self,
            kept=tuple(rows * root for rows in self.kept),
            scales=tuple(scale * root for scale in self.scales),
            diagonal=self.diagonal * decay**2,
        )

    def _with_dense(self, views: Sequence[DenseRows], rounds: int) -> Tail:
        kept: Sequence[Tensor] = self.kept
        for _ in range(rounds if len(kept[0]) else 0):
            kept, views = deflate(kept, views)
        return replace(self, kept=tuple(kept))._hashed(views)

    def _hashed(self, views: Sequence[Rows]) -> Tail:
        places = self._places(views[0].shape[0])
        pairs = zip(self.buckets, views, strict=True)
        buckets = tuple(self._added(blocks, self._folding(rows), places) for blocks, rows in pairs)
        diagonal = self.diagonal
        if len(views) > 1:
            squares = widened(torch.stack([rows.norms() for rows in views])).square_()
            diagonal = torch.addmm(diagonal, squares, squares.T).nan_to_num_()
        return replace(
            self,
            count=self.count + views[0].shape[0],
            buckets=buckets,
            scales=self._scales_after(places.blocks),
            diagonal=diagonal,
        )

    def _places(self, n_rows: int) -> Places:
        return Places.of(self.key, self.count, n_rows, self.kept[0])

    def _added(
        self, blocks: tuple[Tensor, ...], rows: Tensor, places: Places
    ) -> tuple[Tensor, ...]:
        after = list(blocks)
        # A view of several blocks would keep them all alive.
        add = Tensor.add_ if len(places.blocks) == 1 else Tensor.add
        for block, new in zip(places.blocks, places.sums(rows), strict=True):
            after[block] = add(new, blocks[block], alpha=self.scales[block])
        return tuple(after)

    def _scales_after(self, touched: list[int]) -> tuple[float, ...]:
        return tuple(1.0 if block in touched else old for block, old in enumerate(self.scales))

    def _occupied(self, view: int) -> Tensor:
        pairs = zip(self.buckets[view], self.scales, strict=True)
        return torch.cat([block * scale for block, scale in pairs])[: self.count]

    def _stacked(self, view: int) -> Tensor:
        return torch.cat([self._folding(DenseRows.of(self.kept[view])), self._occupied(view)])


def tail_setting(tail: object) -> dict[str, object]:
    optional = isinstance(tail, str) and tail == OPTIONAL
    return {"tail": OPTIONAL if optional else _arguments.flag("tail", tail)}


def _eigenvalues(rows: Tensor) -> Floats:
    rows = rows if len(rows) <= rows.shape[1] else rows.T
    return to_host(torch.linalg.eigvalsh(DenseRows.of(rows).gram))
