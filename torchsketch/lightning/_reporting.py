"""What the callbacks report, beyond metrics, and how: held-out scores, plots and logging."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from torchsketch import CCAHead, LDAHead, LinearHead, MultiviewCCAHead, PLSHead, Sketch
from torchsketch._errors import WarnOnce
from torchsketch.capture._pairing import StepRows
from torchsketch.heads._scoring import RunningScore, Totals
from torchsketch.stream import _collectives

PLOTS = ("spectrum", "correlations", "scores")

# The points in a scatter plot of scores. A judgement of what stays legible.
_SCATTER_ROWS = 1000
# The rows kept to choose them from, since dropping padding at once would synchronise with the
# device. A judgement: the plot is full if at least one row in 16 is not padding.
_CANDIDATE_ROWS = 16 * _SCATTER_ROWS

_Key = tuple[str, str]  # a head's name, and a suffix that tells several loaders apart
_ImageSender = Callable[[str, np.ndarray, int], object]  # takes a tag, an RGB image and a step


class HeldOutScores:
    """Scores heads over one validation or test run. Only ``all_reduce`` reads from the device."""

    def __init__(self, heads: Mapping[str, Any], *, skip_nonfinite: bool) -> None:
        self.heads = {
            name: head
            for name, head in heads.items()
            if isinstance(head, CCAHead | PLSHead | MultiviewCCAHead | LinearHead | LDAHead)
        }
        self.samples: dict[_Key, Tensor] = {}  # (rows, 2): the first pair of scores
        self._skip_nonfinite = skip_nonfinite
        self._scores: dict[_Key, RunningScore] = {}
        self._totals: dict[_Key, Totals] = {}  # over all ranks

    def update(self, rows: StepRows, loader: int | None) -> None:
        for name, head in self.heads.items():
            key = (name, "" if loader is None else f"/loader_{loader}")
            predicts, skip = isinstance(head, LinearHead | LDAHead), self._skip_nonfinite
            if key not in self._scores:
                self._scores[key] = RunningScore(
                    head._outputs, predicts=predicts, skip_nonfinite=skip
                )
            pairs = self._scores[key].add(rows["x"], rows.get("y"), rows.get("weight"))
            earlier = self.samples.get(key, pairs[:0])
            if not predicts and len(earlier) < _CANDIDATE_ROWS:
                self.samples[key] = torch.cat([earlier, pairs])

    def all_reduce(self, world_size: int) -> bool:
        """Merge the ranks' totals, in rank order so that all get the same bits. A collective.

        Returns whether a batch of this rank was left out for values that are not finite.
        """
        for key, pairs in self.samples.items():
            pairs = pairs.cpu()
            self.samples[key] = pairs[~pairs[:, 0].isnan()][:_SCATTER_ROWS]
        local = {key: one.totals.to_host() for key, one in self._scores.items() if one.totals}
        by_rank = _collectives.gather(local, None) if world_size > 1 else [local]
        for key in sorted({key for one in by_rank for key in one}):
            total = reduce(
                Totals.merge, (Totals.from_host(one[key]) for one in by_rank if key in one)
            )
            if total.moments.weight > 0:
                self._totals[key] = total
        return not self._skip_nonfinite and any(one.n_nonfinite for one in self._scores.values())

    def correlations(self) -> dict[_Key, Tensor]:
        """The held-out correlation of each pair of components, for CCA and PLS heads."""
        return {
            key: totals.moments.correlations(torch.float64)
            for key, totals in self._totals.items()
            if isinstance(self.heads[key[0]], CCAHead | PLSHead)
        }

    def scalars(self, prefix: str) -> dict[str, float]:
        """The scores by their logged names, such as ``val_cca_correlation``."""
        return {
            f"{prefix}_{name}_{what}{suffix}": value
            for (name, suffix), totals in self._totals.items()
            for what, value in totals.measures().items()
        }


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
    """Log values that all ranks agree on. ``in_loop`` is False outside the Trainer's loops."""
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
