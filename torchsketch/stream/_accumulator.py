"""The interface between a stream and the summaries that it keeps of its rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import Floats, Scalar, converted
from torchsketch.linalg._rows import Rows
from torchsketch.stream._moments import Moments

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")

# The views that feed each block: 0 is x and 1 is y.
VIEWS = {"xx": (0,), "xy": (0, 1), "yy": (1,)}


def views_of(block: str, views: Sequence[T]) -> tuple[T, ...]:
    """Those of ``views`` that feed ``block``."""
    return tuple([views[index] for index in VIEWS[block]])


class Layout(NamedTuple):
    """What the first batch fixes: each view's name and width, the dtype and the device."""

    names: tuple[str, ...]
    widths: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)


class Step(NamedTuple):
    """One update of the accumulators: scale what they hold by ``decay``, then add ``rows``."""

    rows: tuple[Rows, ...]  # of each view: centred, and times the roots of their weights
    decay: float
    weights: Tensor | None  # of each row after ageing, in float64. None if all are 1.
    weight: float  # their sum
    divisor: float  # Σw − Σw²/Σw
    gaps: tuple[Tensor, ...]  # the rows' means less the stream's before
    squares: tuple[Tensor, ...]  # what the scatters gain
    before: Moments
    after: Moments
    updated: Mapping[str, Accumulator]  # the accumulators listed earlier, after this step
    joined: Step | None = None  # the step of a single view, whose columns these views are among

    def moments(self) -> Moments:
        """Those of this step's rows alone."""
        gaps, squares = self.gaps, self.squares
        between = self.weight * (1 - self.weight / self.after.weight)
        pairs = zip(squares, gaps, strict=True)
        scatters = (one.addcmul(gap, gap, value=-between).clamp_min_(0) for one, gap in pairs)
        means = tuple(map(torch.add, self.before.means, gaps))
        return Moments(self.weight, self.divisor, means, tuple(scatters))

    def about_own_mean(self, most: int) -> tuple[Tensor, ...]:
        """A copy of the last ``most`` rows, centred by their own mean in place of the stream's."""
        views = [rows[max(rows.shape[0] - most, 0) :].dense() for rows in self.rows]
        like = views[0]
        weights = like.new_ones(len(like)) if self.weights is None else self.weights[-most:]
        roots = converted((weights / weights.sum()).sqrt(), like.device, like.dtype)
        return tuple(torch.addr(view, roots, roots @ view, alpha=-1) for view in views)


class Summary(NamedTuple):
    """All that is known of some rows."""

    moments: Moments
    accumulators: Mapping[str, Accumulator]


class Merge(NamedTuple):
    """Two streams that become one."""

    ours: Summary
    theirs: Summary
    moments: Moments  # of both together
    # For each view, the one row whose products account for the gap between the two means.
    # None if the rows are not centred.
    gap: tuple[Rows, ...] | None


class PendingUpdate(NamedTuple):
    """Updates that may be computed on the device already, and are finished on the host."""

    diagnostics: list[Tensor]  # read with those of the other accumulators, in one synchronisation
    finish: Callable[[list[Floats], Sequence[Step]], Sequence[Accumulator]]  # gets their values


class Accumulator(ABC):
    """An immutable summary of a stream's rows.

    It is a frozen dataclass whose methods return new instances and never write to a tensor that it
    holds. Rows arrive already validated, weighted and centred.
    """

    # The fields that are saved: tensors of fixed shape, non-negative numbers and tuples of those.
    SAVED: ClassVar[tuple[str, ...]]
    # Whether a sketch can do without it. It is then dropped in a merge with rows that it has not
    # seen, and is absent after loading a state that lacks it.
    OPTIONAL: ClassVar[bool] = False

    @abstractmethod
    def update(self, step: Step) -> Self:
        """Take in the rows of ``step``."""

    @abstractmethod
    def merge(self, other: Self, merge: Merge) -> Self:
        """Take in what ``other``, of the same class and settings, has seen."""

    def preview(self, step: Step) -> Self:
        """:meth:`update`, for a result that is only read or merged, and need not be compact."""
        return self.update(step)

    @classmethod
    def launch(
        cls, members: Sequence[Self], rows: Sequence[tuple[Rows, ...]], decay: Scalar
    ) -> PendingUpdate:
        """Start the updates of all the ``members`` of this class in a step, each with its ``rows``.

        It is for a class that needs a value from the device. The rows may yet prove to hold NaN.
        """
        return PendingUpdate([], lambda values, steps: cls.update_all(members, steps))

    @classmethod
    def update_all(cls, members: Sequence[Self], steps: Sequence[Step]) -> Sequence[Self]:
        """:meth:`update` for each. A class overrides this to share operations between them."""
        return [one.update(step) for one, step in zip(members, steps, strict=True)]


@dataclass(frozen=True, eq=False)
class Product(Accumulator):
    """An accumulator of one block: XᵀY, or XᵀX for a single view."""

    name: str  # of that block

    @abstractmethod
    def extend(self, views: tuple[Rows, ...], decay: float) -> Self:
        """Scale the product by ``decay`` and add that of ``views``, which are the block's own."""

    @abstractmethod
    def plus(self, other: Self) -> Self:
        """Add the product that ``other`` holds."""

    def compact(self) -> Self:
        """Return to the fixed size, dropping any reference to the rows given to ``extend``."""
        return self

    @abstractmethod
    def block(self, name: str) -> Block:
        """The product so far. It may alias the accumulator."""

    def update(self, step: Step) -> Self:
        return self.preview(step).compact()

    def preview(self, step: Step) -> Self:
        return self.extend(views_of(self.name, step.rows), step.decay)

    def merge(self, other: Self, merge: Merge) -> Self:
        total = self.plus(other)
        if merge.gap is not None:
            total = total.extend(views_of(self.name, merge.gap), 1.0)
        return total.compact()
