"""Checks of a callback against its Trainer, made before any training is spent."""

from collections.abc import Collection, Iterable

from lightning.pytorch import Trainer

from torchsketch._errors import WarnOnce
from torchsketch.lightning._loops import loader_lengths

# Matched by name, since each of Lightning's two packages has its own classes
_WEIGHT_AVERAGERS = {"WeightAveraging", "StochasticWeightAveraging"}


def check_fit_loader(trainer: Trainer, stage: str, fit_loader: int) -> None:
    """Raise unless the stage has the loader ``fit_loader``, and one after it to score on."""
    if fit_loader + 1 >= (count := len(loader_lengths(trainer, stage))):
        problem = "is out of range" if fit_loader >= count else "leaves none to score"
        raise ValueError(
            f"Stage {stage!r} has {count} loader(s), so fit_loader={fit_loader} {problem}. Pass "
            "the loader to fit on first and then those to score on, as [clean_train, held_out], "
            "with fit_loader=0."
        )


def check_score_loaders(trainer: Trainer, stage: str, chosen: Collection[int]) -> None:
    """Raise unless the stage has all the ``chosen`` loaders."""
    if max(chosen) >= (count := len(loader_lengths(trainer, stage))):
        raise ValueError(
            f"Stage {stage!r} has {count} loader(s), so score_loaders={sorted(chosen)} is out of "
            "range. Loaders are numbered from 0, in the order in which the Trainer gets them."
        )


def refuse_timed_validation(trainer: Trainer) -> None:
    """Raise if each rank's own clock decides when it validates."""
    is_timed = getattr(trainer, "_val_check_time_interval", None) is not None
    if is_timed and trainer.world_size > 1 and trainer.enable_validation:
        raise ValueError(
            "val_check_interval is a time, which each rank measures by its own clock. The ranks "
            "would validate after different steps, and hang when the callback merges their "
            "sketches. Give val_check_interval a number of batches, or a fraction of the epoch."
        )


def refuse_monitored_scores(trainer: Trainer, prefixes: Iterable[str]) -> None:
    """Raise if a checkpoint, early stopping or a scheduler monitors a name with such a prefix."""
    prefixes = tuple(prefixes)
    for watcher in [*trainer.callbacks, *trainer.lr_scheduler_configs]:  # type: ignore[attr-defined]
        if isinstance(name := getattr(watcher, "monitor", None), str) and name.startswith(prefixes):
            raise ValueError(
                f"{name!r} is monitored, but will not be logged: with stage='validate' the heads "
                "are fitted on all validation batches, so none is left to score them. Pass two "
                "validation loaders, and fit_loader=0 to fit on the first and score on the second."
            )


def warn_of_weight_averaging(trainer: Trainer, warn: WarnOnce) -> None:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    kinds = {cls.__name__ for one in callbacks for cls in type(one).__mro__}
    if averagers := kinds & _WEIGHT_AVERAGERS:
        warn(
            "averaging",
            f"its heads are fitted on the live weights' features, but {averagers.pop()} puts "
            "averaged weights in their place for evaluation and after the fit. Heads and scores do "
            "not carry over. Fit them on the averaged weights, with stage='validate' or with "
            "stage='predict' after the fit.",
        )
