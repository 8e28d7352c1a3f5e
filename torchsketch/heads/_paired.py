"""What CCA and PLS heads have in common: a projection for each view, component by component."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsketch._matrices import paired_sources
from torchsketch._tables import Columns
from torchsketch.heads._affine import Projection, apply, row_shares
from torchsketch.heads._frozen import OPTIONAL_FLOAT, Head, named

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
        sources = paired_sources(x, y)
        scores = [self.x(sources[0]), self.y(sources[1])]
        dtype = torch.promote_types(torch.result_type(*scores), torch.float32)
        pairs = torch.stack([score.to(dtype) for score in scores])  # (2, n, k)
        shares = row_shares(weight, pairs[0], "A correlation")
        pairs = pairs.where(shares > 0, 0)  # a row of weight 0 may hold NaN
        rounding = 2**8 * torch.finfo(dtype).eps * pairs.detach().abs().amax(1, keepdim=True)
        pairs = (pairs - (pairs * shares).sum(1, keepdim=True)) * shares.sqrt()
        norms = torch.linalg.vector_norm(pairs, dim=1, keepdim=True)
        unit = pairs / norms.masked_fill(norms <= rounding, torch.inf)  # constant scores give 0
        return (unit[0] * unit[1]).sum(0).clamp(-1, 1)

    def predict_y(self, x: Any) -> Tensor:
        """Predict y, in its own units, by least squares from the k scores of ``x``."""
        return _predict(self.x(x), self._y_on_x, self.y.mean, "xx")

    def predict_x(self, y: Any) -> Tensor:
        """Predict x, in its own units, by least squares from the k scores of ``y``."""
        return _predict(self.y(y), self._x_on_y, self.x.mean, "yy")

    def _named(self, x: Columns, y: Columns) -> Self:
        return replace(self, x=named(self.x, x, None), y=named(self.y, y, None))


def _predict(scores: Tensor, coefficients: Tensor | None, mean: Tensor, block: str) -> Tensor:
    if coefficients is None:
        raise ValueError(
            f"Predicting needs the '{block}' block, which this head's sketch did not hold. "
            "Fit the head on a MomentSketch, or refine it."
        )
    return apply("scores", scores, coefficients, after=mean)
