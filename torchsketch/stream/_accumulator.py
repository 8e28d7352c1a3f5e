"""The interface between a stream and the summaries that it keeps of its rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import Floats, convert
from torchsketch.linalg._rows import Rows
from torchsketch.stream._moments import Moments

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")
Accumulators = Mapping[str, "Accumulator"]  # by name, in the order in which they are updated

# The views that feed each block: 0 is x and 1 is y.
VIEWS = {"xx": (0,), "xy": (0, 1), "yy": (1,)}


def views_of(block: str, views: Sequence[T]) -> tuple[T, ...]:
    """Pick from ``views`` the one or two entries that feed ``block``."""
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

    rows: tuple[Rows, ...]  # one for each view: centred, and times the roots of their weights
    decay: float
    weights: Floats | None  # the rows' weights after forgetting, or None if all are 1
    roots: Tensor | None  # the weights' square roots, in float64 on the moments' device
    weight: float  # the sum of the weights
    ends: Sequence[int]  # the rows at which batches end. The last batch may go on in the next step.
    before: Moments
    after: Moments
    updated: Accumulators  # the accumulators listed earlier, after this step
    joined: Step | None = None  # the step on all views side by side, if they were centred as one

    def origins(self) -> list[Tensor]:
        """The point that each view's rows were centred on, in float64."""
        share = 1 / (1 + (self.before.weight * self.decay / self.after.weight) ** 0.5)
        pairs = zip(self.before.means, self.after.means, strict=True)
        return [old.lerp(new, share) for old, new in pairs]

    def about_own_mean(self, start: int, stop: int) -> tuple[Tensor, ...]:
        """A dense copy of each view's rows ``start:stop``, centred on their own mean."""
        views = [rows[start:stop].dense() for rows in self.rows]
        if self.roots is None:
            return tuple(view - view.mean(0) for view in views)
        roots = torch.nn.functional.normalize(self.roots[start:stop], dim=0, eps=1e-300)
        roots = convert(roots, views[0].device, views[0].dtype)
        return tuple(torch.addr(view, roots, roots @ view, alpha=-1) for view in views)


class Summary(NamedTuple):
    """The moments and the accumulators of one stream, with no rows left waiting."""

    moments: Moments
    accumulators: Accumulators


class Merge(NamedTuple):
    """The two streams of a merge, with their pooled moments."""

    ours: Summary
    theirs: Summary
    moments: Moments  # of both streams together
    # For each view, the one row whose products account for the gap between the two means.
    # None if the rows are not centred.
    gap: tuple[Rows, ...] | None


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
        """A new accumulator that also covers the rows of ``step``."""

    @abstractmethod
    def merge(self, other: Self, merge: Merge) -> Self:
        """A new accumulator that also covers the rows of ``other``, which has equal settings."""

    def preview(self, step: Step) -> Self:
        """Like :meth:`update`, but the result is only read or merged, so need not be compact."""
        return self.update(step)

    def mark_resumed(self) -> Self:
        """A copy that records that its rows precede those of any stream that starts now."""
        return self

    @classmethod
    def update_all(cls, members: Sequence[Self], steps: Sequence[Step]) -> Sequence[Self]:
        """Update each member with its own step. Subclasses override this to batch the work."""
        return [one.update(step) for one, step in zip(members, steps, strict=True)]


@dataclass(frozen=True, eq=False)
class Product(Accumulator):
    """An accumulator of one block: XᵀY, or XᵀX for a single view."""

    name: str  # "xx", "xy" or "yy"

    @abstractmethod
    def add_rows(self, views: tuple[Rows, ...], decay: float) -> Self:
        """Scale the product by ``decay``, and add the product of the rows in ``views``."""

    @abstractmethod
    def add_product(self, other: Self) -> Self:
        """Add the product that ``other`` holds."""

    def compact(self) -> Self:
        """Shrink to the fixed size, dropping any reference to the rows given to ``add_rows``."""
        return self

    @abstractmethod
    def block(self, name: str) -> Block:
        """The estimate of the block ``name``. It may share memory with the accumulator."""

    def update(self, step: Step) -> Self:
        return self.preview(step).compact()

    def preview(self, step: Step) -> Self:
        return self.add_rows(views_of(self.name, step.rows), step.decay)

    def merge(self, other: Self, merge: Merge) -> Self:
        total = self.add_product(other)
        if merge.gap is not None:
            total = total.add_rows(views_of(self.name, merge.gap), 1.0)
        return total.compact()
