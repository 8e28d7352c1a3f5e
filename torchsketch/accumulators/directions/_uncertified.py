"""FD and COD with ``certify=False``, by exploring steps that are never judged or done again.

An exploring step is one step of subspace iteration, with no bound of what it loses. It starts from
the kept directions and a few random mixtures of what the fresh rows have outside them, and keeps
the strongest directions that it finds. The new estimate is an orthogonal projection of the old one
plus the fresh rows' product, so a view's own block is never overestimated.

The tensors of that step have a leading axis of sketches, which do not affect each other.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from torchsketch.accumulators.directions._accumulator import Directions, Views
from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import cast_like, read_together, to_fp64
from torchsketch.linalg._random import uniforms
from torchsketch.linalg._rows import DenseRows
from torchsketch.linalg._solvers import eigh, orthonormal_rows, whitening_factor
from torchsketch.linalg._stack import Stack, by_sketch, by_view, groups
from torchsketch.stream._accumulator import Layout

if TYPE_CHECKING:
    from typing_extensions import Self

# The random mixtures in a step, beyond those that stand in for directions not found yet. With none,
# a direction that starts late leaves five times the best error, and a huge row sixteen times.
EXPLORERS = 8
# A row's weight in the mixtures is at most this multiple of the mean. It is a round number, and
# without it a huge row leaves nothing of the others in float32.
_HEAVIEST = 3


@dataclass(frozen=True, eq=False)
class Uncertified(Directions):
    """FD or COD by exploring steps, with no bound. Merges and sparse rows still use the shrink."""

    @classmethod
    def empty(cls, name: str, layout: Layout, settings: Mapping[str, Any]) -> Self:
        return super().empty(name, layout, {**settings, "shrink": "none"})

    @classmethod
    def step_all(cls, members: Sequence[Self], views: Sequence[Views], decay: float) -> list[Self]:
        """Scale each member by ``decay``, and add its ``views`` by an exploring step."""
        after, stacks = list(members), groups(map(cls._stack_key, members, views))
        found = []
        for stack in stacks:
            kept = by_view([members[index]._decay(decay).kept for index in stack])
            fresh = by_view([cast("tuple[DenseRows, ...]", views[index]) for index in stack])
            found.append(explore(kept, fresh, *members[stack[0]]._start_counts()))
        spectra = read_together([values for _, values in found])
        for stack, (kept_rows, _), spectrum in zip(stacks, found, spectra, strict=True):
            values = torch.from_numpy(spectrum).view(len(stack), -1)
            for index, rows, own in zip(stack, by_sketch(kept_rows), values, strict=True):
                after[index] = replace(members[index], kept=rows, values=own, filled=len(own))
        for index in set(range(len(after))).difference(*stacks):
            after[index] = members[index].add_rows(views[index], decay).compact()
        return after

    def block(self, name: str) -> Block:
        block = super().block(name)
        return replace(block, error_bound=None, failure_probability=0.0, is_projection=True)

    def _stack_key(self, views: Views) -> Hashable:
        """A key shared by sketches that can explore together, or None for sparse rows."""
        if not all(isinstance(view, DenseRows) for view in views):
            return None
        return self.size, self._start_counts(), *(view.shape for view in views)

    def _start_counts(self) -> tuple[int, int]:
        """How many kept rows and how many random mixtures the next step starts from.

        A mixture takes the place of each row that holds only rounding, so a rank that fits the size
        is found in full. Rows that have no spectrum yet all count, but may not be independent.
        """
        if not (values := self.values.numpy()).any():
            return self.filled, self.size + EXPLORERS
        # The eigenproblem has the squares of the rows' lengths for FD, and of the values for COD.
        level = max((16 * self._eps) ** 2, 64 * torch.finfo(torch.float64).eps)
        rank = int((values > level ** (1 / len(self.kept)) * values[0]).sum())
        return rank, self.size + EXPLORERS - rank


def empty_directions(name: str, layout: Layout, settings: Mapping[str, Any]) -> Directions:
    """An empty FD or COD accumulator of the block ``name``, certified if ``settings`` say so."""
    kind = Directions if settings.get("certify", True) else Uncertified
    return kind.empty(name, layout, settings)


def explore(
    kept: Sequence[Stack], fresh: Sequence[Stack], known: int, count: int
) -> tuple[list[Stack], Tensor]:
    """Take one step of subspace iteration. Returns each view's kept rows, and the float64 values.

    It starts from the first ``known`` of the ``kept`` rows, since the others hold only rounding,
    and from ``count`` random mixtures.
    """
    size, like = len(kept[0].like), kept[0].like
    scores = _start_scores(kept[-1], fresh[-1], known, count)

    def combine(view: int, mix: Tensor) -> Stack:
        """Multiply ``mix`` by the view's kept rows stacked above its fresh ones."""
        return fresh[view].mixed(mix[..., size:], plus=kept[view].mixed(mix[..., :size]))

    if len(kept) == 1:
        projected = combine(0, orthonormal_rows(scores))
        values, rotation = eigh(to_fp64(projected.gram))
        return [projected.mixed(cast_like(rotation[..., :size].mT, like))], values[:, :size]

    # With an orthonormal Q for the start's image under C = XᵀY, the estimate is QᵀQ·C.
    basis = Stack.of(orthonormal_rows(combine(0, _unit_rows(scores)[0]).tensor))
    mix, lengths = _unit_rows(torch.cat([basis.inner(kept[0]), basis.inner(fresh[0])], dim=2))
    image, tiny = combine(1, mix), torch.finfo(like.dtype).tiny
    # The values' squares could overflow even float64, so the eigenproblem is scaled.
    scale = (lengths := to_fp64(lengths)).amax(1, keepdim=True)
    relative = lengths / scale
    squares, vectors = eigh(to_fp64(image.gram) * relative * relative.mT)
    squares, rotation = squares[:, :size], vectors[..., :size].mT
    values = squares.sqrt() * scale[:, 0]
    roots = values.maximum(values[:, :1] * torch.finfo(like.dtype).eps).clamp_min_(tiny).sqrt_()
    left, right = rotation * roots[..., None], rotation * lengths.mT / roots[..., None]
    return [basis.mixed(cast_like(left, like)), image.mixed(cast_like(right, like))], values


def _start_scores(kept: Stack, fresh: Stack, known: int, count: int) -> Tensor:
    """The products of the starting directions with the kept rows and then the fresh ones."""
    like, n_rows = kept.like, len(fresh.like)
    tiny = torch.finfo(like.dtype).tiny
    own = torch.cat([kept.gram, kept.inner(fresh)], dim=2)[:, :known]
    whitening = cast_like(whitening_factor(to_fp64(own[..., :known]), like), like)
    own = torch.bmm(whitening, own)  # of an orthonormal basis of the known directions
    inside, squares = own[..., -n_rows:], fresh.squares()
    # The floor is the rounding of the difference, so no row with a tiny residual is left out.
    outside = (squares - inside.square().sum(1)).maximum(squares * torch.finfo(like.dtype).eps)
    lengths = outside.sqrt_()
    weights = (lengths / lengths.mean(1, keepdim=True).clamp_min_(tiny)).clamp_max_(_HEAVIEST)

    draws = uniforms(0, count * n_rows, like.device).view(count, n_rows).sub_(0.5)
    mix = draws.to(like.dtype) * weights[:, None] / n_rows**0.5
    back = torch.nn.functional.pad(mix @ inside.mT @ -whitening, (0, len(like) - known))
    explorers = Stack.of(orthonormal_rows(fresh.mixed(mix, plus=kept.mixed(back)).tensor))
    return torch.cat([own, torch.cat([explorers.inner(kept), explorers.inner(fresh)], dim=2)], 1)


def _unit_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Scale ``rows`` to unit length. Also returns their lengths, raised so that none is 0."""
    lengths = torch.linalg.vector_norm(rows, dim=2, keepdim=True)
    lengths = lengths.clamp_min_(torch.finfo(rows.dtype).tiny ** 0.5)
    return rows / lengths, lengths
