"""Look up the mask that the user has chosen for each layer."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import as_list
from torchsketch.capture._submodules import SubmoduleIndex
from torchsketch.capture.masks._arguments import ForwardArguments, flatten_batch, is_token_ids
from torchsketch.capture.masks._padding import Paddings
from torchsketch.capture.masks._propagation import MaskPropagator

FindPaddings = Callable[[Tensor], Paddings]  # of the inputs that a layer's tensor may be made from


class MaskLookup:
    """Finds each layer's mask in a ``mask`` option, and keeps one propagator for each mask."""

    def __init__(self, modules: SubmoduleIndex, warn: WarnOnce, *, redirected: bool) -> None:
        self._modules, self._warn, self._redirected = modules, warn, redirected
        self.propagators: dict[Any, MaskPropagator] = {}
        self._matches: dict[Any, set[nn.Module]] = {}  # by each pattern in a dict of masks

    def padding_finder(self, name: str, mask: Any) -> FindPaddings | None:
        """A function for the padding of this layer's tensors, or None if the layer has no mask."""
        if isinstance(mask, Mapping):
            module = self._modules.find(name)
            own = [one for pattern, one in mask.items() if module in self._matched(pattern)]
            if not own:
                self._warn_if_only_parent_matches(name, mask)
            has_mask = own and own[0] is not None
            return self._propagator(own[0]).outermost_padding if has_mask else None
        if mask is None:
            return None
        self._propagator(mask).watch(name)
        return self._propagator(mask).paddings_of

    def _warn_if_only_parent_matches(self, name: str, masks: Mapping[Any, Any]) -> None:
        parent = name
        while parent := parent.rpartition(".")[0]:
            for pattern, mask in masks.items():
                if mask is not None and self._modules.get(parent) in self._matched(pattern):
                    self._warn(
                        "parent's mask",
                        f"{name!r} has no mask, since {pattern!r} matches {parent!r} and not the "
                        f"layers in it. Write '{parent}.**', or end the dict with '**': None.",
                    )

    def _propagator(self, mask: Any) -> MaskPropagator:
        """The propagator of ``mask``, which is made on first use."""
        if mask not in self.propagators:
            self.propagators[mask] = MaskPropagator(self._modules, mask, self._redirected)
        return self.propagators[mask]

    def _matched(self, pattern: Any) -> set[nn.Module]:
        """The modules that a key of a dict of masks selects."""
        if pattern not in self._matches:
            names = [name for one in as_list(pattern) for name in self._modules.names_matching(one)]
            self._matches[pattern] = {self._modules.by_name[name] for name in names}
        return self._matches[pattern]


def all_tokens_mask(model: nn.Module, batch: Any, outputs: None) -> Tensor | None:
    """A mask of ones over the tokens of the batch's first input, if that input has tokens."""
    first = ForwardArguments(flatten_batch(batch)).first
    if first is None or first.is_nested or not (is_token_ids(first) or first.ndim == 3):
        return None
    return first.new_ones(first.shape[:2], dtype=torch.bool)
