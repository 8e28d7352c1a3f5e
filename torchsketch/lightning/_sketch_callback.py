"""The callback that sketches one or two views, and fits and scores heads on them."""

import enum
import os
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, Literal, cast

from lightning.pytorch import LightningModule, Trainer

from torchsketch import MomentSketch, Sketch, _arguments
from torchsketch._errors import warn
from torchsketch.capture._recorder_hooks import RecorderHooks
from torchsketch.capture._sources import (
    Batch,
    IdleLayerError,
    Layer,
    Layers,
    Source,
    as_layers,
    is_one_name,
)
from torchsketch.capture.rows._pairing import StepRows
from torchsketch.heads._covariances import shared_reads
from torchsketch.lightning import _checkpoint, _startup_checks
from torchsketch.lightning._base import WindowCallback
from torchsketch.lightning._heads import NamesOrFunctions, SketchEvaluator
from torchsketch.lightning._loops import loader_lengths, padded_batches
from torchsketch.lightning._paired import SINGLE, PairedSketches, is_single, qualified_name
from torchsketch.lightning._reporting import check_plots, draw_plots, log_images, log_scalars
from torchsketch.lightning._scores import HeldOutScores, RunScores, Scores, check_scores
from torchsketch.lightning._window import Window, WindowState
from torchsketch.tracking._by_layer import is_tracker_state

# For each sketched stage, the stages on whose batches its heads are scored
_HELD_OUT = {"train": ("validate", "test"), "validate": ("test",), "test": (), "predict": ()}

Loaders = int | Sequence[int]


class DefaultSize(enum.IntEnum):
    """Equals 128, but can be told from it. LightningCLI saves an enum by its name."""

    default = 128
    __repr__ = int.__repr__


class SketchCallback(WindowCallback):
    """Sketch the covariance of a model's features as it runs, and fit heads on the sketch.

    The callback only watches: with or without it, the same seed gives the same weights.

    Args:
        x: The first view: a submodule's name, a :class:`Layer`, :class:`Output` or
            :class:`Batch`, or a function of ``(module, batch, outputs)`` that returns a tensor,
            or None to pass over the step. Or a selection of layers, as a pattern, a type or a
            list, which gives each layer its own sketch, heads and metrics.
        y: The second view or the targets, from any such source.
        size: The ``size`` of the default ``MomentSketch``, which in training has ``detrend`` on.
        sketch: A sketch to use instead, with its own size. The callback works on a copy.
        heads: Names among ``"pca"``, ``"pls"``, ``"cca"``, ``"linear_probe"``,
            ``"logistic_probe"``, ``"multilabel_probe"``, ``"pls_regression"``, ``"lda"``,
            ``"gaussian"`` and ``"erase"``, or functions of a sketch. A dict renames them. Those
            that are named use ``ridge="auto"``.
        components: The ``k`` of the built-in heads and metrics, unless a ``partial`` sets it.
        metrics: Names from ``torchsketch.metrics``, or functions of a sketch, to log.
            ``rankme``, ``effective_rank`` and ``linear_cka`` turn the sketch's ``tail`` on.
        scores: More held-out scores, by name. A ``torchmetrics.Metric`` is given a head's
            predictions and the targets, as class numbers if y is one-hot. ``PairRecall`` is given
            the two scores of CCA and PLS too. A function of ``(head, x, y)`` returns a value for
            each row on its own, which is averaged.
        weight: A source of row weights, or of a mask over tokens or pixels.
        stage: The batches to sketch: ``"train"``, ``"validate"``, ``"test"`` or ``"predict"``.
        fit_loader: Sketch only this loader of an evaluation stage, and score the heads on the
            loaders after it in the same run.
        score_loaders: Score the heads on only these loaders of the first stage that scores them.
            A dict names the stages, as ``{"validate": 1, "test": [0, 2]}``.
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

    _hooks: RecorderHooks

    def __init__(
        self,
        x: Source | Layers,
        y: Source | None = None,
        *,
        size: DefaultSize | int | None = DefaultSize.default,
        sketch: Sketch | None = None,
        heads: NamesOrFunctions = (),
        components: int = 8,
        metrics: NamesOrFunctions = (),
        scores: Scores = None,
        weight: Source | None = None,
        stage: str = "train",
        fit_loader: int | None = None,
        score_loaders: Loaders | Mapping[str, Loaders] | None = None,
        window: str = "epoch",
        every_n_steps: int = 1,
        read_every_n_steps: int | None = None,
        refine: bool | Literal["auto", "online"] = "auto",
        name: str = "sketch",
        plots: str | Sequence[str] = (),
    ) -> None:
        if sketch is not None and not isinstance(sketch, Sketch):
            raise TypeError(f"sketch must be a sketch, such as MomentSketch(64), got {sketch!r}.")
        if sketch is not None and size is not DefaultSize.default and size != sketch.size:
            problem = f"size is for the default sketch. Set {size=} on your `sketch`, or drop it."
            if size != DefaultSize.default:
                raise ValueError(problem)
            warn(problem)  # the configs that LightningCLI saved under earlier releases all hold 128
        if refine not in (True, False, "auto", "online"):
            raise TypeError(f"refine must be 'auto', 'online', True or False, got {refine!r}.")
        refine = refine if isinstance(refine, str) else bool(refine)
        if refine is True and (window != "epoch" or not heads):
            raise ValueError("refine=True needs `heads`, and window='epoch' to make its passes.")

        super().__init__(name, stage, window, every_n_steps, read_every_n_steps)
        if fit_loader is not None:
            if stage == "train":
                raise ValueError("fit_loader picks an evaluation loader. Add stage='validate'.")
            self._fit_loader = _arguments.integer("fit_loader", fit_loader, least=0)
        named = {role: one for role, one in (("y", y), ("weight", weight)) if one is not None}
        if not (selection := _parse_selection(x)):
            named = {"x": cast(Source, x), **named}
        self._hooks = RecorderHooks(named, self._warn, selection=selection)
        self._evaluator = SketchEvaluator(heads, metrics, components, refine, self._warn)
        if y is None:
            self._evaluator.require_blocks(["xx"], "Give the callback a second view, `y`.")
        if y is None and self._evaluator.has_probes:
            raise ValueError("A probe needs its targets as `y`, such as Batch(1, one_hot=10).")
        self._user_scores = check_scores(scores)
        self._score_loaders = _parse_score_loaders(score_loaders, stage, self._fit_loader)
        if (self._user_scores or self._score_loaders) and not heads:
            raise ValueError("scores are measured on heads. Name one, as heads='linear_probe'.")
        if refine == "online" and not self._evaluator.passes:
            raise ValueError(
                "refine='online' needs a head that can be learned: 'cca', 'linear_probe', or a "
                "functools.partial of ts.cca or ts.linear_probe."
            )
        self._plots = check_plots(plots)
        self._scores: RunScores | None = None  # of the evaluation run under way
        self._awaits_heads = False  # that run has a fit loader, whose heads are yet to be read
        self._padded: dict[tuple[int | None, int], int] = {}  # its `padded_batches`
        self._is_outdated = False  # training has gone on since an evaluation stage was sketched
        self._lost_scores: dict[str, float] = {}  # what to log if a validation score goes missing

        if sketch is None:
            sketch = MomentSketch(size.value if size is DefaultSize.default else size)
            if stage == "train" and (y is not None or self._evaluator.may_detrend):
                sketch = sketch._with_optional("detrend")
        sketch = sketch._with_optional("tail") if self._evaluator.needs_tail else sketch
        self._start_window(sketch, single=not isinstance(selection, list))

    @property
    def sketch(self) -> Sketch:
        """The sketch at the latest read, merged over ranks. Changing it affects nothing else."""
        self._receive_from_workers()
        if not is_single(self._latest.sketches):
            raise AttributeError("x is a selection of layers, each with a sketch. Use `sketches`.")
        return self._single_sketch

    @property
    def sketches(self) -> dict[str, Sketch]:
        """Each layer's sketch at the latest read. An x that is no layer goes by ``"x"``."""
        self._receive_from_workers()
        if not is_single(self._latest.sketches):
            return dict(self._latest.sketches)
        name = getattr(self._hooks.sources["x"], "name", None)
        return {name if isinstance(name, str) else "x": self._single_sketch}

    @property
    def heads(self) -> dict[str, Any]:
        """The heads at the latest read, by name, or for a selection by ``"<layer>/<name>"``."""
        self._receive_from_workers()
        return _flatten_layers(self._latest_heads(with_metrics=False))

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

    # One sketch, or one for each layer

    def _start_window(self, sketch: Sketch, *, single: bool) -> None:
        """Start afresh from ``sketch``, or unless ``single`` from an empty one for each layer."""
        sketches = PairedSketches(sketch, is_single=single)
        self._set_window(Window(sketches, self._evaluator.passes, self._hooks.describe))

    def _expect_layers(self, *, several: bool) -> None:
        """Raise unless the window suits one layer or ``several``. An unused one may change to that.

        Only the model or a checkpoint shows whether a pattern matches several layers.
        """
        if several != is_single(self._window.sketches):
            return
        if not (several and self._hooks.selection and self._window.epoch is None):
            raise ValueError(
                "The callback's saved rows and its x differ: one is of a single layer, and the "
                "other of several. Keep x as it was, or give the callback another `name` to start "
                "afresh."
            )
        self._start_window(self._window.empty_sketches()[SINGLE], single=False)

    def _find_layers(self, model: LightningModule, *, redirected: bool = False) -> None:
        """Bind the hooks to the layers of ``model``, and give each selected one a sketch."""
        super()._find_layers(model, redirected=redirected)
        self._expect_layers(several=bool(self._hooks.selected))
        self._window.declare_layers(list(self._hooks.selected))

    def _load_window(self, state_dict: Mapping[str, Any]) -> None:
        self._expect_layers(several=is_tracker_state(state_dict["sketch"]))
        super()._load_window(state_dict)
        self._is_outdated = state_dict.get("outdated") is True

    # Stages and steps

    @property
    def _depends_on_weights(self) -> bool:
        """Whether any source is computed by the model, and not taken from the batch."""
        return not all(isinstance(one, Batch) for one in self._hooks.sources.values())

    def _start_stage(self, trainer: Trainer, stage: str) -> None:
        """Get ready for a stage, and check the Trainer's loaders, monitors and callbacks."""
        self._scores = None  # an interrupted run may have left some
        if self._fit_loader is not None and stage == self._stage:
            _startup_checks.check_fit_loader(trainer, stage, self._fit_loader)
        if stage in self._score_loaders:
            _startup_checks.check_score_loaders(trainer, stage, self._score_loaders[stage])
        self._awaits_heads = self._has_fit_loader(stage) and not self._ignores_stage(trainer, stage)
        super()._start_stage(trainer, stage)
        if stage != "train":
            self._padded = padded_batches(trainer, stage)
            return
        if (chosen := self._score_loaders.get("validate")) and trainer.enable_validation:
            _startup_checks.check_score_loaders(trainer, "validate", chosen)
        heads = self._evaluator.head_names
        if self._stage == "train" and heads and self._depends_on_weights:
            _startup_checks.warn_of_weight_averaging(trainer, self._warn)
        elif self._stage == "validate" and self._fit_loader is not None:
            if trainer.limit_val_batches:
                _startup_checks.check_fit_loader(trainer, "validate", self._fit_loader)
        elif self._stage == "validate":
            layers = self._window.sketches
            names = (qualified_name(layer, f"val_{head}_") for layer in layers for head in heads)
            _startup_checks.refuse_monitored_scores(trainer, (f"{self._name}/{n}" for n in names))

    def _start_step(self, trainer: Trainer, stage: str, batch: Any, index: int) -> None:
        """Put the hooks on the model, and note if training is leaving the heads out of date."""
        picks = self._has_fit_loader(stage) or stage in self._score_loaders
        if picks and self._run.loader is None and len(loader_lengths(trainer, stage)) > 1:
            raise ValueError(
                "fit_loader and score_loaders need loaders that run one after another. Pass them "
                "as a list, or in a CombinedLoader with mode='sequential'."
            )
        super()._start_step(trainer, stage, batch, index)
        if stage == "train" or self._is_sketched(trainer, stage):
            self._is_outdated = stage != self._stage and self._depends_on_weights

    def _has_fit_loader(self, stage: str) -> bool:
        return self._fit_loader is not None and stage == self._stage

    def _step_rows(
        self, model: LightningModule, stage: str, batch: Any, outputs: Any
    ) -> dict[str, StepRows]:
        """Each layer's rows in the step that has ended, less a sample that only pads the rank."""
        step = self._run.loader, self._run.batch_index
        self._hooks.padded_batch = None if stage == "train" else self._padded.get(step)
        return self._hooks.rows_by_layer(model, batch, outputs)

    def _add_rows(self, model: LightningModule, batch: Any, outputs: Any) -> bool:
        rows = self._step_rows(model, self._stage, batch, outputs) if self._hooks.enabled else {}
        if not rows:
            return False
        self._window.update(rows)
        for layer in rows.keys() - self._run.checked_layers:
            self._window.check_batches()
            if (sketch := self._window.sketches[layer]).n_samples:
                self._run.checked_layers.add(layer)
                self._evaluator.check_first_rows(sketch, rows[layer].get("y"))
        return True

    # Reads

    def _set_latest_read(self, state: WindowState) -> None:
        super()._set_latest_read(state)
        self._heads: dict[str, dict[str, Any]] | None = None  # by layer, fitted on first use

    def _read_window(self) -> None:
        super()._read_window()
        for layer, error in self._hooks.missing.items():
            if not (isinstance(error, IdleLayerError) or self._latest.sketches[layer].n_samples):
                self._warn("missing", f"has no rows of the layer {layer!r}. {error}")

    def _latest_heads(self, *, with_metrics: bool) -> dict[str, dict[str, Any]]:
        """Each layer's heads at the latest read. Metrics computed with them share their work."""
        if self._heads is None:
            heads, metrics = {}, dict[str, float]()
            with_metrics = with_metrics and self._metrics is None
            for layer, sketch in self._latest.sketches.items():
                with shared_reads():  # one layer at a time, since those can be large
                    heads[layer] = self._evaluator.fit_heads(sketch, layer, self._latest.passes)
                    if with_metrics:
                        metrics |= self._evaluator.compute_metrics(sketch, layer)
            self._heads = heads
            self._metrics = metrics if with_metrics else self._metrics
        return self._heads

    def _compute_metrics(self) -> dict[str, float]:
        compute, layers = self._evaluator.compute_metrics, self._latest.sketches.items()
        return {name: v for layer, one in layers for name, v in compute(one, layer).items()}

    def _fit_heads_for_passes(self, state: WindowState) -> dict[str, Any]:
        if state is self._latest:
            return self.heads
        fit, layers = self._evaluator.fit_heads, state.sketches.items()
        return _flatten_layers({layer: fit(one, layer, state.passes) for layer, one in layers})

    # Held-out scores

    def _start_scoring(self, trainer: Trainer, stage: str) -> None:
        if stage not in _HELD_OUT[self._stage]:
            return
        scores = self._read_for_scoring(stage, with_metrics=trainer.state.fn == "fit")
        if not any(one.heads for one in scores.by_layer.values()):
            return
        if trainer.state.fn != "fit" and trainer.ckpt_path and not self._run.restored:
            self._warn(
                "weights",
                f"{trainer.ckpt_path} restored the model but not the callback, so the heads "
                "belong to other weights and are not scored.",
            )
            return
        self._scores = scores
        if self._is_outdated:
            self._warn(
                "weights",
                "training went on after the last validation run, so the heads belong to older "
                "weights and score low. Call trainer.validate with the same loaders first.",
            )

    def _read_for_scoring(self, stage: str, *, with_metrics: bool) -> RunScores:
        """Read the window, fit its heads, and start their scores on ``stage``. A collective."""
        self._read_window()
        sketches = self._latest.sketches
        one_hot = bool(getattr(self._hooks.sources.get("y"), "one_hot", None))
        by_layer = {
            layer: HeldOutScores(heads, sketches[layer], self._user_scores, self._warn, one_hot)
            for layer, heads in self._latest_heads(with_metrics=with_metrics).items()
            if heads
        }
        return RunScores(stage, by_layer, self._warn)

    def _end_fit_loader(self, trainer: Trainer, stage: str) -> None:
        if self._awaits_heads:
            self._awaits_heads = False
            self._scores = self._read_for_scoring(stage, with_metrics=True)

    def _scored_loaders(self, trainer: Trainer, stage: str) -> Collection[int]:
        """The numbers of the loaders of an evaluation stage on which the heads are scored."""
        first = cast(int, self._fit_loader) + 1 if self._has_fit_loader(stage) else 0
        return self._score_loaders.get(stage, range(first, len(loader_lengths(trainer, stage))))

    def _is_scored(self, trainer: Trainer, stage: str) -> bool:
        if not self._evaluator.head_names or (self._scores is None and not self._awaits_heads):
            return False
        return stage != "train" and (self._run.loader or 0) in self._scored_loaders(trainer, stage)

    def _score_step(self, trainer: Trainer, stage: str, outputs: Any, batch: Any) -> None:
        loader = self._run.loader if len(self._scored_loaders(trainer, stage)) > 1 else None
        rows = partial(self._step_rows, trainer.lightning_module, stage, batch, outputs)
        cast(RunScores, self._scores).update(rows, self._hooks, loader)

    # Logging

    def _log_read(self, trainer: Trainer, stage: str, *, read: bool, in_loop: bool) -> None:
        """Log the held-out scores of the run that has ended, and the read's metrics and plots."""
        scores, self._scores = self._scores, None
        if scores is None and (not read or self._last_logged is self._latest):
            return  # nothing is new, as when a validation run followed the epoch's last batch
        results = {} if scores is None else scores.all_reduce(trainer.world_size)
        values = {name: one.value for name, one in results.items()}
        # Heads are fitted now, so that errors and warnings come during the run.
        within_epoch = stage == "train" and not in_loop
        heads = {} if within_epoch and not self._plots else self._latest_heads(with_metrics=read)
        if read and stage == "validate":
            # A monitor would go on reading the last good score of a head that has been lost.
            self._lost_scores |= {name: one.worst for name, one in results.items()}
            kept = tuple(qualified_name(n, f"val_{head}_") for n in heads for head in heads[n])
            values = {n: v for n, v in self._lost_scores.items() if not n.startswith(kept)} | values
        if read:
            self._last_logged = self._latest
            values |= self.metrics
        log_scalars(trainer, self._name, values, in_loop=in_loop)
        for layer, sketch in self._latest.sketches.items() if self._plots else ():
            own = None if scores is None else scores.by_layer.get(layer)
            images = draw_plots(self._plots, sketch, heads[layer], own)
            log_images(trainer, f"{self._name}/{layer}".rstrip("/"), self._warn, images)


def _parse_selection(x: Any) -> Layer | list[Layer] | tuple[()]:
    """The layers that ``x`` selects: a list, a ``Layer`` that may match only one, or none."""
    x = Layer(x) if isinstance(x, str) else x
    if isinstance(x, Layer) and not is_one_name(x.name):
        return [x] if isinstance(x.name, list | tuple) else x
    if isinstance(x, list | tuple | type):
        if not (layers := as_layers(x, Layer)):
            raise TypeError("x is an empty selection. Name at least one layer.")
        return layers
    return ()


def _parse_score_loaders(given: Any, stage: str, fit_loader: int | None) -> dict[str, set[int]]:
    """Validate the callback's ``score_loaders``, and return them by the stage that they are of."""
    if given is None:
        return {}
    stages = _HELD_OUT[stage] if fit_loader is None else (stage, *_HELD_OUT[stage])
    if not stages:
        raise ValueError(f"score_loaders needs a fit_loader, or {stage=} leaves nothing to score.")
    found = {}
    for name, loaders in (given if isinstance(given, Mapping) else {stages[0]: given}).items():
        _arguments.choice("A key of score_loaders", name, stages)
        listed = loaders if isinstance(loaders, list | tuple | range | set) else [loaders]
        found[name] = {_arguments.integer("Each of score_loaders", one, least=0) for one in listed}
        if not found[name]:
            raise ValueError("score_loaders names no loader. Name one, or pass None for all.")
        if name == stage and min(found[name]) <= cast(int, fit_loader):
            raise ValueError(
                f"score_loaders={given!r} must come after {fit_loader=}, since the heads are "
                "fitted when that loader ends. Reorder the loaders."
            )
    return found


def _flatten_layers(by_layer: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Turn ``{layer: {name: value}}`` into ``{"layer/name": value}``."""
    return {qualified_name(layer, n): v for layer, own in by_layer.items() for n, v in own.items()}
