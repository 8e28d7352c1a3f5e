"""Warnings for the features and rows on which a head that whitens cannot be made right."""

import math
from collections.abc import Callable

from torch import Tensor

from torchsketch._errors import warn
from torchsketch.heads._covariances import Covariances, Ridge
from torchsketch.linalg._metric import inverse_root

# Both are judgements. A head is warned of if it may have lost this much R² or correlation,
_LOSS = 0.02
# or if it has this much ridge, as a share of the ordinary variance, that nobody chose.
_UNCHOSEN_RIDGE = 0.1


def warn_of_constants(
    covs: Covariances, views: str, quality: Callable[[Covariances], float]
) -> None:
    """Warn if the fit's ``quality``, from 0 to 1, is better with the near-constant features in."""
    if not (count := sum(len(_near_constants(covs, view)) for view in views)):
        return
    snap = covs.snapshot
    gain = quality(Covariances(snap, covs.given_variance)) - quality(Covariances(snap))
    if gain > _LOSS + 2 * count / snap.effective_rows:  # what chance adds is half of the latter
        _warn_near_constants_matter(covs, views)


def warn_of_constants_online(
    covs: Covariances, view: str, rows: Tensor, errors: Tensor, targets: Tensor, least: float = 0.0
) -> None:
    """Warn if an online head does worse on its held-out ``rows`` for leaving out near constants.

    Such a head cannot be fitted again. So the test is whether one of those features explains the
    ``errors`` in one of the ``targets``, by over the share ``least`` of that target's variance.
    """
    if len(rows) < 2 or not len(columns := _near_constants(covs, view)):
        return
    features, errors, targets = (one - one.mean(0) for one in (rows[:, columns], errors, targets))
    scales = inverse_root(features.square().sum(0).outer(targets.square().sum(0)))
    shares = (features.T @ errors * scales).square()
    # The last term is well above the largest of so many squares of chance correlations.
    if shares.max() > least + _LOSS + (10 + 2 * math.log(shares.numel())) / len(rows):
        _warn_near_constants_matter(covs, view)


def _near_constants(covs: Covariances, view: str) -> Tensor:
    """The indices of the view's features that vary, but so little that heads leave them out."""
    return (covs.variance[view] != covs.given_variance[view]).nonzero()[:, 0]


def _warn_near_constants_matter(covs: Covariances, views: str) -> None:
    names = [f"{view}[:, {i}]" for view in views for i in _near_constants(covs, view)[:3].tolist()]
    warn(
        f"Features that vary only at the rounding level of the others, such as {', '.join(names)}, "
        "were left out, though the fit is better with them. If they are in tiny units, scale them "
        "up or use dtype=torch.float64."
    )


def warn_of_ridge(covs: Covariances, views: str, ridge: Ridge) -> None:
    """Warn if uneven weights or huge rows make the ridge much larger than it should be."""
    is_unsure = ridge == "auto" and covs.has_uneven_weights
    if is_unsure and covs.typical_ridge(views, ridge) > _UNCHOSEN_RIDGE:
        warn(
            f"The weights are so uneven that {covs.snapshot.stream.n_samples:,} rows count as "
            f"{covs.snapshot.effective_rows:.0f}, so ridge='auto' may be far too large. Choose a "
            "ridge on held-out rows, or clip the weights."
        )
    for view in views:
        if (shares := covs.ordinary_shares(view)) is None:
            continue
        ordinary = float(shares[covs.variance[view] > 0].median())
        cause = f"A few huge rows hold {1 - ordinary:.2%} of the variance of {view}"
        if covs.least_ridge(view) > _UNCHOSEN_RIDGE * ordinary:
            warn(
                f"{cause}, so rounding hides the others. Give them a weight of 0, or use "
                "dtype=torch.float64 and ridge='auto'."
            )
        elif ridge != "auto" and ridge < _UNCHOSEN_RIDGE < ridge / ordinary:
            warn(
                f"{cause}, so the ridge is {ridge / ordinary:.2g} for the others. Give them a "
                "weight of 0, or use ridge='auto'."
            )


def explained_share(covs: Covariances, ridge: Ridge) -> float:
    """The share of y's variance that x explains on the fitted rows, with the ridge counted."""
    whitened = covs.block("xy").mapped(covs.whitening("x", ridge).whiten, lambda same: same)
    return whitened.squared_norm() / (float(covs.given_variance["y"].sum()) or 1.0)
