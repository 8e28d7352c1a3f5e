"""Line up the calls of layers that ran several times in a step, for ``call="all"``."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsketch.capture.rows._pairing import StepRows
from torchsketch.capture.rows._views import View

Values = dict[str, Any]  # one tensor or pooled view for each source


def pair_calls(
    calls: Mapping[str, Sequence[Tensor | View]],
    masks: Mapping[str, Sequence[str]],
    pair: Callable[[Values], StepRows],
) -> StepRows:
    """The rows of every call, in order.

    The calls are repeats, each of which pairs with the other sources, or else chunks of the batch
    or of its tokens, which pair once they are joined.

    Args:
        calls: Each source's values.
        masks: For each view, the sources that may mask it.
        pair: Makes rows from one value of each source.
    """
    if all(len(values) == 1 for values in calls.values()):
        return pair({name: values[0] for name, values in calls.items()})
    try:
        parts = [pair(values) for values in _values_of_each_call(calls, masks)]
        return {name: _concatenate([part[name] for part in parts], 0) for name in parts[0]}
    except ValueError:
        for axis in (0, 1):
            try:
                return pair({name: _concatenate(values, axis) for name, values in calls.items()})
            except ValueError:
                continue
        raise


def _values_of_each_call(
    calls: Mapping[str, Sequence[Tensor | View]], masks: Mapping[str, Sequence[str]]
) -> Iterator[Values]:
    """One value of each source for each call. A source that ran less often is repeated."""
    count = max(map(len, calls.values()))
    if any(count % len(values) for values in calls.values()):
        found = ", ".join(f"{name} has {len(values)}" for name, values in calls.items())
        raise ValueError(
            f"The sources' calls do not pair: {found}. Record such layers apart, or with a Tracker."
        )
    for call in range(count):
        places = {name: call * len(values) // count for name, values in calls.items()}
        values = {name: calls[name][place] for name, place in places.items()}
        for view, names in masks.items():
            for name in names:
                if places[name]:
                    values[name] = _mask_of_new_tokens(
                        values[name], calls[name][places[name] - 1], values[view]
                    )
        yield values


def _mask_of_new_tokens(mask: Any, before: Any, view: Any) -> Tensor:
    """The columns that ``mask`` has gained under a key-value cache, if ``view`` has only those."""
    if not (isinstance(view, Tensor) and mask.ndim == before.ndim == 2):
        return mask
    new = mask.shape[1] - before.shape[1]
    fits = view.shape[:-1] in ((len(mask), new), (len(mask) * new,))
    return mask[:, -new:] if new > 0 and fits else mask


def _concatenate(values: Sequence[Any], axis: int) -> Any:
    """Join the tensors or the views of several calls along ``axis``."""
    first = values[0]
    if len(values) == 1:
        return first
    tensors = [one.values if isinstance(one, View) else one for one in values]
    others = {(*one.shape[:axis], *one.shape[axis + 1 :]) for one in tensors}
    if len(others) > 1 or (axis and tensors[0].ndim < 3):
        shapes = sorted({tuple(one.shape) for one in tensors})
        raise ValueError(f"The calls gave shapes {shapes}, which do not join. Pick one `call`.")
    joined = torch.cat(tensors, axis)
    if not isinstance(first, View):
        return joined
    valid = None if first.valid is None else torch.cat([one.valid for one in values], axis)
    shape = first.leading_shape
    if shape is not None and joined.ndim == 3:
        shape = (len(joined), *shape[1:]) if axis == 0 else tuple(joined.shape[:2])
    return first._replace(values=joined, valid=valid, leading_shape=shape)
