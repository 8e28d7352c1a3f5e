"""Capture the layers whose names match patterns."""

import copy
from collections.abc import Mapping, Sequence

from torch import nn

from torchsketch.capture._capture import Capture
from torchsketch.capture._lookup import matching_names
from torchsketch.capture._pairing import Warn
from torchsketch.capture._sources import Layer, Source


class PatternCapture(Capture):
    """Each layer that matches is a view under its own name, beside the ``named`` sources."""

    advice_on_silence = " If a pattern matches a layer that is not used, narrow the pattern."

    def __init__(self, patterns: Sequence[Layer], named: Mapping[str, Source], warn: Warn) -> None:
        self._patterns, self._named = patterns, named
        super().__init__({**{layer.name: layer for layer in patterns}, **named}, warn)

    def bind(self, model: nn.Module, *, redirected: bool = False) -> None:
        layers: dict[str, Layer] = {}
        for pattern in self._patterns:
            for name in matching_names(model, pattern.name):
                if name in layers:
                    raise ValueError(
                        f"The layer {name!r} is named twice. To take it in two ways, pass a dict "
                        "that gives each a name."
                    )
                layers[name] = copy.copy(pattern)
                layers[name].name = name
        self.use({**layers, **self._named})
        super().bind(model, redirected=redirected)
