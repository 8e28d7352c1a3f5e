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


# What hooks need of torch._dynamo.config. torch.compile has no public option for either.
_DYNAMO_SETTINGS = {
    # Modules of one class share compiled code, which by default ignores whose hooks differ.
    "skip_nnmodule_hook_guards": False,
    # A hook inside `checkpoint` stores a tensor. That need not be repeated in the backward pass.
    "skip_fwd_side_effects_in_bwd_under_checkpoint": True,
}


class _DynamoOverrides(threading.local):
    """The state of ``dynamo_hook_support``, which is per thread because Dynamo's settings are."""

    def __init__(self) -> None:
        self.users = 0
        self.undo = contextlib.ExitStack()


_OVERRIDES = _DynamoOverrides()


@contextlib.contextmanager
def dynamo_hook_support() -> Iterator[None]:
    """Configure Dynamo in this thread so that hooks fire in compiled code.

    Unlike those of ``config.patch``, these contexts may close in any order: the last one restores
    the settings.
    """
    config = sys.modules.get("torch._dynamo.config")  # if it is not loaded, nothing is compiled
    for name, value in _DYNAMO_SETTINGS.items():
        if (before := getattr(config, name, value)) != value:
            _OVERRIDES.undo.callback(setattr, config, name, before)
            setattr(config, name, value)
    _OVERRIDES.users += 1
    try:
        yield
    finally:
        _OVERRIDES.users -= 1
        if not _OVERRIDES.users:
            _OVERRIDES.undo.close()
