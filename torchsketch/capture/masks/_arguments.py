"""Read the arguments of a module's call: which are its inputs, and which one a mask describes."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchsketch.capture.masks._padding import Shape, is_suffix_of

# Parts of the names of arguments that go with the tokens, and are not inputs of their own.
_COMPANIONS = ("mask", "position", "type_ids", "labels")


class ForwardArguments:
    """A forward call's arguments, or a batch's entries, by name.

    Attributes:
        given: Their values by name, in the order of the signature.
        names: All the parameters of ``forward``.
        inputs: The tensors that have samples and features or tokens.
        first: The first of those, which the call is taken to work on.
    """

    def __init__(self, given: dict[str, Any], names: Sequence[str] = ()) -> None:
        self.given, self.names = given, names
        self.inputs = {
            name: one
            for name, one in given.items()
            if isinstance(one, Tensor) and one.ndim > 1 and not _is_companion(name)
        }
        self.first = next(iter(self.inputs.values()), None)

    def takes(self, name: str | None) -> bool:
        """Whether the call was, or could have been, given an argument of this name."""
        return name in self.given or name in self.names

    def names_of(self, value: Tensor | None) -> list[str]:
        """The names under which this very tensor was passed."""
        return [name for name, one in self.given.items() if one is value and one is not None]

    def candidates(self, name: str | None, mask: Any) -> dict[str, Tensor]:
        """The inputs that a mask of this name may describe.

        Names follow one convention in torch and transformers: ``src_key_padding_mask`` goes with
        ``src``, and ``decoder_attention_mask`` with ``decoder_input_ids``, which
        ``attention_mask`` therefore does not.
        """
        inputs = {key: one for key, one in self.inputs.items() if one is not mask}
        word, _, rest = (name or "").partition("_")
        own = {key: one for key, one in inputs.items() if key.partition("_")[0] == word}
        if own or (rest != "mask" and self.takes(rest)):
            return own
        return {k: one for k, one in inputs.items() if not self.takes(f"{k.split('_')[0]}_{name}")}


def arguments_by_name(
    positional: Sequence[str], names: Sequence[str], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    """A call's arguments by name. ``positional`` and ``names`` are ``forward_parameters``."""
    given = {positional[i] if i < len(positional) else str(i): one for i, one in enumerate(args)}
    return given | {name: kwargs[name] for name in names if name in kwargs} | dict(kwargs)


def batch_of_call(given: dict[str, Any], args: Sequence[Any]) -> Any:
    """What sources read in a model's call: its ``given`` arguments, or that of ``model(batch)``."""
    return args[0] if len(given) == len(args) == 1 and not isinstance(args[0], Tensor) else given


def flatten_batch(batch: Any) -> dict[str, Any]:
    """The values in nested dicts and lists, each under its own key unless that is taken."""
    if not isinstance(batch, Mapping | tuple | list):
        return {"batch": batch}
    items = list(batch.items() if isinstance(batch, Mapping) else enumerate(batch))
    found = {str(key): one for key, one in items if not isinstance(one, Mapping | tuple | list)}
    for outer, inner in (item for item in items if str(item[0]) not in found):
        found |= {
            f"{k}.{outer}" if k in found else k: one for k, one in flatten_batch(inner).items()
        }
    return found


def first_two_axes(tensor: Tensor) -> Shape:
    """The lengths of the tensor's first two axes, or () if it is nested."""
    return () if tensor.is_nested else tuple(tensor.shape[:2])


def holds_features(tensor: Tensor) -> bool:
    """Whether the tensor is floating or quantised, and not of integers or booleans."""
    return tensor.is_floating_point() or tensor.is_quantized


def is_image(tensor: Tensor) -> bool:
    return tensor.ndim > 3 and holds_features(tensor)


def is_pixel_mask(mask: Any, image: Tensor) -> bool:
    """Whether ``mask`` is an image of one channel, and as large as ``image``."""
    is_tensor = isinstance(mask, Tensor)
    return is_tensor and is_image(image) and mask.shape == (len(image), 1, *image.shape[2:])


def pairs_advice(name: str | None, mask: Tensor) -> str:
    """Text with the function that finds the real tokens in a mask over pairs of tokens."""
    attended = "m[:, 0] == 0" if mask.is_floating_point() else "m[:, 0] > 0"
    return (
        f"pass mask=lambda model, batch, _: m if (m := batch.get({name!r})) is None "
        f"else ({attended}).any(1)"
    )


def is_token_ids(tensor: Tensor) -> bool:
    return tensor.ndim == 2 and not holds_features(tensor)


def could_describe(mask: Shape, tensor: Tensor) -> bool:
    """Whether the shapes allow a mask over tokens to be that of ``tensor``, in any layout."""
    if tensor.is_nested or tensor.ndim > 3:
        return tensor.is_nested
    shape = tuple(tensor.shape)
    flattened = len(shape) == 2 and shape[0] == math.prod(mask)
    return flattened or mask in (shape[:2], shape[1::-1], (shape[0], shape[-1]))


def could_continue(mask: Shape, tensor: Tensor) -> bool:
    """Whether ``tensor`` could hold the new tokens under a key-value cache."""
    return (tensor.ndim == 3 or is_token_ids(tensor)) and is_suffix_of(first_two_axes(tensor), mask)


@functools.lru_cache(1024)
def _is_companion(name: str) -> bool:
    """Whether an argument of this name goes with the tokens, as a mask or the labels do."""
    return any(part in name for part in _COMPANIONS)
