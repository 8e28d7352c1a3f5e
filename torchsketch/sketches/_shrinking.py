"""The settings that the sketches with a shrink have in common."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

import torch

from torchsketch import _arguments
from torchsketch.linalg._rows import tile_count
from torchsketch.linalg._rules import RULES
from torchsketch.sketches._directions import Directions, longest_shrink
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._sketch import Device, Nonfinite, Sketch
from torchsketch.stream._stream import Parts
from torchsketch.stream._tail import tail_setting
from torchsketch.stream._waiting import Schedule, longest_dense_step

Shrink = Literal["adaptive", "full", "none"]


def shrink_schedule(layout: Layout, size: int, rule: str) -> Schedule:
    """``"full"`` takes ``size`` rows at a time, as in the papers.

    The others wait for twice as many, since shorter steps mostly fall back on the eigenproblem.
    """
    tiles = tuple(tile_count(width, size, layout.dtype, layout.device) for width in layout.widths)
    if rule == "full":
        return Schedule(size, size, tiles, fixed=True)
    block = longest_shrink(size)
    blocks = min(max(2**23 // max(layout.widths) // block, 1), max(4, 512 // block))
    return Schedule(2 * size, longest_dense_step(layout, blocks * block), tiles)


def iteration_settings(seed: int, failure_probability: float) -> dict[str, Any]:
    return {
        "seed": _arguments.integer("seed", seed, least=0),
        "failure_probability": _arguments.real("failure_probability", failure_probability, most=1),
    }


def empty_directions(layout: Layout, settings: dict[str, Any]) -> Directions:
    names = ("size", "shrink", "seed", "failure_probability")
    return Directions.empty(layout, **{name: settings[name] for name in names if name in settings})


class Shrinking(Sketch):
    _KEEPS_SPARSE: ClassVar[bool] = False

    def __init__(
        self,
        size: int,
        *,
        shrink: Shrink = "adaptive",
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(
            center=center, half_life=half_life, nonfinite=nonfinite, dtype=dtype, device=device
        )
        self._settings = {
            "size": _arguments.integer("size", size),
            "shrink": _arguments.choice("shrink", shrink, RULES),
            **self._settings,
        }

    def _parts(self, layout: Layout) -> Parts:
        (block,) = self._blocks(len(layout.widths))
        return {block: empty_directions(layout, self._settings)}

    def _schedule(self, layout: Layout) -> Schedule:
        return shrink_schedule(layout, self._settings["size"], self._settings["shrink"])


class SparseShrinking(Shrinking):
    _KEEPS_SPARSE: ClassVar[bool] = True

    def __init__(
        self,
        size: int,
        *,
        seed: int = 0,
        failure_probability: float = 1e-6,
        shrink: Shrink = "adaptive",
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(
            size,
            shrink=shrink,
            center=center,
            half_life=half_life,
            nonfinite=nonfinite,
            dtype=dtype,
            device=device,
        )
        self._settings |= iteration_settings(seed, failure_probability)


class Frequent(Shrinking):
    """A sketch of each view's own block, which can therefore use a tail."""

    def __init__(
        self,
        size: int,
        *,
        tail: bool = False,
        shrink: Shrink = "adaptive",
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(
            size,
            shrink=shrink,
            center=center,
            half_life=half_life,
            nonfinite=nonfinite,
            dtype=dtype,
            device=device,
        )
        self._settings |= tail_setting(tail)


class SparseFrequent(SparseShrinking):
    def __init__(
        self,
        size: int,
        *,
        tail: bool = False,
        seed: int = 0,
        failure_probability: float = 1e-6,
        shrink: Shrink = "adaptive",
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(
            size,
            seed=seed,
            failure_probability=failure_probability,
            shrink=shrink,
            center=center,
            half_life=half_life,
            nonfinite=nonfinite,
            dtype=dtype,
            device=device,
        )
        self._settings |= tail_setting(tail)
