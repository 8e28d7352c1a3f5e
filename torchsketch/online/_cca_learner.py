"""CCA, learned in one pass by alternating regressions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from torchsketch.accumulators._trend import Trend
from torchsketch.heads._components import oversampled, rayleigh_ritz, whitener
from torchsketch.linalg._metric import Metric, inverse_root
from torchsketch.linalg._precision import cast_like, to_fp64
from torchsketch.linalg._products import stacked
from torchsketch.linalg._rows import DenseRows
from torchsketch.linalg._solvers import identity
from torchsketch.online._learner import Learner, LearningStep, averaging_rate, column_squares
from torchsketch.online._regression import ImplicitStep
from torchsketch.stream._accumulator import Layout, Merge, Step

# Arguments of `ImplicitStep`. Others gain at most 0.3 points on the views of benchmarks.online.
_RATE, _DAMPING = 1.0, 0.25
_START = 4  # the steps that the sketch gets before learning begins from its directions
# The multiple of the usual shift in that start. Learning recovers slowly from an overfitted one:
# 0.3 loses three points on the CNNs of benchmarks.online, and from 1.2 to 2.4 all do alike.
_START_SHIFT = 1.5
_RECENT = 0.2  # a step's share in the covariance that whitens the targets
# While the means drift, a row's weight grows as this power of its time. With a power of 0 the
# heads of benchmarks.training lose 1 to 2.5 points, and with 4 or 7 they gain under half a point.
_FORGETTING = 2
# Rows count as ordered from this ratio of the variance of their steps' means of y to what shuffling
# would give. The features of tokens in their order measure 3.
_ORDERED = 8
_LEARNED = ("weights", "recent", "average", "joint", "images", "measured")


class Solution(NamedTuple):
    """Canonical pairs in float64 and on the standardised features, with components as columns."""

    values: Tensor
    weights: list[Tensor]
    images: list[Tensor]  # each view's regularised correlation matrix times its weights

    def mixed(self, mix: Tensor | None) -> Solution:
        """Combine the components by the columns of ``mix``, as :meth:`Components.mixed` does."""
        if mix is None:
            return self
        weights, images = ([one @ mix for one in each] for each in (self.weights, self.images))
        return Solution(self.values @ mix.square(), weights, images)


@dataclass(frozen=True, eq=False)
class CCALearner(Learner):
    """The learner of CCA. A view's weights are ``(tracked, width)``, on standardised features.

    A view regresses on the other's whitened scores, which is a step of subspace iteration.
    """

    SAVED: ClassVar = (*Learner.SAVED, "level", "order", *_LEARNED)
    HELD_OUT: ClassVar = 256  # as many as a default step has at most double the rows in a state

    level: Tensor  # the mean of the y rows as they come here, which is near 0 if they are centred
    order: Tensor  # (2,): the squares of y's sums over steps about that level, and of its rows
    weights: tuple[Tensor, ...]
    recent: tuple[Tensor, ...]  # the covariance of those weights' scores in the last few steps
    average: tuple[Tensor, ...]
    # Of the average's scores, each step measured before it is learned from:
    joint: Tensor  # the covariance of both views'
    images: tuple[Tensor, ...]  # their covariance with the view's features
    measured: float  # the total share of the steps in those two

    @classmethod
    def empty(cls, layout: Layout, settings: dict[str, Any]) -> CCALearner:
        count = min(oversampled(settings["k"]), settings["size"], *layout.widths)
        zeros = tuple(layout.zeros(count, width) for width in layout.widths)
        return cls(
            **cls.initial_fields(layout, settings, ("xx", "xy", "yy")),
            level=to_fp64(layout.zeros(layout.widths[1])),
            order=to_fp64(layout.zeros(2)),
            weights=zeros,
            average=zeros,
            images=zeros,
            recent=(layout.zeros(count, count),) * 2,
            joint=layout.zeros(2 * count, 2 * count),
            measured=0.0,
        )

    @property
    def started(self) -> bool:
        """Whether the weights have learned from any rows."""
        return self.measured > 0

    @property
    def is_ordered(self) -> bool:
        """Whether the steps' means vary far more than they would if the rows were shuffled."""
        between, total = self.order.cpu().tolist()
        return between > _ORDERED * total

    def sketch_solution(self, count: int, shift_factor: float = 1.0) -> Solution:
        """The ``count`` leading canonical pairs of the preconditioner's sketch alone."""
        metrics = [self.whitening(view, shift_factor) for view in (0, 1)]
        whitened = self.preconditioner.block("xy").mapped(metrics[0].whiten, metrics[1].whiten)
        left, values, right = whitened.svd(count)
        weights = [metrics[0].weights(left), metrics[1].weights(right)]
        return Solution(values, weights, list(map(Metric.times, metrics, weights)))

    def learned_solution(self) -> Solution:
        """The canonical pairs within the span of the averaged weights."""
        joint, count = to_fp64(self.joint) / self.measured, len(self.average[0])
        bases = [to_fp64(average).T for average in self.average]
        owns = joint[:count, :count], joint[count:, count:]
        grams = [own + self.ridge * basis.T @ basis for own, basis in zip(owns, bases, strict=True)]
        values, mixes = rayleigh_ritz(grams, joint[:count, count:], [1e-5] * 2)
        weights = [basis @ mix for basis, mix in zip(bases, mixes, strict=True)]
        triples = zip(self.images, mixes, weights, strict=True)
        images = [to_fp64(i).T @ mix / self.measured + self.ridge * w for i, mix, w in triples]
        return Solution(values, weights, images)

    def held_out_correlation(self, solution: Solution, k: int) -> float:
        """The mean regularised correlation of the first ``k`` pairs, on the held-out rows."""
        share = self.reservoir.count / self.n_rows  # theirs, of all the rows
        found = self._held_out_scores(solution, k)
        x, y = (
            one.square().sum(0) + share * self.ridge * w[:, :k].square().sum(0)
            for one, w in zip(found, solution.weights, strict=True)
        )
        return float(((found[0] * found[1]).sum(0) * inverse_root(x * y)).sum()) / k

    def has_duplicates(self, solution: Solution, k: int) -> bool:
        """Whether two components are much the same, as when more are tracked than the rank."""
        scores = self._held_out_scores(solution, k)
        units = (found * inverse_root(found.square().sum(0)) for found in scores)
        return any((one.T @ one).triu(1).abs().max() > 0.8 for one in units)

    def calibrated_values(self, solution: Solution, k: int) -> Tensor:
        """The solution's correlations, corrected if the held-out rows contradict them."""
        values, measured = solution.values, self.held_out_correlation(solution, k)
        claimed, rows = float(values[:k].mean()), self.reservoir.count
        error = (1 - claimed**2) / max(rows * k, 1) ** 0.5 + 0.004  # a standard error, and a floor
        if rows < 48 or abs(measured - claimed) <= 2 * error or not 0 < claimed < 1:
            return values
        if measured < claimed:
            return values * (max(measured, 0.1 * claimed) / claimed)
        return (1 - (1 - values) * ((1 - measured) / (1 - claimed))).where(values > 0, 0)

    def update(self, step: Step) -> CCALearner:
        after, own, squares = self._clip(step, targets=True)
        raw, decay = tuple(map(DenseRows.of, own.rows)), step.decay
        trend, n_rows = cast(Trend | None, step.updated.get("detrend")), raw[0].shape[0]
        if trend is not None and trend.order(step.after) == "drifting":
            starts = range(0, n_rows, self.step_rows)
            pieces = zip(*(own.about_own_mean(i, i + self.step_rows) for i in starts), strict=True)
            raw = tuple(DenseRows(torch.cat(one) if len(one) > 1 else one[0]) for one in pieces)
            squares = column_squares(raw)
            decay *= (1 - step.weight / step.after.weight) ** _FORGETTING
        else:
            trend = None
        due = self.steps >= _START or (self.steps > 0 and decay < 0.8)
        start = after._initialise() if due and not self.started else None
        after, learning = (start or after)._prepare_step(
            own._replace(rows=raw, decay=decay),
            squares,
            after._discounts(step, trend),
            lambda chosen: [view.matrix[chosen] for view in raw],
        )
        after = after._train(learning) if start or self.started else after
        return after._track_order(raw[1], squares[1], decay, self._span_count(n_rows))

    def _track_order(self, y: DenseRows, squares: Tensor, decay: float, parts: int) -> CCALearner:
        """Update ``level`` and ``order``, which detect sorted rows, with ``parts`` spans of y."""
        count = y.shape[0] // parts
        share = y.shape[0] / self.n_rows
        gaps = to_fp64(y.matrix.unflatten(0, (parts, count)).sum(1)) / count - self.level
        between = (1 - share / parts) * (count * gaps).square().sum(0)
        standardised = self.preconditioner.units[1].square() * self.weight
        order = self.order * decay + (torch.stack([between, squares]) * standardised).sum(1)
        return replace(self, level=self.level.add(gaps.mean(0), alpha=share), order=order)

    def _train(self, step: LearningStep) -> CCALearner:
        """Train both views' weights on each span of ``step``, and update their averages."""
        x, y = (view.rows.matrix for view in step.views)
        # A stack of both views halves the operations. On a CPU its copy costs more than they do.
        stacks = [[0, 1]] if x.shape == y.shape and not x.is_cpu else [[0], [1]]
        settings = {"rate": _RATE, "damping": _DAMPING, "share": step.typical, "ridge": self.ridge}
        views = [[step.views[v] for v in own] for own in stacks]
        regressions = [ImplicitStep(own, step.mask, **settings) for own in views]
        weights, recent, average, images = (
            [stacked([field[v] for v in own]) for own in stacks]
            for field in (self.weights, self.recent, self.average, self.images)
        )
        joint, measured = self.joint, self.measured
        for span, share in step.shares.items():
            pace, rate = min(1.0, _RECENT * share / step.typical), averaging_rate(share)
            triples = zip(regressions, weights, average, strict=True)
            found = [one.scores(span, torch.cat(pair, 1)).chunk(2, 1) for one, *pair in triples]
            now, averaged = zip(*found, strict=True)
            for i, new in enumerate(now):
                recent[i] = recent[i].baddbmm(new, new.mT, beta=1 - pace, alpha=pace / share)
            others = [one.flip(0) for one in map(self._whiten_scores, now, recent, weights)][::-1]
            # The long averages add their change last, or each row's small part would round away.
            both, change = torch.cat([*chain(*averaged)]), {"beta": -rate, "alpha": rate / share}
            joint = joint.addmm(both, both.T, **change).add_(joint)
            measured += rate * (1 - measured)
            for i, (one, old) in enumerate(zip(regressions, images, strict=True)):
                # Each goes half way to the other view's scores, or they could swap in every step.
                weights[i] = one.step(span, weights[i], now[i], (others[i] - now[i]) / 2)
                average[i] = average[i].lerp(weights[i], rate)
                images[i] = old.baddbmm(averaged[i], one.rows[:, span], **change).add_(old)
        learned = {"weights": weights, "recent": recent, "average": average, "images": images}
        by_view: dict[str, Any] = {name: tuple(chain(*own)) for name, own in learned.items()}
        return replace(self, **by_view, joint=joint, measured=measured)

    def _merge_weights(
        self, ours: CCALearner, theirs: CCALearner, share: float, merge: Merge
    ) -> CCALearner:
        """Average two learners' weights, after rotating theirs into our basis."""
        level, order = ours.level.lerp(theirs.level, share), ours.order + theirs.order
        pooled = replace(self, level=level, order=order)
        if not (ours.started and theirs.started):
            best = max(ours, theirs, key=lambda one: one.measured)
            return replace(pooled, **{name: getattr(best, name) for name in _LEARNED})
        # The two span nearly the same scores in different bases. The pooled sketch relates them.
        kept = [self.preconditioner.parts[name].kept[0] for name in ("xx", "yy")]
        target, source = (
            to_fp64(torch.cat([w @ b.matrix.T for w, b in zip(one.average, kept, strict=True)], 1))
            for one in (ours, theirs)
        )
        root = whitener(source @ source.T, 1e-5)
        mix = cast_like(target @ source.T @ root @ root.T, self.joint)
        both = torch.block_diag(mix, mix)

        def mixed(name: str) -> tuple[Tensor, ...]:
            """Average the two learners' field ``name``, with theirs rotated into our basis."""
            pairs = zip(getattr(ours, name), getattr(theirs, name), strict=True)
            return tuple(a.lerp(mix @ b, share) for a, b in pairs)

        return replace(
            pooled,
            weights=mixed("weights"),
            recent=ours.recent,
            average=mixed("average"),
            # Theirs are regressed on ours, so their covariance stands for the cross terms too.
            joint=ours.joint.lerp(both @ theirs.joint @ both.T, 1 - (1 - share) ** 2),
            images=mixed("images"),
            measured=ours.measured + share * (theirs.measured - ours.measured),
        )

    def _held_out_scores(self, solution: Solution, k: int) -> list[Tensor]:
        """Each view's scores of the held-out rows, on the first ``k`` pairs of ``solution``."""
        pairs = enumerate(zip(self.reservoir.held(), solution.weights, strict=True))
        units = self.preconditioner.units
        return [to_fp64(rows) * units[view] @ w[:, :k] for view, (rows, w) in pairs]

    def _initialise(self) -> CCALearner | None:
        """The learner with the sketch's own directions as its weights, or None if it has none."""
        found, weights = self.sketch_solution(len(self.weights[0]), _START_SHIFT), []
        for zeros, columns in zip(self.weights, found.weights, strict=True):
            weights.append(zeros.clone())
            weights[-1][: columns.shape[1]] = cast_like(columns.T, zeros)
        if not weights[0].any():
            return None
        recent, start = (identity(self.recent[0]),) * 2, tuple(weights)
        return replace(self, weights=start, average=start, recent=recent)

    def _whiten_scores(self, found: Tensor, covariance: Tensor, weights: Tensor) -> Tensor:
        """Whiten the scores ``found`` by their recent ``covariance`` plus the weights' ridge."""
        metric = covariance.baddbmm(weights, weights.mT, alpha=self.ridge)
        metric.diagonal(dim1=1, dim2=2).mul_(1 + 1e-4).add_(1e-6)
        factor = torch.linalg.cholesky_ex(metric).L
        return torch.linalg.solve_triangular(factor, found, upper=False)
