"""Affine maps of features: the projections of a head, and the result of a regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchsketch._errors import NotEnoughRowsError
from torchsketch._matrices import (
    Source,
    as_dense,
    as_matrix,
    check_weights,
    natural_dtype,
    paired_sources,
    real_source,
    weight_source,
)
from torchsketch.heads._frozen import OPTIONAL_FLOAT, Frozen, Head
from torchsketch.linalg._precision import HOST


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Frozen):
    """``(features - mean) @ weight.T``: one view's k scores.

    Attributes:
        weight: ``(k, d)``. It applies to raw features: any standardising is folded in.
        mean: ``(d,)``. Zeros if the sketch has ``center=False``.
    """

    _FORMAT: ClassVar = {"weight": "kd", "mean": "d", "_loadings": "kd"}

    weight: Tensor
    mean: Tensor
    _loadings: Tensor

    def __call__(self, features: Any) -> Tensor:
        """Map ``(..., d)`` features, dense or sparse, to ``(..., k)`` scores. Differentiable."""
        return apply("features", features, self.weight, before=self.mean)

    def inverse(self, scores: Any) -> Tensor:
        """The least-squares reconstruction of the features from their ``(..., k)`` scores."""
        return apply("scores", scores, self._loadings.T, after=self.mean)

    def to_linear(self) -> nn.Linear:
        """A trainable ``nn.Linear`` that computes the same scores."""
        return _linear(self.weight, -(self.weight * self.mean).sum(1))

    def __repr__(self) -> str:
        return f"Projection({self.weight.shape[1]} -> {self.weight.shape[0]})"


@dataclass(frozen=True, eq=False, repr=False)
class LinearHead(Head):
    """A linear prediction of y from x, from :func:`linear_probe` or :func:`pls_regression`.

    Attributes:
        weight: ``(width of y, width of x)``.
        ridge: The probe's ridge. None for PLS regression.
    """

    _FORMAT: ClassVar = {
        "weight": "yx",
        "_x_mean": "x",
        "_y_mean": "y",
        "ridge": OPTIONAL_FLOAT,
        "residual": OPTIONAL_FLOAT,
    }

    weight: Tensor
    _x_mean: Tensor
    _y_mean: Tensor
    ridge: float | None

    @property
    def bias(self) -> Tensor:
        """``(width of y,)``, so that a prediction is ``x @ weight.T + bias``."""
        return self._y_mean - (self.weight * self._x_mean).sum(1)

    def __call__(self, x: Any) -> Tensor:
        """Predict y from ``(..., d)`` features, dense or sparse. Differentiable."""
        return apply("x", x, self.weight, before=self._x_mean, after=self._y_mean)

    def score(self, x: Any, y: Any, weight: Any = None) -> Tensor:
        """R² on these rows, pooled over the targets. Differentiable.

        A vector y is one column, and ``weight`` is as in :meth:`Sketch.update`. Constant targets
        give 0.
        """
        if y is None:
            raise ValueError("score needs the targets. Call score(x, y).")
        x, y = paired_sources(x, y)
        if y.shape[1] != len(self.weight):
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but the head predicts {len(self.weight)} columns."
            )
        predicted = self(x)
        predicted = predicted.to(torch.promote_types(predicted.dtype, torch.float32))
        target = as_matrix(y, predicted.device, predicted.dtype)
        target = target if isinstance(target, Tensor) else target.dense()
        shares = row_shares(weight, predicted, "R²")
        errors, target = (one.where(shares > 0, 0) for one in (target - predicted, target))
        # Taking out one row first makes a constant column exactly 0.
        target = target - target.index_select(0, shares.argmax(0))
        spread = ((target - (target * shares).sum(0)).square() * shares).sum()
        unexplained = (errors.square() * shares).sum() / spread.where(spread != 0, 1)
        return (1 - unexplained).where(spread != 0, 0)

    def to_linear(self) -> nn.Linear:
        """A trainable ``nn.Linear`` that makes the same predictions."""
        return _linear(self.weight, self.bias)


def loadings(projection: Projection) -> Tensor:
    """``(d, k)``: the least-squares coefficients of the features on their scores."""
    return projection._loadings.T


def apply(
    name: str, value: Any, weight: Tensor, before: Tensor | None = None, after: Tensor | None = None
) -> Tensor:
    """``(value - before) @ weight.T + after``. Subtracting first keeps a large mean harmless."""
    source, dtype = checked_features(name, value, weight)
    matrix, weight = as_matrix(source, weight.device, dtype), weight.to(dtype)
    if isinstance(matrix, Tensor):
        result = (matrix if before is None else matrix - before) @ weight.T
    else:
        result = matrix @ weight.T - (0 if before is None else (weight * before).sum(1))
    return result if after is None else result + after


def checked_features(name: str, value: Any, weight: Tensor) -> tuple[Source, torch.dtype]:
    """``value`` as a source as wide as ``weight``, and the dtype to compute in."""
    source = real_source(name, value)
    if source.ndim == 1 and weight.shape[1] == 1:  # one column, as a vector y is in update
        source = source.reshape(-1, 1)
    if source.ndim == 0 or source.shape[-1] != weight.shape[1]:
        raise ValueError(
            f"{name} has shape {tuple(source.shape)}, but the head takes width {weight.shape[1]}. "
            "Pass the view that it was fitted on, with rows as samples."
        )
    return source, torch.float64 if natural_dtype(source) == torch.float64 else weight.dtype


def row_shares(weight: Any, like: Tensor, measure: str) -> Tensor:
    """A column with each row's share of ``weight``, for a ``measure`` that needs two rows."""
    n_used, shares = len(like), like.new_ones(len(like))
    if weight is not None:
        given = weight_source(weight, len(like))
        weights = as_dense(given, HOST, torch.float64).numpy()
        check_weights(weights)
        n_used, shares = int((weights > 0).sum()), as_dense(given, like.device, like.dtype)
    if n_used < 2:
        raise NotEnoughRowsError(
            f"{measure} needs at least 2 rows, got {n_used}. Pass more at once."
        )
    return (shares / shares.sum())[:, None]


def _linear(weight: Tensor, bias: Tensor) -> nn.Linear:
    with torch.inference_mode(False):
        # Built on the meta device, so that its initialisation draws no random numbers.
        layer = nn.Linear(weight.shape[1], len(weight), device="meta")
        layer.weight = nn.Parameter(weight.clone(memory_format=torch.contiguous_format))
        layer.bias = nn.Parameter(bias.clone())
    return layer
