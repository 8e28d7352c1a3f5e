"""The default sketch: every block, each by the method that suits its size."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import torch

from torchsketch import _arguments
from torchsketch.accumulators._check_products import checks_if_sketched
from torchsketch.accumulators._exact import Total
from torchsketch.accumulators._kurtosis import Kurtosis
from torchsketch.accumulators._row_norms import ExactRowNorms, RowNorms
from torchsketch.accumulators._tail import tail_if_wanted
from torchsketch.accumulators._trend import trend_if_wanted
from torchsketch.accumulators.directions._accumulator import shrink_schedule
from torchsketch.accumulators.directions._uncertified import empty_directions
from torchsketch.sketches._directions import Shrink
from torchsketch.stream._accumulator import Accumulator, Accumulators, Layout, views_of
from torchsketch.stream._engine import Device, Nonfinite
from torchsketch.stream._schedule import Schedule
from torchsketch.stream._sketch import Sketch


class MomentSketch(Sketch):
    """Track the xx block and, given a y, the xy and yy blocks. Every head accepts it.

    A small block is exact. A large one is sketched by Frequent Directions (xx, yy) or Co-occurring
    Directions (xy), in their sparse forms when the rows are sparse. The blocks share one copy of
    the rows that wait, their centring and their Gram matrices.

    Args:
        size: The directions kept for each sketched block. None makes every block exact.
        exact_up_to: A block of at most ``exact_up_to**2`` entries is exact.
        blocks: Keep only these, such as ``("xx", "xy")`` for a probe with many targets.
        tail: Also keep the rows hashed into 1,024 buckets, in up to 16 MiB a view, if any block is
            sketched. ``effective_rank`` and ``linear_cka`` of such a block need it.
        detrend: Track how the means move, as they do while a network learns. :func:`cca`,
            :func:`multiview_cca` and :func:`pls` then leave that drift out. The blocks that are
            read are unchanged. With three blocks, the state then holds the last 256 rows.
        certify: As for :class:`FrequentDirections`.
        shrink: As for :class:`FrequentDirections`.
        seed: As for :class:`SparseCooccurringDirections`. Sparse rows and the tail use it.
        failure_probability: As for :class:`SparseCooccurringDirections`, for each block.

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
        blocks: Sequence[str] | None = None,
        tail: bool = False,
        detrend: bool = False,
        seed: int = 0,
        failure_probability: float = 1e-6,
        certify: bool = True,
        shrink: Shrink = "adaptive",
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        buffer_rows: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self._configure(locals(), size=_arguments.or_none(_arguments.integer))

    def _blocks(self, n_views: int) -> tuple[str, ...]:
        return self._settings["blocks"] or (("xx",) if n_views == 1 else ("xx", "xy", "yy"))

    def _check_shapes(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        super()._check_shapes(shapes)
        if "y" not in shapes and "y" in "".join(blocks := self._blocks(1)):
            raise ValueError(
                f"blocks={blocks} needs a y, but got only x of shape {shapes['x']}. Call "
                "update(x, y), or keep only 'xx'."
            )

    def _accumulators(self, layout: Layout) -> Accumulators:
        blocks = self._blocks(len(layout.widths))
        sketched = [one for one in blocks if not self._is_exact(*views_of(one, layout.widths))]
        sketch = partial(empty_directions, settings=self._settings)
        found: dict[str, Accumulator]
        found = {one: (sketch if one in sketched else Total.empty)(one, layout) for one in blocks}
        if sketched:
            found |= checks_if_sketched(sketched, layout) | tail_if_wanted(layout, self._settings)
        if len(blocks) == 3:
            movable = not sketched and self.center and self.half_life is None
            found["norms"] = (ExactRowNorms if movable else RowNorms).empty(layout)
        found["kurtosis"] = Kurtosis.empty(layout, 1 + ("yy" in blocks), center=self.center)
        return found | trend_if_wanted(layout, self._settings, for_cca=len(blocks) == 3)

    def _schedule(self, layout: Layout) -> Schedule:
        if self._all_exact(layout):
            return super()._schedule(layout)
        return shrink_schedule(layout, self._settings)

    def _all_exact(self, layout: Layout) -> bool:
        blocks = self._blocks(len(layout.widths))
        return all(self._is_exact(*views_of(block, layout.widths)) for block in blocks)

    def _is_exact(self, *widths: int) -> bool:
        """Whether the block of one view or two, of these widths, is small enough to be exact."""
        return self.size is None or widths[0] * widths[-1] <= self._settings["exact_up_to"] ** 2
