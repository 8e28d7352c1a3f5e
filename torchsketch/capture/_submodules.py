"""Find submodules by name or pattern, ignoring the wrappers of compile, DDP and FSDP."""

import copy
import difflib
import fnmatch
import functools
import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torchsketch._errors import WarnOnce
from torchsketch.capture._sources import Layer, Selector, as_list, is_one_name

CONTAINERS = (nn.ModuleList, nn.ModuleDict)  # which are never called

# The attributes under which torch.compile, FSDP and checkpoint_wrapper keep the wrapped module
_WRAPPERS = ("_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")


def check_model(model: object) -> nn.Module:
    """Return ``model``, or raise if it is no ``nn.Module``."""
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be an nn.Module, got {type(model).__name__}. For several models, put "
            "them in an nn.ModuleDict."
        )
    return model


class SubmoduleIndex:
    """An index of a model's submodules, so that looking up many is linear in their number.

    Attributes:
        roots: The model, or the models in it if it is a container.
        by_name: Each submodule, under its names without the wrappers' parts.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.roots = expand_containers([model])
        self.by_name: dict[str, nn.Module] = {}
        self._with_ddp: dict[str, nn.Module] = {}  # by the names that keep DDP's `module`
        self._listed = list(model.named_modules(remove_duplicate=False))
        paths: dict[str, tuple[nn.Module, str]] = {}
        for path, module in self._listed:
            parent, _, last = path.rpartition(".")
            owner, name = paths.get(parent, (None, ""))
            if not (last in _WRAPPERS or isinstance(owner, DistributedDataParallel)):
                name = f"{name}.{last}" if name else last
            paths[path] = module, name
            # Parents come first, so a wrapper wins and the hook stays outside compiled code.
            self.by_name.setdefault(name, module)
            self._with_ddp.setdefault(_strip_wrapper_names(path), module)

    def is_current(self) -> bool:
        """Whether the model still has these very submodules."""
        return self._listed == list(self.model.named_modules(remove_duplicate=False))

    def get(self, name: str) -> nn.Module | None:
        """The submodule called ``name``, which may include or leave out the wrappers' parts."""
        name = _strip_wrapper_names(name)
        return self._with_ddp.get(name, self.by_name.get(name))

    def find(self, name: str) -> nn.Module:
        """The submodule called ``name``. It raises if there is none, or no hook could see it."""
        if (found := self.get(name)) is None:
            raise ValueError(
                f"{type(self.model).__name__} has no submodule {name!r}. The nearest names are "
                f"{self._near_names(name)}. For an entry of the batch, pass Batch({name!r}). For "
                "another tensor that no submodule returns, use Output or a function."
            )
        if self._is_attention_out_proj(name):
            raise ValueError(f"{name!r} cannot be captured. {_out_proj_advice(name)}")
        return found

    def ancestors(self, name: str) -> Iterator[nn.Module]:
        """The modules that hold the one called ``name``, from the nearest to the model."""
        name = _strip_wrapper_names(name)
        while name:
            name = name.rpartition(".")[0]
            yield self._with_ddp[name] if name in self._with_ddp else self.by_name[name]

    def is_optional(self, name: str) -> bool:
        """Whether the submodule is, or is part of, an entry of a list or dict, as an expert is."""
        return any(isinstance(one, CONTAINERS) for one in list(self.ancestors(name))[:-1])

    def modules_with_argument(self, argument: str) -> list[nn.Module]:
        """The modules whose ``forward`` has a parameter of this name."""
        return [one for one in self.by_name.values() if argument in forward_parameters(one)[1]]

    def is_argument(self, name: str) -> bool:
        """Whether ``name`` is a parameter of some ``forward``, and not a submodule's name."""
        return self.get(name) is None and bool(self.modules_with_argument(name))

    def expand_patterns(self, patterns: Iterable[Layer], warn: WarnOnce) -> dict[str, Layer]:
        """For each submodule that a pattern matches, a copy of that ``Layer`` with its name."""
        layers: dict[str, Layer] = {}
        selectors: list[Selector] = []
        for pattern in patterns:
            selectors += as_list(pattern.name)
            for name in self.names_to_hook(pattern.name, warn):
                layer = copy.copy(pattern)
                layer.name = name
                if name in layers and repr(layers[name]) != repr(layer):
                    raise ValueError(
                        f"The layer {name!r} is named twice. To take it in two ways, use two "
                        "Trackers, or elsewhere give each way a name of its own."
                    )
                layers.setdefault(name, layer)
        if nn.Linear in selectors:
            self._warn_of_other_weights(layers, warn)
        return layers

    def names_to_hook(self, selector: Selector, warn: WarnOnce) -> list[str]:
        """The names of the submodules that are selected and can be called, in the model's order."""
        names: list[str] = []
        for one in as_list(selector):
            if is_one_name(one):
                names.append(one)
                continue
            found = self.names_matching(one)
            if unused := list(filter(self._is_attention_out_proj, found)):
                more = f" and {len(unused) - 1} like it" * (len(unused) > 1)
                warn("out_proj", f"leaves out {unused[0]!r}{more}. {_out_proj_advice(unused[0])}")
            names += [name for name in found if name not in unused]
        return list(dict.fromkeys(names))

    def names_matching(self, selector: Any) -> list[str]:
        """The names that a pattern, type or function matches. It raises if there are none."""
        advice = "Print the model to see its layers."
        if isinstance(selector, str):
            parts = _strip_wrapper_names(selector).split(".")
            names = [name for name in self.by_name if name and _glob_match(name.split("."), parts)]
        else:
            # A module that has several names goes by its first. One in a wrapper is tested itself.
            first: dict[nn.Module, str] = {}
            for name, module in self.by_name.items():
                first.setdefault(unwrap_module(module), name)
            is_type = isinstance(selector, type)
            names = [
                name
                for module, name in first.items()
                if (isinstance(module, selector) if is_type else selector(name, module))
            ]
        if names := [name for name in names if not isinstance(self.by_name[name], CONTAINERS)]:
            return names
        if isinstance(selector, str):
            advice = (
                f"The nearest names are {self._near_names(selector)}. A * stands for one part of a "
                "name, between dots, and ** for any number of parts."
            )
        raise ValueError(
            f"No submodule of {type(self.model).__name__} matches {selector!r}. {advice}"
        )

    def warn_if_dora_adapter(self, name: str, warn: WarnOnce) -> None:
        """Warn if the submodule is a factor of peft's DoRA, which runs on more than the data."""
        parent, found, rest = name.rpartition(".lora_")
        if found and getattr(self.get(parent), "use_dora", {}).get(rest.partition(".")[2]):
            warn(
                "dora",
                f"DoRA also calls {name!r} and layers like it on an identity matrix, whose rows "
                f"count. Select the adapted layers whole, with '**.{parent.rpartition('.')[2]}'.",
            )

    def _warn_of_other_weights(self, names: Iterable[str], warn: WarnOnce) -> None:
        """Warn if the model's blocks keep most of their matrices in types that are not torch's."""
        blocks = (one for one in self.by_name.values() if isinstance(one, nn.ModuleList))
        inside = {one for block in blocks for one in block.modules()}
        if not (foreign := [one for one in inside if _has_own_matrices(one)]):
            return
        chosen = {one for name in names for one in self.find(name).modules()}
        ours, others = sum(map(_matrix_numel, inside & chosen)), Counter[str]()
        for module in set(foreign) - chosen:
            others[f"{type(module).__module__}.{type(module).__name__}"] += _matrix_numel(module)
        if others.total() > ours:
            warn(
                "other weights",
                f"nn.Linear misses most of the weights in the model's blocks, which are in "
                f"{', '.join(name for name, _ in others.most_common(3))}. Select such a type too. "
                "To take the linear layers alone, select them by name.",
            )

    def _is_attention_out_proj(self, name: str) -> bool:
        parent, _, last = _strip_wrapper_names(name).rpartition(".")
        forward = getattr(type(self.get(parent)), "forward", None) if last == "out_proj" else None
        return forward is nn.MultiheadAttention.forward

    def _near_names(self, name: str) -> list[str]:
        return difflib.get_close_matches(name, filter(None, self.by_name), n=5, cutoff=0)


def expand_containers(modules: Iterable[nn.Module]) -> list[nn.Module]:
    """``modules``, with the entries of each container in its place."""
    return [
        one
        for module in modules
        for one in (expand_containers(module.children()) if _is_container(module) else [module])
    ]


def unwrap_module(module: nn.Module) -> nn.Module:
    """The module inside any wrappers."""
    if isinstance(module, DistributedDataParallel):
        return unwrap_module(module.module)
    for name in _WRAPPERS:
        if (child := module._modules.get(name)) is not None:
            return unwrap_module(child)
    return module


def forward_parameters(module: nn.Module) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the parameters of ``forward`` that can be given by position, and of all."""
    forward = unwrap_module(module).forward
    if inspect.ismethod(forward):
        return _method_parameter_names(forward.__func__)
    return _parameter_names(forward, skip=0)


def _parameter_names(
    function: Callable[..., Any], skip: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    try:
        found = list(inspect.signature(function).parameters.values())[skip:]
    except ValueError:  # a scripted or built-in method
        return (), ()
    positional = tuple(one.name for one in found if one.kind <= one.POSITIONAL_OR_KEYWORD)
    return positional, positional + tuple(one.name for one in found if one.kind == one.KEYWORD_ONLY)


_method_parameter_names = functools.lru_cache(functools.partial(_parameter_names, skip=1))


def _is_container(module: nn.Module) -> bool:
    """Whether the module is a list or dict of modules, with no ``forward`` of its own."""
    return isinstance(module, CONTAINERS) and type(module).forward is nn.Module.forward


def _matrix_numel(module: nn.Module) -> int:
    """The entries of the module's own parameters that have two axes or more."""
    own = (one for one in module.parameters(recurse=False) if not nn.parameter.is_lazy(one))
    return sum(one.numel() for one in own if one.ndim > 1)


def _has_own_matrices(module: nn.Module) -> bool:
    """Whether the module holds weight matrices, and extends none of torch's layers."""
    general = (nn.Module, nn.ParameterList, nn.ParameterDict)
    bases = (one for one in type(module).__mro__ if one not in general)
    is_of_torch = any(one.__module__.startswith("torch.nn") for one in bases)
    return not is_of_torch and _matrix_numel(module) > 0


def _glob_match(name: Sequence[str], pattern: Sequence[str]) -> bool:
    if not pattern or not name:
        return not pattern and not name
    if pattern[0] == "**":  # at the end it stands for at least one part
        return (
            _glob_match(name, pattern[1:])
            or len(name) == len(pattern) == 1
            or _glob_match(name[1:], pattern)
        )
    return fnmatch.fnmatchcase(name[0], pattern[0]) and _glob_match(name[1:], pattern[1:])


def _out_proj_advice(name: str) -> str:
    return (
        "nn.MultiheadAttention uses the weights of its out_proj and never calls it, so its input "
        f"cannot be seen. For its output, name {name.rpartition('.')[0]!r}, with key=0 in a Layer."
    )


@functools.lru_cache(2**14)
def _strip_wrapper_names(path: str) -> str:
    return ".".join(part for part in path.split(".") if part and part not in _WRAPPERS)
