"""Follow a model's calls, to know the padding mask that holds while each layer runs."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from torch import Tensor, nn

from torchsketch.capture._hooks import EagerHook, in_backward, outside_checkpoint_policy
from torchsketch.capture._layer_rows import Mask
from torchsketch.capture._lookup import CONTAINERS, find_submodule, innermost, parameter_names
from torchsketch.capture._sources import (
    Batch,
    Layer,
    Output,
    ParsedSource,
    Source,
    parse,
    select,
    select_argument,
)
from torchsketch.capture._token_mask import TokenMask
from torchsketch.capture._views import batch_first

_NOT_YET = "it ran before the mask was known"


def parse_mask(mask: Source | None) -> str | ParsedSource | None:
    """A string is the name of an argument."""
    if mask is None or isinstance(mask, str):
        return mask
    source = parse("mask", mask, auxiliary=True)
    if isinstance(source, Output) or getattr(source, "of", None) == "gradient":
        raise ValueError(
            f"mask={mask!r} comes after the layers have run. Name an argument of the model, as in "
            "mask='attention_mask', or pass a Layer, a Batch or a function."
        )
    return source


class MaskHooks:
    """The mask is taken from the outermost call that has it, and holds until the next such call.

    That need not be the model's own call: ``generate()`` on a PEFT model calls the model inside,
    and a head may run on the tokens that an encoder has returned.

    Attributes:
        current: The mask now.
    """

    def __init__(
        self, model: nn.Module, source: str | ParsedSource | None, *, redirected: bool
    ) -> None:
        self._model, self._source, self._redirected = model, source, redirected
        self._time_first = any(
            getattr(one, "batch_first", True) is False for one in model.modules()
        )
        self._models = list(model.children()) if isinstance(model, CONTAINERS) else [model]
        self._layer = find_submodule(model, str(source.name)) if isinstance(source, Layer) else None
        self._takers = [] if not isinstance(source, str) else _takers(model, source)
        self._enabled = False
        self._initial: Mask = None  # at the start of a step, and of each call of the model
        self.current: Mask = None
        self._depth, self._owner = 0, 0  # of the running calls, and of the one that has the mask

    def attach(self, undo: contextlib.ExitStack, batch: Any, *, enabled: bool) -> None:
        """``batch`` is the step's, or None to take each call's arguments for it."""
        source, self._enabled, self._depth, self._owner = self._source, enabled, 0, 0
        named, of_batch = _by_name(batch), batch is not None and not isinstance(source, str | Layer)
        self._initial = None if source is None else _NOT_YET
        if enabled and source is not None and of_batch:
            self._initial = self._mask(self._of_batch(batch), named)
        elif enabled and isinstance(source, str) and source in named:
            self._initial = self._mask(named[source], named)
        self.current = self._initial
        if source is None or of_batch:
            return
        for module in dict.fromkeys([*self._models, *self._takers]):
            enter = EagerHook(partial(self._enter, parameter_names(module)))
            undo.callback(
                module.register_forward_pre_hook(enter, with_kwargs=True, prepend=True).remove
            )
            undo.callback(
                module.register_forward_hook(EagerHook(self._leave), always_call=True).remove
            )
        if self._layer is not None and isinstance(source, Layer):
            hook = EagerHook(partial(self._of_layer, source, parameter_names(self._layer)))
            if source.of == "input":
                undo.callback(self._layer.register_forward_pre_hook(hook, with_kwargs=True).remove)
            else:
                undo.callback(self._layer.register_forward_hook(hook).remove)

    def _enter(self, names: Collection[str], module: nn.Module, args: Any, kwargs: Any) -> None:
        self._depth += 1
        outer = self._redirected and self._depth == 1
        if self._owner or outer or in_backward() or not self._enabled:
            return
        source, named = self._source, dict(zip(names, args, strict=False)) | kwargs
        # As in model(batch), where the batch is a dict or a tuple.
        alone = len(args) == 1 and not kwargs and not isinstance(args[0], Tensor)
        named |= _by_name(args[0] if alone else None)
        self.current = self._initial
        if not isinstance(source, str):
            self._owner = self._depth
            if not isinstance(source, Layer):
                self.current = self._mask(self._of_batch(args[0] if alone else named), named)
        elif source in named or module in self._takers:
            self._owner, self.current = self._depth, self._mask(named.get(source), named)
        elif not self._takers and self._initial is _NOT_YET:
            raise ValueError(
                f"mask={source!r} is no argument of this call of {type(module).__name__}, which "
                f"got {list(named)}. Name one of those, or leave `mask` out."
            )

    def _leave(self, *_: object) -> None:
        if self._depth == self._owner:
            self._owner = 0
        self._depth = max(self._depth - 1, 0)

    def _of_batch(self, batch: Any) -> Any:
        source = self._source
        if isinstance(source, Batch):
            return batch_first(select(source, batch), source)
        assert callable(source)
        return source(self._model, batch, None)

    def _of_layer(self, source: Layer, names: Any, _: nn.Module, args: Any, value: Any) -> None:
        if in_backward() or not self._enabled:
            return
        named = dict(zip(names, args, strict=False))
        if source.of == "input":
            mask, named = select_argument(source, args, value, names), named | value
        else:
            mask = select(source, value)
        self.current = self._mask(batch_first(mask, source), named)

    def _mask(self, value: Any, arguments: Mapping[str, Any]) -> Mask:
        if value is None:
            return None
        if not isinstance(value, Tensor):
            return f"the mask is a {type(value).__name__} and not a tensor"
        if value.ndim > 3:
            return "the mask is over pairs of tokens"
        with outside_checkpoint_policy():
            return TokenMask(value, arguments, time_first=self._time_first)


def _takers(model: nn.Module, argument: str) -> list[nn.Module]:
    """The modules whose ``forward`` has a parameter of this name."""

    def takes(module: nn.Module) -> bool:
        try:
            return argument in inspect.signature(innermost(module).forward).parameters
        except ValueError:  # a scripted or built-in method
            return False

    return list(filter(takes, model.modules()))


def _by_name(batch: Any) -> dict[str, Any]:
    return dict(batch) if isinstance(batch, Mapping) else {}
