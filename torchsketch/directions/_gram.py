"""The shrink, with its SVD found from the small Gram matrices of the buffers.

A Gram matrix carries rounding errors, so each one is raised by a margin that covers them. The
spectrum found is then an upper bound of the true one, and so is the threshold that enters the
certificate. The margin also makes a singular Gram matrix safe to factor. Where the margin would
decide the result, the caller falls back on QR.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsketch.directions._shrink import Rule, Shrunk
from torchsketch.linalg._precision import to_host
from torchsketch.linalg._rows import DenseRows
from torchsketch.linalg._solvers import LinAlgError, eigh, svd

# All in units of the buffer's machine epsilon. They are allowances for rounding, set so that the
# threshold is an upper bound and within 0.4% of QR's in float32 (tests/directions/test_shrink.py).
_MARGIN = 8  # added to a Gram's diagonal, relative to it
_DRIFT = 2**8  # how far a kept row's squared length may stray from its assumed value
_TOLERANCE = 2**15  # the share of a direction's squared length that may be margin or drift
_RESOLUTION = 2**10  # the relative error allowed in the threshold's square, when found by eigh


def shrink_by_gram(
    kept: Sequence[DenseRows],
    values: Tensor,
    fresh: Sequence[DenseRows],
    rule: Rule,
) -> Shrunk | None:
    """The shrink, or None if the Gram matrices cannot resolve its directions and threshold.

    ``values`` are those that the last shrink gave to the ``kept`` rows.
    """
    size, eps = len(values), torch.finfo(kept[0].matrix.dtype).eps
    if 2 * min(rows.shape[1] for rows in kept) <= max(2 * size, size + fresh[0].shape[0]):
        return None  # so narrow that the rank fits, or that QR has the smaller core
    bounds = [_gram_bound(old, values, new) for old, new in zip(kept, fresh, strict=True)]
    grams, excesses = zip(*bounds, strict=True)
    try:
        spectrum, directions = _unit_directions(grams, size + 1, eps)
    except LinAlgError:
        return None

    # A unit vector made by cancelling long rows takes on their excess, many times magnified.
    shares = sum(e @ d.square() for e, d in zip(excesses, directions, strict=True))
    if not np.all(np.asarray(shares) <= _TOLERANCE * eps):  # NaN fails too
        return None
    mass = grams[0].diagonal().sqrt() @ grams[-1].diagonal().sqrt()
    cut = rule(spectrum.numpy(), float(mass))
    lengths, after = torch.from_numpy(np.sqrt(cut.kept)), []
    for vectors, old, new in zip(directions, kept, fresh, strict=True):
        mix = (
            (vectors[:, :size] * lengths).T.to(old.matrix.dtype).contiguous().to(old.matrix.device)
        )
        after.append(DenseRows(new.mixed(mix[:, size:], plus=old.mixed(mix[:, :size]))))
    return tuple(after), cut


def _gram_bound(kept: DenseRows, values: Tensor, fresh: DenseRows) -> tuple[Tensor, Tensor]:
    """A float64 upper bound of the buffer's Gram matrix, and the excess on its diagonal.

    The last shrink left the Gram matrix of the kept rows at most ``diag(values)``, so it needs no
    product. The gap is positive semi-definite: if its diagonal is small, all of it is.
    """
    size, info = len(values), torch.finfo(kept.matrix.dtype)
    count, assumed = size + fresh.shape[0], values.numpy()
    measured = to_host(
        torch.cat([kept.squares, kept.inner(fresh).T.flatten(), fresh.gram.flatten()])
    )
    squares, cross, own = np.split(measured, [size, size + size * (count - size)])

    gram = np.zeros((count, count))
    gram[size:, :size] = cross.reshape(-1, size)
    gram[:size, size:] = gram[size:, :size].T
    gram[size:, size:] = own.reshape(-1, count - size)

    excess = np.zeros(count)
    drift = np.abs(assumed - squares)
    if np.all(drift <= _DRIFT * info.eps * assumed):
        np.fill_diagonal(gram[:size, :size], assumed)
        excess[:size] = drift
    else:
        gram[:size, :size] = to_host(kept.gram)

    # The second term covers squares that underflowed.
    margin = _MARGIN * info.eps * gram.diagonal() + kept.shape[1] * info.tiny
    np.fill_diagonal(gram, gram.diagonal() + margin)
    return torch.from_numpy(gram), torch.from_numpy(excess + margin)


def _unit_directions(
    grams: Sequence[Tensor], count: int, eps: float
) -> tuple[Tensor, list[Tensor]]:
    """The spectrum, and the row combinations that give its ``count`` leading singular vectors."""
    if len(grams) == 1:
        values, vectors = eigh(grams[0])
        return values, [vectors[:, :count] * values[:count].rsqrt()]

    # With X = L Qᵀ (Cholesky QR), XᵀY = Q LᵀY. If LᵀY has left singular vectors U, those of XᵀY
    # are XᵀL⁻ᵀU and its right ones are YᵀLU/σ.
    factor = torch.linalg.cholesky(grams[0])
    squares, vectors = eigh(factor.T @ grams[1] @ factor)
    values = squares.sqrt()
    noise = torch.finfo(torch.float64).eps * squares[0]
    if noise > _RESOLUTION * eps * squares[count - 1]:
        vectors, values, _ = svd(factor.T @ torch.linalg.cholesky(grams[1]))
    vectors = vectors[:, :count]
    left = torch.linalg.solve_triangular(factor.T, vectors, upper=True)
    return values, [left, factor @ vectors / values[:count]]
