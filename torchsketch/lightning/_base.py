"""The base of the callbacks: which steps are sketched, and when the sketch is read and saved."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from lightning.pytorch import LightningModule, Trainer
from torch.amp import GradScaler

from torchsketch import _arguments
from torchsketch._errors import WarnOnce
from torchsketch.capture._model_hooks import ModelHooks
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._loops import (
    STAGES,
    StageHooks,
    StepCounter,
    may_skip_loops,
    ranks_without_validation,
)
from torchsketch.lightning._window import Held, Topology, Window, WindowState


@dataclass
class _RunState:
    """State that lasts for one call of ``fit``, ``validate``, ``test`` or ``predict``."""

    counters: dict[str, StepCounter] = field(default_factory=dict)  # of each stage that has begun
    restored: bool = False  # the callback's state came from a checkpoint
    ignores_validation: bool = False  # because some ranks skip it
    loader: int | None = None  # of the step under way, if its stage has several
    steps: int = 0  # of the sketched stage
    got_rows: bool = False
    checked_layers: set[str] = field(default_factory=set)  # whose first rows have been seen
    unavailable: str | None = None  # why a source last had no value


class WindowCallback(StageHooks):
    """Sketches a window of one stage's rows, across ranks and checkpoints.

    A read merges the window over the ranks and makes the result ``_latest``. Subclasses say what
    to compute and log from it. Their methods are called alike on every rank.
    """

    _KIND: ClassVar[str]  # the class's name in checkpoints, which users' subclasses inherit

    _latest: WindowState
    _sketch: Held  # a copy of its sketch for the user, who may change it
    _metrics: dict[str, float] | None  # its metrics, computed on first use

    def __init__(
        self,
        name: str,
        stage: str,
        window: str,
        every_n_steps: int,
        read_every_n_steps: int | None,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise ValueError(f"name must be a non-empty string, got {name!r}.")
        self._name = name
        self._stage = _arguments.choice("stage", stage, tuple(STAGES))
        self._restarts = _arguments.choice("window", window, ("epoch", "all")) == "epoch"
        self._every_n_steps = _arguments.integer("every_n_steps", every_n_steps)
        check = _arguments.or_none(_arguments.integer)
        self._read_every_n_steps = check("read_every_n_steps", read_every_n_steps)
        if read_every_n_steps is not None and stage != "train":
            raise ValueError(
                f"read_every_n_steps is for stage='train'. Stage {stage!r} is read after each of "
                "its runs, so for more reads set the Trainer's val_check_interval."
            )
        self._warn = WarnOnce(f"{self._KIND} {name!r}")
        self._handoff = _checkpoint.SpawnHandoff()
        self._run = _RunState()
        self._last_logged: WindowState | None = None

    def _attach(self, hooks: ModelHooks, window: Window) -> None:
        """Finish construction, with the source of the rows and the window that takes them."""
        self._hooks, self._window = hooks, window
        self._set_latest(window.peek())

    @property
    def metrics(self) -> dict[str, float]:
        """The metrics at the latest read, by their logged names without the prefix."""
        self._receive_from_workers()
        if self._metrics is None:
            self._metrics = self._compute_metrics()
        return dict(self._metrics)

    # For subclasses

    def _compute_metrics(self) -> dict[str, float]:
        """The metrics of the latest read."""
        raise NotImplementedError

    def _log(self, trainer: Trainer, stage: str, *, read: bool, in_loop: bool) -> None:
        """Log after an epoch, an evaluation run or a read within an epoch.

        ``read`` says that there was a read, and ``in_loop`` is as for :func:`log_scalars`.
        """
        raise NotImplementedError

    def _set_latest(self, state: WindowState) -> None:
        self._latest = state
        self._sketch = state.sketch.clone()
        self._metrics = None

    def _sources(self) -> Iterable[object]:
        """Those whose rows are paired in a step."""
        return ()

    def _naming_sources(self) -> contextlib.AbstractContextManager[None]:
        """Adds to an error of the sketch where its rows came from."""
        return contextlib.nullcontext()

    def _has_news(self, stage: str, *, read: bool) -> bool:
        """Whether to log the latest read, which then counts as logged."""
        # Lightning's monitors look for their metric after each validation run, new rows or not.
        if not read or (self._last_logged is self._latest and stage != "validate"):
            return False
        self._last_logged = self._latest
        return True

    def _start_scoring(self, trainer: Trainer, stage: str) -> None:
        """Called when an evaluation run begins whose batches are not sketched."""

    # Saving and loading

    @property
    def state_key(self) -> str:
        return _checkpoint.state_key(self._KIND, self._name)

    def state_dict(self) -> dict[str, Any]:
        """The rows so far, or under several ranks those of the latest merge. No collective."""
        self._receive_from_workers()
        self._window.drain()
        return _checkpoint.encode(self._KIND, self._window.peek(), self._stage)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (stage := _checkpoint.saved_stage(self._KIND, state_dict)) != self._stage:
            # As when a callback of the same name predicts from a training checkpoint.
            self._warn("stage", f"ignores the saved rows, which are from stage {stage!r}.")
            return
        self._load(state_dict)
        self._handoff.receive()  # discard what earlier workers left
        self._run.restored = True

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # After an exception this rank may be saving alone, so the latest merge has to do.
        if not trainer.interrupted:
            self._settle()
        if trainer.world_size > 1 and not trainer.interrupted:
            self._window.merge()
            checkpoint["callbacks"][self.state_key] = self.state_dict()

    def __getstate__(self) -> dict[str, Any]:
        self._receive_from_workers()
        return vars(self)

    def _load(self, state_dict: Mapping[str, Any]) -> None:
        self._window.load(_checkpoint.decode(state_dict, self._window.blank))
        self._set_latest(self._window.peek())

    def _receive_from_workers(self) -> None:
        if (state_dict := self._handoff.receive()) is not None:
            self._load(state_dict)

    # Runs and stages

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._receive_from_workers()
        self._window.leave_ranks()
        self._run = _RunState()
        # The Trainer refuses equal keys in its own list, but not from `configure_callbacks`.
        keys = [one.state_key for one in trainer.callbacks]  # type: ignore[attr-defined]
        if keys.count(self.state_key) > 1:
            raise RuntimeError(
                f"Two callbacks have the state_key {self.state_key}, and would log the same names. "
                "Give each its own `name=`."
            )

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bind(pl_module)  # not in `setup`, which comes before `configure_model`

    def _bind(self, model: LightningModule, *, redirected: bool = False) -> None:
        self._hooks.bind(model, redirected=redirected)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._hooks.unbind()  # `teardown` will not run

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        loop = next((name for name in STAGES if stage == name), "train")  # `stage` is an enum
        if loop not in self._run.counters and may_skip_loops(trainer):
            # This rank had no batches and skipped the loop. Join the others' collectives.
            if loop == "train":
                ranks_without_validation(trainer, trains=False)
            else:
                self._on_stage_start(trainer, loop)
                self._on_epoch_end(trainer, loop, in_loop=False)
        self._hooks.unbind()
        if self._handoff.in_worker and trainer.local_rank == 0:
            self._handoff.send(self.state_dict())

    def _on_stage_start(self, trainer: Trainer, stage: str) -> None:
        model = trainer.lightning_module
        self._run.counters[stage] = StepCounter(model, stage, self._sources())
        try:
            self._bind(model, redirected=trainer.strategy.model is not model)
        except ValueError as error:
            if stage == self._stage:
                raise
            self._warn("layers", f"sits out stage {stage!r}. {error}")
            return
        if self._ignores(trainer, stage):
            return
        self._distribute(trainer)
        if stage == "train":
            self._check_validation_ranks(trainer)
        elif stage == self._stage:
            if self._restarts:
                self._restart_window()
            self._window.mark_step(trainer.current_epoch)
        else:
            self._start_scoring(trainer, stage)
            if trainer.state.fn != "fit" and not self._latest.sketch.n_samples:
                self._warn(
                    "no rows",
                    f"has no rows, and sketches only the batches of stage={self._stage!r}. To "
                    "restore those of a run, give the Trainer its checkpoint as ckpt_path. To "
                    f"sketch these, pass stage={stage!r}.",
                )

    def _on_epoch_end(self, trainer: Trainer, stage: str, *, in_loop: bool = True) -> None:
        self._hooks.end_step()  # a module can end its epoch between a step's two hooks
        self._run.counters[stage].reset()
        in_fit = trainer.state.fn == "fit" and self._stage == "train"
        read = (stage == self._stage or in_fit) and not self._ignores(trainer, stage)
        if read:
            self._read()
        self._log(trainer, stage, read=read, in_loop=in_loop)

    def _check_validation_ranks(self, trainer: Trainer) -> None:
        idle = ranks_without_validation(trainer, trains=True) if may_skip_loops(trainer) else []
        self._run.ignores_validation = bool(idle)
        problem = f"the validation loader is empty on ranks {idle}, so they skip validation"
        remedy = "Give every rank at least one batch."
        if idle and self._stage == "validate":
            raise RuntimeError(f"The callback cannot merge its rows: {problem}. {remedy}")
        if idle and self._stage == "train":
            self._warn("idle", f"{problem}, and nothing is scored. {remedy}")

    def _ignores(self, trainer: Trainer, stage: str) -> bool:
        return trainer.sanity_checking or (stage == "validate" and self._run.ignores_validation)

    def _sketches(self, trainer: Trainer, stage: str) -> bool:
        return stage == self._stage and not trainer.sanity_checking

    # Steps

    def _is_due(self, trainer: Trainer, stage: str, index: int) -> bool:
        due = self._run.counters[stage].current(index) % self._every_n_steps == 0
        return due and self._sketches(trainer, stage)

    def _start_hooks(self, trainer: Trainer, stage: str, batch: Any, *, enabled: bool) -> None:
        # Under manual optimization a step may use a GradScaler that the Trainer does not know.
        manual = stage == "train" and not trainer.lightning_module.automatic_optimization
        detect = enabled and manual and _trainer_scaler(trainer) is None
        try:
            self._hooks.start_step(enabled=enabled, find_scalers=detect, batch=batch)
        except (TypeError, ValueError) as error:  # from a mask
            self._fail(error)

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Any) -> None:
        # Only Lightning's backward pass is scaled, and not a step's own `torch.autograd.grad`.
        if (scaler := _trainer_scaler(trainer)) is not None:
            self._hooks.loss_scale.scaler = scaler

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _trainer_scaler(trainer) is not None:
            self._hooks.loss_scale.scaler = None

    def _open_window(self, trainer: Trainer, stage: str, index: int) -> None:
        """Make the window ready for the rows of the step under way."""
        self._distribute(trainer)  # a tuner can restore a checkpoint at any time
        # Not in an epoch hook: a resume can skip those, and a checkpoint follows them.
        first = self._run.counters[stage].current(index) == 0
        new_epoch = first or trainer.current_epoch != self._window.epoch
        if stage == "train" and self._restarts and new_epoch:
            self._restart_window()
        self._window.mark_step(trainer.current_epoch)

    def _close_step(self, trainer: Trainer, stage: str, number: int) -> None:
        """After the step with this ``number`` in its epoch. All ranks take each training step."""
        if stage == "train" and self._run.steps == 1:
            self._settle()
            self._window.merge()  # raises a deferred error now, and not an epoch later
        if self._read_every_n_steps and (number + 1) % self._read_every_n_steps == 0:
            self._settle()
            if self._window.merge().sketch.n_samples:  # a seldom used layer may yet get some
                self._read()
                self._log(trainer, stage, read=True, in_loop=False)

    def _settle(self) -> None:
        """Check the batches that an accelerator has not been asked about yet."""
        try:
            with self._naming_sources():
                self._window.settle()
        except (TypeError, ValueError) as error:
            self._fail(error)

    def _require_rows(self) -> None:
        """Fail if a source has been unavailable and no step has given rows."""
        if self._run.unavailable is not None and not self._run.got_rows:
            self._fail(RuntimeError(f"No step has given the sketch rows. {self._run.unavailable}"))

    def _fail(self, error: Exception) -> None:
        if not self._window.defer(error):
            raise error
        self._warn("failure", f"every rank will raise this at the next merge: {error}")

    # The window

    def _distribute(self, trainer: Trainer) -> None:
        if self._window.distribute(Topology.of(trainer)):
            self._set_latest(self._latest)  # drop what was computed on the old device

    def _restart_window(self) -> None:
        self._window.restart(fit_heads=lambda state: {})

    def _read(self) -> None:
        self._require_rows()
        self._settle()
        if (state := self._window.merge()) is not self._latest:
            self._set_latest(state)
            if not state.sketch.n_samples:
                self._warn("empty", "the window has no rows, so there is nothing to read.")


def _trainer_scaler(trainer: Trainer) -> GradScaler | None:
    return getattr(trainer.precision_plugin, "scaler", None)
