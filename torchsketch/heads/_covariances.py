"""One consistent, float64 look at a sketch, which the heads and the metrics work from."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch.linalg._block import Block
from torchsketch.linalg._metric import Metric, rounding_level
from torchsketch.linalg._precision import full_precision
from torchsketch.stream._sketch import Sketch, snapshot
from torchsketch.stream._snapshot import Snapshot


@contextlib.contextmanager
def covariances(sketch: Sketch, *blocks: str) -> Iterator[Covariances]:
    """Check that ``sketch`` holds ``blocks``, and compute with full precision while open."""
    now = snapshot(sketch)
    now.require(*blocks)
    with full_precision(now.layout.device):
        yield Covariances(now)


class Covariances:
    def __init__(self, now: Snapshot) -> None:
        self.snapshot = now
        self.size: int | None = now.settings.get("size")
        self.dtype, self.device = now.layout.dtype, now.layout.device
        self.widths = dict(zip("xy", now.layout.widths, strict=False))
        features = {view: now.features(view) for view in self.widths}
        self.mean = {view: each.mean for view, each in features.items()}
        self.variance = {view: each.variance for view, each in features.items()}
        self._blocks: dict[str, Block] = {}

    def block(self, name: str) -> Block:
        """The covariance, or the second moment of a sketch with ``center=False``."""
        if name not in self._blocks:
            self._blocks[name] = self.snapshot.block(name).widened()
        return self._blocks[name]

    def shift(self, view: str) -> float:
        """What to add to the diagonal of a view's own block to centre its error.

        A sketched block falls short by between 0 and ``error_bound`` in every direction. Adding
        half of that is Robust Frequent Directions (Luo et al., 2019). Without it, the directions
        that the sketch lost would look free of variance, and whitening would blow them up.
        """
        return (self.block(2 * view).error_bound or 0.0) / 2

    def own_times(self, view: str, weights: Tensor) -> Tensor:
        """The view's shifted block times ``weights``."""
        return self.block(2 * view) @ weights + self.shift(view) * weights

    def whitening(self, view: str, ridge: float) -> Metric:
        """The view's shifted block plus ``ridge`` times its diagonal."""
        block, variance = self.block(2 * view), self.variance[view]
        noise = rounding_level(self.dtype, len(variance))
        if block.is_dense:
            return Metric.dense(block.left, variance, ridge, noise)
        diagonal = (max(ridge, noise) * variance + self.shift(view)) * (variance > 0)
        return Metric.low_rank(diagonal, block.left)

    def units(self, view: str, standardize: bool) -> Metric:
        return Metric.diagonal(unit_diagonal(self.variance[view], standardize))

    def components(self, k: int, *blocks: str) -> int:
        """Check ``k`` against the widths, and the size if any of ``blocks`` is sketched."""
        for view in dict.fromkeys(blocks[0]):
            k = _arguments.components(k, self.widths[view], f"the width of {view}")
        if self.size is None or all(self.block(name).is_dense for name in blocks):
            return k
        remedy = ", or build the sketch with a larger size"
        return _arguments.components(k, self.size, "the sketch's size", remedy)


def own_block(view: str) -> str:
    return 2 * _arguments.choice("view", view, ("x", "y"))


def unit_diagonal(variance: Tensor, standardize: bool) -> Tensor:
    """The squared unit of each feature. It is 0 for a constant one, which then gets no weight."""
    return variance if standardize else (variance > 0).to(variance.dtype)


def significant(
    values: Tensor, weights: list[Tensor], variances: list[Tensor], dtype: torch.dtype
) -> Tensor:
    """Which singular ``values`` stand above the rounding noise along their own directions."""
    pairs = zip(weights, variances, strict=True)
    spreads = [(variance @ weight.square()).sqrt() for weight, variance in pairs]
    width = max(map(len, variances))
    accumulated = rounding_level(dtype, width) * spreads[0] * spreads[-1]
    return values > accumulated + rounding_level(torch.float64, width) * values[:1]
