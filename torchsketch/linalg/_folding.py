"""Fold wide rows into fewer columns, in a way that keeps their inner products in expectation.

Column j is added, with a random sign, to column j mod p. That is done for two primes p, side by
side, so there are two independent estimates of each inner product, and two columns seldom meet in
both. A prime also keeps apart the columns of one channel or pixel. The folds are part of the saved
format.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.linalg._precision import from_host
from torchsketch.linalg._random import derive, words
from torchsketch.linalg._rows import DenseRows, Rows, SparseRows
from torchsketch.linalg._scratch import scratch_like


class Folding(NamedTuple):
    most: int  # rows up to this wide are left as they are
    primes: tuple[int, int]

    def columns(self, width: int) -> int:
        return width if width <= self.most else sum(self.primes)

    def __call__(self, rows: Rows) -> Tensor:
        """Dense folded rows, which are valid until the next call."""
        if rows.shape[1] <= self.most:
            return rows.dense()
        if isinstance(rows, SparseRows):
            return self._sparse(rows)
        matrix = rows.dense()
        folded = scratch_like(matrix[:, :1].expand(-1, sum(self.primes)), "folded")
        signs = _signs(matrix.shape[1], matrix.dtype, matrix.device)
        for half, sign in zip(folded.split(self.primes, 1), signs, strict=True):
            pieces = zip(matrix.split(half.shape[1], 1), sign.split(half.shape[1]), strict=True)
            torch.mul(*next(pieces), out=half)
            for piece, factors in pieces:
                half[:, : piece.shape[1]].addcmul_(piece, factors)
        return folded

    def halves(self, folded: Tensor, width: int) -> tuple[Tensor, ...]:
        """The two folds, each at the scale of the rows, or the rows alone if they are unfolded."""
        if width <= self.most:
            return (folded,)
        return tuple(half * 2**0.5 for half in folded.split(self.primes, 1))

    def _sparse(self, rows: SparseRows) -> Tensor:
        origin = self(DenseRows.of(rows.origin[None])).clone()
        matrix = rows.matrix
        signs = _signs(matrix.width, origin.dtype, origin.device)
        halves = [
            matrix.folded(matrix.values * sign[matrix.columns], prime)
            for sign, prime in zip(signs, self.primes, strict=True)
        ]
        return torch.cat(halves, dim=1).sub_(origin).mul_(rows.scale[:, None])


@lru_cache(8)
def _signs(width: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    bits = words(derive("folding"), 2 * width) % 2
    return from_host((bits.reshape(2, width) - 0.5) * 2**0.5, device, dtype).unbind()
