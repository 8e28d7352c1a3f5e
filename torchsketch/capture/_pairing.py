"""From the tensors of a step, of any shape, to the aligned rows that a sketch takes."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Reduce = str | Callable[[Tensor], Tensor] | None

PER_PIXEL = ("pixels", "mean_pixels")  # these find the features on axis 1, the others last
_CHOICES = ("flatten", "first_token", "mean_tokens", "tokens", "mean_pixels", "pixels")
_ADVICE = (
    "'flatten' joins all axes but the first; 'first_token', 'mean_tokens' and 'tokens' (a row "
    "each) take (batch, tokens, features); 'mean_pixels' and 'pixels' (a row each) take "
    "(batch, channels, ...)"
)


class Features(NamedTuple):
    """A tensor as its source gave it."""

    tensor: Tensor
    reduce: Reduce
    origin: str  # for error messages


class PairedRows(NamedTuple):
    """The arguments of one ``Sketch.update``."""

    x: Tensor
    y: Tensor | None
    weight: Tensor | None


def check_reduce(reduce: object) -> None:
    if not (reduce is None or callable(reduce) or reduce in _CHOICES):
        raise ValueError(f"Unknown reduce {reduce!r}: {_ADVICE}.")


def one_hot(labels: Tensor, classes: int, origin: str) -> Tensor:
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


def to_rows(x: Features, y: Features | None, weight: Tensor | None) -> PairedRows:
    """Reduce each view. What is given per sample is repeated beside what is given per position."""
    views = [x] if y is None else [x, y]
    if weight is not None:
        weight = weight.to(x.tensor.device)
    mask = weight if weight is not None and weight.ndim > 1 else None
    parts = [_reduce(view, mask) for view in views]
    if weight is not None:
        parts.append(_row_weight(weight, views))

    count = max(part.shape[0] for part in parts)
    samples = x.tensor.shape[0]
    if 0 < samples < count and any(view.reduce in ("tokens", "pixels") for view in views):
        parts = [_repeat(part, samples, count) for part in parts]
    return PairedRows(
        parts[0], None if y is None else parts[1], None if weight is None else parts[-1]
    )


def _reduce(view: Features, mask: Tensor | None) -> Tensor:
    tensor, reduce, origin = view
    if callable(reduce):
        tensor, reduce = reduce(tensor), None
    shape = tuple(tensor.shape)
    if not shape:
        raise ValueError(f"{origin} gave a scalar. A sketch needs a row for each sample.")
    if reduce == "flatten" or (reduce is None and len(shape) <= 2):
        return tensor.unsqueeze(1) if len(shape) == 1 else tensor.flatten(1)
    if reduce is None:
        raise ValueError(
            f"{origin} gave a tensor of shape {shape}. Say how it becomes rows with `reduce`, as "
            f"in Layer(name, reduce='flatten'): {_ADVICE}."
        )
    if len(shape) < 3:
        raise ValueError(f"{origin} gave shape {shape}, which is rows already: leave `reduce` out.")

    if reduce in PER_PIXEL:
        tensor = tensor.movedim(1, -1)
    grid = tensor.flatten(1, -2)  # (samples, positions, features)
    if reduce == "first_token":
        return grid[:, 0]
    if reduce in ("tokens", "pixels"):
        return grid.flatten(0, 1)

    dtype = torch.promote_types(grid.dtype, torch.float32)
    if mask is None or mask.shape != _positions(view):
        return grid.mean(1, dtype=dtype)
    share = mask.flatten(1).unsqueeze(-1).to(grid.device, dtype)
    # Padding may hold NaN, which a zero factor would not remove.
    return torch.where(share > 0, grid * share, 0).sum(1) / share.sum(1)


def _positions(view: Features) -> tuple[int, ...] | None:
    """The shape of a mask over the view's tokens or pixels, if it has any."""
    shape = tuple(view.tensor.shape)
    if view.reduce in PER_PIXEL:
        return shape[:1] + shape[2:]
    if view.reduce in ("tokens", "mean_tokens", "first_token"):
        return shape[:-1]
    return None


def _row_weight(weight: Tensor, views: list[Features]) -> Tensor:
    masked = [view.reduce for view in views if weight.shape == _positions(view)]
    if "tokens" in masked or "pixels" in masked or weight.shape[1:] in ((), (1,)):
        return weight.flatten()
    if not masked:
        shapes = " and ".join(str(tuple(view.tensor.shape)) for view in views)
        raise ValueError(
            f"weight has shape {tuple(weight.shape)} beside features of shape {shapes}. It needs "
            "one number for each sample, or for each token or pixel that `reduce` works on."
        )
    # A pooled sample counts once if any position does. Bad values go on for the sketch to refuse.
    mask = weight.flatten(1).float()
    lowest = mask.amin(1)
    return torch.where(lowest >= 0, (mask > 0).any(1).float(), lowest)


def _repeat(part: Tensor, samples: int, count: int) -> Tensor:
    return part.repeat_interleave(count // samples, dim=0) if part.shape[0] == samples else part
