"""Keep CCA from finding one signal several times while the features change.

A network that learns carries a signal in one direction early on, and in another later. Over the
whole stream both correlate with the other view and hardly with each other, so CCA takes them as two
components. Under the latest weights they give the same scores, and the head has lost a dimension.
So more components are fitted, and the latest rows say which combinations of them are distinct.
"""

import torch
from torch import Tensor

from torchsketch.heads._components import Components, rayleigh_ritz
from torchsketch.heads._covariances import Covariances
from torchsketch.heads._detrend import Detrended
from torchsketch.linalg._metric import inverse_root
from torchsketch.linalg._precision import to_fp64
from torchsketch.linalg._solvers import eigh

# The candidates that are fitted for each component asked for. With 2, the heads of
# benchmarks.training lose up to 10 points, and with 4 up to one.
_CANDIDATES = 3
# Scores repeat if their weakest direction has less than this share of what chance would leave it.
# With k from 4 to 32, heads with repeats have under 0.25 there. Those of fixed features have about
# 1, and down to 0.48 on tokens in their natural order.
_REPEATED = 1 / 3


def candidate_count(covs: Covariances, k: int) -> int:
    """How many components to fit, so that :func:`distinct_mix` can choose ``k``."""
    return k if _latest_rows(covs) is None else _CANDIDATES * k


def distinct_mix(covs: Covariances, found: Components, k: int) -> Tensor | None:
    """Combine the components into ``k`` that do not repeat, or give None if the first do not.

    Its columns give the canonical pairs in the span that correlates best on the latest rows.
    """
    if (rows := _latest_rows(covs)) is None:
        return None
    if (count := min(found.rank(covs.dtype), _CANDIDATES * k)) <= k:
        return None
    x, y = (to_fp64(one) @ w[:, :count] for one, w in zip(rows, found.weights, strict=True))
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


def _latest_rows(covs: Covariances) -> tuple[Tensor, ...] | None:
    """Each view's last rows if the stream drifts and kept them, else None."""
    if not isinstance(covs, Detrended):
        return None
    latest = covs.once("latest", lambda: covs.snapshot.accumulator("detrend_rows"))
    return None if latest is None else latest.rows


def _has_repeats(scores: Tensor) -> bool:
    """Whether the columns of ``scores`` are more dependent than Marchenko-Pastur allows."""
    units = scores * inverse_root(scores.square().sum(0))
    squares = units.square().sum(1)
    # The effective number of rows is lower if their weights differ or their tails are heavy.
    share = scores.shape[1] * squares.square().sum() / squares.sum().square()
    return bool(eigh(units.T @ units)[0][-1] < _REPEATED * (1 - share.sqrt()).clamp_min(0) ** 2)
