"""Counter-based randomness: a generator's whole state is one integer, its key."""

import hashlib

import numpy as np
import numpy.typing as npt


def derive(*parts: int | str) -> int:
    """A 63-bit key, unrelated to the keys among ``parts``."""
    digest = hashlib.blake2b(" ".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(key: int) -> np.random.Generator:
    """Draws are made on the host, so they are the same for every device."""
    return np.random.Generator(np.random.PCG64(key))


def words(key: int, count: int) -> npt.NDArray[np.uint32]:
    """Random words that are the same in every version of NumPy, so a saved format may use them."""
    return np.frombuffer(hashlib.shake_128(key.to_bytes(8, "little")).digest(4 * count), "<u4")
