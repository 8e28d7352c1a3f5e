"""oneDNN's float32 matmul, for CPUs on which PyTorch's own leaves AVX-512 unused.

The operator is the one that ``torch.compile`` calls for linear layers. It is no public interface,
so it is used only once it has given a right answer, and everything works without it.
"""

from functools import cache

import torch
from torch import Tensor

_LEAST_WORK = 2**22  # multiply-adds, below which its set-up costs more than it saves


def is_usable(dtype: torch.dtype, device: torch.device) -> bool:
    return _works(dtype, device) and bool(torch.backends.mkldnn.enabled)


def times_transposed(a: Tensor, b: Tensor, plus: Tensor | None = None) -> Tensor:
    """``a @ b.T + plus``. It packs ``b`` anew in each call, so that is best the smaller."""
    large = a.numel() * b.shape[0] >= _LEAST_WORK
    if large and (b.is_contiguous() or b.T.is_contiguous()) and is_usable(a.dtype, a.device):
        return _linear(a, b, plus)
    return a @ b.T if plus is None else (a @ b.T).add_(plus)


def _linear(a: Tensor, b: Tensor, plus: Tensor | None = None) -> Tensor:
    operator = torch.ops.mkldnn._linear_pointwise
    if plus is None:
        return operator.default(a, b, None, "none", [], "")
    return operator.binary(a, plus.contiguous(), b, None, "add")


@cache
def _works(dtype: torch.dtype, device: torch.device) -> bool:
    if (device.type, dtype) != ("cpu", torch.float32):
        return False
    if torch.backends.cpu.get_cpu_capability() != "AVX512":
        return False
    # Small integers, whose products are exact.
    a = torch.arange(35.0, dtype=dtype, device=device).view(5, 7)
    product = (a[:, None] * a[1:]).sum(2)
    try:
        return all(
            torch.equal(_linear(a, b), product) and torch.equal(_linear(a, b, product), 2 * product)
            for b in (a[1:], a[1:].T.contiguous().T)
        )
    except (AttributeError, RuntimeError, TypeError):
        return False
