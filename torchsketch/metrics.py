"""Scalar summaries of second moments, for watching representations during training.

Each is a function of a sketch. It works on covariances, or on second moments if the sketch has
``center=False``. Features that are all constant give 0. A metric is within the accuracy that it
states, or it gives a :class:`SketchWarning` with the range that is possible and the remedy.
"""

import math
from typing import Any

from torch import Tensor

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch.heads._covariances import covariances, own_block
from torchsketch.linalg._precision import copy_to
from torchsketch.monitors import _frechet, _lidar, _overlap, _ranks, _similarity
from torchsketch.stream._sketch import Sketch

__all__ = [
    "effective_rank",
    "frechet_distance",
    "lidar",
    "linear_cka",
    "rankme",
    "relative_error_bound",
    "stable_rank",
    "subspace_overlap",
    "svcca",
    "top_eigenvalues",
    "total_variance",
]


@eager
def total_variance(sketch: Sketch, *, view: str = "x") -> float:
    """The trace of the view's covariance. It is exact for every sketch."""
    with covariances(sketch) as covs:
        return float(covs.snapshot.features(view).variance.sum())


@eager
def top_eigenvalues(sketch: Sketch, k: int, *, view: str = "x") -> Tensor:
    """The ``k`` largest eigenvalues, within 10%. Those of a sketched block err low."""
    block = own_block(view)
    with covariances(sketch, block) as covs:
        values = _ranks.top_eigenvalues(
            covs, view, covs.components(_arguments.integer("k", k), block)
        )
        return copy_to(values, covs.device, covs.dtype)


@eager
def stable_rank(sketch: Sketch, *, view: str = "x") -> float:
    """The trace over the top eigenvalue, ‖X‖²_F/‖X‖²₂, within 10%. From a sketch it errs high."""
    with covariances(sketch, own_block(view)) as covs:
        return _ranks.stable_rank(covs, view)


@eager
def effective_rank(sketch: Sketch, *, view: str = "x") -> float:
    """The exp of the entropy of X's normalised singular values (Roy and Vetterli, 2007).

    It is within 8%, or from a tail within 20% if X spans over 800 directions. A sketched view needs
    ``tail=True`` unless its rank fits. Without, the estimate is the highest that is possible. X is
    centred unless the sketch has ``center=False``. :func:`rankme` never centres it.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(2000, 200) @ torch.linalg.qr(torch.randn(3000, 200)).Q.T
        >>> round(ts.metrics.effective_rank(ts.MomentSketch(16, tail=True).update(x)), -1)
        200.0
    """
    with covariances(sketch, own_block(view)) as covs:
        return _ranks.effective_rank(covs, view)


@eager
def rankme(sketch: Sketch, *, view: str = "x") -> float:
    """RankMe (Garrido et al., 2023): the :func:`effective_rank` of the rows without centring.

    It takes the same sketches, centred or not, and is as accurate. There is no epsilon.

    Example:
        >>> import torch, torchsketch as ts
        >>> sketch = ts.MomentSketch().update(torch.randn(1000, 4) + 1000)
        >>> round(ts.metrics.rankme(sketch)), round(ts.metrics.effective_rank(sketch))
        (1, 4)
    """
    with covariances(sketch, own_block(view)) as covs:
        return _ranks.effective_rank(_ranks.uncentred(covs), view)


@eager
def lidar(sketch: Sketch, *, ridge: float = 1e-6) -> float:
    """LiDAR (Thilak et al., 2024): the effective rank of what tells samples apart.

    That is the exp of the entropy of the normalised eigenvalues of Σw⁻¹·Σb, for the scatters within
    and between samples. A direction that only the augmentations vary counts for little.

    Args:
        sketch: Must hold three exact blocks, with x and y as two augmentations of each sample.
        ridge: Added to the diagonal of Σw, as a share of the features' mean variance.

    Example:
        >>> import torch, torchsketch as ts
        >>> samples = torch.randn(5000, 20) * (torch.arange(20) < 3)
        >>> x, y = samples + 0.01 * torch.randn(2, 5000, 20)
        >>> round(ts.metrics.lidar(ts.MomentSketch().update(x, y)))
        3
    """
    with covariances(sketch, "xy", "xx", "yy") as covs:
        return _lidar.lidar(covs, _arguments.real("ridge", ridge, zero=True))


@eager
def linear_cka(sketch: Sketch, debiased: bool = False) -> float:
    """Linear CKA (Kornblith et al., 2019): ‖Cxy‖²_F / (‖Cxx‖_F·‖Cyy‖_F), within 0.02.

    Sketched views need ``tail=True`` unless their spectra are steep.

    Args:
        sketch: Must hold all three blocks.
        debiased: Use the unbiased estimator of HSIC (Song et al., 2012), by which unrelated views
            give about 0 however few the rows. The result may then be a little below 0.
    """
    with covariances(sketch, "xy", "xx", "yy") as covs:
        return _similarity.linear_cka(covs, _arguments.flag("debiased", debiased))


@eager
def svcca(sketch: Sketch, *, variance: float = 0.99) -> float:
    """SVCCA (Raghu et al., 2017): the mean canonical correlation of the leading components.

    Each view keeps the fewest principal components that explain the share ``variance`` of its
    total. The result is within 0.05. A sketch that cannot resolve so many stops earlier, and warns.
    """
    variance = _arguments.real("variance", variance, most=1)
    with covariances(sketch, "xy", "xx", "yy") as covs:
        return _similarity.svcca(covs, variance)


@eager
def frechet_distance(a: Sketch, b: Sketch | tuple[Any, Any], *, view: str = "x") -> float:
    """‖μa − μb‖² + tr(A + B − 2√(A·B)) for two streams' means and covariances, within 10%.

    That is the squared distance between their Gaussians, as in FID (Heusel et al., 2017). The
    variance that a sketched block lacks is spread evenly over its other directions. ``b`` may
    also be saved statistics: a ``(mean, covariance)`` of tensors or arrays.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(100, 4)
        >>> sketches = ts.MomentSketch().update(x), ts.MomentSketch().update(x + 1)
        >>> round(ts.metrics.frechet_distance(*sketches), 3)
        4.0
    """
    if isinstance(b, tuple | list):
        b = _frechet.sketch_from_statistics(b, a, _arguments.choice("view", view, ("x", "y")))
    with covariances(a, own_block(view)) as ours, covariances(b, own_block(view)) as theirs:
        return _frechet.frechet_distance(ours, theirs, view)


@eager
def subspace_overlap(a: Sketch, b: Sketch, k: int, *, view: str = "x") -> float:
    """The mean squared cosine of the principal angles between two sketches' ``k`` top directions.

    It is 1 for one subspace, and about k over the width for unrelated ones. From sketched
    blocks it is within 0.1. It raises :class:`RankError` if a sketch has fewer directions.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(5000, 4) * torch.tensor([10, 10, 1, 1])
        >>> sketches = ts.MomentSketch().update(x), ts.MomentSketch().update(x.roll(1, 1))
        >>> round(ts.metrics.subspace_overlap(*sketches, 2), 2)
        0.5
    """
    k, block = _arguments.integer("k", k), own_block(view)
    with covariances(a, block) as ours, covariances(b, block) as theirs:
        return _overlap.subspace_overlap(ours, theirs, k, view)


@eager
def relative_error_bound(sketch: Sketch, block: str | None = None) -> float:
    """The block's ``error_bound`` over the spectral norm of its estimate: 0 if it is exact."""
    with covariances(sketch) as covs:
        name = covs.snapshot.name_or_default(block)
        if (bound := covs.block(name).error_bound) is None:
            raise ValueError(
                f"This {type(sketch).__name__} has no error bound, since it is randomised or was "
                "built with certify=False. Use measured_error() of an estimate, or a head's errors."
            )
        if bound == 0:
            return 0.0
        norm = float(covs.triples(name, 1)[1][0])
        return bound / norm if norm else math.inf
