"""An online head's preconditioner, a sketch of the standardised features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsketch.heads._covariances import shift
from torchsketch.linalg._block import Block
from torchsketch.linalg._metric import (
    Metric,
    inverse_root,
    regularised,
    rounding_level,
    without_constants,
)
from torchsketch.linalg._precision import Scalar, converted, widened
from torchsketch.linalg._rows import DenseRows
from torchsketch.online._subspace import Subspace, advanced
from torchsketch.stream._accumulator import VIEWS, Layout


class Preconditioned(NamedTuple):
    """One view's standardised rows, and its sketch from just before them, in the same units."""

    rows: DenseRows  # Z, whose products over the whole stream add up to the correlation matrix
    kept: DenseRows  # B
    floor: Scalar  # half the bound: about the most variance in a direction outside B's


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """Sketches of correlation matrices. Their columns are rescaled as the variances settle."""

    SAVED: ClassVar = ("scatters", "discounts", "parts")

    scatters: tuple[Tensor, ...]  # each column's sum of squares, in float64
    discounts: tuple[Tensor, ...]  # at most 1. A standardised column is multiplied by its own.
    parts: Mapping[str, Subspace]

    @classmethod
    def empty(cls, layout: Layout, size: int, blocks: Sequence[str]) -> Preconditioner:
        parts = {
            name: Subspace.empty(name, layout, {"size": size, "shrink": "none"}) for name in blocks
        }
        widths = layout.widths[: 1 + ("yy" in blocks)]
        zeros = tuple(widened(layout.zeros(width)) for width in widths)
        return cls(zeros, tuple(one + 1 for one in zeros), parts)

    def units(self, view: int) -> Tensor:
        """What turns a view's weighted rows into standardised ones. 0 for a constant feature."""
        return unit_scales(self.scatters[view], self._like.dtype) * self.discounts[view]

    def stepped(
        self,
        views: Sequence[DenseRows],
        squares: Sequence[Tensor],
        decay: float,
        retained: float,
        discounts: tuple[Tensor, ...] | None = None,
        mask: Tensor | None = None,
    ) -> tuple[Preconditioner, list[Preconditioned]]:
        """Take in rows, after which the earlier ones have the share ``retained`` of the weight.

        ``squares`` are their columns' sums of squares. The cross block leaves out the rows whose
        ``mask`` is 0, so that those can validate the head that it gives.
        """
        pairs = zip(squares, self.scatters, strict=False)
        scatters = tuple(new.add(old, alpha=decay) for new, old in pairs)
        before = self._rescaled(scatters, discounts or self.discounts, decay, retained)
        fresh = [
            DenseRows(views[v].matrix * before._narrowed(before.units(v)))
            for v in range(len(scatters))
        ]
        own = [name for name in ("xx", "yy") if name in before.parts]
        squared = advanced([before.parts[n] for n in own], [(v,) for v in fresh], 1 - retained)
        parts = dict(zip(own, squared, strict=True))
        if "xy" in before.parts:  # second, so that the masked rows get the Gram matrices too
            x = fresh[0] if mask is None else fresh[0].weighted(mask / mask.mean().clamp_min(0.5))
            (parts["xy"],) = advanced([before.parts["xy"]], [(x, fresh[1])], 1 - retained)
        parts = {name: parts[name] for name in before.parts}
        found = [
            Preconditioned(view, before.parts[name].kept[0], parts[name].bounds[0] / 2)
            for view, name in zip(fresh, own, strict=True)
        ]
        return replace(before, parts=parts), found

    def merged(self, other: Preconditioner, share: float) -> Preconditioner:
        """``share`` is that of ``other`` in the total weight."""
        scatters = tuple(map(torch.add, self.scatters, other.scatters))
        pairs = zip(self.discounts, other.discounts, strict=True)
        discounts = tuple(a.lerp(b, share) for a, b in pairs)
        ours, theirs = (
            self._rescaled(scatters, discounts, 1.0, 1 - share),
            other._rescaled(scatters, discounts, 1.0, share),
        )
        parts = {
            name: ours.parts[name].saved_form().plus(part.saved_form()).compact()
            for name, part in theirs.parts.items()
        }
        return Preconditioner(scatters, discounts, parts)

    def block(self, name: str) -> Block:
        return self.parts[name].saved_form().block(name).widened()

    def whitening(self, view: int, ridge: float, rows: float, shift_factor: float) -> Metric:
        """The sketch's stand-in for the view's correlation matrix plus the ridge.

        ``shift_factor`` multiplies the usual shift.
        """
        block, varies = self.block(("xx", "yy")[view]), (self.units(view) > 0).double()
        noise = rounding_level(self._like.dtype, len(varies))
        diagonal = varies * self.discounts[view].square()
        added = shift_factor * shift(block, diagonal, rows, certified=False)
        return regularised(block, varies, ridge, added, noise)

    @property
    def _like(self) -> Tensor:
        return self.parts["xx"].kept[0].matrix

    def _narrowed(self, vector: Tensor) -> Tensor:
        return converted(vector, self._like.device, self._like.dtype)

    def _rescaled(
        self,
        scatters: tuple[Tensor, ...],
        discounts: tuple[Tensor, ...],
        decay: float,
        retained: float,
    ) -> Preconditioner:
        after = replace(self, scatters=scatters, discounts=discounts)
        factors = [
            self._narrowed((old * decay).sqrt() / self.discounts[view] * after.units(view))
            for view, old in enumerate(self.scatters)
        ]
        parts = {
            name: part.rescaled([factors[view] for view in VIEWS[name]], retained)
            for name, part in self.parts.items()
        }
        return replace(after, parts=parts)


def unit_scales(scatter: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse roots of columns' sums of squares, and 0 for those that count as constant.

    Below the threshold, the squares of a step's rows in ``dtype`` may all have underflowed.
    """
    varying = without_constants(scatter, dtype) * (scatter > torch.finfo(dtype).tiny * 2**7)
    return inverse_root(varying)
