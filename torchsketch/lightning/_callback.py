"""Decide which steps feed the sketch, which score the heads, and when to read."""

import os
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from torchsketch import MomentSketch, Sketch, _arguments
from torchsketch.capture._recorder import Capture
from torchsketch.capture._sources import Source
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._feed import Feed
from torchsketch.lightning._heads_and_metrics import HeadsAndMetrics, Readers
from torchsketch.lightning._held_out import HeldOutScores
from torchsketch.lightning._logging import Logging
from torchsketch.lightning._spawn import SpawnHandoff
from torchsketch.lightning._stages import STAGES, StageEvents
from torchsketch.lightning._warnings import OnceWarner
from torchsketch.lightning._window import Pooled, Window
from torchsketch.stream._sketch import settings

_SCORED_IN = {"train": ("validate", "test"), "validate": ("test",), "test": (), "predict": ()}


class SketchCallback(StageEvents):
    """Sketch the covariance of a model's features as it runs, and fit heads on the sketch.

    The callback only watches: with or without it, the same seed gives the same weights.

    Args:
        x: The first view: a submodule's name, a :class:`Layer`, :class:`Output` or
            :class:`Batch`, or a function of ``(module, batch, outputs)`` that returns a tensor,
            or None to pass over the step.
        y: The second view or the targets, from any such source.
        size: The ``size`` of the default ``MomentSketch``.
        sketch: A sketch to use instead. The callback works on a copy.
        heads: Names among ``"pca"``, ``"pls"``, ``"cca"``, ``"linear_probe"`` and
            ``"pls_regression"``, or functions of a sketch. A dict gives them other names.
        components: The number of components of the heads and metrics given by name.
        metrics: Names from ``torchsketch.metrics``, or functions of a sketch, to log.
        weight: A source of row weights, or of a mask over tokens or pixels.
        stage: The batches to sketch: ``"train"``, ``"validate"``, ``"test"`` or ``"predict"``.
        window: ``"epoch"`` starts afresh with each epoch or evaluation run; ``"all"`` never does.
        every_n_steps: Sketch one batch in so many.
        refine: Make each window one pass of ``torchsketch.refine`` for the heads.
        name: The prefix of logged names and the key in checkpoints; one for each callback.
        plots: Any of ``"spectrum"``, ``"correlations"`` and ``"scores"``, to log as images.

    >>> callback = SketchCallback("image_tower", "text_tower", heads=("cca", "pls"))
    >>> callback.sketch.n_samples, callback.heads  # until a Trainer has run it
    (0, {})
    """

    def __init__(
        self,
        x: Source,
        y: Source | None = None,
        *,
        size: int | None = 128,
        sketch: Sketch | None = None,
        heads: Readers = (),
        components: int = 8,
        metrics: Readers = (),
        weight: Source | None = None,
        stage: str = "train",
        window: str = "epoch",
        every_n_steps: int = 1,
        refine: bool = False,
        name: str = "sketch",
        plots: str | Sequence[str] = (),
    ) -> None:
        if sketch is not None and not isinstance(sketch, Sketch):
            raise TypeError(f"sketch must be a sketch, such as MomentSketch(64), got {sketch!r}.")
        if sketch is not None and size not in (128, sketch.size):
            raise ValueError("size is for the default sketch. Set it on your `sketch` instead.")
        if not isinstance(name, str) or not name:
            raise ValueError(f"name must be a non-empty string, got {name!r}.")
        self._name = name
        self._stage = _arguments.choice("stage", stage, STAGES)
        self._every_n_steps = _arguments.integer("every_n_steps", every_n_steps)
        self._renews = _arguments.choice("window", window, ("epoch", "all")) == "epoch"
        self._refines = _arguments.flag("refine", refine)
        if refine and (window != "epoch" or not heads):
            raise ValueError("refine=True needs `heads`, and window='epoch' to make its passes.")

        self._warner = OnceWarner(name)
        self._capture = Capture(x, y, weight)
        self._readout = HeadsAndMetrics(heads, metrics, components, self._warner)
        if y is None:
            self._readout.require(["xx"], "Give the callback a second view, `y`.")
        self._window = Window(MomentSketch(size) if sketch is None else sketch)
        self._feed = Feed(self._capture, self._window, self._readout, self._warner)
        self._report = Logging(name, plots, self._warner)
        self._handoff = SpawnHandoff()

        self._scores: HeldOutScores | None = None  # during a run that is held out
        self._heads: dict[str, Any] | None = None  # fitted when first asked for
        self._reported: Pooled | None = None
        self._loaded = False  # whether this run has restored the callback's state
        self._publish(self._window.peek())

    @property
    def sketch(self) -> Sketch:
        """The sketch at the latest read, merged over ranks. Changing it affects nothing else."""
        self._receive()
        return self._sketch

    @property
    def heads(self) -> dict[str, Any]:
        """The heads at the latest read, by name."""
        self._receive()
        if self._heads is None:
            self._heads = self._readout.heads(self._latest)
        return self._heads

    @staticmethod
    def load_sketch(
        path: str | os.PathLike[str], name: str = "sketch", *, weights_only: bool = True
    ) -> Sketch:
        """The sketch of the callback ``name`` in a checkpoint, on the CPU. No model is needed.

        ``weights_only`` goes to ``torch.load``. Turn it off only for a file that you trust.
        """
        return _checkpoint.load_sketch(path, name, weights_only)

    # Saving and loading

    @property
    def state_key(self) -> str:
        return _checkpoint.state_key(self._name)

    def state_dict(self) -> dict[str, Any]:
        """The rows so far, or under several ranks those of the latest merge. No collective."""
        self._receive()
        return _checkpoint.encode(self._window.peek(), self._stage)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (stage := _checkpoint.saved_stage(state_dict)) != self._stage:
            # As when predicting from a training checkpoint: the same name, but another's rows.
            self._warner.warn("stage", f"ignores the saved rows, which are from stage {stage!r}.")
            return
        pooled = _checkpoint.decode(state_dict, self._window.blank)
        self._handoff.receive()  # what earlier workers left is now out of date
        self._restore(pooled)
        self._loaded = True

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # After an exception this rank may be saving alone, so the latest merge has to do.
        if trainer.world_size > 1 and not trainer.interrupted:
            self._window.pool()
            checkpoint["callbacks"][self.state_key] = self.state_dict()

    def __getstate__(self) -> dict[str, Any]:
        self._receive()
        return {**vars(self), "_heads": None}  # a user's own heads may not pickle

    # The life of a run

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._receive()
        self._window.restore(self._window.peek())  # this run may have other ranks than the last
        self._feed.restart()
        self._loaded = False

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._capture.bind(pl_module)  # not in `setup`, which comes before `configure_model`

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._capture.unbind()  # `teardown` will not run

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._capture.unbind()
        if self._handoff.in_worker and trainer.local_rank == 0:
            self._handoff.send(self.state_dict())

    def _stage_started(self, trainer: Trainer, stage: str) -> None:
        self._scores = None
        try:
            self._capture.bind(trainer.lightning_module)
        except ValueError as error:
            if stage == self._stage:
                raise
            self._warner.warn("layers", f"sits out stage {stage!r}. {error}")
            return
        if trainer.sanity_checking:
            return
        self._join(trainer)
        if stage in _SCORED_IN[self._stage]:
            self._read()
            self._scores = self._start_scores(trainer)
        elif stage == self._stage != "train":
            if self._renews:
                self._open_window()
            self._window.advance(trainer.current_epoch)

    def _step_started(self, trainer: Trainer, stage: str, index: int) -> None:
        feeds = self._feeds(trainer, stage) and index % self._every_n_steps == 0
        self._capture.start_step(armed=feeds or self._scores is not None)

    def _step_ended(
        self, trainer: Trainer, stage: str, outputs: Any, batch: Any, index: int, loader: int | None
    ) -> None:
        if self._feeds(trainer, stage):
            self._join(trainer)  # a tuner can restore a checkpoint at any time
            # Not in an epoch hook: a resume can skip those, and a checkpoint follows them.
            new_epoch = index == 0 or trainer.current_epoch != self._window.epoch
            if stage == "train" and self._renews and new_epoch:
                self._open_window()
            self._window.advance(trainer.current_epoch)
            self._feed.step(trainer.lightning_module, batch, outputs, in_step=stage == "train")
        elif self._scores is not None and self._capture.armed:
            try:
                rows = self._capture.rows(trainer.lightning_module, batch, outputs)
                if rows is not None:
                    self._scores.update(rows, loader)
            except Exception as error:  # the sources were chosen for another stage's steps
                message = f"cannot score the heads on a batch of stage {stage!r}. {error}"
                self._warner.warn(f"scores in {stage}", message)
        self._capture.end_step()

    def _epoch_ended(self, trainer: Trainer, stage: str) -> None:
        self._capture.end_step()  # a module can end its epoch between a step's two hooks
        scores, self._scores = self._scores, None
        values = {}
        if scores is not None:
            scores.pool(trainer.world_size)
            values = scores.scalars("val" if stage == "validate" else stage)
        in_fit = trainer.state.fn == "fit" and self._stage == "train"
        if self._feeds(trainer, stage) or (in_fit and not trainer.sanity_checking):
            self._read()
            if in_fit and stage == "validate":
                values = self._report.with_lost_heads(values, self.heads)
            if self._reported is self._latest and scores is None:
                return  # the validation run after the last batch has said it all
            self._reported = self._latest
            values |= self._readout.metrics(self._latest.sketch)
        elif scores is None:
            return
        heads = self.heads  # fitted now, so that errors and warnings come during the run
        self._report.scalars(trainer, values)
        self._report.figures(trainer, self._latest.sketch, heads, scores)

    def _feeds(self, trainer: Trainer, stage: str) -> bool:
        return stage == self._stage and not trainer.sanity_checking

    def _join(self, trainer: Trainer) -> None:
        if self._window.join(trainer.global_rank, trainer.world_size, trainer.strategy.root_device):
            self._publish(self._latest)

    def _open_window(self) -> None:
        self._window.open(self._readout.next_passes(self._window.pool()) if self._refines else {})

    def _start_scores(self, trainer: Trainer) -> HeldOutScores | None:
        skip_nonfinite = settings(self._latest.sketch)["nonfinite"] == "skip"
        scores = HeldOutScores(self.heads, skip_nonfinite=skip_nonfinite)
        if scores.heads and trainer.state.fn != "fit" and trainer.ckpt_path and not self._loaded:
            self._warner.warn(
                "weights",
                f"{trainer.ckpt_path} restored the model but not the callback, so the heads "
                "belong to other weights and are not scored.",
            )
            return None
        return scores if scores.heads else None

    def _read(self) -> None:
        self._feed.check_heard()
        if (pooled := self._window.pool()) is not self._latest:
            self._publish(pooled)
            if not pooled.sketch.n_samples:
                self._warner.warn("empty", "the window has no rows, so there is nothing to read.")

    def _publish(self, pooled: Pooled) -> None:
        self._latest = pooled
        self._sketch = pooled.sketch.clone()
        self._heads = None

    def _restore(self, pooled: Pooled) -> None:
        self._window.restore(pooled if self._refines else Pooled(pooled.epoch, pooled.sketch, {}))
        self._publish(self._window.peek())

    def _receive(self) -> None:
        if (state := self._handoff.receive()) is not None:
            self._restore(_checkpoint.decode(state, self._window.blank))
