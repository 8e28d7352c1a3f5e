"""Collectives on sketches: a merge up a binary tree, and a broadcast."""

from __future__ import annotations

import io
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsketch.linalg._precision import HOST
from torchsketch.stream._sketch import S, Sketch, sketch_from_state

# A sketch's state, or the reason why some rank has none to give.
_Message = dict[str, Any] | str


def merged(sketch: S, group: dist.ProcessGroup | None, failure: str | None) -> S:
    """The merge over several ranks. A ``failure`` on any rank is raised on all of them."""
    channel = _Channel(group)
    if failure is not None:
        failure = f"Rank {channel.rank} failed: {failure}"
    total, distance = sketch.clone(), 1
    while distance < channel.world_size and channel.rank % (2 * distance) == 0:
        if (partner := channel.rank + distance) < channel.world_size:
            failure = _take_in(total, channel.receive(partner), partner, failure)
        distance *= 2
    message = failure if failure is not None else total.state_dict()
    if channel.rank:
        channel.send(message, channel.rank - distance)
    return _opened(channel.broadcast(message), sketch)


def broadcast(sketch: S, group: dist.ProcessGroup | None) -> S:
    """A copy of the first rank's sketch, on every rank."""
    return _opened(_Channel(group).broadcast(sketch.state_dict()), sketch)


def world_size(group: dist.ProcessGroup | None) -> int:
    if not (dist.is_available() and dist.is_initialized()):
        return 1
    if dist.get_rank(group) < 0:
        raise ValueError("This rank is not in the group. Call from the group's members only.")
    return dist.get_world_size(group)


def _take_in(total: Sketch, message: _Message, rank: int, failure: str | None) -> str | None:
    """Merge ``message`` in and return the first failure. Raising would leave the others waiting."""
    if failure is not None:
        return failure
    if isinstance(message, str):
        return message
    try:
        if message["class"] != type(total).__name__:
            raise TypeError(f"it is a {message['class']}, not a {type(total).__name__}.")
        total.merge(sketch_from_state(type(total), message))
    except Exception as error:
        return f"The sketch from rank {rank} could not be merged: {error}"
    return None


def _opened(message: _Message, like: S) -> S:
    if isinstance(message, str):
        raise RuntimeError(message)
    sketch = sketch_from_state(type(like), message)
    return sketch if like.device is None else sketch.to(like.device)


class _Channel:
    """Messages as bytes, since sizes differ between ranks and nothing received is unpickled."""

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self.group = group
        self.rank, self.world_size = dist.get_rank(group), dist.get_world_size(group)
        self.device = HOST
        if "gloo" not in (backend := str(dist.get_backend(group))) and "nccl" in backend:
            self.device = torch.device("cuda", torch.cuda.current_device())

    def send(self, message: _Message, rank: int) -> None:
        for tensor in self._encoded(message):
            dist.send(tensor, self._global(rank), self.group)

    def receive(self, rank: int) -> _Message:
        length = self._blank(1, torch.int64)
        dist.recv(length, self._global(rank), self.group)
        data = self._blank(int(length), torch.uint8)
        dist.recv(data, self._global(rank), self.group)
        return _decoded(data)

    def broadcast(self, message: _Message) -> _Message:
        if self.rank == 0:
            length, data = self._encoded(message)
        else:
            length = self._blank(1, torch.int64)
        dist.broadcast(length, self._global(0), self.group)
        if self.rank:
            data = self._blank(int(length), torch.uint8)
        dist.broadcast(data, self._global(0), self.group)
        return _decoded(data)

    def _global(self, rank: int) -> int:
        return rank if self.group is None else dist.get_global_rank(self.group, rank)

    def _blank(self, length: int, dtype: torch.dtype) -> Tensor:
        return torch.empty(length, dtype=dtype, device=self.device)

    def _encoded(self, message: _Message) -> tuple[Tensor, Tensor]:
        buffer = io.BytesIO()
        torch.save(message, buffer)
        data = torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8).to(self.device, copy=True)
        return self._blank(1, torch.int64).fill_(len(data)), data


def _decoded(data: Tensor) -> _Message:
    return torch.load(io.BytesIO(data.cpu().numpy().data), map_location=HOST, weights_only=True)
