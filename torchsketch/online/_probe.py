"""Ridge regression, learned in one pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from torchsketch.heads._affine import LinearHead
from torchsketch.heads._covariances import Covariances
from torchsketch.heads._regression import probe_of
from torchsketch.linalg._precision import widened
from torchsketch.linalg._rows import Rows
from torchsketch.online._base import Online
from torchsketch.online._learner import Learner, Lesson
from torchsketch.online._regression import regress, scores
from torchsketch.sketches._exact import Total
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._centring import Moments

_RATE, _DAMPING = 0.4, 0.07


@dataclass(frozen=True, eq=False)
class ProbeLearner(Learner):
    """Weights are ``(width of y, width of x)``, on the standardised features."""

    SAVED: ClassVar = (*Learner.SAVED, "cross", "weights", "average")

    cross: Total  # XᵀY, exactly
    weights: Tensor
    average: Tensor

    def extend(self, views: tuple[Rows, ...], decay: float) -> ProbeLearner:
        return replace(super().extend(views, decay), cross=self.cross.extend(views, decay))

    def _learned(self, lesson: Lesson) -> ProbeLearner:
        (view,), targets = lesson.views, lesson.raw[1].matrix.T / self.weight**0.5
        weights = regress(
            view,
            self.weights,
            scores(view.rows, self.weights),
            targets,
            lesson.learned,
            rate=_RATE,
            damping=_DAMPING,
            share=lesson.typical,
            ridge=self.ridge,
        )
        return replace(
            self,
            cross=self.cross.extend(lesson.raw, lesson.decay),
            weights=weights,
            average=self.average.lerp(weights, lesson.averaging),
        )

    def _joined(self, ours: ProbeLearner, theirs: ProbeLearner, share: float) -> ProbeLearner:
        return replace(
            self,
            cross=ours.cross.merge(theirs.cross),
            weights=ours.weights.lerp(theirs.weights, share),
            average=ours.average.lerp(theirs.average, share),
        )

    def solution(self, *, classifies: bool) -> Tensor:
        """Weights on the raw features in float64.

        They blend the learned weights with the sketch's own, as the withheld rows like best.
        """
        units = self.guide.units(0)[:, None]
        x, y = map(widened, self.reservoir.held())
        cross, learned = (
            widened(self.cross.total),
            widened(self.average).T * units * self.weight**0.5,
        )
        metrics = [self.whitening(0, caution) for caution in self.cautions]
        # The sketch's own head is judged as it would be without the rows that judge it.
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
    It has a sketch's verbs. Its state holds up to 256 of the rows, and those that wait for a step.

    Args:
        size: The directions in its sketch. None makes it exact.
        ridge: As for :func:`linear_probe`.
        seed: Picks the rows that are withheld to check what was learned.
        exact_up_to: An x of at most this width gets the exact probe.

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

    def _learner(self, layout: Layout) -> Learner:
        zeros = layout.zeros(*layout.widths[::-1])
        start = Learner.start(layout, self._settings, ("xx",))
        return ProbeLearner(**start, cross=Total.empty(layout), weights=zeros, average=zeros)

    def _exact_head(self, read: Covariances) -> LinearHead:
        return probe_of(read, self._settings["ridge"])

    def _learned_head(self, read: Covariances, learner: ProbeLearner) -> tuple[LinearHead, bool]:
        weights = learner.solution(classifies=_is_one_hot(read.snapshot.moments)).T
        weights = weights * (read.variance["x"] > 0)
        head = LinearHead(weights, read.mean["x"], read.mean["y"], learner.ridge)
        return head, learner.is_ordered


def _is_one_hot(moments: Moments) -> bool:
    """Whether y's means and variances are those of indicators that add up to 1."""
    shares, variances = moments.means[1], moments.scatters[1] / moments.weight
    gaps = (shares.sum() - 1).abs() + (variances - shares * (1 - shares)).abs().sum()
    return len(shares) > 1 and bool(gaps < 1e-4)
