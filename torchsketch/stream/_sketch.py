"""The base of every sketch, and the functions by which the floors above see inside one."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._errors import NotEnoughRowsError
from torchsketch._matrices import (
    natural_device,
    natural_dtype,
    paired_sources,
    warn_of_large_integers,
    weight_source,
)
from torchsketch._memory import require_memory
from torchsketch._tables import columns_of, matched
from torchsketch.estimate import Estimate
from torchsketch.linalg._products import SUM_ROWS
from torchsketch.stream import _format
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._centring import Moments
from torchsketch.stream._intake import Intake
from torchsketch.stream._losses import warn_of_losses
from torchsketch.stream._row_norms import RowNorms
from torchsketch.stream._sharded_saves import refuse_sharded_save
from torchsketch.stream._snapshot import Snapshot
from torchsketch.stream._stream import Parts, Plan, Stream
from torchsketch.stream._tail import OPTIONAL, Tail
from torchsketch.stream._waiting import STEP_ROWS, Schedule, longest_dense_step

if TYPE_CHECKING:
    from typing_extensions import Self

Nonfinite = Literal["raise", "skip"]
Device = torch.device | str | int | None

S = TypeVar("S", bound="Sketch")

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Sketch(ABC):
    """The interface of every sketch. Use it for type hints and ``isinstance``.

    A sketch is a plain object, like an optimizer, and not a module: DDP overwrites a module's
    buffers from rank 0 and ``half()`` downcasts them, both silently. Reads include every
    row so far, change nothing, and share no memory with the sketch.

    Args:
        center: Track the covariance. With False, track the raw product, as the papers do.
        half_life: A row's weight halves after this many more rows. None never forgets.
        nonfinite: ``"raise"`` refuses a batch that holds NaN or inf. ``"skip"`` drops such rows
            from both views and counts them in ``n_skipped``.
        dtype: float32 or float64. The default is float64 if the first batch is, else float32.
        device: Where the state lives and batches are sent. The default is the first batch's.
    """

    _VIEW_COUNTS: ClassVar[tuple[int, ...]] = (1, 2)
    _KEEPS_SPARSE: ClassVar[bool] = True
    # Settings that may differ in a merge, and that a loaded state brings with it.
    _FREE_SETTINGS: ClassVar[tuple[str, ...]] = ("seed", "tail")

    def __init__(
        self,
        *,
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self._settings: dict[str, Any] = {
            "center": _arguments.flag("center", center),
            "half_life": None if half_life is None else _arguments.real("half_life", half_life),
            "nonfinite": _arguments.choice("nonfinite", nonfinite, ("raise", "skip")),
        }
        self._dtype = None if dtype is None else _arguments.working_dtype(dtype)
        self._device = None if device is None else torch.device(device)
        self._stream: Stream | None = None

    @abstractmethod
    def _parts(self, layout: Layout) -> Parts:
        """Empty accumulators, by the block whose views feed each."""

    def _blocks(self, n_views: int) -> tuple[str, ...]:
        """The blocks that the sketch holds when it is fed ``n_views`` views."""
        return ("xx",) if n_views == 1 else ("xy",)

    def _tail(self, layout: Layout) -> Tail | None:
        wanted = self._settings.get("tail")
        return Tail.empty(layout, self._settings.get("seed", 0)) if wanted else None

    def _norms(self, layout: Layout) -> RowNorms | None:
        return RowNorms.empty(layout) if len(self._blocks(len(layout.widths))) == 3 else None

    def _plan(self, layout: Layout) -> Plan:
        return Plan(layout, self._schedule(layout), self.center, self.half_life)

    def _schedule(self, layout: Layout) -> Schedule:
        most = SUM_ROWS * min(max(max(layout.widths) // 1024, 1), 8)  # a step copies a wide block
        return Schedule(STEP_ROWS, longest_dense_step(layout, most), (1,) * len(layout.widths))

    @property
    def size(self) -> int | None:
        """The number of directions kept, or None if every block is exact by construction."""
        return self._settings.get("size")

    @property
    def center(self) -> bool:
        return self._settings["center"]

    @property
    def half_life(self) -> float | None:
        return self._settings["half_life"]

    @property
    def dtype(self) -> torch.dtype | None:
        """None until it is given or the first batch sets it."""
        return self._dtype if self._stream is None else self._stream.plan.layout.dtype

    @property
    def device(self) -> torch.device | None:
        """None until it is given or the first batch sets it."""
        return self._device if self._stream is None else self._stream.plan.layout.device

    @property
    def blocks(self) -> tuple[str, ...]:
        """Which of ``"xx"``, ``"xy"`` and ``"yy"`` can be read. Empty before the first batch."""
        return () if self._stream is None else self._blocks(len(self._stream.plan.layout.widths))

    @property
    def n_samples(self) -> int:
        """The rows taken in. Rows of weight 0 and skipped rows do not count."""
        return 0 if self._stream is None else self._stream.n_samples

    @property
    def n_skipped(self) -> int:
        """The rows dropped under ``nonfinite="skip"``."""
        return 0 if self._stream is None else self._stream.n_skipped

    @property
    def nbytes(self) -> int:
        """The bytes held between updates, with the buffer of dense rows counted as full."""
        return 0 if self._stream is None else self._stream.nbytes

    def product(self, block: str | None = None) -> Estimate:
        """The raw weighted sum XᵀY.

        ``block`` is ``"xx"``, ``"xy"`` or ``"yy"``. The default is ``"xy"`` where the sketch holds
        it, else ``"xx"``.
        """
        return Estimate(snapshot(self).block(block, "product"))

    def second_moment(self, block: str | None = None) -> Estimate:
        """:meth:`product` over the total weight."""
        return Estimate(snapshot(self).block(block, "second_moment"))

    def covariance(self, block: str | None = None) -> Estimate:
        """The centred block, with the divisor of ``torch.cov(aweights=...)``."""
        if not self.center:
            raise ValueError(
                "A sketch built with center=False has no covariance. Read second_moment() or "
                "product(), or build it with center=True."
            )
        return Estimate(snapshot(self).block(block, "covariance"))

    def mean(self, view: str = "x") -> Tensor:
        """The exact weighted mean of each feature of ``view``, ``"x"`` or ``"y"``."""
        return snapshot(self).mean(view)

    def variance(self, view: str = "x") -> Tensor:
        """The exact variance of each feature of ``view``, with the divisor of ``covariance``."""
        return snapshot(self).variance(view)

    def update(self, x: Any, y: Any = None, *, weight: Any = None) -> Self:
        """Take in a batch. A call that fails or is interrupted changes nothing.

        Args:
            x: ``(n, d)`` rows: a tensor or an array, dense or sparse, of any real dtype, or a
                data frame, whose columns are matched by name. It is neither written to nor kept.
            y: The same rows in the second view. A vector is one column.
            weight: n non-negative numbers or a mask, as ``aweights`` of ``torch.cov``. A row of
                weight 0 is left out, even if it holds NaN.
        """
        sources = paired_sources(x, y)
        if self._stream is not None:
            sources = list(map(matched, "xy", sources, self._stream.columns))
        n_rows, widths = sources[0].shape[0], tuple([source.shape[1] for source in sources])
        weight = None if weight is None else weight_source(weight, n_rows)
        stream = self._stream
        if stream is None or widths != stream.plan.layout.widths:
            self._check_shapes([tuple(source.shape) for source in sources])
        if n_rows == 0:
            return self
        if stream is None:
            dtype = self._dtype or natural_dtype(*sources)
            if self._dtype is None and dtype == torch.float32:
                for name, source in zip("xy", sources, strict=False):
                    warn_of_large_integers(name, source)
            stream = self._empty(widths, dtype, self._device or natural_device(sources[0]))
        names = [*map(columns_of, sources), None]
        if any(names):
            stream = stream._replace(
                columns=(stream.columns[0] or names[0], stream.columns[1] or names[1])
            )
        layout, skip = stream.plan.layout, self._settings["nonfinite"] == "skip"
        # A look at the rows first costs an accelerator a wait. On a CPU it pays if some may go.
        looks_first = layout.device.type == "cpu" and (skip or weight is not None)
        if looks_first or (fed := stream.fed_ahead(sources, weight)) is None:
            intake = Intake(
                sources,
                weight,
                layout.device,
                layout.dtype,
                keep_sparse=self._KEEPS_SPARSE,
                skip=skip,
                n_seen=stream.n_samples,
                layers=stream.plan.layers,
            )
            fed = stream.fed(intake)
            warn_of_losses(stream, fed, intake)
        self._stream = fed
        return self

    def merge(self, other: Sketch) -> Self:
        """Take in everything that ``other`` has seen, and leave ``other`` as it is.

        The two streams count as having run side by side: under ``half_life`` neither ages the
        other. Class, settings, widths and dtype must agree. Seeds and devices may differ.
        """
        if type(other) is not type(self):
            raise TypeError(
                f"Cannot merge a {type(other).__name__} into a {type(self).__name__}. "
                "Build both sketches with the same class."
            )
        self._check_settings(other._settings, "merge", "Build both sketches alike.")
        tails = self._settings.get("tail"), other._settings.get("tail")
        if tails[0] != tails[1] and OPTIONAL not in tails:
            raise ValueError(
                f"Cannot merge: tail is {tails[0]} here and {tails[1]} there. "
                "Build both sketches alike."
            )
        ours, theirs = self._stream, other._stream
        if theirs is None:
            return self
        if self.dtype not in (None, other.dtype):
            raise ValueError(
                f"Cannot merge: dtype is {self.dtype} here and {other.dtype} there. "
                "Convert one sketch with to()."
            )
        if ours is not None and ours.plan.layout.widths != theirs.plan.layout.widths:
            raise ValueError(
                f"Cannot merge: the widths are {ours.plan.layout.widths} here and "
                f"{theirs.plan.layout.widths} there. Merge sketches of the same features."
            )
        theirs = theirs._replace(tail=None) if tails[0] is False else theirs
        theirs = self._moved(theirs, self.device, None)
        self._stream = theirs if ours is None else ours.merged(theirs)
        return self

    def reset(self) -> Self:
        """Forget every row, and the widths, dtype and device that came from the first batch."""
        self._stream = None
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
        """Move the sketch in place, as ``nn.Module.to`` does. It blocks in any case."""
        device, dtype = _arguments.placement(*args, device, dtype)
        dtype = None if dtype is None else _arguments.working_dtype(dtype)
        stream = None if self._stream is None else self._moved(self._stream, device, dtype)
        vars(self).update(
            _stream=stream, _device=device or self._device, _dtype=dtype or self._dtype
        )
        return self

    def state_dict(self) -> dict[str, Any]:
        """A copy of the settings and contents that loads under ``weights_only=True``."""
        if self._stream is None or not self._stream.pooled:
            refuse_sharded_save(self)
        return {
            **_format.header(type(self).__name__),
            "settings": _format.export(self._settings),
            "dtype": None if self.dtype is None else str(self.dtype).removeprefix("torch."),
            "stream": None if self._stream is None else self._stream.state(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> Self:
        """Replace the contents with those of ``state``, whose class and settings must match.

        A sketch that already has a dtype or a device keeps it. A failed call changes nothing.
        """
        if (name := _format.saved_class(state)) != type(self).__name__:
            raise ValueError(
                f"The state is of a {name}, not a {type(self).__name__}. "
                "Use torchsketch.from_state_dict, which builds the right class."
            )
        saved = self._from_settings(state)
        self._check_settings(saved._settings, "load the state", "Use torchsketch.from_state_dict.")
        contents = _format.entry(state, "stream", object)
        stream = None
        if contents is not None:
            widths: list[Any] = _format.entry(contents, "widths", (list, tuple))
            positive = all(type(width) is int and width > 0 for width in widths)
            if not positive or len(widths) not in self._VIEW_COUNTS or saved._dtype is None:
                _format.damaged("widths", f"is {widths!r} with dtype {saved._dtype}")
            device = self.device or _saved_device(contents)
            template = saved._empty(tuple(widths), self.dtype or saved._dtype, device)
            stream = template.restored(_format.migrated(contents, state["format_version"]))
        dtype = self._dtype or (saved._dtype if stream is None else None)
        # A tail that is wanted here and not saved starts with the next reset.
        tail = {"tail": self._settings["tail"]} if self._settings.get("tail") else {}
        vars(self).update(_settings=saved._settings | tail, _stream=stream, _dtype=dtype)
        return self

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self._settings.items())
        return f"<{type(self).__name__}({shown}) with {self.n_samples:,} rows>"

    @classmethod
    def _from_settings(cls, state: Mapping[str, Any]) -> Self:
        given: Mapping[str, Any] = _format.entry(state, "settings", (Mapping,))
        dtype: str | None = _format.entry(state, "dtype", (str, type(None)))
        try:
            sketch = cls(**given, dtype=None if dtype is None else _DTYPES[dtype])
        except (KeyError, TypeError, ValueError) as error:
            _format.damaged("settings", f"or 'dtype' is not valid ({error})")
        for name in sketch._settings:
            if name != "tail" or state["format_version"] >= 3:
                _format.entry(given, name, object)
        return sketch

    def _empty(self, widths: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Stream:
        device = torch.empty(0, device=device).device  # "cuda" becomes "cuda:0"
        require_memory(
            64 * sum(widths), device, f"A sketch of widths {widths}", "Check the rows' shape."
        )
        layout = Layout(widths, dtype, device)
        moments, parts = Moments.empty(widths, device), self._parts(layout)
        return Stream(self._plan(layout), moments, parts, self._tail(layout), self._norms(layout))

    def _moved(
        self, stream: Stream, device: torch.device | None, dtype: torch.dtype | None
    ) -> Stream:
        layout = stream.plan.layout
        if device in (None, layout.device) and dtype in (None, layout.dtype):
            return stream
        template = self._empty(layout.widths, dtype or layout.dtype, device or layout.device)
        return template.restored(stream.state())._replace(pooled=stream.pooled)

    def _check_settings(self, theirs: Mapping[str, Any], action: str, remedy: str) -> None:
        for name, value in self._settings.items():
            if name not in self._FREE_SETTINGS and theirs[name] != value:
                raise ValueError(
                    f"Cannot {action}: {name} is {value!r} here and {theirs[name]!r} there. "
                    + remedy
                )

    def _check_shapes(self, shapes: list[tuple[int, ...]]) -> None:
        name = type(self).__name__
        seen = " and ".join(f"{v} of shape {s}" for v, s in zip("xy", shapes, strict=False))
        if len(shapes) not in self._VIEW_COUNTS:
            raise ValueError(
                f"{name} needs a y, but got only {seen}. Call update(x, y), or use "
                "FrequentDirections or MomentSketch for one view."
                if len(shapes) == 1
                else f"{name} takes no y, but got {seen}. Use MomentSketch for two views."
            )
        if self._stream is not None:
            widths = self._stream.plan.layout.widths
            held = " and ".join(f"{v} of width {w}" for v, w in zip("xy", widths, strict=False))
            raise ValueError(
                f"This {name} holds {held}, but got {seen}. Pass the same views and features in "
                "every batch, with rows as samples, or call reset() first."
            )


def snapshot(sketch: Sketch) -> Snapshot:
    """What there is to read in ``sketch`` now."""
    name = type(sketch).__name__
    if not isinstance(sketch, Sketch):
        raise TypeError(
            f"Expected a sketch, got {name}. Build one first: MomentSketch().update(x, y)."
        )
    if sketch._stream is None or not sketch.n_samples:
        skipped = f" ({sketch.n_skipped} were skipped as not finite)" if sketch.n_skipped else ""
        raise NotEnoughRowsError(
            f"This {name} has seen no rows{skipped}. Call update() with at least one row of "
            "non-zero weight before reading it."
        )
    return Snapshot(name, sketch._settings, sketch.blocks, sketch._stream)


def settings(sketch: Sketch) -> Mapping[str, Any]:
    """The arguments that ``sketch`` was built with, but for dtype and device."""
    return sketch._settings


def with_optional_tail(sketch: S) -> S:
    """A copy that will keep a tail if its class can, and still merges with those that do not."""
    sketch = sketch.clone()
    if sketch._settings.get("tail") is False:
        sketch._settings = sketch._settings | {"tail": OPTIONAL}
    return sketch


def mark_pooled(sketch: S) -> S:
    """Note that every rank holds these very rows, until more come."""
    if sketch._stream is not None:
        sketch._stream = sketch._stream._replace(pooled=True)
    return sketch


def sketch_from_state(cls: type[S], state: Mapping[str, Any]) -> S:
    return cls._from_settings(state).load_state_dict(state)


def _saved_device(saved: Any) -> torch.device:
    """The device of a saved stream. Some of its small tensors are on the host in any case."""
    if isinstance(saved, Tensor):
        return saved.device
    items = saved.values() if isinstance(saved, Mapping) else saved
    devices = map(_saved_device, items) if isinstance(saved, (Mapping, list, tuple)) else ()
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))
