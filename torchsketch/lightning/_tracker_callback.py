"""The callback that keeps a sketch for each of many layers."""

import os
from collections.abc import Callable
from typing import Any, cast

from lightning.pytorch import LightningModule, Trainer

from torchsketch import Sketch
from torchsketch._eager import eager
from torchsketch.capture._sources import Layers, Masks, Reduce, Source, SourceUnavailableError
from torchsketch.capture._tracker_hooks import TrackerHooks
from torchsketch.capture.hooks._forward import NOT_FIRED_ADVICE
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._base import WindowCallback
from torchsketch.lightning._heads import NamesOrFunctions, SketchEvaluator
from torchsketch.lightning._paired import qualified_name
from torchsketch.lightning._window import Window
from torchsketch.tracking._store import LayerSketchStore
from torchsketch.tracking._templates import PairedTemplate, SketchArgument


class TrackerCallback(WindowCallback):
    """Keep the second moment of each of many layers, and log metrics of each. It only watches.

    At each read it logs ``{name}/{layer}/{metric}`` for every layer that has rows.

    Args:
        layers: As for :class:`Tracker`, and likewise the keywords up to ``max_bytes``. A source
            of ``y`` reads the step's batch and outputs.
        metrics: Names from ``torchsketch.metrics``, or functions of a sketch. With a ``y``, the
            default sketch also keeps yy if one of those names needs it.

    The other keywords are those of :class:`SketchCallback`.

    >>> from torch import nn
    >>> callback = TrackerCallback(nn.Linear, metrics="effective_rank")
    >>> callback.sketches, callback.metrics  # until a Trainer has run it
    ({}, {})
    """

    _KIND = "TrackerCallback"
    _HOOKS_ADD_ROWS = True

    _hooks: TrackerHooks

    def __init__(
        self,
        layers: Layers,
        *,
        of: str = "output",
        y: Source | None = None,
        sketch: SketchArgument = None,
        mask: Masks = None,
        reduce: Reduce = None,
        when: str | None = None,
        max_bytes: int | None = None,
        metrics: NamesOrFunctions = (),
        components: int = 8,
        stage: str = "train",
        window: str = "epoch",
        every_n_steps: int = 1,
        read_every_n_steps: int | None = None,
        name: str = "layers",
    ) -> None:
        super().__init__(name, stage, window, every_n_steps, read_every_n_steps)
        self._evaluator = SketchEvaluator((), metrics, components, False, self._warn)
        if y is None:
            remedy = "Pass a second view as `y`, or compare layers with SimilarityCallback."
            self._evaluator.require_blocks(["xx"], remedy)
        self._hooks = TrackerHooks(
            layers, of, y, mask, reduce, when, self._warn, reports_call_ends=False
        )
        template = sketch if y is None else self._paired_template(sketch)
        store = LayerSketchStore(template, max_bytes, needs_tail=self._evaluator.needs_tail)
        self._set_window(Window(store, {}))
        self._drop_step: Callable[[], None] | None = None

    @property
    def sketches(self) -> dict[str, Sketch]:
        """Each layer's sketch at the latest read, merged over ranks."""
        self._receive_from_workers()
        return dict(self._latest.sketches)

    @eager
    def set_y(self, y: Any) -> None:
        """Give the y of the layers' calls until the step ends, as :meth:`Tracker.set_y` does.

        The callback needs ``y=Batch()``, so that its checkpoints and all ranks expect two views.
        """
        self._hooks.set_y(y, _refuse_unpaired)

    @staticmethod
    def load_sketches(
        path: str | os.PathLike[str], name: str = "layers", *, weights_only: bool = True
    ) -> dict[str, Sketch]:
        """Read each layer's sketch from a checkpoint, as :meth:`SketchCallback.load_sketch`."""
        return _checkpoint.load_sketch(TrackerCallback._KIND, path, name, weights_only)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        super().on_exception(trainer, pl_module, exception)
        self._hooks.targets.clear(finish=False)
        if self._drop_step is not None:  # a checkpoint may follow, whose run takes this step again
            self._drop_step()
        self._drop_step = None

    def _paired_template(self, sketch: SketchArgument) -> PairedTemplate:
        """The template for two views, whose default has every block that the metrics need."""
        template = PairedTemplate(sketch)
        try:
            self._evaluator.require_blocks(template.blocks, "")
        except ValueError:
            return PairedTemplate(sketch, ("xx", "xy", "yy"))
        return template

    def _start_step(self, trainer: Trainer, stage: str, batch: Any, index: int) -> None:
        # A step that takes `dataloader_iter` has yet to draw its batch. This is the one before.
        batch = None if self._run.counters[stage]._takes_iterator else batch
        super()._start_step(trainer, stage, batch, index)

    def _end_step(self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int) -> None:
        super()._end_step(trainer, stage, outputs, batch, index)
        self._hooks.targets.clear(finish=False)

    def _prepare_window(self, trainer: Trainer, stage: str, number: int) -> None:
        """Connect the hooks to the window's sketches, and set a savepoint for an exception."""
        super()._prepare_window(trainer, stage, number)
        self._hooks.sink = store = cast(LayerSketchStore, self._window.sketches)
        store.declare(self._hooks.layers)
        self._drop_step = store.savepoint()

    def _add_rows(self, model: LightningModule, batch: Any, outputs: Any) -> bool:
        """Step the sketches on the rows that the hooks have queued during the step."""
        self._hooks.targets.end_call((), outputs, batch)
        self._drop_step, store = None, cast(LayerSketchStore, self._window.sketches)
        self._hooks.report_call_end()
        for _, sketch in store.groups() if self._run.steps == 1 else ():
            if sketch.n_samples:
                self._evaluator.check_first_rows(sketch, None)
        if not self._hooks.called_layers:
            raise SourceUnavailableError(f"No tracked layer's hook fired. {NOT_FIRED_ADVICE}")
        return True

    def _end_epoch(self, trainer: Trainer, stage: str, *, in_loop: bool = True) -> None:
        self._drop_step = None
        self._hooks.targets.clear(finish=False)
        super()._end_epoch(trainer, stage, in_loop=in_loop)
        if self._hooks.called_layers:
            self._hooks.warn_of_missing_rows()

    def _compute_metrics(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for layers, sketch in self._latest.sketches.groups():
            for metric, value in self._evaluator.compute_metrics(sketch).items():
                found |= {qualified_name(layer, metric): value for layer in layers}
        return found


def _refuse_unpaired() -> None:
    raise ValueError("set_y needs a callback of two views. Build it with y=Batch().")
