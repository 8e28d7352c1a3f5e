"""Go through a user's batches, and choose a ridge on held-out ones."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._errors import NotEnoughRowsError, warn
from torchsketch.heads._scoring import Outputs, PairMoments, RunningScore
from torchsketch.inputs._matrices import (
    CHUNK_ENTRIES,
    as_matrix,
    host_weights,
    is_sparse,
    paired_matrices,
    weight_vector,
)
from torchsketch.inputs._tables import match_columns
from torchsketch.linalg._precision import full_precision
from torchsketch.linalg._sparse import SparseMatrix
from torchsketch.stream._snapshot import Snapshot

# The gain in correlation or R² from the next ridge to the one at the end of a list, from which a
# ridge beyond the list may matter. A judgement: less is within the noise of most held-out sets.
_STILL_RISING = 0.002


def unpack_batches(batches: Iterable[Any]) -> Iterator[tuple[Any, Any, Any]]:
    """Yield each of a user's batches as ``(x, y, weight)``, with None for what it lacks."""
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


def ridge_candidates(ridge: Any, validation: object) -> list[Any]:
    """Check the ``ridge`` argument, and return it as a list of numbers or of ``"auto"`` alone."""
    if isinstance(ridge, str):
        checked = _arguments.ridge("ridge", ridge)
        if validation is not None:
            raise TypeError(
                "ridge='auto' needs no held-out rows. Drop validation, or pass a list of ridges."
            )
        return [checked]
    listed = isinstance(ridge, (list, tuple)) or getattr(ridge, "ndim", 0) == 1
    given = (ridge.tolist() if hasattr(ridge, "tolist") else ridge) if listed else [ridge]
    if not given:
        raise ValueError("ridge is an empty list. Give at least one value.")
    if listed and validation is None:
        raise TypeError(
            "ridge is a list, so pass held-out rows to choose by: validation=[(x, y), ...], "
            "or a sketch of them."
        )
    return [_arguments.real("ridge", one, zero=True) for one in given]


def held_out_moments(
    candidates: Sequence[Outputs], batches: Iterable[Any], snap: Snapshot, *, predicts: bool
) -> list[PairMoments]:
    """Run each candidate head over the held-out ``batches``, and return its outputs' moments."""
    skip = snap.settings["nonfinite"] == "skip"
    scores = [RunningScore(one, predicts=predicts, skip_nonfinite=skip) for one in candidates]
    for x, y, weight in _in_chunks(batches, snap):
        with full_precision(snap.layout.device):
            for score in scores:
                score.add(x, y, weight)
    n_rows, n_nonfinite = int(scores[0].n_rows), int(scores[0].n_nonfinite)
    if n_nonfinite and not skip:
        raise ValueError(
            "A validation batch holds NaN or inf. Give such rows weight 0, or build the sketch "
            "with nonfinite='skip'."
        )
    if n_rows < 2:
        raise NotEnoughRowsError(
            "validation gave fewer than 2 finite rows of non-zero weight. It is empty, or spent."
        )
    if n_nonfinite:
        warn(
            f"{n_nonfinite:,} of {n_rows + n_nonfinite:,} validation rows hold NaN or inf and were "
            "skipped, so the ridge was chosen on the others. Fill their gaps, or mask them."
        )
    return [score.totals.moments for score in scores if score.totals is not None]


def best_ridge(scores: Tensor, ridges: Sequence[float]) -> Tensor:
    """The index of the best of ``ridges`` in ``scores``. Warns if a better one may lie beyond."""
    order = sorted({ridge: index for index, ridge in enumerate(ridges)}.items())
    # With two ridges the best is always at an end, and the user only asked which.
    ends = {"smaller": order[:2], "larger": order[:-3:-1]} if len(order) > 2 else {}
    for side, ((ridge, end), (_, neighbour)) in ends.items():
        gain = ((scores[end] - scores[neighbour]) * (scores[end] >= scores.amax(0))).mean()
        if ridge > 0 and gain > _STILL_RISING:
            warn(
                f"The best ridge, {ridge:g}, is at the end of the list, and the held-out score is "
                f"still rising there. Add {side} ones."
            )
    return scores.argmax(0)


def _in_chunks(batches: Iterable[Any], snap: Snapshot) -> Iterator[tuple[Any, Any, Tensor | None]]:
    """Check the held-out batches, and yield them in dense pieces that keep temporaries small."""
    device, dtype, widths = snap.layout.device, snap.layout.dtype, snap.layout.widths
    length = max(1, CHUNK_ENTRIES // 8 // max(widths))
    for x, y, weight in unpack_batches(batches):
        if y is None:
            raise ValueError(
                "Each validation batch needs a y. Pass a list of pairs: [(x, y), ...]."
            )
        views = list(map(match_columns, "xy", paired_matrices(x, y), snap.stream.columns))
        if (found := tuple(view.shape[1] for view in views)) != widths:
            raise ValueError(
                f"A validation batch has the shapes {[tuple(view.shape) for view in views]}, so "
                f"its widths are {found}, not the sketch's {widths}. Pass the same features."
            )
        n_rows = views[0].shape[0]
        if weight is not None:
            weight = torch.from_numpy(host_weights(weight_vector(weight, n_rows)))
        views = [as_matrix(view, device, dtype) if is_sparse(view) else view for view in views]
        for start in range(0, n_rows, length):
            rows = slice(start, start + length)
            x, y = (view[rows] for view in views)
            x, y = (one.dense() if isinstance(one, SparseMatrix) else one for one in (x, y))
            yield x, y, None if weight is None else weight[rows]
