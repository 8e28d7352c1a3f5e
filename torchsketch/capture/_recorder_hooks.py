"""Collect the rows of one step from named sources, for the Recorder and the callbacks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchsketch._errors import WarnOnce
from torchsketch.capture._model_hooks import ModelHooks
from torchsketch.capture._sources import (
    PER_TOKEN,
    Batch,
    IdleLayerError,
    Layer,
    Output,
    PackedData,
    ParsedSource,
    Source,
    SourceUnavailableError,
    as_list,
    function_value,
    parse_source,
    select_tensor,
)
from torchsketch.capture._submodules import SubmoduleIndex
from torchsketch.capture.hooks._copy_hook import CopyHook
from torchsketch.capture.hooks._forward import OUTER_CALL, CallCounter
from torchsketch.capture.masks._alignment import with_explicit_mask
from torchsketch.capture.rows._pairing import StepRows, pair_views
from torchsketch.capture.rows._repeated_calls import Values, pair_calls
from torchsketch.capture.rows._views import (
    POOLINGS,
    Value,
    View,
    make_paired_view,
    to_batch_first,
    to_plain_tensor,
)


class RecorderHooks(ModelHooks):
    """Hooks the layers that the sources name, and turns a step's tensors into paired ``rows``.

    Args:
        sources: By name. All but ``"weight"`` are views.
        patterns: Layers whose names may hold wildcards. Each match is a view under its own name.
        counts_runs: Whether to count the calls of the model itself.
        selection: Layers that are each the view ``"x"`` in turn, for :meth:`rows_by_layer`. A
            ``Layer`` of one selector that matches one submodule is simply that view.

    Attributes:
        sources: The views, the weight and the views' masks, by name.
        views: The names of the views.
        hooks: The hook of each source that is a ``Layer``.
        runs: The hooks that count the model's calls.
        selected: The name of the view of each layer in the ``selection``, if that has several.
        missing: Why each of those had no rows in the latest step.
        padded_batch: The step's number of samples, if the owner wants the last left out.
    """

    padded_batch: int | None = None

    def __init__(
        self,
        sources: Mapping[str, Source],
        warn: WarnOnce,
        patterns: Sequence[Layer] = (),
        *,
        counts_runs: bool = False,
        selection: Layer | Sequence[Layer] = (),
    ) -> None:
        super().__init__(warn)
        self._named, self.patterns, self._counts_runs = sources, patterns, counts_runs
        self.selection = selection
        self.selected: dict[str, str] = {}
        unbound = {str(layer.name): layer for layer in patterns}
        unbound |= dict(zip("x", as_list(selection), strict=False))
        self._set_sources({**unbound, **sources}, None)

    def _forget_model(self) -> None:
        super()._forget_model()
        self.hooks: dict[str, CopyHook] = {}
        self.runs: list[CallCounter] = []
        self.missing: dict[str, SourceUnavailableError] = {}
        self._optional: set[str] = set()  # the sources whose layer need not run in every step

    def _create_hooks(self, modules: SubmoduleIndex, *, redirected: bool) -> list[CallCounter]:
        """Expand the patterns into sources, and make a hook for each source that is a layer."""
        layers = modules.expand_patterns(as_list(self.selection), self._warn)
        is_one = isinstance(self.selection, Layer) and len(layers) == 1
        self.selected = {} if is_one else {name: f"x[{name}]" for name in layers}
        views = {self.selected.get(name, "x"): layer for name, layer in layers.items()}
        views |= modules.expand_patterns(self.patterns, self._warn)
        self._set_sources({**views, **self._named}, modules)
        for name, source in self.sources.items():
            if not isinstance(source, Layer):
                continue
            if len(paths := modules.names_to_hook(source.name, self._warn)) != 1:
                raise ValueError(
                    f"{self._label(name)} needs one layer, but matches {paths}. To take several, "
                    "pass them as the `layers` of a Recorder or a SimilarityCallback, or as the "
                    "`x` of a SketchCallback."
                )
            outer = redirected and modules.find(paths[0]) is modules.model
            self.hooks[name] = self._make_hook(name, source, paths[0], outer=outer)
            self._optional |= {name} if modules.is_optional(paths[0]) else set()
        if self.hooks and self._counts_runs:
            self.runs = [CallCounter(one, max_calls=2) for one in modules.roots]
        return [*self.hooks.values(), *self.runs]

    def rows(
        self, model: nn.Module, batch: Any, outputs: Any, *, waits: bool = True
    ) -> StepRows | None:
        """The step's rows, or None if a source that is a function returned None.

        Unless it ``waits`` for an accelerator, padding there stays, with a ``"weight"`` of 0.
        """
        calls = self._values_by_call(self.sources, model, batch, outputs)
        return None if calls is None else self._pair_all_calls(calls, waits=waits)

    def rows_by_layer(self, model: nn.Module, batch: Any, outputs: Any) -> dict[str, StepRows]:
        """The step's :meth:`rows` with each selected layer as x, with no wait for an accelerator.

        Without several such layers, the one key is ``""``. A layer with no rows is left out.
        """
        if not self.selected:
            rows = self.rows(model, batch, outputs, waits=False)
            return {} if rows is None else {"": rows}
        own = {
            layer: [name for name in (view, _mask_of(view)) if name in self.sources]
            for layer, view in self.selected.items()
        }
        of_layers = {name for names in own.values() for name in names}
        others = [name for name in self.sources if name not in of_layers]
        found, self.missing = {}, {}
        if (shared := self._values_by_call(others, model, batch, outputs)) is None:
            return {}
        for layer, names in own.items():
            try:
                calls = self._values_by_call(names, model, batch, outputs)
            except SourceUnavailableError as error:
                self.missing[layer] = type(error)(str(error))  # without the frames' tensors
                continue
            if calls is not None:
                rows = self._pair_all_calls(calls | shared, waits=False)
                found[layer] = {"x": rows.pop(names[0]), **rows}
        if len(self.missing) == len(own):
            raise SourceUnavailableError(*next(iter(self.missing.values())).args)
        return found

    def _values_by_call(
        self, names: Iterable[str], model: nn.Module, batch: Any, outputs: Any
    ) -> dict[str, list[Any]] | None:
        """Each named source's detached values, one for each call. None if a function gave None."""
        calls = {}
        with torch.no_grad():  # as a decorator it would be blamed for the warnings
            for name in names:
                if (found := self._source_values(name, model, batch, outputs)) is None:
                    return None
                calls[name] = [
                    to_plain_tensor(v.detach()) if isinstance(v, Tensor) else v for v in found
                ]
        return calls

    def _pair_all_calls(self, given: Mapping[str, list[Any]], *, waits: bool) -> StepRows:
        """The paired rows of all the sources' calls, or no rows if a gradient overflowed."""
        calls = dict(given)
        views = [view for view in self.views if view in calls]
        with torch.no_grad():
            self._unpack_sequences(calls)
            masks = {view: [n for n in (_mask_of(view), "weight") if n in calls] for view in views}
            rows = pair_calls(calls, masks, partial(self._pair_one_call, waits=waits))
        self._warn_of_dropped_calls()
        self._mask_warnings.report()
        if any(self.hooks[name].overflowed() for name in calls if name in self.hooks):
            return {name: part[:0] for name, part in rows.items()}
        return rows

    def describe(self) -> str:
        """The views and the weight, as text for an error message."""
        named = [name for name in self._views_and_weight if name not in self.selected.values()]
        text = ", ".join([f"x={self.selection}"] * bool(self.selected) + [*map(self._label, named)])
        if any(getattr(source, "one_hot", None) for source in self._views_and_weight.values()):
            text += ", where a label outside range(one_hot) counts as NaN unless it is ignore_index"
        if len(self.sources) > len(self._views_and_weight):
            text += ", where a mask with a negative value counts as negative weights"
        return text

    def _set_sources(self, sources: Mapping[str, Source], modules: SubmoduleIndex | None) -> None:
        """Parse the sources. Each mask becomes one too, unless it is propagated through calls."""
        self._views_and_weight = {
            name: parse_source(name, source, auxiliary=name == "weight")
            for name, source in sources.items()
        }
        self.views = [name for name in sources if name != "weight"]
        self.sources: dict[str, ParsedSource] = dict(self._views_and_weight)
        for name, source in self._views_and_weight.items():
            mask = getattr(source, "mask", None)
            by_name = isinstance(mask, str) and isinstance(source, Layer)
            is_argument = by_name and modules is not None and modules.is_argument(str(mask))
            if not (mask is None or is_argument or isinstance(mask, Mapping)):
                self.sources[_mask_of(name)] = parse_source("mask", mask)

    def _label(self, name: str) -> str:
        """How messages refer to the source called ``name``."""
        return f"{name}={getattr(self.sources[name], '__name__', self.sources[name])}"

    def _make_hook(self, name: str, layer: Layer, path: str, *, outer: bool) -> CopyHook:
        """The hook of the source ``name``, on the submodule ``path``. See :class:`LayerHook`."""
        propagated = None if _mask_of(name) in self.sources else layer.mask
        rows = self._layer_rows(path, layer, self._label(name), propagated, infers=False)
        if outer and layer.call == "all" and layer.of != "input":
            raise ValueError(f"{rows.label}: {OUTER_CALL}")
        # A mask or a weight follows the views that it serves, unless it has a `call` of its own.
        served = self.views if name == "weight" else [name.removeprefix(_mask_of(""))]
        follows = any(getattr(self.sources[view], "call", 0) == "all" for view in served)
        call = None if layer.call == "all" or (follows and not layer._chose_call) else layer.call
        # Pooling in the hook saves memory, but a mask is known only after the step.
        weight_may_mask = "weight" in self.sources and layer.reduce != "first_token"
        pool = layer.reduce in POOLINGS and layer.mask is None and not weight_may_mask
        is_mask = name not in self._views_and_weight or name == "weight"
        return CopyHook(rows, self.loss_scale, call, int(outer), pool=pool, is_mask=is_mask)

    def _source_values(
        self, name: str, model: nn.Module, batch: Any, outputs: Any
    ) -> Sequence[Value | View] | None:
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
            return [select_tensor(source, outputs)]
        if isinstance(source, Batch):
            return [select_tensor(source, batch)]
        value = function_value(self._label(name), source, model, batch, outputs)
        return None if value is None else [value]

    def _unpack_sequences(self, calls: dict[str, list[Any]]) -> None:
        """Put each ``PackedSequence`` in the order of its samples, unless its data will do."""
        packed = [name for name, own in calls.items() if isinstance(own[0], PackedSequence)]
        by_sample = any(
            _mask_of(name) in calls
            or getattr(self.sources[name], "reduce", None) in PER_TOKEN
            or type(own[0]) is PackedSequence
            for name, own in calls.items()
        )
        for name in packed:
            source, label = self.sources[name], self._label(name)
            if isinstance(calls[name][0], PackedData) and not by_sample:
                calls[name] = [one.data.detach() for one in calls[name]]
                if len(packed) < len(calls):
                    self._warn(
                        "packed",
                        f"{label} is the data of a PackedSequence, in the order of time, and pairs "
                        "only with rows that were packed alike. For the order of the samples, take "
                        "the PackedSequence itself, beside sources with reduce='tokens'.",
                    )
            elif name in self.views:
                calls[name] = [make_paired_view(one, source, label, None) for one in calls[name]]
            else:
                calls[name] = [to_batch_first(one, source) for one in calls[name]]

    def _pair_one_call(self, values: Values, *, waits: bool) -> StepRows:
        """The paired rows from one value of each source."""
        weight = self._mask_or_weight("weight", values)
        views = {
            name: self._masked_view(name, values, weight) for name in self.views if name in values
        }
        masks = {repr(getattr(self.sources[name], "mask", None)) for name in views}
        one_mask = len(masks) == 1 and not any(view.nested for view in views.values())
        return pair_views(
            views,
            weight,
            self._warn,
            one_mask=one_mask,
            waits=waits,
            padded_batch=self.padded_batch,
        )

    def _masked_view(self, name: str, values: Values, weight: Tensor | None) -> View:
        """The view of the source ``name``, under its explicit mask if it has one."""
        view, mask = values[name], self._mask_or_weight(_mask_of(name), values)
        if not isinstance(view, View):  # a hook that pools has made one already
            layout = weight if mask is None else mask
            source = self.hooks[name].layer if name in self.hooks else self.sources[name]
            view = make_paired_view(view, source, self._label(name), layout)
        if name in self.hooks:
            self.hooks[name].rows.warn_of_wrong_feature_axis(view)
            self._warn_if_time_first(self.hooks[name], view)
        return with_explicit_mask(view, mask)

    def unused_calls(self) -> list[CopyHook]:
        """The hooks whose layer ran again after the last call that any source takes."""
        taken: dict[nn.Module, float] = {}
        for hook in self.hooks.values():
            count = math.inf if hook.call is None else hook.call + 1
            taken[hook.module] = max(count, taken.get(hook.module, 0))
        return [one for one in self.hooks.values() if one.calls - one.outer > taken[one.module]]

    def _warn_of_dropped_calls(self) -> None:
        for hook in () if "unused calls" in self._warn.topics else self.unused_calls():
            if not (hook.layer._chose_call or hook.compiled):
                self._warn(
                    "unused calls",
                    f"{hook.label} ran more than once in a step, and only its first call gave "
                    "rows. Give Layer call='all' for the rows of every call, or call=0.",
                )

    def _mask_or_weight(self, name: str, values: Mapping[str, Any]) -> Tensor | None:
        """The weight or mask called ``name`` with its samples first, if there is one."""
        return to_batch_first(values[name], self.sources[name]) if name in values else None

    def _warn_if_time_first(self, hook: CopyHook, view: View) -> None:
        """Warn of a missing ``batch_first=False`` where the shapes would not give it away."""
        is_inferred = view.nested or hook.rows.find_paddings is not None
        if is_inferred or view.reduce not in PER_TOKEN or view.leading_shape is None:
            return
        module = getattr(hook.module, "self_attn", hook.module)
        if hook.layer.batch_first and getattr(module, "batch_first", True) is False:
            square = view.leading_shape[0] == view.leading_shape[1] and len(self.sources) > 1
            if square or not view.per_position:
                self._warn(
                    f"batch_first {hook.label}",
                    f"{view.label} is read as (batch, tokens, features), but the layer was built "
                    "with batch_first=False. Pass batch_first=False to Layer too.",
                )


def _mask_of(name: str) -> str:
    """The name under which the mask of the view ``name`` is a source."""
    return f"the mask of {name}"
