"""What the cross decompositions share: scaling, signs, scores and predictions."""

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
from torchsketch.inputs._tables import Array, matched
from torchsketch.sklearn._base import ARRAYS, EXACT_UP_TO, Estimator, affine
from torchsketch.sklearn._scaling import Scaling
from torchsketch.stream._sketch import snapshot


class TwoViews(Estimator):
    """Fitted matrices have a column for each component, and apply to the scaled features."""

    _PROJECTIONS = "rotations_"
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
        """The scores of both views, or of ``X`` alone with ``x_only`` or within a pipeline."""
        alone = _arguments.flag("x_only", self.x_only) or _is_pipeline_step(self)
        return self.fit(X, y).transform(X, None if alone else y)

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

    def _updated(
        self, sketch: ts.Sketch | None, views: tuple[Any, ...], empty: ts.Sketch
    ) -> ts.Sketch:
        if sketch is None:
            wide = self.size is not None and max(view.shape[1] for view in views) > EXACT_UP_TO
            # An online head standardises its rows by itself.
            scales = wide and self.scale and not isinstance(empty, ts.OnlineCCA)
            scaling = Scaling.start(len(views), scales=scales)
        else:
            scaling = self._scaling
            if hasattr(views[1], "columns"):  # the factors are in the first batch's order
                views = views[0], self._in_order(views[1])
        self._scaling, sketch = scaling.fed(sketch or empty.clone(), views, empty)
        return sketch

    def _fixed_parameters(self) -> dict[str, Any]:
        wide = self.size is not None and max(snapshot(self.sketch_).layout.widths) > EXACT_UP_TO
        return super()._fixed_parameters() | ({"scale": self.scale} if wide else {})

    def _in_order(self, frame: Any) -> Any:
        return matched("y", real_array("y", frame), snapshot(self.sketch_).stream.columns[1])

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
        for view, units, factors in zip("xy", (x, y), self._scaling.factors, strict=True):
            undone = 1 if factors is None else 1 / factors
            found[f"{view} units"] = self._array(units) * undone
            found[f"{view} mean"] = self._array(self.sketch_.mean(view)) * undone
        return found


class Predicting(MultiOutputMixin, RegressorMixin, TwoViews):  # type: ignore[misc]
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


def _is_pipeline_step(estimator: TwoViews) -> bool:
    """Whether the direct caller of the estimator's methods is a ``Pipeline`` or the like.

    A pipeline can pass on only one array, but it calls ``fit_transform`` just as a user does, who
    gets both views' scores. scikit-learn has no public way to tell the two apart.
    """
    frames = (frame for frame, _ in walk_stack(sys._getframe(1)))
    caller = next(frame for frame in frames if frame.f_locals.get("self") is not estimator)
    where = caller.f_globals.get("__name__"), caller.f_code.co_name
    return where == ("sklearn.pipeline", "_fit_transform_one")


def _columns(y: Any) -> Any:
    y = check_array(y, input_name="y", ensure_2d=False, **ARRAYS)
    return y.reshape(-1, 1) if y.ndim == 1 else y
