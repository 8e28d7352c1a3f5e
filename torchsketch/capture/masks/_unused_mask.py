"""Notice that a layer with no mask takes the padding of a transformer's batch for rows."""

from typing import Any

from torch import Tensor, nn

from torchsketch._errors import WarnOnce
from torchsketch.capture._submodules import forward_parameters
from torchsketch.capture.hooks._checkpointing import outside_checkpoint_policy
from torchsketch.capture.hooks._forward import CallCounter
from torchsketch.capture.hooks._generate import mask_in_generate
from torchsketch.capture.masks._arguments import arguments_by_name, first_two_axes, pairs_advice

MASK_ARGUMENT = "attention_mask"  # as transformers has it, with 0 at the padding


def outermost_mask_taker(modules: list[nn.Module]) -> nn.Module | None:
    """The last of ``modules`` whose ``forward`` takes an attention mask, if any does."""
    return next((one for one in modules[::-1] if MASK_ARGUMENT in forward_parameters(one)[1]), None)


class UnusedMaskCheck(CallCounter):
    """Keeps the mask of the latest call of ``module``, for the layers in it that have none."""

    def __init__(self, module: nn.Module, warn: WarnOnce) -> None:
        super().__init__(module, max_calls=None, before=True)
        self._warn, self._parameters = warn, forward_parameters(module)
        self._mask: Any = None
        self._asked = False

    def clear(self) -> None:
        super().clear()
        self._mask = None

    def _on_call(self, module: nn.Module, args: Any, value: Any) -> None:
        """Keep the attention mask that this call was given."""
        self._mask = arguments_by_name(*self._parameters, args, value).get(MASK_ARGUMENT)
        if self._mask is not None and getattr(self._mask, "ndim", 0) != 2:
            with outside_checkpoint_policy():
                self._mask = mask_in_generate(module, MASK_ARGUMENT, self._mask)

    def warn_if_padded(self, name: str, tensor: Tensor) -> None:
        """Warn if the layer's ``tensor`` has padding. An accelerator is asked only once."""
        mask = self._mask
        is_mask = isinstance(mask, Tensor) and mask.ndim in (2, 4)
        if not is_mask or tensor.ndim < 3 or first_two_axes(tensor) != (len(mask), mask.shape[-1]):
            return
        self._mask, asks, self._asked = None, mask.is_cpu or not self._asked, True
        if not asks:
            return
        real, advice = mask, f"pass mask={MASK_ARGUMENT!r}"
        with outside_checkpoint_policy():
            if mask.ndim == 4:  # no token attends to padding
                real = (mask == 0 if mask.is_floating_point() else mask > 0)[:, 0].any(1)
                advice = pairs_advice(MASK_ARGUMENT, mask)
            if not real.all():
                self._warn(
                    "unmasked",
                    f"the padding counts as rows of {name!r} and of layers like it. To keep it, "
                    f"pass mask={{'**': None}}. To leave it out, {advice}",
                )
