"""Co-occurring Directions, for dense and for sparse rows, and the product in one call."""

from typing import Any

from torchsketch._matrices import in_memory, matrix_source
from torchsketch.estimate import Estimate
from torchsketch.sketches._shrinking import Shrinking, SparseShrinking


class CooccurringDirections(Shrinking):
    """Sketch XᵀY from two views (Mroueh, Marcheret and Goel, 2017).

    The error's norm is at most ``error_bound`` ≤ 2‖X‖_F‖Y‖_F/size. The arguments are those of
    :class:`FrequentDirections`.

    Example:
        >>> import torch, torchsketch as ts
        >>> x, y = torch.randn(300, 40), torch.randn(300, 60)
        >>> estimate = ts.CooccurringDirections(16, center=False).update(x, y).product()
        >>> bool(torch.linalg.matrix_norm(x.T @ y - estimate.to_dense(), 2) <= estimate.error_bound)
        True
    """

    _VIEW_COUNTS = (2,)


class SparseCooccurringDirections(SparseShrinking):
    """Co-occurring Directions that keeps sparse rows sparse (Wan and Zhang, 2021).

    Sparse rows wait in a bounded buffer. Verified simultaneous iteration reduces a full buffer to
    a few dense rows, which go through the dense shrink. ``error_bound`` covers both steps and is at
    most 16‖X‖_F‖Y‖_F/(5·size). Either view may be dense.

    Args:
        size: The number of directions kept.
        seed: Seeds the sketch's own generator.
        failure_probability: The chance that ``error_bound`` is wrong, at most.

    The other keywords are those of :class:`FrequentDirections`.

    Example:
        >>> import torch, torchsketch as ts
        >>> x, y = torch.eye(1000).to_sparse(), torch.randn(1000, 30)
        >>> estimate = ts.SparseCooccurringDirections(8).update(x, y).covariance()
        >>> 0 < estimate.failure_probability <= 1e-6
        True
    """

    _VIEW_COUNTS = (2,)


def approx_matmul(a: Any, b: Any, size: int) -> Estimate:
    """Estimate ``a @ b`` with Co-occurring Directions, to within 2‖a‖_F‖b‖_F/size.

    Either matrix may be sparse. The 2 is then 16/5, and the bound may fail once in a million.

    Example:
        >>> import torch, torchsketch as ts
        >>> a, b = torch.randn(30, 1000), torch.randn(1000, 4)
        >>> torch.allclose(ts.approx_matmul(a, b, 8).to_dense(), a @ b, atol=1e-2)
        True
    """
    a, b = in_memory(matrix_source("a", a)), matrix_source("b", b, column=True)
    if a.shape[1] != b.shape[0]:
        raise ValueError(
            f"Cannot multiply shapes {tuple(a.shape)} and {tuple(b.shape)}: "
            "a needs as many columns as b has rows."
        )
    transposed = a.t() if hasattr(a, "t") else a.T
    return SparseCooccurringDirections(size, center=False).update(transposed, b).product()
