"""Check batches and queue their rows: at once, or later if a check would wait for the device."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from contextvars import ContextVar
from itertools import accumulate

import numpy as np
import torch

from torchsketch.linalg._precision import full_precision
from torchsketch.stream._minibatch import Minibatch, row_norms
from torchsketch.stream._queue import Chunk
from torchsketch.stream._schedule import even_cuts
from torchsketch.stream._steps import run_due_steps, run_steps
from torchsketch.stream._stream import Stream

# A batch of up to so many rows is taken to come from one set of a network's weights. A longer one
# may be a whole stream, and counts as batches of the second length, so that a drift in it shows.
_LONGEST_BATCH, _PIECE = 1024, 256

DEFER_CHECKS: ContextVar[bool] = ContextVar("late", default=False)


@contextlib.contextmanager
def deferred_checks() -> Iterator[None]:
    """While open, updates defer any check of a batch that would wait for an accelerator.

    They do not raise for an earlier batch either: the caller has to call ``_raise_refusal``.
    """
    token = DEFER_CHECKS.set(True)
    try:
        yield
    finally:
        DEFER_CHECKS.reset(token)


def enqueue(stream: Stream, batch: Minibatch, *, late: bool, hold: bool = False) -> Stream:
    """Check ``batch``, put its rows in the queue, run the due steps, and return the new stream.

    Rows that have to wait are copied. With ``late``, a batch on an accelerator is checked only when
    a step is due. With ``hold``, dense rows take no step, as the caller steps several streams.
    """
    schedule = stream.schedule
    late = late and batch.is_remote and not stream.queue.is_sparse
    if late and (hold or batch.n_rows < schedule.capacity):
        stream = stream.plus_unchecked(batch.ensure_owned())
        return stream if hold or not stream.is_due else run_due_steps(check_deferred([stream])[0])
    if stream.unchecked:
        (stream,) = check_deferred([stream])
    _validate(stream, batch, stream.labels, skip=stream.skip)
    n_used = batch.n_rows if batch.used is None else int(batch.used.sum())
    ends = _batch_ends([n_used]) if n_used > _LONGEST_BATCH else [n_used]
    for chunk in batch.chunks():
        sparse = batch.is_sparse and any(chunk.sparsity)
        if sparse or stream.queue.is_sparse:
            stream = _flush_other_sparsity(stream, chunk)
        load = schedule.load(chunk) if sparse else chunk.n_rows
        steps = not (hold or sparse) and schedule.is_full(stream.queue, load)
        # A step copies the rows that it leaves.
        stream, ends = stream.plus(chunk if steps else chunk.ensure_owned(), load, ends), []
        stream = run_due_steps(stream) if steps or sparse else stream
    return _with_skipped(stream, batch)


def check_key(stream: Stream) -> Hashable:
    """A key that streams share if they can be checked together. None with nothing to check."""
    batches = tuple((batch.n_rows, id(batch.weight)) for batch in stream.unchecked)
    return (*stream.layout[2:], batches) if batches else None


def check_deferred(streams: Sequence[Stream]) -> list[Stream]:
    """Check the streams' deferred batches and queue them, with one device read if all are good.

    A batch that is refused is dropped, and the first such error is kept as ``refusal``.
    """
    first, batches = streams[0], streams[0].unchecked
    try:
        with full_precision(first.layout.device):
            return _check_as_one(streams)
    except ValueError as error:
        if len(streams) > 1:
            return [check_deferred([stream])[0] for stream in streams]
        if len(batches) == 1:
            return [first.without_unchecked()._replace(refusal=first.refusal or str(error))]
    for batch in batches:
        (first,) = check_deferred([first.without_unchecked().plus_unchecked(batch)])
    return [first]


def _check_as_one(streams: Sequence[Stream]) -> list[Stream]:
    """Check the streams' deferred batches as one batch and queue them. Raises if any is bad.

    For several streams that batch has a column for each view, with the lengths of its rows.
    """
    first, batches, alone = streams[0], streams[0].unchecked, len(streams) == 1
    lengths, dtype = [batch.n_rows for batch in batches], first.layout.dtype
    each = (zip(*(one.arrays for one in stream.unchecked), strict=True) for stream in streams)
    views = [[own[0] if len(own) == 1 else torch.cat(own) for own in parts] for parts in each]
    checked = views[0] if alone else [torch.stack([row_norms(v) for own in views for v in own], 1)]
    weight = None
    if any(batch.weight is not None for batch in batches):
        ones = checked[0].new_ones(max(lengths), dtype=dtype)
        weight = torch.cat([ones[: b.n_rows] if b.weight is None else b.weight for b in batches])
    whole = Minibatch(checked, weight, first.layout, sum(lengths), keep_half=not first.targets)
    # What would be dropped from a batch or a stream must not be dropped from the others.
    whole.may_overflow = alone and len(batches) == 1 and batches[0].may_overflow
    skip = first.skip and alone and not any(batch.may_overflow for batch in batches)
    _validate(first, whole, first.labels[: len(checked)], skip=skip)

    if whole.used is not None:
        lengths = [int(own.sum()) for own in np.split(whole.used, list(accumulate(lengths))[:-1])]
    after, ends, whole.is_owned = [], _batch_ends(lengths), True
    for stream in streams:
        stream = _with_skipped(stream.without_unchecked(), whole)
        for chunk in whole.chunks(views.pop(0)):  # so that the copies are freed one by one
            stream = stream.plus(chunk, sum(lengths), ends)
        after.append(stream)
    return after


def _validate(stream: Stream, batch: Minibatch, labels: Sequence[str], *, skip: bool) -> None:
    """Raise if the stream cannot take the values in ``batch``, and warn if many are skipped."""
    batch.validate(stream.n_samples, labels, skip=skip, targets=stream.targets)
    if batch.n_skipped:
        batch.warn_of_skipped(stream.n_samples, stream.n_skipped, labels, stream.columns)


def _with_skipped(stream: Stream, batch: Minibatch) -> Stream:
    """The stream with the batch's skipped rows added to its count."""
    if not batch.n_skipped:
        return stream
    return stream._replace(n_skipped=stream.n_skipped + batch.n_skipped, replicated=False)


def _batch_ends(lengths: Sequence[int]) -> list[int]:
    """The rows at which batches of these lengths end. A very long batch counts as several."""
    ends = [0]
    for length in filter(None, lengths):
        start, cuts = ends[-1], even_cuts(length, _PIECE) if length > _LONGEST_BATCH else [length]
        ends += [start + cut for cut in cuts]
    return ends[1:]


def _flush_other_sparsity(stream: Stream, chunk: Chunk) -> Stream:
    """Step on all queued rows if their views are not sparse in the same way as ``chunk``'s."""
    if not stream.queue.n_rows or stream.queue.chunks[0].sparsity == chunk.sparsity:
        return stream
    stream = run_due_steps(stream, drain=True)
    return run_steps([stream], [stream.queue.n_rows])[0] if stream.queue.chunks else stream
