"""Bring a wide view's features to like scales before they are sketched.

A sketch keeps the directions of large variance, so it would drop features of small scale. The
factors need only be rough, since a read scales by the exact variances.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import torchsketch as ts
from torchsketch.inputs._matrices import is_sparse, real_array
from torchsketch.inputs._tables import Array, Table
from torchsketch.sklearn._base import EXACT_UP_TO

# The rows from which the factors are final. A unit that fires once in a hundred rows has then fired
# about ten times, which gives its scale within a factor of two.
_ENOUGH_ROWS = 1024


class Scaling(NamedTuple):
    """The factors on each view's features, and the first batches while there are too few rows."""

    factors: tuple[Array | None, ...]
    n_rows: int  # the rows that the factors were computed from
    batches: tuple[tuple[Any, ...], ...] | None  # None once the factors are final

    @classmethod
    def start(cls, n_views: int, *, enabled: bool) -> Scaling:
        """The state before the first batch. If not ``enabled``, no feature is ever scaled."""
        return cls((None,) * n_views, 0, () if enabled else None)

    def update_sketch(
        self, sketch: ts.Sketch, views: tuple[Any, ...], empty: ts.Sketch
    ) -> tuple[Scaling, ts.Sketch]:
        """Add the scaled ``views`` to ``sketch``, and return the new scaling and sketch.

        Each time that the rows have doubled, the factors are computed afresh and the rows so far
        are sketched again from ``empty``. So the result hardly depends on the batch size.
        """
        scaled = map(_scale_columns, views, self.factors)
        if self.batches is None:
            return self, sketch.update(*scaled)
        n_rows = sketch.n_samples + views[0].shape[0]
        final = n_rows >= _ENOUGH_ROWS
        batches = (*self.batches, views if final else tuple(map(_copy_view, views)))
        if n_rows < 2 * self.n_rows and not final:
            return self._replace(batches=batches), sketch.update(*scaled)
        factors = tuple(map(_scaling_factors, zip(*batches, strict=True)))
        for batch in batches:
            empty.update(*map(_scale_columns, batch, factors))
        return Scaling(factors, n_rows, None if final else batches), empty


def _scaling_factors(batches: tuple[Any, ...]) -> Array | None:
    """One over each feature's standard deviation in a view, or None if it needs no scaling."""
    if batches[0].shape[1] <= EXACT_UP_TO:
        return None
    moments = ts.CountSketch(1)  # the cheapest sketch, for its exact variances
    for batch in batches:
        moments.update(batch)
    if moments.n_samples < 2 or not (spreads := moments.variance().sqrt().numpy()).any():
        return None
    return 1 / np.where(spreads > 0, spreads, np.median(spreads[spreads > 0]))


def _copy_view(view: Any) -> Any:
    if not isinstance(array := real_array("y", view), Table):
        return array.copy()
    return replace(array, read=np.array(array[:]).__getitem__)


def _scale_columns(view: Any, factors: Array | None) -> Any:
    """Multiply each column by its factor. A dense view is scaled lazily, a chunk at a time."""
    if factors is None or view.shape[1] != len(factors):  # the sketch refuses another width
        return view
    if is_sparse(view):
        return view.multiply(factors).tocsr()
    array = real_array("y", view)
    table = (
        array if isinstance(array, Table) else Table(array.shape, array.dtype, array.__getitem__)
    )
    return replace(table, read=lambda rows: table[rows] * factors)
