"""Find a submodule by the name that its author gave it, whatever has wrapped it since."""

import difflib
import inspect

from torch import nn
from torch.nn.parallel import DistributedDataParallel

_WRAPPERS = ("_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")


def find_submodule(model: nn.Module, name: str) -> nn.Module:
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
    modules = aliases | modules
    if (found := modules.get(_unwrapped(name))) is None:
        nearest = difflib.get_close_matches(name, filter(None, modules), n=5, cutoff=0)
        raise ValueError(
            f"{type(model).__name__} has no submodule {name!r}. The nearest names are {nearest}. "
            f"For an entry of the batch, pass Batch({name!r}). For another tensor that no "
            "submodule returns, use Output or a function."
        )
    return found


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
