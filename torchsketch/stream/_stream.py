"""Everything that a sketch knows, as one immutable value: its moments and its accumulators.

A sketch changes by building a new stream and storing it with one assignment. So an error or an
interrupt leaves it as it was, a read cannot disturb it, and a copy costs nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsketch import _format
from torchsketch.inputs._tables import Columns, common_columns
from torchsketch.linalg._precision import full_precision, narrowed, read_together
from torchsketch.linalg._rows import DenseRows
from torchsketch.linalg._stack import groups
from torchsketch.stream._accumulator import Accumulator, Layout, Merge, Step, Summary
from torchsketch.stream._buffer import Buffer, Chunk, Schedule
from torchsketch.stream._centring import Centring
from torchsketch.stream._minibatch import Minibatch, norm_limit
from torchsketch.stream._moments import Moments

Accumulators = Mapping[str, Accumulator]  # by name, in the order in which they are updated


class InvalidRowsError(Exception):
    """A step on rows that were not validated found NaN, inf, a huge value or a bad weight."""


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
    layout: Layout
    schedule: Schedule
    center: bool
    half_life: float | None
    moments: Moments
    accumulators: Accumulators
    columns: tuple[Columns, ...]  # each view's feature names. x and y always have an entry.
    buffer: Buffer = Buffer()  # rows that the moments and the accumulators have not seen yet
    n_samples: int = 0  # those included
    n_skipped: int = 0
    replicated: bool = False  # it came from a collective, so every rank has this very stream

    def updated(self, batch: Minibatch, *, skip: bool) -> Stream:
        """The stream after ``batch``. ``skip`` drops rows that are not finite instead of raising.

        Where it can, it updates before validating the rows, which saves a pass over them and a
        device synchronisation. If they prove invalid, it starts again and validates first.
        """
        limit = norm_limit(self.layout.dtype, self.n_samples + batch.n_rows)
        dense = not (batch.is_sparse or self.buffer.is_sparse)
        # Only validated rows may wait in the buffer.
        all_step = (
            not self.schedule.fixed and self.buffer.load + batch.n_rows >= self.schedule.least
        )
        # A CPU has no synchronisation to save, so there it pays to drop rows first.
        drops_first = self.layout.device.type == "cpu" and (skip or batch.is_weighted)
        if dense and all_step and not drops_first:
            with suppress(InvalidRowsError):
                return self._fed(batch, most_energy=limit**2)
        batch.validate(limit, skip=skip)
        return self._fed(batch, most_energy=None)

    def _fed(self, batch: Minibatch, most_energy: float | None) -> Stream:
        """Take the steps that are due and buffer the other rows.

        ``most_energy`` is given if the rows are not validated, and limits their sum of squares.
        """
        stream = self
        for chunk in batch.chunks():
            if stream.buffer.chunks and stream.buffer.chunks[0].sparsity != chunk.sparsity:
                stream = stream._stepped(stream.buffer.chunks, None)
            start, load = 0, stream.buffer.load
            for stop in self.schedule.step_ends(load, chunk, may_wait=most_energy is None):
                chunks = (*stream.buffer.chunks, chunk.rows(start, stop))
                stream, start = stream._stepped(chunks, most_energy), stop
            if start < chunk.n_rows:
                stream = stream._replace(
                    buffer=stream.buffer.plus(chunk.rows(start, chunk.n_rows), self.schedule),
                    n_samples=stream.n_samples + chunk.n_rows - start,
                )
        return stream._replace(n_skipped=self.n_skipped + batch.n_skipped, replicated=False)

    def _stepped(self, chunks: tuple[Chunk, ...], most_energy: float | None) -> Stream:
        return stepped([self], [chunks], most_energy)[0]

    def buffered_step(self) -> Step | None:
        """The step that the buffered rows would make. Its ``updated`` are previews."""
        if not self.buffer.chunks:
            return None
        centring = Centring(
            [self.moments], [Chunk.cat(self.buffer.chunks)], self.half_life, self.center
        )
        (step,) = centring.steps(read_together(centring.unknowns()), [{}])
        return step._replace(updated=_Previews(self.accumulators, step))

    def merged(self, other: Stream) -> Stream:
        columns = tuple(
            common_columns(*pair, "merge") for pair in zip(self.columns, other.columns, strict=True)
        )
        stream = (other if other.n_samples and not self.n_samples else self)._replace(
            columns=columns,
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
            gap = tuple(DenseRows(narrowed(row[None], device, dtype)) for row in rows)
            merge = Merge(ours, theirs, moments, gap if self.center else None)
            accumulators = {
                name: one.merge(theirs.accumulators[name], merge)
                for name, one in ours.accumulators.items()
                if name in theirs.accumulators
            }
        return stream._replace(moments=moments, accumulators=accumulators, buffer=Buffer())

    def _summary(self) -> Summary:
        if (step := self.buffered_step()) is None:
            return Summary(self.moments, self.accumulators)
        return Summary(step.after, dict(step.updated))

    @property
    def nbytes(self) -> int:
        if self.buffer.is_sparse:
            buffered = sum(view.nbytes for chunk in self.buffer.chunks for view in chunk.views)
        else:
            buffered = self.schedule.least * sum(self.layout.widths) * self.layout.dtype.itemsize
        return _format.saved_bytes((self.moments, self.accumulators)) + buffered

    def state(self) -> dict[str, Any]:
        """The saved form, as docs/format.md describes it."""
        optional = {name: one for name, one in self.accumulators.items() if one.OPTIONAL}
        contents = {
            "names": self.layout.names,
            "widths": self.layout.widths,
            "columns": self.columns,
            **self._required(),
            "optional": list(optional),
            **optional,
        }
        return {**_format.export(contents), "waiting": self.buffer.state()}

    def restored(self, saved: Mapping[str, Any]) -> Stream:
        """A stream with the contents of ``saved``, for which this empty one is the template."""
        widths = self.layout.widths
        names: list[Any] = _format.entry(saved, "columns", (list, tuple))
        if len(names) != len(self.columns):
            _format.damaged("columns", f"is not a list of length {len(self.columns)}")
        optional = {n: one for n, one in self.accumulators.items() if one.OPTIONAL and saved.get(n)}
        listed: list[Any] = _format.entry(saved, "optional", (list, tuple))
        if list(listed) != list(optional):
            _format.damaged("optional", f"is {listed!r}, but it holds {list(optional)}")
        with torch.inference_mode(False):
            found = _format.restore(self._required(), saved, "stream")
            accumulators = found.pop("parts") | _format.restore(optional, saved, "stream")
            waiting = _format.entry(saved, "waiting", object)
            stream = self._replace(
                accumulators={n: accumulators[n] for n in self.accumulators if n in accumulators},
                columns=tuple(map(_format.checked_columns, names, (*widths, 0))),
                buffer=Buffer.restore(waiting, widths, self.layout.zeros(1), self.schedule),
                **found,
            )
        stepped = stream.n_samples - stream.buffer.n_rows
        if stepped < 0 or (stepped > 0) != (stream.moments.weight > 0):
            _format.damaged("n_samples", "does not match the rows that the state holds")
        return stream

    def _required(self) -> dict[str, Any]:
        return {
            "n_samples": self.n_samples,
            "n_skipped": self.n_skipped,
            "moments": self.moments,
            "parts": {name: one for name, one in self.accumulators.items() if not one.OPTIONAL},
        }


def stepped(
    streams: Sequence[Stream], pieces: Sequence[Sequence[Chunk]], most_energy: float | None
) -> list[Stream]:
    """One step of each stream on its chunks, which start with its buffer's. It synchronises once.

    Several streams must have the same settings and total weight, and get equally many dense rows
    with no weights. ``most_energy`` is given if the rows are not validated.
    """
    first = streams[0]
    # Inference mode lightens a step's many small operations. Tensor subclasses may refuse it.
    plain = all(type(view) is Tensor and view.is_cpu for own in pieces for view in own[-1].views)
    with full_precision(first.layout.device), torch.inference_mode() if plain else nullcontext():
        chunks = list(map(Chunk.cat, pieces))
        if most_energy is not None and chunks[0].weights is not None:
            chunks = [chunks[0].masked_last()]
        centring = Centring([one.moments for one in streams], chunks, first.half_life, first.center)

        held = [(i, *item) for i, one in enumerate(streams) for item in one.accumulators.items()]
        pending = []
        for kind in groups(type(one) for _, _, one in held):
            owners, names, members = zip(*(held[index] for index in kind), strict=True)
            rows = [centring.rows[owner] for owner in owners]
            pending.append((owners, names, members[0].launch(members, rows, centring.decay)))
        energy = [] if most_energy is None else [centring.energy()]
        unknowns = centring.unknowns()
        diagnostics = [one for *_, update in pending for one in update.diagnostics]
        values = iter(read_together([*energy, *unknowns, *diagnostics]))
        if most_energy is not None and not next(values)[0] <= most_energy:
            raise InvalidRowsError

        updated: list[dict[str, Accumulator]] = [{} for _ in streams]
        steps = centring.steps([next(values) for _ in unknowns], updated)
        for owners, names, update in pending:
            known = [next(values) for _ in update.diagnostics]
            finished = update.finish(known, [steps[owner] for owner in owners])
            for owner, name, one in zip(owners, names, finished, strict=True):
                updated[owner][name] = one
    return [
        stream._replace(
            moments=step.after,
            accumulators={name: found[name] for name in stream.accumulators},
            buffer=Buffer(),
            n_samples=stream.n_samples - stream.buffer.n_rows + step.rows[0].shape[0],
        )
        for stream, step, found in zip(streams, steps, updated, strict=True)
    ]
