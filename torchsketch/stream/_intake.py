"""Check the arguments of ``update`` and cut them into slabs, without copying a big batch whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from torchsketch._matrices import (
    Matrix,
    Source,
    as_dense,
    as_matrix,
    check_weights,
    is_sparse,
)
from torchsketch.linalg._precision import HOST, Floats, to_host
from torchsketch.linalg._sparse import SparseMatrix
from torchsketch.stream._slab import Slab

_SLAB_ENTRIES = 2**22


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
    ) -> None:
        self._device, self._dtype, self._keep_sparse = device, dtype, keep_sparse
        self._n_rows = sources[0].shape[0]
        sources = [s.detach() if isinstance(s, Tensor) and s.requires_grad else s for s in sources]
        dense_widths = [s.shape[1] for s in sources if not (keep_sparse and is_sparse(s))]
        self._step = max(1, _SLAB_ENTRIES // max(dense_widths, default=1))
        # Dense sources of several slabs are converted slab by slab, once here and once when fed.
        self._sources = [
            as_matrix(source, device, dtype)
            if self._n_rows <= self._step or is_sparse(source)
            else source
            for source in sources
        ]
        norms, self._weights = self._norms_and_weights(weight)
        self._used: npt.NDArray[np.bool_] | None = None
        self.n_skipped = 0

        # Below this, the sums of squares of any number of rows stay finite.
        limit = (torch.finfo(dtype).max / 256 / (n_seen + self._n_rows)) ** 0.5
        if self._weights is not None or not norms.max() <= limit:
            self._used = self._screen(norms, limit, skip)
        self.n_used = self._n_rows if self._used is None else int(self._used.sum())

    def __iter__(self) -> Iterator[Slab]:
        for start in range(0, self._n_rows, self._step):
            rows = slice(start, start + self._step)
            batch = Slab(self._slab(rows), None if self._weights is None else self._weights[rows])
            if self._used is not None and not self._used[rows].all():
                batch = batch.select(np.flatnonzero(self._used[rows]))
            yield batch if self._keep_sparse else batch.dense()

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
        return to_host(torch.cat([*parts, *extra])).astype(np.float64).reshape(-1, self._n_rows)

    def _norms_and_weights(self, weight: Source | None) -> tuple[Floats, Floats | None]:
        if isinstance(weight, Tensor) and weight.device == self._device != HOST:
            table = self._per_row(_row_norms, weight)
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
        for name, source, lengths in zip("xy", self._sources, norms, strict=False):
            bad = used & np.isnan(lengths)
            if bad.any() and not skip:
                raise ValueError(
                    f"{name} holds NaN or inf (as {self._dtype}) in {bad.sum()} of its "
                    f"{source.shape[0]} rows, first in row {bad.argmax()}. Nothing was added. "
                    "Give such rows weight 0, or build the sketch with nonfinite='skip'."
                )
            self.n_skipped += int(bad.sum())
            used &= ~bad
        for name, lengths in zip("xy", norms, strict=False):
            largest = (lengths[used] * np.sqrt(weights[used])).max(initial=0)
            if largest > limit:
                raise ValueError(
                    f"{name} has a row of weighted norm {largest:.3g}, and sums of squares would "
                    f"overflow {self._dtype}. Scale it down, or use dtype=torch.float64."
                )
        return used


def _row_norms(view: Matrix) -> Tensor:
    if isinstance(view, Tensor):
        return torch.linalg.vector_norm(view, dim=1)
    return view.row_sums(view.values.square()).sqrt()


def _nan_unless_finite(view: Matrix) -> Tensor:
    return (view * 0).sum(1) if isinstance(view, Tensor) else view.row_sums(view.values * 0)
