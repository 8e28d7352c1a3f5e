"""Find submodules by name or pattern, ignoring the wrappers of compile, DDP and FSDP."""

import copy
import difflib
import fnmatch
import inspect
from collections.abc import Sequence
from itertools import accumulate

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import Layer, Selector

CONTAINERS = (nn.ModuleList, nn.ModuleDict)  # which are never called

# The attributes under which torch.compile, FSDP and checkpoint_wrapper keep the wrapped module
_WRAPPERS = ("_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")


def checked_model(model: object) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be an nn.Module, got {type(model).__name__}. For several models, put "
            "them in an nn.ModuleDict."
        )
    return model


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
    if _is_never_called(_unwrapped(name), modules):
        raise ValueError(f"{name!r} cannot be captured. {_never_called(name)}")
    return found


def expand_patterns(
    model: nn.Module, patterns: Sequence[Layer], warn: WarnOnce
) -> dict[str, Layer]:
    """For each submodule that a pattern matches, a copy of that ``Layer`` with its name."""
    layers: dict[str, Layer] = {}
    for pattern in patterns:
        for name in matching_names(model, pattern.name, warn):
            layer = copy.copy(pattern)
            layer.name = name
            if repr(layers.setdefault(name, layer)) != repr(layer):
                raise ValueError(
                    f"The layer {name!r} is named twice. To take it in two ways, pass a dict "
                    "that gives each a name."
                )
    return layers


def matching_names(model: nn.Module, selector: Selector, warn: WarnOnce) -> list[str]:
    """The names of the submodules that are selected and can be called, in the model's order."""
    if isinstance(selector, str) and not set(selector) & set("*?["):
        return [selector]
    modules = _by_name(model)[1]
    if isinstance(selector, str):
        parts = _unwrapped(selector).split(".")
        names = [name for name in modules if name and _matches(name.split("."), parts)]
    else:
        # A module that has several names goes by its first. One in a wrapper is tested itself.
        first: dict[nn.Module, str] = {}
        for name, module in modules.items():
            first.setdefault(innermost(module), name)
        names = [
            name
            for module, name in first.items()
            if (
                isinstance(module, selector)
                if isinstance(selector, type)
                else selector(name, module)
            )
        ]
    names = [name for name in names if not isinstance(modules[name], CONTAINERS)]
    if not names:
        advice = "Print the model to see its layers."
        if isinstance(selector, str):
            advice = (
                f"The nearest names are {_nearest(selector, modules)}. A * stands for one part of "
                "a name, between dots, and ** for any number of parts."
            )
        raise ValueError(f"No submodule of {type(model).__name__} matches {selector!r}. {advice}")
    if unused := [name for name in names if _is_never_called(name, modules)]:
        more = f" and {len(unused) - 1} like it" * (len(unused) > 1)
        warn("out_proj", f"leaves out {unused[0]!r}{more}. {_never_called(unused[0])}")
    return [name for name in names if name not in unused]


def is_optional(model: nn.Module, name: str) -> bool:
    """Whether the submodule is, or is part of, an entry of a list or dict, as an expert is."""
    modules, aliases = _by_name(model)
    parents = list(accumulate(_unwrapped(name).split("."), "{}.{}".format))[:-1]
    return any(isinstance(modules.get(one, aliases.get(one)), CONTAINERS) for one in parents)


def _matches(name: Sequence[str], pattern: Sequence[str]) -> bool:
    if not pattern or not name:
        return not pattern and not name
    if pattern[0] == "**":  # at the end it stands for at least one part
        return (
            _matches(name, pattern[1:])
            or len(name) == len(pattern) == 1
            or _matches(name[1:], pattern)
        )
    return fnmatch.fnmatchcase(name[0], pattern[0]) and _matches(name[1:], pattern[1:])


def _is_never_called(name: str, modules: dict[str, nn.Module]) -> bool:
    parent, _, last = name.rpartition(".")
    forward = getattr(type(modules.get(parent)), "forward", None)
    return last == "out_proj" and forward is nn.MultiheadAttention.forward


def _never_called(name: str) -> str:
    return (
        "nn.MultiheadAttention uses the weights of its out_proj and never calls it, so its input "
        f"cannot be seen. For its output, name {name.rpartition('.')[0]!r}, with key=0 in a Layer."
    )


def innermost(module: nn.Module) -> nn.Module:
    """The module inside any wrappers."""
    children = dict(module.named_children())
    if isinstance(module, DistributedDataParallel):
        return innermost(module.module)
    wrapped = [children[name] for name in _WRAPPERS if name in children]
    return innermost(wrapped[0]) if wrapped else module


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
    try:
        parameters = inspect.signature(innermost(module).forward).parameters.values()
    except ValueError:  # a scripted or built-in method
        return ()
    return tuple(one.name for one in parameters if one.kind <= one.POSITIONAL_OR_KEYWORD)


def _unwrapped(path: str) -> str:
    return ".".join(part for part in path.split(".") if part and part not in _WRAPPERS)
