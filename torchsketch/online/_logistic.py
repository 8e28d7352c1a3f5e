"""Logistic regression, multinomial or for each label, learned in one pass and checked by LDA."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsketch.accumulators._exact import Total
from torchsketch.accumulators._kurtosis import LEAST_RIDGE, auto_ridge, gaussian_ridge
from torchsketch.linalg._metric import Metric, inverse_root, ridge_metric, rounding_level
from torchsketch.linalg._precision import cast_like, to_fp64
from torchsketch.linalg._solvers import covariance_eigh
from torchsketch.online._blend import inverse_link
from torchsketch.online._checked import Affine, CheckedLearner
from torchsketch.online._learner import LearningStep, averaging_rate
from torchsketch.online._regression import ImplicitStep
from torchsketch.online._sample import Sample
from torchsketch.stream._accumulator import Layout, Merge, Step
from torchsketch.stream._moments import Moments

# Arguments of `ImplicitStep`, with the rate that of the first step. They give the least held-out
# loss on the probes of benchmarks.evaluation. Twice that rate costs up to 0.4 points of accuracy.
_RATE, _DAMPING = 0.8, 1.5
# The first step is repeated up to so many times, and step t a t-th as often. Without that, 1,200 of
# scikit-learn's digits give over twice the loss of a converged fit. Wide features get fewer,
# since they would overfit a step's rows: at 768 wide, eight cost a point on 2,000 rows.
_REPEATS = 16
_ABSENT = 1e-2  # of a row's weight: a class with less has only rounding as its share
# A sketch may make the classes explain more than all of a direction's variance. LDA then leaves
# this share within them. From 0.02 to 1, accuracy on shuffled images and tokens hardly moves.
_LEAST_WITHIN = 0.02


@dataclass(frozen=True, eq=False)
class LogisticLearner(CheckedLearner):
    """A learner that regresses on the working response of iteratively reweighted least squares.

    A class has one curvature for all rows, so that all classes share one factorisation. Weights are
    ``(classes, width + 1)``, on the standardised features. Their last column is the bias, beyond
    the log-prior. It is checked against linear discriminant analysis.
    """

    SAVED: ClassVar = (*CheckedLearner.SAVED, "curvature", "exact", "unchecked")

    curvature: Tensor  # each class's recent mean of p·(1 − p)
    exact: tuple[Total, ...]  # XᵀX if the features are narrow, else nothing
    unchecked: int = 0  # 1 if the blocks lack rows, which were saved in format 5

    @classmethod
    def empty(cls, layout: Layout, settings: dict[str, Any]) -> LogisticLearner:
        fields, (width, classes) = cls.initial_fields(layout, settings), layout.widths
        zeros = layout.zeros(classes, width + 1)
        exact = (Total.empty("xx", layout),) if width <= settings["exact_up_to"] else ()
        curvature = layout.zeros(classes)
        return cls(**fields, weights=zeros, average=zeros, curvature=curvature, exact=exact)

    @property
    def _needs_kurtosis(self) -> bool:
        return super()._needs_kurtosis or bool(self.exact)

    def _update_blocks(self, step: Step) -> LogisticLearner:
        exact = tuple(one.update(step) for one in self.exact)
        return replace(self, cross=self.cross.update(step), exact=exact)

    def _train(self, step: LearningStep) -> LogisticLearner:
        (view,), tiny = step.views, torch.finfo(self.weights.dtype).eps
        classes, width = self.weights[:, :-1].shape
        # At a constant rate the steps' noise would inflate the weights, and their average too.
        rate = _RATE * step.typical**0.5
        # A row's own logit has to climb above those of all other classes, so steps grow with those.
        # With 100, that gains 1.5 points on MiniLM's tokens, and loses up to 0.4 on distilgpt2's.
        stretch = max(1, math.log10(classes)) if self.loss == "cross_entropy" else 1
        # Few rows say little about the weak directions, so those are damped more at first.
        floor = view.floor / stretch + gaussian_ridge(self.n_rows)
        settings = {"damping": _DAMPING, "share": step.typical, "ridge": self.one_pass_ridge}
        regression = ImplicitStep([view._replace(floor=floor)], step.mask, rate=rate, **settings)
        # These terms let no row's own error move its logit by more than 4 times the stretch. 4 is
        # Newton's step where the loss curves most. Without them a rare class or heavy row leaps.
        added = (1 - regression.remaining[0]) / (4 * stretch)
        least = ((1 - regression.remaining_by_row[0]) / (4 * stretch)).clamp_min(tiny)
        repeats = min(_REPEATS, 4 * self.step_rows / width) * step.typical
        roots, labels, offsets = self._labels(step)
        joined, average, curvature = self.weights, self.average, self.curvature
        for span, share in step.shares.items():
            weights, bias = joined[None, :, :-1], joined[:, -1:]
            earlier, root = curvature, roots[span]
            for _ in range(max(1, int(repeats))):
                predicted = regression.scores(span, weights)
                # Forgetting may have underflowed a root.
                logits = (predicted[0] / root).nan_to_num(0, 0, 0) + bias + offsets
                probabilities = inverse_link(self.loss, logits, 0)
                recent = (probabilities * (1 - probabilities)) @ (root.square() / share)
                curvature = earlier.lerp(recent, averaging_rate(share))
                damped = (curvature[:, None] + added[span]).maximum(least[span])
                errors = (labels[span] - probabilities * root) / damped
                weights = regression.step(span, weights, predicted, errors[None])
                if self.center:
                    bias = bias + errors @ root[:, None] / (share + step.typical / rate)
            joined = torch.cat([weights[0], bias], dim=1)
            average = average.lerp(joined, averaging_rate(share))
        return replace(self, weights=joined, average=average, curvature=curvature)

    def _labels(self, step: LearningStep) -> tuple[Tensor, Tensor, Tensor | float]:
        """Recover each span's uncentred labels. Returns the rows' roots, those and the log-priors.

        The labels are multiplied by the roots, which are those of the rows' shares of the weight.
        """
        like, scale, shape = self.weights, self.weight**-0.5, step.mask.shape
        roots, labels = step.mask * scale, step.whole.rows[1].dense().unflatten(0, shape).mT * scale
        if step.whole.roots is not None:
            roots = cast_like(step.whole.roots.view(shape) * scale, like)
            roots = roots * step.mask
        if not self.center:
            return roots, labels, 0.0
        vectors = torch.stack([step.whole.origins()[1], self._baseline_outputs(step.whole.after)])
        origin, offsets = cast_like(vectors, like)[..., None]
        return roots, labels + origin * roots[:, None], offsets

    def _merge_weights(
        self, ours: LogisticLearner, theirs: LogisticLearner, share: float, merge: Merge
    ) -> LogisticLearner:
        pairs = zip(ours.exact, theirs.exact, strict=True)
        return replace(
            super()._merge_weights(ours, theirs, share, merge),
            curvature=ours.curvature.lerp(theirs.curvature, share),
            exact=tuple(a.merge(b, merge) for a, b in pairs),
            unchecked=max(ours.unchecked, theirs.unchecked),
        )

    def solution(self, moments: Moments) -> Affine:
        """The blended head, with its logits scaled down if few rows are held out.

        LDA is then far too sure, and those rows cannot show it. The scale changes no decision, and
        gives the rows of a typical class odds of at most n² over the others.
        """
        head, shares = super().solution(moments), moments.means[1]
        if self.can_choose or self.unchecked or not self.center:
            return head
        spreads = shares * (1 - shares)
        gaps = (head.weights * to_fp64(self.cross.total)).sum(0) / (self.weight * spreads)
        gaps = gaps.where(spreads > _ABSENT / moments.effective_rows, torch.nan)
        gaps = gaps.nanmedian() if self.loss == "cross_entropy" else gaps
        most = 2 * math.log(1 + moments.effective_rows)
        scale = most / gaps.nan_to_num(0).clamp_min(most)
        return Affine(head.weights * scale, head.offsets * scale)

    def _baseline_outputs(self, moments: Moments) -> Tensor:
        """The log-priors. Each class has half a row more, so that one with none stays finite."""
        shares, rows = moments.means[1].clamp(0, 1), moments.effective_rows
        counts = shares * rows + 0.5
        rest = counts.sum() if self.loss == "cross_entropy" else (1 - shares) * rows + 0.5
        return (counts / rest).log() * self.center

    def _learned_affine(self) -> Affine:
        average = to_fp64(self.average)
        return Affine((average[:, :-1] * self.units).T, average[:, -1])

    def _curvatures(self) -> Tensor:
        """Each class's recent mean curvature of the loss, in float64."""
        return to_fp64(self.curvature)

    def _heads_from_moments(self, held: Sample, moments: Moments) -> list[tuple[Affine, Affine]]:
        """LDA heads from any exact block and from the preconditioner's sketch, in that order.

        Beside an exact block, only the largest shift adds anything, standing in for a larger ridge.
        """
        if self.unchecked:
            return []
        others, x, y = held.removed_from(self.moments, center=self.center)
        cross, priors = to_fp64(self.cross.total), moments.means[1]
        units = self.preconditioner.units[0][:, None]
        factors = self._shift_factors[1:2] if self.exact else self._shift_factors
        sketched = [self.whitening(0, factor) for factor in factors]
        metrics = [(one, one, units, _LEAST_WITHIN) for one in sketched]
        if self.exact:
            exact = self._exact_metrics(cross, priors, x)
            metrics.insert(0, (*exact, torch.ones_like(units), self._rounding))
        rest = cross - x.T @ y, others.means[1] if self.center else priors, others.weight
        found, gap = [], (self.moments.means[0] - others.means[0])[None]
        for without, whole, units, least in metrics:
            # The sketch has all the rows, so it is scaled to the weight of those that are left.
            scale = (self.weight / others.weight) ** 0.5 if without is whole else 1
            fair = self._discriminant(without, units * scale, least, *rest)
            full = self._discriminant(whole, units, least, cross, priors, self.weight)
            found.append((fair._replace(offsets=fair(gap)[0]), full))
        return found

    def _exact_metrics(self, cross: Tensor, priors: Tensor, held: Tensor) -> tuple[Metric, Metric]:
        """The metric of XᵀX with :func:`lda`'s ridge, without the ``held`` rows and with them."""
        scatter = self.moments.scatters[0] * (self.units > 0)
        ridges = auto_ridge(self.kurtosis.ratios[0])
        if self.loss == "cross_entropy":  # on the variance within the classes
            between = cross.square() @ inverse_root(priors).square() / self.weight
            ridges = ridges * (1 - between * inverse_root(scatter).square())
        ridges = ridges.clamp_min(max(LEAST_RIDGE, self.one_pass_ridge))
        block = self.exact[0].block("xx").to_fp64()
        whole = ridge_metric(block, scatter, ridges, 0.0, self._rounding)
        block.left.addmm_(held.T, held, alpha=-1)
        return ridge_metric(block, scatter, ridges, 0.0, self._rounding), whole

    def _discriminant(
        self,
        metric: Metric,
        units: Tensor,
        least: float,
        cross: Tensor,
        priors: Tensor,
        weight: float,
    ) -> Affine:
        """Fit LDA on rows of that total ``weight``. ``metric`` is in sums of x times ``units``."""
        rounding = _ABSENT / self.moments.effective_rows
        priors = priors.where((priors > rounding) & (priors < 1 - rounding), 0)
        solve = _multiclass_lda if self.loss == "cross_entropy" else _multilabel_lda
        weights, offsets = solve(metric, cross * units / weight**0.5, priors, least)
        return Affine(weights * units * weight**0.5, offsets * self.center)

    @property
    def _rounding(self) -> float:
        """The rounding level of the features' correlation matrix."""
        return rounding_level(self.weights.dtype, self.weights.shape[1])


def _multiclass_lda(
    metric: Metric, cross: Tensor, priors: Tensor, least: float
) -> tuple[Tensor, Tensor]:
    """LDA of exclusive classes: ``(width, classes)`` weights, and its logits at the mean.

    ``metric`` is the features' total covariance with its ridge, and ``cross`` their covariance with
    the classes' indicators. A class whose prior is 0 gets no weights. At least the share ``least``
    of a direction's variance is taken to lie within the classes. The logits lack the log-priors.
    """
    inverse = inverse_root(priors)
    white = metric.whiten(cross) * inverse  # its outer product is the covariance between classes
    basis, mix, explained = covariance_eigh(white.T)
    axes = basis if mix is None else mix @ basis
    gains = 1 / (1 - explained).clamp_min(least)
    solved = (white + axes.T @ ((gains - 1)[:, None] * (axes @ white))) * inverse
    return metric.weights(solved), -(solved * white * inverse).sum(0) / 2


def _multilabel_lda(
    metric: Metric, cross: Tensor, priors: Tensor, least: float
) -> tuple[Tensor, Tensor]:
    """LDA's weights and logits at the mean, with each label as two classes: present and absent."""
    inverse = inverse_root(priors * (1 - priors))
    white = metric.whiten(cross) * inverse
    explained = white.square().sum(0)
    gains = inverse / (1 - explained).clamp_min(least)
    return metric.weights(white * gains), gains * explained * inverse * (priors - 0.5)
