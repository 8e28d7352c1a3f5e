"""scikit-learn's cross decompositions on a sketch."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchsketch as ts
from torchsketch import _arguments
from torchsketch._errors import up_to_rank
from torchsketch.heads._covariances import covariances
from torchsketch.heads._pls_regression import pls_factors
from torchsketch.sklearn._base import EXACT_UP_TO
from torchsketch.sklearn._two_views import CrossDecomposition, CrossRegressor


class PLSSVD(CrossDecomposition):
    """The singular vectors of the cross-covariance, as ``x_weights_`` and ``y_weights_``.

    It is exact up to 2,048 features and sketched beyond. Components beyond the rank of the rows so
    far are zero.

    Args:
        n_components: None is 2, or 1 if no more fit.
        scale: Scale each feature to unit variance.
        size: The directions kept when sketching. None is exact at any width.
        x_only: ``fit_transform`` gives the scores of X alone, wherever it is called from. The last
            step of a pipeline within another needs that.

    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(100, 6))
    >>> PLSSVD(2).partial_fit(x[:50], x[:50, :3]).partial_fit(x[50:], x[50:, :3]).x_weights_.shape
    (6, 2)
    """

    _PROJECTION_ATTRIBUTE = "weights_"

    def _fit_matrices(self, x_scales: Tensor, y_scales: Tensor) -> dict[str, Tensor]:
        head = up_to_rank(
            lambda k: ts.pls(self.sketch_, k, standardize=self.scale), self.n_components_
        )
        return {
            "x_weights_": (head.x.weight * x_scales).T,
            "y_weights_": (head.y.weight * y_scales).T,
        }


class PLSRegression(CrossRegressor):
    """PLS regression with deflation. The arguments are those of :class:`PLSSVD`.

    It has scikit-learn's weights, loadings and rotations, ``coef_`` and ``intercept_``.
    """

    def _max_components(self, widths: list[int]) -> int:
        return widths[0]

    def _fit_matrices(self, x_scales: Tensor, y_scales: Tensor) -> dict[str, Tensor]:
        with covariances(self.sketch_) as read:
            read.warn_of_scales("x" if self.scale else "")
            found = up_to_rank(lambda k: pls_factors(read, k, self.scale), self.n_components_)
        # scikit-learn's scores have the variance that a weight of unit length gives them.
        norms = (found.weights * found.rotations).sum(0)
        y_loadings = found.y_loadings * norms
        return {
            "x_weights_": found.weights,
            "y_weights_": y_loadings,
            "x_loadings_": found.loadings * norms,
            "y_loadings_": y_loadings,
            "x_rotations_": found.rotations / norms,
            "y_rotations_": torch.linalg.pinv(y_loadings).T,
        }

    def _compute_attributes(self) -> dict[str, Any]:
        found = super()._compute_attributes()
        return self._add_coefficients(found, found["y_loadings_"])


class CCA(CrossRegressor):
    """Regularised CCA, exact up to 2,048 features and learned as by ``OnlineCCA`` beyond.

    It has the attributes of :class:`PLSRegression`, and ``correlations_``. Its weights are its
    rotations, and its scores have about unit variance.

    Args:
        ridge: A fraction of each feature's own variance. 0 gives scikit-learn's correlations.

    The other arguments are those of :class:`PLSSVD`.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        scale: bool = True,
        size: int | None = 128,
        ridge: float = 1e-3,
        x_only: bool = False,
    ) -> None:
        super().__init__(n_components, scale=scale, size=size, x_only=x_only)
        self.ridge = ridge

    def _make_sketch(self, widths: list[int]) -> ts.Sketch:
        sketch = super()._make_sketch(widths)
        ridge = _arguments.real("ridge", self.ridge, zero=True)
        if not self._is_sketched(widths):
            return sketch
        return ts.OnlineCCA(
            self.n_components_, size=self.size, ridge=ridge, exact_up_to=EXACT_UP_TO
        )

    def _fixed_parameters(self) -> dict[str, Any]:
        learned = ("n_components", "ridge") if isinstance(self.sketch_, ts.OnlineCCA) else ()
        return super()._fixed_parameters() | {name: getattr(self, name) for name in learned}

    def _fit_matrices(self, x_scales: Tensor, y_scales: Tensor) -> dict[str, Tensor]:
        if isinstance(sketch := self.sketch_, ts.OnlineCCA):
            head = up_to_rank(lambda k: sketch._with_fewer(k).head(), self.n_components_)
        else:
            head = up_to_rank(lambda k: ts.cca(sketch, k, ridge=self.ridge), self.n_components_)
        found = {"correlations_": head.correlations[None]}
        for view, projection, scales in (("x", head.x, x_scales), ("y", head.y, y_scales)):
            found[f"{view}_weights_"] = found[f"{view}_rotations_"] = (projection.weight * scales).T
            found[f"{view}_loadings_"] = projection._loadings.T / scales[:, None]
        return found

    def _compute_attributes(self) -> dict[str, Any]:
        found = super()._compute_attributes()
        found["correlations_"] = np.abs(found["correlations_"][0])  # a pair's signs cancel
        return self._add_coefficients(found, found["y_loadings_"] * found["correlations_"])
