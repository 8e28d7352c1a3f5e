"""An online head's preconditioner, a sketch of the standardised features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsketch.accumulators.directions._shrink import longest_shrink
from torchsketch.accumulators.directions._uncertified import Uncertified
from torchsketch.heads._covariances import shift
from torchsketch.linalg._block import Block
from torchsketch.linalg._metric import Metric, constant_level, regularised, rounding_level
from torchsketch.linalg._precision import converted, read_together, widened
from torchsketch.linalg._rows import DenseRows
from torchsketch.stream._accumulator import VIEWS, Layout, views_of


class Preconditioned(NamedTuple):
    """One view's standardised rows, and its sketch from just before them, in the same units."""

    rows: DenseRows  # Z, whose products over the whole stream add up to the correlation matrix
    kept: DenseRows  # B
    floor: float  # about the most variance that a direction outside B's seems to have


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """Sketches of correlation matrices. Their columns are rescaled as the variances settle.

    They take exploring steps. The ``error_bound`` of a view's own part is only a scale.
    """

    SAVED: ClassVar = ("scatters", "discounts", "parts")

    scatters: tuple[Tensor, ...]  # each column's sum of squares, in float64
    discounts: tuple[Tensor, ...]  # at most 1. A standardised column is multiplied by its own.
    parts: Mapping[str, Uncertified]
    units: tuple[Tensor, ...]  # the factors that standardise weighted rows, or 0 if constant

    @classmethod
    def empty(cls, layout: Layout, size: int, blocks: Sequence[str]) -> Preconditioner:
        parts = {name: Uncertified.empty(name, layout, {"size": size}) for name in blocks}
        widths = layout.widths[: 1 + ("yy" in blocks)]
        zeros = tuple(widened(layout.zeros(width)) for width in widths)
        return cls(zeros, tuple(one + 1 for one in zeros), parts, zeros)

    def with_saved(
        self,
        scatters: tuple[Tensor, ...],
        discounts: tuple[Tensor, ...],
        parts: Mapping[str, Uncertified],
    ) -> Preconditioner:
        pairs = zip(scatters, discounts, strict=True)
        units = tuple(unit_scales(one, self._like.dtype).mul_(discount) for one, discount in pairs)
        return Preconditioner(scatters, discounts, parts, units)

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
            DenseRows(views[v].matrix * before._narrowed(before.units[v]))
            for v in range(len(scatters))
        ]
        own = [views_of(name, fresh) for name in before.parts]
        if mask is not None and "xy" in before.parts:
            x = DenseRows(fresh[0].matrix * (mask / mask.mean().clamp_min(0.5))[:, None])
            own[list(before.parts).index("xy")] = x, fresh[1]
        parts = Uncertified.step_all(list(before.parts.values()), own, 1.0)
        after = before._with_parts(dict(zip(before.parts, parts, strict=True)))
        return after, [
            Preconditioned(view, before.parts[name].kept[0], after.parts[name].error_bound)
            for view, name in zip(fresh, ("xx", "yy"), strict=False)
        ]

    def merged(self, other: Preconditioner, share: float) -> Preconditioner:
        """``share`` is that of ``other`` in the total weight."""
        scatters = tuple(map(torch.add, self.scatters, other.scatters))
        pairs = zip(self.discounts, other.discounts, strict=True)
        discounts = tuple(a.lerp(b, share) for a, b in pairs)
        ours, theirs = (
            self._rescaled(scatters, discounts, 1.0, 1 - share),
            other._rescaled(scatters, discounts, 1.0, share),
        )
        return ours._with_parts(
            {name: ours.parts[name].plus(part).compact() for name, part in theirs.parts.items()}
        )

    def block(self, name: str) -> Block:
        part = self.parts[name]
        return replace(part.block(name), error_bound=part.error_bound).widened()

    def whitening(self, view: int, ridge: float, rows: float, shift_factor: float) -> Metric:
        """The sketch's stand-in for the view's correlation matrix plus the ridge.

        ``shift_factor`` multiplies the usual shift.
        """
        block, varies = self.block(("xx", "yy")[view]), self._varies(view)
        noise = rounding_level(self._like.dtype, len(varies))
        diagonal = varies * self.discounts[view].square()
        added = shift_factor * shift(block, diagonal, rows)
        return regularised(block, varies, ridge, added, noise)

    @property
    def _like(self) -> Tensor:
        return self.parts["xx"].kept[0].matrix

    def _narrowed(self, vector: Tensor) -> Tensor:
        return converted(vector, self._like.device, self._like.dtype)

    def _with_parts(self, parts: dict[str, Uncertified]) -> Preconditioner:
        """With new ``parts``, and a stand-in for the bound that a view's own one would have.

        A certificate adds up the norm of what each block of m rows loses. For random rows that
        comes to (√(tr E/m) + √‖E‖)², where the trace of the error E is exact, and its norm is near
        the weakest kept value. The check vectors cannot serve, since the columns' units change.
        """
        views = range(len(self.scatters))
        traces = read_together([self.discounts[v].square() @ self._varies(v) for v in views])
        for name, (trace,) in zip(("xx", "yy"), traces, strict=False):
            values, part = parts[name].values.numpy(), parts[name]
            lost = max(trace - values.sum(), 0) / longest_shrink(part.size) * values.any()
            bound = float(lost**0.5 + values[-1] ** 0.5) ** 2
            parts[name] = replace(part, error_bound=bound, power_bound=0.0)
        return replace(self, parts=parts)

    def _varies(self, view: int) -> Tensor:
        return (self.units[view] > 0).double()

    def _rescaled(
        self,
        scatters: tuple[Tensor, ...],
        discounts: tuple[Tensor, ...],
        decay: float,
        retained: float,
    ) -> Preconditioner:
        after = self.with_saved(scatters, discounts, self.parts)
        factors = [
            self._narrowed((old * decay).sqrt() / self.discounts[view] * after.units[view])
            for view, old in enumerate(self.scatters)
        ]
        parts = {}
        for name, part in self.parts.items():
            pairs = zip(part.kept, VIEWS[name], strict=True)
            kept = tuple(DenseRows(rows.matrix * factors[view]) for rows, view in pairs)
            parts[name] = replace(part, kept=kept, values=part.values * retained)
        return replace(after, parts=parts)


def unit_scales(scatter: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse roots of columns' sums of squares, and 0 for those that count as constant.

    Below the threshold, the squares of a step's rows in ``dtype`` may all have underflowed.
    """
    least = constant_level(scatter, dtype).clamp_min_(torch.finfo(dtype).tiny * 2**7)
    return scatter.rsqrt().masked_fill_(scatter <= least, 0)
