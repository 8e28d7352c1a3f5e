"""Capture the gradient of a layer's output, with any ``GradScaler``'s factor taken out."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.amp import GradScaler
from torch.autograd import Variable
from torch.utils._pytree import tree_leaves
from torch.utils.hooks import RemovableHandle

_SAVING_DEPTH = 3  # operations: a linear layer's bias, the view of its product, and the product


class LossScale:
    """Tells a model's gradient hooks how the loss of the current backward pass was scaled.

    Attributes:
        scaler: The ``GradScaler`` that scaled it, or None.
        threads: Those that opened the Recorder or ran the model, for ``detect_scalers``.
    """

    def __init__(self) -> None:
        self.scaler: GradScaler | None = None
        self.threads: set[int] = set()

    def factor(self, device: torch.device) -> Tensor | float | None:
        """What to divide a gradient on ``device`` by, or None if the loss was not scaled."""
        if self.scaler is None or not self.scaler.is_enabled():
            return None
        if device.type == "cpu":
            return self.scaler.get_scale()
        # `get_scale` would synchronise with the device.
        return self.scaler.scale(torch.ones((), dtype=torch.float32, device=device))


def hook_gradient(output: Tensor, args: Any, receive: Callable[[Tensor], None]) -> RemovableHandle:
    """Have ``receive`` called with the gradient of ``output``, even if that is overwritten.

    ``args`` are the layer's, or None if ``output`` is only a part of what it returned.
    """
    target = output if args is None else _view_base(output, args)
    shape = None if target is output else output.shape

    def pass_gradient(grad: Tensor | None) -> None:
        if grad is not None:
            receive(grad.detach() if shape is None else grad.detach().reshape(shape))

    return target.register_hook(pass_gradient)


def after_backward(action: Callable[[], None]) -> None:
    """Call ``action`` when this backward pass ends, through the private hook that DDP uses too."""
    Variable._execution_engine.queue_callback(action)


def retains_graph() -> bool:
    """Whether the backward pass under way has ``retain_graph``, which has no public test."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


def is_saved_for(output: Tensor, tensor: Tensor | None) -> bool:
    """Whether one of the last operations before ``output`` has saved ``tensor`` or a view of it.

    One that a hook has packed, as a checkpoint does, does not count. Old versions of torch, which
    cannot show a saved tensor without unpacking it, always say no.
    """
    if tensor is None:
        return False
    base, node = tensor if tensor._base is None else tensor._base, output.grad_fn
    for _ in range(_SAVING_DEPTH):
        if node is None:
            break
        for name in _saved_names(type(node)):
            with contextlib.suppress(RuntimeError):  # an earlier backward pass has freed it
                entry = getattr(node, name)
                saved = entry.data if getattr(entry, "unpack_hook", True) is None else None
                if saved is not None and (saved is base or saved._base is base):
                    return True
        node = node.next_functions[0][0] if node.next_functions else None
    return False


@functools.cache
def _saved_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def _view_base(output: Tensor, args: Any) -> Tensor:
    """The base of ``output`` if that is a reshaped view of the layer's own result, else ``output``.

    Writing to a view, as an in-place activation does, cuts the view's hooks out of the graph, but
    not those of its base. A view has no public attribute for its base.
    """
    base = output._base
    if base is None or base.grad_fn is None or output.is_nested or base.numel() != output.numel():
        return output
    inputs = [leaf for leaf in tree_leaves(args) if isinstance(leaf, Tensor)]
    may_be_input = not inputs or any(leaf is base or leaf._base is base for leaf in inputs)
    return base if not may_be_input and base.is_contiguous() and output.is_contiguous() else output


# The fallback for gradients whose scaler is not known: no `scaler=` was given, or a step is under
# manual optimization. Autograd cannot tell a scaler's factor from the rest of the loss, and
# GradScaler has no hook, so its `scale` is wrapped for that time.

_detecting: list[LossScale] = []
_unwrap = contextlib.ExitStack()
_lock = threading.Lock()


@contextlib.contextmanager
def detect_scalers(loss_scale: LossScale) -> Iterator[None]:
    """While open, set ``loss_scale.scaler`` for just the backward pass of each scaled loss."""
    loss_scale.threads = {threading.get_ident()}
    with _lock:
        if not _detecting:
            classes = [GradScaler]
            for cls in classes:
                classes.extend(cls.__subclasses__())
                if scale := vars(cls).get("scale"):  # FSDP's scaler has its own
                    _unwrap.callback(setattr, cls, "scale", scale)
                    cls.scale = _wrap_scale(scale)  # type: ignore[method-assign]
        _detecting.append(loss_scale)
    try:
        yield
    finally:
        with _lock:
            _detecting.remove(loss_scale)
            if not _detecting:
                _unwrap.close()


def _wrap_scale(scale: Callable[..., Any]) -> Callable[..., Any]:
    """A ``GradScaler.scale`` whose losses announce their scaler when their backward pass starts."""

    @functools.wraps(scale)
    def scale_and_announce(scaler: GradScaler, outputs: Any) -> Any:
        scaled = scale(scaler, outputs)
        # Another thread's backward pass may overlap with one of ours.
        listeners = [one for one in tuple(_detecting) if threading.get_ident() in one.threads]
        if not listeners or not scaler.is_enabled():
            return scaled
        if isinstance(scaled, Tensor) and scaled.ndim and not scaled.requires_grad:
            # As in `out.backward(scaler.scale(gradient))`. It counts until the rows are taken.
            _set_scaler(listeners, scaler)
        return _with_hook(scaled, functools.partial(_set_scaler_for_backward, listeners, scaler))

    return torch.compiler.disable(scale_and_announce)


def _with_hook(losses: Any, hook: Callable[[Tensor], None]) -> Any:
    """Register ``hook`` on a tensor or, as ``GradScaler.scale`` allows, on nested iterables."""
    if isinstance(losses, Tensor):
        if losses.requires_grad:
            losses.register_hook(hook)
        return losses
    hooked = (_with_hook(loss, hook) for loss in losses)
    return type(losses)(hooked) if isinstance(losses, list | tuple) else hooked


def _set_scaler_for_backward(listeners: list[LossScale], scaler: GradScaler, grad: Tensor) -> None:
    _set_scaler(listeners, scaler)
    after_backward(lambda: _set_scaler(listeners, None))


def _set_scaler(listeners: list[LossScale], scaler: GradScaler | None) -> None:
    for loss_scale in listeners:
        loss_scale.scaler = scaler
