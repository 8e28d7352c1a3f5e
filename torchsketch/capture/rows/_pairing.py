"""Line up the views of a step and its weight, so that row i is the same thing in all of them."""

import operator
from collections.abc import Mapping
from functools import reduce
from itertools import accumulate, combinations

import torch
from torch import Tensor

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import PER_PIXEL, POOLED_TOKENS
from torchsketch.capture.masks._padding import RowFilter
from torchsketch.capture.rows._views import BATCH_FIRST_ADVICE, POOLINGS, SCALAR_TARGET_ADVICE, View

StepRows = dict[str, Tensor]  # a step's (rows, features), or (rows,) weights, by source name


def pair_views(
    views: Mapping[str, View],
    weight: Tensor | None,
    warn: WarnOnce,
    *,
    one_mask: bool,
    waits: bool,
    padded_batch: int | None = None,
) -> StepRows:
    """Turn the views and the weight into matrices with corresponding rows.

    If any view has a row for each position, the rows of per-sample views are repeated to match.
    A row that is padding in one view is dropped from all. Unless it ``waits`` for an accelerator
    to find those rows, they get weight 0 instead. ``one_mask`` says that the views share theirs.
    ``padded_batch`` is the size of a batch whose last sample is padding too.
    """
    _refuse_unpooled(views)
    for view in views.values():
        weight = None if weight is None else view.without_feature_axis(weight)
    views = _align_positions(_pad_nested_views(views, weight), one_mask)
    if weight is not None:
        _warn_of_unmasked(views, weight, warn)
    views = {name: pool_view(view, weight) for name, view in views.items()}
    parts = {name: _as_rows(view.values, view) for name, view in views.items()}
    if weight is not None:
        parts["weight"] = _row_weight(weight, views)

    shapes = [view.values.shape[:2] for view in views.values() if view.per_position]
    count = shapes[0].numel() if shapes else next(iter(parts.values())).shape[0]
    samples = shapes[0][0] if shapes else count

    def repeat_per_position(part: Tensor) -> Tensor:
        fits = part.shape[0] != samples or samples == count
        return part if fits else part.repeat_interleave(count // samples, dim=0)

    rows = {name: repeat_per_position(part) for name, part in parts.items()}
    if any(part.shape[0] != count for part in rows.values()):
        found = ", ".join(f"{name} has {part.shape[0]}" for name, part in parts.items())
        raise ValueError(
            f"The sources give different numbers of rows: {found}. Each needs one for each sample, "
            f"or for each token or pixel of the same layout. {_advice_on_row_counts(views)}"
        )

    masks = [
        repeat_per_position(_as_rows(mask, view))
        for view in views.values()
        for mask in (view.valid, view.labelled)
        if mask is not None
    ]
    if samples == padded_batch:  # else the step has regrouped the samples, and all count
        order = torch.arange(samples, device=next(iter(rows.values())).device)
        masks.append(repeat_per_position(order < samples - 1))
    if not masks:
        return rows
    flags = [view.negative for view in views.values() if view.negative is not None]
    negative = reduce(lambda a, b: a | b.to(a.device), flags) if flags else None
    kept = RowFilter(reduce(lambda a, b: a & b.to(a.device), masks), negative, waits=waits)
    if (factor := kept.weight) is None:
        return {name: kept.select(part) for name, part in rows.items()}
    if "weight" in rows:
        factor = factor.to(rows["weight"].device)
        factor = torch.where(factor > 0, rows["weight"], factor)
    return rows | {"weight": factor}


def _refuse_unpooled(views: Mapping[str, View]) -> None:
    """Raise if tokens are to be pooled from a matrix, and nothing shows which sample each is of."""
    if any(view.leading_shape is not None or view.valid is not None for view in views.values()):
        return
    for view in views.values():
        if view.reduce in POOLED_TOKENS:
            raise ValueError(
                f"{view.label} gave shape {tuple(view.values.shape)}, which is rows already: leave "
                "`reduce` out. If they are flattened tokens, give their `mask` of (batch, tokens)."
            )


def _pad_nested_views(views: Mapping[str, View], weight: Tensor | None) -> dict[str, View]:
    """Pad the views of nested tensors to the length of the weight or of the longest view."""
    lengths = [view.values.shape[1] for view in views.values() if view.per_position]
    lengths = [weight.shape[1]] if weight is not None and weight.ndim == 2 else lengths
    return {name: view.padded_to(max(lengths, default=0)) for name, view in views.items()}


def _align_positions(views: dict[str, View], one_mask: bool) -> dict[str, View]:
    """Check that the per-position views have compatible shapes.

    Masked views that hold equally many tokens in each sample, but are padded differently, are
    first rearranged to the padding of the first.
    """
    names = [name for name, view in views.items() if view.per_position]
    masked = [(name, valid) for name in names if (valid := views[name].valid) is not None]
    for name, valid in [] if one_mask else masked[1:]:
        first, view = views[masked[0][0]], views[name]
        target = masked[0][1].to(valid.device)
        if not torch.equal(valid, target) and torch.equal(valid.sum(1), target.sum(1)):
            values = view.values.new_zeros(*target.shape, view.values.shape[2])
            values[target] = view.values[valid]
            labelled = view.labelled
            if labelled is not None:
                labelled = target.masked_scatter(target, labelled[valid])
            views[name] = view._replace(
                values=values, leading_shape=first.leading_shape, valid=target, labelled=labelled
            )
    for a, b in combinations((views[name] for name in names), 2):
        # Two shapes flatten to the same order if one is the other with adjacent axes merged.
        ours, theirs = (set(accumulate(view.leading_shape or (), operator.mul)) for view in (a, b))
        if not (ours <= theirs or theirs <= ours) or max(ours) != max(theirs):
            raise ValueError(
                f"{a.label} has leading shape {a.leading_shape} but {b.label} has "
                f"{b.leading_shape}, so their rows do not pair. {_advice_on_layouts(a, b)}"
            )
    return views


def _advice_on_row_counts(views: Mapping[str, View]) -> str:
    counts = {name: len(view.values) for name, view in views.items()}
    most, least = max(counts.values()), min(counts.values())
    if not 0 < least < most or most % least or any(v.leading_shape for v in views.values()):
        return BATCH_FIRST_ADVICE
    return (
        f"If the training step concatenates {most // least} augmentations of each sample, give the "
        "labels as a function of (module, batch, outputs) that repeats them only there, as "
        f"`torch.cat([rows] * ({most // least} if module.training else 1))`. Or have a callback "
        "fit on clean rows, with stage='validate' and fit_loader=0."
    )


def _advice_on_layouts(a: View, b: View) -> str:
    ours, theirs = a.leading_shape or (), b.leading_shape or ()
    if ours[0] != theirs[0]:
        return BATCH_FIRST_ADVICE
    if a.reduce == b.reduce and len(ours) != len(theirs):
        return SCALAR_TARGET_ADVICE
    if "pixels" in (a.reduce, b.reduce):
        return (
            "Their resolutions differ. Resize one in a source that is a function: for labels, "
            "with `interpolate(..., mode='nearest')`."
        )
    return "Pool views whose tokens differ."


def _warn_of_unmasked(views: Mapping[str, View], weight: Tensor, warn: WarnOnce) -> None:
    """Warn if ``weight`` masks one pooled view while a similar one is pooled with its padding."""
    pooled = [v for v in views.values() if v.reduce in POOLINGS and v.reduce != "first_token"]
    for masked in (view for view in pooled if weight.shape == view.leading_shape):
        for other in pooled:
            alike = (other.reduce in PER_PIXEL) == (masked.reduce in PER_PIXEL)
            if alike and other.valid is None and weight.shape != other.leading_shape:
                warn(
                    f"unmasked {other.label}",
                    f"weight masks {masked.label} but not {other.label}, which is pooled with "
                    "any padding that it has. Give each view its own `mask=`.",
                )


def pool_view(view: View, weight: Tensor | None) -> View:
    """The view after any pooling. A ``weight`` by position masks it, unless it has its own mask."""
    if view.per_position or view.values.ndim == 2:
        return view
    takes_weight = (view.valid is None or view.nested) and view.reduce != "first_token"
    fits = takes_weight and weight is not None and weight.shape == view.leading_shape
    valid = None if view.valid is None else view.valid.any(1)
    return view._replace(values=view.pooled_values(weight if fits else None), valid=valid)


def _as_rows(tensor: Tensor, view: View) -> Tensor:
    """A view's values or mask, with samples and positions on one axis if each is a row."""
    return tensor.flatten(0, 1) if view.per_position else tensor


def _row_weight(weight: Tensor, views: Mapping[str, View]) -> Tensor:
    """Reduce ``weight`` to one number for each sample, or each position of per-position views."""
    weight = weight.to(next(iter(views.values())).values.device)
    masked = [view for view in views.values() if weight.shape == view.leading_shape]
    if any(view.per_position for view in masked) or weight.shape[1:] in ((), (1,)):
        return weight.flatten()
    if not masked:
        shapes = " and ".join(
            str(view.leading_shape or (view.values.shape[0],)) for view in views.values()
        )
        raise ValueError(
            f"weight has shape {tuple(weight.shape)} beside views of leading shape {shapes}. It "
            "needs one number for each sample, or for each token or pixel that `reduce` works on. "
            + BATCH_FIRST_ADVICE
        )
    # A pooled sample has weight 1 if any of its positions has weight. A negative or NaN weight is
    # passed on, so that the sketch refuses it.
    mask = weight.flatten(1).float()
    lowest = mask.amin(1)
    return torch.where(lowest >= 0, (mask > 0).any(1).float(), lowest)
