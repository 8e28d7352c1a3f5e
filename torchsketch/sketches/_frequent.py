"""Frequent Directions, for dense and for sparse rows."""

from torchsketch.sketches._shrinking import Frequent, SparseFrequent


class FrequentDirections(Frequent):
    """Sketch XᵀX from one view (Liberty, 2013).

    The error is positive semi-definite, and its norm is at most ``error_bound`` ≤ 2‖X‖²_F/size.

    Args:
        size: The number ℓ of directions kept.
        tail: Also keep the rows hashed into 1,024 buckets, in up to 16 MiB, for ``effective_rank``.
        shrink: What the kept values lose when the tail is dropped. ``"adaptive"`` takes only what
            the bound needs. ``"full"`` takes the threshold from each, as the papers do, and halves
            the worst case. ``"none"`` is incremental SVD, whose ``error_bound`` holds but may grow
            without limit.

    The other keywords are those of :class:`Sketch`.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(200, 3) @ torch.randn(3, 50)
        >>> estimate = ts.FrequentDirections(4).update(x).covariance()
        >>> torch.allclose(estimate.to_dense(), x.T.cov(), atol=1e-3)  # rank 3 fits in size 4
        True
    """

    _VIEW_COUNTS = (1,)


class SparseFrequentDirections(SparseFrequent):
    """Frequent Directions that keeps sparse rows sparse (Ghashami, Liberty and Phillips, 2016).

    It works like :class:`SparseCooccurringDirections`, on one view, and takes the same arguments
    and ``tail``.

    Example:
        >>> import torch, torchsketch as ts
        >>> sketch = ts.SparseFrequentDirections(8).update(torch.eye(1000).to_sparse())
        >>> sketch.covariance().shape
        torch.Size([1000, 1000])
    """

    _VIEW_COUNTS = (1,)
