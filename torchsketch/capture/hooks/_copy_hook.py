"""The hook that keeps a copy of a layer's tensor until the step's rows are paired."""

import contextlib
from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torchsketch.capture._sources import SourceUnavailableError
from torchsketch.capture.hooks._checkpointing import outside_checkpoint_policy
from torchsketch.capture.hooks._forward import NOT_FIRED_ADVICE
from torchsketch.capture.hooks._generate import mask_in_generate
from torchsketch.capture.hooks._layer_hook import LayerHook
from torchsketch.capture.rows._layer_rows import CallInfo
from torchsketch.capture.rows._views import Value, View, make_view
from torchsketch.inputs._matrices import dequantised


class CopyHook(LayerHook):
    """Copies a layer's input or output, or sums the unscaled gradients that reach its output.

    With ``pool`` it applies the source's pooling at once, and keeps only the result. ``is_mask``
    says that the source is a mask or a weight. The other arguments are as for :class:`LayerHook`.
    """

    def __init__(self, *args: Any, pool: bool, is_mask: bool) -> None:
        super().__init__(*args, eager=False)
        self._pool, self._is_mask = pool, is_mask
        self._handles: list[RemovableHandle] = []
        self.clear()

    def attach(self, undo: contextlib.ExitStack) -> None:
        super().attach(undo)
        undo.callback(self._remove_tensor_hooks)

    def clear(self) -> None:
        self.calls = 0
        self._remove_tensor_hooks()
        self._owner = object()  # so that earlier calls are not recomputed into this step
        self._values: dict[int, Tensor | View] = {}  # by call
        self._infos: dict[int, CallInfo] = {}  # of the calls that have more than a number
        self._latest: Tensor | View | None = None
        self._error: Exception | None = None
        self._was_scaled = False

    def results(self) -> list[Value | View]:
        """What was captured in this step, in order. It raises if there is nothing."""
        if self._error is not None:
            raise self._error
        if not self._values:
            raise SourceUnavailableError(f"{self.label}: {self._why_unavailable()}")
        missing = self.calls - len(self._values)
        if self.layer.of == "gradient" and self.call is None and missing:
            raise ValueError(
                f"{self.label}: no gradient reached {missing} of the layer's {self.calls} calls, "
                "so they do not pair with other sources. Pick calls by number, or clear() after "
                "runs with no gradient."
            )
        return [self._result(call) for call in sorted(self._values)]

    def overflowed(self) -> bool:
        """Whether loss scaling made the result overflow, so that the step is to be skipped."""
        gradients = cast("Iterable[Tensor]", self._values.values())
        return self._was_scaled and not all(one.isfinite().all() for one in gradients)

    def _result(self, call: int) -> Value | View:
        """The tensor of one call, or its view if it was pooled or has a propagated mask."""
        if isinstance(kept := self._values[call], View):
            return kept
        info = self._infos.get(call, CallInfo(call))
        if self.rows.find_paddings is None:
            return self.rows.prepare_for_reduce(kept, info)
        return self.rows.pending_rows(kept, info).masked_view()

    def _why_unavailable(self) -> str:
        """Text on why nothing was captured in this step, with the remedy."""
        if not self.calls:
            return f"the layer's hook did not fire. {NOT_FIRED_ADVICE}"
        if self.layer.of != "gradient" or self.calls <= (self.call or 0):
            return f"the layer ran {self.calls} time(s) in the step, and `call` counts from 0."
        return (
            "no gradient reached the layer's output. Take the rows after backward(), from a layer "
            "whose output requires grad and feeds the loss."
        )

    def _select_tensor(self, args: Any, value: Any) -> Any:
        """The source's tensor in a call. Under ``generate()``, a mask leaves out ended texts."""
        key = self.layer.key
        of_argument = self._is_mask and self.layer.of == "input" and isinstance(key, str)
        if of_argument and not torch.compiler.is_compiling():
            mask = mask_in_generate(self.module, str(key), value.get(key))
            value = value if mask is None else {**value, key: mask}
        return super()._select_tensor(args, value)

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        """Capture the call if it is wanted. Compiled code copies the tensor in any case."""
        if self._wants_call(self.calls) or not torch.compiler.is_compiling():
            super()._on_call(module, args, value)
            return
        # A checkpoint needs the same graph when it recomputes, so every call gives a copy.
        with contextlib.suppress(TypeError, ValueError), outside_checkpoint_policy():
            self._latest = self._copy(self._select_tensor(args, value))

    def _receive(self, info: CallInfo, tensor: Tensor) -> None:
        """Keep a copy of the call's tensor, or add its unscaled gradient to the earlier ones."""
        if info.paddings or info.packing is not None:
            self._infos[info.call] = info
        if self.layer.of != "gradient":
            copy = self._copy(tensor) if info.packing is None else tensor.detach().clone()
            self._values[info.call] = copy
            return
        grad = tensor.to(torch.promote_types(tensor.dtype, torch.float32), copy=True)
        if (factor := self._loss_scale.factor(grad.device)) is not None:
            grad /= factor
            self._was_scaled = True
        earlier = self._values.get(info.call)
        self._values[info.call] = grad + earlier if isinstance(earlier, Tensor) else grad

    def _copy(self, tensor: Tensor) -> Tensor | View:
        """A detached copy of ``tensor``, which is pooled first if that is possible now."""
        tensor = tensor.detach()
        if not self._pool or tensor.ndim < 3 or tensor.is_nested or hasattr(tensor, "device_mesh"):
            return tensor.clone()
        view = make_view(dequantised(tensor), self.layer, self.label)
        return View(view.pooled_values().clone(), self.label, view.reduce, view.leading_shape)

    def _defer_error(self, error: Exception) -> None:
        self._error = error

    def _on_tensor_hook(self, handle: RemovableHandle) -> None:
        self._handles.append(handle)

    def _remove_tensor_hooks(self) -> None:
        while self._handles:
            self._handles.pop().remove()
