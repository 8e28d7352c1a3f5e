"""Hooks that pass on the rows of many layers, each on its own, as soon as it has run."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import (
    TENSORS_OF_A_LAYER,
    Batch,
    Layer,
    Layers,
    Masks,
    Output,
    ParsedSource,
    Reduce,
    Source,
    as_layers,
    parse_source,
)
from torchsketch.capture._submodules import (
    CONTAINERS,
    SubmoduleIndex,
    forward_parameters,
    unwrap_module,
)
from torchsketch.capture._targets import Targets, with_layers_mask
from torchsketch.capture._tracked_layer import LATE_GRADIENT, OwnPairHook, TrackedLayerHook
from torchsketch.capture._tracker_state import TrackerState
from torchsketch.capture.hooks._checkpointing import outside_checkpoint_policy
from torchsketch.capture.hooks._forward import NOT_FIRED_ADVICE, OUTER_CALL, CallCounter
from torchsketch.capture.hooks._layer_hook import LayerHook
from torchsketch.capture.masks._alignment import describe_layers
from torchsketch.capture.masks._arguments import arguments_by_name, batch_of_call
from torchsketch.capture.masks._propagation import check_mask_source
from torchsketch.capture.masks._unused_mask import UnusedMaskCheck, outermost_mask_taker
from torchsketch.capture.rows._layer_rows import LayerRows

_COUNT_PADDING = (None, "tokens", "mean_tokens", "last_token")  # values of `reduce`


class TrackerHooks(TrackerState):
    """The hooks of a :class:`Tracker`, whose arguments these are."""

    def __init__(
        self,
        layers: Layers,
        of: str,
        y: Source | None,
        mask: Masks,
        reduce: Reduce,
        when: str | None,
        warn: WarnOnce,
        *,
        reports_call_ends: bool,
    ) -> None:
        make = partial(Layer, of=of, mask=mask, reduce=reduce)
        defaults = make("")
        if not (given := as_layers(layers, make)):
            raise TypeError(f"layers must be a name or another selection, got {layers!r}.")
        self._patterns = [_with_defaults(one, defaults) for one in given]
        second_view = self._parse_y(y, defaults)
        for layer in [*self._patterns, *([second_view] if isinstance(second_view, Layer) else [])]:
            for one in layer.mask.values() if isinstance(layer.mask, Mapping) else [layer.mask]:
                check_mask_source(one)
        super().__init__(second_view, when, warn, reports_call_ends=reports_call_ends)
        self._expected: set[str] = set()  # the layers whose parents have run
        self._model_ran = False

    @property
    def layers(self) -> dict[str, nn.Module]:
        """The tracked layers that were found in the model, by name."""
        hooks = (one for one in self._hooks if isinstance(one, TrackedLayerHook))
        return {one.name: unwrap_module(one.module) for one in hooks if not one.is_y}

    def set_y(self, y: object, make_paired: Callable[[], None]) -> None:
        """Take the y of the next call. With no source of y, ``make_paired`` is called first."""
        if not isinstance(self.y, Batch | None):
            raise ValueError(
                f"set_y stands in for a y that is a Batch, but y={self.y!r}. Pass y=Batch()."
            )
        if isinstance(y, np.ndarray | list | tuple) and not isinstance(y, PackedSequence):
            with contextlib.suppress(TypeError, ValueError, RuntimeError):
                y = torch.tensor(y.copy() if isinstance(y, np.ndarray) else y)
        if not isinstance(y, Tensor | PackedSequence) or getattr(y, "ndim", 1) == 0:
            found = "a scalar" if isinstance(y, Tensor) else f"this {type(y).__name__}"
            raise TypeError(f"set_y needs a tensor with a row for each sample, not {found}.")
        if self.y is None:
            make_paired()
            self.expect_set_y()
        with outside_checkpoint_policy():
            self.targets.give(y)

    def expect_set_y(self) -> None:
        """Have hooks that were given no source of y take it from :meth:`set_y`."""
        self.y = self.targets.source = Batch()
        self.targets.was_given = True

    def start_step(self, *, enabled: bool, find_scalers: bool, batch: Any = None) -> None:
        super().start_step(enabled=enabled, find_scalers=find_scalers, batch=batch)
        self.targets.model = None if self._modules is None else self._modules.model
        if enabled and not self.reports_call_ends:
            self.targets.start_call(None, batch)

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

    def _parse_y(self, y: Source | None, defaults: Layer) -> str | ParsedSource | None:
        """Validate ``y``. A source takes the mask, and a layer also ``reduce``, from the rest."""
        if y is None or (isinstance(y, str) and y in TENSORS_OF_A_LAYER):
            return y
        if isinstance(y := parse_source("y", y), Layer):
            return _with_defaults(y, Layer("", reduce=defaults.reduce, mask=defaults.mask))
        masks = [one.mask for one in self._patterns]
        return with_layers_mask(y, masks) if isinstance(y, Batch | Output) else y

    def _create_hooks(self, modules: SubmoduleIndex, *, redirected: bool) -> list[CallCounter]:
        """A hook for each tracked layer, and those on its parent and the model that check it."""
        hooks: list[CallCounter] = []
        if self.reports_call_ends:
            hooks += [_BeforeCall(one, self.targets) for one in modules.roots]
        if isinstance(self.y, Layer):
            hooks.append(self._y_hook(self.y, modules, redirected=redirected))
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
            if isinstance(self.y, str):
                hooks += self._own_pair_hooks(rows, layer, self.y, root, check)
            else:
                hooks.append(TrackedLayerHook(rows, self, root, check))
            if name and name not in self.called_layers and not isinstance(around[1], CONTAINERS):
                children.setdefault(around[1], []).append(name)
        for parent, names in children.items():
            hooks.append(_AfterCall(parent, partial(self._expect, names)))
        hooks += [
            _AfterCall(one, partial(self._after_model_call, modules.roots)) for one in modules.roots
        ]
        return [*checks.values(), *hooks]

    def _y_hook(self, y: Layer, modules: SubmoduleIndex, *, redirected: bool) -> LayerHook:
        """The hook of the one layer whose tensor is the y of all."""
        label = f"y={y!r}"
        if len(names := modules.names_to_hook(y.name, self._warn)) != 1:
            raise ValueError(f"{label} needs one layer, but matches {names}.")
        if modules.get(names[0]) is None:
            raise ValueError(
                f"y={names[0]!r} is neither one of {TENSORS_OF_A_LAYER} nor a submodule. For an "
                f"argument of the model or an entry of the batch, pass Batch({names[0]!r})."
            )
        rows = self._layer_rows(names[0], y, label, y.mask, infers=True)
        if redirected and rows.module is modules.model:
            raise ValueError(OUTER_CALL)
        return TrackedLayerHook(rows, self, None, None, is_y=True)

    def _own_pair_hooks(
        self, x: LayerRows, layer: Layer, of: str, root: nn.Module, check: UnusedMaskCheck | None
    ) -> list[LayerHook]:
        """The hooks on a layer's x and on its own tensor ``of``, in the order of their firing."""
        other = copy.copy(layer)
        other.of, other.key = of, layer.key if (of == "input") == (layer.of == "input") else None
        label = f"The {of} of the layer {layer.name!r}"
        y = self._layer_rows(str(layer.name), other, label, layer.mask, infers=True)
        hooks = [OwnPairHook(x, self, root, check), OwnPairHook(y, self, root, None, is_y=True)]
        first, second = sorted(hooks, key=lambda one: TENSORS_OF_A_LAYER.index(one.layer.of))
        first.starts, first.needs_graph = True, second.needs_graph
        return [first, second]

    def _expect(self, names: list[str], output: Any) -> None:
        self._expected.update(names)

    def _after_model_call(self, models: list[nn.Module], output: Any) -> None:
        """Note that the model has run, and if call ends are reported, start the counts anew."""
        self._model_ran = True
        if self.reports_call_ends:
            self.clear()
            with outside_checkpoint_policy():
                self.targets.end_call(models, output)
                self.report_call_end()


class _BeforeCall(CallCounter):
    """A pre-hook that tells ``targets`` of each call of a model, and of its arguments."""

    def __init__(self, module: nn.Module, targets: Targets) -> None:
        super().__init__(module, max_calls=None, before=True)
        self._targets, self._parameters = targets, forward_parameters(module)

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        given = arguments_by_name(*self._parameters, args, value)
        batch: Any = batch_of_call(given, args)
        if batch is given and isinstance(self._targets.source, Batch):
            # An argument that is left out counts as None, and each can be picked by position.
            batch = dict.fromkeys(self._parameters[1]) | given | dict(enumerate(args))
        with outside_checkpoint_policy():
            self._targets.start_call(module, batch)


class _AfterCall(CallCounter):
    """A forward hook that runs ``action`` on the output of each call of ``module``."""

    def __init__(self, module: nn.Module, action: Callable[[Any], None]) -> None:
        super().__init__(module, max_calls=None)
        self._action = action

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        self._action(value)


def _with_defaults(layer: Layer, defaults: Layer) -> Layer:
    """A copy of ``layer`` that takes the options which it was not given from ``defaults``."""
    layer = copy.copy(layer)
    layer.of = layer.of if layer._chose_of else defaults.of
    layer.reduce = layer.reduce or defaults.reduce
    layer.mask = defaults.mask if layer.mask is None else layer.mask
    return layer
