"""``OnlineProbe``: its settings, and the learner that each loss gets."""

from __future__ import annotations

from typing import Literal

import torch

from torchsketch import _arguments
from torchsketch._errors import warn
from torchsketch.heads._affine import LinearHead
from torchsketch.heads._covariances import Covariances
from torchsketch.heads._probe import checked_probe
from torchsketch.heads._warnings import warn_of_constants_online
from torchsketch.online._base import Online
from torchsketch.online._blend import inverse_link
from torchsketch.online._checked import CheckedLearner
from torchsketch.online._learner import Learner
from torchsketch.online._logistic import LogisticLearner
from torchsketch.online._ridge import RidgeLearner
from torchsketch.online._sample import Sample
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._engine import Device, Nonfinite
from torchsketch.stream._minibatch import Targets

_TARGETS: dict[str, Targets] = {
    "squared": None,
    "cross_entropy": "classes",
    "binary_cross_entropy": "labels",
}
# Uneven weights get a warning if they leave fewer rows than this in effect. It is a judgement: in
# benchmarks.hard_features about a hundred cost up to 16 points.
_FEW_ROWS = 500


class OnlineProbe(Online[LinearHead]):
    """A linear probe of nearly the exact one's quality, from one pass over wide features.

    It learns from each batch, with a sketch as its preconditioner, and has no learning rate to set.
    Its head blends what it has learned with the head that the moments give, in the shares that
    suit rows held out from the whole stream, so the rows may come in any order. A row that is
    several times as long as nearly all others is first pulled towards the mean.

    It updates, merges and saves like any sketch. Its state holds up to 512 of the rows, with their
    targets, and those that wait for a step.

    Args:
        loss: ``"squared"`` for ridge regression. ``"cross_entropy"`` for multinomial logistic
            regression, whose y is class probabilities, such as one-hot rows.
            ``"binary_cross_entropy"`` for logistic regression of each column of y, whose entries
            are from 0 to 1. Those two are learned at any width, and their heads give logits.
        size: The directions in its sketch. None makes ridge regression exact.
        ridge: As for :func:`linear_probe`. Under either cross-entropy it is relative to the loss's
            curvature too.
        seed: Picks the rows that are held out to check what was learned.
        exact_up_to: An x of at most this width gets exact ridge regression. Logistic regression
            then keeps its exact covariance, and is checked against exact LDA.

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
        loss: Literal["squared", "cross_entropy", "binary_cross_entropy"] = "squared",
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
        if size is None and self._targets:
            raise ValueError(
                f"Logistic regression has no exact form, so loss={loss!r} needs a size. "
                "Leave out size=None."
            )

    @property
    def _targets(self) -> Targets:
        return _TARGETS[self._settings["loss"]]

    def _uses_learner(self, widths: tuple[int, ...]) -> bool:
        return bool(self._targets) or super()._uses_learner(widths)

    def _learner(self, layout: Layout) -> Learner:
        return (LogisticLearner if self._targets else RidgeLearner).empty(layout, self._settings)

    def _exact_head(self, covs: Covariances) -> LinearHead:
        return checked_probe(covs, self._settings["ridge"])

    def _learned_head(self, covs: Covariances, learner: CheckedLearner) -> LinearHead:
        rows = covs.snapshot.effective_rows
        if self._targets and covs.has_uneven_weights and rows < _FEW_ROWS:
            warn(
                f"The weights are so uneven that {self.n_samples:,} rows count as {rows:.0f}. In "
                "one pass logistic regression learns little from the light ones, so it may be well "
                "short of a converged fit. Clip the weights, as at their ninth decile."
            )
        weights, at_mean = solution = learner.solution(covs.snapshot.moments)
        held = Sample.of(learner.reservoir, learner.moments)
        errors = held.y - inverse_link(learner.loss, solution(held.x), 1)
        warn_of_constants_online(covs, "x", held.x, errors, held.y)
        return LinearHead(
            weights.T * (covs.variance["x"] > 0),
            learner.moments.means[0],
            at_mean,
            learner.ridge,
            _auto=1.0 if learner.setting == "auto" else None,
            _logits=bool(self._targets),
            _multilabel=self._targets == "labels",
        )
