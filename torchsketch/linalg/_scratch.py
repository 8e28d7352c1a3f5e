"""Memory for the large temporaries of a step, reused by each thread.

On a CPU the allocator gives such blocks back to the system, and faulting them in again costs as
much as centring the rows. Accelerators have a caching allocator already.
"""

import threading

import torch
from torch import Tensor

_LEAST_BYTES, _MOST_BYTES = 2**20, 2**25
_THREAD = threading.local()


def scratch_like(like: Tensor, slot: str | None) -> Tensor:
    """A contiguous tensor of any values. It is valid until this thread next asks for ``slot``."""
    if slot is None or like.device.type != "cpu" or not _LEAST_BYTES <= like.nbytes <= _MOST_BYTES:
        return like.new_empty(like.shape)
    held = getattr(_THREAD, slot, None)
    if held is None or held.dtype != like.dtype or len(held) < like.numel():
        with torch.inference_mode(False):  # or it could be written to in that mode alone
            held = like.new_empty(like.numel())
        setattr(_THREAD, slot, held)
    return held[: like.numel()].view(like.shape)
