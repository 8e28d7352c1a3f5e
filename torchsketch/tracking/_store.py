"""Where a tracker's rows go: layers with equal rows share a sketch, and all keep to one budget."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch.capture.rows._layer_rows import CapturedRows, version_of
from torchsketch.stream import _together
from torchsketch.stream._sketch import Sketch
from torchsketch.tracking._by_layer import SketchesByLayer, locked
from torchsketch.tracking._cuda_streams import CudaStreams
from torchsketch.tracking._templates import SketchTemplate, SketchTemplates

if TYPE_CHECKING:
    from typing_extensions import Self

# The default of `max_bytes`. It holds all the layers of a small transformer for 2,000 tokens.
_MAX_BYTES = 2**28
# On a GPU the default is this share of the free memory, if that is more. Launches decide the time
# there, and layers share them only if their rows fit together. On an H100, Llama blocks of width
# 4,096 gained up to 256 MiB for each block, and this gives 32 blocks as much on that card.
_GPU_SHARE = 1 / 8


class _Update(NamedTuple):
    """Some layer's rows made a new sketch from an old one, which other layers may reuse."""

    sources: tuple[weakref.ref[Tensor], ...]
    versions: tuple[int | None, ...]  # an inference tensor has none
    key: object
    checksums: list[Tensor]
    after: weakref.ref[Sketch]


class LayerSketchStore(SketchesByLayer):
    """Takes each layer's rows from ``TrackerHooks``, and steps when a call of the model ends.

    Up to half of ``max_bytes`` is for rows that wait, and the rest is for a step.
    """

    # By the old sketch, and then by the ids of the sources
    _updates: weakref.WeakKeyDictionary[Sketch, dict[tuple[int, ...], _Update]]
    _error: Exception | None
    _waiting: dict[str, None]  # the layers, in order, whose queues may be long enough for a step
    _waiting_bytes: int  # in those queues
    _call_bytes: int  # of the rows from the call under way
    _has_unchecked: bool

    def __init__(
        self, template: SketchTemplate, max_bytes: int | None, *, needs_tail: bool = False
    ) -> None:
        super().__init__(SketchTemplates(template, needs_tail=needs_tail))
        self._max_bytes = None if max_bytes is None else _arguments.integer("max_bytes", max_bytes)
        self._budget = self._max_bytes or _MAX_BYTES
        self._budget_device: torch.device | None = None  # for which the default was chosen
        self._sharing: set[str] = set()  # the layers whose rows have equalled another's
        self._cuda_streams = CudaStreams()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_updates": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_updates": weakref.WeakKeyDictionary()})

    def savepoint(self) -> Callable[[], None]:
        """A function that drops the rows which come after now."""
        sketches = dict(self._sketches)  # `add` replaces a sketch, and never changes its rows

        def restore() -> None:
            self._sketches = sketches
            self._forget_step()
            self._has_unchecked = True

        return restore

    @locked
    def add(self, name: str, pending: CapturedRows) -> None:
        """Queue a layer's rows. The sketches step first if the budget has no room for them."""
        before, sources = self._sketches[name], pending.sources
        if (shared := self._shared_sketch(name, pending)) is not None:
            self._sketches[name], self._waiting[name] = shared, None
            return
        self._choose_budget(before.device or sources[0].device)
        self._make_room(sum(one.numel() * one.element_size() for one in sources))
        try:
            checksums = self._queue_pieces(name, pending)
        except ValueError as error:
            self._sketches[name] = before
            self._refused.setdefault(name, str(error))
            return
        refs, after = tuple(map(weakref.ref, sources)), weakref.ref(self._sketches[name])
        update = _Update(refs, tuple(map(version_of, sources)), pending.key, checksums, after)
        self._updates.setdefault(before, {})[tuple(map(id, sources))] = update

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

    def _queue_pieces(self, name: str, pending: CapturedRows) -> list[Tensor]:
        """Give the layer a new sketch in which its rows wait, and return their checksums."""
        checksums: list[Tensor] = []
        nbytes = 0  # of the piece before, which is no shorter than the next
        for views, weight in pending.pieces(self._piece_bytes):
            self._make_room(nbytes)
            self._cuda_streams.add_current(views[0].device)
            checksums += map(_checksum, views)
            old = self._sketches[name]
            new = _together.with_rows_queued(old, views, weight, may_overflow=pending.may_overflow)
            nbytes = _together.waiting_bytes(new) - _together.waiting_bytes(old)
            self._sketches[name], self._waiting[name], self._has_unchecked = new, None, True
            self._waiting_bytes += nbytes
            self._call_bytes += nbytes
        return checksums

    def _shared_sketch(self, name: str, pending: CapturedRows) -> Sketch | None:
        """The sketch that another layer has made from this layer's sketch and these very rows.

        A write through NumPy or ``.data`` leaves the version as it was, so the rows' checksums are
        compared. That waits for an accelerator, where a layer is trusted after the first time.
        """
        sources = pending.sources
        update = self._updates.get(self._sketches[name], {}).get(tuple(map(id, sources)))
        versions = tuple(map(version_of, sources))
        if update is None or (update.versions, update.key) != (versions, pending.key):
            return None
        if any(known() is not one for known, one in zip(update.sources, sources, strict=True)):
            return None
        if name not in self._sharing or None in update.versions or sources[0].is_cpu:
            found = [
                _checksum(one) for views, _ in pending.pieces(self._piece_bytes) for one in views
            ]
            if len(found) != len(update.checksums):
                return None
            if not all(map(torch.equal, found, update.checksums)):
                return None
        self._sharing.add(name)
        return update.after()

    def _choose_budget(self, device: torch.device) -> None:
        """Set the default budget when the first rows come, and again if it was for the CPU."""
        known = self._budget_device
        if self._max_bytes is None and (known is None or known.type == "cpu" != device.type):
            self._budget, self._budget_device = default_max_bytes(device), device

    @property
    def _piece_bytes(self) -> int:
        """The most bytes of a layer's rows that are copied at once."""
        return self._budget // 4

    def _make_room(self, nbytes: int) -> None:
        """Step on the waiting rows, if so many more bytes would not fit beside them."""
        if self._waiting and self._waiting_bytes + nbytes > self._budget // 2:
            self._step(drain=True)

    @property
    def _step_budget(self) -> int:
        """The bytes that a step's temporaries may take beside the rows that wait."""
        return max(self._budget - self._waiting_bytes, self._budget // 2)

    def _step(self, *, drain: bool) -> None:
        """Step the sketches whose queues are full, or with ``drain`` all that have enough rows."""
        waiting = {name: self._sketches[name] for name in self._waiting}
        sketches = list(dict.fromkeys(waiting.values()))
        with self._cuda_streams.joined():
            self._note_refusals(_together.step_together(sketches, self._step_budget, drain=drain))
        left = {one: _together.waiting_bytes(one) for one in sketches if _together.can_step(one)}
        self._waiting = {name: None for name, one in waiting.items() if one in left}
        self._waiting_bytes = sum(left.values())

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
        """Check all rows, and step every sketch that has enough waiting."""
        self._waiting = dict.fromkeys(self._sketches)
        self._step(drain=True)
        return self

    def _forget_step(self) -> None:
        """Drop the deferred errors, and start the accounts of the waiting rows anew."""
        super()._forget_step()
        self._updates, self._error = weakref.WeakKeyDictionary(), None
        self._waiting = dict.fromkeys(self._sketches)
        self._waiting_bytes, self._call_bytes, self._has_unchecked = 0, 0, False


def default_max_bytes(device: torch.device) -> int:
    """The default budget. It is a power of two, so that two runs seldom step at different rows."""
    if device.type != "cuda":
        return _MAX_BYTES
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    share = int((torch.cuda.mem_get_info(device)[0] + cached) * _GPU_SHARE)
    return max(_MAX_BYTES, 2 ** share.bit_length() // 2)


def _checksum(rows: Tensor) -> Tensor:
    """The sum of each row, by which a later change to the rows shows without a copy of them."""
    return rows.sum(1).to_dense()
