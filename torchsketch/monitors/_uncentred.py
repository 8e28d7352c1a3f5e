"""Second moments about the origin, from a sketch of centred rows and its exact means."""

from dataclasses import replace

import torch

from torchsketch.accumulators._tail import Tail
from torchsketch.heads._covariances import Covariances
from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import convert
from torchsketch.stream._accumulator import VIEWS
from torchsketch.stream._snapshot import Snapshot


def uncentred(covs: Covariances) -> Covariances:
    """The second moments about the origin of the same rows, as a :class:`Covariances`."""
    return _Uncentred(covs.snapshot) if covs.snapshot.stream.center else covs


class _Uncentred(Covariances):
    """Second moments about the origin: the centred blocks, plus the mean as one more row."""

    def __init__(self, snap: Snapshot) -> None:
        super().__init__(snap)
        self._means, self._share = snap.moments.means, snap.divisor / snap.moments.weight
        for view, mean in self.mean.items():
            self.variance[view] = self.variance[view] * self._share + mean.square()
            self.mean[view] = torch.zeros_like(mean)

    @property
    def divisor(self) -> float:
        return self.snapshot.moments.weight

    def block(self, name: str) -> Block:
        def second_moment() -> Block:
            means = [self._means[view] for view in VIEWS[name]]
            centred = self.snapshot.block(name, widen=True).scaled(self._share)
            return centred.plus_outer(means[0], means[-1])

        return self.once(name, second_moment)

    def tail(self) -> Tail | None:
        if (tail := super().tail()) is None:
            return None
        rows = (convert(m * self.divisor**0.5, self.device, self.dtype) for m in self._means)
        pairs = zip(rows, tail.kept, strict=True)
        return replace(tail, kept=tuple(torch.cat([row[None], kept]) for row, kept in pairs))

    def most_directions(self, view: str) -> int:
        return min(super().most_directions(view) + 1, self.widths[view])
