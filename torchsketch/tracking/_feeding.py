"""Give many sketches their rows in stacked steps, within a budget of memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.inputs._matrices import as_dense
from torchsketch.linalg._stack import groups
from torchsketch.stream._sketch import Sketch
from torchsketch.stream._stream import InvalidRowsError, Stream
from torchsketch.stream._together import longest_step, step_key, updated_together

# The bytes that are used beside the sketches: up to half for rows that wait, and the rest for a
# step. That holds all the layers of a small transformer for 2,000 tokens.
BUDGET = 2**28

# A step's temporaries, as a multiple of its rows. The peaks in benchmarks.tracker bear it out.
_ROW_COPIES = 3


class Piece(NamedTuple):
    """The rows from one call of a layer."""

    rows: Tensor
    scaled: bool  # they are dropped if they overflowed


@dataclass(eq=False)
class Track:
    """A sketch and the rows that wait for it. Layers that have had the same rows share one."""

    sketch: Sketch
    waiting: list[Piece] = field(default_factory=list)


class _Job(NamedTuple):
    track: Track
    stream: Stream
    n_rows: int

    @property
    def nbytes(self) -> int:
        """About what a step takes."""
        (width,), itemsize = self.stream.layout.widths, self.stream.layout.dtype.itemsize
        rows = _ROW_COPIES * min(self.n_rows, longest_step(self.stream)) * width * itemsize
        return rows + self.stream.nbytes  # since the new sketch is built beside the old


def feed(tracks: Sequence[Track]) -> dict[Track, ValueError]:
    """Empty each track's waiting rows into its sketch, and return why any were refused."""
    jobs = [job for job in map(_job, tracks) if job is not None]
    # Equal widths come next to each other, so that their rows form a stack with no copy.
    jobs.sort(key=lambda job: job.stream.layout.widths)
    keys = [step_key(job.stream, job.n_rows) for job in jobs]
    waiting = sum(piece.rows.nbytes for track in tracks for piece in track.waiting)
    room = max(BUDGET - waiting, BUDGET // 2)
    batches = [one for group in groups(keys) for one in _within([jobs[i] for i in group], room)]
    del jobs  # so that each old sketch is freed once its batch is done
    while batches:
        _feed_together(batches.pop())
    return {track: error for track in tracks if (error := _feed_alone(track)) is not None}


def _job(track: Track) -> _Job | None:
    """None if the rows need the checks and conversions of an ordinary update."""
    pieces = [piece.rows for piece in track.waiting]
    stream = track.sketch._stream or track.sketch._first_stream({"x": pieces[0]})
    if any(
        rows.layout != torch.strided or rows.shape[1:] != stream.layout.widths for rows in pieces
    ):
        return None
    return _Job(track, stream, sum(map(len, pieces)))


def _within(jobs: list[_Job], room: int) -> Iterator[list[_Job]]:
    batch: list[_Job] = []
    total = 0
    for job in jobs:
        total += (nbytes := job.nbytes)
        if batch and total > room:
            yield batch
            batch, total = [], nbytes
        batch.append(job)
    yield batch


def _feed_together(jobs: list[_Job]) -> None:
    """Leave the rows waiting if any is refused."""
    layout, rows = jobs[0].stream.layout, []
    for job in jobs:
        pieces = [as_dense(one.rows, layout.device, layout.dtype) for one in job.track.waiting]
        rows.append(pieces[0] if len(pieces) == 1 else torch.cat(pieces))
    try:
        streams = updated_together([job.stream for job in jobs], rows)
    except InvalidRowsError:
        return
    for job, stream in zip(jobs, streams, strict=True):
        job.track.sketch._stream, job.track.waiting = stream, []


def _feed_alone(track: Track) -> ValueError | None:
    first = None
    while track.waiting:
        rows, scaled = track.waiting[0]
        try:
            if not scaled or rows.isfinite().all():
                track.sketch.update(rows)
        except ValueError as error:
            first = first or error
        del track.waiting[0]
    return first
