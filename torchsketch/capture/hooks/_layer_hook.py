"""The hook that takes a layer's input, output or gradient, for every entry point."""

import threading
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.hooks import RemovableHandle

from torchsketch.capture._sources import select_argument, select_tensor
from torchsketch.capture._submodules import forward_parameters
from torchsketch.capture.hooks._checkpointing import (
    load_in_recompute,
    outside_checkpoint_policy,
    save_for_recompute,
)
from torchsketch.capture.hooks._forward import CallCounter, check_call
from torchsketch.capture.hooks._gradients import LossScale, hook_gradient
from torchsketch.capture.rows._layer_rows import CallInfo, LayerRows

_NO_DATA = torch.empty(0)  # so that a CallInfo holds no activations


class LayerHook(CallCounter):
    """Passes the tensor of one call of a layer, or of each, to ``_receive``.

    Args:
        rows: The layer, with its options.
        loss_scale: Says how the gradients were scaled.
        call: Which call to take, or None for all.
        outer: 1 if a wrapper runs the whole step as one more call of the layer, else 0.
        eager: Whether to break a compiled graph, as gradients and propagated masks always do.

    Attributes:
        needs_graph: Whether the tensor is a gradient, or pairs with that of the same call.
    """

    def __init__(
        self, rows: LayerRows, loss_scale: LossScale, call: int | None, outer: int, *, eager: bool
    ) -> None:
        self.rows, self.layer, self.label = rows, rows.layer, rows.label
        self._loss_scale, self.call, self.outer = loss_scale, call, outer
        self.needs_graph = self.layer.of == "gradient"
        eager |= self.needs_graph or rows.find_paddings is not None
        of_input = self.layer.of == "input"
        # Counting one call beyond the wanted one shows whether there were more.
        max_calls = None if eager or call is None else outer + call + 2
        super().__init__(rows.module, max_calls, before=of_input)
        self._skip = outer if of_input else 0  # the outer call starts first, and ends last
        self._parameters = forward_parameters(rows.module)[0] if of_input else ()
        self._owner = object()  # of what is saved under reentrant checkpointing

    # For subclasses

    def _receive(self, info: CallInfo, tensor: Tensor) -> None:
        """Take ``tensor``, which the model may overwrite next. A gradient is still scaled."""
        raise NotImplementedError

    def _defer_error(self, error: Exception) -> None:
        """Keep an error until it can be raised on every rank, with no other rows lost."""
        raise NotImplementedError

    def _on_tensor_hook(self, handle: RemovableHandle) -> None:
        """Called with each hook that is put on a tensor to get its gradient."""

    def _find_pair(self) -> Any:
        """Where the tensor of the call under way meets a second view, if it has one."""

    def _await_gradient(self, info: CallInfo, output: Tensor, args: Any) -> None:
        """Hook the gradient of a call's ``output``. ``args`` are as for :func:`hook_gradient`."""
        if output.requires_grad and torch.is_grad_enabled():
            self._on_tensor_hook(hook_gradient(output, args, partial(self._on_gradient, info)))

    def _prepare_recompute(self, info: CallInfo | None) -> None:
        """Keep what is known of a call, whose graph comes later under reentrant checkpointing."""
        if not torch.is_grad_enabled():
            save_for_recompute(self._owner, info)

    def _select_tensor(self, args: Any, value: Any) -> Any:
        """The source's tensor in a call. ``value`` is the output, or the keyword arguments."""
        if self.layer.of == "input":
            return select_argument(self.layer, args, value, self._parameters)
        return select_tensor(self.layer, value)

    def _wants_call(self, call: int) -> bool:
        return call >= self._skip if self.call is None else call == self._skip + self.call

    # Calls

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        """Capture the call's tensor if it is wanted, and prepare for its recomputation."""
        info = self._capture(module, args, value, None) if self._wants_call(self.calls) else None
        if self.needs_graph:
            self._loss_scale.threads.add(threading.get_ident())
            self._prepare_recompute(info)

    def _on_recompute(self, module: nn.Module, args: Any, value: Any) -> None:
        """Hook the gradient of a call that had no graph until reentrant checkpointing reran it."""
        if not self.needs_graph:
            return
        if (info := load_in_recompute(self._owner)) is not None and torch.is_grad_enabled():
            info = self._capture(module, args, value, info._replace(recomputed=True))
        self._prepare_recompute(info)  # in a checkpoint within the one that is recomputed

    def _capture(
        self, module: nn.Module, args: Any, value: Any, info: CallInfo | None
    ) -> CallInfo | None:
        """Pass a call's tensor to ``_receive``, or hook its gradient. Return the call's info."""
        pair = self._find_pair() if info is None else None
        try:
            found = self._select_tensor(args, value)
            packing = found if isinstance(found, PackedSequence) else None
            tensor = found if packing is None else packing.data
            check_call(self.label, module, tensor)
            if info is None:
                paddings = () if (find := self.rows.find_paddings) is None else find(tensor)
                packing = packing and packing._replace(data=_NO_DATA)
                info = CallInfo(self.calls, paddings, packing, pair=pair)
            if self.layer.of != "gradient":
                with outside_checkpoint_policy():
                    self._receive(info, tensor)
            else:
                self._await_gradient(info, tensor, args if tensor is value else None)
        except (TypeError, ValueError) as error:
            self._defer_error(error)
        return info

    def _on_gradient(self, info: CallInfo, grad: Tensor) -> None:
        """Pass the gradient of a call's output to ``_receive``."""
        try:
            with outside_checkpoint_policy():
                self._receive(info, grad)
        except (TypeError, ValueError) as error:
            self._defer_error(error)
