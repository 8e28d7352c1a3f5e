"""The preconditioner's FD and COD, whose steps are never refused and so never wait for the device.

Its bound only sets a scale and certifies nothing, so no step has to be judged on the host.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsketch.accumulators.directions import _routes
from torchsketch.accumulators.directions._accumulator import Directions
from torchsketch.accumulators.directions._attempt import by_sketch, by_view
from torchsketch.accumulators.directions._bounds import Diagnostics
from torchsketch.accumulators.directions._power import leading_rows, power_step
from torchsketch.accumulators.directions._shrink import longest_shrink
from torchsketch.linalg._precision import Scalar, read_together
from torchsketch.linalg._rows import DenseRows
from torchsketch.linalg._stack import Stack, groups

# While a step has this share of the weight, the kept rows are a poor start for one power step.
_YOUNG = 1 / 4
_DAMPING = 1e-6  # of the power step: ten times float32's rounding, so that no factorisation fails


@dataclass(frozen=True, eq=False)
class Subspace(Directions):
    """``unread`` holds ``error_bound`` and ``power_bound`` on the device, and supersedes them."""

    unread: tuple[Scalar, Scalar] | None = None

    @property
    def bounds(self) -> tuple[Scalar, Scalar]:
        return self.unread or (self.error_bound, self.power_bound)

    def saved_form(self) -> Subspace:
        """With the bounds on the host, as a read, a merge or a saved state needs them."""
        bound, power = self.bounds
        if isinstance(bound, Tensor) and isinstance(power, Tensor):
            bound, power = (float(one[0]) for one in read_together([bound, power]))
        return replace(self, error_bound=float(bound), power_bound=float(power), unread=None)

    def rescaled(self, factors: Sequence[Tensor], typical: float) -> Subspace:
        """With each view's columns scaled, which multiplies a ``typical`` entry by that much."""
        pairs, (bound, power) = zip(self.kept, factors, strict=True), self.bounds
        return replace(
            self,
            kept=tuple(DenseRows(rows.matrix * one) for rows, one in pairs),
            values=torch.zeros_like(self.values),
            unread=(bound * typical, power * typical),
        )


def advanced(
    members: Sequence[Subspace], views: Sequence[tuple[DenseRows, ...]], share: float
) -> list[Subspace]:
    """Each after a step on its own ``views``, which have this ``share`` of the total weight."""
    after, young = list(members), share >= _YOUNG
    for stack in groups(tuple(view.shape for view in own) for own in views):
        size, n_rows = members[stack[0]].size, views[stack[0]][0].shape[0]
        kept, fresh = by_view([members[i].kept for i in stack]), by_view([views[i] for i in stack])
        blocks = _routes.blocks(_routes.SHARED, n_rows, longest_shrink(size))
        if young:
            pairs = zip(kept, fresh, strict=True)
            both = [Stack.of(torch.cat([old.tensor, new.tensor], 1)) for old, new in pairs]
            found, numbers = leading_rows(both, size, blocks)
        else:
            found, numbers = power_step(kept, fresh, 1.0, blocks, explicit=False, damping=_DAMPING)
        columns = dict(zip(Diagnostics._fields, numbers.unbind(1), strict=True))
        # The new rows are good if their mass is. A loss that is all rounding may have no bound.
        good = columns["removed"].isfinite()
        losses = columns["threshold"].where(good, 0).nan_to_num(0)
        pairs = zip(found, kept, strict=True)
        found = [Stack.of(new.tensor.where(good[:, None, None], old.tensor)) for new, old in pairs]
        for index, rows, loss in zip(stack, by_sketch(found), losses.unbind(), strict=True):
            bound, power = members[index].bounds
            unread = bound + loss, power + loss * (not young)
            after[index] = replace(members[index], kept=rows, filled=size, unread=unread)
    return after
