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
        return _extended(members, [step.rows for step in steps], steps[0].decay)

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
    """Scale each accumulator by ``decay``, and add its own ``views``. Equal shapes are stacked."""
    places = [(i, v) for i, one in enumerate(members) for v, own in enumerate(one.partners) if own]
    keys = (
        (views[i][v].shape, len(members[i].partners[v]))
        if isinstance(views[i][v], DenseRows)
        else (i, v)
        for i, v in places
    )
    stacks = [[places[index] for index in stack] for stack in groups(keys)]
    scores: dict[tuple[int, int], Tensor] = {}
    for stack in stacks:
        vectors = Stack([members[i].vectors[v] for i, v in stack])
        scores |= zip(stack, _scores([views[i][v] for i, v in stack], vectors), strict=True)
    products = [list(one.products) for one in members]
    for stack in stacks:
        old = Stack([products[i][v] for i, v in stack])
        old = old if decay == 1 else Stack.of(old.tensor * decay)
        mix = torch.cat([scores[i, other] for i, v in stack for other in members[i].partners[v]])
        new = _plus_mixed(old, mix.unflatten(0, (len(stack), -1)), [views[i][v] for i, v in stack])
        for (i, v), rows in zip(stack, new, strict=True):
            products[i][v] = rows
    return [replace(one, products=tuple(own)) for one, own in zip(members, products, strict=True)]


def _scores(rows: Sequence[Rows], vectors: Stack) -> Tensor:
    """(AΩ)ᵀ for several dense blocks of rows A, or for one sparse one."""
    if isinstance(rows[0], DenseRows):
        return vectors.inner(Stack(cast("Sequence[DenseRows]", rows)))
    return rows[0].times(vectors.like.T).T[None]


def _plus_mixed(old: Stack, mix: Tensor, rows: Sequence[Rows]) -> Sequence[DenseRows]:
    """``old + mix @ A`` for the same."""
    if isinstance(rows[0], DenseRows):
        return Stack(cast("Sequence[DenseRows]", rows)).mixed(mix, old).members
    return [DenseRows(old.like + rows[0].transposed_times(mix[0].T).T)]
