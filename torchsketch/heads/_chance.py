"""How much of a fitted correlation is chance, and how much the ridge hides."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchsketch._errors import warn
from torchsketch.heads._covariances import Covariances
from torchsketch.linalg._metric import inverse_root

# A correlation gets a warning if chance may have added more than this, which is a judgement.
# Unrelated views of equal width reach it with fewer than 64 rows for each feature.
_CHANCE = 0.25
# Real features overfit sooner than Gaussian ones. With this many degrees of freedom a row, MiniLM's
# embeddings and sparse codes of them lose about 0.15 on new rows, and with a quarter 0.09.
_CROWDED = 1 / 3


class ScoreFit(NamedTuple):
    """How much one view's scores are regularised. With the ridge counted, each has variance 1."""

    variances: Tensor  # of the scores, without the ridge
    leverage: float  # the view's degrees of freedom over the rows


def on_new_rows(correlations: Tensor, x: ScoreFit, y: ScoreFit) -> Tensor:
    """Estimate the scores' correlations on left-out rows, from the regularised ones.

    A score u is the ridge regression of its partner v, over their correlation ρ. So a row that is
    left out of that regression would score in proportion to ρ·u − leverage·v.
    """
    r, a, b = correlations, x.leverage, y.leverage
    shared = r * (r * r + a * b - b * x.variances - a * y.variances)
    first = r * r * (x.variances - 2 * a) + a * a * y.variances
    second = r * r * (y.variances - 2 * b) + b * b * x.variances
    return (shared * inverse_root(first * second)).clamp(-1, 1)


def warn_of_chance(
    correlations: Tensor,
    rows: float,
    widths: Sequence[int],
    freedom: Sequence[float],
    better: str | None = None,
    *,
    needs_all: bool = True,
) -> bool:
    """Warn if chance alone gives much of a correlation, given two views' degrees of ``freedom``.

    ``better`` names what to use in place of a ridge that is below the automatic one. The last of
    all components are always mostly chance. So unless the caller ``needs_all``, only the first and
    the average are judged.
    """
    x, y = (min(one / rows, 1.0) for one in freedom)
    added = [one - _without_chance(one, x, y) for one in correlations.cpu().tolist()]
    if max(added if needs_all else [added[0], sum(added) / len(added)]) > _CHANCE:
        excess = _CHANCE
    elif better and x + y > _CROWDED:
        excess = 0.1
    else:
        return False
    warn(
        f"Too few rows for CCA: {rows:.0f} (counting weights) for views of widths {widths[0]} and "
        f"{widths[1]}, so the fitted correlations are too high, some perhaps by over {excess}. "
        "The components may still be real: measure them with score() on held-out rows. To narrow "
        f"the gap, use more rows, fewer components or {better or 'a larger ridge'}."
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


def warn_if_few_rows(covs: Covariances, sketched: Sequence[str]) -> bool:
    """Warn if there are no more rows than directions that a sketch leaves to choose from."""
    free = 0
    for view in "xy":
        varying = int((covs.variance[view] > 0).sum())
        # A sketch spans up to 2·size directions. Twice as many rows leave room to tell them apart.
        # Against a view that fits in the sketch, though, the cross block loses none.
        loses = view in sketched and min(covs.widths.values()) > (covs.size or 0)
        spanned = 4 * (covs.size or 0) if loses else varying
        free += min(varying, spanned)
    if (rows := covs.snapshot.effective_rows) <= free:
        warn(
            f"Too few rows for CCA: {rows:.0f} (counting weights) for views of widths "
            f"{covs.widths['x']} and {covs.widths['y']}. Even unrelated views can then correlate "
            f"near 1. Use well over {free} rows, or raise the ridge and trust only score() on "
            "held-out rows."
        )
    return rows <= free


def correlation_p_value(correlation: float, n_rows: int) -> float:
    """P(r ≥ correlation) for Pearson's r of so many independent rows, if one side is Gaussian.

    (1 − r)/2 then follows a beta distribution with both parameters n/2 − 1.
    """
    if math.isnan(correlation):
        return math.nan
    tail = _symmetric_beta(n_rows / 2 - 1, (1 - abs(correlation)) / 2)
    return tail if correlation >= 0 else 1 - tail


def _symmetric_beta(a: float, x: float) -> float:
    """The regularised incomplete beta function I_x(a, a), for x up to a half. torch has none.

    It sums the hypergeometric series of DLMF 8.17.8, whose terms are positive and fall.
    """
    if x <= 0:
        return 0.0
    total, term, count = 0.0, 1.0, 0
    while term > 1e-17 * total:
        total += term
        term *= x * (2 * a + count) / (a + 1 + count)
        count += 1
    log_beta = 2 * math.lgamma(a) - math.lgamma(2 * a)
    return total * math.exp(a * math.log(x * (1 - x)) - log_beta) / a
