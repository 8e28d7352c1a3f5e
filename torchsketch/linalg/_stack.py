"""Several blocks of dense rows of one shape, which are multiplied together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsketch.linalg._products import deal_rows, grams, mix_rows, stacked
from torchsketch.linalg._rows import DenseRows

# From this width on, a CPU takes longer to copy rows into a stack than to make a call for each.
_APART_WIDTH = 2048


def groups(keys: Iterable[Hashable]) -> list[list[int]]:
    """Group the positions of equal ``keys``, in order of first appearance. None is left out."""
    found = defaultdict(list)
    for position, key in enumerate(keys):
        if key is not None:
            found[key].append(position)
    return list(found.values())


class Stack:
    """Dense rows A of several members, as ``(members, n, width)``. Products keep that first axis.

    The members keep those products in their caches, where other accumulators find them.
    """

    def __init__(self, members: Sequence[DenseRows]) -> None:
        self.members = members
        self.like = members[0].matrix
        self._apart = len(members) == 1 or (self.like.is_cpu and self.like.shape[1] >= _APART_WIDTH)

    @classmethod
    def of(cls, tensor: Tensor) -> Stack:
        """The stack whose members are the matrices of a 3-D ``tensor``."""
        stack = cls(list(map(DenseRows, tensor.unbind())))
        stack.tensor = tensor
        return stack

    @cached_property
    def tensor(self) -> Tensor:
        """The members as one 3-D tensor. It is no copy if they lie side by side in one matrix."""
        if len(self.members) > 1 and (joined := DenseRows.adjoining(self.members)) is not None:
            return joined.unflatten(1, (len(self.members), -1)).transpose(0, 1)
        return stacked([one.matrix for one in self.members])

    @cached_property
    def gram(self) -> Tensor:
        """Each member's Gram matrix, ``rows @ rows.T``."""
        return self.block_grams(1)[:, 0]

    def block_grams(self, blocks: int) -> Tensor:
        """Each member's :meth:`DenseRows.block_grams`, stacked."""
        if self._apart or all(blocks in one.known_grams for one in self.members):
            return stacked([one.block_grams(blocks) for one in self.members])
        found = grams(deal_rows(self.tensor, blocks).flatten(0, 1)).unflatten(0, (-1, blocks))
        for one, own in zip(self.members, found.unbind(), strict=True):
            one.known_grams[blocks] = own
        return found

    def squares(self) -> Tensor:
        """The squared length of each row."""
        if self._apart:
            return stacked([one.squares for one in self.members])
        return torch.linalg.vector_norm(self.tensor, dim=2).square_()

    def inner(self, other: Stack) -> Tensor:
        """Each member's inner products with the same member of ``other``: ``self @ other.mT``."""
        pairs = list(zip(self.members, other.members, strict=True))
        if self._apart:
            return stacked([ours.inner(theirs) for ours, theirs in pairs])
        found = torch.bmm(self.tensor, other.tensor.mT)
        for (ours, theirs), own in zip(pairs, found.unbind(), strict=True):
            theirs.known_inners[ours] = own
        return found

    def scaled(self, factors: Tensor) -> Stack:
        """The stack with each row multiplied by its factor. Those are ``(members, n, 1)``."""
        if self._apart:
            pairs = zip(self.members, factors, strict=True)
            return Stack([DenseRows(one.matrix * own) for one, own in pairs])
        return Stack.of(self.tensor * factors)

    def mixed(self, mix: Tensor, plus: Stack | None = None) -> Stack:
        """Each member's linear combinations of its rows, ``mix @ rows + plus``."""
        mix = mix.to(self.like.dtype)
        if not self._apart:
            return Stack.of(mix_rows(mix, self.tensor, None if plus is None else plus.tensor))
        added = [None] * len(mix) if plus is None else [one.matrix for one in plus.members]
        triples = zip(self.members, mix.unbind(), added, strict=True)
        return Stack([DenseRows(mix_rows(own, one.matrix, more)) for one, own, more in triples])


def by_view(sketches: Sequence[tuple[DenseRows, ...]]) -> list[Stack]:
    """Regroup each sketch's rows in each view into one stack for each view."""
    return list(map(Stack, zip(*sketches, strict=True)))


def by_sketch(views: Sequence[Stack]) -> list[tuple[DenseRows, ...]]:
    """Regroup one stack for each view into each sketch's rows in each view."""
    return list(zip(*(stack.members for stack in views), strict=True))
