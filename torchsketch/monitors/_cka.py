"""Linear CKA: the views' products as a tail estimates them, and the bias of too few rows."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch._errors import NotEnoughRowsError, warn
from torchsketch.accumulators._hashing import BUCKETS
from torchsketch.accumulators._row_norms import ExactRowNorms, RowNorms
from torchsketch.accumulators._tail import Tail
from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import from_host, full_precision, to_fp64
from torchsketch.stream._accumulator import Summary
from torchsketch.stream._schedule import STEP_ROWS
from torchsketch.stream._snapshot import Snapshot

CKA_ACCURACY = 0.02
_BIAS = 0.05  # the bias from too few rows that gets a warning. A judgement: it shows in a heatmap.
_BAND_ENTRIES = 2**23  # of all views' kernel matrices at a time, which is 64 MiB in float64


def is_noisy(spread: float) -> bool:
    """Whether a standard error is too large for CKA to be accurate with 99% confidence."""
    return spread > CKA_ACCURACY / 2.5


class Hsic:
    """Computes CKA and its warnings from ``products``: ‖Cxy‖²_F for each two views of trace 1.

    Those are in float64 on the host.
    """

    def __init__(self, snap: Snapshot, traces: Tensor) -> None:
        """Take each view's trace: that of its covariance, or uncentred of its second moment."""
        self._snap, self._traces, self._rows = snap, traces, snap.effective_rows
        self._centred = snap.stream.center
        self._uniform = math.isclose(self._rows, snap.stream.n_samples, rel_tol=1e-6)

    def cka(self, products: Tensor, *, debiased: bool) -> Tensor:
        """The CKA of each two views from their ``products``, with or without its bias."""
        if not debiased:
            return _normalise(products).clamp_min(0)
        if self._rows < 3.5:
            raise NotEnoughRowsError(
                f"Debiased CKA needs at least 4 rows, got {self._rows:.3g} (counting weights). "
                "Call update() with more."
            )
        return _normalise(self._debiased(products))

    def is_positive(self, products: Tensor) -> bool:
        """Whether each view's product with itself outweighs its bias."""
        return bool((self._debiased(products).diagonal() > 0).all())

    def magnification(self, products: Tensor, debiased: bool) -> float:
        """How much debiasing enlarges an error in the products, at most."""
        if not debiased:
            return 1.0
        own, unbiased = products.diagonal(), self._debiased(products).diagonal()
        return float((own / unbiased.maximum(own / 1e3)).nan_to_num().max())

    def outlier_error(self, products: Tensor, debiased: bool) -> float:
        """How far debiased CKA may be off because some rows are far longer than the others.

        Such a row moves its step's origin, and with it its own length, by a share of one over the
        step's rows. Only exact row norms undo that.
        """
        norms = self._norms if debiased and self._centred else None
        is_exact = self._uniform and isinstance(norms, ExactRowNorms)
        if norms is None or self._diagonal is None or is_exact:
            return 0.0
        errors = (self._diagonal.diagonal() - 1).clamp_min(0) / self._rows * (4 / STEP_ROWS)
        own = self._debiased(products).diagonal().clamp_min(0)
        return min(2.0, float((errors / own).nan_to_num(0).max()))

    def warn_of_bias(self, products: Tensor, *, debiased: bool) -> None:
        """Warn if plain CKA is biased by too few rows, or if debiasing it may be inaccurate."""
        if debiased:
            if self._diagonal is None:
                warn(
                    "This sketch lacks the lengths of some rows: they come from a state of format "
                    "1 or 2, or overflow. The bias that is taken out is that of Gaussian rows, "
                    "until the next reset()."
                )
            elif (error := self.outlier_error(products, debiased)) > CKA_ACCURACY:
                warn(
                    f"Debiased CKA may be off by up to {error:.2f}, because a few rows are far "
                    "longer than the rest. Give them weight 0, or use an exact MomentSketch(None) "
                    "with equal weights and no half_life."
                )
            return
        bias = 1.0
        if self._rows >= 3.5:
            excess = self.cka(products, debiased=False) - self.cka(products, debiased=True)
            bias = float(excess.max())
        if bias > _BIAS:
            warn(
                f"Too few rows for CKA: with {self._rows:.0f} (counting weights), chance alone "
                f"adds up to {bias:.2f} to it. A few very long rows do the same. Pass "
                "debiased=True, or use more rows."
            )

    def _debiased(self, products: Tensor) -> Tensor:
        """The unbiased estimator of HSIC (Song et al., 2012), times a factor that CKA ignores."""
        varies = (self._traces > 0).double()
        diagonal = self._diagonal
        if diagonal is None:  # take that of Gaussian rows
            diagonal = varies.outer(varies) + 2 * (products - 1 / self._rows).clamp_min(0)
        n = self._rows
        if not self._centred:
            return products - diagonal / n
        return products - diagonal / (n - 2) + varies.outer(varies) / ((n - 1) * (n - 2))

    @cached_property
    def _norms(self) -> RowNorms | None:
        """The sketch's row norms, about the final means if they are exact. None if it kept none."""
        snap = self._snap
        if not isinstance(norms := snap.accumulator("norms"), ExactRowNorms):
            return norms
        blocks = {name: snap.accumulator(name) for name in snap.blocks}
        with full_precision(snap.layout.device):
            return norms.recentre(snap.moments.means, Summary(snap.moments, blocks))

    @cached_property
    def _diagonal(self) -> Tensor | None:
        """The mean of ‖x‖²‖y‖² over the rows, or None if it is not known."""
        if (norms := self._norms) is None:
            return None
        weight, varies = self._snap.moments.weight, self._traces > 0
        units = (weight / self._snap.divisor / self._traces).where(varies, 0)
        mean = norms.mean(weight, self._rows, uniform=self._uniform).cpu()
        in_range = (mean.diagonal()[varies] > 0).all() and norms.products.max() < 1e300
        return mean * units * units[:, None] if in_range else None


class Hashed(NamedTuple):
    """One view's rows: a few as they are, and the others added into buckets with random signs."""

    kept: Tensor
    folds: tuple[Tensor, ...]  # [kept; buckets], whole or in two independent folds of its columns


class Alignments(NamedTuple):
    """The kernel alignments ‖XᵀY‖²_F of each two views, as ``(views, views)`` in float64."""

    products: Tensor
    spread: Tensor  # the standard error of their CKA if the buckets were independent samples


def kernel_alignments(tail: Tail, traces: Tensor) -> Alignments:
    """Estimate each two views' alignment at a trace of 1, given their ``traces`` on the host."""
    units = [trace**-0.5 if trace > 0 else 0.0 for trace in traces.tolist()]
    views = [
        Hashed(kept * unit, tail.folding.halves(tail.rows(view).mul_(unit), width))
        for view, (kept, width, unit) in enumerate(zip(tail.kept, tail.widths, units, strict=True))
    ]
    squares = from_host(np.square(units), tail.diagonal.device, tail.diagonal.dtype)
    found = _hashed_alignments(views, tail.diagonal * squares * squares[:, None])
    # The finite-population correction: rows that have a bucket to themselves add no noise.
    folded = max(tail.widths) > tail.folding.most
    unshared = 0.0 if folded else min(1.0, BUCKETS / max(tail.count, 1))
    return found._replace(spread=found.spread * math.sqrt(1 - unshared))


def _hashed_alignments(views: Sequence[Hashed], diagonal: Tensor) -> Alignments:
    """Unbiased estimates of Σᵢⱼ KᵢⱼLᵢⱼ for the kernels K and L of each two views.

    Signs cancel the terms that mix two pairs of rows, so the entries between different buckets add
    up to the sum over i ≠ j. ``diagonal`` is the sum over i = j for the hashed rows.
    """
    n_kept, n_rows = len(views[0].kept), len(views[0].folds[0])
    grams = torch.stack([to_fp64(view.kept) @ to_fp64(view.kept).T for view in views]).flatten(1)
    fixed = grams @ grams.T + diagonal
    if n_rows == n_kept:
        return Alignments(fixed, torch.zeros_like(fixed))

    band = max(1, _BAND_ENTRIES // (len(views) * n_rows))
    parts = [_bucket_sums(views, start, start + band) for start in range(n_kept, n_rows, band)]
    with_kept, with_buckets = map(torch.cat, zip(*parts, strict=True))
    products = fixed + (2 * with_kept + with_buckets).sum(0)

    # The first-order change in CKA that each bucket makes.
    units = inverse_root(products.diagonal())
    shares = 2 * (with_kept + with_buckets) * units * units[:, None]
    own = shares.diagonal(dim1=1, dim2=2)
    changes = shares - _normalise(products) * (own[:, None] + own[:, :, None]) / 2
    return Alignments(products, torch.linalg.vector_norm(changes - changes.mean(0), dim=0))


def _normalise(products: Tensor) -> Tensor:
    """CKA from the alignments. It is 0 for a view whose own alignment is not positive."""
    units = inverse_root(products.diagonal())
    return (products * units * units[:, None]).clamp(-1, 1)


def _bucket_sums(views: Sequence[Hashed], start: int, stop: int) -> tuple[Tensor, Tensor]:
    """Sum each two views' kernel products K·L for the buckets ``start:stop``.

    The first result sums over the kept rows, and the second over the other buckets.
    """
    n_kept, kernels = len(views[0].kept), []
    for view in views:
        kernels.append([fold[start:stop] @ fold.T for fold in view.folds])
        for kernel in kernels[-1]:
            kernel.diagonal(start).zero_()
    # A fold's error is the same in two like views, so one view's first fold is paired with
    # the other's second.
    first = to_fp64(torch.stack([each[0] for each in kernels], dim=1))
    second = first
    if any(len(each) > 1 for each in kernels):
        second = to_fp64(torch.stack([each[-1] for each in kernels], dim=1))
    parts = slice(n_kept), slice(n_kept, None)
    sums = (first[..., part] @ second[..., part].mT for part in parts)
    with_kept, with_buckets = ((one + one.mT) / 2 for one in sums)
    return with_kept, with_buckets
