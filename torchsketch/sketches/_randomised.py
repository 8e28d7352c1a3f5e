"""What the three unbiased, uncertified sketches have in common."""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from torchsketch._memory import require_memory
from torchsketch.linalg._random import derive
from torchsketch.stream._accumulator import Accumulator, Layout
from torchsketch.stream._engine import Device, Nonfinite
from torchsketch.stream._sketch import Sketch
from torchsketch.stream._stream import Accumulators


class Randomised(Sketch):
    def __init__(
        self,
        size: int,
        *,
        seed: int = 0,
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self._configure(locals())

    @abstractmethod
    def _empty_sample(self, name: str, key: int, zeros: tuple[Tensor, ...]) -> Accumulator:
        """The empty accumulator, given ``size`` zero rows for each view."""

    def _accumulators(self, layout: Layout) -> Accumulators:
        size, step = self._settings["size"], self._schedule(layout).most
        require_memory(
            size * (3 * sum(layout.widths) * layout.dtype.itemsize + 8 * step),
            layout.device,
            f"A sketch of size {size:,} at widths {layout.widths}",
            "Use a smaller size.",
        )
        (block,) = self._blocks(len(layout.widths))
        zeros = tuple(layout.zeros(size, width) for width in layout.widths)
        return {block: self._empty_sample(block, derive(self._settings["seed"]), zeros)}
