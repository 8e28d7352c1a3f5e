"""A saved state as one tensor of bytes, since a module's state is expected to be tensors."""

import io
from typing import Any

import torch
from torch import Tensor

from torchsketch import _format
from torchsketch.linalg._precision import HOST


class _BlobTensor(Tensor):
    """A tensor that torch.distributed.checkpoint saves whole, as it does other objects.

    It loads an ordinary tensor only into one of the saved length, which a fresh metric cannot know.
    Operations and pickles give ordinary tensors.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __create_write_items__(self, name: str, _: object) -> list[Any]:
        """Tell torch.distributed.checkpoint to write this tensor as one blob."""
        from torch.distributed.checkpoint.metadata import MetadataIndex
        from torch.distributed.checkpoint.planner import WriteItem, WriteItemType

        return [WriteItem(MetadataIndex(name), WriteItemType.BYTE_IO)]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone().as_subclass(_BlobTensor)


def state_to_tensor(state: dict[str, Any]) -> Tensor:
    torch.save(state, buffer := io.BytesIO())
    return torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8).clone().as_subclass(_BlobTensor)


def state_from_bytes(raw: bytes, key: str) -> Any:
    """Load the bytes of :func:`state_to_tensor`. ``key`` names them in the error if damaged."""
    try:
        return torch.load(io.BytesIO(raw), HOST, weights_only=True)
    except Exception as error:  # which one depends on where the bytes end
        _format.damaged(key, f"cannot be read ({error})")
