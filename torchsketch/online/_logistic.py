"""Multinomial logistic regression, learned in one pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.accumulators._kurtosis import gaussian_ridge
from torchsketch.linalg._precision import converted, widened
from torchsketch.online._learner import Learner, LearningStep
from torchsketch.online._regression import Regression, scores
from torchsketch.stream._accumulator import Merge
from torchsketch.stream._moments import Moments

# Arguments of `Regression`, with the rate that of the first step. They give the least held-out loss
# on the probes of benchmarks.evaluation. Twice that rate costs up to 0.4 points of accuracy.
_RATE, _DAMPING = 0.8, 1.5
# The first step is repeated up to so many times, and step t a t-th as often. Without that, 1,200 of
# scikit-learn's digits give over twice the loss of a converged fit. Wide features get fewer,
# since they would overfit a step's rows: at 768 wide, eight cost a point on 2,000 rows.
_REPEATS = 16
# Merged parts get a warning if they had fewer rows than features, and than this. At 512 wide, eight
# parts of 250 rows lose four points.
_DEEP_ROWS = 1024


@dataclass(frozen=True, eq=False)
class LogisticLearner(Learner):
    """Each step regresses on the working response of iteratively reweighted least squares.

    A class has one curvature for all rows, so that all classes share one factorisation. Weights are
    ``(classes, width + 1)``, on the standardised features. Their last column is the bias, beyond
    the logarithm of the class's share.
    """

    SAVED: ClassVar = (*Learner.SAVED, "weights", "average", "curvature", "depth")
    HELD_OUT: ClassVar = 0

    center: bool  # without it there is no bias
    weights: Tensor
    average: Tensor
    curvature: Tensor  # each class's recent mean of p·(1 − p)
    depth: float  # the rows that the weights have learned from in turn. A merge averages it.

    def _trained(self, step: LearningStep) -> LogisticLearner:
        (view,), tiny = step.views, torch.finfo(self.weights.dtype).eps
        weights, bias = self.weights[:, :-1], self.weights[:, -1:]
        roots, labels, offsets = self._labels(step)
        # At a constant rate the steps' noise would inflate the weights, and their average too.
        rate = _RATE * step.typical**0.5
        # Few rows say little about the weak directions, so those are damped more at first.
        view = view._replace(floor=view.floor + gaussian_ridge(self.steps * self.step_rows))
        regression = Regression(
            view,
            step.mask,
            rate=rate,
            damping=_DAMPING,
            share=step.typical,
            ridge=self.one_pass_ridge,
        )
        repeats = min(_REPEATS, 4 * self.step_rows / weights.shape[1]) * step.typical
        for _ in range(max(1, int(repeats))):
            predicted = scores(view.rows, weights)
            # Forgetting may have underflowed a root.
            probabilities = ((predicted / roots).nan_to_num(0, 0, 0) + bias + offsets).softmax(0)
            recent = (probabilities * (1 - probabilities)) @ (roots.square() / step.share)
            curvature = self.curvature.lerp(recent, step.averaging)
            # The second term lets no row's own error move its logit by more than 4, which is
            # Newton's step where the loss curves most. Without it, a rare class would leap.
            damped = (curvature + (1 - regression.remaining) / 4).clamp_min(tiny)
            errors = (labels - probabilities * roots) / damped[:, None]
            weights = regression.stepped(weights, predicted, predicted + errors)
            if self.center:
                bias = bias + errors @ roots[:, None] / (step.share + step.typical / rate)
        weights = torch.cat([weights, bias], dim=1)
        average = self.average.lerp(weights, step.averaging)
        depth = self.depth + len(roots)
        return replace(self, weights=weights, average=average, curvature=curvature, depth=depth)

    def _labels(self, step: LearningStep) -> tuple[Tensor, Tensor, Tensor | float]:
        """The roots of the rows' shares of the weight, y's columns times those, and the log-priors.

        A step's rows come centred, and the loss needs the labels as they were given.
        """
        like, scale = self.weights, self.weight**-0.5
        roots, labels = step.mask * scale, step.raw[1].matrix.T * scale
        if step.whole.roots is not None:
            roots = converted(step.whole.roots[step.rows] * scale, like.device, like.dtype)
        if not self.center:
            return roots, labels, 0.0
        vectors = torch.stack([step.whole.origins()[1], log_shares(step.whole.after)])
        origin, offsets = converted(vectors, like.device, like.dtype)[..., None]
        return roots, labels + origin * roots, offsets

    def _merged(
        self, ours: LogisticLearner, theirs: LogisticLearner, share: float, merge: Merge
    ) -> LogisticLearner:
        # Parts with unlike classes are rows in runs too. A gap that lasts harms more than one that
        # passes, so it counts as runs of four steps, or of the smaller part.
        run = min(ours.steps, theirs.steps, 4) * self.step_rows
        gap = (merge.ours.moments.means[1] - merge.theirs.moments.means[1]).square().sum()
        between = run * gap * ours.weight * share
        return replace(
            self,
            order=self.order + torch.stack([between, torch.zeros_like(between)]),
            weights=ours.weights.lerp(theirs.weights, share),
            average=ours.average.lerp(theirs.average, share),
            curvature=ours.curvature.lerp(theirs.curvature, share),
            depth=ours.depth + share * (theirs.depth - ours.depth),
        )

    def solution(self, moments: Moments) -> tuple[Tensor, Tensor]:
        """The weights on the raw features and the logits at their mean, in float64."""
        average = widened(self.average)
        enough = min(average.shape[1], _DEEP_ROWS, self.steps * self.step_rows / 3)
        if self.depth < enough:
            warn(
                f"The logistic probe is the average of parts that had only about {self.depth:.0f} "
                "rows each, so it may be some points short. Use more rows, or fewer ranks."
            )
        weights = average[:, :-1] * self.preconditioner.units(0) * self.weight**0.5
        return weights, average[:, -1] + log_shares(moments) * self.center


def log_shares(moments: Moments) -> Tensor:
    """Of the classes, each with half a row more, so that one with no rows has a finite logit."""
    counts = moments.means[1].clamp_min(0) * moments.effective_rows + 0.5
    return (counts / counts.sum()).log()
