"""Inner products of linear kernels, ‖XᵀY‖²_F for every pair of views, and CKA from them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import widened

_BAND_ENTRIES = 2**23  # of all views' kernel matrices at a time


class Hashed(NamedTuple):
    """One view's rows: a few as they are, and the others added into buckets with random signs."""

    kept: Tensor
    folds: tuple[Tensor, ...]  # [kept; buckets], whole or in two independent folds of its columns


class Alignments(NamedTuple):
    """``(views, views)`` in float64."""

    products: Tensor
    spread: Tensor  # the standard error of their CKA if the buckets were independent samples


def hashed_alignments(views: Sequence[Hashed], diagonal: Tensor) -> Alignments:
    """Unbiased estimates of Σᵢⱼ KᵢⱼLᵢⱼ for the kernels K and L of each two views.

    Signs cancel the terms that mix two pairs of rows, so the entries between different buckets add
    up to the sum over i ≠ j. ``diagonal`` is the sum over i = j for the hashed rows.
    """
    n_kept, n_rows = len(views[0].kept), len(views[0].folds[0])
    grams = torch.stack([widened(view.kept) @ widened(view.kept).T for view in views]).flatten(1)
    fixed = grams @ grams.T + diagonal
    if n_rows == n_kept:
        return Alignments(fixed, torch.zeros_like(fixed))

    band = max(1, _BAND_ENTRIES // (len(views) * n_rows))
    parts = [_by_bucket(views, start, start + band) for start in range(n_kept, n_rows, band)]
    with_kept, with_buckets = map(torch.cat, zip(*parts, strict=True))
    products = fixed + (2 * with_kept + with_buckets).sum(0)

    # The first-order change in CKA that each bucket makes.
    units = inverse_root(products.diagonal())
    shares = 2 * (with_kept + with_buckets) * units * units[:, None]
    own = shares.diagonal(dim1=1, dim2=2)
    changes = shares - cka(products) * (own[:, None] + own[:, :, None]) / 2
    return Alignments(products, torch.linalg.vector_norm(changes - changes.mean(0), dim=0))


def cka(products: Tensor) -> Tensor:
    """0 for a view whose product with itself is not positive."""
    units = inverse_root(products.diagonal())
    return (products * units * units[:, None]).clamp(-1, 1)


def debiased(
    products: Tensor, diagonal: Tensor, traces: Tensor, rows: float, *, centred: bool
) -> Tensor:
    """The unbiased estimator of HSIC (Song et al., 2012), times a factor that CKA ignores.

    Args:
        products: ‖Cxy‖²_F for the mean products C of each two views' rows.
        diagonal: The mean over the rows of ‖x‖²‖y‖².
        traces: The mean of ‖x‖² for each view.
        rows: How many there are.
        centred: False leaves out the terms that make up for centring.
    """
    if not centred:
        return products - diagonal / rows
    return products - diagonal / (rows - 2) + traces.outer(traces) / ((rows - 1) * (rows - 2))


def _by_bucket(views: Sequence[Hashed], start: int, stop: int) -> tuple[Tensor, Tensor]:
    """For each of these buckets, Σ K·L over the kept rows, and over the other buckets."""
    n_kept, kernels = len(views[0].kept), []
    for view in views:
        kernels.append([fold[start:stop] @ fold.T for fold in view.folds])
        for kernel in kernels[-1]:
            kernel.diagonal(start).zero_()
    # A fold's error is the same in two like views, so each meets only the other fold.
    first = widened(torch.stack([each[0] for each in kernels], dim=1))
    second = first
    if any(len(each) > 1 for each in kernels):
        second = widened(torch.stack([each[-1] for each in kernels], dim=1))
    sums = (
        first[..., part] @ second[..., part].mT for part in (slice(n_kept), slice(n_kept, None))
    )
    with_kept, with_buckets = ((one + one.mT) / 2 for one in sums)
    return with_kept, with_buckets
