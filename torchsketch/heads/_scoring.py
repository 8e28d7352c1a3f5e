"""Correlation, R² and accuracy on held-out rows, from moments that merge over batches and ranks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsketch._errors import NotEnoughRowsError
from torchsketch.inputs import _matrices
from torchsketch.linalg._precision import cast_like, to_fp64

# Maps (x, y) to a head's paired scores, or to its predictions and the targets. A head of many views
# gives (n, views, k) scores as both. An eraser gives its edits, the rows and the concept.
Outputs = Callable[[Any, Any], tuple[Tensor, ...]]


class PairMoments(NamedTuple):
    """Weighted moments of two ``(n, k)`` matrices, column by column. They are differentiable.

    The two are the paired scores of CCA or PLS, or a regression's errors and targets.
    """

    weight: Tensor  # the total, which may be 0
    means: Tensor  # (2, k)
    variances: Tensor  # (2, k)
    covariances: Tensor  # (k,)

    @classmethod
    def of(cls, a: Tensor, b: Tensor, weights: Tensor) -> PairMoments:
        """The moments of ``a`` and ``b`` under ``weights``. A row of weight 0 may hold NaN."""
        total, means, pair = _centre_views(torch.stack([a, b]), weights)
        return cls(total, means, pair.square().sum(1), (pair[0] * pair[1]).sum(0))

    @classmethod
    def of_views(cls, scores: Tensor, weights: Tensor) -> PairMoments:
        """The moments of every two views in ``(views, n, k)`` scores, with the pairs end to end."""
        total, means, rows = _centre_views(scores, weights)
        return cls.from_covariances(total, means, torch.einsum("unk,vnk->uvk", rows, rows))

    @classmethod
    def from_covariances(cls, weight: Tensor, means: Tensor, covariances: Tensor) -> PairMoments:
        """The moments of every two views, from means and ``(views, views, k)`` covariances."""
        pairs = torch.triu_indices(len(means), len(means), 1, device=means.device)
        own, cross = covariances[pairs, pairs], covariances[pairs[0], pairs[1]]
        return cls(weight, means[pairs].flatten(1), own.flatten(1).clamp_min(0), cross.flatten())

    def merge(self, other: PairMoments) -> PairMoments:
        total = self.weight + other.weight
        share, gap = other.weight / total.where(total > 0, 1), other.means - self.means
        between = share * (1 - share)
        return PairMoments(
            total,
            self.means.lerp(other.means, share),
            self.variances.lerp(other.variances, share) + between * gap.square(),
            self.covariances.lerp(other.covariances, share) + between * gap[0] * gap[1],
        )

    def correlations(self, dtype: torch.dtype) -> Tensor:
        """Each column's Pearson correlation, or 0 if constant up to the rounding of ``dtype``."""
        varies = self.variances > (2**8 * torch.finfo(dtype).eps * self.means.detach()).square()
        spreads = self.variances.where(varies | self.variances.isnan(), 1).sqrt()
        found = (self.covariances / spreads[0] / spreads[1]).clamp(-1, 1)
        return found.where(varies.all(0) | found.isnan(), 0)

    def r2(self, *, per_target: bool = False) -> Tensor:
        """R² from errors and targets. Constant targets give 0."""
        errors, spread = self.variances[0] + self.means[0].square(), self.variances[1]
        if not per_target:
            errors, spread = errors.sum(), spread.sum()
        return (1 - errors / spread.where(spread != 0, 1)).where(spread != 0, 0)


def _centre_views(views: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The total weight, the means, and ``(views, n, k)`` rows whose products are covariances."""
    total = weights.sum()
    shares = (weights / total.where(total > 0, 1))[:, None]
    views = views.where(shares > 0, 0)
    # Subtracting one row first cancels a large offset, and makes a constant column exactly 0.
    anchor = views.index_select(1, shares.argmax(0))
    views = views - anchor
    offset = (views * shares).sum(1, keepdim=True)
    return total, (anchor + offset)[:, 0], (views - offset) * shares.sqrt()


def require_finite(measure: str, *outputs: Tensor) -> None:
    """Raise if ``outputs`` hold NaN or inf, which ``measure`` would take for a miss or a hit."""
    if count := int(sum((~one.isfinite().all(1)).sum() for one in outputs)):
        raise ValueError(
            f"{measure} got NaN or inf in {count} rows. Fill their gaps, or leave those rows out."
        )


def class_labels(y: Any, like: Tensor) -> Tensor:
    """Convert class numbers or one-hot rows to ``(n, classes)``. An unknown class gives zeros."""
    labels, classes = _matrices.densify(y, like.device, like.dtype), like.shape[1]
    if labels.shape[1] not in (1, classes):
        raise ValueError(
            f"The labels have shape {tuple(y.shape)}, but the head has {classes} classes."
        )
    if labels.shape[1] == classes:
        return labels
    return (labels == torch.arange(classes, device=like.device)).to(like.dtype)


def accuracy(predicted: Tensor, y: Any, weight: Any) -> Tensor:
    """The weighted share of rows whose largest prediction is that of their class."""
    if predicted.shape[1] < 2:
        raise ValueError(
            "Accuracy needs a head with a column for each class. Fit it on one-hot labels."
        )
    labels, weights = class_labels(y, predicted), row_weights(weight, predicted, "Accuracy")
    predicted, labels, weights = (one[weights > 0] for one in (predicted, labels, weights))
    require_finite("Accuracy", predicted)
    if not (_matrices.off_simplex(labels) <= _matrices.SIMPLEX_ROUNDING).all():
        raise ValueError(
            f"The labels must be class numbers in range({labels.shape[1]}), or one-hot rows. Give "
            "any other rows weight 0."
        )
    return weights[predicted.argmax(1) == labels.argmax(1)].sum() / weights.sum()


def removed_share(crosses: Tensor, chance: Tensor) -> Tensor:
    """The share of a cross-covariance's norm that erasure removes, or 1 if there was none.

    ``crosses`` holds it before and after, and ``chance`` the squared norm that unrelated rows would
    give each. A share of the squares would read 0.99 while a probe still finds the concept.
    """
    before, after = (crosses.square().sum((1, 2)) - chance).clamp_min(0)
    return (1 - (after / before.where(after != 0, 1)).sqrt()).clamp_min(0)


def row_weights(weight: Any, like: Tensor, measure: str) -> Tensor:
    """Convert a user's ``weight`` for the rows of ``like``. Raises if under two rows count."""
    n_used, weights = len(like), like.new_ones(len(like))
    if weight is not None:
        given = _matrices.weight_vector(weight, len(like))
        n_used = int((_matrices.host_weights(given) > 0).sum())
        weights = _matrices.as_dense(given, like.device, like.dtype)
    if n_used < 2:
        raise NotEnoughRowsError(
            f"{measure} needs at least 2 rows, got {n_used}. Pass more at once."
        )
    return weights


class RunningScore:
    """A head's score over many batches, in float64. Adding a batch does not synchronise.

    ``predicts`` says that ``outputs`` gives predictions and targets. With ``skip_nonfinite``, the
    rows that hold NaN or inf are left out, and otherwise their whole batch is.
    """

    def __init__(self, outputs: Outputs, *, predicts: bool, skip_nonfinite: bool) -> None:
        self._outputs, self._predicts, self._skip_nonfinite = outputs, predicts, skip_nonfinite
        self.totals: Totals | None = None
        self.n_rows: Tensor | int = 0
        self.n_nonfinite: Tensor | int = 0  # rows of non-zero weight

    def add(self, x: Any, y: Any, weight: Tensor | None) -> Tensor:
        """Add a batch to the totals. Returns each row's first pair of outputs, NaN if left out."""
        a, b, *concept = outputs = list(map(to_fp64, self._outputs(x, y)))
        if not len(a):
            return a.new_empty(0, 2)
        weights = a.new_ones(len(a)) if weight is None else cast_like(weight, a)
        kept = weights > 0
        finite = torch.stack([one.isfinite().flatten(1).all(1) for one in outputs]).all(0)
        nonfinite = ((kept & ~finite) | (weights < 0)).sum()
        kept = kept & finite if self._skip_nonfinite else kept & (nonfinite == 0)
        self.n_rows, self.n_nonfinite = self.n_rows + kept.sum(), self.n_nonfinite + nonfinite
        if concept:
            totals = Totals.of_erasure(a, b, concept[0], weights.where(kept, 0))
        else:
            totals = Totals.of(a, b, weights.where(kept, 0), predicts=self._predicts)
        self.totals = totals if self.totals is None else self.totals.merge(totals)
        first = a[:, :2, 0] if a.ndim > 2 else torch.stack([a[:, 0], b[:, 0]], dim=1)
        return first.where(kept[:, None], torch.nan)


class Totals(NamedTuple):
    """The mergeable totals from which a head's held-out scores are computed."""

    moments: PairMoments
    # For predictions: the weight of the rows whose argmax is right, and of those not one-hot.
    labels: Tensor | None
    # For an eraser: the weighted sums of y times x, the edits, 1 and y, and of the weights.
    products: Tensor | None = None

    @classmethod
    def of(cls, a: Tensor, b: Tensor, weights: Tensor, *, predicts: bool) -> Totals:
        """The totals of a batch of paired scores, or with ``predicts`` predictions and targets."""
        if a.ndim > 2:
            return cls(PairMoments.of_views(a.transpose(0, 1), weights), None)
        if not predicts:
            return cls(PairMoments.of(a, b, weights), None)
        one_hot = ((b != 0).sum(1) == 1) & (b.sum(1) == 1)
        counted = torch.stack([a.argmax(1) == b.argmax(1), ~one_hot])
        return cls(PairMoments.of(b - a, b, weights), counted.to(weights.dtype) @ weights)

    @classmethod
    def of_erasure(cls, edits: Tensor, rows: Tensor, y: Tensor, weights: Tensor) -> Totals:
        """The totals of an eraser's ``edits`` of the ``rows``. All are near mean 0 already."""
        weights = to_fp64(weights)[:, None]
        edits, rows, y = (to_fp64(one).where(weights > 0, 0) for one in (edits, rows, y))
        sums = [(one * weights).sum(0) for one in (y, y.square(), weights.expand_as(y))]
        products = torch.cat([rows.T @ (y * weights), edits.T @ (y * weights), torch.stack(sums)])
        return cls(PairMoments.of(edits, rows, weights[:, 0]), None, products)

    def merge(self, other: Totals) -> Totals:
        pairs = zip((self.labels, self.products), (other.labels, other.products), strict=True)
        labels, products = (None if a is None or b is None else a + b for a, b in pairs)
        return Totals(self.moments.merge(other.moments), labels, products)

    def to_host(self) -> list[Any]:
        """Plain tensors for a collective, which :meth:`from_host` takes."""
        tensors = *self.moments, self.labels, self.products
        return [one if one is None else one.cpu() for one in tensors]

    @classmethod
    def from_host(cls, tensors: list[Any]) -> Totals:
        return cls(PairMoments(*tensors[:-2]), *tensors[-2:])

    def removed(self) -> Tensor:
        """An eraser's :func:`removed_share`."""
        assert self.products is not None
        total, means, variances, covariances = self.moments
        products, (y_mean, y_square, weights) = (self.products / total).tensor_split([-3])
        before, edits = (products - means.flip(0).flatten().outer(y_mean)).chunk(2)
        spreads = torch.stack([variances[1].sum(), variances.sum() - 2 * covariances.sum()])
        chance = (y_square - y_mean.square()).sum() * weights[0] / total
        return removed_share(torch.stack([before, before - edits]), spreads * chance)

    def measures(self) -> dict[str, float]:
        """The scores by name, the main one first."""
        if self.products is not None:
            return {"removed": float(self.removed()), "variance_kept": float(self.moments.r2())}
        if self.labels is None:
            return {"correlation": float(self.moments.correlations(torch.float64).mean())}
        found = {"r2": float(self.moments.r2())}
        if len(self.moments.covariances) > 1 and not self.labels[1]:
            found["accuracy"] = float(self.labels[0] / self.moments.weight)
        return found
