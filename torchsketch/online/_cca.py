"""``OnlineCCA``: its settings, and the choice of the head that it reports."""

from __future__ import annotations

from functools import partial
from typing import Literal

import torch

from torchsketch import _arguments
from torchsketch._errors import warn
from torchsketch.heads._cca import CCAHead, cca_head, fit_cca, review_cca
from torchsketch.heads._chance import warn_if_few_rows
from torchsketch.heads._components import Components
from torchsketch.heads._covariances import Covariances
from torchsketch.heads._detrend import Detrended
from torchsketch.heads._repeats import candidate_count, distinct_mix
from torchsketch.heads._warnings import warn_of_constants_online
from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import to_fp64
from torchsketch.online._base import Online
from torchsketch.online._cca_learner import CCALearner, Solution
from torchsketch.online._learner import Learner
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._engine import Device, Nonfinite

# On 2,500 of the sentence pairs of benchmarks.online, 128 components hold out at 0.62, 0.67 and
# 0.70 with a size of one, two and four times as many.
SIZE_PER_COMPONENT = 4
_SHIFT_FACTORS = (1.0, 0.6)  # multiples of a sketch's usual shift to try
_NEAR_ONE = 0.95  # a correlation that leaves a larger size too little to gain for a warning


class OnlineCCA(Online[CCAHead]):
    """CCA of nearly exact quality, from one pass over wide views.

    It learns from each batch, with a sketch as its preconditioner, and has no learning rate to set.
    It updates, merges and saves like any sketch. Its state holds up to 256 of the rows, as many
    again with ``detrend``, and those that wait for a step.

    Args:
        k: The number of components.
        size: The directions in its sketch, at least ``k`` and best four times that. None makes it
            exact.
        ridge: As for :func:`cca`.
        detrend: As for :class:`MomentSketch`. While the means drift, it also forgets old rows.
        seed: Picks the rows that are held out to check what was learned.
        exact_up_to: Views of at most this width get exact CCA.

    The other keywords are those of :class:`Sketch`.

    Example:
        >>> import torch, torchsketch as ts
        >>> rows = torch.randn(3000, 4) @ torch.randn(4, 5000) + torch.randn(3000, 5000)
        >>> x, y = rows.chunk(2, dim=1)
        >>> head = ts.OnlineCCA(4).update(x[:2500], y[:2500]).head()
        >>> bool(head.score(x[2500:], y[2500:]).min() > 0.99)
        True
    """

    _NEEDS = ("xx", "xy", "yy")

    def __init__(
        self,
        k: int,
        *,
        size: int | None = 128,
        ridge: float | Literal["auto"] = 1e-3,
        detrend: bool = False,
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
        if size is not None:
            _arguments.components(k, size, "the sketch's size", ", or pass a larger size")

    def _learner(self, layout: Layout) -> Learner:
        return CCALearner.empty(layout, self._settings)

    def _exact_head(self, covs: Covariances) -> CCAHead:
        head = fit_cca(covs, self._settings["k"], self._settings["ridge"])
        return review_cca(covs, head, self._settings["ridge"])

    def _learned_head(self, covs: Covariances, learner: CCALearner) -> CCAHead:
        """Report the sketch's solution or the learned one, whichever holds out better, and warn."""
        narrower = min(covs.widths.values())
        k = _arguments.components(self._settings["k"], narrower, "the narrower width")
        held_out = partial(learner.held_out_correlation, k=k)
        means, variances = ([each[view] for view in "xy"] for each in (covs.mean, covs.variance))
        if not isinstance(covs, Detrended):
            means = list(learner.moments.means)  # which no huge row has moved
        # What turns raw features into those that the learner works on.
        units = [
            learner.preconditioner.units[view] * learner.weight**0.5 * (variance > 0)
            for view, variance in enumerate(variances)
        ]

        def components(solution: Solution) -> Components:
            """The ``solution`` with its weights on the raw features."""
            weights = [w * one[:, None] for w, one in zip(solution.weights, units, strict=True)]
            return Components(solution.values, weights, means, variances)

        def distinct(solution: Solution) -> Solution:
            """The ``solution`` with any repeated components combined away."""
            return solution.mixed(distinct_mix(covs, components(solution), k))

        count, gain = candidate_count(covs, k), 0.0
        factors = _SHIFT_FACTORS[: 2 if learner.can_choose else 1]
        sketched = (distinct(learner.sketch_solution(count, one)) for one in factors)
        best = max(sketched, key=held_out)
        components(best).leading(k, covs.dtype)  # only the sketch can tell if the rank is too low
        learned = distinct(learner.learned_solution()) if learner.started else None
        if learned is not None and not learner.has_duplicates(learned, k):
            gain = held_out(learned) - held_out(best)
            best = learned if gain > 0 else best
        found = components(best).leading(k, covs.dtype)
        found = found._replace(values=learner.calibrated_values(best, k)[:k])
        signs = (found.weights[0] * best.weights[0][:, :k]).sum(0).sign()
        pairs = zip(best.images, units, strict=True)
        images = [own[:, :k] * signs * inverse_root(unit.square())[:, None] for own, unit in pairs]
        held, weakest = list(map(to_fp64, learner.reservoir.held())), float(found.values.min())
        for view, own, other in zip("xy", held, held[::-1], strict=True):
            warn_of_constants_online(covs, view, own, other, other, weakest**2)
        warn_if_few_rows(covs, sketched="xy")
        wanted = min(SIZE_PER_COMPONENT * k, max(covs.widths.values()))
        if self._settings["size"] < wanted and found.values.min() < _NEAR_ONE:
            warn(
                f"OnlineCCA has size={self.size} for {k} components, so the weaker ones may fall "
                f"well short of exact CCA's. Pass size={wanted}, or ask for fewer."
            )
        # Features that drift in training look ordered too, and may be learned well all the same.
        # A trend has its own warning.
        if learner.is_ordered and gain < 0.02 and covs.snapshot.accumulator("detrend") is None:
            warn(
                "OnlineCCA got rows that come in runs, as when sorted or sharded by class, or that "
                "drift, so its head may be far from the best. Shuffle them, or follow a drift with "
                "half_life or detrend=True."
            )
        return cca_head(found, images, learner.ridge, auto=learner.setting == "auto")

    def _with_fewer(self, k: int) -> OnlineCCA:
        """A copy whose head has only the first ``k`` components. It is for reading alone."""
        online = self.clone()
        online._settings = self._settings | {"k": k}
        return online
