"""Principal component analysis."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Annotated, cast

from torch import Tensor

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch._errors import RankError, warn
from torchsketch.heads._affine import Projection
from torchsketch.heads._components import Components, find_components
from torchsketch.heads._covariances import Covariances, covariances, own_block, unit_diagonal
from torchsketch.heads._frozen import Axes, Head, finish_head
from torchsketch.heads._residuals import relative_errors, residuals
from torchsketch.inputs._tables import Columns
from torchsketch.linalg._metric import inverse_root
from torchsketch.stream._sketch import Sketch


@dataclass(frozen=True, eq=False, repr=False)
class PCAHead(Head):
    """The result of :func:`pca`.

    Attributes:
        x: The projection, whichever view it is of.
        explained_variance: The variance of each score. From a sketched block it falls short by at
            most the block's ``error_bound``.
        explained_variance_ratio: That variance as a share of the exact total.
        view: The view that was analysed.
        standardize: Whether features were scaled to unit variance.
        whiten: Whether the scores were. ``explained_variance`` is from before that.
        errors: Each component's measured residual over its variance, which is 0 from an exact
            block. It is None if some of the rows came from a state of format 5 or earlier.
    """

    x: Projection
    explained_variance: Annotated[Tensor, Axes("k")]
    explained_variance_ratio: Annotated[Tensor, Axes("k")]
    view: str
    standardize: bool
    whiten: bool = False
    errors: Annotated[Tensor | None, Axes("k")] = None

    def leading(self, k: int) -> PCAHead:
        """The head with only its first ``k`` components."""
        return replace(
            self,
            x=self.x._leading(k),
            explained_variance=self.explained_variance[:k],
            explained_variance_ratio=self.explained_variance_ratio[:k],
            errors=None if self.errors is None else self.errors[:k],
        ).to()

    def _with_columns(self, x: Columns, y: Columns) -> PCAHead:
        return replace(self, x=self.x._with_columns(x if self.view == "x" else y, None))


@eager
def pca(
    sketch: Sketch,
    k: int | float | None = None,
    *,
    view: str = "x",
    standardize: bool = False,
    whiten: bool = False,
) -> PCAHead:
    """The ``k`` directions of greatest variance in one view.

    It warns if a component's measured error is over a quarter, or a stronger direction was missed.

    Args:
        sketch: Must hold the view's own block.
        k: The number of components, or a share between 0 and 1 for the fewest that explain more
            than that of the variance. None gives as many as the rank allows, up to a sketched
            block's size. The last of those are rough, so only ``whiten`` warns of their ``errors``.
        view: ``"x"`` or ``"y"``.
        standardize: Scale each feature to unit variance first.
        whiten: Scale each score to unit variance.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(1000, 3) * torch.tensor([1.0, 10.0, 1.0])
        >>> head = ts.pca(ts.MomentSketch().update(x), 1)
        >>> int(head.x.weight.argmax()), head.x(x).shape
        (1, torch.Size([1000, 1]))
    """
    standardize = _arguments.flag("standardize", standardize)
    whiten, block = _arguments.flag("whiten", whiten), own_block(view)
    with covariances(sketch, block) as covs:
        k, metrics = _arguments.plain(k), [covs.units(view, standardize)]
        if standardize:
            covs.warn_of_scales(view)
        if isinstance(k, float) and 0 < k < 1:
            found = find_components(covs, view, metrics, covs.widths[view])
            count = _count_for_share(k, found, covs, view, standardize)
        else:
            count = covs.components(cast("int | None", k), block)
            found = find_components(covs, view, metrics, count)
        found = found.leading(None if k is None else count, covs.dtype)
        measured = residuals(covs, block, found.weights, standardize=standardize)
        head = pca_head(found, view, standardize, whiten)
        if whiten and measured is None:
            _warn_unless_white(found, covs.block(block).error_bound)
        errors = relative_errors(
            measured, found.values, covs.size, needs_all=whiten or k is not None
        )
        return finish_head(replace(head, errors=errors), covs.snapshot)


def pca_head(found: Components, view: str, standardize: bool, whiten: bool) -> PCAHead:
    """Build the head from the components that were ``found``."""
    units = unit_diagonal(found.variances[0], standardize)
    total = _trace(found, standardize)
    if whiten:
        found = found._replace(weights=[found.weights[0] * inverse_root(found.values)])
    # The weights are eigenvectors, so the covariance maps them as the metric does, up to scale.
    projection = found.projection(0, units[:, None] * found.weights[0])
    return PCAHead(projection, found.values, found.values / total, view, standardize, whiten)


def _trace(found: Components, standardize: bool) -> Tensor:
    """The total variance of the features, after any standardising."""
    variance = found.variances[0]
    return (variance > 0).to(variance.dtype).sum() if standardize else variance.sum()


def _count_for_share(
    share: float, found: Components, covs: Covariances, view: str, standardize: bool
) -> int:
    """The fewest components that explain more than ``share`` of the variance."""
    values = found.values[found.above_rounding(covs.dtype)]
    exact = covs.block(2 * view).is_dense
    shares = values[: None if exact else covs.size].cpu().cumsum(0)
    shares /= float(_trace(found, standardize))
    if not exact and len(shares) and shares[-1] <= share:
        raise RankError(
            f"k={share} is more than the share of the variance that the sketch holds, which is "
            f"{float(shares[-1]):.3f} in {len(shares)} components. Ask for less, or build the "
            "sketch with a larger size.",
            len(shares),
        )
    return max(1, min(int((shares <= share).sum()) + 1, len(shares)))


def _warn_unless_white(found: Components, bound: float | None) -> None:
    """Warn if the ``bound`` leaves the scores' variances in doubt, where no error was measured."""
    most = math.inf
    if bound is not None:
        most = 1 + bound * float((found.weights[0].square().sum(0) / found.values).max())
    if most > 2:
        warn(
            "The sketch knows the weakest components' variance too roughly to whiten them: their "
            f"scores may have a variance of 1 to {most:.3g}. Lower k, raise `size`, or use refine."
        )
