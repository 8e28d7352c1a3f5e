"""The base of the callbacks: which steps are sketched, and when the sketches are read and saved."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from lightning.pytorch import LightningModule, Trainer
from torch.amp import GradScaler

from torchsketch import _arguments
from torchsketch._errors import WarnOnce
from torchsketch.capture._model_hooks import ModelHooks
from torchsketch.capture._sources import MAX_STEPS_WITHOUT_ROWS, SourceUnavailableError
from torchsketch.lightning import _checkpoint, _startup_checks
from torchsketch.lightning._loops import STAGES, AnyCallback, StepCounter
from torchsketch.lightning._paired import SINGLE
from torchsketch.lightning._ranks import Topology, may_skip_loops, ranks_without_validation
from torchsketch.lightning._reporting import log_scalars
from torchsketch.lightning._window import Window, WindowState


@dataclass
class _RunState:
    """State that lasts for one call of ``fit``, ``validate``, ``test`` or ``predict``."""

    counters: dict[str, StepCounter] = field(default_factory=dict)  # of each stage that has begun
    restored: bool = False  # the callback's state came from a checkpoint
    ignores_validation: bool = False  # because some ranks skip it
    loader: int | None = None  # of the step under way, if its stage has several
    batch_index: int = 0  # within that loader, once the step has ended
    steps: int = 0  # of the sketched stage
    got_rows: bool = False
    checked_layers: set[str] = field(default_factory=set)  # whose first rows have been seen
    unavailable: str | None = None  # why a source last had no value


def _hooks_of(stage: str) -> tuple[Callable[..., None], ...]:
    """Make a stage's four Lightning hooks, which pass the stage on to the callback's methods."""

    def on_start(self: "WindowCallback", trainer: Trainer, pl_module: LightningModule) -> None:
        self._start_stage(trainer, stage)

    def on_batch_start(
        self: "WindowCallback",
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        self._run.loader = dataloader_idx
        self._start_step(trainer, stage, batch, batch_idx)

    def on_batch_end(
        self: "WindowCallback",
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        self._run.loader = dataloader_idx  # a step that takes `dataloader_iter` may have moved on
        self._run.batch_index = batch_idx
        self._end_step(trainer, stage, outputs, batch, batch_idx)

    def on_epoch_end(self: "WindowCallback", trainer: Trainer, pl_module: LightningModule) -> None:
        self._end_epoch(trainer, stage)

    return on_start, on_batch_start, on_batch_end, on_epoch_end


class WindowCallback(AnyCallback):
    """Sketches a window of one stage's rows, across ranks and checkpoints.

    A read merges the window over the ranks and makes the result ``_latest``. Subclasses say how a
    step gives rows, and what to compute and log at a read. They are called alike on every rank.
    """

    _KIND: ClassVar[str]  # the class's name in checkpoints, which users' subclasses inherit
    _HOOKS_ADD_ROWS: ClassVar[bool] = False  # as each layer runs, and not after the step

    _hooks: ModelHooks
    _metrics: dict[str, float] | None  # of the latest read, computed on first use
    _fit_loader: int | None = None  # the one loader to sketch, if not all

    on_train_start, on_train_batch_start, on_train_batch_end, on_train_epoch_end = _hooks_of(
        "train"
    )
    (
        on_validation_start,
        on_validation_batch_start,
        on_validation_batch_end,
        on_validation_epoch_end,
    ) = _hooks_of("validate")
    on_test_start, on_test_batch_start, on_test_batch_end, on_test_epoch_end = _hooks_of("test")
    on_predict_start, on_predict_batch_start, on_predict_batch_end, on_predict_epoch_end = (
        _hooks_of("predict")
    )

    def __init__(
        self, name: str, stage: str, window: str, every_n_steps: int, read_every_n_steps: int | None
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

    @property
    def metrics(self) -> dict[str, float]:
        """The metrics at the latest read, by their logged names without the prefix."""
        self._receive_from_workers()
        if self._metrics is None:
            self._metrics = self._compute_metrics()
        return dict(self._metrics)

    # For subclasses

    def _add_rows(self, model: LightningModule, batch: Any, outputs: Any) -> bool:
        """Add the rows of the step that has ended to the window, and return whether it had any."""
        raise NotImplementedError

    def _compute_metrics(self) -> dict[str, float]:
        """Compute the metrics of the latest read."""
        raise NotImplementedError

    def _log_read(self, trainer: Trainer, stage: str, *, read: bool, in_loop: bool) -> None:
        """Log the metrics after an epoch, an evaluation run or a read within an epoch.

        ``read`` says that there was a read, and ``in_loop`` is as for :func:`log_scalars`.
        """
        # Lightning's monitors look for their metric after each validation run, new rows or not.
        if read and (self._last_logged is not self._latest or stage == "validate"):
            self._last_logged = self._latest
            log_scalars(trainer, self._name, self.metrics, in_loop=in_loop)
            self._log_plots(trainer)

    def _log_plots(self, trainer: Trainer) -> None:
        """Send pictures of the latest read to the loggers."""

    def _fit_heads_for_passes(self, state: WindowState) -> dict[str, Any]:
        """The heads of a window by their qualified names, for the next window's passes."""
        return {}

    def _start_scoring(self, trainer: Trainer, stage: str) -> None:
        """Prepare to score the heads on an evaluation run whose batches are not sketched."""

    def _end_fit_loader(self, trainer: Trainer, stage: str) -> None:
        """Prepare to score the heads on the rest of this run, unless that is done. A collective."""

    def _is_scored(self, trainer: Trainer, stage: str) -> bool:
        """Whether the heads are scored on the step under way."""
        return False

    def _score_step(self, trainer: Trainer, stage: str, outputs: Any, batch: Any) -> None:
        """Score the heads on the rows of the step that has ended."""

    # Steps

    def _is_sketched(self, trainer: Trainer, stage: str) -> bool:
        """Whether the step under way is of the stage and the loader that the callback sketches."""
        is_loader = self._fit_loader in (None, self._run.loader)
        return stage == self._stage and is_loader and not trainer.sanity_checking

    def _start_step(self, trainer: Trainer, stage: str, batch: Any, index: int) -> None:
        """Put the hooks on the model, enabled if the step's rows are to be sketched or scored."""
        if self._is_sketched(trainer, stage):
            number = self._run.counters[stage].current(index)
            enabled = number % self._every_n_steps == 0
            if self._HOOKS_ADD_ROWS:
                self._prepare_window(trainer, stage, number)
        else:
            enabled = self._is_scored(trainer, stage)
        # Under manual optimization a step may use a GradScaler that the Trainer does not know.
        manual = stage == "train" and not trainer.lightning_module.automatic_optimization
        detect = enabled and manual and _trainer_scaler(trainer) is None
        try:
            self._hooks.start_step(enabled=enabled, find_scalers=detect, batch=batch)
        except (TypeError, ValueError) as error:  # from a mask
            self._raise_on_all_ranks(error)

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Any) -> None:
        """Tell the hooks of the Trainer's GradScaler, which a step's `autograd.grad` bypasses."""
        if (scaler := _trainer_scaler(trainer)) is not None:
            self._hooks.loss_scale.scaler = scaler

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _trainer_scaler(trainer) is not None:
            self._hooks.loss_scale.scaler = None

    def _end_step(self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int) -> None:
        """Sketch or score the step's rows, take the hooks off the model, and read if it is due."""
        run, counter = self._run, self._run.counters[stage]
        number, batch = counter.current(index), counter.finish(batch, index)
        if not self._is_sketched(trainer, stage):
            if self._hooks.enabled and self._is_scored(trainer, stage):
                # Not before the step: a rank's first forward pass under DDP may be a collective.
                _end_fit_loaders(trainer, stage, before=run.loader or 0)
                self._score_step(trainer, stage, outputs, batch)
            self._hooks.end_step()
            return

        if not self._HOOKS_ADD_ROWS:
            self._prepare_window(trainer, stage, number)
        run.steps += 1
        try:
            run.got_rows |= self._add_rows(trainer.lightning_module, batch, outputs)
        except SourceUnavailableError as error:
            run.unavailable = str(error)
            if run.steps >= MAX_STEPS_WITHOUT_ROWS:
                self._require_rows()
        except Exception as error:
            self._raise_on_all_ranks(error)
        self._hooks.end_step()

        # All ranks take each training step, so they can merge here.
        if stage == "train" and run.steps == 1:
            self._check_and_merge()  # raises a deferred error now, and not an epoch later
        is_due = self._read_every_n_steps and (number + 1) % self._read_every_n_steps == 0
        if is_due and self._check_and_merge().sketches.n_samples:  # a rare layer may yet get some
            self._read_window()
            self._log_read(trainer, stage, read=True, in_loop=False)

    def _prepare_window(self, trainer: Trainer, stage: str, number: int) -> None:
        """Make the window ready for the rows of the step with this ``number`` in its epoch."""
        if self._window.is_replicated:  # a tuner can restore a checkpoint at any time
            self._distribute_window(trainer)
        # Not in an epoch hook: a resume can skip those, and a checkpoint follows them.
        new_epoch = number == 0 or trainer.current_epoch != self._window.epoch
        if stage == "train" and self._restarts and new_epoch:
            self._window.restart(self._fit_heads_for_passes)
        self._window.mark_step(trainer.current_epoch)

    def _require_rows(self) -> None:
        """Fail if a source has been unavailable and no step has given rows."""
        if (reason := self._run.unavailable) is not None and not self._run.got_rows:
            self._raise_on_all_ranks(RuntimeError(f"No step has given the sketch rows. {reason}"))

    def _raise_on_all_ranks(self, error: Exception) -> None:
        """Raise ``error`` now, or with several ranks have all of them raise at the next merge."""
        if not self._window.defer_error(error):
            raise error
        self._warn("failure", f"every rank will raise this at the next merge: {error}")

    # Runs and stages

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._receive_from_workers()
        self._window.revert_to_merge()
        self._run = _RunState()
        # The Trainer refuses equal keys in its own list, but not from `configure_callbacks`.
        keys = [one.state_key for one in trainer.callbacks]  # type: ignore[attr-defined]
        if keys.count(self.state_key) > 1:
            raise RuntimeError(
                f"Two callbacks have the state_key {self.state_key}, and would log the same names. "
                "Give each its own `name=`."
            )

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _startup_checks.refuse_timed_validation(trainer)
        self._find_layers(pl_module)  # not in `setup`, which comes before `configure_model`

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._hooks.unbind()  # `teardown` will not run

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Take the hooks off, join any merge that this rank skipped, and report to a launcher."""
        loop = next((name for name in STAGES if stage == name), "train")  # `stage` is an enum
        if loop not in self._run.counters and may_skip_loops(trainer):
            # This rank had no batches and skipped the loop. Join the others' collectives.
            if loop == "train":
                ranks_without_validation(trainer, trains=False)
            else:
                # In Lightning's order, every callback starts before any ends.
                for one in _callbacks_of(trainer):
                    one._start_stage(trainer, loop)
                for one in _callbacks_of(trainer):
                    one._end_epoch(trainer, loop, in_loop=False)
        self._hooks.unbind()
        if self._handoff.in_worker and trainer.local_rank == 0:
            self._handoff.send(self.state_dict())

    def _find_layers(self, model: LightningModule, *, redirected: bool = False) -> None:
        """Bind the hooks to the layers of ``model``, as :meth:`ModelHooks.bind` does."""
        self._hooks.bind(model, redirected=redirected)

    def _start_stage(self, trainer: Trainer, stage: str) -> None:
        """Get ready for training, or for one run of validation, testing or prediction."""
        model = trainer.lightning_module
        self._run.counters[stage] = StepCounter(model, stage, self._hooks)
        try:
            self._find_layers(model, redirected=trainer.strategy.model is not model)
        except ValueError as error:
            if stage == self._stage:
                raise
            self._warn("layers", f"sits out stage {stage!r}. {error}")
            return
        if self._ignores_stage(trainer, stage):
            return
        self._distribute_window(trainer)
        if stage == "train":
            self._check_validation_ranks(trainer)
        elif stage == self._stage:
            if self._restarts:
                self._window.restart(self._fit_heads_for_passes)
            self._window.mark_step(trainer.current_epoch)
        else:
            self._start_scoring(trainer, stage)
            if trainer.state.fn != "fit" and not self._latest.sketches.n_samples:
                self._warn(
                    "no rows",
                    f"has no rows, and sketches only the batches of stage={self._stage!r}. To "
                    "restore those of a run, give the Trainer its checkpoint as ckpt_path. To "
                    f"sketch these, pass stage={stage!r}.",
                )

    def _end_epoch(self, trainer: Trainer, stage: str, *, in_loop: bool = True) -> None:
        """Read and log after an epoch or an evaluation run, before Lightning's monitors look."""
        self._hooks.end_step()  # a module can end its epoch between a step's two hooks
        self._run.counters[stage].reset()
        _end_fit_loaders(trainer, stage, before=math.inf)
        in_fit = trainer.state.fn == "fit" and self._stage == "train"
        read = (stage == self._stage or in_fit) and not self._ignores_stage(trainer, stage)
        if read:
            self._read_window()
        self._log_read(trainer, stage, read=read, in_loop=in_loop)

    def _check_validation_ranks(self, trainer: Trainer) -> None:
        """Raise or warn if some ranks have no validation batches, and ignore that stage then."""
        idle = ranks_without_validation(trainer, trains=True) if may_skip_loops(trainer) else []
        self._run.ignores_validation = bool(idle)
        problem = f"the validation loader is empty on ranks {idle}, so they skip validation"
        remedy = "Give every rank at least one batch."
        if idle and self._stage == "validate":
            raise RuntimeError(f"The callback cannot merge its rows: {problem}. {remedy}")
        if idle and self._stage == "train":
            self._warn("idle", f"{problem}, and nothing is scored. {remedy}")

    def _ignores_stage(self, trainer: Trainer, stage: str) -> bool:
        """Whether this is the sanity check, or a validation run that some ranks skip."""
        return trainer.sanity_checking or (stage == "validate" and self._run.ignores_validation)

    # The window and its reads

    def _set_window(self, window: Window) -> None:
        self._window = window
        self._set_latest_read(window.peek())

    def _set_latest_read(self, state: WindowState) -> None:
        """Make ``state`` the latest read, and drop what was computed from the one before."""
        self._latest = state
        self._single_sketch: Any = state.sketches.get(SINGLE)  # a copy, which the user may change
        self._metrics = None

    def _distribute_window(self, trainer: Trainer) -> None:
        """Give this rank its part of the window, on its own device."""
        if self._window.distribute(Topology.from_trainer(trainer)):
            self._set_latest_read(self._latest)  # drop what was computed on the old device

    def _check_batches(self) -> None:
        """Check the batches that an accelerator has not been asked about yet."""
        try:
            self._window.check_batches()
        except (TypeError, ValueError) as error:
            self._raise_on_all_ranks(error)

    def _check_and_merge(self) -> WindowState:
        """Check the batches so far, and merge the window over the ranks. A collective."""
        self._check_batches()
        return self._window.merge()

    def _read_window(self) -> None:
        """Merge the window over the ranks, and make it the latest read. A collective."""
        self._require_rows()
        if (state := self._check_and_merge()) is not self._latest:
            self._set_latest_read(state)
            if not state.sketches.n_samples:
                self._warn("empty", "the window has no rows, so there is nothing to read.")

    # Saving and loading

    @property
    def state_key(self) -> str:
        return _checkpoint.state_key(self._KIND, self._name)

    def state_dict(self) -> dict[str, Any]:
        """The rows so far, or under several ranks those of the latest merge. No collective."""
        self._receive_from_workers()
        self._window.drain()
        return _checkpoint.to_state_dict(self._KIND, self._window.peek(), self._stage)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        _checkpoint.validate_state(self._KIND, state_dict)
        if (stage := state_dict["stage"]) != self._stage:
            # As when a callback of the same name predicts from a training checkpoint.
            self._warn("stage", f"ignores the saved rows, which are from stage {stage!r}.")
            return
        self._load_window(state_dict)
        self._handoff.receive()  # discard what earlier workers left
        self._run.restored = True

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Put the merge over all ranks in the checkpoint, in place of this rank's older one."""
        if trainer.interrupted:  # this rank may be saving alone, so the latest merge has to do
            return
        self._check_batches()
        if trainer.world_size > 1:
            self._window.merge()
            checkpoint["callbacks"][self.state_key] = self.state_dict()

    def __getstate__(self) -> dict[str, Any]:
        self._receive_from_workers()
        return vars(self)

    def _load_window(self, state_dict: Mapping[str, Any]) -> None:
        """Replace the window and the latest read by those in the callback's ``state_dict``."""
        self._window.load(_checkpoint.to_window_state(state_dict, self._window.empty_sketches()))
        self._set_latest_read(self._window.peek())

    def _receive_from_workers(self) -> None:
        """Load the state that the workers of ``ddp_spawn`` or ``ddp_fork`` have left, if any."""
        if (state_dict := self._handoff.receive()) is not None:
            self._load_window(state_dict)


def _callbacks_of(trainer: Trainer) -> list[WindowCallback]:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return [one for one in callbacks if isinstance(one, WindowCallback)]


def _end_fit_loaders(trainer: Trainer, stage: str, *, before: float) -> None:
    """Have every callback read whose ``fit_loader`` comes ``before`` that loader of ``stage``.

    A rank learns that a loader has ended only at its next batch, which comes later if a loader is
    empty there. So the first callback to learn it acts for all, in an order that the ranks share.
    """
    for one in sorted(_callbacks_of(trainer), key=lambda one: one._fit_loader or 0):
        if one._stage == stage and one._fit_loader is not None and one._fit_loader < before:
            one._end_fit_loader(trainer, stage)


def _trainer_scaler(trainer: Trainer) -> GradScaler | None:
    return getattr(trainer.precision_plugin, "scaler", None)
