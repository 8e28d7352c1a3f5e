"""Score a head's predictions with a user's ``torchmetrics.Metric``, over several ranks."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from torchsketch import LinearHead
from torchsketch.torchmetrics._recall import PairRecall, distinct_ranks


def takes_pairs(metric: Any) -> bool:
    """Whether ``metric`` is a :class:`PairRecall`, or wraps one."""
    return isinstance(metric, Metric) and any(isinstance(m, PairRecall) for m in metric.modules())


def adapt_predictions(metric: Metric, head: Any, predicted: Tensor, one_hot: bool) -> Tensor:
    """Put a head's ``(rows, targets)`` predictions in the form in which ``metric`` reads them."""
    kinds = _class_names(metric, "torchmetrics.classification")
    if one_hot and any(kind.startswith("Binary") for kind in kinds):
        if predicted.shape[1] != 2:
            raise ValueError(f"y has {predicted.shape[1]} classes. Use a Multiclass metric.")
        predicted = predicted.diff().sigmoid()  # from two logits, the second's probability
    elif isinstance(head, LinearHead) and head._multilabel and kinds:
        # torchmetrics would take a batch whose logits all lie in [0, 1] for probabilities.
        predicted = predicted.sigmoid()
    elif isinstance(head, LinearHead) and not head._logits and kinds:
        # Least squares strays outside [0, 1], and torchmetrics would take just those batches for
        # logits. This keeps the order, and the threshold of 0.5.
        predicted = (4 * predicted - 2).sigmoid()
    return predicted.squeeze(1)


def update_metric(metric: Metric, predicted: Tensor, targets: Tensor) -> None:
    """Call ``metric.update``, and if it fails say what it was given, and what to use instead."""
    try:
        metric.update(predicted, targets)
    except (IndexError, RuntimeError, TypeError, ValueError) as error:
        advice = "Use one that takes rows, or a function of (head, x, y)."
        if _class_names(metric, "torchmetrics.segmentation"):
            advice = (
                "Use MulticlassJaccardIndex for IoU and MulticlassF1Score for Dice, or their "
                "Binary or Multilabel forms, which pool the pixels of all images."
            )
        raise ValueError(
            "A metric gets a row for each sample, token or pixel, and never whole sequences or "
            f"images. {advice} Given predictions of shape {tuple(predicted.shape)} and targets of "
            f"shape {tuple(targets.shape)}, it said: {error}"
        ) from error


def empty_copy(metric: Metric) -> Metric:
    """A reset copy of ``metric`` that runs no collective, which a rank with no rows would miss."""
    metric = metric.clone()
    for part in _submetrics(metric):
        part.reset()
        part.distributed_available_fn = bool
    return metric


def metric_states(metric: Metric) -> list[dict[str, Any]]:
    """The states of ``metric`` and of the metrics that it wraps, on the CPU."""
    return [one.metric_state for one in _submetrics(metric.cpu())]


def merge_metric_states(like: Metric, by_rank: list[Any]) -> Metric:
    """A copy of ``like`` with each rank's :func:`metric_states`, reduced as its sync would."""
    metric = empty_copy(like).cpu()
    for part, own in zip(_submetrics(metric), zip(*by_rank, strict=True), strict=True):
        for name, reduction in part._reductions.items():
            values = [one[name] for one in own]
            if isinstance(part, PairRecall):
                setattr(part, name, distinct_ranks([torch.cat(one) for one in values if one]))
            elif isinstance(values[0], list):
                setattr(part, name, [item for one in values for item in one])
            elif len(values) == 1 or not callable(reduction):
                setattr(part, name, values[0] if len(values) == 1 else torch.stack(values))
            else:
                setattr(part, name, reduction(torch.stack(values)))
        part._update_count = 1
    return metric


def _class_names(metric: Metric, package: str) -> list[str]:
    """The names of the classes from ``package`` that ``metric`` is an instance of, or wraps."""
    classes = (cls for part in _submetrics(metric) for cls in type(part).__mro__)
    return [cls.__name__ for cls in classes if cls.__module__.startswith(package)]


def _submetrics(metric: Metric) -> list[Metric]:
    """``metric`` and every metric that it wraps."""
    return [one for one in metric.modules() if isinstance(one, Metric)]
