"""Keep CCA from finding one signal several times while the features change.

A network that learns carries a signal in one direction early on, and in another later. Over the
whole stream both correlate with the other view and hardly with each other, so CCA takes them as two
components. Under the latest weights they give the same scores, and the head has lost a dimension.
So more components are fitted, and the latest rows say which combinations of them are distinct.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchsketch.heads._components import Components, rayleigh_ritz
from torchsketch.heads._covariances import Covariances, significant
from torchsketch.heads._detrend import Detrended
from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import widened
from torchsketch.linalg._solvers import eigh

# The candidates that are fitted for each component asked for. With 2, the heads of
# benchmarks.training lose up to 10 points, and with 4 up to one.
_CANDIDATES = 3
# Scores repeat if their weakest direction has less than this share of what chance would leave it.
# With k from 4 to 32, heads with repeats have under 0.25 there. Those of fixed features have about
# 1, and down to 0.48 on tokens in their natural order.
_REPEATED = 1 / 3


def candidates_for(read: Covariances, k: int) -> int:
    """How many components to fit, so that :func:`distinct_mix` can choose ``k``."""
    return k if _latest_rows(read) is None else _CANDIDATES * k


def distinct_mix(read: Covariances, found: Components, k: int) -> Tensor | None:
    """``k`` orthonormal combinations of the components, or None if the first ``k`` will do.

    They are the canonical pairs within the span that correlates best on the latest rows.
    """
    if (rows := _latest_rows(read)) is None:
        return None
    above = significant(found.values, found.weights, found.variances, read.dtype)
    if (count := min(int(above.long().cumprod(0).sum()), _CANDIDATES * k)) <= k:
        return None
    x, y = (widened(one) @ w[:, :count] for one, w in zip(rows, found.weights, strict=True))
    if not _has_repeats((x + y)[:, :k]):
        return None
    # A pair's sum is its signal and its difference its noise. So few rows would overfit, so the
    # noise over the whole stream is added, which has variance 2·(1 − ρ) for scores of variance 1.
    values, unit = found.values[:count], inverse_root((x.square() + y.square()).sum(0).mean() / 2)
    signal, noise = (one.T @ one for one in ((x + y) * unit, (x - y) * unit))
    noise += (2 * (1 - values).clamp_min(0)).diag()
    _, (best,) = rayleigh_ritz([signal + noise], signal, [1e-13])
    span = torch.linalg.qr(best[:, :k]).Q
    mix = span @ eigh(span.T @ (values[:, None] * span))[1]
    return torch.cat([mix, mix.new_zeros(len(found.values) - count, k)])


def _latest_rows(read: Covariances) -> tuple[Tensor, ...] | None:
    if not isinstance(read, Detrended):
        return None
    latest = read.once("latest", lambda: read.snapshot.accumulator("detrend_rows"))
    return None if latest is None else latest.rows


def _has_repeats(scores: Tensor) -> bool:
    """Whether they are more dependent than the lower edge of Marchenko and Pastur's law allows."""
    units = scores * inverse_root(scores.square().sum(0))
    squares = units.square().sum(1)
    # The effective number of rows is lower if their weights differ or their tails are heavy.
    share = scores.shape[1] * squares.square().sum() / squares.sum().square()
    return bool(eigh(units.T @ units)[0][-1] < _REPEATED * (1 - share.sqrt()).clamp_min(0) ** 2)
