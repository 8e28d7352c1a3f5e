"""Add rows into blocks of buckets with random signs, with no upload to the device.

Row i of a stream takes turn i // BLOCK. The turns go round the blocks, and each puts one row in
every bucket of its block, in an order of its own. Balanced buckets have less variance than random
ones, and until the second lap they are the rows themselves.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch.linalg._precision import from_host
from torchsketch.linalg._random import derive, words

BLOCK, BLOCKS = 256, 4
BUCKETS = BLOCK * BLOCKS

_ORDERS, _SIGNS = 64, 2**16  # a turn takes a window of each of two fixed random tables


class Places(NamedTuple):
    blocks: list[int]  # those that get rows
    rows: Tensor  # (their buckets, laps)
    signs: Tensor  # likewise, and 0 where a lap has no row for a bucket

    @classmethod
    def of(cls, key: int, start: int, n_rows: int, like: Tensor) -> Places:
        """For ``n_rows`` more rows after ``start``."""
        first, last = start // BLOCK, (start + n_rows - 1) // BLOCK
        count = min(last - first + 1, BLOCKS)
        turns = range(first, first - (first - last - 1) // count * count)  # whole laps
        orders, signs = _tables(like.dtype, like.device)
        order_windows, sign_windows = [], []
        for turn in turns:
            drawn, offset = divmod(derive(key, turn), _SIGNS)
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
        """What each of the blocks gains."""
        return torch.nn.functional.embedding_bag(
            self.rows, matrix.contiguous(), mode="sum", per_sample_weights=self.signs
        ).split(BLOCK)


@lru_cache(8)
def _tables(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Permutations, each twice over and the last the identity, and signs."""
    drawn = words(derive("orders"), _ORDERS * BLOCK).reshape(_ORDERS, BLOCK)
    orders = np.tile(np.vstack([drawn.argsort(kind="stable"), np.arange(BLOCK)]), 2)
    signs = np.where(words(derive("signs"), _SIGNS + BLOCK) % 2, 1, -1)
    return from_host(orders, device, torch.int64), from_host(signs, device, dtype)
