"""A sketch's blocks in float64, with the factorisations that heads and metrics share."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._errors import warn
from torchsketch.accumulators._kurtosis import LEAST_RIDGE, gaussian_ridge
from torchsketch.accumulators._tail import Tail
from torchsketch.heads._ridges import automatic_ridges, ordinary_shares
from torchsketch.linalg._block import Block
from torchsketch.linalg._metric import (
    Diagonal,
    Metric,
    inverse_root,
    ridge_metric,
    rounding_level,
    spectral_metric,
    without_constants,
)
from torchsketch.linalg._precision import full_precision
from torchsketch.stream._sketch import Sketch, snapshot
from torchsketch.stream._snapshot import Snapshot

T = TypeVar("T")
Ridge = float | Literal["auto"]

# Features differ enough in scale for a warning beyond either of these ratios to the median
# variance. They are set so that the activations of benchmarks.online pass, and their rescaled
# copies do not.
_SCALE_SPREAD = 40  # the ninth decile of the variances
_DROWNED = 3  # the mean variance that the sketch lacks
_SELDOM = 4  # a feature with so many times the least automatic ridge is not counted. A judgement.

_WHOLE = slice(None)
_SHARED: ContextVar[list[Covariances] | None] = ContextVar("shared", default=None)


@contextlib.contextmanager
def shared_reads() -> Iterator[None]:
    """While open, heads and metrics of the same rows share their blocks and factorisations.

    Those can be far larger than the sketch, so nothing keeps them afterwards.
    """
    token = _SHARED.set([] if (open_already := _SHARED.get()) is None else open_already)
    try:
        yield
    finally:
        _SHARED.reset(token)


@contextlib.contextmanager
def covariances(sketch: Sketch, *blocks: str) -> Iterator[Covariances]:
    """Open a read of ``sketch``, which must hold ``blocks``. It computes in full precision."""
    snap = snapshot(sketch)
    snap.require(*blocks)
    with full_precision(snap.layout.device):
        shared = _SHARED.get()
        covs = next((one for one in shared or () if one.snapshot.stream is snap.stream), None)
        if covs is None:
            covs = Covariances(snap)
            if shared is not None:
                shared.append(covs)
        yield covs


class Covariances:
    """A snapshot's means, variances and blocks. What is computed from them is cached.

    A feature whose ``variance`` is 0 here gets no weight in any head. That includes those at the
    rounding level of the others, unless the variances are given. A view is ``"x"`` or ``"y"``, so
    ``2 * view`` is the name of its own block.
    """

    def __init__(self, snap: Snapshot, variance: dict[str, Tensor] | None = None) -> None:
        self.snapshot = snap
        self.size: int | None = snap.settings.get("size")
        self.dtype, self.device = snap.layout.dtype, snap.layout.device
        self.widths = dict(zip("xy", snap.layout.widths, strict=False))
        features = {view: snap.features(view) for view in self.widths}
        self.mean = {view: each.mean for view, each in features.items()}
        self.given_variance = {view: each.variance for view, each in features.items()}
        self.variance = variance or {
            view: without_constants(each, self.dtype) for view, each in self.given_variance.items()
        }
        self._known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Call ``compute`` once for this ``key``, and cache its result. Do not write to that."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def block(self, name: str) -> Block:
        """A block in float64: the covariance, or with ``center=False`` the second moment."""
        return self.once(name, lambda: self.snapshot.block(name, widen=True))

    @property
    def divisor(self) -> float:
        """What the product is divided by to give a :meth:`block`."""
        return self.snapshot.divisor

    @property
    def has_uneven_weights(self) -> bool:
        """Whether the given weights leave under half of the rows in effect."""
        stream = self.snapshot.stream
        return stream.half_life is None and self.snapshot.effective_rows < stream.n_samples / 2

    def tail(self) -> Tail | None:
        """The sketch's hashed rows, or None if it keeps none."""
        return self.snapshot.accumulator("tail")

    def most_directions(self, view: str) -> int:
        """An upper bound of the rank of the view's own block."""
        return self.snapshot.most_directions(view)

    def error_norm(self, name: str) -> float | None:
        """The block's :attr:`Block.error_norm`."""
        return self.once((name, "error norm"), lambda: self.block(name).error_norm)

    def bound(self, name: str) -> float:
        """The block's :meth:`error_norm`. Raises for a randomised sketch, which has none."""
        if (bound := self.error_norm(name)) is None:
            raise ValueError(
                f"{self.snapshot.class_name} has no error bound, so its low rank cannot be told "
                "from the data's. Use MomentSketch or FrequentDirections for this."
            )
        return bound

    def triples(self, name: str, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The ``count`` leading singular triples of a block, or all that it has."""
        held, found = self._known.get((name, "triples"), (0, ()))
        if held < count:
            block = self.block(name)
            found = block.lanczos_svd(count, self.dtype)
            # A dense decomposition costs the same for all of them, which another reader may want.
            held = min(block.shape) if found is None and block.is_dense else count
            found = found or block.svd(held)
            self._known[name, "triples"] = held, found
        return found[0][:, :count], found[1][:count], found[2][:, :count]

    def shift(self, view: str) -> float:
        """What to add to the diagonal of a view's own block to stand in for its error."""
        block, rows = self.block(2 * view), self.snapshot.effective_rows
        return self.once((view, "shift"), lambda: robust_shift(block, self.variance[view], rows))

    def missing_variance(self, view: str) -> Tensor:
        """The variance that each feature lacks in the view's sketched block."""
        return self.block(2 * view).missing_diagonal(self.variance[view])

    def degrees_of_freedom(self, view: str, ridge: Ridge) -> float:
        """tr(M⁻¹·C) for the view's covariance C and its :meth:`whitening` M."""
        given = view, _WHOLE, self.whitening(view, ridge), self.ridges(view, ridge)
        return self.once((view, ridge, "freedom"), lambda: self.freedom_of_part(*given))

    def freedom_of_part(
        self, view: str, part: slice, metric: Metric, ridges: float | Tensor
    ) -> float:
        """tr(M⁻¹·C) for some features of a view, given their regularised ``metric`` M."""
        if (block := self.block(2 * view).submatrix(part, part)).is_dense:
            return metric.degrees_of_freedom(ridges)
        dropped = self.missing_variance(view)[part] @ inverse_root(metric.scale.square()).square()
        kept = metric.whiten(block.left.T).square().sum()
        return float((kept + dropped).clamp_max((self.variance[view][part] > 0).sum()))

    def warn_of_scales(self, views: str, online: str | None = None) -> None:
        """Warn if features differ so much in scale that a sketch drops the small ones."""
        for view in views:
            variance = self.variance[view]
            if not self.shift(view) or not variance.any():
                continue
            # Units that seldom fire have little variance too, but a head does well to drop them.
            ridges = self.auto_ridges(view)
            counted = (variance > 0) & (ridges <= _SELDOM * ridges.min())
            if not len(ranked := variance[counted].sort().values):
                continue
            typical, large = (float(ranked[len(ranked) * tenths // 10]) for tenths in (5, 9))
            lacking = float(self.missing_variance(view)[counted].mean())
            spread = large > _SCALE_SPREAD * typical and self.shift(view) > 4 * typical
            if spread or lacking > _DROWNED * typical:
                warn(
                    f"The features of {view} differ widely in scale: the largest has "
                    f"{float(ranked[-1]) / typical:,.0f} times the median's variance, so the "
                    "sketch has dropped most of the others. Scale each feature before sketching"
                    + (f", or use {online}, which standardises them." if online else ".")
                )

    def warn_unless_near_exact(
        self, head: str, ridge: Ridge, *blocks: str, view: str = "x"
    ) -> None:
        """Warn if sketched ``blocks`` may leave a head that whitens ``view`` short of exact.

        A sketch is as good as exact while the variance that it lacks is below the ridge.
        """
        variance, lacking = self.variance[view], 0.0
        if not self.block(2 * view).is_dense and self.bound(2 * view) and variance.any():
            lacking = float((self.missing_variance(view) / variance)[variance > 0].mean())
        allowed = max(self.typical_ridge(view, ridge), self.noise(view))
        capped = "xy" in blocks and not self.block("xy").is_dense
        if lacking > allowed or (capped and min(self.widths.values()) > (self.size or 0)):
            warn(
                f"{head} is read from sketched blocks, which lack {lacking:.0%} of a typical "
                "feature's variance, so it may be well short of the exact head. Use "
                f"MomentSketch(None, blocks={blocks}), or check its score on held-out rows."
            )

    def own_times(self, view: str, weights: Tensor) -> Tensor:
        """The view's block times ``weights``, with the shift standing in for what it lacks.

        A sketch's error in a feature is in proportion to that feature's scale. So one that lacks
        less variance than the average gets less of the shift, or standardising would magnify it.
        """
        block, variance = self.block(2 * view), self.variance[view]
        if not (added := self.shift(view)):
            return block @ weights
        missing = self.missing_variance(view)
        shares = (missing / missing[variance > 0].mean()).nan_to_num(0).clamp_max(1)
        return block @ weights + added * shares[:, None] * weights

    def auto_ridges(self, view: str, part: slice = _WHOLE) -> Tensor:
        """Each feature's ridge under ``ridge="auto"``. An unknown kurtosis counts as Gaussian.

        ``part`` picks the features of one of several views that were sketched side by side.
        """
        variance, rows = self.variance[view][part], self.snapshot.effective_rows
        if (ratios := self._kurtosis_ratios(view)) is None:
            return torch.full_like(variance, gaussian_ridge(rows))
        found = automatic_ridges(ratios[part], variance, rows, self.ordinary_shares(view, part))
        return found.clamp_min(self.least_ridge(view))

    def least_ridge(self, view: str) -> float:
        """The floor of the automatic ridges, which keeps them clear of the block's rounding."""
        return min(3 * self.noise(view), LEAST_RIDGE)

    def ordinary_shares(self, view: str, part: slice = _WHOLE) -> Tensor | None:
        """The share of each variance that is not from a few huge rows, or None if none show."""
        if (ratios := self._kurtosis_ratios(view)) is None or 2 * view not in self.snapshot.blocks:
            return None
        given = self.variance[view][part], ratios[part], self.snapshot.effective_rows
        return self.once(
            (view, "ordinary", part.start),
            lambda: ordinary_shares(self.block(2 * view).submatrix(part, part), *given),
        )

    def _kurtosis_ratios(self, view: str) -> Tensor | None:
        """Each feature's kurtosis over the number of rows, or None if it was not kept."""
        kurtosis = self.once("kurtosis", lambda: self.snapshot.accumulator("kurtosis"))
        return dict(zip("xy", kurtosis.ratios, strict=False)).get(view) if kurtosis else None

    def ridges(self, view: str, ridge: Ridge, part: slice = _WHOLE) -> float | Tensor:
        """Each feature's automatic ridge for ``"auto"``, and otherwise ``ridge`` itself."""
        return self.auto_ridges(view, part) if ridge == "auto" else ridge

    def typical_ridge(self, views: str, ridge: Ridge) -> float:
        """What a head reports as its ridge. For ``"auto"``, the median over varying features."""
        if ridge != "auto":
            return ridge
        return median_ridge(torch.cat([self.auto_ridges(v)[self.variance[v] > 0] for v in views]))

    def noise(self, view: str) -> float:
        """The rounding level of the view's correlation matrix."""
        return rounding_level(self.dtype, self.widths[view])

    def whitening(self, view: str, ridge: Ridge) -> Metric:
        """The metric that whitens a view: its shifted block plus ``ridge`` times its diagonal."""
        if (view, ridge) not in self._known:
            given = self.block(2 * view), self.variance[view], self.ridges(view, ridge)
            self._known[view, ridge] = ridge_metric(*given, self.shift(view), self.noise(view))
        return self._known[view, ridge]

    def whitenings(self, view: str, ridges: Sequence[float]) -> list[Metric]:
        """The :meth:`whitening` for each of ``ridges``. An exact block is factored only once."""
        if (block := self.block(2 * view)).is_dense:
            plain = self.once((view, "eigen"), lambda: spectral_metric(block, self.variance[view]))
            for ridge in ridges:
                self._known.setdefault((view, ridge), plain.plus_ridge(ridge, self.noise(view)))
        return [self.whitening(view, ridge) for ridge in ridges]

    def units(self, view: str, standardize: bool) -> Metric:
        """The diagonal metric of PCA and PLS: the variances with ``standardize``, else ones."""
        diagonal = unit_diagonal(self.variance[view], standardize)
        return self.once((view, "units", standardize), lambda: Diagonal(diagonal.sqrt()))

    def components(self, k: int | None, *blocks: str) -> int:
        """Check that ``k`` components fit the widths, and the size if a block is sketched.

        For None it returns the most that do.
        """
        limits = [(self.widths[view], f"the width of {view}", "") for view in blocks[0]]
        if self.size is not None and not all(self.block(name).is_dense for name in blocks):
            limits += [(self.size, "the sketch's size", ", or build the sketch with a larger size")]
        if k is None:
            return min(limits)[0]
        for limit in limits:
            k = _arguments.components(k, *limit)
        return k


def robust_shift(block: Block, variance: Tensor, rows: float) -> float:
    """What to add to the diagonal of a view's own sketched ``block``: a share of its error bound.

    A sketched block falls short by between 0 and ``error_bound`` in every direction. Without a
    shift, the directions that the sketch lost would look free of variance, and whitening would
    blow them up. Half of the bound is Robust Frequent Directions (Luo et al., 2019).

    With no certificate, a measured norm of the error stands in for the bound.
    """
    if not (bound := block.error_norm or 0.0):
        return 0.0
    # Power steps add more to the bound for the same error. A smaller share for them helps CCA on
    # the views of benchmarks.accuracy, but under 0.3 it loses 4% on some slowly falling spectra.
    usual = 0.5 - 0.2 * block.power_share
    # Once the average direction lacks a fifth of the bound, the worst lack nearly all of it.
    # There are no more directions than features, or than `rows`.
    missing = variance.sum() - torch.linalg.vector_norm(block.left) ** 2
    average = max(0.0, float(missing / (variance > 0).sum().clamp_max(rows).clamp_min(1)))
    return bound * max(usual, min(1.0, 5 * average / bound) ** 3)


def median_ridge(ridges: Tensor) -> float:
    return float(ridges.median()) if len(ridges) else LEAST_RIDGE


def own_block(view: str) -> str:
    """Check the name of a view, and return that of its own block: ``"xx"`` or ``"yy"``."""
    return 2 * _arguments.choice("view", view, ("x", "y"))


def unit_diagonal(variance: Tensor, standardize: bool) -> Tensor:
    """The squared unit of each feature. It is 0 for a constant one, which then gets no weight."""
    return variance if standardize else (variance > 0).to(variance.dtype)
