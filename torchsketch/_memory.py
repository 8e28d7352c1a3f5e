"""Refuse an allocation that cannot fit, before the system swaps or kills the process."""

import contextlib
import math
import os
import sys
from pathlib import Path

import torch

LIMIT_VARIABLE = "TORCHSKETCH_MAX_BYTES"
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(
    nbytes: int, device: torch.device, what: str, remedy: str, *, share: float = 0.5
) -> None:
    """Raise MemoryError if ``nbytes`` exceed the user's limit, or else this ``share`` of memory."""
    if nbytes < 2**24 and LIMIT_VARIABLE not in os.environ:
        return  # not worth asking the system
    limit = _limit(device, share)
    if nbytes > limit:
        raise MemoryError(
            f"{what} needs {nbytes:,} bytes ({nbytes / 2**30:,.1f} GiB), over the limit of "
            f"{limit:,.0f} bytes on {device}. {remedy} To raise the limit, set the environment "
            f"variable {LIMIT_VARIABLE} to a number of bytes."
        )


def _limit(device: torch.device, share: float) -> float:
    """The user's limit, or else a ``share`` of what the process can have on ``device``."""
    setting = os.environ.get(LIMIT_VARIABLE)
    if setting:
        with contextlib.suppress(ValueError):
            if float(setting) > 0:
                return float(setting)
        raise ValueError(f"{LIMIT_VARIABLE} must be a number of bytes, like 8e9, got {setting!r}.")
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory * share
    return _host_memory() * share


def _host_memory() -> float:
    """The bytes that this process may use: the least of RAM, its rlimits and its container's."""
    caps = [math.inf]
    if sys.platform != "win32":
        import resource

        caps.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                caps.append(cap)
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # no such file, or it says "max"
            caps.append(int(Path(path).read_text()))
    return min(caps)
