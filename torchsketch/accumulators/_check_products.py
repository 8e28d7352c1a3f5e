"""The exact products of each sketched block with the check vectors, which measure its error."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import torch
from torch import Tensor

from torchsketch.linalg._error_sketch import N_CHECKS, ErrorSketch, check_vectors
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.linalg._stack import Stack, groups
from torchsketch.stream._accumulator import VIEWS, Accumulator, Layout, Merge, Step


@dataclass(frozen=True, eq=False)
class CheckProducts(Accumulator):
    """The exact products CΩ and CᵀΩ of each sketched block C with the check vectors Ω.

    They are linear in the rows, so they merge and forget as an exact block does. No step of the
    blocks may look at them or at Ω, or the measurement would no longer be independent of the error.
    """

    SAVED: ClassVar = ("products",)
    OPTIONAL: ClassVar = True

    partners: tuple[tuple[int, ...], ...]  # for each view, the views in its sketched blocks
    vectors: tuple[DenseRows, ...]  # each view's Ωᵀ
    products: tuple[DenseRows, ...]  # for each view A, (AᵀB·Ω)ᵀ of its partners B, stacked

    def sketch_of(self, block: str) -> ErrorSketch:
        """The true block's products with Ω, as the :class:`ErrorSketch` of an estimate of 0."""
        first, last = VIEWS[block][0], VIEWS[block][-1]
        left = self._product(first, last)
        return ErrorSketch(left, left if first == last else self._product(last, first))

    def update(self, step: Step) -> CheckProducts:
        return _extend_all([self], [step.rows], step.decay)[0]

    @classmethod
    def update_all(
        cls, members: Sequence[CheckProducts], steps: Sequence[Step]
    ) -> Sequence[CheckProducts]:
        return _extend_all(members, [step.rows for step in steps], steps[0].decay)

    def merge(self, other: CheckProducts, merge: Merge) -> CheckProducts:
        pairs = zip(self.products, other.products, strict=True)
        total = replace(self, products=tuple(DenseRows(a.matrix + b.matrix) for a, b in pairs))
        return total if merge.gap is None else _extend_all([total], [merge.gap], 1.0)[0]

    def _product(self, view: int, partner: int) -> Tensor:
        """(AᵀB·Ω)ᵀ for the view A and its partner B."""
        return self.products[view].matrix.split(N_CHECKS)[self.partners[view].index(partner)]


def checks_if_sketched(blocks: Iterable[str], layout: Layout) -> dict[str, Accumulator]:
    """The empty accumulator that measures the sketched ``blocks``, by name. Nothing with none."""
    if not (pairs := {(VIEWS[name][0], VIEWS[name][-1]) for name in blocks}):
        return {}
    views = range(len(layout.widths))
    partners = tuple(tuple(b for b in views if (min(a, b), max(a, b)) in pairs) for a in views)
    vectors = (check_vectors(width, layout.dtype, layout.device) for width in layout.widths)
    products = map(layout.zeros, (N_CHECKS * len(own) for own in partners), layout.widths)
    held = (tuple(map(DenseRows, each)) for each in (vectors, products))
    return {"checks": CheckProducts(partners, *held)}


def _extend_all(
    members: Sequence[CheckProducts], views: Sequence[Sequence[Rows]], decay: float
) -> list[CheckProducts]:
    """Scale each accumulator by ``decay``, and add its ``views``. Equal shapes are batched."""
    places = [(i, v) for i, one in enumerate(members) for v, own in enumerate(one.partners) if own]
    dense = {(i, v) for i, v in places if isinstance(views[i][v], DenseRows)}
    shapes = ((views[i][v].shape, len(members[i].partners[v])) for i, v in places)
    keys = (shape if place in dense else place for place, shape in zip(places, shapes, strict=True))
    stacks = [[places[index] for index in stack] for stack in groups(keys)]
    scores: dict[tuple[int, int], Tensor] = {}
    for stack in stacks:
        vectors = Stack([members[i].vectors[v] for i, v in stack])
        scores |= zip(stack, _times_vectors([views[i][v] for i, v in stack], vectors), strict=True)
    products = [list(one.products) for one in members]
    for stack in stacks:
        old = Stack([products[i][v] for i, v in stack])
        old = old if decay == 1 else Stack.of(old.tensor * decay)
        mix = torch.cat([scores[i, other] for i, v in stack for other in members[i].partners[v]])
        new = _plus_mixed(old, mix.unflatten(0, (len(stack), -1)), [views[i][v] for i, v in stack])
        for (i, v), rows in zip(stack, new, strict=True):
            products[i][v] = rows
    return [replace(one, products=tuple(own)) for one, own in zip(members, products, strict=True)]


def _times_vectors(rows: Sequence[Rows], vectors: Stack) -> Tensor:
    """(AΩ)ᵀ for several dense blocks of rows A, or for one sparse one, given Ωᵀ as ``vectors``."""
    if isinstance(rows[0], DenseRows):
        return vectors.inner(Stack(cast("Sequence[DenseRows]", rows)))
    return rows[0].times(vectors.like.T).T[None]


def _plus_mixed(old: Stack, mix: Tensor, rows: Sequence[Rows]) -> Sequence[DenseRows]:
    """``old + mix @ A`` for several dense blocks of ``rows`` A, or for one sparse one."""
    if isinstance(rows[0], DenseRows):
        return Stack(cast("Sequence[DenseRows]", rows)).mixed(mix, old).members
    return [DenseRows(old.like + rows[0].transposed_times(mix[0].T).T)]
