"""Hooks that pass on the rows of many layers, each on its own, as soon as it has run."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchsketch import _arguments
from torchsketch._errors import WarnOnce
from torchsketch.capture._model_hooks import Binding, ModelHooks
from torchsketch.capture._sources import Layer, Layers, Masks, Reduce, as_layers, first_tensor
from torchsketch.capture._submodules import CONTAINERS, forward_parameters, unwrap_module
from torchsketch.capture.hooks._forward import (
    NOT_FIRED_ADVICE,
    OUTER_CALL,
    CallCounter,
    outside_checkpoint_policy,
)
from torchsketch.capture.hooks._gradients import after_backward
from torchsketch.capture.hooks._layer_hook import CallInfo, LayerHook, LayerSite
from torchsketch.capture.masks._alignment import describe_layers
from torchsketch.capture.masks._forward_arguments import holds_features
from torchsketch.capture.masks._propagation import check_mask_source
from torchsketch.capture.masks._unused_mask import MASK_ARGUMENT, UnusedMaskCheck
from torchsketch.capture.rows._layer_rows import PendingRows
from torchsketch.capture.rows._views import to_plain_tensor

_COUNT_PADDING = (None, "tokens", "mean_tokens", "last_token")  # values of `reduce`

LATE_GRADIENT = (
    "the gradients of a backward() outside the `with` block or the step give no rows. Run it "
    "inside, on layers whose outputs require grad."
)
_CAPTURED_GRAPH = (
    "the model ran while a CUDA graph was being captured. That call computes nothing, and the "
    "graph's replays fire no hook, so neither gives rows. Call the model itself on some batches."
)


class Sink(Protocol):
    def add(self, name: str, pending: PendingRows) -> None: ...

    def defer_error(self, error: Exception) -> None: ...

    def end_call(self) -> None:
        """A call of the model or a backward pass has ended."""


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
        self.sink: Sink | None = None
        self.reports_call_ends = reports_call_ends
        self.called_layers: set[str] = set()
        self._expected: set[str] = set()  # the layers whose parents have run
        self._awaits_gradients = self._got_gradients = self._model_ran = False
        self._took_a_call = False  # in the mode that `when` asks for

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"sink": None}

    @property
    def layers(self) -> dict[str, nn.Module]:
        """Those that were found in the model, by name."""
        taps = self.binding.hooks if self.binding else ()
        return {
            one.name: unwrap_module(one.module)
            for one in taps
            if isinstance(one, _TrackedLayerHook)
        }

    def warn_of_unknown_padding(self) -> None:
        """Warn of the layers whose padding is not known."""
        self._mask_warnings.report()

    def warn_of_missing_rows(self) -> None:
        if missed := [name for name in self.layers if name in self._expected - self.called_layers]:
            self._warn(
                "silent",
                "no tracked layer gave rows. "
                * (not self.called_layers)
                + f"{describe_layers(missed)} never ran, "
                "though the modules that hold them did, so their sketches are empty. A module may "
                f"use a layer's weight without calling the layer. {NOT_FIRED_ADVICE}",
            )
        elif self._model_ran and not self.called_layers:
            self._warn(
                "silent", f"the model ran, but no tracked layer gave rows. {NOT_FIRED_ADVICE}"
            )
        elif self.called_layers and not self._took_a_call:
            self._warn(
                "mode",
                f"when={self._when!r}, but the model never ran in that mode, so the sketches are "
                f"empty. Call model.{self._when}(), or leave `when` out.",
            )
        if self._awaits_gradients and not self._got_gradients:
            self._warn("gradients", f"no gradient has reached a tracked layer: {LATE_GRADIENT}")

    def _hook(self, binding: Binding) -> None:
        modules = binding.modules
        children: dict[nn.Module, list[str]] = {}
        unused: dict[nn.Module, UnusedMaskCheck] = {}  # by the outermost module that takes a mask
        for name, layer in modules.expand_patterns(self._patterns, self._warn).items():
            site = binding.site(name, layer, f"The layer {name!r}", layer.mask, infers=True)
            if binding.redirected and site.module is modules.model:
                raise ValueError(OUTER_CALL)
            around = [site.module, *modules.ancestors(name)]
            root = next((one for one in around if one in modules.roots), modules.model)
            watcher = None
            if layer.mask is None and layer.reduce in _COUNT_PADDING:
                takers = [one for one in around if MASK_ARGUMENT in forward_parameters(one)[1]]
                if takers:
                    watcher = unused.setdefault(takers[-1], UnusedMaskCheck(takers[-1], self._warn))
            binding.hooks.append(_TrackedLayerHook(site, self, root, watcher))
            if name and name not in self.called_layers and not isinstance(around[1], CONTAINERS):
                children.setdefault(around[1], []).append(name)
        binding.hooks[:0] = unused.values()
        for parent, names in children.items():
            binding.hooks.append(_AfterCall(parent, partial(self._expected.update, names)))
        binding.hooks += [_AfterCall(one, self._after_model) for one in modules.roots]

    def _after_model(self) -> None:
        self._model_ran = True
        if self.reports_call_ends:
            self.clear()
            with outside_checkpoint_policy():
                self._settle()

    def _settle(self) -> None:
        if self.sink is not None:
            self.sink.end_call()
        self.warn_of_unknown_padding()


class _AfterCall(CallCounter):
    def __init__(self, module: nn.Module, action: Callable[[], None]) -> None:
        super().__init__(module, max_calls=None)
        self._action = action

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        self._action()


class _TrackedLayerHook(LayerHook):
    """Gives the rows of a layer's calls to the sink. ``root`` is the model that it is in."""

    def __init__(
        self, site: LayerSite, taps: TrackerHooks, root: nn.Module, unused: UnusedMaskCheck | None
    ) -> None:
        layer = site.layer
        chosen = layer.call if layer._chose_call and isinstance(layer.call, int) else None
        super().__init__(site, chosen, eager=True)
        self.name, self._taps, self._root, self._unused = str(layer.name), taps, root, unused

    def _wants(self, call: int) -> bool:
        taps = self._taps
        taps.called_layers.add(self.name)
        in_mode = taps._when != ("eval" if self._root.training else "train")
        wanted = in_mode and super()._wants(call)
        taps._took_a_call |= in_mode
        taps._awaits_gradients |= wanted and self.layer.of == "gradient"
        return wanted

    def _select(self, args: Any, value: Any) -> Any:
        if self.layer.key is None and self.layer.of != "input":
            found = first_tensor(value)
        else:
            found = super()._select(args, value)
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
        if self._unused is not None and isinstance(found, Tensor):
            self._unused.check(self.name, found)
        return found

    def _receive(self, note: CallInfo, tensor: Tensor) -> None:
        taps, is_gradient = self._taps, self.layer.of == "gradient"
        if not taps.enabled or taps.sink is None:
            taps._warn("gradients", LATE_GRADIENT)
            return
        if tensor.is_cuda and torch.cuda.is_current_stream_capturing():
            taps._warn("graph", _CAPTURED_GRAPH)
            return
        factor = self.site.loss_scale.factor(tensor.device) if is_gradient else None
        with torch.no_grad():
            value = self._as_given(note, to_plain_tensor(tensor.detach()))
            key, view, mask = self.site.rows.prepare(value, note.paddings)
            key = key, _geometry(self._convolution), note.packing is None
            taps.sink.add(self.name, PendingRows(tensor, key, view, mask, factor))
        taps._got_gradients |= is_gradient
        # A recomputed call has a backward pass of its own, whose end is not the step's.
        if is_gradient and taps.reports_call_ends and not note.recomputed:
            after_backward(taps._settle)

    def _fail(self, error: Exception) -> None:
        if self._taps.sink is not None:
            self._taps.sink.defer_error(error)


def _with_defaults(layer: Layer, defaults: Layer) -> Layer:
    """The keywords of a Tracker stand for the options that a ``Layer`` leaves at their defaults."""
    layer = copy.copy(layer)
    layer.of = defaults.of if layer.of == "output" else layer.of
    layer.reduce = layer.reduce or defaults.reduce
    layer.mask = defaults.mask if layer.mask is None else layer.mask
    return layer


def _geometry(convolution: Any) -> Hashable:
    """What decides a convolution's patches."""
    names = ("kernel_size", "stride", "padding", "dilation", "padding_mode")
    return None if convolution is None else tuple(getattr(convolution, name) for name in names)
