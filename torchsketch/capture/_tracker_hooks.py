"""Hooks that pass on the rows of many layers, each on its own, as soon as it has run."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchsketch import _arguments
from torchsketch._errors import WarnOnce
from torchsketch.capture._model_hooks import ModelHooks
from torchsketch.capture._sources import Layer, Layers, Masks, Reduce, as_layers, first_tensor
from torchsketch.capture._submodules import CONTAINERS, SubmoduleIndex, unwrap_module
from torchsketch.capture.hooks._checkpointing import outside_checkpoint_policy
from torchsketch.capture.hooks._forward import NOT_FIRED_ADVICE, OUTER_CALL, CallCounter
from torchsketch.capture.hooks._gradients import after_backward
from torchsketch.capture.hooks._layer_hook import LayerHook
from torchsketch.capture.masks._alignment import describe_layers
from torchsketch.capture.masks._arguments import holds_features
from torchsketch.capture.masks._propagation import check_mask_source
from torchsketch.capture.masks._unused_mask import UnusedMaskCheck, outermost_mask_taker
from torchsketch.capture.rows._layer_rows import CallInfo, CapturedRows, LayerRows

_COUNT_PADDING = (None, "tokens", "mean_tokens", "last_token")  # values of `reduce`

LATE_GRADIENT = (
    "the gradients of a backward() outside the `with` block or the step give no rows. Run it "
    "inside, on layers whose outputs require grad."
)
_CAPTURED_GRAPH = (
    "the model ran while a CUDA graph was being captured. That call computes nothing, and the "
    "graph's replays fire no hook, so neither gives rows. Call the model itself on some batches."
)


class RowSink(Protocol):
    """Takes a tracker's rows, the errors of its hooks, and the end of each call or backward."""

    def add(self, name: str, pending: CapturedRows) -> None: ...
    def defer_error(self, error: Exception) -> None: ...
    def end_call(self) -> None: ...


class TrackerHooks(ModelHooks):
    """The hooks of a :class:`Tracker`, whose arguments these are.

    Attributes:
        sink: Takes the rows. The owner sets it before each step.
        reports_call_ends: Whether to tell the sink when a model call or a backward pass ends.
        called_layers: The layers that have ever run.
    """

    def __init__(
        self,
        layers: Layers,
        of: str,
        mask: Masks,
        reduce: Reduce,
        when: str | None,
        warn: WarnOnce,
        *,
        reports_call_ends: bool,
    ) -> None:
        super().__init__(warn)
        make = partial(Layer, of=of, mask=mask, reduce=reduce)
        defaults = make("")
        if not (given := as_layers(layers, make)):
            raise TypeError(f"layers must be a name or another selection, got {layers!r}.")
        self._patterns = [_with_defaults(one, defaults) for one in given]
        for layer in self._patterns:
            for one in layer.mask.values() if isinstance(layer.mask, Mapping) else [layer.mask]:
                check_mask_source(one)
        self._when = None if when is None else _arguments.choice("when", when, ("train", "eval"))
        self.sink: RowSink | None = None
        self.reports_call_ends = reports_call_ends
        self.called_layers: set[str] = set()
        self._expected: set[str] = set()  # the layers whose parents have run
        self._awaits_gradients = self._got_gradients = self._model_ran = False
        self._took_a_call = False  # in the mode that `when` asks for

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"sink": None}

    @property
    def layers(self) -> dict[str, nn.Module]:
        """The tracked layers that were found in the model, by name."""
        hooks = (one for one in self._hooks if isinstance(one, _TrackedLayerHook))
        return {one.name: unwrap_module(one.module) for one in hooks}

    def warn_of_unknown_padding(self) -> None:
        self._mask_warnings.report()

    def warn_of_missing_rows(self) -> None:
        """Warn of layers that never ran, ran only in the other mode, or got no gradient."""
        silent, none = self._expected - self.called_layers, "no tracked layer gave rows. "
        if missed := describe_layers(name for name in self.layers if name in silent):
            self._warn(
                "silent",
                f"{none * (not self.called_layers)}{missed} never ran, though the modules that "
                "hold them did, so their sketches are empty. A module may use a layer's weight "
                f"without calling the layer. {NOT_FIRED_ADVICE}",
            )
        elif self._model_ran and not self.called_layers:
            self._warn("silent", f"the model ran, but {none}{NOT_FIRED_ADVICE}")
        elif self.called_layers and not self._took_a_call:
            self._warn(
                "mode",
                f"when={self._when!r}, but the model never ran in that mode, so the sketches are "
                f"empty. Call model.{self._when}(), or leave `when` out.",
            )
        if self._awaits_gradients and not self._got_gradients:
            self._warn("gradients", f"no gradient has reached a tracked layer: {LATE_GRADIENT}")

    def _create_hooks(self, modules: SubmoduleIndex, *, redirected: bool) -> list[CallCounter]:
        """A hook for each tracked layer, and those on its parent and the model that check it."""
        hooks: list[CallCounter] = []
        children: dict[nn.Module, list[str]] = {}
        checks: dict[nn.Module, UnusedMaskCheck] = {}  # by the outermost module that takes a mask
        for name, layer in modules.expand_patterns(self._patterns, self._warn).items():
            rows = self._layer_rows(name, layer, f"The layer {name!r}", layer.mask, infers=True)
            if redirected and rows.module is modules.model:
                raise ValueError(OUTER_CALL)
            around, check = [rows.module, *modules.ancestors(name)], None
            root = next((one for one in around if one in modules.roots), modules.model)
            counts_padding = layer.mask is None and layer.reduce in _COUNT_PADDING
            if counts_padding and (taker := outermost_mask_taker(around)) is not None:
                check = checks.setdefault(taker, UnusedMaskCheck(taker, self._warn))
            hooks.append(_TrackedLayerHook(rows, self, root, check))
            if name and name not in self.called_layers and not isinstance(around[1], CONTAINERS):
                children.setdefault(around[1], []).append(name)
        for parent, names in children.items():
            hooks.append(_AfterCall(parent, partial(self._expected.update, names)))
        hooks += [_AfterCall(one, self._after_model_call) for one in modules.roots]
        return [*checks.values(), *hooks]

    def _after_model_call(self) -> None:
        """Note that the model has run, and if call ends are reported, start the counts anew."""
        self._model_ran = True
        if self.reports_call_ends:
            self.clear()
            with outside_checkpoint_policy():
                self._report_call_end()

    def _report_call_end(self) -> None:
        """Tell the sink that a call or a backward pass has ended, and warn of unknown padding."""
        if self.sink is not None:
            self.sink.end_call()
        self.warn_of_unknown_padding()


class _AfterCall(CallCounter):
    """A forward hook that runs ``action`` after each call of ``module``."""

    def __init__(self, module: nn.Module, action: Callable[[], None]) -> None:
        super().__init__(module, max_calls=None)
        self._action = action

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        self._action()


class _TrackedLayerHook(LayerHook):
    """Gives the rows of a layer's calls to the sink. ``root`` is the model that it is in."""

    def __init__(
        self, rows: LayerRows, tracker: TrackerHooks, root: nn.Module, check: UnusedMaskCheck | None
    ) -> None:
        layer = rows.layer
        call = layer.call if layer._chose_call and isinstance(layer.call, int) else None
        super().__init__(rows, tracker.loss_scale, call, outer=0, eager=True)
        self.name, self._tracker = str(layer.name), tracker
        self._root, self._mask_check = root, check

    def _wants_call(self, call: int) -> bool:
        """Whether this call counts, by its number and the model's mode. It notes that it ran."""
        tracker = self._tracker
        tracker.called_layers.add(self.name)
        in_mode = tracker._when != ("eval" if self._root.training else "train")
        wanted = in_mode and super()._wants_call(call)
        tracker._took_a_call |= in_mode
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
        """Give the rows of ``tensor`` to the sink, or warn if they cannot count."""
        tracker, is_gradient = self._tracker, self.layer.of == "gradient"
        if not tracker.enabled or tracker.sink is None:
            tracker._warn("gradients", LATE_GRADIENT)
            return
        if tensor.is_cuda and torch.cuda.is_current_stream_capturing():
            tracker._warn("graph", _CAPTURED_GRAPH)
            return
        factor = self._loss_scale.factor(tensor.device) if is_gradient else None
        with torch.no_grad():
            tracker.sink.add(self.name, self.rows.pending_rows(tensor, info, factor))
        tracker._got_gradients |= is_gradient
        # A recomputed call has a backward pass of its own, whose end is not the step's.
        if is_gradient and tracker.reports_call_ends and not info.recomputed:
            after_backward(tracker._report_call_end)

    def _defer_error(self, error: Exception) -> None:
        if self._tracker.sink is not None:
            self._tracker.sink.defer_error(error)


def _with_defaults(layer: Layer, defaults: Layer) -> Layer:
    """A copy of ``layer`` that takes the options which it was not given from ``defaults``."""
    layer = copy.copy(layer)
    layer.of = layer.of if layer._chose_of else defaults.of
    layer.reduce = layer.reduce or defaults.reduce
    layer.mask = defaults.mask if layer.mask is None else layer.mask
    return layer
