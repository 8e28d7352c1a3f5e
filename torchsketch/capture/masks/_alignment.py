"""Decide how a mask lines up with a view's rows, or report that the shapes do not settle it."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable

from torch import Tensor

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
    alignments,
    binarise_mask,
)
from torchsketch.capture.rows._views import BATCH_FIRST_ADVICE, SCALAR_TARGET_ADVICE, View

_ROUTED = "they get only the tokens that are routed to them"
_STEPWISE = "they get the tokens one at a time"
_MISFIT = "their rows do not have the mask's shape"
_BY_CHANCE = "their rows have the mask's shape in some batches only, which may be by chance"
_SEVERAL_INPUTS = "several inputs are equally long, such as an encoder's and a decoder's"
_SEVERAL_AXES = "several of their axes are as long as the mask"

_TOKEN_AXIS_ADVICE = (
    "To say which axis holds the tokens, give the mask a 1 for each other axis, as a function that "
    "returns `mask[:, None, :]` does for (batch, heads, tokens)."
)
_MOST_PATTERNS = 6  # in a warning


def with_explicit_mask(view: View, mask: Tensor | None) -> View:
    """The view under a mask that was given for it, if there is one."""
    if mask is None:
        return view
    view = view.padded_to(mask.shape[1]) if mask.ndim == 2 else view
    return view.masked(_align_explicit_mask(mask, view))


def _align_explicit_mask(mask: Tensor, view: View) -> AlignedMask:
    """Line up a mask that was given for this very view. It raises unless there is just one way."""
    rows, mask = view.row_shape, view.without_feature_axis(mask)
    found = alignments(tuple(mask.shape), rows)
    # A source says if it is time-first. With a `reduce`, a matrix is rows that are pooled.
    is_pooled = view.reduce is not None and view.leading_shape is None
    ways = [one for one in found if one != TIME_FIRST and (is_pooled or one != POOLED)]
    if mask.shape == (rows[0], 1) == (math.prod(rows), 1):  # a column, with a value for each sample
        mask = mask.reshape(rows)
    if mask.shape == rows:
        ways = [tuple(range(len(rows)))]
    if len(ways) == 1:
        return AlignedMask(*binarise_mask(mask, view.label), rows, ways[0])
    advice = _TOKEN_AXIS_ADVICE if ways else BATCH_FIRST_ADVICE
    if view.leading_shape is None:
        advice = "Its `reduce` takes no mask over tokens."
    elif mask.ndim > len(rows):
        advice = "A mask has no axis of features. " + SCALAR_TARGET_ADVICE
    elif not found and rows[0] == len(mask):
        advice = (
            "If the model adds tokens of its own, as prompt tuning does, name the argument, as "
            "in mask='attention_mask', which follows the mask into the model."
        )
    wanted = " or ".join(map(str, dict.fromkeys([rows, rows[:1]])))
    raise ValueError(
        f"{view.label} has a mask of shape {tuple(mask.shape)}, but needs {wanted}. {advice}"
    )


class MaskWarnings:
    """Collects the layers whose padding is not known, to name them in one warning."""

    def __init__(self, warn: Callable[[str, str], None]) -> None:
        self._warn = warn
        self._layers: dict[str, dict[str, None]] = {}  # by the reason
        self._said: set[str] = set()

    def add(self, name: str, why: str, paddings: Paddings) -> None:
        """Note a layer for the warning, unless its possible inputs are known to have no padding."""
        padded = (one.why_unknown or not (one.valid is None or one.valid.all()) for one in paddings)
        if why not in self._said and (not paddings or any(padded)):
            self._layers.setdefault(why, {})[name] = None

    def report(self) -> None:
        """Warn of the layers that have been added since the last time, once for each reason."""
        layers, self._layers = self._layers, {}
        if not layers:
            return
        self._said |= set(layers)
        reasons = "; and of ".join(
            f"{describe_layers(names)}, since {why}" for why, names in layers.items()
        )
        first = _wildcard_for_numbers(next(name for names in layers.values() for name in names))
        example = f"{first!r}: None"
        if _SEVERAL_INPUTS in layers or OTHER_INPUT in layers:
            example = (
                "'decoder.**.cross_attention.[kv]': 'attention_mask', 'decoder.**': "
                "'decoder_attention_mask', 'encoder.**': 'attention_mask'"
            )
        advice = f"as in mask={{{example}, ...}}."
        if _SEVERAL_AXES in layers or _BY_CHANCE in layers:
            advice += f" {_TOKEN_AXIS_ADVICE} For (tokens, batch), pass "
            advice += "Layer(..., batch_first=False)."
        self._warn(
            f"mask {list(layers)}",
            f"cannot tell the padding of {reasons}. All of their rows count. Feed batches with no "
            "padding, or pass a dict with the mask of every layer, or None where all rows count, "
            + advice,
        )


class MaskAligner:
    """Lines up propagated masks with one layer's rows, and remembers what shapes have ruled out.

    ``maybe_time_first`` says that the model has layers that put the tokens before the batch.
    """

    def __init__(self, name: str, warnings: MaskWarnings, *, maybe_time_first: bool) -> None:
        self._name, self._warnings, self._maybe_time_first = name, warnings, maybe_time_first
        # A router gives each of its experts some of the tokens, in an order of its own.
        self.is_routed = "experts" in name.split(".")[:-1]
        self._possible: dict[Hashable, set[Alignment]] = {}  # by the input and the number of axes
        self._has_aligned = False

    def align(self, paddings: Paddings, rows: Shape, call: int) -> AlignedMask | None:
        """The mask over the ``rows`` of this ``call`` of the layer, or None if all count."""
        found = self._mask_or_reason(paddings, rows, call) if math.prod(rows) else None
        if isinstance(found, str):
            self._warnings.add(self._name, found, paddings)
            return None
        return found

    def _mask_or_reason(
        self, paddings: Paddings, rows: Shape, call: int
    ) -> AlignedMask | str | None:
        """The mask over the rows, None if they have no padding, or text on why that is unknown."""
        if not paddings:
            return NOT_YET
        if self.is_routed and len(rows) == 1:
            return _ROUTED
        if len(paddings) == 1 and not (only := paddings[0]).has_mask:
            is_pooled = only.why_unknown == OTHER_INPUT and POOLED in only.possible_alignments(rows)
            return None if is_pooled else only.why_unknown
        if not (options := self._remaining_options(paddings, rows)):
            return _BY_CHANCE if self._has_aligned else _MISFIT

        masks = [padding.aligned_mask(rows, alignment) for padding, alignment in options]
        agree, (padding, alignment) = len(masks) == 1 or _keep_same_rows(masks), options[0]
        if alignment == POOLED:  # each row counts, unless its sample is all padding
            padding.pooled_calls[self._name].add(call)  # a recurrent cell runs once for each token
            is_stepwise = len(padding.pooled_calls[self._name]) == padding.shape[1] > 2
            return _STEPWISE if is_stepwise else masks[0] if agree else None
        if not agree:
            return _SEVERAL_INPUTS if len(dict(options)) > 1 else _SEVERAL_AXES
        self._has_aligned = True
        return masks[0] or padding.why_unknown

    def _remaining_options(
        self, paddings: Paddings, rows: Shape
    ) -> list[tuple[Padding, Alignment]]:
        """Each input and alignment that neither these rows nor an earlier batch's rule out."""
        options = [(one, way) for one in paddings for way in one.possible_alignments(rows)]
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


def describe_layers(names: Iterable[str]) -> str:
    """The layers' names as text, with a ``*`` for the numbers in those that are alike."""
    alike: dict[str, list[str]] = defaultdict(list)
    for name in names:
        alike[_wildcard_for_numbers(name)].append(name)
    shown = [repr(own[0] if len(own) == 1 else pattern) for pattern, own in alike.items()]
    more = len(shown) - _MOST_PATTERNS
    return ", ".join(shown[:_MOST_PATTERNS]) + f" and {more} more" * (more > 0)


def _wildcard_for_numbers(name: str) -> str:
    return re.sub(r"(?<=[._])\d+(?=\.)", "*", name)


def _keep_same_rows(masks: list[AlignedMask | None]) -> bool:
    """Whether all the masks keep the same rows, in the same order. It waits for an accelerator."""
    return (first := masks[0]) is not None and all(
        one is not None
        and (one.alignment == TIME_FIRST) == (first.alignment == TIME_FIRST)
        and one.valid.equal(first.valid)
        for one in masks[1:]
    )
