"""Linear CKA and SVCCA of a sketch's two views: each is accurate, or it warns."""

import numpy as np
import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.heads._covariances import Covariances
from torchsketch.linalg._precision import to_host
from torchsketch.monitors._cka import CKA_ACCURACY, Hsic, is_noisy, kernel_alignments
from torchsketch.monitors._spectra import LARGER, Range, eigenpairs, spectra, tail_remedy

_SVCCA_ACCURACY = 0.05  # as docs/reference/monitors.md promises


def linear_cka(covs: Covariances, debiased: bool) -> float:
    traces = torch.stack([covs.variance[view].sum() for view in "xy"]).cpu()
    if not traces.all():
        return 0.0
    hsic = Hsic(covs.snapshot, traces)
    x, y, xy = (_squared_norm(covs, name, traces) for name in ("xx", "yy", "xy"))
    if _are_identical(covs):
        return 1.0

    def cka(own_x: float, own_y: float, cross: float) -> tuple[Tensor, float]:
        """The 2 × 2 matrix of these squared norms, and the CKA that it gives."""
        products = torch.tensor([[own_x, cross], [cross, own_y]], dtype=torch.float64, device="cpu")
        return products, float(hsic.cka(products, debiased=debiased)[0, 1])

    products, value = cka(x.value, y.value, xy.value)
    lowest, high = cka(x.low, y.low, xy.high)
    low = min(cka(x.high, y.high, xy.low)[1], cka(x.low, y.low, xy.low)[1])
    if debiased and (x.low < x.high or y.low < y.high) and not hsic.is_positive(lowest):
        low, high = min(low, 0.0), 1.0
    found = Range(value, low, high)

    def with_outliers(found: Range) -> Range:
        """Widen the range by the error that a few long rows can cause in debiasing."""
        error = hsic.outlier_error(products, debiased)
        return Range(found.value, max(found.low - error, -1), min(found.high + error, 1))

    # The tail is not worth reading where the certificate alone is far within the accuracy.
    if found.error > CKA_ACCURACY / 20 and (tail := covs.snapshot.accumulator("tail")):
        hashed = kernel_alignments(tail, traces * covs.snapshot.divisor)
        estimates = hashed.products.cpu()[[0, 1, 0], [0, 1, 1]].tolist()
        pairs = zip(estimates, (x, y, xy), strict=True)
        products, value = cka(*(min(max(one, known.low), known.high) for one, known in pairs))
        spread = float(hashed.spread[0, 1]) * hsic.magnification(products, debiased)
        found = Range(value, max(low, value - 3 * spread), min(high, value + 3 * spread))
        if is_noisy(spread) and found.error > CKA_ACCURACY:
            remedy = "For the value, use an exact MomentSketch(None)."
            with_outliers(found).warn("linear_cka", remedy, source="tail")
    elif found.error > CKA_ACCURACY:
        with_outliers(found).warn("linear_cka", tail_remedy(covs))
        return value
    hsic.warn_of_bias(products, debiased=debiased)
    return value


def svcca(covs: Covariances, variance: float) -> float:
    whitened, held, magnifications = [], [], []
    for view in "xy":
        values, vectors = eigenpairs(covs, view)
        total, bound = float(covs.variance[view].sum()), covs.bound(2 * view)
        count = int((values.cpu().cumsum(0) < variance * total).sum()) + 1
        count = min(count, len(values), max(1, int((values > bound).sum())))
        values = values[:count].clamp_min(bound)
        whitened.append(vectors[:, :count] / values.sqrt())
        magnifications.append(float(values.reciprocal().mean()))
        # What is missing may be mere rounding, if the rank fits.
        reached = bound <= torch.finfo(covs.dtype).eps * total
        held.append(1.0 if reached else float(values.sum()) / total)
    core = whitened[0].T @ (covs.block("xy") @ whitened[1])
    if not core.numel():
        return 0.0
    if _are_identical(covs):
        return 1.0
    value = float(torch.linalg.svdvals(core).clamp(0, 1).mean())

    x, y, xy = (covs.bound(name) for name in ("xx", "yy", "xy"))
    x_gain, y_gain = magnifications
    error = (x * x_gain + y * y_gain) / 2 + xy * (x_gain * y_gain) ** 0.5
    rows, components = covs.snapshot.effective_rows, f"{len(core)} and {core.shape[1]} components"
    if min(held) < variance:
        warn(
            f"This is not SVCCA at variance={variance}, which may be anything from 0 to 1. It is "
            f"the mean correlation of the {components} that the sketch resolves, and they hold "
            f"{held[0]:.0%} and {held[1]:.0%} of the variance. Lower `variance`, raise "
            "`size`, or use an exact MomentSketch(None)."
        )
    elif error > _SVCCA_ACCURACY:
        Range(value, max(value - error, 0), min(value + error, 1)).warn("svcca", LARGER)
    elif rows <= 4 * sum(core.shape):
        warn(
            f"Too few rows for SVCCA: {rows:.0f} (counting weights) for {components}. Even "
            f"unrelated views then correlate strongly. Use well over {4 * sum(core.shape)} rows, "
            "or lower `variance`."
        )
    return value


def _are_identical(covs: Covariances) -> bool:
    """Whether two sketched views were fed the very same rows, which their bounds cannot show."""
    x, y = covs.block("xx"), covs.block("yy")
    same = (x.left, y.left), (covs.mean["x"], covs.mean["y"]), tuple(covs.variance.values())
    return bool(covs.bound("xx")) and all(torch.equal(*pair) for pair in same)


def _squared_norm(covs: Covariances, name: str, traces: Tensor) -> Range:
    """The range of a block's squared Frobenius norm, with its views scaled to a trace of 1."""
    block = covs.block(name)
    scale = float(traces["xy".index(name[0])].sqrt() * traces["xy".index(name[1])].sqrt())
    if not (bound := covs.bound(name) / scale):
        if not 1e-100 < scale < 1e100:  # its squares would leave float64's range
            block, scale = block.scaled(1 / scale), 1.0
        return Range(*[block.squared_norm() / scale / scale] * 3)
    if name != "xy":
        known, low, high = (float(np.square(one / scale).sum()) for one in spectra(covs, name[0]))
        # If the cross block lacks about as much as the own ones, that partly cancels.
        cancels = 4 * covs.bound("xy") >= (covs.bound("xx") * covs.bound("yy")) ** 0.5 > 0
        return Range(known if cancels else low, low, high)
    # Each singular value is off by the bound at most, and they add up to 1 at most.
    values = to_host(covs.triples(name, min(*block.shape, len(block.left)))[1]) / scale
    lower, upper = (values - bound).clip(0), values + bound
    high = upper @ upper + bound * max(0.0, 1 - upper.sum())
    return Range(float(values @ values), float(lower @ lower), float(high))
