"""Rows on their way into a sketch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch._matrices import Matrix
from torchsketch.linalg._precision import Integers, float64_device, from_host
from torchsketch.linalg._sparse import SparseMatrix


class Slab(NamedTuple):
    """The same rows in each view, in the sketch's dtype and on its device."""

    views: tuple[Matrix, ...]
    weights: Tensor | None = None  # in float64, or None when all are 1

    @property
    def n_rows(self) -> int:
        return self.views[0].shape[0]

    @property
    def sparsity(self) -> tuple[bool, ...]:
        return tuple([isinstance(view, SparseMatrix) for view in self.views])

    def explicit_weights(self) -> Tensor:
        if self.weights is not None:
            return self.weights
        view = self.views[0]
        device = float64_device((view if isinstance(view, Tensor) else view.values).device)
        return torch.ones(self.n_rows, dtype=torch.float64, device=device)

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
        if self.weights is None:
            return Slab(views)
        return Slab(views, self.weights[from_host(rows, self.weights.device, torch.int64)])

    def masked_last(self) -> Slab:
        """Dense rows with those of weight 0 moved to the end, which needs no word with the host.

        They become copies of the first row, since they may hold NaN.
        """
        assert self.weights is not None
        order = (self.weights == 0).to(torch.uint8).argsort(stable=True)
        weights = self.weights.index_select(0, order)
        order = order.where(weights != 0, order[:1])
        dense = (view for view in self.views if isinstance(view, Tensor))
        return Slab(tuple(view.index_select(0, order.to(view.device)) for view in dense), weights)

    def clone(self) -> Slab:
        weights = None if self.weights is None else self.weights.clone()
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
    return Slab(views, torch.cat([batch.explicit_weights() for batch in batches]))
