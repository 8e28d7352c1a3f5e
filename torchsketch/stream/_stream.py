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
from torchsketch.linalg._precision import full_precision, narrowed, read_together
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.stream import _format
from torchsketch.stream._accumulator import VIEWS, Accumulator, Layout
from torchsketch.stream._centring import Centred, Moments
from torchsketch.stream._intake import Intake, norm_limit, unchecked_slabs
from torchsketch.stream._slab import Slab, concatenate
from torchsketch.stream._waiting import Schedule, Waiting

Parts = Mapping[str, Accumulator]  # by the block whose views feed each


class Plan(NamedTuple):
    """What stays the same along a stream."""

    layout: Layout
    schedule: Schedule
    center: bool
    half_life: float | None


class Stream(NamedTuple):
    plan: Plan
    moments: Moments
    parts: Parts
    waiting: Waiting = Waiting()
    n_samples: int = 0
    n_skipped: int = 0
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

    def settled(self, *blocks: str) -> tuple[Moments, Parts]:
        """The moments and the named parts with the waiting rows taken in, not yet compacted."""
        parts = {block: self.parts[block] for block in blocks}
        if not self.waiting.pieces:
            return self.moments, parts
        centred = self._centred(concatenate(self.waiting.pieces), brief=False)
        known = read_together(centred.unknowns())
        moments, step = self.moments.absorb(centred, known, self.plan.half_life)
        return moments, _extended(parts, step.rows, step.decay)

    def flushed(self) -> Stream:
        """With a step taken on the waiting rows, however few."""
        return self._stepped() if self.waiting.pieces else self

    def merged(self, other: Stream) -> Stream:
        n_skipped = self.n_skipped + other.n_skipped
        if not (self.n_samples and other.n_samples):
            return (other if other.n_samples else self)._replace(n_skipped=n_skipped, pooled=False)
        layout = self.plan.layout
        with full_precision(layout.device):
            our_moments, ours = self.settled(*self.parts)
            their_moments, theirs = other.settled(*self.parts)
            moments, gap = our_moments.merge(their_moments)
            parts: Parts = {block: ours[block].merge(theirs[block]) for block in ours}
            if self.plan.center:
                rows = tuple(
                    DenseRows.of(narrowed(r[None], layout.device, layout.dtype)) for r in gap
                )
                parts = _extended(parts, rows, 1.0)
            parts = {block: part.compact() for block, part in parts.items()}
        n_samples = self.n_samples + other.n_samples
        return Stream(self.plan, moments, parts, Waiting(), n_samples, n_skipped)

    @property
    def nbytes(self) -> int:
        layout, pieces = self.plan.layout, self.waiting.pieces
        if pieces and any(pieces[0].sparsity):
            waiting = sum(view.nbytes for piece in pieces for view in piece.views)
        else:
            waiting = self.plan.schedule.least * sum(layout.widths) * layout.dtype.itemsize
        return _format.saved_bytes(self._fixed()) + waiting

    def state(self) -> dict[str, Any]:
        widths = list(self.plan.layout.widths)
        return {"widths": widths, **_format.export(self._fixed()), "waiting": self.waiting.state()}

    def restored(self, saved: Mapping[str, Any]) -> Stream:
        """A stream with this one's plan and the contents of ``saved``."""
        with torch.inference_mode(False):
            waiting = _format.entry(saved, "waiting", object)
            stream = Stream(
                self.plan,
                waiting=Waiting.restore(waiting, self.plan.layout, self.plan.schedule),
                **_format.restore(self._fixed(), saved, "stream"),
            )
        folded = stream.n_samples - sum(piece.n_rows for piece in stream.waiting.pieces)
        if folded < 0 or (folded > 0) != (stream.moments.weight > 0):
            _format.damaged("n_samples", "does not match the rows that the state holds")
        return stream

    def _fixed(self) -> dict[str, Any]:
        names = ("n_samples", "n_skipped", "moments", "parts")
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

        moments, (rows, decay, n_rows, weight) = self.moments.absorb(
            centred, read, self.plan.half_life
        )
        parts = {
            block: trials[block].finish(evidence[block], _views(rows, block), decay)
            if block in trials
            else part.step(_views(rows, block), decay, weight)
            for block, part in self.parts.items()
        }
        return self._replace(moments=moments, parts=parts, waiting=Waiting()), n_rows

    def _centred(self, slab: Slab, *, brief: bool) -> Centred:
        plan = self.plan
        return self.moments.centre(
            slab, plan.half_life, plan.center, plan.schedule.tiles, brief=brief
        )


def _views(rows: tuple[Rows, ...], block: str) -> tuple[Rows, ...]:
    return tuple(rows[view] for view in VIEWS[block])


def _extended(parts: Parts, rows: tuple[Rows, ...], decay: float) -> Parts:
    return {block: part.extend(_views(rows, block), decay) for block, part in parts.items()}
