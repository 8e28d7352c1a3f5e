"""The sketch inside an online head: FD and COD of the standardised features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsketch.heads._covariances import shift
from torchsketch.linalg._block import Block
from torchsketch.linalg._metric import Metric, inverse_root, low_rank_metric, rounding_level
from torchsketch.linalg._precision import converted, widened
from torchsketch.linalg._rows import DenseRows
from torchsketch.sketches._directions import Directions
from torchsketch.stream._accumulator import VIEWS, Layout


class Preconditioned(NamedTuple):
    """One view's standardised rows, and its sketch from just before them, in the same units."""

    rows: DenseRows  # Z, whose products over the whole stream add up to the correlation matrix
    kept: DenseRows  # B
    floor: float  # half the bound: about the most variance in a direction outside B's


@dataclass(frozen=True, eq=False)
class Guide:
    """Sketches of correlation matrices. Their columns are rescaled as the variances settle."""

    SAVED: ClassVar = ("scatters", "parts")

    scatters: tuple[Tensor, ...]  # each column's sum of squares, in float64
    parts: Mapping[str, Directions]

    @classmethod
    def empty(cls, layout: Layout, size: int, blocks: Sequence[str]) -> Guide:
        parts = {name: Directions.empty(layout.of_block(name), size, "adaptive") for name in blocks}
        widths = layout.widths[: 1 + ("yy" in blocks)]
        return cls(tuple(widened(layout.zeros(width)) for width in widths), parts)

    def units(self, view: int) -> Tensor:
        """What turns a view's weighted rows into standardised ones. 0 for a constant feature."""
        scatter, tiny = self.scatters[view], torch.finfo(self._like.dtype).tiny
        return inverse_root(scatter * (scatter > tiny * 2**24))

    def stepped(
        self,
        views: Sequence[DenseRows],
        squares: Sequence[Tensor],
        decay: float,
        retained: float,
        learned: Tensor | None = None,
    ) -> tuple[Guide, list[Preconditioned]]:
        """Take in rows, after which the earlier ones have the share ``retained`` of the weight.

        ``squares`` are their columns' sums of squares. The cross block takes only the ``learned``
        rows, so that the others can judge the head that it gives.
        """
        pairs = zip(squares, self.scatters, strict=False)
        scatters = tuple(new.add(old, alpha=decay) for new, old in pairs)
        before = self._rescaled(scatters, decay, retained)
        fresh = [views[v].scaled(before._narrowed(before.units(v))) for v in range(len(scatters))]
        parts = {}
        for name, part in before.parts.items():
            rows = [fresh[view] for view in VIEWS[name]]
            if name == "xy" and learned is not None:
                rows[0] = rows[0].weighted(learned / learned.mean().clamp_min(0.5))
            parts[name] = part.step_now(tuple(rows), 1.0)
        own = [name for name in ("xx", "yy") if name in parts]
        found = [
            Preconditioned(view, before.parts[name].kept[0], parts[name].error_bound / 2)
            for view, name in zip(fresh, own, strict=True)
        ]
        return Guide(scatters, parts), found

    def merged(self, other: Guide, share: float) -> Guide:
        """``share`` is that of ``other`` in the total weight."""
        scatters = tuple(map(torch.add, self.scatters, other.scatters))
        ours, theirs = (
            self._rescaled(scatters, 1.0, 1 - share),
            other._rescaled(scatters, 1.0, share),
        )
        parts = {
            name: ours.parts[name].merge(part).compact() for name, part in theirs.parts.items()
        }
        return Guide(scatters, parts)

    def block(self, name: str) -> Block:
        return self.parts[name].block(name).widened()

    def whitening(self, view: int, ridge: float, rows: float, caution: float) -> Metric:
        """The sketch's stand-in for the view's correlation matrix plus the ridge.

        ``caution`` multiplies the usual shift.
        """
        block, varies = self.block(("xx", "yy")[view]), (self.units(view) > 0).double()
        ridge = max(ridge, rounding_level(self._like.dtype, len(varies)))
        return low_rank_metric(varies * (ridge + caution * shift(block, varies, rows)), block.left)

    @property
    def _like(self) -> Tensor:
        return self.parts["xx"].kept[0].tiles

    def _narrowed(self, vector: Tensor) -> Tensor:
        return converted(vector, self._like.device, self._like.dtype)

    def _rescaled(self, scatters: tuple[Tensor, ...], decay: float, retained: float) -> Guide:
        after = replace(self, scatters=scatters)
        factors = [
            self._narrowed((old * decay).sqrt() * after.units(view))
            for view, old in enumerate(self.scatters)
        ]
        parts = {
            name: part.in_units([factors[view] for view in VIEWS[name]], retained)
            for name, part in self.parts.items()
        }
        return replace(after, parts=parts)
