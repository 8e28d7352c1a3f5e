"""Brute force: accumulate the whole block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from torchsketch._memory import require_memory
from torchsketch.linalg._block import Block
from torchsketch.linalg._products import SUM_ROWS, product_in_pieces
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.stream._accumulator import Layout, Product
from torchsketch.stream._sketch import Sketch
from torchsketch.stream._stream import Accumulators

# The fewest rows of a symmetric block that one matmul computes. Thinner bands would save more
# arithmetic, but matmuls run below their full rate on them.
_BAND = 128


@dataclass(frozen=True, eq=False)
class Total(Product):
    """An exact block."""

    SAVED: ClassVar = ("total",)

    total: Tensor  # only the upper triangle counts when it is symmetric

    @classmethod
    def empty(cls, name: str, layout: Layout) -> Total:
        rows, columns = (layout.widths["xy".index(view)] for view in name)
        nbytes = rows * columns * layout.dtype.itemsize
        require_memory(
            2 * nbytes,
            layout.device,
            f"An exact {rows:,} x {columns:,} block of {nbytes:,} bytes, with its working copy,",
            "Use MomentSketch with a size and an exact_up_to below the width.",
        )
        return cls(name, layout.zeros(rows, columns))

    @property
    def symmetric(self) -> bool:
        return self.name != "xy"

    def extend(self, views: tuple[Rows, ...], decay: float) -> Total:
        x, y = views[0], views[-1]
        if not (isinstance(x, DenseRows) and isinstance(y, DenseRows)):
            return replace(self, total=_add_in_pieces(self.total * decay, x, y))
        if self.symmetric and len(self.total) >= 2 * _BAND:
            return replace(self, total=_add_upper(self.total * decay, x.matrix))
        # Not addmm, whose kernels for narrow blocks round against the total once for every row.
        return replace(self, total=_product(x, y).add_(self.total, alpha=decay))

    def plus(self, other: Total) -> Total:
        return replace(self, total=self.total + other.total)

    def block(self, name: str) -> Block:
        total = self.total.triu().add_(self.total.triu(1).T) if self.symmetric else self.total
        return Block(total, None, 0.0, 0.0, self.symmetric)


def _product(x: DenseRows, y: DenseRows) -> Tensor:
    if x.shape[1] * y.shape[1] <= 2**18:
        return product_in_pieces(x.matrix, y.matrix)
    return x.matrix.T @ y.matrix


def _add_upper(total: Tensor, x: Tensor) -> Tensor:
    """Add XᵀX on and above the diagonal, in equal bands, for little over half the arithmetic."""
    count = min(8, len(total) // _BAND)
    for band in range(count):
        start, stop = band * len(total) // count, (band + 1) * len(total) // count
        total[start:stop, start:].addmm_(x[:, start:stop].T, x[:, start:])
    return total


def _add_in_pieces(total: Tensor, x: Rows, y: Rows) -> Tensor:
    """Add XᵀY for a step of sparse rows. Only the narrower view is expanded."""
    wide, narrow, target = (x, y, total) if x.shape[1] >= y.shape[1] else (y, x, total.T)
    for start in range(0, x.shape[0], SUM_ROWS):
        rows = slice(start, start + SUM_ROWS)
        target.add_(wide[rows].transposed_times(narrow[rows].dense()))
    return total


class ExactProduct(Sketch):
    """Accumulate XᵀY exactly, or XᵀX if there is no y, in memory of width × width.

    The keywords are those of :class:`Sketch`.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(100, 5)
        >>> estimate = ts.ExactProduct().update(x).covariance()
        >>> torch.allclose(estimate.to_dense(), x.T.cov(), atol=1e-5)
        True
    """

    def _accumulators(self, layout: Layout) -> Accumulators:
        return {block: Total.empty(block, layout) for block in self._blocks(len(layout.widths))}
