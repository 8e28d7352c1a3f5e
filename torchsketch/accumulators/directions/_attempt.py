"""Step several FD or COD sketches at once: those of one shape and route share a power step.

Each is then judged alone. One that is refused tries again without the others, whose results stand.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

from torch import Tensor

from torchsketch.accumulators.directions import _routes
from torchsketch.accumulators.directions._bounds import Diagnostics
from torchsketch.accumulators.directions._power import power_step
from torchsketch.accumulators.directions._shrink import longest_shrink
from torchsketch.linalg._precision import read_together
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.linalg._stack import Stack, groups

if TYPE_CHECKING:
    from torchsketch.accumulators.directions._accumulator import Directions

Views = tuple[Rows, ...]  # a sketch's own views of a step's rows


M = TypeVar("M", bound="Directions")


def step_sketches(members: Sequence[M], views: Sequence[Views], decay: float) -> list[M]:
    """Take a step of each sketch. It waits for the device only once if every power step is good."""
    after, stacks = list(members), groups(map(_stack_key, members, views))
    tries = [_try_power_step([after[i] for i in s], [views[i] for i in s], decay) for s in stacks]
    tables, refused = read_together([numbers for _, numbers in tries]), []
    for stack, (kept, _), table in zip(stacks, tries, tables, strict=True):
        rows = table.reshape(len(stack), -1).tolist()
        for index, own, row in zip(stack, by_sketch(kept), rows, strict=True):
            good, after[index] = after[index].judge_power_step(own, Diagnostics(*row), decay)
            refused += [] if good else [index]
    # Those that are left to the SVD take it together, once no other has a try left.
    left = [*refused, *sorted(set(range(len(after))).difference(*stacks))]
    again = any(after[index].route != _routes.SVD for index in refused)
    for group in groups(again or _shape_key(after[index], views[index]) for index in left):
        stack = [left[place] for place in group]
        advance = step_sketches if again else after[stack[0]].step_by_svd
        done = advance([after[i] for i in stack], [views[i] for i in stack], decay)
        for index, sketch in zip(stack, done, strict=True):
            after[index] = sketch
    return after


def _try_power_step(
    members: Sequence[Directions], views: Sequence[Views], decay: float
) -> tuple[list[Stack], Tensor]:
    """Try a power step on sketches of one shape and route. Returns new rows and diagnostics."""
    route, size = members[0].route, members[0].kept[0].shape[0]
    return power_step(
        by_view([one.kept for one in members]),
        by_view(cast("Sequence[tuple[DenseRows, ...]]", views)),
        decay,
        _routes.block_count(route, views[0][0].shape[0], longest_shrink(size)),
        explicit=_routes.is_explicit(route),
        fits=route == _routes.LOW_RANK,
    )


def by_view(sketches: Sequence[tuple[DenseRows, ...]]) -> list[Stack]:
    """Regroup each sketch's rows in each view into one stack for each view."""
    return list(map(Stack, zip(*sketches, strict=True)))


def by_sketch(views: Sequence[Stack]) -> list[tuple[DenseRows, ...]]:
    """Regroup one stack for each view into each sketch's rows in each view."""
    return list(zip(*(stack.members for stack in views), strict=True))


def _stack_key(sketch: Directions, views: Views) -> Hashable:
    """A key shared by sketches that can take a power step together, or None if this takes none."""
    if sketch.route == _routes.SVD or not all(isinstance(view, DenseRows) for view in views):
        return None
    return sketch.route, _shape_key(sketch, views)


def _shape_key(sketch: Directions, views: Views) -> Hashable:
    """A key shared by sketches of one shape whose new rows have one shape and type."""
    return sketch.kept[0].shape, *((type(view), view.shape) for view in views)
