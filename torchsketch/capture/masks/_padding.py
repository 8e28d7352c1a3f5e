"""A padding mask, and the ways in which it can lie on a tensor's rows."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable

import torch
from torch import Tensor

Shape = tuple[int, ...]

# Where a mask lies on the rows: the axis that each of its own falls on, or one of these.
Alignment = tuple[int, ...] | str
FLATTENED = "flattened"  # the rows are the mask's entries, in order
POOLED = "pooled"  # there is one row for each sample
TIME_FIRST = (1, 0)

# Why the padding of some layers' rows is not known
NOT_YET = "they ran before the mask was known"
OTHER_INPUT = "they work on another input than the mask's, such as a decoder's tokens"


def alignments(mask: Shape, rows: Shape) -> list[Alignment]:
    """Each way in which a mask of this shape could lie on rows of this leading shape.

    Shapes can only rule a way out. Where several remain, the caller must not pick one.
    """
    if len(mask) > 1 and rows[0] == mask[0] == math.prod(rows):
        return [POOLED]
    if len(mask) > 1 and rows == (math.prod(mask),):
        return [FLATTENED]
    if len(mask) == 2:
        found = [(0, axis) for axis in range(1, len(rows)) if (rows[0], rows[axis]) == mask]
        return [*found, TIME_FIRST] if rows == mask[::-1] else [*found]
    if len(mask) == len(rows) > 2:
        fits = all(ours in (1, theirs) for ours, theirs in zip(mask, rows, strict=True))
    else:
        fits = rows[: len(mask)] == mask
    return [tuple(range(len(mask)))] if fits else []


def broadcast_mask(valid: Tensor, rows: Shape, alignment: Alignment) -> Tensor:
    """``valid`` for rows of this leading shape. Flattened or time-first, it keeps its own."""
    if alignment == POOLED:
        return valid.flatten(1).any(1).view(rows)
    if isinstance(alignment, str) or alignment == TIME_FIRST:
        return valid
    lengths = dict(zip(alignment, valid.shape, strict=True))
    return valid.reshape([lengths.get(axis, 1) for axis in range(len(rows))]).expand(rows)


class AlignedMask:
    """A mask as it lies on rows of one shape. The layers of a call share it.

    Attributes:
        valid: As from :func:`broadcast_mask`.
        alignment: How it lies.
    """

    def __init__(self, valid: Tensor, alignment: Alignment, negative: Tensor | None) -> None:
        self.valid, self.alignment, self._negative = valid.contiguous(), alignment, negative
        self._choices: dict[bool, Tensor] = {}

    def taken(self, rows: Tensor, *, pooled: bool) -> tuple[Tensor, Tensor | None]:
        """A copy of the real ``rows``, or on an accelerator of all, with weights to save a wait."""
        if pooled not in self._choices:
            valid = self.valid.flatten(1).any(1) if pooled else self.valid.flatten()
            found = valid.nonzero()[:, 0] if valid.is_cpu else as_weights(valid, self._negative)
            self._choices[pooled] = found
        if (choice := self._choices[pooled]).is_floating_point():
            return rows.clone(), choice.to(rows.device)
        return rows.index_select(0, choice.to(rows.device)), None


class Padding:
    """What is known of the padding of one input of a model, and of the tensors made from it.

    Attributes:
        origin: Names the input, alike in every batch.
        is_image: Then it has no padding, and its patches are no tokens of a text.
        shape: Of its samples and positions, or () if that is not known.
        why_unknown: Why its padding is not known. With neither this nor a mask, it has none.
        source: The mask, as the call was given it.
        pooled_calls: How often each layer has had one row for each sample.
    """

    def __init__(self, origin: Hashable, *, is_image: bool = False) -> None:
        self.origin, self.is_image = origin, is_image
        self.shape: Shape = ()
        self.why_unknown: str | None = None
        self.source: Tensor | None = None
        self.pooled_calls = Counter[str]()
        self._valid: Tensor | None = None
        self._fits: dict[tuple[Shape, Alignment], AlignedMask] = {}

    def set_mask(self, mask: Tensor, tokens: Shape) -> None:
        """``mask`` is positive at what is real. Under a key-value cache, ``tokens`` are its end."""
        self._valid, self._negative = valid_and_negative(mask.detach(), "The model")
        self.shape = tokens if is_suffix_of(tokens, tuple(mask.shape)) else tuple(mask.shape)
        self.why_unknown = None

    @property
    def has_mask(self) -> bool:
        return self._valid is not None

    @property
    def has_padding(self) -> bool:
        """It waits for an accelerator."""
        return self._valid is not None and not self._valid.all()

    def alignments(self, rows: Shape) -> list[Alignment]:
        found = alignments(self.shape, rows) if self.shape else []
        return found if found or self._valid is None else alignments(tuple(self._valid.shape), rows)

    def fit(self, rows: Shape, alignment: Alignment) -> AlignedMask | None:
        """None if there is no mask."""
        if (valid := self._valid) is None:
            return None
        if (rows, alignment) not in self._fits:
            if valid.ndim == 2 and alignments(self.shape, rows):  # only the new tokens
                valid = valid[:, -self.shape[1] :]
            fit = AlignedMask(broadcast_mask(valid, rows, alignment), alignment, self._negative)
            self._fits[rows, alignment] = fit
        return self._fits[rows, alignment]


Paddings = tuple[Padding, ...]  # of the inputs that a tensor may have been made from


def is_suffix_of(tokens: Shape, mask: Shape) -> bool:
    """Whether tokens of this shape could be the last few under a mask of that shape."""
    return len(tokens) == len(mask) == 2 and tokens[0] == mask[0] and 0 < tokens[1] < mask[1]


def as_valid(mask: Tensor, label: str) -> Tensor:
    """True where ``mask`` is positive."""
    if mask.dtype != torch.bool and (mask < 0).any():
        raise ValueError(
            f"{label} has a mask with negative values. "
            + (
                "For an additive attention mask, pass a function that returns `mask == 0`."
                if mask.is_floating_point() or not (mask == -100).any()
                else "To drop labels of -100, give their source ignore_index=-100, and no mask."
            )
        )
    return mask > 0


def valid_and_negative(mask: Tensor, label: str) -> tuple[Tensor, Tensor | None]:
    """:func:`as_valid`, which on an accelerator does not wait to learn if a value is negative."""
    if mask.is_cpu or mask.dtype == torch.bool:
        return as_valid(mask, label), None
    return mask > 0, (mask < 0).any()


def as_weights(weights: Tensor, negative: Tensor | None) -> Tensor:
    """``weights``, or if a mask was ``negative`` ones that the sketch will refuse."""
    weights = weights if weights.is_floating_point() else weights.float()
    return weights if negative is None else weights.masked_fill(negative.to(weights.device), -1)
