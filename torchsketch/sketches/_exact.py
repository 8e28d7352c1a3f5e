"""Brute force: one block, accumulated whole."""

from torchsketch.accumulators._exact import Total
from torchsketch.stream._accumulator import Accumulators, Layout
from torchsketch.stream._sketch import Sketch


class ExactProduct(Sketch):
    """Accumulate XᵀY exactly, or XᵀX if there is no y, in memory of width × width.

    The keywords are those of :class:`Sketch`.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(100, 5)
        >>> estimate = ts.ExactProduct().update(x).covariance()
        >>> torch.allclose(estimate.to_dense(), x.T.cov(), atol=1e-5)
        True
    """

    def _all_exact(self, layout: Layout) -> bool:
        return True

    def _accumulators(self, layout: Layout) -> Accumulators:
        return {block: Total.empty(block, layout) for block in self._blocks(len(layout.widths))}
