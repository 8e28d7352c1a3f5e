"""Each feature's ridge under ``ridge="auto"``, safe from outlying rows and from rare units."""

import torch
from torch import Tensor

from torchsketch.accumulators._kurtosis import PER_KURTOSIS, auto_ridge, gaussian_ridge
from torchsketch.linalg._block import Block
from torchsketch.linalg._metric import inverse_root

# A view has outlying rows if its typical kurtosis and a gap in its spectrum are both above these.
# In benchmarks.hard_features, views without them reach a kurtosis of 12 unless they are sparse, and
# a gap of 2.5. With them the least values are 120 and 50.
_HEAVY_TAILS, _GAP = 20, 5
_MOST_OUTLIERS = 256  # the directions that are searched for the gap, which bounds the cost
_FEW_ROWS = 4  # a variance from so few rows says nothing of the feature's scale. A judgement.


def ordinary_shares(block: Block, variance: Tensor, ratios: Tensor, rows: float) -> Tensor | None:
    """The share of each feature's variance that is not from a few huge rows, or None with none.

    Such rows show twice. They give all features a high kurtosis, which says about how many they
    are. And the correlation matrix has at most so many eigenvalues that stand far above the rest.

    ``variance`` is the exact diagonal of the view's own ``block``, and ``ratios`` are each
    feature's kurtosis over the effective number of ``rows``.
    """
    known = (variance > 0) & (ratios > 0)
    # A variance from m rows of Gaussian size has the ratio 3/m.
    carriers = float(3 * ratios.reciprocal().where(known, torch.nan).nanmean())
    if not carriers * _HEAVY_TAILS < 3 * rows:
        return None
    count = min(round(carriers), int(known.sum()) // 2, _MOST_OUTLIERS)
    units = inverse_root(variance)[:, None]
    vectors, values, _ = block.mapped(units.mul, units.mul).svd(count + 1)
    # Past a gap there has to be something left, or it only marks the rank.
    gaps = (values[:-1] > _GAP * values[1:]) & (values[1:] > 1e-9 * values[:1])
    if not len(places := gaps.nonzero()):
        return None
    found = slice(int(places[-1]) + 1)
    if values[found].sum() < known.sum() / 2:
        return None
    return (1 - vectors[:, found].square() @ values[found]).clamp(0, 1)


def automatic_ridges(
    ratios: Tensor, variance: Tensor, rows: float, ordinary: Tensor | None = None
) -> Tensor:
    """Each feature's ridge as a fraction of its variance, given its :func:`ordinary_shares`."""
    if ordinary is not None:
        # The ridge is for the ordinary rows. Their kurtosis shows only where they hold much of the
        # variance, and is what is left after the part that the huge rows give a typical feature.
        huge = (1 - ordinary).square() * ratios[variance > 0].median()
        own = PER_KURTOSIS * ordinary * (ratios - huge).clamp_min(0)
        return ordinary * (gaussian_ridge(rows) + own)
    # A unit that barely fired may fire as strongly as any other in new rows.
    barely = ratios * _FEW_ROWS > 1
    others = (variance > 0) & (~barely | (barely | (variance == 0)).all())
    typical = variance.where(others, torch.nan).nanmedian()
    return auto_ridge(ratios) * (typical / variance).nan_to_num(1, 1).clamp_min(1).where(barely, 1)
