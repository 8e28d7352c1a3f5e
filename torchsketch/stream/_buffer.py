"""Chunks of rows, the buffer in which they wait for a step, and how many rows a step takes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch import _format
from torchsketch.inputs._matrices import Matrix
from torchsketch.linalg._precision import HOST, Integers, float64_device, from_host, narrowed
from torchsketch.linalg._sparse import SparseMatrix

# The fewest rows in a step. A shorter one spends its time on Python and on launching operations.
STEP_ROWS = 64

_MOST_CHUNKS = 256  # in a buffer before they are joined, since each append copies their tuple


class Chunk(NamedTuple):
    """The same rows in each view, in the sketch's dtype and on its device."""

    views: tuple[Matrix, ...]
    weights: Tensor | None = None  # in float64, or None when all are 1

    @classmethod
    def cat(cls, chunks: Sequence[Chunk]) -> Chunk:
        """Join chunks of equal sparsity. A single one is returned as it is."""
        if len(chunks) == 1:
            return chunks[0]
        views = tuple(
            torch.cat(pieces) if isinstance(pieces[0], Tensor) else SparseMatrix.cat(pieces)
            for pieces in zip(*(chunk.views for chunk in chunks), strict=True)
        )
        if all(chunk.weights is None for chunk in chunks):
            return cls(views)
        return cls(views, torch.cat([chunk.explicit_weights() for chunk in chunks]))

    @property
    def n_rows(self) -> int:
        return self.views[0].shape[0]

    @property
    def sparsity(self) -> tuple[bool, ...]:
        return tuple([isinstance(view, SparseMatrix) for view in self.views])

    def explicit_weights(self) -> Tensor:
        if self.weights is not None:
            return self.weights
        view = self.views[0]
        device = float64_device((view if isinstance(view, Tensor) else view.values).device)
        return torch.ones(self.n_rows, dtype=torch.float64, device=device)

    def rows(self, start: int, stop: int) -> Chunk:
        if start == 0 and stop >= self.n_rows:
            return self
        weights = None if self.weights is None else self.weights[start:stop]
        return Chunk(tuple(view[start:stop] for view in self.views), weights)

    def select(self, rows: Integers) -> Chunk:
        views = tuple(
            view.index_select(0, from_host(rows, view.device, torch.int64))
            if isinstance(view, Tensor)
            else view.select(rows)
            for view in self.views
        )
        if self.weights is None:
            return Chunk(views)
        return Chunk(views, self.weights[from_host(rows, self.weights.device, torch.int64)])

    def masked_last(self) -> Chunk:
        """Move the dense rows of weight 0 to the end, with no device synchronisation.

        They become copies of the first row, since they may hold NaN.
        """
        assert self.weights is not None
        order = (self.weights == 0).to(torch.uint8).argsort(stable=True)
        weights = self.weights.index_select(0, order)
        order = order.where(weights != 0, order[:1])
        dense = (view for view in self.views if isinstance(view, Tensor))
        return Chunk(tuple(view.index_select(0, order.to(view.device)) for view in dense), weights)

    def clone(self) -> Chunk:
        weights = None if self.weights is None else self.weights.clone()
        return Chunk(tuple([view.clone() for view in self.views]), weights)

    def dense(self) -> Chunk:
        views = tuple(view if isinstance(view, Tensor) else view.dense() for view in self.views)
        return Chunk(views, self.weights)


class Schedule(NamedTuple):
    """How many rows make a step.

    Dense rows make one from ``least`` rows on, and it takes up to ``most``. Sparse rows wait as in
    Wan and Zhang's Algorithm 4: for m rows or ``least``·m entries, where m is the larger width.
    """

    least: int
    most: int
    fixed: bool = False  # whether every dense step has to take exactly `most` rows

    @classmethod
    def on(cls, device: torch.device, width: int, least: int, most_on_cpu: int) -> Schedule:
        """Steps that stay in a CPU's cache, or long ones that spare an accelerator's launches."""
        # 2²⁷ entries hold each float32 temporary of a step to 512 MiB.
        most = most_on_cpu if device.type == "cpu" else max(most_on_cpu, min(4096, 2**27 // width))
        return cls(least, most)

    def load(self, chunk: Chunk) -> int:
        """How much of the buffer ``chunk`` fills."""
        return int(self._sparse_loads(chunk).sum()) if any(chunk.sparsity) else chunk.n_rows

    def step_ends(self, load: int, chunk: Chunk, *, may_wait: bool) -> list[int]:
        """The rows of ``chunk`` at which steps end, if the buffer holds ``load`` before it.

        Any rows after the last go to the buffer. Without ``may_wait``, no dense row is left over.
        """
        n_rows = chunk.n_rows
        if any(chunk.sparsity):
            capacity = self.least * max(self.least, *(view.shape[1] for view in chunk.views))
            running, ends = load + self._sparse_loads(chunk).cumsum(), []
            full = capacity
            while (last := int(np.searchsorted(running, full))) < n_rows:
                ends.append(last + 1)
                full = running[last] + capacity
            return ends
        if self.fixed:
            return list(range(max(1, self.most - load), n_rows + 1, self.most))
        if may_wait and load + n_rows < self.least:
            return []
        return even_cuts(n_rows, self.most)

    def _sparse_loads(self, chunk: Chunk) -> Integers:
        """Each row's entries in its densest view, and at least ``least``."""
        loads = np.full(chunk.n_rows, self.least)
        for view in chunk.views:
            loads = np.maximum(loads, view.shape[1] if isinstance(view, Tensor) else view.counts)
        return loads


def even_cuts(n_rows: int, most: int) -> list[int]:
    """The ends of the fewest pieces of about equal length that have at most ``most`` rows."""
    count = -(-n_rows // most)
    return [(index + 1) * n_rows // count for index in range(count)]


class Buffer(NamedTuple):
    """Copies of validated rows that wait for a step: not weighted or centred, of one sparsity."""

    chunks: tuple[Chunk, ...] = ()
    n_rows: int = 0
    load: int = 0

    @property
    def is_sparse(self) -> bool:
        return bool(self.chunks) and any(self.chunks[0].sparsity)

    def plus(self, chunk: Chunk, schedule: Schedule) -> Buffer:
        chunks = self.chunks if len(self.chunks) < _MOST_CHUNKS else (Chunk.cat(self.chunks),)
        n_rows, load = self.n_rows + chunk.n_rows, self.load + schedule.load(chunk)
        return Buffer((*chunks, chunk.clone()), n_rows, load)

    def state(self) -> dict[str, Any] | None:
        if not self.chunks:
            return None
        chunk = Chunk.cat(self.chunks)
        weights = None if chunk.weights is None else chunk.weights.to(HOST)
        return _format.export({"views": [_view_state(v) for v in chunk.views], "weights": weights})

    @classmethod
    def restore(
        cls, saved: Any, widths: tuple[int, ...], like: Tensor, schedule: Schedule
    ) -> Buffer:
        """Invert :meth:`state`, with the dtype and device of ``like``."""
        if saved is None:
            return cls()
        saved_views: list[Any] = _format.entry(saved, "views", (list, tuple))
        if len(saved_views) != len(widths):
            _format.damaged("views", f"is not a list of length {len(widths)}")
        views = tuple(_restore_view(*pair, like) for pair in zip(saved_views, widths, strict=True))
        count = views[0].shape[0]
        if count == 0 or any(view.shape[0] != count for view in views):
            _format.damaged("views", "do not hold the same rows")
        weights = None
        if _format.entry(saved, "weights", object) is not None:
            checked = _format.checked_tensor(saved["weights"], "weights", (count,))
            weights = narrowed(checked, float64_device(like.device), torch.float64)
            if weights.min() <= 0:
                _format.damaged("weights", "are not all positive")
        return cls().plus(Chunk(views, weights), schedule)


def _view_state(view: Matrix) -> Any:
    if isinstance(view, Tensor):
        return view
    offsets = torch.from_numpy(view.offsets)
    return {"offsets": offsets, "columns": view.columns, "values": view.values}


def _restore_view(saved: Any, width: int, like: Tensor) -> Matrix:
    def converted(tensor: Tensor) -> Tensor:
        return _format.restore(like.expand(tensor.shape), tensor, "views")

    if not isinstance(saved, dict):
        return converted(_format.checked_tensor(saved, "views", (None, width)))
    offsets, columns, values = (
        _format.checked_tensor(_format.entry(saved, key, Tensor), key, (None,))
        for key in ("offsets", "columns", "values")
    )
    starts = offsets.to(HOST, torch.int64).numpy().copy()
    ends_match = len(starts) > 0 and starts[0] == 0 and starts[-1] == len(columns) == len(values)
    if not ends_match or (np.diff(starts) < 0).any() or ((columns < 0) | (columns >= width)).any():
        _format.damaged("views", f"is not a sparse matrix of width {width}")
    columns = columns.to(like.device, torch.int64, copy=True)
    return SparseMatrix(starts, columns, converted(values), width)
