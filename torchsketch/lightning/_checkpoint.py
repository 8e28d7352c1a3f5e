"""Save and load a callback's state, in checkpoints and on return from spawned workers."""

import os
import tempfile
import uuid
import weakref
from collections.abc import Mapping
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem

from torchsketch import Sketch, from_state_dict
from torchsketch._format import entry, header, saved_class
from torchsketch.lightning._paired import SINGLE, is_single
from torchsketch.lightning._window import WindowState
from torchsketch.tracking._by_layer import SketchesByLayer

_SHARDED_METADATA = "meta.pt"  # the file in which a sharded checkpoint keeps the callbacks
_TYPES = {"stage": (str,), "epoch": (int, type(None)), "sketch": (Mapping,), "passes": (Mapping,)}


def state_key(kind: str, name: str) -> str:
    return f"{kind}[{name}]"


def to_state_dict(kind: str, window: WindowState, stage: str) -> dict[str, Any]:
    """Build the ``state_dict`` of a callback of class ``kind``."""
    sketches = window.sketches
    return {
        **header(kind),
        "stage": stage,
        "epoch": window.epoch,
        "sketch": _state_dict_on_cpu(sketches[SINGLE] if is_single(sketches) else sketches),
        "passes": {name: _state_dict_on_cpu(one) for name, one in window.passes.items()},
    }


def to_window_state(state: Mapping[str, Any], sketches: SketchesByLayer) -> WindowState:
    """Load a callback's ``state_dict`` into ``sketches``, which must have the saved settings."""
    saved = state["sketch"]
    if is_single(sketches):
        saved = {**header(sketches._saved_class), "layers": {SINGLE: 0}, "sketches": [saved]}
    sketches.load_state_dict(saved)
    passes = {name: from_state_dict(one) for name, one in state["passes"].items()}
    return WindowState(state["epoch"], sketches, passes)


def load_sketch(kind: str, path: str | os.PathLike[str], name: str, weights_only: bool) -> Any:
    """Read the sketch of the callback ``name``, of class ``kind``, from a checkpoint."""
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
    validate_state(kind, state)
    return from_state_dict(state["sketch"])


def _state_dict_on_cpu(sketch: Sketch | SketchesByLayer) -> dict[str, Any]:
    # Lightning loads a sharded checkpoint's callbacks with no map_location.
    return sketch.clone().to("cpu")._state()


def validate_state(kind: str, state: Mapping[str, Any]) -> None:
    """Raise unless ``state`` is the ``state_dict`` of a callback of class ``kind``."""
    if (name := saved_class(state)) != kind:
        raise ValueError(f"The state is of a {name}, not a {kind}. Use from_state_dict.")
    for key, kinds in _TYPES.items():
        entry(state, key, kinds)


class SpawnHandoff:
    """Carries a callback's state from the workers of ``ddp_spawn`` or ``ddp_fork`` to the launcher.

    Lightning returns the weights to the launching process, but no callback's state. So the first
    worker leaves it in a private temporary file whose name only the launcher and its workers know.
    """

    def __init__(self) -> None:
        self._owner = os.getpid()
        self._path = Path(tempfile.gettempdir()) / f"torchsketch-{uuid.uuid4().hex}.pt"
        self._worker_has_looked = False
        weakref.finalize(self, _discard, self._path, self._owner)

    def __reduce__(self) -> tuple[Any, ...]:
        # Only a copy that is being pickled for a worker shares the file. `get_spawning_popen` is
        # how multiprocessing's own queues and locks tell.
        if get_spawning_popen() is None:
            return SpawnHandoff, ()
        return SpawnHandoff, (), vars(self)

    @property
    def in_worker(self) -> bool:
        return os.getpid() != self._owner

    def send(self, state: dict[str, Any]) -> None:
        """Leave a worker's ``state`` in the file, for the launcher."""
        descriptor, draft = tempfile.mkstemp(dir=self._path.parent)  # readable by this user only
        with os.fdopen(descriptor, "wb") as file:
            torch.save(state, file)
        os.replace(draft, self._path)

    def receive(self) -> dict[str, Any] | None:
        """The state that the workers of an earlier launch sent, unless it was received already."""
        # A worker looks only once, as it starts: the file must not rewind it during a run.
        looked, self._worker_has_looked = self._worker_has_looked, self.in_worker
        if looked or not self._path.exists():
            return None
        state = torch.load(self._path, map_location="cpu", weights_only=True)
        _discard(self._path, self._owner)
        return state


def _discard(path: Path, owner: int) -> None:
    """Delete the file, unless this process is only a worker of its ``owner``."""
    if os.getpid() == owner:
        path.unlink(missing_ok=True)
