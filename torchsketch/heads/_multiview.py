"""Canonical correlation analysis of any number of views."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, combinations, pairwise
from typing import Annotated, Any, Literal

import torch
from torch import Tensor

from torchsketch import _arguments, _format
from torchsketch._eager import eager
from torchsketch.heads._affine import Projection
from torchsketch.heads._chance import ScoreFit, on_new_rows, warn_of_chance
from torchsketch.heads._components import Components
from torchsketch.heads._covariances import Covariances, Ridge, covariances
from torchsketch.heads._detrend import detrend
from torchsketch.heads._frozen import Axes, Head
from torchsketch.heads._held_out import HeldOut, refuse_rows_beside
from torchsketch.heads._scoring import PairMoments, row_weights
from torchsketch.heads._warnings import warn_of_ridge
from torchsketch.inputs._matrices import real_matrix
from torchsketch.linalg._block import Block
from torchsketch.linalg._metric import Metric, inverse_root, ridge_metric, without_constants
from torchsketch.linalg._precision import at_least_float32, cast_like, to_fp64
from torchsketch.stream._sketch import Sketch


@dataclass(frozen=True, eq=False, repr=False)
class MultiviewCCAHead(Head):
    """The result of :func:`multiview_cca`.

    Attributes:
        widths: The width of each view.
        correlations: Each component's regularised correlation, averaged over the pairs of views.
        ridge: The ridge that the head was fitted with. For ``"auto"``, the features' median.
    """

    widths: tuple[int, ...]
    correlations: Annotated[Tensor, Axes("k")]
    ridge: float
    _joined: Projection  # the views' projections side by side
    _covariances: Annotated[Tensor | None, Axes("vkk")] = None  # of each view's scores

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        whole = all(type(width) is int and width > 0 for width in self.widths)
        if not whole or sum(self.widths) != len(self._joined.mean):
            _format.damaged("widths", f"is {self.widths}, for {len(self._joined.mean)} features")

    @property
    def views(self) -> tuple[Projection, ...]:
        """The projection of each view."""
        one, names = self._joined, self._joined._columns
        return tuple(
            Projection(one.weight[:, at], one.mean[at], one._loadings[:, at], names and names[at])
            for at in _slices(self.widths)
        )

    def score(self, *views: Any, weight: Any = None) -> Tensor:
        """Each component's Pearson correlation on these rows, averaged over the pairs of views.

        ``score(sketch)`` gives the same for an exact sketch of the views side by side.
        """
        if views and isinstance(sketch := views[0], Sketch):
            refuse_rows_beside(*views[1:], weight)
            held = HeldOut(sketch, ("xx",), (sum(self.widths),), (self._joined._columns,))
            found = self._moments(held).correlations(sketch.dtype or torch.float32)
            found = cast_like(found, self.correlations)
        else:
            scores = self._scores(views)
            weights = row_weights(weight, scores[0], "A correlation")
            found = PairMoments.of_views(scores, weights).correlations(scores.dtype)
        return found.view(-1, len(self.correlations)).mean(0)

    def leading(self, k: int) -> MultiviewCCAHead:
        """The head with only its first ``k`` components."""
        grams, kept = self._covariances, self._joined._leading(k)
        if grams is not None:
            pairs = zip(self.views, torch.linalg.pinv(to_fp64(grams)), strict=True)
            loadings = [view._leading(k, precision)._loadings for view, precision in pairs]
            kept = replace(kept, _loadings=torch.cat(loadings, dim=1))
            grams = grams[:, :k, :k]
        values = self.correlations[:k]
        return replace(self, correlations=values, _joined=kept, _covariances=grams).to()

    def _moments(self, held: HeldOut) -> PairMoments:
        """The moments of every two views' scores on the ``held`` rows."""
        weight, parts = held.to_fp64(self._joined.weight), _slices(self.widths)

        def by_view(terms: Tensor) -> Tensor:
            """Sum the columns of ``terms`` within each view, to give ``(views, k)``."""
            return torch.stack([terms[:, own].sum(1) for own in parts])

        rows = [by_view(held.times(weight, "xx", own) * weight) for own in parts]
        means = by_view(weight * (held.means["x"] - held.to_fp64(self._joined.mean)))
        return PairMoments.from_covariances(held.weight, means, torch.stack(rows))

    def _outputs(self, x: Tensor, y: Any) -> tuple[Tensor, Tensor]:
        """The ``(n, views, k)`` scores, twice, of views that lie side by side in ``x``."""
        scores = self._scores(x.split_with_sizes(self.widths, dim=1)).transpose(0, 1)
        return scores, scores

    def _scores(self, views: Sequence[Any]) -> Tensor:
        """Each view's scores, stacked as ``(views, n, k)``, in float32 or wider."""
        arrays = [real_matrix(f"view {i}", one, column=True) for i, one in enumerate(views)]
        if len(views) != len(self.widths) or len({one.shape[0] for one in arrays}) > 1:
            raise ValueError(
                f"Expected the same rows in views of widths {self.widths}, got the shapes "
                f"{[tuple(one.shape) for one in arrays]}. Pass each view as an argument."
            )
        scores = [project(one) for project, one in zip(self.views, arrays, strict=True)]
        return at_least_float32(torch.stack(scores))


@eager
def multiview_cca(
    sketch: Sketch, k: int, *, widths: Sequence[int], ridge: float | Literal["auto"] = 1e-3
) -> MultiviewCCAHead:
    """The ``k`` directions in each view that have the greatest sum of correlations between views.

    It is the eigenproblem form of SUMCOR (Kettenring, 1971). For two views it is :func:`cca`. It
    warns if a sketched block makes it differ from the exact head, or if the rows are too few.

    Args:
        sketch: A sketch of the views side by side, as from ``update(torch.cat(views, dim=1))``.
        k: The number of components.
        widths: The width of each view, in order.
        ridge: As for :func:`cca`.

    Example:
        >>> import torch, torchsketch as ts
        >>> views = (torch.randn(5000, 1) + 0.1 * torch.randn(5000, 9)).split([2, 3, 4], dim=1)
        >>> sketch = ts.MomentSketch().update(torch.cat(views, dim=1))
        >>> head = ts.multiview_cca(sketch, 1, widths=[2, 3, 4])
        >>> head.score(*views).round(decimals=2)
        tensor([1.])
    """
    ridge = _arguments.ridge("ridge", ridge)
    with covariances(sketch, "xx") as whole:
        widths = _check_widths(widths, whole.widths["x"])
        # Each view may have units of its own.
        given = whole.given_variance["x"].split(widths)
        kept = [without_constants(one, whole.dtype) for one in given]
        covs = detrend(Covariances(whole.snapshot, whole.variance | {"x": torch.cat(kept)}))
        k = covs.components(_arguments.integer("k", k), "xx")
        k = _arguments.components(k, min(widths), "the narrowest width")
        covs.warn_unless_near_exact("multiview_cca", ridge, "xx")
        warn_of_ridge(covs, "x", ridge)
        block, parts = covs.block("xx"), _slices(widths)
        metrics = [_whitening(covs, own, ridge) for own in parts]
        values, vectors = _sumcor_eigenpairs(block, parts, metrics, k)
        joined = torch.cat([m.weights(one) for m, one in zip(metrics, vectors, strict=True)])
        mean, variance = covs.mean["x"], covs.variance["x"]
        joined = Components(values, [joined], [mean], [variance]).leading(k, covs.dtype).weights[0]

        weights, images, loadings = [], [], []
        for own, metric in zip(parts, metrics, strict=True):
            image = metric.times(joined[own])
            unit = inverse_root((image * joined[own]).sum(0))
            weights.append(joined[own] * unit)
            images.append(image * unit)
            view = Components(values, weights[-1:], [mean[own]], [variance[own]])
            loadings.append(view.projection(0, images[-1])._loadings)
        pairs = {
            (i, j): (weights[i] * (block.submatrix(parts[i], parts[j]) @ weights[j])).sum(0)
            for i, j in combinations(range(len(parts)), 2)
        }
        fits = list(map(partial(_score_fit, covs, ridge), parts, metrics, weights))
        if block.is_dense:
            rows = covs.snapshot.effective_rows
            freedom = [fit.leverage * rows for fit in fits]
            for (i, j), one in pairs.items():
                if warn_of_chance(one, rows, (widths[i], widths[j]), (freedom[i], freedom[j])):
                    break
        if ridge == "auto":
            pairs = {(i, j): on_new_rows(one, fits[i], fits[j]) for (i, j), one in pairs.items()}
        columns = covs.snapshot.columns("x")
        both = Projection(torch.cat(weights).T, mean, torch.cat(loadings, dim=1), columns)
        correlations = torch.stack(list(pairs.values())).mean(0).clamp(-1, 1)
        grams = torch.stack([w.T @ image for w, image in zip(weights, images, strict=True)])
        head = MultiviewCCAHead(widths, correlations, covs.typical_ridge("x", ridge), both, grams)
        return head.to(covs.device, covs.dtype)


def _check_widths(widths: Sequence[int], total: int) -> tuple[int, ...]:
    """Check that ``widths`` are two or more positive integers that add up to ``total``."""
    if not isinstance(widths, Sequence):
        raise TypeError(f"widths must be a list with each view's width, got {widths!r}.")
    found = tuple(_arguments.integer("Each of widths", width) for width in widths)
    if len(found) < 2 or sum(found) != total:
        raise ValueError(
            f"widths must be two or more that add up to the sketch's {total}, got {found}. Sketch "
            "the views side by side, as torch.cat(views, dim=1)."
        )
    return found


def _slices(widths: Sequence[int]) -> list[slice]:
    """The columns that each view takes when views of these ``widths`` lie side by side."""
    return [slice(*edges) for edges in pairwise(accumulate(widths, initial=0))]


def _whitening(covs: Covariances, own: slice, ridge: Ridge) -> Metric:
    """The metric that whitens the view in the columns ``own``."""
    block, ridges = covs.block("xx").submatrix(own, own), covs.ridges("x", ridge, own)
    variance = covs.variance["x"][own]
    return ridge_metric(block, variance, ridges, covs.shift("x"), covs.noise("x"))


def _score_fit(
    covs: Covariances, ridge: Ridge, own: slice, metric: Metric, weights: Tensor
) -> ScoreFit:
    """The :class:`ScoreFit` of the view in the columns ``own``, given its ``weights``."""
    ridges, variance = covs.ridges("x", ridge, own), covs.variance["x"][own]
    freedom = covs.freedom_of_part("x", own, metric, ridges)
    ridged = (ridges * variance) @ weights.square()
    return ScoreFit(1 - ridged, freedom / covs.snapshot.effective_rows)


def _sumcor_eigenpairs(
    block: Block, parts: list[slice], metrics: list[Metric], k: int
) -> tuple[Tensor, list[Tensor]]:
    """The leading eigenpairs of the whitened covariances between views, with each view's part."""
    pairs = list(zip(parts, metrics, strict=True))
    if block.is_dense:
        bases = None
        half = torch.cat([metric.whiten(block.left[own]) for own, metric in pairs])
        core = torch.cat([metric.whiten(half.T[own]) for own, metric in pairs])
    else:  # each view's whitened rows span no more than `size` directions
        whitened = (metric.whiten(block.left[:, own].T) for own, metric in pairs)
        bases, factors = zip(*map(torch.linalg.qr, whitened), strict=True)
        parts, half = _slices(list(map(len, factors))), torch.cat(factors)
        core = half @ half.T
    for own in parts:
        core[own, own] = 0
    core.diagonal().add_(1)  # no eigenvalue is below −1, so this makes it positive semi-definite
    vectors, values, _ = Block(core, None, None, symmetric=True).svd(k)
    found = [vectors[own] for own in parts]
    return values - 1, found if bases is None else list(map(torch.mm, bases, found))
