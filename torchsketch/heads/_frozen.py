"""The base of every head: an immutable bundle of tensors that moves and saves."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping
from functools import cache
from types import UnionType
from typing import TYPE_CHECKING, Any, TypeVar, get_args, get_origin

import torch
from torch import Tensor

from torchsketch import _arguments, _format
from torchsketch.inputs._tables import Columns
from torchsketch.linalg._precision import copy_to
from torchsketch.stream._engine import Device
from torchsketch.stream._snapshot import Snapshot

if TYPE_CHECKING:
    from typing_extensions import Self

H = TypeVar("H", bound="Head")

# The format version that added a field. In an older state it has its default.
_SINCE = {
    "whiten": 3,
    "columns": 3,
    "x_columns": 3,
    "y_columns": 3,
    "auto": 4,
    "logits": 5,
    "covariances": 5,
    "multilabel": 6,
    "errors": 6,
    "power": 6,
}


class Axes:
    """Marks a field of a head with a letter for each axis of its tensor, or of its column names.

    Equal letters must be equal lengths throughout a head. For a nested :class:`Frozen`, ``renamed``
    maps its letters to those of the head around it.
    """

    def __init__(self, letters: str = "", **renamed: str) -> None:
        self.letters, self.renamed = letters, renamed


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Frozen:
    """An immutable bundle of tensors. Every field is saved, and checked against its annotation."""

    def to(
        self,
        *args: Any,
        device: Device = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
    ) -> Self:
        """A copy on another device or in another floating dtype. ``non_blocking`` is ignored."""
        place, dtype = _arguments.placement(*args, device, dtype)
        if dtype is not None and not dtype.is_floating_point:
            raise ValueError(f"dtype must be a floating-point type, got {dtype}.")

        def move(value: Any) -> Any:
            if isinstance(value, Tensor):
                return copy_to(value, place, dtype)
            return value.to(device=place, dtype=dtype) if isinstance(value, Frozen) else value

        with torch.inference_mode(False):
            return type(self)(**{name: move(value) for name, value in self._values().items()})

    def _with_columns(self, x: Columns, y: Columns) -> Self:
        """A copy that knows the column names of the sketch's views ``x`` and ``y``."""
        return self

    @classmethod
    @cache
    def _field_types(cls) -> dict[str, tuple[tuple[type, ...], Axes]]:
        """The classes that each field may hold, and its axes. A subclass's fields come first."""
        found = {}
        for owner in cls.__mro__:
            for name, hint in inspect.get_annotations(owner, eval_str=True).items():
                hint, axes = get_args(hint) if hasattr(hint, "__metadata__") else (hint, Axes())
                options = get_args(hint) if isinstance(hint, UnionType) else (hint,)
                found[name] = tuple(get_origin(one) or one for one in options), axes
        return found

    def _values(self) -> dict[str, Any]:
        """The fields' values by name."""
        return {name: getattr(self, name) for name in self._field_types()}

    def _export_fields(self) -> dict[str, Any]:
        """Copy the fields into plain containers."""
        values = {name.lstrip("_"): value for name, value in self._values().items()}
        nested = {key: v._export_fields() for key, v in values.items() if isinstance(v, Frozen)}
        return _format.export(values) | nested

    @classmethod
    def _from_fields(
        cls, saved: Any, lengths: dict[str, int], names: Mapping[str, str], version: int
    ) -> Self:
        """Check the ``saved`` fields against their annotations, and build an instance from them.

        ``lengths`` collects each axis letter's length, and ``names`` maps letters to the parent's.
        """
        fields: dict[str, Any] = {}
        for name, (kinds, axes) in cls._field_types().items():
            if version < _SINCE.get(key := name.lstrip("_"), 1):
                continue
            letters = [names.get(letter, letter) for letter in axes.letters]
            value: Any = _format.entry(saved, key, object)
            if issubclass(kinds[0], Frozen):
                value = kinds[0]._from_fields(value, lengths, axes.renamed, version)
            elif not letters:  # a setting. A tuple is saved as a list.
                value = _format.entry(saved, key, (*kinds, list) if tuple in kinds else kinds)
            elif tuple in kinds:  # column names
                value = _format.checked_columns(value, lengths[letters[0]])
            elif isinstance(value, Tensor) or not isinstance(value, kinds):
                value = _format.checked_tensor(value, key, tuple(map(lengths.get, letters))).clone()
                lengths.update(zip(letters, value.shape, strict=True))
            fields[name] = value
        return cls(**fields)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Head(Frozen):
    """The interface of every head. Use it for type hints and ``isinstance``.

    A head owns its tensors, so it does not change when its sketch does.

    Attributes:
        residual: After :func:`refine`, how far the head is from solving its equations on the data,
            relative to their size: 0 at the exact answer. None for a head read from a sketch.
    """

    residual: float | None = dataclasses.field(default=None, kw_only=True)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and primitives, which :func:`from_state_dict` turns back into the head."""
        return {**_format.header(type(self).__name__), **self._export_fields()}

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        with torch.inference_mode(False):
            return cls._from_fields(state, {}, {}, state["format_version"])

    def __repr__(self) -> str:
        shown = (
            f"{name}={tuple(value.shape) if _is_large(value) else repr(value)}"
            for name, value in self._values().items()
            if not name.startswith("_")
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _is_large(value: Any) -> bool:
    """Whether ``value`` is a matrix, or a vector that would take over a few lines to print."""
    return isinstance(value, Tensor) and (value.ndim > 1 or value.numel() > 32)


def finish_head(head: H, snap: Snapshot) -> H:
    """Give ``head`` the device, the dtype and the column names of the sketch that it is from."""
    return head._with_columns(*snap.stream.columns).to(snap.layout.device, snap.layout.dtype)
