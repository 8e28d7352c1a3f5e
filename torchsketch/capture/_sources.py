"""The ways to say where in a step a tensor comes from."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchsketch import _arguments
from torchsketch.capture._pairing import Reduce, check_reduce

Key = int | str | Sequence[int | str] | None


class _Selection:
    """What every source has: a path to a tensor, and a rule that turns it into rows."""

    def __init__(self, key: Key, reduce: Reduce) -> None:
        if key is None:
            path: Sequence[object] = ()
        else:
            path = key if isinstance(key, list | tuple) else (key,)
        if not all(isinstance(step, int | str) for step in path):
            raise TypeError(f"key must be an int, a str or a sequence of them, got {key!r}.")
        check_reduce(reduce)
        self.key = key
        self.reduce = reduce
        self._path = tuple(path)

    def __repr__(self) -> str:
        given = [
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if not name.startswith("_") and value is not None and (name, value) != ("call", 0)
        ]
        return f"{type(self).__name__}({', '.join(given)})"


class Layer(_Selection):
    """The output of a submodule.

    Args:
        name: Its name in ``named_modules()``, without the parts that ``torch.compile``, FSDP
            and checkpoint wrappers add.
        call: Which of its calls in a step to take, from 0, when it is shared between views.
        reduce: How a tensor of more than two axes becomes rows. ``"flatten"`` joins all axes
            but the first. For ``(batch, tokens, features)``: ``"first_token"``,
            ``"mean_tokens"``, or ``"tokens"`` for a row per token. For
            ``(batch, channels, ...)``: ``"mean_pixels"``, or ``"pixels"`` for a row per pixel.
            A function of the tensor may stand in for these.
        key: The index, key or attribute to take from a tuple, dict or object, or a sequence
            of them for nested ones.

    >>> Layer("encoder", call=1, reduce="mean_pixels")
    Layer(name='encoder', call=1, reduce='mean_pixels')
    """

    def __init__(self, name: str, call: int = 0, reduce: Reduce = None, *, key: Key = None) -> None:
        if not isinstance(name, str) or not name:
            raise ValueError(
                f"name must be a submodule's name, such as 'encoder.fc', got {name!r}."
            )
        self.name = name
        self.call = _arguments.integer("call", call, least=0)
        super().__init__(key, reduce)


class Output(_Selection):
    """What the step returned, or the part of it at ``key``.

    ``key`` and ``reduce`` are as in :class:`Layer`.
    """

    def __init__(self, key: Key = None, *, reduce: Reduce = None) -> None:
        super().__init__(key, reduce)


class Batch(_Selection):
    """The batch, or the part of it at ``key``.

    ``one_hot`` is a number of classes: integer labels become that many indicator columns, and
    a label outside ``range(one_hot)`` becomes NaN. ``key`` and ``reduce`` are as in
    :class:`Layer`.
    """

    def __init__(
        self, key: Key = None, one_hot: int | None = None, *, reduce: Reduce = None
    ) -> None:
        super().__init__(key, reduce)
        self.one_hot = None if one_hot is None else _arguments.integer("one_hot", one_hot, least=2)


Function = Callable[[Any, Any, Any], Any]  # (module, batch, outputs) -> tensor or None
Source = str | Layer | Output | Batch | Function


def select(source: _Selection, value: Any) -> Tensor:
    """The tensor at the source's ``key`` in ``value``."""
    for step in source._path:
        if not _holds(value, step):
            raise ValueError(f"{source!r} found no {step!r} in {_describe(value)}.")
        by_attribute = isinstance(step, str) and not isinstance(value, Mapping)
        value = getattr(value, str(step)) if by_attribute else value[step]
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{source!r} gave {_describe(value)}, not a tensor. Pick one with `key`: an index, "
            "a name, or a sequence of them for nested containers."
        )
    return value


def _holds(value: object, step: object) -> bool:
    if isinstance(value, Mapping):
        return step in value
    if isinstance(value, Tensor):  # indexing would silently pick one sample
        return False
    if isinstance(step, int):
        return isinstance(value, Sequence) and -len(value) <= step < len(value)
    return hasattr(value, str(step))


def _describe(value: object) -> str:
    if isinstance(value, Tensor):
        return f"a tensor of shape {tuple(value.shape)}"
    if isinstance(value, Mapping):
        return f"a {type(value).__name__} with the keys {list(value)}"
    if isinstance(value, list | tuple):
        return f"a {type(value).__name__} of {len(value)} items"
    return f"a value of type {type(value).__name__}"
