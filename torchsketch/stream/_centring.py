"""Weight, age and centre a step's rows, and update the moments with them.

For rows of weight b and mean m after weight w with mean μ, the rows
``x − m + √(w/(w + b))·(m − μ)`` have their own scatter plus the term for the gap between the means.
So centring needs no extra row and no raw sums that cancel.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchsketch.linalg._precision import cast_like, convert, from_host, to_fp64
from torchsketch.linalg._products import SUM_ROWS
from torchsketch.linalg._rows import DenseRows, Rows, SparseRows
from torchsketch.linalg._sparse import SparseMatrix
from torchsketch.stream._accumulator import Step
from torchsketch.stream._moments import Moments
from torchsketch.stream._queue import Chunk, side_by_side, weights_of

T = TypeVar("T")

# On a CPU, one stream's views are joined up to this many entries in all. Beyond it the copy takes
# longer than the calls that it saves.
_JOINED_ENTRIES = 2**18


class _Weighting(NamedTuple):
    """The rows' weights in a step, which all of its views share."""

    weights: Tensor | None  # in float64
    heaviest: int  # the index of the row with the largest weight
    total: float
    earlier: float  # the share of the new total weight that came before
    center: bool


def centred_steps(
    moments: Sequence[Moments],
    chunks: Sequence[Sequence[Chunk]],
    ends: Sequence[int],
    half_life: float | None,
    center: bool,
) -> list[Step]:
    """Weight and centre each stream's ``chunks``, to give its step. ``updated`` is left empty.

    Moments are per feature, so many views are centred as one, with their columns side by side.
    Several streams must have the same total weight, and dense chunks that differ only in values.
    """
    first, widths = chunks[0][0], [view.shape[1] for own in chunks for view in own[0].views]
    joins = len(widths) > 1 and not any(first.sparsity)
    if joins and len(chunks) == 1 and cast(Tensor, first.views[0]).is_cpu:
        joins = sum(one.n_rows for one in chunks[0]) * sum(widths) <= _JOINED_ENTRIES
    if not joins:
        copied = len(chunks[0]) > 1
        chunk = (Chunk.cat(chunks[0]) if copied else first).widened()
        return [_centred_step(moments[0], chunk, ends, half_life, center, in_place=copied)]

    batches = [[view for one in own for view in one.views] for own in zip(*chunks, strict=True)]
    chunk = Chunk((side_by_side(batches),), weights_of(chunks[0])).widened()
    mean = torch.cat([mean for one in moments for mean in one.means])
    scatter = torch.cat([scatter for one in moments for scatter in one.scatters])
    before = Moments(moments[0].weight, moments[0].divisor, (mean,), (scatter,))
    whole = _centred_step(before, chunk, ends, half_life, center, in_place=True)

    def by_stream(views: Iterable[T]) -> list[tuple[T, ...]]:
        """Group a flat list of per-view items by the stream that each belongs to."""
        remaining = iter(views)
        return [tuple(islice(remaining, len(one.means))) for one in moments]

    after, rows = whole.after, by_stream(cast(DenseRows, whole.rows[0]).split(widths))
    means, scatters = (by_stream(one.split(widths)) for (one,) in (after.means, after.scatters))
    afters = map(partial(Moments, after.weight, after.divisor), means, scatters)
    return [
        whole._replace(rows=own, before=old, after=new, updated={}, joined=whole)
        for own, old, new in zip(rows, moments, afters, strict=True)
    ]


def _centred_step(
    before: Moments,
    chunk: Chunk,
    ends: Sequence[int],
    half_life: float | None,
    center: bool,
    *,
    in_place: bool,
) -> Step:
    """Weight and centre one chunk. With ``in_place``, its dense rows may be overwritten."""
    n_rows, weights, decay = chunk.n_rows, chunk.weights, 1.0
    if half_life is not None:
        ages = np.exp2(np.arange(1 - n_rows, 1) / half_life)
        weights, decay = ages if weights is None else ages * weights, 2.0 ** (-n_rows / half_life)
    sent, heaviest, total = None, 0, float(n_rows)
    if weights is not None:
        sent = from_host(weights, before.means[0].device, torch.float64)
        heaviest, total = int(weights.argmax()), float(weights.sum())
    old = before.weight * decay
    weighting = _Weighting(sent, heaviest, total, old / (old + total), center)
    found = [
        _centre_dense(view, mean, weighting, in_place and center)
        if isinstance(view, Tensor)
        else _centre_sparse(view, mean, weighting)
        for view, mean in zip(chunk.views, before.means, strict=True)
    ]
    gaps, squares, rows = zip(*found, strict=True)
    after = before.absorb(decay, weights, n_rows, gaps, squares)
    roots = None if sent is None else sent.sqrt()
    return Step(rows, decay, weights, roots, total, ends, before, after, {})


def _centre_dense(
    view: Tensor, mean: Tensor, weighting: _Weighting, in_place: bool
) -> tuple[Tensor, Tensor, Rows]:
    """Centre one dense view, given the stream's ``mean`` so far.

    Returns the rows' mean less ``mean``, what each feature's scatter gains, and the centred rows.
    """
    weights, heaviest, total, earlier, center = weighting
    # Subtracting a row of the batch is exact for close values, so a large offset costs no
    # precision and a constant feature becomes exactly 0.
    anchor, variance = view[heaviest].clone(), None
    rows = torch.sub(view, anchor, out=view if in_place else view.new_empty(view.shape))
    if weights is not None:
        offset = to_fp64(cast_like(weights / total, rows) @ rows)
    elif rows.is_cpu and len(rows) <= SUM_ROWS and rows.shape[1] > 1:
        # Batch norm's kernel gives the mean and the variance in one pass, with no temporary.
        offset, variance = map(to_fp64, torch.batch_norm_update_stats(rows, None, None, 0.0))
    else:
        offset = to_fp64(rows.sum(0)).div_(total)
    gap = (to_fp64(anchor) - mean).add_(offset)
    rows.sub_(cast_like(offset.sub_(gap, alpha=earlier**0.5), rows))
    if weights is not None:
        scale = cast_like(weights.sqrt()[:, None], rows)
        rows.mul_(scale)
        view = view if center else view * scale
    if variance is None:
        squares = to_fp64(DenseRows(rows).column_squares())
    else:
        squares = variance.addcmul_(gap, gap, value=earlier).mul_(total)
    return gap, squares, DenseRows(rows if center else view)


def _centre_sparse(
    view: SparseMatrix, mean: Tensor, weighting: _Weighting
) -> tuple[Tensor, Tensor, Rows]:
    """Centre one sparse view as :func:`_centre_dense` does, touching only its stored entries."""
    weights, _, total, earlier, center = weighting
    weights = mean.new_ones(view.shape[0]) if weights is None else weights
    values = to_fp64(view.values)
    per_entry = weights[view.rows.to(weights.device)]
    batch_mean = view.column_sums(values * per_entry) / total
    gap = batch_mean - mean

    deviations = values - batch_mean[view.columns.to(values.device)]
    # The weight of the rows in which a column is absent. Exactly 0 if it is in all of them.
    absent = (total - view.column_sums(per_entry)).clamp_min(0)
    absent *= view.column_sums(torch.ones_like(values)) < view.shape[0]
    squares = view.column_sums(deviations.square() * per_entry) + absent * batch_mean.square()
    squares += gap.square() * (total * earlier)

    origin = batch_mean - earlier**0.5 * gap if center else torch.zeros_like(mean)
    scale = convert(weights.sqrt(), view.values.device, view.values.dtype)
    return gap, squares, SparseRows(view, scale, origin.to(view.values))
