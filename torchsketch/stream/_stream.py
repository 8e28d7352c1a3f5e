"""Everything that a sketch knows, as one immutable value: its moments and its accumulators.

A sketch changes by building a new stream and storing it with one assignment. So an error or an
interrupt leaves it as it was, a read cannot disturb it, and a copy costs nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from torchsketch import _format
from torchsketch.inputs._tables import Columns, common_columns
from torchsketch.linalg._precision import copy_to, full_precision
from torchsketch.linalg._rows import DenseRows
from torchsketch.stream._accumulator import Accumulator, Accumulators, Layout, Merge, Step, Summary
from torchsketch.stream._centring import centred_steps
from torchsketch.stream._minibatch import Minibatch, Targets
from torchsketch.stream._moments import Moments
from torchsketch.stream._queue import Chunk, GrowingTuple, Queue, restore_rows
from torchsketch.stream._schedule import Schedule

# A read of the moments takes in the queue so many rows at a time, and the next read repeats only
# the last piece. Shorter pieces would make that one faster, and a first read slower.
_PIECE_ROWS = 512


class MomentsAhead(NamedTuple):
    """A cache of a stream's moments with its first ``n_rows`` queued rows taken in."""

    base: Moments  # the stream's own moments, which change whenever rows leave its queue
    n_rows: int
    moments: Moments

    def is_of(self, stream: Stream | None) -> bool:
        """Whether the cache still holds for ``stream``."""
        return stream is not None and stream.moments is self.base


class _Previews(Mapping[str, Accumulator]):
    """The accumulators after ``step``, each computed when it is asked for."""

    def __init__(self, before: Accumulators, step: Step) -> None:
        self._before, self._step = before, step

    def __getitem__(self, name: str) -> Accumulator:
        return self._before[name].preview(self._step._replace(updated=self))

    def __iter__(self) -> Iterator[str]:
        return iter(self._before)

    def __len__(self) -> int:
        return len(self._before)


class Stream(NamedTuple):
    """The whole state of a sketch after its first batch."""

    layout: Layout
    schedule: Schedule
    center: bool
    half_life: float | None
    skip: bool  # rows that are not finite are dropped, and not refused
    targets: Targets
    labels: tuple[str, ...]  # what messages call the views
    moments: Moments
    accumulators: Accumulators
    columns: tuple[Columns, ...]  # each view's feature names. x and y always have an entry.
    queue: Queue = Queue()  # rows that the moments and the accumulators have not seen yet
    n_samples: int = 0  # the rows taken in, with those in the queue
    n_skipped: int = 0
    unchecked: GrowingTuple[Minibatch] = GrowingTuple()  # behind the queue, and in neither count
    n_unchecked: int = 0  # the rows in the unchecked batches
    refusal: str | None = None  # why an unchecked batch was dropped, until that is reported
    replicated: bool = False  # it came from a collective, so every rank has this very stream

    @property
    def n_waiting(self) -> int:
        """The number of rows that have yet to take a step, checked or not."""
        return self.queue.n_rows + self.n_unchecked

    @property
    def is_due(self) -> bool:
        """Whether a step is due if all the unchecked rows count."""
        return self.schedule.is_full(self.queue, self.n_unchecked)

    def plus_unchecked(self, batch: Minibatch) -> Stream:
        """The stream with ``batch`` behind its other unchecked batches."""
        unchecked, n_rows = self.unchecked.plus(batch), self.n_unchecked + batch.n_rows
        return self._replace(unchecked=unchecked, n_unchecked=n_rows, replicated=False)

    def without_unchecked(self) -> Stream:
        return self._replace(unchecked=GrowingTuple(), n_unchecked=0)

    def plus(self, chunk: Chunk, load: int, ends: Sequence[int]) -> Stream:
        """The stream with the checked rows of ``chunk`` appended to its queue."""
        queue = self.queue.plus(chunk, load, ends)
        return self._replace(queue=queue, n_samples=self.n_samples + chunk.n_rows, replicated=False)

    def step_ends(self, *, drain: bool) -> list[int]:
        """The rows of the queue at which the steps that are due end."""
        seen = self.n_samples - self.queue.n_rows
        return self.schedule.step_ends(self.queue, seen, self.half_life, drain=drain)

    def preview_step(self) -> Step | None:
        """The step that the queued rows would make, or None. Its ``updated`` holds previews."""
        if not (queue := self.queue).chunks:
            return None
        chunks, ends = list(queue.chunks), list(queue.ends)
        (step,) = centred_steps([self.moments], [chunks], ends, self.half_life, self.center)
        return step._replace(updated=_Previews(self.accumulators, step))

    def preview_moments(self, ahead: MomentsAhead | None) -> tuple[Moments, MomentsAhead]:
        """The moments with the whole queue taken in, and the cache to pass as ``ahead`` next.

        The pieces start at fixed rows, so the result has the same bits with any ``ahead`` or none.
        """
        if ahead is None or not ahead.is_of(self):
            ahead = MomentsAhead(self.moments, 0, self.moments)
        queue, moments, length = self.queue, ahead.moments, _PIECE_ROWS
        if queue.is_sparse:  # a piece passes over every feature, however few its entries are
            length = max(length, max(self.layout.widths) // 64)
        with full_precision(self.layout.device):
            for start in range(ahead.n_rows, queue.n_rows, length):
                chunks, ends = queue.part(start, stop := start + length)
                (step,) = centred_steps([moments], [chunks], ends, self.half_life, self.center)
                moments = step.after
                if stop <= queue.n_rows:
                    ahead = MomentsAhead(self.moments, stop, moments)
        return moments, ahead

    def merge(self, other: Stream) -> Stream:
        """The stream of both streams' rows. Both must be drained, and have the same schedule."""
        pairs = zip(self.columns, other.columns, strict=True)
        stream = (other if other.n_samples and not self.n_samples else self)._replace(
            columns=tuple(common_columns(*pair, "merge") for pair in pairs),
            n_samples=self.n_samples + other.n_samples,
            n_skipped=self.n_skipped + other.n_skipped,
            replicated=False,
        )
        if not (self.n_samples and other.n_samples):
            return stream
        device, dtype = self.layout.device, self.layout.dtype
        with full_precision(device):
            ours, theirs = self._summary(), other._summary()
            moments, rows = ours.moments.merge(theirs.moments)
            gap = tuple(DenseRows(copy_to(row[None], device, dtype)) for row in rows)
            merge = Merge(ours, theirs, moments, gap if self.center else None)
            accumulators = {
                name: one.merge(theirs.accumulators[name], merge)
                for name, one in ours.accumulators.items()
                if name in theirs.accumulators
            }
        return stream._replace(moments=moments, accumulators=accumulators, queue=Queue())

    def _summary(self) -> Summary:
        """The moments and accumulators with the few queued rows taken in, for a merge."""
        if (step := self.preview_step()) is None:
            return Summary(self.moments, self.accumulators)
        return Summary(step.after, dict(step.updated))

    @property
    def row_bytes(self) -> int:
        return sum(self.layout.widths) * self.layout.dtype.itemsize

    @property
    def waiting_bytes(self) -> int:
        """The bytes of the dense rows that wait, if all have the dtypes of the latest ones."""
        if self.unchecked:
            views = self.unchecked[len(self.unchecked) - 1].arrays
        elif self.queue.chunks and not self.queue.is_sparse:
            views = list(self.queue.chunks[len(self.queue.chunks) - 1].views)
        else:
            return 0
        return self.n_waiting * sum(view.shape[1] * view.element_size() for view in views)

    def nbytes(self, rows: int) -> int:
        """The bytes held, with at least so many dense ``rows`` counted as waiting."""
        waiting = max(rows, self.n_waiting) * self.row_bytes
        if self.queue.is_sparse:
            waiting = sum(view.nbytes for chunk in self.queue.chunks for view in chunk.views)
        return _format.saved_bytes((self.moments, self.accumulators)) + waiting

    def state(self) -> dict[str, Any]:
        """The saved form, as docs/reference/format.md describes it."""
        optional = {name: one for name, one in self.accumulators.items() if one.OPTIONAL}
        contents = {
            "names": self.layout.names,
            "widths": self.layout.widths,
            "columns": self.columns,
            **self._required_entries(),
            "optional": list(optional),
            **optional,
        }
        return {**_format.export(contents), "waiting": self.queue.state()}

    def restore(self, saved: Mapping[str, Any]) -> Stream:
        """Load the contents of ``saved`` into a new stream, with this empty one as the template."""
        widths = self.layout.widths
        names: list[Any] = _format.entry(saved, "columns", (list, tuple))
        if len(names) != len(self.columns):
            _format.damaged("columns", f"is not a list of length {len(self.columns)}")
        optional = {n: one for n, one in self.accumulators.items() if one.OPTIONAL and saved.get(n)}
        listed: list[Any] = _format.entry(saved, "optional", (list, tuple))
        if list(listed) != list(optional):
            _format.damaged("optional", f"is {listed!r}, but it holds {list(optional)}")
        with torch.inference_mode(False):
            found = _format.restore(self._required_entries(), saved, "stream")
            accumulators = found.pop("parts") | _format.restore(optional, saved, "stream")
            queue = Queue()
            if (waiting := _format.entry(saved, "waiting", object)) is not None:
                chunk, ends = restore_rows(waiting, widths, self.layout.zeros(1))
                queue = queue.plus(chunk, self.schedule.load(chunk), ends)
            stream = self._replace(
                accumulators={n: accumulators[n] for n in self.accumulators if n in accumulators},
                columns=tuple(map(_format.checked_columns, names, (*widths, 0))),
                queue=queue,
                **found,
            )
        stepped = stream.n_samples - queue.n_rows
        if stepped < 0 or (stepped > 0) != (stream.moments.weight > 0):
            _format.damaged("n_samples", "does not match the rows that the state holds")
        return stream

    def _required_entries(self) -> dict[str, Any]:
        """The entries that every saved stream has, as opposed to the optional accumulators."""
        parts = {name: one for name, one in self.accumulators.items() if not one.OPTIONAL}
        counts = {"n_samples": self.n_samples, "n_skipped": self.n_skipped}
        return {**counts, "moments": self.moments, "parts": parts}
