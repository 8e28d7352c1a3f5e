"""The settings of each tracked layer's sketch: one sketch for all, or a function of the layer."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import nn

from torchsketch import _format
from torchsketch.sketches._moment_sketch import MomentSketch
from torchsketch.stream._sketch import Sketch

SketchArgument = Sketch | Callable[[str, nn.Module], Sketch | None] | None

_ONE_VIEW = (
    "one view, such as MomentSketch() or FrequentDirections(64), got {!r}. For two views pass `y`, "
    "which is Batch() if set_y gives it."
)
_TWO_VIEWS = "x and y, such as MomentSketch() or CooccurringDirections(64), got {!r}."


class PairedTemplate(NamedTuple):
    """The ``template`` of a tracker that has a y, and the ``blocks`` of its default sketch."""

    template: SketchArgument
    blocks: tuple[str, ...] = ("xx", "xy")


SketchTemplate = SketchArgument | PairedTemplate


class SketchTemplates:
    """The empty sketch that each layer starts from. Layers with equal settings get the same one.

    Args:
        template: As ``sketch`` of :class:`Tracker`, or a :class:`PairedTemplate`.
        needs_tail: Whether a monitor will read the tail of each sketch.
        paired: Whether each layer's rows may come with a second view.
    """

    def __init__(self, template: SketchTemplate, *, needs_tail: bool, paired: bool = False) -> None:
        self._needs_tail, self._paired = needs_tail, paired
        self._blocks: tuple[str, ...] | None = None  # of the default, if there is a y
        if isinstance(template, PairedTemplate):
            template, self._blocks = template
        is_function = callable(template) and not isinstance(template, type | Sketch)
        self._function: Any = template if is_function else None
        self._common = None if is_function else self._validate(template, "sketch must be")
        self._by_name: dict[str, Sketch] = {}

    @property
    def device(self) -> torch.device | None:
        return None if self._common is None else self._common.device

    def declare(self, layers: Mapping[str, nn.Module]) -> list[str]:
        """Choose the template of each layer that has none, and return their names."""
        new = [name for name in layers if name not in self._by_name]
        equal: dict[Any, Sketch] = {}
        chosen = {}
        for name in new:
            if (one := self._common) is None:
                given = self._function(name, layers[name])
                one = self._validate(given, f"For the layer {name!r}, sketch must return")
                one = equal.setdefault((type(one), repr(one), one.dtype, one.device), one)
            chosen[name] = one
        self._by_name = self._by_name | chosen
        return new

    def empty(self, names: Iterable[str]) -> dict[str, Sketch]:
        """A new sketch for each layer whose template is known."""
        found = {name: self._by_name.get(name, self._common) for name in names}
        new = {one: one.clone() for one in set(found.values()) if one is not None}
        return {name: new[one] for name, one in found.items() if one is not None}

    def to(self, *args: Any, **kwargs: Any) -> SketchTemplates:
        """A copy on another device, or with another dtype."""
        moved, old = copy.copy(self), {self._common, *self._by_name.values()}
        new: Any = {one: one if one is None else one.clone().to(*args, **kwargs) for one in old}
        moved._common = new[self._common]
        moved._by_name = {name: new[one] for name, one in self._by_name.items()}
        return moved

    def as_saved(self, state: Mapping[str, Any]) -> Sketch:
        """The sketch of ``state``, with the saved settings."""
        own = [type(one) for one in (self._common, *self._by_name.values())]
        return _format.class_of(state, [Sketch], also=own)._from_state(state)

    def load(self, state: Mapping[str, Any]) -> Sketch:
        """The sketch of ``state``, in the common template if there is one, or else as saved."""
        if self._common is not None:
            return self._common.clone().load_state_dict(state)
        return self.as_saved(state)

    def apply_to_loaded(self, sketches: Mapping[str, Sketch]) -> dict[str, Sketch]:
        """Load each layer's saved sketch into a clone of the template that ``sketch=`` gave for it.

        That is needed only if ``sketch`` is a function. It raises if the settings differ.
        """
        adopted, new = dict(sketches), {}
        for name, sketch in sketches.items() if self._common is None else ():
            if (template := self._by_name.get(name)) is None:
                continue
            if (template, sketch) not in new:
                try:
                    new[template, sketch] = template.clone().load_state_dict(sketch.state_dict())
                except ValueError as error:
                    raise ValueError(f"The layer {name!r}: {error}") from None
            adopted[name] = new[template, sketch]
        return adopted

    def _validate(self, template: Any, subject: str) -> Sketch:
        """An empty copy of a given sketch, or an error that starts with ``subject``."""
        template = MomentSketch(blocks=self._blocks, tail=True) if template is None else template
        views = ["x"] if self._blocks is None else ["x", "y"]
        has_blocks = isinstance(template, Sketch) and not template._OWN_READS
        if not (self._paired or (has_blocks and template._takes_views(views, len(views)))):
            wanted = _ONE_VIEW if self._blocks is None else _TWO_VIEWS
            raise TypeError(f"{subject} a sketch that takes {wanted.format(template)}")
        template = template._with_optional("tail") if self._needs_tail else template.clone()
        return template.reset()
