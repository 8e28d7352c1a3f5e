"""Chunks of checked rows, and the queue in which they wait for a step."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate, chain
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsketch import _format
from torchsketch.inputs._matrices import Matrix
from torchsketch.linalg._precision import HOST, Floats, at_least_float32, copy_to, from_host
from torchsketch.linalg._sparse import SparseMatrix

T = TypeVar("T")


class Chunk(NamedTuple):
    """Some checked rows, with a matrix for each view, on the sketch's device.

    They have the sketch's dtype, or half precision if a tracker has queued them on an accelerator.
    """

    views: tuple[Matrix, ...]
    weights: Floats | None = None  # all positive, or None when all are 1
    borrowed: bool = False  # the views may be the caller's memory, or keep more rows alive

    @classmethod
    def cat(cls, chunks: Sequence[Chunk]) -> Chunk:
        """Concatenate chunks whose views are sparse in the same way, into a new one."""
        views = tuple(
            torch.cat(pieces) if isinstance(pieces[0], Tensor) else SparseMatrix.cat(pieces)
            for pieces in zip(*(chunk.views for chunk in chunks), strict=True)
        )
        return cls(views, weights_of(chunks))

    @property
    def n_rows(self) -> int:
        return self.views[0].shape[0]

    @property
    def sparsity(self) -> tuple[bool, ...]:
        """Whether each view is sparse."""
        return tuple([isinstance(view, SparseMatrix) for view in self.views])

    def rows(self, start: int, stop: int) -> Chunk:
        if start == 0 and stop >= self.n_rows:
            return self
        weights = None if self.weights is None else self.weights[start:stop]
        return Chunk(tuple(view[start:stop] for view in self.views), weights, borrowed=True)

    def select(self, rows: Any) -> Chunk:
        """A copy of the rows at the indices ``rows``: an array, or for dense views a tensor."""
        views: list[Matrix] = []
        for view in self.views:
            if isinstance(view, Tensor):
                known = isinstance(rows, Tensor)
                index = rows if known else from_host(rows, view.device, torch.int64)
                views.append(view.index_select(0, index))
            else:
                views.append(view.select(rows))
        return Chunk(tuple(views))

    def ensure_owned(self) -> Chunk:
        """The chunk, copied if its views are borrowed, so that it may be kept."""
        if not self.borrowed:
            return self
        return Chunk(tuple([one.clone() for one in self.views]), self.weights)

    def widened(self) -> Chunk:
        """The chunk with any views in half precision converted to the sketch's float32."""
        views = [at_least_float32(one) if isinstance(one, Tensor) else one for one in self.views]
        return Chunk(tuple(views), self.weights, self.borrowed)

    def dense(self) -> Chunk:
        views = tuple([view if isinstance(view, Tensor) else view.dense() for view in self.views])
        return Chunk(views, self.weights, self.borrowed)


def weights_of(chunks: Sequence[Chunk]) -> Floats | None:
    """The weights of all the chunks' rows in order, or None if all are 1."""
    if all(chunk.weights is None for chunk in chunks):
        return None
    return np.concatenate([np.ones(c.n_rows) if c.weights is None else c.weights for c in chunks])


def side_by_side(batches: Sequence[Sequence[Any]]) -> Tensor:
    """One new matrix with each batch's dense views side by side, and the batches in order."""
    ends = list(accumulate(views[0].shape[0] for views in batches))
    dtype = reduce(torch.promote_types, {view.dtype for views in batches for view in views})
    width = sum(view.shape[1] for view in batches[0])
    joined = batches[0][0].new_empty(ends[-1], width, dtype=dtype)
    for views, rows in zip(batches, joined.tensor_split(ends[:-1]), strict=True):
        torch.cat(list(views), dim=1, out=rows)
    return joined


class GrowingTuple(Generic[T]):
    """A tuple whose ``plus`` copies O(log n) items on average, where ``+`` would copy all n.

    The items are held in runs, each at least twice as long as the next.
    """

    def __init__(self, *runs: tuple[T, ...]) -> None:
        self._runs = runs

    def plus(self, *items: T) -> GrowingTuple[T]:
        """A new sequence with ``items`` appended."""
        runs = self._runs
        while runs and len(runs[-1]) < 2 * len(items):
            runs, items = runs[:-1], runs[-1] + items
        return GrowingTuple(*runs, items) if items else self

    def __len__(self) -> int:
        return sum(map(len, self._runs))

    def __iter__(self) -> Iterator[T]:
        return chain.from_iterable(self._runs)

    def __getitem__(self, index: int) -> T:
        for run in self._runs:
            if 0 <= index < len(run):
                return run[index]
            index -= len(run)
        raise IndexError("The index must be from 0 to the length less 1.")

    def between(self, start: int, stop: int) -> list[T]:
        """The items ``[start:stop]``, for bounds that are not negative."""
        found: list[T] = []
        for run in self._runs:
            found += run[max(start, 0) : max(stop, 0)]
            start, stop = start - len(run), stop - len(run)
        return found


class Queue(NamedTuple):
    """Rows that wait for a step, not yet weighted or centred. All are sparse in the same way."""

    chunks: GrowingTuple[Chunk] = GrowingTuple()
    starts: GrowingTuple[int] = GrowingTuple()  # the first row of each chunk
    ends: GrowingTuple[int] = GrowingTuple()  # where batches end. The last may be to come.
    n_rows: int = 0
    load: int = 0  # how full the queue is, as `Schedule.load` measures it
    is_sparse: bool = False

    def plus(self, chunk: Chunk, load: int, ends: Sequence[int] = ()) -> Queue:
        """A new queue with ``chunk`` appended. The batch ``ends`` count from its first row."""
        before = self.n_rows
        return Queue(
            self.chunks.plus(chunk),
            self.starts.plus(before),
            self.ends.plus(*[before + end for end in ends]),
            before + chunk.n_rows,
            self.load + load,
            self.is_sparse if before else any(chunk.sparsity),
        )

    def part(self, start: int, stop: int) -> tuple[list[Chunk], list[int]]:
        """The rows ``start:stop`` as chunks, with no copy, and the batch ends among them."""
        first, last = bisect_right(self.starts, start) - 1, bisect_left(self.starts, stop)
        found = self.chunks.between(first, last)
        found[-1] = found[-1].rows(0, stop - self.starts[last - 1])
        found[0] = found[0].rows(start - self.starts[first], stop)
        ends = self.ends.between(bisect_right(self.ends, start), bisect_right(self.ends, stop))
        return found, [end - start for end in ends]

    def state(self) -> dict[str, Any] | None:
        """The saved form of the waiting rows, or None if there are none."""
        if not self.chunks:
            return None
        views, weights, _ = Chunk.cat(list(self.chunks)).widened()
        return {
            "views": list(map(_view_state, views)),
            "weights": None if weights is None else torch.from_numpy(weights),
            "batches": np.diff([0, *self.ends]).tolist(),
        }


def restore_rows(saved: Any, widths: tuple[int, ...], like: Tensor) -> tuple[Chunk, list[int]]:
    """Load the rows and batch ends of :meth:`Queue.state`, in the dtype and device of ``like``."""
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
        if (weights := copy_to(checked, HOST, torch.float64).numpy()).min() <= 0:
            _format.damaged("weights", "are not all positive")
    lengths = [count] if saved.get("batches", ()) is None else _format.entry(saved, "batches", list)
    if not all(type(one) is int and one > 0 for one in lengths) or sum(lengths) != count:
        _format.damaged("batches", f"do not add up to {count} rows")
    return Chunk(views, weights), list(accumulate(lengths))


def _view_state(view: Matrix) -> Any:
    if isinstance(view, Tensor):
        return view
    offsets = torch.from_numpy(view.offsets)
    return {"offsets": offsets, "columns": view.columns, "values": view.values}


def _restore_view(saved: Any, width: int, like: Tensor) -> Matrix:
    """Check and load one view's saved rows, dense or sparse, and cast them as ``like`` is."""

    def restore_values(tensor: Tensor) -> Tensor:
        if tensor.element_size() > like.element_size():  # its squares have to fit as well
            _format.restore(like[0], tensor.square().sum(), "views")
        return _format.restore(like.expand(tensor.shape), tensor, "views")

    if not isinstance(saved, dict):
        return restore_values(_format.checked_tensor(saved, "views", (None, width)))
    offsets, columns, values = (
        _format.checked_tensor(_format.entry(saved, key, Tensor), key, (None,))
        for key in ("offsets", "columns", "values")
    )
    starts = offsets.to(HOST, torch.int64).numpy().copy()
    ends_match = len(starts) > 0 and starts[0] == 0 and starts[-1] == len(columns) == len(values)
    if not ends_match or (np.diff(starts) < 0).any() or ((columns < 0) | (columns >= width)).any():
        _format.damaged("views", f"is not a sparse matrix of width {width}")
    columns = columns.to(like.device, torch.int64, copy=True)
    return SparseMatrix(starts, columns, restore_values(values), width)
