"""Rows that are not yet an array: data frames, and arrays on disk. Neither library is imported."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
Columns = tuple[str, ...] | None  # the features' names, if they have any


@dataclass(frozen=True, eq=False)
class Table:
    """Slicing it reads those rows alone, as an array with NaN for what is missing."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[slice], Any]
    columns: Columns = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, rows: slice) -> Any:
        return self.read(rows)


def as_table(name: str, value: Any) -> Table | Array | None:
    """A frame or an array on disk as a table, and a series as an array. Otherwise None."""
    for library, convert in (("pandas", _from_pandas), ("polars", _from_polars)):
        if _is_instance(value, library, "DataFrame"):
            return convert(name, value)
        if _is_instance(value, library, "Series"):
            return convert(name, value.to_frame())[:][:, 0]
    if _is_instance(value, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a lazy frame. Pass {name}.collect(), or each of its batches.")
    dtype, shape = getattr(value, "dtype", None), getattr(value, "shape", ())
    sized = len(shape) > 1 and all(isinstance(length, int) for length in shape)
    if isinstance(dtype, np.dtype) and sized and hasattr(value, "__getitem__"):  # as h5py's are
        return Table(tuple(shape), dtype, lambda rows: np.asanyarray(value[rows]))
    return None


def row_as_frame(value: Any) -> Any | None:
    """A pandas series as a frame of one row, with its index as the columns. Otherwise None."""
    return value.to_frame().T.infer_objects() if _is_instance(value, "pandas", "Series") else None


def columns_of(array: object) -> Columns:
    return array.columns if isinstance(array, Table) else None


def matched(name: str, array: Any, wanted: Columns) -> Any:
    """``array`` with its columns in the ``wanted`` order. Unnamed ones go by their position."""
    given = columns_of(array)
    if given is None or wanted is None or given == wanted:
        return array
    if set(given) == set(wanted) and len(given) == len(wanted) == len(set(given)):
        places = {column: place for place, column in enumerate(given)}
        order = [places[column] for column in wanted]
        return replace(array, read=lambda rows: array[rows][:, order], columns=wanted)
    if _are_numbered(given) or _are_numbered(wanted):
        return array
    missing, extra = _only_in(wanted, given), _only_in(given, wanted)
    problem = (
        f"lacks the columns {listed(missing)}" if missing else "has its columns in another order"
    )
    if extra:
        problem = (f"{problem}, and " if missing else "") + f"has the new columns {listed(extra)}"
    raise ValueError(
        f"{name} {problem}. Select the columns that were fitted, as in {name}[columns], or pass an "
        "array to match them by position."
    )


def common_columns(ours: Columns, theirs: Columns, action: str) -> Columns:
    """The feature names that two sketches share. Raises if they differ, even only in order."""
    if ours is None or theirs is None or ours == theirs:
        return ours or theirs
    if set(ours) != set(theirs) and (_are_numbered(ours) or _are_numbered(theirs)):
        return theirs if _are_numbered(ours) else ours
    raise ValueError(
        f"Cannot {action}: the columns are {listed(ours)} here and {listed(theirs)} there. Give "
        "both sketches the same columns in the same order."
    )


def listed(columns: Sequence[object]) -> str:
    more = f" and {len(columns) - 5:,} more" if len(columns) > 5 else ""
    return f"{list(columns[:5])}{more}"


def _is_instance(value: object, library: str, name: str) -> bool:
    """``isinstance`` for a class of a library that may not be installed, and is not imported."""
    return isinstance(value, getattr(sys.modules.get(library), name, ()))


def _from_pandas(name: str, frame: Any) -> Table:
    def stored(dtype: Any) -> Any:
        dtype = getattr(getattr(dtype, "categories", None), "dtype", dtype)
        return getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))

    found = {dtype: stored(dtype) for dtype in set(frame.dtypes)}
    if odd := [one for one, kind in found.items() if getattr(kind, "kind", "O") not in "biuf"]:
        _refuse(name, [label for label, dtype in frame.dtypes.items() if dtype in odd], odd[0])

    dtype = np.result_type(*found.values(), bool)
    floats = np.result_type(dtype, np.float32)
    return Table(
        frame.shape,
        dtype,
        lambda rows: frame.iloc[rows].to_numpy(floats, na_value=np.nan),
        tuple(map(str, frame.columns.tolist())),
    )


def _from_polars(name: str, frame: Any) -> Table:
    odd = [
        one
        for one in set(frame.dtypes)
        if not (one.is_numeric() or str(one) in ("Boolean", "Null"))
    ]
    if odd:
        _refuse(name, [label for label, dtype in frame.schema.items() if dtype in odd], odd[0])
    # An empty frame has no nulls, so its dtype is that of the numbers themselves.
    dtype = frame[:0].to_numpy().dtype if frame.width else np.dtype(bool)
    return Table(
        frame.shape,
        dtype if dtype.kind in "biuf" else np.dtype(np.float64),
        lambda rows: frame[rows].cast(float).to_numpy(),
        tuple(frame.columns),
    )


def _refuse(name: str, columns: list[object], dtype: object) -> None:
    raise TypeError(
        f"{name} must hold real numbers, but the columns {listed(columns)} have dtypes such as "
        f"{dtype}. Drop them, convert them to numbers, or encode them as get_dummies does. For a "
        "column of vectors, pass np.stack of it."
    )


def _only_in(ours: Sequence[str], theirs: Sequence[str]) -> list[str]:
    known = set(theirs)
    return [column for column in ours if column not in known]


def _are_numbered(columns: Sequence[str]) -> bool:
    """Whether these are the names that a frame gets when it is given none."""
    return all(one.removeprefix("column_") == str(place) for place, one in enumerate(columns))
