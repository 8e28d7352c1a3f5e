"""Merge the sketches of many layers over ranks: a few at a time, and each batch's rows once."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchsketch.stream import _collectives
from torchsketch.stream._sketch import Sketch
from torchsketch.tracking._by_layer import SketchesByLayer

S = TypeVar("S", bound=SketchesByLayer)

# A merge holds about four copies of what it merges, so these parts add a quarter to the result.
_PARTS = 16
_LEAST_PART_BYTES = 2**22  # a judgement: smaller parts would only add collectives

# How far the feature statistics of ranks that see the same batches may differ, relative to the
# standard deviations. A judgement: above the rounding of bfloat16 (4e-3), which kernels on
# different devices need not share, and far below the difference between two shards of a layer.
_REPLICA_TOLERANCE = 1e-2


@torch.inference_mode(False)
def merge_in_parts(sketches: S, group: dist.ProcessGroup | None, failure: str | None) -> S:
    """As :func:`tree_merge`, but it holds little beside the result."""
    channel = _collectives.Channel(group, sketches.device)
    outlines = channel.gather(sketches.outline())
    if None in outlines:  # some rank has a plain sketch, for which the merge raises on all
        return channel.tree_merge(sketches, failure)
    merged: dict[str, Sketch] = {}
    for layers in _parts(outlines):
        part = sketches.with_sketches({n: sketches._sketches[n] for n in layers if n in sketches})
        merged |= channel.tree_merge(part, failure)._sketches
    return sketches.with_sketches({name: merged[name] for own in outlines for name in own})


def _parts(outlines: Sequence[Mapping[str, tuple[int, int]]]) -> list[list[str]]:
    """Divide the layers into parts of about equal bytes, and keep together those that share."""
    alike: dict[tuple[tuple[int, int] | None, ...], list[str]] = {}
    for name in {name: None for own in outlines for name in own}:
        alike.setdefault(tuple(own.get(name) for own in outlines), []).append(name)
    sizes = [max(nbytes for _, nbytes in filter(None, key)) for key in alike]
    most, total = max(sum(sizes) // _PARTS, _LEAST_PART_BYTES), 0
    parts: list[list[str]] = [[]]
    for layers, nbytes in zip(alike.values(), sizes, strict=True):
        if total and total + nbytes > most:
            parts, total = [*parts, []], 0
        parts[-1] += layers
        total += nbytes
    return parts


def is_first_replica(
    sketches: SketchesByLayer, data_rank: int, group: dist.ProcessGroup | None, *, failed: bool
) -> bool:
    """Whether this rank is the first of those in ``group`` that see its batches. A collective.

    Those have the same ``data_rank``. It raises if their ``sketches`` hold different rows, unless
    one has ``failed`` already.
    """
    statistics = {name: _feature_statistics(one) for name, one in sketches._sketches.items()}
    gathered = _collectives.gather((data_rank, failed, statistics), group)
    data_ranks, failures, by_rank = zip(*gathered, strict=True)
    for rank, own in enumerate(by_rank) if not any(failures) else ():
        first = data_ranks.index(data_ranks[rank])
        for name, theirs in by_rank[first].items():
            if not _statistics_agree(theirs, own.get(name, [])):
                raise RuntimeError(
                    f"Ranks {first} and {rank} see the same batches but captured different rows"
                    f"{f' of {name!r}' * bool(name)}, so they hold plain shards of a layer. Name "
                    "one whose output is replicated, or keep it a DTensor, as "
                    "ColwiseParallel(use_local_output=False) does. Dropout needs the same seed on "
                    "those ranks."
                )
    return data_ranks.index(data_rank) == dist.get_rank(group)


def tensor_parallel_rank(model: nn.Module) -> int | None:
    """The first of the ranks that share ``model`` with this one by tensor parallelism, if any do.

    It takes the last axis of a linear layer's mesh. FSDP makes DTensors too, so it is known by the
    hook that ``parallelize_module`` leaves on the layer.
    """
    for layer in (one for one in model.modules() if isinstance(one, nn.Linear)):
        makers = (getattr(hook, "__module__", None) or "" for hook in layer._forward_hooks.values())
        if any(one.startswith("torch.distributed.tensor") for one in makers):
            mesh = getattr(layer.weight, "device_mesh", None)
            if mesh is not None:
                return min(dist.get_process_group_ranks(mesh.get_group(mesh.ndim - 1)))
    return None


def _feature_statistics(sketch: Sketch) -> list[Tensor]:
    """For each view, the means and the standard deviations of its features."""
    if (stream := sketch._read_moments()) is None or not stream.n_samples:
        return []
    moments = stream.moments
    pairs = zip(moments.means, moments.scatters, strict=True)
    return [torch.stack([mean, (scatter / moments.weight).sqrt()]).cpu() for mean, scatter in pairs]


def _statistics_agree(ours: list[Tensor], theirs: list[Tensor]) -> bool:
    """Whether two ranks' feature statistics are equal but for rounding."""
    if [one.shape for one in ours] != [one.shape for one in theirs]:
        return False
    pairs = zip(ours, theirs, strict=True)
    return all((a - b).norm() <= _REPLICA_TOLERANCE * a[1].norm() for a, b in pairs)
