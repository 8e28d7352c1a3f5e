"""The first half of a step: centre the rows of one stream or several, and update their moments."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import TypeVar, cast

import torch
from torch import Tensor

from torchsketch.linalg._precision import Floats
from torchsketch.linalg._rows import DenseRows
from torchsketch.stream._accumulator import Accumulator, Step
from torchsketch.stream._buffer import Chunk
from torchsketch.stream._moments import Moments

T = TypeVar("T")

# On a CPU, one stream's views are joined up to this many entries in all. Beyond it the copy takes
# longer than the calls that it saves.
_JOINED_ENTRIES = 2**18


class Centring:
    """Moments are per feature, so many views are centred as one, with their columns side by side.

    Attributes:
        rows: For each stream, the centred rows of its views.
        decay: What the accumulators are to be scaled by.
    """

    def __init__(
        self,
        moments: Sequence[Moments],
        chunks: Sequence[Chunk],
        half_life: float | None,
        center: bool,
    ) -> None:
        views = [view for chunk in chunks for view in chunk.views]
        self._each, self._half_life = moments, half_life
        self._widths = [view.shape[1] for view in views]
        self._before, chunk = moments[0], chunks[0]
        pays = len(views) > 1 and not any(chunk.sparsity)
        if pays and cast(Tensor, views[0]).is_cpu:
            pays = chunk.n_rows * sum(self._widths) <= _JOINED_ENTRIES
        self._joined = len(chunks) > 1 or pays
        if self._joined:
            chunk = Chunk((torch.cat(cast("list[Tensor]", views), dim=1),), chunk.weights)
            means = torch.cat([mean for one in moments for mean in one.means])
            scatters = torch.cat([scatter for one in moments for scatter in one.scatters])
            self._before = Moments(moments[0].weight, moments[0].divisor, (means,), (scatters,))
        self._centred = self._before.centre(chunk, half_life, center, in_place=self._joined)
        self.decay, self.rows = self._centred.decay, [self._centred.rows]
        if self._joined:
            self.rows = self._by_stream(cast(DenseRows, self.rows[0][0]).split(self._widths))

    def energy(self) -> Tensor:
        return self._before.energy(self._centred)

    def unknowns(self) -> list[Tensor]:
        return self._centred.unknowns()

    def steps(
        self, known: list[Floats], updated: Sequence[Mapping[str, Accumulator]]
    ) -> list[Step]:
        """Each stream's step, given the values of the :meth:`unknowns`."""
        centred, rows = self._centred, self.rows
        after, n_used, decay, totals = self._before.absorb(centred, known, self._half_life)
        own, weights = centred.rows, centred.weights
        if weights is not None and len(weights) > n_used:
            own, *rows = (tuple(view[:n_used] for view in views) for views in (own, *rows))
            weights = weights[:n_used]
        statistics = centred.gaps, centred.squares
        whole = Step(own, decay, weights, *totals, *statistics, self._before, after, updated[0])
        if not self._joined:
            return [whole]
        means, scatters, gaps, squares = (
            self._by_stream(joined.split_with_sizes(self._widths))
            for (joined,) in (after.means, after.scatters, *statistics)
        )
        return [
            whole._replace(
                rows=rows[i],
                gaps=gaps[i],
                squares=squares[i],
                before=before,
                after=Moments(after.weight, after.divisor, means[i], scatters[i]),
                updated=updated[i],
                joined=whole,
            )
            for i, before in enumerate(self._each)
        ]

    def _by_stream(self, views: Iterable[T]) -> list[tuple[T, ...]]:
        remaining = iter(views)
        return [tuple(islice(remaining, len(one.means))) for one in self._each]
