"""The front door: every block, each by the method that suits its size."""

from __future__ import annotations

import torch

from torchsketch import _arguments
from torchsketch.linalg._rules import RULES
from torchsketch.sketches._exact import Total
from torchsketch.sketches._shrinking import (
    Shrink,
    empty_directions,
    iteration_settings,
    shrink_schedule,
)
from torchsketch.stream._accumulator import Accumulator, Layout
from torchsketch.stream._row_norms import ExactRowNorms, RowNorms
from torchsketch.stream._sketch import Device, Nonfinite, Sketch
from torchsketch.stream._stream import Parts
from torchsketch.stream._tail import Tail, tail_setting
from torchsketch.stream._waiting import Schedule


class MomentSketch(Sketch):
    """Track the xx block and, given a y, the xy and yy blocks. Every head accepts it.

    A small block is exact. A large one is sketched by Frequent Directions (xx, yy) or Co-occurring
    Directions (xy), in their sparse forms when the rows are sparse. The blocks share one copy of
    the waiting rows, their centring and their Gram matrices.

    Args:
        size: The directions kept for each sketched block. None makes every block exact.
        exact_up_to: A block of at most ``exact_up_to**2`` entries is exact.
        tail: Also keep the rows hashed into 1,024 buckets, in up to 16 MiB a view, if any block is
            sketched. ``effective_rank`` and ``linear_cka`` of such a block need it.
        shrink: As for :class:`FrequentDirections`.
        seed: As for :class:`SparseCooccurringDirections`. Sparse rows and the tail use it.
        failure_probability: Likewise, for each block.

    The other keywords are those of :class:`Sketch`.

    Example:
        >>> import torch, torchsketch as ts
        >>> sketch = ts.MomentSketch(32).update(torch.randn(200, 3000), torch.randn(200, 10))
        >>> [sketch.covariance(block).error_bound == 0 for block in sketch.blocks]
        [False, True, True]
    """

    def __init__(
        self,
        size: int | None = 128,
        *,
        exact_up_to: int = 2048,
        tail: bool = False,
        seed: int = 0,
        failure_probability: float = 1e-6,
        shrink: Shrink = "adaptive",
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(
            center=center, half_life=half_life, nonfinite=nonfinite, dtype=dtype, device=device
        )
        self._settings = {
            "size": None if size is None else _arguments.integer("size", size),
            "exact_up_to": _arguments.integer("exact_up_to", exact_up_to, least=0),
            "shrink": _arguments.choice("shrink", shrink, RULES),
            **self._settings,
            **iteration_settings(seed, failure_probability),
            **tail_setting(tail),
        }

    def _blocks(self, n_views: int) -> tuple[str, ...]:
        return ("xx",) if n_views == 1 else ("xx", "xy", "yy")

    def _parts(self, layout: Layout) -> Parts:
        blocks = self._blocks(len(layout.widths))
        return {block: self._part(layout.of_block(block)) for block in blocks}

    def _part(self, layout: Layout) -> Accumulator:
        if self._is_exact(layout.widths[0] * layout.widths[-1]):
            return Total.empty(layout)
        return empty_directions(layout, self._settings)

    def _tail(self, layout: Layout) -> Tail | None:
        return None if self._is_exact(max(layout.widths) ** 2) else super()._tail(layout)

    def _norms(self, layout: Layout) -> RowNorms | None:
        exact = self._is_exact(max(layout.widths) ** 2) and len(layout.widths) == 2
        movable = exact and self.center and self.half_life is None
        return ExactRowNorms.empty(layout) if movable else super()._norms(layout)

    def _schedule(self, layout: Layout) -> Schedule:
        if self._is_exact(max(layout.widths) ** 2):
            return super()._schedule(layout)
        return shrink_schedule(layout, self._settings["size"], self._settings["shrink"])

    def _is_exact(self, entries: int) -> bool:
        return self.size is None or entries <= self._settings["exact_up_to"] ** 2
