"""Read a stream. The sketches' own reads, the heads and the metrics all go through this."""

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
from torchsketch.linalg._precision import copy_to, full_precision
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
    """A read-only view of a sketch at one moment, with its queued rows included.

    What it returns shares no memory with the sketch.
    """

    class_name: str
    settings: Mapping[str, Any]
    blocks: tuple[str, ...]
    stream: Stream
    own_reads: str | None  # the methods that a message suggests if the sketch has no blocks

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
        """The accumulator that measures the blocks' errors, or None."""
        return self.accumulator("checks")

    @cached_property
    def _step(self) -> Step | None:
        """The step that the few rows still queued would make, or None if there are none."""
        with full_precision(self.layout.device):
            return self.stream.preview_step()

    @property
    def effective_rows(self) -> float:
        return self.moments.effective_rows

    @property
    def divisor(self) -> float:
        """What the product is divided by to give the default of :meth:`block`."""
        return _divisor(self.moments) if self.stream.center else self.moments.weight

    def require(self, *blocks: str) -> None:
        """Raise unless the sketch holds all of ``blocks``."""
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

    def name_or_default(self, block: str | None) -> str:
        """The name ``block``, or for None the default: ``"xy"`` if it is held, else ``"xx"``."""
        return ("xy" if "xy" in self.blocks else "xx") if block is None else block

    def block(self, name: str | None, units: Units | None = None, *, widen: bool = False) -> Block:
        """Read a block: by default the covariance, or with ``center=False`` the second moment."""
        stream = self.stream
        name = self.name_or_default(name)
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
                block = block.plus_outer(self._copy_out(means[0]), self._copy_out(means[-1]))
            return block.scaled(1.0 if units == "product" else 1 / moments.weight, widen=widen)

    def estimate(self, name: str | None, units: Units) -> Estimate:
        """Read a block as a public :class:`Estimate`. A view's own gets its exact diagonal."""
        block, moments = self.block(name, units), self.moments
        views = VIEWS[self.name_or_default(name)]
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
            return self._copy_out(self.moments.means[self._index(view)])

    def variance(self, view: str) -> Tensor:
        with full_precision(self.layout.device):
            return self._copy_out(self.moments.scatters[self._index(view)] / _divisor(self.moments))

    def columns(self, view: str) -> Columns:
        return self.stream.columns[self._index(view)]

    def most_directions(self, view: str) -> int:
        """An upper bound of the view's rank."""
        varying = int((self.features(view).variance > 0).sum())
        return min(varying, self.stream.n_samples - self.stream.center)

    def features(self, view: str) -> Features:
        """The mean and variance of each of the view's features, with 0 variance if constant."""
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
        """Raise if the total weight is so small that the blocks have underflowed."""
        if (weight := self.moments.weight) < torch.finfo(self.layout.dtype).tiny * 2**24:
            raise ValueError(
                f"The total weight is {weight:.3g}, so weighted squares underflow "
                f"{self.layout.dtype}. Scale the weights up, or use dtype=torch.float64."
            )

    def _index(self, view: str) -> int:
        """The position of the view with that name. Raises if the sketch has no such view."""
        if view == "y" and self.layout.names == ("x",):
            raise ValueError(
                f"This {self.class_name} saw no y. Use MomentSketch and call update(x, y)."
            )
        return self.layout.names.index(_arguments.choice("view", view, self.layout.names))

    def _copy_out(self, vector: Tensor) -> Tensor:
        """A copy of a float64 ``vector``, in the sketch's dtype and on its device."""
        return copy_to(vector, self.layout.device, self.layout.dtype)


def _divisor(moments: Moments) -> float:
    """The divisor of a covariance. Raises if there are too few rows for one."""
    if not moments.divisor > 0:
        raise NotEnoughRowsError(
            "A covariance needs at least 2 rows of non-zero weight, and the sketch has weight "
            "on only 1. Call update() with more rows, or read second_moment()."
        )
    return moments.divisor
