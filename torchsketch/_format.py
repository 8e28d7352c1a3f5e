"""The saved format: nested dicts and lists of tensors and primitives, under a versioned header."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from torchsketch._memory import require_memory
from torchsketch.inputs._tables import Columns
from torchsketch.linalg._precision import copy_to
from torchsketch.linalg._rows import DenseRows

FORMAT_VERSION = 6

# The format version that added a setting. In an older state it has its default.
SETTING_SINCE = {
    "tail": 3,
    "blocks": 4,
    "detrend": 4,
    "buffer_rows": 5,
    "loss": 5,
    "ordinary": 6,
    "freedom": 6,
    "certify": 6,
}

_RANK_KEY = "rank_"

T = TypeVar("T")


def header(class_name: str) -> dict[str, Any]:
    """The entries that every saved state starts with: the format's version and the class."""
    return {"format_version": FORMAT_VERSION, "class": class_name}


def saved_class(state: object) -> str:
    """Check the header of ``state`` and return the name of the class that wrote it."""
    if not isinstance(state, Mapping) or "format_version" not in state:
        raise ValueError(
            f"This {type(state).__name__} is not a torchsketch state: it has no 'format_version'. "
            "Pass what state_dict() of a sketch or a head returned. For a Lightning checkpoint, "
            "use SketchCallback.load_sketch."
        )
    version = entry(state, "format_version", int)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The state has format version {version}, newer than version {FORMAT_VERSION} that "
            "this release reads. Upgrade torchsketch-cod."
        )
    if version < 1:
        damaged("format_version", f"is {version}")
    return entry(state, "class", str)


def for_rank(state: dict[str, Any], *, replicated: bool) -> dict[str, Any]:
    """Put ``state`` under this rank's key, if other ranks of a process group may hold others.

    torch.distributed.checkpoint takes equal keys to hold equal values on all ranks, and would mix
    their tensors. It saves a tuple whole, and can therefore load one of any shapes.
    """
    if replicated or not _in_group():
        return state
    return {**header(state["class"]), f"{_RANK_KEY}{dist.get_rank()}": (state,)}


def is_for_all_ranks(state: Mapping[str, Any]) -> bool:
    """Whether several ranks are running, and ``state`` was not saved as one rank's own part."""
    return _in_group() and of_one_rank(state) is state


def _in_group() -> bool:
    """Whether this process is in a process group of more than one rank."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def of_one_rank(state: Mapping[str, Any]) -> Mapping[str, Any]:
    """Take ``state`` out from under the rank's key that it has if it was saved in a group."""
    keys = [key for key in state if str(key).startswith(_RANK_KEY)]
    if not keys:
        return state
    if len(keys) > 1:
        raise ValueError(
            f"The state holds the sketches of several ranks: {keys}. Load each with "
            "torchsketch.from_state_dict(state[key][0]), and merge them."
        )
    held: tuple[Any, ...] = entry(state, keys[0], (tuple, list))
    if len(held) != 1 or saved_class(held[0]) != state["class"]:
        damaged(keys[0], f"does not hold one {state['class']}")
    return held[0]


def saved_stream(state: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """The stream in a sketch's ``state``, migrated to today's format. None if it has no rows."""
    version, stream = state["format_version"], cast(Any, entry(state, "stream", object))
    if stream is None:
        return None
    widths: list[Any] = entry(stream, "widths", (list, tuple))
    if not widths or not all(type(width) is int and width > 0 for width in widths):
        damaged("widths", f"is {widths!r}")
    if version < 2:
        stream = _with_fields(stream, {"route": 0, "power_bound": 0.0})
    migrated: dict[str, Any] = dict(_with_fields(stream, {"debt": 0.0}) if version < 4 else stream)
    if version < 3:
        migrated["columns"] = [None, None]
    if version < 4:
        migrated["names"] = ["x", "y"][: len(widths)]
        migrated["optional"] = [name for name in ("tail", "norms") if migrated.get(name)]
        migrated["parts"] = _with_discounts(migrated.get("parts"))
        if state["class"] == "LayerSketch":
            migrated |= _split_layers(migrated, entry(state, "layers", (Mapping,)))
    if version < 5:
        if isinstance(waiting := migrated.get("waiting"), Mapping):
            migrated["waiting"] = {**waiting, "batches": None}
        if isinstance(trend := migrated.get("detrend"), Mapping):
            migrated["detrend"] = {**trend, "filled": 0, "past": 0}
    if version < 6:
        migrated = _with_fields(migrated, {"misses": 0})
    if version < 6 and state["class"] in ("OnlineCCA", "OnlineProbe"):
        try:
            migrated |= _with_checked_learner(migrated, state)
        except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
            damaged("parts", f"do not describe an online head ({error!r})")
    return migrated


def _with_checked_learner(stream: Mapping[str, Any], state: Mapping[str, Any]) -> dict[str, Any]:
    """Migrate an online head to format 6, and return the stream's entries that change.

    That format gave each learner its own moments, and a probe 512 uncentred held-out rows. A
    logistic probe had no blocks, so it goes on without the check that needs them.
    """
    if "guide" not in (learner := dict(stream["parts"]["xy"])):
        return {}  # it is exact
    settings, moments, reservoir = state["settings"], dict(stream["moments"]), learner["reservoir"]
    tickets, widths = reservoir["tickets"], stream["widths"]
    if not settings["center"]:
        pairs = zip(moments["scatters"], moments["means"], strict=True)
        moments["scatters"] = [one + moments["weight"] * mean.square() for one, mean in pairs]
        moments["means"] = list(map(torch.zeros_like, moments["means"]))
    whitened = moments["means"][: 1 + (state["class"] == "OnlineCCA")]
    unknown = {"ratios": list(map(torch.zeros_like, whitened))}
    learner |= {"moments": moments, "kurtosis": stream.get("kurtosis") or unknown}
    changes = {
        "parts": {"xy": learner},
        "optional": [name for name in stream.get("optional", ()) if name != "kurtosis"],
    }
    if state["class"] == "OnlineCCA":
        learner["reservoir"] = {**reservoir, "decays": torch.ones_like(tickets)}
        return changes

    root = max(moments["weight"] - moments["divisor"], 0) ** 0.5  # of a typical row's weight
    pairs = zip(reservoir["rows"], moments["means"], strict=True)
    rows = [own + (root * mean).to(own) for own, mean in pairs]
    rows.append(rows[0].new_tensor([root, root**2, 1, 1]).expand(len(tickets), 4))
    more = 512 - len(tickets)
    tickets = torch.cat([tickets, tickets.new_full((more,), 1 / 16)])  # that of an empty place
    learner["reservoir"] = {
        "key": reservoir["key"],
        "tickets": tickets,
        "decays": torch.ones_like(tickets),
        "rows": [torch.cat([own, own.new_zeros(more, own.shape[1])]) for own in rows],
    }
    if settings.get("loss") == "cross_entropy":
        zero, narrow = rows[0].new_zeros(()), widths[0] <= settings["exact_up_to"]
        exact = [{"total": zero.expand(widths[0], widths[0])}] * narrow
        learner |= {"cross": {"total": zero.expand(*widths)}, "exact": exact, "unchecked": 1}
    return changes


def _with_fields(saved: Any, fields: dict[str, Any]) -> Any:
    """Add the default ``fields`` of a later format to each FD or COD, known by its ``slack``."""
    if not isinstance(saved, Mapping):
        return saved
    added = fields if "slack" in saved else {}
    return added | {key: _with_fields(item, fields) for key, item in saved.items()}


def _with_discounts(saved: Any) -> Any:
    """Add format 4's ``discounts`` to each online preconditioner, known by its ``scatters``."""
    if not isinstance(saved, Mapping):
        return saved
    if isinstance(scatters := saved.get("scatters"), list):
        ones = [torch.ones_like(checked_tensor(one, "scatters", (None,))) for one in scatters]
        return {**saved, "discounts": ones}
    return {key: _with_discounts(item) for key, item in saved.items()}


def _split_layers(stream: Mapping[str, Any], layers: Mapping[str, Any]) -> dict[str, Any]:
    """Migrate a format 3 LayerSketch, whose layers lay side by side, to a view for each layer."""
    try:
        widths, columns = map(list, zip(*layers.values(), strict=True))
        moments, waiting = dict(stream["moments"]), stream["waiting"] and dict(stream["waiting"])
        for holder, key in ((moments, "means"), (moments, "scatters"), (waiting, "views")):
            if holder is not None:
                (joined,) = holder[key]
                holder[key] = list(joined.split(widths, dim=-1))
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        damaged("layers", f"do not describe the saved rows ({error})")
    return {
        "names": list(layers),
        "widths": widths,
        "columns": columns + [None] * (2 - len(columns)),
        "moments": moments,
        "waiting": waiting,
    }


def damaged(path: str, problem: str) -> NoReturn:
    """Raise a ValueError that says that the entry ``path`` of a saved state has a ``problem``."""
    raise ValueError(
        f"The state is truncated or damaged: '{path}' {problem}. Load an intact copy of it."
    )


def entry(saved: object, key: str, kind: type[T] | tuple[type, ...]) -> T:
    """``saved[key]``, or an error for a damaged state if it is missing or not of type ``kind``."""
    if not isinstance(saved, Mapping) or key not in saved:
        damaged(key, "is missing")
    if not isinstance(saved[key], kind):
        damaged(key, f"has the wrong type, {type(saved[key]).__name__}")
    return saved[key]


def checked_tensor(saved: object, path: str, shape: tuple[int | None, ...]) -> Tensor:
    """Check that ``saved`` is a finite tensor of ``shape``, in which None is any length."""
    if not isinstance(saved, Tensor) or saved.layout != torch.strided or saved.is_complex():
        damaged(path, "is not a dense real tensor")
    if saved.ndim != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, saved.shape, strict=True)
    ):
        damaged(path, f"has shape {tuple(saved.shape)} in place of {shape}")
    # An expanded tensor is a few bytes on disk, whatever its shape claims.
    require_memory(saved.nbytes, saved.device, f"The saved '{path}'", "Check that it is intact.")
    if not saved.isfinite().all():
        damaged(path, f"holds values that are not finite in {saved.dtype}")
    return saved.detach()


def checked_columns(saved: object, width: int) -> Columns:
    """Check that ``saved`` is None or a list of ``width`` column names."""
    if saved is None:
        return None
    if not isinstance(saved, (list, tuple)) or [type(name) for name in saved] != [str] * width:
        damaged("columns", f"is not a list of {width} names")
    return tuple(saved)


def export(value: Any) -> Any:
    """Copy ``value`` into plain containers for saving. A dataclass gives its ``SAVED`` fields.

    One that works in another form than it saves has a ``saved_form()``, or properties for those
    fields and a ``with_saved`` that takes them.
    """
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, DenseRows):
        return export(value.matrix)
    if isinstance(value, Mapping):
        return {key: export(item) for key, item in value.items()}
    if isinstance(value, (tuple, list)):
        return [export(item) for item in value]
    if hasattr(value, "SAVED"):
        value = value.saved_form() if hasattr(value, "saved_form") else value
        return {key: export(getattr(value, name)) for key, name in _saved_fields(value).items()}
    return value


def restore(template: Any, saved: Any, path: str) -> Any:
    """Load what :func:`export` saved, with the structure, shapes and types of ``template``."""
    if isinstance(template, Tensor):
        tensor = checked_tensor(saved, path, tuple(template.shape))
        tensor = copy_to(tensor, template.device, template.dtype)
        if tensor.element_size() < saved.element_size() and not tensor.isfinite().all():
            raise ValueError(f"'{path}' overflows {tensor.dtype}. Keep it in {saved.dtype}.")
        return tensor
    if isinstance(template, DenseRows):
        return DenseRows(restore(template.matrix, saved, path))
    if isinstance(template, Mapping):
        if not isinstance(saved, Mapping):
            damaged(path, "is not a dict")
        return {key: restore(one, entry(saved, key, object), key) for key, one in template.items()}
    if isinstance(template, tuple):
        if not isinstance(saved, (tuple, list)) or len(saved) != len(template):
            damaged(path, f"is not a list of length {len(template)}")
        return tuple(restore(*pair, path) for pair in zip(template, saved, strict=True))
    if hasattr(template, "SAVED"):
        fields = {
            name: restore(getattr(template, name), entry(saved, key, object), key)
            for key, name in _saved_fields(template).items()
        }
        if hasattr(template, "with_saved"):
            return template.with_saved(**fields)
        return dataclasses.replace(template, **fields)
    if type(saved) not in (int, type(template)) or not 0 <= saved < math.inf:
        damaged(path, f"is {saved!r}, not a non-negative {type(template).__name__}")
    return type(template)(saved)


def _saved_fields(value: Any) -> dict[str, str]:
    """Attribute names by their keys in a state. ``SAVED_AS`` gives the keys that differ."""
    keys = getattr(value, "SAVED_AS", {})
    return {keys.get(name, name): name for name in value.SAVED}


def saved_bytes(value: Any) -> int:
    """The bytes held for the tensors that :func:`export` would copy."""
    if hasattr(value, "nbytes"):
        return value.nbytes
    if isinstance(value, DenseRows):
        return value.matrix.nbytes
    if hasattr(value, "SAVED"):
        return sum(saved_bytes(getattr(value, name)) for name in value.SAVED)
    if isinstance(value, Mapping):
        value = tuple(value.values())
    return sum(map(saved_bytes, value)) if isinstance(value, (tuple, list)) else 0


def class_of(state: Mapping[str, Any], bases: list[Any], also: Sequence[type] = ()) -> Any:
    """The class that saved ``state``: one in ``also``, or one of ours under ``bases``."""
    name, classes = saved_class(state), list(bases)
    for cls in classes:
        # Importing the package has defined all of its classes. A user's own are not looked up.
        classes += [c for c in cls.__subclasses__() if c.__module__.startswith("torchsketch.")]
    for cls in [*also, *classes[len(bases) :]]:
        if cls.__name__ == name and not name.startswith("_"):
            return cls
    raise ValueError(
        f"The state is of class {name!r}, which this release does not have. Upgrade "
        "torchsketch-cod, or if the class is your own, build it and call load_state_dict."
    )
