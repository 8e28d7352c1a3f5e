"""Checked rows on their way into a sketch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch._matrices import Matrix
from torchsketch.linalg._precision import Floats, Integers, from_host
from torchsketch.linalg._sparse import SparseMatrix


class Slab(NamedTuple):
    """The same rows in each view, in the sketch's dtype and on its device."""

    views: tuple[Matrix, ...]
    weights: Floats | None = None  # None when all are 1

    @property
    def n_rows(self) -> int:
        return self.views[0].shape[0]

    @property
    def sparsity(self) -> tuple[bool, ...]:
        return tuple([isinstance(view, SparseMatrix) for view in self.views])

    def explicit_weights(self) -> Floats:
        return np.ones(self.n_rows) if self.weights is None else self.weights

    def rows(self, start: int, stop: int) -> Slab:
        if start == 0 and stop >= self.n_rows:
            return self
        weights = None if self.weights is None else self.weights[start:stop]
        return Slab(tuple(view[start:stop] for view in self.views), weights)

    def select(self, rows: Integers) -> Slab:
        views = tuple(
            view.index_select(0, from_host(rows, view.device, torch.int64))
            if isinstance(view, Tensor)
            else view.select(rows)
            for view in self.views
        )
        return Slab(views, None if self.weights is None else self.weights[rows])

    def clone(self) -> Slab:
        weights = None if self.weights is None else self.weights.copy()
        return Slab(tuple([view.clone() for view in self.views]), weights)

    def dense(self) -> Slab:
        views = tuple(view if isinstance(view, Tensor) else view.dense() for view in self.views)
        return Slab(views, self.weights)


def concatenate(batches: Sequence[Slab]) -> Slab:
    """Join batches of equal sparsity. A single batch is returned as it is."""
    if len(batches) == 1:
        return batches[0]
    views = tuple(
        torch.cat(pieces) if isinstance(pieces[0], Tensor) else SparseMatrix.cat(pieces)
        for pieces in zip(*(batch.views for batch in batches), strict=True)
    )
    if all(batch.weights is None for batch in batches):
        return Slab(views)
    return Slab(views, np.concatenate([batch.explicit_weights() for batch in batches]))
