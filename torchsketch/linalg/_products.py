"""Matrix products, arranged for speed and for little rounding.

On CPUs with AVX-512, large float32 products go through oneDNN's linear operator, the one that
``torch.compile`` emits. It is private to PyTorch, but on an AMD EPYC it takes 10% to 30% off an
update, exact or sketched, and its public routes (``to_mkldnn`` and a 1 × 1 convolution) are no
faster than ``@``. It is used only after it has passed a self-test, and everything works without it.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

# A matmul may add its rows one by one. Longer float32 sums than this broke the rounding limits
# that docs/reference/guarantees.md states and tests/sketches/test_rounding.py checks.
SUM_ROWS = 256

# Below this many multiply-adds, a call of oneDNN costs more to set up than it saves.
_ONEDNN_WORK = 2**22

# oneDNN compiles and keeps a kernel for each shape, which takes milliseconds and up to a megabyte.
# Masked batches come in every length, so it is used only in steps of a multiple of this one.
_ROUND_LENGTH = 16
_ROUND_STEP: ContextVar[bool] = ContextVar("round_step", default=False)

_NARROW = 64  # up to this width MKL adds each row straight to the output, which rounds too much

# MKL multiplies a small matrix into wide rows faster as a batch of column tiles, each of which fits
# one core's cache. That takes a tenth off a sketch's update. Tiles of 256 to 1,024 do as well.
_TILE = 384

# A Gram matrix is computed in up to four bands of at least this many rows. Thinner bands save
# less arithmetic than their extra matmuls cost.
_BAND = 64


@contextlib.contextmanager
def onednn_for_step(n_rows: int) -> Iterator[None]:
    """While open, let products go through oneDNN if a step of ``n_rows`` rows suits it."""
    token = _ROUND_STEP.set(n_rows % _ROUND_LENGTH == 0 and bool(torch.backends.mkldnn.enabled))
    try:
        yield
    finally:
        _ROUND_STEP.reset(token)


def times_transposed(a: Tensor, b: Tensor, plus: Tensor | None = None) -> Tensor:
    """``a @ b.T + plus``. oneDNN repacks ``b`` in each call, so pass the smaller operand there."""
    if (b.is_contiguous() or b.T.is_contiguous()) and _suits_onednn(a, b.shape[0]):
        return _onednn_linear(a, b, plus)
    return a @ b.T if plus is None else (a @ b.T).add_(plus)


def plus_product(total: Tensor, decay: float, a: Tensor, b: Tensor, *, in_place: bool) -> Tensor:
    """``decay * total + a @ b.T``, where ``a`` and ``b`` are rows from :func:`transposed`.

    ``in_place`` says that ``total`` may be overwritten.
    """
    if _suits_onednn(a, len(b)):
        return _onednn_linear(a, b, total if decay == 1 else total * decay)
    return (Tensor.addmm_ if in_place else torch.addmm)(total, a, b.T, beta=decay)


def transposed(rows: Tensor) -> Tensor:
    """``rows.T``, as a copy where oneDNN would otherwise make one for each product."""
    return rows.T.contiguous() if takes_onednn(rows) else rows.T


def takes_onednn(like: Tensor) -> bool:
    """Whether oneDNN is used now for large products of such tensors."""
    return _ROUND_STEP.get() and _onednn_works(like.dtype, like.device)


def batched_times_transposed(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b.mT`` for stacks of matrices."""
    if not _suits_onednn(a, b.shape[1]):
        return torch.bmm(a, b.mT)
    return stacked(list(map(times_transposed, a, b)))


def grams(stack: Tensor) -> Tensor:
    """``stack @ stack.mT``. By symmetry, the bands below the diagonal need no product."""
    n = stack.shape[1]
    if takes_onednn(stack) and not stack.is_contiguous():  # one copy at a time stays in the cache
        return torch.cat([grams(one[None].contiguous()) for one in stack])
    count = min(4, n // _BAND) if stack.is_cpu else min(2, 2 * n // _BAND)
    if count < 2:
        return batched_times_transposed(stack, stack)
    result = stack.new_empty(len(stack), n, n)
    for band in range(count):
        start, stop = band * n // count, (band + 1) * n // count
        part = batched_times_transposed(stack[:, :stop], stack[:, start:stop])
        result[:, :stop, start:stop] = part
        if start:
            result[:, start:stop, :start] = part[:, :start].mT
    return result


def gram(rows: Tensor) -> Tensor:
    """``rows @ rows.T``."""
    return grams(rows[None])[0]


def mix_rows(mix: Tensor, rows: Tensor, plus: Tensor | None = None) -> Tensor:
    """``mix @ rows + plus``, for matrices or stacks of them."""
    if rows.shape[-1] <= _NARROW:
        product = product_in_pieces(mix.mT, rows)
    elif rows.ndim == 2:
        tiles = _tile_count(rows.shape[1]) if rows.is_cpu else 1
        if tiles > 1 and not takes_onednn(rows):
            return _mix_in_tiles(mix, rows, plus, tiles)
        return times_transposed(mix, rows.T, plus)
    else:
        product = torch.bmm(mix, rows)
    return product if plus is None else product.add_(plus)


def product_in_pieces(x: Tensor, y: Tensor) -> Tensor:
    """``x.mT @ y`` for a small result, summed over pieces of at most ``SUM_ROWS`` rows."""
    pieces = -(-x.shape[-2] // SUM_ROWS)
    if pieces <= 1:
        return x.mT @ y
    return (deal_rows(x, pieces).mT @ deal_rows(y, pieces)).sum(-3)


def deal_rows(rows: Tensor, blocks: int) -> Tensor:
    """Deal ``(..., n, width)`` rows out in turn, like cards, to ``(..., blocks, n/blocks, width)``.

    Rows of zeros fill the last round. With none of those, it is no copy.
    """
    if missing := -rows.shape[-2] % blocks:
        rows = pad(rows, (0, 0, 0, missing))
    return rows.unflatten(-2, (-1, blocks)).transpose(-3, -2)


def stacked(matrices: list[Tensor]) -> Tensor:
    """``torch.stack``, with no copy of a single one."""
    return matrices[0][None] if len(matrices) == 1 else torch.stack(matrices)


@cache
def _tile_count(width: int) -> int:
    """The most tiles of equal width that have ``_TILE`` columns or more."""
    return next((count for count in range(width // _TILE, 1, -1) if width % count == 0), 1)


def _mix_in_tiles(mix: Tensor, rows: Tensor, plus: Tensor | None, tiles: int) -> Tensor:
    """``mix @ rows + plus``, as one batched product over ``tiles`` blocks of columns."""
    tiled = rows.unflatten(1, (tiles, -1)).transpose(0, 1)
    product = torch.bmm(mix.expand(tiles, -1, -1), tiled).transpose(0, 1)
    if plus is None:
        return product.flatten(1)
    result = rows.new_empty(plus.shape)
    torch.add(product, plus.unflatten(1, (tiles, -1)), out=result.unflatten(1, (tiles, -1)))
    return result


def _suits_onednn(a: Tensor, columns: int) -> bool:
    """Whether oneDNN should multiply ``a``, or each matrix in it, by one of so many columns."""
    rows, inner = a.shape[-2:]
    return rows * inner * columns >= _ONEDNN_WORK and takes_onednn(a)


def _onednn_linear(a: Tensor, b: Tensor, plus: Tensor | None = None) -> Tensor:
    """``a @ b.T + plus``, by oneDNN's private linear operator."""
    operator = torch.ops.mkldnn._linear_pointwise
    if plus is None:
        return operator.default(a, b, None, "none", [], "")
    return operator.binary(a, plus.contiguous(), b, None, "add")


@cache
def _onednn_works(dtype: torch.dtype, device: torch.device) -> bool:
    """Whether oneDNN's operator applies to this dtype and device, and passes a self-test."""
    if (device.type, dtype) != ("cpu", torch.float32):
        return False
    if torch.backends.cpu.get_cpu_capability() != "AVX512":
        return False
    # Small integers, whose products are exact.
    a = torch.arange(35.0, dtype=dtype, device=device).view(5, 7)
    product = (a[:, None] * a[1:]).sum(2)
    try:
        return all(
            torch.equal(_onednn_linear(a, b), product)
            and torch.equal(_onednn_linear(a, b, product), 2 * product)
            for b in (a[1:], a[1:].T.contiguous().T)
        )
    except (AttributeError, RuntimeError, TypeError):
        return False
