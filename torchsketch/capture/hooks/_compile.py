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


# Before this, Dynamo lets a tensor out of a checkpoint only under a global setting, which would
# also change the side effects of code that is not watched.
_TRACES_SIDE_EFFECTS = torch.__version__ >= "2.13"


def call_with_side_effects(function: Callable[..., None], *args: Any) -> None:
    """In compiled code, call a ``function`` that may store tensors even inside a ``checkpoint``."""
    if _TRACES_SIDE_EFFECTS:
        torch._dynamo.utils._disable_side_effect_safety_checks_for_current_subtracer(
            function, *args
        )
    else:
        function(*args)  # the graph breaks at the checkpoint


class _GuardUsers(threading.local):
    """The open ``guard_on_hooks`` contexts, which are by thread because Dynamo's settings are."""

    count = 0
    restores = False


_USERS = _GuardUsers()


@contextlib.contextmanager
def guard_on_hooks() -> Iterator[None]:
    """Make code that is compiled in this thread notice whether a module has hooks.

    Modules of one class share compiled code, also between models, so the guards are needed in code
    that is not watched too. Unlike ``config.patch``, these contexts may close in any order.
    """
    config: Any = sys.modules.get("torch._dynamo.config")  # if not loaded, nothing is compiled
    if getattr(config, "skip_nnmodule_hook_guards", False):
        config.skip_nnmodule_hook_guards, _USERS.restores = False, True
    _USERS.count += 1
    try:
        yield
    finally:
        _USERS.count -= 1
        if _USERS.restores and not _USERS.count:
            torch._dynamo.config.skip_nnmodule_hook_guards, _USERS.restores = True, False
