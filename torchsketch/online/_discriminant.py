"""Linear discriminant analysis from an online probe's moments, as logits less the log-priors."""

from __future__ import annotations

from torch import Tensor

from torchsketch.linalg._metric import Metric, inverse_root
from torchsketch.linalg._solvers import covariance_eigh


def multiclass_lda(
    metric: Metric, cross: Tensor, priors: Tensor, least: float
) -> tuple[Tensor, Tensor]:
    """LDA's ``(width, classes)`` weights and its logits at the mean, for exclusive classes.

    Args:
        metric: The features' total covariance, with its ridge.
        cross: Their covariance with the classes' indicators.
        priors: The classes' shares. One of 0 gets no weights.
        least: The least share of a direction's variance that is taken to lie within the classes.
    """
    inverse = inverse_root(priors)
    white = metric.whiten(cross) * inverse  # its outer product is the covariance between classes
    basis, mix, explained = covariance_eigh(white.T)
    axes = basis if mix is None else mix @ basis
    gains = 1 / (1 - explained).clamp_min(least)
    solved = (white + axes.T @ ((gains - 1)[:, None] * (axes @ white))) * inverse
    return metric.weights(solved), -(solved * white * inverse).sum(0) / 2


def multilabel_lda(
    metric: Metric, cross: Tensor, priors: Tensor, least: float
) -> tuple[Tensor, Tensor]:
    """LDA's weights and logits at the mean, with each label as two classes: present and absent."""
    inverse = inverse_root(priors * (1 - priors))
    white = metric.whiten(cross) * inverse
    explained = white.square().sum(0)
    gains = inverse / (1 - explained).clamp_min(least)
    return metric.weights(white * gains), gains * explained * inverse * (priors - 0.5)
