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
    """A data frame or an array on disk. A slice reads only those rows, with NaN for gaps."""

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
    """Wrap a frame or an array on disk as a table, or read a series. None for anything else."""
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
    """The column names of a table, or None for any other array."""
    return array.columns if isinstance(array, Table) else None


def match_columns(name: str, array: Any, wanted: Columns) -> Any:
    """Put the columns of ``array`` in the ``wanted`` order by name, or raise if they differ.

    Columns with no names go by their position.
    """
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
    problems = [f"lacks the columns {abbreviate(missing)}"] if missing else []
    problems += [f"has the new columns {abbreviate(extra)}"] if extra else []
    problem = ", and ".join(problems) or "has its columns in another order"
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
        f"Cannot {action}: the columns are {abbreviate(ours)} here and {abbreviate(theirs)} there. "
        "Give both sketches the same columns in the same order."
    )


def abbreviate(columns: Sequence[object]) -> str:
    """The first five column names and a count of the others, for a message."""
    more = f" and {len(columns) - 5:,} more" if len(columns) > 5 else ""
    return f"{list(columns[:5])}{more}"


def _is_instance(value: object, library: str, name: str) -> bool:
    """``isinstance`` for a class of a library that may not be installed, and is not imported."""
    return isinstance(value, getattr(sys.modules.get(library), name, ()))


def _from_pandas(name: str, frame: Any) -> Table:
    """Wrap a pandas frame as a table. Raises if a column is not numeric."""

    def stored(dtype: Any) -> Any:
        """The NumPy dtype behind a categorical, nullable or sparse pandas dtype."""
        dtype = getattr(getattr(dtype, "categories", None), "dtype", dtype)
        return getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))

    found = {dtype: stored(dtype) for dtype in set(frame.dtypes)}
    if odd := [one for one, kind in found.items() if getattr(kind, "kind", "O") not in "biuf"]:
        _refuse_non_numeric(name, frame.dtypes, odd)

    dtype = np.result_type(*found.values(), bool)
    names = tuple(map(str, frame.columns.tolist()))
    as_floats = {"dtype": np.result_type(dtype, np.float32), "na_value": np.nan}
    return Table(frame.shape, dtype, lambda rows: frame.iloc[rows].to_numpy(**as_floats), names)


def _from_polars(name: str, frame: Any) -> Table:
    """Wrap a Polars frame as a table. Raises if a column is not numeric."""
    others = (one for one in set(frame.dtypes) if not one.is_numeric())
    if odd := [one for one in others if str(one) not in ("Boolean", "Null")]:
        _refuse_non_numeric(name, frame.schema, odd)
    # An empty frame has no nulls, so its dtype is that of the numbers themselves.
    dtype = frame[:0].to_numpy().dtype if frame.width else np.dtype(bool)
    dtype, names = dtype if dtype.kind in "biuf" else np.dtype(np.float64), tuple(frame.columns)
    return Table(frame.shape, dtype, lambda rows: frame[rows].cast(float).to_numpy(), names)


def _refuse_non_numeric(name: str, dtypes: Any, odd: list[Any]) -> None:
    """Raise for the columns whose dtype, in the mapping ``dtypes``, is among the ``odd`` ones."""
    columns = [label for label, dtype in dtypes.items() if dtype in odd]
    raise TypeError(
        f"{name} must hold real numbers, but the columns {abbreviate(columns)} have dtypes such "
        f"as {odd[0]}. Drop them, convert them to numbers, or encode them as get_dummies does. "
        "For a column of vectors, pass np.stack of it."
    )


def _only_in(ours: Sequence[str], theirs: Sequence[str]) -> list[str]:
    """The names in ``ours`` that ``theirs`` lacks."""
    known = set(theirs)
    return [column for column in ours if column not in known]


def _are_numbered(columns: Sequence[str]) -> bool:
    """Whether these are the names that a frame gets when it is given none."""
    return all(one.removeprefix("column_") == str(place) for place, one in enumerate(columns))
