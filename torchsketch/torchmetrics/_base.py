"""A ``torchmetrics.Metric`` whose state is a sketch.

torchmetrics knows only tensors as states. A ``MetricCollection`` compares them to find the metrics
that can share an update, and then hands one metric's tensor to the others. So the state here is a
small tensor that carries the sketches as an attribute. Its values are a digest of the settings and
of the rows so far. Each update makes a new one, so sharing it is safe.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric

from torchsketch import MomentSketch, NotEnoughRowsError, Sketch, _format, all_reduce
from torchsketch._eager import eager
from torchsketch._errors import warn
from torchsketch.inputs._matrices import as_matrix, chunks, natural_device, real_array
from torchsketch.linalg._precision import HOST, full_precision, to_host, widest_dtype
from torchsketch.stream import _collectives
from torchsketch.torchmetrics._bytes import state_from_bytes, state_to_tensor

_STATE = "sketches"


class _Carried(NamedTuple):
    """What the state tensor carries as an attribute."""

    sketches: tuple[Sketch, ...]
    origin: int | None  # the id of the process that took in the rows, unless it was in a group


class SketchMetric(Metric):
    """Any function of a sketch as a metric. It takes the rows as :meth:`Sketch.update` does.

    ``compute`` merges the ranks' sketches. Calling the metric also reads the batch on its own,
    which gives NaN if it has too few rows, and costs far more than ``update``.

    Args:
        read: Takes a sketch, and returns a number or a tensor.
        sketch: The settings to use. The default is ``MomentSketch(tail=True)``.
        **kwargs: For ``torchmetrics.Metric``. A ``dist_sync_fn`` is not used.

    Example:
        >>> import torch, torchsketch as ts
        >>> metric = SketchMetric(ts.metrics.total_variance)
        >>> for batch in torch.tensor([[[0.0], [2.0]], [[4.0], [6.0]]]):
        ...     print(metric(batch))
        tensor(2.)
        tensor(2.)
        >>> metric.compute()
        tensor(6.6667)
    """

    is_differentiable = False
    full_state_update = False

    _N_SKETCHES: ClassVar[int] = 1

    def __init__(
        self, read: Callable[..., Any], sketch: Sketch | None = None, **kwargs: Any
    ) -> None:
        if not callable(read):
            raise TypeError(f"read must be a function of a sketch, got {read!r}.")
        if not isinstance(sketch, Sketch | None):
            raise TypeError(f"sketch must be a sketch, such as MomentSketch(64), got {sketch!r}.")
        super().__init__(**kwargs)
        self._read = read
        self._template = MomentSketch(tail=True) if sketch is None else sketch.clone().reset()
        self._batch: list[Sketch] | None = None  # during `forward`, of that batch alone
        self._local: Sequence[Sketch] | None = None  # this rank's, while the state is merged
        self.add_state(_STATE, torch.zeros(0, dtype=torch.uint8, device=HOST), "max")

    def update(self, x: Any, y: Any = None, weight: Any = None) -> None:
        """Take in a batch. A call that fails changes nothing."""
        self._update_sketch(0, x, y, weight)

    def compute(self) -> Tensor:
        """Compute the metric over all rows since ``reset``."""
        return self._evaluate(self._sketches)

    @eager
    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """Take in a batch as ``update`` does, and return the metric of that batch alone."""
        if self._local is not None:
            raise RuntimeError("The metric holds the rows of all ranks. Call unsync() first.")
        batch = self._batch = self._empty_sketches()
        try:
            self.update(*args, **kwargs)
        finally:
            self._batch = None
        if self.dist_sync_on_step:
            batch = [all_reduce(one, self.process_group) for one in batch]
        try:
            value = self._evaluate(batch)
        except NotEnoughRowsError:
            value = self._to_tensor(torch.nan)
        self._forward_cache = value  # type: ignore[assignment]  # which `self.log` reads
        return value

    def sync(
        self,
        dist_sync_fn: Callable[..., Any] | None = None,
        process_group: Any = None,
        should_sync: bool = True,
        distributed_available: Callable[..., Any] | None = None,
    ) -> None:
        """Replace this rank's sketches by the merge over all ranks, until ``unsync``."""
        local, group = self._sketches, process_group or self.process_group
        super().sync(lambda state, group: [state], group, should_sync, distributed_available)
        if should_sync and self._is_synced:
            self._local = local
            try:
                self._set_sketches([all_reduce(one, group) for one in local])
            except BaseException:
                self.unsync()
                raise

    def unsync(self, should_unsync: bool = True) -> None:
        """Go back to this rank's own sketches."""
        super().unsync(should_unsync)
        if should_unsync and self._local is not None:
            self._set_sketches(self._local)
            self._local = None

    def reset(self) -> None:
        """Forget every row."""
        super().reset()
        self._local = None

    def merge_state(self, incoming_state: dict[str, Any] | Metric) -> None:
        """Take in the rows of another metric of this class, or of its ``metric_state``."""
        if not isinstance(incoming_state, dict | type(self)):
            raise ValueError(f"Expected a {type(self).__name__}, got {incoming_state!r}.")
        state = incoming_state if isinstance(incoming_state, dict) else incoming_state.metric_state
        self._reduce_states(state)
        self._computed, self._update_count = None, self._update_count + 1

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Draw the value, or those in ``val``, as other metrics do. Returns the figure and axes."""
        return self._plot(val, ax)

    def __getstate__(self) -> dict[str, Any]:
        # multiprocessing pickles a tensor without its attributes.
        return {**super().__getstate__(), "_carried": vars(getattr(self, _STATE))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(getattr(self, _STATE)).update(vars(self).pop("_carried"))

    def _reduce_states(self, incoming_state: dict[str, Any]) -> None:
        """Merge in another metric's state. torchmetrics' wrappers call this too."""
        theirs = incoming_state[_STATE]
        pairs = zip(self._sketches, self._sketches_of(theirs), strict=True)
        self._set_sketches([a.clone().merge(b) for a, b in pairs], to_host(theirs).tobytes())

    def state_dict(  # type: ignore[override]
        self, destination: dict[str, Any] | None = None, prefix: str = "", keep_vars: bool = False
    ) -> dict[str, Any]:
        """The module's state, with the sketches as a tensor of bytes after ``persistent(True)``."""
        state, key = super().state_dict(destination, prefix, keep_vars), prefix + _STATE
        if key not in state:
            return state
        alone = self._local is not None or _collectives.world_size(None) == 1
        if not alone and any(one.n_samples for one in self._sketches):
            warn(
                f"{type(self).__name__} saves only this rank's rows. To save those of all, do so "
                "on every rank inside `with metric.sync_context():`."
            )
        saved = {
            **_format.header(SketchMetric.__name__),
            "rank": 0 if alone else dist.get_rank(),
            "sketches": [one._state() for one in self._sketches],
        }
        state[key] = state_to_tensor(saved)
        return state

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (data := state_dict.pop(prefix + _STATE, None)) is not None:
            raw = to_host(_format.checked_tensor(data, prefix + _STATE, (None,))).tobytes()
            saved = state_from_bytes(raw, prefix + _STATE)
            _format.saved_class(saved)
            states: list[Any] = _format.entry(saved, "sketches", list)
            if len(states) != self._N_SKETCHES:
                _format.damaged("sketches", f"is not a list of length {self._N_SKETCHES}")
            loaded = [self._template.clone().load_state_dict(one) for one in states]
            # All ranks load one checkpoint, and its rows must count once.
            alone = _collectives.world_size(None) == 1
            mine = alone or dist.get_rank() == _format.entry(saved, "rank", int)
            kept = [one.to(self.device) for one in loaded] if mine else self._empty_sketches()
            self._set_sketches(kept, raw)
            self._computed = None
            self._update_count = int(any(one.n_samples for one in loaded))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Callable[..., Any], exclude_state: Sequence[str] = ()) -> Any:
        """Have the sketches follow ``to()``, ``double()`` and the like."""
        before = self.device
        super()._apply(fn, (*exclude_state, _STATE))
        device = None if self.device == before else self.device
        # A sketch is narrowed only for a device that has no float64.
        dtype = torch.float64 if self.dtype == torch.float64 else None
        dtype = torch.float32 if widest_dtype(self.device) == torch.float32 else dtype
        if device is not None or dtype is not None:
            self._template = self._template.clone().to(device, dtype)
            self._set_sketches([one.clone().to(device, dtype) for one in self._sketches])
        return self

    @property
    def _sketches(self) -> Sequence[Sketch]:
        return self._sketches_of(getattr(self, _STATE))

    def _sketches_of(self, state: Tensor) -> Sequence[Sketch]:
        """The sketches that a state tensor carries, or empty ones if this rank is to hold none."""
        if (carried := getattr(state, _STATE, None)) is None:
            if len(state):
                raise RuntimeError(
                    "The metric's state was copied as a plain tensor, which holds no rows, as when "
                    "a wrapper is moved. Move it before the first update."
                )
            return self._empty_sketches()
        # Every spawned or forked worker has its launcher's rows, which must count once.
        inherited = carried.origin not in (None, os.getpid()) and _collectives.world_size(None) > 1
        return self._empty_sketches() if inherited and dist.get_rank() else carried.sketches

    def _empty_sketches(self) -> list[Sketch]:
        return [self._template.clone() for _ in range(self._N_SKETCHES)]

    def _set_sketches(self, sketches: Sequence[Sketch], new_rows: bytes = b"") -> None:
        """Make a new state tensor that carries ``sketches``, with ``new_rows`` in its digest."""
        before = getattr(self, _STATE)
        text = repr((self._sharing_key(), self._template.dtype, list(sketches), before.tolist()))
        digest = bytearray(hashlib.sha256(text.encode() + new_rows).digest())
        state = torch.frombuffer(digest, dtype=torch.uint8).clone()
        origin = getattr(before, _STATE, _Carried((), None)).origin or os.getpid()
        alone = _collectives.world_size(None) == 1
        setattr(state, _STATE, _Carried(tuple(sketches), origin if alone else None))
        setattr(self, _STATE, state)

    def _sharing_key(self) -> object:
        """A value that two metrics must have in common for a collection to share their sketches.

        A user's own ``update`` gets a unique one, as it may match another on the first batch alone.
        """
        update = type(self).update
        return update.__qualname__ if update.__module__.startswith("torchsketch.") else id(self)

    @eager
    def _update_sketch(self, index: int, x: Any, y: Any = None, weight: Any = None) -> None:
        """Add a batch to the metric's sketch number ``index``."""
        sketches = list(self._sketches)
        sketches[index] = sketches[index].clone().update(x, y, weight=weight)
        sketches[index]._check_all()  # the digest needs the count of rows in any case
        if self._batch is not None:
            self._batch[index].update(x, y, weight=weight)
        self._set_sketches(sketches, b"".join(_checksum(one) for one in (x, y, weight)))

    @eager
    def _evaluate(self, sketches: Sequence[Sketch]) -> Tensor:
        """Apply the metric's function to copies of ``sketches``."""
        return self._to_tensor(self._read(*(one.clone() for one in sketches)))

    def _to_tensor(self, value: Any) -> Tensor:
        dtype = torch.promote_types(torch.get_default_dtype(), torch.float32)
        tensor = torch.as_tensor(value, dtype=dtype if isinstance(value, float) else None)
        return tensor.to(self.device)


def _checksum(value: Any) -> bytes:
    """A fingerprint of a batch, which depends on its values and on the order of its rows."""
    if value is None:
        return b"-"
    array, sums = real_array("A batch", value), []
    with full_precision(device := natural_device(array)):
        for piece in chunks(array):
            rows = as_matrix(piece, device, torch.float32)
            rows = rows if isinstance(rows, Tensor) else rows.values * (rows.columns + 1)
            ramp = torch.linspace(1, 2, len(rows), dtype=rows.dtype, device=device)
            sums.append(to_host(ramp @ rows.nan_to_num(0, 0, 0)).tobytes())
    return b"".join(sums)
