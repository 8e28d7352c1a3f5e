"""The exceptions and the warning that callers may want to catch by type."""

import contextlib
import os
import sys
import warnings
from traceback import walk_stack

_OURS = os.path.dirname(__file__) + os.sep, contextlib.__file__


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
    files = (frame.f_code.co_filename for frame, _ in walk_stack(sys._getframe()))
    level = next((i for i, file in enumerate(files, 1) if not file.startswith(_OURS)), 1)
    warnings.warn(message, SketchWarning, stacklevel=level)
