"""Sources, which say where in a step a tensor comes from, and how their keys select it."""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchsketch import _arguments

Key = int | str | Sequence[int | str] | None
Reduce = str | Callable[[Tensor], Tensor] | None
# Submodules: a name, a pattern, a type, a test of `(name, module)`, or several of those.
_OneSelector = str | type[nn.Module] | Callable[[str, nn.Module], bool]
Selector = _OneSelector | Sequence[_OneSelector]

TENSORS_OF_A_LAYER = ("input", "output", "gradient")  # in the order in which they come
POOLED_TOKENS = ("first_token", "last_token", "mean_tokens")
PER_TOKEN = (*POOLED_TOKENS, "tokens")  # features on the last axis
PER_PIXEL = ("mean_pixels", "pixels", "patches")  # features on axis 1
REDUCE_ADVICE = (
    "'flatten' joins all axes but the first; 'first_token', 'last_token', 'mean_tokens' and "
    "'tokens' (a row each) take (batch, tokens, features); 'mean_pixels' and 'pixels' (a row each) "
    "take (batch, channels, ...); 'patches' takes the input of a convolution"
)

# After this many steps with no rows at all, an unavailable source is an error. A judgement: enough
# for a branch that is seldom taken, and few enough that a mistake does not cost a long epoch.
MAX_STEPS_WITHOUT_ROWS = 100

_DEFAULTS_OMITTED_FROM_REPR = (("call", 0), ("of", "output"), ("batch_first", True))


class SourceUnavailableError(RuntimeError):
    """A source has no value in this step, for example because its layer was not called."""


class IdleLayerError(SourceUnavailableError):
    """A layer that need not run in every step, such as an expert, did not run in this one."""


class MissingBatchError(SourceUnavailableError):
    """The batch holds None where a source looks, as when one of several loaders has run out."""


class PackedData(PackedSequence):
    """A ``PackedSequence`` whose ``data`` was asked for, which is in the order of time."""


class TensorSource:
    """The base of ``Layer``, ``Output`` and ``Batch``: a key, and how the tensor becomes rows."""

    def __init__(self, key: Key, reduce: Reduce, mask: Masks, batch_first: bool) -> None:
        if not all(isinstance(step, int | str) for step in _key_as_tuple(key)):
            raise TypeError(f"key must be an int, a str or a sequence of them, got {key!r}.")
        if not (callable(reduce) or reduce in (None, "flatten", *PER_TOKEN, *PER_PIXEL)):
            raise ValueError(f"Unknown reduce {reduce!r}: {REDUCE_ADVICE}.")
        if not isinstance(self, Layer) and (reduce == "patches" or isinstance(mask, Mapping)):
            raise ValueError("Only a Layer takes reduce='patches', or a dict of masks.")
        self.key = key
        self.reduce = reduce
        self.mask = parse_masks(mask)
        self.batch_first = _arguments.flag("batch_first", batch_first)

    def __repr__(self) -> str:
        given = [
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if value is not None
            and name[0] != "_"
            and (name, value) not in _DEFAULTS_OMITTED_FROM_REPR
        ]
        return f"{type(self).__name__}({', '.join(given)})"


# The defaults of a Layer equal 0 and "output", but can be told from them. They are enums because
# LightningCLI passes every argument, and saves an enum by its name.
class DefaultCall(enum.IntEnum):
    default = 0
    __repr__ = int.__repr__


class DefaultOf(str, enum.Enum):
    default = "output"
    __repr__ = str.__repr__


class Layer(TensorSource):
    """A submodule's output, its input, or the loss's gradient with respect to its output.

    Args:
        name: Its name in ``named_modules()``, without the parts that ``torch.compile``, DDP, FSDP
            and checkpoint wrappers add. ``""`` is the model itself. Where several layers are
            taken, it may also be a pattern, a type, a function or a list, as in :class:`Tracker`.
        call: Which of its calls in a step to take, from 0, or ``"all"`` for the rows of every call
            in order. If it is left out and the layer runs again, there is a warning.
        reduce: How a tensor of more than two axes becomes rows. ``"flatten"`` joins all axes
            but the first. For ``(batch, tokens, features)``: ``"first_token"``, ``"last_token"``,
            ``"mean_tokens"``, or ``"tokens"`` for a row per token. For
            ``(batch, channels, ...)``: ``"mean_pixels"``, or ``"pixels"`` for a row per pixel.
            ``"patches"`` gives the rows that multiply a convolution's ``weight.flatten(1)``. A
            function of the tensor may stand in for these.
        key: The index, key or attribute to take from a tuple, dict or object, or a sequence
            of them for nested ones. For an input it starts with the argument's position or name,
            and the default is the first argument.
        of: ``"output"``, ``"input"`` or ``"gradient"``. A ``GradScaler``'s factor is taken out.
        mask: A source that is True or positive at this view's real tokens, pixels or samples. The
            rest is left out of ``reduce`` and of the rows. Padding may be on either side. It may
            also be the name of an argument of the model, or a dict, as in :class:`Tracker`.
        batch_first: False if the first two axes are ``(tokens, batch)``, as in ``nn.LSTM``.

    >>> Layer("encoder", call=1, reduce="mean_pixels")
    Layer(name='encoder', call=1, reduce='mean_pixels')
    """

    _chose_of = True  # for a Layer that an earlier release pickled among hyperparameters

    def __init__(
        self,
        name: Selector,
        call: DefaultCall | int | Literal["all"] = DefaultCall.default,
        reduce: Reduce = None,
        *,
        key: Key = None,
        of: DefaultOf | str = DefaultOf.default,
        mask: Masks = None,
        batch_first: bool = True,
    ) -> None:
        if not is_selector(name):
            raise ValueError(
                f"name must be a submodule's name, such as 'encoder.fc', got {name!r}."
            )
        self.name = name
        self._chose_call = call is not DefaultCall.default
        self._chose_of = of is not DefaultOf.default
        self.call: int | Literal["all"] = "all"
        if isinstance(call, str):
            _arguments.choice("call", call, ("all",))
        else:
            self.call = _arguments.integer("call", call if self._chose_call else 0, least=0)
        of = of if self._chose_of else "output"
        self.of = _arguments.choice("of", of, ("output", "input", "gradient"))
        super().__init__(key, reduce, mask, batch_first)


class Output(TensorSource):
    """What the step returned, or the part of it at ``key``.

    The arguments are as in :class:`Layer`.
    """

    def __init__(
        self,
        key: Key = None,
        *,
        reduce: Reduce = None,
        mask: Source | None = None,
        batch_first: bool = True,
    ) -> None:
        super().__init__(key, reduce, mask, batch_first)


class Batch(TensorSource):
    """The batch, or the part of it at ``key``.

    Args:
        one_hot: A number of classes. Integer labels become that many indicator columns, and one
            outside ``range(one_hot)`` becomes NaN. Soft labels of that width are taken as they are.
        ignore_index: Rows with this label are dropped from every view, as in ``cross_entropy``.

    The other arguments are as in :class:`Layer`.
    """

    def __init__(
        self,
        key: Key = None,
        one_hot: int | None = None,
        *,
        reduce: Reduce = None,
        mask: Source | None = None,
        batch_first: bool = True,
        ignore_index: int | None = None,
    ) -> None:
        super().__init__(key, reduce, mask, batch_first)
        if isinstance(ignore_index, bool) or not isinstance(ignore_index, int | None):
            raise TypeError(f"ignore_index must be an int, such as -100, got {ignore_index!r}.")
        self.ignore_index = ignore_index
        self.one_hot = None if one_hot is None else _arguments.integer("one_hot", one_hot, least=2)


Function = Callable[[Any, Any, Any], Any]  # (module, batch, outputs) -> tensor or None
ParsedSource = Layer | Output | Batch | Function
Source = str | ParsedSource
Layers = Selector | Layer | Sequence[Selector | Layer]
Masks = Source | Mapping[Any, Source | None] | None


def as_list(value: Any) -> Sequence[Any]:
    return value if isinstance(value, (list, tuple)) else [value]


def as_layers(layers: Layers, make: Callable[[Selector], Layer]) -> list[Layer]:
    """A ``Layer`` for each selection in ``layers``, built by ``make`` unless it is one already."""
    if not all(isinstance(one, Layer) or _is_one_selector(one) for one in as_list(layers)):
        raise TypeError(
            "layers must be a name, a pattern, a module type, a function of (name, module) or a "
            f"list of those, got {layers!r}."
        )
    return [one if isinstance(one, Layer) else make(one) for one in as_list(layers)]


def is_one_name(selector: object) -> TypeGuard[str]:
    """Whether ``selector`` is one submodule's name, with no wildcard."""
    return isinstance(selector, str) and not set(selector) & set("*?[")


def is_selector(value: object) -> bool:
    """Whether ``value`` selects submodules: by name, type or function, or as a list of those."""
    return bool(as_list(value)) and all(map(_is_one_selector, as_list(value)))


def _is_one_selector(value: object) -> bool:
    if isinstance(value, type):
        return issubclass(value, nn.Module)
    return isinstance(value, str) or (callable(value) and not isinstance(value, nn.Module))


def parse_source(role: str, source: Source, *, auxiliary: bool = False) -> ParsedSource:
    """Validate a source, and turn a submodule's name into a ``Layer``.

    ``role`` names it in errors. An ``auxiliary`` source is a weight or a mask, which takes its
    layout from the views.
    """
    if isinstance(source, str):
        return Layer(source)
    is_function = callable(source) and not isinstance(source, nn.Module | type)
    if not (is_function or isinstance(source, TensorSource)):
        raise TypeError(
            f"{role} must be a submodule's name, a Layer(...), Output(...) or Batch(...), or a "
            f"function of (module, batch, outputs), got a value of type {type(source).__name__}."
        )
    if (
        auxiliary
        and isinstance(source, TensorSource)
        and (source.reduce or source.mask is not None)
    ):
        raise ValueError(f"{role} takes no `reduce` or `mask`: it follows the views' layout.")
    return source


def parse_masks(masks: Masks) -> Any:
    """Validate a mask or a dict of them. A name stays one, until the model shows what it names."""
    if isinstance(masks, str | None):
        return masks
    if not isinstance(masks, Mapping):
        return parse_source("mask", masks, auxiliary=True)
    for pattern, mask in masks.items():
        if not is_selector(pattern) or isinstance(mask, Mapping):
            raise TypeError(
                "A dict of masks maps a name, pattern or type of layers to one mask or to None, "
                f"got {pattern!r}: {mask!r}."
            )
    return {pattern: parse_masks(mask) for pattern, mask in masks.items()}


def select_tensor(source: TensorSource, value: Any, skip: int = 0) -> Any:
    """The tensor at the source's ``key`` in ``value``, less the key's first ``skip`` parts.

    It may be a ``PackedSequence``.
    """
    for step in _key_as_tuple(source.key)[skip:]:
        if isinstance(value, PackedSequence) and step in (0, "data"):
            value = PackedData(*value)
            continue
        if isinstance(step, int) and hasattr(value, "to_tuple"):  # an output of transformers
            value = value.to_tuple()
        if value is None and isinstance(source, Batch):
            break
        if not _has_key(value, step):
            raise ValueError(f"{source!r} found no {step!r} in {_summarise(value)}.")
        by_attribute = isinstance(step, str) and not isinstance(value, Mapping)
        value = getattr(value, str(step)) if by_attribute else value[step]
    if value is None and isinstance(source, Batch):
        raise MissingBatchError(f"{source!r} found None in place of the batch or that part of it.")
    if isinstance(value, list | tuple) and value and all(isinstance(one, str) for one in value):
        raise TypeError(
            f"{source!r} gave strings, such as {value[0]!r}. Map the labels to integers, in the "
            "dataset or in a source that is a function."
        )
    if not isinstance(value, (Tensor, PackedSequence)):
        raise TypeError(
            f"{source!r} gave {_summarise(value)}, not a tensor. Pick one with `key`: an index, "
            "a name, or a sequence of them for nested containers."
        )
    return value


def function_value(label: str, source: Function, *arguments: Any) -> Tensor | PackedSequence | None:
    """What a source that is a function returns for ``(module, batch, outputs)``, as a tensor."""
    value = source(*arguments)
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if value is None or isinstance(value, (Tensor, PackedSequence)):
        return value
    raise TypeError(
        f"{label} returned a {type(value).__name__}. It must return a tensor, or None to pass over "
        "the step."
    )


def first_tensor(value: Any) -> Any:
    """``value``, or the first tensor in it, as in what a transformer block returns."""
    if isinstance(value, (Tensor, PackedSequence)) or not isinstance(value, Mapping | tuple | list):
        return value
    items = value.values() if isinstance(value, Mapping) else value
    return next((one for one in items if isinstance(one, (Tensor, PackedSequence))), value)


def select_argument(
    source: Layer, args: Sequence[Any], kwargs: Mapping[str, Any], names: Sequence[str]
) -> Any:
    """The input at the source's ``key``, whether it was passed by position or by name.

    ``names`` are the leading parameters of ``forward``.
    """
    named = {**dict(zip(names, args, strict=False)), **kwargs}
    ordered = list(args)
    for name in names[len(args) :]:
        if name not in named:
            break
        ordered.append(named[name])
    first = (*_key_as_tuple(source.key), 0)[0]
    if isinstance(first, str) and first in named:
        return select_tensor(source, named[first], skip=1)
    if isinstance(first, int) and _has_key(ordered, first):
        return select_tensor(source, ordered[first], skip=1)
    if ordered and isinstance(ordered[0], Mapping) and first in ordered[0]:  # as in model(batch)
        return select_tensor(source, ordered[0])
    raise ValueError(
        f"{source!r} found no argument {first!r}: the layer got {len(args)} by position, and the "
        f"names are {list(named)}. Pick one with `key`."
    )


def _key_as_tuple(key: Key) -> tuple[Any, ...]:
    return () if key is None else tuple(as_list(key))


def _has_key(value: object, step: object) -> bool:
    if isinstance(value, Mapping):
        return step in value
    if isinstance(value, Tensor):  # indexing would silently pick one sample
        return False
    if isinstance(step, int):
        return isinstance(value, Sequence) and -len(value) <= step < len(value)
    return hasattr(value, str(step))


def _summarise(value: object) -> str:
    """The type of ``value`` with its shape, keys or length, as text for an error."""
    if isinstance(value, Tensor):
        return "a nested tensor" if value.is_nested else f"a tensor of shape {tuple(value.shape)}"
    if isinstance(value, Mapping):
        return f"a {type(value).__name__} with the keys {list(value)}"
    if isinstance(value, list | tuple):
        return f"a {type(value).__name__} of {len(value)} items"
    return f"a value of type {type(value).__name__}"
