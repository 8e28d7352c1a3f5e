"""Linear predictions of y from x: ridge regression and PLS regression."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch.heads._affine import LinearHead
from torchsketch.heads._components import solve
from torchsketch.heads._covariances import Covariances, covariances, significant
from torchsketch.heads._frozen import finished
from torchsketch.heads._validation import best_ridge, candidates, held_out
from torchsketch.inputs._matrices import CHUNK_ENTRIES, as_dense
from torchsketch.linalg._metric import Metric, rounding_level
from torchsketch.linalg._precision import full_precision
from torchsketch.linalg._solvers import eigh
from torchsketch.stream._sketch import Sketch


def linear_probe(
    sketch: Sketch,
    *,
    ridge: float | Sequence[float] = 1e-3,
    validation: Iterable[Any] | None = None,
) -> LinearHead:
    """Ridge regression of y on x in closed form: (Cxx + ridge·diag(Cxx))⁻¹·Cxy.

    For a classifier, sketch one-hot labels as y and take the ``argmax`` of the prediction.

    Args:
        sketch: Must hold the xx and xy blocks. A sketched xx is raised as in :func:`cca`.
        ridge: A fraction of each feature's own variance. Another value needs no new pass. With
            ``validation`` it may be a list to choose from.
        validation: Held-out batches, as for :func:`refine`. One pass over them picks the ridge
            whose head has the highest R².

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(1000, 2)
        >>> probe = ts.linear_probe(ts.MomentSketch().update(x, 2 * x[:, 0] - x[:, 1] + 5))
        >>> probe.weight.round(decimals=1), probe.bias.round(decimals=1)
        (tensor([[ 2., -1.]]), tensor([5.]))
    """
    with covariances(sketch, "xy", "xx") as read:
        ridges, best = candidates(ridge, validation), 0
        read.warn_of_scales("x", "OnlineProbe")
    if validation is not None:
        with full_precision(read.device):
            predictors = [partial(_predictions, read, one) for one in read.whitenings("x", ridges)]
        totals = held_out(predictors, validation, read.snapshot, predicts=True)
        best = int(best_ridge(torch.stack([one.r2() for one in totals]), ridges))
    with full_precision(read.device):
        return probe_of(read, ridges[best])


def _predictions(read: Covariances, metric: Metric, x: Any, y: Any) -> tuple[Tensor, Tensor]:
    """A probe's predictions and the targets, without forming its weights, which may be large."""
    x, y = (as_dense(view, metric.scale.device, torch.float64) for view in (x, y))
    solved = metric.solve((x - read.mean["x"]).T)
    return (read.block("xy").T @ solved).T + read.mean["y"], y


def probe_of(read: Covariances, ridge: float) -> LinearHead:
    cross, metric = read.block("xy"), read.whitening("x", ridge)
    if not cross.is_dense:
        return _head(read, cross.mapped(metric.solve, lambda same: same).dense(), ridge)
    # A few targets at a time, so that the float64 temporaries are not the size of the head.
    pieces = cross.left.split(max(1, CHUNK_ENTRIES // 8 // read.widths["x"]), dim=1)
    return _head(read, torch.cat([metric.solve(one).to(read.dtype) for one in pieces], 1), ridge)


def pls_regression(sketch: Sketch, k: int, *, standardize: bool = False) -> LinearHead:
    """Regress y on ``k`` PLS scores of x, with deflation, as scikit-learn's ``PLSRegression``.

    It is the kernel algorithm of Dayal and MacGregor (1997), which needs only the two blocks.

    Args:
        sketch: Must hold the xx and xy blocks.
        k: The number of components. It may exceed the width of y.
        standardize: Scale each feature of both views to unit variance first.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(1000, 5)
        >>> head = ts.pls_regression(ts.MomentSketch().update(x, x.sum(1)), 3)
        >>> torch.allclose(head(x)[:, 0], x.sum(1), atol=0.05)
        True
    """
    standardize = _arguments.flag("standardize", standardize)
    with covariances(sketch, "xy", "xx") as read:
        read.warn_of_scales("x" if standardize else "")
        found, (x, y) = deflated(read, k, standardize), (read.units(v, standardize) for v in "xy")
        return _head(read, x.weights(found.rotations) @ found.y_loadings.T * y.scale, None)


class Deflated(NamedTuple):
    """The factors of PLS regression as columns, in the units that it works in."""

    weights: Tensor  # of unit length, on the deflated x
    rotations: Tensor  # on x itself, for scores of unit variance
    loadings: Tensor  # x's covariance with those scores
    y_loadings: Tensor


def deflated(read: Covariances, k: int, standardize: bool) -> Deflated:
    """``k`` components, or fewer if those fit y in full."""
    k, units = read.components(k, "xx", "xy"), read.units("x", standardize)
    # In the span of its right singular vectors, the cross block is thin.
    block = read.block("xy").mapped(units.whiten, read.units("y", standardize).whiten)
    left, values, right = block.decomposed()
    cross = left * values
    found = Deflated(none := cross[:, :0], none, none, cross.T[:, :0])
    exhausted = rounding_level(torch.float64, 1) * torch.linalg.matrix_norm(cross)
    for _ in range(k):
        weight = cross @ eigh(cross.T @ cross)[1][:, :1]
        if weight.norm() <= exhausted:
            break
        rotation = weight = weight / weight.norm()
        for _repeat in range(2):  # once more restores the orthogonality that rounding took
            rotation = rotation - found.rotations @ (found.loadings.T @ rotation)
        raw = units.weights(rotation)
        image = units.whiten(read.own_times("x", raw))
        variance = (rotation * image).sum(0)
        if not significant(variance, [raw], [read.variance["x"]], read.dtype):
            break
        rotation, loading = rotation / variance.sqrt(), image / variance.sqrt()
        y_loading = cross.T @ rotation
        cross = cross - loading @ y_loading.T
        pairs = zip(found, (weight, rotation, loading, y_loading), strict=True)
        found = Deflated(*(torch.cat(pair, dim=1) for pair in pairs))
    if found.weights.shape[1] < k:  # either x has run out, or y is already fitted in full
        solve(read, "x", [units], k).leading(k, read.dtype)
    return found._replace(y_loadings=right @ found.y_loadings)


def _head(read: Covariances, coefficients: Tensor, ridge: float | None) -> LinearHead:
    head = LinearHead(coefficients.T, read.mean["x"], read.mean["y"], ridge)
    return finished(head, read.snapshot)
