"""Interrupt the library at a chosen line."""

import sys

import torchsketch as ts

PACKAGE = ts.__path__[0]


def interrupted(action, after):
    """Raise KeyboardInterrupt at the given line of the library. Returns the lines that ran."""
    count = 0

    def trace(frame, event, _):
        nonlocal count
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        # Skip the code that restores the caller's settings, so the test cannot leak them.
        count += event == "line" and not frame.f_code.co_filename.endswith("_precision.py")
        if count == after:
            raise KeyboardInterrupt
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(previous)
    return count
