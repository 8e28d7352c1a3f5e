"""What the Python stack shows of the calls that enclose a hook, where no hook can be told."""

import sys
from collections import deque
from collections.abc import Hashable, Iterator
from types import FrameType
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.function import FunctionCtx


def module_call_frames() -> Iterator[FrameType]:
    """The frame of each running call of a module, from the innermost.

    Unlike a forward hook, this also shows that a call has ended by a ``KeyboardInterrupt``.
    """
    return (frame for frame in _frames() if frame.f_code.co_name == "_call_impl")


class GenerateState(NamedTuple):
    """What ``generate()`` of transformers knows and does not pass to the model.

    It keeps feeding a text that has ended, under a mask of ones. With a static cache it gives the
    model a mask over pairs of tokens, in place of the user's.
    """

    arguments: dict[str, Any]  # with the masks over tokens
    unfinished: Tensor | None  # 1 for each text that has not ended

    def mask(self, name: str | None, given: Any, shape: tuple[int, ...] = ()) -> Any:
        """The real tokens of a call that was ``given`` this mask, for tokens of this ``shape``."""
        if given is not None and not (isinstance(given, Tensor) and given.ndim == 2):
            given = self.arguments.get(name or "")
        if self.unfinished is None:
            return given
        live = self.unfinished[:, None] > 0
        if given is None and len(shape) == 2 and shape[0] == len(live):
            return live.expand(shape)
        fits = isinstance(given, Tensor) and given.ndim == 2 and len(given) == len(live)
        return given * live.to(given.device) if fits else given


def generate_state() -> GenerateState | None:
    """The state of the ``generate()`` that is running in this thread, if any."""
    found = [
        frame.f_locals
        for frame in _frames()
        if frame.f_globals.get("__name__") == "transformers.generation.utils"
    ]
    arguments, unfinished = (
        next((one[name] for one in found if name in one), None)
        for name in ("model_kwargs", "unfinished_sequences")
    )
    return None if arguments is None else GenerateState(arguments, unfinished)


def save_for_recompute(owner: Hashable, note: object) -> None:
    """In a call under reentrant checkpointing, keep ``note`` for when the call is recomputed.

    It lives in the checkpoint's node of the graph, so the order of backward passes does not matter.
    """
    if (context := _checkpoints()[0]) is not None:
        vars(context).setdefault("_hook_notes", {}).setdefault(owner, deque()).append(note)


def load_in_recompute(owner: Hashable) -> Any:
    """The note of the call that is being recomputed, or None if it left none."""
    if not (notes := getattr(_checkpoints()[1], "_hook_notes", {}).get(owner)):
        return None
    notes.rotate(-1)  # so that they are in order for another backward pass
    return notes[-1]


def _checkpoints() -> tuple[FunctionCtx | None, FunctionCtx | None]:
    """The contexts of the outermost running ``Function.forward``, and of the backward around it."""
    forward = None
    for frame in _frames():
        code = frame.f_code
        if code.co_name in ("forward", "backward") and code.co_varnames[:1] == ("ctx",):
            if not isinstance(context := frame.f_locals["ctx"], FunctionCtx):
                continue
            if code.co_name == "backward":
                return forward, context
            forward = context
    return forward, None


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back
