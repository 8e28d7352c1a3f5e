"""scikit-learn's PCA on a sketch."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, validate_data

import torchsketch as ts
from torchsketch import _arguments
from torchsketch._errors import up_to_rank
from torchsketch.heads._covariances import shared_reads
from torchsketch.inputs._tables import Array
from torchsketch.sklearn._base import ARRAY_CHECKS, EXACT_UP_TO, SketchEstimator, affine_map


class PCA(SketchEstimator):
    """Principal component analysis, exact up to 2,048 features and sketched beyond.

    It has the fitted attributes of scikit-learn's ``PCA``, and ``sketch_``. Components beyond the
    rank of the rows so far are zero.

    Args:
        n_components: A number, a share of the variance, or None for all that there are.
        whiten: Scale each score to unit variance.
        size: The directions kept when sketching. None is exact at any width.

    >>> import numpy as np
    >>> pca = PCA(2)
    >>> for batch in np.random.default_rng(0).normal(size=(10, 50, 6)):
    ...     _ = pca.partial_fit(batch)
    >>> pca.n_samples_seen_, pca.transform(batch).shape
    (500, (50, 2))
    """

    def __init__(
        self, n_components: float | None = None, *, whiten: bool = False, size: int | None = 128
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.size = size

    def transform(self, X: Any) -> Array:
        """The scores of ``X``."""
        rows = self._validate_rows(X)
        return affine_map(rows, self.components_.T / self._score_scales(), self.mean_)

    def inverse_transform(self, X: Any) -> Array:
        """The features that the scores ``X`` stand for."""
        self._fitted_attributes()
        weights = self.components_ * self._score_scales()[:, None]
        return affine_map(check_array(X), weights, offset=self.mean_)

    def score_samples(self, X: Any) -> Array:
        """Each row's log-likelihood under probabilistic PCA (Tipping and Bishop, 1999)."""
        rows, nonzero = self._validate_rows(X), self.explained_variance_ > 0
        rows = (rows.toarray() if hasattr(rows, "toarray") else rows) - self.mean_
        components, variances = self.components_[nonzero], self.explained_variance_[nonzero]
        scores = rows @ components.T
        terms = (scores**2 / variances).sum(1) + np.log(2 * np.pi * variances).sum()
        if others := self.n_features_in_ - len(variances):
            noise = max(self.noise_variance_, np.finfo(rows.dtype).eps * variances[0])
            outside = np.square(rows - scores @ components).sum(1)
            terms += outside / noise + others * np.log(2 * np.pi * noise)
        return -terms / 2

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of :meth:`score_samples`."""
        return float(self.score_samples(X).mean())

    def _score_scales(self) -> Array:
        """What each score is divided by: its standard deviation with ``whiten``, or else 1."""
        variances = self.explained_variance_
        return np.sqrt(np.where((variances > 0) & self.whiten, variances, 1))

    def _validate_batch(self, x: Any, y: Any, *, first: bool, min_rows: int) -> tuple[Any, ...]:
        return (validate_data(self, x, reset=first, ensure_min_samples=min_rows, **ARRAY_CHECKS),)

    def _make_sketch(self, widths: list[int]) -> ts.Sketch:
        sketch, wanted = super()._make_sketch(widths), self.n_components
        _arguments.flag("whiten", self.whiten)
        if isinstance(wanted, numbers.Integral):
            self._check_fits_size(_arguments.integer("n_components", wanted), widths)
            if wanted > widths[0]:
                raise ValueError(f"n_components={wanted} exceeds n_features={widths[0]}. Lower it.")
        elif wanted is not None and _arguments.real("n_components", wanted) >= 1:
            raise ValueError(f"n_components must be an integer, or a share below 1, got {wanted}.")
        self._wanted = wanted
        return sketch

    @shared_reads()
    def _compute_attributes(self) -> dict[str, Any]:
        sketch, width, count = self.sketch_, self.n_features_in_, self._wanted
        most = min(sketch.n_samples, width)
        if count is None:
            count = most if width <= EXACT_UP_TO else min(most, self.size or most)
        if isinstance(count, numbers.Integral):
            head = up_to_rank(lambda k: ts.pca(sketch, k, whiten=self.whiten), count := int(count))
        else:
            head = ts.pca(sketch, count, whiten=self.whiten)
            count = len(head.x.weight)
        variances, weights = self._to_numpy(head.explained_variance, count), head.x.weight
        rest = max(ts.metrics.total_variance(sketch) - float(variances.sum()), 0.0)
        return {
            "components_": self._to_numpy(weights.T / weights.norm(dim=1), count).T,
            "explained_variance_": variances,
            "explained_variance_ratio_": self._to_numpy(head.explained_variance_ratio, count),
            "singular_values_": np.sqrt(variances * (sketch.n_samples - 1)),
            "mean_": self._to_numpy(head.x.mean),
            "noise_variance_": rest / (most - count) if count < most else 0.0,
            "n_components_": count,
            "n_samples_": sketch.n_samples,
        }
