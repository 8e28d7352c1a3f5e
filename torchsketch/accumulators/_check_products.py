"""The exact products of each sketched block with the check vectors, which measure its error."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import torch
from torch import Tensor

from torchsketch.linalg._error_sketch import CHECKS, ErrorSketch, check_vectors
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.linalg._stack import Stack, groups
from torchsketch.stream._accumulator import VIEWS, Accumulator, Layout, Merge, Step


@dataclass(frozen=True, eq=False)
class CheckProducts(Accumulator):
    """CΩ and CᵀΩ for each sketched block C.

    They are linear in the rows, so they merge and forget as an exact block does. No step of the
    blocks may look at them or at Ω, or the measurement would no longer be independent of the error.
    """

    SAVED: ClassVar = ("products",)
    OPTIONAL: ClassVar = True

    partners: tuple[tuple[int, ...], ...]  # for each view, those that it shares such a block with
    vectors: tuple[DenseRows, ...]  # each view's Ωᵀ
    products: tuple[
        DenseRows, ...
    ]  # for each view A, (AᵀB·Ω)ᵀ for each partner B, one below another

    def sketch_of(self, block: str) -> ErrorSketch:
        """The sketch of the true block, which is the error of an estimate of 0."""
        first, last = VIEWS[block][0], VIEWS[block][-1]
        left = self._product(first, last)
        return ErrorSketch(left, left if first == last else self._product(last, first))

    def update(self, step: Step) -> CheckProducts:
        return _extended([self], [step.rows], step.decay)[0]

    @classmethod
    def update_all(
        cls, members: Sequence[CheckProducts], steps: Sequence[Step]
    ) -> Sequence[CheckProducts]:
        after: dict[int, CheckProducts] = {}
        for stack in groups((one.partners, *(v.shape for v in one.vectors)) for one in members):
            own, views = [members[i] for i in stack], [steps[i].rows for i in stack]
            after |= zip(stack, _extended(own, views, steps[0].decay), strict=True)
        return [after[index] for index in range(len(members))]

    def merge(self, other: CheckProducts, merge: Merge) -> CheckProducts:
        pairs = zip(self.products, other.products, strict=True)
        total = replace(self, products=tuple(DenseRows(a.matrix + b.matrix) for a, b in pairs))
        return total if merge.gap is None else _extended([total], [merge.gap], 1.0)[0]

    def _product(self, view: int, partner: int) -> Tensor:
        return self.products[view].matrix.split(CHECKS)[self.partners[view].index(partner)]


def checks_of(blocks: Iterable[str], layout: Layout) -> dict[str, Accumulator]:
    """The accumulator that measures the error of the sketched ``blocks``, if there are any."""
    if not (pairs := {(VIEWS[name][0], VIEWS[name][-1]) for name in blocks}):
        return {}
    views = range(len(layout.widths))
    partners = tuple(tuple(b for b in views if (min(a, b), max(a, b)) in pairs) for a in views)
    vectors = (check_vectors(width, layout.dtype, layout.device) for width in layout.widths)
    products = map(layout.zeros, (CHECKS * len(own) for own in partners), layout.widths)
    held = (tuple(map(DenseRows, each)) for each in (vectors, products))
    return {"checks": CheckProducts(partners, *held)}


def _extended(
    members: Sequence[CheckProducts], views: Sequence[Sequence[Rows]], decay: float
) -> list[CheckProducts]:
    """Scale accumulators of one shape by ``decay``, and add each one's own ``views``."""
    first, rows = members[0], list(zip(*views, strict=True))
    used = [view for view, own in enumerate(first.partners) if own]
    scores = {view: _scores(rows[view], [one.vectors[view] for one in members]) for view in used}
    products: list[Sequence[DenseRows]] = list(zip(*(one.products for one in members), strict=True))
    for view in used:
        mix = torch.cat([scores[partner] for partner in first.partners[view]], dim=1)
        old = Stack(products[view])
        old = old if decay == 1 else Stack.of(old.tensor * decay)
        if isinstance(alone := rows[view][0], DenseRows):
            products[view] = Stack(cast("list[DenseRows]", rows[view])).mixed(mix, old).members
        else:
            products[view] = [DenseRows(old.like + alone.transposed_times(mix[0].T).T)]
    pairs = zip(members, zip(*products, strict=True), strict=True)
    return [replace(one, products=own) for one, own in pairs]


def _scores(rows: Sequence[Rows], vectors: Sequence[DenseRows]) -> Tensor:
    """(AΩ)ᵀ for each member's rows A. Sparse rows never share a step with another stream's."""
    if isinstance(rows[0], DenseRows):
        return Stack(vectors).inner(Stack(cast("Sequence[DenseRows]", rows)))
    return rows[0].times(vectors[0].matrix.T).T[None]
