"""Keep the caller's precision, autograd and device settings out of our arithmetic."""

import contextlib
import threading
import weakref
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

HOST = torch.device("cpu")
_NO_FLOAT64 = ("mps",)
_MPS_VERSION = "2.13"  # it has MPS kernels for `cholesky_ex` and `embedding_bag`, which 2.5 lacks

Floats = npt.NDArray[np.float64]
Integers = npt.NDArray[np.int64]
Scalar = float | Tensor  # a tensor if it was computed on the device and has not been read

# The matmul switches belong to the process, so they are restored only when no thread needs them.
_switch_lock = threading.RLock()
_switch_restorers = contextlib.ExitStack()
# Each open `full_precision`. One whose exit was interrupted drops out when it is collected.
_switch_users: weakref.WeakSet[contextlib.ExitStack] = weakref.WeakSet()


def float64_device(device: torch.device) -> torch.device:
    """Where float64 work for ``device`` runs: MPS has no float64."""
    return HOST if device.type in _NO_FLOAT64 else device


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that has no float64."""
    return torch.float64 if float64_device(device) == device else torch.float32


def to_fp64(tensor: Tensor) -> Tensor:
    """``tensor`` in float64, moved to the host if its device has no float64."""
    return (tensor if tensor.is_cpu else tensor.to(float64_device(tensor.device))).double()


def at_least_float32(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def convert(tensor: Tensor, device: torch.device | None, dtype: torch.dtype | None) -> Tensor:
    """Move and cast ``tensor``, in the order that makes no float64 on a device without it."""
    if tensor.dtype == dtype and tensor.device == device:
        return tensor
    if dtype == torch.float64:
        return tensor.to(device=device).to(dtype)
    return tensor.to(dtype=dtype).to(device=device)


def cast_like(tensor: Tensor, like: Tensor) -> Tensor:
    """``tensor`` with the device and the dtype of ``like``."""
    return convert(tensor, like.device, like.dtype)


def copy_to(tensor: Tensor, device: torch.device | None, dtype: torch.dtype | None) -> Tensor:
    """A copy of ``tensor`` on that device and in that dtype, even if it is there already."""
    result = convert(tensor, device, dtype)
    return result.clone() if result is tensor else result


def to_host(tensor: Tensor) -> npt.NDArray[Any]:
    """``tensor`` as a NumPy array. It waits for the tensor's device."""
    return tensor.cpu().numpy()


def read_together(tensors: Sequence[Tensor]) -> list[Floats]:
    """Copy ``tensors`` to the host, flattened and in float64, with one device synchronisation."""
    if not tensors:
        return []
    joined = to_host(torch.cat([to_fp64(tensor).flatten() for tensor in tensors]))
    ends = [0, *accumulate(tensor.numel() for tensor in tensors)]
    return [joined[start:stop] for start, stop in pairwise(ends)]


def from_host(array: npt.NDArray[Any], device: torch.device, dtype: torch.dtype) -> Tensor:
    """Send ``array`` to ``device``, without waiting where that is safe.

    CUDA stages the bytes before it returns. MPS may read them after the array is gone.
    """
    return torch.from_numpy(array).to(dtype).to(device, non_blocking=device.type == "cuda")


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """While open, compute with no autograd, inference mode or autocast, and no TF32 or bfloat16."""
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for kind in {device.type, HOST.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        stack.callback(_release_switches, stack)
        with _switch_lock:
            _switch_users.add(stack)
            _raise_matmul_precision(_switch_restorers)
        try:
            yield
        except NotImplementedError as error:
            if "MPS" not in str(error):
                raise
            raise NotImplementedError(
                f"torch {torch.__version__} lacks an MPS kernel that this sketch needs. Upgrade to "
                f"torch {_MPS_VERSION} or later, or build the sketch with device='cpu'."
            ) from error


def _release_switches(user: contextlib.ExitStack) -> None:
    """Drop one ``user`` of the matmul precision switches, and restore them after the last."""
    with _switch_lock:
        _switch_users.discard(user)
        if not _switch_users:
            _switch_restorers.close()


def _raise_matmul_precision(stack: contextlib.ExitStack) -> None:
    """Turn off TF32 and bfloat16 matmuls until ``stack`` closes.

    PyTorch has one old switch and, from 2.9, a new switch per backend. The old one writes the new
    ones, and its getter raises while one of those asks for less precision than it does. So it is
    read last, and restored first.
    """
    owners = (torch.backends.cuda, torch.backends.mkldnn)
    backends: list[Any] = [getattr(owner, "matmul", None) for owner in owners]
    switches = [(b, b.fp32_precision) for b in backends if hasattr(b, "fp32_precision")]
    if any(value not in ("none", "ieee") for _, value in switches):
        for backend, value in switches:
            stack.callback(_restore_switch, backend, value)
            backend.fp32_precision = "ieee"
    if (old := torch.get_float32_matmul_precision()) != "highest":
        for backend, value in switches:
            stack.callback(_restore_switch, backend, value)
        stack.callback(torch.set_float32_matmul_precision, old)
        torch.set_float32_matmul_precision("highest")


def _restore_switch(backend: Any, value: str) -> None:
    """Set a backend's ``fp32_precision`` back to ``value``."""
    # A switch set to "none" reports its parent's value. Keep it inheriting if it was.
    backend.fp32_precision = "none"
    if backend.fp32_precision != value:
        backend.fp32_precision = value
