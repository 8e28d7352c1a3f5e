"""Bring state back from the workers of ``ddp_spawn`` and ``ddp_fork``.

Lightning returns the weights to the launching process, but no callback's state. So the first
worker leaves it in a private temporary file whose name only the launcher and its workers know.
"""

import os
import tempfile
import uuid
import weakref
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any

import torch


class SpawnHandoff:
    def __init__(self) -> None:
        self._owner = os.getpid()
        self._path = Path(tempfile.gettempdir()) / f"torchsketch-{uuid.uuid4().hex}.pt"
        self._asked = False
        weakref.finalize(self, _discard, self._path, self._owner)

    def __reduce__(self) -> tuple[Any, ...]:
        # Only a copy on its way to a worker shares the file. Any other starts afresh.
        if get_spawning_popen() is None:
            return SpawnHandoff, ()
        return SpawnHandoff, (), vars(self)

    @property
    def in_worker(self) -> bool:
        return os.getpid() != self._owner

    def send(self, state: dict[str, Any]) -> None:
        descriptor, draft = tempfile.mkstemp(dir=self._path.parent)  # readable by this user only
        with os.fdopen(descriptor, "wb") as file:
            torch.save(state, file)
        os.replace(draft, self._path)

    def receive(self) -> dict[str, Any] | None:
        """What the workers of an earlier launch left, if the launcher has not taken it yet."""
        # A worker asks once, as it starts: the file must not rewind it in the middle of a run.
        asked, self._asked = self._asked, self.in_worker
        if asked or not self._path.exists():
            return None
        state = torch.load(self._path, map_location="cpu", weights_only=True)
        _discard(self._path, self._owner)
        return state


def _discard(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)
