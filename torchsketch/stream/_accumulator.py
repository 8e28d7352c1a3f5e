"""The part of a sketch that differs between algorithms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import Floats, Scalar
from torchsketch.linalg._rows import Rows

# The views that feed each block: 0 is x and 1 is y.
VIEWS = {"xx": (0,), "xy": (0, 1), "yy": (1,)}


class Layout(NamedTuple):
    """What the first batch fixes."""

    widths: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device

    def of_block(self, block: str) -> Layout:
        return self._replace(widths=tuple(self.widths[view] for view in VIEWS[block]))

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)


class Trial(NamedTuple):
    """Work on a step that was started before anyone knew whether it would be good."""

    evidence: Tensor  # a few numbers on the device, read together with those of the other blocks
    finish: Callable[
        [Floats, tuple[Rows, ...], float], Accumulator
    ]  # from them, the rows and the decay


class Accumulator(ABC):
    """An immutable summary of XᵀY, or of XᵀX when it is fed one view.

    It is a frozen dataclass whose methods return new instances and never write to a tensor that it
    holds. Rows arrive already checked, weighted and centred. The fields named in ``SAVED`` are its
    saved format: tensors of fixed shape, tuples of them, and non-negative numbers.
    """

    SAVED: ClassVar[tuple[str, ...]]

    @abstractmethod
    def extend(self, views: tuple[Rows, ...], decay: float) -> Accumulator:
        """Scale the product by ``decay`` and add that of ``views``."""

    @abstractmethod
    def merge(self, other: Any) -> Accumulator:
        """Add the product of another accumulator of the same kind."""

    def compact(self) -> Accumulator:
        """Return to the fixed size, dropping any reference to the rows given to ``extend``."""
        return self

    def step(self, views: tuple[Rows, ...], decay: float, weight: float) -> Accumulator:
        """:meth:`extend` for good, by rows of that total ``weight``."""
        return self.extend(views, decay).compact()

    def start_step(self, views: tuple[Rows, ...], decay: Scalar) -> Trial | None:
        """For an algorithm that must read its own results. The rows may yet prove to hold NaN."""
        return None

    @abstractmethod
    def block(self, name: str) -> Block:
        """The product so far. It may alias the accumulator."""
