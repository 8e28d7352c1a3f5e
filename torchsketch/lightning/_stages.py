"""Lightning's hooks for four stages, folded into four events that take the stage as an argument."""

import logging
import sys
from typing import TYPE_CHECKING, Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero

STAGES = ("train", "validate", "test", "predict")


def _callback_of_both_packages() -> type:
    """Lightning also ships as ``pytorch_lightning``, which checks for its own Callback class."""
    in_use = "pytorch_lightning" if "pytorch_lightning" in sys.modules else "lightning.pytorch"
    try:
        import pytorch_lightning
    except ImportError:
        return Callback
    # The package imported last takes over the messages of both. Give them back to the user's.
    shared: Any = vars(rank_zero)["rank_zero_module"]
    shared.log = logging.getLogger(f"{in_use}.utilities.rank_zero")
    return type("_Base", (Callback, pytorch_lightning.Callback), {"__module__": __name__})


if TYPE_CHECKING:
    _Base = Callback
else:
    _Base = _callback_of_both_packages()


class StageEvents(_Base):
    """``loader`` is None unless the stage has several dataloaders, as in Lightning's hooks."""

    def _stage_started(self, trainer: Trainer, stage: str) -> None:
        """Training, or one run of validation, testing or prediction, begins."""
        raise NotImplementedError

    def _step_started(self, trainer: Trainer, stage: str, index: int) -> None:
        raise NotImplementedError

    def _step_ended(
        self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int, loader: int | None
    ) -> None:
        raise NotImplementedError

    def _epoch_ended(self, trainer: Trainer, stage: str) -> None:
        """The last moment at which Lightning allows logging, ahead of its monitors."""
        raise NotImplementedError

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stage_started(trainer, "train")

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._step_started(trainer, "train", batch_idx)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._step_ended(trainer, "train", outputs, batch, batch_idx, None)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._epoch_ended(trainer, "train")

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stage_started(trainer, "validate")

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._step_started(trainer, "validate", batch_idx)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        self._step_ended(trainer, "validate", outputs, batch, batch_idx, dataloader_idx)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._epoch_ended(trainer, "validate")

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stage_started(trainer, "test")

    def on_test_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._step_started(trainer, "test", batch_idx)

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        self._step_ended(trainer, "test", outputs, batch, batch_idx, dataloader_idx)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._epoch_ended(trainer, "test")

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stage_started(trainer, "predict")

    def on_predict_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._step_started(trainer, "predict", batch_idx)

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        self._step_ended(trainer, "predict", outputs, batch, batch_idx, dataloader_idx)

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._epoch_ended(trainer, "predict")
