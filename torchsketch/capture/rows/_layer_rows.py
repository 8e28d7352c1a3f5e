"""Turn what a layer takes or gives into rows, by its type and by the mask of the running call."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import NamedTuple

from torch import Tensor

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import PER_PIXEL, PER_TOKEN, Layer
from torchsketch.capture.masks._alignment import MaskAligner
from torchsketch.capture.masks._padding import AlignedMask, Paddings
from torchsketch.capture.rows._axes import FeatureAxes
from torchsketch.capture.rows._views import Value, View, make_view
from torchsketch.linalg._precision import at_least_float32


class PendingRows(NamedTuple):
    """A layer's rows while they are still in the model's tensor. Shared ones need no copy."""

    source: Tensor  # which the model may overwrite next
    key: Hashable  # all else that decides the rows
    view: View
    mask: AlignedMask | None
    loss_scale: Tensor | float | None  # a GradScaler's factor, which is yet to be taken out

    @property
    def is_scaled(self) -> bool:
        return self.loss_scale is not None

    def copy(self) -> tuple[Tensor, Tensor | None]:
        """The rows in memory of their own, and their weights if they still hold padding."""
        view, weight = self.view if self.mask is None else self.view.masked(self.mask), None
        pools = view.leading_shape is not None and not view.per_position
        rows = view.pooled_values() if pools else view.values.flatten(0, -2)
        if self.mask is not None:
            kept = self.mask.row_filter(pooled=pools)
            rows, weight = kept.select(rows), kept.weight
        else:
            rows = view.values[view.valid] if view.nested and not pools else rows.clone()
        if self.loss_scale is not None:
            rows = at_least_float32(rows).div_(self.loss_scale)
        return rows, None if weight is None else weight.to(rows.device)


class LayerRows:
    """How one layer's tensors become rows.

    Args:
        layer: Its name and options.
        label: Names it in messages.
        axes: Of the model.
        aligner: Fits its mask, if it has one.
        warn: Says so if the features' axis is not known.
        infers: Whether a missing ``reduce`` makes a row of each token or pixel.
    """

    def __init__(
        self,
        layer: Layer,
        label: str,
        axes: FeatureAxes,
        aligner: MaskAligner | None,
        warn: WarnOnce,
        *,
        infers: bool,
    ) -> None:
        self._layer, self._label, self._axes = layer, label, axes
        self._aligner, self._warn, self._infers = aligner, warn, infers
        self._sources: dict[int, tuple[Layer, bool]] = {}  # by the number of axes

    def view(self, value: Value, paddings: Paddings) -> View:
        """``value`` in the standard layout, under its mask."""
        view, _, fit = self._fitted(value, paddings)
        return view if fit is None else view.masked(fit)

    def prepare(
        self, value: Value, paddings: Paddings
    ) -> tuple[Hashable, View, AlignedMask | None]:
        """A key that decides the rows of ``value``, its view, and the mask for that."""
        view, source, fit = self._fitted(value, paddings)
        return (source.reduce, source.batch_first, fit), view, fit

    def _fitted(self, value: Value, paddings: Paddings) -> tuple[View, Layer, AlignedMask | None]:
        source = self._layer
        if isinstance(value, Tensor) and not value.is_nested:
            if value.ndim not in self._sources:
                self._sources[value.ndim] = self._source(tuple(value.shape))
            source, unbatched = self._sources[value.ndim]
            value = value[None] if unbatched else value
        view = make_view(value, source, self._label)
        if self._aligner is None or view.nested:  # a nested tensor has no padding of its own
            return view, source, None
        return view, source, self._aligner.align(paddings, view.row_shape)

    def _source(self, shape: tuple[int, ...]) -> tuple[Layer, bool]:
        """The options for such tensors, and whether they lack the batch's axis."""
        source, name = copy.copy(self._layer), str(self._layer.name)
        unbatched = self._infers and (len(shape) == 1 or self._axes.is_unbatched(name, len(shape)))
        if source.reduce is None and self._infers and len(shape) + unbatched > 2:
            first = self._axes.channels_first(name, shape)
            if first is None:
                first = len(shape) > 3 and self._axes.has_convolutions
                self._warn(
                    "features",
                    f"cannot tell which axis holds the features of {name!r}, in shape {shape}, "
                    f"and takes {'axis 1' if first else 'the last'}. For it and layers like it, "
                    "pass reduce='pixels' for axis 1 or reduce='tokens' for the last.",
                )
            source.reduce = "pixels" if first else "tokens"
        elif (
            source.reduce in PER_TOKEN
            and len(shape) > 3
            and source.key is None
            and self._axes.channels_first(name, shape)
        ):
            self._warn(
                "channels",
                f"reduce={source.reduce!r} takes the last axis for the features, but {name!r} has "
                f"its channels on axis 1 of {shape}. Use 'mean_pixels' or 'pixels', or a function "
                "for another layout.",
            )
        by_token = source.reduce not in PER_PIXEL and isinstance(source.reduce, str)
        if by_token and len(shape) == 3 and source.key in (None, 0):
            source.batch_first &= not self._axes.is_time_first(name)
        return source, unbatched
