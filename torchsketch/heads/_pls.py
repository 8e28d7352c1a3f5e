"""Partial least squares, as the SVD of the cross-covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

from torch import Tensor

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch.heads._components import Components, find_components, regress_on_scores
from torchsketch.heads._covariances import covariances, unit_diagonal
from torchsketch.heads._detrend import detrend
from torchsketch.heads._frozen import Axes, finish_head
from torchsketch.heads._paired import PairedHead
from torchsketch.heads._residuals import relative_errors, residuals
from torchsketch.linalg._precision import to_fp64
from torchsketch.stream._sketch import Sketch


@dataclass(frozen=True, eq=False, repr=False)
class PLSHead(PairedHead):
    """The result of :func:`pls`.

    Attributes:
        x: The projection of the x view.
        y: The projection of the y view.
        singular_values: The covariance of each pair of scores.
        standardize: Whether features were scaled to unit variance.
        errors: Each pair's measured residual over its singular value, as in :class:`PCAHead`.
    """

    singular_values: Annotated[Tensor, Axes("k")]
    standardize: bool
    errors: Annotated[Tensor | None, Axes("k")] = None

    def leading(self, k: int) -> PLSHead:
        """The head with only its first ``k`` components."""
        # One view's scores are correlated. The other's are predicted from them by σ·covariance⁻¹.
        pairs = (self.y, self._y_on_x), (self.x, self._x_on_y)
        x, y = (on if on is None else to_fp64(other.weight) @ to_fp64(on) for other, on in pairs)
        errors = {} if self.errors is None else {"errors": self.errors}
        return self._leading(k, x, y, singular_values=self.singular_values, **errors)


@eager
def pls(sketch: Sketch, k: int | None = None, *, standardize: bool = False) -> PLSHead:
    """The ``k`` pairs of directions of greatest covariance, as scikit-learn's ``PLSSVD``.

    It warns of a sketch that is too small, as :func:`pca` does.

    Args:
        sketch: Must hold the xy block. If it lacks another, the head cannot predict, and
            ``inverse`` gives the smallest features that have the scores.
        k: The number of components, or None for as many as the rank allows, as in :func:`pca`.
        standardize: Scale each feature of both views to unit variance first.

    Example:
        >>> import torch, torchsketch as ts
        >>> shared = torch.randn(1000, 1)
        >>> x, y = shared + torch.randn(1000, 40), shared + torch.randn(1000, 50)
        >>> head = ts.pls(ts.CooccurringDirections(8).update(x, y), 1)
        >>> bool(head.score(x, y) > 0.9)
        True
    """
    standardize = _arguments.flag("standardize", standardize)
    with covariances(sketch, "xy") as whole:
        covs = detrend(whole)
        count = covs.components(k, "xy")
        metrics = [covs.units(view, standardize) for view in "xy"]
        found = find_components(covs, "xy", metrics, count).leading(k, covs.dtype)
        images = None
        if {"xx", "yy"} <= set(sketch.blocks):
            if standardize:
                covs.warn_of_scales("xy")
            images = [covs.own_times(*pair) for pair in zip("xy", found.weights, strict=True)]
        measured = residuals(covs, "xy", found.weights, standardize=standardize)
        errors = relative_errors(measured, found.values, covs.size, needs_all=k is not None)
        head = replace(pls_head(found, images, standardize), errors=errors)
        return finish_head(head, covs.snapshot)


def pls_head(found: Components, images: Sequence[Tensor] | None, standardize: bool) -> PLSHead:
    """Build the head from components, given each view's covariance times its weights if known."""
    x, y = (
        unit_diagonal(variance, standardize)[:, None] * weights
        for variance, weights in zip(found.variances, found.weights, strict=True)
    )
    y_on_x = x_on_y = None
    if images is not None:
        # By the SVD, a view's covariance with the other's scores is its own vectors times σ.
        y_on_x = regress_on_scores(y * found.values, found.weights[0], images[0])
        x_on_y = regress_on_scores(x * found.values, found.weights[1], images[1])
        x, y = images
    projections = found.projection(0, x), found.projection(1, y)
    return PLSHead(*projections, y_on_x, x_on_y, found.values, standardize)
