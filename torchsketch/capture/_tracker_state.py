"""What the hooks on all of a tracker's layers share."""

from collections.abc import Callable
from typing import Any, Protocol

import torch

from torchsketch import _arguments
from torchsketch._errors import WarnOnce
from torchsketch.capture._model_hooks import ModelHooks
from torchsketch.capture._sources import ParsedSource
from torchsketch.capture._targets import Targets
from torchsketch.capture.hooks._waiting import OwnPair, PairMaker
from torchsketch.capture.rows._layer_rows import CapturedRows

_LABELS_ADVICE = (
    "A label outside range(one_hot) counts as NaN. To drop those of -100, give Batch "
    "ignore_index=-100."
)


class RowSink(Protocol):
    """Takes a tracker's rows, the errors of its hooks, and the end of each call or backward."""

    def add(self, name: str, pending: CapturedRows) -> None: ...
    def defer_error(self, error: Exception) -> None: ...
    def end_call(self) -> None: ...


class TrackerState(ModelHooks):
    """The base of a tracker's hooks: where each layer's rows go, and what the layers have seen.

    Attributes:
        sink: Takes the rows. The owner sets it before each step.
        reports_call_ends: Whether to tell the sink when a model call or a backward pass ends.
        called_layers: The layers that have ever run.
        y: The second view: one of each layer's own tensors, a source, or None.
        targets: Knows the y of the calls under way. The owner clears it after each step.
    """

    def __init__(
        self,
        y: str | ParsedSource | None,
        when: str | None,
        warn: WarnOnce,
        *,
        reports_call_ends: bool,
    ) -> None:
        super().__init__(warn)
        self.y, self.reports_call_ends = y, reports_call_ends
        self._when = None if when is None else _arguments.choice("when", when, ("train", "eval"))
        self.sink: RowSink | None = None
        self.called_layers: set[str] = set()
        self._awaits_gradients = self._got_gradients = False
        self._took_a_call = False  # in the mode that `when` asks for
        self._start_pairing()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(("sink", "targets", "_maker", "_last_pair"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"y": None} | state)
        self._start_pairing()

    def report_call_end(self) -> None:
        """Tell the sink that a call or a backward pass has ended, and warn of unknown padding."""
        try:
            if self.sink is not None:
                self.sink.end_call()
        except ValueError as error:
            if getattr(self.y, "one_hot", None) and "y holds NaN" in str(error):
                raise ValueError(f"{error} {_LABELS_ADVICE}") from None
            raise
        self.warn_of_unknown_padding()

    def warn_of_unknown_padding(self) -> None:
        self._mask_warnings.report()

    def _start_pairing(self) -> None:
        self._maker = PairMaker(self._add, self._defer_error, self._warn)
        source = None if isinstance(self.y, str) else self.y
        self.targets = Targets(source, self._maker, by_step=not self.reports_call_ends)
        self._last_pair: Callable[[], OwnPair | None] | None = None

    def _add(self, name: str, rows: CapturedRows) -> None:
        if self.sink is not None:
            with torch.no_grad():
                self.sink.add(name, rows)

    def _defer_error(self, error: Exception) -> None:
        if self.sink is not None:
            self.sink.defer_error(error)
