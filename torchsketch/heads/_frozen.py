"""The base of every head: an immutable bundle of tensors that moves and saves."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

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
}


@dataclasses.dataclass(frozen=True)
class Shaped:
    """Declares that a saved field is a tensor, with a letter for the length of each axis."""

    axes: str
    or_else: tuple[type, ...] = ()  # what may stand in its place


@dataclasses.dataclass(frozen=True)
class Nested:
    """Declares that a saved field is another :class:`Frozen`."""

    kind: type[Frozen]
    renamed: Mapping[str, str] = dataclasses.field(
        default_factory=dict
    )  # its axes' letters in the parent


@dataclasses.dataclass(frozen=True)
class Names:
    """Declares that a saved field is None or the names of the columns along an axis."""

    axis: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Frozen:
    """An immutable bundle of tensors, which moves and saves as its ``_FORMAT`` declares."""

    # The saved fields. Each has its type, or a `Shaped`, `Nested` or `Names`. Those name lengths by
    # letters, and equal letters must be equal lengths throughout a head.
    _FORMAT: ClassVar[dict[str, Any]]

    def to(
        self,
        *args: Any,
        device: Device = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
    ) -> Self:
        """A copy on another device, in another floating dtype, or both. It blocks in any case."""
        place, dtype = _arguments.placement(*args, device, dtype)
        if dtype is not None and not dtype.is_floating_point:
            raise ValueError(f"dtype must be a floating-point type, got {dtype}.")

        def move(value: Any) -> Any:
            if isinstance(value, Tensor):
                return copy_to(value, place, dtype)
            return value.to(device=place, dtype=dtype) if isinstance(value, Frozen) else value

        with torch.inference_mode(False):
            return type(self)(**{name: move(getattr(self, name)) for name in self._FORMAT})

    def _with_columns(self, x: Columns, y: Columns) -> Self:
        """A copy that knows the column names of the sketch's views ``x`` and ``y``."""
        return self

    def _export_fields(self) -> dict[str, Any]:
        """Copy the saved fields into plain containers."""
        values = {name.lstrip("_"): getattr(self, name) for name in self._FORMAT}
        nested = {
            key: one._export_fields() for key, one in values.items() if isinstance(one, Frozen)
        }
        return _format.export(values) | nested

    @classmethod
    def _from_fields(
        cls, saved: Any, lengths: dict[str, int], names: Mapping[str, str], version: int
    ) -> Self:
        """Check the ``saved`` fields against ``_FORMAT``, and build an instance from them.

        ``lengths`` collects each axis letter's length, and ``names`` maps letters to the parent's.
        """
        fields: dict[str, Any] = {}
        for name, form in cls._FORMAT.items():
            key = name.lstrip("_")
            if version < _SINCE.get(key, 1):
                continue
            if isinstance(form, Shaped):
                letters = [names.get(letter, letter) for letter in form.axes]
                if not isinstance(value := _format.entry(saved, key, object), form.or_else):
                    value = _format.checked_tensor(value, key, tuple(map(lengths.get, letters)))
                    lengths.update(zip(letters, value.shape, strict=True))
                fields[name] = _format.export(value)
            elif isinstance(form, Names):
                width = lengths[names.get(form.axis, form.axis)]
                fields[name] = _format.checked_columns(_format.entry(saved, key, object), width)
            elif isinstance(form, Nested):
                nested = _format.entry(saved, key, object)
                fields[name] = form.kind._from_fields(nested, lengths, form.renamed, version)
            else:
                fields[name] = _format.entry(saved, key, form)
        return cls(**fields)


OPTIONAL_FLOAT = (float, type(None))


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
        public = (name for name in self._FORMAT if not name.startswith("_"))
        values = {name: getattr(self, name) for name in public}
        shown = (
            f"{name}={tuple(value.shape) if getattr(value, 'ndim', 0) > 1 else repr(value)}"
            for name, value in values.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def finish_head(head: H, snap: Snapshot) -> H:
    """Give ``head`` the device, the dtype and the column names of the sketch that it is from."""
    return head._with_columns(*snap.stream.columns).to(snap.layout.device, snap.layout.dtype)
