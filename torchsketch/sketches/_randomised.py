"""What the three unbiased, uncertified sketches have in common."""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._memory import require_memory
from torchsketch.linalg._random import derive
from torchsketch.stream._accumulator import Accumulator, Layout
from torchsketch.stream._sketch import Device, Nonfinite, Sketch
from torchsketch.stream._stream import Parts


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
        super().__init__(
            center=center, half_life=half_life, nonfinite=nonfinite, dtype=dtype, device=device
        )
        self._settings = {
            "size": _arguments.integer("size", size),
            "seed": _arguments.integer("seed", seed, least=0),
            **self._settings,
        }

    @abstractmethod
    def _accumulator(self, key: int, zeros: tuple[Tensor, ...]) -> Accumulator:
        """The empty accumulator, given ``size`` zero rows for each view."""

    def _parts(self, layout: Layout) -> Parts:
        size, step = self._settings["size"], self._schedule(layout).most
        require_memory(
            size * (3 * sum(layout.widths) * layout.dtype.itemsize + 8 * step),
            layout.device,
            f"A sketch of size {size:,} at widths {layout.widths}",
            "Use a smaller size.",
        )
        (block,) = self._blocks(len(layout.widths))
        zeros = tuple(layout.zeros(size, width) for width in layout.widths)
        return {block: self._accumulator(derive(self._settings["seed"]), zeros)}
