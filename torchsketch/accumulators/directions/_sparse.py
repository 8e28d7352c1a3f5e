"""Verified simultaneous iteration: Algorithms 2 and 3 of Wan and Zhang (2021).

It replaces a long block of sparse rows by a few dense ones with nearly the same product, using
only products with the block.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsketch.linalg._precision import from_host, to_fp64
from torchsketch.linalg._random import generator
from torchsketch.linalg._rows import Rows
from torchsketch.linalg._solvers import eigh

# Extra columns and power steps, within the range that Halko, Martinsson and Tropp (2011) advise.
# They leave the error within 1.1 times the best of its rank in benchmarks.sparse_text.
_OVERSAMPLING, _POWER_STEPS = 8, 2
# The Gaussian vectors that verify a step, and the products that each takes. With these, the bound
# is within 1.6 times the error.
_PROBES, _PROBE_STEPS = 8, 16
_ATTEMPTS = 4  # to compress a step. Each takes twice the power steps of the one before.
# With this multiple of Σ‖xᵢ‖‖yᵢ‖/size, the adaptive rule's 2 brings the total to the paper's 16/5.
_ACCEPTED = 1.2

Operator = Callable[[Tensor], Tensor]


def compress(
    views: Sequence[Rows], size: int, key: int, risk: float
) -> tuple[tuple[Tensor, ...], float]:
    """Compress sparse rows to a few dense ones for each view, and bound the product's error.

    The bound is wrong with probability at most ``risk``. An attempt whose bound is too large for
    the theorem is repeated with twice the steps. Rounding can put the theorem's bound out of reach,
    so the last attempt stands with the bound that it has.
    """
    x, y = views[0], views[-1]
    masses = x.norms() * y.norms()
    accepted = _ACCEPTED * float(masses.sum()) / size
    draws = generator(key)

    def gaussian(columns: int) -> Tensor:
        return from_host(draws.standard_normal((y.shape[1], columns)), masses.device, masses.dtype)

    for attempt in range(_ATTEMPTS):
        start = gaussian(min(size + _OVERSAMPLING, x.shape[1], y.shape[1]))
        iterate = _covariance_rows if len(views) == 1 else _cross_rows
        rows = iterate(x, y, start, _POWER_STEPS << attempt)
        errors = _residual(x, y, rows[0], rows[-1]), _residual(y, x, rows[-1], rows[0])
        bound = _norm_bound(*errors, gaussian(_PROBES), _PROBE_STEPS << attempt, risk / _ATTEMPTS)
        if bound <= accepted:
            break
    return rows, bound


def _cross_rows(x: Rows, y: Rows, start: Tensor, steps: int) -> tuple[Tensor, ...]:
    """Rows whose product is QQᵀXᵀY, for a basis Q of the leading left singular vectors."""
    image = start
    for _ in range(steps + 1):
        basis = _orthonormal(x.transposed_times(y.times(_unit_columns(image))))
        image = y.transposed_times(x.times(basis))
    # Rotate to singular vectors, so that the rows' mass is at most the block's, and give both sides
    # the same lengths.
    scale = to_fp64(image.abs().amax())
    wide = to_fp64(image) / scale.where(scale > 0, 1)
    squares, rotation = eigh(wide.T @ wide)
    roots = squares.clamp_min(torch.finfo(squares.dtype).eps * squares[0]) ** 0.25 * scale.sqrt()
    x_mix, y_mix = rotation * roots, rotation / roots.where(roots > 0, 1)
    return x_mix.T.to(basis) @ basis.T, y_mix.T.to(image) @ image.T


def _covariance_rows(x: Rows, _: Rows, start: Tensor, steps: int) -> tuple[Tensor, ...]:
    """QᵀX, for a basis Q of the leading left singular vectors of X.

    Projecting on this side leaves a positive semi-definite error, as the dense shrink does.
    """
    image = start
    for _step in range(steps + 1):
        image = x.transposed_times(_orthonormal(x.times(_unit_columns(image))))
    return (image.T,)


def _residual(x: Rows, y: Rows, x_rows: Tensor, y_rows: Tensor) -> Operator:
    """The operator that multiplies columns by the error XᵀY − x_rowsᵀ·y_rows."""
    # The dense term is written with its thin side on the left, which is the faster layout.
    return lambda basis: x.transposed_times(y.times(basis)) - (basis.T @ y_rows.T @ x_rows).T


def _norm_bound(
    forward: Operator, backward: Operator, probes: Tensor, steps: int, risk: float
) -> float:
    """An upper bound of ‖R‖ that fails with probability at most ``risk``, by the power method.

    After k products with R and Rᵀ in turn, the probes' squared Frobenius norm is at least ‖R‖²ᵏ·c,
    where c, their squared length along R's leading singular vector, is χ² with r degrees of
    freedom. Chernoff's bound gives P(c < r·s) ≤ (e·s)^(r/2).
    """
    growths = []
    for step in range(steps):
        probes = (backward if step % 2 else forward)(probes)
        growths.append(probes.abs().amax())
        probes = probes / growths[-1].where(growths[-1] > 0, 1)
    growths.append(torch.linalg.vector_norm(probes))
    log_norm = float(torch.stack(growths).cpu().double().log().sum())
    least = _PROBES * risk ** (2 / _PROBES) / math.e
    return math.exp((log_norm - math.log(least) / 2) / steps)


def _orthonormal(columns: Tensor) -> Tensor:
    """An orthonormal basis of the span of ``columns``."""
    return torch.linalg.qr(_unit_columns(columns)).Q


def _unit_columns(columns: Tensor) -> Tensor:
    """Divide each column by its largest entry, since powers of the data's scale would overflow."""
    largest = columns.abs().amax(dim=0)
    return columns / largest.where(largest > 0, 1)
