"""The callback that sketches one or two views, and fits and scores heads on them."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from lightning.pytorch import LightningModule, Trainer

from torchsketch import LayerSketch, MomentSketch, Sketch
from torchsketch.capture._capture import Capture
from torchsketch.capture._sources import Batch, MissingBatchError, Source
from torchsketch.heads._covariances import shared_reads
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._heads import HeadsAndMetrics, Readers
from torchsketch.lightning._paired import PairedCallback, update_layers, update_views
from torchsketch.lightning._reporting import (
    HeldOutScores,
    check_plots,
    draw_plots,
    log_images,
    log_scalars,
)
from torchsketch.lightning._window import Window, WindowState

# For each sketched stage, the stages on whose batches its heads are scored
_HELD_OUT = {"train": ("validate", "test"), "validate": ("test",), "test": (), "predict": ()}
# Matched by name, since each of Lightning's two packages has its own classes
_WEIGHT_AVERAGERS = {"WeightAveraging", "StochasticWeightAveraging"}


class SketchCallback(PairedCallback):
    """Sketch the covariance of a model's features as it runs, and fit heads on the sketch.

    The callback only watches: with or without it, the same seed gives the same weights.

    Args:
        x: The first view: a submodule's name, a :class:`Layer`, :class:`Output` or
            :class:`Batch`, or a function of ``(module, batch, outputs)`` that returns a tensor,
            or None to pass over the step.
        y: The second view or the targets, from any such source.
        size: The ``size`` of the default ``MomentSketch``, which in training has ``detrend`` on.
        sketch: A sketch to use instead. The callback works on a copy.
        heads: Names among ``"pca"``, ``"pls"``, ``"cca"``, ``"linear_probe"``,
            ``"pls_regression"``, ``"lda"`` and ``"gaussian"``, or functions of a sketch. A dict
            renames them. Those that are named use ``ridge="auto"``.
        components: The ``k`` of the built-in heads and metrics, unless a ``partial`` sets it.
        metrics: Names from ``torchsketch.metrics``, or functions of a sketch, to log.
            ``effective_rank`` and ``linear_cka`` turn the sketch's ``tail`` on.
        weight: A source of row weights, or of a mask over tokens or pixels.
        stage: The batches to sketch: ``"train"``, ``"validate"``, ``"test"`` or ``"predict"``.
        window: ``"epoch"`` starts afresh with each epoch or evaluation run; ``"all"`` never does.
        every_n_steps: Sketch one batch in so many.
        refine: ``"online"`` learns the CCA and probe heads as the rows go by, as ``OnlineCCA`` and
            ``OnlineProbe`` do. True makes each window one pass of ``torchsketch.refine``.
        name: The prefix of logged names and the ``state_key`` in checkpoints. A Trainer refuses
            two callbacks of this class with the same name.
        plots: Any of ``"spectrum"``, ``"correlations"`` and ``"scores"``, to log as images.

    >>> callback = SketchCallback("image_tower", "text_tower", heads=("cca", "pls"))
    >>> callback.sketch.n_samples, callback.heads  # until a Trainer has run it
    (0, {})
    """

    _KIND = "SketchCallback"

    _heads: dict[str, Any] | None  # those of the latest read, fitted on first use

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
        refine: bool | Literal["online"] = False,
        name: str = "sketch",
        plots: str | Sequence[str] = (),
    ) -> None:
        if sketch is not None and not isinstance(sketch, Sketch):
            raise TypeError(f"sketch must be a sketch, such as MomentSketch(64), got {sketch!r}.")
        if sketch is not None and size not in (128, sketch.size):
            raise ValueError("size is for the default sketch. Set it on your `sketch` instead.")
        if refine not in (True, False, "online"):
            raise TypeError(f"refine must be True, False or 'online', got {refine!r}.")
        refine = refine if refine == "online" else bool(refine)
        if refine is True and (window != "epoch" or not heads):
            raise ValueError("refine=True needs `heads`, and window='epoch' to make its passes.")

        super().__init__(name, stage, window, every_n_steps)
        optional = {role: one for role, one in (("y", y), ("weight", weight)) if one is not None}
        capture = Capture({"x": x, **optional}, self._warn)
        self._readers = HeadsAndMetrics(heads, metrics, components, refine, self._warn)
        if y is None:
            self._readers.require(["xx"], "Give the callback a second view, `y`.")
        if refine == "online" and not self._readers.passes:
            raise ValueError(
                "refine='online' needs a head that can be learned: 'cca', 'linear_probe', or a "
                "functools.partial of ts.cca or ts.linear_probe."
            )
        self._plots = check_plots(plots)
        self._scores: HeldOutScores | None = None  # of the evaluation run under way
        self._validation_names: set[str] = set()  # of all validation scores logged so far

        if sketch is None:
            sketch = MomentSketch(size)
            if stage == "train" and (y is not None or self._readers.may_detrend):
                sketch = sketch._with_optional("detrend")
        sketch = sketch._with_optional("tail") if self._readers.needs_tail else sketch
        update = update_layers if isinstance(sketch, LayerSketch) else update_views
        self._attach_paired(capture, Window(sketch, self._readers.passes), update)

    @property
    def sketch(self) -> Sketch:
        """The sketch at the latest read, merged over ranks. Changing it affects nothing else."""
        self._receive_from_workers()
        return self._sketch

    @property
    def heads(self) -> dict[str, Any]:
        """The heads at the latest read, by name."""
        self._receive_from_workers()
        if self._heads is None:
            self._heads = self._readers.heads(self._latest)
        return self._heads

    @staticmethod
    def load_sketch(
        path: str | os.PathLike[str], name: str = "sketch", *, weights_only: bool = True
    ) -> Sketch:
        """The sketch of the callback ``name`` in a checkpoint, on the CPU. No model is needed.

        ``path`` is a file, or the folder of a sharded checkpoint. ``weights_only`` goes to
        ``torch.load``. Turn it off only for a file that you trust.
        """
        return _checkpoint.load_sketch(SketchCallback._KIND, path, name, weights_only)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_heads": None}  # a user's own heads may not pickle

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        uses_weights = not all(isinstance(one, Batch) for one in self._capture.sources.values())
        if self._stage == "train" and self._readers.has_heads and uses_weights:
            self._warn_of_weight_averaging(trainer)

    def _warn_of_weight_averaging(self, trainer: Trainer) -> None:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        kinds = {cls.__name__ for one in callbacks for cls in type(one).__mro__}
        if averagers := kinds & _WEIGHT_AVERAGERS:
            self._warn(
                "averaging",
                f"its heads are fitted on the live weights' features, but {averagers.pop()} puts "
                "averaged weights in their place for evaluation and after the fit. Heads and "
                "scores do not carry over. Fit them on the averaged weights, with stage='validate' "
                "or with stage='predict' after the fit.",
            )

    # Reads

    def _set_latest(self, state: WindowState) -> None:
        super()._set_latest(state)
        self._heads = None

    def _check_sketch(self, sketch: Sketch) -> None:
        self._readers.require(sketch.blocks, "A MomentSketch holds them all.")

    def _compute_metrics(self) -> dict[str, float]:
        return self._readers.metrics(self._latest.sketch)

    @shared_reads()
    def _restart_window(self) -> None:
        self._window.restart(
            lambda state: self.heads if state is self._latest else self._readers.heads(state)
        )

    # Held-out scores

    def _on_stage_start(self, trainer: Trainer, stage: str) -> None:
        self._scores = None  # an interrupted run may have left some
        super()._on_stage_start(trainer, stage)

    @shared_reads()
    def _start_scoring(self, trainer: Trainer, stage: str) -> None:
        if stage not in _HELD_OUT[self._stage]:
            return
        self._read()
        skip_nonfinite = self._latest.sketch._settings["nonfinite"] == "skip"
        scores = HeldOutScores(self.heads, skip_nonfinite=skip_nonfinite)
        in_fit = trainer.state.fn == "fit"
        if in_fit:  # they will be logged, and can now share the heads' factorisations
            self._metrics = self.metrics
        if not scores.heads:
            return
        if not in_fit and trainer.ckpt_path and not self._run.restored:
            self._warn(
                "weights",
                f"{trainer.ckpt_path} restored the model but not the callback, so the heads "
                "belong to other weights and are not scored.",
            )
        else:
            self._scores = scores

    def _is_scoring(self) -> bool:
        return self._scores is not None

    def _score(
        self, trainer: Trainer, stage: str, outputs: Any, batch: Any, loader: int | None
    ) -> None:
        if self._scores is None:
            return
        try:
            rows = self._capture.rows(trainer.lightning_module, batch, outputs, waits=False)
            if rows is not None:
                self._scores.update(rows, loader)
        except MissingBatchError:
            pass
        except Exception as error:  # the sources were chosen for another stage's steps
            self._warn_of_unscored_batch(stage, str(error))

    def _warn_of_unscored_batch(self, stage: str, reason: str) -> None:
        message = f"cannot score the heads on a batch of stage {stage!r}. {reason}"
        self._warn(f"scores in {stage}", message)

    # Logging

    @shared_reads()
    def _log(self, trainer: Trainer, stage: str, *, read: bool, in_loop: bool) -> None:
        scores, self._scores = self._scores, None
        if scores is None and (not read or self._last_logged is self._latest):
            return  # nothing is new, as when a validation run followed the epoch's last batch
        values = {}
        if scores is not None:
            if scores.all_reduce(trainer.world_size):
                self._warn_of_unscored_batch(
                    stage,
                    "It holds NaN, inf, a label that is no class, or a negative weight or mask. "
                    "Give such rows weight 0, or build the sketch with nonfinite='skip'.",
                )
            values = scores.scalars("val" if stage == "validate" else stage)
        if read:
            self._last_logged = self._latest
            if stage == "validate":
                values = self._with_lost_heads(values)
            values |= self.metrics
        heads = self.heads  # fitted now, so that errors and warnings come during the run
        log_scalars(trainer, self._name, values, in_loop=in_loop)
        if self._plots:
            images = draw_plots(self._plots, self._latest.sketch, heads, scores)
            log_images(trainer, self._name, self._warn, images)

    def _with_lost_heads(self, scores: Mapping[str, float]) -> dict[str, float]:
        """Validation scores, with 0 for each head that had one and can no longer be fitted.

        A monitor would otherwise go on reading its last good score.
        """
        self._validation_names.update(scores)
        fitted = tuple(f"val_{name}_" for name in self.heads)
        lost = sorted(name for name in self._validation_names if not name.startswith(fitted))
        return {**dict.fromkeys(lost, 0.0), **scores}
