"""The bases of the two-view estimators: their scaling, signs, scores and predictions."""

from __future__ import annotations

import sys
from abc import abstractmethod
from traceback import walk_stack
from typing import Any

from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_array, check_consistent_length, validate_data
from torch import Tensor

import torchsketch as ts
from torchsketch import _arguments
from torchsketch.heads._covariances import shared_reads
from torchsketch.inputs._matrices import real_array
from torchsketch.inputs._tables import Array, match_columns
from torchsketch.sklearn._base import ARRAY_CHECKS, SketchEstimator, affine_map
from torchsketch.sklearn._scaling import Scaling
from torchsketch.stream._sketch import snapshot


class CrossDecomposition(SketchEstimator):
    """An estimator of paired components. Its fitted matrices apply to the scaled features."""

    _PROJECTION_ATTRIBUTE = "rotations_"
    _scaling: Scaling

    def __init__(
        self,
        n_components: int | None = None,
        *,
        scale: bool = True,
        size: int | None = 128,
        x_only: bool = False,
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.size = size
        self.x_only = x_only

    @abstractmethod
    def _fit_matrices(self, x_scales: Tensor, y_scales: Tensor) -> dict[str, Tensor]:
        """Fit the matrices by name, with a column of either sign for each component.

        The scales are what each feature is divided by: its standard deviation, or 1.
        """

    def transform(self, X: Any, y: Any = None) -> Any:
        """The scores of ``X``, or with ``y`` those of both."""
        scores = self._project("x", self._validate_rows(X))
        if y is None:
            return scores
        y = self._reorder_columns(y)[:] if hasattr(y, "columns") else y
        return scores, self._project("y", _as_2d(y))

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """The scores of both views, or of ``X`` alone with ``x_only`` or within a pipeline."""
        alone = _arguments.flag("x_only", self.x_only) or _is_pipeline_step(self)
        return self.fit(X, y).transform(X, None if alone else y)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _project(self, view: str, rows: Any) -> Array:
        """The component scores of ``rows`` of the view ``"x"`` or ``"y"``."""
        known = self._fitted_attributes()
        weights = known[f"{view}_{self._PROJECTION_ATTRIBUTE}"] / known[f"{view} units"][:, None]
        if rows.shape[1] != len(weights):
            raise ValueError(f"{view} has {rows.shape[1]} columns, but {len(weights)} were fitted.")
        return affine_map(rows, weights, known[f"{view} mean"])

    def _validate_batch(self, x: Any, y: Any, *, first: bool, min_rows: int) -> tuple[Any, ...]:
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        x = validate_data(self, x, reset=first, ensure_min_samples=min_rows, **ARRAY_CHECKS)
        check_consistent_length(x, columns := _as_2d(y))
        if first:
            given = check_array(y, ensure_2d=False, accept_sparse=True, dtype=None)
            self._is_vector = given.ndim == 1
        # The sketch matches a frame's columns by name.
        return x, y if hasattr(y, "columns") else columns.astype(x.dtype, copy=False)

    def _make_sketch(self, widths: list[int]) -> ts.Sketch:
        sketch, most = super()._make_sketch(widths), self._max_components(widths)
        _arguments.flag("scale", self.scale)
        wanted = min(2, most) if self.n_components is None else self.n_components
        self.n_components_ = _arguments.integer("n_components", wanted)
        if self.n_components_ > most:
            raise ValueError(
                f"n_components={wanted} exceeds the {most} that widths {widths} allow. Lower it."
            )
        self._check_fits_size(self.n_components_, widths)
        return sketch

    def _max_components(self, widths: list[int]) -> int:
        return min(widths)

    def _update_sketch(
        self, sketch: ts.Sketch | None, views: tuple[Any, ...], empty: ts.Sketch
    ) -> ts.Sketch:
        """Add a batch to the sketch, with wide views scaled first if ``scale`` is on."""
        if sketch is None:
            wide = self._is_sketched([view.shape[1] for view in views])
            # An online head standardises its rows by itself.
            rescale = wide and self.scale and not isinstance(empty, ts.OnlineCCA)
            scaling, sketch = Scaling.start(len(views), enabled=rescale), empty.clone()
        else:
            scaling = self._scaling
            if hasattr(views[1], "columns"):  # the factors are in the first batch's order
                views = views[0], self._reorder_columns(views[1])
        self._scaling, sketch = scaling.update_sketch(sketch, views, empty)
        return sketch

    def _fixed_parameters(self) -> dict[str, Any]:
        wide = self._is_sketched(snapshot(self.sketch_).layout.widths)
        return super()._fixed_parameters() | ({"scale": self.scale} if wide else {})

    def _reorder_columns(self, frame: Any) -> Any:
        """The data frame of a ``y``, with its columns in the order of the first batch's."""
        return match_columns("y", real_array("y", frame), snapshot(self.sketch_).stream.columns[1])

    @shared_reads()
    def _compute_attributes(self) -> dict[str, Any]:
        spreads = (self.sketch_.variance(view).double().sqrt() for view in "xy")
        x, y = (one.where((one > 0) & self.scale, 1) for one in spreads)
        matrices = self._fit_matrices(x, y)
        first = matrices["x_weights_"]
        signs = first.gather(0, first.abs().argmax(0, keepdim=True)).sign()
        found = {
            name: self._to_numpy(one * signs, self.n_components_) for name, one in matrices.items()
        }
        for view, scales, factors in zip("xy", (x, y), self._scaling.factors, strict=True):
            undone = 1 if factors is None else 1 / factors
            found[f"{view} units"] = self._to_numpy(scales) * undone
            found[f"{view} mean"] = self._to_numpy(self.sketch_.mean(view)) * undone
        return found


class CrossRegressor(MultiOutputMixin, RegressorMixin, CrossDecomposition):  # type: ignore[misc]
    """A cross decomposition that also predicts y from X."""

    def predict(self, X: Any) -> Array:
        """Predict ``y`` by least squares from the scores of ``X``: a vector if fitted on one."""
        rows, mean = self._validate_rows(X), self._fitted_attributes()["x mean"]
        predicted = affine_map(rows, self.coef_.T, mean, self.intercept_)
        return predicted[:, 0] if self._is_vector else predicted

    def inverse_transform(self, X: Any, y: Any = None) -> Any:
        """The features that the scores ``X`` stand for, or with ``y`` those of both views."""
        known = self._fitted_attributes()
        found = [
            affine_map(
                check_array(scores),
                known[f"{view}_loadings_"].T * known[f"{view} units"],
                offset=known[f"{view} mean"],
            )
            for view, scores in (("x", X), ("y", y))
            if scores is not None
        ]
        return found[0] if y is None else tuple(found)

    def _add_coefficients(self, found: dict[str, Any], y_on_x: Array) -> dict[str, Any]:
        """Add ``coef_`` and ``intercept_``, given the regression of y on the scores of X."""
        scaled = y_on_x @ found["x_rotations_"].T
        coefficients = scaled * found["y units"][:, None] / found["x units"]
        return found | {"coef_": coefficients, "intercept_": found["y mean"]}


def _is_pipeline_step(estimator: CrossDecomposition) -> bool:
    """Whether the direct caller of the estimator's methods is a ``Pipeline`` or the like.

    A pipeline can pass on only one array, but it calls ``fit_transform`` just as a user does, who
    gets both views' scores. scikit-learn has no public way to tell the two apart.
    """
    frames = (frame for frame, _ in walk_stack(sys._getframe(1)))
    callers = (frame for frame in frames if frame.f_locals.get("self") is not estimator)
    names = ((frame.f_globals.get("__name__"), frame.f_code.co_name) for frame in callers)
    return next(names, None) == ("sklearn.pipeline", "_fit_transform_one")


def _as_2d(y: Any) -> Any:
    """Validate ``y``, and make a vector one column."""
    y = check_array(y, input_name="y", ensure_2d=False, **ARRAY_CHECKS)
    return y.reshape(-1, 1) if y.ndim == 1 else y
