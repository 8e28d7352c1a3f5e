"""Hooks that pass on the rows of many layers, each on its own, as soon as it has run."""

from __future__ import annotations

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchsketch import _arguments
from torchsketch._errors import WarnOnce
from torchsketch.capture._gradients import LossScale, after_backward, detect_scalers, hook_gradient
from torchsketch.capture._hooks import (
    OUTER_CALL,
    EagerHook,
    check_call,
    dynamo_hook_support,
    in_backward,
    outside_checkpoint_policy,
)
from torchsketch.capture._layer_rows import LayerRows, Mask, Taken
from torchsketch.capture._lookup import (
    CONTAINERS,
    find_submodule,
    innermost,
    matching_names,
    parameter_names,
)
from torchsketch.capture._mask_hooks import MaskHooks, parse_mask
from torchsketch.capture._sources import Layer, Layers, Reduce, Source, as_layers, select_argument

# The masks kept for a layer's calls under reentrant checkpointing, which wait for their gradients.
# Evaluation looks the same, so there has to be a limit. A judgement.
_MOST_OPEN_CALLS = 256


class Sink(Protocol):
    def add(
        self, name: str, source: Tensor, key: Hashable, rows: Callable[[], Taken], *, scaled: bool
    ) -> None:
        """Take a layer's ``rows()``, which depend only on ``source`` and ``key``.

        ``scaled`` says that they are a gradient which a ``GradScaler`` may have made overflow.
        """

    def fail(self, error: Exception) -> None:
        """Keep ``error`` until the other layers have given their rows."""

    def end_call(self) -> None:
        """A call of the model or a backward pass has ended."""


class Taps:
    """Call ``bind`` once for a model, and ``start_step`` and ``end_step`` around its runs.

    The arguments are those of :class:`Tracker`.

    Attributes:
        names: Of the layers, in order.
        enabled: Whether the hooks are on.
        fired: Whether any layer has ever run.
        model_ran: Likewise the model.
    """

    _bound: tuple[nn.Module, list[tuple[nn.Module, LayerRows]], MaskHooks] | None
    _sink: Sink | None

    def __init__(
        self, layers: Layers, of: str, mask: Source | None, reduce: Reduce, warn: WarnOnce
    ) -> None:
        listed = layers if isinstance(layers, (list, tuple)) else [layers]
        if not listed or any(isinstance(one, Layer) for one in listed):
            raise TypeError(
                "layers must be a name, a pattern, a module type, a function of (name, module) or "
                f"a list of those, got {layers!r}. Pass `of`, `reduce` and `mask` as keywords."
            )
        self._patterns = as_layers(layers, partial(Layer, reduce=reduce))
        self._of = _arguments.choice("of", of, ("output", "input", "gradient"))
        self._mask, self._reduce, self._warn = parse_mask(mask), reduce, warn
        self.names: list[str] = []
        self.fired = self.model_ran = False
        self._undo = contextlib.ExitStack()
        self.unbind()

    def __getstate__(self) -> dict[str, Any]:
        unbound = {"_bound": None, "_sink": None, "enabled": False, "loss_scale": LossScale()}
        return {**vars(self), **unbound, "_undo": contextlib.ExitStack()}

    def bind(self, model: nn.Module, *, redirected: bool = False) -> None:
        """Look the layers up. ``redirected`` is as for :meth:`Capture.bind`."""
        self.unbind()
        found = (matching_names(model, one.name, self._warn) for one in self._patterns)
        self.names = list(dict.fromkeys(name for names in found for name in names))
        encoder = _encoder_of(model) if isinstance(self._mask, str) else None
        layers = []
        for name in self.names:
            module = find_submodule(model, name)
            if redirected and module is model:
                raise ValueError(OUTER_CALL)
            decodes = encoder is not None and module not in encoder
            misfit = "the model has an encoder's tokens and a decoder's" if decodes else None
            layers.append(
                (module, LayerRows(name, innermost(module), self._reduce, misfit, self._warn))
            )
        self._bound = model, layers, MaskHooks(model, self._mask, redirected=redirected)

    def unbind(self) -> None:
        self.end_step()
        self._bound = None
        self.loss_scale = LossScale()

    def start_step(
        self, sink: Sink | None, *, find_scalers: bool, settles: bool, batch: Any = None
    ) -> None:
        """Register the hooks, which do nothing without a ``sink``.

        ``settles`` says to tell it when each call of the model, or each backward pass, ends.
        """
        self.end_step()
        if self._bound is None:
            return
        model, layers, masks = self._bound
        self._settles, self.loss_scale.scaler = settles, None
        with contextlib.ExitStack() as undo:
            undo.enter_context(dynamo_hook_support())
            if find_scalers and self._of == "gradient":
                undo.enter_context(detect_scalers(self.loss_scale))
            masks.attach(undo, batch, enabled=sink is not None)
            for module, rows in layers:
                undo.callback(self._register(module, rows, masks).remove)
            for one in model.children() if isinstance(model, CONTAINERS) else [model]:
                undo.callback(one.register_forward_hook(EagerHook(self._after_call)).remove)
            self._undo = undo.pop_all()
        self._sink, self.enabled = sink, sink is not None

    def end_step(self) -> None:
        self._sink = None
        self.enabled = False
        self._undo.close()

    def _register(self, module: nn.Module, rows: LayerRows, masks: MaskHooks) -> Any:
        if self._of == "input":
            pick = partial(
                select_argument, Layer(rows.name, of="input"), names=parameter_names(module)
            )
            hook = EagerHook(partial(self._on_value, rows, masks, pick))
            return module.register_forward_pre_hook(hook, with_kwargs=True)
        if self._of == "output":
            hook = EagerHook(partial(self._on_value, rows, masks, lambda args, value: value))
        else:
            hook = EagerHook(partial(self._on_output, rows, masks, deque(maxlen=_MOST_OPEN_CALLS)))
        return module.register_forward_hook(hook)

    @contextlib.contextmanager
    def _watching(self, sink: Sink) -> Iterator[None]:
        self.fired = True
        try:
            with outside_checkpoint_policy(), torch.no_grad():
                yield
        except (TypeError, ValueError) as error:
            sink.fail(error)

    def _on_value(
        self, rows: LayerRows, masks: MaskHooks, pick: Any, module: nn.Module, args: Any, value: Any
    ) -> None:
        if (sink := self._sink) is None or in_backward():
            return
        with self._watching(sink):
            tensor, mask = rows.first_tensor(pick(args, value)), masks.current
            check_call(rows.label, module, tensor)
            sink.add(
                rows.name, tensor, (rows.kind, mask), partial(rows, tensor, mask), scaled=False
            )

    def _on_output(
        self,
        rows: LayerRows,
        masks: MaskHooks,
        open_calls: deque[Mask],
        module: nn.Module,
        args: Any,
        value: Any,
    ) -> None:
        if (sink := self._sink) is None:
            return
        self.fired = True
        self.loss_scale.threads.add(threading.get_ident())
        if not torch.is_grad_enabled():  # if it is recomputed, the gradients come in reverse order
            open_calls.append(masks.current)
            return
        mask, recomputed = masks.current, in_backward()

        def receive(grad: Tensor | None) -> None:
            own = open_calls.pop() if recomputed and open_calls else mask
            if grad is not None:
                self._on_gradient(rows, own, grad, settles=not recomputed)

        with self._watching(sink):
            output = rows.first_tensor(value)
            check_call(rows.label, module, output)
            if output.requires_grad:
                hook_gradient(output, args if output is value else None, receive)

    def _on_gradient(self, rows: LayerRows, mask: Mask, grad: Tensor, *, settles: bool) -> None:
        if (sink := self._sink) is None:
            return
        factor = self.loss_scale.factor(grad.device)

        def unscaled() -> Taken:
            found, weight = rows(grad, mask)
            if factor is not None:
                found = found.to(torch.promote_types(found.dtype, torch.float32)).div_(factor)
            return found, weight

        with self._watching(sink):
            sink.add(rows.name, grad, (rows.kind, mask), unscaled, scaled=factor is not None)
        # A recomputed call has a backward pass of its own, whose end is not the step's.
        if self._settles and settles:
            after_backward(sink.end_call)

    def _after_call(self, *_: object) -> None:
        self.model_ran = True
        if self._sink is not None and self._settles and not in_backward():
            with outside_checkpoint_policy():
                self._sink.end_call()


def _encoder_of(model: Any) -> set[nn.Module] | None:
    """The encoder's modules, if ``model`` is an encoder and decoder of transformers."""
    if not getattr(getattr(model, "config", None), "is_encoder_decoder", False):
        return None
    return set(model.get_encoder().modules()) if hasattr(model, "get_encoder") else None
