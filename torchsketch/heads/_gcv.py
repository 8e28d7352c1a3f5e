"""Generalised cross-validation (Golub, Heath and Wahba, 1979) of a probe, from exact blocks."""

import torch
from torch import Tensor

from torchsketch.heads._covariances import Covariances
from torchsketch.inputs._matrices import CHUNK_ENTRIES
from torchsketch.linalg._metric import Metric, inverse_root, spectral_metric

# Cross-validation takes all rows to have one leverage, so it overfits where a few rows have most of
# it. So each degree of freedom counts for more than 1 (Kim and Gu, 2004), and a ridge far below the
# automatic one must halve the error to be taken. Chosen on the data sets of benchmarks.ridge.
_COST_OF_FREEDOM = 1.1
_FAR_BELOW = 0.1


def gcv_search(
    covs: Covariances, typical: float, *, per_target: bool = False
) -> tuple[list[Metric], Tensor, Tensor]:
    """Choose a multiple of the automatic ridges, whose median is ``typical``, by GCV.

    Returns a metric for each multiple, the multiples, and the index of the best one, for all
    targets or for each.
    """
    # In these units every feature's automatic ridge is `typical`.
    shaped = spectral_metric(covs.block("xx"), covs.variance["x"] * covs.auto_ridges("x") / typical)
    values, noise, rows = shaped.values, covs.noise("x"), covs.snapshot.effective_rows
    # Four to a decade, from the level of rounding to where the weights are 0.
    ridges = torch.logspace(-8, 6, 57, dtype=values.dtype, device=values.device)
    ridges = ridges[ridges > 2 * noise, None]
    metrics: list[Metric] = [shaped.plus_ridge(one, noise) for one in ridges[:, 0].cpu().tolist()]
    multiples, inverses = ridges[:, 0] / typical, (values + ridges).reciprocal()

    # For each ridge and target, the fitted values' covariance with it, and their variance. That
    # has the most that rounding can add, which rules out ridges that cancel to nothing.
    vectors = shaped.eigenvectors * inverse_root(shaped.scale.square())
    gains = torch.stack([inverses, (values + noise) * inverses.square()])
    pieces = split_targets(covs, covs.block("xy").left)
    shared, fitted = torch.cat([gains @ (vectors @ one).square() for one in pieces], dim=2)
    total, freedom = covs.given_variance["y"], (values * inverses).sum(1, keepdim=True)

    free = rows - covs.snapshot.stream.center - _COST_OF_FREEDOM * freedom
    errors = (total - 2 * shared + fitted).clamp_min(0) / (free / rows).square()
    is_near = multiples >= _FAR_BELOW
    errors = errors.where(is_near[:, None], 2 * errors).where(free > 0, torch.inf)
    if covs.has_uneven_weights:
        # Light rows take up freedom that the effective number does not count, so the estimate asks
        # for far too much. The limit is the best ridge where signal and noise are equally strong.
        most = max(typical, covs.widths["x"] / covs.snapshot.stream.n_samples)
        errors = errors.where(ridges <= most, torch.finfo(errors.dtype).max / errors.numel())
    if per_target:
        return metrics, multiples, errors.argmin(0)
    best = errors.sum(1).argmin()
    if covs.snapshot.moments.is_one_hot(1):
        # The squared error gains by shrinking all predictions, and a class's rank does not. So a
        # classifier takes a smaller ridge if the predictions then correlate better with the labels.
        leverage = freedom[:, 0] / (rows - covs.snapshot.stream.center)
        found = _left_out_fit(shared.sum(1), fitted.sum(1), total.sum(), leverage)
        # With a row for each class it is 0 throughout, and the automatic ridge breaks the tie.
        found = found - 1e-4 * multiples.log().abs()
        best = best.minimum(found.where(is_near, -torch.inf).argmax())
    return metrics, multiples, best


def _left_out_fit(shared: Tensor, fitted: Tensor, total: Tensor, leverage: Tensor) -> Tensor:
    """The correlation of y with ŷ − leverage·y, which is how rows that are left out are predicted.

    The other arguments are the covariance of ŷ with y, the variance of ŷ, and that of y.
    """
    spread = fitted - 2 * leverage * shared + leverage.square() * total
    return (shared - leverage * total) * inverse_root(spread * total)


def likeliest_ridge(values: Tensor, rows: float, least: float) -> float:
    """What to add to a covariance's eigenvalues so that new Gaussian rows are the likeliest."""
    ridges = least * torch.logspace(0, 6, 25, dtype=values.dtype, device=values.device)
    raised = values.clamp_min(0) + ridges[:, None]
    freedom = (1 - ridges[:, None] / raised).sum(1)
    distances = freedom / (1 - freedom / (rows - 1)).clamp_min(0)  # squared, of a row left out
    return float(ridges[(raised.log().sum(1) + distances).argmin()])


def split_targets(covs: Covariances, by_target: Tensor) -> tuple[Tensor, ...]:
    """Split the last axis into a few targets at a time, to keep float64 temporaries small."""
    return by_target.split(max(1, CHUNK_ENTRIES // 8 // covs.widths["x"]), dim=-1)
