"""Collect the rows of one step from the callback's sources."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsketch.capture._hooks import Tap, find_submodule
from torchsketch.capture._pairing import PER_PIXEL, Features, PairedRows, one_hot, to_rows
from torchsketch.capture._sources import Batch, Function, Layer, Output, Source, select


class SilentSourceError(RuntimeError):
    """A source gave nothing in this step. It may in another."""


class Capture:
    """The sources ``x``, ``y`` and ``weight``, and their hooks during a run."""

    def __init__(self, x: Source, y: Source | None, weight: Source | None) -> None:
        self.sources = {"x": _parse("x", x)}
        for role, source in (("y", y), ("weight", weight)):
            if source is not None:
                self.sources[role] = _parse(role, source)
        if getattr(self.sources.get("weight"), "reduce", None) is not None:
            raise ValueError("weight takes no `reduce`: it follows the layout of x and y.")
        self.armed = False
        self._taps: dict[str, Tap] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "armed": False, "_taps": {}}

    def bind(self, model: nn.Module) -> None:
        """Look the layers up, so that a wrong name fails before any step."""
        self.unbind()
        self._taps = {
            role: Tap(source, find_submodule(model, source.name))
            for role, source in self.sources.items()
            if isinstance(source, Layer)
        }

    def unbind(self) -> None:
        self.end_step()
        self._taps = {}

    def start_step(self, *, armed: bool) -> None:
        self.armed = armed
        for tap in self._taps.values():
            tap.attach(armed=armed)

    def end_step(self) -> None:
        self.armed = False
        for tap in self._taps.values():
            tap.detach()

    @torch.no_grad()
    def rows(self, model: nn.Module, batch: Any, outputs: Any) -> PairedRows | None:
        """The step's rows, or None if a function chose to pass over it."""
        found = {}
        for role, source in self.sources.items():
            tensor = self._fetch(role, model, batch, outputs)
            if tensor is None:
                return None
            reduce = source.reduce if isinstance(source, Layer | Output | Batch) else None
            found[role] = Features(tensor.detach(), reduce, self._origin(role))
        weight = found["weight"].tensor if "weight" in found else None
        return to_rows(found["x"], found.get("y"), weight)

    def describe(self) -> str:
        text = ", ".join(map(self._origin, self.sources))
        if any(getattr(source, "one_hot", None) for source in self.sources.values()):
            text += ", where a label outside range(one_hot) counts as NaN"
        return text

    def _origin(self, role: str) -> str:
        source = self.sources[role]
        return f"{role}={getattr(source, '__name__', source)}"

    def _fetch(self, role: str, model: nn.Module, batch: Any, outputs: Any) -> Tensor | None:
        source = self.sources[role]
        if isinstance(source, Layer):
            return self._tapped(role)
        if isinstance(source, Output):
            if outputs is None or (isinstance(outputs, Mapping) and not outputs):
                raise SilentSourceError(f"{self._origin(role)}: the step returned nothing.")
            return select(source, outputs)
        if isinstance(source, Batch):
            tensor = select(source, batch)
            if source.one_hot is None:
                return tensor
            columns = one_hot(tensor, source.one_hot, self._origin(role))
            return columns.movedim(-1, 1) if source.reduce in PER_PIXEL else columns
        value = source(model, batch, outputs)
        if isinstance(value, np.ndarray):
            return torch.from_numpy(value.copy())
        if value is None or isinstance(value, Tensor):
            return value
        raise TypeError(
            f"{self._origin(role)} returned a {type(value).__name__}. It must return a tensor, "
            "or None to pass over the step."
        )

    def _tapped(self, role: str) -> Tensor:
        tap = self._taps[role]
        if tap.error is not None:
            raise tap.error
        if tap.value is not None:
            return tap.value
        if tap.calls:
            raise SilentSourceError(
                f"{self._origin(role)}: the layer ran {tap.calls} time(s) in the step, and `call` "
                "counts from 0."
            )
        raise SilentSourceError(
            f"{self._origin(role)}: the layer's hook did not fire. The step must call it as "
            "`layer(...)`, not `layer.forward(...)`. If a compiled model ran before the Trainer "
            "got it, call `torch.compiler.reset()` first."
        )


def _parse(role: str, source: Source) -> Layer | Output | Batch | Function:
    if isinstance(source, str):
        return Layer(source)
    if isinstance(source, nn.Module | type) or not (
        isinstance(source, Layer | Output | Batch) or callable(source)
    ):
        raise TypeError(
            f"{role} must be a submodule's name, a Layer(...), Output(...) or Batch(...), or a "
            f"function of (module, batch, outputs), got a value of type {type(source).__name__}."
        )
    return source
