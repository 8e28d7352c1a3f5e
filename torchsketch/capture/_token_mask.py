"""Fit the padding mask of a model's call to the rows of each layer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, cast

from torch import Tensor

from torchsketch.capture._views import as_weights, valid_and_negative

# The arguments of transformers whose second axis is the tokens of this call alone.
_TOKEN_ARGUMENTS = ("input_ids", "inputs_embeds")


class MisfitError(Exception):
    """It is not clear which of a layer's rows are padding. The message says why."""


class TokenMask:
    """The mask of one call of a model, over its samples or their positions.

    Args:
        mask: Positive at what is real.
        arguments: Those of the call. Under a key-value cache they hold only the last few tokens.
        time_first: Whether the model has layers that put the tokens before the batch.
    """

    def __init__(self, mask: Tensor, arguments: Mapping[str, Any], *, time_first: bool) -> None:
        self._valid, self._negative = valid_and_negative(mask.detach(), "The model")
        self._time_first = time_first
        self._layouts = [self._valid]
        inputs = [*map(arguments.get, _TOKEN_ARGUMENTS), *arguments.values()]
        tokens = next((one for one in inputs if isinstance(one, Tensor) and one.ndim > 1), mask)
        if mask.ndim == 2 and len(tokens) == len(mask) and 0 < tokens.shape[1] < mask.shape[1]:
            self._layouts.insert(0, self._valid[:, -tokens.shape[1] :])
        self._choices: dict[tuple[tuple[int, ...], bool], Tensor] = {}

    @cached_property
    def has_padding(self) -> bool:
        return not self._valid.all()

    def unflattened(self, n_rows: int) -> tuple[int, ...]:
        """The samples and positions that so many rows may be, or else just that number."""
        shapes = (tuple(valid.shape) for valid in self._layouts)
        return next((shape for shape in shapes if math.prod(shape) == n_rows), (n_rows,))

    def fitted(self, shape: tuple[int, ...]) -> Tensor | None:
        """Which rows of this leading ``shape`` are real, or None if all are."""
        if self._valid.is_cpu and not self.has_padding:
            return None
        for valid in self._layouts:
            if len(shape) == 1 and shape[0] == valid.numel():
                return valid.flatten()
            if valid.ndim == 2 and self._time_first and shape[:2] == valid.T.shape:
                if shape[0] == shape[1]:
                    raise MisfitError("its first two axes are equally long, and either may be time")
                valid = valid.T
            if shape[: valid.ndim] == valid.shape:
                return valid.view(*valid.shape, *[1] * (len(shape) - valid.ndim)).expand(shape)
        if shape[0] == len(self._valid) == math.prod(shape):  # pooled, with a row for each sample
            return None
        raise MisfitError(f"its rows have shape {shape} and the mask {tuple(self._valid.shape)}")

    def taken(
        self, rows: Tensor, shape: tuple[int, ...], *, pooled: bool
    ) -> tuple[Tensor, Tensor | None]:
        """A copy of the real ``rows``, or on an accelerator of all, with weights to save a wait."""
        if (shape, pooled) not in self._choices:
            valid = cast(Tensor, self.fitted(shape))
            valid = valid.flatten(1).any(1) if pooled else valid.flatten()
            found = valid.nonzero()[:, 0] if valid.is_cpu else as_weights(valid, self._negative)
            self._choices[shape, pooled] = found
        if (choice := self._choices[shape, pooled]).is_floating_point():
            return rows.clone(), choice.to(rows.device)
        return rows.index_select(0, choice.to(rows.device)), None
