"""The tail: a CountSketch of the rows, which keeps the weak directions that FD and COD drop."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsketch._memory import require_memory
from torchsketch.accumulators._hashing import BLOCK, BLOCKS, BUCKETS, Folding, RowHash
from torchsketch.linalg._precision import to_fp64, widest_dtype
from torchsketch.linalg._products import times_transposed
from torchsketch.linalg._random import derive_key
from torchsketch.linalg._rows import DenseRows, Rows
from torchsketch.linalg._solvers import identity, lower_inverse
from torchsketch.linalg._stack import Stack, groups
from torchsketch.stream._accumulator import Accumulator, Layout, Merge, Step

_SPARSE_ROWS = 1024  # expanded at a time, so that the temporary is no larger than the buckets

# In float32 a view takes 16 MiB at most. With several views, 2 MiB of that are for the kept rows.
_ALONE, _TOGETHER = Folding(4096, (2039, 2053)), Folding(3584, (1787, 1789))
_KEPT_ENTRIES = 2**19


@dataclass(frozen=True, eq=False)
class Tail(Accumulator):
    """A CountSketch of the rows.

    The strongest directions would make most of the noise in a similarity. So several views first
    rotate those into a few rows that are kept whole.
    """

    SAVED: ClassVar = ("key", "count", "kept", "buckets", "scales", "diagonal")
    OPTIONAL: ClassVar = True

    widths: tuple[int, ...]
    key: int
    count: int  # of the rows that were hashed
    kept: tuple[Tensor, ...]
    buckets: tuple[tuple[Tensor, ...], ...]  # by view and block, so that a step copies only some
    scales: tuple[float, ...]  # each block's pending decay, applied when it next gets rows
    diagonal: Tensor  # Σ‖x‖²‖y‖² over the hashed rows, for each two views, in float64

    @classmethod
    def empty(cls, layout: Layout, seed: int) -> Tail:
        widths = layout.widths
        folding = _ALONE if len(widths) == 1 else _TOGETHER
        n_kept = 0 if len(widths) == 1 else min(8 * len(widths), 32, _KEPT_ENTRIES // max(widths))
        nbytes = 2 * BUCKETS * sum(map(folding.columns, widths)) * layout.dtype.itemsize
        what = f"The hashed rows of {len(widths)} views"
        require_memory(nbytes, layout.device, what, "Use fewer views.")
        return cls(
            widths,
            derive_key(seed, "tail"),
            0,
            tuple(layout.zeros(n_kept, width) for width in widths),
            tuple((layout.zeros(BLOCK, folding.columns(width)),) * BLOCKS for width in widths),
            (1.0,) * BLOCKS,
            to_fp64(layout.zeros(len(widths), len(widths))),
        )

    def update(self, step: Step) -> Tail:
        return self._add_rows(step.rows, step.decay)

    @classmethod
    def update_all(cls, members: Sequence[Tail], steps: Sequence[Step]) -> Sequence[Tail]:
        """Update each tail. On an accelerator, those of one view and one hash are batched."""
        after: dict[int, Tail] = {}
        for group in groups((one.widths, one.key, one.count, one.scales) for one in members):
            rows = [one for i in group for one in steps[i].rows if isinstance(one, DenseRows)]
            alike = 1 < len(group) == len(rows) and len(members[group[0]].widths) == 1
            if alike and not rows[0].matrix.is_cpu:
                tails = _hash_stack([members[i] for i in group], Stack(rows), steps[0].decay)
                after |= zip(group, tails, strict=True)
        return [after.get(i) or one.update(steps[i]) for i, one in enumerate(members)]

    def _add_rows(self, views: Sequence[Rows], decay: float) -> Tail:
        """Scale the tail by ``decay``, and add the rows of ``views``."""
        tail = self if decay == 1 else self._decay(decay)
        if len(dense := [view for view in views if isinstance(view, DenseRows)]) == len(views):
            # The kept rows start at zero, and take a few rounds to find the strong directions.
            return tail._add_dense(dense, 1 if self.count else 3)
        for start in range(0, views[0].shape[0], _SPARSE_ROWS):
            tail = tail._hash_rows([view[start : start + _SPARSE_ROWS] for view in views])
        return tail

    def merge(self, other: Tail, merge: Merge) -> Tail:
        # With new signs, so that shards of one seed are independent.
        tail = replace(self, key=derive_key(self.key, other.key))
        if len(other.kept[0]):
            tail = tail._add_dense([DenseRows(rows) for rows in other.kept], 3)
        theirs = [other._occupied(view) for view in range(len(self.widths))]
        places = RowHash.of(tail.key, tail.count, len(theirs[0]), tail.kept[0])
        tail = replace(
            tail,
            count=tail.count + other.count,
            buckets=tuple(map(tail._bucket_rows, tail.buckets, theirs, [places] * len(theirs))),
            scales=tail._scales_after(places.blocks),
            diagonal=tail.diagonal + other.diagonal,
        )
        return tail if merge.gap is None else tail._add_rows(merge.gap, 1.0)

    def rows(self, view: int) -> Tensor:
        """A new tensor with a view's kept rows above its occupied buckets, with columns folded."""
        return torch.cat([self.folding(DenseRows(self.kept[view])), self._occupied(view)])

    @property
    def folding(self) -> Folding:
        return _ALONE if len(self.widths) == 1 else _TOGETHER

    def _decay(self, decay: float) -> Tail:
        """The tail with its products scaled by ``decay``."""
        root = math.sqrt(decay)
        kept = tuple(rows * root for rows in self.kept)
        scales = tuple(scale * root for scale in self.scales)
        return replace(self, kept=kept, scales=scales, diagonal=self.diagonal * decay**2)

    def _add_dense(self, views: Sequence[DenseRows], rounds: int) -> Tail:
        """Add dense rows: rotate their strong directions into the kept rows, and hash the rest."""
        kept: Sequence[Tensor] = self.kept
        for _ in range(rounds if len(kept[0]) else 0):
            kept, views = deflate(kept, views)
        return replace(self, kept=tuple(kept))._hash_rows(views)

    def _hash_rows(self, views: Sequence[Rows]) -> Tail:
        """Hash the rows of ``views`` into the buckets."""
        places = RowHash.of(self.key, self.count, views[0].shape[0], self.kept[0])
        pairs = zip(self.buckets, views, strict=True)
        buckets = tuple(self._bucket_rows(old, self.folding(new), places) for old, new in pairs)
        diagonal = self.diagonal
        if len(views) > 1:
            squares = to_fp64(torch.stack([rows.norms() for rows in views])).square()
            diagonal = torch.addmm(diagonal, squares, squares.T).nan_to_num_()
        count, scales = self.count + views[0].shape[0], self._scales_after(places.blocks)
        return replace(self, count=count, buckets=buckets, scales=scales, diagonal=diagonal)

    def _bucket_rows(
        self, blocks: tuple[Tensor, ...], rows: Tensor, places: RowHash
    ) -> tuple[Tensor, ...]:
        """One view's ``blocks`` of buckets, after ``rows`` are added at their ``places``."""
        after = list(blocks)
        # A view of several blocks would keep them all alive.
        add = Tensor.add_ if len(places.blocks) == 1 else Tensor.add
        for block, new in zip(places.blocks, places.sums(rows), strict=True):
            after[block] = add(new, blocks[block], alpha=self.scales[block])
        return tuple(after)

    def _scales_after(self, touched: list[int]) -> tuple[float, ...]:
        """Each block's pending decay, once that of the ``touched`` ones has been applied."""
        return tuple(1.0 if block in touched else old for block, old in enumerate(self.scales))

    def _occupied(self, view: int) -> Tensor:
        """A view's buckets that hold rows, with their pending decay applied."""
        pairs = zip(self.buckets[view], self.scales, strict=True)
        return torch.cat([block * scale for block, scale in pairs])[: self.count]


def _hash_stack(tails: Sequence[Tail], rows: Stack, decay: float) -> list[Tail]:
    """Add each member of ``rows`` to its own tail. The tails differ only in their buckets."""
    first, n_rows = tails[0] if decay == 1 else tails[0]._decay(decay), len(rows.like)
    places = RowHash.of(first.key, first.count, n_rows, rows.like)
    folded = first.folding.fold_dense(rows.tensor.transpose(0, 1))  # (rows, tails, columns)
    blocks: list[Sequence[Tensor]] = list(zip(*(one.buckets[0] for one in tails), strict=True))
    for block, sums in zip(places.blocks, places.sums(folded.flatten(1)), strict=True):
        new = sums.unflatten(1, (len(tails), -1)).transpose(0, 1)
        blocks[block] = (
            torch.stack(list(blocks[block])).mul_(first.scales[block]).add_(new).unbind()
        )
    first = replace(first, count=first.count + n_rows, scales=first._scales_after(places.blocks))
    return [replace(first, buckets=(own,)) for own in zip(*blocks, strict=True)]


def tail_if_wanted(layout: Layout, settings: Mapping[str, Any]) -> dict[str, Tail]:
    """An empty tail under its name, if a sketch's ``settings`` turn it on."""
    return {"tail": Tail.empty(layout, settings.get("seed", 0))} if settings.get("tail") else {}


def deflate(
    kept: Sequence[Tensor], views: Sequence[DenseRows]
) -> tuple[list[Tensor], list[DenseRows]]:
    """Rotate the rows of ``[kept; fresh]`` so that the kept ones take the most of the energy.

    It is one power step on all views side by side, each scaled to the same energy. Every view gets
    the same rotation, so each product of two views stays as it was. With B and A for the kept and
    the fresh rows, any T, and C = chol(I + T·Tᵀ), the rotation gives B' = C⁻¹(B + T·A) and
    A' = A − Tᵀ(C + I)⁻ᵀ(B + B').
    """
    fresh = [rows.matrix for rows in views]
    dtype, wide = fresh[0].dtype, widest_dtype(fresh[0].device)
    grams = torch.stack([rows @ rows.T for rows in kept]).to(wide)
    crosses = torch.stack(list(map(times_transposed, fresh, kept))).to(wide)
    energies = torch.stack([rows.squares for rows in views]).to(wide).sum(1)
    totals = grams.diagonal(dim1=1, dim2=2).sum(1).add_(energies)
    weights = totals.clamp_min_(torch.finfo(dtype).tiny).reciprocal_()
    gram, cross = (torch.tensordot(weights, each, 1) for each in (grams, crosses))

    # A kept row of under 1e-4 of the fresh energy mixes with a fresh row, and so finds a new
    # direction. The second term keeps the Cholesky factorisation safe in float32.
    floor = (weights @ energies) * 1e-4 + 1e-5 * len(kept)
    cross.diagonal().add_(floor)
    eye = identity(gram)
    root = lower_inverse(torch.linalg.cholesky_ex(torch.addcmul(gram, floor, eye))[0])
    coefficients = root.T @ (root @ cross.T)
    factor = torch.linalg.cholesky_ex(torch.addmm(eye, coefficients, coefficients.T))[0]
    inverse = lower_inverse(factor)
    own, gain = inverse.to(dtype), (inverse @ coefficients).to(dtype)
    loss = torch.linalg.solve_triangular(factor + eye, coefficients, upper=False).T.to(dtype).neg()
    after = [times_transposed(gain, new.T, own @ old) for old, new in zip(kept, fresh, strict=True)]
    triples = zip(fresh, kept, after, strict=True)
    rest = (times_transposed(loss, (old + now).T, new) for new, old, now in triples)
    return after, list(map(DenseRows, rest))
