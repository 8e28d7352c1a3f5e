"""Bring a wide view's features to like scales before they are sketched."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

import torchsketch as ts
from torchsketch.inputs._matrices import is_sparse, real_source
from torchsketch.inputs._tables import Array, Table
from torchsketch.sklearn._base import EXACT_UP_TO


def rough_factors(view: Any) -> Array | None:
    if view.shape[1] <= EXACT_UP_TO or view.shape[0] < 16:
        return None
    spreads = ts.CountSketch(1).update(view).variance().sqrt().numpy()
    if not spreads.any():
        return None
    return 1 / np.where(spreads > 0, spreads, np.median(spreads[spreads > 0]))


def times(view: Any, factors: Array | None) -> Any:
    """Each column times its factor, a chunk at a time."""
    if factors is None or view.shape[1] != len(factors):  # the sketch refuses another width
        return view
    if is_sparse(view):
        return view.multiply(factors).tocsr()
    source = real_source("y", view)
    table = (
        source
        if isinstance(source, Table)
        else Table(source.shape, source.dtype, source.__getitem__)
    )
    return replace(table, read=lambda rows: table[rows] * factors)
