"""Which way FD and COD take their next step, and whether a power step was good enough to keep.

The choice is made from the step before, so that it costs no wait for the device.
"""

import math
from typing import NamedTuple

from torchsketch.linalg._power import Evidence
from torchsketch.linalg._precision import Floats

# These numbers are saved.
EIGEN = 0  # a shrink by the eigenproblem
SHARED = 1  # a power step whose loss is bounded from the fresh rows' Gram matrices
EXPLICIT = 2  # one that forms the residual, which is too small to be told from their rounding
FITS = 3  # one that forms it and finds only rounding, because the rank fits
POWER = (SHARED, EXPLICIT, FITS)

FITTING_BLOCK = 16  # a loose bound of rounding will do, so its blocks are short and cheap

_NOVELTY = 2  # a loss of more than so many weakest values may hide a new direction
_SKEW = 1  # the most that the second lost term may add, over the first
_ROUNDING = 64  # a residual within so many epsilons of the rows' length is rounding
_RESOLVED = 2**12  # a share of so many epsilons of their energy stands clear of a Gram's margin


class Account(NamedTuple):
    """Where a sketch stands before a step, after ageing."""

    size: int
    eps: float
    error_bound: float
    slack: float | None  # None if the rule owes nothing
    lowers: bool  # whether a power step may lower the kept values when the slack runs out

    def owed(self, threshold: float) -> float:
        return threshold * self.size / 2

    def is_short_of(self, threshold: float) -> bool:
        return self.slack is not None and self.slack < self.owed(threshold)

    def slack_after(self, found: Evidence) -> float:
        if self.slack is None:
            return 0.0
        return self.slack + found.removed - self.owed(found.threshold)

    def tolerates(self, threshold: float, peak: float, weakest: float) -> bool:
        """Whether a loss is too small to hide a new direction that the eigenproblem would keep.

        ``peak`` is the most that one block added to ``threshold``. The blocks' losses point
        different ways, so together they are near the geometric mean of the two.
        """
        loss = math.sqrt(peak * threshold)
        # While values are being lowered, the weakest say little. The bound has a steadier scale.
        lowering = self.lowers and self.is_short_of(threshold)
        return loss <= _NOVELTY * weakest or (lowering and loss <= self.error_bound / 8)


def may_lower(size: int, n_rows: int, error_bound: float, slack: float) -> bool:
    """Not if the slack is ample, and not in a short step.

    Ample is enough for an eighth of the bound for each block of the step, or for all of it. A short
    step owes so much for its rows that equal shares would wear the kept values away.
    """
    blocks = n_rows / (2 * size)
    return blocks >= 1 and slack < error_bound * size / 2 * min(1, blocks / 8)


def judge(route: int, found: Evidence, account: Account) -> tuple[bool, int]:
    """Whether to keep a step, and the route for the next one, or else for another try."""
    eps = account.eps
    if not math.isfinite(sum(found)):
        return False, EIGEN
    if route != SHARED and found.outside <= (_ROUNDING * eps) ** 2:
        # Both lost terms are rounding here, unless M is nearly singular and magnifies the second.
        return (True, FITS) if found.skew <= 8 * _SKEW * found.residual else (False, EIGEN)
    if route == FITS or (route == SHARED and found.outside < _RESOLVED * eps):
        return False, EXPLICIT
    # Lowering every value would be a poor way to make room for one or two new directions.
    lowered = account.lowers and account.is_short_of(found.residual)
    few = found.tail < found.residual * min(3, account.size / 4)
    good = (
        account.slack_after(found) >= 0
        and found.skew <= found.residual * _SKEW
        and account.tolerates(found.threshold, found.peak, found.weakest)
        and not (lowered and few)
    )
    if not good:
        return False, EIGEN
    return True, SHARED if found.outside >= 2 * _RESOLVED * eps else EXPLICIT


def after_shrink(threshold: float, blocks: int, values: Floats, account: Account) -> int:
    """The route after so many ``blocks`` added ``threshold`` to the bound, leaving ``values``."""
    if max(threshold, values[-1]) <= account.eps * values.sum():
        return FITS
    payable = account.lowers or not account.is_short_of(threshold)
    return (
        SHARED
        if payable and account.tolerates(threshold, threshold / blocks, values[-1])
        else EIGEN
    )
