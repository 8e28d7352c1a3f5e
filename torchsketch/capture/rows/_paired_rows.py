"""A tracked layer's rows with those of a second view, which are copied a piece at a time."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import PER_PIXEL
from torchsketch.capture.rows._layer_rows import PendingRows, Piece, float_row_bytes
from torchsketch.capture.rows._pairing import StepRows, pair_views, pool_view
from torchsketch.capture.rows._views import View
from torchsketch.linalg._precision import at_least_float32

_LAYOUTS = 8  # that are remembered. Neighbouring layers have a few between them.


class PairedRows(NamedTuple):
    """The ``CapturedRows`` of two views. ``indices`` number each view's rows, pair by pair."""

    x: PendingRows
    y: PendingRows
    values: tuple[Tensor, ...]
    indices: StepRows

    @property
    def sources(self) -> tuple[Tensor, ...]:
        return self.x.source, self.y.source

    @property
    def key(self) -> object:
        return self.x.key, self.y.key

    @property
    def may_overflow(self) -> bool:
        return self.x.may_overflow or self.y.may_overflow

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        """The pairs in order, on the device of x, with weights if they still hold padding."""
        count, device = len(self.indices["x"]), self.values[0].device
        most = max(max_bytes // sum(map(float_row_bytes, self.values)), 1)
        for start in range(0, max(count, 1), most):
            # Layers whose weights are one tensor are checked together.
            cut = {name: one[start : start + most] for name, one in self.indices.items()}
            cut = self.indices if count <= most else cut
            views = []
            for name, own, values in zip("xy", (self.x, self.y), self.values, strict=True):
                rows = _gather_rows(values, cut[name][:, 0].to(values.device))
                if own.loss_scale is not None:
                    rows = at_least_float32(rows).div_(own.loss_scale)
                views.append(rows.to(device))
            yield tuple(views), cut["weight"].to(device) if "weight" in cut else None


class RowPairer:
    """Pairs the numbers of two views' rows, once for all layers with one layout and one mask."""

    def __init__(self, warn: WarnOnce) -> None:
        self._warn = warn
        self._known: deque[tuple[object, StepRows]] = deque(maxlen=_LAYOUTS)

    def pair(self, x: PendingRows, y: PendingRows, *, one_mask: bool) -> PairedRows:
        """Each row of x with its row of y. ``one_mask`` is as for :func:`pair_views`."""
        views = [pool_view(one.masked_view(), None) for one in (x, y)]
        nested = any(view.nested for view in views)
        key = x.key, y.key, [(one.row_shape, one.per_position, one.values.device) for one in views]
        indices = next((found for known, found in tuple(self._known) if known == key), None)
        if indices is None or nested:
            indices = self._pair_numbers(*views, one_mask=one_mask and not nested)
            self._known.extendleft([] if nested else [(key, indices)])
        return PairedRows(x, y, tuple(view.values for view in views), indices)

    def clear(self) -> None:
        self._known.clear()

    def _pair_numbers(self, x: View, y: View, *, one_mask: bool) -> StepRows:
        """What :func:`pair_views` makes of views whose only feature is the number of the row."""
        rows, theirs = (math.prod(view.values.shape[:-1]) for view in (x, y))
        if not x.per_position and rows != theirs:  # a row of the layer is never repeated
            raise ValueError(
                f"It has {rows} rows, and {y.label} has {theirs}. Leave the layer out, or give one "
                "of them a `reduce`. If its rows are flattened tokens, pass their `mask`."
            )
        if x.per_position and y.per_position and x.reduce in PER_PIXEL and rows != theirs:
            raise ValueError(
                f"Its pixels have shape {x.leading_shape}, and those of {y.label} have "
                f"{y.leading_shape}. For the rows that a convolution multiplies, pass "
                "reduce='patches'. Otherwise pool both, or resize y in a function."
            )
        views = {"x": _row_numbers(x), "y": _row_numbers(y)}
        return pair_views(views, None, self._warn, one_mask=one_mask, waits=False)


def _row_numbers(view: View) -> View:
    """A view that is pooled already, with each row's number in place of its features."""
    shape = view.values.shape[:-1]
    numbers = torch.arange(shape.numel(), device=view.values.device).view(*shape, 1)
    if view.per_position:
        return view._replace(values=numbers)
    return view._replace(values=numbers, reduce=None, leading_shape=None, nested=False)


def _gather_rows(values: Tensor, numbers: Tensor) -> Tensor:
    """A copy of the rows with these ``numbers``, which run over samples and positions."""
    if values.layout != torch.strided:
        values = values.to_sparse_coo()
    elif values.ndim == 3 and not values.is_contiguous():  # flattening would copy it whole
        return values[numbers // values.shape[1], numbers % values.shape[1]].contiguous()
    return values.flatten(0, -2).index_select(0, numbers)
