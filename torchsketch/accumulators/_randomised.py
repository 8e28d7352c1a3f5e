"""The accumulators of the randomised sketches: signed sums of the rows, and a sample of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import from_host, to_fp64
from torchsketch.linalg._random import derive_key, generator
from torchsketch.linalg._rows import Rows
from torchsketch.linalg._sparse import SparseMatrix
from torchsketch.stream._accumulator import Product

# From the views, a generator and a (size, any) tensor of the wanted type: ΠX for each view.
Mix = Callable[[tuple[Rows, ...], np.random.Generator, Tensor], list[Tensor]]


@dataclass(frozen=True, eq=False)
class SignedSums(Product):
    """The random projections ΠX and ΠY of the rows, where E[ΠᵀΠ] = I."""

    SAVED: ClassVar = ("key", "sums")

    mix: Mix
    key: int
    sums: tuple[Tensor, ...]  # (size, width) each

    def add_rows(self, views: tuple[Rows, ...], decay: float) -> SignedSums:
        mixed = self.mix(views, generator(self.key), self.sums[0])
        pairs = zip(self.sums, mixed, strict=True)
        sums = tuple(new.add_(old, alpha=math.sqrt(decay)) for old, new in pairs)
        return replace(self, key=derive_key(self.key), sums=sums)

    def add_product(self, other: SignedSums) -> SignedSums:
        # Shards with one seed used one Π, and plain addition would keep the products between
        # their rows. New signs on one side give those products mean 0.
        key = derive_key(self.key, other.key)
        signs = _random_signs(generator(key), (len(self.sums[0]), 1), self.sums[0])
        pairs = zip(self.sums, other.sums, strict=True)
        return replace(self, key=derive_key(key), sums=tuple(a.addcmul(b, signs) for a, b in pairs))

    def block(self, name: str) -> Block:
        return Block(self.sums[0], self.sums[-1], None, 0.0, len(self.sums) == 1)


def projected(views: tuple[Rows, ...], draws: np.random.Generator, like: Tensor) -> list[Tensor]:
    """ΠX for each view, where Π has ``len(like)`` rows of random entries ±1/√len(like)."""
    signs = _random_signs(draws, (views[0].shape[0], len(like)), like) / math.sqrt(len(like))
    return [view.transposed_times(signs).T for view in views]


def hashed(views: tuple[Rows, ...], draws: np.random.Generator, like: Tensor) -> list[Tensor]:
    """ΠX for each view, where Π adds each row with a random sign to one of ``len(like)`` sums."""
    count = views[0].shape[0]
    buckets = draws.integers(len(like), size=count)
    mix = SparseMatrix.hashing(buckets, _sign_array(draws, (count,)), len(like), like)
    return [view.premultiply(mix) for view in views]


def _sign_array(draws: np.random.Generator, shape: tuple[int, ...]) -> npt.NDArray[Any]:
    """Random signs ±1, as an array."""
    return 2 * draws.integers(2, size=shape, dtype=np.int8) - 1


def _random_signs(draws: np.random.Generator, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Random signs ±1, with the device and the dtype of ``like``."""
    return from_host(_sign_array(draws, shape), like.device, like.dtype)


@dataclass(frozen=True, eq=False)
class Reservoirs(Product):
    """A sample of rows with replacement: each place holds row i with probability ‖xᵢ‖‖yᵢ‖/S.

    The rows are held at unit length.
    """

    SAVED: ClassVar = ("key", "samples", "mass")

    key: int
    samples: tuple[Tensor, ...]  # (size, width) each
    mass: Tensor  # S, in float64

    def add_rows(self, views: tuple[Rows, ...], decay: float) -> Reservoirs:
        norms = [view.norms() for view in views]
        masses = to_fp64(norms[0]) * to_fp64(norms[-1])
        mass = masses.sum()
        # In integers, because CUDA's running sum of floats differs from run to run.
        running = (masses / mass.where(mass > 0, 1) * 2.0**52).long().cumsum(0).double()
        picks = torch.searchsorted(running, self._uniform(self.key) * running[-1], right=True)
        picks = picks.clamp_max(len(running) - 1).to(norms[0].device)
        samples = tuple(
            view.select(picks, lengths.where(lengths > 0, 1).reciprocal()[picks])
            for view, lengths in zip(views, norms, strict=True)
        )
        aged, new = replace(self, mass=self.mass * decay), replace(self, samples=samples, mass=mass)
        return aged.add_product(new)

    def add_product(self, other: Reservoirs) -> Reservoirs:
        # The coins come from a new key, so they are independent of both sides' past draws.
        key, mass = derive_key(self.key, other.key), self.mass + other.mass
        swap = (self._uniform(key) * mass < other.mass)[:, None].to(self.samples[0].device)
        pairs = zip(self.samples, other.samples, strict=True)
        samples = tuple(new.where(swap, old) for old, new in pairs)
        return replace(self, key=derive_key(key), samples=samples, mass=mass)

    def block(self, name: str) -> Block:
        scale = (self.mass / len(self.samples[0])).sqrt().to(self.samples[0])
        rows = [samples * scale for samples in self.samples]
        return Block(rows[0], rows[-1], None, 0.0, len(rows) == 1)

    def _uniform(self, key: int) -> Tensor:
        """A uniform random number for each place in the sample."""
        draws = generator(key).random(len(self.samples[0]))
        return from_host(draws, self.mass.device, self.mass.dtype)
