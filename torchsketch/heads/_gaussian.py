"""The Gaussian of a view: whitening, Mahalanobis distances and solves with its covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, cast

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch._errors import warn
from torchsketch.accumulators._kurtosis import LEAST_RIDGE, gaussian_ridge
from torchsketch.heads._affine import map_rows
from torchsketch.heads._covariances import Covariances, covariances, median_ridge, own_block
from torchsketch.heads._frozen import Axes, Head
from torchsketch.heads._gcv import likeliest_ridge
from torchsketch.heads._warnings import warn_of_ridge
from torchsketch.inputs._matrices import Matrix
from torchsketch.inputs._tables import Columns
from torchsketch.linalg._metric import Spectral, inverse_root, ridge_metric, spectral_metric
from torchsketch.stream._sketch import Sketch


@dataclass(frozen=True, eq=False, repr=False)
class GaussianHead(Head):
    """The result of :func:`gaussian`, whose regularised covariance is M.

    Its methods take ``(..., d)`` rows and are differentiable.

    Attributes:
        mean: ``(d,)``. Zeros if the sketch has ``center=False``.
        ridge: The ridge that the head was fitted with. For ``"auto"``, the features' median.
    """

    mean: Annotated[Tensor, Axes("d")]
    _units: Annotated[Tensor, Axes("d")]  # scale M so that its eigenvalue outside the basis is 1
    _basis: Annotated[Tensor, Axes("rd")]  # its other eigenvectors
    _gains: Annotated[Tensor, Axes("r")]  # the inverse roots of their eigenvalues
    ridge: float
    _columns: Annotated[Columns, Axes("d")] = None

    def whiten(self, x: Any) -> Tensor:
        """Whiten ``(..., d)`` rows: their mean becomes 0, and a covariance of M the identity."""
        return self._map(self._whiten_rows, "x", x)

    def mahalanobis(self, x: Any) -> Tensor:
        """Each row's distance from the mean, as ``(...)``. scikit-learn's is the square of this."""
        return self._map(lambda rows: vector_norm(self._whiten_rows(rows), dim=-1), "x", x)

    def solve(self, v: Any) -> Tensor:
        """M⁻¹·v for each row v, with no centring."""
        return self._map(lambda rows: self._power(rows * self._units, 2) * self._units, "v", v)

    def _map(self, function: Callable[[Tensor], Tensor], name: str, value: Any) -> Tensor:
        """Check the user's rows ``value``, and apply ``function`` to them as dense chunks."""

        def on_dense(rows: Matrix, dtype: torch.dtype) -> Tensor:
            return function(rows if isinstance(rows, Tensor) else rows.dense())

        return map_rows(on_dense, name, value, self._basis, self._columns)

    def _whiten_rows(self, rows: Tensor) -> Tensor:
        return self._power((rows - self.mean) * self._units, 1)

    def _weights(self, whitened: Tensor) -> Tensor:
        """The weights on raw features for directions in whitened coordinates, all as rows."""
        return self._power(whitened, 1) * self._units

    def _power(self, rows: Tensor, exponent: int) -> Tensor:
        """Multiply scaled ``rows`` by the scaled covariance to the power −``exponent``/2."""
        basis, gains = self._basis.to(rows.dtype), self._gains.to(rows.dtype) ** exponent
        inside = rows @ basis.T
        if len(basis) == basis.shape[1]:
            return (inside * gains) @ basis
        # A second projection removes what rounding left inside, which small gains would not hide.
        outside = rows - inside @ basis
        return outside + (inside * gains - outside @ basis.T) @ basis


@eager
def gaussian(
    sketch: Sketch, *, view: str = "x", ridge: float | Literal["auto"] = 1e-3
) -> GaussianHead:
    """The Gaussian with a view's mean and the covariance M = C + ridge·diag(C).

    A sketched C gets back the variance that each feature lacks, as noise of that feature alone. So
    its diagonal is exact, and nothing of width × width is formed. Correlations among the dropped
    directions are lost, so under ``"auto"`` it warns if they hold more variance than the ridge.

    Args:
        sketch: Must hold the view's own block.
        view: ``"x"`` or ``"y"``.
        ridge: A fraction of each feature's own variance, or ``"auto"`` for the ridges of
            :func:`cca`, scaled on an exact block so that new rows are the likeliest. With 0,
            directions of no variance count for nothing, as in a pseudo-inverse. Otherwise a
            constant feature gets that fraction of the median variance, so that a row in which it
            differs is far away.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(1000, 3) @ torch.tensor([[2.0, 1, 0], [0, 1, 0], [0, 1, 3]])
        >>> head = ts.gaussian(ts.MomentSketch().update(x), ridge=0)
        >>> torch.allclose(head.whiten(x).T.cov(), torch.eye(3), atol=1e-4)
        True
    """
    ridge = _arguments.ridge("ridge", ridge)
    with covariances(sketch, own_block(view)) as covs:
        warn_of_ridge(covs, view, ridge)
        if ridge == "auto":
            covs.warn_unless_near_exact("gaussian", ridge, 2 * view, view=view)
        ridges = covs.ridges(view, ridge)
        head = fit_gaussian(covs, view, ridges, shifted=False, tuned=ridge == "auto")
        return head.to(covs.device, covs.dtype)


def fit_gaussian(
    covs: Covariances, view: str, ridges: float | Tensor, *, shifted: bool, tuned: bool
) -> GaussianHead:
    """Fit a view's Gaussian in float64, with these ``ridges`` on its features.

    ``shifted`` raises a sketched block as :func:`cca` does, and not feature by feature. ``tuned``
    scales the ridges of an exact block so that new rows are the likeliest.
    """
    block, variance, noise = covs.block(2 * view), covs.variance[view], covs.noise(view)
    typical = median_ridge(ridges[variance > 0]) if isinstance(ridges, Tensor) else ridges
    scaled = variance
    if typical and variance.any():  # in these units every feature has the typical ridge
        median = variance[variance > 0].median()
        scaled = (variance * (ridges / typical)).where(variance > 0, median)
    if block.is_dense:
        metric = spectral_metric(block, scaled)
        if tuned:
            rows = covs.snapshot.effective_rows
            least = max(typical * LEAST_RIDGE / gaussian_ridge(rows), noise)
            typical = likeliest_ridge(metric.values[: int((variance > 0).sum())], rows, least)
        singular = int((metric.values > noise).sum()) < int((variance > 0).sum())
        if singular and typical:
            typical = _ridge_above_noise(typical, noise, covs.dtype)
        metric = metric.plus_ridge(typical, 0.0 if typical else noise)
    else:
        covs.bound(2 * view)  # refuses the randomised sketches
        missing = covs.missing_variance(view)
        missing = missing.clamp_min(covs.shift(view)) if shifted else missing
        if typical and float((missing / variance)[variance > 0].nanmedian()) < noise:
            typical = _ridge_above_noise(typical, noise, covs.dtype)
        metric = cast(Spectral, ridge_metric(block, scaled, typical, missing, noise))
    root = inverse_root(metric.scale.square()), metric.eigenvectors, inverse_root(metric.values)
    return GaussianHead(covs.mean[view], *root, typical, covs.snapshot.columns(view))


def _ridge_above_noise(ridge: float, noise: float, dtype: torch.dtype) -> float:
    """Raise the ``ridge`` of a singular covariance to at least ``noise``, with a warning."""
    if ridge >= noise:
        return ridge
    warn(
        f"The covariance is singular, and a ridge of {ridge:g} is within the rounding of {dtype}. "
        f"It was raised to {noise:.2g}. Use a larger ridge, more rows or dtype=torch.float64."
    )
    return noise
