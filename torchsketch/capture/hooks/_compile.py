"""What hooks need under ``torch.compile``."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch


@functools.cache  # not a decorated function, which would import Dynamo along with this package
def _uncompiled_caller() -> Callable[..., None]:
    return torch.compiler.disable(lambda function, *args: function(*args))


class EagerHook:
    """A hook that is never compiled: compiled code breaks its graph to call ``function``."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function, self._run = function, _uncompiled_caller()

    def __call__(self, *args: Any) -> None:
        self._run(self._function, *args)


# What hooks need of Dynamo's settings. Older versions let a tensor out of a checkpoint only under a
# global one, which also changes the side effects of code that is not watched.
_SETTINGS = {"skip_nnmodule_hook_guards": False}
if not (_TRACES_SIDE_EFFECTS := torch.__version__ >= "2.13"):
    _SETTINGS["skip_fwd_side_effects_in_bwd_under_checkpoint"] = True


def call_with_side_effects(function: Callable[..., None], *args: Any) -> None:
    """In compiled code, call a ``function`` that may store tensors even inside a ``checkpoint``."""
    if _TRACES_SIDE_EFFECTS:
        torch._dynamo.utils._disable_side_effect_safety_checks_for_current_subtracer(
            function, *args
        )
    else:
        function(*args)


class _GuardUsers(threading.local):
    """The open ``guard_on_hooks`` contexts, which are by thread because Dynamo's settings are."""

    def __init__(self) -> None:
        self.count, self.undo = 0, contextlib.ExitStack()


_USERS = _GuardUsers()


@contextlib.contextmanager
def guard_on_hooks() -> Iterator[None]:
    """Make code that is compiled in this thread notice whether a module has hooks.

    Modules of one class share compiled code, also between models, so the guards are needed in code
    that is not watched too. Unlike ``config.patch``, these contexts may close in any order.
    """
    config: Any = sys.modules.get("torch._dynamo.config")  # if not loaded, nothing is compiled
    for name, value in _SETTINGS.items():
        if (before := getattr(config, name, value)) != value:
            _USERS.undo.callback(setattr, config, name, before)
            setattr(config, name, value)
    _USERS.count += 1
    try:
        yield
    finally:
        _USERS.count -= 1
        if not _USERS.count:
            _USERS.undo.close()
