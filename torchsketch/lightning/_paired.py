"""The sketches of the callbacks that pair the rows of several sources after each step."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from torchsketch import LayerSketch, Sketch
from torchsketch.capture.rows._pairing import StepRows
from torchsketch.tracking._by_layer import SketchesByLayer
from torchsketch.tracking._templates import SketchTemplates

if TYPE_CHECKING:
    from typing_extensions import Self

SINGLE = ""  # the layer name of a callback's only sketch


class PairedSketches(SketchesByLayer):
    """A sketch for each selected layer, or with ``is_single`` one that is named ``SINGLE``.

    All have the settings of ``sketch``. A single one starts with its rows too, is saved as a plain
    sketch, and names no layer in its errors.
    """

    def __init__(self, sketch: Sketch, *, is_single: bool) -> None:
        super().__init__(SketchTemplates(sketch, needs_tail=False, paired=True))
        self.is_single = is_single
        if is_single:
            self._sketches = {SINGLE: sketch.clone()}

    def add(self, layer: str, rows: StepRows) -> None:
        """Add a step's rows to a layer's sketch. Any refusal is raised later."""
        if isinstance(self._sketches[layer], LayerSketch):
            self.update(layer, lambda sketch: sketch.update(rows))
        else:
            self.update(layer, lambda sketch: sketch.update(**rows))

    def savepoint(self) -> Callable[[], None]:
        """Return a function that drops the rows which are added after now."""
        # `add` replaces a sketch, and never changes its rows.
        return partial(setattr, self, "_sketches", dict(self._sketches))

    def reset(self) -> Self:
        """Forget the rows, but not the loaded settings, which the other ranks merge by."""
        self._sketches = self._map_distinct(lambda sketch: sketch.clone().reset())
        self._forget_step()
        return self

    def merge(self, other: SketchesByLayer) -> Self:
        if not self.is_single:
            return super().merge(other)
        self._sketches = {SINGLE: self[SINGLE].merge(other[SINGLE])}
        return self

    def _raise_refusal(self) -> None:
        """Raise, once, for rows that a sketch has refused."""
        if self.is_single and self._refused:
            raise ValueError(self._refused.pop(SINGLE))
        super()._raise_refusal()


def is_single(sketches: SketchesByLayer) -> bool:
    """Whether ``sketches`` stands for one plain sketch, and not for a selection of layers."""
    return isinstance(sketches, PairedSketches) and sketches.is_single


def qualified_name(layer: str, name: str) -> str:
    """``"<layer>/<name>"`` for a layer's head or metric, or just ``name`` for a single sketch's."""
    return f"{layer}/{name}" if layer else name
