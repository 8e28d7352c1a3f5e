"""Two changes to PyTorch's global state that hooks rely on. Each lasts only while hooks are on."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.amp import GradScaler

_COMPILER_SETTINGS = {
    # Modules of one class share compiled code, which by default ignores whose hooks differ.
    "skip_nnmodule_hook_guards": False,
    # A hook inside `checkpoint` stores a tensor. That need not be repeated in the backward pass.
    "skip_fwd_side_effects_in_bwd_under_checkpoint": True,
}


class _Patch:
    """Applied for the first user and undone after the last, in whatever order they leave."""

    def __init__(self, apply: Callable[[contextlib.ExitStack], None]) -> None:
        self._apply = apply
        self._undo = contextlib.ExitStack()
        self._lock = threading.Lock()
        self.users: list[Any] = []

    @contextlib.contextmanager
    def used_by(self, user: object) -> Iterator[None]:
        with self._lock:
            if not self.users:
                self._apply(self._undo)
            self.users.append(user)
        try:
            yield
        finally:
            with self._lock:
                self.users.remove(user)
                if not self.users:
                    self._undo.close()


def _replace(undo: contextlib.ExitStack, owner: object, name: str, value: object) -> None:
    undo.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _configure_compiler(undo: contextlib.ExitStack) -> None:
    config = sys.modules.get("torch._dynamo.config")  # if it is not loaded, nothing is compiled
    for name, value in _COMPILER_SETTINGS.items():
        if hasattr(config, name):
            _replace(undo, config, name, value)


def _observe_scalers(undo: contextlib.ExitStack) -> None:
    """Tell each user the factor of any loss that is scaled.

    Autograd cannot tell that factor from the rest of the loss, and a scaler has no hook.
    """

    def observed(scale: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(scale)
        def wrapper(scaler: GradScaler, outputs: Any) -> Any:
            scaled = scale(scaler, outputs)
            if scaler.is_enabled():
                if isinstance(outputs, Tensor):  # `get_scale` would wait for the device
                    one = torch.ones((), dtype=torch.float32, device=outputs.device)
                    factor = scale(scaler, one)
                else:
                    factor = scaler.get_scale()
                for user in LOSS_SCALE.users:
                    user(factor)
            return scaled

        return wrapper

    classes = [GradScaler]
    for cls in classes:
        classes.extend(cls.__subclasses__())
        if "scale" in vars(cls):
            _replace(undo, cls, "scale", observed(cls.scale))


COMPILER = _Patch(_configure_compiler)
LOSS_SCALE = _Patch(_observe_scalers)
