"""Partial least squares regression."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch.heads._affine import LinearHead
from torchsketch.heads._components import solve
from torchsketch.heads._covariances import Covariances, covariances, significant
from torchsketch.heads._frozen import finished
from torchsketch.linalg._metric import rounding_level
from torchsketch.linalg._solvers import eigh
from torchsketch.stream._sketch import Sketch


@eager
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
        weight = (x.weights(found.rotations) @ found.y_loadings.T * y.scale).T
        return finished(LinearHead(weight, read.mean["x"], read.mean["y"], None), read.snapshot)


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
