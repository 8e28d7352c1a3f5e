"""The sketches of many layers, by name, which merge, move and save as one sketch does."""

from __future__ import annotations

import copy
import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, cast

import torch

from torchsketch import _format
from torchsketch.stream._sketch import Sketch
from torchsketch.stream._together import Refusals, check_together, held_bytes
from torchsketch.tracking._templates import SketchTemplates

if TYPE_CHECKING:
    from typing_extensions import Self

SAVED_CLASS = "Tracker"

Method = TypeVar("Method", bound=Callable[..., Any])


def locked(method: Method) -> Method:
    """Run a method under the object's lock, since the model and autograd may use many threads."""

    @functools.wraps(method)
    def call_under_lock(self: SketchesByLayer, *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            return method(self, *args, **kwargs)

    return cast(Method, call_under_lock)


class SketchesByLayer(Mapping[str, Sketch]):
    """A sketch for each layer. Layers with the same rows may share one. A lookup gives a copy."""

    _saved_class = SAVED_CLASS
    _refused: dict[str, str]  # why each layer had rows refused, until that has been reported

    def __init__(self, templates: SketchTemplates) -> None:
        self._templates = templates
        self._sketches: dict[str, Sketch] = {}
        self._lock = threading.RLock()
        self._forget_step()

    @locked
    def __getitem__(self, name: str) -> Sketch:
        self._check_all()
        return self._sketches[name].clone()

    def __contains__(self, name: object) -> bool:
        return name in self._sketches

    def __iter__(self) -> Iterator[str]:
        return iter(self._sketches)

    def __len__(self) -> int:
        return len(self._sketches)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def declare(self, layers: Mapping[str, Any]) -> None:
        """Give an empty sketch to each layer that has none. The values are their modules."""
        if new := self._templates.declare(layers):
            loaded = {name: self._sketches[name] for name in new if name in self._sketches}
            self._sketches = self._templates.empty(layers) | self._sketches
            self._sketches |= self._templates.apply_to_loaded(loaded)

    def template(self, name: str) -> Sketch:
        """An empty sketch with the settings of that layer's."""
        return self._templates.empty([name])[name]

    def update(self, name: str, add: Callable[[Sketch], object]) -> None:
        """Have ``add`` give rows to a layer's sketch. Any refusal is raised later."""
        sketch = self._sketches[name] = self._sketches[name].clone()
        try:
            add(sketch)
            sketch._raise_refusal()
        except ValueError as error:
            self._refused.setdefault(name, str(error))

    def _check_waiting_batches(self) -> None:
        """Check the batches that an accelerator has not been asked about yet."""
        self._note_refusals(check_together(self._distinct(), max_bytes=0))  # each on its own

    def _note_refusals(self, refusals: Refusals) -> None:
        """Keep each sketch's refusal under the names of its layers, for ``_raise_refusal``."""
        for name, sketch in self._sketches.items() if refusals else ():
            if sketch in refusals:
                self._refused.setdefault(name, refusals[sketch])

    def _raise_refusal(self) -> None:
        """Raise, once, if any layer's sketch has refused rows."""
        refused, self._refused = self._refused, {}
        for name, why in refused.items():
            others = f" and {len(refused) - 1} more" * (len(refused) > 1)
            raise ValueError(
                f"The layer {name!r}{others} had rows refused, and all other rows were kept. Its "
                f"sketch says: {why}"
            )

    def _check_all(self) -> None:
        """Check every batch so far, and raise if one was refused."""
        self._check_waiting_batches()
        self._raise_refusal()

    def _drain(self) -> Self:
        """Step each sketch on the rows that wait in it."""
        self._check_waiting_batches()
        for sketch in self._distinct():
            sketch._drain()
        return self

    def _forget_step(self) -> None:
        """Drop the refusals that have not been reported."""
        self._refused = {}

    def _distinct(self) -> list[Sketch]:
        """The sketches, with each shared one listed once."""
        return list(dict.fromkeys(self._sketches.values()))

    # As a sketch

    @property
    def device(self) -> torch.device | None:
        return next(filter(None, (one.device for one in self._distinct())), self._templates.device)

    @property
    def n_samples(self) -> int:
        """The most rows that any layer has."""
        self._check_waiting_batches()
        return max((one.n_samples for one in self._distinct()), default=0)

    @property
    def nbytes(self) -> int:
        return held_bytes(self._distinct())

    @locked
    def groups(self) -> list[tuple[list[str], Sketch]]:
        """Each distinct sketch, with the layers that share it."""
        self._check_all()
        names: dict[Sketch, list[str]] = {}
        for name, sketch in self._sketches.items():
            names.setdefault(sketch, []).append(name)
        return [(own, sketch.clone()) for sketch, own in names.items()]

    def outline(self) -> dict[str, tuple[int, int]]:
        """For each layer, a number that it has in common with those that share, and their bytes."""
        found = {one: (place, held_bytes([one])) for place, one in enumerate(self._distinct())}
        return {name: found[sketch] for name, sketch in self._sketches.items()}

    def with_sketches(self, sketches: dict[str, Sketch]) -> Self:
        """A new object with the same templates, which holds ``sketches``."""
        other = copy.copy(self)
        other._templates, other._sketches = copy.copy(self._templates), sketches
        other._forget_step()
        return other

    @locked
    def clone(self) -> Self:
        self._check_waiting_batches()  # so that only this one reports what is refused
        return self.with_sketches(self._map_distinct(Sketch.clone))

    @locked
    def reset(self) -> Self:
        self._sketches = self._templates.empty(self._sketches)
        self._forget_step()
        return self

    @locked
    def to(self, *args: Any, **kwargs: Any) -> Self:
        self._check_all()
        templates = self._templates.to(*args, **kwargs)
        self._sketches = self._map_distinct(lambda sketch: sketch.clone().to(*args, **kwargs))
        self._templates = templates
        return self

    def merge(self, other: SketchesByLayer) -> Self:
        """Take in the rows of ``other``, by layer. Layers that shared on both sides still share."""
        merged: dict[tuple[Sketch | None, Sketch | None], Sketch] = {}
        sketches = {}
        for name, either in {**self._sketches, **other._sketches}.items():
            pair = self._sketches.get(name), other._sketches.get(name)
            if pair not in merged:
                ours, theirs = (either.clone().reset() if p is None else p.clone() for p in pair)
                try:
                    merged[pair] = ours.merge(theirs)
                except (TypeError, ValueError) as error:
                    raise type(error)(f"The layer {name!r}: {error}") from None
            sketches[name] = merged[pair]
        self._sketches = sketches
        return self

    @locked
    def take(self, other: SketchesByLayer) -> None:
        """Replace the sketches by those of ``other``, which has the same layers."""
        self._sketches = {name: other._sketches[name] for name in self._sketches}
        self._forget_step()

    def load_state_dict(self, state: Mapping[str, Any]) -> Self:
        self._sketches = self._templates.apply_to_loaded(load_layers(state, self._templates.load))
        self._forget_step()
        return self

    @locked
    def _state(self) -> dict[str, Any]:
        places = {sketch: place for place, sketch in enumerate(self._drain()._distinct())}
        return {
            **_format.header(SAVED_CLASS),
            "layers": {name: places[sketch] for name, sketch in self._sketches.items()},
            "sketches": [sketch._state() for sketch in places],
        }

    def _from_state(self, state: Mapping[str, Any]) -> Self:
        """A new object from ``state``, with the saved settings so that a merge can compare them."""
        return self.with_sketches(load_layers(state, self._templates.as_saved))

    @property
    def _is_replicated(self) -> bool:
        """Whether every rank holds these very sketches, as after ``all_reduce``."""
        used = [one for one in self._distinct() if one.n_samples]
        return bool(used) and all(sketch._is_replicated for sketch in used)

    def _mark_resumed(self, *, replicated: bool = False) -> None:
        """Tell each sketch that other ranks may start empty from here, or that all hold it."""
        for sketch in self._distinct():
            sketch._mark_resumed(replicated=replicated)

    def _map_distinct(self, function: Callable[[Sketch], Sketch]) -> dict[str, Sketch]:
        """``function`` of each layer's sketch, by layer, called once for a shared sketch."""
        new = {sketch: function(sketch) for sketch in self._distinct()}
        return {name: new[sketch] for name, sketch in self._sketches.items()}


def is_tracker_state(state: Mapping[str, Any]) -> bool:
    return _format.saved_class(state) == SAVED_CLASS


def load_layers(state: Mapping[str, Any], load: Callable[[Any], Sketch]) -> dict[str, Sketch]:
    """Each layer's sketch in a tracker's ``state``, built by ``load``."""
    if (name := _format.saved_class(state)) != SAVED_CLASS:
        raise ValueError(f"The state is of a {name}, not a Tracker. Use from_state_dict.")
    state = _format.of_one_rank(state)
    layers: Mapping[Any, Any] = _format.entry(state, "layers", (Mapping,))
    sketches = list(map(load, _format.entry(state, "sketches", list)))
    for layer, place in layers.items():
        if not (isinstance(layer, str) and type(place) is int and 0 <= place < len(sketches)):
            _format.damaged("layers", f"gives {layer!r} the sketch {place!r}")
    return {layer: sketches[place] for layer, place in layers.items()}
