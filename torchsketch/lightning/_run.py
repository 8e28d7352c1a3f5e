"""The life of a run: which steps feed the sketch, when it is read, and what a checkpoint holds."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from torchsketch import Sketch, _arguments
from torchsketch.capture._sources import Batch, MissingBatchError
from torchsketch.heads._subspace_pass import Refinement
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._feed import Feed
from torchsketch.lightning._placement import may_skip_loops, place_of, ranks_without_validation
from torchsketch.lightning._results import Results
from torchsketch.lightning._spawn import SpawnHandoff
from torchsketch.lightning._stages import STAGES, StageEvents
from torchsketch.lightning._steps import Steps
from torchsketch.lightning._warnings import OnceWarner
from torchsketch.lightning._window import Pooled, Window
from torchsketch.stream._sketch import settings

_HELD_OUT = {"train": ("validate", "test"), "validate": ("test",), "test": (), "predict": ()}


@dataclass
class _RunState:
    """What is known only within one call of a Trainer's method."""

    restored: bool = False  # a checkpoint has given the callback's state
    steps: dict[str, Steps] = field(default_factory=dict)  # for each stage that has started
    ignores_validation: bool = False  # because some ranks skip it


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
        self._window = Window(sketch, results.online_heads(sketch))
        self._handoff = SpawnHandoff()
        self._run = _RunState()
        results.publish(self._window.peek())

    @property
    def metrics(self) -> dict[str, float]:
        """The metrics at the latest read, by their logged names without the prefix."""
        self._receive()
        return dict(self._results.metrics)

    # Saving and loading

    @property
    def state_key(self) -> str:
        # Lightning compares the keys as it builds a Trainer, ahead of every hook, and its error
        # cannot say what to change.
        caller = sys._getframe(1)
        if caller.f_code.co_name == "_validate_callbacks_list":
            _refuse_twins(caller.f_locals.get("callbacks", ()))
        return _checkpoint.state_key(self._warner.kind, self._warner.name)

    def state_dict(self) -> dict[str, Any]:
        """The rows so far, or under several ranks those of the latest merge. No collective."""
        self._receive()
        return _checkpoint.encode(self._warner.kind, self._window.peek(), self._stage)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (stage := _checkpoint.saved_stage(self._warner.kind, state_dict)) != self._stage:
            # As when predicting from a training checkpoint: the same name, but another's rows.
            self._warner.warn("stage", f"ignores the saved rows, which are from stage {stage!r}.")
            return
        pooled = _checkpoint.decode(state_dict, self._window.blank)
        self._handoff.receive()  # what earlier workers left is now out of date
        self._restore(pooled)
        self._run.restored = True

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
        self._run = _RunState()
        _refuse_twins(vars(trainer)["callbacks"])

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._feed.capture.bind(pl_module)  # not in `setup`, which comes before `configure_model`

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._feed.capture.unbind()  # `teardown` will not run

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        main = next((name for name in STAGES if stage == name), "train")  # `stage` is an enum
        if main not in self._run.steps and may_skip_loops(trainer):
            self._catch_up(trainer, main)
        self._feed.capture.unbind()
        if self._handoff.in_worker and trainer.local_rank == 0:
            self._handoff.send(self.state_dict())

    def _stage_started(self, trainer: Trainer, stage: str) -> None:
        capture, model = self._feed.capture, trainer.lightning_module
        self._results.scoring = False
        self._run.steps[stage] = Steps(model, stage, capture.sources.values())
        try:
            capture.bind(model, redirected=trainer.strategy.model is not model)
        except ValueError as error:
            if stage == self._stage:
                raise
            self._warner.warn("layers", f"sits out stage {stage!r}. {error}")
            return
        if self._ignores(trainer, stage):
            return
        self._join(trainer)
        if stage == "train":
            self._start_training(trainer)
        elif stage == self._stage:
            if self._renews:
                self._open_window()
            self._window.advance(trainer.current_epoch)
        else:
            self._start_other_stage(trainer, stage)

    def _start_training(self, trainer: Trainer) -> None:
        idle = ranks_without_validation(trainer, trains=True) if may_skip_loops(trainer) else []
        self._run.ignores_validation = bool(idle)
        problem = f"the validation loader is empty on ranks {idle}, so they skip validation"
        remedy = "Give every rank at least one batch."
        if idle and self._stage == "validate":
            raise RuntimeError(f"The callback cannot merge its rows: {problem}. {remedy}")
        if self._stage == "train":
            if idle:
                self._warner.warn("idle", f"{problem}, and nothing is scored. {remedy}")
            if not all(isinstance(one, Batch) for one in self._feed.capture.sources.values()):
                self._results.start_training(trainer)

    def _start_other_stage(self, trainer: Trainer, stage: str) -> None:
        if stage in _HELD_OUT[self._stage]:
            self._read()
            self._results.start_scoring(trainer, restored=self._run.restored)
        if trainer.state.fn != "fit" and not self._results.latest.sketch.n_samples:
            self._warner.warn(
                "no rows",
                f"has no rows, and sketches only the batches of stage={self._stage!r}. To sketch "
                f"these, pass stage={stage!r}.",
            )

    def _step_started(self, trainer: Trainer, stage: str, index: int) -> None:
        due = self._run.steps[stage].number(index) % self._every_n_steps == 0
        armed = (due and self._feeds(trainer, stage)) or self._results.scoring
        self._feed.capture.start_step(armed=armed)

    def _step_ended(
        self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int, loader: int | None
    ) -> None:
        capture, model, steps = self._feed.capture, trainer.lightning_module, self._run.steps[stage]
        first = steps.number(index) == 0
        batch = steps.finish(batch, index)
        if self._feeds(trainer, stage):
            self._join(trainer)  # a tuner can restore a checkpoint at any time
            # Not in an epoch hook: a resume can skip those, and a checkpoint follows them.
            new_epoch = first or trainer.current_epoch != self._window.epoch
            if stage == "train" and self._renews and new_epoch:
                self._open_window()
            self._window.advance(trainer.current_epoch)
            self._feed.step(self._window, model, batch, outputs, in_step=stage == "train")
        elif self._results.scoring and capture.armed:
            try:
                if (rows := capture.rows(model, batch, outputs)) is not None:
                    self._results.score(rows, loader)
            except MissingBatchError:
                pass
            except Exception as error:  # the sources were chosen for another stage's steps
                message = f"cannot score the heads on a batch of stage {stage!r}. {error}"
                self._warner.warn(f"scores in {stage}", message)
        capture.end_step()

    def _epoch_ended(self, trainer: Trainer, stage: str, *, in_loop: bool = True) -> None:
        self._feed.capture.end_step()  # a module can end its epoch between a step's two hooks
        self._run.steps[stage].restart()
        in_fit = trainer.state.fn == "fit" and self._stage == "train"
        reads = (stage == self._stage or in_fit) and not self._ignores(trainer, stage)
        if reads:
            self._read()
        self._results.log(trainer, stage, read=reads, in_loop=in_loop)

    def _catch_up(self, trainer: Trainer, stage: str) -> None:
        """Join the collectives of a loop that this rank skipped for want of batches."""
        if stage == "train":
            ranks_without_validation(trainer, trains=False)
        else:
            self._stage_started(trainer, stage)
            self._epoch_ended(trainer, stage, in_loop=False)

    def _ignores(self, trainer: Trainer, stage: str) -> bool:
        return trainer.sanity_checking or (stage == "validate" and self._run.ignores_validation)

    def _feeds(self, trainer: Trainer, stage: str) -> bool:
        return stage == self._stage and not trainer.sanity_checking

    # Windows and ranks

    def _join(self, trainer: Trainer) -> None:
        if self._window.join(place_of(trainer)):
            self._results.publish(self._results.latest)

    def _open_window(self) -> None:
        results = self._results
        passes = results.next_passes(self._window.pool()) if results.refines else {}
        self._window.open({**passes, **results.online_heads(self._window.blank)})

    def _read(self) -> None:
        self._feed.check_heard(self._window)
        if (pooled := self._window.pool()) is not self._results.latest:
            self._results.publish(pooled)
            if not pooled.sketch.n_samples:
                self._warner.warn("empty", "the window has no rows, so there is nothing to read.")

    def _restore(self, pooled: Pooled) -> None:
        passes = dict(self._results.online_heads(self._window.blank))
        for name, saved in pooled.passes.items():  # a resume may come with other settings
            online = not isinstance(saved, Refinement)
            alike = online and name in passes and settings(saved) == settings(passes[name])
            if alike or (self._results.refines and not online):
                passes[name] = saved
        self._window.restore(Pooled(pooled.epoch, pooled.sketch, passes))
        self._results.publish(self._window.peek())

    def _receive(self) -> None:
        if (state := self._handoff.receive()) is not None:
            self._restore(_checkpoint.decode(state, self._window.blank))


def _refuse_twins(callbacks: Iterable[object]) -> None:
    keys = [one.state_key for one in callbacks if isinstance(one, RunCallback)]
    if twins := [key for key in keys if keys.count(key) > 1]:
        raise RuntimeError(
            f"Two callbacks have the state_key {twins[0]}, and would log the same names. Give "
            "each its own `name=`."
        )
