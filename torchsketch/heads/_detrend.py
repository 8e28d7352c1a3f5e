"""A sketch's covariances without the drift of its means, for CCA and PLS under ``detrend``."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.accumulators._trend import Trend
from torchsketch.heads._covariances import Covariances
from torchsketch.linalg._block import Block
from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._solvers import eigh

_MOST_FADING = 1e3  # a ridge so many times the least one outweighs a feature's whole variance


def detrend(covs: Covariances) -> Covariances:
    """The covariances less the drift of the means, or ``covs`` itself if no drift shows."""
    if (trend := covs.once("trend", lambda: covs.snapshot.accumulator("detrend"))) is None:
        return covs
    order = covs.once("order", lambda: trend.order(covs.snapshot.moments))
    if order == "sorted":
        warn(
            "The features' means jump as if the rows were sorted by class. That may be signal, so "
            "the head keeps what it can of it, and any drift too. Shuffle the rows. If they are "
            "shuffled, the steps of training move the features that far: fit on fixed weights, as "
            "with a callback's fit_loader."
        )
    return covs.once("detrended", lambda: Detrended(covs, trend)) if order == "drifting" else covs


class Detrended(Covariances):
    """Covariances within the trend's stretches, with the means as they are at the stream's end.

    The variances, to which ridges and standardising refer, are still those of all the rows.
    """

    def __init__(self, whole: Covariances, trend: Trend) -> None:
        super().__init__(whole.snapshot, whole.variance)
        self._whole, self._trend = whole, trend
        means = trend.current_means(whole.snapshot.moments, list(self.variance.values()))
        self.mean = dict(zip("xy", means, strict=False))
        self._divisor = whole.snapshot.divisor
        self._gain = self._divisor / max(self._divisor - trend.lost_weight(), self._divisor / 2)

    def trend_rows(self, view: str) -> Tensor:
        """The rows whose product is the covariance between the stretches."""
        rows = self._trend.rows("xy".index(view)) / self._divisor**0.5
        return rows * (self.variance[view] > 0)

    def within(self, covariance: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """``covariance`` less ``left.T @ right``, rescaled for the degrees of freedom left."""
        return torch.addmm(covariance, left.T, right, beta=self._gain, alpha=-self._gain)

    def block(self, name: str) -> Block:
        return self.once(name, lambda: self._detrend_block(name))

    def error_norm(self, name: str) -> float | None:
        return self._whole.error_norm(name)

    def shift(self, view: str) -> float:
        return self._whole.shift(view)

    def missing_variance(self, view: str) -> Tensor:
        return self._whole.missing_variance(view)

    def warn_of_scales(self, views: str, online: str | None = None) -> None:
        self._whole.warn_of_scales(views, online)

    def ordinary_shares(self, view: str, part: slice = slice(None)) -> Tensor | None:
        return self._whole.ordinary_shares(view, part)

    def auto_ridges(self, view: str, part: slice = slice(None)) -> Tensor:
        faded = fading_ratio(self._trend, view, self.variance[view])
        return self._whole.auto_ridges(view, part) * faded[part]

    def _detrend_block(self, name: str) -> Block:
        """Compute the block ``name`` with the trend taken out, and its measured error."""
        block, (left, right) = self._whole.block(name), map(self.trend_rows, name)
        if block.is_dense:
            return replace(block, left=self.within(block.left, left, right))
        # What the sketch has dropped of the trend must not be subtracted again. So the trend is
        # projected on the sketch's directions, which also keeps the rank.
        u, values, v = block.svd()
        core = self.within(values.diag(), left @ u, right @ v)
        new = u.T, core @ v.T
        if block.symmetric:
            values, vectors = eigh(core)
            new = ((u @ vectors * values.sqrt()).T,) * 2
        if (error := block.error) is not None:
            assert block.right is not None
            true = error.minus(-block.left, block.right).minus(left, right).scaled(self._gain)
            error = true.minus(*new)
        return replace(block, left=new[0], right=new[1], error=error)


def fading_ratio(trend: Trend, view: str, variance: Tensor) -> Tensor:
    """How many times its recent variance each feature's overall ``variance`` is, and at least 1.

    A unit that has died or faded fits the old rows and does nothing for new ones, so its automatic
    ridge is multiplied by this.
    """
    recent = trend.variances["xy".index(view)]
    return (variance * inverse_root(recent + variance / _MOST_FADING).square()).clamp_min(1)
