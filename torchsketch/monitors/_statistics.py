"""A sketch that stands for a saved mean and covariance."""

from collections.abc import Sequence
from typing import Any

import torch

from torchsketch.accumulators._exact import Total
from torchsketch.inputs._matrices import as_dense, natural_dtype, real_array
from torchsketch.linalg._precision import float64_device
from torchsketch.sketches._moment_sketch import MomentSketch
from torchsketch.stream._moments import Moments
from torchsketch.stream._sketch import Sketch, snapshot

_ROWS = 2**30  # saved statistics count as so many rows: more than any width, so no rank is limited


def sketch_of(statistics: Sequence[Any], like: Sketch, view: str) -> Sketch:
    """An exact sketch whose ``view`` has these ``(mean, covariance)``, to compare with ``like``."""
    now = snapshot(like)
    width, device = len(now.features(view).mean), float64_device(now.layout.device)
    if not like.center:
        raise ValueError("A mean and a covariance compare only with a sketch that has center=True.")
    arrays = list(map(real_array, ("mean", "covariance"), statistics))
    if len(statistics) != 2 or [tuple(one.shape) for one in arrays] != [(width,), (width, width)]:
        raise ValueError(
            f"Expected a mean of shape ({width},) and a covariance of ({width}, {width}), as the "
            f"sketch has that width, got the shapes {[tuple(one.shape) for one in arrays]}."
        )
    mean, covariance = (as_dense(one, device, torch.float64).detach() for one in arrays)
    skew = (covariance - covariance.T).norm() / covariance.norm()
    finite = mean.isfinite().all() and covariance.isfinite().all()
    if not finite or skew > 1e-3 or (covariance.diagonal() < 0).any():
        raise ValueError("The statistics must be finite, and the covariance a symmetric one.")

    sketch, dtype = MomentSketch(None, blocks=2 * view), natural_dtype(arrays[1])
    count = "xy".index(view) + 1
    layout = now.layout._replace(
        names=("x", "y")[:count], widths=(width,) * count, dtype=dtype, device=device
    )
    # The weight is such that the divisor is 1.
    moments = Moments(_ROWS / (_ROWS - 1), 1.0, (mean,) * count, (covariance.diagonal(),) * count)
    block = Total.empty(2 * view, layout).with_saved(covariance.to(dtype))
    empty = sketch._empty(layout)
    sketch._store(empty._replace(moments=moments, accumulators={2 * view: block}, n_samples=_ROWS))
    return sketch
