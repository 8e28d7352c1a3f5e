"""The three unbiased, uncertified sketches."""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from torchsketch._memory import require_memory
from torchsketch.accumulators._check_products import checks_if_sketched
from torchsketch.accumulators._randomised import Reservoirs, SignedSums, hashed, projected
from torchsketch.linalg._precision import to_fp64
from torchsketch.linalg._random import derive_key
from torchsketch.stream._accumulator import Accumulator, Accumulators, Layout
from torchsketch.stream._engine import Device, Nonfinite
from torchsketch.stream._sketch import Sketch


class Randomised(Sketch):
    """The base of the sketches that hold one block by a random sample or projection."""

    def __init__(
        self,
        size: int,
        *,
        seed: int = 0,
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        buffer_rows: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self._configure(locals())

    @abstractmethod
    def _empty_sample(self, name: str, key: int, zeros: tuple[Tensor, ...]) -> Accumulator:
        """The empty accumulator, given ``size`` zero rows for each view."""

    def _accumulators(self, layout: Layout) -> Accumulators:
        size, step = self._settings["size"], self._schedule(layout).most
        nbytes = size * (3 * sum(layout.widths) * layout.dtype.itemsize + 8 * step)
        what = f"A sketch of size {size:,} at widths {layout.widths}"
        remedy = "Use a smaller size, or a smaller buffer_rows if you have set a large one."
        require_memory(nbytes, layout.device, what, remedy)
        (block,) = self._blocks(len(layout.widths))
        zeros = tuple(layout.zeros(size, width) for width in layout.widths)
        sample = self._empty_sample(block, derive_key(self._settings["seed"]), zeros)
        return {block: sample, **checks_if_sketched([block], layout)}


class RowSampling(Randomised):
    """Estimate XᵀY, or XᵀX, from ``size`` sampled rows (Drineas, Kannan and Mahoney, 2006).

    Row i is drawn in proportion to ‖xᵢ‖‖yᵢ‖. With S the sum of those, the estimate is unbiased and
    its expected squared Frobenius error is (S² − ‖XᵀY‖²_F)/size. ``error_bound`` is None.

    Args:
        size: The number of rows drawn, with replacement.
        seed: Seeds the sketch's own generator. Shards may share a seed.

    The other keywords are those of :class:`Sketch`.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(500, 20)
        >>> estimate = ts.RowSampling(32).update(x).covariance()
        >>> torch.allclose(estimate.diagonal().sum(), x.var(0).sum())  # the trace is kept
        True
    """

    def _empty_sample(self, name: str, key: int, zeros: tuple[Tensor, ...]) -> Accumulator:
        return Reservoirs(name, key, zeros, to_fp64(zeros[0].new_zeros(())))


class RandomProjection(Randomised):
    """Estimate XᵀY, or XᵀX, as (ΠX)ᵀ(ΠY) for Π with entries ±1/√size (Sarlós, 2006).

    The estimate is unbiased, and its expected squared Frobenius error is
    (‖X‖²_F‖Y‖²_F + ‖XᵀY‖²_F − 2Σ‖xᵢ‖²‖yᵢ‖²)/size. The arguments are those of :class:`RowSampling`.

    Example:
        >>> import torch, torchsketch as ts
        >>> ts.RandomProjection(32).update(torch.randn(500, 100)).covariance()
        Estimate(100 x 100, rank <= 32, error_bound=None)
    """

    def _empty_sample(self, name: str, key: int, zeros: tuple[Tensor, ...]) -> Accumulator:
        return SignedSums(name, projected, key, zeros)


class CountSketch(Randomised):
    """Add each row, with a random sign, to one of ``size`` sums (Clarkson and Woodruff, 2013).

    Its mean and variance are those of :class:`RandomProjection`, but the time for a dense row does
    not grow with ``size``. The arguments are those of :class:`RowSampling`.

    Example:
        >>> import torch, torchsketch as ts
        >>> ts.CountSketch(32).update(torch.randn(500, 100)).covariance()
        Estimate(100 x 100, rank <= 32, error_bound=None)
    """

    def _empty_sample(self, name: str, key: int, zeros: tuple[Tensor, ...]) -> Accumulator:
        return SignedSums(name, hashed, key, zeros)
