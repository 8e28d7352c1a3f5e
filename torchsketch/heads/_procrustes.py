"""The orthogonal map from one view to the other."""

from torch import Tensor

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch._errors import warn
from torchsketch.heads._affine import LinearHead
from torchsketch.heads._components import find_components
from torchsketch.heads._covariances import Covariances, covariances
from torchsketch.heads._detrend import Detrended, detrend
from torchsketch.heads._frozen import finish_head
from torchsketch.stream._sketch import Sketch


@eager
def procrustes(sketch: Sketch, *, scale: bool = False) -> LinearHead:
    """The orthogonal map that takes x nearest to y, about their means (Schönemann, 1966).

    It is U·Vᵀ for the SVD U·S·Vᵀ of the xy block. Between unequal widths it is the part of that
    map which is left if the narrower view is padded with zeros.

    Args:
        sketch: Must hold the xy block. A sketched one gives a map of low rank, and a warning.
        scale: Multiply the map by the one factor that fits y best. If the map drops directions of
            x, as it does to a narrower y, that needs the xx block too.

    Example:
        >>> import torch, torchsketch as ts
        >>> x, turn = torch.randn(100, 2), torch.tensor([[0.6, 0.8], [-0.8, 0.6]])
        >>> ts.procrustes(ts.ExactProduct().update(x, 3 * x @ turn.T)).weight.round(decimals=2)
        tensor([[ 0.6000,  0.8000],
                [-0.8000,  0.6000]])
    """
    scale = _arguments.flag("scale", scale)
    with covariances(sketch, "xy") as whole:
        covs = detrend(whole)
        left, values, right = _singular_triples(covs)
        weight = right @ left.T
        if scale and (spread := _variance_along(covs, left)) > 0:
            weight *= values.sum() / spread
        return finish_head(LinearHead(weight, covs.mean["x"], covs.mean["y"], None), covs.snapshot)


def _singular_triples(covs: Covariances) -> tuple[Tensor, Tensor, Tensor]:
    """All the triples of an exact xy block, or those that a sketched one holds, with a warning."""
    if (block := covs.block("xy")).is_dense:
        return block.svd()
    metrics = [covs.units(view, False) for view in "xy"]
    found = find_components(covs, "xy", metrics, covs.components(None, "xy"))
    found = found.leading(None, covs.dtype)
    if len(found.values) < min(block.shape):
        warn(
            f"The {block.shape[0]:,} x {block.shape[1]:,} block 'xy' is sketched, so the map has "
            f"the low rank {len(found.values)}, and is orthogonal only on those directions. Use "
            "ExactProduct, or MomentSketch(None)."
        )
    return found.weights[0], found.values, found.weights[1]


def _variance_along(covs: Covariances, basis: Tensor) -> Tensor:
    """The total variance of x along the orthonormal columns of ``basis``."""
    is_detrended = isinstance(covs, Detrended) and "xx" in covs.snapshot.blocks
    if basis.shape[1] == len(basis) and not is_detrended:
        return covs.given_variance["x"].sum()
    covs.snapshot.require("xx")
    return (basis * covs.own_times("x", basis)).sum()
