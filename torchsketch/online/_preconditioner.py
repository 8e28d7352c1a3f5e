"""An online head's preconditioner, a sketch of the standardised features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsketch.accumulators.directions._shrink import longest_shrink
from torchsketch.accumulators.directions._uncertified import Uncertified
from torchsketch.heads._covariances import robust_shift
from torchsketch.linalg._block import Block
from torchsketch.linalg._metric import Metric, constant_level, ridge_metric, rounding_level
from torchsketch.linalg._precision import cast_like, read_together, to_fp64
from torchsketch.linalg._rows import DenseRows
from torchsketch.stream._accumulator import VIEWS, Layout, views_of

PerView = tuple[Tensor, ...]  # a number for each feature of each view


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

    scatters: PerView  # each column's sum of squares, in float64
    discounts: PerView  # at most 1. A standardised column is multiplied by its own.
    parts: Mapping[str, Uncertified]
    units: PerView  # the factors that standardise weighted rows, or 0 if constant

    @classmethod
    def empty(cls, layout: Layout, size: int, blocks: Sequence[str]) -> Preconditioner:
        parts = {name: Uncertified.empty(name, layout, {"size": size}) for name in blocks}
        widths = layout.widths[: 1 + ("yy" in blocks)]
        zeros = tuple(to_fp64(layout.zeros(width)) for width in widths)
        return cls(zeros, tuple(one + 1 for one in zeros), parts, zeros)

    def with_saved(
        self, scatters: PerView, discounts: PerView, parts: Mapping[str, Uncertified]
    ) -> Preconditioner:
        """A preconditioner with these saved fields, and the ``units`` that follow from them."""
        pairs = zip(scatters, discounts, strict=True)
        units = tuple(unit_scales(one, self._like.dtype).mul_(discount) for one, discount in pairs)
        return Preconditioner(scatters, discounts, parts, units)

    def update(
        self,
        views: Sequence[DenseRows],
        squares: Sequence[Tensor],
        decay: float,
        retained: float,
        discounts: PerView | None = None,
        mask: Tensor | None = None,
    ) -> tuple[Preconditioner, list[Preconditioned]]:
        """Sketch a step's rows. Returns the new preconditioner, and each view standardised.

        ``squares`` are the columns' sums of squares, and the earlier rows keep the share
        ``retained`` of the weight. The cross block leaves out the rows whose ``mask`` is 0, so that
        those can validate the head that it gives.
        """
        pairs = zip(squares, self.scatters, strict=False)
        scatters = tuple(new.add(old, alpha=decay) for new, old in pairs)
        before = self._rescale(scatters, discounts or self.discounts, decay, retained)
        units = (cast_like(one, self._like) for one in before.units)
        fresh = [DenseRows(rows.matrix * one) for rows, one in zip(views, units, strict=False)]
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

    def merge(self, other: Preconditioner, share: float) -> Preconditioner:
        """Merge with ``other``, whose rows have this ``share`` of the total weight."""
        scatters = tuple(map(torch.add, self.scatters, other.scatters))
        pairs = zip(self.discounts, other.discounts, strict=True)
        discounts = tuple(a.lerp(b, share) for a, b in pairs)
        ours = self._rescale(scatters, discounts, 1.0, 1 - share)
        theirs = other._rescale(scatters, discounts, 1.0, share)
        sums = {name: ours.parts[name].add_product(part) for name, part in theirs.parts.items()}
        return ours._with_parts({name: part.compact() for name, part in sums.items()})

    def block(self, name: str) -> Block:
        part = self.parts[name]
        return replace(part.block(name), error_bound=part.error_bound).to_fp64()

    def whitening(self, view: int, ridge: float, rows: float, shift_factor: float) -> Metric:
        """The sketch's stand-in for the view's correlation matrix plus the ridge.

        ``shift_factor`` multiplies the usual shift.
        """
        block, varies = self.block(("xx", "yy")[view]), self._varies(view)
        noise = rounding_level(self._like.dtype, len(varies))
        diagonal = varies * self.discounts[view].square()
        added = shift_factor * robust_shift(block, diagonal, rows)
        return ridge_metric(block, varies, ridge, added, noise)

    @property
    def _like(self) -> Tensor:
        """A tensor with the dtype and the device of the sketches."""
        return self.parts["xx"].kept[0].matrix

    def _with_parts(self, parts: dict[str, Uncertified]) -> Preconditioner:
        """Adopt the sketches ``parts``, and give each view's own a stand-in for its error bound.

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
        """1 for each of the view's features that varies, and 0 for a constant one."""
        return (self.units[view] > 0).double()

    def _rescale(
        self, scatters: PerView, discounts: PerView, decay: float, retained: float
    ) -> Preconditioner:
        """Decay the sketches, and convert them to the units that follow from new ``scatters``."""
        after = self.with_saved(scatters, discounts, self.parts)
        factors = [
            cast_like((old * decay).sqrt() / self.discounts[view] * after.units[view], self._like)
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
