"""Turn what a layer takes or gives into rows, by its type and by the mask of the running call."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import PER_PIXEL, PER_TOKEN, Layer
from torchsketch.capture._submodules import unwrap_module
from torchsketch.capture.masks._alignment import MaskAligner
from torchsketch.capture.masks._padding import AlignedMask, Paddings
from torchsketch.capture.rows._axes import FeatureAxes, extract_patches, reduce_for_patches
from torchsketch.capture.rows._views import Value, View, make_view, to_plain_tensor
from torchsketch.linalg._precision import at_least_float32

_PATCH_SETTINGS = ("kernel_size", "stride", "padding", "dilation", "padding_mode")


class CallInfo(NamedTuple):
    """What is known of a layer's call when it runs, and is needed with its tensor or gradient."""

    call: int
    paddings: Paddings = ()
    packing: PackedSequence | None = None
    recomputed: bool = False


class PendingRows(NamedTuple):
    """A layer's rows while they are still in the model's tensor. Shared ones need no copy."""

    source: Tensor  # which the model may overwrite next
    key: object  # all else that decides the rows
    view: View
    mask: AlignedMask | None
    loss_scale: Tensor | float | None  # a GradScaler's factor, which is yet to be taken out

    def masked_view(self) -> View:
        return self.view if self.mask is None else self.view.masked(self.mask)

    def copy(self) -> tuple[Tensor, Tensor | None]:
        """The rows in memory of their own, and their weights if they still hold padding."""
        view, weight = self.masked_view(), None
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
        layer: The name of one submodule, with its options.
        label: Names the layer in messages.
        find_paddings: Gives a tensor's possible paddings, if the layer's mask is propagated.
        infers: Whether a missing ``reduce`` makes a row of each token or pixel.
    """

    def __init__(
        self,
        layer: Layer,
        label: str,
        axes: FeatureAxes,
        find_paddings: Callable[[Tensor], Paddings] | None,
        aligner: MaskAligner,
        warn: WarnOnce,
        infers: bool,
    ) -> None:
        self.layer, self.label, self.find_paddings = layer, label, find_paddings
        self.module = axes.modules.find(str(layer.name))
        self._axes, self._aligner, self._warn, self._infers = axes, aligner, warn, infers
        self._options: dict[int, tuple[Layer, bool]] = {}  # by the number of axes
        self._axis_checked = layer.key is not None or layer.reduce not in (*PER_TOKEN, *PER_PIXEL)
        if layer.reduce == "patches":
            layer.reduce = reduce_for_patches(unwrap_module(self.module), layer.of, label)
        self._convolution: Any = unwrap_module(self.module) if layer.reduce == "patches" else None

    def prepare_for_reduce(self, tensor: Tensor, info: CallInfo) -> Value:
        """A captured tensor as ``reduce`` takes it: plain, and packed again or cut into patches."""
        tensor = to_plain_tensor(tensor)
        if info.packing is not None:
            return info.packing._replace(data=tensor)
        return tensor if self._convolution is None else extract_patches(self._convolution, tensor)

    def pending_rows(
        self, tensor: Tensor, info: CallInfo, loss_scale: Tensor | float | None = None
    ) -> PendingRows:
        """The rows of a call's ``tensor``, laid out and with their mask, but not yet copied."""
        value, options = self.prepare_for_reduce(tensor.detach(), info), self.layer
        if isinstance(value, Tensor) and not value.is_nested:
            if value.ndim not in self._options:
                self._options[value.ndim] = self._infer_options(tuple(value.shape))
            options, unbatched = self._options[value.ndim]
            value = value[None] if unbatched else value
        view, mask = make_view(value, options, self.label), None
        self.warn_of_wrong_feature_axis(view)
        if self.find_paddings is not None and not view.nested:  # a nested tensor has no padding
            mask = self._aligner.align(info.paddings, view.row_shape)
        patches = self._convolution and [getattr(self._convolution, n) for n in _PATCH_SETTINGS]
        key = options.reduce, options.batch_first, mask, patches, info.packing is None
        return PendingRows(tensor, key, view, mask, loss_scale)

    def warn_of_wrong_feature_axis(self, view: View) -> None:
        """Warn if ``reduce`` takes the features from another axis than the layer has them on."""
        if self._axis_checked or view.leading_shape is None:
            return
        self._axis_checked, name = True, str(self.layer.name)
        (samples, *positions), width = view.leading_shape, view.values.shape[-1]
        if view.reduce in PER_TOKEN:
            shape, advice = (samples, *positions, width), "on axis 1. Use 'mean_pixels' or 'pixels'"
            is_wrong = len(shape) > 3 and self._axes.channels_first(name, shape)
        else:
            shape, advice = (samples, width, *positions), "last. Use 'mean_tokens' or 'tokens'"
            is_wrong = self._axes.is_surely_channels_last(name, shape)
        if is_wrong:
            self._warn(
                "channels",
                f"reduce={view.reduce!r} takes the wrong axis of {shape} for the features, since "
                f"{name!r} has them {advice}, or a function for another layout.",
            )

    def _infer_options(self, shape: tuple[int, ...]) -> tuple[Layer, bool]:
        """The layer's options for tensors like this, and whether those lack the batch's axis."""
        source, name = copy.copy(self.layer), str(self.layer.name)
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
        by_token = source.reduce not in PER_PIXEL and isinstance(source.reduce, str)
        if by_token and len(shape) == 3 and source.key in (None, 0):
            source.batch_first &= not self._axes.is_time_first(name)
        return source, unbatched
