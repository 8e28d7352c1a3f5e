"""The life of a run: which steps feed the sketch, when it is read, and what a checkpoint holds."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from torchsketch import Sketch, _arguments
from torchsketch.capture._pairing import PairedRows
from torchsketch.heads._subspace_pass import Refinement
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._feed import Feed
from torchsketch.lightning._spawn import SpawnHandoff
from torchsketch.lightning._stages import STAGES, StageEvents
from torchsketch.lightning._warnings import OnceWarner
from torchsketch.lightning._window import Pooled, Window

_HELD_OUT = {"train": ("validate", "test"), "validate": ("test",), "test": (), "predict": ()}


class Results(ABC):
    """What a callback makes of its reads. Its methods are called alike on every rank."""

    latest: Pooled

    refines = False  # whether windows hold refinement passes
    scoring = False  # whether the held-out run under way is being scored

    @abstractmethod
    def publish(self, pooled: Pooled) -> None:
        """Make ``pooled`` the latest read."""

    @abstractmethod
    def check(self, sketch: Sketch) -> None:
        """Refuse a sketch that has its first rows and cannot give what will be asked of it."""

    @abstractmethod
    def log(self, trainer: Trainer, stage: str, *, read: bool) -> None:
        """An epoch or an evaluation run ends. ``read`` says that a read came with it."""

    @abstractmethod
    def next_passes(self, pooled: Pooled) -> Mapping[str, Refinement]:
        """The refinement passes for the window after ``pooled``."""

    @abstractmethod
    def start_scoring(self, trainer: Trainer, *, restored: bool) -> None:
        """A held-out run begins. ``restored`` says that a checkpoint gave the rows."""

    @abstractmethod
    def score(self, rows: PairedRows, loader: int | None) -> None:
        """Take a held-out batch."""


class RunCallback(StageEvents):
    """Keep a window of rows through stages, ranks and checkpoints. Reads go to ``results``."""

    def __init__(
        self,
        feed: Feed,
        sketch: Sketch,
        results: Results,
        warner: OnceWarner,
        *,
        stage: str,
        window: str,
        every_n_steps: int,
    ) -> None:
        self._stage = _arguments.choice("stage", stage, STAGES)
        self._renews = _arguments.choice("window", window, ("epoch", "all")) == "epoch"
        self._every_n_steps = _arguments.integer("every_n_steps", every_n_steps)
        self._feed, self._results, self._warner = feed, results, warner
        self._window = Window(sketch)
        self._handoff = SpawnHandoff()
        self._restored = False  # whether this run has loaded the callback's state
        results.publish(self._window.peek())

    # Saving and loading

    @property
    def state_key(self) -> str:
        return _checkpoint.state_key(self._warner.name)

    def state_dict(self) -> dict[str, Any]:
        """The rows so far, or under several ranks those of the latest merge. No collective."""
        self._receive()
        return _checkpoint.encode(self._window.peek(), self._stage)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (stage := _checkpoint.saved_stage(state_dict)) != self._stage:
            # As when predicting from a training checkpoint: the same name, but another's rows.
            self._warner.warn("stage", f"ignores the saved rows, which are from stage {stage!r}.")
            return
        pooled = _checkpoint.decode(state_dict, self._window.blank)
        self._handoff.receive()  # what earlier workers left is now out of date
        self._restore(pooled)
        self._restored = True

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # After an exception this rank may be saving alone, so the latest merge has to do.
        if trainer.world_size > 1 and not trainer.interrupted:
            self._window.pool()
            checkpoint["callbacks"][self.state_key] = self.state_dict()

    def __getstate__(self) -> dict[str, Any]:
        self._receive()
        return vars(self)

    # Stages and steps

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._receive()
        self._window.restore(self._window.peek())  # this run may have other ranks than the last
        self._feed.restart()
        self._restored = False

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._feed.capture.bind(pl_module)  # not in `setup`, which comes before `configure_model`

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._feed.capture.unbind()  # `teardown` will not run

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._feed.capture.unbind()
        if self._handoff.in_worker and trainer.local_rank == 0:
            self._handoff.send(self.state_dict())

    def _stage_started(self, trainer: Trainer, stage: str) -> None:
        self._results.scoring = False
        try:
            self._feed.capture.bind(trainer.lightning_module)
        except ValueError as error:
            if stage == self._stage:
                raise
            self._warner.warn("layers", f"sits out stage {stage!r}. {error}")
            return
        if trainer.sanity_checking:
            return
        self._join(trainer)
        if stage in _HELD_OUT[self._stage]:
            self._read()
            self._results.start_scoring(trainer, restored=self._restored)
        elif stage == self._stage != "train":
            if self._renews:
                self._open_window()
            self._window.advance(trainer.current_epoch)

    def _step_started(self, trainer: Trainer, stage: str, index: int) -> None:
        feeds = self._feeds(trainer, stage) and index % self._every_n_steps == 0
        self._feed.capture.start_step(armed=feeds or self._results.scoring)

    def _step_ended(
        self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int, loader: int | None
    ) -> None:
        capture, model = self._feed.capture, trainer.lightning_module
        if self._feeds(trainer, stage):
            self._join(trainer)  # a tuner can restore a checkpoint at any time
            # Not in an epoch hook: a resume can skip those, and a checkpoint follows them.
            new_epoch = index == 0 or trainer.current_epoch != self._window.epoch
            if stage == "train" and self._renews and new_epoch:
                self._open_window()
            self._window.advance(trainer.current_epoch)
            self._feed.step(self._window, model, batch, outputs, in_step=stage == "train")
        elif self._results.scoring and capture.armed:
            try:
                if (rows := capture.rows(model, batch, outputs)) is not None:
                    self._results.score(rows, loader)
            except Exception as error:  # the sources were chosen for another stage's steps
                message = f"cannot score the heads on a batch of stage {stage!r}. {error}"
                self._warner.warn(f"scores in {stage}", message)
        capture.end_step()

    def _epoch_ended(self, trainer: Trainer, stage: str) -> None:
        self._feed.capture.end_step()  # a module can end its epoch between a step's two hooks
        in_fit = trainer.state.fn == "fit" and self._stage == "train"
        reads = self._feeds(trainer, stage) or (in_fit and not trainer.sanity_checking)
        if reads:
            self._read()
        self._results.log(trainer, stage, read=reads)

    def _feeds(self, trainer: Trainer, stage: str) -> bool:
        return stage == self._stage and not trainer.sanity_checking

    # Windows and ranks

    def _join(self, trainer: Trainer) -> None:
        if self._window.join(trainer.global_rank, trainer.world_size, trainer.strategy.root_device):
            self._results.publish(self._results.latest)

    def _open_window(self) -> None:
        results = self._results
        self._window.open(results.next_passes(self._window.pool()) if results.refines else {})

    def _read(self) -> None:
        self._feed.check_heard(self._window)
        if (pooled := self._window.pool()) is not self._results.latest:
            self._results.publish(pooled)
            if not pooled.sketch.n_samples:
                self._warner.warn("empty", "the window has no rows, so there is nothing to read.")

    def _restore(self, pooled: Pooled) -> None:
        passes = pooled.passes if self._results.refines else {}
        self._window.restore(Pooled(pooled.epoch, pooled.sketch, passes))
        self._results.publish(self._window.peek())

    def _receive(self) -> None:
        if (state := self._handoff.receive()) is not None:
            self._restore(_checkpoint.decode(state, self._window.blank))
