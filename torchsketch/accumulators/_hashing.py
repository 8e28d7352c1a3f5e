"""CountSketch of a stream's rows and of their columns. Both hashes are part of the saved format."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch.linalg._precision import from_host
from torchsketch.linalg._random import derive_key, words
from torchsketch.linalg._rows import DenseRows, Rows, SparseRows

# 1,024 buckets resolve effective ranks up to about 800, and CKA to 0.02 (benchmarks.monitors). They
# are held in blocks so that a step of 256 rows copies only one.
BLOCK, BLOCKS = 256, 4
BUCKETS = BLOCK * BLOCKS

_ORDERS, _SIGNS = 64, 2**16  # a turn takes a window of each of two fixed random tables


class RowHash(NamedTuple):
    """The bucket and the sign of each of a step's rows, computed on the device.

    A run of ``BLOCK`` rows is a turn, and puts one row in every bucket of one block, in a random
    order. The turns go round the blocks. Balanced buckets have less variance than random ones,
    and until the second lap they are the rows themselves.
    """

    blocks: list[int]  # the blocks of buckets that get rows
    rows: Tensor  # (those blocks' buckets, laps): the row that each bucket gets
    signs: Tensor  # those rows' signs, and 0 where a lap has no row for a bucket

    @classmethod
    def of(cls, key: int, start: int, n_rows: int, like: Tensor) -> RowHash:
        """Hash the next ``n_rows`` rows of a stream that has hashed ``start`` rows already."""
        first, last = start // BLOCK, (start + n_rows - 1) // BLOCK
        count = min(last - first + 1, BLOCKS)
        turns = range(first, first - (first - last - 1) // count * count)  # whole laps
        orders, signs = _tables(like.dtype, like.device)
        order_windows, sign_windows = [], []
        for turn in turns:
            drawn, offset = divmod(derive_key(key, turn), _SIGNS)
            order, shift = divmod(drawn % (_ORDERS * BLOCK), BLOCK) if turn >= BLOCKS else (-1, 0)
            order_windows.append(orders[order, shift : shift + BLOCK])
            sign_windows.append(signs[offset : offset + BLOCK])
        starts = torch.arange(len(turns), device=like.device).mul_(BLOCK).sub_(start % BLOCK)
        wanted = torch.stack(order_windows).add_(starts[:, None])
        rows = wanted.clamp(0, n_rows - 1)
        factors = torch.stack(sign_windows).mul_(rows == wanted)
        rows, factors = (one.view(-1, count * BLOCK).T.contiguous() for one in (rows, factors))
        return cls([turn % BLOCKS for turn in turns[:count]], rows, factors)

    def sums(self, matrix: Tensor) -> tuple[Tensor, ...]:
        """The signed sums of the rows of ``matrix`` that each of ``blocks`` gains."""
        return torch.nn.functional.embedding_bag(
            self.rows, matrix.contiguous(), mode="sum", per_sample_weights=self.signs
        ).split(BLOCK)


@lru_cache(8)
def _tables(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The fixed random tables: permutations, each repeated and the last the identity, and signs."""
    drawn = words(derive_key("orders"), _ORDERS * BLOCK).reshape(_ORDERS, BLOCK)
    orders = np.tile(np.vstack([drawn.argsort(kind="stable"), np.arange(BLOCK)]), 2)
    signs = np.where(words(derive_key("signs"), _SIGNS + BLOCK) % 2, 1, -1)
    return from_host(orders, device, torch.int64), from_host(signs, device, dtype)


class Folding(NamedTuple):
    """Hash wide rows into fewer columns, keeping their inner products in expectation.

    Column j is added, with a random sign, to column j mod p. That is done for two primes p, side by
    side, so there are two independent estimates of each inner product, and two columns seldom meet
    in both. A prime also keeps apart the columns of one channel or pixel.
    """

    most: int  # rows up to this wide are left as they are
    primes: tuple[int, int]

    def columns(self, width: int) -> int:
        """The number of columns that rows of this ``width`` have after folding."""
        return width if width <= self.most else sum(self.primes)

    def __call__(self, rows: Rows) -> Tensor:
        """Fold the columns of ``rows``. The result is dense."""
        if rows.shape[1] <= self.most:
            return rows.dense()
        if isinstance(rows, SparseRows):
            return self._fold_sparse(rows)
        return self.fold_dense(rows.dense())

    def fold_dense(self, rows: Tensor) -> Tensor:
        """Fold the last axis of ``rows``."""
        if rows.shape[-1] <= self.most:
            return rows
        folded = rows.new_empty(*rows.shape[:-1], sum(self.primes))
        signs = _column_signs(rows.shape[-1], rows.dtype, rows.device)
        for half, sign in zip(folded.split(self.primes, -1), signs, strict=True):
            pieces = zip(rows.split(half.shape[-1], -1), sign.split(half.shape[-1]), strict=True)
            torch.mul(*next(pieces), out=half)
            for piece, factors in pieces:
                half[..., : piece.shape[-1]].addcmul_(piece, factors)
        return folded

    def halves(self, folded: Tensor, width: int) -> tuple[Tensor, ...]:
        """Split ``folded`` rows into their two folds, each at the rows' scale, if they have two."""
        if width <= self.most:
            return (folded,)
        return tuple(half * 2**0.5 for half in folded.split(self.primes, 1))

    def _fold_sparse(self, rows: SparseRows) -> Tensor:
        origin = self(DenseRows(rows.origin[None]))
        matrix = rows.matrix
        signs = _column_signs(matrix.width, origin.dtype, origin.device)
        halves = [
            matrix.folded(matrix.values * sign[matrix.columns], prime)
            for sign, prime in zip(signs, self.primes, strict=True)
        ]
        return torch.cat(halves, dim=1).sub_(origin).mul_(rows.scale[:, None])


@lru_cache(8)
def _column_signs(width: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """The fixed random factors ±1/√2 of the columns, for each of the two folds."""
    bits = words(derive_key("folding"), 2 * width) % 2
    return from_host((bits.reshape(2, width) - 0.5) * 2**0.5, device, dtype).unbind()
