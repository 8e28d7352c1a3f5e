"""Effective rank, and the spectrum of rows that were hashed into too few buckets to show it.

Hashing acts on a spectrum as a ridge does (LeJeune et al., 2024). Let f(z) = Σ h/(h + z) for the
eigenvalues h of m buckets of n rows. Then the true eigenvalues λ have Σ λ/(λ + γ) ≈ f(z) at
γ = z·(1 − f/n)/(1 − f/m), as long as f is below m. Folding the columns adds a like factor.
"""

from typing import NamedTuple

import numpy as np

from torchsketch.linalg._precision import Floats

_PER_DECADE = 8
_SATURATED = 0.97  # the share of the buckets up to which f can be trusted
_NOISE = 0.002  # the relative error of f


class Range(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def error(self) -> float:
        """The furthest that the truth can be from the value."""
        return max(self.high - self.value, self.value - self.low)

    def is_within(self, share: float) -> bool:
        return self.high * (1 - share) <= self.value <= self.low * (1 + share)


class Hashing(NamedTuple):
    """So many things were added into so many sums."""

    things: float
    sums: int

    def stretch(self, counts: Floats) -> Floats:
        """γ/z."""
        return (1 - counts / max(self.things, self.sums)) / (1 - counts / self.sums)


def rankme(values: Floats, counts: Floats | float = 1.0) -> float:
    """exp of the entropy of the roots of eigenvalues, each taken so many times."""
    roots = np.sqrt(values)
    if not (total := (counts * roots).sum()) > 0:
        return 0.0
    shares = roots / total
    return float(np.exp(-(counts * shares * np.log(np.where(shares > 0, shares, 1))).sum()))


def unhashed_rank(
    values: Floats, kept: Floats, rows: Hashing | None, columns: Hashing | None, most: int
) -> Range:
    """:func:`rankme` of the true spectrum, and how far it can move and still fit.

    Args:
        values: The positive eigenvalues of the buckets together with the rows that were kept whole.
        kept: Those of the kept rows alone.
        rows: None if no two rows share a bucket.
        columns: None if they are not folded.
        most: An upper bound of the true rank.
    """
    values = values[:most]
    if not len(values) or (rows is None and columns is None):
        return Range(*[rankme(values)] * 3)
    values, kept = values / values.max(), kept / values.max()
    ridges = _grid(values.min() / 100, 100)[::2]
    counts = _counts(values, ridges)
    hashed = (counts - _counts(kept, ridges)).clip(0)
    for hashing, seen in ((rows, hashed), (columns, counts)):
        if hashing is not None:
            trusted = seen < _SATURATED * hashing.sums
            ridges = ridges * np.where(trusted, hashing.stretch(seen * trusted), np.nan)
    counts, ridges = counts[ridges > 0], ridges[ridges > 0]

    # The unknowns are how many eigenvalues lie at each point of a grid that starts at 0.
    grid = np.concatenate([[0], _grid(ridges.min() / 1000, 1.5)])
    noise = _NOISE * (counts + counts**0.5)
    adding_up = np.full(len(grid), 1e3 / most)  # to `most`, with a large weight
    system = np.vstack([grid / (grid + ridges[:, None]) / noise[:, None], adding_up])
    wanted = np.append(counts / noise, 1e3)
    roots = np.sqrt(grid) / np.sqrt(values).sum()
    ranks = []
    for pull in (-1, 1):  # on the sum of the roots, downward and upward
        # A far target with a small weight is a constant pull.
        fitted = _nonnegative_solution(
            np.vstack([system, roots / 100]), np.append(wanted, 100 * pull)
        )
        ranks.append(rankme(grid, fitted))
    return Range(float(np.sqrt(ranks[0] * ranks[1])), min(ranks), max(ranks))


def _grid(least: float, most: float) -> Floats:
    return np.geomspace(least, most, int(_PER_DECADE * np.log10(most / least)) + 2)


def _counts(values: Floats, ridges: Floats) -> Floats:
    return (values / (values + ridges[:, None])).sum(1)


def _nonnegative_solution(system: Floats, wanted: Floats) -> Floats:
    """Least squares under x ≥ 0, by the active sets of Lawson and Hanson (1974)."""
    lengths = np.linalg.norm(system, axis=0)
    system = system / lengths
    solution, free = np.zeros(len(lengths)), np.zeros(len(lengths), bool)
    for _ in range(4 * len(lengths)):
        gradient = np.where(free, 0, system.T @ (wanted - system @ solution))
        if gradient.max() <= 1e-12 * np.linalg.norm(wanted):
            break
        free[gradient.argmax()] = True
        while True:
            trial = np.zeros_like(solution)
            trial[free] = np.linalg.lstsq(system[:, free], wanted, rcond=None)[0]
            blocked = np.flatnonzero(trial < 0)
            if not len(blocked):
                break
            steps = solution[blocked] / (solution - trial)[blocked]
            solution += steps.min() * (trial - solution)
            free[blocked[steps.argmin()]] = False
            free &= solution > 0
        solution = trial
    return solution / lengths
