"""Hooks that copy a tensor out of one call of a module, and leave no trace in the model."""

import contextlib
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves
from torch.utils.hooks import RemovableHandle
from torch.utils.module_tracker import ModuleTracker

from torchsketch.capture._lookup import parameter_names
from torchsketch.capture._patches import LOSS_SCALE
from torchsketch.capture._sources import Layer, SilentSourceError, select, select_argument
from torchsketch.capture._views import View, view_of

_AUTOGRAD = ModuleTracker()  # never entered: it is the public way to ask "is this a backward pass?"


class CallCounter:
    """A hook that counts a module's calls in a step, up to ``most``.

    It is there in every step, and ``armed`` says whether to act. ``torch.compile`` guards on that
    flag and on the count, whereas code compiled with no hook might never notice a later one.
    """

    def __init__(self, module: nn.Module, most: int) -> None:
        self.module, self.most = module, most
        self.armed = False
        self.calls = 0

    def attach(self, undo: contextlib.ExitStack) -> None:
        undo.callback(self.module.register_forward_hook(self).remove)

    def clear(self) -> None:
        self.calls = 0

    def __call__(self, module: nn.Module, args: Any, value: Any) -> None:
        if not self.armed:
            return
        if not torch.compiler.is_compiling() and _AUTOGRAD.is_bw:
            self._repeated(args, value)  # by activation checkpointing
        elif self.calls < self.most:
            self._called(args, value)
            self.calls += 1

    def __reduce__(self) -> tuple[Any, ...]:
        # A model copied in the middle of a step, such as a lazily made teacher, gets a dud.
        return partial, (_ignore,)

    def _called(self, args: Any, value: Any) -> None:
        pass

    def _repeated(self, args: Any, value: Any) -> None:
        pass


class Tap(CallCounter):
    """Copies a layer's output. With ``pools``, no mask will come, so it keeps only the rows."""

    def __init__(self, layer: Layer, module: nn.Module, origin: str, *, pools: bool) -> None:
        super().__init__(module, most=layer.call + 2)
        self.layer, self.origin, self.call, self._pools = layer, origin, layer.call, pools
        self.clear()

    def clear(self) -> None:
        self.calls = 0
        self._value: Tensor | View | None = None
        self._error: Exception | None = None

    def result(self) -> Tensor | View:
        if self._error is not None:
            raise self._error
        if self._value is None:
            raise SilentSourceError(f"{self.origin}: {self._why_silent()}")
        return self._value

    def _why_silent(self) -> str:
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

    def _called(self, args: Any, value: Any) -> None:
        if self.calls == self.call:
            try:
                self._value = self._copy(self._select(args, value))
            except (TypeError, ValueError) as error:
                self._error = error  # raised after the step, where other ranks can be told

    def _copy(self, tensor: Tensor) -> Tensor | View:
        """A copy, because an in-place activation may overwrite the tensor next."""
        # Selective checkpointing replays the operations that its dispatch mode saw, by their order.
        compiling = torch.compiler.is_compiling()
        with contextlib.nullcontext() if compiling else _disable_current_modes():
            tensor = tensor.detach()
            if not self._pools or tensor.is_nested or hasattr(tensor, "device_mesh"):
                return tensor.clone()
            view = view_of(tensor, self.layer, self.origin).pooled()
            return view._replace(values=view.values.clone())


class InputTap(Tap):
    """Copies an argument of a layer, before the layer can write to it."""

    def attach(self, undo: contextlib.ExitStack) -> None:
        self._names = parameter_names(self.module)
        undo.callback(self.module.register_forward_pre_hook(self, with_kwargs=True).remove)

    def _select(self, args: Any, value: Any) -> Tensor:
        return select_argument(self.layer, args, value, self._names)


class GradientTap(Tap):
    """Adds up the gradients that reach a layer's output, less any ``GradScaler``'s factor.

    Under reentrant checkpointing a call has no graph until the backward pass repeats it. Gradients
    then come in the reverse order of the calls, which tells whose each one is.
    """

    def __init__(self, layer: Layer, module: nn.Module, origin: str, *, pools: bool) -> None:
        self._handles: list[RemovableHandle] = []
        super().__init__(layer, module, origin, pools=False)
        self.most = 2**62  # this hook is never compiled, and has to know of every call

    def attach(self, undo: contextlib.ExitStack) -> None:
        super().attach(undo)
        self._eagerly = torch.compiler.disable(super().__call__)
        undo.enter_context(LOSS_SCALE.used_by(self._note_scale))
        undo.callback(self._release)

    def clear(self) -> None:
        super().clear()
        self._release()
        self._graphless: list[int] = []  # the calls that have to be repeated
        self._arrivals = 0  # of their gradients, over all backward passes
        self._scale: Tensor | float | None = None

    def overflowed(self) -> bool:
        """Whether the scaler's factor was too large, so that it will skip this step."""
        if self._scale is None or not isinstance(self._value, Tensor):
            return False
        return not self._value.isfinite().all()

    def result(self) -> Tensor | View:
        if self._arrivals and self._arrivals % len(self._graphless):
            raise ValueError(
                f"{self.origin}: the layer ran both under reentrant checkpointing and with no "
                "gradient, so its gradients cannot be told apart. Pass use_reentrant=False."
            )
        return super().result()

    def __call__(self, module: nn.Module, args: Any, value: Any) -> None:
        self._eagerly(module, args, value)

    def _why_silent(self) -> str:
        if self.calls <= self.call:
            return super()._why_silent()
        return (
            "no gradient reached the layer's output. Take the rows after backward(), from a layer "
            "whose output requires grad and feeds the loss."
        )

    def _called(self, args: Any, value: Any) -> None:
        if not torch.is_grad_enabled():
            self._graphless.append(self.calls)
        elif self.calls == self.call:
            self._watch(args, value, by_order=False)

    def _repeated(self, args: Any, value: Any) -> None:
        if self.call in self._graphless:
            self._watch(args, value, by_order=True)

    def _watch(self, args: Any, value: Any, *, by_order: bool) -> None:
        try:
            output = self._select(args, value)
        except (TypeError, ValueError) as error:
            self._error = error
            return
        if output.requires_grad:
            watched = _own_base(output, args) if output is value else output
            shape = None if watched is output else output.shape
            self._handles.append(watched.register_hook(partial(self._arrived, shape, by_order)))

    def _arrived(self, shape: torch.Size | None, by_order: bool, gradient: Tensor | None) -> None:
        if by_order:
            self._arrivals += 1
            if self._graphless[-self._arrivals % len(self._graphless)] != self.call:
                return
        if gradient is not None:
            wide = torch.promote_types(gradient.dtype, torch.float32)
            gradient = gradient.detach().to(wide, copy=True)
            gradient = gradient if shape is None else gradient.reshape(shape)
            if (scale := self._scale) is not None:
                gradient /= scale.to(gradient.device) if isinstance(scale, Tensor) else scale
            self._value = gradient + self._value if isinstance(self._value, Tensor) else gradient

    def _note_scale(self, factor: Tensor | float) -> None:
        self._scale = factor

    def _release(self) -> None:
        while self._handles:
            self._handles.pop().remove()


TAPS = {"output": Tap, "input": InputTap, "gradient": GradientTap}


def _own_base(output: Tensor, args: Any) -> Tensor:
    """The tensor that the layer made and reshaped into ``output``, or else ``output``.

    Writing to a view, as an in-place activation does, cuts the view's hooks out of the graph.
    """
    base = output._base
    if base is None or base.grad_fn is None or output.is_nested or base.numel() != output.numel():
        return output
    inputs = [leaf for leaf in tree_leaves(args) if isinstance(leaf, Tensor)]
    borrowed = not inputs or any(leaf is base or leaf._base is base for leaf in inputs)
    return output if borrowed or not (base.is_contiguous() and output.is_contiguous()) else base


def _ignore(*args: object) -> None:
    pass
