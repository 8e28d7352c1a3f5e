"""Send scalars and pictures to the Trainer's loggers and monitors."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from lightning.pytorch import Trainer

from torchsketch import Sketch
from torchsketch.lightning import _figures
from torchsketch.lightning._held_out import HeldOutScores
from torchsketch.lightning._warnings import OnceWarner


class Logging:
    def __init__(self, name: str, plots: str | Sequence[str], warner: OnceWarner) -> None:
        self._name = name
        self._plots = _figures.check_plots(plots)
        self._warner = warner
        self._validated: set[str] = set()

    def with_lost_heads(
        self, scores: Mapping[str, float], heads: Collection[str]
    ) -> dict[str, float]:
        """Validation scores, with 0 for each head that had one and can no longer be fitted.

        A monitor would otherwise go on reading its last good score.
        """
        self._validated.update(scores)
        fitted = tuple(f"val_{name}_" for name in heads)
        lost = sorted(name for name in self._validated if not name.startswith(fitted))
        return {**dict.fromkeys(lost, 0.0), **scores}

    def scalars(self, trainer: Trainer, values: Mapping[str, float]) -> None:
        named = {f"{self._name}/{what}": value for what, value in values.items()}
        if not named:
            return
        if trainer.predicting:  # Lightning refuses `log` here, and nothing monitors predictions
            for logger in trainer.loggers:
                logger.log_metrics(named, step=trainer.global_step)
        else:
            # The ranks already agree. `sync_dist` keeps Lightning from asking for it, and
            # `rank_zero_only` from doing it: that collective would run whenever a rank first looks
            # at the value, which the progress bar does on rank 0 alone.
            module = trainer.lightning_module
            module.log_dict(named, batch_size=1, sync_dist=True, rank_zero_only=True)

    def figures(
        self,
        trainer: Trainer,
        sketch: Sketch,
        heads: Mapping[str, Any],
        scores: HeldOutScores | None,
    ) -> None:
        if not self._plots or not trainer.is_global_zero:
            return
        loggers = [logger for logger in trainer.loggers if _figures.takes_images(logger)]
        if not loggers:
            self._warner.warn("plots", "`plots` needs a logger of images, such as TensorBoard's.")
            return
        for what, image in _figures.draw(self._plots, sketch, heads, scores):
            for logger in loggers:
                _figures.send(logger, f"{self._name}/{what}", image, trainer.global_step)
