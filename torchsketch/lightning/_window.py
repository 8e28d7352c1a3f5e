"""The window of rows that a callback sketches: this rank's part, and the merge over all ranks."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, cast

from torchsketch import Sketch
from torchsketch.capture.rows._pairing import StepRows
from torchsketch.lightning._paired import PairedSketches, qualified_name
from torchsketch.lightning._passes import Pass
from torchsketch.lightning._ranks import Topology
from torchsketch.stream import _collectives
from torchsketch.stream._intake import deferred_checks
from torchsketch.tracking._by_layer import SketchesByLayer
from torchsketch.tracking._ranks import merge_in_parts


@dataclass(frozen=True, eq=False)
class WindowState:
    """A window merged over all ranks at one moment. It is the same on every rank."""

    epoch: int | None
    sketches: SketchesByLayer
    passes: Mapping[str, Sketch]  # the state of each pass, by the qualified name of its head


class Window:
    """The sketches and the passes of the rows that the next read will cover.

    ``update`` touches only this rank's part. ``merge`` and ``restart`` are collectives.

    Args:
        sketches: The settings, and any rows to start from. They are copied.
        passes: By the name of the head that each improves. Every layer takes each of them.
        describe_sources: Says where the rows come from, for the error if they are refused.
    """

    sketches: SketchesByLayer  # this rank's part
    epoch: int | None  # of the latest step
    is_replicated: bool  # every rank holds all the rows, as after a load
    _pass_states: dict[str, Sketch]  # this rank's part of each active pass
    _merged: WindowState  # the latest merge
    _stale: bool  # there has been a step since that merge
    _deferred_error: str | None

    def __init__(
        self,
        sketches: SketchesByLayer,
        passes: Mapping[str, Pass],
        describe_sources: Callable[[], str] | None = None,
    ) -> None:
        self._blank = sketches.clone().reset()
        self._passes, self._describe_sources = passes, describe_sources
        self._layers: Sequence[str] = ()
        self._topology = Topology()
        self.load(WindowState(None, sketches.clone(), {}))

    def empty_sketches(self) -> SketchesByLayer:
        return self._blank.clone()

    def declare_layers(self, layers: Sequence[str]) -> None:
        """Keep a sketch and passes for each of these layers, in this window and all later ones."""
        self._layers = layers
        self._add_declared_layers()

    def load(self, saved: WindowState) -> None:
        """Go on from a saved state, without those of its passes that had other settings."""
        passes = self._resume_passes(saved.passes, saved.sketches)
        self._replicate(WindowState(saved.epoch, saved.sketches, passes))

    def revert_to_merge(self) -> None:
        """Replace this rank's part by the latest merge, so that other ranks can take it over."""
        self._replicate(self.peek())

    def distribute(self, topology: Topology) -> bool:
        """Take this rank's part of a state that all ranks hold. Return whether it changed device.

        The first data-parallel rank keeps the rows, so that a merge counts them once. Further
        calls only note the topology, until a state is loaded again.
        """
        self._topology = topology
        if not self.is_replicated:
            return False
        self.is_replicated = False
        local = self._local_parts()
        device = self._blank.device or topology.device
        moves = any(sketch.device not in (None, device) for sketch in local)
        if moves:
            for sketch in [*local, self._merged.sketches, *self._merged.passes.values()]:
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
        self.sketches, self._pass_states = self.empty_sketches(), {}

        def last_head(name: str) -> Any:
            return heads().get(name)

        for name, layer, one in self._each_pass(last.sketches):
            before = last.passes.get(name), last.sketches[layer], self._blank.template(layer)
            if (state := one.start(*before, functools.partial(last_head, name))) is not None:
                # States can be merged only if every rank starts from the very same basis.
                alone = self._topology.world_size == 1
                self._pass_states[name] = state if alone else _collectives.broadcast(state, None)
        self._add_declared_layers()

    def mark_step(self, epoch: int) -> None:
        """Make the latest merge stale. Every rank calls it, so they agree on when to merge."""
        self.epoch, self._stale = epoch, True

    def update(self, rows: Mapping[str, StepRows]) -> None:
        """Add each layer's paired ``rows`` to its sketch and to its passes.

        If some of those refuse the rows, the others keep them. Any other error, or an interrupt,
        leaves all as they were: a checkpoint may follow, and must not hold a part of a step.
        """
        if self._deferred_error is not None:
            return
        sketches, states = cast(PairedSketches, self.sketches), self._pass_states
        restore_sketches, errors = sketches.savepoint(), []
        try:
            self._pass_states = {name: state.clone() for name, state in states.items()}
            with deferred_checks():
                for layer, own in rows.items():
                    sketches.add(layer, own)
                    errors += self._update_passes(layer, own)
        except BaseException:
            restore_sketches()
            self._pass_states = states
            raise
        try:
            sketches._raise_refusal()
        except ValueError as error:  # it says more than a pass's error for the same rows
            errors.insert(0, error)
        if errors:
            self._raise_with_sources(errors[0])

    def check_batches(self) -> None:
        """Wait for an accelerator to check every batch so far, and raise if one was refused."""
        errors = []
        for held in self._local_parts():
            try:
                held._check_all()
            except ValueError as error:
                errors.append(error)
        if errors:
            self._raise_with_sources(errors[0])

    def drain(self) -> None:
        """Step on the queued rows as saving does, so that a resumed run agrees to the bit."""
        if self._topology.world_size == 1:
            for held in self._local_parts():
                held._drain()

    def defer_error(self, error: Exception) -> bool:
        """Have all ranks raise ``error`` at the next merge. Return False if there is only one.

        A rank that raised alone would leave the others waiting in a collective.
        """
        if self._topology.world_size > 1 and self._deferred_error is None:
            self._deferred_error = f"{type(error).__name__}: {error}"
        return self._topology.world_size > 1

    def merge(self) -> WindowState:
        """Merge the window over all ranks. With no step since the last merge, return that one."""
        if self._stale:
            failed = self._deferred_error is not None
            counts = self._topology.is_first_replica(self.sketches, failed=failed)
            sketches = self._all_reduce(self.sketches, counts)
            passes = {n: self._all_reduce(one, counts) for n, one in self._pass_states.items()}
            self._merged, self._stale = WindowState(self.epoch, sketches, passes), False
        return self._merged

    def peek(self) -> WindowState:
        """The latest state that is known without a collective."""
        return self.merge() if self._topology.world_size == 1 else self._merged

    def _update_passes(self, layer: str, rows: StepRows) -> list[ValueError]:
        """Add ``rows`` to a layer's active passes, and return the errors of those that refuse."""
        errors = []
        for head, one in self._passes.items():
            if (state := self._pass_states.get(qualified_name(layer, head))) is not None:
                try:
                    one.update(state, rows)
                except ValueError as error:
                    errors.append(error)
        return errors

    def _local_parts(self) -> list[Sketch | SketchesByLayer]:
        """All that holds this rank's rows: the sketches, and the state of each pass."""
        return [self.sketches, *self._pass_states.values()]

    def _replicate(self, state: WindowState) -> None:
        """Make ``state`` both the latest merge and, until :meth:`distribute`, this rank's part."""
        self._merged, self._stale, self.is_replicated = state, False, True
        self._deferred_error = None
        self.epoch, self.sketches = state.epoch, state.sketches.clone()
        self._pass_states = {name: one.clone() for name, one in state.passes.items()}
        self._add_declared_layers()

    def _add_declared_layers(self) -> None:
        """Give an empty sketch and passes to each declared layer that has none."""
        if self._layers:
            self.sketches.declare(dict.fromkeys(self._layers))
            self._pass_states = self._resume_passes({}, self.sketches) | self._pass_states

    def _each_pass(self, layers: SketchesByLayer) -> Iterator[tuple[str, str, Pass]]:
        """For each layer and pass, yield the name of its state, the layer and the pass."""
        for layer in layers:
            for head, one in self._passes.items():
                yield qualified_name(layer, head), layer, one

    def _resume_passes(
        self, saved: Mapping[str, Sketch], layers: SketchesByLayer
    ) -> dict[str, Sketch]:
        """The state that each layer's passes go on from, given the ``saved`` ones."""
        states = {
            name: one.resume(saved.get(name), self._blank.template(layer))
            for name, layer, one in self._each_pass(layers)
        }
        return {name: state for name, state in states.items() if state is not None}

    def _all_reduce(self, sketch: Any, counts: bool) -> Any:
        """Merge a copy of ``sketch`` over the ranks, with this rank's rows if it ``counts``."""
        own = sketch.clone()._drain() if counts else sketch.clone().reset()
        with contextlib.suppress(ValueError):  # the window's own sketch reports a refused batch
            own._raise_refusal()
        alone = self._topology.world_size == 1  # independent Trainers may share a process group
        merge: Any = _collectives.tree_merge if isinstance(own, Sketch) else merge_in_parts
        return own if alone else merge(own, None, self._deferred_error)

    def _raise_with_sources(self, error: ValueError) -> NoReturn:
        """Raise a sketch's ``error``, and add where its rows came from."""
        if self._describe_sources is None:
            raise error
        raise ValueError(f"{error} The rows came from {self._describe_sources()}.") from error
