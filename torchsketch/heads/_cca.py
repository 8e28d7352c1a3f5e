"""Canonical correlation analysis."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torchsketch._eager import eager
from torchsketch._errors import warn
from torchsketch.heads._components import Components, solve
from torchsketch.heads._covariances import Covariances, Ridge, covariances
from torchsketch.heads._detrend import detrended
from torchsketch.heads._frozen import Shaped, finished
from torchsketch.heads._held_out import HeldOut
from torchsketch.heads._paired import PAIRED_FORMAT, PairedHead
from torchsketch.heads._repeats import candidates_for, distinct_mix
from torchsketch.heads._validation import best_ridge, candidates, held_out
from torchsketch.linalg._precision import full_precision
from torchsketch.stream._sketch import Sketch

# A correlation gets a warning if chance may have added more than this, which is a judgement.
# Unrelated views of equal width reach it with fewer than 64 rows for each feature.
_CHANCE = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class CCAHead(PairedHead):
    """The result of :func:`cca`.

    Attributes:
        x: The projection of the x view.
        y: The projection of the y view.
        correlations: The regularised canonical correlations, in [0, 1]. From sketched blocks they
            are estimates, usually low. :meth:`score` on held-out rows is the measurement.
        ridge: The ridge that the head was fitted with. For ``"auto"``, the features' median.
    """

    _FORMAT: ClassVar = {
        "correlations": Shaped("k"),
        "ridge": float,
        "_auto": bool,
        **PAIRED_FORMAT,
    }

    correlations: Tensor
    ridge: float
    _auto: bool = False

    def leading(self, k: int) -> CCAHead:
        """The head with only its first ``k`` components."""
        return self._leading(k, None, None, correlations=self.correlations)


@eager
def cca(
    sketch: Sketch,
    k: int,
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
        k: The number of components.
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
        read, ridges, best = detrended(whole), candidates(ridge, validation), 0
        heads = [cca_of(read, k, one) for one in ridges]
        read.warn_of_scales("xy", "OnlineCCA")
    if validation is not None:
        if isinstance(validation, Sketch):
            held = HeldOut.like(read.snapshot, validation, ("xx", "xy", "yy"))
            totals = [head._moments(held) for head in heads]
        else:
            outputs = [head._outputs for head in heads]
            totals = held_out(outputs, validation, read.snapshot, predicts=False)
        scores = torch.stack([one.correlations(read.dtype).mean() for one in totals])
        best = int(best_ridge(scores, ridges))
    with full_precision(read.device):
        warn_of_chance(read, heads[best], ridges[best])
    return heads[best]


def cca_of(read: Covariances, k: int, ridge: Ridge) -> CCAHead:
    k = read.components(k, "xy", "xx", "yy")
    metrics = [read.whitening(view, ridge) for view in "xy"]
    found = solve(read, "xy", metrics, candidates_for(read, k))
    found = found.mixed(distinct_mix(read, found, k)).leading(k, read.dtype)
    images = [metric.times(w) for metric, w in zip(metrics, found.weights, strict=True)]
    head = cca_head(found, images, read.typical_ridge("xy", ridge), auto=ridge == "auto")
    return finished(head, read.snapshot)


def cca_head(found: Components, images: Sequence[Tensor], ridge: float, *, auto: bool) -> CCAHead:
    """``images`` are each view's regularised covariance times its weights."""
    x, y = found.projection(0, images[0]), found.projection(1, images[1])
    correlations = found.values.clamp(0, 1)
    # The scores are white, so a view's prediction is its reconstruction from shrunk scores.
    y_on_x, x_on_y = y._loadings.T * correlations, x._loadings.T * correlations
    return CCAHead(x, y, y_on_x, x_on_y, correlations, ridge, auto)


def warn_of_chance(read: Covariances, head: CCAHead, ridge: Ridge) -> None:
    """Warn if the rows are so few that chance alone gives much of a reported correlation."""
    sketched = [view for view in "xy" if not read.block(2 * view).is_dense]
    if not (sketched and warn_if_few_rows(read, sketched)):
        warn_of_chance_between(
            head.correlations,
            read.snapshot.effective_rows,
            list(read.widths.values()),
            [int((read.variance[view] > 0).sum()) for view in "xy"],
            lambda: (read.degrees_of_freedom(view, ridge) for view in "xy"),
        )


def warn_of_chance_between(
    correlations: Tensor,
    rows: float,
    widths: Sequence[int],
    varying: Sequence[int],
    freedom: Callable[[], Iterable[float]],
) -> bool:
    """The same for two views, given their ``varying`` features and their degrees of ``freedom``."""
    reported = correlations.cpu().tolist()

    def is_inflated(dimensions: Iterable[float]) -> bool:
        x, y = (min(one / rows, 1.0) for one in dimensions)
        return any(one - _without_chance(one, x, y) > _CHANCE for one in reported)

    # The first is an upper bound that costs nothing, and mostly settles it.
    if not (is_inflated(varying) and is_inflated(freedom())):
        return False
    warn(
        f"Too few rows for CCA: {rows:.0f} (counting weights) for views of widths {widths[0]} and "
        f"{widths[1]}, so the fitted correlations are too high, some perhaps by over {_CHANCE}. "
        "The components may still be real: measure them with score() on held-out rows. More rows, "
        "fewer components or a larger ridge narrow the gap."
    )
    return True


def _without_chance(correlation: float, x: float, y: float) -> float:
    """The true correlation behind a sample's, given each view's dimensions over the rows.

    A true square r shows as r·(1 − x + x/r)·(1 − y + y/r) (Bao, Hu, Pan and Zhou, 2019). One that
    is no higher than unrelated views give, at the edge of Wachter's law, counts as 0.
    """
    edge = math.sqrt(x * (1 - y)) + math.sqrt(y * (1 - x))
    if x + y >= 1 or correlation <= edge:
        return 0.0
    a, b = (1 - x) * (1 - y), correlation**2 - x * (1 - y) - y * (1 - x)
    return math.sqrt((b + math.sqrt(max(b * b - 4 * a * x * y, 0))) / (2 * a))


def warn_if_few_rows(read: Covariances, sketched: Sequence[str]) -> bool:
    """Warn if there are no more rows than directions that a sketch leaves to choose from."""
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
    return rows <= free
