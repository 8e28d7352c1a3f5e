"""Decide how a mask lies on one layer's rows, or say once that this cannot be known."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable

from torchsketch.capture.masks._padding import (
    NOT_YET,
    OTHER_INPUT,
    POOLED,
    TIME_FIRST,
    AlignedMask,
    Alignment,
    Padding,
    Paddings,
    Shape,
)
from torchsketch.capture.rows._views import TOKEN_AXIS_ADVICE

_ROUTED = "they get only the tokens that are routed to them"
_STEPWISE = "they get the tokens one at a time"
_MISFIT = "their rows do not have the mask's shape"
_BY_CHANCE = "their rows have the mask's shape in some batches only, which may be by chance"
_SEVERAL_INPUTS = "several inputs are equally long, such as an encoder's and a decoder's"
_SEVERAL_AXES = "several of their axes are as long as the mask"

_MOST_PATTERNS = 6  # in a warning

_Option = tuple[Padding, Alignment]


class MaskWarnings:
    """Collects the layers whose padding is not known, to name them in one warning."""

    def __init__(self, warn: Callable[[str, str], None]) -> None:
        self._warn = warn
        self._layers: dict[str, dict[str, None]] = {}  # by the reason
        self._said: set[str] = set()

    def add(self, name: str, why: str, paddings: Paddings) -> None:
        """It does not matter if the layer's possible inputs are known to have no padding."""
        if why in self._said:
            return
        if not paddings or any(one.why_unknown is not None or one.has_padding for one in paddings):
            self._layers.setdefault(why, {})[name] = None

    def report(self) -> None:
        layers, self._layers = self._layers, {}
        if not layers:
            return
        self._said |= set(layers)
        reasons = "; and of ".join(
            f"{describe_layers(names)}, since {why}" for why, names in layers.items()
        )
        first = _pattern(next(name for names in layers.values() for name in names))
        example = f"{first!r}: None"
        if _SEVERAL_INPUTS in layers or OTHER_INPUT in layers:
            example = (
                "'decoder.**.cross_attention.[kv]': 'attention_mask', 'decoder.**': "
                "'decoder_attention_mask', 'encoder.**': 'attention_mask'"
            )
        axes = f" {TOKEN_AXIS_ADVICE} For (tokens, batch), pass Layer(..., batch_first=False)."
        self._warn(
            f"mask {list(layers)}",
            f"cannot tell the padding of {reasons}. All of their rows count. Feed batches with no "
            "padding, or pass a dict with the mask of every layer, or None where all rows count, "
            f"as in mask={{{example}, ...}}."
            + axes
            * (_SEVERAL_AXES in layers or _BY_CHANCE in layers),
        )


class MaskAligner:
    """Fits masks to the rows of one layer, and remembers what their shapes have ruled out.

    Args:
        name: The layer's.
        mask_warnings: Is told when the rows cannot be fitted.
        maybe_time_first: Whether the model has layers that put the tokens before the batch.
    """

    def __init__(self, name: str, mask_warnings: MaskWarnings, *, maybe_time_first: bool) -> None:
        self._name, self._mask_warnings, self._maybe_time_first = (
            name,
            mask_warnings,
            maybe_time_first,
        )
        # A router gives each of its experts some of the tokens, in an order of its own.
        self._routed = "experts" in name.split(".")[:-1]
        self._possible: dict[Hashable, set[Alignment]] = {}  # by the input and the number of axes
        self._has_fitted = False

    def __call__(self, paddings: Paddings, rows: Shape) -> AlignedMask | None:
        """The mask on rows of this leading shape, or None if all of them count."""
        found = self._fit(paddings, rows) if math.prod(rows) else None
        if isinstance(found, str):
            self._mask_warnings.add(self._name, found, paddings)
            return None
        return found

    def _fit(self, paddings: Paddings, rows: Shape) -> AlignedMask | str | None:
        """A string says why the padding is not known."""
        if not paddings:
            return NOT_YET
        if self._routed and len(rows) == 1:
            return _ROUTED
        if len(paddings) == 1 and not paddings[0].has_mask:
            only = paddings[0]
            per_sample = only.why_unknown == OTHER_INPUT and POOLED in only.alignments(rows)
            return None if per_sample else only.why_unknown
        if not (options := self._options(paddings, rows)):
            return _BY_CHANCE if self._has_fitted else _MISFIT

        fits = [padding.fit(rows, alignment) for padding, alignment in options]
        agree = len(fits) == 1 or _agree(fits)
        if options[0][1] == POOLED:  # each row counts, unless its sample is all padding
            return _STEPWISE if self._is_stepwise(options[0][0]) else fits[0] if agree else None
        if not agree:
            return _SEVERAL_INPUTS if len(dict(options)) > 1 else _SEVERAL_AXES
        self._has_fitted = True
        return fits[0] or options[0][0].why_unknown

    def _options(self, paddings: Paddings, rows: Shape) -> list[_Option]:
        """The ways that neither these rows nor those of an earlier batch rule out."""
        options = [(one, way) for one in paddings for way in one.alignments(rows)]
        if any(way == POOLED for _, way in options):
            return [one for one in options if one[1] == POOLED]
        if not self._maybe_time_first and any(way != TIME_FIRST for _, way in options):
            remembered = any(TIME_FIRST in one for one in self._possible.values())
            options = [one for one in options if remembered or one[1] != TIME_FIRST]
        now: dict[Hashable, set[Alignment]] = defaultdict(set)
        for padding, way in options:
            now[padding.origin].add(way)
        possible = {}
        for padding in paddings:
            key = padding.origin, len(padding.shape), len(rows)
            possible[padding] = now[padding.origin] & self._possible.get(key, now[padding.origin])
            if padding.shape[1:] != (1,):  # one token fits in ways that more would not
                self._possible[key] = possible[padding]
        return [(padding, way) for padding, way in options if way in possible[padding]]

    def _is_stepwise(self, padding: Padding) -> bool:
        """Whether the layer has now run once for each token, as a recurrent cell does."""
        padding.pooled_calls[self._name] += 1
        return padding.pooled_calls[self._name] == padding.shape[1] > 2


def describe_layers(names: Iterable[str]) -> str:
    """The layers' names as text, with a ``*`` for the numbers in those that are alike."""
    alike: dict[str, list[str]] = defaultdict(list)
    for name in names:
        alike[_pattern(name)].append(name)
    shown = [repr(own[0] if len(own) == 1 else pattern) for pattern, own in alike.items()]
    more = len(shown) - _MOST_PATTERNS
    return ", ".join(shown[:_MOST_PATTERNS]) + f" and {more} more" * (more > 0)


def _pattern(name: str) -> str:
    return re.sub(r"(?<=[._])\d+(?=\.)", "*", name)


def _agree(fits: list[AlignedMask | None]) -> bool:
    """Whether all keep the same rows, in the same order. It waits for an accelerator."""
    if (first := fits[0]) is None or None in fits:
        return False
    return all(
        one is not None
        and (one.alignment == TIME_FIRST) == (first.alignment == TIME_FIRST)
        and one.valid.equal(first.valid)
        for one in fits[1:]
    )
