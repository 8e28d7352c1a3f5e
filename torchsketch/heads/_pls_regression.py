"""Partial least squares regression."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch.heads._affine import LinearHead
from torchsketch.heads._components import Components, find_components
from torchsketch.heads._covariances import Covariances, covariances
from torchsketch.heads._frozen import finish_head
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
    with covariances(sketch, "xy", "xx") as covs:
        if standardize:
            covs.warn_of_scales("x")
        found = pls_factors(covs, k, standardize)
        x, y = (covs.units(view, standardize) for view in "xy")
        weight = (x.weights(found.rotations) @ found.y_loadings.T * y.scale).T
        return finish_head(LinearHead(weight, covs.mean["x"], covs.mean["y"], None), covs.snapshot)


class PLSFactors(NamedTuple):
    """The factors of PLS regression as columns, in the units that it works in."""

    weights: Tensor  # of unit length, on the deflated x
    rotations: Tensor  # on x itself, for scores of unit variance
    loadings: Tensor  # x's covariance with those scores
    y_loadings: Tensor


def pls_factors(covs: Covariances, k: int, standardize: bool) -> PLSFactors:
    """Find ``k`` components of PLS regression by deflation, or fewer if those fit y in full."""
    k = covs.components(_arguments.integer("k", k), "xx", "xy")
    units = covs.units("x", standardize)
    # In the span of its right singular vectors, the cross block is thin.
    block = covs.block("xy").mapped(units.whiten, covs.units("y", standardize).whiten)
    left, values, right = block.svd()
    cross = left * values
    found = PLSFactors(none := cross[:, :0], none, none, cross.T[:, :0])
    exhausted = rounding_level(torch.float64, 1) * torch.linalg.matrix_norm(cross)
    for _ in range(k):
        weight = cross @ eigh(cross.T @ cross)[1][:, :1]
        if weight.norm() <= exhausted:
            break
        rotation = weight = weight / weight.norm()
        for _repeat in range(2):  # once more restores the orthogonality that rounding took
            rotation = rotation - found.rotations @ (found.loadings.T @ rotation)
        raw = units.weights(rotation)
        image = units.whiten(covs.own_times("x", raw))
        variance = (rotation * image).sum(0)
        component = Components(variance, [raw], [covs.mean["x"]], [covs.variance["x"]])
        if not component.above_rounding(covs.dtype):
            break
        rotation, loading = rotation / variance.sqrt(), image / variance.sqrt()
        y_loading = cross.T @ rotation
        cross = cross - loading @ y_loading.T
        pairs = zip(found, (weight, rotation, loading, y_loading), strict=True)
        found = PLSFactors(*(torch.cat(pair, dim=1) for pair in pairs))
    if found.weights.shape[1] < k:  # either x has run out, or y is already fitted in full
        find_components(covs, "x", [units], k).leading(k, covs.dtype)
    return found._replace(y_loadings=right @ found.y_loadings)
