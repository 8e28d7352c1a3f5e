"""Follow a model's calls, to know which of its inputs each tensor was made from.

A mask describes one input: the text and not the image, or the source and not the target. A call
works on the input of its first tensor, and so does the tensor that it returns. A tensor that passes
between modules is therefore known by its identity. One that was made inside a call may belong to
any input that the call has worked on so far.
"""

from __future__ import annotations

import contextlib
import copy
import threading
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from types import FrameType
from typing import Any

from torch import Tensor, nn

from torchsketch.capture._sources import (
    Batch,
    Layer,
    Output,
    ParsedSource,
    Source,
    first_tensor,
    select_argument,
    select_tensor,
)
from torchsketch.capture._submodules import SubmoduleIndex, expand_containers, forward_parameters
from torchsketch.capture.hooks._checkpointing import (
    in_backward,
    outside_checkpoint_policy,
    stack_frames,
)
from torchsketch.capture.hooks._compile import EagerHook
from torchsketch.capture.hooks._forward import register_hook
from torchsketch.capture.hooks._generate import mask_in_generate
from torchsketch.capture.masks._arguments import (
    ForwardArguments,
    arguments_by_name,
    batch_of_call,
    could_continue,
    could_describe,
    first_two_axes,
    flatten_batch,
    is_image,
    is_pixel_mask,
    is_token_ids,
    pairs_advice,
)
from torchsketch.capture.masks._padding import NOT_YET, OTHER_INPUT, Padding, Paddings, Shape
from torchsketch.capture.rows._views import to_batch_first

Names = Sequence[str]  # of the parameters of a module's `forward`


@dataclass(slots=True)
class _Call:
    """A running call of a module, or the step around all calls."""

    module: nn.Module | None = None
    frame: FrameType | None = None
    inputs: Paddings = ()  # those that it has worked on so far
    masked: Padding | None = None  # of the mask that it, or the nearest call around it, was given
    name: str | None = None  # of the argument that held this mask
    in_outermost: bool = False  # whether that was a call's argument, and not the batch's entry
    image: Padding | None = None  # of an image among its own arguments


class _ThreadState(threading.local):
    """Each thread's running calls and known tensors. All threads start from the same step."""

    def __init__(self, step: _Call, marked: Sequence[tuple[Tensor, Paddings]] = ()) -> None:
        self.calls = [copy.copy(step)]
        self.outermost = step.masked
        self.marks: dict[int, tuple[weakref.ref[Tensor], Paddings]] = {}
        for tensor, inputs in marked:
            self.mark(tensor, inputs)

    def mark(self, tensor: Tensor, inputs: Paddings) -> None:
        """Remember, for as long as ``tensor`` lives, the inputs that it may be made from."""
        marks, key = self.marks, id(tensor)
        marks[key] = weakref.ref(tensor, lambda _: marks.pop(key, None)), inputs

    def known(self, tensor: Tensor | None) -> Paddings:
        """The inputs that ``tensor`` has been marked with, if any."""
        return found[1] if (found := self.marks.get(id(tensor))) else ()


class MaskPropagator:
    """Hooks the calls around some layers, and follows one mask through them.

    ``source`` is the mask or its argument's name. ``redirected`` is as for :meth:`ModelHooks.bind`.
    """

    def __init__(self, modules: SubmoduleIndex, source: Source, redirected: bool) -> None:
        check_mask_source(source)
        self._modules, self._source, self._redirected = modules, source, redirected
        key = source if isinstance(source, str) else getattr(source, "key", None)
        self._name = key if isinstance(key, str) else None
        self._takers = modules.modules_with_argument(self._name) if self._name else []
        self._layer = modules.find(str(source.name)) if isinstance(source, Layer) else None
        self._hooked = {*modules.roots, *self._takers}
        if self._layer is not None:
            self._hooked.add(self._layer)
        self._around: set[nn.Module] = set()
        self._described: dict[Any, str] = {}  # which argument each mask was seen to describe
        self._trusted: set[nn.Module | None] = set()  # those whose own masks were not inverted
        self._enabled = self._in_step = False
        self._forget_calls()

    def watch(self, name: str) -> None:
        """Follow the calls around this layer, and those beside them, which may bring an input."""
        self._hooked.add(self._modules.find(name))
        for module in set(self._modules.ancestors(name)) - self._around:
            self._around.add(module)
            self._hooked.update(expand_containers([module, *module.children()]))

    def attach(self, undo: contextlib.ExitStack, batch: Any, *, enabled: bool) -> None:
        """Register the hooks until ``undo`` closes. With no ``batch``, a model call is a step."""
        self._enabled, self._in_step = enabled, batch is not None
        undo.callback(self._forget_calls)
        if enabled and batch is not None:
            self._start_step(batch)
        after = EagerHook(self._after_call)
        for module in self._hooked:
            before = EagerHook(partial(self._before_call, *forward_parameters(module)))
            register_hook(module, before, undo, before=True)
            register_hook(module, after, undo, before=False)

    def paddings_of(self, tensor: Tensor) -> Paddings:
        """The padding of each input that a watched layer's ``tensor`` may be made from."""
        return self._thread.known(tensor) or self._thread.calls[-1].inputs

    def outermost_padding(self, tensor: Tensor) -> Paddings:
        """The padding of the outermost call that was given the mask, whatever the ``tensor``."""
        return () if self._thread.outermost is None else (self._thread.outermost,)

    def _forget_calls(self) -> None:
        self._thread = _ThreadState(_Call())

    def _start_step(self, batch: Any) -> None:
        """Take the mask from a step's ``batch``, if it is there, for the calls of every thread."""
        step, arguments, source = _Call(), ForwardArguments(flatten_batch(batch)), self._source
        if not isinstance(source, str | Layer):
            self._adopt_mask(step, self._mask_of_batch(batch), arguments)
        elif isinstance(source, str) and source in arguments.given:
            self._adopt_mask(step, arguments.given[source], arguments)
            step.in_outermost = False
        marked = [(one, self._thread.known(one)) for one in arguments.inputs.values()]
        self._thread = _ThreadState(step, marked)

    # Hooks

    def _before_call(
        self, positional: Names, names: Names, module: nn.Module, args: Any, kwargs: Any
    ) -> None:
        """The pre-hook: push the call, and work out its input and its mask from its arguments."""
        if not self._enabled or in_backward():
            return
        frames, thread, source = _module_call_frames(), self._thread, self._source
        frame, calls = next(frames, None), thread.calls
        if len(calls) > 1 and all(one is not calls[-1].frame for one in frames):  # it has raised
            live = {None, *_module_call_frames()}
            calls[:] = [one for one in calls if one.frame in live]
        is_top = len(calls) == 1 + self._redirected
        is_model = is_top and module in self._modules.roots
        if is_model and not self._in_step:
            calls[:], thread.outermost = [_Call()], None
            thread.marks.clear()
        parent = calls[-1]
        call = _Call(module, frame, parent.inputs, parent.masked, parent.name, parent.in_outermost)
        calls.append(call)
        if self._redirected and len(calls) == 2 and module is self._modules.model:
            call.image = parent.image  # this call is the step
            return

        given = arguments_by_name(positional, names, args, kwargs)
        if (batch := batch_of_call(given, args)) is not given:
            given = given | flatten_batch(batch)
        arguments = ForwardArguments(given, names)
        if (first := arguments.first) is not None:
            from_image = (parent.image,) if parent.image and is_image(first) else ()
            call.inputs = thread.known(first) or from_image or call.inputs

        if module is self._layer and isinstance(source, Layer) and source.of == "input":
            if self._name in given:  # then it may be None, or in a form for attention
                mask = given[self._name]
            else:
                mask = select_argument(source, args, kwargs, positional)
            self._adopt_mask(call, _samples_first(mask, source), arguments, outermost=True)
        elif is_model and not (self._in_step or isinstance(source, str | Layer)):
            self._adopt_mask(call, self._mask_of_batch(batch), arguments)
        elif call.masked is not None:
            self._pass_mask_down(call, call.masked, arguments)
        elif isinstance(source, str) and arguments.takes(source):
            self._adopt_mask(call, given.get(source), arguments)
        elif isinstance(source, str) and is_model and not self._takers:
            raise ValueError(
                f"mask={source!r} is no argument of this call of {type(module).__name__}, which "
                f"got {list(given)}. Name one of those, or leave `mask` out."
            )
        elif is_top:
            self._register_inputs(call, arguments, NOT_YET, skip=first if call.inputs else None)
            call.inputs = thread.known(first) or call.inputs
        for one in filter(is_image, arguments.inputs.values()):
            call.image = next((own for own in thread.known(one) if own.is_image), call.image)

    def _after_call(self, module: nn.Module, args: Any, output: Any) -> None:
        """The forward hook: pop the call, and mark its output as made from the call's inputs."""
        thread, source, calls = self._thread, self._source, self._thread.calls
        is_idle = not self._enabled or in_backward()
        if is_idle or all(one.module is not module for one in calls[::-1]):
            return
        while (call := calls.pop()).module is not module:
            pass
        parent = calls[-1]
        if module is self._layer and isinstance(source, Layer) and source.of == "output":
            mask = _samples_first(select_tensor(source, output), source)
            self._adopt_mask(parent, mask, ForwardArguments({}), outermost=True)
            return
        if isinstance(tensor := first_tensor(output), Tensor) and call.inputs:
            if not thread.known(tensor):
                thread.mark(tensor, call.inputs)
            if len(call.inputs) == 1 and call.inputs[0].is_image and tensor.ndim == 3:
                call.inputs[0].shape = first_two_axes(tensor)  # of its patches
        if len(calls) == 1 and not self._in_step:  # a head may be called next
            parent.inputs = call.inputs
        elif call.inputs is not parent.inputs:
            parent.inputs = tuple(dict.fromkeys(parent.inputs + call.inputs))

    # Masks

    def _mask_of_batch(self, batch: Any) -> Any:
        """The mask in ``batch``, from a source that is a ``Batch`` or a function."""
        source = self._source
        if isinstance(source, Batch):
            return _samples_first(select_tensor(source, batch), source)
        assert callable(source)
        return source(self._modules.model, batch, None)

    def _adopt_mask(
        self,
        call: _Call,
        given: Any,
        arguments: ForwardArguments,
        *,
        outermost: bool = False,
        why_unknown: str | None = None,
    ) -> None:
        """Adopt the mask of this call. None means no padding, unless ``why_unknown`` is given."""
        thread, module = self._thread, self._layer if call.module is None else call.module
        name = next(iter(arguments.names_of(given)), call.name or self._name)
        candidates = arguments.candidates(name, given)
        subject = next(iter(candidates.values()), None)
        tokens = () if subject is None else first_two_axes(subject)
        mask = mask_in_generate(module, name, given, tokens)
        if subject is not None and is_pixel_mask(mask, subject):
            mask = mask[:, 0]
        shape = tuple(mask.shape) if isinstance(mask, Tensor) else None
        if shape is not None and len(shape) == 2:
            subject, tokens = self._described_input((call.module, name), shape, candidates)

        # An input that was seen before its mask keeps its entry, to which other tensors refer.
        earlier = [one for one in thread.known(subject) if not (one.has_mask or one.is_image)]
        waiting = (one for one in call.inputs if one.why_unknown == NOT_YET)
        earlier = earlier or [one for one in waiting if one.shape in (tokens, shape)]
        padding = earlier[0] if len(earlier) == 1 else Padding((call.module, name))
        padding.shape, padding.why_unknown = tokens, why_unknown
        padding.source = given if isinstance(given, Tensor) else None
        if shape is not None and 0 < len(shape) < 4:
            with outside_checkpoint_policy():
                padding.set_mask(mask, tokens)
        elif shape:
            padding.why_unknown = f"the mask is over pairs of tokens ({pairs_advice(name, mask)})"
        elif mask is not None:
            padding.why_unknown = f"the mask is a {type(mask).__name__}"
        if outermost or not call.in_outermost:
            thread.outermost = padding

        # A mask over samples or pixels is for every input.
        for_one = mask is None or len(shape or ()) == 2
        for one in [subject] if for_one else arguments.inputs.values():
            if one is not None:
                thread.mark(one, (padding,))
        self._register_inputs(call, arguments, None if mask is None else OTHER_INPUT, skip=given)
        first = () if arguments.first is given else thread.known(arguments.first)
        call.inputs = tuple(dict.fromkeys((*first, padding)))
        call.masked, call.name, call.in_outermost = padding, name, True

    def _pass_mask_down(self, call: _Call, outer: Padding, arguments: ForwardArguments) -> None:
        """Pass the enclosing call's mask down to ``call``, or adopt a mask of this call's own."""
        thread, name, first = self._thread, call.name, arguments.first
        own: Any = arguments.given.get(name or "")
        handed = arguments.names_of(outer.source)
        has_own = isinstance(own, Tensor) and own is not outer.source and own.ndim < 4
        if arguments.takes(name) and not call.in_outermost:
            if has_own:
                self._adopt_mask(call, own, arguments)
                return
            call.in_outermost, thread.outermost = True, outer
        if handed and len(outer.shape) == 2:
            self._match_passed_mask(call, outer, name if name in handed else handed[0], arguments)
        if first is None or name in handed or not arguments.takes(name):
            return

        # Hidden states may come with the mask in a form for attention, even an inverted one.
        is_aside = any(one.endswith(f"_{name}") for one in handed)  # as encoder_attention_mask is
        starts = is_aside or (is_token_ids(first) and outer not in thread.known(first))
        if has_own and own.ndim == 2:
            shape = tuple(own.shape)
            if not (could_describe(shape, first) or could_continue(shape, first)):
                return
            is_new = starts or outer not in call.inputs
            if is_new or (
                not could_describe(outer.shape, first) and self._has_same_polarity(call, own, outer)
            ):
                self._adopt_mask(call, own, arguments)
        elif own is None and starts and outer.has_mask:
            if is_aside or not any(one.has_mask for one in thread.known(first)):
                self._adopt_mask(call, None, arguments, why_unknown=OTHER_INPUT)
        elif own is not None and outer in call.inputs:
            call.inputs = (outer,)
            thread.mark(first, call.inputs)

    def _match_passed_mask(
        self, call: _Call, outer: Padding, name: str, arguments: ForwardArguments
    ) -> None:
        """Mark the input that the ``outer`` mask describes, in a call that gets it as ``name``."""
        thread, candidates = self._thread, arguments.candidates(name, outer.source).values()
        if fitting := [one for one in candidates if could_describe(outer.shape, one)]:
            subject = next((one for one in fitting if thread.known(one) == (outer,)), fitting[0])
            thread.mark(subject, (outer,))
            self._register_inputs(call, arguments, OTHER_INPUT, skip=arguments.first)
            call.inputs = (outer,) if subject is arguments.first else call.inputs

    def _described_input(
        self, key: Any, mask: Shape, candidates: dict[str, Tensor]
    ) -> tuple[Tensor | None, Shape]:
        """The input that a mask over tokens describes, and the part of the mask that it covers."""
        whole = [name for name, one in candidates.items() if could_describe(mask, one)]
        fitting = whole or [name for name, one in candidates.items() if could_continue(mask, one)]
        if not fitting:  # as with a mask over the patches of an image
            return next(iter(candidates.values()), None), mask
        if len(fitting) == 1:
            self._described[key] = fitting[0]
        subject = candidates[min(fitting, key=lambda name: name != self._described.get(key))]
        return subject, mask if whole else first_two_axes(subject)

    def _register_inputs(
        self, call: _Call, arguments: ForwardArguments, why_unknown: str | None, skip: Any
    ) -> None:
        """Give each unknown tensor of a call, but ``skip``, a ``Padding`` that has no mask."""
        expects_mask = why_unknown != NOT_YET or bool(self._takers) or self._layer is not None
        for name, one in arguments.inputs.items():
            if one is not skip and not self._thread.known(one):
                image = expects_mask and is_image(one)
                padding = Padding((call.module, name), is_image=image)
                if not image:
                    padding.shape, padding.why_unknown = first_two_axes(one), why_unknown
                self._thread.mark(one, (padding,))
                call.image = padding if image else call.image

    def _has_same_polarity(self, call: _Call, own: Tensor, outer: Padding) -> bool:
        """Whether a mask of another length is, like the outer one, positive at the real tokens.

        Then the longest sample is still the longest. An accelerator is asked only once.
        """
        if call.module in self._trusted and not own.is_cpu:
            return True
        with outside_checkpoint_policy():
            counts, source = (own > 0).sum(1), outer.source
            longest = counts.max()
            if source is not None and source.ndim == 2 and len(source) == len(own):
                longest = counts[(source > 0).sum(1).argmax()]
            if alike := bool(0 < longest == counts.max()):
                self._trusted.add(call.module)
        return alike


def _module_call_frames() -> Iterator[FrameType]:
    """The frame of each running call of a module, from the innermost.

    Unlike a forward hook, the stack also shows that a call has ended by a ``KeyboardInterrupt``.
    """
    return (frame for frame in stack_frames() if frame.f_code.co_name == "_call_impl")


def check_mask_source(mask: Any) -> None:
    """Refuse a mask that is not there while the layers run."""
    if isinstance(mask, Output) or getattr(mask, "of", None) == "gradient":
        raise ValueError(
            f"mask={mask!r} comes after the layers have run. Name an argument of the model, as in "
            "mask='attention_mask', or pass a Layer, a Batch or a function."
        )


def _samples_first(mask: Any, source: ParsedSource) -> Any:
    """A source's mask with the batch on its first axis. What is no tensor stays as it is."""
    return to_batch_first(mask, source) if isinstance(mask, Tensor) else mask
