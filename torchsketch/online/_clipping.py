"""Pull the few rows that are far longer than the rest towards the mean, as winsorising does.

One such row can have more variance than all others together. It would then set every feature's
unit and ridge, and the mean that later rows are centred on.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsketch.linalg._precision import cast_like, to_fp64
from torchsketch.linalg._products import stacked
from torchsketch.linalg._rows import DenseRows
from torchsketch.online._preconditioner import unit_scales
from torchsketch.stream._accumulator import Step
from torchsketch.stream._moments import Moments

# A standardised row is cut to so many times the ninth decile of its step's lengths. Even one
# Gaussian feature alone exceeds that only once in a million rows. With 8, one such row in 200 still
# raised the automatic ridge enough to cost ten points.
_LONGEST = 3
_LABEL_ROUNDING = 1e-4  # what centring in float32 may add to a 0 or a 1, with a wide margin


def clip_step(
    step: Step, before: Moments, *, center: bool, targets: bool, by_y: bool
) -> tuple[Step, list[Tensor]]:
    """Clip a step's longest rows. Returns the new step, and its columns' sums of squares.

    ``before`` are the moments of the earlier clipped rows, whose means are 0 without ``center``.
    With ``targets``, a row's y is pulled in by the same factor, so that a linear relation still
    holds, and with ``by_y`` a long y makes a row too long as well. A row of labels stays, or a
    class that lies far from the others would count for nothing.
    """
    views = [rows.dense() for rows in step.rows]
    like, centres = views[0], list(before.means)
    roots, origins = row_roots(step, like), step.origins() if center else before.means
    if center and not before.weight:  # the step's mean may lie far from all but one of its rows
        centres = list(origins)
        for index, view in enumerate(views[: 1 + targets]):
            plain = (view / roots[:, None]).nan_to_num_(0, 0, 0)
            median = plain.topk((len(view) + 1) // 2, dim=0, sorted=False).values.amin(0)
            centres[index] = origins[index] + to_fp64(median)
    shifts = (cast_like(a - b, like) for a, b in zip(origins, centres, strict=True))
    # These are copies, so the rest can work in place.
    views = [torch.addr(view, roots, shift) for view, shift in zip(views, shifts, strict=True)]

    factors = _clip_factors(views[: 1 + by_y], roots, before.scatters, step.decay)
    if targets:
        y = cast_like(centres[1], like).addcdiv(views[1], roots[:, None])
        is_label = y.amax(1) > 0.5
        is_label &= y.addcmul_(y, y, value=-1).abs_().amax(1) < _LABEL_ROUNDING
        factors[1:].masked_fill_(is_label, 1)
        factors = factors.amin(0, keepdim=True)
        views[1].mul_(factors.masked_fill(is_label, 1).T)
    views[0].mul_(factors.T)
    if center:  # as in stream/_centring.py, but with no weight or row read from the device
        share = step.weight / step.after.weight
        gaps = [(roots / step.weight) @ view for view in views]
        for view, gap in zip(views, gaps, strict=True):
            view.addr_(roots, gap, alpha=max(1 - share, 0) ** 0.5 - 1)
        centres = [c.add(to_fp64(gap), alpha=share) for c, gap in zip(centres, gaps, strict=True)]
    rows = tuple(map(DenseRows, views))
    squares = [to_fp64(one.column_squares()) for one in rows]
    pairs = zip(squares, before.scatters, strict=True)
    scatters = tuple(new.add(old, alpha=step.decay) for new, old in pairs)
    after = replace(step.after, means=tuple(centres), scatters=scatters)
    return step._replace(rows=rows, before=before, after=after, joined=None), squares


def row_roots(step: Step, like: Tensor) -> Tensor:
    """The roots of the weights of the step's rows, in the dtype of ``like``."""
    if step.roots is None:
        return like.new_ones(step.rows[0].shape[0])
    return cast_like(step.roots, like)


def _clip_factors(
    views: Sequence[Tensor], roots: Tensor, scatters: Sequence[Tensor], decay: float
) -> Tensor:
    """The ``(views, rows)`` factors that clip weighted rows, after rows with these ``scatters``."""
    squares, factors = [view.square() for view in views], roots.new_ones(len(views), len(roots))
    for _ in range(2):  # in the first round a huge row still sets the units
        found = []
        for own, scatter, shares in zip(squares, scatters, factors.square(), strict=False):
            units = unit_scales(to_fp64(shares @ own).add_(scatter, alpha=decay), own.dtype)
            found.append(own @ cast_like(units.square_(), own))
        # Forgetting may have underflowed a root.
        lengths = (stacked(found).sqrt_() / roots).nan_to_num_(0, 0, 0)
        limits = _LONGEST * lengths.sort().values[:, (len(roots) - 1) * 9 // 10, None]
        factors = (limits / lengths).clamp_max_(1).masked_fill_(limits == 0, 1)
    return factors
