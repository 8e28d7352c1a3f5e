"""The accumulator of Frequent Directions (one view) and Co-occurring Directions (two views)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, cast

import torch
from torch import Tensor

from torchsketch._memory import require_memory
from torchsketch.linalg._block import Block
from torchsketch.linalg._iteration import compress
from torchsketch.linalg._power import Evidence, power_step
from torchsketch.linalg._precision import HOST, Floats, Scalar, read_together
from torchsketch.linalg._random import derive
from torchsketch.linalg._rows import DenseRows, Rows, tile_count
from torchsketch.linalg._rules import cut_spectrum
from torchsketch.linalg._shrink import shrink, shrink_by_qr
from torchsketch.sketches import _routes
from torchsketch.stream._accumulator import Accumulator, Layout, Trial
from torchsketch.stream._waiting import STEP_ROWS

# A sketch's failure probability is split evenly over this many verifications, so that it still
# holds after merges. The bound's width grows only with the logarithm of this number.
_VERIFICATIONS = 2**24


def longest_shrink(size: int) -> int:
    """The most fresh rows for one eigenproblem, and the length of a block in a power step.

    Twice the size gives a tighter certificate than the size itself. Beyond that, their Gram matrix
    costs more than is saved.
    """
    return max(2 * size, STEP_ROWS)


@dataclass(frozen=True, eq=False)
class Directions(Accumulator):
    """A buffer per view: ``size`` kept rows, and the fresh rows that the next shrink takes in."""

    SAVED: ClassVar = (
        "kept",
        "values",
        "filled",
        "error_bound",
        "slack",
        "key",
        "risk",
        "route",
        "power_bound",
    )

    rule: str
    failure_probability: float
    key: int  # of the next simultaneous iteration
    kept: tuple[DenseRows, ...]  # (size, width) each
    values: Tensor  # (size,) on the host: the spectrum, or zeros after a power step
    filled: int = 0  # kept rows beyond this are zero
    error_bound: float = 0.0  # Δ
    slack: float = 0.0
    risk: float = 0.0  # the chance that a verification in error_bound was wrong
    power_bound: float = 0.0  # the part of error_bound that power steps added
    route: int = _routes.EIGEN  # how the next step is tried
    fresh: tuple[DenseRows, ...] = ()

    @classmethod
    def empty(
        cls, layout: Layout, size: int, shrink: str, seed: int = 0, failure_probability: float = 0.0
    ) -> Directions:
        require_memory(
            # The buffer in the sketch's dtype and, in a shrink by QR, twice in float64.
            2 * size * sum(layout.widths) * (layout.dtype.itemsize + 16)
            + 32 * min(2 * size, max(layout.widths)) ** 2,
            layout.device,
            f"A sketch of size {size:,} at widths {layout.widths}",
            "Use a smaller size.",
        )
        counts = (tile_count(width, size, layout.dtype, layout.device) for width in layout.widths)
        pairs = zip(counts, layout.widths, strict=True)
        kept = tuple(DenseRows(layout.zeros(count, size, width // count)) for count, width in pairs)
        values = torch.zeros(size, dtype=torch.float64, device=HOST)
        return cls(shrink, failure_probability, derive(seed), kept, values)

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def power_share(self) -> float:
        return self.power_bound / self.error_bound if self.error_bound else 0.0

    def start_step(self, views: tuple[Rows, ...], decay: Scalar) -> Trial | None:
        fresh = [view for view in views if isinstance(view, DenseRows)]
        if self.route not in _routes.POWER or len(fresh) < len(views):
            return None
        length = _routes.FITTING_BLOCK if self.route == _routes.FITS else longest_shrink(self.size)
        blocks = max(1, fresh[0].shape[0] // length)
        explicit = self.route != _routes.SHARED
        lowers = self.route != _routes.FITS and self._account(views, 1.0).lowers
        slack = self.slack if lowers else None
        kept, evidence = power_step(
            self.kept,
            fresh,
            decay,
            slack,
            blocks,
            explicit=explicit,
            prune=self.route == _routes.FITS,
        )
        return Trial(evidence, partial(self._finish_step, kept))

    def step(self, views: tuple[Rows, ...], decay: float, weight: float = 0.0) -> Directions:
        """By eigenproblems, which also show whether a power step would have done."""
        after = self.extend(views, decay).compact()
        # Views no wider than the size make so small an eigenproblem that a CPU should stay with it.
        narrow = self.kept[0].tiles.is_cpu and max(rows.shape[1] for rows in self.kept) <= self.size
        if self.rule == "full" or narrow or not after.values.any():
            return replace(after, route=_routes.EIGEN)
        blocks = max(1, views[0].shape[0] // longest_shrink(self.size))
        added = after.error_bound - self.error_bound * decay
        route = _routes.after_shrink(
            added, blocks, after.values.numpy(), after._account(views, 1.0)
        )
        return replace(after, route=route)

    def step_now(self, views: tuple[Rows, ...], decay: float) -> Directions:
        """A step by this sketch's route, with a read of its own."""
        if (trial := self.start_step(views, decay)) is None:
            return self.step(views, decay)
        return cast(Directions, trial.finish(read_together([trial.evidence])[0], views, decay))

    def in_units(self, factors: Sequence[Tensor], typical: float) -> Directions:
        """With each view's columns scaled, which multiplies a ``typical`` entry by that much.

        The bound follows the typical entry, so it certifies nothing afterwards.
        """
        kept = tuple(map(DenseRows.scaled, self.kept, factors))
        return replace(
            self._accounts_aged(typical), kept=kept, values=torch.zeros_like(self.values)
        )

    def extend(self, views: tuple[Rows, ...], decay: float) -> Directions:
        aged = self if decay == 1 else self._aged(decay)
        if all(isinstance(view, DenseRows) for view in views) or views[0].shape[0] <= 2 * self.size:
            # A dense view beside a sparse one comes in steps far too long for one shrink.
            most = longest_shrink(self.size)
            while views[0].shape[0] > most:
                aged = aged._with_fresh(tuple(view[:most] for view in views)).compact()
                views = tuple(view[most:] for view in views)
            return aged._with_fresh(views)
        risk = self.failure_probability / _VERIFICATIONS
        rows, error = compress(views, self.size, self.key, risk)
        return replace(
            aged._with_fresh(tuple(map(DenseRows.of, rows))),
            error_bound=aged.error_bound + error,
            risk=self.risk + risk,
            key=derive(self.key),
        )

    def merge(self, other: Directions) -> Directions:
        return replace(
            self._with_fresh(other._buffers()),
            error_bound=self.error_bound + other.error_bound,
            slack=self.slack + other.slack,
            risk=self.risk + other.risk,
            power_bound=self.power_bound + other.power_bound,
            key=derive(self.key, other.key),
        )

    def compact(self) -> Directions:
        count = self.filled + self.fresh[0].shape[0]
        if count <= self.size:
            pairs = zip(self.kept, self._buffers(), strict=True)
            kept = tuple(old.refilled(buffer.matrix) for old, buffer in pairs)
            return replace(self, kept=kept, filled=count, fresh=())
        rule = partial(cut_spectrum, size=self.size, rule=self.rule, slack=self.slack)
        # While the rank fits, the threshold is rounding noise and the Gram path would only decline.
        noise = self._eps * float(self.values.sum())
        if self.error_bound < noise:
            kept, cut = shrink_by_qr(self.kept, self.fresh, rule)
        else:
            kept, cut = shrink(self.kept, self.values, self.fresh, rule)
        values = torch.zeros_like(self.values)
        values[: len(cut.kept)] = torch.from_numpy(cut.kept)
        return replace(
            self,
            kept=kept,
            values=values,
            filled=self.size,
            error_bound=self.error_bound + cut.threshold,
            slack=cut.slack,
            fresh=(),
        )

    def block(self, name: str) -> Block:
        rows = [buffer.matrix for buffer in self._buffers()]
        return Block(
            rows[0], rows[-1], self.error_bound, self.risk, len(rows) == 1, self.power_share
        )

    @property
    def _eps(self) -> float:
        return torch.finfo(self.kept[0].tiles.dtype).eps

    def _account(self, views: tuple[Rows, ...], decay: float) -> _routes.Account:
        slack = None if self.rule == "none" else self.slack * decay
        lowers = slack is not None and _routes.may_lower(
            self.size, views[0].shape[0], self.error_bound, self.slack
        )
        return _routes.Account(self.size, self._eps, self.error_bound * decay, slack, lowers)

    def _finish_step(
        self, kept: tuple[DenseRows, ...], numbers: Floats, views: tuple[Rows, ...], decay: float
    ) -> Directions:
        found, account = Evidence(*numbers.tolist()), self._account(views, decay)
        good, route = _routes.judge(self.route, found, account)
        if good:
            return replace(
                self,
                kept=kept,
                values=torch.zeros_like(self.values),
                error_bound=account.error_bound + found.threshold,
                slack=max(account.slack_after(found), 0.0),
                power_bound=self.power_bound * decay + found.threshold,
                route=route,
            )
        return replace(self, route=route).step_now(views, decay)

    def _buffers(self) -> tuple[DenseRows, ...]:
        kept = tuple(rows[: self.filled] for rows in self.kept)
        return tuple(map(DenseRows.above, kept, self.fresh)) if self.fresh else kept

    def _with_fresh(self, views: tuple[Rows, ...]) -> Directions:
        fresh = tuple(v if isinstance(v, DenseRows) else DenseRows.of(v.dense()) for v in views)
        if self.fresh:
            fresh = tuple(map(DenseRows.above, self.fresh, fresh))
        return replace(self, fresh=fresh)

    def _aged(self, decay: float) -> Directions:
        """Only a compact accumulator is ever aged, so there are no fresh rows to scale."""
        kept = tuple(DenseRows(rows.tiles * math.sqrt(decay)) for rows in self.kept)
        return replace(self._accounts_aged(decay), kept=kept)

    def _accounts_aged(self, decay: float) -> Directions:
        return replace(
            self,
            values=self.values * decay,
            error_bound=self.error_bound * decay,
            slack=self.slack * decay,
            power_bound=self.power_bound * decay,
        )
