"""Affine maps of features: the projections of a head, and the result of a regression."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any

import torch
from torch import Tensor, nn

from torchsketch import _arguments
from torchsketch.heads._frozen import Axes, Frozen, Head
from torchsketch.heads._held_out import NEEDS_ROWS, HeldOut, refuse_rows_beside
from torchsketch.heads._recall import recall_hits
from torchsketch.heads._scoring import PairMoments, accuracy, row_weights
from torchsketch.inputs import _matrices
from torchsketch.inputs._matrices import Matrix
from torchsketch.inputs._tables import Columns, match_columns, row_as_frame
from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import at_least_float32, cast_like, full_precision, to_fp64
from torchsketch.stream._sketch import Sketch


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Frozen):
    """The affine map ``(features - mean) @ weight.T`` from one view's features to its k scores.

    Attributes:
        weight: ``(k, d)``. It applies to raw features: any standardising is folded in.
        mean: ``(d,)``. Zeros if the sketch has ``center=False``.
    """

    weight: Annotated[Tensor, Axes("kd")]
    mean: Annotated[Tensor, Axes("d")]
    _loadings: Annotated[Tensor, Axes("kd")]  # the features' regression on their scores
    _columns: Annotated[Columns, Axes("d")] = None

    def __call__(self, features: Any) -> Tensor:
        """Map ``(..., d)`` features, dense or sparse, to ``(..., k)`` scores. Differentiable."""
        return apply_affine("features", features, self.weight, self.mean, columns=self._columns)

    def inverse(self, scores: Any) -> Tensor:
        """The least-squares reconstruction of the features from their ``(..., k)`` scores."""
        return apply_affine("scores", scores, self._loadings.T, after=self.mean)

    def to_linear(self) -> nn.Linear:
        """A trainable ``nn.Linear`` that computes the same scores."""
        return make_linear(self.weight, -(self.weight * self.mean).sum(1))

    def to_module(self) -> nn.Module:
        """The same as :meth:`to_linear`. It trains, saves and exports without torchsketch."""
        return self.to_linear()

    def _leading(self, k: int, precision: Tensor | None = None) -> Projection:
        """The first ``k`` scores' projection. ``precision`` is for :func:`leading_coefficients`."""
        k = _arguments.components(k, len(self.weight), "the head's number of components")
        loadings = leading_coefficients(self._loadings.T, k, precision).T
        return replace(self, weight=self.weight[:k], _loadings=loadings)

    def _weight_and_score_mean(self, held: HeldOut, view: str) -> tuple[Tensor, Tensor]:
        """The weight in float64, and the mean of its scores on the ``held`` rows of ``view``."""
        weight = held.to_fp64(self.weight)
        return weight, weight @ (held.means[view] - held.to_fp64(self.mean))

    def _with_columns(self, x: Columns, y: Columns) -> Projection:
        return replace(self, _columns=x)

    def __repr__(self) -> str:
        return f"Projection({self.weight.shape[1]} -> {self.weight.shape[0]})"


@dataclass(frozen=True, eq=False, repr=False)
class LinearHead(Head):
    """A linear map from x to y: of :func:`linear_probe`, :func:`pls_regression` or Procrustes.

    From ``OnlineProbe(loss="cross_entropy")`` it predicts logits, whose softmax estimates y.
    With ``loss="binary_cross_entropy"`` their sigmoid does.

    Attributes:
        weight: ``(width of y, width of x)``.
        ridge: The probe's ridge, or with ``per_target`` a tensor of each target's. For ``"auto"``
            it is the median over the features. None for PLS regression and :func:`procrustes`.
    """

    weight: Annotated[Tensor, Axes("yx")]
    _x_mean: Annotated[Tensor, Axes("x")]
    _y_mean: Annotated[Tensor, Axes("y")]
    ridge: Annotated[float | Tensor | None, Axes("y")]
    _x_columns: Annotated[Columns, Axes("x")] = None
    _y_columns: Annotated[Columns, Axes("y")] = None
    _auto: float | None = None  # for "auto", the multiple of the features' own ridges that it took
    _logits: bool = False
    _multilabel: bool = False  # each logit is that of a label of its own

    @property
    def bias(self) -> Tensor:
        """The ``(width of y,)`` bias, so that a prediction is ``x @ weight.T + bias``."""
        return self._y_mean - (self.weight * self._x_mean).sum(1)

    def __call__(self, x: Any) -> Tensor:
        """Predict y from ``(..., d)`` features, dense or sparse. Differentiable.

        The result is ``(..., width of y)``, so ``(n, 1)`` if the head was fitted on a vector.
        """
        return apply_affine("x", x, self.weight, self._x_mean, self._y_mean, self._x_columns)

    def score(
        self, x: Any, y: Any = None, weight: Any = None, *, per_target: bool = False
    ) -> Tensor:
        """R² on these rows, pooled over the targets or ``per_target``. Differentiable.

        A vector y is one column, and ``weight`` is as in :meth:`Sketch.update`. Constant targets
        give 0. A head that predicts logits is scored by their softmax or sigmoid.

        ``score(sketch)`` gives the same for the rows of a sketch with exact xx and xy blocks.
        """
        per_target = _arguments.flag("per_target", per_target)
        if isinstance(x, Sketch):
            refuse_rows_beside(y, weight)
            columns = self._x_columns, self._y_columns
            held = HeldOut(x, ("xx", "xy"), self.weight.shape[::-1], columns)
            return cast_like(self._moments(held).r2(per_target=per_target), self.weight)
        if y is None:
            raise ValueError("score needs the targets. Call score(x, y).")
        predicted, target = self._outputs(x, y)
        target = target.to(predicted.dtype)
        moments = PairMoments.of(target - predicted, target, row_weights(weight, target, "R²"))
        return moments.r2(per_target=per_target)

    def accuracy(self, x: Any, labels: Any, weight: Any = None) -> Tensor:
        """The share of rows whose largest prediction is that of their class.

        ``labels`` are class numbers or one-hot rows, and ``weight`` is as in :meth:`Sketch.update`.
        """
        x, labels = _matrices.paired_matrices(x, _matrices.real_array("labels", labels))
        labels = match_columns("labels", labels, self._y_columns) if labels.shape[1] > 1 else labels
        return accuracy(at_least_float32(self(x)), labels, weight)

    def recall(self, x: Any, y: Any, k: int = 1) -> Tensor:
        """The share of rows of x whose own row of y is among the ``k`` nearest to the prediction.

        Nearness is the cosine between ``head(x)`` and y. Ties count as if broken at random.
        """
        with full_precision(self.weight.device):
            return recall_hits(*self._outputs(x, _matrices.real_array("y", y)), k).mean()

    def to_linear(self) -> nn.Linear:
        """A trainable ``nn.Linear`` that makes the same predictions."""
        return make_linear(self.weight, self.bias)

    def to_module(self) -> nn.Module:
        """The same as :meth:`to_linear`. It trains, saves and exports without torchsketch."""
        return self.to_linear()

    def _moments(self, held: HeldOut) -> PairMoments:
        """The moments of the head's errors and of the targets, on the ``held`` rows."""
        if self._logits:
            raise TypeError(NEEDS_ROWS)
        weight, x_mean, y_mean = map(held.to_fp64, (self.weight, self._x_mean, self._y_mean))
        spread, shared = held.variances[1], held.with_targets(weight)
        errors = (spread - 2 * shared + held.paired(weight, "xx", weight)).clamp_min(0)
        bias = held.means["y"] - y_mean - weight @ (held.means["x"] - x_mean)
        means = torch.stack([bias, held.means["y"]])
        return PairMoments(held.weight, means, torch.stack([errors, spread]), spread - shared)

    def _outputs(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        """The predictions and the targets: dense, on this device, in float32 or wider."""
        x, y = _matrices.paired_matrices(x, y)
        y = match_columns("y", y, self._y_columns)
        if y.shape[1] != len(self.weight):
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but the head predicts {len(self.weight)} columns."
            )
        predicted = at_least_float32(self(x))
        if self._logits:
            predicted = predicted.sigmoid() if self._multilabel else predicted.softmax(1)
        dtype = _matrices.natural_dtype(y, predicted)
        return predicted, _matrices.densify(y, predicted.device, dtype)

    def _with_columns(self, x: Columns, y: Columns) -> LinearHead:
        return replace(self, _x_columns=x, _y_columns=y)


def apply_affine(
    name: str,
    value: Any,
    weight: Tensor,
    before: Tensor | None = None,
    after: Tensor | None = None,
    columns: Columns = None,
) -> Tensor:
    """Compute ``(value - before) @ weight.T + after`` for a user's rows, dense or sparse.

    Subtracting first keeps a large mean harmless.
    """

    def affine(matrix: Matrix, dtype: torch.dtype) -> Tensor:
        """Apply the map to one chunk of rows, in ``dtype``."""
        factors = weight.to(dtype)
        if isinstance(matrix, Tensor):
            result = (matrix if before is None else matrix - before) @ factors.T
        else:
            result = matrix @ factors.T - (0 if before is None else (factors * before).sum(1))
        return result if after is None else result + after

    return map_rows(affine, name, value, weight, columns)


def map_rows(
    function: Callable[[Matrix, torch.dtype], Tensor],
    name: str,
    value: Any,
    like: Tensor,
    columns: Columns,
) -> Tensor:
    """Check that a user's rows are as wide as ``like``, and apply ``function`` chunk by chunk."""
    if like.shape[1] > 1 and (frame := row_as_frame(value)) is not None:
        return map_rows(function, name, frame, like, columns)[0]
    array = match_columns(name, _matrices.real_array(name, value), columns)
    if array.ndim == 1 and like.shape[1] == 1:  # one column, as a vector y is in update
        array = array.reshape(-1, 1)
    if array.ndim == 0 or array.shape[-1] != like.shape[1]:
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but the head takes width {like.shape[1]}. "
            "Pass the view that it was fitted on, with rows as samples."
        )
    dtype = torch.float64 if _matrices.natural_dtype(array) == torch.float64 else like.dtype
    # Under autograd, each chunk of a tensor would get a gradient the size of all of it.
    pieces = [array] if getattr(array, "requires_grad", False) else _matrices.chunks(array)
    results = [function(_matrices.as_matrix(piece, like.device, dtype), dtype) for piece in pieces]
    return results[0] if len(results) == 1 else torch.cat(results)


def leading_coefficients(coefficients: Tensor, k: int, precision: Tensor | None) -> Tensor:
    """Least-squares coefficients on the first ``k`` scores, from those on all of them.

    ``precision`` is the inverse of the scores' covariance, with its rows scaled in any way. None
    says that they are uncorrelated. Otherwise the scores that stay stand in for those that go.
    """
    if precision is None or k == len(precision):
        return coefficients[:, :k]
    with full_precision(coefficients.device):
        wide, rows = to_fp64(coefficients), to_fp64(precision)[k:]
        rows = rows * inverse_root(rows.diagonal(k).square())[:, None]
        found = wide[:, :k] - wide[:, k:] @ torch.linalg.pinv(rows[:, k:]) @ rows[:, :k]
        return cast_like(found, coefficients)


def make_linear(weight: Tensor, bias: Tensor | None) -> nn.Linear:
    """An ``nn.Linear`` with copies of ``weight`` and ``bias``."""
    with torch.inference_mode(False):
        # Built on the meta device, so that its initialisation draws no random numbers.
        layer = nn.Linear(weight.shape[1], len(weight), bias is not None, device="meta")
        layer.weight = nn.Parameter(weight.clone(memory_format=torch.contiguous_format))
        if bias is not None:
            layer.bias = nn.Parameter(bias.clone())
    return layer
