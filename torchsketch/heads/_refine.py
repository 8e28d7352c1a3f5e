"""Bring a head read from a sketch close to the exact one, with more passes over the data."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar, cast

import torch.distributed as dist

from torchsketch import _arguments
from torchsketch.heads._covariances import shared_reads
from torchsketch.heads._frozen import Head
from torchsketch.heads._subspace_pass import Refinement
from torchsketch.heads._validation import unpack_batches
from torchsketch.inputs._matrices import paired_matrices, real_array
from torchsketch.inputs._tables import Columns, match_columns
from torchsketch.stream import _collectives
from torchsketch.stream._sketch import Sketch, snapshot

H = TypeVar("H", bound=Head)


@shared_reads()  # so that the preconditioner is built once
def refine(
    head: H,
    sketch: Sketch,
    batches: Iterable[Any],
    *,
    passes: int = 3,
    tolerance: float = 0.0,
    progress: bool | Callable[[int, H], object] = False,
    distributed: bool = True,
    group: dist.ProcessGroup | None = None,
) -> H:
    """A head of the same kind, nearer to the one that exact blocks would give.

    Each pass multiplies the exact blocks by a thin basis, solves the head's problem within it, and
    extends it by the residuals, preconditioned by the sketch. No rows are stored: memory is
    O(width × (size + k)). The result's ``residual`` says how much is left to gain.

    Args:
        head: From :func:`cca`, :func:`pls`, :func:`pca` or :func:`linear_probe`.
        sketch: The sketch that it was read from. It is not changed.
        batches: Anything that can be iterated again, such as a list or a DataLoader. A batch is
            ``x``, ``(x, y)``, ``(x, y, weight)``, or a dict with those keys. ``half_life`` does not
            apply to them.
        passes: How many times to go through ``batches``, at most.
        tolerance: Stop once ``residual`` is at most this.
        progress: True prints a line for each pass to stderr. A function is called with the pass's
            number and its head.
        distributed: In a process group, every rank must call with its own batches, and all get the
            same head. Pass False to refine on one rank alone.
        group: That process group, if it is not the default one.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(2000, 60) * torch.logspace(0, -1, 60)
        >>> sketch = ts.FrequentDirections(8).update(x)
        >>> head = ts.refine(ts.pca(sketch, 2), sketch, x.split(500), passes=8)
        >>> head.residual < 1e-3
        True
    """
    passes = _arguments.integer("passes", passes)
    tolerance = _arguments.real("tolerance", tolerance, zero=True)
    if isinstance(batches, Iterator):
        raise TypeError(
            f"batches is an iterator ({type(batches).__name__}), which is spent after one pass. "
            "Pass a list, a DataLoader, or an object whose __iter__ starts again."
        )
    shared = _arguments.flag("distributed", distributed) and _collectives.world_size(group) > 1

    plan = Refinement.start(head, sketch)
    columns = snapshot(sketch).stream.columns
    run = partial(_run_pass, batches=batches, columns=columns)
    for number in range(1, passes + 1):
        measured = _shared_pass(plan, run, group) if shared else run(plan)
        if not measured.n_samples:
            raise ValueError(
                f"batches gave no rows in pass {number}: it is empty, or spent after one pass. "
                "Pass a list, a DataLoader, or an object whose __iter__ starts again."
            )
        head = cast(H, measured.head())._with_columns(*columns)
        if callable(progress):
            progress(number, head)
        elif progress:
            print(f"refine: pass {number}/{passes}, residual {head.residual:.2e}", file=sys.stderr)
        if number == passes or (head.residual or 0.0) <= tolerance:
            break
        plan = measured.advance(sketch)
    return head


def _run_pass(plan: Refinement, batches: Iterable[Any], columns: tuple[Columns, ...]) -> Refinement:
    """Feed this rank's ``batches`` to ``plan``, with their columns in the order of ``columns``."""
    for x, y, weight in unpack_batches(batches):
        views = [real_array("x", x)] if y is None else paired_matrices(x, y)
        plan.update(*map(match_columns, "xy", views, columns), weight=weight)
    plan._check_all()
    return plan


def _shared_pass(
    plan: Refinement, run: Callable[[Refinement], Refinement], group: dist.ProcessGroup | None
) -> Refinement:
    """Let each rank ``run`` rank 0's ``plan`` over its own batches, and merge the results."""
    plan = _collectives.broadcast(plan, group)
    try:
        run(plan)
    except Exception as error:
        # The other ranks are heading for the collective, which carries this failure to them.
        _collectives.tree_merge(plan, group, f"{type(error).__name__}: {error}")
        raise
    return _collectives.tree_merge(plan, group, None)
