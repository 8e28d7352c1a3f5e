"""Advance several FD or COD sketches at once: those of one shape and route take one power step.

Each is then judged alone. One that is refused tries again without the others, whose results stand.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar, cast

from torch import Tensor

from torchsketch.accumulators.directions import _routes
from torchsketch.accumulators.directions._bounds import Diagnostics
from torchsketch.accumulators.directions._power import power_step
from torchsketch.accumulators.directions._shrink import longest_shrink
from torchsketch.linalg._precision import Floats, Scalar, read_together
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
    """The sketches after a step each, with a device synchronisation of its own."""
    attempt = Attempt(members, views, decay)
    return attempt.finish(read_together(attempt.diagnostics), views, decay)


class Attempt(Generic[M]):
    """Power steps that are computed on the device, and have yet to be judged on the host.

    Attributes:
        diagnostics: For each stack of sketches.
    """

    def __init__(self, members: Sequence[M], views: Sequence[Views], decay: Scalar) -> None:
        self._members = members
        self._stacks = groups(map(_stack_key, members, views))
        self._kept: dict[int, tuple[DenseRows, ...]] = {}
        self.diagnostics: list[Tensor] = []
        for stack in self._stacks:
            first, n_rows = members[stack[0]], views[stack[0]][0].shape[0]
            kept, numbers = power_step(
                by_view([members[index].kept for index in stack]),
                by_view([cast("tuple[DenseRows, ...]", views[index]) for index in stack]),
                decay,
                _routes.blocks(first.route, n_rows, longest_shrink(first.kept[0].shape[0])),
                explicit=_routes.is_explicit(first.route),
                fits=first.route == _routes.LOW_RANK,
            )
            self._kept |= zip(stack, by_sketch(kept), strict=True)
            self.diagnostics.append(numbers)

    def finish(self, values: list[Floats], views: Sequence[Views], decay: float) -> list[M]:
        """The sketches after the step, given the ``values`` of the diagnostics."""
        after, refused = list(self._members), []
        for stack, table in zip(self._stacks, values, strict=True):
            for index, row in zip(stack, table.reshape(len(stack), -1).tolist(), strict=True):
                good, after[index] = after[index].judged(
                    self._kept[index], Diagnostics(*row), decay
                )
                refused += [] if good else [index]
        # Those that are left to the SVD take it together, once no other has a try left.
        left = [index for index in range(len(after)) if index not in self._kept]
        if any(after[index].route != _routes.SVD for index in refused):
            refused += left
        else:
            left, refused = [*left, *refused], []
            for group in groups(_shape_key(after[index], views[index]) for index in left):
                stack = [left[place] for place in group]
                own = [after[index] for index in stack]
                done = own[0].by_svd(own, [views[index] for index in stack], decay)
                for index, sketch in zip(stack, done, strict=True):
                    after[index] = sketch
        if refused:
            again = stepped([after[i] for i in refused], [views[i] for i in refused], decay)
            for index, sketch in zip(refused, again, strict=True):
                after[index] = sketch
        return after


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
