"""A block of weighted, centred rows as a linear operator, whatever its storage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsketch.linalg import _onednn
from torchsketch.linalg._products import TILE, grams, inner, product_in_pieces
from torchsketch.linalg._scratch import scratch_like
from torchsketch.linalg._sparse import SparseMatrix

_NARROW = 64  # up to this width a matmul may add each row straight to its output


class Rows(ABC):
    """An ``(n, width)`` matrix A."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def __getitem__(self, rows: slice) -> Rows: ...

    @abstractmethod
    def dense(self) -> Tensor:
        """A itself, which may alias the block."""

    @abstractmethod
    def norms(self) -> Tensor:
        """The length of each row."""

    @abstractmethod
    def times(self, basis: Tensor) -> Tensor:
        """``A @ basis``."""

    @abstractmethod
    def transposed_times(self, scores: Tensor) -> Tensor:
        """``A.T @ scores``."""

    def combined(self, mix: SparseMatrix) -> Tensor:
        """``mix @ A``."""
        return self.transposed_times(mix.dense().T).T

    def select(self, rows: Tensor, factors: Tensor) -> Tensor:
        """``A[rows]``, each times its factor."""
        choice = factors.new_zeros(self.shape[0], len(rows))
        return self.transposed_times(choice.scatter_(0, rows[None], factors[None])).T


def tile_count(width: int, size: int, dtype: torch.dtype, device: torch.device) -> int:
    """Into how many equal tiles of columns to cut the buffer of a sketch of ``size``.

    When each tile is contiguous, a thread works on the same tiles through centring, the Gram
    matrices and the rebuild, and they stay in its cache. An even count shares out evenly. Tiles
    much narrower than ``TILE`` spend their time adding up their Gram matrices. An accelerator
    needs no tiles, and oneDNN does better without them on a large buffer.
    """
    if device.type != "cpu" or (width * size >= 2**18 and _onednn.is_usable(dtype, device)):
        return 1
    ideal = max(2, width // max(TILE, 4 * size) // 2 * 2)
    counts = range(ideal, ideal // 8, -2) if width >= max(4 * size, 256) else ()
    return next((count for count in counts if width % count == 0), 1)


def as_tiles(matrix: Tensor, count: int) -> Tensor:
    """View ``(n, width)`` as ``(count, n, width / count)``."""
    return matrix.unflatten(1, (count, matrix.shape[1] // count)).transpose(0, 1)


@dataclass(frozen=True, eq=False)
class DenseRows(Rows):
    tiles: Tensor  # (count, n, width / count)
    # Products that several users of a step's fresh rows need. Nobody may write to them.
    _grams: dict[int, Tensor] = field(default_factory=dict, init=False)
    _inners: dict[DenseRows, Tensor] = field(default_factory=dict, init=False)
    _padded: dict[int, DenseRows] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, matrix: Tensor) -> DenseRows:
        return cls(matrix[None])

    @property
    def shape(self) -> tuple[int, int]:
        count, n, width = self.tiles.shape
        return n, count * width

    @property
    def matrix(self) -> Tensor:
        return self.tiles.transpose(0, 1).flatten(1)

    @property
    def gram(self) -> Tensor:
        """``A @ A.T``."""
        return self.block_grams(1)[0]

    def block_grams(self, blocks: int) -> Tensor:
        """The Gram matrices of so many equal blocks of rows."""
        if blocks not in self._grams:
            count, n, width = self.tiles.shape
            stack = self.tiles.reshape(count * blocks, n // blocks, width)
            self._grams[blocks] = grams(stack, count)
        return self._grams[blocks]

    def in_blocks(self, blocks: int) -> DenseRows:
        """With the rows of zeros that it takes to make so many equal blocks."""
        if not (missing := -self.shape[0] % blocks):
            return self
        if blocks not in self._padded:
            self._padded[blocks] = DenseRows(pad(self.tiles, (0, 0, 0, missing)))
        return self._padded[blocks]

    def squares(self) -> Tensor:
        """The squared length of each row."""
        for known in self._grams.values():
            return known.diagonal(dim1=1, dim2=2).flatten()
        return torch.linalg.vector_norm(self.tiles, dim=2).square_().sum(0)

    def scaled(self, factors: Tensor) -> DenseRows:
        """Each column times its factor."""
        return DenseRows(self.tiles * factors.view(self.tiles.shape[0], 1, -1))

    def weighted(self, factors: Tensor) -> DenseRows:
        """Each row times its factor, with the Gram matrices that are known."""
        rows = DenseRows(self.tiles * factors[:, None])
        for blocks, known in self._grams.items():
            column = factors.view(blocks, -1, 1)
            rows._grams[blocks] = (known * column).mul_(column.mT)
        return rows

    def column_squares(self) -> Tensor:
        """Each column's sum of squares. A full-size temporary would push the rows out of cache."""
        pieces = 8 if self.tiles.is_cpu and self.tiles.numel() > 2**18 else 1
        first, *others = self.tiles.chunk(pieces, dim=1)
        squares = first * first
        for rows in others:
            squares[:, : rows.shape[1]].addcmul_(rows, rows)
        return squares.sum(1).flatten()

    def temporary(self) -> DenseRows:
        """A copy that is valid until the next one is made."""
        return DenseRows(scratch_like(self.tiles, "temporary").copy_(self.tiles))

    def mixed(self, mix: Tensor) -> DenseRows:
        """``mix @ A``."""
        if self.tiles.shape[0] == 1:
            return DenseRows.of(_onednn.times_transposed(mix, self.tiles[0].T))
        return DenseRows(torch.bmm(mix.expand(self.tiles.shape[0], -1, -1), self.tiles))

    def plus_mixed(self, mix: Tensor, other: DenseRows) -> DenseRows:
        """``A + mix @ other``, which may be written over A, so that must be a temporary."""
        if other.shape[1] <= _NARROW:
            product = DenseRows.of(product_in_pieces(mix.T, other.matrix)).tiled_like(self)
            return DenseRows(self.tiles.add_(product.tiles))
        if self.tiles.shape[0] == 1 and _onednn.is_usable(mix.dtype, mix.device):
            return DenseRows.of(_onednn.times_transposed(mix, other.tiles[0].T, self.tiles[0]))
        return DenseRows(self.tiles.baddbmm_(mix.expand(self.tiles.shape[0], -1, -1), other.tiles))

    def inner(self, other: DenseRows) -> Tensor:
        """``A @ other.T``, for rows that are tiled alike. ``other`` keeps the result, and A."""
        return other._times_kept(self)

    def _times_kept(self, kept: DenseRows) -> Tensor:
        if kept not in self._inners:
            self._inners[kept] = inner(self.tiles, kept.tiles, self.tiles.shape[0])[0].T
        return self._inners[kept]

    def tiled_like(self, other: DenseRows) -> DenseRows:
        count = len(other.tiles)
        return self if count == self.tiles.shape[0] else DenseRows(as_tiles(self.matrix, count))

    def above(self, other: DenseRows) -> DenseRows:
        return DenseRows(torch.cat([self.tiles, other.tiled_like(self).tiles], dim=1))

    def refilled(self, matrix: Tensor) -> DenseRows:
        """New rows of this shape and type: ``matrix``, then zeros."""
        tiles = torch.zeros_like(self.tiles)
        tiles[:, : len(matrix)] = as_tiles(matrix, len(tiles)).to(tiles.dtype)
        return DenseRows(tiles)

    def __getitem__(self, rows: slice) -> DenseRows:
        return DenseRows(self.tiles[:, rows])

    def dense(self) -> Tensor:
        return self.matrix

    def norms(self) -> Tensor:
        return self.squares().sqrt()

    def times(self, basis: Tensor) -> Tensor:
        return self.matrix @ basis

    def transposed_times(self, scores: Tensor) -> Tensor:
        return (scores.T @ self.matrix).T  # the thin side on the left is the faster

    def combined(self, mix: SparseMatrix) -> Tensor:
        return mix @ self.matrix

    def select(self, rows: Tensor, factors: Tensor) -> Tensor:
        return self.matrix.index_select(0, rows).mul_(factors[:, None])


@dataclass(frozen=True, eq=False)
class SparseRows(Rows):
    """``scale[:, None] * (matrix - origin)``. The origin stays a rank-one term."""

    matrix: SparseMatrix
    scale: Tensor  # (n,)
    origin: Tensor  # (width,)

    @classmethod
    def plain(cls, matrix: SparseMatrix) -> SparseRows:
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


@dataclass(frozen=True, eq=False)
class JoinedRows(Rows):
    """Two blocks side by side."""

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
