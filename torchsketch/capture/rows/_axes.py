"""What the types of a model's layers say about the axes of its tensors."""

import functools
from collections import defaultdict
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.functional import pad

from torchsketch.capture._sources import Layer
from torchsketch.capture._submodules import SubmoduleIndex, unwrap_module

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_CHANNELS_FIRST = (nn.GroupNorm, nn.SyncBatchNorm, nn.Upsample, nn.LocalResponseNorm)
_LAST_AXIS_NORMS = (nn.LayerNorm, nn.RMSNorm)
_FEATURES_LAST = (nn.Linear, nn.Embedding, nn.RNNBase, nn.MultiheadAttention, *_LAST_AXIS_NORMS)
_TORCH_LAYERS = ("torch.nn.modules", "torch.ao.nn")  # the second has the quantised ones
_WIDTHS = (
    *("in_channels", "out_channels", "num_features", "num_channels"),
    *("in_features", "out_features", "embedding_dim", "embed_dim", "hidden_size"),
)


class FeatureLayout(NamedTuple):
    """Where a layer keeps its features."""

    channels_first: bool
    ndim: int | None = None  # of its batches, if it takes only one kind


class FeatureAxes:
    """Tells from the types of one model's layers which axes hold features, samples and time."""

    def __init__(self, modules: SubmoduleIndex) -> None:
        self.modules = modules
        self._widths = functools.cache(_widths_by_layout)

    @functools.cached_property
    def has_convolutions(self) -> bool:
        return any(isinstance(one, _CONVOLUTIONS) for one in self.modules.by_name.values())

    @functools.cached_property
    def _any_time_first(self) -> bool:
        return any(vars(one).get("batch_first") is False for one in self.modules.by_name.values())

    def may_be_time_first(self, name: str, layer: Layer) -> bool:
        """Whether nothing settles this layer's first axis, in a model that has time-first ones."""
        return self._any_time_first and layer.batch_first and self.is_time_first(name) is None

    def is_unbatched(self, name: str, ndim: int) -> bool:
        """Whether the layer is a convolution, and a tensor of so many axes is one image."""
        module = unwrap_module(self.modules.find(name))
        return isinstance(module, _CONVOLUTIONS + _TRANSPOSED) and ndim == len(module.stride) + 1

    def is_time_first(self, name: str) -> bool | None:
        """Whether the layer is, or is in, a torch layer with ``batch_first=False``, if in any."""
        for module in map(unwrap_module, (self.modules.find(name), *self.modules.ancestors(name))):
            if isinstance(module, nn.TransformerEncoder | nn.TransformerDecoder):
                module = module.layers[0]
            if isinstance(module, nn.TransformerEncoderLayer | nn.TransformerDecoderLayer):
                return not module.self_attn.batch_first
            if isinstance(module, nn.RNNBase | nn.MultiheadAttention | nn.Transformer):
                return not module.batch_first
        return None

    def channels_first(self, name: str, shape: tuple[int, ...]) -> bool | None:
        """Whether the features of this tensor of the layer are on axis 1, or None if not known.

        If the layer's own type does not tell, as a ReLU's or a block's does not, it goes by the
        layers in it or else beside it. If those are of both kinds, their widths may rule one out.
        """
        module, ndim = unwrap_module(self.modules.find(name)), len(shape)
        if (own := feature_layout(module)) is not None:
            return own.channels_first
        for scope in (module, *self.modules.ancestors(name)):
            widths, normalised = self._widths(scope)
            first = widths[FeatureLayout(True, ndim)] | widths[FeatureLayout(True)]
            last = widths[FeatureLayout(False)]
            if first and last and (shape[1] in first) != (shape[-1] in last):
                return shape[1] in first
            if first and last:  # linear layers take pooled images, unless a layer norm is there too
                return True if ndim > 3 and not normalised else None
            if first:  # where only the last axis has their width, the channels have been moved
                return None if shape[-1] in first and shape[1] not in first else True
            if last:
                return False
        return None if ndim > 3 else False

    def is_surely_channels_last(self, name: str, shape: tuple[int, ...]) -> bool:
        """Whether the layer's type, or the widths in or beside it, put the features last."""
        module = unwrap_module(self.modules.find(name))
        if (own := feature_layout(module)) is not None:
            return not own.channels_first
        scopes = (module, *self.modules.ancestors(name))
        widths = (self._widths(one)[0][FeatureLayout(False)] for one in scopes)
        last = next(filter(None, widths), set[int]())
        is_evident = shape[-1] in last and shape[1] not in last
        return is_evident and self.channels_first(name, shape) is False


def feature_layout(module: nn.Module) -> FeatureLayout | None:
    """The layout that the module's type gives it. A subclass's own ``forward`` may have another."""
    if isinstance(module, _CONVOLUTIONS + _TRANSPOSED):
        return FeatureLayout(True, len(module.kernel_size) + 2)
    ours = next(one for one in type(module).__mro__ if one.__module__.startswith(_TORCH_LAYERS))
    if not isinstance(module, nn.Linear | nn.Embedding):
        if getattr(type(module), "forward", None) is not getattr(ours, "forward", None):
            return None
        if ours.__name__[-2:] in ("1d", "2d", "3d"):  # torch's names for layers over pixels
            return FeatureLayout(True, int(ours.__name__[-2]) + 2)
    if isinstance(module, _CHANNELS_FIRST):
        return FeatureLayout(True)
    if isinstance(module, _LAST_AXIS_NORMS) and len(module.normalized_shape) > 1:
        return None
    return FeatureLayout(False) if isinstance(module, _FEATURES_LAST) else None


def _widths_by_layout(scope: nn.Module) -> tuple[dict[FeatureLayout, set[int]], bool]:
    """The widths of the layers in ``scope``, and whether any normalises the last axis."""
    widths: dict[FeatureLayout, set[int]] = defaultdict(set)
    normalised = False
    for module in scope.modules():
        if (layout := feature_layout(module)) is not None:
            found = [*map(vars(module).get, _WIDTHS), *getattr(module, "normalized_shape", ())]
            widths[layout] |= {one for one in found if isinstance(one, int)}
        normalised |= isinstance(module, _LAST_AXIS_NORMS)
    return widths, normalised


def reduce_for_patches(module: nn.Module, of: str, label: str) -> str:
    """The ``reduce`` for the rows that multiply the layer's weight, or that pair with those."""
    if isinstance(module, nn.Linear):
        return "tokens"
    kind = next((one for one in _CONVOLUTIONS if isinstance(module, one)), None)
    if kind is None:
        why = f"it is a {type(module).__name__} and not a convolution or a linear layer"
    elif of != "input":
        return "pixels"
    elif module.groups != 1:
        why = f"each of its {module.groups} groups multiplies other rows"
    elif any(
        getattr(type(module), f) is not getattr(kind, f) for f in ("forward", "_conv_forward")
    ):
        why = f"{type(module).__name__} has a forward of its own, which may pad in another way"
    else:
        return "patches"
    raise ValueError(
        f"{label} does not take reduce='patches', since {why}. Leave it out of the selection, or "
        "give it a function as `reduce`."
    )


def extract_patches(convolution: nn.Conv1d | nn.Conv2d | nn.Conv3d, batch: Tensor) -> Tensor:
    """The patches that multiply ``weight.flatten(1)``, as (samples, channels * kernel, *output)."""
    steps = list(
        zip(convolution.kernel_size, convolution.dilation, convolution.stride, strict=True)
    )
    batch = batch if batch.ndim == len(steps) + 2 else batch[None]
    margins: list[int] = []
    for axis, (size, dilation, _) in enumerate(steps):
        if isinstance(convolution.padding, str):
            total = dilation * (size - 1) * (convolution.padding == "same")
        else:
            total = 2 * convolution.padding[axis]
        margins = [total // 2, total - total // 2, *margins]  # `pad` starts at the last axis
    batch = pad(batch, margins, convolution.padding_mode.replace("zeros", "constant"))
    for axis, (size, dilation, stride) in enumerate(steps, 2):
        batch = batch.unfold(axis, dilation * (size - 1) + 1, stride)[..., ::dilation]
    output, kernel = range(2, 2 + len(steps)), range(2 + len(steps), batch.ndim)
    # The one copy has the features last, as the rows will.
    return batch.permute(0, *output, 1, *kernel).flatten(1 + len(steps)).movedim(-1, 1)
