"""The callback that compares layers."""

import importlib.util
import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import cast

import numpy as np
from lightning.pytorch import Trainer

from torchsketch import LayerSketch, NotEnoughRowsError, _arguments
from torchsketch.capture._recorder_hooks import RecorderHooks
from torchsketch.capture._sources import Key, Layer, Layers, Masks, Reduce, Source, as_layers
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._paired import PairedCallback, update_layers
from torchsketch.lightning._reporting import log_images, log_scalars, render
from torchsketch.lightning._window import Window


class SimilarityCallback(PairedCallback):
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
            named = {
                k: layer(v) if isinstance(v, str) and k != "weight" else v
                for k, v in layers.items()
            }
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
        sketch = LayerSketch() if sketch is None else sketch
        self._attach_paired(
            RecorderHooks(named, self._warn, patterns), Window(sketch, {}), update_layers
        )

    @property
    def sketch(self) -> LayerSketch:
        """The sketch at the latest read, merged over ranks. Call its ``cka()`` for the matrix."""
        self._receive_from_workers()
        return cast(LayerSketch, self._sketch)

    @staticmethod
    def load_sketch(
        path: str | os.PathLike[str], name: str = "similarity", *, weights_only: bool = True
    ) -> LayerSketch:
        """As :meth:`SketchCallback.load_sketch`."""
        return _checkpoint.load_sketch(SimilarityCallback._KIND, path, name, weights_only)

    def _compute_metrics(self) -> dict[str, float]:
        layers = cast(LayerSketch, self._latest.sketch)
        try:
            ranks = layers.effective_rank().tolist() if layers.n_samples else []
        except NotEnoughRowsError as error:
            self._warn("skipped", f"the ranks are left out of this read. {error}")
            return {}
        return {
            f"effective_rank/{name}": rank for name, rank in zip(layers.names, ranks, strict=False)
        }

    def _log(self, trainer: Trainer, stage: str, *, read: bool, in_loop: bool) -> None:
        if not self._has_news(stage, read=read):
            return
        log_scalars(trainer, self._name, self.metrics, in_loop=in_loop)
        if self._plot and self.metrics and trainer.loggers:
            log_images(trainer, self._name, self._warn, self._heatmap())

    def _heatmap(self) -> Iterator[tuple[str, np.ndarray]]:
        if importlib.util.find_spec("matplotlib") is None:
            self._warn("plots", "the heatmap needs matplotlib. Install it, or pass plot=False.")
            return
        from torchsketch import plot

        paint = partial(
            plot.similarity, cast(LayerSketch, self._latest.sketch), debiased=self._debiased
        )
        try:
            yield "cka", render(paint)
        except NotEnoughRowsError as error:
            self._warn("skipped", f"the heatmap is left out of this read. {error}")
