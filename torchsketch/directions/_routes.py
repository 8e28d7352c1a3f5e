"""Which way FD and COD take their next step, and whether a power step was good enough to keep.

The choice is made from the step before, so that it costs no device synchronisation.
"""

import math
from typing import NamedTuple

from torchsketch.directions._power import Diagnostics
from torchsketch.linalg._precision import Floats

# These numbers are saved.
SVD = 0  # a shrink by SVD
SHARED = 1  # a power step whose loss is bounded from the fresh rows' Gram matrices
EXPLICIT = 2  # one that forms the residual, which is too small to be told from their rounding
LOW_RANK = 3  # one that forms it and finds only rounding, because the rank fits
POWER = (SHARED, EXPLICIT, LOW_RANK)

LOW_RANK_BLOCK = 16  # rows. A loose bound of rounding noise will do, so short, cheap blocks serve.

# When a power step is redone by SVD. These were chosen to keep the error within 1.25 times and the
# bound within 1.5 times those of SVD steps, on the streams of tests/directions/test_power.py.
_NOVELTY = 2  # the loss over the weakest kept value, above which it may hide a new direction
_SKEW = 1  # the second lost term over the first
# In machine epsilons:
_ROUNDING = 64  # a residual below this share of the rows' length is rounding
_RESOLVED = 2**12  # above this share of their energy, a Gram's margin is a few percent of it


class Budget(NamedTuple):
    """A sketch's error bound and slack before a step, after ageing."""

    size: int
    eps: float
    error_bound: float
    slack: float | None  # None under shrink="none", which keeps no invariant
    lowers: bool  # whether a power step may lower the kept values when the slack runs out

    def owed(self, threshold: float) -> float:
        return threshold * self.size / 2

    def falls_short(self, threshold: float) -> bool:
        return self.slack is not None and self.slack < self.owed(threshold)

    def slack_after(self, found: Diagnostics) -> float:
        if self.slack is None:
            return 0.0
        return self.slack + found.removed - self.owed(found.threshold)

    def tolerates(self, threshold: float, peak: float, weakest: float) -> bool:
        """Whether a loss is too small to hide a new direction that the eigenproblem would keep.

        ``peak`` is the most that one block added to ``threshold``. The blocks' losses point
        different ways, so together they are near the geometric mean of the two.
        """
        loss = math.sqrt(peak * threshold)
        # Lowering wears the weakest value down, so then the loss is compared with the bound.
        lowering = self.lowers and self.falls_short(threshold)
        return loss <= _NOVELTY * weakest or (lowering and loss <= self.error_bound / 8)


def may_lower(size: int, n_rows: int, error_bound: float, slack: float) -> bool:
    """Whether a power step may reduce the kept singular values to maintain the bound.

    There is no need if the slack covers an eighth of the bound for each block of the step. A step
    of under one block needs so much for its rows that it would wear the kept values away.
    """
    blocks = n_rows / (2 * size)
    return blocks >= 1 and slack < error_bound * size / 2 * min(1, blocks / 8)


def assess(route: int, found: Diagnostics, budget: Budget) -> tuple[bool, int]:
    """Whether to keep a step, and the route for the next one, or else for another try."""
    eps = budget.eps
    if not math.isfinite(sum(found)):
        return False, SVD
    if route != SHARED and found.outside <= (_ROUNDING * eps) ** 2:
        # Both lost terms are rounding here, unless M is nearly singular and magnifies the second.
        return (True, LOW_RANK) if found.skew <= 8 * _SKEW * found.residual else (False, SVD)
    if route == LOW_RANK or (route == SHARED and found.outside < _RESOLVED * eps):
        return False, EXPLICIT
    # Lowering every value would be a poor way to make room for one or two new directions.
    lowered = budget.lowers and budget.falls_short(found.residual)
    few = found.frobenius < found.residual * min(3, budget.size / 4)
    good = (
        budget.slack_after(found) >= 0
        and found.skew <= found.residual * _SKEW
        and budget.tolerates(found.threshold, found.peak, found.weakest)
        and not (lowered and few)
    )
    if not good:
        return False, SVD
    return True, SHARED if found.outside >= 2 * _RESOLVED * eps else EXPLICIT


def after_shrink(threshold: float, blocks: int, values: Floats, budget: Budget) -> int:
    """The route after so many ``blocks`` added ``threshold`` to the bound, leaving ``values``."""
    if max(threshold, values[-1]) <= budget.eps * values.sum():
        return LOW_RANK
    payable = budget.lowers or not budget.falls_short(threshold)
    return (
        SHARED if payable and budget.tolerates(threshold, threshold / blocks, values[-1]) else SVD
    )
