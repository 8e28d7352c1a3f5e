"""How the callbacks report: plots, and the logging of numbers and images."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer

from torchsketch import CCAHead, Sketch
from torchsketch._errors import WarnOnce
from torchsketch.lightning._scores import HeldOutScores

PLOTS = ("spectrum", "correlations", "scores")

_ImageSender = Callable[[str, np.ndarray, int], object]  # takes a tag, an RGB image and a step


def check_plots(plots: str | Sequence[str]) -> tuple[str, ...]:
    """Validate the callback's ``plots`` argument, and return it as a tuple."""
    names = (plots,) if isinstance(plots, str) else tuple(plots)
    if unknown := [name for name in names if name not in PLOTS]:
        raise ValueError(f"Unknown plots {unknown}. The choices are {list(PLOTS)}.")
    if names:
        import torchsketch.plot  # noqa: F401  (a missing matplotlib should fail before training)
    return names


def draw_plots(
    plots: Sequence[str], sketch: Sketch, heads: Mapping[str, Any], scores: HeldOutScores | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and RGB image of each of ``plots`` for which there is data."""
    from torchsketch import plot

    if "spectrum" in plots and sketch.n_samples > 1:
        yield "spectrum", render(partial(plot.spectrum, sketch))

    measured = {} if scores is None else scores.correlations()
    curves = {
        f"{name}, fitted": head.correlations
        for name, head in heads.items()
        if isinstance(head, CCAHead)
    }
    curves |= {f"{name}{suffix}, held out": values for (name, suffix), values in measured.items()}
    if "correlations" in plots and curves:
        yield "correlations", render(partial(plot.correlations, curves))

    if "scores" in plots and scores is not None:
        for (name, suffix), pairs in scores.samples.items():
            if len(pairs) > 1:
                image = render(partial(plot.scores, pairs[:, :1], pairs[:, 1:]))
                yield f"{name}_scores{suffix}", image


def render(paint: Callable[..., object]) -> np.ndarray:
    """Call ``paint(ax=...)`` on an off-screen figure, and return it as an RGB image."""
    # No pyplot: it would pick a GUI backend and keep every figure alive.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3.6), dpi=110, layout="constrained")
    paint(ax=figure.subplots())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def log_scalars(
    trainer: Trainer, prefix: str, values: Mapping[str, float], *, in_loop: bool
) -> None:
    """Log values that all ranks agree on. ``in_loop`` says that this is a loop's last hook."""
    named = {f"{prefix}/{what}": value for what, value in values.items()}
    if not named:
        return
    if trainer.predicting or not in_loop:
        # Lightning refuses `log` outside its loops. After a training step it would repeat the
        # value until the next one, and only in the steps of `log_every_n_steps`.
        step = trainer.global_step
        if trainer.training:
            step = trainer.fit_loop.epoch_loop._batches_that_stepped  # its other logs' axis
            trainer.callback_metrics.update({key: torch.tensor(one) for key, one in named.items()})
        for logger in trainer.loggers:
            logger.log_metrics(named, step=step)
    else:
        # The ranks already agree. `sync_dist` keeps Lightning from asking for it, and
        # `rank_zero_only` from doing it: that collective would run whenever a rank first looks
        # at the value, which the progress bar does on rank 0 alone.
        trainer.lightning_module.log_dict(named, batch_size=1, sync_dist=True, rank_zero_only=True)


def log_images(
    trainer: Trainer, prefix: str, warn: WarnOnce, images: Iterable[tuple[str, np.ndarray]]
) -> None:
    """Log named images on rank 0. ``images`` is consumed only if some logger takes images."""
    if not trainer.is_global_zero:
        return
    senders = list(filter(None, map(_image_sender, trainer.loggers)))
    if not senders:
        warn("plots", "its plots need a logger of images, such as TensorBoard's.")
        return
    for what, image in images:
        for send in senders:
            send(f"{prefix}/{what}", image, trainer.global_step)


def _image_sender(logger: Any) -> _ImageSender | None:
    """A function that sends an image to ``logger``, or None if it takes no images."""
    if hasattr(logger, "log_image"):
        return lambda tag, image, step: logger.log_image(key=tag, images=[image], step=step)
    experiment: Any = getattr(logger, "experiment", None)
    if hasattr(experiment, "add_image"):
        return lambda tag, image, step: experiment.add_image(tag, image, step, dataformats="HWC")
    kinds = {cls.__name__ for cls in type(logger).__mro__}  # by name: each package has its own
    if "MLFlowLogger" in kinds:
        return lambda tag, image, step: experiment.log_image(
            logger.run_id, image, key=tag, step=step, synchronous=True
        )
    if "CometLogger" in kinds:
        return lambda tag, image, step: experiment.log_image(image, name=tag, step=step)
    return None
