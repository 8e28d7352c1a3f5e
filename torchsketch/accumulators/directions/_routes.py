"""Which way FD and COD take their next step, and whether a power step was good enough to keep.

The choice is made from the step before, so that it costs no device synchronisation.
"""

import math
from typing import NamedTuple

from torchsketch.accumulators.directions._bounds import Diagnostics
from torchsketch.accumulators.directions._shrink import weaker_half
from torchsketch.linalg._precision import Floats

# These numbers are saved. Any other stands for SHARED.
SVD = 0  # a shrink by SVD
SHARED = 1  # a power step whose loss is bounded from the fresh rows' Gram matrices
EXPLICIT = 2  # one that forms the residual, which is too small to be told from their rounding
LOW_RANK = 3  # one that forms it and finds only rounding, because the rank fits
LONG = 5  # as SHARED, with blocks twice as long, which gives a tighter bound in more time

_LOW_RANK_BLOCK = 16  # rows. A loose bound of rounding noise will do, so short, cheap blocks serve.

# Each figure below is the worst effect of switching one test off. "Tokens" are those of
# benchmarks.accuracy at size 64, and the other streams are those of test_power.py.
# The values themselves are round numbers, not optima.

# The share of the credit in use from which a step takes the route LONG. Without it, the credit runs
# out on tokens in batches of 256: a third of the steps take the SVD, and the top values are 1% low.
_LONG_FROM = 0.75
# A loss over this many times the weakest kept value may hide a new direction. Without this test,
# the error is up to nine times as large.
_NOVELTY = 2
# With no slack, a step may lose this share of the bound. Without that allowance, tokens in batches
# of 1,024 never leave the SVD. With an eighth, the layers of benchmarks.tracker take it for their
# first six steps in place of two, and end no more accurate.
_BLOCK_SHARE = 1 / 2
# A step that loses fewer directions than this may not borrow, since the SVD can make room for them.
# Without this rule, the error is twice as large when a new direction comes in small doses.
_FEW = 3
# A refused try costs about half of a step by SVD, so tries this far apart add 3% to those steps.
_LONGEST_GAP = 16
# These two are in machine epsilons, and follow from the rounding. Without either, streams of low or
# nearly low rank fall back on the SVD.
_ROUNDING = 64  # a residual below this share of the rows' length is rounding: the rank fits
_RESOLVED = 2**12  # below this share of their energy, a Gram's margin is too much of a residual


class Budget(NamedTuple):
    """A sketch's error bound and slack before a step, after ageing."""

    size: int
    eps: float
    error_bound: float
    slack: float | None  # negative for a debt. None under shrink="none", which keeps no invariant.

    def owed(self, threshold: float) -> float:
        """The mass that a step has to remove to pay for adding ``threshold`` to the bound."""
        return threshold * self.size / 2

    def is_rounding(self, found: Diagnostics) -> bool:
        """Whether a step's explicit residual is only rounding, which shows that the rank fits."""
        return found.outside <= (_ROUNDING * self.eps) ** 2

    def slack_after(self, threshold: float, removed: float) -> float:
        """The slack after a step that adds ``threshold`` to the bound and removes that mass."""
        return 0.0 if self.slack is None else self.slack + removed - self.owed(threshold)

    def tolerates(self, threshold: float, peak: float, weakest: float) -> bool:
        """Whether a loss is too small to hide a new direction that the eigenproblem would keep.

        ``peak`` is the most that one block added to ``threshold``. The blocks' losses point
        different ways, so together they are near the geometric mean of the two.
        """
        loss = math.sqrt(peak * threshold)
        # With no slack, shrinks wear the weakest value down, so the bound is the better yardstick.
        worn = self.slack is not None and self.slack < self.owed(threshold)
        return loss <= _NOVELTY * weakest or (worn and loss <= self.error_bound * _BLOCK_SHARE)


def block_count(route: int, n_rows: int, length: int) -> int:
    """How many blocks bound a step's loss, if a block usually has ``length`` rows."""
    return max(1, n_rows // {LOW_RANK: _LOW_RANK_BLOCK, LONG: 2 * length}.get(route, length))


def is_explicit(route: int) -> bool:
    """Whether a power step on this route forms its residual."""
    return route in (EXPLICIT, LOW_RANK)


def assess(route: int, found: Diagnostics, budget: Budget) -> tuple[bool, int]:
    """Decide whether to keep a power step, and choose the route of the next step or the retry."""
    if not math.isfinite(sum(found)):
        return False, SVD
    if is_explicit(route) and budget.is_rounding(found):
        return True, LOW_RANK
    resolved = found.outside >= _RESOLVED * budget.eps
    if route == LOW_RANK or not (is_explicit(route) or resolved):
        return False, EXPLICIT
    debt = -budget.slack_after(found.threshold, found.removed)
    few = found.removed < found.threshold * min(_FEW, budget.size / 4)
    if not budget.tolerates(found.threshold, found.peak, found.weakest) or (debt > 0 and few):
        return False, SVD
    if debt > found.credit:
        # Blocks twice as long can at best halve the threshold.
        in_reach = debt - budget.owed(found.threshold) / 2 <= found.credit
        return False, LONG if in_reach and route not in (LONG, EXPLICIT) else SVD
    if not resolved:
        return True, EXPLICIT
    return True, LONG if debt > _LONG_FROM * found.credit else SHARED


def is_time_to_retry(misses: int) -> bool:
    """Whether to try a power step, when the last ``misses`` steps from a refused one took the SVD.

    Rows that keep bringing new directions, as each text does in a language model, have every try
    refused. So the gaps between tries double, up to ``_LONGEST_GAP``.
    """
    return misses.bit_count() <= 1 or misses % _LONGEST_GAP == 0


def after_shrink(threshold: float, blocks: int, values: Floats, budget: Budget) -> int:
    """Choose the route after SVD shrinks that added ``threshold`` and left these ``values``."""
    if max(threshold, values[-1]) <= budget.eps * values.sum():
        return LOW_RANK
    if not budget.tolerates(threshold, threshold / blocks, values[-1]):
        return SVD
    # Near the limit only long blocks have a chance, since a power step's δ is above a shrink's.
    near = -budget.slack_after(0.0, 0.0) > _LONG_FROM * weaker_half(values, budget.size)
    return SHARED if not near else LONG if blocks > 1 else SVD
