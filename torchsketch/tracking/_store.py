"""Where a tracker's rows go: layers with equal rows share a sketch, and all keep to one budget."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchsketch.capture.rows._layer_rows import PendingRows
from torchsketch.stream import _together
from torchsketch.stream._sketch import Sketch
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


class _Update(NamedTuple):
    """The ``rows`` of ``source`` made one sketch from another, which other layers may reuse."""

    source: weakref.ref[Tensor]
    version: int | None  # an inference tensor has none
    rows: Tensor
    key: object
    before: weakref.ref[Sketch]
    after: weakref.ref[Sketch]


class LayerSketchStore(SketchesByLayer):
    """Takes each layer's rows from ``TrackerHooks``, and steps when a call of the model ends."""

    _updates: dict[tuple[int, int], _Update]  # by the ids of the source and of the sketch before
    _error: Exception | None
    _waiting_bytes: int  # in the queues that are long enough for a step
    _call_bytes: int  # of the rows from the call under way
    _has_unchecked: bool

    def __init__(self, template: SketchTemplate, *, needs_tail: bool = False) -> None:
        super().__init__(SketchTemplates(template, needs_tail=needs_tail))
        self._sharing: set[str] = set()  # the layers whose rows have equalled another's
        self._cuda_streams = CudaStreams()
        self._budget = BUDGET  # for the device of the latest rows

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_updates": {}}

    def savepoint(self) -> Callable[[], None]:
        """A function that drops the rows which come after now."""
        sketches = dict(self._sketches)  # `add` replaces a sketch, and never changes its rows

        def restore() -> None:
            self._sketches = sketches
            self._forget_step()
            self._has_unchecked = True

        return restore

    @locked
    def add(self, name: str, pending: PendingRows) -> None:
        """Queue a layer's rows. The sketches step first if the budget has no room for them."""
        before, source = self._sketches[name], pending.source
        if (after := self._shared_sketch(name, pending)) is None:
            self._budget = _budget_on(before.device or source.device)
            if self._waiting_bytes + source.numel() * source.element_size() > self._budget // 2:
                self._step(drain=True)
            rows, weight = pending.copy()
            self._cuda_streams.add_current(rows.device)
            try:
                scaled = pending.loss_scale is not None
                after = _together.with_rows_queued(before, rows, weight, may_overflow=scaled)
            except ValueError as error:
                self._refused.setdefault(name, str(error))
                return
            nbytes = rows.numel() * (after.dtype or rows.dtype).itemsize
            self._waiting_bytes += nbytes
            self._call_bytes += nbytes
            self._has_unchecked = True
            refs = weakref.ref(before), weakref.ref(after)
            update = _Update(weakref.ref(source), _version(source), rows, pending.key, *refs)
            self._updates[id(source), id(before)] = update
        self._sketches[name] = after

    def defer_error(self, error: Exception) -> None:
        """Keep ``error`` for :meth:`end_call`, so that the other layers still give their rows."""
        self._error = self._error or error

    @locked
    def end_call(self) -> None:
        """Take the steps that are due, and then raise the first error since the last time."""
        if self._call_bytes:
            # Now, while all the layers have had the same rows, if another call would not fit.
            self._step(drain=self._waiting_bytes + self._call_bytes > self._budget // 2)
            self._call_bytes = 0
        self._raise_refusal()

    def _shared_sketch(self, name: str, pending: PendingRows) -> Sketch | None:
        """The sketch that another layer has made from this layer's sketch and these very rows.

        A write through NumPy or ``.data`` leaves the version as it was, so the rows are compared.
        That waits for an accelerator, where a layer is therefore trusted after the first time.
        """
        before, source = self._sketches[name], pending.source
        update = self._updates.get((id(source), id(before)))
        if update is None or update.source() is not source or update.before() is not before:
            return None
        if (update.version, update.key) != (_version(source), pending.key):
            return None
        trusted = name in self._sharing and update.version is not None and not source.is_cpu
        if not (trusted or update.rows.equal(pending.copy()[0])):
            return None
        self._sharing.add(name)
        return update.after()

    @property
    def _step_budget(self) -> int:
        """The bytes that a step's temporaries may take beside the rows that wait."""
        return max(self._budget - self._waiting_bytes, self._budget // 2)

    def _step(self, *, drain: bool) -> None:
        """Step the sketches whose queues are full, or with ``drain`` all that have enough rows."""
        sketches = self._distinct()
        with self._cuda_streams.joined():
            self._note_refusals(_together.step_together(sketches, self._step_budget, drain=drain))
        self._waiting_bytes = _together.drainable_bytes(sketches)
        self._updates = {
            key: update
            for key, update in self._updates.items()
            if update.before() is not None and update.source() is not None
        }

    @locked
    def _check_waiting_batches(self) -> None:
        if self._has_unchecked:  # so that reading every layer is linear in their number
            with self._cuda_streams.joined():
                self._note_refusals(_together.check_together(self._distinct(), self._step_budget))
            self._has_unchecked = False

    def _raise_refusal(self) -> None:
        """Raise, once, a hook's error or else one for the refused rows."""
        if (error := self._error) is not None:
            self._error, self._refused = None, {}
            raise error
        super()._raise_refusal()

    @locked
    def _check_all(self) -> None:
        """Check all rows, take the steps that are due, and raise any error that was deferred."""
        self._check_waiting_batches()
        self.end_call()

    @locked
    def _drain(self) -> Self:
        """Step every sketch that has enough rows waiting."""
        self._step(drain=True)
        return self

    def _forget_step(self) -> None:
        """Drop the deferred errors, and the accounts of the rows that were waiting."""
        super()._forget_step()
        self._updates, self._error = {}, None
        self._waiting_bytes, self._call_bytes, self._has_unchecked = 0, 0, False


def _budget_on(device: torch.device) -> int:
    """The bytes that a tracker may use. Going by the free memory would make two runs differ."""
    if device.type != "cuda":
        return BUDGET
    return max(BUDGET, int(torch.cuda.get_device_properties(device).total_memory * _GPU_SHARE))


def _version(tensor: Tensor) -> int | None:
    """The tensor's count of in-place writes, for which PyTorch has no public name."""
    return None if tensor.is_inference() else tensor._version
