"""What every sketch does, whatever it keeps: update, merge, move and save."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import torch
from torch import Tensor

from torchsketch import _arguments, _format
from torchsketch._eager import eager
from torchsketch._memory import require_memory
from torchsketch.inputs import _matrices
from torchsketch.inputs._matrices import ArrayLike
from torchsketch.inputs._tables import columns_of, match_columns
from torchsketch.stream._accumulator import Accumulators, Layout
from torchsketch.stream._intake import DEFER_CHECKS, check_deferred, enqueue
from torchsketch.stream._minibatch import Minibatch, Targets
from torchsketch.stream._moments import Moments
from torchsketch.stream._queue import Queue
from torchsketch.stream._schedule import Schedule
from torchsketch.stream._steps import run_due_steps
from torchsketch.stream._stream import MomentsAhead, Stream

if TYPE_CHECKING:
    from typing_extensions import Self

Nonfinite = Literal["raise", "skip"]
Device = torch.device | str | int | None

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Engine(ABC):
    """The base of every sketch. It holds the settings and, from the first batch on, the stream."""

    _VIEW_COUNTS: ClassVar[tuple[int, ...] | None] = (1, 2)  # None for any number
    _VIEW_LABEL: ClassVar[str] = "{}"  # how a message refers to the view of some name
    _VIEWS_ARE: ClassVar[str] = "views"
    _KEEPS_SPARSE: ClassVar[bool] = True
    # Settings that may differ in a merge, and that a loaded state brings with it.
    _FREE_SETTINGS: ClassVar[tuple[str, ...]] = ("seed",)

    _ahead: MomentsAhead | None = None  # cached by a read of the moments, until the next step

    def __init__(
        self,
        *,
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        buffer_rows: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self._configure(locals())

    def _configure(self, arguments: Mapping[str, Any], **checks: Callable[[str, Any], Any]) -> None:
        """Check and store a constructor's ``locals()``. ``checks`` replace the usual ones."""
        checks = _arguments.SETTINGS | checks
        names = (name for name in arguments if name not in ("self", "dtype", "device"))
        self._settings: dict[str, Any] = {one: checks[one](one, arguments[one]) for one in names}
        _arguments.check_compatible(self._settings)
        dtype, device = arguments["dtype"], arguments["device"]
        self._dtype = None if dtype is None else _arguments.working_dtype(dtype)
        self._device = None if device is None else torch.device(device)
        self._stream: Stream | None = None
        self._drained: Stream | None = None  # cached by `_read_stream`, until the stream changes

    @abstractmethod
    def _accumulators(self, layout: Layout) -> Accumulators:
        """Build the sketch's empty accumulators, by name."""

    @abstractmethod
    def _schedule(self, layout: Layout) -> Schedule:
        """Choose how many rows wait in the queue, and how many go into a step."""

    @property
    def _targets(self) -> Targets:
        """The kind of probabilities that y must hold, or None if any values will do."""
        return None

    @property
    def size(self) -> int | None:
        """The number of directions kept, or None if every block is exact by construction."""
        return self._settings.get("size")

    @property
    def center(self) -> bool:
        """Whether the rows are centred, so that the blocks are covariances."""
        return self._settings["center"]

    @property
    def half_life(self) -> float | None:
        """The number of later rows after which a row's weight has halved, or None."""
        return self._settings["half_life"]

    @property
    def dtype(self) -> torch.dtype | None:
        """The dtype of the state, or None until it is given or the first batch sets it."""
        return self._dtype if self._stream is None else self._stream.layout.dtype

    @property
    def device(self) -> torch.device | None:
        """The device of the state, or None until it is given or the first batch sets it."""
        return self._device if self._stream is None else self._stream.layout.device

    @property
    @eager
    def n_samples(self) -> int:
        """The number of rows taken in. Rows of weight 0 and skipped rows do not count."""
        return 0 if (stream := self._check_deferred()) is None else stream.n_samples

    @property
    @eager
    def n_skipped(self) -> int:
        """The number of rows dropped under ``nonfinite="skip"``."""
        return 0 if (stream := self._check_deferred()) is None else stream.n_skipped

    @property
    def nbytes(self) -> int:
        """The bytes held between updates, with the queue of dense rows counted as full."""
        return 0 if self._stream is None else self._stream.nbytes(self._stream.schedule.capacity)

    @eager
    def update(self, x: Any, y: Any = None, *, weight: Any = None) -> Self:
        """Take in a batch. A call that fails or is interrupted changes nothing.

        Args:
            x: ``(n, d)`` rows: a tensor or an array, dense or sparse, of any real dtype, or a
                data frame, whose columns are matched by name. It is neither written to nor kept.
            y: The same rows in the second view. A vector is one column.
            weight: n non-negative numbers or a mask, as ``aweights`` of ``torch.cov``. A row of
                weight 0 is left out, even if it holds NaN.
        """
        if _matrices.is_placeholder(x):
            return self
        return self._update(dict(zip("xy", _matrices.paired_matrices(x, y), strict=False)), weight)

    def _update(self, views: Mapping[str, ArrayLike], weight: Any) -> Self:
        """Queue a batch, given as each view's rows by name, and run any steps that are due."""
        if found := self._prepare_batch(views, weight):
            stream, batch = found
            if self._settings["buffer_rows"] and not (batch.is_sparse and self._KEEPS_SPARSE):
                _require_room_for_queue(stream)
            late = DEFER_CHECKS.get()
            self._store(enqueue(stream, batch, late=late or stream.skip))
            if not late:
                self._raise_refusal()
        return self

    def _queue_rows(
        self, views: Sequence[Tensor], weight: Tensor | None, *, may_overflow: bool
    ) -> Self:
        """Queue the rows of x, or of x and y, with no copy, and leave the step to the caller."""
        named = {
            name: _matrices.real_matrix(name, one) for name, one in zip("xy", views, strict=False)
        }
        if found := self._prepare_batch(named, weight, len(views[0])):
            stream, batch = found
            batch.is_owned, batch.may_overflow = True, may_overflow
            self._store(enqueue(stream, batch, late=True, hold=True))
        return self

    def _prepare_batch(
        self, views: Mapping[str, ArrayLike], weight: Any, whole: int = 0
    ) -> tuple[Stream, Minibatch] | None:
        """Check a batch's shapes. Returns the stream to add to and the batch, or None if empty.

        ``whole`` rows are to wait as one chunk, even if a step is shorter.
        """
        stream, names, arrays = self._stream, tuple(views), list(views.values())
        tables = any(map(columns_of, arrays))
        if tables and stream is not None:
            arrays = list(map(match_columns, names, arrays, stream.columns))
        n_rows, widths = arrays[0].shape[0], tuple([array.shape[1] for array in arrays])
        weight = None if weight is None else _matrices.weight_vector(weight, n_rows)
        if stream is None or (names, widths) != stream.layout[:2]:
            self._check_shapes({name: tuple(view.shape) for name, view in views.items()})
        if n_rows == 0:
            return None
        if stream is None:
            stream = self._first_stream(dict(zip(names, arrays, strict=True)))
        if tables:
            pairs = zip(stream.columns, [*map(columns_of, arrays), None], strict=False)
            stream = stream._replace(columns=tuple(old or new for old, new in pairs))
        schedule, sparse = stream.schedule, self._KEEPS_SPARSE
        half = whole > 0 and not stream.queue.is_sparse
        rows = max(schedule.most if schedule.is_short else schedule.least, whole)
        return stream, Minibatch(
            arrays, weight, stream.layout, rows, keep_sparse=sparse, keep_half=half
        )

    def _store(self, stream: Stream | None, **others: Any) -> None:
        """Replace the stream and any ``others`` attributes, in one call no interrupt can split."""
        ahead = self._ahead if self._ahead and self._ahead.is_of(stream) else None
        vars(self).update(_stream=stream, _drained=None, _ahead=ahead, **others)

    def _check_deferred(self) -> Stream | None:
        """Check the batches whose check was deferred, and return the stream. It never raises."""
        if self._stream is not None and self._stream.unchecked:
            self._store(check_deferred([self._stream])[0])
        return self._stream

    def _raise_refusal(self) -> None:
        """Raise the error of a batch that was refused after its ``update`` returned, once."""
        if (stream := self._stream) is not None and stream.refusal is not None:
            self._store(stream._replace(refusal=None))
            raise ValueError(
                "A batch was refused after its update had returned, since checking it at once "
                f"would have waited for the device. All other batches were kept. {stream.refusal}"
            )

    def _check_all(self) -> None:
        """Check every batch so far, and raise if one was refused."""
        self._check_deferred()
        self._raise_refusal()

    def _read_stream(self) -> Stream | None:
        """The stream as it would be after a step on its queue, cached until the next change."""
        if self._drained is None and (stream := self._check_deferred()) is not None:
            self._drained = run_due_steps(stream, drain=True)
        return self._drained

    def _drain(self) -> Self:
        """Step on the queued rows, so that the sketch goes on as one that loads its state would."""
        self._store(self._read_stream())
        return self

    def _read_moments(self) -> Stream | None:
        """The stream with its queue taken into the moments, and with no accumulators."""
        if (stream := self._check_deferred()) is None:
            return None
        moments, self._ahead = stream.preview_moments(self._ahead)
        return stream._replace(moments=moments, accumulators={}, queue=Queue())

    def _first_stream(self, views: Mapping[str, ArrayLike]) -> Stream:
        """An empty stream, laid out for the first batch."""
        arrays = list(views.values())
        dtype = self._dtype or _matrices.natural_dtype(*arrays)
        if self._dtype is None and dtype == torch.float32:
            for name, array in views.items():
                _matrices.warn_of_large_integers(self._VIEW_LABEL.format(name), array)
        widths = tuple(array.shape[1] for array in arrays)
        device = self._device or _matrices.natural_device(arrays[0])
        return self._empty(Layout(tuple(views), widths, dtype, device))

    @eager
    def merge(self, other: Engine) -> Self:
        """Take in everything that ``other`` has seen, and leave ``other`` as it is.

        The two streams count as having run side by side: under ``half_life`` neither ages the
        other. Class, settings, widths and dtype must agree. Seeds and devices may differ.
        """
        if type(other) is not type(self):
            raise TypeError(
                f"Cannot merge a {type(other).__name__} into a {type(self).__name__}. "
                "Build both sketches with the same class."
            )
        switches = self._switches()
        free = [n for n in switches if _arguments.OPTIONAL in (switches[n], other._settings[n])]
        self._check_settings(other._settings, free, "merge", "Build both sketches alike.")
        self._check_all()
        other._check_all()
        ours, theirs = self._read_stream(), other._read_stream()
        if theirs is None:
            return self
        if self.dtype not in (None, other.dtype):
            raise ValueError(
                f"Cannot merge: dtype is {self.dtype} here and {other.dtype} there. "
                "Convert one sketch with to()."
            )
        if ours is not None and ours.layout[:2] != theirs.layout[:2]:
            here, there = (f"{one.widths} for {one.names}" for one in (ours.layout, theirs.layout))
            raise ValueError(
                f"Cannot merge: the widths are {here} here and {there} there. Merge sketches of "
                "the same features, in the same order."
            )
        off = tuple(name for name, value in switches.items() if not value)
        wanted = {n: one for n, one in theirs.accumulators.items() if not n.startswith(off)}
        theirs = self._move_stream(theirs._replace(accumulators=wanted), self.device, None)
        theirs = theirs._replace(schedule=self._schedule(theirs.layout))
        self._store(theirs if ours is None else ours.merge(theirs))
        return self

    def reset(self) -> Self:
        """Forget every row, and the widths, dtype and device that came from the first batch."""
        self._store(None)
        return self

    def clone(self) -> Self:
        """An independent copy. It is free, because no sketch ever writes to a tensor it holds."""
        return copy.copy(self)

    def to(
        self,
        *args: Any,
        device: Device = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
    ) -> Self:
        """Move the sketch in place, as ``nn.Module.to`` does. ``non_blocking`` is ignored."""
        device, dtype = _arguments.placement(*args, device, dtype)
        dtype = None if dtype is None else _arguments.working_dtype(dtype)
        held = self._check_deferred()
        stream = None if held is None else self._move_stream(held, device, dtype)
        self._store(stream, _device=device or self._device, _dtype=dtype or self._dtype)
        return self

    @eager
    def state_dict(self) -> dict[str, Any]:
        """A copy of the settings and contents that loads under ``weights_only=True``.

        The rows that wait take their step first, unless they are only a few.
        """
        self._check_all()
        return _format.for_rank(self._state(), replicated=self._is_replicated)

    @property
    def _saved_class(self) -> str:
        """The class name that a saved state carries."""
        return type(self).__name__

    @property
    def _is_replicated(self) -> bool:
        """Whether the stream came from a collective, so that every rank holds the same one."""
        return self._stream is not None and self._stream.replicated

    def _mark_resumed(self, *, replicated: bool = False) -> None:
        """Record that the rows so far precede any that other ranks start to sketch now.

        ``replicated`` says that every rank holds this very stream.
        """
        if (stream := self._stream) is not None:
            resumed = {name: one.mark_resumed() for name, one in stream.accumulators.items()}
            self._store(stream._replace(accumulators=resumed, replicated=replicated))

    def _state(self) -> dict[str, Any]:
        """Step on the queued rows, and export the sketch with no rank's key around it."""
        stream = self._drain()._stream
        return {
            **_format.header(type(self).__name__),
            "settings": _format.export(self._settings),
            "dtype": None if self.dtype is None else str(self.dtype).removeprefix("torch."),
            "stream": None if stream is None else stream.state(),
        }

    @eager
    def load_state_dict(self, state: Mapping[str, Any]) -> Self:
        """Replace the contents with those of ``state``, whose class and settings must match.

        A sketch keeps its ``buffer_rows``, and its dtype and device if it already has them. A
        failed call changes nothing.
        """
        self._load(state)
        if _format.is_for_all_ranks(state):
            self._mark_resumed()
        return self

    def _load(self, state: Mapping[str, Any]) -> Self:
        """Check ``state`` against this sketch's class and settings, and replace the contents."""
        if (name := _format.saved_class(state)) != type(self).__name__:
            raise ValueError(
                f"The state is of a {name}, not a {type(self).__name__}. "
                "Use torchsketch.from_state_dict, which builds the right class."
            )
        state = _format.of_one_rank(state)
        saved, stream = self._from_settings(state), None
        remedy = "Use torchsketch.from_state_dict."
        self._check_settings(saved._settings, self._switches(), "load the state", remedy)
        saved._settings["buffer_rows"] = self._settings["buffer_rows"]
        if (contents := _format.saved_stream(state)) is not None:
            names, widths = _format.entry(contents, "names", list), contents["widths"]
            if saved._dtype is None or not self._takes_views(names, len(widths)):
                _format.damaged("widths", f"is {widths!r} for {names!r}, with dtype {saved._dtype}")
            device = self.device or _saved_device(contents)
            layout = Layout(tuple(names), tuple(widths), self.dtype or saved._dtype, device)
            stream = saved._empty(layout).restore(contents)
        dtype = self._dtype or (saved._dtype if stream is None else None)
        # An accumulator that is switched on here and was not saved starts with the next reset.
        switched_on = {name: value for name, value in self._switches().items() if value}
        self._store(stream, _settings=saved._settings | switched_on, _dtype=dtype)
        return self

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self._settings.items())
        return f"<{type(self).__name__}({shown}) with {self.n_samples:,} rows>"

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        return cls._from_settings(_format.of_one_rank(state))._load(state)

    @classmethod
    def _from_settings(cls, state: Mapping[str, Any]) -> Self:
        """Build an empty sketch with the settings and dtype that ``state`` was saved with."""
        given: Mapping[str, Any] = _format.entry(state, "settings", (Mapping,))
        dtype: str | None = _format.entry(state, "dtype", (str, type(None)))
        try:
            sketch = cls(**given, dtype=None if dtype is None else _DTYPES[dtype])
        except (KeyError, TypeError, ValueError) as error:
            _format.damaged("settings", f"or 'dtype' is not valid ({error})")
        for name in sketch._settings:
            if state["format_version"] >= _format.SETTING_SINCE.get(name, 1):
                _format.entry(given, name, object)
        return sketch

    def _switches(self) -> dict[str, bool | str]:
        """The settings, such as ``tail``, that turn on the optional accumulators of that name."""
        names = (n for n in self._settings if _arguments.SETTINGS.get(n) is _arguments.switch)
        return {name: self._settings[name] for name in names}

    def _with_optional(self, switch: str) -> Self:
        """A copy with the setting ``switch`` on, which still merges with sketches without it."""
        sketch = self.clone()
        if self._settings.get(switch) is False:
            sketch._settings = self._settings | {switch: _arguments.OPTIONAL}
        return sketch

    def _empty(self, layout: Layout) -> Stream:
        """An empty stream with this sketch's settings and that layout."""
        widths, device = layout.widths, torch.empty(0, device=layout.device).device
        layout = layout._replace(device=device)  # "cuda" has become "cuda:0"
        what = f"A sketch of widths {widths}"
        require_memory(64 * sum(widths), device, what, "Check the rows' shape.")
        return Stream(
            layout,
            self._schedule(layout),
            self.center,
            self.half_life,
            self._settings["nonfinite"] == "skip",
            self._targets,
            tuple(map(self._VIEW_LABEL.format, layout.names)),
            Moments.empty(widths, device),
            self._accumulators(layout),
            columns=(None,) * max(len(widths), 2),
        )

    def _move_stream(
        self, stream: Stream, device: torch.device | None, dtype: torch.dtype | None
    ) -> Stream:
        """Copy ``stream`` to another device or dtype. None keeps the present one."""
        old = stream.layout
        new = old._replace(dtype=dtype or old.dtype, device=device or old.device)
        if new == old:
            return stream
        moved = self._empty(new).restore(stream.state())
        return moved._replace(replicated=stream.replicated, refusal=stream.refusal)

    def _check_settings(
        self, theirs: Mapping[str, Any], free: Iterable[str], action: str, remedy: str
    ) -> None:
        """Raise if ``theirs`` differ from this sketch's settings in any but the ``free`` ones."""
        free = ("buffer_rows", *self._FREE_SETTINGS, *free)
        for name, value in self._settings.items():
            if name not in free and theirs[name] != value:
                raise ValueError(
                    f"Cannot {action}: {name} is {value!r} here and {theirs[name]!r} there. "
                    + remedy
                )

    def _takes_views(self, names: list[Any], count: int) -> bool:
        """Whether this class accepts ``count`` views with these names."""
        if self._VIEW_COUNTS is None:
            return [type(name) for name in names] == [str] * count == [str] * len(set(names))
        return count in self._VIEW_COUNTS and names == ["x", "y"][:count]

    def _check_shapes(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Check a batch that is the first, or else raise because it differs from the first."""
        name, label = type(self).__name__, self._VIEW_LABEL.format
        seen = " and ".join(f"{label(view)} of shape {shape}" for view, shape in shapes.items())
        if not self._takes_views(list(shapes), len(shapes)):
            raise ValueError(
                f"{name} needs a y, but got only {seen}. Call update(x, y), or use "
                "FrequentDirections or MomentSketch for one view."
                if len(shapes) == 1
                else f"{name} takes no y, but got {seen}. Use MomentSketch for two views."
            )
        if self._stream is not None:
            pairs = zip(self._stream.layout.names, self._stream.layout.widths, strict=True)
            held = " and ".join(f"{label(view)} of width {width}" for view, width in pairs)
            raise ValueError(
                f"This {name} holds {held}, but got {seen}. Pass the same {self._VIEWS_ARE} and "
                "features in every batch, with rows as samples, or call reset() first."
            )


def _require_room_for_queue(stream: Stream) -> None:
    """Refuse a queue of dense rows that could never fill, while it is still short.

    It may take all of the memory, since a stream with few rows never fills it.
    """
    if stream.queue.is_sparse or stream.queue.n_rows < stream.schedule.least:
        rows, layout = stream.schedule.capacity, stream.layout
        what = f"A queue of {rows:,} rows of widths {layout.widths}"
        remedy = "Pass a smaller buffer_rows, or None. A few thousand rows give the full speed."
        require_memory(rows * stream.row_bytes, layout.device, what, remedy, share=1.0)


def _saved_device(saved: Any) -> torch.device:
    """The device of a saved stream. Some of its small tensors are on the host in any case."""
    if isinstance(saved, Tensor):
        return saved.device
    items = saved.values() if isinstance(saved, Mapping) else saved
    devices = map(_saved_device, items) if isinstance(saved, (Mapping, list, tuple)) else ()
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))
