"""Effective rank from a tail, whose buckets are too few to show the spectrum directly.

Hashing acts on a spectrum as a ridge does (LeJeune et al., 2024). Let f(z) = Σ h/(h + z) for the
eigenvalues h of m buckets of n rows. Then the true eigenvalues λ have Σ λ/(λ + γ) ≈ f(z) at
γ = z·(1 − f/n)/(1 − f/m), as long as f is below m. Folding the columns adds a like factor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch.accumulators._hashing import BUCKETS
from torchsketch.accumulators._tail import Tail
from torchsketch.linalg._precision import Floats, to_fp64, to_host
from torchsketch.linalg._products import gram
from torchsketch.monitors._spectra import Range, entropy_rank

RANK_ACCURACY = 0.2  # promised when the rank is more than the buckets can show

# With these, the ranks in benchmarks.monitors are within 6% of exact.
_PER_DECADE = 8  # points in the grid of eigenvalues
_SATURATED = 0.97  # the share of the buckets up to which f can be trusted
_NOISE = 0.002  # the relative error of f


class Hashing(NamedTuple):
    """A hashing of ``items`` rows or columns into ``sums`` buckets."""

    items: float
    sums: int

    def stretch(self, counts: Floats) -> Floats:
        """The factor γ/z by which hashing raises a ridge, at these degrees of freedom f."""
        return (1 - counts / max(self.items, self.sums)) / (1 - counts / self.sums)


def rank_from_tail(
    tail: Tail, view: int, rows: float, most: int, leading: Sequence[float] | Floats = ()
) -> Range:
    """Estimate a view's effective rank, and its range, from its hashed rows.

    ``rows`` is the effective number of rows, and ``most`` an upper bound of the rank. ``leading``
    are the largest eigenvalues of XᵀX, where they are known more accurately.
    """
    stacked, width, n_kept = to_fp64(tail.rows(view)), tail.widths[view], len(tail.kept[0])
    values = _gram_eigenvalues(stacked)[::-1]
    if tail.count > BUCKETS or width > tail.folding.most:
        values[: len(leading)] = leading
    # Rounding of the rows, and then of their Gram matrix.
    noise = (8 * torch.finfo(tail.kept[0].dtype).eps) ** 2 + 2.0**-48
    found = _unhashed_rank(
        values[values > noise * values.sum()],
        _gram_eigenvalues(stacked[:n_kept]).clip(0),
        Hashing(rows, BUCKETS) if tail.count > BUCKETS else None,
        # A column is in both folds, so it collides as if it were one of twice as many.
        Hashing(2 * width, stacked.shape[1]) if width > tail.folding.most else None,
        most,
    )
    # The theory assumes rows of similar length. If a few long ones carry the rank, they collide
    # more often than it predicts, so the range is widened.
    squares = to_host(stacked[n_kept:].square().sum(1))
    long = squares.sum() ** 2 / max(squares @ squares, np.finfo(squares.dtype).tiny)
    few = BUCKETS / 8 < long < min(BUCKETS / 2, 2 * found.value)
    if few and min(tail.count, rows) > BUCKETS:
        return found._replace(high=found.high * (1 + 2 * long / BUCKETS))
    return found


def _unhashed_rank(
    values: Floats, kept: Floats, rows: Hashing | None, columns: Hashing | None, most: int
) -> Range:
    """The effective rank of the spectrum before hashing, and its range over the spectra that fit.

    ``values`` are the positive eigenvalues of the buckets and the rows that were kept whole, and
    ``kept`` those of the latter alone. ``rows`` is None if no two share a bucket, and ``columns``
    if they were not folded. ``most`` is an upper bound of the true rank.
    """
    values = values[:most]
    if not len(values) or (rows is None and columns is None):
        return Range(*[entropy_rank(values)] * 3)
    values, kept = values / values.max(), kept / values.max()
    ridges = _log_grid(values.min() / 100, 100)[::2]
    counts = _freedom(values, ridges)
    hashed = (counts - _freedom(kept, ridges)).clip(0)
    for hashing, seen in ((rows, hashed), (columns, counts)):
        if hashing is not None:
            trusted = seen < _SATURATED * hashing.sums
            ridges = ridges * np.where(trusted, hashing.stretch(seen * trusted), np.nan)
    counts, ridges = counts[ridges > 0], ridges[ridges > 0]

    # The unknowns are how many eigenvalues lie at each point of a grid that starts at 0.
    grid = np.concatenate([[0], _log_grid(ridges.min() / 1000, 1.5)])
    noise = _NOISE * (counts + counts**0.5)
    adding_up = np.full(len(grid), 1e3 / most)  # to `most`, with a large weight
    system = np.vstack([grid / (grid + ridges[:, None]) / noise[:, None], adding_up])
    wanted = np.append(counts / noise, 1e3)
    roots = np.sqrt(grid) / np.sqrt(values).sum()
    ranks = []
    for sign in (-1, 1):
        # The extra row adds a linear penalty on Σ√λ, of either sign.
        penalised = np.vstack([system, roots / 100]), np.append(wanted, 100 * sign)
        fitted = _nonnegative_solution(*penalised)
        ranks.append(entropy_rank(grid, fitted))
    return Range(float(np.sqrt(ranks[0] * ranks[1])), min(ranks), max(ranks))


def _gram_eigenvalues(rows: Tensor) -> Floats:
    return to_host(torch.linalg.eigvalsh(gram(rows if len(rows) <= rows.shape[1] else rows.T)))


def _log_grid(least: float, most: float) -> Floats:
    return np.geomspace(least, most, int(_PER_DECADE * np.log10(most / least)) + 2)


def _freedom(values: Floats, ridges: Floats) -> Floats:
    """The degrees of freedom Σ λ/(λ + ridge) of the eigenvalues ``values``, for each ridge."""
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
