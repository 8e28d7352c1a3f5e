"""The callback that keeps a sketch for each of many layers."""

import os
from collections.abc import Callable
from typing import Any, cast

from lightning.pytorch import LightningModule, Trainer

from torchsketch import Sketch
from torchsketch.capture._sources import MAX_STEPS_WITHOUT_ROWS, Layers, Masks, Reduce
from torchsketch.capture._tracker_hooks import TrackerHooks
from torchsketch.capture.hooks._forward import NOT_FIRED_ADVICE
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._base import WindowCallback
from torchsketch.lightning._heads import HeadsAndMetrics, Readers
from torchsketch.lightning._reporting import log_scalars
from torchsketch.lightning._window import Window, of_layer
from torchsketch.tracking._store import LayerSketchStore
from torchsketch.tracking._templates import SketchTemplate


class TrackerCallback(WindowCallback):
    """Keep the second moment of each of many layers, and log metrics of each. It only watches.

    At each read it logs ``{name}/{layer}/{metric}`` for every layer that has rows.

    Args:
        layers: As for :class:`Tracker`, and likewise the keywords up to ``when``.
        metrics: Names from ``torchsketch.metrics``, or functions of a sketch.

    The other keywords are those of :class:`SketchCallback`.

    >>> from torch import nn
    >>> callback = TrackerCallback(nn.Linear, metrics="effective_rank")
    >>> callback.sketches, callback.metrics  # until a Trainer has run it
    ({}, {})
    """

    _KIND = "TrackerCallback"

    def __init__(
        self,
        layers: Layers,
        *,
        of: str = "output",
        sketch: SketchTemplate = None,
        mask: Masks = None,
        reduce: Reduce = None,
        when: str | None = None,
        metrics: Readers = (),
        components: int = 8,
        stage: str = "train",
        window: str = "epoch",
        every_n_steps: int = 1,
        read_every_n_steps: int | None = None,
        name: str = "layers",
    ) -> None:
        super().__init__(name, stage, window, every_n_steps, read_every_n_steps)
        self._readers = HeadsAndMetrics((), metrics, components, False, self._warn)
        self._readers.require(
            ["xx"], "Each layer is one view. Compare layers with SimilarityCallback."
        )
        self._tracker_hooks = TrackerHooks(
            layers, of, mask, reduce, when, self._warn, reports_call_ends=False
        )
        store = LayerSketchStore(sketch, needs_tail=self._readers.needs_tail)
        self._attach(self._tracker_hooks, Window(store, {}))
        self._drop_step: Callable[[], None] | None = None

    @property
    def sketches(self) -> dict[str, Sketch]:
        """Each layer's sketch at the latest read, merged over ranks."""
        self._receive_from_workers()
        return dict(cast(LayerSketchStore, self._latest.sketch))

    @staticmethod
    def load_sketches(
        path: str | os.PathLike[str], name: str = "layers", *, weights_only: bool = True
    ) -> dict[str, Sketch]:
        """As :meth:`SketchCallback.load_sketch`, by layer."""
        return _checkpoint.load_sketch(TrackerCallback._KIND, path, name, weights_only)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        super().on_exception(trainer, pl_module, exception)
        if self._drop_step is not None:  # a checkpoint may follow, whose run takes this step again
            self._drop_step()
        self._drop_step = None

    def _on_step_start(
        self, trainer: Trainer, stage: str, batch: Any, index: int, loader: int | None
    ) -> None:
        # Rows reach the sketches during the step, so the window has to be ready before it.
        if self._sketches(trainer, stage):
            self._open_window(trainer, stage, index)
            self._tracker_hooks.sink = store = cast(LayerSketchStore, self._window.sketch)
            store.declare(self._tracker_hooks.layers)
            self._drop_step = store.savepoint()
        self._start_hooks(trainer, stage, batch, enabled=self._is_due(trainer, stage, index))

    def _on_step_end(
        self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int, loader: int | None
    ) -> None:
        self._tracker_hooks.end_step()
        self._drop_step = None
        number = self._run.counters[stage].current(index)
        self._run.counters[stage].finish(batch, index)
        if not self._sketches(trainer, stage):
            return
        self._run.steps += 1
        try:
            cast(LayerSketchStore, self._window.sketch).end_call()
        except Exception as error:
            self._fail(error)
        self._tracker_hooks.warn_of_unknown_padding()
        self._run.got_rows = bool(self._tracker_hooks.called_layers)
        self._run.unavailable = f"No tracked layer's hook fired. {NOT_FIRED_ADVICE}"
        if self._run.steps >= MAX_STEPS_WITHOUT_ROWS:
            self._require_rows()
        self._close_step(trainer, stage, number)

    def _on_epoch_end(self, trainer: Trainer, stage: str, *, in_loop: bool = True) -> None:
        self._drop_step = None
        super()._on_epoch_end(trainer, stage, in_loop=in_loop)
        if self._tracker_hooks.called_layers:
            self._tracker_hooks.warn_of_missing_rows()

    def _compute_metrics(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for names, sketch in cast(LayerSketchStore, self._latest.sketch).groups():
            for metric, value in self._readers.metrics(sketch).items():
                found |= {of_layer(name, metric): value for name in names}
        return found

    def _log(self, trainer: Trainer, stage: str, *, read: bool, in_loop: bool) -> None:
        if self._has_news(stage, read=read):
            log_scalars(trainer, self._name, self.metrics, in_loop=in_loop)
