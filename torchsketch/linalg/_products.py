"""The large products of a step, arranged for speed and for little rounding."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsketch.linalg import _onednn

# A matmul may add its rows one by one, so a sum of more would round too much in float32.
SUM_ROWS = 256
TILE = 1024  # the width of a tile of columns that suits a CPU's cache

_BAND = 32  # the fewest rows of a Gram matrix that are worth a product of their own


def product_in_pieces(x: Tensor, y: Tensor) -> Tensor:
    """``x.T @ y`` for a small result, whose kernel may add the rows one by one."""
    pieces = -(-len(x) // SUM_ROWS)
    if pieces <= 1:
        return x.T @ y
    x, y = (pad(one, (0, 0, 0, -len(one) % pieces)).unflatten(0, (pieces, -1)) for one in (x, y))
    return (x.mT @ y).sum(0)


def inner(a: Tensor, b: Tensor, tiles: int) -> Tensor:
    """``a @ b.mT`` for stacks of ``tiles · blocks`` matrices, summed over the tiles."""
    count, rows, width = b.shape
    if tiles > 1:
        return torch.bmm(a, b.mT).view(tiles, count // tiles, a.shape[1], rows).sum(0)
    if width < TILE or rows < _BAND or not _onednn.is_usable(a.dtype, a.device):
        return torch.bmm(a, b.mT)
    return stacked([_onednn.times_transposed(a[i], b[i]) for i in range(count)])


def grams(stack: Tensor, tiles: int) -> Tensor:
    """The Gram matrices of ``(tiles · blocks, n, width)``, summed over the tiles."""
    n = stack.shape[1]
    count = min(4, n // (2 * _BAND)) if stack.is_cpu else min(2, n // _BAND)
    if count < 2:
        return inner(stack, stack, tiles)
    # By symmetry, the bands below the diagonal need no product.
    result = stack.new_empty(stack.shape[0] // tiles, n, n)
    for band in range(count):
        start, stop = band * n // count, (band + 1) * n // count
        part = inner(stack[:, :stop], stack[:, start:stop], tiles)
        result[:, :stop, start:stop] = part
        if start:
            result[:, start:stop, :start] = part[:, :start].mT
    return result


def stacked(matrices: list[Tensor]) -> Tensor:
    """``torch.stack``, with no copy of a single one."""
    return matrices[0][None] if len(matrices) == 1 else torch.stack(matrices)
