"""Validate the arguments of one ``update`` and convert them in chunks, never copying them whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.inputs._matrices import (
    CHUNK_ENTRIES,
    Matrix,
    Source,
    as_dense,
    as_matrix,
    check_weights,
    is_sparse,
)
from torchsketch.inputs._tables import Columns
from torchsketch.linalg._precision import HOST, Floats, float64_device, read_together
from torchsketch.linalg._sparse import SparseMatrix
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._buffer import Chunk, Schedule, even_cuts

# Skipped rows are reported from this share of a stream and this count on. Both are a judgement:
# fewer is what someone who asks for nonfinite="skip" expects.
_SKIPPED_SHARE, _SKIPPED_ROWS = 0.1, 4


class Minibatch:
    """The rows of one call. Their values are not looked at until :meth:`validate`."""

    def __init__(
        self,
        sources: Sequence[Source],
        weight: Source | None,
        layout: Layout,
        schedule: Schedule,
        labels: Sequence[str],
        *,
        keep_sparse: bool,
    ) -> None:
        """``labels`` are what messages call the views."""
        self._layout, self._labels, self._keep_sparse = layout, labels, keep_sparse
        self._weight, self.n_rows = weight, sources[0].shape[0]
        sparse = list(map(is_sparse, sources))
        self.is_sparse, self.is_weighted = any(sparse), weight is not None

        pairs = zip(layout.widths, sparse, strict=True)
        longest = CHUNK_ENTRIES // max((w for w, s in pairs if not (s and keep_sparse)), default=1)
        # A chunk holds whole steps, unless it is sparse rows that have to be expanded.
        step = 1 if self.is_sparse else schedule.most
        ends = even_cuts(self.n_rows, max(longest // step, 1) * step)
        self._pieces = [slice(*pair) for pair in pairwise([0, *ends])]

        sources = [s.detach() if isinstance(s, Tensor) and s.requires_grad else s for s in sources]
        # Dense sources of several chunks are converted chunk by chunk, each time they are read.
        self._sources = [
            as_matrix(source, layout.device, layout.dtype) if len(ends) == 1 or whole else source
            for source, whole in zip(sources, sparse, strict=True)
        ]
        self._used: npt.NDArray[np.bool_] | None = None  # None for all rows
        self._weighted: npt.NDArray[np.bool_] | None = None
        self.n_skipped = 0

    def chunks(self) -> Iterator[Chunk]:
        """The rows in order. After :meth:`validate`, masked and skipped ones are left out."""
        for rows in self._pieces:
            chunk = Chunk(self._views(rows), self._weights(rows))
            if self._used is not None and not (used := self._used[rows]).all():
                if self._weight_is_remote and not (self.n_skipped or self.is_sparse):
                    chunk = chunk.masked_last().rows(0, int(used.sum()))  # uploads no index
                else:
                    chunk = chunk.select(np.flatnonzero(used))
            yield chunk if self._keep_sparse else chunk.dense()

    def validate(self, limit: float, *, skip: bool) -> None:
        """Raise for a bad weight, a row of norm above ``limit``, or NaN or inf unless ``skip``."""
        if self._weight_is_remote:
            table = self._per_row(_row_norms, self._weight)
            norms, weights = table[:-1], table[-1]
        elif self._weight is not None:
            norms, weights = self._per_row(_row_norms), self._weights_on_host()
        else:
            norms, weights = self._per_row(_row_norms), np.ones(self.n_rows)
            if norms.max() <= limit:
                return
        check_weights(weights)
        self._weighted = used = weights > 0
        if np.isinf(norms[:, used]).any():
            # Either a row holds inf or its squares overflow, and only the first may be skipped.
            norms = norms + self._per_row(_nan_unless_finite)
        dtype = self._layout.dtype
        for label, lengths in zip(self._labels, norms, strict=True):
            bad = used & np.isnan(lengths)
            if bad.any() and not skip:
                raise ValueError(
                    f"{label} holds NaN or inf (as {dtype}) in {bad.sum()} of its "
                    f"{self.n_rows} rows, first in row {bad.argmax()}. Nothing was added. "
                    "Give such rows weight 0, or build the sketch with nonfinite='skip'."
                )
            self.n_skipped += int(bad.sum())
            used = used & ~bad
        for label, lengths in zip(self._labels, norms, strict=True):
            largest = (lengths[used] * np.sqrt(weights[used])).max(initial=0)
            if largest > limit:
                raise ValueError(
                    f"{label} has a row of weighted norm {largest:.3g}, and sums of squares would "
                    f"overflow {dtype}. Scale it down, or use dtype=torch.float64."
                )
        self._used = used

    def warn_of_skipped(self, n_samples: int, n_skipped: int, columns: Sequence[Columns]) -> None:
        """Warn once many rows are skipped, and again whenever their count gains a digit.

        The counts are those of the stream before this minibatch.
        """
        if not self.n_skipped:
            return
        assert self._used is not None
        skipped = n_skipped + self.n_skipped
        seen = n_samples + int(self._used.sum()) + skipped
        if _severity(skipped, seen) <= _severity(n_skipped, n_samples + n_skipped):
            return
        counts = {}
        for label, names, found in zip(self._labels, columns, self._nonfinite(), strict=False):
            for index in np.argsort(-found, kind="stable")[: min(3, np.count_nonzero(found))]:
                column = repr(names[index]) if names else index
                counts[f"column {column} of {label}"] = int(found[index])
        worst = sorted(counts, key=counts.__getitem__, reverse=True)[:3]
        warn(
            f"nonfinite='skip' has dropped {skipped:,} of {seen:,} rows ({skipped / seen:.0%}), "
            "since one gap drops a whole row. In this batch the most are in "
            f"{', '.join(f'{name} ({counts[name]:,})' for name in worst)}. Drop such columns or "
            "fill their gaps, or give rows that should not count weight 0."
        )

    @property
    def _weight_is_remote(self) -> bool:
        weight = self._weight
        return isinstance(weight, Tensor) and weight.device == self._layout.device != HOST

    def _weights_on_host(self) -> Floats:
        return as_dense(self._weight, HOST, torch.float64).numpy()

    def _weights(self, rows: slice) -> Tensor | None:
        if self._weight is None:
            return None
        return as_dense(self._weight[rows], float64_device(self._layout.device), torch.float64)

    def _views(self, rows: slice) -> tuple[Matrix, ...]:
        if len(self._pieces) == 1:
            return tuple(self._sources)
        return tuple(
            source[rows]
            if isinstance(source, SparseMatrix)
            else as_dense(source[rows], self._layout.device, self._layout.dtype)
            for source in self._sources
        )

    def _per_row(self, measure: Callable[[Matrix], Tensor], *extra: Source) -> Floats:
        """A table with ``measure`` of each view, then ``extra``, in one read from the device."""
        pieces = [list(map(measure, self._views(rows))) for rows in self._pieces]
        parts = [part for view in zip(*pieces, strict=True) for part in view]
        return np.concatenate(read_together([*parts, *extra])).reshape(-1, self.n_rows)

    def _nonfinite(self) -> list[Floats]:
        """For each view and column, how many rows of non-zero weight are not finite in it."""
        assert self._weighted is not None
        totals = [np.zeros(width) for width in self._layout.widths]
        for rows in self._pieces:
            chunk = Chunk(self._views(rows)).select(np.flatnonzero(self._weighted[rows]))
            counts = read_together(list(map(_count_nonfinite, chunk.views)))
            totals = list(map(np.add, totals, counts))
        return totals


def norm_limit(dtype: torch.dtype, n_rows: int) -> float:
    """The weighted row norm below which sums of squares of ``n_rows`` rows stay finite."""
    return (torch.finfo(dtype).max / 256 / n_rows) ** 0.5  # 256 is headroom for centring


def _severity(skipped: int, seen: int) -> int:
    return len(str(skipped)) if skipped >= max(_SKIPPED_ROWS, _SKIPPED_SHARE * seen) else 0


def _row_norms(view: Matrix) -> Tensor:
    if isinstance(view, Tensor):
        return torch.linalg.vector_norm(view, dim=1)
    return view.row_sums(view.values.square()).sqrt()


def _nan_unless_finite(view: Matrix) -> Tensor:
    return (view * 0).sum(1) if isinstance(view, Tensor) else view.row_sums(view.values * 0)


def _count_nonfinite(view: Matrix) -> Tensor:
    if isinstance(view, Tensor):
        return (~view.isfinite()).sum(0)
    return view.column_sums((~view.values.isfinite()).to(view.values.dtype))
