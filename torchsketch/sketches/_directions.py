"""The public classes of FD and COD, for dense and for sparse rows, and the product in one call."""

from __future__ import annotations

from typing import Any, Literal

import torch

from torchsketch.accumulators._check_products import checks_if_sketched
from torchsketch.accumulators._kurtosis import Kurtosis
from torchsketch.accumulators._row_norms import RowNorms
from torchsketch.accumulators._tail import tail_if_wanted
from torchsketch.accumulators.directions._accumulator import shrink_schedule
from torchsketch.accumulators.directions._joint import Joint
from torchsketch.accumulators.directions._uncertified import empty_directions
from torchsketch.estimate import Estimate
from torchsketch.inputs._matrices import in_memory, real_matrix
from torchsketch.stream._accumulator import Accumulators, Layout
from torchsketch.stream._engine import Device, Nonfinite
from torchsketch.stream._schedule import Schedule
from torchsketch.stream._sketch import Sketch

Shrink = Literal["adaptive", "full", "none"]


class _Shrinking(Sketch):
    """The base of the sketches that hold one block by FD or COD."""

    def _accumulators(self, layout: Layout) -> Accumulators:
        (name,) = self._blocks(len(layout.widths))
        directions = empty_directions(name, layout, self._settings)
        tail = tail_if_wanted(layout, self._settings)
        return {name: directions, **checks_if_sketched([name], layout), **tail}

    def _schedule(self, layout: Layout) -> Schedule:
        return shrink_schedule(layout, self._settings)


class _WithTail(_Shrinking):
    """The constructor of the dense sketches that take ``tail``."""

    _KEEPS_SPARSE = False

    def __init__(
        self,
        size: int,
        *,
        tail: bool = False,
        certify: bool = True,
        shrink: Shrink = "adaptive",
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        buffer_rows: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self._configure(locals())


class _SparseWithTail(_Shrinking):
    """The constructor of the sparse sketches that take ``tail``."""

    def __init__(
        self,
        size: int,
        *,
        tail: bool = False,
        seed: int = 0,
        failure_probability: float = 1e-6,
        shrink: Shrink = "adaptive",
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        buffer_rows: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self._configure(locals())


class FrequentDirections(_WithTail):
    """Sketch XᵀX from one view (Liberty, 2013).

    The error is positive semi-definite, and its norm is at most ``error_bound`` ≤ 2‖X‖²_F/size.

    Args:
        size: The number ℓ of directions kept.
        tail: Also keep the rows hashed into 1,024 buckets, in up to 16 MiB, for ``effective_rank``.
        certify: With False the steps are faster, and ``error_bound`` is None. The error is still
            measured, in ``measured_error()`` and the heads' ``errors``.
        shrink: What the kept values lose when the weak directions are dropped. ``"adaptive"`` takes
            only what the bound needs. ``"full"`` takes the threshold from each, as the papers do,
            and halves the worst case. ``"none"`` is incremental SVD, whose ``error_bound`` holds
            but may grow without limit.

    The other keywords are those of :class:`Sketch`.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(200, 3) @ torch.randn(3, 50)
        >>> estimate = ts.FrequentDirections(4).update(x).covariance()
        >>> torch.allclose(estimate.to_dense(), x.T.cov(), atol=1e-3)  # rank 3 fits in size 4
        True
    """

    _VIEW_COUNTS = (1,)


class SparseFrequentDirections(_SparseWithTail):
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


class CooccurringDirections(_Shrinking):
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
    _KEEPS_SPARSE = False

    def __init__(
        self,
        size: int,
        *,
        certify: bool = True,
        shrink: Shrink = "adaptive",
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        buffer_rows: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self._configure(locals())


class SparseCooccurringDirections(_Shrinking):
    """Co-occurring Directions that keeps sparse rows sparse (Wan and Zhang, 2021).

    Sparse rows wait in a bounded buffer. Verified simultaneous iteration reduces a full buffer to
    a few dense rows, which go through the dense shrink. ``error_bound`` covers both steps and is at
    most 16‖X‖_F‖Y‖_F/(5·size). Either view may be dense.

    Args:
        size: The number of directions kept.
        seed: Seeds the sketch's own generator.
        failure_probability: The chance that ``error_bound`` is wrong, at most.

    The other keywords are those of :class:`FrequentDirections`, but for ``certify``.

    Example:
        >>> import torch, torchsketch as ts
        >>> x, y = torch.eye(1000).to_sparse(), torch.randn(1000, 30)
        >>> estimate = ts.SparseCooccurringDirections(8).update(x, y).covariance()
        >>> 0 < estimate.failure_probability <= 1e-6
        True
    """

    _VIEW_COUNTS = (2,)

    def __init__(
        self,
        size: int,
        *,
        seed: int = 0,
        failure_probability: float = 1e-6,
        shrink: Shrink = "adaptive",
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        buffer_rows: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self._configure(locals())


class _Joined(_Shrinking):
    """The base of the sketches that hold all three blocks in one FD of ``[x, y]``."""

    _VIEW_COUNTS = (2,)

    def _blocks(self, n_views: int) -> tuple[str, ...]:
        return ("xx", "xy", "yy")

    def _accumulators(self, layout: Layout) -> Accumulators:
        return {
            "xy": Joint.empty(layout, self._settings),
            **checks_if_sketched(self._blocks(2), layout),
            **tail_if_wanted(layout, self._settings),
            "norms": RowNorms.empty(layout),
            "kurtosis": Kurtosis.empty(layout, 2, center=self.center),
        }


class JointDirections(_Joined, _WithTail):
    """Sketch all three blocks with one Frequent Directions of ``[x, y]`` (Ye, Luo and Zhang, 2016).

    The error of the xy block is at most ``error_bound`` ≤ (‖X‖²_F + ‖Y‖²_F)/size, and that of the
    other two at most twice as much. A view with much larger values crowds out the other, so give
    them like scales. The arguments are those of :class:`FrequentDirections`.

    Example:
        >>> import torch, torchsketch as ts
        >>> ts.JointDirections(8).update(torch.randn(100, 20), torch.randn(100, 30)).blocks
        ('xx', 'xy', 'yy')
    """


class SparseJointDirections(_Joined, _SparseWithTail):
    """:class:`JointDirections` that keeps sparse rows sparse (SFD-AMM in Wan and Zhang, 2021).

    The arguments are those of :class:`SparseFrequentDirections`.
    """


def approx_matmul(a: Any, b: Any, size: int) -> Estimate:
    """Estimate ``a @ b`` with Co-occurring Directions, to within 2‖a‖_F‖b‖_F/size.

    Either matrix may be sparse. The 2 is then 16/5, and the bound may fail once in a million.

    Example:
        >>> import torch, torchsketch as ts
        >>> a, b = torch.randn(30, 1000), torch.randn(1000, 4)
        >>> torch.allclose(ts.approx_matmul(a, b, 8).to_dense(), a @ b, atol=1e-2)
        True
    """
    a, b = in_memory(real_matrix("a", a)), real_matrix("b", b, column=True)
    if a.shape[1] != b.shape[0]:
        raise ValueError(
            f"Cannot multiply shapes {tuple(a.shape)} and {tuple(b.shape)}: "
            "a needs as many columns as b has rows."
        )
    transposed = a.t() if hasattr(a, "t") else a.T
    return SparseCooccurringDirections(size, center=False).update(transposed, b).product()
