"""Send scalars and pictures to the Trainer's loggers and monitors."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from lightning.pytorch import Trainer

from torchsketch.lightning._warnings import OnceWarner

_Send = Callable[[str, np.ndarray, int], object]  # of a tag, an RGB image and a step


def scalars(trainer: Trainer, prefix: str, values: Mapping[str, float], *, in_loop: bool) -> None:
    named = {f"{prefix}/{what}": value for what, value in values.items()}
    if not named:
        return
    if trainer.predicting or not in_loop:  # Lightning refuses `log` here, and nothing monitors
        for logger in trainer.loggers:
            logger.log_metrics(named, step=trainer.global_step)
    else:
        # The ranks already agree. `sync_dist` keeps Lightning from asking for it, and
        # `rank_zero_only` from doing it: that collective would run whenever a rank first looks
        # at the value, which the progress bar does on rank 0 alone.
        trainer.lightning_module.log_dict(named, batch_size=1, sync_dist=True, rank_zero_only=True)


def images(trainer: Trainer, warner: OnceWarner, named: Iterable[tuple[str, np.ndarray]]) -> None:
    """``named`` is gone through only if a logger will take the images."""
    if not trainer.is_global_zero:
        return
    senders = list(filter(None, map(_image_sender, trainer.loggers)))
    if not senders:
        warner.warn("plots", "its plots need a logger of images, such as TensorBoard's.")
        return
    for what, image in named:
        for send in senders:
            send(f"{warner.name}/{what}", image, trainer.global_step)


def _image_sender(logger: Any) -> _Send | None:
    if hasattr(logger, "log_image"):
        return lambda tag, image, step: logger.log_image(key=tag, images=[image], step=step)
    experiment: Any = getattr(logger, "experiment", None)
    if hasattr(experiment, "add_image"):
        return lambda tag, image, step: experiment.add_image(tag, image, step, dataformats="HWC")
    kinds = {cls.__name__ for cls in type(logger).__mro__}  # Lightning ships each class twice
    if "MLFlowLogger" in kinds:
        return lambda tag, image, step: experiment.log_image(
            logger.run_id, image, key=tag, step=step, synchronous=True
        )
    if "CometLogger" in kinds:
        return lambda tag, image, step: experiment.log_image(image, name=tag, step=step)
    return None
