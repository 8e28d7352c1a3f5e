"""The public context manager that keeps a sketch for each of many layers."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from torch import nn
from torch.amp import GradScaler

from torchsketch import _format
from torchsketch._eager import eager
from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import Layers, Masks, Reduce, Source
from torchsketch.capture._submodules import check_model
from torchsketch.capture._tracker_hooks import TrackerHooks
from torchsketch.stream._sketch import Sketch
from torchsketch.tracking._store import LayerSketchStore
from torchsketch.tracking._templates import PairedTemplate, SketchArgument

if TYPE_CHECKING:
    from typing_extensions import Self


class Tracker(Mapping[str, Sketch]):
    """Keep the second moment of each of many layers, while a model runs inside a ``with`` block.

    It maps the layers' names to their sketches, each a copy that is the caller's own. Every call of
    a layer counts, except one that activation checkpointing repeats. The hooks change no result.

    Args:
        model: The module to watch. For several, pass an ``nn.ModuleDict``.
        layers: A module type, a name, a pattern, a function of ``(name, module)``, or a sequence of
            those. In a pattern, ``*`` is one part of a name and ``**`` is any number of parts. A
            :class:`Layer` of one has options of its own, and takes the rest from the keywords.
        of: ``"output"``, ``"input"``, or ``"gradient"`` for the loss's with respect to the output.
        y: A second view. ``"gradient"``, ``"input"`` and ``"output"`` are each layer's own. A
            :class:`Batch` is an argument of the model's call, or what :meth:`set_y` gives. It may
            also be one :class:`Layer`, an :class:`Output` or a function, as in :class:`Recorder`.
            A y with a row for each sample is repeated for its tokens or pixels.
        sketch: The settings for each layer's sketch, or a function of ``(name, module)`` that
            returns them. The default is ``MomentSketch(tail=True)``. With a y it keeps xx and xy.
        mask: The name of an argument of the model, such as ``"attention_mask"``, or a source. It
            drops the padding from each layer that works on the input which it describes. In a
            dict of masks by selection, the first that matches a layer wins, and none means no mask.
        reduce: As in :class:`Layer`. With None, each token or pixel is a row, and the layers'
            types say which axis holds the features.
        when: ``"train"`` or ``"eval"``, to count only the calls in that mode of the model.
        scaler: The ``GradScaler`` whose factor is taken out of every gradient. Without one, a
            Tracker of gradients wraps ``GradScaler.scale`` while it is open, to find the factor.
        max_bytes: The memory that waiting rows and steps may take beside the sketches. With more,
            more layers step together. The default is 256 MiB, or on a CUDA GPU up to an eighth of
            the memory that is free when the first rows come.

    Example:
        >>> import torch, torchsketch as ts
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 32), torch.nn.Linear(32, 4))
        >>> with ts.Tracker(model, torch.nn.Linear, of="input") as tracker:
        ...     for batch in torch.randn(5, 20, 8):
        ...         _ = model(batch)
        >>> {name: round(ts.metrics.effective_rank(one)) for name, one in tracker.items()}
        {'0': 8, '1': 8}
    """

    # A Mapping would compare contents, and so have no hash.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(
        self,
        model: nn.Module,
        layers: Layers,
        *,
        of: str = "output",
        y: Source | None = None,
        sketch: SketchArgument = None,
        mask: Masks = None,
        reduce: Reduce = None,
        when: str | None = None,
        scaler: GradScaler | None = None,
        max_bytes: int | None = None,
    ) -> None:
        if not isinstance(scaler, GradScaler | None):
            raise TypeError(f"scaler must be a torch.amp.GradScaler or None, got {scaler!r}.")
        self._scaler = scaler
        self._model, self._template, self._max_bytes = check_model(model), sketch, max_bytes
        self._moves: tuple[tuple[Any, Any], ...] = ()  # the arguments of `to`, for a store of pairs
        self._store = LayerSketchStore(sketch if y is None else PairedTemplate(sketch), max_bytes)
        self._hooks = TrackerHooks(
            layers, of, y, mask, reduce, when, WarnOnce("Tracker"), reports_call_ends=True
        )
        self._hooks.bind(model)
        self._store.declare(self._hooks.layers)

    def __enter__(self) -> Self:
        if self._hooks.enabled:
            raise RuntimeError("This Tracker is open already. Use one `with` block at a time.")
        # The binding from construction serves once, unless a layer has been replaced since.
        if self._hooks.sink is not None or not self._hooks.is_bound_to_current_layers():
            self._hooks.bind(self._model)
            self._store.declare(self._hooks.layers)
        self._hooks.sink = self._store
        self._hooks.start_step(enabled=True, find_scalers=self._scaler is None)
        self._hooks.loss_scale.scaler = self._scaler
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._hooks.end_step()
        self._hooks.targets.clear(finish=kind is None)
        if kind is not None:  # the next read takes the rows that wait
            return
        self._store._drain()._raise_refusal()
        self._hooks.warn_of_unknown_padding()
        self._hooks.warn_of_missing_rows()

    def __getitem__(self, name: str) -> Sketch:
        if name not in self:
            raise KeyError(f"{name!r} is not tracked. The first layers are {list(self)[:5]}.")
        return self._store[name]

    def __contains__(self, name: object) -> bool:
        return name in self._store

    def __iter__(self) -> Iterator[str]:
        return iter(self._store)

    def __len__(self) -> int:
        return len(self._store)

    def __repr__(self) -> str:
        return f"<Tracker of {len(self)} layers, with up to {self._store.n_samples:,} rows>"

    @property
    def nbytes(self) -> int:
        """The bytes held. Layers that are given the same tensor share a sketch, counted once."""
        return self._store.nbytes

    @eager
    def set_y(self, y: Any) -> Self:
        """Give the y of the model's next call, where the model is not given it. It is copied.

        It has a row for each sample, token or pixel. If the tracker's ``y`` is a :class:`Batch`,
        its options apply, such as ``one_hot``. A call that has no y gives no rows, with a warning.
        """
        self._hooks.set_y(y, self._start_pairs)
        return self

    def reset(self) -> Self:
        """Forget every row."""
        self._store.reset()
        return self

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move every sketch in place, as :meth:`Sketch.to` does."""
        self._store.to(*args, **kwargs)
        self._moves += ((args, kwargs),)
        return self

    def state_dict(self) -> dict[str, Any]:
        """A copy of all the sketches. ``from_state_dict`` opens it as a dict, with no model."""
        self._store._check_all()
        return _format.for_rank(self._store._state(), replicated=self._store._is_replicated)

    def load_state_dict(self, state: Mapping[str, Any]) -> Self:
        """Replace the sketches with those of ``state``, whose layers and settings must match."""
        needs_set_y = self._hooks.y is None and _holds_pairs(state)
        store = self._store_of_pairs() if needs_set_y else self._store
        loaded = store.clone().load_state_dict(state)
        if set(loaded) != set(self):
            missing, extra = (
                sorted(set(a) - set(b))[:5] for a, b in ((self, loaded), (loaded, self))
            )
            raise ValueError(
                f"The state is of other layers: it lacks {missing} and adds {extra}. Track the "
                "same layers, or open it with torchsketch.from_state_dict."
            )
        store.take(loaded)
        if needs_set_y:
            self._use_store(store)
            self._hooks.expect_set_y()
        return self

    def _start_pairs(self) -> None:
        """Turn a tracker that was given no ``y`` into one of pairs, if it has no rows yet."""
        if self._store.n_samples:
            raise ValueError(
                "This Tracker holds rows that have no y. Call reset() before set_y, or build it "
                "with y=Batch(), so that only the calls after set_y count."
            )
        self._use_store(self._store_of_pairs())

    def _store_of_pairs(self) -> LayerSketchStore:
        """An empty store like this tracker's, for two views."""
        store = LayerSketchStore(PairedTemplate(self._template), self._max_bytes)
        store.declare(self._hooks.layers)
        for args, kwargs in self._moves:
            store.to(*args, **kwargs)
        return store

    def _use_store(self, store: LayerSketchStore) -> None:
        self._store = store
        self._hooks.sink = None if self._hooks.sink is None else store

    def _with_store(self, store: LayerSketchStore) -> Self:
        """A closed copy that holds ``store``."""
        tracker = copy.copy(self)
        tracker._store, tracker._hooks = store, copy.copy(self._hooks)
        return tracker


def _holds_pairs(state: Mapping[str, Any]) -> bool:
    """Whether any sketch in a tracker's ``state`` has had a y."""
    try:
        streams = [one["stream"] for one in _format.of_one_rank(state)["sketches"]]
        return any(len(one["widths"]) == 2 for one in streams if one is not None)
    except (KeyError, TypeError):  # loading it says what is wrong
        return False
