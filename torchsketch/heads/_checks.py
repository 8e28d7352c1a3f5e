"""Warnings for the features and rows on which a head that whitens cannot be made right."""

from __future__ import annotations

from collections.abc import Callable

from torchsketch._errors import warn
from torchsketch.heads._covariances import Covariances, Ridge

# Both are judgements. A head is warned of if it may have lost this much R² or correlation,
_LOSS = 0.02
# or if it has this much ridge, as a share of the ordinary variance, that nobody chose.
_UNCHOSEN_RIDGE = 0.1


def warn_of_constants(
    read: Covariances, views: str, quality: Callable[[Covariances], float]
) -> None:
    """Warn if the fit's ``quality``, from 0 to 1, is better with the nearly constant features."""
    left_out = {view: (read.variance[view] != read.given_variance[view]).cpu() for view in views}
    if not (count := sum(int(one.sum()) for one in left_out.values())):
        return
    now = read.snapshot
    gain = quality(Covariances(now, read.given_variance)) - quality(Covariances(now))
    if gain > _LOSS + 2 * count / now.effective_rows:  # what chance adds is half of the latter
        names = [
            f"{view}[:, {i}]" for view in views for i in left_out[view].nonzero()[:3, 0].tolist()
        ]
        warn(
            f"Features that vary only at the rounding level of the others, such as "
            f"{', '.join(names)}, were left out, though they would raise the fit by {gain:.2f}. If "
            "they are in tiny units, scale them up or use dtype=torch.float64."
        )


def warn_of_ridge(read: Covariances, views: str, ridge: Ridge) -> None:
    """Warn if uneven weights or huge rows make the ridge much larger than it should be."""
    is_unsure = ridge == "auto" and read.has_uneven_weights
    if is_unsure and read.typical_ridge(views, ridge) > _UNCHOSEN_RIDGE:
        warn(
            f"The weights are so uneven that {read.snapshot.stream.n_samples:,} rows count as "
            f"{read.snapshot.effective_rows:.0f}, so ridge='auto' may be far too large. Choose a "
            "ridge on held-out rows, or clip the weights."
        )
    for view in views:
        if (shares := read.ordinary_shares(view)) is None:
            continue
        ordinary = float(shares[read.variance[view] > 0].median())
        cause = f"A few huge rows hold {1 - ordinary:.2%} of the variance of {view}"
        if read.least_ridge(view) > _UNCHOSEN_RIDGE * ordinary:
            warn(
                f"{cause}, so rounding hides the others. Give them a weight of 0, or use "
                "dtype=torch.float64 and ridge='auto'."
            )
        elif ridge != "auto" and ridge < _UNCHOSEN_RIDGE < ridge / ordinary:
            warn(
                f"{cause}, so the ridge is {ridge / ordinary:.2g} for the others. Give them a "
                "weight of 0, or use ridge='auto'."
            )


def explained(read: Covariances, ridge: Ridge) -> float:
    """The share of y's variance that x explains on the fitted rows, with the ridge counted."""
    whitened = read.block("xy").mapped(read.whitening("x", ridge).whiten, lambda same: same)
    return whitened.squared_norm() / (float(read.given_variance["y"].sum()) or 1.0)
