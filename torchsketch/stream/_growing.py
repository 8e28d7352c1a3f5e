"""An immutable sequence that is cheap to append to."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Generic, TypeVar

T = TypeVar("T")


class GrowingTuple(Generic[T]):
    """A tuple whose ``plus`` copies O(log n) items on average, where ``+`` would copy all n.

    The items are held in runs, each at least twice as long as the next.
    """

    def __init__(self, *runs: tuple[T, ...]) -> None:
        self._runs = runs

    def plus(self, *items: T) -> GrowingTuple[T]:
        """A new sequence with ``items`` appended."""
        runs = self._runs
        while runs and len(runs[-1]) < 2 * len(items):
            runs, items = runs[:-1], runs[-1] + items
        return GrowingTuple(*runs, items) if items else self

    def __len__(self) -> int:
        return sum(map(len, self._runs))

    def __iter__(self) -> Iterator[T]:
        return chain.from_iterable(self._runs)

    def __getitem__(self, index: int) -> T:
        for run in self._runs:
            if 0 <= index < len(run):
                return run[index]
            index -= len(run)
        raise IndexError("The index must be from 0 to the length less 1.")

    def between(self, start: int, stop: int) -> list[T]:
        """The items ``[start:stop]``, for bounds that are not negative."""
        found: list[T] = []
        for run in self._runs:
            found += run[max(start, 0) : max(stop, 0)]
            start, stop = start - len(run), stop - len(run)
        return found
