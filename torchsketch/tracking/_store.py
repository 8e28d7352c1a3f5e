"""The sink of a tracker's hooks: layers with equal rows share a sketch, and step in stacks."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchsketch import _format
from torchsketch.capture.rows._layer_rows import WeightedRows
from torchsketch.linalg._stack import groups
from torchsketch.stream._intake import check_key, checked
from torchsketch.stream._sketch import Sketch
from torchsketch.stream._steps import step_key, stepped
from torchsketch.stream._stream import Stream
from torchsketch.tracking._by_layer import SketchesByLayer, locked
from torchsketch.tracking._cuda_streams import CudaStreams
from torchsketch.tracking._templates import SketchTemplate, SketchTemplates

if TYPE_CHECKING:
    from typing_extensions import Self

# The bytes that are used beside the sketches: up to half for rows that wait, and the rest for a
# step. That holds all the layers of a small transformer for 2,000 tokens.
BUDGET = 2**28
# On a GPU the budget is this share of its memory, if that is more. Launches decide the time there,
# and layers share them only if their rows fit together. On an H100, Llama blocks of width 4,096
# took a third less time with 2 GiB than with 256 MiB, and no less with 8 GiB.
_GPU_SHARE = 1 / 32

# A step's temporaries, as a multiple of its rows. The peaks in benchmarks.tracker bear it out.
_ROW_COPIES = 3

# A stack outgrows a CPU's cache at any length, so its steps may as well be long. That shares the
# work on small matrices among more rows. The length is a judgement, which bounds the temporaries.
_STACK_ROWS = 1024


class _Move(NamedTuple):
    """A layer went from one sketch to another with the rows of ``source``. Others may follow it."""

    source: weakref.ref[Tensor]
    version: int | None  # an inference tensor has none
    rows: Tensor
    key: Hashable
    before: weakref.ref[Sketch]
    after: weakref.ref[Sketch]


class LayerSketchStore(SketchesByLayer):
    """Takes each layer's rows from ``TrackerHooks``, and steps when a call of the model ends."""

    _moves: dict[tuple[int, int], _Move]  # by the ids of the source and of the sketch before
    _error: Exception | None
    _waiting_bytes: int  # in the queues that are long enough for a step
    _call_bytes: int  # of the rows from the call under way
    _has_unchecked: bool

    def __init__(self, template: SketchTemplate, *, needs_tail: bool = False) -> None:
        super().__init__(SketchTemplates(template, needs_tail=needs_tail))
        self._followers: set[str] = set()  # the layers whose rows have equalled another's
        self._cuda_streams = CudaStreams()
        self._budget = BUDGET  # for the device of the latest rows

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_moves": {}}

    def savepoint(self) -> Callable[[], None]:
        """A function that drops the rows which come after now."""
        sketches = dict(self._sketches)  # `add` replaces a sketch, and never changes its rows

        def restore() -> None:
            self._sketches = sketches
            self._forget_step()
            self._has_unchecked = True

        return restore

    @locked
    def add(
        self,
        name: str,
        source: Tensor,
        key: Hashable,
        rows: Callable[[], WeightedRows],
        *,
        scaled: bool,
    ) -> None:
        before = self._sketches[name]
        rows = functools.cache(rows)
        if (after := self._followed(name, source, key, rows)) is None:
            self._budget = _budget_on(before.device or source.device)
            if self._waiting_bytes + source.numel() * source.element_size() > self._budget // 2:
                self._advance(drain=True)
            found, weight = rows()
            self._cuda_streams.note(found.device)
            try:
                after = before.clone()._hold(found, weight, may_overflow=scaled)
            except ValueError as error:
                self._refused.setdefault(name, str(error))
                return
            nbytes = found.numel() * (after.dtype or found.dtype).itemsize
            self._waiting_bytes += nbytes
            self._call_bytes += nbytes
            self._has_unchecked |= bool(after._stream and after._stream.unchecked)
            refs = weakref.ref(before), weakref.ref(after)
            move = _Move(weakref.ref(source), _version(source), found, key, *refs)
            self._moves[id(source), id(before)] = move
        self._sketches[name] = after

    def fail(self, error: Exception) -> None:
        self._error = self._error or error

    @locked
    def end_call(self) -> None:
        """Take the steps that are due, and then raise the first error since the last time."""
        if self._call_bytes:
            # Now, while all the layers have had the same rows, if another call would not fit.
            self._advance(drain=self._waiting_bytes + self._call_bytes > self._budget // 2)
            self._call_bytes = 0
        self._report()

    def _followed(
        self, name: str, source: Tensor, key: Hashable, rows: Callable[[], WeightedRows]
    ) -> Sketch | None:
        """The sketch that another layer went to from this one's, with these very rows.

        A write through NumPy or ``.data`` leaves the version as it was, so the rows are compared.
        That waits for an accelerator, where a layer is therefore trusted after the first time.
        """
        before = self._sketches[name]
        move = self._moves.get((id(source), id(before)))
        if move is None or move.source() is not source or move.before() is not before:
            return None
        if (move.version, move.key) != (_version(source), key):
            return None
        trusted = name in self._followers and move.version is not None and not source.is_cpu
        if not (trusted or move.rows.equal(rows()[0])):
            return None
        self._followers.add(name)
        return move.after()

    def _advance(self, *, drain: bool) -> None:
        """Step the sketches whose queues are full, or with ``drain`` all that have enough rows."""
        self._check(lambda stream: drain or stream.is_due)

        def ends(stream: Stream) -> tuple[int, ...]:
            if (schedule := stream.schedule).is_short:
                schedule = schedule._replace(most=max(schedule.most, _STACK_ROWS))
            return tuple(stream._replace(schedule=schedule).step_ends(drain=drain))

        for sketches in self._stacks(
            lambda one: (step_key(one), own) if (own := ends(one)) else None
        ):
            streams = list(map(_stream, sketches))
            with self._cuda_streams.joined():
                after = stepped(streams, ends(streams[0]))
            for sketch, stream in zip(sketches, after, strict=True):
                sketch._store(stream)
        long = (one for one in self._streams() if one.n_waiting >= one.schedule.least)
        self._waiting_bytes = sum(one.n_waiting * one.row_bytes for one in long)
        self._moves = {
            key: move
            for key, move in self._moves.items()
            if move.before() is not None and move.source() is not None
        }

    @locked
    def _check(self, wanted: Callable[[Stream], bool] = bool) -> None:
        if not self._has_unchecked:  # so that reading every layer is linear in their number
            return
        for sketches in self._stacks(lambda one: check_key(one) if wanted(one) else None):
            with self._cuda_streams.joined():
                after = checked(list(map(_stream, sketches)))
            for sketch, stream in zip(sketches, after, strict=True):
                self._keep(sketch, stream)
        self._has_unchecked = any(one.unchecked for one in self._streams())

    def _stacks(self, key: Callable[[Stream], Hashable]) -> Iterator[list[Sketch]]:
        """The sketches whose streams have equal keys, as many at a time as the budget allows."""
        # Equal widths come next to each other, so that their rows form a stack with no copy.
        used = (one for one in self._distinct() if one._stream is not None)
        sketches = sorted(used, key=lambda one: _stream(one).layout.widths)
        room = max(self._budget - self._waiting_bytes, self._budget // 2)
        for group in groups(key(_stream(one)) for one in sketches):
            stack: list[Sketch] = []
            total = 0
            for index in group:
                total += (nbytes := _step_bytes(_stream(sketches[index])))
                if stack and total > room:
                    yield stack
                    stack, total = [], nbytes
                stack.append(sketches[index])
            yield stack

    def _report(self) -> None:
        if (error := self._error) is not None:
            self._error, self._refused = None, {}
            raise error
        super()._report()

    @locked
    def _settle(self) -> None:
        self._check()
        self.end_call()

    @locked
    def _drain(self) -> Self:
        self._advance(drain=True)
        return self

    def _forget_step(self) -> None:
        super()._forget_step()
        self._moves, self._error = {}, None
        self._waiting_bytes, self._call_bytes, self._has_unchecked = 0, 0, False


def _budget_on(device: torch.device) -> int:
    """Not from the memory that is free, or two runs would take different steps."""
    if device.type != "cuda":
        return BUDGET
    return max(BUDGET, int(torch.cuda.get_device_properties(device).total_memory * _GPU_SHARE))


def _stream(sketch: Sketch) -> Stream:
    assert sketch._stream is not None
    return sketch._stream


def _step_bytes(stream: Stream) -> int:
    """About what a step takes: copies of its rows, and the new accumulators beside the old."""
    rows = min(stream.n_waiting, max(stream.schedule.most, _STACK_ROWS))
    return _ROW_COPIES * rows * stream.row_bytes + _format.saved_bytes(stream.accumulators)


def _version(tensor: Tensor) -> int | None:
    """It rises with each write. PyTorch has no public name for it."""
    return None if tensor.is_inference() else tensor._version
