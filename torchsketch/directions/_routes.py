"""Which way FD and COD take their next step, and whether a power step was good enough to keep.

The choice is made from the step before, so that it costs no device synchronisation.
"""

import math
from typing import NamedTuple

from torchsketch.directions._power import Diagnostics
from torchsketch.directions._shrink import weaker_half
from torchsketch.linalg._precision import Floats

# These numbers are saved.
SVD = 0  # a shrink by SVD
SHARED = 1  # a power step whose loss is bounded from the fresh rows' Gram matrices
EXPLICIT = 2  # one that forms the residual, which is too small to be told from their rounding
LOW_RANK = 3  # one that forms it and finds only rounding, because the rank fits
INTERLEAVED = 4  # as SHARED, with the rows dealt to the blocks in turn, for a tighter bound
LONG = 5  # as INTERLEAVED, with blocks twice as long, which is tighter and slower still
POWER = (SHARED, EXPLICIT, LOW_RANK, INTERLEAVED, LONG)

LOW_RANK_BLOCK = 16  # rows. A loose bound of rounding noise will do, so short, cheap blocks serve.

_INTERLEAVE_FROM, _LONG_FROM = 0.5, 0.75
_NOVELTY = 2
_SETTLED = 8
_FEW = 3
_SKEW = 1
_SKEW2 = 8
_HYST = 2
_BACK = 0.75
_ROUNDING = 64
_RESOLVED = 2**12


class Budget(NamedTuple):
    """A sketch's error bound and slack before a step, after ageing."""

    size: int
    eps: float
    error_bound: float
    slack: float | None  # negative for a debt. None under shrink="none", which keeps no invariant.

    def owed(self, threshold: float) -> float:
        return threshold * self.size / 2

    def falls_short(self, threshold: float) -> bool:
        return self.slack is not None and self.slack < self.owed(threshold)

    def may_borrow(self, blocks: float) -> bool:
        """Whether a step of so many blocks is likely enough to need its credit to compute it."""
        return self.falls_short(self.error_bound * min(1, blocks / 8))

    def slack_after(self, threshold: float, removed: float) -> float:
        return 0.0 if self.slack is None else self.slack + removed - self.owed(threshold)

    def tolerates(self, threshold: float, peak: float, weakest: float) -> bool:
        """Whether a loss is too small to hide a new direction that the eigenproblem would keep.

        ``peak`` is the most that one block added to ``threshold``. The blocks' losses point
        different ways, so together they are near the geometric mean of the two.
        """
        loss = math.sqrt(peak * threshold)
        # With no slack, shrinks wear the weakest value down, so the bound is the better yardstick.
        worn = self.falls_short(threshold)
        return loss <= _NOVELTY * weakest or (worn and loss <= self.error_bound / _SETTLED)


def assess(route: int, found: Diagnostics, budget: Budget) -> tuple[bool, int]:
    """Whether to keep a step, and the route for the next one, or else for another try."""
    eps, explicit = budget.eps, route in (EXPLICIT, LOW_RANK)
    if not math.isfinite(sum(found)):
        return False, SVD
    if explicit and found.outside <= (_ROUNDING * eps) ** 2:
        # Both lost terms are rounding here, unless M is nearly singular and magnifies the second.
        return (True, LOW_RANK) if found.skew <= _SKEW2 * found.residual else (False, SVD)
    if route == LOW_RANK or (not explicit and found.outside < _RESOLVED * eps):
        return False, EXPLICIT
    debt = -budget.slack_after(found.threshold, found.removed)
    few = found.removed < found.residual * min(_FEW, budget.size / 4)
    good = (
        found.skew <= found.residual * _SKEW
        and budget.tolerates(found.threshold, found.peak, found.weakest)
        and not (debt > 0 and few)
    )
    if not good:
        return False, SVD
    if debt > found.credit:
        return False, LONG if route in (SHARED, INTERLEAVED) else SVD
    resolved = found.outside >= _HYST * _RESOLVED * eps
    return True, _tight_enough(debt, found.credit) if resolved else EXPLICIT


def after_shrink(threshold: float, blocks: int, values: Floats, budget: Budget) -> int:
    """The route after so many ``blocks`` added ``threshold`` to the bound, leaving ``values``."""
    if max(threshold, values[-1]) <= budget.eps * values.sum():
        return LOW_RANK
    debt, credit = -budget.slack_after(threshold, 0.0), weaker_half(values, budget.size)
    if debt <= credit * _BACK and budget.tolerates(threshold, threshold / blocks, values[-1]):
        return _tight_enough(debt, credit)
    return SVD


def _tight_enough(debt: float, credit: float) -> int:
    """The more of the credit is in use, the more time goes into a tight bound."""
    if debt > _LONG_FROM * credit:
        return LONG
    return INTERLEAVED if debt > _INTERLEAVE_FROM * credit else SHARED
