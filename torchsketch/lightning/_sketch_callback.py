"""The callback that sketches one or two views, and fits and scores heads on them."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast

import torch
from lightning.pytorch import LightningModule, Trainer

from torchsketch import LayerSketch, MomentSketch, Sketch, _arguments
from torchsketch.capture._recorder_hooks import RecorderHooks
from torchsketch.capture._sources import (
    Batch,
    IdleLayerError,
    Layer,
    Layers,
    MissingBatchError,
    Source,
    as_layers,
    is_one_name,
)
from torchsketch.capture.rows._pairing import StepRows
from torchsketch.heads._covariances import shared_reads
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._heads import HeadsAndMetrics, Readers
from torchsketch.lightning._loops import batches_by_loader, monitored_names
from torchsketch.lightning._paired import PairedCallback, update_layers, update_views
from torchsketch.lightning._reporting import check_plots, draw_plots, log_images, log_scalars
from torchsketch.lightning._scores import HeldOutScores, Scores, check_scores
from torchsketch.lightning._window import Window, WindowState, by_layer, of_layer
from torchsketch.tracking._by_layer import SketchesByLayer, is_tracker_state
from torchsketch.tracking._templates import SketchTemplates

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
            or None to pass over the step. Or a selection of layers, as a pattern, a type or a
            list, which gives each layer its own sketch, heads and metrics.
        y: The second view or the targets, from any such source.
        size: The ``size`` of the default ``MomentSketch``, which in training has ``detrend`` on.
        sketch: A sketch to use instead. The callback works on a copy.
        heads: Names among ``"pca"``, ``"pls"``, ``"cca"``, ``"linear_probe"``,
            ``"logistic_probe"``, ``"multilabel_probe"``, ``"pls_regression"``, ``"lda"`` and
            ``"gaussian"``, or functions of a sketch. A dict renames them. Those that are named use
            ``ridge="auto"``.
        components: The ``k`` of the built-in heads and metrics, unless a ``partial`` sets it.
        metrics: Names from ``torchsketch.metrics``, or functions of a sketch, to log.
            ``rankme``, ``effective_rank`` and ``linear_cka`` turn the sketch's ``tail`` on.
        scores: More held-out scores, by name. A ``torchmetrics.Metric`` is given a head's
            predictions and the targets, as class numbers if y is one-hot. A function of
            ``(head, x, y)`` returns a value for each row, which is averaged.
        weight: A source of row weights, or of a mask over tokens or pixels.
        stage: The batches to sketch: ``"train"``, ``"validate"``, ``"test"`` or ``"predict"``.
        fit_loader: Sketch only this loader of an evaluation stage, and score the heads on the
            loaders after it in the same run.
        window: ``"epoch"`` starts afresh with each epoch or evaluation run; ``"all"`` never does.
        every_n_steps: Sketch one batch in so many.
        read_every_n_steps: Also read and log after every so many batches of a training epoch.
        refine: ``"auto"`` learns the heads ``"cca"`` and ``"linear_probe"`` as the rows go by, as
            ``OnlineCCA`` and ``OnlineProbe`` do, wherever their blocks are sketched. ``"online"``
            does so for a ``partial`` of either too. True makes each window one pass of
            ``torchsketch.refine``, and False reads every head from the sketch.
        name: The prefix of logged names and the ``state_key`` in checkpoints. A Trainer refuses
            two callbacks of this class with the same name.
        plots: Any of ``"spectrum"``, ``"correlations"`` and ``"scores"``, to log as images.

    >>> callback = SketchCallback("image_tower", "text_tower", heads=("cca", "pls"))
    >>> callback.sketch.n_samples, callback.heads  # until a Trainer has run it
    (0, {})
    """

    _KIND = "SketchCallback"

    _heads: dict[str, dict[str, Any]] | None  # of the latest read, by layer. Fitted on first use.

    def __init__(
        self,
        x: Source | Layers,
        y: Source | None = None,
        *,
        size: int | None = 128,
        sketch: Sketch | None = None,
        heads: Readers = (),
        components: int = 8,
        metrics: Readers = (),
        scores: Scores = None,
        weight: Source | None = None,
        stage: str = "train",
        fit_loader: int | None = None,
        window: str = "epoch",
        every_n_steps: int = 1,
        read_every_n_steps: int | None = None,
        refine: bool | Literal["auto", "online"] = "auto",
        name: str = "sketch",
        plots: str | Sequence[str] = (),
    ) -> None:
        if sketch is not None and not isinstance(sketch, Sketch):
            raise TypeError(f"sketch must be a sketch, such as MomentSketch(64), got {sketch!r}.")
        if sketch is not None and size not in (128, sketch.size):
            raise ValueError("size is for the default sketch. Set it on your `sketch` instead.")
        if refine not in (True, False, "auto", "online"):
            raise TypeError(f"refine must be 'auto', 'online', True or False, got {refine!r}.")
        refine = refine if isinstance(refine, str) else bool(refine)
        if refine is True and (window != "epoch" or not heads):
            raise ValueError("refine=True needs `heads`, and window='epoch' to make its passes.")

        super().__init__(name, stage, window, every_n_steps, read_every_n_steps)
        self._fit_loader = _checked_fit_loader(fit_loader, stage)
        named = {role: one for role, one in (("y", y), ("weight", weight)) if one is not None}
        if not (selection := _selection(x)):
            named = {"x": cast(Source, x), **named}
        capture = RecorderHooks(named, self._warn, selection=selection)
        self._readers = HeadsAndMetrics(heads, metrics, components, refine, self._warn)
        if y is None:
            self._readers.require(["xx"], "Give the callback a second view, `y`.")
        if y is None and self._readers.has_probes:
            raise ValueError("A probe needs its targets as `y`, such as Batch(1, one_hot=10).")
        self._own_scores = check_scores(scores)
        if self._own_scores and not heads:
            raise ValueError("scores are measured on heads. Name one, as heads='linear_probe'.")
        if refine == "online" and not self._readers.passes:
            raise ValueError(
                "refine='online' needs a head that can be learned: 'cca', 'linear_probe', or a "
                "functools.partial of ts.cca or ts.linear_probe."
            )
        self._plots = check_plots(plots)
        self._scores: dict[str, HeldOutScores] | None = None  # of the run under way, by layer
        self._is_outdated = False  # training has gone on since an evaluation stage was sketched
        self._lost_scores: dict[str, float] = {}  # what to log if a validation score goes missing

        if sketch is None:
            sketch = MomentSketch(size)
            if stage == "train" and (y is not None or self._readers.may_detrend):
                sketch = sketch._with_optional("detrend")
        sketch = sketch._with_optional("tail") if self._readers.needs_tail else sketch
        update = update_layers if isinstance(sketch, LayerSketch) else update_views
        self._template = sketch.clone().reset()
        self._attach_paired(capture, Window(sketch, self._readers.passes), update)
        if selection and not isinstance(selection, Layer):
            self._hold_layers()

    @property
    def sketch(self) -> Sketch:
        """The sketch at the latest read, merged over ranks. Changing it affects nothing else."""
        self._receive_from_workers()
        if not isinstance(self._sketch, Sketch):
            raise AttributeError("x is a selection of layers, each with a sketch. Use `sketches`.")
        return self._sketch

    @property
    def sketches(self) -> dict[str, Sketch]:
        """Each layer's sketch at the latest read. An x that is no layer goes by ``"x"``."""
        self._receive_from_workers()
        if not isinstance(self._sketch, Sketch):
            return dict(self._sketch)
        name = getattr(self._capture.sources["x"], "name", None)
        return {name if isinstance(name, str) else "x": self._sketch}

    @property
    def heads(self) -> dict[str, Any]:
        """The heads at the latest read, by name, or for a selection by ``"<layer>/<name>"``."""
        self._receive_from_workers()
        return _by_name(self._fitted(with_metrics=False))

    @staticmethod
    def load_sketch(
        path: str | os.PathLike[str], name: str = "sketch", *, weights_only: bool = True
    ) -> Any:
        """The sketch of the callback ``name`` in a checkpoint, on the CPU. No model is needed.

        A selection of layers gives a dict of their sketches. ``path`` is a file, or the folder of a
        sharded checkpoint. ``weights_only`` goes to ``torch.load``. Turn it off only for a file
        that you trust.
        """
        return _checkpoint.load_sketch(SketchCallback._KIND, path, name, weights_only)

    def state_dict(self) -> dict[str, Any]:
        """The rows so far, or under several ranks those of the latest merge. No collective."""
        return {**super().state_dict(), "outdated": self._is_outdated}

    def __getstate__(self) -> dict[str, Any]:
        # A user's own heads may not pickle.
        return {**super().__getstate__(), "_heads": None, "_scores": None}

    # Layers

    def _bind(self, model: LightningModule, *, redirected: bool = False) -> None:
        super()._bind(model, redirected=redirected)
        if self._capture.selected:
            self._hold_layers()
            self._window.declare(list(self._capture.selected))
        elif not isinstance(self._window.sketch, Sketch):
            raise _other_layers_error("several layers", "one")

    def _load(self, state_dict: Mapping[str, Any]) -> None:
        if is_tracker_state(state_dict["sketch"]):
            if not self._capture.selection:
                raise _other_layers_error("several layers", "one")
            self._hold_layers()
        elif not isinstance(self._window.sketch, Sketch):
            raise _other_layers_error("one layer", "several")
        super()._load(state_dict)
        self._is_outdated = state_dict.get("outdated") is True

    def _hold_layers(self) -> None:
        """Keep a sketch for each layer. Only the model shows whether a pattern matches several."""
        if isinstance(self._window.sketch, Sketch):
            if self._window.epoch is not None:
                raise _other_layers_error("one layer", "several")
            sketches = SketchesByLayer(
                SketchTemplates(self._template, needs_tail=False, paired=True)
            )
            self._attach(self._capture, Window(sketches, self._readers.passes))

    # Checks at the start

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        if self._stage == "train" and self._readers.head_names and self._uses_weights:
            self._warn_of_weight_averaging(trainer)
        if self._stage == "validate" and self._fit_loader is None:
            self._refuse_monitors_of_scores(trainer)
        elif self._stage == "validate" and trainer.limit_val_batches:
            self._check_loaders(trainer)

    @property
    def _uses_weights(self) -> bool:
        return not all(isinstance(one, Batch) for one in self._capture.sources.values())

    def _refuse_monitors_of_scores(self, trainer: Trainer) -> None:
        layers = self._capture.selected or [""]
        scores = tuple(
            f"{self._name}/{of_layer(layer, f'val_{head}_')}"
            for layer in layers
            for head in self._readers.head_names
        )
        for name in (one for one in monitored_names(trainer) if one.startswith(scores)):
            raise ValueError(
                f"{name!r} is monitored, but will not be logged: with stage='validate' the heads "
                "are fitted on all validation batches, so none is left to score them. Pass two "
                "validation loaders, and fit_loader=0 to fit on the first and score on the second."
            )

    def _check_loaders(self, trainer: Trainer) -> None:
        assert self._fit_loader is not None
        if self._fit_loader + 1 >= (count := len(batches_by_loader(trainer, self._stage))):
            problem = "is out of range" if self._fit_loader >= count else "leaves none to score"
            raise ValueError(
                f"Stage {self._stage!r} has {count} loader(s), so fit_loader={self._fit_loader} "
                f"{problem}. Pass the loader to fit on first and then those to score on, as "
                "[clean_train, held_out], with fit_loader=0."
            )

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

    def _check_sketch(self, sketch: Sketch, rows: StepRows) -> None:
        self._readers.check(sketch)
        y = rows.get("y")
        is_column = y is not None and y.shape[1] == 1 and _is_integer(y.dtype)
        if is_column and self._readers.may_misread_labels:
            self._warn(
                "labels",
                "y is one column of integers, which a probe takes for a quantity. For classes, "
                "pass Batch(..., one_hot=classes). For a quantity, make y floating-point.",
            )

    def _read(self) -> None:
        super()._read()
        sketches = by_layer(self._latest.sketch)
        for layer, error in self._capture.missing.items():
            if not (isinstance(error, IdleLayerError) or sketches[layer].n_samples):
                self._warn("missing", f"has no rows of the layer {layer!r}. {error}")

    def _fitted(self, *, with_metrics: bool) -> dict[str, dict[str, Any]]:
        """Each layer's heads. Metrics that are computed with them share their factorisations."""
        if self._heads is None:
            heads, metrics = {}, {}
            with_metrics = with_metrics and self._metrics is None
            for layer, sketch in by_layer(self._latest.sketch).items():
                with shared_reads():  # one layer at a time, since those can be large
                    heads[layer] = self._readers.heads(self._latest, layer)
                    metrics[layer] = self._readers.metrics(sketch, layer) if with_metrics else {}
            self._heads = heads
            self._metrics = _by_name(metrics) if with_metrics else self._metrics
        return self._heads

    def _compute_metrics(self) -> dict[str, float]:
        layers = by_layer(self._latest.sketch).items()
        return _by_name({layer: self._readers.metrics(one, layer) for layer, one in layers})

    def _restart_window(self) -> None:
        def heads(state: WindowState) -> dict[str, Any]:
            if state is self._latest:
                return self.heads
            return _by_name(
                {one: self._readers.heads(state, one) for one in by_layer(state.sketch)}
            )

        self._window.restart(heads)

    # Held-out scores

    def _on_stage_start(self, trainer: Trainer, stage: str) -> None:
        self._scores = None  # an interrupted run may have left some
        if self._has_fit_loader(stage):
            self._check_loaders(trainer)
        super()._on_stage_start(trainer, stage)

    def _has_fit_loader(self, stage: str) -> bool:
        return self._fit_loader is not None and stage == self._stage

    def _on_step_start(
        self, trainer: Trainer, stage: str, batch: Any, index: int, loader: int | None
    ) -> None:
        if loader is None and self._has_fit_loader(stage):
            raise ValueError(
                "fit_loader needs loaders that run one after another. Pass them as a list, or in "
                "a CombinedLoader with mode='sequential'."
            )
        super()._on_step_start(trainer, stage, batch, index, loader)
        if stage == "train" or self._sketches(trainer, stage):
            self._is_outdated = stage != self._stage and self._uses_weights

    def _sketches(self, trainer: Trainer, stage: str) -> bool:
        return super()._sketches(trainer, stage) and self._fit_loader in (None, self._run.loader)

    def _is_scoring(self, trainer: Trainer, stage: str) -> bool:
        if not self._has_fit_loader(stage):
            return self._scores is not None
        is_later = (self._run.loader or 0) > (self._fit_loader or 0)
        return is_later and bool(self._readers.head_names) and not trainer.sanity_checking

    def _start_scoring(self, trainer: Trainer, stage: str) -> None:
        if stage not in _HELD_OUT[self._stage]:
            return
        scores = self._read_for_scores(with_metrics=trainer.state.fn == "fit")
        if not any(one.heads for one in scores.values()):
            return
        if trainer.state.fn != "fit" and trainer.ckpt_path and not self._run.restored:
            self._warn(
                "weights",
                f"{trainer.ckpt_path} restored the model but not the callback, so the heads "
                "belong to other weights and are not scored.",
            )
        elif self._is_outdated:
            self._scores = scores
            self._warn(
                "weights",
                "training went on after the last validation run, so the heads belong to older "
                "weights and score low. Call trainer.validate with the same loaders first.",
            )
        else:
            self._scores = scores

    def _read_for_scores(self, *, with_metrics: bool) -> dict[str, HeldOutScores]:
        self._read()
        sketches = by_layer(self._latest.sketch)
        one_hot = bool(getattr(self._capture.sources.get("y"), "one_hot", None))
        return {
            layer: HeldOutScores(heads, sketches[layer], self._own_scores, self._warn, one_hot)
            for layer, heads in self._fitted(with_metrics=with_metrics).items()
            if heads
        }

    def _score(self, trainer: Trainer, stage: str, outputs: Any, batch: Any) -> None:
        if self._scores is None:
            # The fit loader has ended. The merge comes after this step and not before it, since a
            # rank's first forward pass under DDP may be a collective too.
            self._scores = self._read_for_scores(with_metrics=True)
        loader = self._run.loader
        if self._has_fit_loader(stage):
            is_only = len(batches_by_loader(trainer, stage)) == (self._fit_loader or 0) + 2
            loader = None if is_only else loader
        try:
            found = self._capture.rows_by_layer(trainer.lightning_module, batch, outputs)
            for layer, scores in self._scores.items():
                if layer in found:
                    scores.update(found[layer], loader)
                elif not isinstance(why := self._capture.missing.get(layer), IdleLayerError | None):
                    self._warn_of_unscored_batch(stage, str(why))
        except MissingBatchError:
            pass
        except Exception as error:  # the sources were chosen for another stage's steps
            self._warn_of_unscored_batch(stage, str(error))

    def _warn_of_unscored_batch(self, stage: str, reason: str) -> None:
        message = f"cannot score the heads on a batch of stage {stage!r}. {reason}"
        self._warn(f"scores in {stage}", message)

    # Logging

    def _log(self, trainer: Trainer, stage: str, *, read: bool, in_loop: bool) -> None:
        if read and self._scores is None and self._has_fit_loader(stage):
            self._scores = self._read_for_scores(with_metrics=True)  # other ranks may have scored
        scores, self._scores = self._scores, None
        if scores is None and (not read or self._last_logged is self._latest):
            return  # nothing is new, as when a validation run followed the epoch's last batch
        values = self._reduced(trainer, stage, scores or {}, in_fit=read and stage == "validate")
        # Heads are fitted now, so that errors and warnings come during the run.
        within_epoch = stage == "train" and not in_loop
        heads = {} if within_epoch and not self._plots else self._fitted(with_metrics=read)
        if read:
            self._last_logged = self._latest
            values |= self.metrics
        log_scalars(trainer, self._name, values, in_loop=in_loop)
        for layer, sketch in by_layer(self._latest.sketch).items() if self._plots else ():
            images = draw_plots(self._plots, sketch, heads[layer], (scores or {}).get(layer))
            log_images(trainer, f"{self._name}/{layer}".rstrip("/"), self._warn, images)

    def _reduced(
        self, trainer: Trainer, stage: str, scores: Mapping[str, HeldOutScores], *, in_fit: bool
    ) -> dict[str, float]:
        """The scores over all ranks, by their logged names. A collective."""
        values, worst = {}, {}
        for layer, own in scores.items():
            if own.all_reduce(trainer.world_size):
                self._warn_of_unscored_batch(
                    stage,
                    "It holds NaN, inf, a label that is no class, or a negative weight or mask. "
                    "Give such rows weight 0, or build the sketch with nonfinite='skip'.",
                )
            prefix = of_layer(layer, "val_" if stage == "validate" else f"{stage}_")
            for name, score in own.scalars().items():
                values[prefix + name], worst[prefix + name] = score
        if not in_fit:
            return values
        # A monitor would go on reading the last good score of a head that can no longer be fitted.
        self._lost_scores |= worst
        heads = self._fitted(with_metrics=True)
        fitted = tuple(of_layer(layer, f"val_{name}_") for layer in heads for name in heads[layer])
        return {n: one for n, one in self._lost_scores.items() if not n.startswith(fitted)} | values


def _selection(x: Any) -> Layer | list[Layer] | tuple[()]:
    """The layers that ``x`` selects. A lone ``Layer`` may turn out to match only one."""
    x = Layer(x) if isinstance(x, str) else x
    if isinstance(x, Layer) and not is_one_name(x.name):
        return [x] if isinstance(x.name, list | tuple) else x
    if isinstance(x, list | tuple | type):
        if not (layers := as_layers(x, Layer)):
            raise TypeError("x is an empty selection. Name at least one layer.")
        return layers
    return ()


def _checked_fit_loader(fit_loader: int | None, stage: str) -> int | None:
    if fit_loader is not None and stage == "train":
        raise ValueError(
            "fit_loader picks one of an evaluation stage's loaders. Pass stage='validate' with it."
        )
    return None if fit_loader is None else _arguments.integer("fit_loader", fit_loader, least=0)


def _by_name(by_layers: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    return {of_layer(layer, n): one for layer, own in by_layers.items() for n, one in own.items()}


def _is_integer(dtype: torch.dtype) -> bool:
    return not (dtype.is_floating_point or dtype == torch.bool)


def _other_layers_error(held: str, selected: str) -> ValueError:
    return ValueError(
        f"The callback's saved rows are of {held}, but x selects {selected}. Keep x as it was, or "
        "give the callback another `name` to start afresh."
    )
