"""What a view's own block, its bound and its exact trace say about the whole spectrum."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.heads._components import find_components
from torchsketch.heads._covariances import Covariances
from torchsketch.linalg._metric import rounding_level
from torchsketch.linalg._precision import Floats, to_host

# Remedies, for the warnings.
LARGER = "Raise `size`, or use an exact MomentSketch(None)."
WIDER = "Its weak directions are lost in rounding. Use dtype=torch.float64."


class Range(NamedTuple):
    """An estimate, and the interval in which the true value lies."""

    value: float
    low: float
    high: float

    @property
    def error(self) -> float:
        """The furthest that the truth can be from the value."""
        return max(self.high - self.value, self.value - self.low)

    def is_within(self, share: float) -> bool:
        """Whether the value is within this relative ``share`` of the truth, wherever that lies."""
        return self.high * (1 - share) <= self.value <= self.low * (1 + share)

    def warn(self, what: str, remedy: str, *, source: str = "error") -> None:
        """Warn that the metric ``what`` may lie anywhere in this range, because of ``source``."""
        warn(
            f"{what} reads {self.value:.4g} on this sketch, but its {source} allows anything from "
            f"{self.low:.4g} to {self.high:.4g}. {remedy}"
        )


class Spectra(NamedTuple):
    """A view's known eigenvalues, and two spectra between which the true one is majorised."""

    known: Floats
    flattest: Floats
    steepest: Floats


def entropy_rank(values: Floats, counts: Floats | float = 1.0) -> float:
    """The effective rank of eigenvalues with multiplicities: exp of their roots' entropy."""
    roots = np.sqrt(values)
    if not (total := (counts * roots).sum()) > 0:
        return 0.0
    shares = roots / total
    return float(np.exp(-(counts * shares * np.log(np.where(shares > 0, shares, 1))).sum()))


def eigenpairs(covs: Covariances, view: str) -> tuple[Tensor, Tensor]:
    """A view's eigenpairs above rounding noise, whose roots would otherwise look like rank."""
    found = find_components(covs, view, [covs.units(view, False)], covs.widths[view])
    above = found.above_rounding(covs.dtype)
    return found.values[above], found.weights[0][:, above]


def rounding_along(covs: Covariances, view: str, vectors: Tensor) -> Tensor:
    """About the most that rounding adds to the variance along each of these unit columns."""
    variance = covs.variance[view]
    return rounding_level(covs.dtype, len(variance)) / 2 * (variance @ vectors.square())


def unexplained_variance(covs: Covariances, view: str, known: float) -> float:
    """The variance that ``known`` lacks, or 0 if the total's own rounding could explain it."""
    total = float(covs.variance[view].sum())
    return total - known if total - known > 4 * torch.finfo(covs.dtype).eps * total else 0.0


def tail_remedy(covs: Covariances) -> str:
    """The sentence of a warning that says how this sketch can get a tail."""
    if covs.snapshot.settings.get("tail"):
        return (
            "Some of its rows came from a sketch with no tail. The tail starts with the next "
            "reset(), or the callback's next window."
        )
    return "Build the sketch with tail=True."


def spectra(covs: Covariances, view: str) -> Spectra:
    """The spectra that are consistent with a view's sketch, its bound and its exact trace."""
    return covs.once((view, "spectra"), lambda: _extreme_spectra(covs, view))


def _extreme_spectra(covs: Covariances, view: str) -> Spectra:
    """Spread the missing variance over the eigenvalues as flatly and as steeply as it can be."""
    known = to_host(eigenpairs(covs, view)[0])
    bound, total = covs.bound(2 * view), float(covs.variance[view].sum())
    if bound == 0 or total == 0:
        return Spectra(known, known, known)
    # Each eigenvalue lacks between 0 and the bound, and together they lack the missing variance.
    lower = np.pad(known, (0, max(0, covs.most_directions(view) - len(known))))
    surely = total * (1 - 64 * torch.finfo(covs.dtype).eps) - lower.sum()  # beyond rounding
    steepest = lower + (surely - bound * np.arange(len(lower))).clip(0, bound)
    low, high = 0.0, total
    for _step in range(64):  # bisect for the level to which the missing variance fills
        level = (low + high) / 2
        flattest = np.clip(level, lower, lower + bound)
        low, high = (level, high) if flattest.sum() < total else (low, level)
    return Spectra(known, flattest, steepest)
