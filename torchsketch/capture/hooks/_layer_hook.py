"""The hook that takes a layer's input, output or gradient, for every entry point."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.hooks import RemovableHandle

from torchsketch.capture._sources import Layer, select_argument, select_tensor
from torchsketch.capture._submodules import forward_parameters, unwrap_module
from torchsketch.capture.hooks._forward import CallCounter, check_call, outside_checkpoint_policy
from torchsketch.capture.hooks._gradients import LossScale, hook_gradient
from torchsketch.capture.hooks._python_stack import load_in_recompute, save_for_recompute
from torchsketch.capture.masks._padding import Paddings
from torchsketch.capture.rows._axes import extract_patches
from torchsketch.capture.rows._layer_rows import LayerRows

_NO_DATA = torch.empty(0)  # so that a note holds no activations


class LayerSite(NamedTuple):
    """A layer of a model, and how its tensor is found."""

    layer: Layer  # its name and options
    module: nn.Module
    label: str  # names it in messages
    loss_scale: LossScale
    rows: LayerRows
    paddings: Callable[[Tensor], Paddings] | None  # if its mask is followed through the calls


class CallInfo(NamedTuple):
    """What is known of a call when it runs, and is needed with its tensor or its gradient."""

    call: int
    paddings: Paddings = ()
    packing: PackedSequence | None = None
    recomputed: bool = False


class LayerHook(CallCounter):
    """Passes the tensor of one call of a layer, or of each, to ``_receive``.

    Args:
        site: The layer.
        call: Which to take, or None for all.
        outer: 1 if a wrapper runs the whole step as one more call of the layer, else 0.
        eager: Whether to break a compiled graph, which gradients and followed masks always do.
    """

    def __init__(
        self, site: LayerSite, call: int | None, *, outer: int = 0, eager: bool = False
    ) -> None:
        self.site, self.layer, self.label = site, site.layer, site.label
        self.call, self.outer = call, outer
        eager |= self.layer.of == "gradient" or site.paddings is not None
        # Counting one call beyond the wanted one shows whether there were more.
        max_calls = None if eager or call is None else outer + call + 2
        super().__init__(site.module, max_calls, before=self.layer.of == "input")
        self._skip = (
            outer if self.layer.of == "input" else 0
        )  # that call starts first, and ends last
        self._names = forward_parameters(site.module)[0] if self.layer.of == "input" else ()
        self._convolution: Any = (
            unwrap_module(site.module) if self.layer.reduce == "patches" else None
        )
        self._owner = object()  # of the notes under reentrant checkpointing

    # For subclasses

    def _receive(self, note: CallInfo, tensor: Tensor) -> None:
        """Take ``tensor``, which the model may overwrite next. A gradient is still scaled."""
        raise NotImplementedError

    def _fail(self, error: Exception) -> None:
        """Keep an error until it can be raised on every rank, with no other rows lost."""
        raise NotImplementedError

    def _awaits(self, handle: RemovableHandle) -> None:
        """A hook has been put on a tensor, for its gradient."""

    def _select(self, args: Any, value: Any) -> Any:
        if self.layer.of == "input":
            return select_argument(self.layer, args, value, self._names)
        return select_tensor(self.layer, value)

    def _wants(self, call: int) -> bool:
        return call >= self._skip if self.call is None else call == self._skip + self.call

    def _as_given(self, note: CallInfo, tensor: Tensor) -> Tensor | PackedSequence:
        """``tensor`` as its ``reduce`` needs it."""
        if note.packing is not None:
            return note.packing._replace(data=tensor)
        return tensor if self._convolution is None else extract_patches(self._convolution, tensor)

    # Calls

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        if self.layer.of != "gradient":
            if self._wants(self.calls):
                self._take(module, args, value, None)
            return
        self.site.loss_scale.threads.add(threading.get_ident())
        note = self._take(module, args, value, None) if self._wants(self.calls) else None
        if not torch.is_grad_enabled():  # under reentrant checkpointing, the graph comes later
            save_for_recompute(self._owner, note)

    def _on_recompute(self, module: nn.Module, args: Any, value: Any) -> None:
        if self.layer.of != "gradient":
            return
        note = load_in_recompute(self._owner)
        if not torch.is_grad_enabled():  # in a checkpoint within the one that is recomputed
            save_for_recompute(self._owner, note)
        elif note is not None:
            self._take(module, args, value, note._replace(recomputed=True))

    def _take(
        self, module: nn.Module, args: Any, value: Any, note: CallInfo | None
    ) -> CallInfo | None:
        try:
            found = self._select(args, value)
            packing = found if isinstance(found, PackedSequence) else None
            tensor = found if packing is None else packing.data
            check_call(self.label, module, tensor)
            if note is None:
                paddings = () if self.site.paddings is None else self.site.paddings(tensor)
                note = CallInfo(self.calls, paddings, packing and packing._replace(data=_NO_DATA))
            if self.layer.of != "gradient":
                with outside_checkpoint_policy():
                    self._receive(note, tensor)
            elif tensor.requires_grad and torch.is_grad_enabled():
                receive = partial(self._on_gradient, note)
                self._awaits(hook_gradient(tensor, args if tensor is value else None, receive))
        except (TypeError, ValueError) as error:
            self._fail(error)
        return note

    def _on_gradient(self, note: CallInfo, grad: Tensor | None) -> None:
        try:
            with outside_checkpoint_policy():
                if grad is not None:
                    self._receive(note, grad)
        except (TypeError, ValueError) as error:
            self._fail(error)
