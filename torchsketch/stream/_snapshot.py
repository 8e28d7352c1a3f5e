"""The reading half of every sketch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._errors import NotEnoughRowsError
from torchsketch.estimate import Estimate
from torchsketch.linalg._precision import full_precision, narrowed
from torchsketch.stream._accumulator import VIEWS
from torchsketch.stream._centring import Moments
from torchsketch.stream._stream import Stream


class Features(NamedTuple):
    """A view's per-feature statistics as the heads use them, in float64.

    With ``center=False`` they are about the origin: zeros, and the second moments.
    """

    mean: Tensor
    variance: Tensor  # exactly 0 for a constant feature


class Readable(ABC):
    """Reads include the waiting rows, change nothing, and share no memory with the sketch."""

    _settings: dict[str, Any]
    _stream: Stream | None

    @abstractmethod
    def _blocks(self, n_views: int) -> tuple[str, ...]:
        """The blocks that the sketch holds when it is fed ``n_views`` views."""

    @property
    def blocks(self) -> tuple[str, ...]:
        """Which of ``"xx"``, ``"xy"`` and ``"yy"`` can be read. Empty before the first batch."""
        return () if self._stream is None else self._blocks(len(self._stream.plan.layout.widths))

    @property
    def n_samples(self) -> int:
        """The rows taken in. Rows of weight 0 and skipped rows do not count."""
        return 0 if self._stream is None else self._stream.n_samples

    @property
    def n_skipped(self) -> int:
        """The rows dropped under ``nonfinite="skip"``."""
        return 0 if self._stream is None else self._stream.n_skipped

    @property
    def nbytes(self) -> int:
        """The bytes held between updates, with the buffer of dense rows counted as full."""
        return 0 if self._stream is None else self._stream.nbytes

    def product(self, block: str | None = None) -> Estimate:
        """The raw weighted sum XᵀY.

        ``block`` is ``"xx"``, ``"xy"`` or ``"yy"``. The default is ``"xy"`` where the sketch holds
        it, else ``"xx"``.
        """
        return self._read(block, "product")

    def second_moment(self, block: str | None = None) -> Estimate:
        """:meth:`product` over the total weight."""
        return self._read(block, "second_moment")

    def covariance(self, block: str | None = None) -> Estimate:
        """The centred block, with the divisor of ``torch.cov(aweights=...)``."""
        if not self._settings["center"]:
            raise ValueError(
                "A sketch built with center=False has no covariance. Read second_moment() or "
                "product(), or build it with center=True."
            )
        return self._read(block, "covariance")

    def mean(self, view: str = "x") -> Tensor:
        """The exact weighted mean of each feature of ``view``, ``"x"`` or ``"y"``."""
        index = self._view_index(view)
        with full_precision(self._filled().plan.layout.device):
            return self._narrowed(self._moments().means[index])

    def variance(self, view: str = "x") -> Tensor:
        """The exact variance of each feature of ``view``, with the divisor of ``covariance``."""
        index = self._view_index(view)
        with full_precision(self._filled().plan.layout.device):
            moments = self._moments()
            return self._narrowed(moments.scatters[index] / self._divisor(moments))

    def _moment(self, block: str | None) -> Estimate:
        """The block that heads and metrics work on."""
        return self._read(block, "covariance" if self._settings["center"] else "second_moment")

    def _features(self, view: str, moments: Moments) -> Features:
        index = self._view_index(view)
        mean, scatter = moments.means[index], moments.scatters[index]
        if self._settings["center"]:
            variance = scatter / self._divisor(moments)
        else:
            mean, variance = torch.zeros_like(mean), scatter / moments.weight + mean.square()
        # A spread that the mean's own rounding could explain is no spread.
        varies = variance.sqrt() > 2**10 * torch.finfo(mean.dtype).eps * mean.abs()
        if self._settings["half_life"] is not None:
            # A dead feature's variance decays without end, and dividing by it magnifies rounding.
            tiny = torch.finfo(self._filled().plan.layout.dtype).tiny
            varies &= variance > (2.0**-70 * variance.max()).clamp_min(tiny)
        return Features(mean, variance * varies)

    def _require(self, *blocks: str) -> None:
        views = len(self._filled().plan.layout.widths)
        for block in blocks:
            if _arguments.choice("block", block, VIEWS) not in self.blocks:
                remedy = "Use MomentSketch, which holds every block."
                if views == 1 and "y" in block:
                    remedy = "It saw no y: use MomentSketch and call update(x, y)."
                raise ValueError(
                    f"The '{block}' block is needed, but this {type(self).__name__} holds only "
                    f"{', '.join(map(repr, self.blocks))}. {remedy}"
                )

    def _read(self, block: str | None, kind: str) -> Estimate:
        if block is None:
            block = "xy" if "xy" in self.blocks else "xx"
        self._require(block)
        stream = self._filled()
        holder = block if block in stream.parts else "xy"
        with full_precision(stream.plan.layout.device):
            moments, parts = stream.settled(holder)
            estimate = parts[holder].estimate(block)
            if moments.weight < torch.finfo(estimate.dtype).tiny * 2**24:
                raise ValueError(
                    f"The total weight is {moments.weight:.3g}, so weighted squares underflow "
                    f"{estimate.dtype}. Scale the weights up, or use dtype=torch.float64."
                )
            if kind == "covariance":
                return estimate._scaled(1 / self._divisor(moments))
            if stream.plan.center:
                means = [moments.means[view] * moments.weight**0.5 for view in VIEWS[block]]
                estimate = estimate._plus_outer(self._narrowed(means[0]), self._narrowed(means[-1]))
            return estimate._scaled(1.0 if kind == "product" else 1 / moments.weight)

    def _filled(self) -> Stream:
        if self._stream is None or not self._stream.n_samples:
            skipped = f" ({self.n_skipped} were skipped as not finite)" if self.n_skipped else ""
            raise NotEnoughRowsError(
                f"This {type(self).__name__} has seen no rows{skipped}. Call update() with at "
                "least one row of non-zero weight before reading it."
            )
        return self._stream

    def _moments(self) -> Moments:
        stream = self._filled()
        with full_precision(stream.plan.layout.device):
            return stream.settled()[0]

    def _divisor(self, moments: Moments) -> float:
        if not moments.divisor > 0:
            raise NotEnoughRowsError(
                "A covariance needs at least 2 rows of non-zero weight, and the sketch has weight "
                "on only 1. Call update() with more rows, or read second_moment()."
            )
        return moments.divisor

    def _view_index(self, view: str) -> int:
        index = "xy".index(_arguments.choice("view", view, ("x", "y")))
        if index >= len(self._filled().plan.layout.widths):
            raise ValueError(
                f"This {type(self).__name__} saw no y. Use MomentSketch and call update(x, y)."
            )
        return index

    def _narrowed(self, vector: Tensor) -> Tensor:
        layout = self._filled().plan.layout
        return narrowed(vector, layout.device, layout.dtype)
