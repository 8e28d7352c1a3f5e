"""The life of the hooks on a model, which is the same for a Recorder, a Tracker and a callback."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import POOLED_TOKENS, Layer, as_list
from torchsketch.capture._submodules import SubmoduleIndex, unwrap_module
from torchsketch.capture.hooks._forward import CallCounter, dynamo_hook_support
from torchsketch.capture.hooks._gradients import LossScale, detect_scalers
from torchsketch.capture.hooks._layer_hook import LayerHook, LayerSite
from torchsketch.capture.masks._alignment import MaskAligner, MaskWarnings
from torchsketch.capture.masks._forward_arguments import (
    ForwardArguments,
    flatten_batch,
    is_token_ids,
)
from torchsketch.capture.masks._padding import Paddings
from torchsketch.capture.masks._propagation import MaskPropagator
from torchsketch.capture.rows._axes import FeatureAxes, reduce_for_patches
from torchsketch.capture.rows._layer_rows import LayerRows


class ModelHooks:
    """Call ``bind`` once for a model, and ``start_step`` and ``end_step`` around its runs.

    Attributes:
        enabled: Whether the hooks take tensors in the current step.
        loss_scale: Where the owner says which ``GradScaler`` has scaled the gradients.
        binding: The hooks for the model, once it is known.
    """

    def __init__(self, warn: WarnOnce) -> None:
        self._warn, self._mask_warnings = warn, MaskWarnings(warn)
        vars(self).update(_unbound())

    enabled: bool
    loss_scale: LossScale
    binding: Binding | None
    _undo: contextlib.ExitStack

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | _unbound()

    def _hook(self, binding: Binding) -> None:
        """Add the subclass's hooks to ``binding``."""
        raise NotImplementedError

    def bind(self, model: nn.Module, *, redirected: bool = False) -> None:
        """Look the layers up in ``model``, so that a wrong name fails before any step.

        ``redirected`` says that a wrapper such as DDP runs each step through ``model.__call__``.
        That outer call is then not counted as a call of the model.
        """
        self.unbind()
        binding = Binding(
            model, self.loss_scale, self._warn, self._mask_warnings, redirected=redirected
        )
        self._hook(binding)
        self.binding = binding

    def unbind(self) -> None:
        self.end_step()
        self.binding = None

    def start_step(self, *, enabled: bool, find_scalers: bool, batch: Any = None) -> None:
        """Register the hooks, which take nothing unless ``enabled``.

        ``find_scalers`` says that the owner does not know which ``GradScaler``, if any, is in use.
        Without the step's ``batch``, each call of the model has its arguments for one.
        """
        self.end_step()
        self.loss_scale.scaler = None
        with contextlib.ExitStack() as undo:
            if self.binding is not None and self.binding.hooks:
                if find_scalers and self.binding.takes_gradients:
                    undo.enter_context(detect_scalers(self.loss_scale))
                undo.enter_context(dynamo_hook_support())
                for (
                    propagator
                ) in self.binding.propagators:  # first, since the layers' hooks ask them
                    propagator.attach(undo, batch, enabled=enabled)
                for hook in self.binding.hooks:
                    hook.enabled = enabled
                    hook.attach(undo)
            self._undo = undo.pop_all()
        self.enabled = enabled

    def remove_hooks(self) -> None:
        """Take the hooks off the model, and keep what they captured."""
        self.enabled = False
        self._undo.close()

    def clear(self) -> None:
        """Drop what the hooks captured and counted, and leave them on the model."""
        for hook in self.binding.hooks if self.binding else ():
            hook.clear()

    def end_step(self) -> None:
        self.remove_hooks()
        self.clear()


class Binding:
    """The hooks for one model.

    Attributes:
        modules: The model's.
        redirected: As for :meth:`ModelHooks.bind`.
        hooks: In the order of their registration.
    """

    def __init__(
        self,
        model: nn.Module,
        loss_scale: LossScale,
        warn: WarnOnce,
        mask_warnings: MaskWarnings,
        *,
        redirected: bool,
    ) -> None:
        self.modules, self.redirected = SubmoduleIndex(model), redirected
        self.hooks: list[CallCounter] = []
        self._loss_scale, self._warn, self._mask_warnings = loss_scale, warn, mask_warnings
        self._axes = FeatureAxes(self.modules)
        self._propagators: dict[Any, MaskPropagator] = {}
        self._selected: dict[Any, set[nn.Module]] = {}  # by each pattern in a dict of masks

    @property
    def propagators(self) -> list[MaskPropagator]:
        return list(self._propagators.values())

    @property
    def takes_gradients(self) -> bool:
        return any(isinstance(one, LayerHook) and one.layer.of == "gradient" for one in self.hooks)

    def site(self, name: str, layer: Layer, label: str, mask: Any, *, infers: bool) -> LayerSite:
        """The submodule ``name`` with the options of ``layer``, and a ``mask`` to be followed.

        ``infers`` is as for :class:`LayerRows`.
        """
        module, layer = self.modules.find(name), copy.copy(layer)
        layer.name = name
        if layer.reduce == "patches":
            layer.reduce = reduce_for_patches(unwrap_module(module), layer.of, label)
        mask_warnings = self._mask_warnings
        if infers and mask is None and layer.reduce in POOLED_TOKENS:
            # Flattened tokens are pooled by sample too, which takes the shape of the input.
            mask, mask_warnings = _all_tokens, MaskWarnings(lambda topic, message: None)
        paddings = self._paddings(name, module, mask)
        time_first = paddings is not None and self._axes.may_be_time_first(name, layer)
        aligner = paddings and MaskAligner(name, mask_warnings, maybe_time_first=time_first)
        rows = LayerRows(layer, label, self._axes, aligner, self._warn, infers=infers)
        return LayerSite(layer, module, label, self._loss_scale, rows, paddings)

    def is_argument(self, mask: str) -> bool:
        """Whether a ``Layer``'s mask of this name is an argument's, and not a submodule's."""
        return self.modules.get(mask) is None and bool(self.modules.modules_with_argument(mask))

    def _paddings(
        self, name: str, module: nn.Module, mask: Any
    ) -> Callable[[Tensor], Paddings] | None:
        if not isinstance(mask, Mapping):
            if mask is None:
                return None
            self._propagator(mask).watch(name)
            return self._propagator(mask).inferred
        matches = [own for pattern, own in mask.items() if module in self._matched(pattern)]
        if not matches:
            self._warn_if_only_holder_matches(name, mask)
        return (
            self._propagator(matches[0]).outermost if matches and matches[0] is not None else None
        )

    def _warn_if_only_holder_matches(self, name: str, masks: Mapping[Any, Any]) -> None:
        holder = name
        while holder := holder.rpartition(".")[0]:
            for pattern, mask in masks.items():
                if mask is not None and self.modules.get(holder) in self._matched(pattern):
                    self._warn(
                        "holder's mask",
                        f"{name!r} has no mask, since {pattern!r} matches {holder!r} and not the "
                        f"layers in it. Write '{holder}.**', or end the dict with '**': None.",
                    )

    def _propagator(self, mask: Any) -> MaskPropagator:
        if mask not in self._propagators:
            self._propagators[mask] = MaskPropagator(self.modules, mask, redirected=self.redirected)
        return self._propagators[mask]

    def _matched(self, pattern: Any) -> set[nn.Module]:
        if pattern not in self._selected:
            names = [name for one in as_list(pattern) for name in self.modules.names_matching(one)]
            self._selected[pattern] = {self.modules.by_name[name] for name in names}
        return self._selected[pattern]


def _all_tokens(model: nn.Module, batch: Any, outputs: None) -> Tensor | None:
    first = ForwardArguments(flatten_batch(batch)).first
    if first is None or first.is_nested or not (is_token_ids(first) or first.ndim == 3):
        return None
    return first.new_ones(first.shape[:2], dtype=torch.bool)


def _unbound() -> dict[str, Any]:
    return {
        "enabled": False,
        "loss_scale": LossScale(),
        "binding": None,
        "_undo": contextlib.ExitStack(),
    }
