"""Least-squares concept erasure."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any

import torch
from torch import Tensor, fx, nn

from torchsketch._eager import eager
from torchsketch._errors import warn
from torchsketch.heads._affine import LinearHead, make_linear, map_rows
from torchsketch.heads._covariances import Covariances, covariances, shared_reads
from torchsketch.heads._frozen import Axes, Head, finish_head
from torchsketch.heads._held_out import HeldOut, refuse_rows_beside
from torchsketch.heads._probe import linear_probe
from torchsketch.heads._scoring import Totals, removed_share, row_weights
from torchsketch.inputs._matrices import Matrix, densify, natural_dtype, paired_matrices
from torchsketch.inputs._tables import Columns, common_columns, match_columns
from torchsketch.linalg._metric import inverse_root, rounding_level
from torchsketch.linalg._precision import at_least_float32, cast_like, convert, full_precision
from torchsketch.linalg._solvers import svd
from torchsketch.stream._sketch import Sketch, snapshot
from torchsketch.stream._snapshot import Snapshot

# An edit of so many times the variance gets a warning. The exact probe's is at most 1, as is that
# of setting every row to the mean. The margin is a judgement.
_LARGE_EDIT = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class EraserHead(Head):
    """The result of :func:`erase`: the map ``x - (x - mean) @ weight.T @ directions``.

    Attributes:
        directions: ``(rank, d)``: unit vectors that span the covariance of x with y. One-hot
            labels give one fewer than there are classes with rows.
        weight: ``(rank, d)``. It reads from a row how much of each direction to subtract.
        mean: ``(d,)``. Zeros if the sketch has ``center=False``.
    """

    directions: Annotated[Tensor, Axes("kx")]
    weight: Annotated[Tensor, Axes("kx")]
    mean: Annotated[Tensor, Axes("x")]
    _y_mean: Annotated[Tensor, Axes("y")]
    _y_scale: Annotated[Tensor, Axes("y")]  # standardises y for the score
    _x_columns: Annotated[Columns, Axes("x")] = None
    _y_columns: Annotated[Columns, Axes("y")] = None

    def __call__(self, x: Any) -> Tensor:
        """Erase y from ``(..., d)`` features, dense or sparse. Differentiable."""
        return self._map(lambda rows: rows - self._edits(rows - self.mean), x)

    def score(self, x: Any, y: Any = None, weight: Any = None) -> Tensor:
        """The share of these rows' covariance with y that the head removes, by Frobenius norm.

        y is standardised, and the covariance that chance gives so many independent rows is not
        counted. It is 1 on the fitted rows. ``weight`` is as in :meth:`Sketch.update`.
        ``score(sketch)`` gives the same for the rows of a sketch with exact xx and xy blocks.
        """
        with full_precision(self.mean.device):
            if isinstance(x, Sketch):
                refuse_rows_beside(y, weight)
                return cast_like(self._score_sketch(x), self.mean)
            if y is None:
                raise ValueError("score needs the concept. Call score(x, y).")
            edits, rows, concept = self._outputs(x, y)
            weights = row_weights(weight, rows, "The score")
            return cast_like(Totals.of_erasure(edits, rows, concept, weights).removed(), rows)

    def to_module(self) -> nn.Module:
        """A module that computes ``x - write(read(x))``, with two thin linear layers.

        Its weights are frozen, since training them would bring the concept back. Gradients pass
        through it, and it saves and exports without torchsketch.
        """
        if not len(self.weight):
            return nn.Identity()
        read = make_linear(self.weight, -(self.weight * self.mean).sum(1))
        layers = {"read": read, "write": make_linear(self.directions.T, None)}
        # torch.nn has no class for a residual, and one of ours would be pickled by name.
        graph = fx.Graph()
        rows = graph.placeholder("x")
        edits = graph.call_module("write", (graph.call_module("read", (rows,)),))
        graph.output(graph.call_function(operator.sub, (rows, edits)))
        return fx.GraphModule(layers, graph, "Eraser").requires_grad_(False)

    def _map(self, function: Callable[[Tensor], Tensor], x: Any) -> Tensor:
        """Check a user's rows ``x``, and apply ``function`` to dense chunks of them."""

        def on_dense(matrix: Matrix, dtype: torch.dtype) -> Tensor:
            return function(matrix if isinstance(matrix, Tensor) else matrix.dense())

        return map_rows(on_dense, "x", x, self.weight, self._x_columns)

    def _edits(self, centred: Tensor) -> Tensor:
        """What is subtracted from the rows that are ``centred`` on the head's mean."""
        return centred @ self.weight.T.to(centred.dtype) @ self.directions.to(centred.dtype)

    def _outputs(self, x: Any, y: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The edits, the centred rows and the standardised y: dense, in float32 or wider."""
        x, y = paired_matrices(x, y)
        y = match_columns("y", y, self._y_columns)
        if y.shape[1] != len(self._y_mean):
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but the head erases {len(self._y_mean)} columns."
            )
        rows = at_least_float32(self._map(lambda dense: dense, x)) - self.mean
        concept = (densify(y, rows.device, natural_dtype(y, rows)) - self._y_mean) * self._y_scale
        return self._edits(rows), rows, concept

    def _score_sketch(self, sketch: Sketch) -> Tensor:
        """The :meth:`score` of a held-out sketch's rows, in float64."""
        widths, columns = (len(self.mean), len(self._y_mean)), (self._x_columns, self._y_columns)
        held = HeldOut(sketch, ("xx", "xy"), widths, columns)
        weight, directions, scale = map(held.to_fp64, (self.weight, self.directions, self._y_scale))
        before, image = held.cross() * scale, held.times(weight, "xx")
        crosses = torch.stack([before, before - directions.T @ (weight @ before)])
        total, edit = (
            held.variances[0].sum(),
            (image @ weight.T * (directions @ directions.T)).sum(),
        )
        variances = torch.stack([total, total - 2 * (image * directions).sum() + edit])
        chance = held.variances[1] @ scale.square() / snapshot(sketch).effective_rows
        return removed_share(crosses, variances * chance)

    def _with_columns(self, x: Columns, y: Columns) -> EraserHead:
        return replace(self, _x_columns=x, _y_columns=y)


@eager
@shared_reads()
def erase(sketch: Sketch, *, probe: LinearHead | None = None) -> EraserHead:
    """LEACE (Belrose et al., 2023): the least edit of x that leaves it no covariance with y.

    No linear probe then predicts y from the fitted rows. With the xy block C and a probe's weights
    W, it subtracts C·(WᵀC)⁺·Wᵀ(x − mean). That erases for any W, and a better one edits less. With
    ``center=False`` it is the second moment with y that becomes 0.

    Args:
        sketch: Must hold an exact xy block, with the concept as y. Classes must be one-hot: a
            column of class numbers is taken for one quantity.
        probe: Predicts y from x. The default is ``linear_probe(sketch, ridge="auto")``, which needs
            the xx block. If that is sketched, the head of an :class:`OnlineProbe` edits less.

    Example:
        >>> import torch, torchsketch as ts
        >>> y = torch.arange(1000) % 2
        >>> x = torch.randn(1000, 8) + y[:, None]
        >>> erased = ts.erase(ts.MomentSketch().update(x, y))(x)
        >>> torch.allclose(erased[y == 0].mean(0), erased[y == 1].mean(0), atol=1e-5)
        True
    """
    with covariances(sketch, "xy") as covs:
        require_exact_cross(covs.snapshot)
        probe = linear_probe(sketch, ridge="auto") if probe is None else _checked(probe, covs)
        # In standardised units, so that neither the rank nor the erasure depends on any scale.
        x_scale, y_scale = (inverse_root(covs.given_variance[view]) for view in "xy")
        basis, values, _ = svd(covs.block("xy").left * x_scale[:, None] * y_scale)
        basis = basis[:, : int((values > max(covs.noise("x"), covs.noise("y"))).sum())]
        spreads = covs.given_variance["x"].sqrt()
        readers = convert(probe.weight, basis.device, basis.dtype) * spreads * y_scale[:, None]
        weight = _dual_basis(basis, readers, rounding_level(probe.weight.dtype, 1)) * x_scale
        directions = basis.T * spreads
        lengths = directions.norm(dim=1, keepdim=True)
        head = EraserHead(
            directions / lengths, weight * lengths, covs.mean["x"], covs.mean["y"], y_scale
        )
        _warn_of_large_edit(covs, head)
        return finish_head(head, covs.snapshot)


def require_exact_cross(snap: Snapshot) -> None:
    """Raise unless the xy block is exact. What a sketch dropped of it would not be erased."""
    if not (block := snap.block("xy")).is_dense:
        raise ValueError(
            f"erase needs an exact xy block, but this {block.shape[0]:,} x {block.shape[1]:,} one "
            "is sketched, and what it has dropped would stay in x. Use MomentSketch(exact_up_to="
            f"{math.isqrt(block.shape.numel() - 1) + 1}), or ExactProduct with a probe."
        )


def _checked(probe: object, covs: Covariances) -> LinearHead:
    """Check that ``probe`` is a linear head for the sketch's features and targets."""
    if not isinstance(probe, LinearHead):
        raise TypeError(
            f"probe must be a LinearHead, got {type(probe).__name__}. Pass the result of "
            "linear_probe, or an OnlineProbe's head()."
        )
    if (widths := tuple(probe.weight.T.shape)) != covs.snapshot.layout.widths:
        raise ValueError(
            f"The probe has the widths {widths}, but the sketch has {covs.snapshot.layout.widths}. "
            "Fit both on the same x and y."
        )
    columns = probe._x_columns, probe._y_columns
    for pair in zip(columns, covs.snapshot.stream.columns, strict=True):
        common_columns(*pair, "erase with the probe")
    return probe


def _dual_basis(basis: Tensor, readers: Tensor, rounding: float) -> Tensor:
    """The combinations of the rows ``readers`` whose product with the orthonormal ``basis`` is I.

    The basis joins the readers at the level of their ``rounding``. So a direction that they cannot
    see is still erased, by plain projection.
    """
    readers = torch.cat([readers / (float(readers.norm()) or 1.0), rounding * basis.T])
    left, values, right = svd(readers @ basis)
    dual = (right / values) @ (left.T @ readers)
    return torch.linalg.solve(dual @ basis, dual)  # which removes the error of a weak direction


def _warn_of_large_edit(covs: Covariances, head: EraserHead) -> None:
    """Warn if the head leaves nothing of x, or edits it far more than any good probe would."""
    variance = covs.given_variance["x"]
    if 0 < int((variance > 0).sum()) <= len(head.weight):
        warn(
            f"y covaries with all {len(head.weight)} directions of x, so the eraser maps every row "
            "to the mean. Erase fewer classes or columns, or pass the concept as y."
        )
    elif "xx" in covs.snapshot.blocks:
        scores = head.weight @ (covs.block("xx") @ head.weight.T)
        edit = float((scores * (head.directions @ head.directions.T)).sum())
        if edit > _LARGE_EDIT * float(variance.sum()):
            warn(
                f"The eraser changes x by {edit / float(variance.sum()):.2g} times its variance, "
                "since the probe does not fit these rows. Fit it on the same x and y."
            )
