"""Read from the Python stack what ``generate()`` of transformers does not tell the model."""

from typing import Any, NamedTuple

from torch import Tensor

from torchsketch.capture.hooks._checkpointing import stack_frames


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
        for frame in stack_frames()
        if frame.f_globals.get("__name__") == "transformers.generation.utils"
    ]
    arguments, unfinished = (
        next((one[name] for one in found if name in one), None)
        for name in ("model_kwargs", "unfinished_sequences")
    )
    return None if arguments is None else GenerateState(arguments, unfinished)
