"""Score one layer's heads over an evaluation run: by the built-in scores, and by the user's."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics import Metric, MetricCollection

from torchsketch import CCAHead, LDAHead, LinearHead, MultiviewCCAHead, PLSHead, Sketch
from torchsketch._errors import WarnOnce
from torchsketch.capture.rows._pairing import StepRows
from torchsketch.heads._frozen import Frozen
from torchsketch.heads._scoring import RunningScore, Totals
from torchsketch.lightning._heads import scalars_of
from torchsketch.linalg._precision import at_least_float32, converted, widened
from torchsketch.stream import _collectives
from torchsketch.stream._sketch import snapshot

Score = Metric | Callable[[Any, Tensor, Tensor | None], Any]
Scores = Mapping[str, Score] | MetricCollection | None

# The points in a scatter plot of scores. A judgement of what stays legible.
_SCATTER_ROWS = 1000
# The rows kept to choose them from, since dropping padding at once would synchronise with the
# device. A judgement: the plot is full if at least one row in 16 is not padding.
_CANDIDATE_ROWS = 16 * _SCATTER_ROWS

_Key = tuple[str, str]  # a head's name, and a suffix that tells several loaders apart


class Result(NamedTuple):
    value: float
    worst: float  # what a monitor should read once the head is lost, or NaN if that is not known


def check_scores(scores: Scores) -> dict[str, Score]:
    """Validate the callback's ``scores`` argument."""
    if not isinstance(scores, Mapping | MetricCollection | None):
        raise TypeError(f"scores must be a dict by name, as {{'top5': metric}}, got {scores!r}.")
    found: dict[str, Score] = {}
    for name, score in () if scores is None else scores.items():
        if name in ("accuracy", "r2", "correlation"):
            raise ValueError(
                f"{name!r} is a score that is logged already. Give yours another name."
            )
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


class HeldOutScores:
    """The built-in scores read from the device only in ``all_reduce``.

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
        self._predictors = {n for n, one in heads.items() if _predicts(one, len(moments.means))}
        has_functions = not all(isinstance(one, Metric) for one in scores.values())
        self.heads = {
            name: head
            for name, head in heads.items()
            if name in self._predictors or _is_paired(head) or has_functions
        }
        self.samples: dict[_Key, Tensor] = {}
        self._own = scores
        self._is_one_hot = one_hot or (len(moments.means) > 1 and moments.is_one_hot(1))
        self._targets: Callable[[Tensor], Tensor] = _unchanged  # as a Metric takes them
        if any(isinstance(one, Metric) for one in scores.values()):
            if not self._predictors:
                warn(
                    "scores", "a Metric in `scores` needs a head that predicts y, as a probe does."
                )
            elif self._is_one_hot:
                self._targets = partial(torch.argmax, dim=1)
            elif moments.is_binary(1):  # torchmetrics takes several labels only as integers
                self._targets = Tensor.long
        self._running: dict[_Key, RunningScore] = {}
        self._totals: dict[_Key, Totals] = {}  # over all ranks
        # By the head, the loader's suffix and the score: a Metric, or a weighted sum and its weight
        self._states: dict[tuple[str, str, str], Metric | Tensor] = {}
        self._n_nonfinite: Tensor | int = 0

    def update(self, rows: StepRows, loader: int | None) -> None:
        suffix = "" if loader is None else f"/loader_{loader}"
        kept = self._counted(rows) if self._own else None
        for name, head in self.heads.items():
            if name in self._predictors or _is_paired(head):
                self._guarded(name, partial(self._add_built_in, (name, suffix), rows))
            for score in self._own if kept and len(kept["x"]) else ():
                self._guarded(f"{name}_{score}", partial(self._add_own, name, suffix, score, kept))

    def all_reduce(self, world_size: int) -> bool:
        """Merge the ranks' totals, in rank order so that all get the same bits. A collective.

        Returns whether a batch of this rank was left out for values that are not finite.
        """
        for key, pairs in self.samples.items():
            pairs = pairs.cpu()
            self.samples[key] = pairs[~pairs[:, 0].isnan()][:_SCATTER_ROWS]
        totals = {key: one.totals.to_host() for key, one in self._running.items() if one.totals}
        local = totals, {key: _state_of(one) for key, one in self._states.items()}
        by_rank = _collectives.gather(local, None) if world_size > 1 else [local]
        for key, parts in _by_key([one[0] for one in by_rank]):
            total = reduce(Totals.merge, map(Totals.from_host, parts))
            if total.moments.weight > 0:
                self._totals[key] = total
        for key, parts in _by_key([one[1] for one in by_rank]):
            if isinstance(score := self._own[key[2]], Metric):
                self._states[key] = _merged(score, parts)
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

        def add(name: str, suffix: str, state: Metric | Tensor) -> None:
            value = state.compute() if isinstance(state, Metric) else state[0] / state[1]
            worst = 0.0 if getattr(state, "higher_is_better", None) else math.nan
            for what, one in scalars_of(name, value).items():
                found[what + suffix] = Result(one, worst)

        for (name, suffix, score), state in sorted(self._states.items()):
            self._guarded(f"{name}_{score}", partial(add, f"{name}_{score}", suffix, state))
        return found

    def _guarded(self, name: str, add: Callable[[], None]) -> None:
        """A score that fails must cost neither the run nor the other scores."""
        try:
            add()
        except Exception as error:
            self._warn(f"score {name}", f"cannot compute the score {name!r}. {error}")

    def _add_built_in(self, key: _Key, rows: StepRows) -> None:
        head, predicts = self.heads[key[0]], key[0] in self._predictors
        if key not in self._running:
            outputs = getattr(head, "_outputs", None) or partial(_outputs, head)
            skip = self._skip_nonfinite
            self._running[key] = RunningScore(outputs, predicts=predicts, skip_nonfinite=skip)
        pairs = self._running[key].add(rows["x"], rows.get("y"), rows.get("weight"))
        earlier = self.samples.get(key, pairs[:0])
        if not predicts and len(earlier) < _CANDIDATE_ROWS:
            self.samples[key] = torch.cat([earlier, pairs])

    def _counted(self, rows: StepRows) -> StepRows:
        """The rows that the built-in scores count, dense. It waits for an accelerator."""
        rows = {name: one.to_dense().to(rows["x"].device) for name, one in rows.items()}
        finite = torch.stack([rows[view].isfinite().all(1) for view in rows if view != "weight"])
        weight = rows.get("weight", finite.new_ones(len(rows["x"])))
        bad = (((weight > 0) & ~finite.all(0)) | (weight < 0)).sum()
        kept = (weight > 0) & (finite.all(0) if self._skip_nonfinite else bad == 0)
        self._n_nonfinite = self._n_nonfinite + bad
        return {name: one[kept] for name, one in rows.items()}

    def _add_own(self, name: str, suffix: str, score_name: str, rows: Any) -> None:
        head, score, key = self.heads[name], self._own[score_name], (name, suffix, score_name)
        x, y, weight = rows["x"], rows.get("y"), rows.get("weight")
        if not isinstance(score, Metric):
            if (values := score(head, x, y)) is not None:
                self._states[key] = self._states.get(key, 0) + _weighted_sum(values, x, weight)
        elif name in self._predictors:
            if weight is not None and (weight != weight[0]).any():
                self._warn("weights of a Metric", f"{score_name!r} cannot weight its rows.")
            predicted = _predictions(head, x)
            kinds = _classification_kinds(score)
            if self._is_one_hot and any(kind.startswith("Binary") for kind in kinds):
                if predicted.shape[1] != 2:
                    raise ValueError(
                        f"y has {predicted.shape[1]} classes. Use a Multiclass metric."
                    )
                predicted = predicted.diff().sigmoid()  # from two logits, the second's probability
            elif isinstance(head, LinearHead) and head._multilabel and kinds:
                # torchmetrics would take a batch whose logits all lie in [0, 1] for probabilities.
                predicted = predicted.sigmoid()
            elif isinstance(head, LinearHead) and not head._logits and kinds:
                # Least squares strays outside [0, 1], and torchmetrics would take just those
                # batches for logits. This keeps the order, and the threshold of 0.5.
                predicted = (4 * predicted - 2).sigmoid()
            metric: Any = self._states.get(key)
            metric = _fresh(score).to(predicted.device) if metric is None else metric
            targets = self._targets(y.to(predicted.device))
            metric.update(predicted.squeeze(1), targets.squeeze(1) if targets.ndim > 1 else targets)
            self._states[key] = metric


def _is_paired(head: Any) -> bool:
    return isinstance(head, CCAHead | PLSHead | MultiviewCCAHead)


def _predicts(head: Any, n_views: int) -> bool:
    """A head of the user's own is taken to predict y if it can be called."""
    if isinstance(head, Frozen):
        return isinstance(head, LinearHead | LDAHead)
    return callable(head) and n_views == 2


def _classification_kinds(metric: Metric) -> list[str]:
    """The names of torchmetrics' classification metrics that it is or wraps."""
    kinds = (cls for part in _parts(metric) for cls in type(part).__mro__)
    return [
        cls.__name__ for cls in kinds if cls.__module__.startswith("torchmetrics.classification")
    ]


def _predictions(head: Any, x: Tensor) -> Tensor:
    """``(rows, targets)``, in float32 or wider."""
    if isinstance(head, nn.Module) and (like := next(head.parameters(), None)) is not None:
        x = converted(x, like.device, like.dtype)
    with torch.no_grad():
        found = at_least_float32(torch.as_tensor(head(x)))
    return found[:, None] if found.ndim == 1 else found


def _outputs(head: Any, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    predicted = _predictions(head, x)
    if predicted.shape != y.shape:
        raise ValueError(
            f"It maps x to shape {tuple(predicted.shape)}, which is no prediction of y, of shape "
            f"{tuple(y.shape)}. Score such a head with a function in `scores`."
        )
    return predicted, y.to_dense().to(predicted)


def _weighted_sum(values: Any, x: Tensor, weight: Tensor | None) -> Tensor:
    values = widened(torch.as_tensor(values).detach())
    if values.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(
            f"A function in `scores` must return a value for each of the {len(x)} rows, got shape "
            f"{tuple(values.shape)}. For a loss, pass reduction='none'."
        )
    values = values.flatten()
    weights = torch.ones_like(values) if weight is None else widened(weight).to(values.device)
    return torch.stack([values @ weights, weights.sum()])


def _unchanged(targets: Tensor) -> Tensor:
    return targets


def _fresh(metric: Metric) -> Metric:
    """An empty copy that runs no collective, since a rank with no rows would not join in."""
    metric = metric.clone()
    for part in _parts(metric):
        part.reset()
        part.distributed_available_fn = bool
    return metric


def _parts(metric: Metric) -> list[Metric]:
    """With the metrics that it wraps."""
    return [one for one in metric.modules() if isinstance(one, Metric)]


def _state_of(state: Metric | Tensor) -> Any:
    if isinstance(state, Tensor):
        return state.cpu()
    return [one.metric_state for one in _parts(state.cpu())]


def _merged(score: Metric, states: list[Any]) -> Metric:
    """A metric with the states of all ranks, reduced as its own synchronisation would."""
    metric = _fresh(score).cpu()
    for part, own in zip(_parts(metric), zip(*states, strict=True), strict=True):
        for name, reduction in part._reductions.items():
            values = [one[name] for one in own]
            if isinstance(values[0], list):
                setattr(part, name, [item for one in values for item in one])
            elif len(values) == 1 or not callable(reduction):
                setattr(part, name, values[0] if len(values) == 1 else torch.stack(values))
            else:
                setattr(part, name, reduction(torch.stack(values)))
        part._update_count = 1
    return metric


def _by_key(by_rank: list[dict[Any, Any]]) -> list[tuple[Any, list[Any]]]:
    keys = sorted({key for one in by_rank for key in one})
    return [(key, [one[key] for one in by_rank if key in one]) for key in keys]
