"""Line up the views of a step and its weight, so that row i is the same thing in all of them."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import accumulate, combinations

import torch
from torch import Tensor

from torchsketch.capture._sources import PER_PIXEL
from torchsketch.capture._views import BATCH_FIRST_ADVICE, POOLINGS, View

StepRows = dict[str, Tensor]  # by the name of their source
Warn = Callable[[str, str], None]  # of a topic and a message


def pair(views: Mapping[str, View], weight: Tensor | None, warn: Warn) -> StepRows:
    """What is given for each sample is repeated beside what is given for each position.

    A row that is padding in one view is dropped from all.
    """
    views = _on_common_positions(_padded(views, weight))
    if weight is not None:
        _warn_of_unmasked(views, weight, warn)
    views = {name: _pooled(view, weight) for name, view in views.items()}
    parts = {name: _flat(view.values, view) for name, view in views.items()}
    if weight is not None:
        parts["weight"] = _row_weight(weight, views)

    grids = [view.values.shape[:2] for view in views.values() if view.per_position]
    count = grids[0].numel() if grids else next(iter(parts.values())).shape[0]
    samples = grids[0][0] if grids else count

    def repeated(part: Tensor) -> Tensor:
        fits = part.shape[0] != samples or samples == count
        return part if fits else part.repeat_interleave(count // samples, dim=0)

    rows = {name: repeated(part) for name, part in parts.items()}
    if any(part.shape[0] != count for part in rows.values()):
        found = ", ".join(f"{name} has {part.shape[0]}" for name, part in parts.items())
        raise ValueError(
            f"The sources give different numbers of rows: {found}. Each needs one for each sample, "
            f"or for each token or pixel of the same layout. {BATCH_FIRST_ADVICE}"
        )

    masks = [repeated(_flat(v.real, v)) for v in views.values() if v.real is not None]
    if not masks:
        return rows
    kept = reduce(lambda a, b: a & b.to(a.device), masks).nonzero()[:, 0]
    return {name: _selected(part, kept) for name, part in rows.items()}


def _padded(views: Mapping[str, View], weight: Tensor | None) -> dict[str, View]:
    lengths = [view.values.shape[1] for view in views.values() if view.per_position]
    lengths = [weight.shape[1]] if weight is not None and weight.ndim == 2 else lengths
    return {name: view.padded_to(max(lengths, default=0)) for name, view in views.items()}


def _on_common_positions(views: dict[str, View]) -> dict[str, View]:
    """Check the layouts. The same tokens, padded in different ways, take the first view's."""
    names = [name for name, view in views.items() if view.per_position]
    masked = [(name, real) for name in names if (real := views[name].real) is not None]
    for name, real in masked[1:]:
        lead, view = views[masked[0][0]], views[name]
        places = masked[0][1].to(real.device)
        if not torch.equal(real, places) and torch.equal(real.sum(1), places.sum(1)):
            values = view.values.new_zeros(*places.shape, view.values.shape[2])
            values[places] = view.values[real]
            views[name] = view._replace(values=values, layout=lead.layout, real=places)
    for a, b in combinations((views[name] for name in names), 2):
        # Two layouts hold their rows in one order if one only joins axes of the other.
        ours, theirs = (set(accumulate(view.layout or (), operator.mul)) for view in (a, b))
        if not (ours <= theirs or theirs <= ours) or max(ours) != max(theirs):
            raise ValueError(
                f"{a.origin} has leading shape {a.layout} but {b.origin} has {b.layout}, so their "
                f"rows do not pair. {BATCH_FIRST_ADVICE} Pool views whose tokens differ."
            )
    return views


def _takes_weight_as_mask(view: View, weight: Tensor) -> bool:
    has_own_mask = view.real is not None and not view.ragged
    return weight.shape == view.layout and not has_own_mask and view.reduce != "first_token"


def _warn_of_unmasked(views: Mapping[str, View], weight: Tensor, warn: Warn) -> None:
    pooled = [v for v in views.values() if v.reduce in POOLINGS and v.reduce != "first_token"]
    for masked in (view for view in pooled if weight.shape == view.layout):
        for other in pooled:
            alike = (other.reduce in PER_PIXEL) == (masked.reduce in PER_PIXEL)
            if alike and other.real is None and weight.shape != other.layout:
                warn(
                    f"unmasked {other.origin}",
                    f"weight masks {masked.origin} but not {other.origin}, which is pooled with "
                    "any padding that it has. Give each view its own `mask=`.",
                )


def _pooled(view: View, weight: Tensor | None) -> View:
    if view.per_position or view.values.ndim == 2:
        return view
    return view.pooled(
        weight if weight is not None and _takes_weight_as_mask(view, weight) else None
    )


def _flat(tensor: Tensor, view: View) -> Tensor:
    return tensor.flatten(0, 1) if view.per_position else tensor


def _row_weight(weight: Tensor, views: Mapping[str, View]) -> Tensor:
    weight = weight.to(next(iter(views.values())).values.device)
    masked = [view for view in views.values() if weight.shape == view.layout]
    if any(view.per_position for view in masked) or weight.shape[1:] in ((), (1,)):
        return weight.flatten()
    if not masked:
        shapes = " and ".join(
            str(view.layout or (view.values.shape[0],)) for view in views.values()
        )
        raise ValueError(
            f"weight has shape {tuple(weight.shape)} beside views of leading shape {shapes}. It "
            "needs one number for each sample, or for each token or pixel that `reduce` works on. "
            + BATCH_FIRST_ADVICE
        )
    # A pooled sample counts once if any position does. Bad values go on for the sketch to refuse.
    mask = weight.flatten(1).float()
    lowest = mask.amin(1)
    return torch.where(lowest >= 0, (mask > 0).any(1).float(), lowest)


def _selected(part: Tensor, rows: Tensor) -> Tensor:
    part = part if part.layout == torch.strided else part.to_sparse_coo()
    return part.index_select(0, rows.to(part.device))
