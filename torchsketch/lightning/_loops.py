"""Adapt to Lightning's loops: their hooks, their step numbers, and ranks that skip them."""

import inspect
import logging
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero

from torchsketch.capture._sources import Layer
from torchsketch.stream import _collectives

# Each stage, and the method of a LightningModule that runs one of its steps
STAGES = {
    "train": "training_step",
    "validate": "validation_step",
    "test": "test_step",
    "predict": "predict_step",
}


def _callback_of_both_packages() -> type:
    """A base class that the Trainers of ``lightning.pytorch`` and ``pytorch_lightning`` accept."""
    in_use = "pytorch_lightning" if "pytorch_lightning" in sys.modules else "lightning.pytorch"
    try:
        import pytorch_lightning
    except ImportError:
        return Callback
    # Importing either package redirects the messages of both to its own logger, which would defeat
    # the user's logging configuration. Undo that side effect of our imports.
    shared: Any = vars(rank_zero)["rank_zero_module"]
    shared.log = logging.getLogger(f"{in_use}.utilities.rank_zero")
    return type("_Base", (Callback, pytorch_lightning.Callback), {"__module__": __name__})


if TYPE_CHECKING:
    _Base = Callback
else:
    _Base = _callback_of_both_packages()


class StageHooks(_Base):
    """Routes Lightning's hooks for the four stages to four methods that take the stage."""

    def _on_stage_start(self, trainer: Trainer, stage: str) -> None:
        """Called when training, or one run of validation, testing or prediction, begins."""
        raise NotImplementedError

    def _on_step_start(
        self, trainer: Trainer, stage: str, batch: Any, index: int, loader: int | None
    ) -> None:
        """Called before a step, with its ``batch_idx`` and ``dataloader_idx``."""
        raise NotImplementedError

    def _on_step_end(
        self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int, loader: int | None
    ) -> None:
        """Called after a step. ``loader`` is None unless the stage has several dataloaders."""
        raise NotImplementedError

    def _on_epoch_end(self, trainer: Trainer, stage: str) -> None:
        """Called at the last point where Lightning allows logging, before its monitors run."""
        raise NotImplementedError

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._on_stage_start(trainer, "train")

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._on_step_start(trainer, "train", batch, batch_idx, None)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._on_step_end(trainer, "train", outputs, batch, batch_idx, None)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._on_epoch_end(trainer, "train")

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._on_stage_start(trainer, "validate")

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        self._on_step_start(trainer, "validate", batch, batch_idx, dataloader_idx)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        self._on_step_end(trainer, "validate", outputs, batch, batch_idx, dataloader_idx)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._on_epoch_end(trainer, "validate")

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._on_stage_start(trainer, "test")

    def on_test_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        self._on_step_start(trainer, "test", batch, batch_idx, dataloader_idx)

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        self._on_step_end(trainer, "test", outputs, batch, batch_idx, dataloader_idx)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._on_epoch_end(trainer, "test")

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._on_stage_start(trainer, "predict")

    def on_predict_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        self._on_step_start(trainer, "predict", batch, batch_idx, dataloader_idx)

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        self._on_step_end(trainer, "predict", outputs, batch, batch_idx, dataloader_idx)

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._on_epoch_end(trainer, "predict")


class StepCounter:
    """Numbers the steps in an epoch of one stage.

    That is just ``batch_idx``, unless the step takes ``dataloader_iter`` and draws its own batches.
    Then ``batch_idx`` counts batches and not steps, and is up to date only after the step.
    """

    def __init__(self, model: LightningModule, stage: str, sources: Iterable[object]) -> None:
        step = getattr(model, STAGES[stage])
        self._takes_iterator = "dataloader_iter" in inspect.signature(step).parameters
        self._layer_calls = {source.call for source in sources if isinstance(source, Layer)}
        self.reset()

    def reset(self) -> None:
        self._count, self._last_index = 0, -1

    def current(self, index: int) -> int:
        """The number of the step under way, given the ``batch_idx`` that a hook received."""
        return self._count if self._takes_iterator else index

    def finish(self, batch: Any, index: int) -> Any:
        """Count the step. Return ``batch``, or a placeholder if the layers saw another batch."""
        drawn = index - self._last_index if index > self._last_index else index + 1
        self._count, self._last_index = self._count + 1, index
        paired = not self._takes_iterator or drawn == 1 or self._layer_calls == {drawn - 1}
        return batch if paired else _UnpairedBatch(drawn)


class _UnpairedBatch(Mapping[Any, Any]):
    """A placeholder that raises on any access, so that only sources that use the batch fail."""

    def __init__(self, drawn: int) -> None:
        self._drawn = drawn

    def _refuse(self, *_: object) -> NoReturn:
        raise ValueError(
            f"The step drew {self._drawn} batches from `dataloader_iter`, and Lightning passes on "
            "only the last, which need not pair with the other sources. Return the tensors from "
            "the step and use Output(...) in place of Batch(...)."
        )

    __getitem__ = __getattr__ = __iter__ = __len__ = _refuse


def may_skip_loops(trainer: Trainer) -> bool:
    """Whether Lightning lets a rank with an empty loader skip a loop and all of its hooks."""
    owners = (trainer.lightning_module, getattr(trainer, "datamodule", None))
    flag = "allow_zero_length_dataloader_with_multiple_devices"
    return trainer.world_size > 1 and any(getattr(owner, flag, False) for owner in owners)


def batches_by_loader(trainer: Trainer, stage: str) -> list[int | float]:
    """The length of each loader of an evaluation stage, also at the start of a fit."""
    if stage != "validate":
        return trainer.num_test_batches if stage == "test" else trainer.num_predict_batches
    if trainer.state.fn == "fit" and trainer.enable_validation and not trainer.num_val_batches:
        # Lightning may not set the loaders up until the first validation run, and has no public
        # call that does.
        running, trainer.validating = trainer.state.stage, True
        trainer.fit_loop.epoch_loop.val_loop.setup_data()
        trainer.state.stage = running
    return trainer.num_val_batches


def monitored_names(trainer: Trainer) -> list[str]:
    """What checkpoints, early stopping and learning-rate schedulers will look for in the logs."""
    watchers = [*trainer.callbacks, *trainer.lr_scheduler_configs]  # type: ignore[attr-defined]
    return [name for one in watchers if isinstance(name := getattr(one, "monitor", None), str)]


def ranks_without_validation(trainer: Trainer, *, trains: bool) -> list[int]:
    """The ranks that will skip a fit's validation runs while others do not. A collective.

    ``trains`` says whether this rank has training batches. It raises if only some ranks do.
    """
    loops = _collectives.gather([trains, any(batches_by_loader(trainer, "validate"))], None)
    idle = [rank for rank, (trained, _) in enumerate(loops) if not trained]
    if 0 < len(idle) < len(loops):
        raise RuntimeError(
            f"The training loader is empty on ranks {idle}, so they skip the fit and the others "
            "would wait for them. Give every rank at least one batch."
        )
    idle = [rank for rank, (_, validated) in enumerate(loops) if not validated]
    return idle if len(idle) < len(loops) else []
