"""Rows that wait until there are enough of them to be worth a step of the algorithm."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch._matrices import Matrix
from torchsketch.linalg._precision import HOST, Integers, float64_device, narrowed
from torchsketch.linalg._sparse import SparseMatrix
from torchsketch.stream import _format
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._slab import Slab, concatenate

# Fewer rows than this make a step whose time goes to calls, not to arithmetic.
STEP_ROWS = 64

_MOST_PIECES = 256


def longest_dense_step(layout: Layout, on_cpu: int) -> int:
    """A CPU wants steps that stay in its cache. An accelerator wants few waits and launches."""
    if layout.device.type == "cpu":
        return on_cpu
    return max(on_cpu, min(4096, 2**27 // max(layout.widths)))


class Schedule(NamedTuple):
    """How many rows make a step.

    Dense rows make one from ``least`` rows on, and it takes up to ``most``. Sparse rows wait as in
    Wan and Zhang's Algorithm 4: for m rows or ``least``·m entries, where m is the larger width.
    """

    least: int
    most: int
    tiles: tuple[int, ...]  # for each view, how many its centred dense rows are cut into
    fixed: bool = False  # whether every dense step has to take exactly `most` rows

    def loads(self, batch: Slab) -> Integers:
        """What each row of a sparse batch takes of the ``least``·m that a step holds."""
        loads = np.full(batch.n_rows, self.least)
        for view in batch.views:
            loads = np.maximum(loads, view.shape[1] if isinstance(view, Tensor) else view.counts)
        return loads

    def fit(self, load: int, batch: Slab) -> tuple[int, int | None]:
        """The rows of ``batch`` that fit on top of ``load``, and the new load, or None if full."""
        if not any(batch.sparsity):
            count = min(batch.n_rows, max(1, self.most - load))
            return count, load + count if load + count < self.least else None
        width = max(self.least, *(view.shape[1] for view in batch.views))
        running = load + self.loads(batch.rows(0, width)).cumsum()
        last = int(np.searchsorted(running, self.least * width))
        return (last + 1, None) if last < len(running) else (last, int(running[-1]))


class Waiting(NamedTuple):
    """Copies of the callers' rows, neither weighted nor centred, all of one sparsity."""

    pieces: tuple[Slab, ...] = ()
    load: int = 0

    def plus(self, batch: Slab, load: int) -> Waiting:
        pieces = self.pieces if len(self.pieces) < _MOST_PIECES else (concatenate(self.pieces),)
        return Waiting((*pieces, batch.clone()), load)

    def state(self) -> dict[str, Any] | None:
        if not self.pieces:
            return None
        batch = concatenate(self.pieces)
        weights = None if batch.weights is None else batch.weights.to(HOST)
        return _format.export({"views": [_view_state(v) for v in batch.views], "weights": weights})

    @classmethod
    def restore(cls, saved: Any, layout: Layout, schedule: Schedule) -> Waiting:
        if saved is None:
            return cls()
        saved_views: list[Any] = _format.entry(saved, "views", (list, tuple))
        if len(saved_views) != len(layout.widths):
            _format.damaged("views", f"is not a list of length {len(layout.widths)}")
        views = tuple(
            _restore_view(view, width, layout)
            for view, width in zip(saved_views, layout.widths, strict=True)
        )
        count = views[0].shape[0]
        if count == 0 or views[-1].shape[0] != count:
            _format.damaged("views", "do not hold the same rows")
        weights = None
        if _format.entry(saved, "weights", object) is not None:
            checked = _format.checked_tensor(saved["weights"], "weights", (count,))
            weights = narrowed(checked, float64_device(layout.device), torch.float64)
            if weights.min() <= 0:
                _format.damaged("weights", "are not all positive")
        batch = Slab(views, weights)
        return cls((batch,), int(schedule.loads(batch).sum()) if any(batch.sparsity) else count)


def _view_state(view: Matrix) -> Any:
    if isinstance(view, Tensor):
        return view
    offsets = torch.from_numpy(view.offsets)
    return {"offsets": offsets, "columns": view.columns, "values": view.values}


def _restore_view(saved: Any, width: int, layout: Layout) -> Matrix:
    def converted(tensor: Tensor) -> Tensor:
        return _format.restore(layout.zeros(1).expand(tensor.shape), tensor, "views")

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
    columns = columns.to(layout.device, torch.int64, copy=True)
    return SparseMatrix(starts, columns, converted(values), width)
