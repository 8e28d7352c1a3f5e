"""What hooks need under activation checkpointing, which runs a layer again during backward."""

import contextlib
import sys
from collections import deque
from collections.abc import Hashable, Iterator
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch.autograd.function import FunctionCtx
from torch.utils._python_dispatch import _disable_current_modes, _get_current_dispatch_mode_stack
from torch.utils.module_tracker import ModuleTracker

_TRACKER = ModuleTracker()  # never entered: its `is_bw` is the public test for a backward pass


def in_backward() -> bool:
    """Whether a forward hook is running for a call that activation checkpointing repeats."""
    return not torch.compiler.is_compiling() and _TRACKER.is_bw


def outside_checkpoint_policy() -> contextlib.AbstractContextManager[Any]:
    """A context whose operations selective checkpointing does not see, and so does not replay.

    The policy watches through a dispatch mode, and PyTorch has no public way to step outside one.
    """
    modes = () if torch.compiler.is_compiling() else _get_current_dispatch_mode_stack()
    watched = any(type(mode).__module__ == "torch.utils.checkpoint" for mode in modes)
    return _disable_current_modes() if watched else contextlib.nullcontext()


def save_for_recompute(owner: Hashable, value: object) -> None:
    """In a call under reentrant checkpointing, keep ``value`` for when the call is recomputed.

    It lives in the checkpoint's node of the graph, so the order of backward passes does not matter.
    """
    if (context := _function_contexts()[0]) is not None:
        vars(context).setdefault("_hook_values", {}).setdefault(owner, deque()).append(value)


def load_in_recompute(owner: Hashable) -> Any:
    """What ``owner`` saved in the call that is being recomputed, or None."""
    if not (values := getattr(_function_contexts()[1], "_hook_values", {}).get(owner)):
        return None
    values.rotate(-1)  # so that they are in order for another backward pass
    return values[-1]


class RecomputePoint(NamedTuple):
    """A moment in the forward pass of a checkpoint that is not reentrant."""

    saved: list[Any]  # an entry for each tensor that autograd has saved there so far
    before: int

    @property
    def will_be_reached(self) -> bool:
        """Whether the recomputation gets this far. It stops at the last tensor that was saved."""
        return len(self.saved) > self.before


def save_for_lazy_recompute(owner: Hashable, value: object) -> RecomputePoint | None:
    """As :func:`save_for_recompute`, in a checkpoint that is not reentrant. None outside one."""
    generator = getattr(_checkpoint_variables().get("gen"), "gi_frame", None)
    state = None if generator is None else generator.f_locals.get("new_frame")
    if state is None or not isinstance(saved := getattr(state, "weak_holders", None), list):
        return None
    vars(state).setdefault("_hook_values", {}).setdefault(owner, []).append(value)
    return RecomputePoint(saved, len(saved))


def load_in_lazy_recompute(owner: Hashable) -> Any:
    """What ``owner`` saved in the call that such a checkpoint is recomputing, or None."""
    variables = _checkpoint_variables()
    if not (values := getattr(variables.get("frame"), "_hook_values", {}).get(owner)):
        return None
    by_pass = vars(variables["frame"]).setdefault("_hook_iterators", {})
    return next(by_pass.setdefault((owner, variables.get("gid")), iter(values)), None)


def _checkpoint_variables() -> dict[str, Any]:
    """The variables of the innermost function of torch that runs or recomputes a checkpoint."""
    for frame in filter(_is_of_checkpoint, stack_frames()):
        code = frame.f_code
        if "gen" in code.co_varnames or code.co_name in ("unpack_hook", "backward"):
            return frame.f_locals
    return {}


def _is_of_checkpoint(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__") == "torch.utils.checkpoint"


def _function_contexts() -> tuple[FunctionCtx | None, FunctionCtx | None]:
    """The contexts of the outermost running ``Function.forward``, and of the backward around it."""
    forward = None
    for frame in stack_frames():
        code = frame.f_code
        if code.co_name == "unpack_hook" and _is_of_checkpoint(frame):  # the other kind recomputes
            break
        if code.co_name in ("forward", "backward") and code.co_varnames[:1] == ("ctx",):
            if not isinstance(context := frame.f_locals.get("ctx"), FunctionCtx):  # it may be gone
                continue
            if code.co_name == "backward":
                return forward, context
            forward = context
    return forward, None


def stack_frames() -> Iterator[FrameType]:
    """The frames of this thread's Python stack, from the caller's outwards."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back
