"""The fourth moments that the unbiased estimator of HSIC needs beside the blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import torch
from torch import Tensor

from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import cast_like, convert, to_fp64
from torchsketch.stream._accumulator import Accumulator, Layout, Merge, Product, Step, Summary


@dataclass(frozen=True, eq=False)
class RowNorms(Accumulator):
    """The sums Σw²·‖x‖²‖y‖² for each two views, with each row measured from its step's origin.

    That origin is near the final mean, so the error is small beside a sketch's. All is in float64.
    """

    SAVED: ClassVar[tuple[str, ...]] = ("products",)
    OPTIONAL: ClassVar = True

    products: Tensor

    @classmethod
    def empty(cls, layout: Layout) -> RowNorms:
        return cls(to_fp64(layout.zeros(len(layout.widths), len(layout.widths))))

    def update(self, step: Step) -> RowNorms:
        squares = to_fp64(torch.stack([rows.norms() for rows in step.rows])).square()
        return RowNorms(_plus_products(self.products, squares, step.decay**2))

    def merge(self, other: RowNorms, merge: Merge) -> RowNorms:
        """Add the two sums. Each row's length stays as measured from its own stream's mean."""
        return RowNorms(self.products + other.products)

    def mean(self, weight: float, rows: float, *, uniform: bool) -> Tensor:
        """The mean of ‖x‖²‖y‖², given the effective ``rows`` and if their weights are equal."""
        return self.products / weight * (rows / weight)


@dataclass(frozen=True, eq=False)
class ExactRowNorms(RowNorms):
    """Row norms about the true mean, for two centred views with exact blocks and no forgetting."""

    SAVED: ClassVar = ("products", "moved", "origins", "skews", "anchored")

    moved: Tensor  # Σw·‖x‖²‖y‖² about the origins
    origins: tuple[Tensor, ...]
    skews: tuple[Tensor, ...]  # for each view v, the rows Σw·‖x‖²·v and Σw·‖y‖²·v
    anchored: float  # the weight when the origins were last the means

    @classmethod
    def empty(cls, layout: Layout) -> ExactRowNorms:
        skews = tuple(to_fp64(layout.zeros(2, width)) for width in layout.widths)
        zeros = RowNorms.empty(layout).products
        return cls(zeros, zeros, tuple(one[0] for one in skews), skews, 0.0)

    def update(self, step: Step) -> ExactRowNorms:
        norms, moments = self.preview(step), step.after
        # Sums about an origin far from the mean would cancel. Moving it takes a pass over the
        # blocks, so that is done only when the weight has grown eightfold.
        if moments.weight > 8 * norms.anchored:
            return norms.recentre(moments.means, Summary(moments, step.updated))
        return norms

    def preview(self, step: Step) -> ExactRowNorms:
        """Add the step's rows about the present origins, which it does not move."""
        views, before, after = step.rows, step.before, step.after
        norms = torch.stack([rows.norms() for rows in views])
        lengths, dtype, device = to_fp64(norms).square(), norms.dtype, norms.device
        own = step.origins()  # a row is √w·(x − o) for that origin o
        origins = self.origins if before.weight else tuple(own)
        offsets = list(map(torch.sub, own, origins))
        roots = torch.ones_like(lengths[0]) if step.roots is None else step.roots

        columns = (convert(offset[:, None], device, dtype) for offset in offsets)
        along = (to_fp64(rows.times(one))[:, 0] for rows, one in zip(views, columns, strict=True))
        gains = [2 * one + roots * (gap @ gap) for one, gap in zip(along, offsets, strict=True)]
        squares = torch.stack(gains).addcdiv_(lengths, roots)  # √w·‖x − origin‖²
        scale = squares.abs().amax(1, keepdim=True).clamp_min_(torch.finfo(squares.dtype).tiny)
        scores, totals = convert((squares / scale).T, device, dtype), squares @ roots
        skews = tuple(
            torch.addr(old, totals, offset)
            .addcmul_(to_fp64(rows.transposed_times(scores)).T, scale)
            .nan_to_num_()
            for old, rows, offset in zip(self.skews, views, offsets, strict=True)
        )
        sums = _plus_products(self.products, lengths), _plus_products(self.moved, squares)
        return ExactRowNorms(*sums, origins, skews, self.anchored or after.weight)

    def mean(self, weight: float, rows: float, *, uniform: bool) -> Tensor:
        # Unequal weights would need blocks that are weighted by their squares.
        return self.moved / weight if uniform else super().mean(weight, rows, uniform=False)

    def recentre(self, means: Sequence[Tensor], rows: Summary) -> ExactRowNorms:
        """Move the origins to ``means``, given the moments and the blocks of the same ``rows``."""
        # With δ for the move, each ‖x‖² gains 2·x·δ + ‖δ‖². The rest is multiplying out.
        moments = rows.moments
        weight, moves = moments.weight, list(map(torch.sub, self.origins, means))
        gaps = list(map(torch.sub, moments.means, self.origins))
        lengths = torch.stack([move @ move for move in moves])
        along = torch.stack([gap @ move for gap, move in zip(gaps, moves, strict=True)])
        pairs = zip(moments.scatters, gaps, strict=True)
        sums = torch.stack([one.sum() + weight * (gap @ gap) for one, gap in pairs])
        sums += 2 * weight * along

        cross, *own = (cast(Product, rows.accumulators[n]).block(n) for n in ("xy", "xx", "yy"))
        # At unit length, or the products could overflow the blocks' dtype.
        units = (one * unit for one, unit in zip(moves, inverse_root(lengths), strict=True))
        columns = [cast_like(one[:, None], cross.left) for one in units]
        skews, mixed = [], []
        for view, blocks in enumerate([(own[0], cross), (cross.T, own[1])]):
            images = [block @ column for block, column in zip(blocks, columns, strict=True)]
            # Σw·(u·δ)·v for each view u, and this view v.
            half = (to_fp64(torch.cat(images, dim=1)) * lengths.sqrt()).T
            half = half + weight * along.outer(gaps[view])
            mixed.append(2 * (self.skews[view] + half) @ moves[view])
            skew = self.skews[view] + 2 * half + weight * lengths.outer(gaps[view])
            skews.append(skew.addr_(sums + weight * lengths, moves[view]).nan_to_num_())
        gain = torch.stack(mixed) + (sums + weight * lengths / 2).outer(lengths)
        moved = (self.moved + gain + gain.T).nan_to_num_()
        return ExactRowNorms(self.products, moved, tuple(means), tuple(skews), weight)

    def merge(self, other: RowNorms, merge: Merge) -> ExactRowNorms:
        ours = self.recentre(merge.moments.means, merge.ours)
        theirs = cast(ExactRowNorms, other).recentre(merge.moments.means, merge.theirs)
        return replace(
            ours,
            products=ours.products + theirs.products,
            moved=ours.moved + theirs.moved,
            skews=tuple(map(torch.add, ours.skews, theirs.skews)),
            anchored=ours.anchored + theirs.anchored,
        )


def _plus_products(sums: Tensor, squares: Tensor, decay: float = 1.0) -> Tensor:
    """``decay * sums + squares @ squares.T``, with any overflow made finite."""
    # Rows beyond 1e77 overflow even float64. A read can tell, and a saved state stays finite.
    return torch.addmm(sums, squares, squares.T, beta=decay).nan_to_num_()
