"""Forward hooks that copy a module's input or output, in eager and in compiled code."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils.module_tracker import ModuleTracker

from torchsketch.capture._lookup import parameter_names
from torchsketch.capture._sources import Layer, SourceUnavailableError, select, select_argument
from torchsketch.capture._views import View, make_view

_TRACKER = ModuleTracker()  # never entered: its `is_bw` is the public test for a backward pass


class CallCounter:
    """A forward hook that counts a module's calls in a step, and the base of the other hooks.

    It is registered in skipped steps too, with ``enabled`` False. ``torch.compile`` guards on that
    flag, whereas code compiled with no hook might never notice a later one. It also guards on the
    count, which therefore stops at ``max_calls`` to bound the recompilations.
    """

    def __init__(self, module: nn.Module, max_calls: int) -> None:
        self.module, self.max_calls = module, max_calls
        self.enabled = False
        self.calls = 0

    def attach(self, undo: contextlib.ExitStack) -> None:
        """Register the hook until ``undo`` is closed."""
        undo.callback(self.module.register_forward_hook(self).remove)

    def clear(self) -> None:
        self.calls = 0

    def __call__(self, module: nn.Module, args: Any, value: Any) -> None:
        """``value`` is the module's output, or in a pre-hook its keyword arguments."""
        if not self.enabled:
            return
        if not torch.compiler.is_compiling() and _TRACKER.is_bw:
            self._on_recompute(args, value)
        elif self.calls < self.max_calls:
            self._on_call(args, value)
            self.calls += 1

    def __reduce__(self) -> tuple[Any, ...]:
        # A model that is copied during a step, such as a lazily made teacher, gets a no-op hook.
        return partial, (_no_op,)

    def _on_call(self, args: Any, value: Any) -> None:
        """Handle call number ``self.calls`` of the forward pass."""

    def _on_recompute(self, args: Any, value: Any) -> None:
        """Handle a call that activation checkpointing repeats in the backward pass."""


class LayerHook(CallCounter):
    """Copies the output of one call of a layer.

    Args:
        layer: The source, which says which call and which part of its output.
        module: The submodule that ``layer`` names.
        label: Names the source in messages.
        pool: Apply the source's pooling at once, and keep only the result.
    """

    def __init__(self, layer: Layer, module: nn.Module, label: str, *, pool: bool) -> None:
        # Counting one call beyond the wanted one shows whether there were more.
        super().__init__(module, max_calls=layer.call + 2)
        self.layer, self.label, self.call, self._pool = layer, label, layer.call, pool
        self.clear()

    def clear(self) -> None:
        self.calls = 0
        self._value: Tensor | View | None = None
        self._error: Exception | None = None

    def result(self) -> Tensor | View:
        """What was captured in this step. It raises if there is nothing."""
        if self._error is not None:
            raise self._error
        if self._value is None:
            raise SourceUnavailableError(f"{self.label}: {self._why_unavailable()}")
        return self._value

    def overflowed(self) -> bool:
        """Whether loss scaling made the result overflow, so that the step is to be skipped."""
        return False

    def _why_unavailable(self) -> str:
        if self.calls:
            return f"the layer ran {self.calls} time(s) in the step, and `call` counts from 0."
        return (
            "the layer's hook did not fire. The step must call it as `layer(...)`, not "
            "`layer.forward(...)`. Code that was compiled with no hook on it never notices one: "
            "name the compiled block itself, call `torch.compiler.reset()` first, or set "
            "`torch._dynamo.config.skip_nnmodule_hook_guards = False` before it first runs."
        )

    def _select(self, args: Any, value: Any) -> Tensor:
        return select(self.layer, value)

    def _on_call(self, args: Any, value: Any) -> None:
        if self.calls == self.call:
            try:
                self._value = self._copy(self._select(args, value))
            except (TypeError, ValueError) as error:
                self._error = error  # raised after the step, where other ranks can be told

    def _copy(self, tensor: Tensor) -> Tensor | View:
        """Copy or pool ``tensor``, which an in-place activation may overwrite next."""
        # Selective checkpointing replays the operations that its dispatch mode saw, by their order,
        # so it must not see ours. PyTorch has no public way to step outside a mode.
        compiling = torch.compiler.is_compiling()
        with contextlib.nullcontext() if compiling else _disable_current_modes():
            tensor = tensor.detach()
            if not self._pool or tensor.is_nested or hasattr(tensor, "device_mesh"):
                return tensor.clone()
            view = make_view(tensor, self.layer, self.label).pooled()
            return view._replace(values=view.values.clone())


class InputHook(LayerHook):
    """Copies an argument of one call of a layer, before the layer can write to it."""

    def attach(self, undo: contextlib.ExitStack) -> None:
        self._names = parameter_names(self.module)
        undo.callback(self.module.register_forward_pre_hook(self, with_kwargs=True).remove)

    def _select(self, args: Any, value: Any) -> Tensor:
        return select_argument(self.layer, args, value, self._names)


def _no_op(*args: object) -> None:
    pass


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
