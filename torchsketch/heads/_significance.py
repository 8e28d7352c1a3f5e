"""The chance that unrelated scores correlate as much as those observed."""

import math


def correlation_p_value(correlation: float, n_rows: int) -> float:
    """P(r ≥ correlation) for Pearson's r of so many independent rows, if one side is Gaussian.

    (1 − r)/2 then follows a beta distribution with both parameters n/2 − 1.
    """
    if math.isnan(correlation):
        return math.nan
    tail = _symmetric_beta(n_rows / 2 - 1, (1 - abs(correlation)) / 2)
    return tail if correlation >= 0 else 1 - tail


def _symmetric_beta(a: float, x: float) -> float:
    """The regularised incomplete beta function I_x(a, a), for x up to a half. torch has none.

    It sums the hypergeometric series of DLMF 8.17.8, whose terms are positive and fall.
    """
    if x <= 0:
        return 0.0
    total, term, count = 0.0, 1.0, 0
    while term > 1e-17 * total:
        total += term
        term *= x * (2 * a + count) / (a + 1 + count)
        count += 1
    log_beta = 2 * math.lgamma(a) - math.lgamma(2 * a)
    return total * math.exp(a * math.log(x * (1 - x)) - log_beta) / a
