"""Merge the sketches of all ranks of a ``torch.distributed`` process group."""

from __future__ import annotations

from typing import TypeVar, cast

import torch.distributed as dist

from torchsketch._eager import eager
from torchsketch.stream import _collectives
from torchsketch.stream._sketch import Sketch
from torchsketch.tracking._tracker import Tracker

__all__ = ["all_reduce"]

S = TypeVar("S", bound=Sketch | Tracker)


@eager
def all_reduce(sketch: S, group: dist.ProcessGroup | None = None) -> S:
    """A copy of ``sketch`` merged over all ranks, with the same bits on each.

    Every rank of ``group`` must call it, even one that has seen no rows. The sketches merge in
    pairs up a binary tree, so a rank holds a few of them at most, and the root broadcasts the
    result. If they cannot be merged, every rank raises RuntimeError. With no process group, this
    is ``sketch.clone()``.

    A :class:`Tracker` gives a closed copy, in which each layer has the rows of all ranks.
    """
    if isinstance(sketch, Sketch):
        return cast(S, _reduce(sketch, group))
    if not isinstance(sketch, Tracker):
        raise TypeError(f"all_reduce takes a sketch or a Tracker, got {type(sketch).__name__}.")
    return cast(S, sketch._with_store(_reduce(sketch._store, group)))


def _reduce(sketch: _collectives.S, group: dist.ProcessGroup | None) -> _collectives.S:
    """Merge ``sketch`` over the group. A refused batch on any rank is raised on all of them."""
    alone, failure = _collectives.world_size(group) == 1, None
    try:
        sketch._check_all()
    except (TypeError, ValueError) as error:
        if alone:
            raise
        failure = str(error)  # raising here would leave the other ranks waiting
    return sketch.clone() if alone else _collectives.tree_merge(sketch, group, failure)
