"""The public base class, which adds the reads to the engine."""

from typing import ClassVar

from torch import Tensor

from torchsketch._eager import eager
from torchsketch._errors import NotEnoughRowsError
from torchsketch.estimate import Estimate
from torchsketch.stream._accumulator import Layout, views_of
from torchsketch.stream._engine import Engine
from torchsketch.stream._schedule import Schedule
from torchsketch.stream._snapshot import Snapshot


class Sketch(Engine):
    """The interface of every sketch. Use it for type hints and ``isinstance``.

    A sketch is a plain object, like an optimizer, and not a module: DDP overwrites a module's
    buffers from rank 0 and ``half()`` downcasts them, both silently. Reads include every
    row so far, change nothing, and share no memory with the sketch.

    Args:
        center: Track the covariance. With False, track the raw product, as the papers do.
        half_life: A row's weight halves after this many more rows. None never forgets.
        nonfinite: ``"raise"`` refuses a batch that holds NaN or inf. ``"skip"`` drops such rows
            from both views and counts them in ``n_skipped``. It does not wait for an accelerator,
            so there a bad weight or a huge value may be reported by a later call.
        buffer_rows: How many dense rows wait for a step. Longer steps are faster and hold more
            memory. The default is a few thousand. On a CPU it is twice ``size`` for sketched
            blocks, and fewer for an exact block of a wide view by a narrow one.
        dtype: float32 or float64. The default is float64 if the first batch is, else float32.
        device: Where the state lives and batches are sent. The default is the first batch's.
    """

    # For a class that holds no blocks, the methods that read it instead.
    _OWN_READS: ClassVar[str | None] = None

    def _blocks(self, n_views: int) -> tuple[str, ...]:
        """The blocks that the sketch holds when it is fed ``n_views`` views."""
        return ("xx",) if n_views == 1 else ("xy",)

    def _all_exact(self, layout: Layout) -> bool:
        """Whether every block is kept exactly at these widths."""
        return False

    def _schedule(self, layout: Layout) -> Schedule:
        blocks = self._blocks(len(layout.widths)) if self._all_exact(layout) else ()
        shapes = (views_of(block, layout.widths) for block in blocks)
        entries = sum(widths[0] * widths[-1] for widths in shapes)
        return Schedule.of(layout, self._settings["buffer_rows"], exact_entries=entries)

    @property
    def blocks(self) -> tuple[str, ...]:
        """Which of ``"xx"``, ``"xy"`` and ``"yy"`` can be read. Empty before the first batch."""
        if self._stream is None or self._OWN_READS:
            return ()
        return self._blocks(len(self._stream.layout.widths))

    @eager
    def product(self, block: str | None = None) -> Estimate:
        """The raw weighted sum XᵀY.

        ``block`` is ``"xx"``, ``"xy"`` or ``"yy"``. The default is ``"xy"`` where the sketch holds
        it, else ``"xx"``.
        """
        return snapshot(self).estimate(block, "product")

    @eager
    def second_moment(self, block: str | None = None) -> Estimate:
        """The :meth:`product` divided by the total weight."""
        return snapshot(self).estimate(block, "second_moment")

    @eager
    def covariance(self, block: str | None = None) -> Estimate:
        """The centred block, with the divisor of ``torch.cov(aweights=...)``."""
        if not self.center:
            raise ValueError(
                "A sketch built with center=False has no covariance. Read second_moment() or "
                "product(), or build it with center=True."
            )
        return snapshot(self).estimate(block, "covariance")

    @eager
    def mean(self, view: str = "x") -> Tensor:
        """The exact weighted mean of each feature of ``view``, ``"x"`` or ``"y"``."""
        return snapshot(self, moments_only=True).mean(view)

    @eager
    def variance(self, view: str = "x") -> Tensor:
        """The exact variance of each feature of ``view``, with the divisor of ``covariance``."""
        return snapshot(self, moments_only=True).variance(view)


def snapshot(sketch: Sketch, *, moments_only: bool = False) -> Snapshot:
    """The rows that ``sketch`` has seen so far, for reading. Raises if there are none.

    With ``moments_only`` it has no accumulators, and so the queue takes no step.
    """
    name = type(sketch).__name__
    if not isinstance(sketch, Sketch):
        raise TypeError(
            f"Expected a sketch, got {name}. Build one first: MomentSketch().update(x, y)."
        )
    sketch._check_all()
    stream = sketch._read_moments() if moments_only else sketch._read_stream()
    if stream is None or not stream.n_samples:
        skipped = f" ({sketch.n_skipped} were skipped as not finite)" if sketch.n_skipped else ""
        raise NotEnoughRowsError(
            f"This {name} has seen no rows{skipped}. Call update() with at least one row of "
            "non-zero weight before reading it."
        )
    return Snapshot(name, sketch._settings, sketch.blocks, stream, sketch._OWN_READS)
