"""Forward hooks that copy a module's input or output, in eager and in compiled code."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes, _get_current_dispatch_mode_stack
from torch.utils.hooks import RemovableHandle
from torch.utils.module_tracker import ModuleTracker

from torchsketch.capture._lookup import parameter_names
from torchsketch.capture._sources import Layer, SourceUnavailableError, select, select_argument
from torchsketch.capture._views import View, make_view

_TRACKER = ModuleTracker()  # never entered: its `is_bw` is the public test for a backward pass

NOT_FIRED_ADVICE = (
    "The step must call it as `layer(...)`, not `layer.forward(...)`. Code that was compiled with "
    "no hook on it never notices one: name the compiled block itself, call "
    "`torch.compiler.reset()` first, or set `torch._dynamo.config.skip_nnmodule_hook_guards = "
    "False` before it first runs."
)
OUTER_CALL = (
    "This strategy runs each step as a call of the model, which cannot be told from the model's "
    "own calls. Name a submodule in place of the model itself."
)


def in_backward() -> bool:
    """Whether a forward hook is running for a call that activation checkpointing repeats."""
    return not torch.compiler.is_compiling() and _TRACKER.is_bw


def outside_checkpoint_policy() -> contextlib.AbstractContextManager[Any]:
    """Selective checkpointing replays the operations that it saw, so it must not see ours.

    It watches through a dispatch mode, and PyTorch has no public way to step outside one.
    """
    modes = () if torch.compiler.is_compiling() else _get_current_dispatch_mode_stack()
    watched = any(type(mode).__module__ == "torch.utils.checkpoint" for mode in modes)
    return _disable_current_modes() if watched else contextlib.nullcontext()


def check_call(label: str, module: nn.Module, tensor: Tensor) -> None:
    """Refuse a call whose rows a hook cannot take. Neither case has a public test."""
    if torch.compiler.is_compiling():
        return
    if getattr(module, "_is_replica", False):
        raise ValueError(
            f"{label} ran in the replicas of nn.DataParallel, whose rows arrive in no fixed order. "
            "Use DistributedDataParallel or one device. The Trainer of transformers applies "
            "DataParallel unless it is started by torchrun or CUDA_VISIBLE_DEVICES names one GPU."
        )
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(tensor):
        if functorch.is_batchedtensor(tensor):
            raise ValueError(
                f"{label} ran under torch.vmap, from which a hook cannot take rows. Run the model "
                "on the batch outside vmap, or return the features and update a sketch with them."
            )
        tensor = functorch.get_unwrapped(tensor)


class Uncopied:
    """A hook that a copy of the model does not get, such as a teacher made during a step."""

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_no_op,)


class EagerHook(Uncopied):
    """A hook that compiled code leaves its graph for."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = torch.compiler.disable(function)

    def __call__(self, *args: Any) -> None:
        self._function(*args)


class CallCounter(Uncopied):
    """A forward hook that counts a module's calls in a step, and the base of the other hooks.

    It is registered in skipped steps too, with ``enabled`` False. ``torch.compile`` guards on that
    flag, whereas code compiled with no hook might never notice a later one. It also guards on the
    count, which therefore stops at ``max_calls`` to bound the recompilations. With no such limit,
    the hook is not compiled, and breaks the graph.
    """

    def __init__(self, module: nn.Module, max_calls: int | None) -> None:
        self.module, self.max_calls = module, max_calls
        self.enabled = False
        self.calls = 0
        self.compiled = False  # then a recomputation looks like a call

    def attach(self, undo: contextlib.ExitStack) -> None:
        """Register the hook until ``undo`` is closed."""
        if self.max_calls is None:
            # Not a decorator, which would import Dynamo along with this package.
            self._count_eagerly = torch.compiler.disable(self._count)
        undo.callback(self._register().remove)

    def clear(self) -> None:
        self.calls = 0

    def __call__(self, module: nn.Module, args: Any, value: Any) -> None:
        """``value`` is the module's output, or in a pre-hook its keyword arguments."""
        (self._count_eagerly if self.max_calls is None else self._count)(module, args, value)

    def _register(self) -> RemovableHandle:
        return self.module.register_forward_hook(self)

    def _count(self, module: nn.Module, args: Any, value: Any) -> None:
        if not self.enabled:
            return
        if torch.compiler.is_compiling():
            self.compiled = True
        if in_backward():
            self._on_recompute(module, args, value)
            return
        self._on_call(module, args, value)
        if self.max_calls is None or self.calls < self.max_calls:
            self.calls += 1

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        """Handle call number ``self.calls`` of the forward pass."""

    def _on_recompute(self, module: nn.Module, args: Any, value: Any) -> None:
        """Handle a call that activation checkpointing repeats in the backward pass."""


class LayerHook(CallCounter):
    """Copies the output of one call of a layer, or of all.

    Args:
        layer: The source, which says which part of the output.
        module: The submodule that ``layer`` names.
        label: Names the source in messages.
        call: Which to take, or None for all.
        outer: 1 if a wrapper runs the whole step as one more call of the layer, else 0.
        pool: Apply the source's pooling at once, and keep only the result.
    """

    def __init__(
        self,
        layer: Layer,
        module: nn.Module,
        label: str,
        call: int | None,
        *,
        outer: int,
        pool: bool,
    ) -> None:
        # Counting one call beyond the wanted one shows whether there were more.
        super().__init__(module, max_calls=None if call is None else outer + call + 2)
        self.layer, self.label, self.call, self.outer, self._pool = layer, label, call, outer, pool
        self._skip = outer if layer.of == "input" else 0  # that call starts first, and ends last
        self.clear()

    def clear(self) -> None:
        self.calls = 0
        self._values: dict[int, Tensor | View] = {}  # by call
        self._latest: Tensor | View | None = None
        self._error: Exception | None = None

    def results(self) -> list[Tensor | View]:
        """What was captured in this step, in order. It raises if there is nothing."""
        if self._error is not None:
            raise self._error
        if not self._values:
            raise SourceUnavailableError(f"{self.label}: {self._why_unavailable()}")
        return [self._values[call] for call in sorted(self._values)]

    def overflowed(self) -> bool:
        """Whether loss scaling made the result overflow, so that the step is to be skipped."""
        return False

    def _wants(self, call: int) -> bool:
        return call >= self._skip if self.call is None else call == self._skip + self.call

    def _why_unavailable(self) -> str:
        if self.calls:
            return f"the layer ran {self.calls} time(s) in the step, and `call` counts from 0."
        return f"the layer's hook did not fire. {NOT_FIRED_ADVICE}"

    def _select(self, args: Any, value: Any) -> Tensor:
        return select(self.layer, value)

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        wanted, compiling = self._wants(self.calls), torch.compiler.is_compiling()
        if not (wanted or compiling):
            return
        try:
            tensor = self._select(args, value)
            check_call(self.label, module, tensor)
            copy = self._copy(tensor)
        except (TypeError, ValueError) as error:
            if wanted:
                self._error = error  # raised after the step, where other ranks can be told
            return
        if wanted:
            self._values[self.calls] = copy
        else:
            # A checkpoint needs the same graph when it recomputes, so every call gives a copy.
            self._latest = copy

    def _copy(self, tensor: Tensor) -> Tensor | View:
        """Copy or pool ``tensor``, which an in-place activation may overwrite next."""
        with outside_checkpoint_policy():
            tensor = tensor.detach()
            if not self._pool or tensor.is_nested or hasattr(tensor, "device_mesh"):
                return tensor.clone()
            view = make_view(tensor, self.layer, self.label)
            return View(view.pooled().values.clone(), self.label, view.reduce, view.leading_shape)


class InputHook(LayerHook):
    """Copies an argument of a layer, before the layer can write to it."""

    def _register(self) -> RemovableHandle:
        self._names = parameter_names(self.module)
        return self.module.register_forward_pre_hook(self, with_kwargs=True)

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
