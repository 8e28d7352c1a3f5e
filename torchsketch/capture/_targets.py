"""Find the y that all tracked layers share in a call of the model, or in a step of Lightning."""

from __future__ import annotations

import copy
import threading
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchsketch.capture._sources import (
    PER_PIXEL,
    POOLED_TOKENS,
    Batch,
    Layer,
    MissingBatchError,
    Output,
    ParsedSource,
    function_value,
    select_tensor,
)
from torchsketch.capture.hooks._waiting import LayerTensor, OwnPair, PairMaker, SharedPair
from torchsketch.capture.masks._alignment import with_explicit_mask
from torchsketch.capture.masks._arguments import flatten_batch
from torchsketch.capture.rows._layer_rows import PendingRows
from torchsketch.capture.rows._pairing import pool_view
from torchsketch.capture.rows._views import Value, make_paired_view, to_batch_first, to_plain_tensor

_SET_Y_ADVICE = "Give the model's call that argument, or call set_y before it."


@dataclass
class _Round:
    """What one thread knows of y, from the start of a call until each of the models has run."""

    ran: set[Hashable] = field(default_factory=set)  # the models, and the layers outside them
    in_call: bool = False
    batch: Any = None
    given: Value | None = None  # to `set_y`
    is_fresh: bool = False  # no call has started since then
    pairs: dict[int, SharedPair] = field(default_factory=dict)  # by the number of the layers' call
    calls: dict[str | None, set[int]] = field(default_factory=lambda: defaultdict(set))  # None: y
    started: dict[str, list[OwnPair]] = field(default_factory=lambda: defaultdict(list))


class Targets:
    """Gives each call of a tracked layer the pair in which its tensor meets y.

    Args:
        source: The y, or None if it is each layer's own, or there is none.
        by_step: Whether y is that of a step, and not of a thread's call of the model.

    Attributes:
        model: What a source that is a function is given.
        was_given: Whether ``set_y`` is in use, so that a batch may lack y.
    """

    def __init__(self, source: ParsedSource | None, maker: PairMaker, *, by_step: bool) -> None:
        self.source, self._maker, self._by_step = source, maker, by_step
        self.model: nn.Module | None = None
        self._rounds: dict[int, _Round] = defaultdict(_Round)
        self.was_given = self._batch_is_late = False

    @property
    def _round(self) -> _Round:
        return self._rounds[0 if self._by_step else threading.get_ident()]

    def give(self, y: Value) -> None:
        """Take a copy of ``y`` for the next call, or for the rest of the one under way."""
        now, self.was_given = self._round, True
        now.given, now.is_fresh = _own_copy(y), True
        self._end_pairs(now)

    def start_call(self, module: nn.Module | None, batch: Any) -> None:
        """Start a call of one of the models, or with no ``module`` a step."""
        now = self._enter(module)
        now.in_call, now.is_fresh, now.batch = True, False, batch
        self._batch_is_late = batch is None  # the step draws its own
        if isinstance(self.source, Batch):  # now, since the model may overwrite it
            self._end_pairs(now)
            self.shared_pair(None, 0)

    def end_call(self, models: Sequence[nn.Module], outputs: Any, batch: Any = None) -> None:
        """Pair the tensors that wait for the end. The round ends if all ``models`` have run."""
        now = self._round
        pair = None if isinstance(self.source, Layer) else now.pairs.pop(0, None)
        if pair is not None and not pair.is_settled:
            self._look_up(pair, None, now.batch if batch is None else batch, outputs)
        now.in_call, now.batch = False, None
        if now.ran.issuperset(models):
            self._end_round(now)

    def clear(self, *, finish: bool) -> None:
        """Forget every thread's y. With ``finish``, first report the tensors that got none."""
        rounds, self._rounds = self._rounds, defaultdict(_Round)
        for one in rounds.values() if finish else ():
            self._end_pairs(one)
        self.model = None
        self._maker.pairer.clear()

    def own_pair(self, name: str, *, starts: bool) -> OwnPair:
        """The pair of the layer's call under way, for the hook that ``starts`` it or the other."""
        started = self._round.started[name]
        if starts or not started:
            started.append(OwnPair(self._maker))
        return started[-1] if starts else started.pop()

    def shared_pair(self, name: str | None, call: int) -> SharedPair:
        """The pair for this ``call`` of a tracked layer, or with no ``name`` of the source's."""
        now = self._round if self._round.in_call else self._enter(name)
        source, now.is_fresh = self.source, False
        call = call if isinstance(source, Layer) and not picks_call(source) else 0
        now.calls[name].add(call)
        if call not in now.pairs:
            now.pairs[call] = SharedPair(self._maker)
            if isinstance(source, Batch) and not self._comes_late(now):
                self._look_up(now.pairs[call], now.given, now.batch, None)
        return now.pairs[call]

    def _enter(self, what: Hashable) -> _Round:
        """The round for a call of a model, or of a layer outside one. A repeat starts another."""
        if what in (old := self._round).ran:
            self._end_round(old)
            self._round.given = old.given if old.is_fresh else None
        self._round.ran.add(what)
        return self._round

    def _end_round(self, now: _Round) -> None:
        del self._rounds[0 if self._by_step else threading.get_ident()]
        self._end_pairs(now)

    def _comes_late(self, now: _Round) -> bool:
        """Whether y is known only when the call has ended."""
        return now.given is None and (self._batch_is_late or not isinstance(self.source, Batch))

    def _end_pairs(self, now: _Round) -> None:
        """Settle the pairs that got no y. A layer that gives y once gives it to every call."""
        pairs, calls, now.pairs, now.calls = now.pairs, now.calls, {}, defaultdict(set)
        if not isinstance(source := self.source, Layer):
            for pair in (one for one in pairs.values() if not one.is_settled):
                pair.redirect(partial(self._warn_of_no_y, "It ran outside a call of the model."))
            return
        own = calls.pop(None, set())
        for call in pairs.keys() - own:
            why = f"{source!r} did not run in that call of the model, or not as often."
            if own == {0}:
                pairs[call].redirect(partial(pairs[0].add, is_y=False))
            else:
                pairs[call].redirect(partial(self._warn_of_no_y, why))
        for name in (name for name, seen in calls.items() if len(own) > 1 and seen != own):
            self._maker.defer_error(
                ValueError(
                    f"The layer {name!r} ran {len(calls[name])} time(s), but y={source!r} ran "
                    f"{len(own)} times, so their calls may not belong together. Give y a `call`."
                )
            )

    def _look_up(self, pair: SharedPair, given: Value | None, batch: Any, outputs: Any) -> None:
        """Give ``pair`` the y of a source that is no layer, or the reason why there is none."""
        source, label = self.source, f"y={getattr(self.source, '__name__', self.source)}"
        try:
            if (value := self._value(label, source, batch, outputs, given)) is None:
                pair.redirect(lambda one: None)  # a function passes over the call
                return
            mask = self._mask(getattr(source, "mask", None), batch, outputs)
        except (MissingBatchError, TypeError, ValueError) as error:
            is_batch = isinstance(source, Batch)
            why = f"{error} {_SET_Y_ADVICE}" if is_batch and given is None else str(error)
            is_optional = self.was_given and given is None
            if is_optional or isinstance(error, MissingBatchError):
                pair.redirect(partial(self._warn_of_no_y, _SET_Y_ADVICE))
            elif is_batch or isinstance(source, Output):
                pair.redirect(partial(self._refuse, type(error), why))
            else:
                raise
            return
        layout = source if isinstance(source, Batch | Output) else Output()
        pair.set_y(_GivenTarget(value, layout, label if given is None else "y", mask))

    def _value(self, label: str, source: Any, batch: Any, outputs: Any, given: Any) -> Value | None:
        """The source's tensor in memory of its own, unless a y was ``given`` in its place."""
        if given is not None:
            return given
        if isinstance(source, Batch) and (batch is None or (self.was_given and source.key is None)):
            raise MissingBatchError
        if isinstance(source, Batch | Output):
            return _own_copy(select_tensor(source, batch if isinstance(source, Batch) else outputs))
        with torch.no_grad():
            value = function_value(label, source, self.model, batch, outputs)
        return None if value is None else _own_copy(value)

    def _mask(self, source: Any, batch: Any, outputs: Any) -> Tensor | None:
        """The explicit mask of y, or None if the call has none."""
        if isinstance(source, str):
            if source not in (entries := flatten_batch(batch)):
                raise ValueError(f"The mask {source!r} of y is none of {list(entries)}.")
            mask = entries[source]
            return mask if mask is None else mask.clone()
        mask = None if source is None else self._value("mask", source, batch, outputs, None)
        return None if mask is None else to_batch_first(mask, source)

    def _warn_of_no_y(self, why: str, one: LayerTensor) -> None:
        self._maker.warn("no y", f"a call of {one.name!r} had no y, and so gave no rows. {why}")

    def _refuse(self, kind: type[Exception], why: str, one: LayerTensor) -> None:
        self._maker.defer_error(kind(f"The layer {one.name!r} got no y. {why}"))


class _GivenTarget:
    """A y that is no layer's tensor. Without a ``reduce``, its axes mean what the layer's do."""

    def __init__(self, value: Value, source: Batch | Output, label: str, mask: Tensor | None):
        self._value, self._source, self._label, self._mask = value, source, label, mask
        self._rows: dict[Hashable, PendingRows] = {}

    def rows_beside(self, x: PendingRows) -> PendingRows:
        """Its rows on the device of ``x``, which are laid out once for all the layers."""
        reduce, device = self._source.reduce or self._infer_reduce(x), x.view.values.device
        if (reduce, device) not in self._rows:
            source, value = copy.copy(self._source), cast(Any, self._value).to(device)
            source.reduce, mask = reduce, None if self._mask is None else self._mask.to(device)
            view = make_paired_view(value, source, self._label, mask)
            view = pool_view(with_explicit_mask(view, mask), None)
            self._rows[reduce, device] = PendingRows(view.values, object(), view, None, None)
        return self._rows[reduce, device]

    def _infer_reduce(self, x: PendingRows) -> str | None:
        """The ``reduce`` that the number of axes shows, for a row at each token or pixel."""
        if not isinstance(value := self._value, Tensor) or value.is_nested:
            return None
        if getattr(self._source, "one_hot", None) and not value.is_floating_point():
            return None if value.shape[1:] in ((), (1,)) else "tokens"
        view = x.masked_view()
        if view.per_position and value.ndim == len(view.row_shape) + 1:
            return "pixels" if view.reduce in PER_PIXEL else "tokens"
        return None


def picks_call(layer: Layer) -> bool:
    """Whether the layer was given the number of the one call to take."""
    return layer._chose_call and isinstance(layer.call, int)


def with_layers_mask(source: Batch | Output, masks: Sequence[Any]) -> Batch | Output:
    """Check the mask of y. One that is pooled over tokens and has none takes that of the layers."""
    source = copy.copy(source)
    if source.mask is None and source.reduce in POOLED_TOKENS:
        source.mask = masks[0] if all(one == masks[0] for one in masks) else {}
    if isinstance(source.mask, Layer | Mapping):
        raise TypeError(
            f"y={source!r} needs a mask of its own that is an argument's name, a Batch or a "
            "function."
        )
    return source


def _own_copy(value: Value) -> Value:
    if isinstance(value, Tensor):
        return to_plain_tensor(value.detach()).clone()
    return value._replace(data=value.data.detach().clone())
