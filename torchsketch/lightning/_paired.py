"""The base of the callbacks that pair the rows of several sources after each step."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from torchsketch import LayerSketch, Sketch
from torchsketch.capture._capture import Capture
from torchsketch.capture._pairing import StepRows
from torchsketch.capture._sources import MAX_STEPS_WITHOUT_ROWS, SourceUnavailableError
from torchsketch.lightning._base import WindowCallback
from torchsketch.lightning._window import Window


class PairedCallback(WindowCallback):
    """Feeds one sketch, and may score heads on the steps of another stage."""

    def _attach_paired(
        self, capture: Capture, window: Window, add: Callable[[Any, StepRows], None]
    ) -> None:
        """``add`` gives a step's rows to the window's sketch."""
        self._capture, self._add = capture, add
        self._attach(capture, window)

    # For subclasses

    def _check_sketch(self, sketch: Sketch) -> None:
        """Raise if ``sketch``, which has its first rows, cannot give what will be read from it."""

    def _is_scoring(self) -> bool:
        """Whether to capture the rows of that run."""
        return False

    def _score(
        self, trainer: Trainer, stage: str, outputs: Any, batch: Any, loader: int | None
    ) -> None:
        """Called after each step of that run, if its rows were captured."""

    # Steps

    def _sources(self) -> Iterable[object]:
        return self._capture.sources.values()

    @contextlib.contextmanager
    def _naming_sources(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{error} The rows came from {self._capture.describe()}.") from error

    def _on_step_start(self, trainer: Trainer, stage: str, batch: Any, index: int) -> None:
        enabled = self._is_due(trainer, stage, index) or self._is_scoring()
        self._start_hooks(trainer, stage, batch, enabled=enabled)

    def _on_step_end(
        self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int, loader: int | None
    ) -> None:
        if sketches := self._sketches(trainer, stage):
            self._open_window(trainer, stage, index)
        batch = self._run.counters[stage].finish(batch, index)
        if sketches:
            self._sketch_step(trainer.lightning_module, batch, outputs)
            self._check_first_step(stage)
        elif self._capture.enabled:
            self._score(trainer, stage, outputs, batch, loader)
        self._capture.end_step()

    def _sketch_step(self, model: LightningModule, batch: Any, outputs: Any) -> None:
        capture, run = self._capture, self._run
        run.steps += 1
        try:
            rows = capture.rows(model, batch, outputs, waits=False) if capture.enabled else None
            if rows is None:
                return
            with self._naming_sources():
                self._window.update(rows, self._add)
            if not run.checked_sketch and self._window.sketch.n_samples:
                run.checked_sketch = True
                self._check_sketch(self._window.sketch)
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
