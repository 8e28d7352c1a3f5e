"""Update many streams of one view, with the same operations for all that are in step."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsketch.linalg._precision import full_precision
from torchsketch.stream._buffer import Buffer, Chunk, even_cuts
from torchsketch.stream._minibatch import norm_limit
from torchsketch.stream._stream import InvalidRowsError, Stream, stepped

# A stack outgrows a CPU's cache at any length, so its steps may as well be long. That shares the
# work on small matrices among more rows. The length is a judgement, which bounds the temporaries.
_STACK_ROWS = 1024


def longest_step(stream: Stream) -> int:
    return max(stream.schedule.most, _STACK_ROWS)


def step_key(stream: Stream, n_rows: int) -> tuple[object, ...] | None:
    """Streams with equal keys can take so many rows together. None if this one goes alone."""
    buffer, moments = stream.buffer, stream.moments
    if (
        stream.schedule.fixed
        or buffer.is_sparse
        or any(c.weights is not None for c in buffer.chunks)
    ):
        return None
    place = stream.layout.dtype, stream.layout.device
    return *place, stream.schedule.least, n_rows, buffer.n_rows, moments.weight, moments.divisor


def updated_together(streams: Sequence[Stream], rows: Sequence[Tensor]) -> list[Stream]:
    """Each stream after its ``rows``, which it may keep. All have the same :func:`step_key`.

    It raises :class:`InvalidRowsError` if any of the rows may be refused.
    """
    first, n_rows = streams[0], len(rows[0])
    most_energy = norm_limit(first.layout.dtype, first.n_samples + n_rows) ** 2
    if first.buffer.n_rows + n_rows < first.schedule.least:
        with full_precision(first.layout.device):
            if not float(torch.cat(list(rows), dim=1).square().sum()) <= most_energy:
                raise InvalidRowsError
        return [_with_waiting(*pair) for pair in zip(streams, rows, strict=True)]
    after, start = list(streams), 0
    for stop in even_cuts(n_rows, min(map(longest_step, streams))):
        pairs = zip(after, rows, strict=True)
        pieces = [(*one.buffer.chunks, Chunk((own[start:stop],))) for one, own in pairs]
        after, start = stepped(after, pieces, most_energy), stop
    return [one._replace(replicated=False) for one in after]


def _with_waiting(stream: Stream, rows: Tensor) -> Stream:
    count = stream.buffer.n_rows + len(rows)
    buffer = Buffer((*stream.buffer.chunks, Chunk((rows,))), count, count)
    return stream._replace(buffer=buffer, n_samples=stream.n_samples + len(rows), replicated=False)
