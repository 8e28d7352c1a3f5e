"""Validate the arguments of one ``update`` and convert them in chunks, never copying them whole."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Literal, cast

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.inputs._matrices import (
    CHUNK_ENTRIES,
    SIMPLEX_ROUNDING,
    ArrayLike,
    Matrix,
    as_dense,
    as_matrix,
    host_weights,
    is_sparse,
    off_simplex,
    off_unit_interval,
)
from torchsketch.inputs._tables import Columns
from torchsketch.linalg._precision import HOST, Floats, read_together
from torchsketch.linalg._sparse import SparseMatrix
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._queue import Chunk
from torchsketch.stream._schedule import even_cuts

# Skipped rows are reported from this share of a stream and this count on. Both are a judgement:
# fewer is what someone who asks for nonfinite="skip" expects.
_SKIPPED_SHARE, _SKIPPED_ROWS = 0.1, 4

# What each row of y has to be: a distribution over classes, a probability for each label, or any.
Targets = Literal["classes", "labels"] | None
_TARGET_ERRORS = {
    "classes": (
        "class probabilities: a column for each of two or more classes, no negative entry, and "
        "rows that add up to 1",
        "For class numbers, pass torch.nn.functional.one_hot(torch.as_tensor(labels).long(), "
        "classes), or in a callback Batch(..., one_hot=classes). For several labels in a row, use "
        "loss='binary_cross_entropy', or in a callback 'multilabel_probe'.",
    ),
    "labels": (
        "a probability for each label: entries from 0 to 1",
        "For labels of -1 and 1, pass y > 0. For a quantity, use loss='squared'.",
    ),
}


class Minibatch:
    """The rows of one ``update`` call. Their values are not looked at until :meth:`validate`.

    Each view's rows in ``arrays`` get the dtype and the device of ``layout``. A dense chunk holds a
    multiple of ``step_rows``. Without ``keep_sparse``, sparse rows are made dense chunk by chunk.
    With ``keep_half``, rows in half precision on the sketch's accelerator stay so in the chunks of
    a float32 sketch, until their step.

    Attributes:
        used: After :meth:`validate`, which rows are taken, or None for all.
        is_owned: Nobody else will write to the rows or the weight, so they need no copy.
        may_overflow: The rows are a gradient that a ``GradScaler`` has scaled. If they are not
            finite, they are dropped with no error, as the optimizer's step is.
    """

    used: npt.NDArray[np.bool_] | None = None
    n_skipped = 0
    is_owned = may_overflow = False
    _weights: Floats | None = None  # on the host, once they are validated

    def __init__(
        self,
        arrays: Sequence[ArrayLike],
        weight: ArrayLike | None,
        layout: Layout,
        step_rows: int,
        *,
        keep_sparse: bool = False,
        keep_half: bool = False,
    ) -> None:
        self._layout, self._keep_sparse = layout, keep_sparse
        self.weight, self.n_rows = weight, arrays[0].shape[0]
        sparse = list(map(is_sparse, arrays))
        self.is_sparse = any(sparse)

        self._known_indices: dict[int | None, Tensor] = {}  # of the used rows, by a piece's start
        self._pieces = [slice(None)]
        if self.is_sparse or self.n_rows * max(layout.widths) > CHUNK_ENTRIES:
            pairs = zip(layout.widths, sparse, strict=True)
            widest = max((w for w, s in pairs if not (s and keep_sparse)), default=1)
            step = 1 if self.is_sparse else step_rows
            ends = even_cuts(self.n_rows, max(CHUNK_ENTRIES // widest // step, 1) * step)
            self._pieces = [slice(*pair) for pair in pairwise([0, *ends])]

        # Dense arrays of several chunks are converted chunk by chunk, each time they are read.
        self.arrays: list[ArrayLike] = []
        for array, whole in zip(arrays, sparse, strict=True):
            if isinstance(array, Tensor) and array.requires_grad:
                array = array.detach()
            if whole or len(self._pieces) == 1:
                half = keep_half and self.is_remote and _can_wait_in_half(array, layout)
                convert = as_matrix if whole else as_dense
                array = convert(array, layout.device, array.dtype if half else layout.dtype)
            self.arrays.append(array)

    @property
    def is_remote(self) -> bool:
        """Whether the batch is one dense chunk on an accelerator, which a check would wait for."""
        plain = self._layout.device != HOST and len(self._pieces) == 1 and not self.is_sparse
        return plain and (self.weight is None or self._weight_is_remote)

    def ensure_owned(self) -> Minibatch:
        """This batch on an accelerator, copied unless nobody else will write to its tensors."""
        if self.is_owned:
            return self
        batch = copy.copy(self)
        batch.arrays = [one.clone(memory_format=torch.contiguous_format) for one in self.arrays]
        batch.weight = None if self.weight is None else self.weight.clone()
        return batch

    def chunks(self, views: Sequence[Tensor] = ()) -> Iterator[Chunk]:
        """The validated rows in order, without those that are masked or skipped.

        Given other ``views`` of the same samples, it takes the rows from those.
        """
        for rows in self._pieces:
            chunk = Chunk(tuple(views) or self._views(rows), None, not self.is_owned)
            if self.used is not None and self._weights is not None:
                if not (used := self.used[rows]).any():
                    continue
                if not used.all():
                    chunk = chunk.select(self._used_indices(rows, used))
                # A mask leaves weights of 1, for which a step does less.
                if ((weights := self._weights[rows][used]) != 1).any():
                    chunk = chunk._replace(weights=weights)
            yield chunk.dense() if self.is_sparse and not self._keep_sparse else chunk

    def validate(
        self, n_samples: int, labels: Sequence[str], *, skip: bool, targets: Targets
    ) -> None:
        """Raise for a bad weight, a row that could overflow, or NaN or inf unless ``skip``.

        ``labels`` are what messages call the views. ``targets`` is what the last has to hold.
        The squares must stay finite when summed with those of ``n_samples`` earlier rows.
        """
        dtype, count = self._layout.dtype, n_samples + self.n_rows
        limit = (torch.finfo(dtype).max / 256 / count) ** 0.5  # 256 is headroom for centring
        plain = self.weight is None and not (self.is_sparse or targets)
        if plain and self._sum_of_squares() <= limit**2:
            return
        extra = [self.weight] if self._weight_is_remote else []
        if targets:
            distance = off_simplex if targets == "classes" else off_unit_interval
            extra.append(torch.cat([distance(self._views(rows)[-1]) for rows in self._pieces]))
        table = self._read_per_row(row_norms, *extra)
        norms, weights = table[: len(self.arrays)], np.ones(self.n_rows)
        if self.weight is not None:
            weights = host_weights(table[len(norms)] if self._weight_is_remote else self.weight)
        used, n_skipped = weights > 0, 0
        if np.isinf(norms[:, used]).any():
            # Either a row holds inf or its squares overflow, and only the first may be skipped.
            norms = norms + self._read_per_row(_nan_unless_finite)
        if self.may_overflow and np.isnan(norms[:, used]).any():
            used[:] = False
        for label, lengths in zip(labels, norms, strict=True):
            bad = used & np.isnan(lengths)
            if bad.any() and not skip:
                raise ValueError(
                    f"{label} holds NaN or inf (as {dtype}) in {bad.sum()} of its "
                    f"{self.n_rows} rows, first in row {bad.argmax()}. Nothing was added. "
                    "Give such rows weight 0, or build the sketch with nonfinite='skip'."
                )
            n_skipped += int(bad.sum())
            used = used & ~bad
        for label, lengths in zip(labels, norms, strict=True):
            largest = (lengths[used] * np.sqrt(weights[used])).max(initial=0)
            if largest > limit:
                raise ValueError(
                    f"{label} has a row of weighted norm {largest:.3g}, and sums of squares would "
                    f"overflow {dtype}. Scale it down, or use dtype=torch.float64."
                )
        if targets and (bad := used & (table[-1] > SIMPLEX_ROUNDING)).any():
            wanted, remedy = _TARGET_ERRORS[targets]
            raise ValueError(
                f"{labels[-1]} must hold {wanted}. It has width {self._layout.widths[-1]}, and "
                f"{bad.sum()} of its {self.n_rows} rows do not, first row {bad.argmax()}. Nothing "
                f"was added. {remedy}"
            )
        self.used, self._weights, self.n_skipped = used, weights, n_skipped

    def warn_of_skipped(
        self, n_samples: int, n_skipped: int, labels: Sequence[str], columns: Sequence[Columns]
    ) -> None:
        """Warn once many rows are skipped, and again whenever their count gains a digit.

        The counts are those of the stream before this minibatch.
        """
        assert self.used is not None
        skipped = n_skipped + self.n_skipped
        seen = n_samples + int(self.used.sum()) + skipped
        if _severity(skipped, seen) <= _severity(n_skipped, n_samples + n_skipped):
            return
        counts = {}
        for label, names, found in zip(labels, columns, self._nonfinite_counts(), strict=False):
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
        """Whether the weights are a tensor on the sketch's accelerator."""
        weight = self.weight
        return isinstance(weight, Tensor) and weight.device == self._layout.device != HOST

    def _used_indices(self, rows: slice, used: npt.NDArray[np.bool_]) -> object:
        """The indices of the ``used`` ones among ``rows``, found on the device if the mask is."""
        weights = self._weights
        assert weights is not None
        if self._weight_is_remote and not self.is_sparse and (used == (weights[rows] > 0)).all():
            if rows.start not in self._known_indices:
                masked = (cast(Tensor, self.weight)[rows] == 0).to(torch.uint8)
                self._known_indices[rows.start] = masked.argsort(stable=True)[: used.sum()]
            return self._known_indices[rows.start]
        return np.flatnonzero(used)

    def _sum_of_squares(self) -> float:
        """The sum of all squared dense values: the fastest test that none is out of range."""
        flat = (cast(Tensor, one).ravel() for rows in self._pieces for one in self._views(rows))
        if self._layout.device == HOST:
            return sum(one.dot(one).item() for one in flat)
        # Not `dot`, which on CUDA takes fewer than 2³¹ entries, and would overflow float16.
        return float(torch.cat([row_norms(one[None]) for one in flat]).square().sum())

    def _views(self, rows: slice) -> tuple[Matrix, ...]:
        """Each view's ``rows``, converted to the sketch's dtype and device."""
        if len(self._pieces) == 1:
            return tuple(self.arrays)
        device, dtype = self._layout.device, self._layout.dtype
        cut = (array[rows] for array in self.arrays)
        return tuple(v if isinstance(v, SparseMatrix) else as_dense(v, device, dtype) for v in cut)

    def _read_per_row(self, measure: Callable[[Matrix], Tensor], *extra: ArrayLike) -> Floats:
        """Read ``measure`` of each view's rows, and then ``extra``, in one device transfer."""
        pieces = [list(map(measure, self._views(rows))) for rows in self._pieces]
        parts = [part for view in zip(*pieces, strict=True) for part in view]
        return np.concatenate(read_together([*parts, *extra])).reshape(-1, self.n_rows)

    def _nonfinite_counts(self) -> list[Floats]:
        """Count, for each view and column, the rows of non-zero weight that hold NaN or inf."""
        assert self._weights is not None
        totals = [np.zeros(width) for width in self._layout.widths]
        for rows in self._pieces:
            chunk = Chunk(self._views(rows)).select(np.flatnonzero(self._weights[rows]))
            counts = read_together(list(map(_count_nonfinite, chunk.views)))
            totals = list(map(np.add, totals, counts))
        return totals


def _can_wait_in_half(array: ArrayLike, layout: Layout) -> bool:
    """Whether ``array`` is in half precision, and on the device of a float32 sketch."""
    is_half = isinstance(array, Tensor) and array.dtype in (torch.float16, torch.bfloat16)
    return is_half and array.device == layout.device and layout.dtype == torch.float32


def _severity(skipped: int, seen: int) -> int:
    """The number of digits in ``skipped``, or 0 if too few rows were skipped for a warning."""
    return len(str(skipped)) if skipped >= max(_SKIPPED_ROWS, _SKIPPED_SHARE * seen) else 0


def row_norms(view: Matrix) -> Tensor:
    if isinstance(view, Tensor):
        dtype = torch.promote_types(view.dtype, torch.float32)
        return torch.linalg.vector_norm(view, dim=1, dtype=dtype)
    return view.row_sums(view.values.square()).sqrt()


def _nan_unless_finite(view: Matrix) -> Tensor:
    """For each row, 0 if all its entries are finite, and NaN otherwise."""
    return (view * 0).sum(1) if isinstance(view, Tensor) else view.row_sums(view.values * 0)


def _count_nonfinite(view: Matrix) -> Tensor:
    if isinstance(view, Tensor):
        return (~view.isfinite()).sum(0)
    return view.column_sums((~view.values.isfinite()).to(view.values.dtype))
