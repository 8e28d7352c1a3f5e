"""What a run asks of the callback that it feeds."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from lightning.pytorch import Trainer

from torchsketch import Sketch
from torchsketch.capture._pairing import StepRows
from torchsketch.lightning._window import Pooled


class Results(ABC):
    """What a callback makes of its reads. Its methods are called alike on every rank.

    The defaults are for a callback with no heads.
    """

    refines = False  # whether windows hold refinement passes
    scoring = False  # whether the held-out run under way is being scored

    _metrics: dict[str, float] | None = None  # computed when first asked for
    _logged: Pooled | None = None

    @abstractmethod
    def _measure(self) -> dict[str, float]:
        """The metrics of the latest read."""

    @abstractmethod
    def log(self, trainer: Trainer, stage: str, *, read: bool, in_loop: bool) -> None:
        """An epoch or an evaluation run ends. ``read`` says that a read came with it."""

    @property
    def metrics(self) -> dict[str, float]:
        if self._metrics is None:
            self._metrics = self._measure()
        return self._metrics

    def publish(self, pooled: Pooled) -> None:
        """Make ``pooled`` the latest read."""
        self.latest = pooled
        self.sketch = pooled.sketch.clone()  # the user's to change
        self._metrics = None

    def check(self, sketch: Sketch) -> None:  # noqa: B027
        """Refuse a sketch that has its first rows and cannot give what will be asked of it."""

    def start_training(self, trainer: Trainer) -> None:  # noqa: B027
        """A fit begins whose steps' features will be sketched."""

    def online_heads(self, sketch: Sketch) -> Mapping[str, Sketch]:
        """Empty ones for a window that starts from ``sketch``, if heads are to be learned."""
        return {}

    def next_passes(self, pooled: Pooled) -> Mapping[str, Sketch]:
        """The refinement passes for the window after ``pooled``."""
        return {}

    def start_scoring(self, trainer: Trainer, *, restored: bool) -> None:  # noqa: B027
        """A held-out run begins. ``restored`` says that a checkpoint gave the rows."""

    def score(self, rows: StepRows, loader: int | None) -> None:  # noqa: B027
        """Take a held-out batch, while ``scoring``."""
