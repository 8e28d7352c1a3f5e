"""One source's tensor, of any layout, as samples, positions and features."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchsketch.capture._sources import PER_PIXEL, PER_TOKEN, REDUCE_ADVICE, Parsed

POOLINGS = ("first_token", "last_token", "mean_tokens", "mean_pixels")

BATCH_FIRST_ADVICE = "For a tensor laid out as (tokens, batch, ...), pass batch_first=False."


class View(NamedTuple):
    """``values`` are ``(samples, positions, features)`` until they are rows."""

    values: Tensor
    origin: str  # for messages
    reduce: str | None = None
    layout: tuple[int, ...] | None = None  # the shape of a mask over its tokens or pixels
    real: Tensor | None = None  # which of `values` are not padding
    ragged: bool = False  # it was a nested tensor, so `layout` is only as long as it must be

    @property
    def per_position(self) -> bool:
        return self.reduce in ("tokens", "pixels")

    def padded_to(self, length: int) -> View:
        """A ragged view, as long as the batch that it was packed from."""
        missing = length - self.values.shape[1]
        if not self.ragged or self.real is None or missing <= 0:
            return self
        values, real = pad(self.values, (0, 0, 0, missing)), pad(self.real, (0, missing))
        return self._replace(values=values, real=real, layout=tuple(real.shape))

    def masked(self, mask: Tensor) -> View:
        view = self.padded_to(mask.shape[1]) if mask.ndim == 2 else self
        if mask.dtype != torch.bool and (mask < 0).any():
            raise ValueError(
                f"{view.origin} has a mask with negative values. For an additive attention mask, "
                "pass a function that returns `mask == 0`."
            )
        real = mask.to(view.values.device) > 0
        if real.shape == view.layout:
            real = real.flatten(1)
        elif real.shape != view.values.shape[:1]:
            wanted = " or ".join(str(s) for s in (view.layout, (len(view.values),)) if s)
            raise ValueError(
                f"{view.origin} has a mask of shape {tuple(mask.shape)}, but needs {wanted}. "
                + (BATCH_FIRST_ADVICE if view.layout else "Its `reduce` takes no mask over tokens.")
            )
        elif view.layout is not None:
            real = real[:, None].expand(view.values.shape[:2])
        return view._replace(real=real if view.real is None else real & view.real)

    def pooled(self, shares: Tensor | None = None) -> View:
        """One row for each sample. ``shares`` weight its positions, and are 0 at padding."""
        grid, real = self.values, self.real
        if shares is not None:
            shares = shares.flatten(1).to(grid.device)
        if real is not None:
            shares = real if shares is None else shares * real
        if self.reduce in ("first_token", "last_token"):
            rows = _token(grid, shares, last=self.reduce == "last_token")
        else:
            rows = _mean(grid, shares)
        return self._replace(values=rows, real=None if real is None else real.any(1))


def view_of(tensor: Tensor, source: Parsed, origin: str) -> View:
    """Apply all of the source's rules but its mask and its pooling."""
    reduce = getattr(source, "reduce", None)
    lengths: Sequence[int] | None = None
    if tensor.is_nested and not callable(reduce):
        lengths = [len(piece) for piece in tensor.unbind()]
        if reduce not in PER_TOKEN:
            raise ValueError(
                f"{origin} gave a nested tensor, whose `reduce` is one of {PER_TOKEN}."
            )
    if not (tensor.is_nested and callable(reduce)):
        tensor = batch_first(tensor, source)
    if classes := getattr(source, "one_hot", None):
        tensor = _one_hot(tensor, classes, origin)
        tensor = tensor.movedim(-1, 1) if reduce in PER_PIXEL else tensor
    if callable(reduce):
        tensor, reduce = reduce(tensor), None

    shape = tuple(tensor.shape)
    if not shape:
        raise ValueError(f"{origin} gave a scalar. A sketch needs a row for each sample.")
    if reduce == "flatten" or (reduce is None and len(shape) <= 2):
        return View(tensor.unsqueeze(1) if len(shape) == 1 else tensor.flatten(1), origin)
    if reduce is None:
        raise ValueError(
            f"{origin} gave a tensor of shape {shape}. Say how it becomes rows with `reduce`, as "
            f"in Layer(name, reduce='flatten'): {REDUCE_ADVICE}."
        )
    if len(shape) < 3:
        raise ValueError(f"{origin} gave shape {shape}, which is rows already: leave `reduce` out.")

    tensor = tensor.movedim(1, -1) if reduce in PER_PIXEL else tensor
    view = View(tensor.flatten(1, -2), origin, reduce, tuple(tensor.shape[:-1]))
    if lengths is None:
        return view
    if len(shape) > 3:
        raise ValueError(f"{origin} gave a nested tensor that is not (batch, tokens, features).")
    places = torch.arange(shape[1], device=tensor.device)
    real = places < torch.tensor(lengths, device=tensor.device)[:, None]
    return view._replace(real=real, ragged=True)


def batch_first(tensor: Tensor, source: Parsed) -> Tensor:
    """An ordinary tensor whose first axis is the samples. A nested one is padded with zeros."""
    if tensor.is_nested:
        return pad_sequence(list(tensor.unbind()), batch_first=True)
    swapped = not getattr(source, "batch_first", True) and tensor.ndim > 1
    return tensor.transpose(0, 1) if swapped else tensor


def gathered(tensor: Any) -> Tensor:
    """This rank's samples with all their features, if ``tensor`` is a DTensor. A collective."""
    if hasattr(tensor, "device_mesh"):
        from torch.distributed.tensor import Replicate

        names = tensor.device_mesh.mesh_dim_names or [None] * len(tensor.placements)
        pairs = zip(names, tensor.placements, strict=True)
        placements = [kept if name == "data_parallel" else Replicate() for name, kept in pairs]
        tensor = tensor.redistribute(placements=placements).to_local()
    return tensor.wait() if hasattr(tensor, "wait") else tensor  # a collective's pending result


def _one_hot(labels: Tensor, classes: int, origin: str) -> Tensor:
    """Indicator columns, all NaN for a label that is no class.

    The sketch already decides what NaN means: nothing in a row of weight 0, such as padding
    labelled -100, and otherwise an error or a skip. So no label has to be read on the host.
    """
    if labels.is_floating_point():
        raise TypeError(f"{origin} needs integer class labels, got {labels.dtype}.")
    if labels.ndim != 2 or labels.shape[1] != 1:
        labels = labels.unsqueeze(-1)
    hits = labels == torch.arange(classes, device=labels.device)
    return torch.where(hits.any(-1, keepdim=True), hits.float(), torch.nan)


def _token(grid: Tensor, shares: Tensor | None, *, last: bool) -> Tensor:
    if shares is None:
        return grid[:, -1 if last else 0]
    ranks = torch.arange(1, grid.shape[1] + 1, device=grid.device)
    place = ((shares > 0) * (ranks if last else ranks.flip(0))).argmax(1)
    return grid.take_along_dim(place[:, None, None], dim=1)[:, 0]


def _mean(grid: Tensor, shares: Tensor | None) -> Tensor:
    dtype = torch.promote_types(grid.dtype, torch.float32)
    if shares is None:
        return grid.mean(1, dtype=dtype)
    shares = shares.unsqueeze(-1).to(dtype)
    # Padding may hold NaN, which a zero factor would not remove.
    return torch.where(shares > 0, grid * shares, 0).sum(1) / shares.sum(1)
