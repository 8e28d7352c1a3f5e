"""The base of the online heads: a sketch whose accumulator learns, unless all is exact."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

from torchsketch._eager import eager
from torchsketch.accumulators._exact import Total
from torchsketch.accumulators._kurtosis import Kurtosis
from torchsketch.accumulators._trend import trend_if_wanted
from torchsketch.heads._covariances import Covariances
from torchsketch.heads._detrend import detrend
from torchsketch.heads._frozen import Head, finish_head
from torchsketch.linalg._precision import full_precision
from torchsketch.online._learner import Learner, step_rows
from torchsketch.stream._accumulator import Accumulator, Accumulators, Layout
from torchsketch.stream._schedule import Schedule
from torchsketch.stream._sketch import Sketch, snapshot

H = TypeVar("H", bound=Head)

# The steps after which an online head replaces the sketch's under drift. It is behind after 16
# (examples/two_towers.py), and ahead after 100 (benchmarks.training).
_CATCH_UP_STEPS = 40
# The rows of the preconditioner's step on a CPU, for each direction that it keeps. On the tokens of
# benchmarks.online, a quarter as many take 1.7 times as long, and twice as many are no faster.
_CPU_ROWS = 8


class Online(Sketch, Generic[H]):
    """The base of the online heads: a sketch that learns weights, or is exact if it is narrow."""

    _VIEW_COUNTS = (2,)
    _KEEPS_SPARSE = False
    _OWN_READS = "head()"
    _NEEDS: ClassVar[tuple[str, ...]]  # the blocks that the exact head is read from

    @abstractmethod
    def _learner(self, layout: Layout) -> Learner:
        """Build the empty accumulator that learns the head."""

    @abstractmethod
    def _exact_head(self, covs: Covariances) -> H:
        """Fit the head on exact blocks."""

    @abstractmethod
    def _learned_head(self, covs: Covariances, learner: Any) -> H:
        """Read the head from ``learner``."""

    @eager
    def head(self) -> H:
        """The head for every row so far. It changes nothing, and runs no collective."""
        snap = snapshot(self)
        with full_precision(snap.layout.device):
            if not self._uses_learner(snap.layout.widths):
                exact = dataclasses.replace(snap, blocks=self._NEEDS)
                return self._exact_head(detrend(Covariances(exact)))
            head = self._learned_head(detrend(Covariances(snap)), snap.accumulator("xy"))
        return finish_head(head, snap)

    def _has_caught_up(self) -> bool:
        """Whether the head can beat a sketch's, which under a drift takes many rows."""
        snap = snapshot(self)
        if (trend := snap.accumulator("detrend")) is None or self.size is None:
            return True
        short = self.n_samples < _CATCH_UP_STEPS * step_rows(self.size)
        with full_precision(snap.layout.device):
            return not (short and trend.order(snap.moments) == "drifting")

    def _uses_learner(self, widths: tuple[int, ...]) -> bool:
        """Whether views of these widths are too wide for the exact head."""
        widest = max(widths) if "yy" in self._NEEDS else widths[0]
        return self.size is not None and widest > self._settings["exact_up_to"]

    def _improves_on_sketch(self, widths: tuple[int, ...]) -> bool:
        """Whether a ``MomentSketch`` with these settings would sketch a block of the head."""
        large_cross = widths[0] * widths[1] > self._settings["exact_up_to"] ** 2
        return self._uses_learner(widths) or (self.size is not None and large_cross)

    def _blocks(self, n_views: int) -> tuple[str, ...]:
        return self._NEEDS

    def _all_exact(self, layout: Layout) -> bool:
        return not self._uses_learner(layout.widths)

    def _accumulators(self, layout: Layout) -> Accumulators:
        # The learner reads the trend in each step, so that comes first.
        found: dict[str, Accumulator] = trend_if_wanted(layout, self._settings, for_cca=True)
        if self._uses_learner(layout.widths):
            return {**found, "xy": self._learner(layout)}
        if self._settings["ridge"] == "auto":
            found["kurtosis"] = Kurtosis.empty(layout, len(self._NEEDS) - 1, center=self.center)
        return {**found, **{block: Total.empty(block, layout) for block in self._NEEDS}}

    def _schedule(self, layout: Layout) -> Schedule:
        if not self._uses_learner(layout.widths):
            return super()._schedule(layout)
        size, buffer_rows = self._settings["size"], self._settings["buffer_rows"]
        rows = step_rows(size)
        # A ridge probe loses up to a point on tokens in long steps, so it does not take them.
        cpu_rows = 0 if self._settings.get("loss") == "squared" else _CPU_ROWS * size
        return Schedule.of(layout, buffer_rows, rows, rows, cpu_rows=cpu_rows, fixed=True)


def online_like(sketch: Sketch, kind: Callable[..., Online[Any]], **arguments: Any) -> Online[Any]:
    """An empty online head with the settings of ``sketch``, but for the size."""
    given = sketch._settings
    return kind(
        **arguments,
        **{name: given[name] for name in ("center", "half_life", "nonfinite", "buffer_rows")},
        exact_up_to=given.get("exact_up_to", 0),
        seed=given.get("seed", 0),
        dtype=sketch.dtype,
        device=sketch.device,
    )
