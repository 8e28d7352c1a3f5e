"""Merge the sketches of all ranks of a ``torch.distributed`` process group."""

from __future__ import annotations

from typing import Any, TypeVar, cast

import torch.distributed as dist

from torchsketch._eager import eager
from torchsketch.stream import _collectives
from torchsketch.stream._sketch import Sketch
from torchsketch.tracking import _ranks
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

    A :class:`Tracker` gives a closed copy, in which each layer has the rows of all ranks. Ranks
    that share its model by tensor parallelism count once, and plain shards of a layer are refused.
    """
    if not isinstance(sketch, Sketch | Tracker):
        raise TypeError(f"all_reduce takes a sketch or a Tracker, got {type(sketch).__name__}.")
    own: Any = sketch if isinstance(sketch, Sketch) else sketch._store
    alone, failure = _collectives.world_size(group) == 1, None
    try:
        own._check_all()
    except (TypeError, ValueError) as error:
        if alone:
            raise
        failure = str(error)  # raising here would leave the other ranks waiting
    if isinstance(sketch, Sketch):
        return own.clone() if alone else _collectives.tree_merge(own, group, failure)
    own = own.clone()
    if not alone:
        first = _ranks.tensor_parallel_rank(sketch._model)
        if not (first is None or _ranks.is_first_replica(own, first, group, failed=bool(failure))):
            own.reset()
        own = _ranks.merge_in_parts(own, group, failure)
    return cast(S, sketch._with_store(own))
