"""The window of rows that a callback sketches: this rank's part, and the merge over all ranks."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from torch import Tensor

from torchsketch import Sketch
from torchsketch.capture.rows._pairing import StepRows
from torchsketch.stream import _collectives
from torchsketch.stream._intake import checked_late
from torchsketch.stream._sketch import snapshot
from torchsketch.tracking._by_layer import SketchesByLayer

# How far the feature statistics of ranks that see the same batches may differ, relative to the
# standard deviations. A judgement: above the rounding of bfloat16 (4e-3), which kernels on
# different devices need not share, and far below the difference between two shards of a layer.
_REPLICA_TOLERANCE = 1e-2


Add = Callable[..., None]  # of a sketch and one step's `rows`
Held = Sketch | SketchesByLayer  # one sketch, or one for each of several layers


def by_layer(held: Held) -> Mapping[str, Sketch]:
    """A single sketch goes by the name ``""``."""
    return {"": held} if isinstance(held, Sketch) else held


def of_layer(layer: str, name: str) -> str:
    """The name of a layer's head, metric or pass."""
    return f"{layer}/{name}" if layer else name


@dataclass(frozen=True, eq=False)
class WindowState:
    """A window merged over all ranks at one moment. It is the same on every rank."""

    epoch: int | None
    sketch: Held
    passes: Mapping[str, Sketch]  # the state of each pass, by its layer's name for its head


class Pass(Protocol):
    """A way to improve one head by also running over the window's rows.

    Its ``state`` is a sketch, which the window holds, merges and saves. A pass with no state is
    idle until the next window.
    """

    def resume(self, saved: Sketch | None, template: Sketch) -> Sketch | None:
        """The state to go on from, which is ``saved`` if that suits this pass and ``template``."""

    def start(
        self, last: Sketch | None, sketch: Sketch, template: Sketch, head: Callable[[], Any]
    ) -> Sketch | None:
        """The state for a new window, whose sketch will be like ``template``.

        ``last``, ``sketch`` and ``head()`` are the previous window's state, sketch and head.
        """

    def update(self, state: Sketch, rows: StepRows) -> None:
        """Add a step's rows to ``state``."""

    def head(self, state: Sketch, sketch: Sketch, fit: Callable[[], Any]) -> Any:
        """The improved head, or else ``fit()``, which is the head from ``sketch`` alone."""


class Topology(NamedTuple):
    """This rank's place among the others.

    Ranks with the same ``data_rank`` see the same batches, as under tensor parallelism.
    """

    world_size: int = 1
    data_rank: int = 0
    data_size: int = 1
    device: torch.device | None = None

    @classmethod
    def of(cls, trainer: Trainer) -> "Topology":
        strategy = trainer.strategy
        if trainer.world_size == 1:
            return cls(device=strategy.root_device)
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                f"{type(strategy).__name__} has {trainer.world_size} ranks but no "
                "torch.distributed process group, which the callback needs to merge their "
                "sketches. Call torch.distributed.init_process_group first (on XLA, with "
                "init_method='xla://'), or use one device."
            )
        sampler = getattr(strategy, "distributed_sampler_kwargs", None) or {}
        rank, size = sampler.get("rank", trainer.global_rank), sampler.get("num_replicas")
        return cls(trainer.world_size, rank, size or trainer.world_size, strategy.root_device)


class Window:
    """The sketch and the passes of the rows that the next read will cover.

    ``update`` touches only this rank's part. ``merge`` and ``restart`` are collectives.

    Args:
        sketch: The settings, and any rows to start from. It is copied.
        passes: By the name of the head that each improves. Every layer takes each of them.
    """

    sketch: Held  # this rank's part
    epoch: int | None  # of the latest step
    _states: dict[str, Sketch]  # this rank's part of each active pass
    _merged: WindowState  # the latest merge
    _stale: bool  # there has been a step since that merge
    _replicated: bool  # every rank holds all the rows, as after a load
    _failure: str | None  # a deferred error

    def __init__(self, sketch: Held, passes: Mapping[str, Pass]) -> None:
        self._blank = sketch.clone().reset()
        self._passes = passes
        self._layers: Sequence[str] = ()
        self._topology = Topology()
        self.load(WindowState(None, sketch.clone(), {}))

    @property
    def blank(self) -> Held:
        """An empty sketch with the window's settings."""
        return self._blank.clone()

    def declare(self, layers: Sequence[str]) -> None:
        """Keep a sketch and passes for each of these layers, in this window and all later ones."""
        self._layers = layers
        self._add_layers()

    def load(self, saved: WindowState) -> None:
        """Go on from a saved state, without those of its passes that had other settings."""
        passes = self._resumed(saved.passes, saved.sketch)
        self._set(WindowState(saved.epoch, saved.sketch, passes))

    def leave_ranks(self) -> None:
        """Fall back to the latest merge, ready to be distributed over other ranks."""
        self._set(self.peek())

    def distribute(self, topology: Topology) -> bool:
        """Take this rank's part of a state that all ranks hold. Return whether it changed device.

        The first data-parallel rank keeps the rows, so that a merge counts them once. Further
        calls only note the topology, until a state is loaded again.
        """
        self._topology = topology
        if not self._replicated:
            return False
        self._replicated = False
        local: list[Held] = [self.sketch, *self._states.values()]
        device = self._blank.device or topology.device
        moves = any(sketch.device not in (None, device) for sketch in local)
        if moves:
            for sketch in [*local, self._merged.sketch, *self._merged.passes.values()]:
                sketch.to(device)
        for sketch in local if topology.data_size > 1 else ():
            if topology.data_rank > 0:
                sketch.reset()
            sketch._mark_resumed()
        return moves

    def restart(self, fit_heads: Callable[[WindowState], Mapping[str, Any]]) -> None:
        """Drop the rows, and start new passes. ``fit_heads`` is called only if a pass needs it."""
        last = self.merge() if self._passes else self._merged
        heads = functools.cache(lambda: fit_heads(last))
        self.sketch, self._states = self.blank, {}

        def head(name: str) -> Any:
            return heads().get(name)

        for name, layer, one in self._each_pass(last.sketch):
            before = last.passes.get(name), by_layer(last.sketch)[layer]
            state = one.start(*before, self._template(layer), functools.partial(head, name))
            if state is not None:
                # States can be merged only if every rank starts from the very same basis.
                alone = self._topology.world_size == 1
                self._states[name] = state if alone else _collectives.broadcast(state, None)
        self._add_layers()

    def mark_step(self, epoch: int) -> None:
        """Make the latest merge stale. Every rank calls it, so they agree on when to merge."""
        self.epoch = epoch
        self._stale = True

    def update(self, rows: Mapping[str, StepRows], add: Add) -> None:
        """``rows`` are by layer, and ``add`` gives one layer's to its sketch."""
        if self._failure is not None:
            return
        try:
            with checked_late():
                for layer, own in rows.items():
                    if isinstance(self.sketch, SketchesByLayer):
                        self.sketch.update(layer, functools.partial(add, rows=own))
                    else:
                        add(self.sketch, own)
                for name, layer, one in self._each_pass(self.sketch):
                    if name in self._states and layer in rows:
                        one.update(self._states[name], rows[layer])
        finally:  # the sketch's own error says more than a pass's for the same rows
            self.sketch._report()

    def settle(self) -> None:
        """Check every batch so far, and raise if one was refused. A pass may refuse more."""
        errors = []
        for held in (self.sketch, *self._states.values()):
            try:
                held._settle()
            except ValueError as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def drain(self) -> None:
        """Take the steps that a saved state has taken, so that a resumed run agrees to the bit."""
        if self._topology.world_size == 1:
            self.sketch._drain()
            for state in self._states.values():
                state._drain()

    def defer(self, error: Exception) -> bool:
        """Have all ranks raise ``error`` at the next merge. Return False if there is only one.

        A rank that raised alone would leave the others waiting in a collective.
        """
        if self._topology.world_size > 1 and self._failure is None:
            self._failure = f"{type(error).__name__}: {error}"
        return self._topology.world_size > 1

    def merge(self) -> WindowState:
        """The window over all ranks. With no step since the last merge, it is the same object."""
        if self._stale:
            counts = self._is_first_replica()
            sketch = self._merge_one(self.sketch, counts)
            passes = {name: self._merge_one(one, counts) for name, one in self._states.items()}
            self._merged, self._stale = WindowState(self.epoch, sketch, passes), False
        return self._merged

    def peek(self) -> WindowState:
        """The latest state that is known without a collective."""
        return self.merge() if self._topology.world_size == 1 else self._merged

    def _set(self, state: WindowState) -> None:
        self._merged, self._stale, self._replicated = state, False, True
        self._failure = None
        self.epoch, self.sketch = state.epoch, state.sketch.clone()
        self._states = {name: one.clone() for name, one in state.passes.items()}
        self._add_layers()

    def _add_layers(self) -> None:
        if self._layers and isinstance(self.sketch, SketchesByLayer):
            self.sketch.declare(dict.fromkeys(self._layers))
            self._states = self._resumed({}, self.sketch) | self._states

    def _each_pass(self, held: Held) -> Iterator[tuple[str, str, Pass]]:
        """The name of its state, its layer, and the pass."""
        for layer in by_layer(held) if self._passes else ():
            yield from ((of_layer(layer, name), layer, one) for name, one in self._passes.items())

    def _template(self, layer: str) -> Sketch:
        return self._blank if isinstance(self._blank, Sketch) else self._blank.template(layer)

    def _resumed(self, saved: Mapping[str, Sketch], held: Held) -> dict[str, Sketch]:
        states = {
            name: one.resume(saved.get(name), self._template(layer))
            for name, layer, one in self._each_pass(held)
        }
        return {name: state for name, state in states.items() if state is not None}

    def _merge_one(self, sketch: Any, counts: bool) -> Any:
        own = sketch.clone()._drain() if counts else sketch.clone().reset()
        with contextlib.suppress(ValueError):  # the window's own sketch reports a refused batch
            own._report()
        alone = self._topology.world_size == 1  # independent Trainers may share a process group
        return own if alone else _collectives.merged(own, None, self._failure)

    def _is_first_replica(self) -> bool:
        """Whether this is the first of the ranks that see its batches, whose rows alone count.

        It raises if such ranks hold different rows. A collective.
        """
        if self._topology.data_size == self._topology.world_size:
            return True
        local = (self._topology.data_rank, self._failure is not None, _summary(self.sketch))
        data_ranks, failures, summaries = zip(*_collectives.gather(local, None), strict=True)
        for rank, data_rank in enumerate(data_ranks):
            first = data_ranks.index(data_rank)
            if not any(failures) and not _agree(summaries[first], summaries[rank]):
                raise RuntimeError(
                    f"Ranks {first} and {rank} see the same batches but captured different rows, "
                    "so they hold plain shards of a layer. Name one whose output is replicated, "
                    "or keep it a DTensor, as ColwiseParallel(use_local_output=False) does. "
                    "Dropout needs the same seed on those ranks."
                )
        return data_ranks.index(self._topology.data_rank) == dist.get_rank()


def _summary(sketch: Held) -> list[Tensor]:
    """For each view, the means and the standard deviations of its features."""
    if isinstance(sketch, SketchesByLayer):
        return [part for layer in sketch.values() for part in _summary(layer)]
    if not sketch.n_samples:
        return []
    moments = snapshot(sketch).moments
    pairs = zip(moments.means, moments.scatters, strict=True)
    return [torch.stack([mean, (scatter / moments.weight).sqrt()]).cpu() for mean, scatter in pairs]


def _agree(ours: list[Tensor], theirs: list[Tensor]) -> bool:
    if [one.shape for one in ours] != [one.shape for one in theirs]:
        return False
    pairs = zip(ours, theirs, strict=True)
    return all((a - b).norm() <= _REPLICA_TOLERANCE * a[1].norm() for a, b in pairs)
