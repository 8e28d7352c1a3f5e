"""Ridge regression, learned in one pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchsketch.linalg._precision import to_fp64
from torchsketch.online._checked import Affine, CheckedLearner
from torchsketch.online._learner import LearningStep, averaging_rate
from torchsketch.online._regression import ImplicitStep
from torchsketch.online._sample import Sample
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._moments import Moments

# The arguments of `ImplicitStep`, chosen for held-out accuracy on the probes of benchmarks.online.
_RATE, _DAMPING = 0.4, 0.07


@dataclass(frozen=True, eq=False)
class RidgeLearner(CheckedLearner):
    """The ridge probe's learner, which is checked against the probe of its own sketch."""

    @classmethod
    def empty(cls, layout: Layout, settings: dict[str, Any]) -> RidgeLearner:
        fields, zeros = cls.initial_fields(layout, settings), layout.zeros(*layout.widths[::-1])
        return cls(**fields, weights=zeros, average=zeros)

    def _train(self, step: LearningStep) -> RidgeLearner:
        settings = {"rate": _RATE, "damping": _DAMPING, "ridge": self.one_pass_ridge}
        regression = ImplicitStep(step.views, step.mask, share=step.typical, **settings)
        targets = step.whole.rows[1].dense().unflatten(0, step.mask.shape).mT / self.weight**0.5
        weights, average = self.weights[None], self.average
        for span, share in step.shares.items():
            predicted = regression.scores(span, weights)
            weights = regression.step(span, weights, predicted, targets[span] - predicted)
            average = average.lerp(weights[0], averaging_rate(share))
        return replace(self, weights=weights[0], average=average)

    def _baseline_outputs(self, moments: Moments) -> Tensor:
        return self.moments.means[1]

    def _learned_affine(self) -> Affine:
        return Affine((to_fp64(self.average) * self.units).T, 0 * self.moments.means[1])

    def _heads_from_moments(self, held: Sample, moments: Moments) -> list[tuple[Affine, Affine]]:
        units, cross = self.preconditioner.units[0][:, None], to_fp64(self.cross.total)
        _, x, y = held.removed_from(self.moments, center=self.center)
        found, zeros = [], 0 * self.moments.means[1]
        for metric in (self.whitening(0, factor) for factor in self._shift_factors):
            fair, full = (metric.solve(one * units) * units for one in (cross - x.T @ y, cross))
            found.append((Affine(fair, zeros), Affine(full, zeros)))
        return found
