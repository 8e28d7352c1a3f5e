"""Go through a user's batches, and choose among heads on them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import torch

from torchsketch import _arguments
from torchsketch._errors import NotEnoughRowsError
from torchsketch._matrices import as_dense, check_weights, paired_sources, weight_source
from torchsketch.heads._frozen import Head
from torchsketch.heads._scoring import Tally
from torchsketch.linalg._precision import HOST, full_precision
from torchsketch.stream._snapshot import Snapshot

H = TypeVar("H", bound=Head)


def unpacked(batches: Iterable[Any]) -> Iterator[tuple[Any, Any, Any]]:
    """Each batch as ``(x, y, weight)``, with None for what it lacks."""
    if hasattr(batches, "shape"):
        raise TypeError("batches is a single matrix. Pass a list of batches, such as [x].")
    for batch in batches:
        if isinstance(batch, Mapping) and "x" in batch:
            parts = [batch["x"], batch.get("y"), batch.get("weight")]
        else:
            parts = list(batch) if isinstance(batch, (tuple, list)) else [batch]
        if not 1 <= len(parts) <= 3 or isinstance(parts[0], Mapping):
            raise TypeError(
                "Each batch must be x, (x, y), (x, y, weight) or a dict with those keys, got a "
                f"{type(batch).__name__} of {len(batch)} items."
            )
        x, y, weight = (*parts, None, None)[:3]
        yield x, y, weight


def candidates(ridge: Any, validation: object) -> list[float]:
    listed = isinstance(ridge, (list, tuple)) or getattr(ridge, "ndim", 0) == 1
    given = (ridge.tolist() if hasattr(ridge, "tolist") else ridge) if listed else [ridge]
    if not given:
        raise ValueError("ridge is an empty list. Give at least one value.")
    if listed and validation is None:
        raise TypeError(
            "ridge is a list, so pass validation=[(x, y), ...] of held-out rows to choose by."
        )
    return [_arguments.real("ridge", one, zero=True) for one in given]


def best_of(heads: Sequence[H], batches: Iterable[Any], now: Snapshot) -> H:
    """The head with the best score over all of ``batches``, which are gone through once."""
    device = now.layout.device
    tallies = [Tally(head, skip_nonfinite=now.settings["nonfinite"] == "skip") for head in heads]
    for x, y, weight in unpacked(batches):
        if y is None:
            raise ValueError(
                "Each validation batch needs a y. Pass a list of pairs: [(x, y), ...]."
            )
        x, y = paired_sources(x, y)
        if weight is not None:
            weight = as_dense(weight_source(weight, x.shape[0]), HOST, torch.float64)
            check_weights(weight.numpy())
        with full_precision(device):
            for tally in tallies:
                tally.add(x, y, weight)
    if tallies[0].refused:
        raise ValueError(
            "A validation batch holds NaN or inf. Give such rows weight 0, or build the sketch "
            "with nonfinite='skip'."
        )
    if tallies[0].n_rows < 2:
        raise NotEnoughRowsError(
            "validation gave fewer than 2 rows of non-zero weight. It is empty, or spent."
        )
    return max(tallies, key=Tally.score).head
