"""scikit-learn's cross decompositions on a sketch."""

from __future__ import annotations

import sys
from abc import abstractmethod
from dataclasses import replace
from itertools import islice
from traceback import walk_stack
from typing import Any

import numpy as np
import torch
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_array, check_consistent_length, validate_data
from torch import Tensor

import torchsketch as ts
from torchsketch import _arguments
from torchsketch._matrices import is_sparse, real_source
from torchsketch._tables import Array, Table, matched
from torchsketch.heads._affine import loadings
from torchsketch.heads._covariances import covariances, shared_reads
from torchsketch.heads._regression import deflated
from torchsketch.online._cca import with_fewer
from torchsketch.sklearn._base import ARRAYS, EXACT_UP_TO, Estimator, affine, up_to_rank
from torchsketch.stream._sketch import snapshot


class _Cross(Estimator):
    """Fitted matrices have a column for each component, and apply to the scaled features."""

    _PROJECTIONS = "rotations_"

    def __init__(
        self, n_components: int | None = None, *, scale: bool = True, size: int | None = 128
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.size = size

    @abstractmethod
    def _matrices(self, x_units: Tensor, y_units: Tensor) -> dict[str, Tensor]:
        """With signs as they come, given what each feature is divided by."""

    def transform(self, X: Any, y: Any = None) -> Any:
        """The scores of ``X``, or with ``y`` those of both."""
        scores = self._scores("x", self._checked(X))
        if y is None:
            return scores
        y = self._in_order(y)[:] if hasattr(y, "columns") else y
        return scores, self._scores("y", _columns(y))

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """The scores of both views. A step of a ``Pipeline`` gives those of ``X`` alone."""
        # A pipeline calls this in the same way as a user does, and can pass on only one array.
        callers = (frame.f_code.co_name for frame, _ in islice(walk_stack(sys._getframe()), 5))
        both = "_fit_transform_one" not in callers
        return self.fit(X, y).transform(X, y if both else None)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _scores(self, view: str, rows: Any) -> Array:
        known = self._attributes()
        weights = known[f"{view}_{self._PROJECTIONS}"] / known[f"{view} units"][:, None]
        if rows.shape[1] != len(weights):
            raise ValueError(f"{view} has {rows.shape[1]} columns, but {len(weights)} were fitted.")
        return affine(rows, weights, known[f"{view} mean"])

    def _views(self, x: Any, y: Any, *, first: bool, least: int) -> tuple[Any, ...]:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        x = validate_data(self, x, reset=first, ensure_min_samples=least, **ARRAYS)
        check_consistent_length(x, columns := _columns(y))
        if first:
            self._is_vector = (
                check_array(y, ensure_2d=False, accept_sparse=True, dtype=None).ndim == 1
            )
        # The sketch matches a frame's columns by name.
        return x, y if hasattr(y, "columns") else columns.astype(x.dtype, copy=False)

    def _new_sketch(self, widths: list[int]) -> ts.Sketch:
        sketch, most = ts.MomentSketch(self.size, exact_up_to=EXACT_UP_TO), self._most(widths)
        _arguments.flag("scale", self.scale)
        wanted = min(2, most) if self.n_components is None else self.n_components
        self.n_components_ = _arguments.integer("n_components", wanted)
        if self.n_components_ > most:
            raise ValueError(
                f"n_components={wanted} exceeds the {most} that widths {widths} allow. Lower it."
            )
        self._check_size(self.n_components_, widths)
        return sketch

    def _most(self, widths: list[int]) -> int:
        return min(widths)

    def _prepared(self, views: tuple[Any, ...], *, first: bool) -> tuple[Any, ...]:
        """A sketch keeps the features of large scale, so a wide view is scaled beforehand.

        The first batch gives the factors, and the read's exact scaling makes up the difference.
        """
        if first:
            sketched = self.scale and self.size is not None
            self._factors = [_rough_factors(view) if sketched else None for view in views]
        elif hasattr(views[1], "columns"):  # the factors are in the first batch's order
            views = views[0], self._in_order(views[1])
        return tuple(map(_times, views, self._factors))

    def _in_order(self, frame: Any) -> Any:
        return matched("y", real_source("y", frame), snapshot(self.sketch_).stream.columns[1])

    @shared_reads()
    def _read(self) -> dict[str, Any]:
        spreads = (self.sketch_.variance(view).double().sqrt() for view in "xy")
        x, y = (one.where((one > 0) & self.scale, 1) for one in spreads)
        matrices = self._matrices(x, y)
        first = matrices["x_weights_"]
        signs = first.gather(0, first.abs().argmax(0, keepdim=True)).sign()
        found = {
            name: self._array(one * signs, self.n_components_) for name, one in matrices.items()
        }
        for view, units, factors in zip("xy", (x, y), self._factors, strict=True):
            undone = 1 if factors is None else 1 / factors
            found[f"{view} units"] = self._array(units) * undone
            found[f"{view} mean"] = self._array(self.sketch_.mean(view)) * undone
        return found


class _Predicting(MultiOutputMixin, RegressorMixin, _Cross):  # type: ignore[misc]
    def predict(self, X: Any) -> Array:
        """``y`` by least squares from the scores of ``X``. A vector if it was fitted on one."""
        rows = self._checked(X)
        predicted = affine(rows, self.coef_.T, self._attributes()["x mean"], self.intercept_)
        return predicted[:, 0] if self._is_vector else predicted

    def inverse_transform(self, X: Any, y: Any = None) -> Any:
        """The features that the scores ``X`` stand for, or with ``y`` those of both views."""
        known = self._attributes()
        found = [
            affine(
                check_array(scores),
                known[f"{view}_loadings_"].T * known[f"{view} units"],
                after=known[f"{view} mean"],
            )
            for view, scores in (("x", X), ("y", y))
            if scores is not None
        ]
        return found[0] if y is None else tuple(found)

    def _with_coefficients(self, found: dict[str, Any], y_on_x: Array) -> dict[str, Any]:
        scaled = y_on_x @ found["x_rotations_"].T
        coefficients = scaled * found["y units"][:, None] / found["x units"]
        return found | {"coef_": coefficients, "intercept_": found["y mean"]}


class PLSSVD(_Cross):
    """The singular vectors of the cross-covariance, as ``x_weights_`` and ``y_weights_``.

    It is exact up to 2,048 features and sketched beyond. Components beyond the rank of the rows so
    far are zero.

    Args:
        n_components: None is 2, or 1 if no more fit.
        scale: Scale each feature to unit variance.
        size: The directions kept when sketching. None is exact at any width.

    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(size=(100, 6))
    >>> PLSSVD(2).partial_fit(x[:50], x[:50, :3]).partial_fit(x[50:], x[50:, :3]).x_weights_.shape
    (6, 2)
    """

    _PROJECTIONS = "weights_"

    def _matrices(self, x_units: Tensor, y_units: Tensor) -> dict[str, Tensor]:
        head = up_to_rank(
            lambda k: ts.pls(self.sketch_, k, standardize=self.scale), self.n_components_
        )
        return {
            "x_weights_": (head.x.weight * x_units).T,
            "y_weights_": (head.y.weight * y_units).T,
        }


class PLSRegression(_Predicting):
    """PLS regression with deflation. The arguments are those of :class:`PLSSVD`.

    It has its namesake's weights, loadings and rotations, ``coef_`` and ``intercept_``.
    """

    def _most(self, widths: list[int]) -> int:
        return widths[0]

    def _matrices(self, x_units: Tensor, y_units: Tensor) -> dict[str, Tensor]:
        with covariances(self.sketch_) as read:
            read.warn_of_scales("x" if self.scale else "")
            found = up_to_rank(lambda k: deflated(read, k, self.scale), self.n_components_)
        # Their scores keep the spread that a weight of unit length gives them.
        units = (found.weights * found.rotations).sum(0)
        y_loadings = found.y_loadings * units
        return {
            "x_weights_": found.weights,
            "y_weights_": y_loadings,
            "x_loadings_": found.loadings * units,
            "y_loadings_": y_loadings,
            "x_rotations_": found.rotations / units,
            "y_rotations_": torch.linalg.pinv(y_loadings).T,
        }

    def _read(self) -> dict[str, Any]:
        found = super()._read()
        return self._with_coefficients(found, found["y_loadings_"])


class CCA(_Predicting):
    """Regularised CCA, exact up to 2,048 features and learned as by ``OnlineCCA`` beyond.

    It has the attributes of :class:`PLSRegression`, and ``correlations_``. Its weights are its
    rotations, and its scores have about unit variance.

    Args:
        ridge: A fraction of each feature's own variance. 0 gives its namesake's correlations.

    The other arguments are those of :class:`PLSSVD`.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        scale: bool = True,
        size: int | None = 128,
        ridge: float = 1e-3,
    ) -> None:
        super().__init__(n_components, scale=scale, size=size)
        self.ridge = ridge

    def _new_sketch(self, widths: list[int]) -> ts.Sketch:
        sketch, ridge = super()._new_sketch(widths), _arguments.real("ridge", self.ridge, zero=True)
        if self.size is None or max(widths) <= EXACT_UP_TO:
            return sketch
        return ts.OnlineCCA(
            self.n_components_, size=self.size, ridge=ridge, exact_up_to=EXACT_UP_TO
        )

    def _matrices(self, x_units: Tensor, y_units: Tensor) -> dict[str, Tensor]:
        if isinstance(sketch := self.sketch_, ts.OnlineCCA):
            head = up_to_rank(lambda k: with_fewer(sketch, k).head(), self.n_components_)
        else:
            head = up_to_rank(lambda k: ts.cca(sketch, k, ridge=self.ridge), self.n_components_)
        found = {"correlations_": head.correlations[None]}
        for view, projection, units in (("x", head.x, x_units), ("y", head.y, y_units)):
            found[f"{view}_weights_"] = found[f"{view}_rotations_"] = (projection.weight * units).T
            found[f"{view}_loadings_"] = loadings(projection) / units[:, None]
        return found

    def _read(self) -> dict[str, Any]:
        found = super()._read()
        found["correlations_"] = np.abs(found["correlations_"][0])  # a pair's signs cancel
        return self._with_coefficients(found, found["y_loadings_"] * found["correlations_"])


def _columns(y: Any) -> Any:
    y = check_array(y, input_name="y", ensure_2d=False, **ARRAYS)
    return y.reshape(-1, 1) if y.ndim == 1 else y


def _rough_factors(view: Any) -> Array | None:
    if view.shape[1] <= EXACT_UP_TO or view.shape[0] < 16:
        return None
    spreads = ts.CountSketch(1).update(view).variance().sqrt().numpy()
    if not spreads.any():
        return None
    return 1 / np.where(spreads > 0, spreads, np.median(spreads[spreads > 0]))


def _times(view: Any, factors: Array | None) -> Any:
    """Each column times its factor, a slab at a time."""
    if factors is None or view.shape[1] != len(factors):  # the sketch refuses another width
        return view
    if is_sparse(view):
        return view.multiply(factors).tocsr()
    source = real_source("y", view)
    table = (
        source
        if isinstance(source, Table)
        else Table(source.shape, source.dtype, source.__getitem__)
    )
    return replace(table, read=lambda rows: table[rows] * factors)
