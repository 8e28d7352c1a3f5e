"""Norm-product row sampling with independent reservoirs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import from_host, to_fp64
from torchsketch.linalg._random import derive_key, generator
from torchsketch.linalg._rows import Rows
from torchsketch.stream._accumulator import Product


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
