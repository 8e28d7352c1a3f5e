"""The life of the hooks on a model, which is the same for a Recorder, a Tracker and a callback."""

import contextlib
import copy
from typing import Any

from torch import nn

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import POOLED_TOKENS, Layer
from torchsketch.capture._submodules import SubmoduleIndex, unwrap_module
from torchsketch.capture.hooks._compile import guard_on_hooks
from torchsketch.capture.hooks._forward import CallCounter
from torchsketch.capture.hooks._generate import CompiledDecodingCheck, token_heads
from torchsketch.capture.hooks._gradients import LossScale, detect_scalers
from torchsketch.capture.hooks._layer_hook import LayerHook
from torchsketch.capture.masks._alignment import MaskAligner, MaskWarnings
from torchsketch.capture.masks._lookup import MaskLookup, all_tokens_mask
from torchsketch.capture.rows._axes import FeatureAxes
from torchsketch.capture.rows._layer_rows import LayerRows


class ModelHooks:
    """The hooks on a model. Call ``bind`` once, and ``start_step`` and ``end_step`` around runs.

    Attributes:
        enabled: Whether the hooks take tensors in the current step.
        loss_scale: Where the owner says which ``GradScaler`` has scaled the gradients.
    """

    def __init__(self, warn: WarnOnce) -> None:
        self._warn, self._mask_warnings = warn, MaskWarnings(warn)
        self.enabled, self.loss_scale = False, LossScale()
        self._undo = contextlib.ExitStack()
        self._forget_model()

    def __getstate__(self) -> dict[str, Any]:
        """The state of a copy that is bound to no model."""
        unbound = object.__new__(type(self))
        vars(unbound).update(vars(self))
        ModelHooks.__init__(unbound, self._warn)
        return vars(unbound)

    def _forget_model(self) -> None:
        """Drop every reference to the model."""
        self._hooks: list[CallCounter] = []  # in the order of their registration
        self._modules: SubmoduleIndex | None = None
        self._axes: FeatureAxes | None = None
        self._masks: MaskLookup | None = None

    def _create_hooks(self, modules: SubmoduleIndex, *, redirected: bool) -> list[CallCounter]:
        """The subclass's hooks for a model. ``redirected`` is as for :meth:`bind`."""
        raise NotImplementedError

    def bind(self, model: nn.Module, *, redirected: bool = False) -> None:
        """Look the layers up in ``model``, so that a wrong name fails before any step.

        ``redirected`` says that a wrapper such as DDP runs each step through ``model.__call__``.
        That outer call is then not counted as a call of the model.
        """
        self.unbind()
        modules = SubmoduleIndex(model)
        self._axes = FeatureAxes(modules)
        self._masks = MaskLookup(modules, self._warn, redirected=redirected)
        hooks = self._create_hooks(modules, redirected=redirected)
        layers = {one.module for one in hooks if isinstance(one, LayerHook)}
        heads = token_heads(map(unwrap_module, modules.by_name.values()), layers)
        hooks += [CompiledDecodingCheck(one, self._warn) for one in heads]
        self._hooks, self._modules = hooks, modules

    def is_bound_to_current_layers(self) -> bool:
        """Whether ``bind`` has been called, and no submodule has been replaced since."""
        return self._modules is not None and self._modules.is_current()

    def unbind(self) -> None:
        """End any step, and forget the model."""
        self.end_step()
        self._forget_model()

    def start_step(self, *, enabled: bool, find_scalers: bool, batch: Any = None) -> None:
        """Register the hooks, which take nothing unless ``enabled``.

        ``find_scalers`` says that the owner does not know which ``GradScaler``, if any, is in use.
        Without the step's ``batch``, each call of the model has its arguments for one.
        """
        self.end_step()
        self.loss_scale.scaler = None
        with contextlib.ExitStack() as undo:
            if self._hooks and self._masks is not None:
                layers = (one.layer for one in self._hooks if isinstance(one, LayerHook))
                if find_scalers and any(layer.of == "gradient" for layer in layers):
                    undo.enter_context(detect_scalers(self.loss_scale))
                undo.enter_context(guard_on_hooks())
                for propagator in self._masks.propagators.values():  # the layers' hooks ask them
                    propagator.attach(undo, batch, enabled=enabled)
                for hook in self._hooks:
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
        for hook in self._hooks:
            hook.clear()

    def end_step(self) -> None:
        """Take the hooks off the model, and drop what they captured."""
        self.remove_hooks()
        self.clear()

    def _layer_rows(
        self, name: str, layer: Layer, label: str, mask: Any, *, infers: bool
    ) -> LayerRows:
        """The :class:`LayerRows` of a submodule, with the options of ``layer`` and this mask."""
        assert self._axes is not None
        assert self._masks is not None
        layer, warnings = copy.copy(layer), self._mask_warnings
        layer.name = name
        if layer.call == "all" or not layer._chose_call:
            self._axes.modules.warn_if_dora_adapter(name, self._warn)
        if infers and mask is None and layer.reduce in POOLED_TOKENS:
            # Flattened tokens are pooled by sample too, which takes the shape of the input.
            mask, warnings = all_tokens_mask, MaskWarnings(lambda topic, message: None)
        find_paddings = self._masks.padding_finder(name, mask)
        time_first = find_paddings is not None and self._axes.may_be_time_first(name, layer)
        aligner = MaskAligner(name, warnings, maybe_time_first=time_first)
        return LayerRows(layer, label, self._axes, find_paddings, aligner, self._warn, infers)
