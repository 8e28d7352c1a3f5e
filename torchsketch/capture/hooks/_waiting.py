"""Keep the tensor of one view until that of the other comes, and no longer."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from torchsketch._errors import WarnOnce
from torchsketch.capture.hooks._checkpointing import RecomputePoint, in_backward
from torchsketch.capture.hooks._gradients import after_backward, is_saved_for, retains_graph
from torchsketch.capture.rows._layer_rows import CallInfo, LayerRows, PendingRows, version_of
from torchsketch.capture.rows._paired_rows import PairedRows, RowPairer
from torchsketch.capture.rows._pairing import pool_view
from torchsketch.capture.rows._views import POOLINGS

_LOST = (
    "a gradient of {!r} gave no rows, since the tensor that it pairs with was not there. For "
    "several backward passes, give all but the last retain_graph=True. Under activation "
    "checkpointing, the pass has to go through the layer, and not end at its output."
)
_OVERWRITTEN = (
    "a call of {!r} gave no rows, since its input was overwritten before it could be paired. "
    "Its inputs are copied from now on, so run that batch again."
)


class Target(Protocol):
    """A y that every layer of a call shares."""

    def rows_beside(self, x: PendingRows) -> PendingRows: ...


class LayerTensor:
    """A layer's tensor from one call. It is the model's own until :meth:`PairMaker.copy`."""

    def __init__(
        self, rows: LayerRows, tensor: Tensor, info: CallInfo, loss_scale: Tensor | float | None
    ) -> None:
        self.rows, self.tensor, self.name = rows, tensor, str(rows.layer.name)
        self.is_gradient, self.in_backward = rows.layer.of == "gradient", in_backward()
        self.info, self.loss_scale = info._replace(pair=None), loss_scale  # with no cycle
        self.laid_out: PendingRows | None = None
        self.original, self.is_copy = weakref.ref(tensor), False
        self.borrowed_at: int | None = None  # the version of a tensor that waits uncopied

    def borrow(self) -> None:
        """Wait in the model's memory, without keeping its graph alive."""
        self.tensor, self.borrowed_at = self.tensor.detach(), version_of(self.tensor)

    @property
    def is_overwritten(self) -> bool:
        return self.borrowed_at is not None and self.borrowed_at != version_of(self.tensor)

    def pending_rows(self) -> PendingRows:
        return self.laid_out or self.rows.pending_rows(self.tensor, self.info, self.loss_scale)

    def rows_beside(self, x: PendingRows) -> PendingRows:
        """Its rows as a y, which are laid out once for all the layers."""
        self.laid_out = self.pending_rows()
        return self.laid_out


class PairMaker:
    """Copies the tensors that have to wait, and hands each complete pair to ``add``.

    Attributes:
        overwriters: The layers whose inputs have been overwritten while they waited uncopied.
    """

    def __init__(
        self,
        add: Callable[[str, PairedRows], None],
        defer_error: Callable[[Exception], None],
        warn: WarnOnce,
    ) -> None:
        self._add, self.defer_error, self.warn = add, defer_error, warn
        self.pairer = RowPairer(warn)
        self.overwriters: set[str] = set()
        self._copied: tuple[Callable[[], Any], int | None, Callable[[], Any]] | None = None

    def copy(self, one: LayerTensor) -> None:
        """Move a tensor out of the model's memory. It is reduced first, if that makes it small."""
        if one.is_copy:
            return
        if one.rows.layer.reduce in POOLINGS or callable(one.rows.layer.reduce):
            found = one.pending_rows()
            view = pool_view(found.masked_view(), None)
            one.tensor = view.values.clone()
            view = view._replace(values=one.tensor)
            one.laid_out = found._replace(source=one.tensor, view=view, mask=None)
        else:
            one.tensor = self._shared_copy(one)
        one.is_copy, one.borrowed_at = True, None

    def pair(self, x: LayerTensor, y: Target) -> None:
        """Hand on the pair's rows, or else an error that names the layer."""
        same_layer = isinstance(y, LayerTensor) and y.rows.module is x.rows.module
        one_mask = isinstance(y, LayerTensor) and y.rows.layer.mask == x.rows.layer.mask
        try:
            if x.rows.is_routed and not same_layer:
                raise ValueError(
                    "It gets only the tokens that are routed to it. Leave it out, or pair it with "
                    "its own input, output or gradient."
                )
            rows = x.pending_rows()
            self._add(x.name, self.pairer.pair(rows, y.rows_beside(rows), one_mask=one_mask))
        except (TypeError, ValueError) as error:
            self.defer_error(
                type(error)(
                    f"The layer {x.name!r} could not be paired with y, and all other rows were "
                    f"kept. {error}"
                )
            )

    def _shared_copy(self, one: LayerTensor) -> Tensor:
        """A copy of the tensor, which is the latest copy if that was of the very same."""
        tensor, version = one.tensor.detach(), version_of(one.tensor)
        if (latest := self._copied) is not None and (copy := latest[2]()) is not None:
            is_same = latest[0]() is one.original() is not None and latest[1] == version
            # A write through NumPy or `.data` leaves the version as it was.
            is_plain = type(tensor) is Tensor and tensor.layout == torch.strided
            compares = is_plain and tensor.is_cpu and not tensor.is_nested
            if is_same and (copy.equal(tensor) if compares else version is not None):
                return copy
        copy = tensor.clone()
        self._copied = one.original, version, weakref.ref(copy)
        return copy


class OwnPair:
    """Two tensors of one call of a layer, such as its input and its output's gradient.

    The hook on the output's gradient holds it, so it lives no longer than the graph.

    Attributes:
        point: Where the first tensor was taken, in a checkpoint that is not reentrant.
        awaits_recompute: Whether that tensor has been let go, since the checkpoint will repeat it.
    """

    def __init__(self, maker: PairMaker) -> None:
        self._maker = maker
        self._waiting: LayerTensor | None = None
        self._y_waits = False
        self.point: RecomputePoint | None = None
        self.awaits_recompute = False

    def add(self, new: LayerTensor, *, is_y: bool, borrows: bool = False) -> None:
        """Pair ``new`` with the tensor that waits, or have it wait, uncopied if it ``borrows``."""
        if (old := self._waiting) is None or self._y_waits == is_y:
            new.borrow() if borrows else self._maker.copy(new)
            self._waiting, self._y_waits = new, is_y
            if new.in_backward:
                after_backward(self._end_backward)
            return
        if old.in_backward or not (new.is_gradient and retains_graph()):
            self._waiting = None
        if not self._warn_if_overwritten(old):
            self._maker.pair(*((old, new) if is_y else (new, old)))
            old.laid_out = None if old.rows.layer.reduce == "patches" else old.laid_out

    def await_gradient(self, output: Tensor) -> None:
        """After the call, make the first tensor safe until the gradient of ``output`` comes.

        If autograd has saved it, then the model may not write to it, and it needs no copy.
        """
        self.awaits_recompute = False
        self.leave_to_recompute()
        if (one := self._waiting) is None:
            return
        if not output.requires_grad or self._warn_if_overwritten(one):
            self._waiting = None
        elif not (one.is_copy or is_saved_for(output, one.original())):
            self._maker.copy(one)

    def leave_to_recompute(self) -> None:
        """Let the first tensor go, if a checkpoint is sure to compute it again."""
        if self._waiting is not None and self.point is not None and self.point.will_be_reached:
            self._waiting, self.point, self.awaits_recompute = None, None, True

    def _warn_if_overwritten(self, one: LayerTensor) -> bool:
        if one.is_overwritten:
            self._maker.overwriters.add(one.name)
            self._maker.warn("overwritten", _OVERWRITTEN.format(one.name))
        return one.is_overwritten

    def _end_backward(self) -> None:
        """Drop a tensor that this backward pass has made and not paired."""
        if (one := self._waiting) is not None and one.in_backward:
            self._waiting = None
            if one.is_gradient:
                self._maker.warn("lost gradient", _LOST.format(one.name))


class SharedPair:
    """The y of one call of the model, and the layers' tensors that have come before it."""

    def __init__(self, maker: PairMaker) -> None:
        self._maker = maker
        self._y: Target | None = None
        self._waiting: list[LayerTensor] = []
        self._instead: Callable[[LayerTensor], None] | None = None

    @property
    def is_settled(self) -> bool:
        """Whether y has come, or is known not to."""
        return self._y is not None or self._instead is not None

    def add(self, new: LayerTensor, *, is_y: bool) -> None:
        """Take a tensor of a tracked layer, or that of the layer which gives y."""
        if is_y:
            self._maker.copy(new)
            # A recomputed call has a backward pass of its own, which never retains its graph.
            self.set_y(new, again=new.is_gradient and (new.info.recomputed or retains_graph()))
        elif self._instead is not None:
            self._instead(new)
        elif self._y is not None:
            self._maker.pair(new, self._y)
        else:
            self._maker.copy(new)
            self._waiting.append(new)

    def set_y(self, y: Target, *, again: bool = False) -> None:
        """Pair ``y`` with the tensors that wait. With ``again``, another backward pass may come."""
        waiting, self._y = self._waiting[::-1], y
        self._waiting = [one for one in self._waiting if again and not one.is_gradient]
        while waiting:  # so that each is freed as its rows are taken
            self._maker.pair(waiting.pop(), y)

    def redirect(self, instead: Callable[[LayerTensor], None]) -> None:
        """Say that no y will come, so that the layers' tensors go to ``instead``, now and later."""
        waiting, self._waiting, self._instead = self._waiting, [], instead
        for one in waiting:
            instead(one)

    def end_backward(self) -> None:
        """Where y is a gradient, drop it and the gradients that it has not met in this pass."""
        self._y, self._waiting = None, [one for one in self._waiting if not one.is_gradient]
