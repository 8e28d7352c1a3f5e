"""What the two online heads share: the guide, the reservoir, and the clock of the averages."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsketch.linalg._block import Block
from torchsketch.linalg._metric import Metric
from torchsketch.linalg._precision import widened
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.online._guide import Guide, Preconditioned
from torchsketch.online._reservoir import Reservoir
from torchsketch.stream._accumulator import Accumulator, Layout

if TYPE_CHECKING:
    from typing_extensions import Self


_ORDERED = 8  # shuffled rows give 1, the tokens of shuffled sentences 3, and sorted classes 100


class Lesson(NamedTuple):
    """One step's rows, as a learner gets them."""

    raw: tuple[DenseRows, ...]  # weighted and centred
    views: list[Preconditioned]
    learned: Tensor  # 0 for the rows that were withheld, else 1
    decay: float
    share: float  # of the stream's weight
    typical: float  # the share of a full step of rows of average weight

    @property
    def averaging(self) -> float:
        """How far an average moves to this step's value, so that step t counts as t²."""
        return 1 - (1 - self.share) ** 3


@dataclass(frozen=True, eq=False)
class Learner(Accumulator):
    SAVED: ClassVar[tuple[str, ...]] = ("guide", "reservoir", "weight", "steps", "level", "order")

    ridge: float
    step_rows: int
    guide: Guide
    reservoir: Reservoir
    weight: float
    steps: float  # full ones, aged like the weight
    level: Tensor  # the mean of the y rows as they come here, which is near 0 if they are centred
    order: Tensor  # (2,): the squares of y's sums over steps about that level, and of its rows

    @staticmethod
    def start(layout: Layout, settings: dict[str, Any], blocks: tuple[str, ...]) -> dict[str, Any]:
        """The fields above, before any row."""
        return {
            "ridge": settings["ridge"],
            "step_rows": step_rows(settings["size"]),
            "guide": Guide.empty(layout, settings["size"], blocks),
            "reservoir": Reservoir.empty(layout, settings["seed"]),
            "weight": 0.0,
            "steps": 0.0,
            "level": widened(layout.zeros(layout.widths[1])),
            "order": widened(layout.zeros(2)),
        }

    @abstractmethod
    def _learned(self, lesson: Lesson) -> Self:
        """After a step, which the fields above have taken already."""

    @abstractmethod
    def _joined(self, ours: Self, theirs: Self, share: float) -> Self:
        """After a merge, likewise. ``share`` is that of ``theirs`` in the weight."""

    @property
    def cautions(self) -> tuple[float, ...]:
        """Multiples of a sketch's usual shift. Enough withheld rows can tell if less will do."""
        return (1.0, 0.6) if self.reservoir.count >= 128 else (1.0,)

    def whitening(self, view: int, caution: float) -> Metric:
        return self.guide.whitening(view, self.ridge, self.steps * self.step_rows, caution)

    @property
    def is_ordered(self) -> bool:
        """Whether the steps' means vary far more than they would if the rows were shuffled."""
        between, total = self.order.cpu().tolist()
        return between > _ORDERED * total

    def step(self, views: tuple[Rows, ...], decay: float, weight: float) -> Self:
        raw = tuple(
            view if isinstance(view, DenseRows) else DenseRows.of(view.dense()) for view in views
        )
        total, steps = (
            self.weight * decay + weight,
            self.steps * decay + raw[0].shape[0] / self.step_rows,
        )
        reservoir, learned = self.reservoir.offered(raw, decay)
        squares = _column_squares(raw)
        guide, guided = self.guide.stepped(raw, squares, decay, 1 - weight / total, learned)
        after = replace(self, guide=guide, reservoir=reservoir, weight=total, steps=steps)
        after = after._with_order(raw[1], squares[1], decay)
        return after._learned(
            Lesson(raw, guided, learned, decay, weight / total, 1 / max(steps, 1))
        )

    def merge(self, other: Self) -> Self:
        weight = self.weight + other.weight
        pooled = replace(
            self,
            guide=self.guide.merged(other.guide, other.weight / weight),
            reservoir=self.reservoir.merged(other.reservoir),
            weight=weight,
            steps=self.steps + other.steps,
            level=self.level.lerp(other.level, other.weight / weight),
            order=self.order + other.order,
        )
        return pooled._joined(self, other, other.weight / weight)

    def extend(self, views: tuple[Rows, ...], decay: float) -> Self:
        """Only a merge comes here, with the row for the gap between the means."""
        rows = [DenseRows.of(view.dense()) for view in views]
        return replace(self, guide=self.guide.stepped(rows, _column_squares(rows), decay, 1.0)[0])

    def _with_order(self, y: DenseRows, squares: Tensor, decay: float) -> Self:
        count = y.shape[0]
        share = count / (self.steps * self.step_rows)
        gap = widened(y.tiles.sum(1).flatten()) / count - self.level
        squares = torch.stack([(1 - share) * (count * gap).square(), squares])
        if len(self.guide.scatters) > 1:  # in standardised units, like everything else
            squares = squares * self.guide.units(1).square() * self.weight
        order = self.order * decay + squares.sum(1)
        return replace(self, level=self.level.add(gap, alpha=share), order=order)

    def block(self, name: str) -> Block:
        raise NotImplementedError("An online head lists no blocks, so none is asked for.")


def step_rows(size: int) -> int:
    """Every step takes this many, so the batching makes no difference."""
    return max(2 * size, 128)


def _column_squares(views: Sequence[DenseRows]) -> list[Tensor]:
    return [widened(rows.column_squares()) for rows in views]
