"""oneDNN's float32 matmul, for CPUs on which PyTorch's own leaves AVX-512 unused.

The operator is the one that ``torch.compile`` calls for linear layers. It is no public interface,
so it is used only once it has given a right answer, and everything works without it.
"""

from functools import cache

import torch
from torch import Tensor

_LEAST_WORK = 2**22  # multiply-adds, below which its set-up costs more than it saves


def is_usable(dtype: torch.dtype, device: torch.device) -> bool:
    wanted = device.type == "cpu" and dtype == torch.float32
    return wanted and bool(torch.backends.mkldnn.enabled) and _works()


def times_transposed(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b.T``."""
    packed = b.is_contiguous() or b.T.is_contiguous()
    if packed and a.numel() * len(b) >= _LEAST_WORK and is_usable(a.dtype, a.device):
        return _linear(a, b)
    return a @ b.T


def _linear(a: Tensor, b: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise.default(a, b, None, "none", [], "")


@cache
def _works() -> bool:
    if torch.backends.cpu.get_cpu_capability() != "AVX512":
        return False
    # Small integers, whose products are exact.
    a = torch.arange(35.0, dtype=torch.float32, device="cpu").view(5, 7)
    try:
        layouts = a[1:], a[1:].T.contiguous().T
        return all(torch.equal(_linear(a, b), (a[:, None] * b).sum(2)) for b in layouts)
    except (AttributeError, RuntimeError, TypeError):
        return False
