"""Counter-based randomness: a generator's whole state is one integer, its key."""

import hashlib

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor


def derive_key(*parts: int | str) -> int:
    """Hash ``parts`` into a new 63-bit key, which is unrelated to any keys among them."""
    digest = hashlib.blake2b(" ".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(key: int) -> np.random.Generator:
    """A NumPy generator seeded by ``key``. It draws on the host, so every device gets the same."""
    return np.random.Generator(np.random.PCG64(key))


def uniforms(key: int, count: int, device: torch.device) -> Tensor:
    """Draws from [0, 1) in float32 that are made on ``device``, and are the same on every one.

    They are the outputs of SplitMix64 (Steele, Lea and Flood, 2014), in wrapping signed integers.
    """
    state = torch.arange(1, count + 1, device=device).mul_(0x9E3779B97F4A7C15 - 2**64).add_(key)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> shift) & (2 ** (64 - shift) - 1)).mul_(factor - 2**64)
    return ((state >> 40) & (2**24 - 1)).to(torch.float32).div_(2**24)


def words(key: int, count: int) -> npt.NDArray[np.uint32]:
    """Random words that are the same in every version of NumPy, so a saved format may use them."""
    return np.frombuffer(hashlib.shake_128(key.to_bytes(8, "little")).digest(4 * count), "<u4")
