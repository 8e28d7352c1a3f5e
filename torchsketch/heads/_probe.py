"""Ridge regression of y on x, and the choice of its ridge."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch._errors import warn
from torchsketch._memory import require_memory
from torchsketch.heads._affine import LinearHead
from torchsketch.heads._covariances import Covariances, Ridge, covariances
from torchsketch.heads._frozen import finish_head
from torchsketch.heads._gcv import gcv_search, split_targets
from torchsketch.heads._held_out import HeldOut
from torchsketch.heads._validation import best_ridge, held_out_moments, ridge_candidates
from torchsketch.heads._warnings import explained_share, warn_of_constants, warn_of_ridge
from torchsketch.inputs._matrices import as_dense
from torchsketch.linalg._metric import Metric
from torchsketch.linalg._precision import from_host, full_precision
from torchsketch.stream._sketch import Sketch

# A sketched cross block gets a warning if it may cost this much R², which is a judgement.
_LOST_R2 = 0.05


@eager
def linear_probe(
    sketch: Sketch,
    *,
    ridge: float | Sequence[float] | Literal["auto"] = 1e-3,
    validation: Iterable[Any] | Sketch | None = None,
    per_target: bool = False,
) -> LinearHead:
    """Ridge regression of y on x in closed form: (Cxx + ridge·diag(Cxx))⁻¹·Cxy.

    For a classifier, sketch one-hot labels as y and take the ``argmax`` of the prediction.

    Args:
        sketch: Must hold the xx and xy blocks. A sketched xx is raised as in :func:`cca`.
        ridge: A fraction of each feature's own variance. Another value needs no new pass.
            ``"auto"`` gives each feature its own, as in :func:`cca`, and on exact blocks scales
            them all by generalised cross-validation. With ``validation`` it may be a list.
        validation: Held-out batches, as for :func:`refine`, or a sketch of them with exact
            blocks. They pick the ridge whose head has the highest R².
        per_target: Choose a ridge for each target, by ``"auto"`` or from the list.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(1000, 2)
        >>> probe = ts.linear_probe(ts.MomentSketch().update(x, 2 * x[:, 0] - x[:, 1] + 5))
        >>> probe.weight.round(decimals=1), probe.bias.round(decimals=1)
        (tensor([[ 2., -1.]]), tensor([5.]))
    """
    per_target = _arguments.flag("per_target", per_target)
    with covariances(sketch, "xy", "xx") as covs:
        ridges = ridge_candidates(ridge, validation)
        if per_target and validation is None and ridges != ["auto"]:
            raise TypeError(
                "per_target chooses a ridge for each target. Pass ridge='auto', or a list of "
                "ridges and validation=[(x, y), ...]."
            )
        covs.warn_of_scales("x", "OnlineProbe")
        _warn_of_sketched_targets(covs, ridges[0])
        if validation is None:
            return checked_probe(covs, ridges[0], per_target=per_target)
        warn_of_constants(covs, "x", partial(explained_share, ridge=min(ridges)))
        metrics = covs.whitenings("x", ridges)
    if isinstance(validation, Sketch):
        held = HeldOut.like(covs.snapshot, validation, ("xx", "xy"))
        with full_precision(covs.device):
            totals = [fit_probe(covs, one)._moments(held) for one in ridges]
    else:
        predictors = [partial(_predict_unformed, covs, metric) for metric in metrics]
        totals = held_out_moments(predictors, validation, covs.snapshot, predicts=True)
    scores = torch.stack([one.r2(per_target=per_target) for one in totals])
    best = best_ridge(scores, ridges).to(covs.variance["x"].device)
    with full_precision(covs.device):
        chosen = from_host(np.array(ridges), best.device, torch.float64)[best]
        return _probe_head(covs, metrics, best, chosen if per_target else float(chosen))


def checked_probe(covs: Covariances, ridge: Ridge, *, per_target: bool = False) -> LinearHead:
    """Fit the ridge probe, and warn of anything that would make it mislead."""
    warn_of_ridge(covs, "x", ridge)
    warn_of_constants(covs, "x", partial(explained_share, ridge=ridge))
    return fit_probe(covs, ridge, per_target=per_target)


def fit_probe(covs: Covariances, ridge: Ridge, *, per_target: bool = False) -> LinearHead:
    """Fit the ridge probe, without the warnings of :func:`checked_probe`."""
    typical, is_auto = covs.typical_ridge("x", ridge), ridge == "auto"
    if is_auto and covs.block("xx").is_dense and covs.block("xy").is_dense:
        metrics, multiples, best = gcv_search(covs, typical, per_target=per_target)
        if per_target:
            return _probe_head(covs, metrics, best, typical * multiples[best])
        multiple = float(multiples[best])
        return _probe_head(covs, metrics, best, typical * multiple, multiple)
    metrics = [covs.whitening("x", ridge)]
    first = torch.zeros((), dtype=torch.int64, device=covs.variance["x"].device)
    if not (is_auto and per_target):
        return _probe_head(covs, metrics, first, typical, 1.0 if is_auto else None)
    warn(
        "Cross-validation needs exact blocks, so all targets got the same ridge. Pass a list of "
        "ridges and validation=, or use MomentSketch(None, blocks=('xx', 'xy'))."
    )
    return _probe_head(covs, metrics, first, torch.full_like(covs.variance["y"], typical))


def _probe_head(
    covs: Covariances,
    metrics: Sequence[Metric],
    chosen: Tensor,
    ridge: float | Tensor,
    auto: float | None = None,
) -> LinearHead:
    """Solve for the probe's head, by the metric ``chosen`` for all targets or for each."""
    cross, device = covs.block("xy"), chosen.device
    chosen = chosen.expand(covs.widths["y"])
    what, nbytes = "The probe's weights", cross.shape.numel() * covs.dtype.itemsize
    require_memory(nbytes, device, what, "Use fewer targets at a time, or pls.")
    weights = torch.empty(covs.widths["y"], covs.widths["x"], dtype=covs.dtype, device=device)
    for index in chosen.cpu().unique().tolist():
        solved = cross if cross.is_dense else cross.mapped(metrics[index].solve, lambda same: same)
        for targets in split_targets(covs, (chosen == index).nonzero()[:, 0]):
            if solved.right is None:
                weights[targets] = metrics[index].solve(solved.left[:, targets]).T.to(covs.dtype)
            else:
                weights[targets] = (solved.right[:, targets].T @ solved.left).to(covs.dtype)
    head = LinearHead(weights, covs.mean["x"], covs.mean["y"], ridge, _auto=auto)
    return finish_head(head, covs.snapshot)


def _predict_unformed(covs: Covariances, metric: Metric, x: Any, y: Any) -> tuple[Tensor, Tensor]:
    """A probe's predictions and the targets, without forming its weights, which may be large."""
    x, y = (as_dense(view, metric.scale.device, torch.float64) for view in (x, y))
    solved = metric.solve((x - covs.mean["x"]).T)
    return (covs.block("xy").T @ solved).T + covs.mean["y"], y


def _warn_of_sketched_targets(covs: Covariances, ridge: Ridge) -> None:
    """Warn if a sketched cross block, which limits the probe's rank, may cost it much of its R²."""
    cross, (dx, dy), size = covs.block("xy"), covs.snapshot.layout.widths, covs.size
    total = float(covs.given_variance["y"].sum())
    if cross.is_dense or size is None or min(dx, dy) <= size or not total:
        return
    # The variance that each direction explains, of which chance alone gives the weakest so much.
    whitened = cross.mapped(covs.whitening("x", ridge).whiten, lambda same: same)
    shares = whitened.svd(size)[1].square() / total
    unexplained = 1 - float(shares.sum())
    chance = (dx**0.5 + dy**0.5) ** 2 / covs.snapshot.effective_rows / dy * unexplained
    lost = min(unexplained, (min(dx, dy) - size) * (float(shares[-1]) - chance))
    if lost > _LOST_R2:
        warn(
            f"The {dx:,} x {dy:,} block 'xy' is sketched, so the probe has a rank of about {size} "
            f"and may lack up to {lost:.2f} of R². Use MomentSketch(None, blocks=('xx', 'xy')), "
            "which forms no block of the targets, or OnlineProbe."
        )
