"""Ridge regression, learned in one pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchsketch.linalg._precision import widened
from torchsketch.online._checked import Affine, CheckedLearner
from torchsketch.online._learner import LearningStep
from torchsketch.online._regression import Regression, scores
from torchsketch.online._sample import Sample
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._moments import Moments

# The arguments of `Regression`, chosen for held-out accuracy on the probes of benchmarks.online.
_RATE, _DAMPING = 0.4, 0.07


@dataclass(frozen=True, eq=False)
class RidgeLearner(CheckedLearner):
    """It is checked against the ridge probe of its preconditioner's sketch."""

    @classmethod
    def empty(cls, layout: Layout, settings: dict[str, Any]) -> RidgeLearner:
        fields, zeros = cls.start(layout, settings), layout.zeros(*layout.widths[::-1])
        return cls(**fields, weights=zeros, average=zeros)

    def _trained(self, step: LearningStep) -> RidgeLearner:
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
        return replace(self, weights=weights, average=self.average.lerp(weights, step.averaging))

    def _baseline(self, moments: Moments) -> Tensor:
        return self.moments.means[1]

    def _learned(self) -> Affine:
        return Affine((widened(self.average) * self.units).T, 0 * self.moments.means[1])

    def _from_moments(self, held: Sample, moments: Moments) -> list[tuple[Affine, Affine]]:
        units, cross = self.preconditioner.units(0)[:, None], widened(self.cross.total)
        _, x, y = held.removed_from(self.moments, center=self.center)
        found, zeros = [], 0 * self.moments.means[1]
        for metric in (self.whitening(0, factor) for factor in self._shift_factors):
            fair, full = (metric.solve(one * units) * units for one in (cross - x.T @ y, cross))
            found.append((Affine(fair, zeros), Affine(full, zeros)))
        return found
