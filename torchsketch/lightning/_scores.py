"""Score the heads over an evaluation run: by the built-in scores, and by the user's."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics import Metric, MetricCollection

from torchsketch import CCAHead, LDAHead, LinearHead, MultiviewCCAHead, PLSHead, Sketch
from torchsketch._errors import WarnOnce
from torchsketch.capture._recorder_hooks import RecorderHooks
from torchsketch.capture._sources import IdleLayerError, MissingBatchError
from torchsketch.capture.rows._pairing import StepRows
from torchsketch.heads._eraser import EraserHead
from torchsketch.heads._frozen import Frozen
from torchsketch.heads._scoring import RunningScore, Totals
from torchsketch.lightning import _metric_scores
from torchsketch.lightning._heads import flatten_scalars
from torchsketch.lightning._paired import qualified_name
from torchsketch.linalg._precision import at_least_float32, convert, to_fp64
from torchsketch.stream import _collectives
from torchsketch.stream._sketch import snapshot

Score = Metric | Callable[[Any, Tensor, Tensor | None], Any]
Scores = Mapping[str, Score] | MetricCollection | None

# The points in a scatter plot of scores. A judgement of what stays legible.
_SCATTER_ROWS = 1000
# The rows kept to choose them from, since dropping padding at once would synchronise with the
# device. A judgement: the plot is full if at least one row in 16 is not padding.
_CANDIDATE_ROWS = 16 * _SCATTER_ROWS

_RECALL_ADVICE = (
    "For the recall among all the rows, pass torchsketch.torchmetrics.PairRecall() as the score."
)
# How far a row's score may move with the other rows, as a share of the batch's largest score. A
# judgement: above the rounding of bfloat16 (4e-3).
_ROW_TOLERANCE = 1e-2

_Key = tuple[str, str]  # a head's name, and a suffix that tells several loaders apart


class Result(NamedTuple):
    """A score to be logged."""

    value: float
    worst: float  # what a monitor should read once the head is lost, or NaN if that is not known


def check_scores(scores: Scores) -> dict[str, Score]:
    """Validate the callback's ``scores`` argument."""
    if not isinstance(scores, Mapping | MetricCollection | None):
        raise TypeError(f"scores must be a dict by name, as {{'top5': metric}}, got {scores!r}.")
    found: dict[str, Score] = {}
    for name, score in () if scores is None else scores.items():
        if name in ("accuracy", "r2", "correlation"):
            raise ValueError(f"The score {name!r} is logged already. Give yours another name.")
        if isinstance(score, MetricCollection):
            found |= {f"{name}_{key}": one for key, one in check_scores(score).items()}
        elif isinstance(name, str) and callable(score) and not isinstance(score, type):
            found[name] = score
        else:
            raise TypeError(
                "scores maps a name to a torchmetrics.Metric, or to a function of (head, x, y), "
                f"got {name!r}: {score!r}."
            )
    return found


class RunScores:
    """The scores of every layer's heads over one evaluation run of ``stage``."""

    def __init__(self, stage: str, by_layer: Mapping[str, "HeldOutScores"], warn: WarnOnce) -> None:
        self._stage, self.by_layer, self._warn = stage, by_layer, warn

    def update(
        self, get_rows: Callable[[], dict[str, StepRows]], hooks: RecorderHooks, loader: int | None
    ) -> None:
        """Score the rows that ``hooks`` captured in a step. If they have none, only warn."""
        try:
            rows = get_rows()
            for layer, scores in self.by_layer.items():
                if layer in rows:
                    scores.update(rows[layer], loader)
                elif not isinstance(why := hooks.missing.get(layer), IdleLayerError | None):
                    self._warn_of_unscored_batch(str(why))
        except MissingBatchError:
            pass
        except Exception as error:  # the sources were chosen for another stage's steps
            self._warn_of_unscored_batch(str(error))

    def all_reduce(self, world_size: int) -> dict[str, Result]:
        """The scores over all ranks, by their logged names without the prefix. A collective."""
        results, stage = {}, "val" if self._stage == "validate" else self._stage
        for layer, scores in self.by_layer.items():
            if scores.all_reduce(world_size):
                self._warn_of_unscored_batch(
                    "It holds NaN, inf, a label that is no class, or a negative weight or mask. "
                    "Give such rows weight 0, or build the sketch with nonfinite='skip'."
                )
            for name, result in scores.scalars().items():
                results[qualified_name(layer, f"{stage}_{name}")] = result
        return results

    def _warn_of_unscored_batch(self, reason: str) -> None:
        message = f"cannot score the heads on a batch of stage {self._stage!r}. {reason}"
        self._warn(f"scores in {self._stage}", message)


class HeldOutScores:
    """The scores of one layer's heads. The built-in ones wait for a device only in ``all_reduce``.

    Args:
        heads: By name.
        sketch: The one that they were fitted on.
        scores: The user's, by name.
        warn: Is told of a score that fails.
        one_hot: Whether y is declared to be class labels.

    Attributes:
        heads: Those that get a score.
        samples: Each paired head's first pair of scores, as ``(rows, 2)``.
    """

    def __init__(
        self,
        heads: Mapping[str, Any],
        sketch: Sketch,
        scores: Mapping[str, Score],
        warn: WarnOnce,
        one_hot: bool,
    ) -> None:
        self._skip_nonfinite, self._warn = sketch._settings["nonfinite"] == "skip", warn
        moments = snapshot(sketch).moments
        self._predictors = {n for n, one in heads.items() if _is_predictor(one, len(moments.means))}
        has_functions = not all(isinstance(one, Metric) for one in scores.values())
        self.heads = {
            name: head
            for name, head in heads.items()
            if self._has_built_in(name, head) or has_functions
        }
        self.samples: dict[_Key, Tensor] = {}
        self._user_scores = scores
        self._one_hot = one_hot or (len(moments.means) > 1 and moments.is_one_hot(1))
        self._device = sketch.device
        recalls = {name for name, one in scores.items() if _metric_scores.takes_pairs(one)}
        if recalls and not any(map(_retrieves, heads.values())):
            warn("recall", "PairRecall needs a head of CCA or PLS, or a linear map from x to y.")
        has_metrics = any(isinstance(scores[name], Metric) for name in scores.keys() - recalls)
        if has_metrics and not self._predictors:
            warn("scores", "a Metric in `scores` needs a head that predicts y, as a probe does.")
        self._is_binary = has_metrics and len(moments.means) > 1 and moments.is_binary(1)
        self._running: dict[_Key, RunningScore] = {}
        self._totals: dict[_Key, Totals] = {}  # over all ranks
        # By the head, the loader's suffix and the score: a Metric, or a weighted sum and its weight
        self._states: dict[tuple[str, str, str], Metric | Tensor] = {}
        self._n_nonfinite: Tensor | int = 0

    def update(self, rows: StepRows, loader: int | None) -> None:
        """Score every head on a batch's ``rows``. Each ``loader`` has scores of its own."""
        suffix = "" if loader is None else f"/loader_{loader}"
        kept = self._scorable_rows(rows) if self._user_scores else None
        for name, head in self.heads.items():
            if self._has_built_in(name, head):
                self._try(name, self._update_built_in, (name, suffix), rows)
            for score in self._user_scores if kept and len(kept["x"]) else ():
                self._try(f"{name}_{score}", self._update_user_score, (name, suffix, score), kept)

    def all_reduce(self, world_size: int) -> bool:
        """Merge the ranks' totals, in rank order so that all get the same bits. A collective.

        Returns whether a batch of this rank was left out for values that are not finite.
        """
        for key, pairs in self.samples.items():
            pairs = pairs.cpu()
            self.samples[key] = pairs[~pairs[:, 0].isnan()][:_SCATTER_ROWS]
        totals = {key: one.totals.to_host() for key, one in self._running.items() if one.totals}
        states = {
            key: one.cpu() if isinstance(one, Tensor) else _metric_scores.metric_states(one)
            for key, one in self._states.items()
        }
        local = totals, states
        by_rank = _collectives.gather(local, None) if world_size > 1 else [local]
        for key, parts in _group_by_key([one[0] for one in by_rank]):
            total = reduce(Totals.merge, map(Totals.from_host, parts))
            if total.moments.weight > 0:
                self._totals[key] = total
        for key, parts in _group_by_key([one[1] for one in by_rank]):
            if isinstance(score := self._user_scores[key[2]], Metric):
                merged = _metric_scores.merge_metric_states(score, parts)
                is_search = _metric_scores.takes_pairs(score)  # which is quadratic in the rows
                self._states[key] = merged.to(self._device) if is_search else merged
            else:
                self._states[key] = torch.stack(parts).sum(0)
        counts = [self._n_nonfinite, *(one.n_nonfinite for one in self._running.values())]
        return not self._skip_nonfinite and any(counts)

    def correlations(self) -> dict[_Key, Tensor]:
        """The held-out correlation of each pair of components, for CCA and PLS heads."""
        return {
            key: totals.moments.correlations(torch.float64)
            for key, totals in self._totals.items()
            if isinstance(self.heads[key[0]], CCAHead | PLSHead)
        }

    def scalars(self) -> dict[str, Result]:
        """The scores by their logged names less the stage, such as ``cca_correlation``."""
        found = {
            f"{name}_{what}{suffix}": Result(value, 0.0)
            for (name, suffix), totals in self._totals.items()
            for what, value in totals.measures().items()
        }

        def compute_user_score(name: str, suffix: str, state: Metric | Tensor) -> None:
            value = state.compute() if isinstance(state, Metric) else state[0] / state[1]
            worst = 0.0 if getattr(state, "higher_is_better", None) else math.nan
            for what, one in flatten_scalars(name, value).items():
                found[what + suffix] = Result(one, worst)

        for (name, suffix, score), state in sorted(self._states.items()):
            self._try(f"{name}_{score}", compute_user_score, f"{name}_{score}", suffix, state)
        return found

    def _try(self, name: str, action: Callable[..., None], *args: Any) -> None:
        """Call ``action(*args)`` for the score ``name``, and only warn if it fails."""
        try:
            action(*args)
        except Exception as error:
            self._warn(f"score {name}", f"cannot compute the score {name!r}. {error}")

    def _has_built_in(self, name: str, head: Any) -> bool:
        """Whether the head gets a score that the user did not ask for."""
        return name in self._predictors or _is_paired(head) or isinstance(head, EraserHead)

    def _update_built_in(self, key: _Key, rows: StepRows) -> None:
        """Add a batch to one head's correlation, or to its R² and accuracy."""
        head, predicts = self.heads[key[0]], key[0] in self._predictors
        if key not in self._running:
            outputs = getattr(head, "_outputs", None) or partial(_predictions_and_targets, head)
            skip = self._skip_nonfinite
            self._running[key] = RunningScore(outputs, predicts=predicts, skip_nonfinite=skip)
        pairs = self._running[key].add(rows["x"], rows.get("y"), rows.get("weight"))
        earlier = self.samples.get(key, pairs[:0])
        if _is_paired(head) and len(earlier) < _CANDIDATE_ROWS:
            self.samples[key] = torch.cat([earlier, pairs])

    def _scorable_rows(self, rows: StepRows) -> StepRows:
        """The rows that the built-in scores count, dense. It waits for an accelerator."""
        rows = {name: one.to_dense().to(rows["x"].device) for name, one in rows.items()}
        finite = torch.stack([rows[view].isfinite().all(1) for view in rows if view != "weight"])
        weight = rows.get("weight", finite.new_ones(len(rows["x"])))
        bad = (((weight > 0) & ~finite.all(0)) | (weight < 0)).sum()
        kept = (weight > 0) & (finite.all(0) if self._skip_nonfinite else bad == 0)
        self._n_nonfinite = self._n_nonfinite + bad
        return {name: one[kept] for name, one in rows.items()}

    def _update_user_score(self, key: tuple[str, str, str], rows: Any) -> None:
        """Add a batch to a user's score. ``key`` is the head, the loader's suffix and the score."""
        name, _, score_name = key
        head, score = self.heads[name], self._user_scores[score_name]
        x, y, weight = rows["x"], rows.get("y"), rows.get("weight")
        if not isinstance(score, Metric):
            if (values := score(head, x, y)) is not None:
                is_first = key not in self._states
                self._states[key] = self._states.get(key, 0) + _weighted_sum(values, x, weight)
                if is_first and _depends_on_batch(partial(score, head), x, y):
                    self._warn(
                        f"batch in {score_name}",
                        f"the score {score_name!r} of a row depends on the other rows of its "
                        f"batch, so it changes with the batch size. {_RECALL_ADVICE}",
                    )
        elif (inputs := self._metric_inputs(score, name, x, y)) is not None:
            if weight is not None and (weight != weight[0]).any():
                self._warn("weights of a Metric", f"{score_name!r} cannot weight its rows.")
            metric: Any = self._states.get(key)
            if metric is None:
                metric = _metric_scores.empty_copy(score).to(inputs[0].device)
            _metric_scores.update_metric(metric, *inputs)
            self._states[key] = metric

    def _metric_inputs(self, metric: Metric, name: str, x: Tensor, y: Any) -> Any:
        """The two tensors by which ``metric`` scores the head ``name``, or None if it cannot."""
        head = self.heads[name]
        if _metric_scores.takes_pairs(metric):
            return head._outputs(x, y) if _retrieves(head) else None
        if name not in self._predictors:
            return None
        predicted = _metric_scores.adapt_predictions(metric, head, _predict(head, x), self._one_hot)
        y = y.argmax(1) if self._one_hot else y.squeeze(1)
        y = y.long() if self._is_binary else y  # torchmetrics takes labels only as integers
        return predicted, y.to(predicted.device)


def _is_paired(head: Any) -> bool:
    """Whether the head gives paired scores of several views, as CCA and PLS do."""
    return isinstance(head, CCAHead | PLSHead | MultiviewCCAHead)


def _retrieves(head: Any) -> bool:
    """Whether the head brings x and y into one space, so that it has a ``recall``."""
    return isinstance(head, CCAHead | PLSHead | LinearHead)


def _is_predictor(head: Any, n_views: int) -> bool:
    """Whether the head predicts y. One of the user's own is taken to if it can be called."""
    if isinstance(head, Frozen):
        return isinstance(head, LinearHead | LDAHead)
    return callable(head) and n_views == 2


def _predict(head: Any, x: Tensor) -> Tensor:
    """The head's ``(rows, targets)`` predictions for ``x``, in float32 or wider."""
    if isinstance(head, nn.Module) and (like := next(head.parameters(), None)) is not None:
        x = convert(x, like.device, like.dtype)
    with torch.no_grad():
        found = at_least_float32(torch.as_tensor(head(x)))
    return found[:, None] if found.ndim == 1 else found


def _predictions_and_targets(head: Any, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    predicted = _predict(head, x)
    if predicted.shape != y.shape:
        raise ValueError(
            f"It maps x to shape {tuple(predicted.shape)}, which is no prediction of y, of shape "
            f"{tuple(y.shape)}. Score such a head with a function in `scores`."
        )
    return predicted, y.to_dense().to(predicted)


def _weighted_sum(values: Any, x: Tensor, weight: Tensor | None) -> Tensor:
    """The weighted sum of a score function's ``values`` for the rows ``x``, and their weight."""
    values = to_fp64(torch.as_tensor(values).detach())
    if values.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(
            f"A function in `scores` must return a value for each of the {len(x)} rows, got shape "
            f"{tuple(values.shape)}. For a loss, pass reduction='none'. {_RECALL_ADVICE}"
        )
    values = values.flatten()
    weights = torch.ones_like(values) if weight is None else to_fp64(weight).to(values.device)
    return torch.stack([values @ weights, weights.sum()])


def _depends_on_batch(score: Callable[..., Any], x: Tensor, y: Tensor | None) -> bool:
    """Whether the first row's ``score`` changes when the other rows become copies of it.

    Each x gets another row's y for this. Recall then misses among different rows however good the
    head is, and ties among copies.
    """
    y = None if y is None else y.roll(1, 0)
    copies = (None if view is None else view[:1].expand_as(view).clone() for view in (x, y))
    mixed, alike = (
        to_fp64(torch.as_tensor(one)).flatten() for one in (score(x, y), score(*copies))
    )
    return bool((alike - mixed[0]).abs().max() > _ROW_TOLERANCE * mixed.abs().max())


def _group_by_key(by_rank: list[dict[Any, Any]]) -> list[tuple[Any, list[Any]]]:
    """Each key of the ranks' dicts in sorted order, with the values of the ranks that have it."""
    keys = sorted({key for one in by_rank for key in one})
    return [(key, [one[key] for one in by_rank if key in one]) for key in keys]
