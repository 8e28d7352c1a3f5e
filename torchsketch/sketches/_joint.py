"""FD-AMM: Frequent Directions on the two views side by side."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, cast

from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import Floats, Scalar
from torchsketch.linalg._rows import DenseRows, JoinedRows, Rows
from torchsketch.sketches._directions import Directions
from torchsketch.sketches._shrinking import Frequent, Shrinking, SparseFrequent, empty_directions
from torchsketch.stream._accumulator import Accumulator, Layout, Trial
from torchsketch.stream._stream import Parts


@dataclass(frozen=True, eq=False)
class Joint(Accumulator):
    SAVED: ClassVar = ("directions",)

    x_width: int
    directions: Directions

    def extend(self, views: tuple[Rows, ...], decay: float) -> Joint:
        return replace(self, directions=self.directions.extend(_joined(views), decay))

    def step(self, views: tuple[Rows, ...], decay: float, weight: float) -> Joint:
        return replace(self, directions=self.directions.step(_joined(views), decay))

    def start_step(self, views: tuple[Rows, ...], decay: Scalar) -> Trial | None:
        joined = _joined(views)
        if (trial := self.directions.start_step(joined, decay)) is None:
            return None

        def finish(numbers: Floats, views: tuple[Rows, ...], decay: float) -> Joint:
            after = trial.finish(numbers, (joined[0][: views[0].shape[0]],), decay)
            return replace(self, directions=cast(Directions, after))

        return Trial(trial.evidence, finish)

    def merge(self, other: Joint) -> Joint:
        return replace(self, directions=self.directions.merge(other.directions))

    def compact(self) -> Joint:
        return replace(self, directions=self.directions.compact())

    def block(self, name: str) -> Block:
        rows = self.directions.block("xx").left
        factor = {"x": rows[:, : self.x_width], "y": rows[:, self.x_width :]}
        # The joint error lies between 0 and Δ·I, so a block off its diagonal is at most Δ/2.
        bound = self.directions.error_bound / (2 if name == "xy" else 1)
        left, right = factor[name[0]], factor[name[1]]
        return Block(
            left, right, bound, self.directions.risk, left is right, self.directions.power_share
        )


def _joined(views: tuple[Rows, ...]) -> tuple[Rows]:
    joined = JoinedRows(*views)
    dense = all(isinstance(view, DenseRows) for view in views)
    return (DenseRows.of(joined.dense()) if dense else joined,)


class _Joined(Shrinking):
    _VIEW_COUNTS = (2,)

    def _blocks(self, n_views: int) -> tuple[str, ...]:
        return ("xx", "xy", "yy")

    def _parts(self, layout: Layout) -> Parts:
        joined = layout._replace(widths=(sum(layout.widths),))
        return {"xy": Joint(layout.widths[0], empty_directions(joined, self._settings))}


class JointDirections(_Joined, Frequent):
    """Sketch all three blocks with one Frequent Directions of ``[x, y]`` (Ye, Luo and Zhang, 2016).

    The error of the xy block is at most ``error_bound`` ≤ (‖X‖²_F + ‖Y‖²_F)/size, and that of the
    other two at most twice as much. A view with much larger values crowds out the other, so give
    them like scales. The arguments are those of :class:`FrequentDirections`.

    Example:
        >>> import torch, torchsketch as ts
        >>> ts.JointDirections(8).update(torch.randn(100, 20), torch.randn(100, 30)).blocks
        ('xx', 'xy', 'yy')
    """


class SparseJointDirections(_Joined, SparseFrequent):
    """:class:`JointDirections` that keeps sparse rows sparse (SFD-AMM in Wan and Zhang, 2021).

    The arguments are those of :class:`SparseFrequentDirections`.
    """
