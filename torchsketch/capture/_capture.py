"""Collect the rows of one step from named sources, for the Recorder and the callbacks."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsketch._errors import WarnOnce
from torchsketch.capture._calls import Values, paired_calls
from torchsketch.capture._gradients import GradientHook, LossScale, detect_scalers
from torchsketch.capture._hooks import OUTER_CALL, InputHook, LayerHook, dynamo_hook_support
from torchsketch.capture._lookup import expand_patterns, find_submodule, is_optional, matching_names
from torchsketch.capture._pairing import StepRows, pair
from torchsketch.capture._sources import (
    PER_TOKEN,
    Batch,
    IdleLayerError,
    Layer,
    Output,
    ParsedSource,
    Source,
    SourceUnavailableError,
    parse,
    select,
)
from torchsketch.capture._views import (
    POOLINGS,
    View,
    as_weights,
    batch_first,
    gather_dtensor,
    valid_and_negative,
    view_of,
)


class Capture:
    """Hooks the layers that the sources name, and turns a step's tensors into paired rows.

    Call ``bind`` once for a model, and then ``start_step``, ``rows`` and ``end_step`` in each step.

    Args:
        sources: By name. All but ``"weight"`` are views.
        warn: Gives the warnings.
        patterns: Layers whose names may hold wildcards. Each match is a view under its own name.

    Attributes:
        sources: The views, the weight and the views' masks, by name.
        views: The names of the views.
        hooks: The hook of each source that is a ``Layer``.
        enabled: Whether the hooks copy tensors in the current step.
        loss_scale: Where the owner says which ``GradScaler`` has scaled the gradients.
    """

    def __init__(
        self, sources: Mapping[str, Source], warn: WarnOnce, patterns: Sequence[Layer] = ()
    ) -> None:
        self._named, self._warn, self.patterns = sources, warn, patterns
        self._set_sources({**{str(layer.name): layer for layer in patterns}, **sources})
        self.hooks: dict[str, LayerHook] = {}
        self._optional: set[str] = set()  # the sources whose layer need not run in every step
        self.enabled = False
        self.loss_scale = LossScale()
        self._undo = contextlib.ExitStack()

    def __getstate__(self) -> dict[str, Any]:
        unbound = {"hooks": {}, "enabled": False, "loss_scale": LossScale()}
        return {**vars(self), **unbound, "_undo": contextlib.ExitStack()}

    @property
    def takes_gradients(self) -> bool:
        return any(hook.layer.of == "gradient" for hook in self.hooks.values())

    def bind(self, model: nn.Module, *, redirected: bool = False) -> None:
        """Look the layers up in ``model``, so that a wrong name fails before any step.

        ``redirected`` says that a wrapper such as DDP runs each step through ``model.__call__``.
        That outer call is then not counted as a call of the model.
        """
        self.unbind()
        if self.patterns:
            self._set_sources({**expand_patterns(model, self.patterns, self._warn), **self._named})
        self._optional = set()
        for name, source in self.sources.items():
            if isinstance(source, Layer):
                path = self._only_match(model, name, source)
                module = find_submodule(model, path)
                outer = redirected and module is model
                if outer and source.call == "all" and source.of != "input":
                    raise ValueError(f"{self._label(name)}: {OUTER_CALL}")
                self.hooks[name] = self._make_hook(name, source, module, int(outer))
                self._optional |= {name} if is_optional(model, path) else set()

    def unbind(self) -> None:
        self.end_step()
        self.hooks = {}

    def start_step(self, *, enabled: bool, find_scalers: bool) -> None:
        """Register the hooks. They copy nothing unless ``enabled``.

        ``find_scalers`` says that the owner does not know which ``GradScaler``, if any, is in use.
        """
        self.end_step()
        self.enabled, self.loss_scale.scaler = enabled, None
        with contextlib.ExitStack() as undo:
            if find_scalers and self.takes_gradients:
                undo.enter_context(detect_scalers(self.loss_scale))
            if self.hooks:
                undo.enter_context(dynamo_hook_support())
            for hook in self.hooks.values():
                hook.enabled = enabled
                hook.attach(undo)
            self._undo = undo.pop_all()

    def remove_hooks(self) -> None:
        """Take the hooks off the model, and keep what they captured."""
        self.enabled = False
        self._undo.close()

    def clear(self) -> None:
        """Drop what the hooks captured, and leave them on the model."""
        for hook in self.hooks.values():
            hook.clear()

    def end_step(self) -> None:
        self.remove_hooks()
        self.clear()

    def rows(
        self, model: nn.Module, batch: Any, outputs: Any, *, waits: bool = True
    ) -> StepRows | None:
        """The step's rows, or None if a source that is a function returned None.

        Unless it ``waits`` for an accelerator, padding there stays, with a ``"weight"`` of 0.
        """
        with torch.no_grad():  # as a decorator it would be blamed for the warnings
            calls: dict[str, list[Any]] = {}
            for name in self.sources:
                if (found := self._fetch(name, model, batch, outputs)) is None:
                    return None
                calls[name] = [
                    v if isinstance(v, View) else gather_dtensor(v.detach()) for v in found
                ]
            negatives = []
            for view in () if waits else self.views:
                for call, mask in enumerate(own := calls.get(_mask_of(view), [])):
                    own[call], negative = valid_and_negative(mask, self._label(view))
                    negatives += [] if negative is None else [negative]
            masks = {
                view: [n for n in (_mask_of(view), "weight") if n in calls] for view in self.views
            }
            rows = paired_calls(calls, masks, partial(self._pair, waits=waits))
            for negative in negatives if "weight" in rows else ():
                rows["weight"] = as_weights(rows["weight"], negative)
        self._warn_of_dropped_calls()
        if any(hook.overflowed() for hook in self.hooks.values()):
            return {name: part[:0] for name, part in rows.items()}
        return rows

    def describe(self) -> str:
        """The views and the weight, as text for an error message."""
        text = ", ".join(map(self._label, self._views_and_weight))
        if any(getattr(source, "one_hot", None) for source in self._views_and_weight.values()):
            text += ", where a label outside range(one_hot) counts as NaN unless it is ignore_index"
        if len(self.sources) > len(self._views_and_weight):
            text += ", where a mask with a negative value counts as negative weights"
        return text

    def _set_sources(self, sources: Mapping[str, Source]) -> None:
        self._views_and_weight = {
            name: parse(name, source, auxiliary=name == "weight")
            for name, source in sources.items()
        }
        self.views = [name for name in sources if name != "weight"]
        self.sources: dict[str, ParsedSource] = dict(self._views_and_weight)
        for name, source in self._views_and_weight.items():
            if (mask := getattr(source, "mask", None)) is not None:
                self.sources[_mask_of(name)] = mask

    def _label(self, name: str) -> str:
        source = self.sources[name]
        return f"{name}={getattr(source, '__name__', source)}"

    def _only_match(self, model: nn.Module, name: str, layer: Layer) -> str:
        if len(paths := matching_names(model, layer.name, self._warn)) != 1:
            raise ValueError(
                f"{self._label(name)} needs one layer, but matches {paths}. To take several, pass "
                "them as the `layers` of a Recorder or a SimilarityCallback."
            )
        return paths[0]

    def _make_hook(self, name: str, layer: Layer, module: nn.Module, outer: int) -> LayerHook:
        # A mask or a weight follows the views that it serves, unless it has a `call` of its own.
        served = [view for view in self.views if name in ("weight", _mask_of(view))]
        follows = any(getattr(self.sources[view], "call", 0) == "all" for view in served)
        call = None if layer.call == "all" or (follows and not layer._chose_call) else layer.call
        label = self._label(name)
        if layer.of == "gradient":
            return GradientHook(layer, module, label, call, outer, self.loss_scale)
        # Pooling in the hook saves memory, but a mask is known only after the step.
        weight_may_mask = "weight" in self.sources and layer.reduce != "first_token"
        pool = layer.reduce in POOLINGS and layer.mask is None and not weight_may_mask
        kind = InputHook if layer.of == "input" else LayerHook
        return kind(layer, module, label, call, outer=outer, pool=pool)

    def _fetch(
        self, name: str, model: nn.Module, batch: Any, outputs: Any
    ) -> Sequence[Tensor | View] | None:
        """The source's value in each call that is taken."""
        source = self.sources[name]
        if isinstance(source, Layer):
            try:
                return self.hooks[name].results()
            except SourceUnavailableError as error:
                if name in self._optional and not self.hooks[name].calls:
                    raise IdleLayerError(str(error)) from None
                raise
        if isinstance(source, Output):
            if outputs is None or (isinstance(outputs, Mapping) and not outputs):
                raise SourceUnavailableError(f"{self._label(name)}: the step returned nothing.")
            return [select(source, outputs)]
        if isinstance(source, Batch):
            return [select(source, batch)]
        value = source(model, batch, outputs)
        if isinstance(value, np.ndarray):
            value = torch.from_numpy(value.copy())
        if value is None or isinstance(value, Tensor):
            return None if value is None else [value]
        raise TypeError(
            f"{self._label(name)} returned a {type(value).__name__}. It must return a tensor, "
            "or None to pass over the step."
        )

    def _pair(self, values: Values, *, waits: bool) -> StepRows:
        weight = self._auxiliary("weight", values)
        views = {name: self._view(name, values, weight) for name in self.views}
        masks = {repr(self.sources.get(_mask_of(name))) for name in self.views}
        one_mask = len(masks) == 1 and not any(view.nested for view in views.values())
        return pair(views, weight, self._warn, one_mask=one_mask, waits=waits)

    def _view(self, name: str, values: Values, weight: Tensor | None) -> View:
        view, mask = values[name], self._auxiliary(_mask_of(name), values)
        if not isinstance(view, View):  # a hook that pools has made one already
            layout = weight if mask is None else mask
            view = view_of(view, self.sources[name], self._label(name), layout)
        self._warn_if_time_first(name, view)
        return view if mask is None else view.masked(mask)

    def unused_calls(self) -> list[LayerHook]:
        """The hooks whose layer ran again after the last call that any source takes."""
        taken: dict[nn.Module, float] = {}
        for hook in self.hooks.values():
            count = math.inf if hook.call is None else hook.call + 1
            taken[hook.module] = max(count, taken.get(hook.module, 0))
        return [one for one in self.hooks.values() if one.calls - one.outer > taken[one.module]]

    def _warn_of_dropped_calls(self) -> None:
        for hook in self.unused_calls():
            if not (hook.layer._chose_call or hook.compiled):
                self._warn(
                    "unused calls",
                    f"{hook.label} ran more than once in a step, and only its first call gave "
                    "rows. Give Layer call='all' for the rows of every call, or call=0.",
                )

    def _auxiliary(self, name: str, values: Mapping[str, Any]) -> Tensor | None:
        """The weight or mask called ``name`` with its samples first, if there is one."""
        return batch_first(values[name], self.sources[name]) if name in values else None

    def _warn_if_time_first(self, name: str, view: View) -> None:
        """Warn of a missing ``batch_first=False`` where the shapes would not give it away."""
        if name not in self.hooks or view.reduce not in PER_TOKEN or view.leading_shape is None:
            return
        hook = self.hooks[name]
        module = getattr(hook.module, "self_attn", hook.module)
        if hook.layer.batch_first and getattr(module, "batch_first", True) is False:
            square = view.leading_shape[0] == view.leading_shape[1] and len(self.sources) > 1
            if square or not view.per_position:
                self._warn(
                    f"batch_first {name}",
                    f"{view.label} is read as (batch, tokens, features), but the layer was built "
                    "with batch_first=False. Pass batch_first=False to Layer too.",
                )


def _mask_of(name: str) -> str:
    return f"the mask of {name}"
