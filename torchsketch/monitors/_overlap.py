"""How much of their leading subspace two sketches of the same features share."""

import torch
from torch import Tensor

from torchsketch.heads._components import find_components
from torchsketch.heads._covariances import Covariances
from torchsketch.heads._residuals import residuals
from torchsketch.inputs._tables import common_columns
from torchsketch.linalg._error_sketch import POOR_RESIDUAL
from torchsketch.monitors._spectra import LARGER, Range

_ACCURACY = 0.1  # as docs/reference/monitors.md promises


def subspace_overlap(a: Covariances, b: Covariances, k: int, view: str) -> float:
    require_comparable(a, b, view)
    (ours, our_error), (theirs, their_error) = (_leading_subspace(one, k, view) for one in (a, b))
    value = min(float((ours.T @ theirs.to(ours.device)).square().sum()) / k, 1.0)
    if (error := (our_error + their_error) / 2) > _ACCURACY:
        found = Range(value, max(value - error, 0.0), min(value + error, 1.0))
        found.warn("subspace_overlap", f"Choose a k at a gap in the spectrum. {LARGER}")
    return value


def require_comparable(a: Covariances, b: Covariances, view: str) -> None:
    """Raise unless both sketches hold the same features of ``view``, centred alike."""
    if a.widths[view] != b.widths[view]:
        raise ValueError(
            f"The sketches have widths {a.widths[view]} and {b.widths[view]}. A comparison needs "
            "the same features in both."
        )
    if a.snapshot.stream.center != b.snapshot.stream.center:
        raise ValueError("One sketch has center=True and the other False. Build both alike.")
    common_columns(a.snapshot.columns(view), b.snapshot.columns(view), "compare")


def _leading_subspace(covs: Covariances, k: int, view: str) -> tuple[Tensor, float]:
    """The view's ``k`` leading eigenvectors as columns, and their mean squared sine of error.

    A vector's tangent to the true subspace is at most about its residual over its value's gap to
    the first that is left out (Davis and Kahan, 1970).
    """
    name, metrics = 2 * view, [covs.units(view, False)]
    found = find_components(covs, view, metrics, covs.components(k, name) + 1)
    values, (vectors,), _, _ = found.leading(k, covs.dtype)
    if not (bound := covs.bound(name)):
        return vectors, 0.0
    norms, missed = residuals(covs, name, found.weights) or (
        torch.full_like(found.values, bound),
        0.0,
    )
    # If the sketch has dropped the next direction, or knows it only roughly, the bound stands in.
    is_resolved = found.rank(covs.dtype) > k and norms[k] <= POOR_RESIDUAL * found.values[k]
    following = float(found.values[k]) if is_resolved else bound
    gaps = (values - max(following, missed)).clamp_min(0)
    return vectors, float(torch.atan2(norms[:k], gaps).sin().square().mean())
