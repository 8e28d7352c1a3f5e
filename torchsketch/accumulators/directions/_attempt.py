"""Advance several FD or COD sketches at once: those of one shape and route take one power step.

Each is then judged alone. One that is refused tries again without the others, whose results stand.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Protocol, TypeVar, cast

from torch import Tensor

from torchsketch.accumulators.directions import _routes
from torchsketch.accumulators.directions._bounds import Diagnostics
from torchsketch.accumulators.directions._power import power_step
from torchsketch.accumulators.directions._shrink import longest_shrink
from torchsketch.linalg._precision import read_together
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.linalg._stack import Stack, groups

if TYPE_CHECKING:
    from typing_extensions import Self

Views = tuple[Rows, ...]  # a sketch's own views of a step's rows


class Member(Protocol):
    """What a step needs of a sketch."""

    @property
    def kept(self) -> tuple[DenseRows, ...]: ...

    @property
    def route(self) -> int: ...

    def judged(
        self, kept: tuple[DenseRows, ...], found: Diagnostics, decay: float
    ) -> tuple[bool, Self]: ...

    @classmethod
    def by_svd(
        cls, members: Sequence[Self], views: Sequence[Views], decay: float
    ) -> list[Self]: ...


M = TypeVar("M", bound=Member)


def stepped(members: Sequence[M], views: Sequence[Views], decay: float) -> list[M]:
    """The sketches after a step each. It waits for the device once if every power step is good."""
    after, stacks = list(members), groups(map(_stack_key, members, views))
    tries = [_tried([after[i] for i in own], [views[i] for i in own], decay) for own in stacks]
    tables, refused = read_together([numbers for _, numbers in tries]), []
    for stack, (kept, _), table in zip(stacks, tries, tables, strict=True):
        rows = table.reshape(len(stack), -1).tolist()
        for index, own, row in zip(stack, by_sketch(kept), rows, strict=True):
            good, after[index] = after[index].judged(own, Diagnostics(*row), decay)
            refused += [] if good else [index]
    # Those that are left to the SVD take it together, once no other has a try left.
    left = [*refused, *sorted(set(range(len(after))).difference(*stacks))]
    again = any(after[index].route != _routes.SVD for index in refused)
    for group in groups(again or _shape_key(after[index], views[index]) for index in left):
        stack = [left[place] for place in group]
        advance = stepped if again else after[stack[0]].by_svd
        done = advance([after[i] for i in stack], [views[i] for i in stack], decay)
        for index, sketch in zip(stack, done, strict=True):
            after[index] = sketch
    return after


def _tried(
    members: Sequence[Member], views: Sequence[Views], decay: float
) -> tuple[list[Stack], Tensor]:
    """The power step of sketches of one shape and route."""
    route, size = members[0].route, members[0].kept[0].shape[0]
    return power_step(
        by_view([one.kept for one in members]),
        by_view(cast("Sequence[tuple[DenseRows, ...]]", views)),
        decay,
        _routes.blocks(route, views[0][0].shape[0], longest_shrink(size)),
        explicit=_routes.is_explicit(route),
        fits=route == _routes.LOW_RANK,
    )


def by_view(sketches: Sequence[tuple[DenseRows, ...]]) -> list[Stack]:
    """From each sketch's rows in each view, a stack for each view."""
    return list(map(Stack, zip(*sketches, strict=True)))


def by_sketch(views: Sequence[Stack]) -> list[tuple[DenseRows, ...]]:
    """The inverse of :func:`by_view`."""
    return list(zip(*(stack.members for stack in views), strict=True))


def _stack_key(sketch: Member, views: Views) -> Hashable:
    """What the sketches of a stack have in common, or None if this one takes no power step."""
    if sketch.route == _routes.SVD or not all(isinstance(view, DenseRows) for view in views):
        return None
    return sketch.route, _shape_key(sketch, views)


def _shape_key(sketch: Member, views: Views) -> Hashable:
    return sketch.kept[0].shape, *((type(view), view.shape) for view in views)
