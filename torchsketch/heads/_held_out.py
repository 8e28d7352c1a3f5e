"""Score heads on held-out rows that are known only by a sketch, and cross-validate by that."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchsketch._eager import eager
from torchsketch._errors import SketchWarning
from torchsketch.heads._frozen import Head
from torchsketch.inputs._tables import Columns, common_columns
from torchsketch.linalg._precision import convert
from torchsketch.stream._sketch import Sketch, snapshot
from torchsketch.stream._snapshot import Snapshot

NEEDS_ROWS = (
    "A classifier's score is not a function of second moments, so a sketch cannot give it. Pass "
    "the rows and their labels."
)


class HeldOut:
    """The means and covariances of a sketch's rows, in float64 and over their total weight.

    The ``blocks`` must be exact, and the views must have the head's ``widths`` and ``columns``.
    """

    def __init__(
        self,
        sketch: Sketch,
        blocks: Sequence[str],
        widths: Sequence[int],
        columns: Sequence[Columns],
    ) -> None:
        snap = snapshot(sketch)
        snap.require(*blocks)
        if snap.layout.widths[: len(widths)] != tuple(widths):
            raise ValueError(
                f"The held-out sketch has the widths {snap.layout.widths}, but the head takes "
                f"{tuple(widths)}. Sketch the same features."
            )
        for pair in zip(columns, snap.stream.columns, strict=False):
            common_columns(*pair, "score the head")
        moments, self._is_centred = snap.moments, snap.stream.center
        self._share = snap.divisor / moments.weight
        self._blocks = {name: snap.block(name, widen=True) for name in blocks}
        if sketched := [name for name, block in self._blocks.items() if not block.is_dense]:
            raise ValueError(
                f"A score needs exact blocks, but the held-out sketch has dropped directions of "
                f"{sketched}, which would distort it. Use "
                f"MomentSketch(None, blocks={tuple(blocks)}), or score on the rows."
            )
        self.means = dict(zip("xy", moments.means, strict=False))
        self.variances = [scatter / moments.weight for scatter in moments.scatters]
        self.weight = self.variances[0].new_tensor(moments.weight)

    @classmethod
    def like(cls, fitted: Snapshot, sketch: Sketch, blocks: Sequence[str]) -> HeldOut:
        """The held-out ``sketch``, checked against the widths and columns of the ``fitted`` one."""
        return cls(sketch, blocks, fitted.layout.widths, fitted.stream.columns)

    def to_fp64(self, tensor: Tensor) -> Tensor:
        """A head's ``tensor`` in float64, on the device of these moments."""
        return convert(tensor, self.weight.device, torch.float64)

    def times(self, weights: Tensor, block: str, features: slice = slice(None)) -> Tensor:
        """``weights @ C`` for that block's covariance C, summed over only those ``features``."""
        weights, mean = weights[:, features], self.means[block[0]][features]
        found = weights @ self._blocks[block].left[features] * self._share
        if self._is_centred:
            return found
        return found.addr_(weights @ mean, self.means[block[1]], alpha=-1)

    def paired(self, left: Tensor, block: str, right: Tensor) -> Tensor:
        """The covariance of the scores of each row of ``left`` and the same row of ``right``."""
        return (self.times(left, block) * right).sum(1)

    def cross(self) -> Tensor:
        """The covariance of x with y."""
        found = self._blocks["xy"].left * self._share
        return found if self._is_centred else found.addr_(*self.means.values(), alpha=-1)

    def with_targets(self, weights: Tensor) -> Tensor:
        """The covariance of each feature of y with the scores of its own row of ``weights``."""
        return (weights * self.cross().T).sum(1)


def refuse_rows_beside(*arguments: object) -> None:
    """Raise if ``score`` was given a sketch and also any of these other ``arguments``."""
    if any(one is not None for one in arguments):
        raise TypeError("A sketch holds the views and their weights. Call score(sketch) alone.")


@eager
def cross_validate(fit: Callable[[Sketch], Any], folds: Iterable[Sketch]) -> Tensor:
    """For each fold, the score on it of the head that is fitted on all the others.

    It needs no rows, so any number of settings can be tried after one pass. The folds are the
    first axis of the result, and the others are those of the head's ``score``. With ``k=None``, a
    component that some fold's head lacks scores 0 there.

    Args:
        fit: Makes a head from a sketch, such as ``lambda sketch: ts.cca(sketch, 8, ridge=0.1)``.
        folds: Two or more sketches of different rows, with exact blocks and equal settings. They
            are not changed.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(1000, 5)
        >>> folds = [ts.MomentSketch().update(rows, rows.sum(1)) for rows in x.chunk(4)]
        >>> ts.cross_validate(ts.linear_probe, folds).round(decimals=3)
        tensor([1., 1., 1., 1.])
    """
    if not callable(fit) or isinstance(fit, Head):
        raise TypeError(
            f"fit must be a function of a sketch, such as ts.linear_probe, got {fit!r}."
        )
    found = list(folds) if isinstance(folds, Iterable) else [folds]
    if len(found) < 2 or not all(isinstance(fold, Sketch) for fold in found):
        raise TypeError(
            f"folds must be two or more sketches, got {[type(one).__name__ for one in found[:5]]}. "
            "Give each fold's rows to a sketch of its own."
        )
    if len(set(map(id, found))) < len(found):
        raise ValueError(
            "One sketch is listed as several folds, so its rows would be both fitted and scored. "
            "Build them as [MomentSketch() for _ in range(n)]."
        )
    for fold in found:
        if not snapshot(fold).blocks:  # an empty one fails here too, before any fit
            raise ValueError(
                f"A head cannot be scored on {type(fold).__name__}, which has no blocks. Use "
                "MomentSketch(None) for the folds, or score the head on held-out rows."
            )
    with warnings.catch_warnings():  # that warning is of fitted correlations, unseen here
        warnings.filterwarnings("ignore", "Too few rows for CCA", SketchWarning)
        scores = list(_fold_scores(fit, found[0].clone().reset(), found))
    return pad_sequence(scores, batch_first=True) if scores[0].ndim else torch.stack(scores)


def _fold_scores(
    fit: Callable[[Sketch], Any], others: Sketch, folds: list[Sketch]
) -> Iterator[Tensor]:
    """Yield each fold's score, from a head fitted on the sketch ``others`` and the other folds.

    Halving takes n·log(n) merges for n folds, and subtracts no fold from a total.
    """
    if len(folds) == 1:
        if not hasattr(head := fit(others), "score"):
            raise TypeError(
                f"fit gave a {type(head).__name__}, which has no score. Fit CCA, PLS or a probe."
            )
        yield head.score(folds[0])
        return
    halves = folds[: len(folds) // 2], folds[len(folds) // 2 :]
    for scored, rest in (halves, halves[::-1]):
        merged = others.clone()
        for fold in rest:
            merged.merge(fold)
        yield from _fold_scores(fit, merged, scored)
