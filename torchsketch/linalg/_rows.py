"""A block of weighted, centred rows as a linear operator, whatever its storage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import accumulate

import torch
from torch import Tensor

from torchsketch.linalg._products import deal_rows, grams, times_transposed, transposed
from torchsketch.linalg._sparse import SparseMatrix

# The entries in a tile. In float32 they fill half of a core's cache of 1 MiB, which leaves the
# other half for the temporary.
_TILE_ENTRIES = 2**17


class Rows(ABC):
    """An ``(n, width)`` matrix A of a step's rows, dense or sparse."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def __getitem__(self, rows: slice) -> Rows: ...

    @abstractmethod
    def dense(self) -> Tensor:
        """The rows as a dense tensor, which may share their memory."""

    @abstractmethod
    def norms(self) -> Tensor:
        """The length of each row."""

    @abstractmethod
    def times(self, basis: Tensor) -> Tensor:
        """The product ``rows @ basis``."""

    @abstractmethod
    def transposed_times(self, scores: Tensor) -> Tensor:
        """The product ``rows.T @ scores``."""

    def column_energies(self, factors: Tensor) -> Tensor:
        """Each column's sum of squares, weighted by ``factors``: ``factors @ rows**2``."""
        matrix = self.dense()
        pairs = zip(row_tiles(matrix), factors.split(tile_rows(matrix)), strict=True)
        return reduce(Tensor.add_, (own @ rows.square() for rows, own in pairs))

    def premultiply(self, mix: SparseMatrix) -> Tensor:
        """The product ``mix @ rows``, for a sparse ``mix``."""
        return self.transposed_times(mix.dense().T).T

    def select(self, rows: Tensor, factors: Tensor) -> Tensor:
        """The rows at the indices ``rows``, each times its factor, as a dense tensor."""
        choice = factors.new_zeros(self.shape[0], len(rows))
        return self.transposed_times(choice.scatter_(0, rows[None], factors[None])).T


@dataclass(frozen=True, eq=False)
class DenseRows(Rows):
    """Dense rows, with a cache of the products that accumulators share. Do not write to those."""

    matrix: Tensor
    whole: tuple[DenseRows, int] | None = None  # wider rows, and the column at which these start
    known_grams: dict[int, Tensor] = field(default_factory=dict, init=False)
    known_columns: dict[int, list[Tensor]] = field(default_factory=dict, init=False)
    known_inners: dict[DenseRows, Tensor] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, rows: Rows) -> DenseRows:
        """Make ``rows`` dense. Dense ones are returned as they are, so their cache is shared."""
        return rows if isinstance(rows, DenseRows) else cls(rows.dense())

    @staticmethod
    def adjoining(blocks: Sequence[DenseRows]) -> Tensor | None:
        """The blocks as one matrix, if :meth:`split` left them side by side in this order."""
        if (first := blocks[0].whole) is None:
            return None
        whole, stop = first
        for one in blocks:
            if one.whole is None or one.whole[0] is not whole or one.whole[1] != stop:
                return None
            stop += one.matrix.shape[1]
        return whole.matrix[:, first[1] : stop]

    def split(self, widths: Sequence[int]) -> list[DenseRows]:
        """Split the columns into blocks of these ``widths``, with no copy."""
        pairs = zip(self.matrix.split_with_sizes(widths, 1), accumulate([0, *widths]), strict=False)
        return [DenseRows(part, (self, start)) for part, start in pairs]

    @property
    def shape(self) -> tuple[int, int]:
        n, width = self.matrix.shape
        return n, width

    @property
    def gram(self) -> Tensor:
        """The Gram matrix ``rows @ rows.T``."""
        return self.block_grams(1)[0]

    def block_grams(self, blocks: int) -> Tensor:
        """The Gram matrix of each of so many blocks, to which the rows are dealt in turn."""
        if blocks not in self.known_grams:
            self.known_grams[blocks] = grams(deal_rows(self.matrix, blocks))
        return self.known_grams[blocks]

    def columns(self, length: int) -> list[Tensor]:
        """The transpose of the rows, in cached pieces of ``length`` rows each."""
        if length not in self.known_columns:
            self.known_columns[length] = list(map(transposed, self.matrix.split(length)))
        return self.known_columns[length]

    @cached_property
    def squares(self) -> Tensor:
        """The squared length of each row."""
        for known in self.known_grams.values():
            return known.diagonal(dim1=1, dim2=2).T.flatten()[: len(self.matrix)]
        return torch.linalg.vector_norm(self.matrix, dim=1).square_()

    def column_squares(self) -> Tensor:
        """Each column's sum of squares."""
        return summed_squares(row_tiles(self.matrix))

    def inner(self, other: DenseRows) -> Tensor:
        """The product ``self @ other.T``. ``other`` caches it, so pass short-lived rows there."""
        if self not in other.known_inners:
            other.known_inners[self] = times_transposed(other.matrix, self.matrix).T
        return other.known_inners[self]

    def above(self, other: DenseRows) -> DenseRows:
        """These rows stacked above those of ``other``."""
        return DenseRows(torch.cat([self.matrix, other.matrix]))

    def refilled(self, matrix: Tensor) -> DenseRows:
        """New rows of this shape and dtype, which hold ``matrix`` and then zeros."""
        filled = torch.zeros_like(self.matrix)
        filled[: len(matrix)] = matrix.to(filled.dtype)
        return DenseRows(filled)

    def __getitem__(self, rows: slice) -> DenseRows:
        whole = rows.indices(count := len(self.matrix)) == (0, count, 1)
        return self if whole else DenseRows(self.matrix[rows])  # so that cached products are used

    def dense(self) -> Tensor:
        return self.matrix

    def norms(self) -> Tensor:
        return self.squares.sqrt()

    def times(self, basis: Tensor) -> Tensor:
        return self.matrix @ basis

    def transposed_times(self, scores: Tensor) -> Tensor:
        return (scores.T @ self.matrix).T  # faster with the thin operand on the left

    def premultiply(self, mix: SparseMatrix) -> Tensor:
        return mix @ self.matrix

    def select(self, rows: Tensor, factors: Tensor) -> Tensor:
        return self.matrix.index_select(0, rows).mul_(factors[:, None])


@dataclass(frozen=True, eq=False)
class SparseRows(Rows):
    """The rows ``scale[:, None] * (matrix - origin)``, with the origin kept as a rank-one term."""

    matrix: SparseMatrix
    scale: Tensor  # (n,)
    origin: Tensor  # (width,)

    @classmethod
    def plain(cls, matrix: SparseMatrix) -> SparseRows:
        """The rows of ``matrix`` as they are, with no scaling or centring."""
        count, width = matrix.shape
        return cls(matrix, matrix.values.new_ones(count), matrix.values.new_zeros(width))

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def __getitem__(self, rows: slice) -> SparseRows:
        return SparseRows(self.matrix[rows], self.scale[rows], self.origin)

    def dense(self) -> Tensor:
        return self.matrix.dense().sub_(self.origin).mul_(self.scale[:, None])

    def norms(self) -> Tensor:
        origin = self.origin[self.matrix.columns]
        stored = self.matrix.row_sums((self.matrix.values - origin).square())
        absent = self.origin.square().sum() - self.matrix.row_sums(origin.square())
        return (stored + absent.clamp_min(0)).sqrt() * self.scale

    def times(self, basis: Tensor) -> Tensor:
        return (self.matrix @ basis).sub_(self.origin @ basis).mul_(self.scale[:, None])

    def transposed_times(self, scores: Tensor) -> Tensor:
        scores = scores * self.scale[:, None]
        return (self.matrix.T @ scores).addr_(self.origin, scores.sum(0), alpha=-1)

    def column_energies(self, factors: Tensor) -> Tensor:
        matrix, factors = self.matrix, factors * self.scale.square()
        gains = matrix.values * (matrix.values - 2 * self.origin[matrix.columns])
        stored = matrix.column_sums(gains * factors[matrix.rows])
        return stored.addcmul_(self.origin.square(), factors.sum())


@dataclass(frozen=True, eq=False)
class JoinedRows(Rows):
    """Two blocks of rows, side by side."""

    left: Rows
    right: Rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.left.shape[1] + self.right.shape[1]

    def __getitem__(self, rows: slice) -> JoinedRows:
        return JoinedRows(self.left[rows], self.right[rows])

    def dense(self) -> Tensor:
        return torch.cat([self.left.dense(), self.right.dense()], dim=1)

    def norms(self) -> Tensor:
        return torch.hypot(self.left.norms(), self.right.norms())

    def times(self, basis: Tensor) -> Tensor:
        split = self.left.shape[1]
        return self.left.times(basis[:split]) + self.right.times(basis[split:])

    def transposed_times(self, scores: Tensor) -> Tensor:
        return torch.cat([self.left.transposed_times(scores), self.right.transposed_times(scores)])


def tile_rows(matrix: Tensor) -> int:
    """The rows in a piece of ``matrix`` whose temporaries fit a CPU's cache. Elsewhere, all."""
    return max(_TILE_ENTRIES // matrix.shape[1], 1) if matrix.is_cpu else max(len(matrix), 1)


def row_tiles(matrix: Tensor) -> tuple[Tensor, ...]:
    """Split ``matrix`` into pieces of :func:`tile_rows` rows."""
    return matrix.split(tile_rows(matrix))


def summed_squares(pieces: Iterable[Tensor]) -> Tensor:
    """Each column's sum of squares, from pieces of the rows, of which the first is the longest."""
    remaining = iter(pieces)
    squares = next(remaining).square()
    for rows in remaining:
        squares[: len(rows)].addcmul_(rows, rows)
    return squares.sum(0)
