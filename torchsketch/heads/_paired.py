"""What CCA and PLS heads have in common: a projection for each view, component by component."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsketch._errors import NotEnoughRowsError
from torchsketch.heads._affine import Projection, apply
from torchsketch.heads._frozen import OPTIONAL_FLOAT, Head
from torchsketch.heads._scoring import PairMoments, row_weights
from torchsketch.heads._significance import correlation_p_value
from torchsketch.inputs._matrices import paired_sources
from torchsketch.inputs._tables import Columns
from torchsketch.linalg._precision import from_host

if TYPE_CHECKING:
    from typing_extensions import Self

PAIRED_FORMAT = {
    "x": [Projection, {"d": "x"}],
    "y": [Projection, {"d": "y"}],
    "_y_on_x": "yk?",
    "_x_on_y": "xk?",
    "residual": OPTIONAL_FLOAT,
}


@dataclass(frozen=True, eq=False, repr=False)
class PairedHead(Head):
    x: Projection
    y: Projection
    _y_on_x: Tensor | None  # regression coefficients of y on the x scores
    _x_on_y: Tensor | None

    def score(self, x: Any, y: Any, weight: Any = None) -> Tensor:
        """The Pearson correlation of each pair of scores, measured on these rows. Differentiable.

        ``weight`` is as in :meth:`Sketch.update`. A pair with a constant score gives 0.
        """
        if y is None:
            raise ValueError("score needs both views. Call score(x, y).")
        a, b = self._outputs(x, y)
        return PairMoments.of(a, b, row_weights(weight, a, "A correlation")).correlations(a.dtype)

    def p_values(self, x: Any, y: Any) -> Tensor:
        """For each component, the chance of so high a correlation if the views were unrelated.

        The rows must be held out and independent, which the tokens of one text are not. The test is
        then valid however the head was fitted. It is exact if one view's scores are Gaussian.
        """
        correlations = self.score(x, y).detach()
        if (n_rows := paired_sources(x, y)[0].shape[0]) < 3:
            raise NotEnoughRowsError(f"A test needs at least 3 rows, got {n_rows}. Pass more.")
        found = [correlation_p_value(one, n_rows) for one in correlations.cpu().tolist()]
        return from_host(np.array(found), correlations.device, correlations.dtype)

    def predict_y(self, x: Any) -> Tensor:
        """Predict y, in its own units, by least squares from the k scores of ``x``."""
        return _predict(self.x(x), self._y_on_x, self.y.mean, "xx")

    def predict_x(self, y: Any) -> Tensor:
        """Predict x, in its own units, by least squares from the k scores of ``y``."""
        return _predict(self.y(y), self._x_on_y, self.x.mean, "yy")

    def _outputs(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        """Both views' scores, in one dtype of float32 or wider."""
        x, y = paired_sources(x, y)
        a, b = self.x(x), self.y(y)
        dtype = torch.promote_types(torch.result_type(a, b), torch.float32)
        return a.to(dtype), b.to(dtype)

    def _named(self, x: Columns, y: Columns) -> Self:
        return replace(self, x=self.x._named(x, None), y=self.y._named(y, None))


def _predict(scores: Tensor, coefficients: Tensor | None, mean: Tensor, block: str) -> Tensor:
    if coefficients is None:
        raise ValueError(
            f"Predicting needs the '{block}' block, which this head's sketch did not hold. "
            "Fit the head on a MomentSketch, or refine it."
        )
    return apply("scores", scores, coefficients, after=mean)
