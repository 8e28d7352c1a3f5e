"""The hooks on one tracked layer, which pass its rows on alone or to the pair that awaits them."""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchsketch.capture._sources import first_tensor
from torchsketch.capture._submodules import unwrap_module
from torchsketch.capture._targets import picks_call
from torchsketch.capture._tracker_state import TrackerState
from torchsketch.capture.hooks._checkpointing import (
    load_in_lazy_recompute,
    outside_checkpoint_policy,
    save_for_lazy_recompute,
)
from torchsketch.capture.hooks._gradients import after_backward
from torchsketch.capture.hooks._layer_hook import LayerHook
from torchsketch.capture.hooks._waiting import LayerTensor
from torchsketch.capture.masks._arguments import holds_features
from torchsketch.capture.masks._unused_mask import UnusedMaskCheck
from torchsketch.capture.rows._layer_rows import CallInfo, LayerRows

LATE_GRADIENT = (
    "the gradients of a backward() outside the `with` block or the step give no rows. Run it "
    "inside, on layers whose outputs require grad."
)
_CAPTURED_GRAPH = (
    "the model ran while a CUDA graph was being captured. That call computes nothing, and the "
    "graph's replays fire no hook, so neither gives rows. Call the model itself on some batches."
)


class TrackedLayerHook(LayerHook):
    """Gives the rows of a layer's calls to the sink, or to the pair in which they meet a y.

    ``root`` is the model that the layer is in. It is None for a layer that only gives y.
    """

    def __init__(
        self,
        rows: LayerRows,
        tracker: TrackerState,
        root: nn.Module | None,
        check: UnusedMaskCheck | None,
        *,
        is_y: bool = False,
    ) -> None:
        layer = rows.layer
        call = int(layer.call) if picks_call(layer) else None
        super().__init__(rows, tracker.loss_scale, call, outer=0, eager=True)
        self.name, self.is_y, self._tracker = str(layer.name), is_y, tracker
        self._root, self._mask_check = root, check

    def _wants_call(self, call: int) -> bool:
        """Whether this call counts, by its number and the model's mode. It notes that it ran."""
        tracker, wanted = self._tracker, super()._wants_call(call)
        if self._root is not None:
            tracker.called_layers.add(self.name)
            in_mode = tracker._when != ("eval" if self._root.training else "train")
            tracker._took_a_call |= in_mode
            wanted &= in_mode
        tracker._awaits_gradients |= wanted and self.layer.of == "gradient"
        return wanted

    def _select_tensor(self, args: Any, value: Any) -> Any:
        """The layer's tensor in a call, by default its first. It must hold features."""
        if self.layer.key is None and self.layer.of != "input":
            found = first_tensor(value)
        else:
            found = super()._select_tensor(args, value)
        if not isinstance(found, (Tensor, PackedSequence)):
            raise TypeError(
                f"{self.label} has a {type(found).__name__} where a tensor was expected. Leave it "
                "out, or select it with a Layer that has a `key`."
            )
        if not holds_features(found if isinstance(found, Tensor) else found.data):
            raise TypeError(
                f"{self.label} has {found.data.dtype} where features were expected. Leave it out, "
                "or for an embedding track its output."
            )
        if self._mask_check is not None and isinstance(found, Tensor):
            self._mask_check.warn_if_padded(self.name, found)
        return found

    def _receive(self, info: CallInfo, tensor: Tensor) -> None:
        """Pass the rows of ``tensor`` on, or warn if they cannot count."""
        tracker, is_gradient = self._tracker, self.layer.of == "gradient"
        if not tracker.enabled or tracker.sink is None:
            tracker._warn("gradients", LATE_GRADIENT)
            return
        if tensor.is_cuda and torch.cuda.is_current_stream_capturing():
            tracker._warn("graph", _CAPTURED_GRAPH)
            return
        factor = self._loss_scale.factor(tensor.device) if is_gradient else None
        with torch.no_grad():
            if info.pair is None:
                tracker.sink.add(self.name, self.rows.pending_rows(tensor, info, factor))
            else:
                self._add_to_pair(info, LayerTensor(self.rows, tensor, info, factor))
        tracker._got_gradients |= is_gradient
        # A recomputed call has a backward pass of its own, whose end is not the step's.
        if is_gradient and tracker.reports_call_ends and not info.recomputed:
            after_backward(tracker.report_call_end)

    def _defer_error(self, error: Exception) -> None:
        self._tracker._defer_error(error)

    def _find_pair(self) -> Any:
        if self._tracker.y is None:
            return None
        with outside_checkpoint_policy():
            return self._tracker.targets.shared_pair(None if self.is_y else self.name, self.calls)

    def _add_to_pair(self, info: CallInfo, one: LayerTensor) -> None:
        info.pair.add(one, is_y=self.is_y)
        if one.is_gradient and not info.recomputed:
            self._pair_within_this_pass(info)

    def _await_gradient(self, info: CallInfo, output: Tensor, args: Any) -> None:
        super()._await_gradient(info, output, args)
        if info.recomputed:  # its gradient comes in an inner pass, and y's perhaps in another
            self._pair_within_this_pass(info)

    def _pair_within_this_pass(self, info: CallInfo) -> None:
        """If y is one layer's gradient, keep it from meeting those of another backward pass."""
        if info.pair is not None and getattr(self._tracker.y, "of", None) == "gradient":
            after_backward(info.pair.end_backward)


class OwnPairHook(TrackedLayerHook):
    """One of the two hooks of a layer whose y is its own input, output or gradient.

    Attributes:
        starts: Whether it is the first of them to fire in a call.
    """

    starts = False

    def _find_pair(self) -> Any:
        return self._tracker.targets.own_pair(self.name, starts=self.starts)

    def _add_to_pair(self, info: CallInfo, one: LayerTensor) -> None:
        """Add the tensor. It stays uncopied until the call ends, unless the layer may write it."""
        borrows = self.starts and not (one.is_gradient or info.pair.awaits_recompute)
        if borrows and self.layer.of == "input":
            layer = unwrap_module(self.module)
            has_weight = hasattr(layer, "weight") and next(layer.children(), None) is None
            borrows = has_weight and self.name not in self._tracker._maker.overwriters
        info.pair.add(one, is_y=self.is_y, borrows=borrows)

    def _receive(self, info: CallInfo, tensor: Tensor) -> None:
        """Pass on the tensor, unless it would wait for a gradient of a call that has no graph."""
        if self.layer.of == "gradient" or not self.needs_graph or torch.is_grad_enabled():
            super()._receive(info, tensor)

    def _await_gradient(self, info: CallInfo, output: Tensor, args: Any) -> None:
        super()._await_gradient(info, output, args)
        tracker = self._tracker
        with outside_checkpoint_policy(), torch.no_grad():
            info.pair.await_gradient(output)
        # Only the operations after an output show whether a checkpoint will recompute it.
        if (earlier := tracker._last_pair and tracker._last_pair()) is not None:
            earlier.leave_to_recompute()
        tracker._last_pair = weakref.ref(info.pair)

    def _prepare_recompute(self, info: CallInfo | None) -> None:
        super()._prepare_recompute(info)
        if self.layer.of != "gradient" and torch.is_grad_enabled():
            point = save_for_lazy_recompute(self._owner, info)
            if info is not None:
                info.pair.point = point

    def _on_recompute(self, module: nn.Module, args: Any, value: Any) -> None:
        """Take a tensor again that was let go in a checkpoint, of either kind."""
        if self.needs_graph and self.layer.of != "gradient" and torch.is_grad_enabled():
            info = load_in_lazy_recompute(self._owner)
            if info is not None and info.pair.awaits_recompute:
                self._capture(module, args, value, info)
        super()._on_recompute(module, args, value)
