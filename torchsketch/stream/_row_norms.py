"""The fourth moments that the unbiased estimator of HSIC needs beside the blocks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch.linalg._precision import converted, widened
from torchsketch.linalg._rows import Rows
from torchsketch.stream._accumulator import Accumulator, Layout
from torchsketch.stream._centring import Moments, Step


@dataclass(frozen=True, eq=False)
class RowNorms:
    """Σw·‖x‖²‖y‖² for each two views, with each row measured from its own step's origin.

    That is near the final mean, which makes it as good as a sketched block. All is in float64.
    """

    SAVED: ClassVar[tuple[str, ...]] = ("products",)

    products: Tensor

    @classmethod
    def empty(cls, layout: Layout) -> RowNorms:
        return cls(widened(layout.zeros(len(layout.widths), len(layout.widths))))

    def extend(
        self, views: Sequence[Rows], step: Step, before: Moments, after: Moments
    ) -> RowNorms:
        squares = _squares(views, step)
        return RowNorms(self._with_products(squares, step.decay))

    def about(
        self, means: Sequence[Tensor], moments: Moments, parts: Mapping[str, Accumulator]
    ) -> RowNorms:
        """Measured from ``means``, if that can be done. The other two describe the same rows."""
        return self

    def is_adrift(self, moments: Moments) -> bool:
        """Whether the mean may be so far from the origin that it is time for :meth:`about`."""
        return False

    def merge(self, other: RowNorms) -> RowNorms:
        """Both must be about the same means."""
        return RowNorms(self.products + other.products)

    def _with_products(self, squares: Tensor, decay: float) -> Tensor:
        # Rows beyond 1e77 overflow even float64. A read can tell, and a saved state stays finite.
        return torch.addmm(self.products, squares, squares.T, beta=decay).nan_to_num_()


@dataclass(frozen=True, eq=False)
class ExactRowNorms(RowNorms):
    """For two centred views with exact blocks, which let it move from one origin to another."""

    SAVED: ClassVar = ("products", "origins", "skews", "anchored")

    origins: tuple[Tensor, ...]
    skews: tuple[Tensor, ...]  # for each view v, the rows Σw·‖x‖²·v and Σw·‖y‖²·v
    anchored: float  # the weight when the origins were last the means

    @classmethod
    def empty(cls, layout: Layout) -> ExactRowNorms:
        skews = tuple(widened(layout.zeros(2, width)) for width in layout.widths)
        return cls(RowNorms.empty(layout).products, tuple(one[0] for one in skews), skews, 0.0)

    def extend(
        self, views: Sequence[Rows], step: Step, before: Moments, after: Moments
    ) -> RowNorms:
        dtype, device = (like := views[0].norms()).dtype, like.device
        # A row is √w·(x − o) for the origin o that `Moments.centre` gave the step.
        share = 1 / (1 + (1 - step.weight / after.weight) ** 0.5)
        own = [old.lerp(new, share) for old, new in zip(before.means, after.means, strict=True)]
        origins = self.origins if before.weight else tuple(own)
        offsets = list(map(torch.sub, own, origins))
        roots = torch.ones_like(widened(like)) if step.weights is None else step.weights.sqrt()

        pairs = zip(views, offsets, strict=True)
        moved = [
            2 * widened(rows.times(converted(offset[:, None], device, dtype)))[:, 0]
            + roots * (offset @ offset)
            for rows, offset in pairs
        ]
        squares = _squares(views, step) + torch.stack(moved)  # √w·‖x − origin‖²
        scale = squares.abs().amax(1, keepdim=True).clamp_min_(torch.finfo(squares.dtype).tiny)
        scores, totals = converted((squares / scale).T, device, dtype), squares @ roots
        skews = tuple(
            torch.addr(old, totals, offset, beta=step.decay)
            .addcmul_(widened(rows.transposed_times(scores)).T, scale)
            .nan_to_num_()
            for old, rows, offset in zip(self.skews, views, offsets, strict=True)
        )
        anchored = self.anchored * step.decay if before.weight else after.weight
        return ExactRowNorms(self._with_products(squares, step.decay), origins, skews, anchored)

    def about(
        self, means: Sequence[Tensor], moments: Moments, parts: Mapping[str, Accumulator]
    ) -> RowNorms:
        # With δ for the move, each ‖x‖² gains 2·x·δ + ‖δ‖². The rest is multiplying out.
        weight, moves = moments.weight, list(map(torch.sub, self.origins, means))
        gaps = list(map(torch.sub, moments.means, self.origins))
        lengths = torch.stack([move @ move for move in moves])
        along = torch.stack([gap @ move for gap, move in zip(gaps, moves, strict=True)])
        pairs = zip(moments.scatters, gaps, strict=True)
        sums = torch.stack([one.sum() + weight * (gap @ gap) for one, gap in pairs])
        sums += 2 * weight * along

        cross, own = parts["xy"].block("xy"), [parts[name].block(name) for name in ("xx", "yy")]
        columns = [converted(one[:, None], cross.left.device, cross.left.dtype) for one in moves]
        skews, mixed = [], []
        for view, blocks in enumerate([(own[0], cross), (cross.T, own[1])]):
            images = [block @ column for block, column in zip(blocks, columns, strict=True)]
            # Σw·(u·δ)·v for each view u, and this view v.
            half = widened(torch.cat(images, dim=1)).T + weight * along.outer(gaps[view])
            mixed.append(2 * (self.skews[view] + half) @ moves[view])
            skew = self.skews[view] + 2 * half + weight * lengths.outer(gaps[view])
            skews.append(skew.addr_(sums + weight * lengths, moves[view]).nan_to_num_())
        gain = torch.stack(mixed) + (sums + weight * lengths / 2).outer(lengths)
        products = (self.products + gain + gain.T).nan_to_num_()
        return ExactRowNorms(products, tuple(means), tuple(skews), weight)

    def is_adrift(self, moments: Moments) -> bool:
        return moments.weight > 8 * self.anchored

    def merge(self, other: RowNorms) -> RowNorms:
        assert isinstance(other, ExactRowNorms)
        return replace(
            self,
            products=self.products + other.products,
            skews=tuple(map(torch.add, self.skews, other.skews)),
            anchored=self.anchored + other.anchored,
        )


def _squares(views: Sequence[Rows], step: Step) -> Tensor:
    """√w·‖x‖² for each view and row, given rows that are √w·x."""
    squares = widened(torch.stack([rows.norms() for rows in views])).square_()
    if step.weights is None:
        return squares
    return squares.div_(step.weights.clamp_min(torch.finfo(squares.dtype).tiny).sqrt_())
