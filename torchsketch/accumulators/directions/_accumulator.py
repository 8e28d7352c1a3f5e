"""The accumulator of Frequent Directions (one view) and Co-occurring Directions (two views)."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from torchsketch._memory import require_memory
from torchsketch.accumulators.directions import _routes
from torchsketch.accumulators.directions._bounds import Diagnostics
from torchsketch.accumulators.directions._gram import shrink_by_gram
from torchsketch.accumulators.directions._power import leading_rows, power_step
from torchsketch.accumulators.directions._shrink import (
    Rule,
    Shrunk,
    cut_spectrum,
    longest_shrink,
    shrink,
    weaker_half,
)
from torchsketch.accumulators.directions._sparse import compress
from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import HOST, read_together
from torchsketch.linalg._random import derive_key
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.linalg._stack import Stack, by_sketch, by_view, groups
from torchsketch.stream._accumulator import Layout, Product, Step, views_of
from torchsketch.stream._schedule import CACHE_ENTRIES, Schedule

if TYPE_CHECKING:
    from typing_extensions import Self

Views = tuple[Rows, ...]  # a sketch's own views of a step's rows

# A sketch's failure probability is split evenly over this many verifications, so that it still
# holds after merges. The bound's width grows only with the logarithm of this number.
_VERIFICATIONS = 2**24
# Compressing a step's rows takes about the arithmetic of shrinking this many blocks of them.
_MOST_SHRINKS = 4
# The rows of an exploring step on a CPU, for each kept one. In benchmarks.speed a quarter as many
# take half as long again, and twice as many gain little.
_EXPLORING_ROWS = 16


def shrink_schedule(layout: Layout, settings: Mapping[str, Any]) -> Schedule:
    """The step lengths of FD and COD. ``shrink="full"`` takes ``size`` rows, as the papers do.

    The other rules wait for twice as many, since shorter steps mostly fall back on the SVD.
    """
    size, buffer_rows = settings["size"], settings["buffer_rows"]
    if settings["shrink"] == "full":
        return Schedule.of(layout, buffer_rows, size, fixed=True)._replace(most=size)
    # On a CPU, up to four blocks or 512 rows, if they fit in the cache.
    block, width = longest_shrink(size), max(layout.widths)
    blocks = min(max(CACHE_ENTRIES // width // block, 1), max(4, 512 // block))
    rows = 0 if settings.get("certify", True) else _EXPLORING_ROWS * size
    return Schedule.of(layout, buffer_rows, 2 * size, blocks * block, cpu_rows=rows)


@dataclass(frozen=True, eq=False)
class Directions(Product):
    """The state of FD or COD: for each view, ``size`` kept rows and any fresh ones to shrink."""

    SAVED: ClassVar = (
        "kept",
        "values",
        "filled",
        "error_bound",
        "surplus",
        "debt",
        "key",
        "risk",
        "route",
        "misses",
        "power_bound",
    )
    SAVED_AS: ClassVar = {"surplus": "slack"}

    rule: str
    failure_probability: float
    key: int  # of the next simultaneous iteration
    kept: tuple[DenseRows, ...]  # (size, width) each
    values: Tensor  # (size,) on the host: the spectrum, or zeros after a power step
    filled: int = 0  # kept rows beyond this are zero
    error_bound: float = 0.0  # Δ
    slack: float = 0.0  # the mass removed, less Δ·size/2. The weaker half covers a negative one.
    risk: float = 0.0  # the chance that a verification in error_bound was wrong
    power_bound: float = 0.0  # the part of error_bound that power steps added
    route: int = _routes.SVD  # how the next step is tried
    misses: int = 0  # the steps in a row that take the SVD, from a refused power step on
    fresh: tuple[DenseRows, ...] = ()

    @classmethod
    def empty(cls, name: str, layout: Layout, settings: Mapping[str, Any]) -> Self:
        """An empty accumulator of the block ``name``, for a sketch with these ``settings``."""
        size, widths = settings["size"], views_of(name, layout.widths)
        # The buffer in the sketch's dtype and, in a shrink by QR, twice in float64.
        buffer = 2 * size * sum(widths) * (layout.dtype.itemsize + 16)
        core = 32 * min(2 * size, max(widths)) ** 2
        what = f"A sketch of size {size:,} at widths {widths}"
        require_memory(buffer + core, layout.device, what, "Use a smaller size.")
        return cls(
            name,
            settings.get("shrink", "adaptive"),
            settings.get("failure_probability", 0.0),
            derive_key(settings.get("seed", 0)),
            tuple(DenseRows(layout.zeros(size, width)) for width in widths),
            torch.zeros(size, dtype=torch.float64, device=HOST),
        )

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def surplus(self) -> float:
        """The positive part of ``slack``. A state holds the two parts separately."""
        return max(0.0, self.slack)

    @property
    def debt(self) -> float:
        """The negative part of ``slack``, as a number of at least 0."""
        return max(0.0, -self.slack)

    def with_saved(self, surplus: float, debt: float, **fields: Any) -> Self:
        """The accumulator with the fields of a saved state."""
        return replace(self, slack=surplus - debt, **fields)

    # The algorithm: append rows to the buffer, and shrink it.

    def add_rows(self, views: tuple[Rows, ...], decay: float) -> Self:
        aged = self._decay(decay)
        if all(isinstance(view, DenseRows) for view in views) or views[0].shape[0] <= 2 * self.size:
            # A dense view beside a sparse one comes in steps far too long for one shrink.
            most = longest_shrink(self.size)
            while views[0].shape[0] > most:
                aged = aged._with_fresh(tuple(view[:most] for view in views)).compact()
                views = tuple(view[most:] for view in views)
            return aged._with_fresh(views)
        risk = self.failure_probability / _VERIFICATIONS
        rows, error = compress(views, self.size, self.key, risk)
        aged = aged._with_fresh(tuple(map(DenseRows, rows)))
        bound, key = aged.error_bound + error, derive_key(self.key)
        return replace(aged, error_bound=bound, risk=self.risk + risk, key=key)

    def add_product(self, other: Directions) -> Self:
        return replace(
            self._with_fresh(other._buffers()),
            error_bound=self.error_bound + other.error_bound,
            slack=self.slack + other.slack,
            risk=self.risk + other.risk,
            power_bound=self.power_bound + other.power_bound,
            key=derive_key(self.key, other.key),
        )

    def compact(self) -> Self:
        return self.compact_all([self])[0]

    @classmethod
    def compact_all(cls, members: Sequence[Self]) -> list[Self]:
        """Shrink each member to its size. Those of one shape share their Gram matrices' SVD."""
        found: dict[int, Shrunk | None] = {}
        for stack in groups(one._gram_key for one in members):
            own = [members[index] for index in stack]
            kept, fresh = by_view([one.kept for one in own]), by_view([one.fresh for one in own])
            values = np.stack([one.values.numpy() for one in own])
            shrunk = shrink_by_gram(kept, values, fresh, [one._rule for one in own])
            found |= zip(stack, shrunk, strict=True)
        return [one._apply_shrink(found.get(index)) for index, one in enumerate(members)]

    def _apply_shrink(self, found: Shrunk | None) -> Self:
        """Adopt the shrink that was ``found``, or else shrink by QR. Rows that fit are kept."""
        if (count := self.filled + self.fresh[0].shape[0]) <= self.size:
            pairs = zip(self.kept, self._buffers(), strict=True)
            kept = tuple(old.refilled(buffer.matrix) for old, buffer in pairs)
            return replace(self, kept=kept, filled=count, fresh=())
        kept, cut = found or shrink(self.kept, self.fresh, self._rule)
        return replace(
            self,
            kept=kept,
            values=torch.from_numpy(np.pad(cut.kept, (0, self.size - len(cut.kept)))),
            filled=self.size,
            error_bound=self.error_bound + cut.threshold,
            slack=cut.slack,
            fresh=(),
        )

    # The fast path: a power step in place of the shrink, while the spectrum allows.

    @classmethod
    def update_all(cls, members: Sequence[Self], steps: Sequence[Step]) -> Sequence[Self]:
        views = [views_of(one.name, step.rows) for one, step in zip(members, steps, strict=True)]
        return cls.step_all(members, views, steps[0].decay)

    @classmethod
    def step_all(cls, members: Sequence[Self], views: Sequence[Views], decay: float) -> list[Self]:
        """Scale each member by ``decay``, and add the rows of its own ``views``.

        Those of one shape and route share a power step, and the device is read once if all are
        good. One that is refused tries again without the others, whose results stand.
        """
        after, stacks = list(members), groups(map(cls._power_key, members, views))
        shares = (([after[i] for i in own], [views[i] for i in own]) for own in stacks)
        tries = [cls._try_power_step(*share, decay) for share in shares]
        tables, refused = read_together([numbers for _, numbers in tries]), []
        for stack, (kept, _), table in zip(stacks, tries, tables, strict=True):
            rows = table.reshape(len(stack), -1).tolist()
            for index, own, row in zip(stack, by_sketch(kept), rows, strict=True):
                good, after[index] = after[index]._judge_power_step(own, Diagnostics(*row), decay)
                refused += [] if good else [index]
        # Those that are left to the SVD take it together, once no other has a try left.
        left = [*refused, *sorted(set(range(len(after))).difference(*stacks))]
        again = any(after[index].route != _routes.SVD for index in refused)
        advance = cls.step_all if again else cls._step_by_svd
        for group in groups(again or after[index]._shape_key(views[index]) for index in left):
            stack = [left[place] for place in group]
            done = advance([after[i] for i in stack], [views[i] for i in stack], decay)
            for index, sketch in zip(stack, done, strict=True):
                after[index] = sketch
        return after

    def _power_key(self, views: Views) -> Hashable:
        """A key shared by members that can take a power step together. None if this takes none."""
        if self.route == _routes.SVD or not all(isinstance(view, DenseRows) for view in views):
            return None
        return self.route, self._shape_key(views)

    def _shape_key(self, views: Views) -> Hashable:
        """A key shared by members of one shape whose new ``views`` have one shape and type."""
        return self.kept[0].shape, *((type(view), view.shape) for view in views)

    @classmethod
    def _try_power_step(
        cls, members: Sequence[Self], views: Sequence[Views], decay: float
    ) -> tuple[list[Stack], Tensor]:
        """Try a power step on members of one shape and route. Returns new rows and diagnostics."""
        route, kept = members[0].route, by_view([one.kept for one in members])
        fresh = by_view(cast("Sequence[tuple[DenseRows, ...]]", views))
        blocks = _routes.block_count(route, len(fresh[0].like), longest_shrink(members[0].size))
        explicit, fits = _routes.is_explicit(route), route == _routes.LOW_RANK
        return power_step(kept, fresh, decay, blocks, explicit=explicit, fits=fits)

    def _judge_power_step(
        self, kept: tuple[DenseRows, ...], found: Diagnostics, decay: float
    ) -> tuple[bool, Self]:
        """Accept or refuse a power step's ``kept`` rows. Returns which, and the next state.

        After a refusal only the route and the count of misses have changed.
        """
        accepted, route = _routes.assess(self.route, found, self._budget(decay))
        if not accepted:
            misses = max(self.misses, 1) if route == _routes.SVD else self.misses
            return False, replace(self, route=route, misses=misses)
        charged = self._decay_scalars(decay)._charge_loss(found, free=route == _routes.LOW_RANK)
        unknown = torch.from_numpy(np.zeros(self.size))
        return True, replace(charged, kept=kept, values=unknown, route=route, misses=0)

    @classmethod
    def _step_by_svd(
        cls, members: Sequence[Self], views: Sequence[Views], decay: float
    ) -> list[Self]:
        """Step members of one shape by SVD shrinks, and choose each one's next route."""
        first, n_rows = members[0], views[0][0].shape[0]
        most = longest_shrink(first.size)
        blocks = _routes.block_count(_routes.SHARED, n_rows, most)
        dense = all(isinstance(view, DenseRows) for view in views[0])
        done: dict[int, Self] = {}
        if dense and blocks > _MOST_SHRINKS:
            tried = {i: (m, views[i]) for i, m in enumerate(members) if not m._takes_no_power_step}
            done = cls._step_by_one_shrink(tried, decay, blocks)
        rest = [index for index in range(len(members)) if index not in done]
        after = [members[index] for index in rest]
        for start in range(0, n_rows, most) if dense else [0]:
            rows = slice(start, start + most if dense else n_rows)
            parts = [tuple(view[rows] for view in views[index]) for index in rest]
            pairs = zip(after, parts, strict=True)
            after = cls.compact_all([m.add_rows(own, 1.0 if start else decay) for m, own in pairs])
        done |= zip(rest, after, strict=True)
        bounds = (one.error_bound * decay for one in members)
        return [done[i]._choose_route(bound, blocks) for i, bound in enumerate(bounds)]

    @classmethod
    def _step_by_one_shrink(
        cls, members: Mapping[int, tuple[Self, Views]], decay: float, blocks: int
    ) -> dict[int, Self]:
        """Compress a long step's rows into one block and shrink once, as each shrink synchronises.

        A sketch for which the compression loses too much is left out.
        """
        if not members:
            return {}
        sketches, views = zip(*members.values(), strict=True)
        rows, numbers = leading_rows(by_view(views), longest_shrink(sketches[0].size), blocks)
        table = read_together([numbers])[0].reshape(len(sketches), -1).tolist()
        tries = []
        for index, one, own, row in zip(members, sketches, by_sketch(rows), table, strict=True):
            if math.isfinite(sum(found := Diagnostics(*row))):
                budget = one._budget(decay)
                charged = one._decay(decay)._charge_loss(found, free=budget.is_rounding(found))
                tries.append((index, budget, found, charged._with_fresh(own)))
        kept = {}
        shrunk = cls.compact_all([one for *_, one in tries])
        for (index, budget, found, _), after in zip(tries, shrunk, strict=True):
            values = after.values.numpy()
            covered = after.debt <= weaker_half(values, after.size)
            good = covered and budget.tolerates(found.threshold, found.peak, values[-1])
            if good or budget.is_rounding(found):
                kept[index] = after
        return kept

    def _choose_route(self, bound_before: float, blocks: int) -> Self:
        """Choose the next route, given the bound before a step of so many shrunk ``blocks``."""
        values, route = self.values.numpy(), _routes.SVD
        if values.any() and _routes.is_time_to_retry(self.misses) and not self._takes_no_power_step:
            added = self.error_bound - bound_before
            route = _routes.after_shrink(added, blocks, values, self._budget(1.0))
        return replace(self, route=route, misses=self.misses and self.misses + 1)

    def _charge_loss(self, found: Diagnostics, *, free: bool) -> Self:
        """Add the step's loss to ``error_bound`` and, unless ``free``, deduct it from ``slack``."""
        slack = self._budget(1.0).slack_after(found.threshold, found.removed)
        slack = max(slack, -self.debt) if free else slack
        bound, power_bound = self.error_bound + found.threshold, self.power_bound + found.threshold
        return replace(self, error_bound=bound, power_bound=power_bound, slack=slack)

    def block(self, name: str) -> Block:
        rows = [buffer.matrix for buffer in self._buffers()]
        left, right, symmetric = rows[0], rows[-1], len(rows) == 1
        power_share = self.power_bound / self.error_bound if self.error_bound else 0.0
        return Block(left, right, self.error_bound, self.risk, symmetric, power_share)

    @property
    def _rule(self) -> Rule:
        """The function that cuts a spectrum for this accumulator's next shrink."""
        return partial(cut_spectrum, size=self.size, rule=self.rule, slack=self.slack)

    @property
    def _gram_key(self) -> Hashable:
        """A key shared by members that can shrink by Gram matrices together, or None for QR."""
        # While the rank fits, the threshold is rounding noise and the Gram path would only decline.
        fits = self.error_bound < self._eps * self.values.numpy().sum()
        if fits or self.filled + self.fresh[0].shape[0] <= self.size:
            return None
        return self.size, *(rows.shape for rows in self.fresh)

    @property
    def _takes_no_power_step(self) -> bool:
        # Views no wider than the size make so small an SVD that a CPU is better off with it.
        narrow = self.kept[0].matrix.is_cpu and max(one.shape[1] for one in self.kept) <= self.size
        return self.rule == "full" or narrow

    @property
    def _eps(self) -> float:
        return torch.finfo(self.kept[0].matrix.dtype).eps

    def _budget(self, decay: float) -> _routes.Budget:
        """The error bound and the slack after ``decay``, by which a step is judged."""
        slack = None if self.rule == "none" else self.slack * decay
        return _routes.Budget(self.size, self._eps, self.error_bound * decay, slack)

    def _buffers(self) -> tuple[DenseRows, ...]:
        """Each view's filled kept rows, above its fresh ones."""
        kept = tuple(rows[: self.filled] for rows in self.kept)
        return tuple(map(DenseRows.above, kept, self.fresh)) if self.fresh else kept

    def _with_fresh(self, views: tuple[Rows, ...]) -> Self:
        """The accumulator with the rows of ``views`` appended to its fresh ones."""
        fresh = tuple(map(DenseRows.of, views))
        if self.fresh:
            fresh = tuple(map(DenseRows.above, self.fresh, fresh))
        return replace(self, fresh=fresh)

    def _decay(self, decay: float) -> Self:
        """Scale the sketched product by ``decay``. There must be no fresh rows."""
        if decay == 1:
            return self
        kept = tuple(DenseRows(rows.matrix * math.sqrt(decay)) for rows in self.kept)
        return replace(self._decay_scalars(decay), kept=kept)

    def _decay_scalars(self, decay: float) -> Self:
        """Scale the spectrum, the bounds and the slack by ``decay``, but not the kept rows."""
        if decay == 1:
            return self
        names = "values", "error_bound", "slack", "power_bound"
        return replace(self, **{name: getattr(self, name) * decay for name in names})
