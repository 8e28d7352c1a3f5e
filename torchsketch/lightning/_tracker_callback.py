"""The callback that keeps a sketch for each of many layers."""

import os
from collections.abc import Callable
from typing import Any, cast

from lightning.pytorch import LightningModule, Trainer

from torchsketch import Sketch
from torchsketch.capture._sources import Layers, Masks, Reduce, SourceUnavailableError
from torchsketch.capture._tracker_hooks import TrackerHooks
from torchsketch.capture.hooks._forward import NOT_FIRED_ADVICE
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._base import WindowCallback
from torchsketch.lightning._heads import NamesOrFunctions, SketchEvaluator
from torchsketch.lightning._paired import qualified_name
from torchsketch.lightning._window import Window
from torchsketch.tracking._store import LayerSketchStore
from torchsketch.tracking._templates import SketchTemplate


class TrackerCallback(WindowCallback):
    """Keep the second moment of each of many layers, and log metrics of each. It only watches.

    At each read it logs ``{name}/{layer}/{metric}`` for every layer that has rows.

    Args:
        layers: As for :class:`Tracker`, and likewise the keywords up to ``max_bytes``.
        metrics: Names from ``torchsketch.metrics``, or functions of a sketch.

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
        sketch: SketchTemplate = None,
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
        remedy = "Each layer is one view. Compare layers with SimilarityCallback."
        self._evaluator.require_blocks(["xx"], remedy)
        self._hooks = TrackerHooks(
            layers, of, mask, reduce, when, self._warn, reports_call_ends=False
        )
        store = LayerSketchStore(sketch, max_bytes, needs_tail=self._evaluator.needs_tail)
        self._set_window(Window(store, {}))
        self._drop_step: Callable[[], None] | None = None

    @property
    def sketches(self) -> dict[str, Sketch]:
        """Each layer's sketch at the latest read, merged over ranks."""
        self._receive_from_workers()
        return dict(self._latest.sketches)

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
        if self._drop_step is not None:  # a checkpoint may follow, whose run takes this step again
            self._drop_step()
        self._drop_step = None

    def _prepare_window(self, trainer: Trainer, stage: str, number: int) -> None:
        """Connect the hooks to the window's sketches, and set a savepoint for an exception."""
        super()._prepare_window(trainer, stage, number)
        self._hooks.sink = store = cast(LayerSketchStore, self._window.sketches)
        store.declare(self._hooks.layers)
        self._drop_step = store.savepoint()

    def _add_rows(self, model: LightningModule, batch: Any, outputs: Any) -> bool:
        """Step the sketches on the rows that the hooks have queued during the step."""
        self._drop_step = None
        (store := cast(LayerSketchStore, self._window.sketches)).end_call()
        for _, sketch in store.groups() if self._run.steps == 1 else ():
            if sketch.n_samples:
                self._evaluator.check_first_rows(sketch, None)
        self._hooks.warn_of_unknown_padding()
        if not self._hooks.called_layers:
            raise SourceUnavailableError(f"No tracked layer's hook fired. {NOT_FIRED_ADVICE}")
        return True

    def _end_epoch(self, trainer: Trainer, stage: str, *, in_loop: bool = True) -> None:
        self._drop_step = None
        super()._end_epoch(trainer, stage, in_loop=in_loop)
        if self._hooks.called_layers:
            self._hooks.warn_of_missing_rows()

    def _compute_metrics(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for layers, sketch in self._latest.sketches.groups():
            for metric, value in self._evaluator.compute_metrics(sketch).items():
                found |= {qualified_name(layer, metric): value for layer in layers}
        return found
