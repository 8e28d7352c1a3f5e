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

# Each figure below is the worst effect of switching one test off. "Tokens" are those of
# benchmarks.accuracy at size 64, and the other streams are those of tests/directions/test_power.py.
# The values themselves are round numbers, not optima.

# The shares of the credit in use from which a step takes the routes INTERLEAVED and LONG. The CNNs
# of benchmarks.accuracy stay below the first at size 64. Without the second, the credit runs out on
# tokens in batches of 256: a third of the steps go to the SVD, and the top values are 1.1% low.
_INTERLEAVE_FROM, _LONG_FROM = 0.5, 0.75
# A loss over this many times the weakest kept value may hide a new direction. 9 times the error.
_NOVELTY = 2
# A block is expected to add at most this share of the bound. Without that allowance in `tolerates`,
# tokens in batches of 1,024 never leave the SVD, which takes over twice the time.
_BLOCK_SHARE = 1 / 8
# A step that loses fewer directions than this may not borrow, since the SVD can make room for them.
# Twice the error when a new direction comes in small doses.
_FEW = 3
# The most that the second lost term may be over the first: in general (2.5 times the error when
# a view flips its sign), and when both are rounding (1.9 times the bound with a narrow view).
_SKEW, _ROUNDING_SKEW = 1, 8
# In machine epsilons. These follow from the rounding. Without either, streams of low or nearly low
# rank fall back on the SVD.
_ROUNDING = 64  # a residual below this share of the rows' length is rounding: the rank fits
_RESOLVED = 2**12  # below this share of their energy, a Gram's margin is too much of a residual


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
        return self.falls_short(self.error_bound * min(1, blocks * _BLOCK_SHARE))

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
        return loss <= _NOVELTY * weakest or (worn and loss <= self.error_bound * _BLOCK_SHARE)


def assess(route: int, found: Diagnostics, budget: Budget) -> tuple[bool, int]:
    """Whether to keep a step, and the route for the next one, or else for another try."""
    eps, explicit = budget.eps, route in (EXPLICIT, LOW_RANK)
    if not math.isfinite(sum(found)):
        return False, SVD
    if explicit and found.outside <= (_ROUNDING * eps) ** 2:
        # Both lost terms are rounding here, unless M is nearly singular and magnifies the second.
        good = found.skew <= found.residual * _ROUNDING_SKEW
        return good, LOW_RANK if good else SVD
    resolved = found.outside >= _RESOLVED * eps
    if route == LOW_RANK or not (explicit or resolved):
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
    return True, _shared_route(debt, found.credit) if resolved else EXPLICIT


def after_shrink(threshold: float, blocks: int, values: Floats, budget: Budget) -> int:
    """The route after so many ``blocks`` added ``threshold`` to the bound, leaving ``values``."""
    if max(threshold, values[-1]) <= budget.eps * values.sum():
        return LOW_RANK
    debt, credit = -budget.slack_after(threshold, 0.0), weaker_half(values, budget.size)
    route = _shared_route(debt, credit)
    # So near the limit a power step is likely to be refused, since its δ is above a shrink's.
    good = route != LONG and budget.tolerates(threshold, threshold / blocks, values[-1])
    return route if good else SVD


def _shared_route(debt: float, credit: float) -> int:
    """The more of the credit is in use, the more time goes into a tight bound."""
    if debt > _LONG_FROM * credit:
        return LONG
    return INTERLEAVED if debt > _INTERLEAVE_FROM * credit else SHARED
