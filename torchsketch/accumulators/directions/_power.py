"""A shrink with no eigenproblem: one power step from the kept rows.

With kept rows B and fresh rows A, let T hold A's coefficients on B, and R = A − TᵀB be the rest.
Whatever the T, for one view and M = I + T·Tᵀ,

    BᵀB + AᵀA = (B + T·A)ᵀ M⁻¹ (B + T·A) + Rᵀ(I + TᵀT)⁻¹R.

For two views, y's rows move first, to V = By + Tx·Ay, and Ty and Ry refer to those:

    BxᵀBy + AxᵀAy = (Bx + Ty·Rx)ᵀ V + RxᵀRy.

The first term gives the new kept rows, and the second is lost.
docs/reference/guarantees.md has the proofs.

Every tensor has a leading axis of sketches, which do not affect each other. Nothing here
synchronises the device or raises on NaN: the caller reads the diagnostics and judges each sketch.
"""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torchsketch.accumulators.directions._bounds import RowSplit, diagnostics, geometric_mean
from torchsketch.linalg._precision import Scalar, cast_like, to_fp64, widest_dtype
from torchsketch.linalg._random import uniforms
from torchsketch.linalg._solvers import cholesky, identity, lower_inverse
from torchsketch.linalg._stack import Stack

# A kept row shorter than this many epsilons of all of them together is rounding noise.
_NEGLIGIBLE = 16
_ITERATIONS = 2  # of `leading_rows`, as Halko, Martinsson and Tropp advise for a flat spectrum


def power_step(
    kept: Sequence[Stack],
    fresh: Sequence[Stack],
    decay: float,
    blocks: int,
    *,
    explicit: bool,
    fits: bool = False,
) -> tuple[list[Stack], Tensor]:
    """Take one power step. Returns the new kept rows, and each sketch's :class:`Diagnostics`.

    Args:
        kept: B for each view.
        fresh: A for each view.
        decay: What the product of ``kept`` is first scaled by.
        blocks: The loss is bounded as a sum over so many blocks of the fresh rows.
        explicit: Form R, which resolves a tiny loss. Otherwise its Gram matrices follow from
            A's, which all the blocks of a sketch share.
        fits: The rank is expected to fit, so some kept rows hold only rounding.
    """
    info, wide = torch.finfo(kept[0].like.dtype), widest_dtype(kept[0].like.device)
    grams = [rows.gram.to(wide) for rows in kept]
    squares = [gram.diagonal(dim1=1, dim2=2) for gram in grams]
    values = geometric_mean(squares) * decay
    # Rows that hold only rounding would get huge coefficients, so they are dropped. With two views,
    # rounding in one alone is of first order in the product.
    level = info.eps if fits and len(kept) == 2 else (_NEGLIGIBLE * info.eps) ** 2
    mass = values.sum(1, keepdim=True)
    pruned = values * (values <= level * mass)
    # These factors age each row, and give it the same length in both views.
    lengths = (values - pruned).sqrt_()
    scales = [(lengths / one.sqrt().clamp_min_(info.tiny)).unsqueeze(2) for one in squares]

    floor = mass * (_NEGLIGIBLE * info.eps) ** 2 + info.tiny
    first, pivots = _regress(kept[0], fresh[0], grams[0], scales[0], floor)
    if len(kept) == 1:
        # Once the kept rows have converged, T is small, so its products need no float64.
        views, new_kept = [first], [_one_view_step(first, wide if explicit else None)]
        weakest = pivots.square()
    else:
        y = kept[1].scaled(scales[1].to(first.dtype))
        second, new_kept, others = _two_view_step(first, y, fresh[1])
        views, weakest = [first, second], pivots * others
    if explicit:
        views = [view._replace(cross=None) for view in views]
    numbers = diagnostics(views, new_kept, blocks, mass[:, 0], pruned.sum(1), weakest.amin(1))
    return new_kept, numbers


def leading_rows(rows: Sequence[Stack], count: int, blocks: int) -> tuple[list[Stack], Tensor]:
    """Compress ``rows`` to ``count`` with nearly their product. Also returns the diagnostics.

    It needs no kept rows to start from. Subspace iteration (Halko, Martinsson and Tropp, 2011)
    finds an orthonormal Q for the strongest combinations of the rows, with each view scaled to the
    same energy. The result is QᵀA, and with R = A − QQᵀA the loss is RxᵀRy.
    """
    like, n = rows[0].like, len(rows[0].like)
    tiny = torch.finfo(like.dtype).tiny
    units = [one.squares().sum(1).clamp_min_(tiny).rsqrt_()[:, None, None] for one in rows]
    start = uniforms(0, n * count, like.device).view(count, n).sub_(0.5).div_(n**0.5)
    start.diagonal().add_(1)
    mix = start.to(like.dtype).expand(len(rows[0].members), -1, -1)
    for _ in range(_ITERATIONS):
        pairs = zip(rows, units, strict=True)
        image = sum(one.mixed(mix * unit).inner(one) * unit for one, unit in pairs)
        basis = torch.linalg.qr(to_fp64(cast(Tensor, image).mT)).Q
        mix = cast_like(basis.mT, like)
    found, ones = [one.mixed(mix) for one in rows], torch.ones_like(mix[..., :1])
    views = zip(found, rows, strict=True)
    fits = [RowSplit(new, ones, old, new.gram, None, mix) for new, old in views]
    zeros = mix.new_zeros(len(mix), dtype=widest_dtype(like.device))
    return found, diagnostics(fits, found, blocks, zeros, zeros, zeros)


def _regress(
    kept: Stack, fresh: Stack, gram: Tensor, scale: Tensor, floor: Tensor
) -> tuple[RowSplit, Tensor]:
    """Regress the fresh rows on the kept. Also gives each kept row's length outside the earlier."""
    dtype = kept.like.dtype
    gram = (gram * scale).mul_(scale.mT)
    cross = kept.inner(fresh) * scale.to(dtype)
    factor = _regularised_factor(gram, floor, dtype)
    inverse = lower_inverse(factor.to(dtype))
    coefficients = torch.bmm(inverse.mT, torch.bmm(inverse, cross))
    fit = RowSplit(kept, scale.to(dtype), fresh, gram.to(dtype), cross, coefficients)
    return fit, factor.diagonal(dim1=1, dim2=2)


def _one_view_step(fit: RowSplit, dtype: torch.dtype | None) -> Stack:
    """The new kept rows of FD. M is split by Cholesky, so no strong row spills into a weak one."""
    coefficients = fit.coefficients.to(dtype)
    core = torch.bmm(coefficients, coefficients.mT).to(widest_dtype(coefficients.device))
    mix = lower_inverse(cholesky(core.add_(identity(core))))
    plus = fit.kept.mixed(mix * fit.scale.mT)
    return fit.fresh.mixed(torch.bmm(mix.to(coefficients.dtype), coefficients), plus)


def _two_view_step(x: RowSplit, kept: Stack, fresh: Stack) -> tuple[RowSplit, list[Stack], Tensor]:
    """The COD step, given x's split and y's rows. Returns y's split, new rows and y's lengths."""
    dtype = x.dtype
    moved = fresh.mixed(x.coefficients, plus=kept)
    # V = L·Q, where L is unit triangular and Q has orthogonal rows. Q stands in for V, and
    # LᵀBx for Bx, so that y's regression needs no solve.
    gram = moved.gram.to(widest_dtype(moved.like.device))
    factor = _regularised_factor(gram, torch.finfo(dtype).tiny, dtype)
    lengths = factor.diagonal(dim1=1, dim2=2)
    lower = (factor / lengths[:, None]).to(dtype)
    new_y = moved.mixed(lower_inverse(lower))
    cross = new_y.inner(fresh)
    coefficients = cross / lengths.square().to(dtype)[..., None]
    mix = torch.baddbmm(lower.mT, coefficients, x.coefficients.mT, alpha=-1).mul_(x.scale.mT)
    new_x = x.fresh.mixed(coefficients, plus=x.kept.mixed(mix))
    y = RowSplit(new_y, torch.ones_like(x.scale), fresh, new_y.gram, cross, coefficients)
    return y, [new_x, new_y], lengths


def _regularised_factor(gram: Tensor, floor: Scalar, dtype: torch.dtype) -> Tensor:
    """The Cholesky factor of a Gram matrix that was computed in ``dtype``, and may be singular."""
    raised = gram.diagonal(dim1=1, dim2=2).mul(torch.finfo(dtype).eps).add_(floor)
    return cholesky(torch.addcmul(gram, raised[..., None], identity(gram)))
