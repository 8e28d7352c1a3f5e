"""One pass of refinement: exact covariances times a thin basis.

The pass is a sketch, so it checks, weights, centres, merges and saves rows like any other.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from torchsketch import _format
from torchsketch.accumulators._kurtosis import Kurtosis
from torchsketch.accumulators._trend import trend_if_wanted
from torchsketch.heads._cca import CCAHead, correct_for_new_rows
from torchsketch.heads._components import find_components
from torchsketch.heads._covariances import Covariances, covariances
from torchsketch.heads._detrend import Detrended
from torchsketch.heads._frozen import Head
from torchsketch.heads._rayleigh_ritz import PassSolution, Task, ViewProducts
from torchsketch.linalg._block import Block
from torchsketch.linalg._precision import HOST, full_precision, to_fp64
from torchsketch.linalg._rows import Rows
from torchsketch.stream._accumulator import Accumulator, Accumulators, Layout, Product
from torchsketch.stream._engine import Device, Nonfinite
from torchsketch.stream._schedule import STEP_ROWS
from torchsketch.stream._sketch import Sketch, snapshot

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclasses.dataclass(frozen=True, eq=False)
class Images(Product):
    """The accumulator of a pass: each view's rows times the scores of all views in their bases.

    A view with no basis, which is y for a probe, is its own scores.
    """

    SAVED: ClassVar = ("images",)

    bases: tuple[Tensor, ...]
    images: tuple[Tensor, ...]

    def add_rows(self, views: tuple[Rows, ...], decay: float) -> Images:
        scores = [view.times(basis) for view, basis in zip(views, self.bases, strict=False)]
        joined = torch.cat([*scores, *(view.dense() for view in views[len(scores) :])], dim=1)
        pairs = zip(views, self.images, strict=False)
        images = (view.transposed_times(joined).add_(old, alpha=decay) for view, old in pairs)
        return Images(self.name, self.bases, tuple(images))

    def add_product(self, other: Images) -> Images:
        return Images(self.name, self.bases, tuple(map(torch.add, self.images, other.images)))

    def block(self, name: str) -> Block:
        """The images, one view's above the other's."""
        return Block(torch.cat(self.images), None, 0.0)


class Refinement(Sketch):
    """The sketch of one pass of LOBPCG (Knyazev, 2001), or for a probe of block CG.

    A basis holds the current weights, their preconditioned residuals and the previous weights.
    Every pass measures all of it afresh, so the features may drift between passes.
    """

    _FREE_SETTINGS = ("bases",)

    def __init__(
        self,
        task: Mapping[str, Any],
        bases: Sequence[Tensor],
        *,
        center: bool,
        nonfinite: Nonfinite,
        detrend: bool = False,
        ordinary: Sequence[Tensor] = (),
        freedom: Sequence[float] = (),
        half_life: None = None,
        buffer_rows: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        place: dict[str, Any] = {"dtype": dtype, "device": device}
        super().__init__(center=center, nonfinite=nonfinite, buffer_rows=buffer_rows, **place)
        self._task = Task(**task)
        bases = [_format.checked_tensor(basis.to(HOST), "bases", (None, None)) for basis in bases]
        shares = [_format.checked_tensor(one.to(HOST), "ordinary", (None,)) for one in ordinary]
        self._settings |= {
            "task": dataclasses.asdict(self._task),
            "bases": bases,
            "detrend": detrend,
            # For ridge="auto", what only the sketch can tell of each view:
            "ordinary": shares,  # empty for a view with no huge rows
            "freedom": list(map(float, freedom)),
        }
        self._solution: tuple[object, PassSolution] | None = None  # with the stream that it is of

    @staticmethod
    def can_improve(head: object, sketch: Sketch) -> bool:
        """Whether ``head`` is of a kind that can be refined, and from blocks that are not exact."""
        if (found := Task.of(head)) is None:
            return False
        return any(snapshot(sketch).block(block).error_bound != 0 for block in found[0].blocks)

    def solves(self, head: object) -> bool:
        """Whether this pass is for a head of the same kind and settings."""
        return (found := Task.of(head)) is not None and found[0] == self._task

    @classmethod
    def start(cls, head: Head, sketch: Sketch) -> Refinement:
        """Plan the first pass. Its basis is the head's weights and the sketch's next directions."""
        if (found := Task.of(head)) is None:
            raise TypeError(
                "refine takes a head from pca, pls, cca or linear_probe, got "
                f"{type(head).__name__}. One from pls_regression, procrustes or gaussian cannot be "
                "refined, nor can a logistic probe or one with a ridge for each target."
            )
        task, weights = found
        with covariances(sketch, *task.blocks) as whole:
            covs = task.covariances(whole)
            widths, expected = [len(w) for w in weights], [covs.widths[v] for v in task.views]
            if task.kind == "probe":
                widths, expected = [*widths, task.k], [*expected, covs.widths["y"]]
            if widths != expected:
                raise ValueError(
                    f"The head has widths {widths} but the sketch has {expected}. "
                    "Pass the sketch that the head was read from."
                )
            metrics = task.metrics(covs)
            columns = [to_fp64(weight.to(covs.device)) for weight in weights]
            if task.kind == "probe":
                # How the weights would change if the sketch's guess of its missing variance did.
                change = metrics[0].solve(metrics[0].scale.square()[:, None] * columns[0])
                columns = [torch.cat([columns[0], change], dim=1)]
            else:
                others = find_components(covs, task.views, metrics, 3 * task.tracked).weights
                # The first k would repeat an unrefined head, and add nothing to a refined one.
                pairs = zip(columns, others, strict=True)
                columns = [torch.cat([ours, theirs[:, task.k :]], dim=1) for ours, theirs in pairs]
            return cls._plan(task, columns, covs, sketch)

    def advance(self, sketch: Sketch) -> Refinement:
        """Plan the next pass from this one's residuals, preconditioned by ``sketch``."""
        with covariances(sketch, *self._task.blocks) as whole:
            covs = self._task.covariances(whole)
            solved, metrics = self._cached_solution(), self._task.metrics(covs)
            columns, bases = [], self._settings["bases"]
            views = zip(solved.weights, solved.residuals, metrics, bases, strict=True)
            for weights, residuals, metric, basis in views:
                previous = basis[:, : self._task.tracked].to(metric.scale)
                step = metric.solve(residuals.to(metric.scale))
                columns.append(torch.cat([weights.to(step), step, previous], dim=1))
            return self._plan(self._task, columns, covs, sketch)

    def head(self) -> Head:
        """The best head within the basis, for the rows so far."""
        layout = snapshot(self).layout
        with full_precision(layout.device):
            head = self._cached_solution().head.to(layout.device, layout.dtype)
        return head.weighted(self._task.power) if isinstance(head, CCAHead) else head

    def update(self, x: Any, y: Any = None, *, weight: Any = None) -> Self:
        if self._task.kind == "pca" and (y is not None or self._task.views == "x"):
            return super().update(x if self._task.views == "x" else y, weight=weight)
        if y is None:
            raise ValueError("Refining this head needs y. Give each batch as (x, y).")
        return super().update(x, y, weight=weight)

    def __repr__(self) -> str:
        return f"<Refinement({self._task}) with {self.n_samples:,} rows>"

    @classmethod
    def _plan(
        cls, task: Task, columns: list[Tensor], covs: Covariances, sketch: Sketch
    ) -> Refinement:
        """An empty pass whose bases span ``columns``, with the settings of ``sketch``."""
        # Orthonormal in the metric, so that the small problem stays well conditioned in float32.
        pairs = zip(task.metrics(covs), columns, strict=True)
        views = task.views if task.auto else ""
        shares = map(covs.ordinary_shares, views)
        return cls(
            dataclasses.asdict(task),
            [metric.orthonormal(each).to(sketch.dtype) for metric, each in pairs],
            center=sketch.center,
            nonfinite=sketch._settings["nonfinite"],
            buffer_rows=max(snapshot(sketch).stream.schedule.capacity, STEP_ROWS),
            detrend=bool(sketch._settings.get("detrend")) and task.views == "xy",
            ordinary=[columns[0].new_zeros(0) if one is None else one for one in shares],
            freedom=[covs.degrees_of_freedom(view, "auto") for view in views],
            dtype=sketch.dtype,
            device=sketch.device,
        )

    def _accumulators(self, layout: Layout) -> Accumulators:
        bases = tuple(basis.to(layout.device, layout.dtype) for basis in self._settings["bases"])
        targets = (self._task.k,) if self._task.kind == "probe" else ()
        if layout.widths != (expected := (*map(len, bases), *targets)):
            raise ValueError(
                f"The batch has widths {layout.widths} but the head has {expected}. "
                "Pass the features that the sketch saw."
            )
        count = sum(basis.shape[1] for basis in bases) + sum(targets)
        images = tuple(layout.zeros(len(basis), count) for basis in bases)
        (name,) = self._blocks(len(layout.widths))
        found: dict[str, Accumulator] = {name: Images(name, bases, images)}
        if self._task.auto:
            found["kurtosis"] = Kurtosis.empty(layout, len(bases), center=self.center)
        return {**found, **trend_if_wanted(layout, self._settings, for_cca=True)}

    def _cached_solution(self) -> PassSolution:
        """The solution for the rows so far, cached until more rows come."""
        if self._solution is None or self._solution[0] is not self._read_stream():
            self._solution = self._read_stream(), self._solve()
        return self._solution[1]

    def _solve(self) -> PassSolution:
        """Solve the head's problem within the bases, from what this pass has measured."""
        snap = snapshot(self)
        covs, bases = self._task.covariances(_PassCovariances(snap)), self._settings["bases"]
        images = list(to_fp64(snap.block(None).left).split([len(b) for b in bases]))
        bases = [basis.to(images[0]) for basis in bases]
        if isinstance(covs, Detrended):
            trends = list(map(covs.trend_rows, "xy"))
            scores = torch.cat(list(map(torch.mm, trends, bases)), dim=1)
            images = [covs.within(*pair, scores) for pair in zip(images, trends, strict=True)]
        measured = []
        for view, basis, image in zip("xy", bases, images, strict=False):
            x_part, y_part = image[:, : bases[0].shape[1]], image[:, bases[0].shape[1] :]
            own, cross = (y_part, x_part) if view == "y" else (x_part, y_part)
            statistics = covs.mean[view], covs.variance[view], self._task.ridges(covs, view)
            measured.append(ViewProducts(basis, own, cross, *statistics))
        solved = self._task.solve(measured, covs)
        if isinstance(solved.head, CCAHead) and (freedom := self._settings["freedom"]):
            return solved._replace(head=correct_for_new_rows(covs, solved.head, freedom))
        return solved


class _PassCovariances(Covariances):
    """The moments of a pass. It has no view's own block, so the sketch found any huge rows."""

    def ordinary_shares(self, view: str, part: slice = slice(None)) -> Tensor | None:
        found = dict(zip("xy", self.snapshot.settings["ordinary"], strict=False)).get(view)
        return None if found is None or not len(found) else found.to(self.variance[view])
