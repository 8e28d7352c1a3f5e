"""The measured error of each component of PCA and PLS, and the warning of a sketch too small."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.heads._covariances import Covariances
from torchsketch.linalg._error_sketch import POOR_RESIDUAL, ErrorSketch
from torchsketch.linalg._metric import inverse_root

_REPORT: ContextVar[Callable[[str], None] | None] = ContextVar("report", default=None)


class Residuals(NamedTuple):
    """The measured residuals of some components, in the units of their values."""

    norms: Tensor  # a true value lies within its norm of each component's
    missed: float = 0.0  # the value of a direction that stands out in the error, beside them


def residuals(
    covs: Covariances, name: str, weights: Sequence[Tensor], *, standardize: bool = False
) -> Residuals | None:
    """Measure the residuals of a block's components, given each view's ``weights`` as columns.

    A pair's residual is the root mean square of ‖Cᵀu − σv‖ and ‖Cv − σu‖, since either alone can
    be 0 while the other vector is wrong. The result is None if the error was not measured.
    """
    if (block := covs.block(name)).is_dense:
        return Residuals(weights[0].new_zeros(weights[0].shape[1]))
    if block.error is None:
        return None
    sides = list(zip((block.error, block.error.T), weights, name[::-1], strict=False))
    norms = torch.stack([error.residuals(own) for error, own, _ in sides])
    if standardize:
        gains = [_standardising_gain(error, covs.variance[other]) for error, _, other in sides]
        norms = norms * torch.stack(gains)[:, None]
    pooled = torch.hypot(norms[0], norms[-1]) / 2**0.5
    if standardize:
        return Residuals(pooled)
    # Outside the components, the error still has their own residuals.
    outlier = block.error.outlier(weights[0])
    share = float((norms[-1] / outlier).square().sum()) if outlier else 1.0
    return Residuals(pooled, outlier * max(1 - share, 0) ** 0.5)


def relative_errors(
    found: Residuals | None, values: Tensor, size: int | None, *, needs_all: bool = True
) -> Tensor | None:
    """Each component's residual over its value, after a warning if the sketch is too small.

    The last components that a sketch holds are always rough. So unless the caller ``needs_all``,
    only those before the first rough one are judged, or that one if it leads.
    """
    if found is None:
        return None
    errors = found.norms / values
    first = int((errors <= POOR_RESIDUAL).long().cumprod(0).sum())
    count = len(values) if needs_all else max(first, 1)
    weakest = float(values[count - 1])
    if first < count:
        error = f"the next has a measured error of {float(errors[first]):.0%}"
        warn_of_size(f"resolves only {first} of {len(values)} components: {error}", size)
    elif found.missed > weakest:
        kept = f"the weakest of {count} components has {weakest:.3g}"
        warn_of_size(f"has missed a direction of about {found.missed:.3g}, where {kept}", size)
    return errors


def warn_of_size(shortfall: str, size: int | None) -> None:
    """Warn that the sketch is too small, or tell the listener of :func:`size_warnings_to`."""
    if (report := _REPORT.get()) is not None:
        report(shortfall)
    else:
        warn(
            f"With size={size}, the sketch {shortfall}. Raise `size`, ask for fewer components, "
            "or refine the head."
        )


@contextlib.contextmanager
def size_warnings_to(report: Callable[[str], None]) -> Iterator[None]:
    """While open, pass each warning that a sketch is too small to ``report`` instead."""
    token = _REPORT.set(report)
    try:
        yield
    finally:
        _REPORT.reset(token)


def _standardising_gain(error: ErrorSketch, variance: Tensor) -> Tensor:
    """How much longer a residual is in standardised units, if it is spread as the error is."""
    norms = error.column_norms()
    norms = norms / norms.max().clamp_min(torch.finfo(norms.dtype).tiny)
    return (norms * inverse_root(variance)).norm() / norms.norm().clamp_min(1)
