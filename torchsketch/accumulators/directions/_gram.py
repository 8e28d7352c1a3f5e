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

from torchsketch.accumulators.directions._shrink import Rule, Shrunk
from torchsketch.linalg._precision import HOST, Floats, from_host, to_host
from torchsketch.linalg._solvers import LinAlgError, eigh, svd
from torchsketch.linalg._stack import Stack

# These are allowances for rounding, in units of the buffer's machine epsilon. They are set so the
# threshold is an upper bound and within 0.4% of QR's in float32, as test_shrink.py checks.
_MARGIN = 8  # added to a Gram's diagonal, relative to it
_DRIFT = 2**8  # how far a kept row's squared length may stray from its assumed value
_TOLERANCE = 2**15  # the share of a direction's squared length that may be margin or drift
_RESOLUTION = 2**10  # the relative error allowed in the threshold's square, when found by eigh


def shrink_by_gram(
    kept: Sequence[Stack], values: Floats, fresh: Sequence[Stack], rules: Sequence[Rule]
) -> list[Shrunk | None]:
    """Shrink each sketch from Gram matrices. One gets None if they cannot resolve its directions.

    ``kept`` and ``fresh`` have a stack for each view, and ``rules`` an entry for each sketch.
    ``values`` are the ``(sketches, size)`` spectra that the last shrink gave to the kept rows.
    """
    size, like = values.shape[1], kept[0].like
    eps, cuts = torch.finfo(like.dtype).eps, {}
    if 2 * min(rows.like.shape[1] for rows in kept) <= max(2 * size, size + len(fresh[0].like)):
        return [None] * len(rules)  # so narrow that the rank fits, or that QR has the smaller core
    bounds = [_gram_bound(old, values, new) for old, new in zip(kept, fresh, strict=True)]
    grams, excesses = zip(*bounds, strict=True)
    # On an H100, cuSOLVER's float64 eigh of 192 or 384 rows takes under half the time of 16 host
    # cores, which repays the copies. No other accelerator has been measured.
    place = like.device if like.is_cuda else HOST
    try:
        sent = [from_host(gram, place, torch.float64) for gram in grams]
        spectra, directions = _unit_directions(sent, size + 1, eps)
    except LinAlgError:
        return [None] * len(rules)
    spectra, directions = spectra.cpu(), [one.cpu() for one in directions]

    # A unit vector made by cancelling long rows takes on their excess, many times magnified.
    pairs = zip(excesses, directions, strict=True)
    shares = sum(torch.from_numpy(e)[:, None] @ d.square() for e, d in pairs)
    resolved = np.asarray(shares).max(axis=(1, 2)) <= _TOLERANCE * eps  # NaN fails too
    roots = [np.sqrt(gram.diagonal(axis1=1, axis2=2)) for gram in grams]
    masses, lengths = (roots[0] * roots[-1]).sum(1), np.zeros_like(values)
    for index, spectrum in enumerate(spectra.numpy()):
        if resolved[index]:
            cuts[index] = rules[index](spectrum, float(masses[index]))
            lengths[index] = np.sqrt(cuts[index].kept)
    if not cuts:
        return [None] * len(rules)
    after = []
    for vectors, old, new in zip(directions, kept, fresh, strict=True):
        mix = (vectors[..., :size] * torch.from_numpy(lengths)[:, None]).mT
        mix = from_host(mix.contiguous().numpy(), like.device, like.dtype)
        after.append(new.mixed(mix[..., size:], plus=old.mixed(mix[..., :size])).members)
    rows = enumerate(zip(*after, strict=True))
    return [(own, cuts[index]) if index in cuts else None for index, own in rows]


def _gram_bound(kept: Stack, values: Floats, fresh: Stack) -> tuple[Floats, Floats]:
    """A float64 upper bound of each buffer's Gram matrix, and the excess on its diagonal.

    The last shrink left the Gram matrix of the kept rows at most ``diag(values)``, so it needs no
    product. The gap is positive semi-definite: if its diagonal is small, all of it is.
    """
    (sketches, size), info = values.shape, torch.finfo(kept.like.dtype)
    count = size + len(fresh.like)
    parts = kept.squares(), kept.inner(fresh).flatten(1), fresh.gram.flatten(1)
    measured = to_host(torch.cat(parts, dim=1))
    squares, cross, own = np.split(measured, [size, size + size * (count - size)], axis=1)

    gram = np.zeros((sketches, count, count))
    gram[:, :size, size:] = cross.reshape(sketches, size, -1)
    gram[:, size:, :size] = gram[:, :size, size:].swapaxes(1, 2)
    gram[:, size:, size:] = own.reshape(sketches, count - size, -1)

    diagonal = gram.reshape(sketches, -1)[:, :: count + 1]  # a view
    excess, drift = np.zeros((sketches, count)), np.abs(values - squares)
    known = (drift <= _DRIFT * info.eps * values).all(1)
    diagonal[known, :size], excess[known, :size] = values[known], drift[known]
    if not known.all():
        gram[~known, :size, :size] = to_host(kept.gram)[~known]

    # The second term covers squares that underflowed.
    margin = _MARGIN * info.eps * diagonal + kept.like.shape[1] * info.tiny
    diagonal += margin
    return gram, excess + margin


def _unit_directions(
    grams: Sequence[Tensor], count: int, eps: float
) -> tuple[Tensor, list[Tensor]]:
    """Find the spectra, and the row mixes that give ``count`` singular vectors, from ``grams``."""
    if len(grams) == 1:
        values, vectors = eigh(grams[0])
        return values, [vectors[..., :count] * values[:, None, :count].rsqrt()]

    # With X = L Qᵀ (Cholesky QR), XᵀY = Q LᵀY. If LᵀY has left singular vectors U, those of XᵀY
    # are XᵀL⁻ᵀU and its right ones are YᵀLU/σ.
    factor = torch.linalg.cholesky(grams[0])
    squares, vectors = eigh(factor.mT @ grams[1] @ factor)
    values = squares.sqrt()
    noise = torch.finfo(torch.float64).eps * squares[:, 0]
    for index in np.flatnonzero(to_host(noise > _RESOLUTION * eps * squares[:, count - 1])):
        core = factor[index].T @ torch.linalg.cholesky(grams[1][index])
        vectors[index], values[index], _ = svd(core)
    vectors = vectors[..., :count]
    left = torch.linalg.solve_triangular(factor.mT, vectors, upper=True)
    return values, [left, factor @ vectors / values[:, None, :count]]
