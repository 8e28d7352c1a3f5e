"""Canonical correlation analysis."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch.heads._chance import ScoreFit, on_new_rows, warn_if_few_rows, warn_of_chance
from torchsketch.heads._components import Components, find_components
from torchsketch.heads._covariances import Covariances, Ridge, covariances
from torchsketch.heads._detrend import detrend
from torchsketch.heads._frozen import Axes, finish_head
from torchsketch.heads._held_out import HeldOut
from torchsketch.heads._paired import PairedHead
from torchsketch.heads._repeats import candidate_count, distinct_mix
from torchsketch.heads._validation import best_ridge, held_out_moments, ridge_candidates
from torchsketch.heads._warnings import warn_of_constants, warn_of_ridge
from torchsketch.linalg._precision import cast_like, full_precision, to_fp64
from torchsketch.stream._sketch import Sketch


@dataclass(frozen=True, eq=False, repr=False)
class CCAHead(PairedHead):
    """The result of :func:`cca`.

    Attributes:
        x: The projection of the x view.
        y: The projection of the y view.
        correlations: The regularised canonical correlations, in [0, 1]. For ``ridge="auto"``,
            an estimate of what the scores reach on new rows. From sketched blocks they are rough.
            :meth:`score` on held-out rows is the measurement.
        ridge: The ridge that the head was fitted with. For ``"auto"``, the features' median.
    """

    correlations: Annotated[Tensor, Axes("k")]
    ridge: float
    _auto: bool = False
    _power: float = 0.0  # of the correlations, by which the scores are multiplied

    def leading(self, k: int) -> CCAHead:
        """The head with only its first ``k`` components."""
        return self._leading(k, None, None, correlations=self.correlations)

    def weighted(self, power: float = 2) -> CCAHead:
        """The head whose scores are multiplied by this ``power`` of their ``correlations``.

        Weak components then count for little in a cosine, so retrieval can use all of them and
        needs no choice of k (Gong et al., 2014). ``score``, predictions and reconstructions are
        as before, except that a component of correlation 0 gives scores of 0.
        """
        power = _arguments.real("power", power, zero=True)
        factors = self.correlations**power
        factors = factors * (factors > torch.finfo(factors.dtype).tiny ** 0.5)  # so none overflows
        inverses = factors.reciprocal().where(factors > 0, 0)
        x, y = (
            replace(
                p, weight=p.weight * factors[:, None], _loadings=p._loadings * inverses[:, None]
            )
            for p in (self.x, self.y)
        )
        y_on_x, x_on_y = (c if c is None else c * inverses for c in (self._y_on_x, self._x_on_y))
        head = replace(self, x=x, y=y, _y_on_x=y_on_x, _x_on_y=x_on_y, _power=self._power + power)
        return head.to()  # a copy, which owns its tensors


@eager
def cca(
    sketch: Sketch,
    k: int | None = None,
    *,
    ridge: float | Sequence[float] | Literal["auto"] = 1e-3,
    validation: Iterable[Any] | Sketch | None = None,
) -> CCAHead:
    """The ``k`` pairs of directions of greatest correlation (Hotelling, 1936).

    Each weight w has wᵀ(C + ridge·diag(C))w = 1 for its view's covariance C. A sketched C is first
    raised by a share of its ``error_bound``. With ``detrend`` the means' drift is left out, and so
    are components that repeat others on the latest rows. Warns if chance alone would give much of
    a correlation.

    Args:
        sketch: Must hold all three blocks.
        k: The number of components. None gives as many as the rank allows, up to a sketched
            block's size. The last of those are mostly chance: see :meth:`CCAHead.weighted`.
        ridge: A fraction of each feature's own variance, so exact CCA ignores units.
            ``"auto"`` gives each feature its own, which is larger if the rows are few or the
            feature seldom fires. With ``validation`` it may be a list to choose from.
        validation: Held-out batches, as for :func:`refine`, or a sketch of them with exact
            blocks. They pick the ridge whose head has the highest mean correlation.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(5000, 4)
        >>> y = torch.stack([3 * x[:, 0], torch.randn(5000)], dim=1)
        >>> ts.cca(ts.MomentSketch().update(x, y), 1).correlations.round(decimals=2)
        tensor([1.])
    """
    with covariances(sketch, "xy", "xx", "yy") as whole:
        covs, ridges, best = detrend(whole), ridge_candidates(ridge, validation), 0
        heads = [fit_cca(covs, k, one) for one in ridges]
        covs.warn_of_scales("xy", "OnlineCCA")
    if validation is not None:
        if isinstance(validation, Sketch):
            held = HeldOut.like(covs.snapshot, validation, ("xx", "xy", "yy"))
            totals = [head._moments(held) for head in heads]
        else:
            outputs = [head._outputs for head in heads]
            totals = held_out_moments(outputs, validation, covs.snapshot, predicts=False)
        most = max(len(head.correlations) for head in heads)  # with k=None, they may differ
        scores = torch.stack([one.correlations(covs.dtype).sum() / most for one in totals])
        best = int(best_ridge(scores, ridges))
    with full_precision(covs.device):
        return review_cca(covs, heads[best], ridges[best], needs_all=k is not None)


def fit_cca(covs: Covariances, k: int | None, ridge: Ridge) -> CCAHead:
    """Fit the CCA head for one ``ridge``, with none of the warnings of :func:`cca`."""
    count = covs.components(k, "xy", "xx", "yy")
    metrics = [covs.whitening(view, ridge) for view in "xy"]
    found = _cca_pairs(covs, count if k is None else candidate_count(covs, count), ridge)
    found = found.mixed(distinct_mix(covs, found, count)).leading(k, covs.dtype)
    images = [metric.times(w) for metric, w in zip(metrics, found.weights, strict=True)]
    head = cca_head(found, images, covs.typical_ridge("xy", ridge), auto=ridge == "auto")
    return finish_head(head, covs.snapshot)


def cca_head(found: Components, images: Sequence[Tensor], ridge: float, *, auto: bool) -> CCAHead:
    """Build a head from components, given each view's regularised covariance times its weights."""
    x, y = found.projection(0, images[0]), found.projection(1, images[1])
    correlations = found.values.clamp(0, 1)
    # The scores are white, so a view's prediction is its reconstruction from shrunk scores.
    y_on_x, x_on_y = y._loadings.T * correlations, x._loadings.T * correlations
    return CCAHead(x, y, y_on_x, x_on_y, correlations, ridge, auto)


def review_cca(
    covs: Covariances, head: CCAHead, ridge: Ridge, *, needs_all: bool = True
) -> CCAHead:
    """Warn of anything that would make ``head`` mislead, and return it as it is reported."""
    k, rows = len(head.correlations), covs.snapshot.effective_rows
    warn_of_ridge(covs, "xy", ridge)
    warn_of_constants(covs, "xy", lambda c: float(_cca_pairs(c, k, ridge).values[:k].sum()) / k)
    sketched = [view for view in "xy" if not covs.block(2 * view).is_dense]
    freedom = [covs.degrees_of_freedom(view, ridge) for view in "xy"]
    is_small = ridge != "auto" and ridge < covs.typical_ridge("xy", "auto")
    better = "ridge='auto', best in OnlineCCA" if sketched else "ridge='auto'"
    if not (sketched and warn_if_few_rows(covs, sketched)):
        widths, remedy = list(covs.widths.values()), better if is_small else None
        # The weak ones of "auto" are corrected below, so of them all only the first is judged.
        judged = head.correlations[: 1 if ridge == "auto" and not needs_all else k]
        warn_of_chance(judged, rows, widths, freedom, remedy, needs_all=needs_all)
    return correct_for_new_rows(covs, head, freedom) if ridge == "auto" else head


def correct_for_new_rows(covs: Covariances, head: CCAHead, freedom: Sequence[float]) -> CCAHead:
    """Replace the head's correlations by estimates for new rows, given each view's ``freedom``."""
    fits, rows = [], covs.snapshot.effective_rows
    for view, own, used in zip("xy", (head.x, head.y), freedom, strict=True):
        ridged = to_fp64(own.weight).square() @ (covs.auto_ridges(view) * covs.variance[view])
        fits.append(ScoreFit(1 - ridged, used / rows))
    found = on_new_rows(to_fp64(head.correlations), *fits).clamp_min(0)
    return replace(head, correlations=cast_like(found, head.correlations))


def _cca_pairs(covs: Covariances, count: int, ridge: Ridge) -> Components:
    """The ``count`` leading canonical pairs under ``ridge``."""
    return find_components(covs, "xy", [covs.whitening(view, ridge) for view in "xy"], count)
