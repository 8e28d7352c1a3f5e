"""Estimate ‖XᵀY‖²_F, the inner product of two views' linear kernels, from a tail."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch.accumulators._hashing import BUCKETS
from torchsketch.accumulators._tail import Tail
from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import from_host, to_fp64

_BAND_ENTRIES = 2**23  # of all views' kernel matrices at a time, which is 64 MiB in float64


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
    changes = shares - cka(products) * (own[:, None] + own[:, :, None]) / 2
    return Alignments(products, torch.linalg.vector_norm(changes - changes.mean(0), dim=0))


def cka(products: Tensor) -> Tensor:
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
