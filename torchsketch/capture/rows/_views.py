"""Convert one source's tensor to (samples, positions, features), and mask and pool it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence, pad_sequence

from torchsketch.capture._sources import (
    PER_PIXEL,
    PER_TOKEN,
    POOLED_TOKENS,
    REDUCE_ADVICE,
    Batch,
    ParsedSource,
    Reduce,
)
from torchsketch.capture.masks._padding import FLATTENED, TIME_FIRST, AlignedMask, alignments
from torchsketch.inputs._matrices import dequantised
from torchsketch.linalg._precision import at_least_float32

POOLINGS = (*POOLED_TOKENS, "mean_pixels")

BATCH_FIRST_ADVICE = "For a tensor laid out as (tokens, batch, ...), pass batch_first=False."
SCALAR_TARGET_ADVICE = "Give a tensor with one number for each token or pixel a feature axis of 1."

Value = Tensor | PackedSequence


class View(NamedTuple):
    """One source's tensor in a standard layout, with what is known of its padding.

    A position is a token or a pixel.
    """

    values: Tensor  # (samples, positions, features), or (samples, features)
    label: str  # names the source in messages
    reduce: str | None = None
    leading_shape: tuple[int, ...] | None = None  # the shape of a mask over its positions
    valid: Tensor | None = None  # False at the samples or positions that are padding
    nested: bool = False  # from a nested or packed tensor, so padded only to its longest sample
    negative: Tensor | None = None  # whether its mask had a negative value, if not yet checked
    labelled: Tensor | None = None  # like `valid`, but False where the label is to be ignored

    @property
    def per_position(self) -> bool:
        """Whether each position becomes a row of its own."""
        return self.leading_shape is not None and self.reduce in ("tokens", "pixels", "patches")

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of the view's samples and positions."""
        return self.leading_shape or (len(self.values),)

    def without_feature_axis(self, mask: Tensor) -> Tensor:
        """A mask or weight over the view's positions, less any axis of length 1 for features."""
        has_axis = self.leading_shape is not None and mask.ndim == len(self.leading_shape) + 1
        return mask.squeeze(1 if self.reduce in PER_PIXEL else -1) if has_axis else mask

    def padded_to(self, length: int) -> View:
        """Pad a view of a nested tensor to ``length`` positions. Other views are unchanged."""
        missing = length - self.values.shape[1]
        if not self.nested or self.valid is None or missing <= 0:
            return self
        values, valid = pad(self.values, (0, 0, 0, missing)), pad(self.valid, (0, missing))
        return self._replace(values=values, valid=valid, leading_shape=tuple(valid.shape))

    def unflattened(self, shape: tuple[int, ...]) -> View:
        """A view of flattened tokens, split into the samples and positions of ``shape``."""
        values = self.values.unflatten(0, (shape[0], -1))
        labelled = None if self.labelled is None else self.labelled.view(values.shape[:2])
        return View(values, self.label, self.reduce or "tokens", tuple(shape), labelled=labelled)

    def masked(self, mask: AlignedMask) -> View:
        """The view with its samples first, and with what ``mask`` leaves out marked as padding."""
        view, valid = self, mask.valid.to(self.values.device)
        if mask.alignment == FLATTENED:
            view = self.unflattened(valid.shape)
        elif mask.alignment == TIME_FIRST:
            view = self._replace(values=self.values.transpose(0, 1), leading_shape=(*valid.shape,))
        valid = valid if view.leading_shape is None else valid.flatten(1)
        valid = valid if view.valid is None else valid & view.valid
        return view._replace(valid=valid, negative=mask.negative)

    def pooled_values(self, weights: Tensor | None = None) -> Tensor:
        """One row for each sample, from its real positions. ``weights`` are by position."""
        if weights is not None:
            weights = weights.flatten(1).to(self.values.device)
        if self.valid is not None:
            weights = self.valid if weights is None else weights * self.valid
        if self.reduce in ("first_token", "last_token"):
            return _end_token(self.values, weights, last=self.reduce == "last_token")
        return _mean_over_positions(self.values, weights)


def make_paired_view(tensor: Value, source: ParsedSource, label: str, mask: Tensor | None) -> View:
    """:func:`make_view`, with ignored labels marked, and flattened tokens split as ``mask`` is."""
    reduce = getattr(source, "reduce", None)
    axis = 1 if reduce in PER_PIXEL else -1  # of the features
    if mask is not None and _is_scalar_target(tensor, source, mask):
        tensor = tensor.unsqueeze(axis)
    view = make_view(tensor, source, label)
    takes_tokens = view.leading_shape is None and reduce in (None, *PER_TOKEN)
    shape = tuple(mask.shape) if takes_tokens and mask is not None else ()
    if len(shape) == 2 and alignments(shape, view.row_shape) == [FLATTENED]:
        view = view.unflattened(shape)
    if (ignored := getattr(source, "ignore_index", None)) is None:
        return view
    labelled = to_batch_first(tensor, source) != ignored
    if labelled.numel() != math.prod(view.row_shape):  # targets of several columns, or soft labels
        labelled = labelled.all(axis) if view.leading_shape else labelled.flatten(1).all(1)
    labelled = labelled.reshape(view.row_shape)
    if view.leading_shape is None:
        return view._replace(labelled=labelled)
    if view.per_position:
        return view._replace(labelled=labelled.flatten(1))
    return view.masked(AlignedMask(labelled, None, view.row_shape, tuple(range(labelled.ndim))))


def _is_scalar_target(tensor: Value, source: ParsedSource, mask: Tensor) -> TypeGuard[Tensor]:
    """Whether an entry of the batch has a number for each position of its mask, and no features."""
    if not isinstance(source, Batch) or source.one_hot or not isinstance(tensor, Tensor):
        return False
    most_axes = 3 if source.reduce in PER_PIXEL else 2 if source.reduce in PER_TOKEN else 0
    fits = not tensor.is_nested and 1 < tensor.ndim <= most_axes
    return fits and to_batch_first(tensor, source).shape == mask.shape


def make_view(tensor: Value, source: ParsedSource, label: str) -> View:
    """Lay ``tensor`` out as ``source`` says. Masking and pooling are left to the caller."""
    reduce = getattr(source, "reduce", None)
    lengths: Sequence[int] | None = None
    if isinstance(tensor, PackedSequence):
        tensor, counts = pad_packed_sequence(tensor, batch_first=True)
        lengths = counts.tolist()
        if tensor.ndim == 2 and not getattr(source, "one_hot", None):
            tensor = tensor[..., None]
    elif not (tensor.is_nested and callable(reduce)):
        lengths = [len(piece) for piece in tensor.unbind()] if tensor.is_nested else None
        tensor = to_batch_first(tensor, source)
    if lengths is not None and (reduce := reduce or "tokens") not in PER_TOKEN:
        raise ValueError(
            f"{label} gave a nested tensor or a PackedSequence, whose `reduce` is one of "
            f"{PER_TOKEN}."
        )
    if classes := getattr(source, "one_hot", None):
        tensor = _one_hot(tensor, classes, label, reduce)
    if callable(reduce):
        tensor, reduce = reduce(tensor), None

    shape = tuple(tensor.shape)
    if not shape:
        raise ValueError(f"{label} gave a scalar. A sketch needs a row for each sample.")
    if reduce == "flatten" or (reduce is None and len(shape) <= 2):
        return View(tensor.unsqueeze(1) if len(shape) == 1 else tensor.flatten(1), label)
    if reduce is None:
        raise ValueError(
            f"{label} gave a tensor of shape {shape}. Say how it becomes rows with `reduce`, as "
            f"in Layer(name, reduce='flatten'): {REDUCE_ADVICE}."
        )
    if len(shape) < 3 and isinstance(source, Batch) and source.mask is None:
        raise ValueError(
            f"{label} gave shape {shape}, which is rows already: leave `reduce` out. If it has a "
            "number for each token, give it a last axis of length 1."
        )
    if len(shape) < 3:  # as from a linear layer among convolutions, or a pooler among tokens
        return View(tensor.unsqueeze(1) if len(shape) == 1 else tensor, label, reduce)

    tensor = tensor.movedim(1, -1) if reduce in PER_PIXEL else tensor
    view = View(tensor.flatten(1, -2), label, reduce, tuple(tensor.shape[:-1]))
    if lengths is None:
        return view
    if len(shape) > 3:
        raise ValueError(f"{label} gave a nested tensor that is not (batch, tokens, features).")
    positions = torch.arange(shape[1], device=tensor.device)
    valid = positions < torch.tensor(lengths, device=tensor.device)[:, None]
    return view._replace(valid=valid, nested=True)


def to_batch_first(tensor: Value, source: ParsedSource) -> Tensor:
    """Put the samples on the first axis, and pad samples of different lengths with zeros."""
    if isinstance(tensor, PackedSequence):
        return pad_packed_sequence(tensor, batch_first=True)[0]
    if tensor.is_nested:
        return pad_sequence(list(tensor.unbind()), batch_first=True)
    swapped = not getattr(source, "batch_first", True) and tensor.ndim > 1
    return tensor.transpose(0, 1) if swapped else tensor


def to_plain_tensor(tensor: Any) -> Tensor:
    """Dequantise a quantised tensor, or gather a DTensor's samples of this rank in a collective.

    Other tensors are returned as they are.
    """
    if hasattr(tensor, "device_mesh"):
        from torch.distributed.tensor import Replicate

        names = tensor.device_mesh.mesh_dim_names or [None] * len(tensor.placements)
        pairs = zip(names, tensor.placements, strict=True)
        placements = [kept if name == "data_parallel" else Replicate() for name, kept in pairs]
        tensor = tensor.redistribute(placements=placements).to_local()
    tensor = tensor.wait() if hasattr(tensor, "wait") else tensor  # a collective's pending result
    return dequantised(tensor)


def _one_hot(labels: Tensor, classes: int, label: str, reduce: Reduce) -> Tensor:
    """Indicator columns on the axis of the features, all NaN for a label that is no class.

    The sketch already decides what NaN means: nothing in a row of weight 0, such as padding
    labelled -100, and otherwise an error or a skip. So no label has to be read on the host.
    """
    axis, by_position = 1 if reduce in PER_PIXEL else -1, reduce in (*PER_TOKEN, *PER_PIXEL)
    if labels.is_floating_point():
        # Under a `reduce`, a matrix holds a class number for each token or pixel.
        if labels.ndim > 1 + by_position and labels.shape[axis] == classes:
            return labels  # soft labels, as from mixup
        if not by_position and labels.shape[1:] not in ((), (1,)):
            raise TypeError(
                f"{label} needs class numbers, or soft labels over {classes} classes, got "
                f"{labels.dtype} of shape {tuple(labels.shape)}."
            )
        labels = at_least_float32(labels)
    if labels.ndim != 2 or labels.shape[1] != 1:
        labels = labels.unsqueeze(-1)
    hits = labels == torch.arange(classes, device=labels.device)
    return torch.where(hits.any(-1, keepdim=True), hits.float(), torch.nan).movedim(-1, axis)


def _end_token(values: Tensor, weights: Tensor | None, *, last: bool) -> Tensor:
    """Each sample's first or last token that is not padding."""
    if weights is None:
        return values[:, -1 if last else 0]
    order = torch.arange(1, values.shape[1] + 1, device=values.device)
    index = ((weights > 0) * (order if last else order.flip(0))).argmax(1)
    return values.take_along_dim(index[:, None, None], dim=1)[:, 0]


def _mean_over_positions(values: Tensor, weights: Tensor | None) -> Tensor:
    dtype = torch.promote_types(values.dtype, torch.float32)
    if weights is None:
        return values.mean(1, dtype=dtype)
    weights = weights.unsqueeze(-1).to(dtype)
    # Padding may hold NaN, which a zero factor would not remove.
    return torch.where(weights > 0, values * weights, 0).sum(1) / weights.sum(1)
