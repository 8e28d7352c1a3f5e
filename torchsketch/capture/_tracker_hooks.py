"""Hooks that pass on the rows of many layers, each on its own, as soon as it has run."""

from __future__ import annotations

import contextlib
import copy
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchsketch import _arguments
from torchsketch._errors import WarnOnce
from torchsketch.capture._model_hooks import ModelHooks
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
    first_tensor,
    parse_source,
)
from torchsketch.capture._submodules import (
    CONTAINERS,
    SubmoduleIndex,
    forward_parameters,
    unwrap_module,
)
from torchsketch.capture._targets import Targets, picks_call, with_layers_mask
from torchsketch.capture.hooks._checkpointing import (
    load_in_lazy_recompute,
    outside_checkpoint_policy,
    save_for_lazy_recompute,
)
from torchsketch.capture.hooks._forward import NOT_FIRED_ADVICE, OUTER_CALL, CallCounter
from torchsketch.capture.hooks._gradients import after_backward
from torchsketch.capture.hooks._layer_hook import LayerHook
from torchsketch.capture.hooks._waiting import LayerTensor, OwnPair, PairMaker
from torchsketch.capture.masks._alignment import describe_layers
from torchsketch.capture.masks._arguments import arguments_by_name, batch_of_call, holds_features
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
_LABELS_ADVICE = (
    "A label outside range(one_hot) counts as NaN. To drop those of -100, give Batch "
    "ignore_index=-100."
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
        y: The second view: one of each layer's own tensors, a source, or None.
        targets: Knows the y of the calls under way. The owner clears it after each step.
    """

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
        super().__init__(warn)
        make = partial(Layer, of=of, mask=mask, reduce=reduce)
        defaults = make("")
        if not (given := as_layers(layers, make)):
            raise TypeError(f"layers must be a name or another selection, got {layers!r}.")
        self._patterns = [_with_defaults(one, defaults) for one in given]
        self.y = self._parse_y(y, defaults)
        for layer in [*self._patterns, *([self.y] if isinstance(self.y, Layer) else [])]:
            for one in layer.mask.values() if isinstance(layer.mask, Mapping) else [layer.mask]:
                check_mask_source(one)
        self._when = None if when is None else _arguments.choice("when", when, ("train", "eval"))
        self.sink: RowSink | None = None
        self.reports_call_ends = reports_call_ends
        self.called_layers: set[str] = set()
        self._expected: set[str] = set()  # the layers whose parents have run
        self._awaits_gradients = self._got_gradients = self._model_ran = False
        self._took_a_call = False  # in the mode that `when` asks for
        self._start_pairing()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(("sink", "targets", "_maker", "_last_pair"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"y": None} | state)
        self._start_pairing()

    @property
    def layers(self) -> dict[str, nn.Module]:
        """The tracked layers that were found in the model, by name."""
        hooks = (one for one in self._hooks if isinstance(one, _TrackedLayerHook))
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

    def _parse_y(self, y: Source | None, defaults: Layer) -> str | ParsedSource | None:
        """Validate ``y``. A source takes the mask, and a layer also ``reduce``, from the rest."""
        if y is None or (isinstance(y, str) and y in TENSORS_OF_A_LAYER):
            return y
        if isinstance(y := parse_source("y", y), Layer):
            return _with_defaults(y, Layer("", reduce=defaults.reduce, mask=defaults.mask))
        masks = [one.mask for one in self._patterns]
        return with_layers_mask(y, masks) if isinstance(y, Batch | Output) else y

    def _start_pairing(self) -> None:
        self._maker = PairMaker(self._add, self._defer_error, self._warn)
        source = None if isinstance(self.y, str) else self.y
        self.targets = Targets(source, self._maker, by_step=not self.reports_call_ends)
        self._last_pair: Callable[[], OwnPair | None] | None = None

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
                hooks.append(_TrackedLayerHook(rows, self, root, check))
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
        return _TrackedLayerHook(rows, self, None, None, is_y=True)

    def _own_pair_hooks(
        self, x: LayerRows, layer: Layer, of: str, root: nn.Module, check: UnusedMaskCheck | None
    ) -> list[LayerHook]:
        """The hooks on a layer's x and on its own tensor ``of``, in the order of their firing."""
        other = copy.copy(layer)
        other.of, other.key = of, layer.key if (of == "input") == (layer.of == "input") else None
        label = f"The {of} of the layer {layer.name!r}"
        y = self._layer_rows(str(layer.name), other, label, layer.mask, infers=True)
        hooks = [_OwnPairHook(x, self, root, check), _OwnPairHook(y, self, root, None, is_y=True)]
        first, second = sorted(hooks, key=lambda one: TENSORS_OF_A_LAYER.index(one.layer.of))
        first.starts, first.needs_graph = True, second.needs_graph
        return [first, second]

    def _expect(self, names: list[str], output: Any) -> None:
        self._expected.update(names)

    def _add(self, name: str, rows: CapturedRows) -> None:
        if self.sink is not None:
            with torch.no_grad():
                self.sink.add(name, rows)

    def _defer_error(self, error: Exception) -> None:
        if self.sink is not None:
            self.sink.defer_error(error)

    def _after_model_call(self, models: list[nn.Module], output: Any) -> None:
        """Note that the model has run, and if call ends are reported, start the counts anew."""
        self._model_ran = True
        if self.reports_call_ends:
            self.clear()
            with outside_checkpoint_policy():
                self.targets.end_call(models, output)
                self.report_call_end()

    def report_call_end(self) -> None:
        """Tell the sink that a call or a backward pass has ended, and warn of unknown padding."""
        try:
            if self.sink is not None:
                self.sink.end_call()
        except ValueError as error:
            if getattr(self.y, "one_hot", None) and "y holds NaN" in str(error):
                raise ValueError(f"{error} {_LABELS_ADVICE}") from None
            raise
        self.warn_of_unknown_padding()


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


class _TrackedLayerHook(LayerHook):
    """Gives the rows of a layer's calls to the sink, or to the pair in which they meet a y.

    ``root`` is the model that the layer is in. It is None for a layer that only gives y.
    """

    def __init__(
        self,
        rows: LayerRows,
        tracker: TrackerHooks,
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


class _OwnPairHook(_TrackedLayerHook):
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


def _with_defaults(layer: Layer, defaults: Layer) -> Layer:
    """A copy of ``layer`` that takes the options which it was not given from ``defaults``."""
    layer = copy.copy(layer)
    layer.of = layer.of if layer._chose_of else defaults.of
    layer.reduce = layer.reduce or defaults.reduce
    layer.mask = defaults.mask if layer.mask is None else layer.mask
    return layer
