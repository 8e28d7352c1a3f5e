"""The accumulator of an exact block."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch._memory import require_memory
from torchsketch.linalg._block import Block
from torchsketch.linalg._products import SUM_ROWS, plus_product, product_in_pieces, takes_onednn
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.linalg._stack import groups
from torchsketch.stream._accumulator import Layout, Product, Step, views_of

# The fewest rows of a symmetric block that one matmul computes. Thinner bands would save more
# arithmetic, but matmuls run below their full rate on them.
_BAND = 128


@dataclass(frozen=True, eq=False)
class Total(Product):
    """An exact block. A wide symmetric one is held in bands of rows that start at the diagonal.

    That takes little over half the memory and the arithmetic. It is saved as one matrix.
    """

    SAVED: ClassVar = ("total",)

    bands: tuple[Tensor, ...]

    @classmethod
    def empty(cls, name: str, layout: Layout) -> Total:
        rows, columns = (layout.widths["xy".index(view)] for view in name)
        nbytes = rows * columns * layout.dtype.itemsize
        what = f"An exact {rows:,} x {columns:,} block of {nbytes:,} bytes, with its working copy,"
        remedy = "Use MomentSketch with a size and an exact_up_to below the width."
        require_memory(2 * nbytes, layout.device, what, remedy)
        count = 1 if name == "xy" else max(1, min(8, rows // _BAND))
        edges = pairwise(band * rows // count for band in range(count + 1))
        return cls(name, tuple(layout.zeros(end - start, columns - start) for start, end in edges))

    @property
    def total(self) -> Tensor:
        """The block as one matrix. If it is symmetric, only the upper triangle is valid."""
        if len(self.bands) == 1:
            return self.bands[0]
        width = self.bands[0].shape[1]
        total = self.bands[0].new_zeros(width, width)
        for place, band in zip(self._band_views(total), self.bands, strict=True):
            place.copy_(band)
        return total

    @property
    def nbytes(self) -> int:
        return sum(band.nbytes for band in self.bands)

    def with_saved(self, total: Tensor) -> Total:
        """An accumulator of the same block that holds the matrix ``total``, cut into bands."""
        return Total(self.name, tuple(map(torch.clone, self._band_views(total))))

    def add_rows(self, views: tuple[Rows, ...], decay: float) -> Total:
        x, y = views[0], views[-1]
        if not (isinstance(x, DenseRows) and isinstance(y, DenseRows)):
            return self.with_saved(_add_in_pieces(self.total * decay, x, y))
        narrower = min(x.shape[1], y.shape[1])
        if narrower < 2 * _BAND:
            small = x.shape[1] * y.shape[1] <= 2**18  # then it is summed in pieces, to round less
            product = product_in_pieces(x.matrix, y.matrix) if small else x.matrix.T @ y.matrix
            # Not addmm, whose kernels for narrow blocks round against the total once for every row.
            return Total(self.name, (product.add_(self.bands[0], alpha=decay),))
        # Each product passes over the block, so wider ones take longer sums, which round more.
        length = SUM_ROWS * max(narrower // 1024, 1) if x.matrix.is_cpu else x.shape[0]
        bands, heights = self.bands, [len(band) for band in self.bands]
        for left, right in zip(x.columns(length), y.columns(length), strict=True):
            pairs = zip(bands, left.split_with_sizes(heights), strict=True)
            add = partial(plus_product, in_place=bands is not self.bands)
            bands = tuple(add(b, decay, own, right[-b.shape[1] :]) for b, own in pairs)
            decay = 1.0
        return Total(self.name, bands)

    @classmethod
    def update_all(cls, members: Sequence[Total], steps: Sequence[Step]) -> Sequence[Total]:
        """Update each block. Those of one shape whose rows lie side by side are batched."""
        views = [views_of(one.name, step.rows) for one, step in zip(members, steps, strict=True)]
        after: dict[int, Total] = {}
        for group in groups(own[0].shape if len(own) == 1 else None for own in views):
            rows = [views[index][0] for index in group]
            dense = [one for one in rows if isinstance(one, DenseRows)]
            width = rows[0].shape[1]
            if dense and width >= 2 * _BAND and takes_onednn(dense[0].matrix):
                continue  # oneDNN takes no stack, and is faster even so
            if 1 < len(group) == len(dense) and (joined := DenseRows.adjoining(dense)) is not None:
                x = joined.unflatten(1, (len(group), -1)).transpose(0, 1)
                bands = zip(*(members[index].bands for index in group), strict=True)
                new = zip(*_add_to_bands(bands, x, steps[0].decay), strict=True)
                after |= {i: Total(members[i].name, own) for i, own in zip(group, new, strict=True)}
        return [after.get(i) or one.update(steps[i]) for i, one in enumerate(members)]

    def add_product(self, other: Total) -> Total:
        return Total(self.name, tuple(map(torch.add, self.bands, other.bands)))

    def block(self, name: str) -> Block:
        total, symmetric = self.total, self.name != "xy"
        total = total.triu().add_(total.triu(1).T) if symmetric else total
        return Block(total, None, 0.0, 0.0, symmetric)

    def _band_views(self, total: Tensor) -> list[Tensor]:
        """The views of the whole matrix ``total`` that the bands correspond to."""
        rows = total.split_with_sizes([band.shape[0] for band in self.bands])
        return [one[:, -band.shape[1] :] for one, band in zip(rows, self.bands, strict=True)]


def _add_to_bands(
    bands: Iterable[Sequence[Tensor]], x: Tensor, decay: float
) -> Iterator[Sequence[Tensor]]:
    """Add the ``(blocks, n, width)`` rows ``x`` to several symmetric blocks, band by band."""
    for old in bands:
        stack, (height, width) = torch.stack(list(old)), old[0].shape
        right = x[..., -width:]
        if x.shape[2] < 2 * _BAND:
            yield product_in_pieces(x, x).add_(stack, alpha=decay).unbind()
        else:
            yield stack.baddbmm_(right[..., :height].mT, right, beta=decay).unbind()


def _add_in_pieces(total: Tensor, x: Rows, y: Rows) -> Tensor:
    """Add XᵀY to ``total`` in place, for sparse rows. Only the narrower view is made dense."""
    wide, narrow, target = (x, y, total) if x.shape[1] >= y.shape[1] else (y, x, total.T)
    for start in range(0, x.shape[0], SUM_ROWS):
        rows = slice(start, start + SUM_ROWS)
        target.add_(wide[rows].transposed_times(narrow[rows].dense()))
    return total
