"""A compressed-row matrix made of ordinary tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsketch.linalg._precision import Integers, from_host, to_host


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A sparse matrix in CSR form, with no duplicate entries.

    Unlike ``torch.sparse_csr``, it slices by rows, needs no sparse kernels from the device, and
    keeps its row offsets on the host, where buffers are measured without waiting for the device.
    """

    offsets: Integers  # (n + 1,), starting at 0
    columns: Tensor
    values: Tensor
    width: int

    @classmethod
    def from_entries(cls, indices: Tensor, values: Tensor, shape: tuple[int, int]) -> SparseMatrix:
        """Build from ``(2, entries)`` indices in any order. Duplicates are summed."""
        summed = torch.sparse_coo_tensor(
            indices, values, shape, device=values.device, check_invariants=True
        ).coalesce()
        rows, columns = summed.indices()
        return cls(_offsets(to_host(rows), shape[0]), columns, summed.values(), shape[1])

    @classmethod
    def hashing(cls, buckets: Integers, signs: Integers, count: int, like: Tensor) -> SparseMatrix:
        """The matrix that adds row i, times ``signs[i]``, to sum ``buckets[i]`` of ``count``."""
        order = buckets.argsort(kind="stable")
        columns = from_host(order, like.device, torch.int64)
        values = from_host(signs[order], like.device, like.dtype)
        return cls(_offsets(buckets, count), columns, values, len(buckets))

    @classmethod
    def cat(cls, pieces: Sequence[SparseMatrix]) -> SparseMatrix:
        return cls(
            np.concatenate([[0], *(piece.counts for piece in pieces)]).cumsum(),
            torch.cat([piece.columns for piece in pieces]),
            torch.cat([piece.values for piece in pieces]),
            pieces[0].width,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.offsets) - 1, self.width

    @property
    def nbytes(self) -> int:
        return self.offsets.nbytes + self.columns.nbytes + self.values.nbytes

    @property
    def counts(self) -> Integers:
        """The number of entries in each row."""
        return np.diff(self.offsets)

    @cached_property
    def rows(self) -> Tensor:
        """The row of each entry."""
        return self._index(np.repeat(np.arange(self.shape[0]), self.counts))

    @cached_property
    def T(self) -> SparseMatrix:
        order = self.columns.argsort(stable=True)
        offsets = _offsets(to_host(self.columns), self.width)
        return SparseMatrix(offsets, self.rows[order], self.values[order], self.shape[0])

    def __getitem__(self, rows: slice) -> SparseMatrix:
        start, stop, _ = rows.indices(self.shape[0])
        entries = slice(self.offsets[start], self.offsets[stop])
        offsets = self.offsets[start : stop + 1] - entries.start
        return SparseMatrix(offsets, self.columns[entries], self.values[entries], self.width)

    def __matmul__(self, dense: Tensor) -> Tensor:
        # A weighted bag of embeddings is a CSR product, with a fast kernel on every backend.
        return torch.nn.functional.embedding_bag(
            self.columns,
            dense.contiguous(),
            self._index(self.offsets[:-1]),
            mode="sum",
            per_sample_weights=self.values,
        )

    def select(self, rows: Integers) -> SparseMatrix:
        """A copy of the rows at the indices ``rows``."""
        counts = self.counts[rows]
        offsets = np.concatenate([[0], counts]).cumsum()
        entries = np.repeat(self.offsets[rows] - offsets[:-1], counts) + np.arange(offsets[-1])
        index = self._index(entries)
        return SparseMatrix(offsets, self.columns[index], self.values[index], self.width)

    def clone(self) -> SparseMatrix:
        return SparseMatrix.cat([self])

    def dense(self) -> Tensor:
        return self.values.new_zeros(self.shape).index_put_((self.rows, self.columns), self.values)

    def folded(self, per_entry: Tensor, count: int) -> Tensor:
        """A dense matrix of ``count`` columns, with each value added to its column mod that."""
        places = self.rows * count + self.columns % count
        return _scatter_sum(per_entry, places, self.shape[0] * count).view(-1, count)

    def row_sums(self, per_entry: Tensor) -> Tensor:
        return _scatter_sum(per_entry, self.rows, self.shape[0])

    def column_sums(self, per_entry: Tensor) -> Tensor:
        return _scatter_sum(per_entry, self.columns, self.width)

    def _index(self, array: Integers) -> Tensor:
        """Send integer indices to the matrix's device."""
        return from_host(array, self.columns.device, torch.int64)


def _scatter_sum(values: Tensor, index: Tensor, count: int) -> Tensor:
    """Add each of ``values`` to the one of ``count`` sums that ``index`` names, in fixed order."""
    # Each device has a different deterministic operation for this.
    sums, index = values.new_zeros(count), index.to(values.device)
    if values.device.type == "cpu":
        return sums.index_add_(0, index, values)
    return sums.index_put_((index,), values, accumulate=True)


def _offsets(rows: Integers, count: int) -> Integers:
    """CSR row offsets for ``count`` rows, from the row of each entry."""
    return np.concatenate([[0], np.bincount(rows, minlength=count)]).cumsum()
