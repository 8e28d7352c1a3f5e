"""Similarities and ranks of many layers at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsketch import _arguments, _format
from torchsketch._eager import eager
from torchsketch._errors import warn
from torchsketch.accumulators._hashing import BLOCK, BUCKETS
from torchsketch.accumulators._row_norms import RowNorms
from torchsketch.accumulators._tail import Tail
from torchsketch.inputs._matrices import is_placeholder, real_matrix
from torchsketch.linalg._precision import HOST, copy_to, full_precision
from torchsketch.monitors._cka import Hsic, is_noisy, kernel_alignments
from torchsketch.monitors._unhashing import RANK_ACCURACY, rank_from_tail
from torchsketch.stream._accumulator import Accumulators, Layout
from torchsketch.stream._engine import Device, Nonfinite
from torchsketch.stream._schedule import Schedule
from torchsketch.stream._sketch import Sketch, snapshot
from torchsketch.stream._snapshot import Snapshot

if TYPE_CHECKING:
    from typing_extensions import Self


class LayerSketch(Sketch):
    """Linear CKA between all pairs of layers, and each layer's effective rank, from one pass.

    Each layer keeps its rows hashed into 1,024 buckets, so time and memory are linear in the
    layers. It merges, moves and saves like any sketch.
    ``mean`` and ``variance`` take a layer's name.

    Args:
        seed: Seeds the hashing of the rows.

    The other keywords are those of :class:`Sketch`.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(500, 20)
        >>> layers = ts.LayerSketch().update({"input": x, "scaled": 3 * x, "half": x[:, :10]})
        >>> layers.names, layers.cka()[0].round(decimals=1), layers.effective_rank().round()
        (('input', 'scaled', 'half'), tensor([1.0000, 1.0000, 0.7000]), tensor([20., 20., 10.]))
    """

    _VIEW_COUNTS = None  # each layer is a view
    _VIEW_LABEL, _VIEWS_ARE = "layer {!r}", "layers"
    _OWN_READS = "cka() or effective_rank()"
    _KEEPS_SPARSE = False

    def __init__(
        self,
        *,
        seed: int = 0,
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        buffer_rows: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self._configure(locals())

    @property
    def names(self) -> tuple[str, ...]:
        """The layers, in the order of the first batch and of the results."""
        return () if self._stream is None else self._stream.layout.names

    @eager
    def update(self, layers: Mapping[str, Any], *, weight: Any = None) -> Self:  # type: ignore[override]
        """Take in the same rows of each layer, by name. A failed call changes nothing.

        An entry named ``"weight"`` is the rows' ``weight``, which is as in :meth:`Sketch.update`.
        """
        if not isinstance(layers, Mapping) or not all(isinstance(name, str) for name in layers):
            raise TypeError(
                f"update takes a dict of rows by layer name, got a {type(layers).__name__}. "
                "Pass recorder.rows(), with no ** before it."
            )
        if "weight" in layers and weight is not None:
            raise ValueError("Give the weights once: as the entry 'weight', or as the argument.")
        if any(map(is_placeholder, layers.values())):
            return self
        names = (name for name in layers if name != "weight")
        arrays = {name: real_matrix(name, layers[name], column=True) for name in names}
        shapes = {name: tuple(array.shape) for name, array in arrays.items()}
        if len({shape[0] for shape in shapes.values()}) != 1:
            raise ValueError(
                f"Expected one layer or more, each with the same rows, got the shapes {shapes}."
            )
        if set(arrays) == set(self.names):
            arrays = {name: arrays[name] for name in self.names}
        return self._update(arrays, layers.get("weight", weight))

    @eager
    def cka(self, debiased: bool = False) -> Tensor:
        """The ``(L, L)`` :func:`metrics.linear_cka` of all layers, within 0.02, or it warns."""
        debiased, snap = _arguments.flag("debiased", debiased), snapshot(self)
        with full_precision(snap.layout.device):
            traces = torch.stack([snap.features(name).variance.sum() for name in self.names]).cpu()
            if len(traces) == 1:  # which can only be compared with itself
                return copy_to(traces[None] > 0, snap.layout.device, snap.layout.dtype)
            hsic = Hsic(snap, traces)
            hashed = kernel_alignments(_tail_of(snap), traces * snap.divisor)
            products, spread = hashed.products.cpu(), hashed.spread.cpu()
            found = hsic.cka(products, debiased=debiased)
            error = float(spread.max()) * hsic.magnification(products, debiased)
            if is_noisy(error):
                a, b = (self.names[i] for i in divmod(int(spread.argmax()), len(spread)))
                warn(
                    f"The CKA of {a!r} and {b!r} may be off by up to {3 * error:.2f}, and that of "
                    "others by less. Average the results of several seeds, or use an exact "
                    "MomentSketch(None) for the pairs that matter."
                )
            hsic.warn_of_bias(products, debiased=debiased)
            return copy_to(found, snap.layout.device, snap.layout.dtype)

    @eager
    def effective_rank(self) -> Tensor:
        """The ``(L,)`` :func:`metrics.effective_rank` of the layers, as accurate as from a tail."""
        snap, ranks = snapshot(self), {}
        with full_precision(snap.layout.device):
            tail, rows = _tail_of(snap), snap.effective_rows
            for view, name in enumerate(self.names):
                ranks[name] = rank_from_tail(tail, view, rows, snap.most_directions(name))
            found = [one.value for one in ranks.values()]
            values = torch.tensor(found, dtype=torch.float64, device=HOST)
        if unsure := {name: one for name, one in ranks.items() if not one.is_within(RANK_ACCURACY)}:
            ranges = (f"{name!r} from {r.low:.0f} to {r.high:.0f}" for name, r in unsure.items())
            warn(
                f"{BUCKETS:,} buckets cannot resolve these effective ranks: {', '.join(ranges)}. "
                "For the values, use an exact MomentSketch(None) for each."
            )
        return copy_to(values, snap.layout.device, snap.layout.dtype)

    def _accumulators(self, layout: Layout) -> Accumulators:
        return {"tail": Tail.empty(layout, self._settings["seed"]), "norms": RowNorms.empty(layout)}

    def _schedule(self, layout: Layout) -> Schedule:
        # A step copies each block of buckets that it touches, so it should fill about one.
        return Schedule.of(layout, self._settings["buffer_rows"], BLOCK // 2, BLOCK)


def _tail_of(snap: Snapshot) -> Tail:
    """The layers' hashed rows. A ``LayerSketch`` lacks them only if its state was damaged."""
    if (tail := snap.accumulator("tail")) is None:
        _format.damaged("tail", "is missing")
    return tail
