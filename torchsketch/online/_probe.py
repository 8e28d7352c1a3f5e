"""``OnlineProbe``, and ridge regression that is learned in one pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch.accumulators._exact import Total
from torchsketch.heads._affine import LinearHead
from torchsketch.heads._covariances import Covariances
from torchsketch.heads._probe import checked_probe
from torchsketch.linalg._precision import widened
from torchsketch.online._base import Online
from torchsketch.online._learner import Learner, LearningStep
from torchsketch.online._logistic import LogisticLearner
from torchsketch.online._regression import Regression, scores
from torchsketch.stream._accumulator import Layout, Merge
from torchsketch.stream._engine import Device, Nonfinite

# The arguments of `Regression`, chosen for held-out accuracy on the probes of benchmarks.online.
_RATE, _DAMPING = 0.4, 0.07


@dataclass(frozen=True, eq=False)
class ProbeLearner(Learner):
    """Weights are ``(width of y, width of x)``, on the standardised features."""

    SAVED: ClassVar = (*Learner.SAVED, "cross", "weights", "average")

    cross: Total  # XᵀY, exactly
    weights: Tensor
    average: Tensor

    def _trained(self, step: LearningStep) -> ProbeLearner:
        (view,), targets = step.views, step.raw[1].matrix.T / self.weight**0.5
        regression = Regression(
            view,
            step.mask,
            rate=_RATE,
            damping=_DAMPING,
            share=step.typical,
            ridge=self.one_pass_ridge,
        )
        weights = regression.stepped(self.weights, scores(view.rows, self.weights), targets)
        return replace(
            self,
            cross=self.cross.extend(step.raw, step.decay),
            weights=weights,
            average=self.average.lerp(weights, step.averaging),
        )

    def _merged(
        self, ours: ProbeLearner, theirs: ProbeLearner, share: float, merge: Merge
    ) -> ProbeLearner:
        return replace(
            self,
            cross=ours.cross.merge(theirs.cross, merge),
            weights=ours.weights.lerp(theirs.weights, share),
            average=ours.average.lerp(theirs.average, share),
        )

    def solution(self, *, classifies: bool) -> Tensor:
        """Weights on the raw features in float64.

        They blend the learned weights with the sketch's own, in the ratio that best fits the
        held-out rows.
        """
        units = self.preconditioner.units(0)[:, None]
        x, y = map(widened, self.reservoir.held())
        cross, learned = (
            widened(self.cross.total),
            widened(self.average).T * units * self.weight**0.5,
        )
        metrics = [self.whitening(0, factor) for factor in self.shift_factors]
        # The sketch's own head is validated as it would be without the held-out rows.
        fair = [metric.solve((cross - x.T @ y) * units) * units for metric in metrics]
        chosen = min(
            range(len(fair)), key=lambda index: float((y - x @ fair[index]).square().sum())
        )
        moves, errors = x @ (learned - fair[chosen]), y - x @ fair[chosen]
        best = float(((moves * errors).sum() / moves.square().sum()).nan_to_num(0))
        # Leaning to the learned weights costs a ninth of the gain in squared error at most, and
        # carries merged ranks, which have each gone a part of the way, beyond their average.
        share = min(max(best, 0.0), 1.0) * 4 / 3
        if classifies and not self.is_ordered:  # accuracy peaks well past the least squared error
            share = max(share, min(3 * best, 1.0))
        return (metrics[chosen].solve(cross * units) * units).lerp(learned, share)


class OnlineProbe(Online[LinearHead]):
    """A linear probe of nearly the exact one's quality, from one pass over wide features.

    It learns from each batch, with a sketch as its preconditioner, and has no learning rate to set.
    It updates, merges and saves like any sketch. Its state holds the rows that wait for a step, and
    under the squared loss up to 256 more.

    Args:
        loss: ``"squared"`` for ridge regression. ``"cross_entropy"`` for multinomial logistic
            regression, which is learned at any width. Its y is class probabilities, such as one-hot
            rows, and its head gives logits.
        size: The directions in its sketch. None makes ridge regression exact.
        ridge: As for :func:`linear_probe`. Under cross-entropy it is relative to the loss's
            curvature too.
        seed: Picks the rows that are held out to check what ridge regression has learned.
        exact_up_to: An x of at most this width gets exact ridge regression.

    The other keywords are those of :class:`Sketch`.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(3000, 40) @ torch.randn(40, 3000)
        >>> y = x[:, :2] + 0.1 * torch.randn(3000, 2)
        >>> probe = ts.OnlineProbe().update(x[:2500], y[:2500]).head()
        >>> bool(probe.score(x[2500:], y[2500:]) > 0.99)
        True
    """

    _NEEDS = ("xx", "xy")

    def __init__(
        self,
        *,
        loss: Literal["squared", "cross_entropy"] = "squared",
        size: int | None = 128,
        ridge: float | Literal["auto"] = 1e-3,
        seed: int = 0,
        exact_up_to: int = 2048,
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        buffer_rows: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self._configure(locals(), size=_arguments.or_none(_arguments.integer))
        if size is None and self._y_is_probabilities:
            raise ValueError(
                "Logistic regression has no exact form, so loss='cross_entropy' needs a size. "
                "Leave out size=None."
            )

    @property
    def _y_is_probabilities(self) -> bool:
        return self._settings["loss"] == "cross_entropy"

    def _learns(self, widths: tuple[int, ...]) -> bool:
        return self._y_is_probabilities or super()._learns(widths)

    def _learner(self, layout: Layout) -> Learner:
        width, targets = layout.widths
        if self._y_is_probabilities:
            zeros = layout.zeros(targets, width + 1)
            return LogisticLearner(
                **LogisticLearner.start(layout, self._settings, ("xx",)),
                center=self.center,
                weights=zeros,
                average=zeros,
                curvature=layout.zeros(targets),
                depth=0.0,
            )
        zeros = layout.zeros(targets, width)
        start = Learner.start(layout, self._settings, ("xx",))
        return ProbeLearner(**start, cross=Total.empty("xy", layout), weights=zeros, average=zeros)

    def _exact_head(self, read: Covariances) -> LinearHead:
        return checked_probe(read, self._settings["ridge"])

    def _learned_head(
        self, read: Covariances, learner: ProbeLearner | LogisticLearner
    ) -> tuple[LinearHead, bool]:
        moments, logits = read.snapshot.moments, self._y_is_probabilities
        if isinstance(learner, LogisticLearner):
            weights, at_mean = learner.solution(moments)
        else:
            weights, at_mean = learner.solution(classifies=moments.is_one_hot(1)).T, read.mean["y"]
        weights = weights * (read.variance["x"] > 0)
        auto = 1.0 if learner.setting == "auto" else None
        head = LinearHead(
            weights, read.mean["x"], at_mean, learner.ridge, _auto=auto, _logits=logits
        )
        return head, learner.is_ordered
