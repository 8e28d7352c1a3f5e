"""Everything that a sketch knows, as one immutable value.

A sketch changes by building a new stream and storing it with one assignment. So an error or an
interrupt leaves it as it was, a read cannot disturb it, and a copy costs nothing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsketch._matrices import Source, is_sparse
from torchsketch._tables import Columns, common_columns
from torchsketch.linalg._precision import full_precision, narrowed, read_together
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.stream import _format
from torchsketch.stream._accumulator import VIEWS, Accumulator, Layout
from torchsketch.stream._centring import Centred, Moments, Step
from torchsketch.stream._intake import Intake, norm_limit, unchecked_slabs
from torchsketch.stream._row_norms import RowNorms
from torchsketch.stream._slab import Slab, concatenate
from torchsketch.stream._tail import Tail
from torchsketch.stream._waiting import Schedule, Waiting

Parts = Mapping[str, Accumulator]  # by the block whose views feed each


class Plan(NamedTuple):
    """What stays the same along a stream."""

    layout: Layout
    schedule: Schedule
    center: bool
    half_life: float | None
    layers: Mapping[str, int] | None = None  # the widths of those that the one view is made of


class Stream(NamedTuple):
    plan: Plan
    moments: Moments
    parts: Parts
    # Each is None if it is not wanted, or if some rows came from a sketch without it.
    tail: Tail | None = None
    norms: RowNorms | None = None
    waiting: Waiting = Waiting()
    n_samples: int = 0
    n_skipped: int = 0
    columns: tuple[Columns, Columns] = (None, None)  # of x and y
    pooled: bool = False  # it came from a collective, so every rank has this very stream

    def fed(self, intake: Intake) -> Stream:
        stream = self
        for batch in intake:
            stream = stream._with_batch(batch)
        return stream._replace(
            n_samples=self.n_samples + intake.n_used,
            n_skipped=self.n_skipped + intake.n_skipped,
            pooled=False,
        )

    def fed_ahead(self, sources: Sequence[Source], weight: Source | None) -> Stream | None:
        """Take steps on rows that nobody has looked at, and check them in each step's one read.

        None means that the rows have to come through an :class:`Intake`: they are sparse, too few
        for a step, or not all finite and of moderate size.
        """
        layout, schedule, pieces = self.plan.layout, self.plan.schedule, self.waiting.pieces
        n_rows = sources[0].shape[0]
        sparse = any(map(is_sparse, sources)) or (pieces and any(pieces[0].sparsity))
        if sparse or schedule.fixed or self.waiting.load + n_rows < schedule.least:
            return None
        stream, limit = self, norm_limit(layout.dtype, self.n_samples + n_rows)
        with full_precision(layout.device):
            for slab in unchecked_slabs(sources, weight, layout, schedule.most):
                waited = stream.waiting.load
                if (found := stream._step(slab, most_energy=limit**2)) is None:
                    return None
                stream = found[0]._replace(n_samples=stream.n_samples + found[1] - waited)
        return stream._replace(pooled=False)

    def settled(self, *blocks: str, monitors: bool = False) -> Stream:
        """With the waiting rows taken in and not yet compacted, and only the named parts.

        It has the tail and the row norms only for ``monitors``.
        """
        stream = self._replace(parts={block: self.parts[block] for block in blocks})
        stream = stream if monitors else stream._replace(tail=None, norms=None)
        if not self.waiting.pieces:
            return stream
        centred = self._centred(concatenate(self.waiting.pieces), brief=False)
        known = read_together(centred.unknowns())
        moments, step = self.moments.absorb(centred, known, self.plan.half_life)
        return stream._after(step, moments, _extended(stream.parts, step.rows, step.decay))

    def flushed(self) -> Stream:
        """With a step taken on the waiting rows, however few."""
        return self._stepped() if self.waiting.pieces else self

    def merged(self, other: Stream) -> Stream:
        n_skipped = self.n_skipped + other.n_skipped
        x, y = map(common_columns, self.columns, other.columns, ["merge"] * 2)
        if not (self.n_samples and other.n_samples):
            return (other if other.n_samples else self)._replace(
                n_skipped=n_skipped, columns=(x, y), pooled=False
            )
        layout = self.plan.layout
        with full_precision(layout.device):
            ours, theirs = (one.settled(*self.parts, monitors=True) for one in (self, other))
            moments, gap = ours.moments.merge(theirs.moments)
            parts: Parts = {
                name: part.merge(theirs.parts[name]) for name, part in ours.parts.items()
            }
            tail = ours.tail.merge(theirs.tail) if ours.tail and theirs.tail else None
            norms = None
            if ours.norms and theirs.norms:
                norms = ours.norms.about(moments.means, ours.moments, ours.parts).merge(
                    theirs.norms.about(moments.means, theirs.moments, theirs.parts)
                )
            if self.plan.center:
                rows = tuple(
                    DenseRows.of(narrowed(r[None], layout.device, layout.dtype)) for r in gap
                )
                parts = _extended(parts, rows, 1.0)
                tail = tail and tail.extend(self._layers(rows), 1.0)
            parts = {block: part.compact() for block, part in parts.items()}
        n_samples = self.n_samples + other.n_samples
        return Stream(
            self.plan, moments, parts, tail, norms, Waiting(), n_samples, n_skipped, (x, y)
        )

    @property
    def nbytes(self) -> int:
        layout, pieces = self.plan.layout, self.waiting.pieces
        if pieces and any(pieces[0].sparsity):
            waiting = sum(view.nbytes for piece in pieces for view in piece.views)
        else:
            waiting = self.plan.schedule.least * sum(layout.widths) * layout.dtype.itemsize
        return _format.saved_bytes(self._fixed()) + waiting

    def state(self) -> dict[str, Any]:
        described = {"widths": self.plan.layout.widths, "columns": self.columns, **self._fixed()}
        return {**_format.export(described), "waiting": self.waiting.state()}

    def restored(self, saved: Mapping[str, Any]) -> Stream:
        """A stream with this one's plan and the contents of ``saved``."""
        with torch.inference_mode(False):
            waiting = _format.entry(saved, "waiting", object)
            template, widths = self._fixed(), (*self.plan.layout.widths, 0)
            names: list[Any] = _format.entry(saved, "columns", (list, tuple))
            if len(names) != 2:
                _format.damaged("columns", "is not a list of length 2")
            x, y = map(_format.checked_columns, names, widths)
            for name in ("tail", "norms"):
                kinds = (type(None),) if template[name] is None else (type(None), Mapping)
                if _format.entry(saved, name, kinds) is None:
                    del template[name]
            stream = Stream(
                self.plan,
                waiting=Waiting.restore(waiting, self.plan.layout, self.plan.schedule),
                columns=(x, y),
                **_format.restore(template, saved, "stream"),
            )
        folded = stream.n_samples - sum(piece.n_rows for piece in stream.waiting.pieces)
        if folded < 0 or (folded > 0) != (stream.moments.weight > 0):
            _format.damaged("n_samples", "does not match the rows that the state holds")
        return stream

    def _fixed(self) -> dict[str, Any]:
        names = ("n_samples", "n_skipped", "moments", "parts", "tail", "norms")
        return {name: getattr(self, name) for name in names}

    def _with_batch(self, batch: Slab) -> Stream:
        stream, pieces = self, self.waiting.pieces
        if pieces and pieces[0].sparsity != batch.sparsity:
            stream = stream._stepped()
        while batch.n_rows:
            count, load = self.plan.schedule.fit(stream.waiting.load, batch)
            if load is not None:
                return stream._replace(waiting=stream.waiting.plus(batch, load))
            stream = stream._stepped(batch.rows(0, count))
            batch = batch.rows(count, batch.n_rows)
        return stream

    def _stepped(self, *more: Slab) -> Stream:
        with full_precision(self.plan.layout.device):
            found = self._step(*more)
        assert found is not None
        return found[0]

    def _step(self, *more: Slab, most_energy: float | None = None) -> tuple[Stream, int] | None:
        """The stream after a step on the waiting rows and ``more``, and how many rows had weight.

        ``most_energy`` is given for unchecked rows, and the result is None if they exceed it.
        """
        slab = concatenate((*self.waiting.pieces, *more))
        # Inference mode lightens a step's many small operations. Tensor subclasses may refuse it.
        plain = all(type(view) is Tensor and view.is_cpu for view in slab.views)
        with torch.inference_mode() if plain else nullcontext():
            return self._step_on(slab, most_energy)

    def _step_on(self, slab: Slab, most_energy: float | None) -> tuple[Stream, int] | None:
        if most_energy is not None and slab.weights is not None:
            slab = slab.masked_last()
        centred = self._centred(slab, brief=True)
        started = (
            (block, part.start_step(_views(centred.rows, block), centred.decay))
            for block, part in self.parts.items()
        )
        trials = {block: trial for block, trial in started if trial is not None}
        energy = [] if most_energy is None else [self.moments.energy(centred)]

        read = read_together([*energy, *(t.evidence for t in trials.values()), *centred.unknowns()])
        if most_energy is not None and not read.pop(0)[0] <= most_energy:
            return None
        evidence = {block: read.pop(0) for block in trials}

        moments, step = self.moments.absorb(centred, read, self.plan.half_life)
        parts = {
            block: trials[block].finish(evidence[block], _views(step.rows, block), step.decay)
            if block in trials
            else part.step(_views(step.rows, block), step.decay, step.weight)
            for block, part in self.parts.items()
        }
        return self._after(step, moments, parts), step.rows[0].shape[0]

    def _after(self, step: Step, moments: Moments, parts: Parts) -> Stream:
        """The stream whose moments and parts have taken ``step``."""
        views = self._layers(step.rows)
        tail = self.tail and self.tail.extend(views, step.decay)
        norms = self.norms and self.norms.extend(views, step, self.moments, moments)
        if norms and norms.is_adrift(moments):
            norms = norms.about(moments.means, moments, parts)
        return self._replace(
            moments=moments, parts=parts, tail=tail, norms=norms, waiting=Waiting()
        )

    def _layers(self, rows: tuple[Rows, ...]) -> tuple[Rows, ...]:
        if not self.plan.layers:
            return rows
        return tuple(
            map(DenseRows.of, rows[0].dense().split(list(self.plan.layers.values()), dim=1))
        )

    def _centred(self, slab: Slab, *, brief: bool) -> Centred:
        plan = self.plan
        return self.moments.centre(
            slab, plan.half_life, plan.center, plan.schedule.tiles, brief=brief
        )


def _views(rows: tuple[Rows, ...], block: str) -> tuple[Rows, ...]:
    return tuple(rows[view] for view in VIEWS[block])


def _extended(parts: Parts, rows: tuple[Rows, ...], decay: float) -> Parts:
    return {block: part.extend(_views(rows, block), decay) for block, part in parts.items()}
