"""The base of the online heads: a sketch whose accumulator learns, unless all is exact."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, cast

import torch

from torchsketch import _arguments
from torchsketch._errors import warn
from torchsketch.heads._covariances import Covariances
from torchsketch.heads._frozen import Head, finished
from torchsketch.linalg._precision import full_precision
from torchsketch.linalg._rows import tile_count
from torchsketch.online._learner import Learner, step_rows
from torchsketch.sketches._exact import Total
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._sketch import Device, Nonfinite, Sketch, settings, snapshot
from torchsketch.stream._stream import Parts
from torchsketch.stream._waiting import Schedule

if TYPE_CHECKING:
    from typing_extensions import Self

H = TypeVar("H", bound=Head)


class Online(Sketch, Generic[H]):
    _VIEW_COUNTS = (2,)
    _KEEPS_SPARSE = False
    _NEEDS: ClassVar[tuple[str, ...]]  # the blocks that the exact head is read from

    def __init__(
        self,
        *,
        size: int | None = 128,
        ridge: float = 1e-3,
        seed: int = 0,
        exact_up_to: int = 2048,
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
            "size": None if size is None else _arguments.integer("size", size),
            "ridge": _arguments.real("ridge", ridge, zero=True),
            "seed": _arguments.integer("seed", seed, least=0),
            "exact_up_to": _arguments.integer("exact_up_to", exact_up_to, least=0),
            **self._settings,
        }

    @abstractmethod
    def _learner(self, layout: Layout) -> Learner: ...

    @abstractmethod
    def _exact_head(self, read: Covariances) -> H: ...

    @abstractmethod
    def _learned_head(self, read: Covariances, learner: Any) -> tuple[H, bool]:
        """The head, and whether the order of the rows has spoiled it."""

    def head(self) -> H:
        """The head for every row so far. It changes nothing, and runs no collective."""
        now = snapshot(self)
        with full_precision(now.layout.device):
            if not learns(self, now.layout.widths):
                return self._exact_head(Covariances(dataclasses.replace(now, blocks=self._NEEDS)))
            now = dataclasses.replace(now, stream=now.stream.flushed())
            head, spoiled = self._learned_head(Covariances(now), now.stream.parts["xy"])
        if spoiled:
            warn(
                f"{type(self).__name__} got rows that come in runs, as when sorted by class, or "
                "that drift, so its head may be no better than a sketch's. Shuffle them, or follow "
                "a drift with half_life."
            )
        return finished(head, now)

    def merge(self, other: Sketch) -> Self:
        """Pool the sketches and average what the two have learned. See :meth:`Sketch.merge`."""
        if type(other) is not type(self):
            return super().merge(other)
        ours, theirs = self._flushed(), cast(Online[H], other)._flushed()
        both = self.n_samples and other.n_samples
        self._stream = Sketch.merge(
            ours if both else self.clone(), theirs if both else other
        )._stream
        return self

    def _flushed(self) -> Online[H]:
        copy = self.clone()
        copy._stream = None if self._stream is None else self._stream.flushed()
        return copy

    def _blocks(self, n_views: int) -> tuple[str, ...]:
        return ()

    def _parts(self, layout: Layout) -> Parts:
        if learns(self, layout.widths):
            return {"xy": self._learner(layout)}
        return {block: Total.empty(layout.of_block(block)) for block in self._NEEDS}

    def _schedule(self, layout: Layout) -> Schedule:
        if not learns(self, layout.widths):
            return super()._schedule(layout)
        size = self._settings["size"]
        tiles = tuple(tile_count(w, size, layout.dtype, layout.device) for w in layout.widths)
        return Schedule(step_rows(size), step_rows(size), tiles, fixed=True)


def online_like(sketch: Sketch, kind: type[Online[Any]], **arguments: Any) -> Online[Any]:
    """An empty online head with the settings of ``sketch``, so that it is exact when that is."""
    given = settings(sketch)
    return kind(
        **arguments,
        **{name: given[name] for name in ("center", "half_life", "nonfinite")},
        size=sketch.size,
        exact_up_to=given.get("exact_up_to", 0),
        seed=given.get("seed", 0),
        dtype=sketch.dtype,
        device=sketch.device,
    )


def learns(online: Online[Any], widths: tuple[int, ...]) -> bool:
    """Whether views of these widths are too wide for the exact head."""
    widest = max(widths) if "yy" in online._NEEDS else widths[0]
    return online.size is not None and widest > online._settings["exact_up_to"]
