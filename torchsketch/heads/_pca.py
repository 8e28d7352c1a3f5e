"""Principal component analysis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchsketch import _arguments
from torchsketch.heads._affine import Projection
from torchsketch.heads._components import Components, solve
from torchsketch.heads._covariances import covariances, own_block, unit_diagonal
from torchsketch.heads._frozen import OPTIONAL_FLOAT, Head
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
    """

    _FORMAT: ClassVar = {
        "x": [Projection, {}],
        "explained_variance": "k",
        "explained_variance_ratio": "k",
        "view": str,
        "standardize": bool,
        "residual": OPTIONAL_FLOAT,
    }

    x: Projection
    explained_variance: Tensor
    explained_variance_ratio: Tensor
    view: str
    standardize: bool


def pca(sketch: Sketch, k: int, *, view: str = "x", standardize: bool = False) -> PCAHead:
    """The ``k`` directions of greatest variance in one view.

    Args:
        sketch: Must hold the view's own block.
        k: The number of components.
        view: ``"x"`` or ``"y"``.
        standardize: Scale each feature to unit variance first.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(1000, 3) * torch.tensor([1.0, 10.0, 1.0])
        >>> head = ts.pca(ts.MomentSketch().update(x), 1)
        >>> int(head.x.weight.argmax()), head.x(x).shape
        (1, torch.Size([1000, 1]))
    """
    standardize = _arguments.flag("standardize", standardize)
    block = own_block(view)
    with covariances(sketch, block) as read:
        k = read.components(k, block)
        found = solve(read, view, [read.units(view, standardize)], k).leading(k, read.dtype)
        return pca_head(found, view, standardize).to(read.device, read.dtype)


def pca_head(found: Components, view: str, standardize: bool) -> PCAHead:
    units = unit_diagonal(found.variances[0], standardize)
    total = (found.variances[0] * inverse_root(units).square()).sum()
    # The weights are eigenvectors, so the covariance maps them as the metric does, up to scale.
    projection = found.projection(0, units[:, None] * found.weights[0])
    return PCAHead(projection, found.values, found.values / total, view, standardize)
