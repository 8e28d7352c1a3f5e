"""Move a step's rows into the window, and decide what a step without rows means."""

from collections.abc import Callable
from typing import Any

from torch import nn

from torchsketch import Sketch
from torchsketch.capture._capture import Capture
from torchsketch.capture._pairing import StepRows
from torchsketch.capture._sources import SilentSourceError
from torchsketch.lightning._warnings import OnceWarner
from torchsketch.lightning._window import Window

# A source may be silent in some steps: a skipped batch, a branch not taken. One that has been
# silent from the start, for this many steps or up to a read, is a mistake.
_PATIENCE = 100


class Feed:
    def __init__(
        self, capture: Capture, check: Callable[[Sketch], None], warner: OnceWarner
    ) -> None:
        """``check`` is given the sketch once it has its first rows."""
        self.capture = capture
        self._check = check
        self._warner = warner
        self.restart()

    def restart(self) -> None:
        self._steps = 0
        self._heard = self._checked = False
        self._silence: str | None = None

    def step(
        self, window: Window, model: nn.Module, batch: Any, outputs: Any, *, in_step: bool
    ) -> None:
        """``in_step`` says that all ranks take this step together."""
        self._steps += 1
        try:
            rows = self.capture.rows(model, batch, outputs) if self.capture.armed else None
            if rows is not None:
                self._update(window, rows)
        except SilentSourceError as error:
            self._silence = f"{error}{self.capture.advice_on_silence}"
            if self._steps >= _PATIENCE:
                self.check_heard(window)
        except Exception as error:
            self._fail(window, error)
        if in_step and self._steps == 1:
            window.pool()  # a mistake in the settings should not take an epoch to surface

    def check_heard(self, window: Window) -> None:
        if self._silence is not None and not self._heard:
            self._fail(window, RuntimeError(f"No step has given the sketch rows. {self._silence}"))

    def _update(self, window: Window, rows: StepRows) -> None:
        try:
            window.update(rows)
        except ValueError as error:
            raise ValueError(f"{error} The rows came from {self.capture.describe()}.") from error
        if not self._checked and window.sketch.n_samples:
            self._checked = True
            self._check(window.sketch)
        self._heard = True

    def _fail(self, window: Window, error: Exception) -> None:
        if not window.defer(error):
            raise error
        self._warner.warn("failure", f"every rank will raise this at the next merge: {error}")
