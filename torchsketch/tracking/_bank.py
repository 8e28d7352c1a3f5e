"""The sketches of many layers, by name. Layers that get the same rows share one."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchsketch import _format
from torchsketch.sketches._moment_sketch import MomentSketch
from torchsketch.stream._sketch import Sketch
from torchsketch.tracking import _feeding
from torchsketch.tracking._feeding import Piece, Track

if TYPE_CHECKING:
    from typing_extensions import Self

SAVED_CLASS = "Tracker"


class _Move(NamedTuple):
    """A layer went from one track to another with the rows of ``source``. Others may follow it."""

    source: weakref.ref[Tensor]
    version: int | None  # an inference tensor has none
    key: Hashable
    before: weakref.ref[Track]
    after: weakref.ref[Track]


class Bank(Mapping[str, Sketch]):
    """It merges, moves and saves with the methods of a sketch, and is the sink of ``Taps``."""

    _saved_class = SAVED_CLASS
    _moves: dict[tuple[int, int], _Move]  # by the ids of the source and of the track before
    _error: Exception | None

    def __init__(self, template: Sketch | None) -> None:
        if template is None:
            template = MomentSketch(tail=True)
        one_view = isinstance(template, Sketch) and not template._OWN_READS
        if not (one_view and template._takes_views(["x"], 1)):
            raise TypeError(
                "sketch must be a sketch that takes one view, such as MomentSketch() or "
                f"FrequentDirections(64), got {template!r}."
            )
        self._template = template.clone().reset()
        self._tracks: dict[str, Track] = {}
        self._forget_step()

    def __getitem__(self, name: str) -> Sketch:
        self.settle()
        return self._tracks[name].sketch.clone()

    def __contains__(self, name: object) -> bool:
        return name in self._tracks

    def __iter__(self) -> Iterator[str]:
        return iter(self._tracks)

    def __len__(self) -> int:
        return len(self._tracks)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_moves": {}}

    def declare(self, names: Iterable[str]) -> None:
        """Give an empty sketch to each layer that has none."""
        empty = Track(self._template.clone())
        self._tracks = {**dict.fromkeys(names, empty), **self._tracks}

    # Taking rows

    def add(
        self, name: str, source: Tensor, key: Hashable, rows: Callable[[], Tensor], *, scaled: bool
    ) -> None:
        before = self._tracks[name]
        if (after := self._followed(before, source, key, rows)) is None:
            if self._waiting_bytes + source.numel() * source.element_size() > _feeding.BUDGET // 2:
                self._feed()
            if not len(found := rows()):
                return
            after = Track(before.sketch.clone(), [*before.waiting, Piece(found, scaled)])
            self._waiting_bytes += found.nbytes
            refs = weakref.ref(before), weakref.ref(after)
            move = _Move(weakref.ref(source), _version(source), key, *refs)
            self._moves[id(source), id(before)] = move
        self._tracks[name] = after

    def fail(self, error: Exception) -> None:
        self._error = self._error or error

    def settle(self) -> None:
        """Feed all the rows that wait, and then raise the first error since the last time."""
        if self._waiting_bytes:
            self._feed()
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _followed(
        self, before: Track, source: Tensor, key: Hashable, rows: Callable[[], Tensor]
    ) -> Track | None:
        """The track that another layer went to from ``before``, with these very rows."""
        move = self._moves.get((id(source), id(before)))
        if move is None or move.source() is not source or move.before() is not before:
            return None
        after = move.after()
        if after is None or (move.version, move.key) != (_version(source), key):
            return None
        if move.version is None and not (
            after.waiting and torch.equal(after.waiting[-1].rows, rows())
        ):
            return None
        return after

    def _feed(self) -> None:
        errors = _feeding.feed([track for track in self._distinct() if track.waiting])
        self._waiting_bytes = 0
        self._moves = {
            key: move
            for key, move in self._moves.items()
            if move.before() is not None and move.source() is not None
        }
        if names := [name for name, track in self._tracks.items() if track in errors]:
            others = f" and {len(names) - 1} more" * (len(names) > 1)
            error = errors[self._tracks[names[0]]]
            self.fail(
                ValueError(
                    f"The layer {names[0]!r}{others} had rows refused, and all other rows were "
                    f"kept. Its sketch says: {error}"
                )
            )

    def _forget_step(self) -> None:
        self._moves = {}
        self._waiting_bytes = 0
        self._error = None

    def _distinct(self) -> list[Track]:
        return list(dict.fromkeys(self._tracks.values()))

    # As a sketch

    @property
    def device(self) -> torch.device | None:
        devices = (track.sketch.device for track in self._distinct())
        return next(filter(None, devices), self._template.device)

    @property
    def n_samples(self) -> int:
        """The most rows that any layer has."""
        return max((track.sketch.n_samples for track in self._distinct()), default=0)

    @property
    def nbytes(self) -> int:
        return sum(track.sketch.nbytes for track in self._distinct()) + self._waiting_bytes

    def groups(self) -> list[tuple[list[str], Sketch]]:
        """Each distinct sketch, with the layers that share it."""
        self.settle()
        names: dict[Track, list[str]] = {}
        for name, track in self._tracks.items():
            names.setdefault(track, []).append(name)
        return [(own, track.sketch.clone()) for track, own in names.items()]

    def clone(self) -> Self:
        if self._waiting_bytes:
            self._feed()
        bank = copy.copy(self)
        bank._template = self._template.clone()
        bank._tracks = self._mapped(Sketch.clone)
        bank._forget_step()
        return bank

    def reset(self) -> Self:
        self._tracks = dict.fromkeys(self._tracks, Track(self._template.clone()))
        self._forget_step()
        return self

    def to(self, *args: Any, **kwargs: Any) -> Self:
        self.settle()
        template = self._template.clone().to(*args, **kwargs)
        self._tracks = self._mapped(lambda sketch: sketch.clone().to(*args, **kwargs))
        self._template = template
        return self

    def merge(self, other: Bank) -> Self:
        """Layers go on sharing a sketch if they did so on both sides."""
        merged: dict[tuple[Track, Track], Track] = {}
        empty, tracks = Track(self._template), {}
        for name in {**self._tracks, **other._tracks}:
            pair = self._tracks.get(name, empty), other._tracks.get(name, empty)
            if pair not in merged:
                try:
                    merged[pair] = Track(pair[0].sketch.clone().merge(pair[1].sketch))
                except (TypeError, ValueError) as error:
                    raise type(error)(f"The layer {name!r}: {error}") from None
            tracks[name] = merged[pair]
        self._tracks = tracks
        return self

    def take(self, other: Bank) -> None:
        """Replace the sketches by those of ``other``, which has the same layers."""
        self._tracks = {name: other._tracks[name] for name in self._tracks}
        self._forget_step()

    def load_state_dict(self, state: Mapping[str, Any]) -> Self:
        self._tracks = saved_tracks(state, lambda one: self._template.clone().load_state_dict(one))
        self._forget_step()
        return self

    def _state(self) -> dict[str, Any]:
        self.settle()
        places = {track: place for place, track in enumerate(self._distinct())}
        return {
            **_format.header(SAVED_CLASS),
            "layers": {name: places[track] for name, track in self._tracks.items()},
            "sketches": [track.sketch._state() for track in places],
        }

    def _from_state(self, state: Mapping[str, Any]) -> Self:
        """With the saved settings, so that a merge can compare them."""
        bank = type(self)(self._template)
        bank._tracks = saved_tracks(state, self._template._from_state)
        return bank

    @property
    def _is_replicated(self) -> bool:
        used = [track.sketch for track in self._distinct() if track.sketch.n_samples]
        return bool(used) and all(sketch._is_replicated for sketch in used)

    def _mark_replicated(self) -> None:
        for track in self._distinct():
            track.sketch._mark_replicated()

    def _mapped(self, function: Callable[[Sketch], Sketch]) -> dict[str, Track]:
        new = {track: Track(function(track.sketch)) for track in self._distinct()}
        return {name: new[track] for name, track in self._tracks.items()}


def saved_tracks(state: Mapping[str, Any], load: Callable[[Any], Sketch]) -> dict[str, Track]:
    if (name := _format.saved_class(state)) != SAVED_CLASS:
        raise ValueError(f"The state is of a {name}, not a Tracker. Use from_state_dict.")
    state = _format.of_one_rank(state)
    layers: Mapping[Any, Any] = _format.entry(state, "layers", (Mapping,))
    tracks = [Track(load(one)) for one in _format.entry(state, "sketches", list)]
    for layer, place in layers.items():
        if not (isinstance(layer, str) and type(place) is int and 0 <= place < len(tracks)):
            _format.damaged("layers", f"gives {layer!r} the sketch {place!r}")
    return {layer: tracks[place] for layer, place in layers.items()}


def _version(tensor: Tensor) -> int | None:
    """It rises with each write. PyTorch has no public name for it."""
    return None if tensor.is_inference() else tensor._version
