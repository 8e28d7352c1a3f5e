"""Forward hooks that work in eager and in compiled code, and leave no trace on the model."""

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.capture.hooks._checkpointing import in_backward
from torchsketch.capture.hooks._compile import EagerHook, call_with_side_effects

NOT_FIRED_ADVICE = (
    "The step may never call the layer, as when validation_step runs only a part of the model. If "
    "it does, it must be as `layer(...)`, not `layer.forward(...)`. Code that was compiled with "
    "no hook on it never notices one: name the compiled block itself, call "
    "`torch.compiler.reset()` first, or set `torch._dynamo.config.skip_nnmodule_hook_guards = "
    "False` before it first runs."
)
OUTER_CALL = (
    "This strategy runs each step as a call of the model, which cannot be told from the model's "
    "own calls. Name a submodule in place of the model itself."
)


def check_call(label: str, module: nn.Module, tensor: Tensor) -> None:
    """Refuse a call in a replica of ``DataParallel`` or under ``vmap``. No public test exists."""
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


def register_hook(
    module: nn.Module, hook: Callable[..., None], undo: contextlib.ExitStack, *, before: bool
) -> None:
    """Hook ``module`` until ``undo`` is closed. A copy or a pickle of it does not get the hook.

    The hook takes ``(module, args, kwargs)`` if it comes ``before`` the call, and otherwise
    ``(module, args, output)``.
    """
    if before:
        handle = module.register_forward_pre_hook(hook, with_kwargs=True)
    else:
        handle = module.register_forward_hook(hook)
    tables: list[Any] = [one() for one in (handle.hooks_dict_ref, *handle.extra_dict_ref)]
    tables = [table for table in tables if handle.id in table]
    for table in tables:
        vars(table).setdefault("__reduce_ex__", _CopyWithout(table)).ids.add(handle.id)

    def remove() -> None:
        handle.remove()
        for table in tables:
            table.__reduce_ex__.ids.remove(handle.id)
            if not table.__reduce_ex__.ids:
                del table.__reduce_ex__

    undo.callback(remove)


class _CopyWithout:
    """The ``__reduce_ex__`` of one of a module's tables of hooks, which leaves some out."""

    def __init__(self, table: Mapping[int, Any]) -> None:
        self._table = table
        self.ids: set[int] = set()

    def __call__(self, protocol: int) -> tuple[Any, ...]:
        kept = [item for item in self._table.items() if item[0] not in self.ids]
        return OrderedDict, (), None, None, iter(kept)


class CallCounter:
    """A forward hook that counts a module's calls in a step, and the base of the layers' hooks.

    It is registered in skipped steps too, with ``enabled`` False. ``torch.compile`` guards on that
    flag, whereas code compiled with no hook might never notice a later one. It also guards on the
    count, which therefore stops at ``max_calls`` to bound the recompilations. With no such limit,
    the hook is not compiled, and breaks the graph.
    """

    def __init__(self, module: nn.Module, max_calls: int | None, *, before: bool = False) -> None:
        self.module, self.max_calls, self._before = module, max_calls, before
        self.enabled = False
        self.calls = 0
        self.compiled = False  # then a recomputation looks like a call

    def attach(self, undo: contextlib.ExitStack) -> None:
        """Register the hook until ``undo`` is closed."""
        hook = EagerHook(self) if self.max_calls is None else self
        register_hook(self.module, hook, undo, before=self._before)

    def clear(self) -> None:
        """Forget the calls of the step so far."""
        self.calls = 0

    def __call__(self, module: nn.Module, args: Any, value: Any) -> None:
        """The hook itself. ``value`` is the output, or in a pre-hook the keyword arguments."""
        if self.enabled and torch.compiler.is_compiling():
            call_with_side_effects(self._count_call, module, args, value)
        elif self.enabled and in_backward():
            self._on_recompute(module, args, value)
        elif self.enabled:
            self._count_call(module, args, value)

    def _count_call(self, module: nn.Module, args: Any, value: Any) -> None:
        """Pass a call of the forward pass to ``_on_call``, and count it."""
        if torch.compiler.is_compiling():
            self.compiled = True
        self._on_call(module, args, value)
        if self.max_calls is None or self.calls < self.max_calls:
            self.calls += 1

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        """Handle call number ``self.calls`` of the forward pass."""

    def _on_recompute(self, module: nn.Module, args: Any, value: Any) -> None:
        """Handle a call that activation checkpointing repeats in the backward pass."""
