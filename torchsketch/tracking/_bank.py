"""The sketches of many layers, by name. Layers that get the same rows share one."""

from __future__ import annotations

import copy
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor, nn

from torchsketch import _format
from torchsketch.capture._layer_rows import Taken
from torchsketch.linalg._stack import groups
from torchsketch.stream._intake import check_key, checked
from torchsketch.stream._sketch import Sketch
from torchsketch.stream._steps import step_key, stepped
from torchsketch.stream._stream import Stream
from torchsketch.tracking._templates import Template, Templates

if TYPE_CHECKING:
    from typing_extensions import Self

SAVED_CLASS = "Tracker"

# The bytes that are used beside the sketches: up to half for rows that wait, and the rest for a
# step. That holds all the layers of a small transformer for 2,000 tokens.
BUDGET = 2**28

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


Method = TypeVar("Method", bound=Callable[..., Any])


def _locked(method: Method) -> Method:
    """Several threads may run the model, and autograd has one for each GPU."""

    @functools.wraps(method)
    def locked(self: Bank, *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            return method(self, *args, **kwargs)

    return cast(Method, locked)


class Bank(Mapping[str, Sketch]):
    """It merges, moves and saves with the methods of a sketch, and is the sink of ``Taps``."""

    _saved_class = SAVED_CLASS
    _moves: dict[tuple[int, int], _Move]  # by the ids of the source and of the sketch before
    _refused: dict[str, str]  # why each layer had rows refused, until that has been reported
    _error: Exception | None
    _waiting_bytes: int  # in the queues that are long enough for a step
    _call_bytes: int  # of the rows from the call under way
    _has_unchecked: bool

    def __init__(self, template: Template, *, needs_tail: bool = False) -> None:
        self._templates = Templates(template, needs_tail=needs_tail)
        self._sketches: dict[str, Sketch] = {}
        self._followers: set[str] = set()  # the layers whose rows have equalled another's
        self._lock = threading.RLock()
        self._forget_step()

    @_locked
    def __getitem__(self, name: str) -> Sketch:
        self._settle()
        return self._sketches[name].clone()

    def __contains__(self, name: object) -> bool:
        return name in self._sketches

    def __iter__(self) -> Iterator[str]:
        return iter(self._sketches)

    def __len__(self) -> int:
        return len(self._sketches)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_moves": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def declare(self, layers: Mapping[str, nn.Module]) -> None:
        """Give an empty sketch to each layer that has none."""
        if new := self._templates.declare(layers):
            loaded = {name: self._sketches[name] for name in new if name in self._sketches}
            self._sketches = self._templates.empty(layers) | self._sketches
            self._sketches |= self._templates.adopted(loaded)

    def savepoint(self) -> Callable[[], None]:
        """A function that drops the rows which come after now."""
        sketches = dict(self._sketches)  # `add` replaces a sketch, and never changes its rows

        def restore() -> None:
            self._sketches = sketches
            self._forget_step()
            self._has_unchecked = True

        return restore

    # Taking rows

    @_locked
    def add(
        self, name: str, source: Tensor, key: Hashable, rows: Callable[[], Taken], *, scaled: bool
    ) -> None:
        before = self._sketches[name]
        rows = functools.cache(rows)
        if (after := self._followed(name, source, key, rows)) is None:
            if self._waiting_bytes + source.numel() * source.element_size() > BUDGET // 2:
                self._advance(drain=True)
            found, weight = rows()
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

    @_locked
    def end_call(self) -> None:
        """Take the steps that are due, and then raise the first error since the last time."""
        if self._call_bytes:
            # Now, while all the layers have had the same rows, if another call would not fit.
            self._advance(drain=self._waiting_bytes + self._call_bytes > BUDGET // 2)
            self._call_bytes = 0
        self._report()

    def _followed(
        self, name: str, source: Tensor, key: Hashable, rows: Callable[[], Taken]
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
            for sketch, stream in zip(sketches, stepped(streams, ends(streams[0])), strict=True):
                sketch._store(stream)
        long = (one for one in self._streams() if one.n_waiting >= one.schedule.least)
        self._waiting_bytes = sum(one.n_waiting * one.row_bytes for one in long)
        self._moves = {
            key: move
            for key, move in self._moves.items()
            if move.before() is not None and move.source() is not None
        }

    @_locked
    def _check(self, wanted: Callable[[Stream], bool] = bool) -> None:
        if not self._has_unchecked:  # so that reading every layer is linear in their number
            return
        for sketches in self._stacks(lambda one: check_key(one) if wanted(one) else None):
            for sketch, stream in zip(sketches, checked(list(map(_stream, sketches))), strict=True):
                sketch._store(stream._replace(refusal=None))
                if stream.refusal is not None:
                    names = (name for name, one in self._sketches.items() if one is sketch)
                    self._refused = dict.fromkeys(names, stream.refusal) | self._refused
        self._has_unchecked = any(one.unchecked for one in self._streams())

    def _stacks(self, key: Callable[[Stream], Hashable]) -> Iterator[list[Sketch]]:
        """The sketches whose streams have equal keys, as many at a time as the budget allows."""
        # Equal widths come next to each other, so that their rows form a stack with no copy.
        used = (one for one in self._distinct() if one._stream is not None)
        sketches = sorted(used, key=lambda one: _stream(one).layout.widths)
        room = max(BUDGET - self._waiting_bytes, BUDGET // 2)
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
        error, refused = self._error, self._refused
        self._error, self._refused = None, {}
        if error is not None:
            raise error
        for name, why in refused.items():
            others = f" and {len(refused) - 1} more" * (len(refused) > 1)
            raise ValueError(
                f"The layer {name!r}{others} had rows refused, and all other rows were kept. Its "
                f"sketch says: {why}"
            )

    @_locked
    def _settle(self) -> None:
        self._check()
        self.end_call()

    @_locked
    def _drain(self) -> Self:
        self._advance(drain=True)
        return self

    def _forget_step(self) -> None:
        self._moves, self._refused, self._error = {}, {}, None
        self._waiting_bytes, self._call_bytes, self._has_unchecked = 0, 0, False

    def _streams(self) -> Iterator[Stream]:
        return filter(None, (one._stream for one in self._distinct()))

    def _distinct(self) -> list[Sketch]:
        return list(dict.fromkeys(self._sketches.values()))

    # As a sketch

    @property
    def device(self) -> torch.device | None:
        return next(filter(None, (one.device for one in self._distinct())), self._templates.device)

    @property
    def n_samples(self) -> int:
        """The most rows that any layer has."""
        self._check()
        return max((one.n_samples for one in self._distinct()), default=0)

    @property
    def nbytes(self) -> int:
        return sum(one.nbytes(one.schedule.least) for one in self._streams())

    @_locked
    def groups(self) -> list[tuple[list[str], Sketch]]:
        """Each distinct sketch, with the layers that share it."""
        self._settle()
        names: dict[Sketch, list[str]] = {}
        for name, sketch in self._sketches.items():
            names.setdefault(sketch, []).append(name)
        return [(own, sketch.clone()) for sketch, own in names.items()]

    @_locked
    def clone(self) -> Self:
        self._check()  # so that only this one reports what is refused
        bank = copy.copy(self)
        bank._templates = copy.copy(self._templates)
        bank._sketches = self._mapped(Sketch.clone)
        bank._forget_step()
        return bank

    @_locked
    def reset(self) -> Self:
        self._sketches = self._templates.empty(self._sketches)
        self._forget_step()
        return self

    @_locked
    def to(self, *args: Any, **kwargs: Any) -> Self:
        self._settle()
        templates = self._templates.to(*args, **kwargs)
        self._sketches = self._mapped(lambda sketch: sketch.clone().to(*args, **kwargs))
        self._templates = templates
        return self

    def merge(self, other: Bank) -> Self:
        """Layers go on sharing a sketch if they did so on both sides."""
        merged: dict[tuple[Sketch | None, Sketch | None], Sketch] = {}
        sketches = {}
        for name, either in {**self._sketches, **other._sketches}.items():
            pair = self._sketches.get(name), other._sketches.get(name)
            if pair not in merged:
                ours, theirs = (either.clone().reset() if p is None else p.clone() for p in pair)
                try:
                    merged[pair] = ours.merge(theirs)
                except (TypeError, ValueError) as error:
                    raise type(error)(f"The layer {name!r}: {error}") from None
            sketches[name] = merged[pair]
        self._sketches = sketches
        return self

    @_locked
    def take(self, other: Bank) -> None:
        """Replace the sketches by those of ``other``, which has the same layers."""
        self._sketches = {name: other._sketches[name] for name in self._sketches}
        self._forget_step()

    def load_state_dict(self, state: Mapping[str, Any]) -> Self:
        self._sketches = self._templates.adopted(saved_layers(state, self._templates.load))
        self._forget_step()
        return self

    @_locked
    def _state(self) -> dict[str, Any]:
        places = {sketch: place for place, sketch in enumerate(self._drain()._distinct())}
        return {
            **_format.header(SAVED_CLASS),
            "layers": {name: places[sketch] for name, sketch in self._sketches.items()},
            "sketches": [sketch._state() for sketch in places],
        }

    def _from_state(self, state: Mapping[str, Any]) -> Self:
        """With the saved settings, so that a merge can compare them."""
        bank = copy.copy(self)
        bank._sketches = saved_layers(state, self._templates.as_saved)
        bank._forget_step()
        return bank

    @property
    def _is_replicated(self) -> bool:
        used = [one for one in self._distinct() if one.n_samples]
        return bool(used) and all(sketch._is_replicated for sketch in used)

    def _mark_resumed(self, *, replicated: bool = False) -> None:
        for sketch in self._distinct():
            sketch._mark_resumed(replicated=replicated)

    def _mapped(self, function: Callable[[Sketch], Sketch]) -> dict[str, Sketch]:
        new = {sketch: function(sketch) for sketch in self._distinct()}
        return {name: new[sketch] for name, sketch in self._sketches.items()}


def saved_layers(state: Mapping[str, Any], load: Callable[[Any], Sketch]) -> dict[str, Sketch]:
    if (name := _format.saved_class(state)) != SAVED_CLASS:
        raise ValueError(f"The state is of a {name}, not a Tracker. Use from_state_dict.")
    state = _format.of_one_rank(state)
    layers: Mapping[Any, Any] = _format.entry(state, "layers", (Mapping,))
    sketches = list(map(load, _format.entry(state, "sketches", list)))
    for layer, place in layers.items():
        if not (isinstance(layer, str) and type(place) is int and 0 <= place < len(sketches)):
            _format.damaged("layers", f"gives {layer!r} the sketch {place!r}")
    return {layer: sketches[place] for layer, place in layers.items()}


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
