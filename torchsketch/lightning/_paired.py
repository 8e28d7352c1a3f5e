"""The base of the callbacks that pair the rows of several sources after each step."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from torchsketch import LayerSketch, Sketch
from torchsketch.capture._recorder_hooks import RecorderHooks
from torchsketch.capture._sources import MAX_STEPS_WITHOUT_ROWS, SourceUnavailableError
from torchsketch.capture.rows._pairing import StepRows
from torchsketch.lightning._base import WindowCallback
from torchsketch.lightning._window import Add, Window, by_layer


class PairedCallback(WindowCallback):
    """Feeds one sketch, and may score heads on the steps of another stage."""

    def _attach_paired(self, capture: RecorderHooks, window: Window, add: Add) -> None:
        """``add`` gives a step's rows to the window's sketch."""
        self._capture, self._add = capture, add
        self._attach(capture, window)

    # For subclasses

    def _check_sketch(self, sketch: Sketch, rows: StepRows) -> None:
        """Raise if ``sketch``, which has its first ``rows``, cannot give what will be read."""

    def _is_scoring(self, trainer: Trainer, stage: str) -> bool:
        """Whether to capture the rows of the step under way, though it is not sketched."""
        return False

    def _score(self, trainer: Trainer, stage: str, outputs: Any, batch: Any) -> None:
        """Called after each such step."""

    # Steps

    def _sources(self) -> Iterable[object]:
        return self._capture.sources.values()

    @contextlib.contextmanager
    def _naming_sources(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{error} The rows came from {self._capture.describe()}.") from error

    def _on_step_start(
        self, trainer: Trainer, stage: str, batch: Any, index: int, loader: int | None
    ) -> None:
        self._run.loader = loader
        enabled = self._is_due(trainer, stage, index) or self._is_scoring(trainer, stage)
        self._start_hooks(trainer, stage, batch, enabled=enabled)

    def _on_step_end(
        self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int, loader: int | None
    ) -> None:
        self._run.loader = loader  # a step that takes `dataloader_iter` may have moved on
        if sketches := self._sketches(trainer, stage):
            self._open_window(trainer, stage, index)
        number = self._run.counters[stage].current(index)
        batch = self._run.counters[stage].finish(batch, index)
        if sketches:
            self._sketch_step(trainer.lightning_module, batch, outputs)
        elif self._capture.enabled and self._is_scoring(trainer, stage):
            self._score(trainer, stage, outputs, batch)
        self._capture.end_step()
        if sketches:
            self._close_step(trainer, stage, number)

    def _sketch_step(self, model: LightningModule, batch: Any, outputs: Any) -> None:
        capture, run = self._capture, self._run
        run.steps += 1
        try:
            if not (rows := capture.enabled and capture.rows_by_layer(model, batch, outputs)):
                return
            with self._naming_sources():
                self._window.update(rows, self._add)
            for layer in rows.keys() - run.checked_layers:
                if (sketch := by_layer(self._window.sketch)[layer]).n_samples:
                    run.checked_layers.add(layer)
                    self._check_sketch(sketch, rows[layer])
            run.got_rows = True
        except SourceUnavailableError as error:
            run.unavailable = str(error)
            if capture.patterns:
                run.unavailable += (
                    " If a pattern matches a layer that is not used, narrow the pattern."
                )
            if run.steps >= MAX_STEPS_WITHOUT_ROWS:
                self._require_rows()
        except Exception as error:
            self._fail(error)


def update_views(sketch: Sketch, rows: StepRows) -> None:
    """Add a step's rows to a sketch of ``x``, or of ``x`` and ``y``."""
    sketch.update(**rows)


def update_layers(sketch: LayerSketch, rows: StepRows) -> None:
    """Add a step's rows to a sketch of any number of named layers."""
    sketch.update(rows)
