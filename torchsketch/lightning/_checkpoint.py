"""The callback's entry in a checkpoint."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem

from torchsketch import Sketch, from_state_dict
from torchsketch.lightning._window import Pooled
from torchsketch.stream._format import entry, header, saved_class

_SHARDED_METADATA = "meta.pt"  # all that is not a weight or an optimizer's state
_ENTRIES = {"stage": (str,), "epoch": (int, type(None)), "sketch": (Mapping,), "passes": (Mapping,)}


def state_key(kind: str, name: str) -> str:
    return f"{kind}[{name}]"


def encode(kind: str, pooled: Pooled, stage: str) -> dict[str, Any]:
    """On the CPU, since Lightning loads a sharded checkpoint's callbacks with no map_location."""
    return {
        **header(kind),
        "stage": stage,
        "epoch": pooled.epoch,
        "sketch": _on_host(pooled.sketch),
        "passes": {name: _on_host(one) for name, one in pooled.passes.items()},
    }


def saved_stage(kind: str, state: Mapping[str, Any]) -> str:
    _check(kind, state)
    return state["stage"]


def decode(state: Mapping[str, Any], blank: Sketch) -> Pooled:
    """The saved rows, loaded into ``blank``, which refuses those made with other settings."""
    blank.load_state_dict(state["sketch"])
    passes = {name: from_state_dict(one) for name, one in state["passes"].items()}
    return Pooled(state["epoch"], blank, passes)


def load_sketch(kind: str, path: str | os.PathLike[str], name: str, weights_only: bool) -> Sketch:
    path = os.fspath(path)
    filesystem = get_filesystem(path)
    if filesystem.isdir(path):
        path = f"{path.rstrip('/')}/{_SHARDED_METADATA}"
        if not filesystem.isfile(path):
            raise FileNotFoundError(
                f"{path} does not exist. Pass a checkpoint file, or a folder that a sharded "
                "strategy saved."
            )
    with filesystem.open(path, "rb") as file:
        checkpoint = torch.load(file, map_location="cpu", weights_only=weights_only)
    states = checkpoint.get("callbacks", {}) if isinstance(checkpoint, Mapping) else {}
    if (key := state_key(kind, name)) not in states:
        raise ValueError(
            f"{path} has no {key}; its callbacks are {list(states)}. Pass the "
            "callback's `name`. A checkpoint made with save_weights_only=True holds no callbacks."
        )
    state = states[key]
    _check(kind, state)
    return from_state_dict(state["sketch"])


def _on_host(sketch: Sketch) -> dict[str, Any]:
    return sketch.clone().to("cpu").state_dict()


def _check(kind: str, state: Mapping[str, Any]) -> None:
    if (name := saved_class(state)) != kind:
        raise ValueError(f"The state is of a {name}, not a {kind}. Use from_state_dict.")
    for key, kinds in _ENTRIES.items():
        entry(state, key, kinds)
