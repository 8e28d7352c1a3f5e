"""Retrieval among paired rows as a torchmetrics class. It holds the rows, and no sketch."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from torchsketch import _arguments
from torchsketch._eager import eager
from torchsketch.heads._recall import recall_hits
from torchsketch.heads._scoring import require_finite
from torchsketch.inputs._matrices import densify, natural_device, natural_dtype, paired_matrices
from torchsketch.linalg._precision import full_precision
from torchsketch.stream import _collectives

# Two ranks hold the same rows if those differ by under this share of their spread. A judgement:
# above the rounding of bfloat16 (4e-3), and far below the √2 of different samples.
_SAME_ROWS = 0.05


class PairRecall(Metric):
    """The share of rows of x whose own row of y is among the ``k`` nearest by cosine.

    ``compute`` searches the rows of all batches and all ranks, in chunks. Ties count as if broken
    at random. Calling the metric also gives the recall within that batch alone, which is higher.

    Args:
        k: How many of the nearest rows count.
        reverse: Search among the rows of x for each row of y.
        **kwargs: For ``torchmetrics.Metric``. A ``dist_sync_fn`` is not used.

    Example:
        >>> import torch
        >>> recall = PairRecall()
        >>> recall.update(torch.tensor([[1.0, 0.0]]), torch.tensor([[1.0, 0.1]]))
        >>> recall.update(torch.tensor([[1.0, 0.2]]), torch.tensor([[0.0, 1.0]]))
        >>> recall.compute()
        tensor(0.5000)
    """

    is_differentiable = False
    higher_is_better = True
    full_state_update = False
    plot_lower_bound, plot_upper_bound = 0.0, 1.0

    _pairs: list[Tensor]  # each batch as (rows, 2, width)

    def __init__(self, k: int = 1, *, reverse: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._k, self._reverse = _arguments.integer("k", k), _arguments.flag("reverse", reverse)
        self.add_state("_pairs", [], "cat")

    @eager
    def update(self, x: Any, y: Any) -> None:
        """Keep a copy of paired rows that are in one space. A call that fails changes nothing."""
        if y is None:
            raise ValueError("Recall needs both views. Call update(x, y).")
        x, y = paired_matrices(x, y)
        held = self._pairs[0].shape[2] if self._pairs else x.shape[1]
        if not x.shape[1] == y.shape[1] == held:
            raise ValueError(
                f"x has shape {tuple(x.shape)} and y has {tuple(y.shape)}, but a cosine needs "
                f"width {held} in both. Map them into one space, as head.x(x) and head.y(y) do."
            )
        device, dtype = natural_device(x), natural_dtype(x, y)
        pairs = torch.stack([densify(view, device, dtype).detach() for view in (x, y)], dim=1)
        require_finite("Recall", *pairs.unbind(1))
        self._pairs.append(pairs)

    def compute(self) -> Tensor:
        """Compute the recall among all rows since ``reset``."""
        return self._recall(self._pairs)

    @eager
    def forward(self, x: Any, y: Any) -> Tensor:
        """Take in a batch as ``update`` does, and return its own recall, or NaN for one row."""
        self.update(x, y)
        batch = self._pairs[-1:]
        if self.dist_sync_on_step and _collectives.world_size(self.process_group) > 1:
            batch = _gather(batch[0], self.process_group)
        value = self._recall(batch) if sum(map(len, batch)) > 1 else batch[0].new_tensor(torch.nan)
        self._forward_cache = value  # type: ignore[assignment]  # which `self.log` reads
        return value

    def sync(
        self,
        dist_sync_fn: Callable[..., Any] | None = None,
        process_group: Any = None,
        should_sync: bool = True,
        distributed_available: Callable[..., Any] | None = None,
    ) -> None:
        """Replace this rank's rows by those of all ranks, until ``unsync``."""
        super().sync(_gather, process_group, should_sync, distributed_available)
        if isinstance(self._pairs, Tensor):
            self._pairs = [self._pairs] if len(self._pairs) else []

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Draw the value, or those in ``val``, as other metrics do. Returns the figure and axes."""
        return self._plot(val, ax)

    @eager
    def _recall(self, batches: list[Tensor]) -> Tensor:
        x, y = (torch.cat(batches) if batches else torch.zeros(0, 2, 1)).unbind(1)
        with full_precision(x.device):
            return (
                recall_hits(y, x, self._k) if self._reverse else recall_hits(x, y, self._k)
            ).mean()


def distinct_ranks(by_rank: Sequence[Tensor]) -> list[Tensor]:
    """The ranks' pairs, without those of a rank that has had the same samples as an earlier one.

    That happens under tensor parallelism, and if a loader is not split among the ranks. Each row
    would then tie with its copies.
    """
    kept: list[Tensor] = []
    for own in by_rank:
        limit = _SAME_ROWS * (own - own.mean(0)).norm()
        if not any(one.shape == own.shape and (one - own).norm() < limit for one in kept):
            kept.append(own)
    return kept


def _gather(pairs: Tensor, group: Any) -> list[Tensor]:
    """Every rank's pairs. torchmetrics' own gather fails if a rank has none, and so no width."""
    by_rank = _collectives.gather(pairs.cpu(), group)
    return [one.to(pairs.device) for one in distinct_ranks(by_rank)]
