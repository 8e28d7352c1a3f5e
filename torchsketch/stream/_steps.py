"""Take the steps that are due, for one stream or for several that share each operation."""

from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor

from torchsketch.linalg._precision import full_precision
from torchsketch.linalg._products import onednn_for_step
from torchsketch.linalg._stack import groups
from torchsketch.stream._accumulator import Accumulator
from torchsketch.stream._centring import centred_steps
from torchsketch.stream._queue import Chunk, GrowingTuple, Queue
from torchsketch.stream._stream import Stream


def run_due_steps(stream: Stream, *, drain: bool = False) -> Stream:
    """Run the steps that are due. With ``drain``, step on all but too few rows for a step."""
    ends = stream.step_ends(drain=drain)
    return run_steps([stream], ends)[0] if ends else stream


def step_key(stream: Stream) -> Hashable:
    """A key that is equal for streams that can step together, if their settings are equal too."""
    queue, moments = stream.queue, stream.moments
    if queue.is_sparse or any(chunk.weights is not None for chunk in queue.chunks):
        return id(stream)
    lengths = tuple(chunk.n_rows for chunk in queue.chunks)
    return *stream.layout[2:], lengths, tuple(queue.ends), moments.weight, moments.divisor


def run_steps(streams: Sequence[Stream], ends: Sequence[int]) -> list[Stream]:
    """Run the steps that end at the rows ``ends`` of each queue, and return the new streams."""
    after, queues = list(streams), [stream.queue for stream in streams]
    # Inference mode lightens a step's many small operations. Tensor subclasses may refuse it.
    views = (view for queue in queues for chunk in queue.chunks for view in chunk.views)
    plain = all(type(view) is Tensor and view.is_cpu for view in views)
    with full_precision(after[0].layout.device), torch.inference_mode() if plain else nullcontext():
        for start, stop in pairwise([0, *ends]):
            chunks, batch_ends = zip(*(queue.part(start, stop) for queue in queues), strict=True)
            with onednn_for_step(stop - start):
                after = _run_step(after, chunks, batch_ends[0])
        return [stream._replace(queue=_remaining_queue(stream, ends[-1])) for stream in after]


def _run_step(
    streams: Sequence[Stream], chunks: Sequence[Sequence[Chunk]], ends: Sequence[int]
) -> list[Stream]:
    """Run one step of each stream: centre its rows, and update like accumulators together."""
    first, moments = streams[0], [stream.moments for stream in streams]
    steps = centred_steps(moments, chunks, ends, first.half_life, first.center)
    pairs = list(zip(streams, steps, strict=True))
    held = [(step, *item) for stream, step in pairs for item in stream.accumulators.items()]
    for kind in groups(type(one) for _, _, one in held):
        own, names, members = zip(*(held[index] for index in kind), strict=True)
        for step, name, one in zip(own, names, members[0].update_all(members, own), strict=True):
            cast("dict[str, Accumulator]", step.updated)[name] = one
    ordered = ({name: step.updated[name] for name in stream.accumulators} for stream, step in pairs)
    triples = zip(streams, steps, ordered, strict=True)
    return [stream._replace(moments=step.after, accumulators=own) for stream, step, own in triples]


def _remaining_queue(stream: Stream, start: int) -> Queue:
    """A copy of the stream's queue from row ``start`` on, which keeps no earlier row alive."""
    queue = stream.queue
    ends = tuple(end - start for end in queue.ends if end > start)
    if start == queue.n_rows:
        return Queue(ends=GrowingTuple(ends))
    chunk = Chunk.cat(queue.part(start, queue.n_rows)[0])
    return Queue().plus(chunk, stream.schedule.load(chunk), ends)
