"""Each refinable head's equations, solved within a thin basis (the Rayleigh-Ritz step)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.heads._affine import LinearHead
from torchsketch.heads._cca import CCAHead, cca_head
from torchsketch.heads._components import Components, oversampled, rayleigh_ritz, whitener
from torchsketch.heads._covariances import Covariances, unit_diagonal
from torchsketch.heads._detrend import detrend
from torchsketch.heads._frozen import Head
from torchsketch.heads._pca import PCAHead, pca_head
from torchsketch.heads._pls import PLSHead, pls_head
from torchsketch.heads._repeats import distinct_mix
from torchsketch.linalg._metric import Metric, inverse_root, rounding_level


class ViewProducts(NamedTuple):
    """What a refinement pass measured of one view, in float64."""

    basis: Tensor  # V
    own: Tensor  # the view's covariance times V
    cross: Tensor  # its covariance with the other view's scores, or with y for a probe
    mean: Tensor
    variance: Tensor
    ridges: float | Tensor  # of the features, or 0 if the head has none


class PassSolution(NamedTuple):
    """The best head within a pass's basis, and what the next basis is built from."""

    head: Head  # in float64
    weights: list[Tensor]  # per view: the head's weights, then the oversampled ones
    residuals: list[Tensor]  # of each of those columns


@dataclass(frozen=True)
class Task:
    """The problem that a head solves. Its ``kind`` is "pca", "pls", "cca" or "probe"."""

    kind: str
    views: str  # the views that have weights
    k: int
    ridge: float | None = None  # if set, the metric is the regularised covariance
    standardize: bool = False
    whiten: bool = False
    auto: bool = False  # if set, `ridge` multiplies the features' automatic ridges
    power: float = 0.0  # that of a weighted CCA head

    @classmethod
    def of(cls, head: object) -> tuple[Task, list[Tensor]] | None:
        """The task that ``head`` solves and its weights as columns, if it can be refined."""
        if isinstance(head, LinearHead) and isinstance(head.ridge, float) and not head._logits:
            ridge, auto = head._auto or head.ridge, head._auto is not None
            return cls("probe", "x", len(head.weight), ridge, auto=auto), [head.weight.T]
        if not isinstance(head, (PCAHead, PLSHead, CCAHead)):
            return None
        k, x = len(head.x.weight), head.x.weight.T
        if isinstance(head, PCAHead):
            return cls("pca", head.view, k, None, head.standardize, head.whiten), [x]
        if isinstance(head, PLSHead):
            return cls("pls", "xy", k, None, head.standardize), [x, head.y.weight.T]
        ridge = 1.0 if head._auto else head.ridge
        return cls("cca", "xy", k, ridge, auto=head._auto, power=head._power), [x, head.y.weight.T]

    @property
    def blocks(self) -> tuple[str, ...]:
        """The blocks that the sketch must hold."""
        own = {"pls": "", "pca": self.views, "probe": "x", "cca": "xy"}[self.kind]
        return (*(() if self.kind == "pca" else ("xy",)), *(2 * view for view in own))

    @property
    def tracked(self) -> int:
        """The number of components that are followed from pass to pass."""
        return self.k if self.kind == "probe" else oversampled(self.k)

    def covariances(self, covs: Covariances) -> Covariances:
        """The covariances that this head is fitted on: for CCA and PLS, without any trend."""
        return detrend(covs) if self.views == "xy" else covs

    def metrics(self, covs: Covariances) -> list[Metric]:
        """The sketch's stand-in for each view's metric, which preconditions the residuals."""
        if self.ridge is None:
            return [covs.units(view, self.standardize) for view in self.views]
        return [covs.whitening(view, "auto" if self.auto else self.ridge) for view in self.views]

    def ridges(self, covs: Covariances, view: str) -> float | Tensor:
        """The ridge on each of the view's features, or 0 if the head has none."""
        return (self.ridge or 0.0) * covs.ridges(view, "auto" if self.auto else 1.0)

    def solve(self, views: list[ViewProducts], covs: Covariances) -> PassSolution:
        """Find the best head within the measured bases. ``covs`` has the same rows' moments."""
        dtype, views_named = covs.dtype, "xy"[: len(views)]
        ridge = (self.ridge or 0.0) * covs.typical_ridge(views_named, "auto" if self.auto else 1.0)
        images = [self._metric_times_basis(view) for view in views]
        grams = [view.basis.T @ image for view, image in zip(views, images, strict=True)]
        noises = [rounding_level(dtype, len(gram)) for gram in grams]
        if self.kind == "probe":
            root = whitener(grams[0], noises[0])
            return self._solve_probe(views[0], images[0], root, covs.mean["y"], ridge)

        targets = [view.own if self.kind == "pca" else view.cross for view in views]
        values, mixes = rayleigh_ritz(grams, views[0].basis.T @ targets[0], noises)
        values, mixes = values[: self.tracked], [mix[:, : self.tracked] for mix in mixes]

        weights = [view.basis @ mix for view, mix in zip(views, mixes, strict=True)]
        wanted = [target @ mix for target, mix in zip(targets, mixes[::-1], strict=True)]
        triples = zip(wanted, images, mixes, strict=True)
        residuals = [target - image @ mix * values for target, image, mix in triples]

        means, variances = [view.mean for view in views], [view.variance for view in views]
        every = Components(values, weights, means, variances)
        if self.kind == "cca" and (chosen := distinct_mix(covs, every, self.k)) is not None:
            every, mixes = every.mixed(chosen), [mix @ chosen for mix in mixes]
        found = every.leading(self.k, dtype)
        signs = (found.weights[0] * every.weights[0][:, : self.k]).sum(0).sign()
        kept = [mix[:, : self.k] * signs for mix in mixes]
        sides = torch.stack(list(map(self._relative_residual, views, residuals, wanted)))
        errors = sides.square().mean(0).sqrt()
        if self.kind == "pca":
            pca = pca_head(found, self.views, self.standardize, self.whiten)
            head: Head = replace(pca, errors=errors)
        elif self.ridge is None:
            own = [view.own @ mix for view, mix in zip(views, kept, strict=True)]
            head = replace(pls_head(found, own, self.standardize), errors=errors)
        else:
            head = cca_head(found, list(map(torch.matmul, images, kept)), ridge, auto=self.auto)
        return PassSolution(replace(head, residual=float(sides.max())), weights, residuals)

    def _solve_probe(
        self, x: ViewProducts, image: Tensor, root: Tensor, y_mean: Tensor, ridge: float
    ) -> PassSolution:
        """Solve the ridge regression within x's basis, whose Gram matrix ``root`` whitens."""
        mix = root @ (root.T @ (x.basis.T @ x.cross))
        weight, residual = x.basis @ mix, x.cross - image @ mix
        worst = float(self._relative_residual(x, residual, x.cross).max())
        auto = self.ridge if self.auto else None
        head = LinearHead(weight.T, x.mean, y_mean, ridge, _auto=auto, residual=worst)
        return PassSolution(head, [weight], [residual])

    def _metric_times_basis(self, view: ViewProducts) -> Tensor:
        if self.ridge is None:
            return unit_diagonal(view.variance, self.standardize)[:, None] * view.basis
        return view.own + (view.ridges * view.variance)[:, None] * view.basis

    def _relative_residual(self, view: ViewProducts, residual: Tensor, wanted: Tensor) -> Tensor:
        """The relative residual of each of the head's columns, in the units that it works in."""
        units = unit_diagonal(view.variance, self.standardize or self.ridge is not None)
        error, scale = (inverse_root(units).square() @ part.square() for part in (residual, wanted))
        return (error.sqrt() * inverse_root(scale))[: self.k]
