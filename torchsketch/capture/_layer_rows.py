"""Turn what a tracked layer takes or gives into a fresh matrix of its real rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import PER_TOKEN, Layer, Reduce
from torchsketch.capture._token_mask import MisfitError, TokenMask
from torchsketch.capture._views import View, gather_dtensor, make_view

_CONVOLUTIONS = (
    nn.Conv1d,
    nn.Conv2d,
    nn.Conv3d,
    nn.ConvTranspose1d,
    nn.ConvTranspose2d,
    nn.ConvTranspose3d,
)

# The mask of a call, or why it cannot be known. None if the call has none.
Mask = TokenMask | str | None
Taken = tuple[Tensor, Tensor | None]  # rows, and their weights if they still hold padding


class LayerRows:
    """How one layer's tensors become rows.

    Args:
        name: The layer's.
        module: The layer, without any wrappers.
        reduce: As in :class:`Layer`. With None, each position is a row.
        misfit: Why no mask can be applied to this layer, if that is known beforehand.
        warn: Says so when there is one.

    Attributes:
        kind: Layers of equal ``kind`` make the same rows from the same tensor and mask.
    """

    def __init__(
        self, name: str, module: nn.Module, reduce: Reduce, misfit: str | None, warn: WarnOnce
    ) -> None:
        self.name, self.label = name, f"The layer {name!r}"
        self._axes = len(module.kernel_size) if isinstance(module, _CONVOLUTIONS) else None
        self._source = Layer(name, reduce=reduce or ("pixels" if self._axes else "tokens"))
        self._misfit, self._warn = misfit, warn
        # The router gives each expert its own selection of the tokens, in its own order.
        self._routed = "experts" in name.split(".")

    @property
    def kind(self) -> tuple[Any, ...]:
        return self._axes, self._misfit, self._routed

    def first_tensor(self, value: Any) -> Tensor:
        """``value``, or the first tensor in it, as in what a transformer block returns."""
        items = value.values() if isinstance(value, Mapping) else value
        if isinstance(value, Mapping | tuple | list):
            value = next((one for one in items if isinstance(one, Tensor)), value)
        if not isinstance(value, Tensor):
            raise TypeError(
                f"{self.label} has a {type(value).__name__} where a tensor was expected. Leave it "
                "out, or use a Recorder and a Layer with a `key`."
            )
        if not value.is_floating_point():
            raise TypeError(
                f"{self.label} has {value.dtype} where features were expected. Leave it out, or "
                "for an embedding track its output."
            )
        return value

    def __call__(self, tensor: Tensor, mask: Mask) -> Taken:
        """Rows that share no memory with ``tensor``."""
        view = self._view(gather_dtensor(tensor.detach()), mask)
        shape = view.leading_shape or (len(view.values),)
        if view.valid is not None:  # a nested tensor, which has no padding of its own
            return view.values[view.valid] if view.per_position else view.pooled().values, None
        pools, valid = (
            view.leading_shape is not None and not view.per_position,
            self._fit(mask, shape),
        )
        if pools:
            view = view.pooled(valid)
        rows = view.values.flatten(0, -2)
        if valid is None:
            return rows.clone(), None
        assert isinstance(mask, TokenMask)
        return mask.taken(rows, shape, pooled=pools)

    def _view(self, tensor: Tensor, mask: Mask) -> View:
        reduce = self._source.reduce
        if tensor.ndim == 1 or (self._axes and tensor.ndim == self._axes + 1):  # with no batch axis
            tensor = tensor[None]
        if tensor.ndim == 2 and not (tensor.is_nested or callable(reduce)):
            pools = reduce in PER_TOKEN and reduce != "tokens" and not self._routed
            shape = mask.unflattened(len(tensor)) if pools and isinstance(mask, TokenMask) else ()
            if len(shape) != 2:
                return View(tensor, self.label)
            tensor = tensor.unflatten(0, shape)
        return make_view(tensor, self._source, self.label)

    def _fit(self, mask: Mask, shape: tuple[int, ...]) -> Tensor | None:
        """Which rows of this leading ``shape`` are real, or else None and a warning."""
        if mask is None:
            return None
        why = mask if isinstance(mask, str) else self._misfit
        if self._routed and len(shape) == 1:
            why = "it gets only the tokens that are routed to it"
        if why is None and isinstance(mask, TokenMask):
            try:
                return mask.fitted(shape)
            except MisfitError as error:
                why = str(error)
        topic = f"mask {str(why).partition(' (')[0]}"
        if topic in self._warn.topics or (isinstance(mask, TokenMask) and not mask.has_padding):
            return None
        self._warn(
            topic,
            f"cannot tell which rows of {self.name!r} are padding, since {why}. All of its rows "
            "count, as do those of layers like it. Feed batches with no padding, or track such "
            "layers apart with a mask that fits them.",
        )
        return None
