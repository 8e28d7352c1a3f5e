"""Take the strongest directions out of rows, with no loss and no wait for the device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsketch.linalg._onednn import times_transposed
from torchsketch.linalg._precision import widest_dtype
from torchsketch.linalg._rows import DenseRows


def deflate(
    kept: Sequence[Tensor], views: Sequence[DenseRows]
) -> tuple[list[Tensor], list[DenseRows]]:
    """Rotate the rows of ``[kept; fresh]`` so that the kept ones take the most of the energy.

    It is one power step on all views side by side, each scaled to the same energy. Every view gets
    the same rotation, so each product of two views stays as it was. With B and A for the kept and
    the fresh rows, any T, and C = chol(I + T·Tᵀ), the rotation gives B' = C⁻¹(B + T·A) and
    A' = A − Tᵀ(C + I)⁻ᵀ(B + B').
    """
    fresh = [rows.matrix for rows in views]
    dtype, wide = fresh[0].dtype, widest_dtype(fresh[0].device)
    grams = torch.stack([rows @ rows.T for rows in kept]).to(wide)
    crosses = torch.stack(list(map(times_transposed, fresh, kept))).to(wide)
    energies = torch.stack([rows.squares() for rows in views]).to(wide).sum(1)
    totals = grams.diagonal(dim1=1, dim2=2).sum(1).add_(energies)
    weights = totals.clamp_min_(torch.finfo(dtype).tiny).reciprocal_()
    gram, cross = (torch.tensordot(weights, each, 1) for each in (grams, crosses))

    # A kept row that is weaker than this takes in a fresh row, and so finds a new direction.
    floor = (weights @ energies) * 1e-4 + 1e-5 * len(kept)
    cross.diagonal().add_(floor)
    identity = torch.eye(len(gram), dtype=wide, device=gram.device)
    root = _solve(torch.linalg.cholesky_ex(torch.addcmul(gram, floor, identity))[0], identity)
    coefficients = root.T @ (root @ cross.T)
    factor = torch.linalg.cholesky_ex(torch.addmm(identity, coefficients, coefficients.T))[0]
    inverse = _solve(factor, identity)
    own, gain = inverse.to(dtype), (inverse @ coefficients).to(dtype)
    loss = _solve(factor + identity, coefficients).T.to(dtype).neg()

    after = [times_transposed(gain, new.T, own @ old) for old, new in zip(kept, fresh, strict=True)]
    triples = zip(fresh, kept, after, strict=True)
    return after, [
        DenseRows.of(times_transposed(loss, (old + now).T, new)) for new, old, now in triples
    ]


def _solve(lower: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, right, upper=False)
