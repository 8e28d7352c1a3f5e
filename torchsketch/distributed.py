"""Merge the sketches of all ranks of a ``torch.distributed`` process group."""

from __future__ import annotations

from typing import TypeVar

import torch.distributed as dist

from torchsketch.stream import _collectives
from torchsketch.stream._sketch import Sketch

__all__ = ["all_reduce"]

S = TypeVar("S", bound=Sketch)


def all_reduce(sketch: S, group: dist.ProcessGroup | None = None) -> S:
    """A copy of ``sketch`` merged over all ranks, with the same bits on each.

    Every rank of ``group`` must call it, even one that has seen no rows. The sketches merge in
    pairs up a binary tree, so a rank holds a few of them at most, and the root broadcasts the
    result. If they cannot be merged, every rank raises RuntimeError. With no process group, this
    is ``sketch.clone()``.
    """
    if not isinstance(sketch, Sketch):
        raise TypeError(f"all_reduce takes a sketch, got {type(sketch).__name__}.")
    return (
        sketch.clone()
        if _collectives.world_size(group) == 1
        else _collectives.merged(sketch, group, None)
    )
