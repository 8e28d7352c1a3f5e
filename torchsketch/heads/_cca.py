"""Canonical correlation analysis."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.heads._components import Components, solve
from torchsketch.heads._covariances import Covariances, covariances
from torchsketch.heads._frozen import finished
from torchsketch.heads._paired import PAIRED_FORMAT, PairedHead
from torchsketch.heads._validation import best_ridge, candidates, held_out
from torchsketch.stream._sketch import Sketch


@dataclass(frozen=True, eq=False, repr=False)
class CCAHead(PairedHead):
    """The result of :func:`cca`.

    Attributes:
        x: The projection of the x view.
        y: The projection of the y view.
        correlations: The regularised canonical correlations, in [0, 1]. From sketched blocks they
            are estimates, usually low. :meth:`score` on held-out rows is the measurement.
        ridge: The ridge that the head was fitted with.
    """

    _FORMAT: ClassVar = {"correlations": "k", "ridge": float, **PAIRED_FORMAT}

    correlations: Tensor
    ridge: float


def cca(
    sketch: Sketch,
    k: int,
    *,
    ridge: float | Sequence[float] = 1e-3,
    validation: Iterable[Any] | None = None,
) -> CCAHead:
    """The ``k`` pairs of directions of greatest correlation (Hotelling, 1936).

    Each weight w has wᵀ(C + ridge·diag(C))w = 1 for its view's covariance C. A sketched C is first
    raised by a share of its ``error_bound``. Warns if there are too few rows for the widths.

    Args:
        sketch: Must hold all three blocks.
        k: The number of components.
        ridge: A fraction of each feature's own variance, so exact CCA ignores units. With
            ``validation`` it may be a list to choose from.
        validation: Held-out batches, as for :func:`refine`. One pass over them picks the ridge
            whose head has the highest mean correlation.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(5000, 4)
        >>> y = torch.stack([3 * x[:, 0], torch.randn(5000)], dim=1)
        >>> ts.cca(ts.MomentSketch().update(x, y), 1).correlations.round(decimals=2)
        tensor([1.])
    """
    with covariances(sketch, "xy", "xx", "yy") as read:
        heads = [cca_of(read, k, one) for one in candidates(ridge, validation)]
        warn_if_few_rows(read, [view for view in "xy" if not read.block(2 * view).is_dense])
        read.warn_of_scales("xy", "OnlineCCA")
    if validation is None:
        return heads[0]
    totals = held_out([head._outputs for head in heads], validation, read.snapshot, predicts=False)
    scores = torch.stack([one.correlations(read.dtype).mean() for one in totals])
    return heads[int(best_ridge(scores, [head.ridge for head in heads]))]


def cca_of(read: Covariances, k: int, ridge: float) -> CCAHead:
    k = read.components(k, "xy", "xx", "yy")
    metrics = [read.whitening(view, ridge) for view in "xy"]
    found = solve(read, "xy", metrics, k).leading(k, read.dtype)
    images = [metric.times(w) for metric, w in zip(metrics, found.weights, strict=True)]
    return finished(cca_head(found, images, ridge), read.snapshot)


def cca_head(found: Components, images: Sequence[Tensor], ridge: float) -> CCAHead:
    """``images`` are each view's regularised covariance times its weights."""
    x, y = found.projection(0, images[0]), found.projection(1, images[1])
    correlations = found.values.clamp(0, 1)
    # The scores are white, so a view's prediction is its reconstruction from shrunk scores.
    y_on_x, x_on_y = y._loadings.T * correlations, x._loadings.T * correlations
    return CCAHead(x, y, y_on_x, x_on_y, correlations, ridge)


def warn_if_few_rows(read: Covariances, sketched: Sequence[str]) -> None:
    """With no more rows than directions to choose from, unrelated views correlate perfectly."""
    free = 0
    for view in "xy":
        varying = int((read.variance[view] > 0).sum())
        # A sketch spans up to 2·size directions. Twice as many rows leave room to tell them apart.
        # Against a view that fits in the sketch, though, the cross block loses none.
        loses = view in sketched and min(read.widths.values()) > (read.size or 0)
        spanned = 4 * (read.size or 0) if loses else varying
        free += min(varying, spanned)
    if (rows := read.snapshot.effective_rows) <= free:
        warn(
            f"Too few rows for CCA: {rows:.0f} (counting weights) for views of widths "
            f"{read.widths['x']} and {read.widths['y']}. Even unrelated views can then correlate "
            f"near 1. Use well over {free} rows, or raise the ridge and trust only score() on "
            "held-out rows."
        )
