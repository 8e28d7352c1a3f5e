"""Linear discriminant analysis, and the distance from each class."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch._errors import NotEnoughRowsError
from torchsketch.heads._affine import apply
from torchsketch.heads._covariances import Covariances, covariances
from torchsketch.heads._frozen import OPTIONAL_FLOAT, Head
from torchsketch.heads._gaussian import GaussianHead, gaussian_of
from torchsketch.heads._scoring import row_weights
from torchsketch.inputs._matrices import densified, paired_sources
from torchsketch.linalg._solvers import svd
from torchsketch.stream._sketch import Sketch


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

    _FORMAT: ClassVar = {
        "means": "cd",
        "priors": "c",
        "weight": "cd",
        "ridge": float,
        "_total": [GaussianHead, {}],
        "_axes": "ad",
        "_gains": "a",
        "_centres": "ca",
        "_scale": float,
        "residual": OPTIONAL_FLOAT,
    }

    means: Tensor
    priors: Tensor
    weight: Tensor
    ridge: float
    _total: GaussianHead  # of all classes together
    # After its whitening, the class means span a few axes. Only along those is the variance within
    # a class not 1.
    _axes: Tensor
    _gains: Tensor  # the inverse roots of those variances
    _centres: Tensor  # the class means on those axes, times the gains
    _scale: float  # n/(n − 1), since the pooled covariance divides by n

    def __call__(self, x: Any) -> Tensor:
        """``(..., classes)`` log-probabilities: −inf for a class with no rows. Differentiable."""
        offsets = self.priors.log() - self._centres.square().sum(1) * (self._scale / 2)
        logits = apply("x", x, self.weight, self._total.mean, offsets, self._total._columns)
        return logits.log_softmax(-1)

    def mahalanobis(self, x: Any) -> Tensor:
        """``(..., classes)``: the distance from each class's mean, and inf if it has no rows.

        The least of a row's distances is a score for being out of distribution (Lee et al., 2018).
        """
        return self._total._map(self._distances, "x", x)

    def score(self, x: Any, y: Any, weight: Any = None) -> Tensor:
        """The accuracy on these rows. ``y`` is one-hot, or a vector of class numbers."""
        probabilities, labels = self._outputs(x, y)
        weights = row_weights(weight, probabilities, "Accuracy")
        return weights[probabilities.argmax(1) == labels.argmax(1)].sum() / weights.sum()

    def _distances(self, rows: Tensor) -> Tensor:
        white, axes = self._total._whitened(rows), self._axes.to(rows.dtype)
        inside = white @ axes.T
        outside = (white - inside @ axes).square().sum(-1, keepdim=True)
        flat = (inside * self._gains).reshape(-1, len(axes))
        gaps = torch.cdist(
            flat, self._centres.to(rows.dtype), compute_mode="donot_use_mm_for_euclid_dist"
        )
        squares = gaps.view(*rows.shape[:-1], len(self.priors)).square() + outside
        return (squares * self._scale).sqrt().where(self.priors > 0, torch.inf)

    def _outputs(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        """The probabilities and the one-hot labels."""
        if y is None:
            raise ValueError("score needs the labels. Call score(x, y).")
        x, y = paired_sources(x, y)
        found, classes = self(x).exp(), len(self.priors)
        found = found.to(torch.promote_types(found.dtype, torch.float32))
        labels = densified(y, found.device, found.dtype)
        if labels.shape[1] == 1:
            labels = (labels == torch.arange(classes, device=found.device)).to(found.dtype)
            if not labels.any(1).all():
                raise ValueError(f"y holds a label that is not in range({classes}).")
        if labels.shape[1] != classes:
            raise ValueError(f"y has shape {tuple(y.shape)}, but the head has {classes} classes.")
        return found, labels


@eager
def lda(sketch: Sketch, *, ridge: float | Literal["auto"] = "auto") -> LDAHead:
    """Linear discriminant analysis (Fisher, 1936), from a sketch of features and one-hot labels.

    The order of the rows does not matter, so classes may come late, or never. It warns if sketched
    blocks make it differ from the exact head.

    Args:
        sketch: Must hold the xx and xy blocks.
        ridge: A fraction of each feature's variance over all classes, or ``"auto"`` as in
            :func:`cca`. With 0 the head is scikit-learn's.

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
    with covariances(sketch, "xy", "xx") as read:
        now, priors = read.snapshot, _priors(read)
        if now.effective_rows < int((priors > 0).sum()) + 0.5:
            raise NotEnoughRowsError(
                f"lda needs more rows than classes, got {now.effective_rows:.0f}. Add more rows."
            )
        read.warn_unless_near_exact("lda", ridge, "xx", "xy")
        # The total covariance has to exceed that between the classes, in every direction.
        total = gaussian_of(read, "x", ridge, shifted=True)
        share = now.divisor / now.moments.weight
        # A class's column of the cross block is its prior times its mean's offset.
        offsets = read.block("xy").dense().T * (share / priors).where(priors > 0, 0)[:, None]
        white = total._whitened(offsets + total.mean)
        _, roots, axes = svd(white * (priors / share).sqrt()[:, None])
        # The classes explain the share roots² of an axis's variance. A sketch may put it above 1.
        least = max(
            total.ridge / (1 + total.ridge) * (not read.block("xx").is_dense), read.noise("x")
        )
        gains = (1 - roots.square()).clamp_min(least).rsqrt()
        centres, scale = white @ axes * gains, 1 / share
        weight = total._power((centres * gains * scale) @ axes.T, 1) * total._units
        means = (offsets + total.mean).where(priors[:, None] > 0, now.moments.means[0])
        head = LDAHead(means, priors, weight, total.ridge, total, axes.T, gains, centres, scale)
        return head.to(read.device, read.dtype)


def _priors(read: Covariances) -> Tensor:
    moments = read.snapshot.moments
    means = moments.means[1]
    if not moments.is_one_hot(1):
        raise ValueError(
            "lda needs one-hot labels as y, with a column for each class. Use one_hot(labels, "
            "classes) or Batch(..., one_hot=classes), or linear_probe for soft labels."
        )
    return means.where((read.variance["y"] > 0) | (means > 0.5), 0)
