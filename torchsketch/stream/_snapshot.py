"""Read a stream. The sketches' own reads, the heads and the metrics all go through this."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._errors import NotEnoughRowsError
from torchsketch.estimate import Estimate
from torchsketch.inputs._tables import Columns
from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import full_precision, narrowed
from torchsketch.stream._accumulator import VIEWS, Layout, Product, Step
from torchsketch.stream._moments import Moments
from torchsketch.stream._stream import Stream

Units = Literal["product", "second_moment", "covariance"]


class Features(NamedTuple):
    """A view's per-feature statistics as the heads use them, in float64.

    With ``center=False`` they are about the origin: zeros, and the second moments.
    """

    mean: Tensor
    variance: Tensor  # exactly 0 for a constant feature


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A sketch that has rows, at one moment, with the rows that wait included.

    What it returns shares no memory with the sketch.
    """

    class_name: str
    settings: Mapping[str, Any]
    blocks: tuple[str, ...]
    stream: Stream
    own_reads: str | None  # what to call instead, if it has no blocks

    @property
    def layout(self) -> Layout:
        return self.stream.layout

    @property
    def moments(self) -> Moments:
        return self.stream.moments if self._step is None else self._step.after

    def accumulator(self, name: str) -> Any:
        """The accumulator of that name, or None if it is absent. Do not write to it."""
        found = self.stream.accumulators.get(name)
        if found is None or self._step is None:
            return found
        with full_precision(self.layout.device):
            return found.preview(self._step)

    @cached_property
    def _checks(self) -> Any:
        return self.accumulator("checks")

    @cached_property
    def _step(self) -> Step | None:
        with full_precision(self.layout.device):
            return self.stream.previewed_step()

    @property
    def effective_rows(self) -> float:
        return self.moments.effective_rows

    @property
    def divisor(self) -> float:
        """What the product is divided by to give the default of :meth:`block`."""
        return _divisor(self.moments) if self.stream.center else self.moments.weight

    def require(self, *blocks: str) -> None:
        if blocks and not self.blocks:
            raise ValueError(
                f"{self.class_name} has no blocks to read. Call its {self.own_reads}, or use "
                "MomentSketch."
            )
        for block in blocks:
            if _arguments.choice("block", block, VIEWS) not in self.blocks:
                remedy = "Use MomentSketch, which by default holds every block."
                if len(self.layout.widths) == 1 and "y" in block:
                    remedy = "It saw no y: use MomentSketch and call update(x, y)."
                raise ValueError(
                    f"The '{block}' block is needed, but this {self.class_name} holds only "
                    f"{', '.join(map(repr, self.blocks))}. {remedy}"
                )

    def named(self, block: str | None) -> str:
        """``block``, or the default one."""
        return ("xy" if "xy" in self.blocks else "xx") if block is None else block

    def block(self, name: str | None, units: Units | None = None, *, widen: bool = False) -> Block:
        """By default the covariance, or the second moment of a sketch with ``center=False``."""
        stream = self.stream
        name = self.named(name)
        units = units or ("covariance" if stream.center else "second_moment")
        self.require(name)
        self._require_weight()
        # A joint sketch keeps all its blocks in one accumulator.
        holder: Product = self.accumulator(name if name in stream.accumulators else "xy")
        with full_precision(self.layout.device):
            moments, block = self.moments, holder.block(name)
            if block.right is not None and (checks := self._checks) is not None:
                block = replace(block, error=checks.sketch_of(name).minus(block.left, block.right))
            if units == "covariance":
                return block.scaled(1 / _divisor(moments), widen=widen)
            if stream.center:
                means = [moments.means[view] * moments.weight**0.5 for view in VIEWS[name]]
                block = block.plus_outer(self._narrowed(means[0]), self._narrowed(means[-1]))
            return block.scaled(1.0 if units == "product" else 1 / moments.weight, widen=widen)

    def estimate(self, name: str | None, units: Units) -> Estimate:
        block, views, moments = self.block(name, units), VIEWS[self.named(name)], self.moments
        if len(views) > 1:
            return Estimate(block)
        mean, scatter = moments.means[views[0]], moments.scatters[views[0]]
        with full_precision(self.layout.device):
            if units == "covariance":
                return Estimate(block, scatter / _divisor(moments))
            total = scatter.addcmul(mean, mean, value=moments.weight)
            return Estimate(block, total if units == "product" else total / moments.weight)

    def mean(self, view: str) -> Tensor:
        with full_precision(self.layout.device):
            return self._narrowed(self.moments.means[self._index(view)])

    def variance(self, view: str) -> Tensor:
        with full_precision(self.layout.device):
            return self._narrowed(self.moments.scatters[self._index(view)] / _divisor(self.moments))

    def columns(self, view: str) -> Columns:
        return self.stream.columns[self._index(view)]

    def most_directions(self, view: str) -> int:
        """An upper bound of the view's rank."""
        varying = int((self.features(view).variance > 0).sum())
        return min(varying, self.stream.n_samples - self.stream.center)

    def features(self, view: str) -> Features:
        self._require_weight()
        index, moments = self._index(view), self.moments
        mean, scatter = moments.means[index], moments.scatters[index]
        if self.stream.center:
            variance = scatter / _divisor(moments)
        else:
            mean, variance = torch.zeros_like(mean), scatter / moments.weight + mean.square()
        # A feature counts as constant if its spread is within the rounding of its mean,
        varies = variance.sqrt() > 2**10 * torch.finfo(mean.dtype).eps * mean.abs()
        # or if its squares underflow in the blocks' dtype.
        tiny = torch.finfo(self.layout.dtype).tiny
        varies &= variance * (moments.weight / self.effective_rows) > tiny
        if self.stream.half_life is not None:
            # A dead feature's variance decays without end, and dividing by it magnifies rounding.
            varies &= variance > (2.0**-70 * variance.max()).clamp_min(tiny)
        return Features(mean, variance * varies)

    def _require_weight(self) -> None:
        if (weight := self.moments.weight) < torch.finfo(self.layout.dtype).tiny * 2**24:
            raise ValueError(
                f"The total weight is {weight:.3g}, so weighted squares underflow "
                f"{self.layout.dtype}. Scale the weights up, or use dtype=torch.float64."
            )

    def _index(self, view: str) -> int:
        if view == "y" and self.layout.names == ("x",):
            raise ValueError(
                f"This {self.class_name} saw no y. Use MomentSketch and call update(x, y)."
            )
        return self.layout.names.index(_arguments.choice("view", view, self.layout.names))

    def _narrowed(self, vector: Tensor) -> Tensor:
        return narrowed(vector, self.layout.device, self.layout.dtype)


def _divisor(moments: Moments) -> float:
    if not moments.divisor > 0:
        raise NotEnoughRowsError(
            "A covariance needs at least 2 rows of non-zero weight, and the sketch has weight "
            "on only 1. Call update() with more rows, or read second_moment()."
        )
    return moments.divisor
