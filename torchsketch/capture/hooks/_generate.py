"""Read from the Python stack what ``generate()`` of transformers does not tell the model."""

import contextlib
from collections.abc import Iterable, Mapping
from itertools import pairwise
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch._errors import WarnOnce
from torchsketch.capture.hooks._checkpointing import stack_frames
from torchsketch.capture.hooks._forward import CallCounter

_UNFINISHED = "unfinished_sequences"  # the decoding loop's variable, 1 for each text that goes on


def generate_frame(module: nn.Module | None) -> FrameType | None:
    """The frame of ``generate()`` whose own call of its model is running ``module``, if any.

    A call by a logits processor or a stopping criterion is about other texts, even of that model.
    """
    for callee, frame in pairwise(stack_frames()):
        if not _is_in_generate(frame):
            continue
        if not isinstance(model := frame.f_locals.get("self"), nn.Module):
            return None
        is_own = str(callee.f_globals.get("__name__")).startswith("torch.")
        is_own |= callee.f_locals.get("self") is model
        if not (is_own and any(one is module for one in model.modules())):
            return None
        loop = frame.f_back  # the prompt may be run by a function that the loop calls
        return loop if loop and _is_in_generate(loop) and _UNFINISHED in loop.f_locals else frame
    return None


def _is_in_generate(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__") == "transformers.generation.utils"


def mask_in_generate(
    module: nn.Module | None, name: str | None, given: Any, tokens: tuple[int, ...] = ()
) -> Any:
    """The mask of real ``tokens`` in a call of ``module``, whose argument ``name`` was ``given``.

    ``generate()`` keeps feeding a text that has ended, under a mask of ones. With a static cache it
    gives the model a mask over pairs of tokens, in place of the user's.
    """
    variables = {} if (frame := generate_frame(module)) is None else frame.f_locals
    arguments, unfinished = variables.get("model_kwargs"), variables.get(_UNFINISHED)
    if isinstance(arguments, Mapping) and given is not None and getattr(given, "ndim", 0) != 2:
        given = arguments.get(name)
    if not isinstance(unfinished, Tensor) or unfinished.ndim != 1:
        return given
    live = unfinished[:, None] > 0
    if given is None and len(tokens) == 2 and tokens[0] == len(live):
        return live.expand(tokens)
    fits = isinstance(given, Tensor) and given.ndim == 2 and len(given) == len(live)
    return given * live.to(given.device) if fits else given


def token_heads(modules: Iterable[Any], layers: set[nn.Module]) -> set[nn.Module]:
    """The output layer of each model of transformers in ``modules`` that has any of ``layers``."""
    models = (one for one in modules if hasattr(type(one), "get_compiled_call"))
    heads = ((one, one.get_output_embeddings()) for one in models)
    return {h for one, h in heads if isinstance(h, nn.Module) and layers & set(one.modules())}


class CompiledDecodingCheck(CallCounter):
    """Warns if ``generate()`` decodes in code that was compiled with no hooks, and so fires none.

    The prompt is never compiled, so the sign is that ``module`` ran once for several new tokens.
    """

    def __init__(self, module: nn.Module, warn: WarnOnce) -> None:
        super().__init__(module, max_calls=0)
        self._warn = warn
        self._prompt: tuple[FrameType, int] | None = None  # such a run, and its prompt's length

    def attach(self, undo: contextlib.ExitStack) -> None:
        super().attach(undo)
        undo.callback(self._warn_if_only_prompt_fired)

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        """Note the prompt of a run that will decode in compiled code. A later call clears it."""
        frame = None if torch.compiler.is_compiling() else generate_frame(module)
        if frame is None or "next_tokens" in frame.f_locals:
            self._prompt = None
            return
        self._warn_if_only_prompt_fired()
        variables = frame.f_locals
        if variables.get("model_forward") is getattr(variables.get("self"), "_compiled_call", 0):
            self._prompt = frame, _text_length(frame)

    def _warn_if_only_prompt_fired(self) -> None:
        prompt, self._prompt = self._prompt, None
        if prompt is not None and _text_length(prompt[0]) > prompt[1] + 1:
            self._warn(
                "compiled decoding",
                "the generated tokens gave no rows, since generate() decoded them with code that "
                "it had compiled before there were hooks. Pass it disable_compile=True, or call "
                "torch.compiler.reset() first.",
            )


def _text_length(frame: FrameType) -> int:
    """The tokens so far, the prompt included, in a running or finished frame of ``generate()``."""
    return ids.shape[-1] if isinstance(ids := frame.f_locals.get("input_ids"), Tensor) else 0
