"""Collect the rows of one step from named sources. The recorder and the callbacks share it."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsketch.capture._hooks import TAPS, GradientTap, Tap
from torchsketch.capture._lookup import find_submodule
from torchsketch.capture._pairing import StepRows, Warn, pair
from torchsketch.capture._patches import COMPILER
from torchsketch.capture._sources import (
    PER_TOKEN,
    Batch,
    Layer,
    Output,
    Parsed,
    SilentSourceError,
    Source,
    parse,
    select,
)
from torchsketch.capture._views import POOLINGS, View, batch_first, gathered, view_of


class Capture:
    """The views, their masks and the source named ``weight``, with hooks on their layers."""

    advice_on_silence = ""

    def __init__(self, sources: Mapping[str, Source], warn: Warn) -> None:
        self._warn = warn
        self.armed = False
        self.taps: dict[str, Tap] = {}
        self._undo = contextlib.ExitStack()
        self.use(sources)

    def use(self, sources: Mapping[str, Source]) -> None:
        """Take these sources from the next ``bind`` on."""
        self._given = {
            name: parse(name, source, plain=name == "weight") for name, source in sources.items()
        }
        self.views = [name for name in self._given if name != "weight"]
        self.sources: dict[str, Parsed] = dict(self._given)
        for name, source in self._given.items():
            if (mask := getattr(source, "mask", None)) is not None:
                self.sources[_mask_of(name)] = mask

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "armed": False, "taps": {}, "_undo": contextlib.ExitStack()}

    def bind(self, model: nn.Module, *, redirected: bool = False) -> None:
        """Look the layers up, so that a wrong name fails before any step.

        ``redirected`` says that a wrapper runs each step as one more, outer call of ``model``.
        """
        self.unbind()
        self.taps = {
            name: TAPS[source.of](
                source,
                find_submodule(model, source.name),
                self._origin(name),
                pools=self._pools_early(source),
            )
            for name, source in self.sources.items()
            if isinstance(source, Layer)
        }
        for tap in self.taps.values():
            if redirected and tap.module is model and tap.layer.of == "input":
                tap.call, tap.most = tap.call + 1, tap.most + 1

    def unbind(self) -> None:
        self.end_step()
        self.taps = {}

    def start_step(self, *, armed: bool) -> None:
        self.end_step()
        self.armed = armed
        with contextlib.ExitStack() as undo:
            if self.taps:
                undo.enter_context(COMPILER.used_by(self))
            for tap in self.taps.values():
                tap.armed = armed
                tap.attach(undo)
            self._undo = undo.pop_all()

    def remove_hooks(self) -> None:
        self.armed = False
        self._undo.close()

    def clear(self) -> None:
        for tap in self.taps.values():
            tap.clear()

    def end_step(self) -> None:
        self.remove_hooks()
        self.clear()

    @torch.no_grad()
    def rows(self, model: nn.Module, batch: Any, outputs: Any) -> StepRows | None:
        """The step's rows, or None if a function chose to pass over it."""
        found: dict[str, Any] = {}
        for name in self.sources:
            if (value := self._fetch(name, model, batch, outputs)) is None:
                return None
            found[name] = gathered(value.detach()) if isinstance(value, Tensor) else value

        def plain(name: str) -> Tensor:
            return batch_first(found[name], self.sources[name])

        views = {}
        for name in self.views:
            view = found[name]
            if not isinstance(view, View):
                view = view_of(view, self.sources[name], self._origin(name))
            self._warn_if_time_first(name, view)
            views[name] = view.masked(plain(_mask_of(name))) if _mask_of(name) in found else view
        rows = pair(views, plain("weight") if "weight" in found else None, self._warn)
        if any(isinstance(tap, GradientTap) and tap.overflowed() for tap in self.taps.values()):
            return {name: part[:0] for name, part in rows.items()}
        return rows

    def describe(self) -> str:
        text = ", ".join(map(self._origin, self._given))
        if any(getattr(source, "one_hot", None) for source in self._given.values()):
            text += ", where a label outside range(one_hot) counts as NaN"
        return text

    def _origin(self, name: str) -> str:
        source = self.sources[name]
        return f"{name}={getattr(source, '__name__', source)}"

    def _pools_early(self, layer: Layer) -> bool:
        unmasked = layer.reduce == "first_token" or "weight" not in self.sources
        return layer.reduce in POOLINGS and layer.mask is None and unmasked

    def _fetch(self, name: str, model: nn.Module, batch: Any, outputs: Any) -> Tensor | View | None:
        source = self.sources[name]
        if isinstance(source, Layer):
            return self.taps[name].result()
        if isinstance(source, Output):
            if outputs is None or (isinstance(outputs, Mapping) and not outputs):
                raise SilentSourceError(f"{self._origin(name)}: the step returned nothing.")
            return select(source, outputs)
        if isinstance(source, Batch):
            return select(source, batch)
        value = source(model, batch, outputs)
        if isinstance(value, np.ndarray):
            return torch.from_numpy(value.copy())
        if value is None or isinstance(value, Tensor):
            return value
        raise TypeError(
            f"{self._origin(name)} returned a {type(value).__name__}. It must return a tensor, "
            "or None to pass over the step."
        )

    def _warn_if_time_first(self, name: str, view: View) -> None:
        """For the mistakes that no comparison of shapes can show."""
        if name not in self.taps or view.reduce not in PER_TOKEN or view.layout is None:
            return
        tap = self.taps[name]
        module = getattr(tap.module, "self_attn", tap.module)
        if tap.layer.batch_first and getattr(module, "batch_first", True) is False:
            square = view.layout[0] == view.layout[1] and len(self.sources) > 1
            if square or not view.per_position:
                self._warn(
                    f"batch_first {name}",
                    f"{view.origin} is read as (batch, tokens, features), but the layer was built "
                    "with batch_first=False. Pass batch_first=False to Layer too.",
                )


def _mask_of(name: str) -> str:
    return f"the mask of {name}"
