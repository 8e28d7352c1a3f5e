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
from torchsketch.sklearn._base import ARRAYS, EXACT_UP_TO, Estimator, affine


class PCA(Estimator):
    """Principal component analysis, exact up to 2,048 features and sketched beyond.

    It has the fitted attributes of its namesake, and ``sketch_``. Components beyond the rank of the
    rows so far are zero.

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
        rows = self._checked(X)
        return affine(rows, self.components_.T / self._units(), self.mean_)

    def inverse_transform(self, X: Any) -> Array:
        """The features that the scores ``X`` stand for."""
        self._attributes()
        return affine(check_array(X), (self.components_.T * self._units()).T, after=self.mean_)

    def score_samples(self, X: Any) -> Array:
        """Each row's log-likelihood under probabilistic PCA (Tipping and Bishop, 1999)."""
        rows, found = self._checked(X), self.explained_variance_ > 0
        rows = (rows.toarray() if hasattr(rows, "toarray") else rows) - self.mean_
        components, variances = self.components_[found], self.explained_variance_[found]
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

    def _units(self) -> Array:
        variances = self.explained_variance_
        return np.sqrt(np.where((variances > 0) & self.whiten, variances, 1))

    def _views(self, x: Any, y: Any, *, first: bool, least: int) -> tuple[Any, ...]:
        return (validate_data(self, x, reset=first, ensure_min_samples=least, **ARRAYS),)

    def _new_sketch(self, widths: list[int]) -> ts.Sketch:
        sketch = ts.MomentSketch(self.size, exact_up_to=EXACT_UP_TO)
        _arguments.flag("whiten", self.whiten)
        if isinstance(self.n_components, numbers.Integral):
            self._check_size(_arguments.integer("n_components", self.n_components), widths)
            if self.n_components > widths[0]:
                raise ValueError(
                    f"n_components={self.n_components} exceeds n_features={widths[0]}. Lower it."
                )
        elif (
            self.n_components is not None
            and _arguments.real("n_components", self.n_components) >= 1
        ):
            raise ValueError(
                f"n_components must be an integer, or a share below 1, got {self.n_components}."
            )
        self._wanted = self.n_components
        return sketch

    @shared_reads()
    def _read(self) -> dict[str, Any]:
        sketch, width, count = self.sketch_, self.n_features_in_, self._wanted
        most = min(sketch.n_samples, width)
        if count is None:
            count = most if width <= EXACT_UP_TO else min(most, self.size or most)
        if isinstance(count, numbers.Integral):
            head = up_to_rank(lambda k: ts.pca(sketch, k, whiten=self.whiten), count := int(count))
        else:
            head = ts.pca(sketch, count, whiten=self.whiten)
            count = len(head.x.weight)
        variances, weights = self._array(head.explained_variance, count), head.x.weight
        rest = max(ts.metrics.total_variance(sketch) - float(variances.sum()), 0.0)
        return {
            "components_": self._array(weights.T / weights.norm(dim=1), count).T,
            "explained_variance_": variances,
            "explained_variance_ratio_": self._array(head.explained_variance_ratio, count),
            "singular_values_": np.sqrt(variances * (sketch.n_samples - 1)),
            "mean_": self._array(head.x.mean),
            "noise_variance_": rest / (most - count) if count < most else 0.0,
            "n_components_": count,
            "n_samples_": sketch.n_samples,
        }
