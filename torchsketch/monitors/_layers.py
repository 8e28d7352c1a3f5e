"""Similarities and ranks of many layers at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._errors import warn
from torchsketch._matrices import (
    matrix_source,
    natural_device,
    natural_dtype,
    side_by_side,
)
from torchsketch._tables import Columns, columns_of, common_columns, matched
from torchsketch.linalg._hashing import BUCKETS
from torchsketch.linalg._precision import HOST, full_precision, narrowed
from torchsketch.monitors._hsic import Hsic, is_noisy
from torchsketch.stream import _format
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._row_norms import RowNorms
from torchsketch.stream._sketch import Device, Nonfinite, Sketch, snapshot
from torchsketch.stream._snapshot import Snapshot
from torchsketch.stream._stream import Parts, Plan
from torchsketch.stream._tail import RANK_ACCURACY, Tail
from torchsketch.stream._waiting import Schedule, longest_dense_step

if TYPE_CHECKING:
    from typing_extensions import Self

_STEP = 256  # rows, for which each layer's few operations are worth their calls


class LayerSketch(Sketch):
    """Linear CKA between all pairs of layers, and each layer's effective rank, from one pass.

    Each layer keeps its rows hashed into 1,024 buckets, so time and memory are linear in the
    layers. It has a sketch's verbs. ``mean`` and ``variance`` take a layer's name.

    Args:
        seed: Of the hashing.

    The other keywords are those of :class:`Sketch`.

    Example:
        >>> import torch, torchsketch as ts
        >>> x = torch.randn(500, 20)
        >>> layers = ts.LayerSketch().update({"input": x, "scaled": 3 * x, "half": x[:, :10]})
        >>> layers.names, layers.cka()[0].round(decimals=1), layers.effective_rank().round()
        (('input', 'scaled', 'half'), tensor([1.0000, 1.0000, 0.7000]), tensor([20., 20., 10.]))
    """

    _VIEW_COUNTS = (1,)  # the layers side by side
    _KEEPS_SPARSE = False

    def __init__(
        self,
        *,
        seed: int = 0,
        center: bool = True,
        half_life: float | None = None,
        nonfinite: Nonfinite = "raise",
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(
            center=center, half_life=half_life, nonfinite=nonfinite, dtype=dtype, device=device
        )
        self._settings["seed"] = _arguments.integer("seed", seed, least=0)
        self._layers: Mapping[str, int] = {}  # their widths, which count only if there is a stream
        self._columns: Mapping[str, Columns] = {}  # likewise

    @property
    def names(self) -> tuple[str, ...]:
        """The layers, in the order of the first batch and of the results."""
        return () if self._stream is None else tuple(self._layers)

    def update(self, layers: Mapping[str, Any], *, weight: Any = None) -> Self:  # type: ignore[override]
        """Take in the same rows of each layer, by name. A failed call changes nothing.

        An entry named ``"weight"`` is the rows' ``weight``, which is as in :meth:`Sketch.update`.
        """
        sources, weight = self._checked(layers, weight)
        after, first = self.clone(), next(iter(sources.values()))
        after._layers = {name: source.shape[1] for name, source in sources.items()}
        after._columns = {
            name: self._columns_of(name) or columns_of(one) for name, one in sources.items()
        }
        dtype = self.dtype or natural_dtype(*sources.values())
        device = self.device or natural_device(first)
        Sketch.update(after, side_by_side(list(sources.values()), device, dtype), weight=weight)
        vars(self).update(vars(after))
        return self

    def cka(self, debiased: bool = False) -> Tensor:
        """``(L, L)``: :func:`metrics.linear_cka` of each two layers, within 0.02, or it warns."""
        debiased, now = _arguments.flag("debiased", debiased), snapshot(self)
        with full_precision(now.layout.device):
            traces = torch.stack([one.sum() for one in self._variances(now)]).cpu()
            hsic = Hsic(now, traces)
            products, spread = (one.cpu() for one in _tail(now).alignments(traces * now.divisor))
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
            return narrowed(found, now.layout.device, now.layout.dtype)

    def effective_rank(self) -> Tensor:
        """``(L,)``: :func:`metrics.effective_rank` of each layer, as accurate as from a tail."""
        now, ranks = snapshot(self), {}
        with full_precision(now.layout.device):
            for view, variance in enumerate(self._variances(now)):
                most = min(int((variance > 0).sum()), self.n_samples - self.center)
                ranks[self.names[view]] = _tail(now).effective_rank(view, now.effective_rows, most)
            values = torch.tensor(
                [one.value for one in ranks.values()], dtype=torch.float64, device=HOST
            )
        if unsure := [
            f"{name!r} from {one.low:.0f} to {one.high:.0f}"
            for name, one in ranks.items()
            if not one.is_within(RANK_ACCURACY)
        ]:
            warn(
                f"{BUCKETS:,} buckets cannot resolve these effective ranks: {', '.join(unsure)}. "
                "For the values, use an exact MomentSketch(None) for each."
            )
        return narrowed(values, now.layout.device, now.layout.dtype)

    def mean(self, view: str = "x") -> Tensor:
        """The exact weighted mean of each feature of the layer named ``view``."""
        return self._of_layer(super().mean(), view)

    def variance(self, view: str = "x") -> Tensor:
        """The exact variance of each feature of the layer named ``view``."""
        return self._of_layer(super().variance(), view)

    def merge(self, other: Sketch) -> Self:
        after = self.clone()
        if isinstance(other, LayerSketch) and other.names:
            if self.names and list(self._layers.items()) != list(other._layers.items()):
                raise ValueError(
                    f"Cannot merge: the layers and widths are {self._layers} here and "
                    f"{other._layers} there. Give both the same layers in the same order."
                )
            after._layers = other._layers
            after._columns = {
                name: common_columns(self._columns_of(name), theirs, "merge")
                for name, theirs in other._columns.items()
            }
        vars(self).update(vars(Sketch.merge(after, other)))
        return self

    def state_dict(self) -> dict[str, Any]:
        layers = {name: [self._layers[name], self._columns[name]] for name in self.names}
        return {**super().state_dict(), "layers": _format.export(layers)}

    def load_state_dict(self, state: Mapping[str, Any]) -> Self:
        after = Sketch.load_state_dict(self.clone(), state)
        saved = self._from_settings(state)
        vars(self).update(vars(after), _layers=saved._layers, _columns=saved._columns)
        return self

    @classmethod
    def _from_settings(cls, state: Mapping[str, Any]) -> Self:
        sketch = super()._from_settings(state)
        layers: Mapping[str, Any] = _format.entry(state, "layers", (Mapping,))
        for one in layers.values():
            if not (isinstance(one, list) and len(one) == 2 and type(one[0]) is int and one[0] > 0):
                _format.damaged("layers", "does not give each a width and its columns")
        sketch._layers = {name: width for name, (width, _) in layers.items()}
        sketch._columns = {
            name: _format.checked_columns(*one[::-1]) for name, one in layers.items()
        }
        return sketch

    def _blocks(self, n_views: int) -> tuple[str, ...]:
        return ()

    def _parts(self, layout: Layout) -> Parts:
        if layout.widths != (sum(self._layers.values()),):
            _format.damaged("layers", "do not add up to the width")
        return {}

    def _plan(self, layout: Layout) -> Plan:
        schedule = Schedule(_STEP // 2, longest_dense_step(layout, _STEP), (1,))
        return Plan(layout, schedule, self.center, self.half_life, self._layers)

    def _tail(self, layout: Layout) -> Tail:
        return Tail.empty(self._by_layer(layout), self._settings["seed"])

    def _norms(self, layout: Layout) -> RowNorms:
        return RowNorms.empty(self._by_layer(layout))

    def _by_layer(self, layout: Layout) -> Layout:
        return layout._replace(widths=tuple(self._layers.values()))

    def _variances(self, now: Snapshot) -> tuple[Tensor, ...]:
        return now.features("x").variance.split(list(self._layers.values()))

    def _columns_of(self, name: str) -> Columns:
        return self._columns.get(name) if self.names else None

    def _of_layer(self, joined: Tensor, name: str) -> Tensor:
        index = self.names.index(_arguments.choice("view", name, self.names))
        return joined.split(list(self._layers.values()))[index]

    def _checked(self, layers: Mapping[str, Any], weight: Any) -> tuple[dict[str, Any], Any]:
        """The layers' sources in this sketch's order, and the weights'."""
        if not isinstance(layers, Mapping) or not all(isinstance(name, str) for name in layers):
            raise TypeError(
                f"update takes a dict of rows by layer name, got a {type(layers).__name__}. "
                "Pass recorder.rows(), with no ** before it."
            )
        if "weight" in layers and weight is not None:
            raise ValueError("Give the weights once: as the entry 'weight', or as the argument.")
        sources = {
            name: matched(name, matrix_source(name, rows, column=True), self._columns_of(name))
            for name, rows in layers.items()
            if name != "weight"
        }
        shapes = {name: tuple(source.shape) for name, source in sources.items()}
        if len({shape[0] for shape in shapes.values()}) != 1:
            raise ValueError(
                f"Expected one layer or more, each with the same rows, got the shapes {shapes}."
            )
        if self.names and {name: shape[1] for name, shape in shapes.items()} != self._layers:
            raise ValueError(
                f"This LayerSketch holds the layers and widths {self._layers}, but got the shapes "
                f"{shapes}. Pass the same layers in every batch, or call reset() first."
            )
        return {name: sources[name] for name in self.names or sources}, layers.get("weight", weight)


def _tail(now: Snapshot) -> Tail:
    if (tail := now.monitored.tail) is None:
        _format.damaged("tail", "is missing")
    return tail
