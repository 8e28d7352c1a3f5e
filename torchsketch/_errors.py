"""The package's exceptions and its warning, with helpers that give and handle them."""

import contextlib
import os
import sys
import warnings
from collections.abc import Callable
from traceback import walk_stack
from typing import TypeVar

import torch

T = TypeVar("T")

# Frames that a warning is never attributed to. The last two are those of our own decorators.
_INTERNAL_PATHS = (
    os.path.dirname(__file__) + os.sep,
    contextlib.__file__,
    os.path.join(os.path.dirname(torch.__file__), "_dynamo"),
)


class NotEnoughRowsError(ValueError):
    """A sketch was read before it had seen enough rows."""


class RankError(ValueError):
    """More components were asked for than a width, the rank or the sketch's size allows.

    Attributes:
        limit: The largest number of components that passes the failed check.
    """

    def __init__(self, message: str, limit: int = 0) -> None:
        super().__init__(message)
        self.limit = limit


class SketchWarning(UserWarning):
    """A result was computed, but it is likely to mislead."""


def warn(message: str) -> None:
    """Give a :class:`SketchWarning`, from the line that called into this package."""
    # No fixed stacklevel would do, since public calls reach one warning at different depths.
    # `warnings.warn(skip_file_prefixes=...)` does this search, but only from Python 3.12.
    files = (frame.f_code.co_filename for frame, _ in walk_stack(sys._getframe()))
    level = next((i for i, file in enumerate(files, 1) if not file.startswith(_INTERNAL_PATHS)), 1)
    warnings.warn(message, SketchWarning, stacklevel=level)


class WarnOnce:
    """Gives at most one :class:`SketchWarning` on each topic, prefixed with its ``owner``.

    Attributes:
        topics: The topics that have been warned of.
    """

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self.topics: set[str] = set()

    def __call__(self, topic: str, message: str) -> None:
        if topic not in self.topics:
            self.topics.add(topic)
            warn(f"{self._owner}: {message}")


def up_to_rank(
    fit: Callable[[int], T], count: int, on_retry: Callable[[RankError], None] | None = None
) -> T:
    """Return ``fit(count)``, retrying with fewer components if a :class:`RankError` allows some.

    ``on_retry`` is called with the error before each retry.
    """
    try:
        return fit(count)
    except RankError as error:
        if not 0 < error.limit < count:
            raise
        if on_retry is not None:
            on_retry(error)
        return up_to_rank(fit, error.limit, on_retry)
