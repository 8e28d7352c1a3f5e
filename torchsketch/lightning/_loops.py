"""Adapt to Lightning's loops: its two packages, its step numbers and its loaders."""

import inspect
import logging
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader, rank_zero
from torch.utils.data import BatchSampler

from torchsketch.capture._model_hooks import ModelHooks
from torchsketch.capture._recorder_hooks import RecorderHooks
from torchsketch.capture._sources import Layer

# Each stage, and the method of a LightningModule that runs one of its steps
STAGES = {
    "train": "training_step",
    "validate": "validation_step",
    "test": "test_step",
    "predict": "predict_step",
}
# The samplers that pad. Matched by name, since each of Lightning's two packages has its own wrapper
_PADDING_SAMPLERS = ("DistributedSampler", "DistributedSamplerWrapper")


def _make_callback_base() -> type:
    """Make a base class for callbacks that the Trainers of both Lightning packages accept."""
    in_use = "pytorch_lightning" if "pytorch_lightning" in sys.modules else "lightning.pytorch"
    try:
        import pytorch_lightning
    except ImportError:
        return Callback
    # Importing either package redirects the messages of both to its own logger, which would defeat
    # the user's logging configuration. Undo that side effect of our imports.
    shared: Any = vars(rank_zero)["rank_zero_module"]
    shared.log = logging.getLogger(f"{in_use}.utilities.rank_zero")
    return type("AnyCallback", (Callback, pytorch_lightning.Callback), {"__module__": __name__})


if TYPE_CHECKING:
    AnyCallback = Callback
else:
    AnyCallback = _make_callback_base()


class StepCounter:
    """Numbers the steps in an epoch of one stage.

    That is just ``batch_idx``, unless the step takes ``dataloader_iter`` and draws its own batches.
    Then ``batch_idx`` counts batches and not steps, and is up to date only after the step.
    """

    def __init__(self, model: LightningModule, stage: str, hooks: ModelHooks) -> None:
        step = getattr(model, STAGES[stage])
        self._takes_iterator = "dataloader_iter" in inspect.signature(step).parameters
        sources = hooks.sources.values() if isinstance(hooks, RecorderHooks) else ()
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
    """Stands in for a batch and raises on any access, so only sources that use the batch fail."""

    def __init__(self, drawn: int) -> None:
        self._drawn = drawn

    def _raise_unpaired(self, *_: object) -> NoReturn:
        raise ValueError(
            f"The step drew {self._drawn} batches from `dataloader_iter`, and Lightning passes on "
            "only the last, which need not pair with the other sources. Return the tensors from "
            "the step and use Output(...) in place of Batch(...)."
        )

    __getitem__ = __getattr__ = __iter__ = __len__ = _raise_unpaired


def loader_lengths(trainer: Trainer, stage: str) -> list[int | float]:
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


def padded_batches(trainer: Trainer, stage: str) -> dict[tuple[int | None, int], int]:
    """The size of each of this rank's evaluation batches that ends in a repeated sample.

    A ``DistributedSampler`` evens out the ranks by giving some of them one more sample at the end,
    which another rank has had. The keys are the ``dataloader_idx`` and ``batch_idx`` of a hook.
    """
    name = "val" if stage == "validate" else stage
    loaders = CombinedLoader(getattr(trainer, f"{name}_dataloaders")).flattened
    sizes = {}
    for number, loader in enumerate(loaders):
        batches: Any = getattr(loader, "batch_sampler", None)
        sampler: Any = batches.sampler if type(batches) is BatchSampler else None
        if type(sampler).__name__ in _PADDING_SAMPLERS:
            last = len(sampler) - 1
            if last * sampler.num_replicas + sampler.rank >= len(sampler.dataset):
                index, place = divmod(last, batches.batch_size)
                sizes[number if len(loaders) > 1 else None, index] = place + 1
    return sizes
