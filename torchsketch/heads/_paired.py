"""What CCA and PLS heads have in common: a projection for each view, component by component."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import torch
from torch import Tensor

from torchsketch._errors import NotEnoughRowsError, warn
from torchsketch.heads._affine import Projection, apply_affine, leading_coefficients
from torchsketch.heads._chance import correlation_p_value
from torchsketch.heads._frozen import Axes, Head
from torchsketch.heads._held_out import HeldOut, refuse_rows_beside
from torchsketch.heads._recall import recall_hits
from torchsketch.heads._scoring import PairMoments, row_weights
from torchsketch.inputs._matrices import paired_matrices, real_array
from torchsketch.inputs._tables import Columns
from torchsketch.linalg._precision import cast_like, from_host, full_precision
from torchsketch.stream._sketch import Sketch

if TYPE_CHECKING:
    from typing_extensions import Self

# Recall warns if stale means cost more than this share of it, which is a judgement.
_LOST_RECALL = 0.1
# That takes a second search, so it is checked only if the gap between the mean scores makes this
# share of a pair's squared distance. In trials on two towers, so large a loss took over 0.15.
_GAP_SHARE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class PairedHead(Head):
    """The base of the CCA and PLS heads: a projection of each view, with paired scores."""

    x: Annotated[Projection, Axes(d="x")]
    y: Annotated[Projection, Axes(d="y")]
    _y_on_x: Annotated[Tensor | None, Axes("yk")]  # regression coefficients of y on the x scores
    _x_on_y: Annotated[Tensor | None, Axes("xk")]

    def score(self, x: Any, y: Any = None, weight: Any = None) -> Tensor:
        """The Pearson correlation of each pair of scores, measured on these rows. Differentiable.

        ``weight`` is as in :meth:`Sketch.update`. A pair with a constant score gives 0.
        ``score(sketch)`` gives the same for the rows of a sketch with three exact blocks.
        """
        if isinstance(x, Sketch):
            refuse_rows_beside(y, weight)
            widths = len(self.x.mean), len(self.y.mean)
            columns = self.x._columns, self.y._columns
            moments = self._moments(HeldOut(x, ("xx", "xy", "yy"), widths, columns))
            return cast_like(moments.correlations(x.dtype or torch.float32), self.x.weight)
        if y is None:
            raise ValueError("score needs both views. Call score(x, y).")
        a, b = self._outputs(x, y)
        return PairMoments.of(a, b, row_weights(weight, a, "A correlation")).correlations(a.dtype)

    def recall(self, x: Any, y: Any, k: int = 1) -> Tensor:
        """The share of rows of x whose own row of y is among the ``k`` nearest.

        Nearness is the cosine between their scores. Ties count as if broken at random. It warns if
        the head's means are so far from those of the rows that they cost a tenth of the recall.
        """
        with full_precision(self.x.weight.device):
            a, b = self._outputs(x, real_array("y", y))
            hits = recall_hits(a, b, k)
            if self.x.mean.any() or self.y.mean.any():  # else it was fitted with center=False
                _warn_of_stale_means(a.detach(), b.detach(), k, hits)
            return hits.mean()

    def p_values(self, x: Any, y: Any) -> Tensor:
        """For each component, the chance of so high a correlation if the views were unrelated.

        The rows must be held out and independent, which the tokens of one text are not. The test is
        then valid however the head was fitted. It is exact if one view's scores are Gaussian.
        """
        correlations = self.score(x, y).detach()
        if (n_rows := paired_matrices(x, y)[0].shape[0]) < 3:
            raise NotEnoughRowsError(f"A test needs at least 3 rows, got {n_rows}. Pass more.")
        found = [correlation_p_value(one, n_rows) for one in correlations.cpu().tolist()]
        return from_host(np.array(found), correlations.device, correlations.dtype)

    def predict_y(self, x: Any) -> Tensor:
        """Predict y, in its own units, by least squares from the k scores of ``x``."""
        return _predict_view(self.x(x), self._y_on_x, self.y.mean, "xx")

    def predict_x(self, y: Any) -> Tensor:
        """Predict x, in its own units, by least squares from the k scores of ``y``."""
        return _predict_view(self.y(y), self._x_on_y, self.x.mean, "yy")

    def _outputs(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        """Both views' scores, in one dtype of float32 or wider."""
        x, y = paired_matrices(x, y)
        a, b = self.x(x), self.y(y)
        dtype = torch.promote_types(torch.result_type(a, b), torch.float32)
        return a.to(dtype), b.to(dtype)

    def _moments(self, held: HeldOut) -> PairMoments:
        """The moments of the paired scores on the ``held`` rows."""
        a, a_mean = self.x._weight_and_score_mean(held, "x")
        b, b_mean = self.y._weight_and_score_mean(held, "y")
        own = torch.stack([held.paired(a, "xx", a), held.paired(b, "yy", b)]).clamp_min(0)
        return PairMoments(held.weight, torch.stack([a_mean, b_mean]), own, held.paired(a, "xy", b))

    def _leading(
        self, k: int, x_precision: Tensor | None, y_precision: Tensor | None, **values: Any
    ) -> Self:
        """A copy with only the first ``k`` components, and entries of each vector in ``values``."""
        x, y = self.x._leading(k, x_precision), self.y._leading(k, y_precision)
        pairs = (self._y_on_x, x_precision), (self._x_on_y, y_precision)
        y_on_x, x_on_y = (c if c is None else leading_coefficients(c, k, p) for c, p in pairs)
        values = {name: one[:k] for name, one in values.items()}
        head = replace(self, x=x, y=y, _y_on_x=y_on_x, _x_on_y=x_on_y, **values)
        return head.to()  # a copy, which owns its tensors

    def _with_columns(self, x: Columns, y: Columns) -> Self:
        return replace(self, x=self.x._with_columns(x, None), y=self.y._with_columns(y, None))


def _warn_of_stale_means(a: Tensor, b: Tensor, k: int, hits: Tensor) -> None:
    """Warn if the scores ``a`` and ``b`` have far more ``hits`` once they are centred."""
    gap = float((a - b).mean(0).norm())
    if not gap**2 > _GAP_SHARE * float((a - b).square().sum(1).mean()):
        return
    centred = recall_hits(a - a.mean(0), b - b.mean(0), k)
    gains = centred - hits
    # The second term is three standard deviations of McNemar's test, so that few rows do not warn.
    if gains.sum() > max(_LOST_RECALL * centred.sum(), 3 * gains.norm()):
        warn(
            f"The head's means do not fit these rows: the mean scores of x and y are {gap:.2g} "
            f"apart, and recall is {float(hits.mean()):.3g} where centred scores would give "
            f"{float(centred.mean()):.3g}. If the head is from training steps, the last of them "
            "has moved the features. Update its detrended sketch with a few hundred rows from the "
            "final weights and fit again, or fit on those weights alone, as with a callback's "
            "fit_loader."
        )


def _predict_view(scores: Tensor, coefficients: Tensor | None, mean: Tensor, block: str) -> Tensor:
    """Predict a view from the other's ``scores``. Raises if the head lacked ``block`` for that."""
    if coefficients is None:
        raise ValueError(
            f"Predicting needs the '{block}' block, which this head's sketch did not hold. "
            "Fit the head on a MomentSketch, or refine it."
        )
    return apply_affine("scores", scores, coefficients, after=mean)
