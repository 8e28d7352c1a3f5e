"""Find a submodule by name and copy one of its outputs, leaving no trace in the model."""

import difflib
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle
from torch.utils.module_tracker import ModuleTracker

from torchsketch.capture._sources import Layer, select

_WRAPPERS = ("_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")
_AUTOGRAD = ModuleTracker()  # never entered: it is the public way to ask "is this a backward pass?"


def find_submodule(model: nn.Module, name: str) -> nn.Module:
    modules: dict[str, nn.Module] = {}
    for path, module in model.named_modules(remove_duplicate=False):
        # Parents come first, so a wrapper wins and the hook stays outside compiled code.
        modules.setdefault(_unwrapped(path), module)
    del modules[""]
    if (found := modules.get(_unwrapped(name))) is None:
        nearest = difflib.get_close_matches(name, modules, n=5, cutoff=0)
        raise ValueError(
            f"{type(model).__name__} has no submodule {name!r}. The nearest names are {nearest}. "
            "For a tensor that no submodule returns, use Output, Batch or a function."
        )
    return found


def _unwrapped(path: str) -> str:
    return ".".join(part for part in path.split(".") if part not in _WRAPPERS)


class Tap:
    """A forward hook that is on its module only while a step runs.

    It is there in every step, and ``armed`` says whether to copy. ``torch.compile`` guards on
    that flag, whereas code compiled in a step with no hook would never notice a later one.
    """

    def __init__(self, layer: Layer, module: nn.Module) -> None:
        self.layer = layer
        self.module = module
        self.armed = False
        self.calls = 0
        self.value: Tensor | None = None
        self.error: Exception | None = None
        self._handle: RemovableHandle | None = None

    def attach(self, *, armed: bool) -> None:
        self.detach()
        self.armed = armed
        self._handle = self.module.register_forward_hook(self)

    def detach(self) -> None:
        if self._handle is not None:
            self._handle.remove()
        self._handle = self.value = self.error = None
        self.calls = 0

    def __call__(self, module: nn.Module, args: Any, output: Any) -> None:
        if not self.armed or self.calls > self.layer.call:
            return
        if not torch.compiler.is_compiling() and _AUTOGRAD.is_bw:
            return  # activation checkpointing is repeating a call
        if self.calls == self.layer.call:
            try:
                # A copy, because an in-place activation may overwrite the output next.
                self.value = select(self.layer, output).detach().clone()
            except (TypeError, ValueError) as error:
                self.error = error  # raised after the step, where other ranks can be told
        self.calls += 1

    def __reduce__(self) -> tuple[Any, ...]:
        # A model copied in the middle of a step, such as a lazily made teacher, gets a dud.
        return partial, (_ignore,)


def _ignore(*args: object) -> None:
    pass
