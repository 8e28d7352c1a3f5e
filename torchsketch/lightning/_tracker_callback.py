"""The callback that keeps a sketch for each of many layers."""

import os
from collections.abc import Sequence
from typing import Any, cast

from lightning.pytorch import Trainer

from torchsketch import Sketch
from torchsketch.capture._hooks import NOT_FIRED_ADVICE
from torchsketch.capture._sources import MAX_STEPS_WITHOUT_ROWS, Reduce, Selector, Source
from torchsketch.capture._taps import Taps
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._base import WindowCallback
from torchsketch.lightning._heads import HeadsAndMetrics, Readers
from torchsketch.lightning._reporting import log_scalars
from torchsketch.lightning._window import Window
from torchsketch.tracking._bank import Bank


class TrackerCallback(WindowCallback):
    """Keep the second moment of each of many layers, and log metrics of each. It only watches.

    At each read it logs ``{name}/{layer}/{metric}`` for every layer that has rows.

    Args:
        layers: As for :class:`Tracker`, and likewise ``of``, ``sketch``, ``mask`` and ``reduce``.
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
        layers: Selector | Sequence[Selector],
        *,
        of: str = "output",
        sketch: Sketch | None = None,
        mask: Source | None = None,
        reduce: Reduce = None,
        metrics: Readers = (),
        components: int = 8,
        stage: str = "train",
        window: str = "epoch",
        every_n_steps: int = 1,
        name: str = "layers",
    ) -> None:
        super().__init__(name, stage, window, every_n_steps)
        self._readers = HeadsAndMetrics((), metrics, components, False, self._warn)
        self._readers.require(
            ["xx"], "Each layer is one view. Compare layers with SimilarityCallback."
        )
        if isinstance(sketch, Sketch) and self._readers.needs_tail:
            sketch = sketch._with_optional("tail")
        self._taps = Taps(layers, of, mask, reduce, self._warn)
        self._attach(self._taps, Window(cast(Sketch, Bank(sketch)), {}))

    @property
    def sketches(self) -> dict[str, Sketch]:
        """Each layer's sketch at the latest read, merged over ranks."""
        self._receive_from_workers()
        return dict(cast(Bank, self._latest.sketch))

    @staticmethod
    def load_sketches(
        path: str | os.PathLike[str], name: str = "layers", *, weights_only: bool = True
    ) -> dict[str, Sketch]:
        """As :meth:`SketchCallback.load_sketch`, by layer."""
        found = _checkpoint.load_sketch(TrackerCallback._KIND, path, name, weights_only)
        return cast("dict[str, Sketch]", found)

    def _on_step_start(self, trainer: Trainer, stage: str, batch: Any, index: int) -> None:
        # Rows reach the sketches during the step, so the window has to be ready before it.
        bank = None
        if self._sketches(trainer, stage):
            self._open_window(trainer, stage, index)
            bank = cast(Bank, self._window.sketch)
            bank.declare(self._taps.names)
        sink = bank if self._is_due(trainer, stage, index) else None
        detect = sink is not None and self._may_hide_scaler(trainer, stage)
        try:
            self._taps.start_step(sink, find_scalers=detect, settles=False, batch=batch)
        except (TypeError, ValueError) as error:  # from the mask
            self._fail(error)

    def _on_step_end(
        self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int, loader: int | None
    ) -> None:
        self._taps.end_step()
        self._run.counters[stage].finish(batch, index)
        if not self._sketches(trainer, stage):
            return
        self._run.steps += 1
        try:
            cast(Bank, self._window.sketch).end_call()
        except Exception as error:
            self._fail(error)
        self._run.got_rows = self._taps.fired
        self._run.unavailable = f"No tracked layer's hook fired. {NOT_FIRED_ADVICE}"
        if self._run.steps >= MAX_STEPS_WITHOUT_ROWS:
            self._require_rows()
        self._check_first_step(stage)

    def _compute_metrics(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for names, sketch in cast(Bank, self._latest.sketch).groups():
            for metric, value in self._readers.metrics(sketch).items():
                found |= {f"{name}/{metric}".removeprefix("/"): value for name in names}
        return found

    def _log(self, trainer: Trainer, stage: str, *, read: bool, in_loop: bool) -> None:
        if self._has_news(stage, read=read):
            log_scalars(trainer, self._name, self.metrics, in_loop=in_loop)
