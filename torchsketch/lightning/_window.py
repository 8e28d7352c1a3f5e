"""The rows of the current window: this rank's share, and the latest merge over all ranks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchsketch import LayerSketch, Sketch
from torchsketch.capture._pairing import StepRows
from torchsketch.lightning._placement import Place
from torchsketch.online._base import Online, learns
from torchsketch.stream import _ranks
from torchsketch.stream._sketch import snapshot

_S = TypeVar("_S", bound=Sketch)


@dataclass(frozen=True, eq=False)
class Pooled:
    """The rows of all ranks at one moment. It is the same on every rank."""

    epoch: int | None
    sketch: Sketch
    passes: Mapping[str, Sketch]  # refinement passes or online heads, by the name of the head


class Window:
    """Updates touch only this rank's share. ``pool`` and ``open`` are collectives."""

    def __init__(self, sketch: Sketch, passes: Mapping[str, Sketch]) -> None:
        self._blank = sketch.clone().reset()
        self._place = Place()
        self.restore(Pooled(None, sketch.clone(), passes))

    @property
    def blank(self) -> Sketch:
        """An empty sketch with the window's settings."""
        return self._blank.clone()

    def restore(self, pooled: Pooled) -> None:
        self._pooled = pooled
        self._stale = False
        self._failure: str | None = None
        self.epoch = pooled.epoch
        self.sketch = pooled.sketch.clone()
        self._passes = {name: one.clone() for name, one in pooled.passes.items()}
        self._replicated = True

    def join(self, place: Place) -> bool:
        """Take a place among the ranks, and say whether the rows had to change device.

        After ``restore`` every rank holds the same rows. Only the first keeps them.
        """
        self._place = place
        if not self._replicated:
            return False
        self._replicated = False
        shares = [self.sketch, *self._passes.values()]
        device = self._blank.device or place.device
        moves = any(sketch.device not in (None, device) for sketch in shares)
        if moves:
            for sketch in [*shares, self._pooled.sketch, *self._pooled.passes.values()]:
                sketch.to(device)
        if place.data_rank > 0:
            for sketch in shares:
                sketch.reset()
        return moves

    def open(self, passes: Mapping[str, Sketch]) -> None:
        """Drop the rows so far, and start the given passes."""
        self.sketch = self.blank
        # Sums can be merged only if every rank has the very same basis.
        self._passes = {
            name: _ranks.broadcast(one, None) if self._place.world_size > 1 else one
            for name, one in passes.items()
        }

    def advance(self, epoch: int) -> None:
        """Note a step. Every rank does, with or without rows, so they agree on when to merge."""
        self.epoch = epoch
        self._stale = True

    def update(self, rows: StepRows) -> None:
        if self._failure is not None:
            return
        if isinstance(self.sketch, LayerSketch):
            self.sketch.update(rows)
        else:
            self.sketch.update(**rows)
            for one in self._passes.values():
                # Where the sketch's own head is exact, there is nothing to learn.
                if not isinstance(one, Online) or learns(
                    one, (rows["x"].shape[1], rows["y"].shape[1])
                ):
                    one.update(**rows)

    def defer(self, error: Exception) -> bool:
        """Keep ``error`` for the next merge if raising it now would strand other ranks."""
        if self._place.world_size > 1 and self._failure is None:
            self._failure = f"{type(error).__name__}: {error}"
        return self._place.world_size > 1

    def pool(self) -> Pooled:
        if self._stale:
            counts = self._is_first_copy()
            sketch = self._merge(self.sketch, counts)
            passes = {name: self._merge(one, counts) for name, one in self._passes.items()}
            self._pooled, self._stale = Pooled(self.epoch, sketch, passes), False
        return self._pooled

    def peek(self) -> Pooled:
        """The most that is known without communication."""
        return self.pool() if self._place.world_size == 1 else self._pooled

    def _merge(self, sketch: _S, counts: bool) -> _S:
        if self._place.world_size == 1:  # a process group may still exist, for independent trainers
            return sketch.clone()
        return _ranks.merged(sketch if counts else sketch.clone().reset(), None, self._failure)

    def _is_first_copy(self) -> bool:
        """Of ranks that see the same batches, one counts. They must hold the same rows."""
        if self._place.data_size == self._place.world_size:
            return True
        share = (self._place.data_rank, self._failure is not None, _summary(self.sketch))
        data_ranks, failures, summaries = zip(*_ranks.gather(share, None), strict=True)
        for rank, data_rank in enumerate(data_ranks):
            first = data_ranks.index(data_rank)
            if not any(failures) and not _agree(summaries[first], summaries[rank]):
                raise RuntimeError(
                    f"Ranks {first} and {rank} see the same batches but captured different rows, "
                    "so they hold plain shards of a layer. Name one whose output is replicated, "
                    "or keep it a DTensor, as ColwiseParallel(use_local_output=False) does. "
                    "Dropout needs the same seed on those ranks."
                )
        return data_ranks.index(self._place.data_rank) == dist.get_rank()


def _summary(sketch: Sketch) -> list[Tensor]:
    """For each view, the means and the standard deviations of its features."""
    if not sketch.n_samples:
        return []
    moments = snapshot(sketch).moments
    pairs = zip(moments.means, moments.scatters, strict=True)
    return [torch.stack([mean, (scatter / moments.weight).sqrt()]).cpu() for mean, scatter in pairs]


def _agree(ours: list[Tensor], theirs: list[Tensor]) -> bool:
    if [one.shape for one in ours] != [one.shape for one in theirs]:
        return False
    # Kernels on different devices may round differently, in half precision too.
    return all((a - b).norm() <= 1e-2 * a[1].norm() for a, b in zip(ours, theirs, strict=True))
