"""Padding masks: how one can line up with a tensor's rows, and how its rows are dropped."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable

import torch
from torch import Tensor

Shape = tuple[int, ...]

# How a mask lines up with the rows: the axis that each of its own falls on, or one of these.
Alignment = tuple[int, ...] | str
FLATTENED = "flattened"  # the rows are the mask's entries, in order
POOLED = "pooled"  # there is one row for each sample
TIME_FIRST = (1, 0)

# Why the padding of some layers' rows is not known
NOT_YET = "they ran before the mask was known"
OTHER_INPUT = "they work on another input than the mask's, such as a decoder's tokens"

_NEGATIVE = (
    "has a mask with negative values. For an additive attention mask, pass a function that returns "
    "`mask == 0`. To drop labels of -100, give their source ignore_index=-100, and no mask."
)


def alignments(mask: Shape, rows: Shape) -> list[Alignment]:
    """Each way in which a mask of this shape could line up with rows of this leading shape.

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


def is_suffix_of(tokens: Shape, mask: Shape) -> bool:
    """Whether tokens of this shape could be the last few under a mask of that shape."""
    return len(tokens) == len(mask) == 2 and tokens[0] == mask[0] and 0 < tokens[1] < mask[1]


def binarise_mask(mask: Tensor, label: str) -> tuple[Tensor, Tensor | None]:
    """``mask > 0``, and on an accelerator a flag for negative values, which on a CPU raise."""
    negative = None if mask.dtype == torch.bool else (mask < 0).any()
    if mask.is_cpu and negative:
        raise ValueError(f"{label} {_NEGATIVE}")
    return mask > 0, None if mask.is_cpu else negative


class RowFilter:
    """Drops the rows that are not ``valid``. ``negative`` is as from :func:`binarise_mask`.

    Finding those rows ``waits`` for an accelerator. Otherwise they stay there, and ``weight`` is 0
    at each, or after a negative mask -1, which the sketch will refuse.
    """

    def __init__(self, valid: Tensor, negative: Tensor | None, *, waits: bool = False) -> None:
        self.weight: Tensor | None = None
        if waits or valid.is_cpu:
            if negative:
                raise ValueError(f"A source {_NEGATIVE}")
            self._index = valid.nonzero()[:, 0]
        elif negative is None:
            self.weight = valid.float()
        else:
            self.weight = valid.float().masked_fill(negative.to(valid.device), -1)

    def select(self, rows: Tensor) -> Tensor:
        """A copy of the ``rows`` that stay."""
        if self.weight is not None:
            return rows.clone()
        rows = rows if rows.layout == torch.strided else rows.to_sparse_coo()
        return rows.index_select(0, self._index.to(rows.device))


class AlignedMask:
    """A boolean mask, broadcast to ``rows`` of one leading shape. The layers of a call share it.

    Over flattened or time-first rows, ``valid`` keeps its own shape, and the rows are rearranged.
    """

    def __init__(
        self, valid: Tensor, negative: Tensor | None, rows: Shape, alignment: Alignment
    ) -> None:
        if alignment == POOLED:
            valid = valid.flatten(1).any(1).view(rows)
        elif not isinstance(alignment, str) and alignment != TIME_FIRST and valid.shape != rows:
            lengths = dict(zip(alignment, valid.shape, strict=True))
            valid = valid.reshape([lengths.get(axis, 1) for axis in range(len(rows))]).expand(rows)
        self.valid, self.negative, self.alignment = valid.contiguous(), negative, alignment
        self._filters: dict[bool, RowFilter] = {}

    def row_filter(self, *, pooled: bool) -> RowFilter:
        """The filter for a row at each position, or for one ``pooled`` row for each sample."""
        if pooled not in self._filters:
            valid = self.valid.flatten(1).any(1) if pooled else self.valid.flatten()
            self._filters[pooled] = RowFilter(valid, self.negative)
        return self._filters[pooled]


class Padding:
    """What is known of the padding of one input of a model, and of the tensors made from it.

    Attributes:
        origin: Names the input, alike in every batch.
        is_image: An image has no padding, and its patches are no tokens of a text.
        shape: The input's samples and positions, or () if they are not known.
        why_unknown: Why the padding is not known. With neither this nor a mask, there is none.
        source: The mask, as the call was given it.
        valid: True at the real positions, if there is a mask.
        pooled_calls: The calls in which each layer has had one row for each sample.
    """

    def __init__(self, origin: Hashable, *, is_image: bool = False) -> None:
        self.origin, self.is_image = origin, is_image
        self.shape: Shape = ()
        self.why_unknown: str | None = None
        self.source: Tensor | None = None
        self.valid: Tensor | None = None
        self.pooled_calls: dict[str, set[int]] = defaultdict(set)
        self._aligned: dict[tuple[Shape, Alignment], AlignedMask] = {}

    def set_mask(self, mask: Tensor, tokens: Shape) -> None:
        """Store the input's mask. Under a key-value cache, its ``tokens`` are the mask's end."""
        self.valid, self._negative = binarise_mask(mask.detach(), "The model")
        self.shape = tokens if is_suffix_of(tokens, tuple(mask.shape)) else tuple(mask.shape)
        self.why_unknown = None

    @property
    def has_mask(self) -> bool:
        return self.valid is not None

    def possible_alignments(self, rows: Shape) -> list[Alignment]:
        """How the input's tokens, or else its whole mask, could line up with such ``rows``."""
        found = alignments(self.shape, rows) if self.shape else []
        return found if found or self.valid is None else alignments(tuple(self.valid.shape), rows)

    def aligned_mask(self, rows: Shape, alignment: Alignment) -> AlignedMask | None:
        """The input's mask over ``rows`` of this shape, or None if it has no mask."""
        if (valid := self.valid) is None:
            return None
        if (rows, alignment) not in self._aligned:
            if valid.ndim == 2 and alignments(self.shape, rows):  # only the new tokens
                valid = valid[:, -self.shape[1] :]
            self._aligned[rows, alignment] = AlignedMask(valid, self._negative, rows, alignment)
        return self._aligned[rows, alignment]


Paddings = tuple[Padding, ...]  # of the inputs that a tensor may have been made from
