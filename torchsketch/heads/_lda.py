"""Linear discriminant analysis, and the distance from each class."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

import torch
from torch import Tensor, nn

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch._errors import NotEnoughRowsError
from torchsketch.accumulators._kurtosis import LEAST_RIDGE
from torchsketch.heads._affine import Projection, apply_affine, make_linear
from torchsketch.heads._covariances import Covariances, covariances
from torchsketch.heads._frozen import Axes, Head
from torchsketch.heads._gaussian import GaussianHead, fit_gaussian
from torchsketch.heads._gcv import gcv_search
from torchsketch.heads._held_out import NEEDS_ROWS
from torchsketch.heads._scoring import accuracy, class_labels
from torchsketch.heads._warnings import explained_share, warn_of_constants, warn_of_ridge
from torchsketch.inputs._matrices import paired_matrices
from torchsketch.linalg._metric import inverse_root, rounding_level
from torchsketch.linalg._precision import at_least_float32, float64_device, full_precision
from torchsketch.linalg._solvers import svd
from torchsketch.stream._sketch import Sketch

_ABSENT = -1e4  # the logit of a class with no rows in a module. It fits in float16.


@dataclass(frozen=True, eq=False, repr=False)
class LDAHead(Head):
    """The result of :func:`lda`: a Gaussian for each class, all with one covariance.

    That is the pooled covariance within the classes, over the number of rows, plus the ridge.

    Attributes:
        means: ``(classes, d)``. A class with no rows has the mean of all.
        priors: ``(classes,)``: each class's share of the weight.
        weight: ``(classes, d)``: the coefficients of the logits.
        ridge: The ridge that the head was fitted with. For ``"auto"``, the features' median.
    """

    means: Annotated[Tensor, Axes("cd")]
    priors: Annotated[Tensor, Axes("c")]
    weight: Annotated[Tensor, Axes("cd")]
    ridge: float
    _total: GaussianHead  # of all classes together
    # After its whitening, the class means span a few axes. Only along those is the variance within
    # a class not 1.
    _axes: Annotated[Tensor, Axes("ad")]
    _gains: Annotated[Tensor, Axes("a")]  # the inverse roots of those variances
    _centres: Annotated[Tensor, Axes("ca")]  # the class means on those axes, times the gains
    _scale: float  # n/(n − 1), since the pooled covariance divides by n

    def __call__(self, x: Any) -> Tensor:
        """The ``(..., classes)`` log-probabilities, −inf for an empty class. Differentiable."""
        total = self._total
        logits = apply_affine("x", x, self.weight, total.mean, self._offsets, total._columns)
        return logits.log_softmax(-1)

    @property
    def x(self) -> Projection:
        """The projection on the discriminant directions, from the most telling down.

        There is one fewer than there are classes with rows, unless their means span less. The
        scores have unit variance within a class, with the ridge counted.
        """
        with full_precision(self.weight.device):
            wide = self.to(float64_device(self.weight.device), torch.float64)
            roots, mean = wide.priors.sqrt()[:, None], wide.priors @ wide.means
            left, values, right = svd(roots * (wide._centres - wide.priors @ wide._centres))
            noise = rounding_level(self.weight.dtype, len(values)) * wide._centres.abs().max()
            k = min(int((values > noise).sum()), int((self.priors > 0).sum()) - 1)
            weight = wide._total._weights((right[:, :k].T * wide._gains) @ wide._axes)
            # The class means are rebuilt exactly from their scores, which is least squares too.
            loadings = (left[:, :k] / values[:k]).T @ (roots * (wide.means - mean))
            scale = weight.gather(1, weight.abs().argmax(1, keepdim=True)).sign() * self._scale**0.5
            found = Projection(weight * scale, mean, loadings / scale, self._total._columns)
            return found.to(self.weight.device, self.weight.dtype)

    def mahalanobis(self, x: Any) -> Tensor:
        """The ``(..., classes)`` distances from the classes' means, and inf for one with no rows.

        The least of a row's distances is a score for being out of distribution (Lee et al., 2018).
        """
        return self._total._map(self._distances, "x", x)

    def accuracy(self, x: Any, labels: Any, weight: Any = None) -> Tensor:
        """The share of rows whose likeliest class is their own.

        ``labels`` are class numbers or one-hot rows, and ``weight`` is as in :meth:`Sketch.update`.
        """
        return accuracy(*self._outputs(x, labels), weight)

    def score(self, x: Any, y: Any = None, weight: Any = None) -> Tensor:
        """The :meth:`accuracy` on these rows, with ``y`` as their labels."""
        return self.accuracy(x, y, weight)

    def to_module(self) -> nn.Module:
        """A linear layer and a log-softmax, which train, save and export without torchsketch.

        A class with no rows gets a low but finite logit, which weight decay cannot turn into NaN.
        """
        offsets = self._offsets.where(self.priors > 0, _ABSENT)
        bias = offsets - (self.weight * self._total.mean).sum(1)
        return nn.Sequential(make_linear(self.weight, bias), nn.LogSoftmax(-1))

    @property
    def _offsets(self) -> Tensor:
        """The logits at the mean of all rows."""
        return self.priors.log() - self._centres.square().sum(1) * (self._scale / 2)

    def _distances(self, rows: Tensor) -> Tensor:
        """The Mahalanobis distance of each of the dense ``rows`` from each class's mean."""
        white, axes = self._total._whiten_rows(rows), self._axes.to(rows.dtype)
        inside = white @ axes.T
        outside = (white - inside @ axes).square().sum(-1, keepdim=True)
        flat = (inside * self._gains).reshape(-1, len(axes))
        centres = self._centres.to(rows.dtype)
        gaps = torch.cdist(flat, centres, compute_mode="donot_use_mm_for_euclid_dist")
        squares = gaps.view(*rows.shape[:-1], len(self.priors)).square() + outside
        return (squares * self._scale).sqrt().where(self.priors > 0, torch.inf)

    def _outputs(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        """The predicted probabilities of the rows ``x``, and their labels ``y`` as one-hot rows."""
        if isinstance(x, Sketch):
            raise TypeError(NEEDS_ROWS)
        if y is None:
            raise ValueError("score needs the labels. Call score(x, y).")
        x, y = paired_matrices(x, y)
        found = at_least_float32(self(x)).exp()
        return found, class_labels(y, found)


@eager
def lda(sketch: Sketch, *, ridge: float | Literal["auto"] = "auto") -> LDAHead:
    """Linear discriminant analysis (Fisher, 1936), from a sketch of features and one-hot labels.

    The order of the rows does not matter, so classes may come late, or never. It warns if sketched
    blocks make it differ from the exact head.

    Args:
        sketch: Must hold the xx and xy blocks.
        ridge: A fraction of each feature's variance over all classes. ``"auto"`` takes the
            fractions of :func:`cca`, of the variance within the classes, and on exact blocks
            raises them if cross-validation asks for it. With 0 the head is scikit-learn's.

    Example:
        >>> import torch, torchsketch as ts
        >>> labels = torch.arange(600) % 2
        >>> x = torch.randn(600, 5) + 9 * labels[:, None]
        >>> head = ts.lda(ts.MomentSketch().update(x, torch.eye(3)[labels]))
        >>> head(x[:2]).exp().round()
        tensor([[1., 0., 0.],
                [0., 1., 0.]])
    """
    ridge = _arguments.ridge("ridge", ridge)
    with covariances(sketch, "xy", "xx") as covs:
        snap, priors = covs.snapshot, _priors(covs)
        if snap.effective_rows < int((priors > 0).sum()) + 0.5:
            raise NotEnoughRowsError(
                f"lda needs more rows than classes, got {snap.effective_rows:.0f}. Add more rows."
            )
        covs.warn_unless_near_exact("lda", ridge, "xx", "xy")
        warn_of_ridge(covs, "x", ridge)
        warn_of_constants(covs, "x", partial(explained_share, ridge=ridge))
        share = snap.divisor / snap.moments.weight
        # A class's column of the cross block is its prior times its mean's offset.
        offsets = covs.block("xy").dense().T * (share / priors).where(priors > 0, 0)[:, None]
        offsets *= covs.variance["x"] > 0
        ridges = covs.ridges("x", ridge)
        if ridge == "auto":  # on the variance within the classes, since their gaps are no noise
            between = priors @ offsets.square() * inverse_root(covs.variance["x"] * share).square()
            own = covs.auto_ridges("x")
            ridges = (own * (1 - between)).clamp_min(own.clamp_max(LEAST_RIDGE))
            if covs.block("xx").is_dense and covs.block("xy").is_dense:
                _, multiples, best = gcv_search(covs, covs.typical_ridge("x", ridge))
                ridges = ridges * multiples[best].clamp_min(1)
        # The total covariance has to exceed that between the classes, in every direction.
        total = fit_gaussian(covs, "x", ridges, shifted=True, tuned=False)
        white = total._whiten_rows(offsets + total.mean)
        _, roots, axes = svd(white * (priors / share).sqrt()[:, None])
        # The classes explain the share roots² of an axis's variance. A sketch may put it above 1.
        least = 0.0 if covs.block("xx").is_dense else total.ridge / (1 + total.ridge)
        gains = (1 - roots.square()).clamp_min(max(least, covs.noise("x"))).rsqrt()
        centres, scale = white @ axes * gains, 1 / share
        weight = total._weights((centres * gains * scale) @ axes.T) * (covs.variance["x"] > 0)
        means = (offsets + total.mean).where(priors[:, None] > 0, snap.moments.means[0])
        head = LDAHead(means, priors, weight, total.ridge, total, axes.T, gains, centres, scale)
        return head.to(covs.device, covs.dtype)


def _priors(covs: Covariances) -> Tensor:
    """Each class's share of the weight, and 0 for one with no rows. Raises unless y is one-hot."""
    moments = covs.snapshot.moments
    means = moments.means[1]
    if not moments.is_one_hot(1):
        raise ValueError(
            "lda needs one-hot labels as y, with a column for each class. Use "
            "torch.nn.functional.one_hot(labels, classes) or Batch(..., one_hot=classes), or "
            "linear_probe for soft labels."
        )
    return means.where((covs.given_variance["y"] > 0) | (means > 0.5), 0)
