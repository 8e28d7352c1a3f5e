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
    if tiles > 1:
        return torch.bmm(a, b.mT).unflatten(0, (tiles, -1)).sum(0)
    if a.shape[2] < TILE or a.shape[1] < _BAND or not _onednn.is_usable(a.dtype, a.device):
        return torch.bmm(a, b.mT)
    if len(a) == 1:
        return _onednn.times_transposed(a[0], b[0])[None]
    return torch.stack([_onednn.times_transposed(*pair) for pair in zip(a, b, strict=True)])


def grams(stack: Tensor, tiles: int) -> Tensor:
    """The Gram matrices of ``(tiles · blocks, n, width)``, summed over the tiles."""
    n = stack.shape[1]
    if n < 2 * _BAND:
        return inner(stack, stack, tiles)
    # By symmetry, the bands above the diagonal need no product.
    count = min(4, n // (_BAND if tiles > 1 else 2 * _BAND) or 1) if stack.is_cpu else 2
    result = stack.new_empty(len(stack) // tiles, n, n)
    for band in range(count):
        start, stop = band * n // count, (band + 1) * n // count
        part = inner(stack[:, start:stop], stack[:, :stop], tiles)
        result[:, start:stop, :stop] = part
        result[:, :start, start:stop] = part[..., :start].mT
    return result
