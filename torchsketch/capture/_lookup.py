"""Find submodules by name or pattern, ignoring the wrappers of compile, DDP and FSDP."""

import copy
import difflib
import fnmatch
import inspect
from collections.abc import Sequence

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torchsketch.capture._sources import Layer

# The attributes under which torch.compile, FSDP and checkpoint_wrapper keep the wrapped module
_WRAPPERS = ("_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")


def find_submodule(model: nn.Module, name: str) -> nn.Module:
    """The submodule called ``name``, which may include or leave out the wrappers' parts."""
    modules, aliases = _by_name(model)
    modules = aliases | modules
    if (found := modules.get(_unwrapped(name))) is None:
        raise ValueError(
            f"{type(model).__name__} has no submodule {name!r}. The nearest names are "
            f"{_nearest(name, modules)}. For an entry of the batch, pass Batch({name!r}). For "
            "another tensor that no submodule returns, use Output or a function."
        )
    return found


def expand_patterns(model: nn.Module, patterns: Sequence[Layer]) -> dict[str, Layer]:
    """For each submodule that a pattern matches, a copy of that ``Layer`` with its name."""
    layers: dict[str, Layer] = {}
    for pattern in patterns:
        for name in _matching_names(model, pattern.name):
            if name in layers:
                raise ValueError(
                    f"The layer {name!r} is named twice. To take it in two ways, pass a dict "
                    "that gives each a name."
                )
            layers[name] = copy.copy(pattern)
            layers[name].name = name
    return layers


def _matching_names(model: nn.Module, pattern: str) -> list[str]:
    """The names that match a glob, in the model's order. A wildcard does not match a dot."""
    if not set(pattern) & set("*?["):
        return [pattern]
    parts, modules = _unwrapped(pattern).split("."), _by_name(model)[1]
    names = [
        name
        for name, module in modules.items()
        if len(name.split(".")) == len(parts)
        and all(map(fnmatch.fnmatchcase, name.split("."), parts))
        and not isinstance(module, (nn.ModuleList, nn.ModuleDict))  # which are never called
    ]
    if not names:
        raise ValueError(
            f"No submodule of {type(model).__name__} matches {pattern!r}. The nearest names are "
            f"{_nearest(pattern, modules)}. A * stands for one part of a name, between dots."
        )
    return names


def _nearest(name: str, modules: dict[str, nn.Module]) -> list[str]:
    return difflib.get_close_matches(name, filter(None, modules), n=5, cutoff=0)


def _by_name(model: nn.Module) -> tuple[dict[str, nn.Module], dict[str, nn.Module]]:
    """Two maps from names to submodules: with the ``module`` part that DDP adds, and without."""
    modules: dict[str, nn.Module] = {}
    aliases: dict[str, nn.Module] = {}
    short = {"": ""}  # each path without the `module` that DDP adds
    for path, module in model.named_modules(remove_duplicate=False):
        # Parents come first, so a wrapper wins and the hook stays outside compiled code.
        modules.setdefault(_unwrapped(path), module)
        if path:
            parent, _, last = path.rpartition(".")
            in_ddp = isinstance(model.get_submodule(parent), DistributedDataParallel)
            short[path] = short[parent] if in_ddp else f"{short[parent]}.{last}"
            aliases.setdefault(_unwrapped(short[path]), module)
    return modules, aliases


def parameter_names(module: nn.Module) -> tuple[str, ...]:
    """The parameters of ``forward`` that can be given by position."""
    children = dict(module.named_children())
    if isinstance(module, DistributedDataParallel):
        return parameter_names(module.module)
    if wrapped := [children[name] for name in _WRAPPERS if name in children]:
        return parameter_names(wrapped[0])
    try:
        parameters = inspect.signature(module.forward).parameters.values()
    except ValueError:  # a scripted or built-in method
        return ()
    return tuple(one.name for one in parameters if one.kind <= one.POSITIONAL_OR_KEYWORD)


def _unwrapped(path: str) -> str:
    return ".".join(part for part in path.split(".") if part and part not in _WRAPPERS)
