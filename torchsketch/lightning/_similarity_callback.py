"""The callback that compares layers."""

import importlib.util
import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
from lightning.pytorch import LightningModule, Trainer

from torchsketch import LayerSketch, NotEnoughRowsError, _arguments
from torchsketch.capture._recorder_hooks import RecorderHooks
from torchsketch.capture._sources import (
    Key,
    Layer,
    Layers,
    Masks,
    Reduce,
    Source,
    SourceUnavailableError,
    as_layers,
)
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._base import WindowCallback
from torchsketch.lightning._paired import SINGLE, PairedSketches
from torchsketch.lightning._reporting import log_images, render
from torchsketch.lightning._window import Window


class SimilarityCallback(WindowCallback):
    """Compare every layer with every other by linear CKA, and log each one's effective rank.

    It keeps one :class:`LayerSketch`, and only watches. At each read it logs
    ``{name}/effective_rank/{layer}``, and sends the heatmap ``{name}/cka`` to the logger.

    Args:
        layers: A selection as for :class:`Tracker`, such as ``"encoder.layer.*"``, a
            :class:`Layer` of one, or a list of those. Or a dict of sources by the names to show.
        reduce: As in :class:`Layer`, for the layers that are not given in a ``Layer``.
        key: Likewise.
        mask: Likewise.
        sketch: An empty ``LayerSketch`` with other settings, or one with rows to start from.
        debiased: Draw the debiased CKA.
        plot: Whether to draw the heatmap, which needs matplotlib.

    The other keywords are those of :class:`SketchCallback`. A Trainer refuses two callbacks of this
    class with the same ``name``.

    >>> callback = SimilarityCallback("encoder.layer.*", reduce="tokens")
    >>> callback.sketch.names, callback.metrics  # until a Trainer has run it
    ((), {})
    """

    _KIND = "SimilarityCallback"

    _hooks: RecorderHooks

    def __init__(
        self,
        layers: Layers | Mapping[str, Source],
        *,
        reduce: Reduce = None,
        key: Key = None,
        mask: Masks = None,
        weight: Source | None = None,
        sketch: LayerSketch | None = None,
        debiased: bool = False,
        stage: str = "train",
        window: str = "epoch",
        every_n_steps: int = 1,
        read_every_n_steps: int | None = None,
        name: str = "similarity",
        plot: bool = True,
    ) -> None:
        if sketch is not None and not isinstance(sketch, LayerSketch):
            raise TypeError(f"sketch must be a LayerSketch, got {sketch!r}.")
        layer = partial(Layer, reduce=reduce, key=key, mask=mask)
        named: dict[str, Source] = {}
        if isinstance(layers, Mapping):
            for view, one in layers.items():
                named[view] = layer(one) if isinstance(one, str) and view != "weight" else one
            layers = ()
        try:
            patterns = as_layers(layers, layer)
        except TypeError as error:
            raise TypeError(f"{error} For other sources, pass a dict that names each.") from None
        if not (patterns or named):
            raise TypeError("layers must be a name or another selection, and got none.")
        named |= {} if weight is None else {"weight": weight}

        super().__init__(name, stage, window, every_n_steps, read_every_n_steps)
        self._debiased = _arguments.flag("debiased", debiased)
        self._plot = _arguments.flag("plot", plot)
        self._hooks = RecorderHooks(named, self._warn, patterns)
        sketches = PairedSketches(LayerSketch() if sketch is None else sketch, is_single=True)
        self._set_window(Window(sketches, {}, self._hooks.describe))

    @property
    def sketch(self) -> LayerSketch:
        """The sketch at the latest read, merged over ranks. Call its ``cka()`` for the matrix."""
        self._receive_from_workers()
        return self._single_sketch

    @staticmethod
    def load_sketch(
        path: str | os.PathLike[str], name: str = "similarity", *, weights_only: bool = True
    ) -> LayerSketch:
        """Read the callback's sketch from a checkpoint, as :meth:`SketchCallback.load_sketch`."""
        return _checkpoint.load_sketch(SimilarityCallback._KIND, path, name, weights_only)

    def _add_rows(self, model: LightningModule, batch: Any, outputs: Any) -> bool:
        try:
            rows = self._hooks.rows_by_layer(model, batch, outputs) if self._hooks.enabled else {}
        except SourceUnavailableError as error:
            if not self._hooks.patterns:
                raise
            advice = "If a pattern matches a layer that is not used, narrow the pattern."
            raise SourceUnavailableError(f"{error} {advice}") from None
        self._window.update(rows)
        return bool(rows)

    def _compute_metrics(self) -> dict[str, float]:
        layers = cast(LayerSketch, self._latest.sketches[SINGLE])
        try:
            ranks = layers.effective_rank().tolist() if layers.n_samples else []
        except NotEnoughRowsError as error:
            self._warn("skipped", f"the ranks are left out of this read. {error}")
            return {}
        return {f"effective_rank/{n}": rank for n, rank in zip(layers.names, ranks, strict=False)}

    def _log_plots(self, trainer: Trainer) -> None:
        if self._plot and self.metrics and trainer.loggers:
            log_images(trainer, self._name, self._warn, self._draw_heatmap())

    def _draw_heatmap(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name and RGB image of the CKA heatmap, if it can be drawn."""
        if importlib.util.find_spec("matplotlib") is None:
            self._warn("plots", "the heatmap needs matplotlib. Install it, or pass plot=False.")
            return
        from torchsketch import plot

        layers = cast(LayerSketch, self._latest.sketches[SINGLE])
        try:
            yield "cka", render(partial(plot.similarity, layers, debiased=self._debiased))
        except NotEnoughRowsError as error:
            self._warn("skipped", f"the heatmap is left out of this read. {error}")
