"""Check the arguments of ``update`` and cut them into slabs, without copying a big batch whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from torchsketch._matrices import (
    SLAB_ENTRIES,
    Matrix,
    Source,
    as_dense,
    as_matrix,
    check_weights,
    is_sparse,
)
from torchsketch.linalg._precision import (
    HOST,
    Floats,
    float64_device,
    from_host,
    read_together,
    widened,
)
from torchsketch.linalg._sparse import SparseMatrix
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._slab import Slab


class Intake:
    """One call's rows. Construction reads them all once and raises if they are unfit."""

    def __init__(
        self,
        sources: Sequence[Source],
        weight: Source | None,
        device: torch.device,
        dtype: torch.dtype,
        *,
        keep_sparse: bool,
        skip: bool,
        n_seen: int,
        layers: Mapping[str, int] | None,
    ) -> None:
        self._device, self._dtype, self._keep_sparse = device, dtype, keep_sparse
        self._layers = layers or {}
        self._n_rows = sources[0].shape[0]
        sources = [s.detach() if isinstance(s, Tensor) and s.requires_grad else s for s in sources]
        dense_widths = [s.shape[1] for s in sources if not (keep_sparse and is_sparse(s))]
        self._step = max(1, SLAB_ENTRIES // max(dense_widths, default=1))
        # Dense sources of several slabs are converted slab by slab, once here and once when fed.
        self._sources = [
            as_matrix(source, device, dtype)
            if self._n_rows <= self._step or is_sparse(source)
            else source
            for source in sources
        ]
        norms, self._weights = self._norms_and_weights(weight)
        self._device_weights = _on_accelerator(weight, device)
        self._used: npt.NDArray[np.bool_] | None = None
        self.n_skipped = 0

        limit = norm_limit(dtype, n_seen + self._n_rows)
        if self._weights is not None or not norms.max() <= limit:
            self._used = self._screen(norms, limit, skip)
        self.n_used = self._n_rows if self._used is None else int(self._used.sum())

    def __iter__(self) -> Iterator[Slab]:
        for start in range(0, self._n_rows, self._step):
            rows = slice(start, start + self._step)
            batch = Slab(self._slab(rows), self._slab_weights(rows))
            if self._used is not None and not (used := self._used[rows]).all():
                if self._device_weights is None or self.n_skipped or any(batch.sparsity):
                    batch = batch.select(np.flatnonzero(used))
                else:
                    batch = batch.masked_last().rows(0, int(used.sum()))
            yield batch if self._keep_sparse else batch.dense()

    def gaps(self) -> list[Floats]:
        """For each view and column, how many rows of non-zero weight are not finite in it."""
        found = [np.zeros(source.shape[1]) for source in self._sources]
        for start in range(0, self._n_rows, self._step):
            rows = slice(start, start + self._step)
            slab = Slab(self._slab(rows))
            if self._weights is not None:
                slab = slab.select(np.flatnonzero(self._weights[rows] > 0))
            for total, counts in zip(
                found, read_together(list(map(_gaps, slab.views))), strict=True
            ):
                total += counts
        return found

    def locate(self, view: int, column: int) -> tuple[str, int]:
        """What the user calls the matrix that has this column, and its place there."""
        for name, width in self._layers.items():
            if column < width:
                return f"layer {name!r}", column
            column -= width
        return "xy"[view], column

    def _slab_weights(self, rows: slice) -> Tensor | None:
        if self._device_weights is not None:
            return widened(self._device_weights[rows])
        if self._weights is None:
            return None
        return from_host(self._weights[rows], float64_device(self._device), torch.float64)

    def _slab(self, rows: slice) -> tuple[Matrix, ...]:
        if self._n_rows <= self._step:
            return tuple(self._sources)
        return tuple(
            source[rows]
            if isinstance(source, SparseMatrix)
            else as_dense(source[rows], self._device, self._dtype)
            for source in self._sources
        )

    def _per_row(self, measure: Callable[[Matrix], Tensor], *extra: Tensor) -> Floats:
        """A table with ``measure`` of each view, then ``extra``, in one read from the device."""
        slabs = [
            [measure(view) for view in self._slab(slice(start, start + self._step))]
            for start in range(0, self._n_rows, self._step)
        ]
        parts = [part for view in zip(*slabs, strict=True) for part in view]
        return np.concatenate(read_together([*parts, *extra])).reshape(-1, self._n_rows)

    def _norms_and_weights(self, weight: Source | None) -> tuple[Floats, Floats | None]:
        if (placed := _on_accelerator(weight, self._device)) is not None:
            table = self._per_row(_row_norms, placed)
            return table[:-1], table[-1]
        weights = None if weight is None else as_dense(weight, HOST, torch.float64).numpy()
        return self._per_row(_row_norms), weights

    def _screen(self, norms: Floats, limit: float, skip: bool) -> npt.NDArray[np.bool_]:
        """The rows to use, when some may be masked, not finite or too large."""
        weights = np.ones(self._n_rows) if self._weights is None else self._weights
        check_weights(weights)
        used = weights > 0
        if np.isinf(norms[:, used]).any():
            # Either a row holds inf or its squares overflow, and only the first may be skipped.
            norms = norms + self._per_row(_nan_unless_finite)
        for view, lengths in enumerate(norms):
            bad = used & np.isnan(lengths)
            if bad.any() and not skip:
                name, _ = self.locate(view, int(self.gaps()[view].argmax()))
                raise ValueError(
                    f"{name} holds NaN or inf (as {self._dtype}) in {bad.sum()} of its "
                    f"{self._n_rows} rows, first in row {bad.argmax()}. Nothing was added. "
                    "Give such rows weight 0, or build the sketch with nonfinite='skip'."
                )
            self.n_skipped += int(bad.sum())
            used &= ~bad
        for name, lengths in zip("xy", norms, strict=False):
            largest = (lengths[used] * np.sqrt(weights[used])).max(initial=0)
            if largest > limit:
                raise ValueError(
                    f"{'A layer' if self._layers else name} has a row of weighted norm "
                    f"{largest:.3g}, and sums of squares would overflow {self._dtype}. Scale it "
                    "down, or use dtype=torch.float64."
                )
        return used


def norm_limit(dtype: torch.dtype, n_rows: int) -> float:
    """Below this weighted norm of a row, the sums of squares of so many rows stay finite."""
    return (torch.finfo(dtype).max / 256 / n_rows) ** 0.5


def unchecked_slabs(
    sources: Sequence[Source], weight: Source | None, layout: Layout, most: int
) -> Iterator[Slab]:
    """Dense rows in slabs of about equal length, with no look at their values."""
    n_rows = sources[0].shape[0]
    count = -(-n_rows // most)
    for index in range(count):
        rows = (
            slice(None)
            if count == 1
            else slice(index * n_rows // count, (index + 1) * n_rows // count)
        )
        views = tuple(as_dense(source[rows], layout.device, layout.dtype) for source in sources)
        if weight is None:
            yield Slab(views)
        else:
            yield Slab(views, as_dense(weight[rows], float64_device(layout.device), torch.float64))


def _on_accelerator(weight: Source | None, device: torch.device) -> Tensor | None:
    return weight if isinstance(weight, Tensor) and weight.device == device != HOST else None


def _row_norms(view: Matrix) -> Tensor:
    if isinstance(view, Tensor):
        return torch.linalg.vector_norm(view, dim=1)
    return view.row_sums(view.values.square()).sqrt()


def _nan_unless_finite(view: Matrix) -> Tensor:
    return (view * 0).sum(1) if isinstance(view, Tensor) else view.row_sums(view.values * 0)


def _gaps(view: Matrix) -> Tensor:
    if isinstance(view, Tensor):
        return (~view.isfinite()).sum(0)
    return view.column_sums((~view.values.isfinite()).to(view.values.dtype))
