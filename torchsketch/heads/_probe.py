"""Ridge regression of y on x, and the choice of its ridge."""

from __future__ import annotations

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
from torchsketch.heads._checks import explained, warn_of_constants, warn_of_ridge
from torchsketch.heads._covariances import Covariances, Ridge, covariances
from torchsketch.heads._frozen import finished
from torchsketch.heads._gcv import cross_validated, in_pieces
from torchsketch.heads._held_out import HeldOut
from torchsketch.heads._validation import best_ridge, candidates, held_out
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
    with covariances(sketch, "xy", "xx") as read:
        ridges = candidates(ridge, validation)
        if per_target and validation is None and ridges != ["auto"]:
            raise TypeError(
                "per_target chooses a ridge for each target. Pass ridge='auto', or a list of "
                "ridges and validation=[(x, y), ...]."
            )
        read.warn_of_scales("x", "OnlineProbe")
        _warn_of_sketched_targets(read, ridges[0])
        if validation is None:
            return checked_probe(read, ridges[0], per_target=per_target)
        warn_of_constants(read, "x", partial(explained, ridge=min(ridges)))
        metrics = read.whitenings("x", ridges)
    if isinstance(validation, Sketch):
        held = HeldOut.like(read.snapshot, validation, ("xx", "xy"))
        with full_precision(read.device):
            totals = [probe_of(read, one)._moments(held) for one in ridges]
    else:
        predictors = [partial(_predictions, read, metric) for metric in metrics]
        totals = held_out(predictors, validation, read.snapshot, predicts=True)
    scores = torch.stack([one.r2(per_target=per_target) for one in totals])
    best = best_ridge(scores, ridges).to(read.variance["x"].device)
    with full_precision(read.device):
        chosen = from_host(np.array(ridges), best.device, torch.float64)[best]
        return _head(read, _weights(read, metrics, best), chosen if per_target else float(chosen))


def checked_probe(read: Covariances, ridge: Ridge, *, per_target: bool = False) -> LinearHead:
    """The probe, after a warning of anything that would make it mislead."""
    warn_of_ridge(read, "x", ridge)
    warn_of_constants(read, "x", partial(explained, ridge=ridge))
    return probe_of(read, ridge, per_target=per_target)


def probe_of(read: Covariances, ridge: Ridge, *, per_target: bool = False) -> LinearHead:
    first = torch.zeros((), dtype=torch.int64, device=read.variance["x"].device)
    if ridge != "auto":
        return _head(read, _weights(read, [read.whitening("x", ridge)], first), ridge)
    typical = read.typical_ridge("x", ridge)
    if read.block("xx").is_dense and read.block("xy").is_dense:
        metrics, multiples, best = cross_validated(read, typical, per_target=per_target)
        if per_target:
            return _head(read, _weights(read, metrics, best), typical * multiples[best])
        multiple = float(multiples[best])
        return _head(read, _weights(read, metrics, best), typical * multiple, multiple)
    weights = _weights(read, [read.whitening("x", ridge)], first)
    if not per_target:
        return _head(read, weights, typical, 1.0)
    warn(
        "Cross-validation needs exact blocks, so all targets got the same ridge. Pass a list of "
        "ridges and validation=, or use MomentSketch(None, blocks=('xx', 'xy'))."
    )
    return _head(read, weights, torch.full_like(read.variance["y"], typical))


def _weights(read: Covariances, metrics: Sequence[Metric], chosen: Tensor) -> Tensor:
    """``(targets, features)``, by the metric that is ``chosen`` for all targets or for each."""
    cross, device = read.block("xy"), chosen.device
    chosen = chosen.expand(read.widths["y"])
    what, nbytes = "The probe's weights", cross.shape.numel() * read.dtype.itemsize
    require_memory(nbytes, device, what, "Use fewer targets at a time, or pls.")
    weights = torch.empty(read.widths["y"], read.widths["x"], dtype=read.dtype, device=device)
    for index in chosen.cpu().unique().tolist():
        solved = cross if cross.is_dense else cross.mapped(metrics[index].solve, lambda same: same)
        for targets in in_pieces(read, (chosen == index).nonzero()[:, 0]):
            if solved.right is None:
                weights[targets] = metrics[index].solve(solved.left[:, targets]).T.to(read.dtype)
            else:
                weights[targets] = (solved.right[:, targets].T @ solved.left).to(read.dtype)
    return weights


def _predictions(read: Covariances, metric: Metric, x: Any, y: Any) -> tuple[Tensor, Tensor]:
    """A probe's predictions and the targets, without forming its weights, which may be large."""
    x, y = (as_dense(view, metric.scale.device, torch.float64) for view in (x, y))
    solved = metric.solve((x - read.mean["x"]).T)
    return (read.block("xy").T @ solved).T + read.mean["y"], y


def _warn_of_sketched_targets(read: Covariances, ridge: Ridge) -> None:
    """Warn if a sketched cross block, which limits the probe's rank, may cost it much of its R²."""
    cross, (dx, dy), size = read.block("xy"), read.snapshot.layout.widths, read.size
    total = float(read.given_variance["y"].sum())
    if cross.is_dense or size is None or min(dx, dy) <= size or not total:
        return
    # The variance that each direction explains, of which chance alone gives the weakest so much.
    whitened = cross.mapped(read.whitening("x", ridge).whiten, lambda same: same)
    shares = whitened.decomposed(size)[1].square() / total
    chance = (
        (dx**0.5 + dy**0.5) ** 2 / read.snapshot.effective_rows / dy * (1 - float(shares.sum()))
    )
    lost = min(1 - float(shares.sum()), (min(dx, dy) - size) * (float(shares[-1]) - chance))
    if lost > _LOST_R2:
        warn(
            f"The {dx:,} x {dy:,} block 'xy' is sketched, so the probe has a rank of about {size} "
            f"and may lack up to {lost:.2f} of R². Use MomentSketch(None, blocks=('xx', 'xy')), "
            "which forms no block of the targets, or OnlineProbe."
        )


def _head(
    read: Covariances, weight: Tensor, ridge: float | Tensor, auto: float | None = None
) -> LinearHead:
    head = LinearHead(weight, read.mean["x"], read.mean["y"], ridge, _auto=auto)
    return finished(head, read.snapshot)
