"""PCA, PLS and CCA as one problem.

Each looks for weights that maximise wₓᵀ·C·w_y under unit length in a metric per view. C is the
view's own block for PCA and the cross block otherwise. The metric is diagonal for PCA and PLS, and
the view's regularised block for CCA.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch.heads._affine import Projection
from torchsketch.heads._covariances import Covariances
from torchsketch.linalg._metric import Metric, inverse_root, rounding_level
from torchsketch.linalg._solvers import eigh, svd

_REMEDY = ". If the data's rank is higher, use dtype=torch.float64 or a larger ridge"


class Components(NamedTuple):
    """The values and weights of PCA, PLS or CCA in float64. Lists have an entry for each view.

    Components are columns.
    """

    values: Tensor
    weights: list[Tensor]
    means: list[Tensor]
    variances: list[Tensor]

    def above_rounding(self, dtype: torch.dtype) -> Tensor:
        """Which values stand above the rounding noise of ``dtype`` along their own directions."""
        pairs = zip(self.weights, self.variances, strict=True)
        spreads = [(variance @ weight.square()).sqrt() for weight, variance in pairs]
        width = max(map(len, self.variances))
        accumulated = rounding_level(dtype, width) * spreads[0] * spreads[-1]
        return self.values > accumulated + rounding_level(torch.float64, width) * self.values[:1]

    def rank(self, dtype: torch.dtype) -> int:
        """The number of leading components that stand above the rounding of ``dtype``."""
        return int(self.above_rounding(dtype).long().cumprod(0).sum())

    def leading(self, k: int | None, dtype: torch.dtype) -> Components:
        """The first ``k`` components, with signs fixed. Raises if some are only rounding.

        With None they are all that stand above rounding, and there must be one.
        """
        rank, remedy = self.rank(dtype), _REMEDY if dtype == torch.float32 else ""
        k = _arguments.components(
            k or rank or 1, rank, "the rank that stands above rounding", remedy
        )
        first = self.weights[0][:, :k]
        signs = first.gather(0, first.abs().argmax(0, keepdim=True)).sign()
        weights = [weight[:, :k] * signs for weight in self.weights]
        return self._replace(values=self.values[:k], weights=weights)

    def mixed(self, mix: Tensor | None) -> Components:
        """Combine the components by the orthonormal columns of ``mix``. None changes nothing."""
        if mix is None:
            return self
        weights = [weight @ mix for weight in self.weights]
        return self._replace(values=self.values @ mix.square(), weights=weights)

    def projection(self, view: int, image: Tensor) -> Projection:
        """A view's :class:`Projection`, given its covariance times its weights as ``image``."""
        weight = self.weights[view]
        loadings = regress_on_scores(image * (self.variances[view] > 0)[:, None], weight, image)
        return Projection(weight.T, self.means[view], loadings.T)


def find_components(covs: Covariances, views: str, metrics: list[Metric], count: int) -> Components:
    """Find at most ``count`` components of the ``views`` "x", "y" or "xy", under ``metrics``."""
    name = views[0] + views[-1]
    if all(metric is covs.units(view, False) for view, metric in zip(views, metrics, strict=True)):
        # These only leave out constant features, whose rows and columns are zero already.
        left, values, right = covs.triples(name, count)
    else:
        block = covs.block(name).mapped(metrics[0].whiten, metrics[-1].whiten)
        found = block.lanczos_svd(count, covs.dtype, correlations=not metrics[0].is_diagonal)
        left, values, right = found or block.svd(None if block.is_dense else count)
    pairs = zip(metrics, (left, right), strict=False)
    weights = [metric.weights(vectors[:, :count]) for metric, vectors in pairs]
    means, variances = ([each[view] for view in views] for each in (covs.mean, covs.variance))
    return Components(values[:count], weights, means, variances)


def oversampled(k: int) -> int:
    """The number of directions that an iteration follows in order to find ``k``.

    Its rate depends on the gap to the first direction left out, so it follows twice as many, and
    at least the eight more that randomised SVD usually takes.
    """
    return max(2 * k, k + 8)


def rayleigh_ritz(
    grams: Sequence[Tensor], cross: Tensor, noises: Sequence[float]
) -> tuple[Tensor, list[Tensor]]:
    """Solve PCA, PLS or CCA within a basis V for each view.

    ``grams`` are VᵀMV for each view's metric M, and ``cross`` is VₓᵀC·V_y. A direction whose
    eigenvalue in a Gram matrix is below its entry of ``noises`` is left out. Returns the values,
    and for each view the combinations of V's columns that are its weights.
    """
    roots = list(map(whitener, grams, noises))
    small = roots[0].T @ cross @ roots[-1]
    if len(roots) == 1:
        values, vectors = eigh((small + small.T) / 2)
        return values, [roots[0] @ vectors]
    left, values, right = svd(small)
    return values, [roots[0] @ left, roots[1] @ right]


def regress_on_scores(cross: Tensor, weights: Tensor, image: Tensor) -> Tensor:
    """The least-squares coefficients on the scores, given a target's covariance with them."""
    root = whitener(weights.T @ image)
    return cross @ root @ root.T


def whitener(gram: Tensor, noise: float = 1e-13) -> Tensor:
    """A square W with WᵀGW the identity, but for zero columns where the small G is singular."""
    unit = inverse_root(gram.diagonal())
    values, vectors = eigh((gram + gram.T) / 2 * unit * unit[:, None])
    return unit[:, None] * vectors * inverse_root(values * (values > noise))
