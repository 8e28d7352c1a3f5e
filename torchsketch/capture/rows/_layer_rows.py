"""Turn what a layer takes or gives into rows, by its type and by the mask of the running call."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import PER_PIXEL, PER_TOKEN, Layer
from torchsketch.capture._submodules import unwrap_module
from torchsketch.capture.masks._alignment import MaskAligner
from torchsketch.capture.masks._padding import AlignedMask, Paddings, RowFilter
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
    pair: Any = None  # where the tensor meets a second view


Piece = tuple[tuple[Tensor, ...], Tensor | None]  # a matrix for each view, and the rows' weights


class CapturedRows(Protocol):
    """A layer's rows while they are still in the model's tensors. Shared ones need no copy."""

    @property
    def sources(self) -> tuple[Tensor, ...]:
        """The model's tensor for each view, which it may overwrite next."""

    @property
    def key(self) -> object:
        """All else that decides the rows."""

    @property
    def may_overflow(self) -> bool:
        """Whether a view is a gradient that a ``GradScaler`` has scaled."""

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        """The rows in order, in memory of their own. A piece has ``max_bytes`` as float32."""


class PendingRows(NamedTuple):
    """The :class:`CapturedRows` of one view."""

    source: Tensor  # which the model may overwrite next
    key: object  # all else that decides the rows
    view: View
    mask: AlignedMask | None
    loss_scale: Tensor | float | None  # a GradScaler's factor, which is yet to be taken out

    def masked_view(self) -> View:
        return self.view if self.mask is None else self.view.masked(self.mask)

    @property
    def sources(self) -> tuple[Tensor, ...]:
        return (self.source,)

    @property
    def may_overflow(self) -> bool:
        return self.loss_scale is not None

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        """The rows in order, copied a piece at a time, with weights if they still hold padding."""
        view = self.masked_view()
        pools = view.leading_shape is not None and not view.per_position
        values = view.pooled_values() if pools else view.values
        valid = view.valid.any(1) if pools and view.valid is not None else view.valid
        cuts = row_slices(values.shape[:-1], max_bytes // float_row_bytes(values))
        for cut in cuts:
            rows, weight = (values[cut] if cut else values).flatten(0, -2), None
            if self.mask is not None and not cut:  # the layers of a call share this filter
                kept = self.mask.row_filter(pooled=pools)
                rows, weight = kept.select(rows), kept.weight
            elif valid is not None and (self.mask is not None or not pools):
                kept = RowFilter(valid[cut].flatten(), view.negative, waits=view.nested)
                rows, weight = kept.select(rows), kept.weight
            else:
                rows = rows.clone()
            if self.loss_scale is not None:
                rows = at_least_float32(rows).div_(self.loss_scale)
            yield (rows,), None if weight is None else weight.to(rows.device)


def version_of(tensor: Tensor) -> int | None:
    """The tensor's count of in-place writes, for which PyTorch has no public name."""
    return None if tensor.is_inference() else tensor._version


def float_row_bytes(values: Tensor) -> int:
    """The bytes of one row of ``values`` in a sketch, which holds float32 or wider."""
    return max(values.shape[-1], 1) * max(values.element_size(), 4)


def row_slices(shape: Sequence[int], most: int) -> list[tuple[slice, ...]]:
    """Indices that cut rows of this leading ``shape`` into runs of at most ``most``, in order.

    The shape is of samples, or of samples and positions. If all fit, the one index is ().
    """
    if math.prod(shape) <= (most := max(most, 1)):
        return [()]
    if (positions := math.prod(shape[1:])) <= most:
        return [(slice(i, i + most // positions),) for i in range(0, shape[0], most // positions)]
    starts = itertools.product(range(shape[0]), range(0, positions, most))
    return [(slice(sample, sample + 1), slice(start, start + most)) for sample, start in starts]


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
        self.is_routed = aligner.is_routed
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
            mask = self._aligner.align(info.paddings, view.row_shape, info.call)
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
