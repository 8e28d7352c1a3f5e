"""The shrink of Frequent Directions (one view) and Co-occurring Directions (two views).

A view's buffer is its ``size`` kept rows above some fresh rows. For buffers X and Y, a shrink takes
the SVD of XᵀY, drops all but the ``size`` largest values and lowers those by a rule. The new kept
rows are the singular vectors times the roots of their new values. For one view, Y is X.

This is the algorithm as the papers state it. ``_gram.py`` finds the same SVD faster, and
``_power.py`` mostly does without one. docs/reference/guarantees.md has the proofs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchsketch.linalg._precision import Floats, from_host, to_fp64, to_host
from torchsketch.linalg._rows import DenseRows
from torchsketch.linalg._solvers import product_svd_by_qr
from torchsketch.stream._schedule import STEP_ROWS


class Cut(NamedTuple):
    """What a shrink does to a spectrum."""

    kept: Floats  # the new values of the leading directions
    threshold: float  # δ: no direction lost more than this
    slack: float  # the adaptive rule's S − M − Δ·size/2, which is negative for a debt


Rule = Callable[[Floats, float], Cut]  # from a spectrum and the mass of the buffer that has it
Shrunk = tuple[tuple[DenseRows, ...], Cut]  # each view's new kept rows, and their spectrum


def longest_shrink(size: int) -> int:
    """The most fresh rows for one SVD, and the length of a block in a power step.

    Twice the size gives a tighter certificate than the size itself. Beyond that, their Gram matrix
    costs more than is saved.
    """
    return max(2 * size, STEP_ROWS)


def shrink(kept: Sequence[DenseRows], fresh: Sequence[DenseRows], rule: Rule) -> Shrunk:
    """Shrink by QR and SVD: lines 8 to 19 of Algorithm 2 in Mroueh, Marcheret and Goel (2017)."""
    buffers = [old.above(new).matrix for old, new in zip(kept, fresh, strict=True)]
    # Solvers can fail to converge on mostly-zero matrices.
    occupied = buffers[0].any(dim=1) & buffers[-1].any(dim=1)
    buffers = [to_fp64(buffer[occupied]) for buffer in buffers]

    left, values, right = product_svd_by_qr(buffers[0], buffers[-1])
    mass = buffers[0].norm(dim=1) @ buffers[-1].norm(dim=1)
    cut = rule(to_host(values), float(mass))
    lengths = from_host(cut.kept, values.device, values.dtype).sqrt()

    pairs = zip(kept, (left, right), strict=False)
    return tuple(old.refilled((v[:, : len(lengths)] * lengths).T) for old, v in pairs), cut


def cut_spectrum(values: Floats, mass: float, size: int, rule: str, slack: float) -> Cut:
    """Drop all but the ``size`` largest of the sorted ``values``, and lower those by ``rule``.

    ``mass`` is Σ‖xᵢ‖‖yᵢ‖ over the rows of the buffer, which is at least the sum of the values.
    """
    kept, dropped = values[:size], values[size:]
    threshold = float(dropped[0]) if len(dropped) else 0.0
    if rule == "none":
        return Cut(kept, threshold, 0.0)
    if rule == "full":
        return Cut(kept - threshold, threshold, 0.0)
    # Each δ added to the bound costs δ·size/2 of mass. What the drop removes and any slack count
    # first. The smallest kept values give up the rest, at most δ each, so no debt grows.
    half = size / 2
    balance = slack + max(mass - float(kept.sum()), float(dropped.sum())) - threshold * half
    owed, smaller = min(slack, 0.0) - balance, np.arange(len(kept))[::-1]
    lowered = kept - np.clip(owed - threshold * smaller, 0, threshold)
    after = max(balance, min(slack, 0.0))
    # A debt from power steps must stay covered by the weaker half. If it does not, each value of
    # the stronger half gives up an equal share, and no weaker one may stay above them.
    if slack < 0 < threshold and (uncovered := -balance - weaker_half(kept, size)) > 0:
        ceiling = np.maximum(kept, kept[(size - 1) // 2]) - min(uncovered / half, threshold)
        lowered = np.minimum(lowered, ceiling)
        after = balance + float((kept - lowered).sum())
    return Cut(lowered, threshold, after)


def weaker_half(values: Floats, size: int) -> float:
    """The sum of the sorted ``values`` after the first ``size/2``. A middle one counts half."""
    return float(values @ np.clip(np.arange(1, len(values) + 1) - size / 2, 0, 1))
