"""Move a step's rows into the window, and decide what a step without rows means."""

from typing import Any

from torch import nn

from torchsketch.capture._pairing import PairedRows
from torchsketch.capture._recorder import Capture, SilentSourceError
from torchsketch.lightning._heads_and_metrics import HeadsAndMetrics
from torchsketch.lightning._warnings import OnceWarner
from torchsketch.lightning._window import Window

# A source may be silent in some steps: a skipped batch, a branch not taken. One that has been
# silent from the start, for this many steps or up to a read, is a mistake.
_PATIENCE = 100


class Feed:
    def __init__(
        self, capture: Capture, window: Window, readout: HeadsAndMetrics, warner: OnceWarner
    ) -> None:
        self._capture = capture
        self._window = window
        self._readout = readout
        self._warner = warner
        self.restart()

    def restart(self) -> None:
        self._steps = 0
        self._heard = False
        self._silence: str | None = None

    def step(self, model: nn.Module, batch: Any, outputs: Any, *, in_step: bool) -> None:
        """``in_step`` says that all ranks take this step together."""
        self._steps += 1
        try:
            rows = self._capture.rows(model, batch, outputs) if self._capture.armed else None
            if rows is not None:
                self._update(rows)
        except SilentSourceError as error:
            self._silence = str(error)
            if self._steps >= _PATIENCE:
                self.check_heard()
        except Exception as error:
            self._fail(error)
        if in_step and self._steps == 1:
            self._window.pool()  # a mistake in the settings should not take an epoch to surface

    def check_heard(self) -> None:
        if self._silence is not None and not self._heard:
            self._fail(RuntimeError(f"No step has given the sketch rows. {self._silence}"))

    def _update(self, rows: PairedRows) -> None:
        try:
            self._window.update(rows)
        except ValueError as error:
            raise ValueError(f"{error} The rows came from {self._capture.describe()}.") from error
        if not self._heard and self._window.sketch.n_samples:
            self._readout.require(self._window.sketch.blocks, "A MomentSketch holds them all.")
        self._heard = True

    def _fail(self, error: Exception) -> None:
        if not self._window.defer(error):
            raise error
        self._warner.warn("failure", f"every rank will raise this at the next merge: {error}")
