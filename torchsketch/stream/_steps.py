"""Take the steps that are due, for one stream or for several that share each operation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor

from torchsketch.linalg._precision import full_precision
from torchsketch.linalg._products import step_products
from torchsketch.linalg._stack import groups
from torchsketch.stream._accumulator import Accumulator
from torchsketch.stream._centring import centred_steps
from torchsketch.stream._growing import GrowingTuple
from torchsketch.stream._queue import Chunk, Queue
from torchsketch.stream._stream import Stream


def advanced(stream: Stream, *, drain: bool = False) -> Stream:
    """After the steps that are due. With ``drain``, only too few rows for a step go on waiting."""
    ends = stream.step_ends(drain=drain)
    return stepped([stream], ends)[0] if ends else stream


def step_key(stream: Stream) -> Hashable:
    """Streams of the same settings and equal keys can take steps of equal length together."""
    queue, moments = stream.queue, stream.moments
    if queue.is_sparse or any(chunk.weights is not None for chunk in queue.chunks):
        return id(stream)
    lengths = tuple(chunk.n_rows for chunk in queue.chunks)
    return *stream.layout[2:], lengths, tuple(queue.ends), moments.weight, moments.divisor


def stepped(streams: Sequence[Stream], ends: Sequence[int]) -> list[Stream]:
    """The streams after the steps that end at these rows of their queues."""
    after, queues = list(streams), [stream.queue for stream in streams]
    # Inference mode lightens a step's many small operations. Tensor subclasses may refuse it.
    views = (view for queue in queues for chunk in queue.chunks for view in chunk.views)
    plain = all(type(view) is Tensor and view.is_cpu for view in views)
    with full_precision(after[0].layout.device), torch.inference_mode() if plain else nullcontext():
        for start, stop in pairwise([0, *ends]):
            chunks, batch_ends = zip(*(queue.part(start, stop) for queue in queues), strict=True)
            with step_products(stop - start):
                after = _step(after, chunks, batch_ends[0])
        return [stream._replace(queue=_rest(stream, ends[-1])) for stream in after]


def _step(
    streams: Sequence[Stream], chunks: Sequence[Sequence[Chunk]], ends: Sequence[int]
) -> list[Stream]:
    """Centre the rows, and update the accumulators of each class together."""
    first, moments = streams[0], [stream.moments for stream in streams]
    steps = centred_steps(moments, chunks, ends, first.half_life, first.center)
    pairs = list(zip(streams, steps, strict=True))
    held = [(step, *item) for stream, step in pairs for item in stream.accumulators.items()]
    for kind in groups(type(one) for _, _, one in held):
        own, names, members = zip(*(held[index] for index in kind), strict=True)
        for step, name, one in zip(own, names, members[0].update_all(members, own), strict=True):
            cast("dict[str, Accumulator]", step.updated)[name] = one
    return [
        stream._replace(
            moments=step.after,
            accumulators={name: step.updated[name] for name in stream.accumulators},
        )
        for stream, step in pairs
    ]


def _rest(stream: Stream, start: int) -> Queue:
    """A copy of the queue from row ``start`` on, which keeps no earlier row alive."""
    queue = stream.queue
    ends = tuple(end - start for end in queue.ends if end > start)
    if start == queue.n_rows:
        return Queue(ends=GrowingTuple(ends))
    chunk = Chunk.cat(queue.part(start, queue.n_rows)[0])
    return Queue().plus(chunk, stream.schedule.load(chunk), ends)
