"""Checks of scalar arguments and of the sketches' settings, so that errors are worded alike."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, Literal

import torch

from torchsketch._errors import RankError


def plain(value: Any) -> Any:
    """Unwrap a 0-d tensor or array to its number. Anything else is returned as it is."""
    return value.item() if getattr(value, "ndim", None) == 0 and hasattr(value, "item") else value


def integer(name: str, value: object, *, least: int = 1) -> int:
    """Check that the argument ``name`` is an integer of at least ``least``, and return it."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of at least {least}, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    return int(value)


def real(name: str, value: object, *, zero: bool = False, most: float = math.inf) -> float:
    """Check that an argument is a finite number above 0 (or 0, with ``zero``), up to ``most``."""
    value = plain(value)
    wanted = "a finite number " + ("of at least 0" if zero else "above 0")
    wanted += f" and at most {most:g}" if most < math.inf else ""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}, got {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and 0 <= number <= most and (zero or number > 0)):
        raise ValueError(f"{name} must be {wanted}, got {value}.")
    return number


def signed(name: str, value: object) -> float:
    """Check that an argument is a finite number of either sign, and return it."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise TypeError(f"{name} must be a finite number, got {value!r}.")
    return float(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Check that an argument is one of the strings ``options``, and return it."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def flag(name: str, value: object) -> bool:
    """Check that an argument is True or False, and return it."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def working_dtype(dtype: object) -> torch.dtype:
    """Check that ``dtype`` is one that a sketch can compute in: float32 or float64."""
    if not isinstance(dtype, torch.dtype) or dtype not in (torch.float32, torch.float64):
        raise ValueError(
            f"dtype must be torch.float32 or torch.float64, got {dtype!r}. "
            "Batches of any other real dtype are converted as they arrive."
        )
    return dtype


def components(k: object, limit: int, what: str, remedy: str = "") -> int:
    """Check a number of components. Raises RankError above ``limit``, which ``what`` names."""
    count = integer("k", k)
    if count > limit:
        advice = f"Ask for at most {limit}" if limit else "Give the sketch rows that vary"
        raise RankError(f"k={count} exceeds {what}, which is {limit}. {advice}{remedy}.", limit)
    return count


def placement(*targets: object) -> tuple[torch.device | None, torch.dtype | None]:
    """Sort the arguments of a ``to`` method into a device and a dtype."""
    device, dtype = None, None
    for target in targets:
        if isinstance(target, bool):  # non_blocking
            continue
        if isinstance(target, torch.Tensor):
            device, dtype = target.device, target.dtype
        elif isinstance(target, torch.dtype):
            dtype = target
        elif isinstance(target, (torch.device, str, int)):
            device = torch.device(target)
        elif target is not None:
            raise TypeError(f"Expected a device, a dtype or a tensor, got {target!r}.")
    return device, dtype


def or_none(check: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    """Wrap ``check`` so that None passes too."""
    return lambda name, value: None if value is None else check(name, value)


# The value of a switch that the callback turned on. A merge with a sketch that lacks the
# switch's accumulator drops it, where True would refuse.
OPTIONAL = "optional"


def switch(name: str, value: object) -> bool | str:
    """Check a setting that turns on an optional accumulator: True, False or ``OPTIONAL``."""
    return OPTIONAL if isinstance(value, str) and value == OPTIONAL else flag(name, value)


def ridge(name: str, value: object) -> float | Literal["auto"]:
    """Check that an argument is a number of at least 0, or ``"auto"``."""
    if isinstance(value, str):
        if value != "auto":
            raise TypeError(f"{name} must be a number of at least 0 or 'auto', got {value!r}.")
        return "auto"
    return real(name, value, zero=True)


def block_names(name: str, value: Any) -> tuple[str, ...]:
    """Check that an argument names one or more blocks, and put them in their usual order."""
    known, given = ("xx", "xy", "yy"), [value] if isinstance(value, str) else value
    if not isinstance(given, Collection) or not given or any(one not in known for one in given):
        raise ValueError(f"{name} must be one or more of {known}, got {value!r}.")
    return tuple(one for one in known if one in given)


# The check of each setting, for every sketch that takes it.
SETTINGS: dict[str, Callable[[str, Any], Any]] = {
    "blocks": or_none(block_names),
    "buffer_rows": or_none(integer),
    "center": flag,
    "certify": flag,
    "detrend": switch,
    "exact_up_to": partial(integer, least=0),
    "failure_probability": partial(real, most=1),
    "half_life": or_none(real),
    "k": integer,
    "loss": partial(choice, options=("squared", "cross_entropy", "binary_cross_entropy")),
    "nonfinite": partial(choice, options=("raise", "skip")),
    "ridge": ridge,
    "seed": partial(integer, least=0),
    "shrink": partial(choice, options=("adaptive", "full", "none")),
    "size": integer,
    "tail": switch,
}


def check_compatible(settings: Mapping[str, Any]) -> None:
    """Refuse settings that are each valid, but contradict one another."""
    if settings.get("detrend") and not settings["center"]:
        raise ValueError(
            "detrend takes a moving mean out of the rows, and center=False keeps the mean in them. "
            "Drop one of the two."
        )
    if not settings.get("certify", True) and settings["shrink"] == "full":
        raise ValueError(
            "shrink='full' lowers the kept values for the sake of the bound, and certify=False has "
            "no bound and lowers none. Drop one of the two."
        )
