"""Build a sketch or a head from a saved state."""

from collections.abc import Mapping
from typing import Any

from torchsketch import _format
from torchsketch.heads._frozen import Head
from torchsketch.stream._sketch import Sketch
from torchsketch.tracking._by_layer import is_tracker_state, load_layers


def from_state_dict(state: Mapping[str, Any]) -> Any:
    """The sketch or head whose ``state_dict()`` is ``state``, on the device of its tensors.

    The state of a :class:`Tracker` gives a dict of its sketches.

    Example:
        >>> import torch, torchsketch as ts
        >>> state = ts.FrequentDirections(4).update(torch.randn(10, 6)).state_dict()
        >>> ts.from_state_dict(state).n_samples
        10
    """
    if is_tracker_state(state):
        return {layer: one.clone() for layer, one in load_layers(state, from_state_dict).items()}
    loaded = _format.class_of(state, [Sketch, Head])._from_state(state)
    if isinstance(loaded, Sketch) and _format.is_for_all_ranks(state):
        loaded._mark_resumed()
    return loaded
