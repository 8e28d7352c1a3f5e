"""Collectives on sketches: a merge up a binary tree, a broadcast and a gather."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import pad

from torchsketch.linalg._precision import HOST

if TYPE_CHECKING:
    from typing_extensions import Self


class Mergeable(Protocol):
    """What the collectives need of a sketch, or of a tracker's sketches of many layers."""

    @property
    def device(self) -> torch.device | None: ...

    @property
    def n_samples(self) -> int: ...

    @property
    def _saved_class(self) -> str: ...

    def clone(self) -> Self: ...

    def reset(self) -> Self: ...

    def merge(self, other: Any) -> Self: ...

    def to(self, *args: Any) -> Self: ...

    def load_state_dict(self, state: Mapping[str, Any]) -> Self: ...

    def _state(self) -> dict[str, Any]: ...

    def _from_state(self, state: Mapping[str, Any]) -> Self: ...

    def _mark_resumed(self, *, replicated: bool = False) -> None: ...

    def _check_all(self) -> None: ...


S = TypeVar("S", bound=Mergeable)

# A sketch's state and the kind of device that it was on, or the reason why some rank has none.
_Message = tuple[dict[str, Any], str | None] | str


# Some backends write to their buffers from another thread, which an inference tensor refuses.
@torch.inference_mode(False)
def tree_merge(sketch: S, group: dist.ProcessGroup | None, failure: str | None) -> S:
    """Merge all ranks' sketches up a binary tree, and give each rank the result.

    If any rank passes a ``failure`` message, all of them raise it as a RuntimeError.
    """
    channel = Channel(group, sketch.device)
    channel.gather(None)
    return channel.tree_merge(sketch, failure)


@torch.inference_mode(False)
def broadcast(sketch: S, group: dist.ProcessGroup | None) -> S:
    """A copy of the first rank's sketch, on every rank."""
    channel = Channel(group, sketch.device)
    return _sketch_from(channel.broadcast((sketch._state(), _device_type(sketch))), sketch, channel)


@torch.inference_mode(False)
def gather(value: Any, group: dist.ProcessGroup | None) -> list[Any]:
    """Gather every rank's ``value``, made of tensors and primitives, on the CPU of every rank."""
    return Channel(group, None).gather(value)


def world_size(group: dist.ProcessGroup | None) -> int:
    """The number of ranks in ``group``, or 1 if there is no process group."""
    if not (dist.is_available() and dist.is_initialized()):
        return 1
    if dist.get_rank(group) < 0:
        raise ValueError("This rank is not in the group. Call from the group's members only.")
    return dist.get_world_size(group)


def _merge_received(
    total: Mergeable, message: _Message, rank: int, failure: str | None
) -> str | None:
    """Merge a received sketch into ``total``, and return the first failure so far, if any.

    A rank that raised alone would leave the others waiting in a collective.
    """
    if failure is not None:
        return failure
    if isinstance(message, str):
        return message
    try:
        state = message[0]
        if state["class"] != total._saved_class:
            raise TypeError(f"it is a {state['class']}, not a {total._saved_class}.")
        total.merge(total._from_state(state))
    except Exception as error:
        return f"The sketch from rank {rank} could not be merged: {error}"
    return None


def _device_type(sketch: Mergeable) -> str | None:
    return None if sketch.device is None else sketch.device.type


def _sketch_from(message: _Message, like: S, channel: Channel) -> S:
    """Rebuild the sketch in ``message`` on this rank's device, or raise the failure it carries."""
    if isinstance(message, str):
        raise RuntimeError(message)
    state, kind = message
    sketch, device = like._from_state(state), like.device
    if device is None and kind is not None and kind != HOST.type:
        device = channel.own_device(kind)  # a rank with no rows follows the others
    sketch._mark_resumed(replicated=channel.world_size == dist.get_world_size())
    return sketch if device is None else sketch.to(device)


class Channel:
    """Sends messages between ranks as bytes of any length, which load with ``weights_only``."""

    def __init__(self, group: dist.ProcessGroup | None, preferred: torch.device | None) -> None:
        self.group, self._preferred = group, preferred
        self.rank, self.world_size = dist.get_rank(group), dist.get_world_size(group)
        # Such as "cpu:gloo,cuda:nccl". `get_backend` says "undefined" if the user named none.
        kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
        self.device = HOST if HOST.type in kinds else self.own_device(kinds[0])

    def own_device(self, kind: str) -> torch.device:
        """This rank's device of that kind: the group's, else the sketch's, else the current."""
        bound = getattr(self.group or dist.group.WORLD, "bound_device_id", None)
        known = (one for one in (bound, self._preferred) if one is not None and one.type == kind)
        return next(known, torch.device(kind))

    def tree_merge(self, sketch: S, failure: str | None) -> S:
        """The merge of :func:`tree_merge`. Gather first: NCCL needs all ranks in its first call."""
        if failure is not None:
            failure = f"Rank {self.rank} failed: {failure}"
        total, kind, distance = sketch.clone(), _device_type(sketch), 1
        while distance < self.world_size and self.rank % (2 * distance) == 0:
            if (partner := self.rank + distance) < self.world_size:
                received = self.receive(partner)
                failure = _merge_received(total, received, partner, failure)
                kind = kind or (None if isinstance(received, str) else received[1])
            distance *= 2
        message = failure if failure is not None else (total._state(), kind)
        if self.rank:
            self.send(message, self.rank - distance)
        return _sketch_from(self.broadcast(message), sketch, self)

    def send(self, message: _Message, rank: int) -> None:
        for tensor in self._encode(message):
            self._exchange(dist.isend, tensor, rank)

    def receive(self, rank: int) -> _Message:
        length = self._empty_tensor(1, torch.int64)
        self._exchange(dist.irecv, length, rank)
        data = self._empty_tensor(int(length), torch.uint8)
        self._exchange(dist.irecv, data, rank)
        return _decode_message(data)

    def broadcast(self, message: _Message) -> _Message:
        """Rank 0's ``message``, on every rank."""
        if self.rank == 0:
            length, data = self._encode(message)
        else:
            length = self._empty_tensor(1, torch.int64)
        dist.broadcast(length, self._global_rank(0), self.group)
        if self.rank:
            data = self._empty_tensor(int(length), torch.uint8)
        dist.broadcast(data, self._global_rank(0), self.group)
        return _decode_message(data)

    def gather(self, value: Any) -> list[Any]:
        length, data = self._encode(value)
        lengths = [torch.empty_like(length) for _ in range(self.world_size)]
        dist.all_gather(lengths, length, self.group)
        sizes = torch.cat(lengths).tolist()
        shares = [self._empty_tensor(max(sizes), torch.uint8) for _ in sizes]
        dist.all_gather(shares, pad(data, (0, max(sizes) - len(data))), self.group)
        return [_decode_message(share[:size]) for share, size in zip(shares, sizes, strict=True)]

    def _exchange(self, operation: Callable[..., Any], tensor: Tensor, rank: int) -> None:
        """Send or receive as a batch of one: NCCL serialises a group's plain sends and receives."""
        batch = [dist.P2POp(operation, tensor, self._global_rank(rank), self.group)]
        for request in dist.batch_isend_irecv(batch):
            request.wait()

    def _global_rank(self, rank: int) -> int:
        return rank if self.group is None else dist.get_global_rank(self.group, rank)

    def _empty_tensor(self, length: int, dtype: torch.dtype) -> Tensor:
        return torch.empty(length, dtype=dtype, device=self.device)

    def _encode(self, message: object) -> tuple[Tensor, Tensor]:
        """Serialise ``message``, as a tensor with its length and a tensor of its bytes."""
        buffer = io.BytesIO()
        torch.save(message, buffer)
        data = torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8).to(self.device, copy=True)
        return self._empty_tensor(1, torch.int64).fill_(len(data)), data


def _decode_message(data: Tensor) -> Any:
    return torch.load(io.BytesIO(data.cpu().numpy().data), map_location=HOST, weights_only=True)
