"""The public context manager that captures rows from a model in any loop."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn
from torch.amp import GradScaler

from torchsketch._errors import WarnOnce
from torchsketch.capture._recorder_hooks import RecorderHooks
from torchsketch.capture._sources import (
    MAX_STEPS_WITHOUT_ROWS,
    Batch,
    IdleLayerError,
    Layer,
    Layers,
    Output,
    Source,
    as_layers,
)
from torchsketch.capture._submodules import check_model

if TYPE_CHECKING:
    from typing_extensions import Self


class Recorder:
    """Capture tensors while a model runs, and turn them into paired rows.

    Its hooks are on the model inside a ``with`` block, and only there. They change no result, and
    a call that activation checkpointing repeats counts once.

    Args:
        model: The module whose submodules the sources name. For two, pass an ``nn.ModuleDict``.
        layers: Submodules to record under their own names, selected as in :class:`Tracker`. Put a
            selection in a :class:`Layer` to give it a ``reduce`` or a ``mask``.
        **sources: Each is a submodule's name, a :class:`Layer`, :class:`Output` or
            :class:`Batch`, or a function of ``(model, batch, outputs)``. One named ``weight``
            gives a weight for each sample, token or pixel. A ``GradScaler`` passed as ``scaler``
            is not a source: its factor is taken out of every gradient. Without one, a Recorder
            that takes gradients wraps ``GradScaler.scale`` while it is open, to find the factor.

    Example:
        >>> import torch, torchsketch as ts
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 32), torch.nn.Linear(32, 4))
        >>> sketch = ts.MomentSketch()
        >>> with ts.Recorder(model, x="0", y="1") as recorder:
        ...     for batch in torch.randn(5, 20, 8):
        ...         _ = model(batch)
        ...         _ = sketch.update(**recorder.rows())
        >>> sketch.n_samples, sketch.covariance().shape
        (100, torch.Size([32, 4]))
    """

    def __init__(
        self, model: nn.Module, layers: Layers = (), /, **sources: Source | GradScaler | None
    ) -> None:
        self._model = check_model(model)
        self._warn = WarnOnce("Recorder")
        self._scaler: GradScaler | None = None
        if isinstance(scaler := sources.get("scaler"), GradScaler | None):  # else it is a source
            self._scaler = scaler
            sources.pop("scaler", None)
        named, patterns = cast("dict[str, Source]", sources), as_layers(layers, Layer)
        self._capture = RecorderHooks(named, self._warn, patterns, counts_runs=True)
        if not self._capture.views:
            raise ValueError("Name at least one source to record, as in Recorder(model, x='fc').")
        self._capture.bind(model)
        self._opened = False
        self._no_rows: dict[str, Tensor] | None = None  # like the latest rows, if there were any
        self._idle_steps = 0  # before those

    def __enter__(self) -> Self:
        if self._capture.enabled:
            raise RuntimeError("This Recorder is open already. Use one `with` block at a time.")
        self._capture.bind(self._model)
        self._capture.start_step(enabled=True, find_scalers=self._scaler is None)
        self._capture.loss_scale.scaler, self._opened = self._scaler, True
        return self

    def __exit__(self, *exception: object) -> None:
        self._capture.remove_hooks()

    def rows(self, batch: Any = None, outputs: Any = None) -> dict[str, Tensor] | None:
        """The ``(rows, features)`` of each source since the last call, by name. Then :meth:`clear`.

        Row i is the same sample, token or pixel in each. A step whose gradients overflowed under a
        ``GradScaler`` has no rows, nor has one in which an expert was idle.
        The result is None only if a function returned None.

        Args:
            batch: What :class:`Batch` and functions read.
            outputs: What :class:`Output` and functions read.
        """
        if not self._opened:
            raise RuntimeError("Run the model inside `with Recorder(...) as recorder:` first.")
        try:
            for kind, name, given in ((Batch, "batch", batch), (Output, "outputs", outputs)):
                needed = any(isinstance(one, kind) for one in self._capture.sources.values())
                if needed and given is None:
                    raise TypeError(
                        f"A source is {kind.__name__}(...), so call rows({name}=...) with the "
                        f"step's {name}."
                    )
            self._warn_of_extra_runs()
            if (rows := self._capture.rows(self._model, batch, outputs)) is not None:
                self._no_rows = {
                    name: torch.empty(0, *one.shape[1:], dtype=one.dtype, device=one.device)
                    for name, one in rows.items()
                }
            return rows
        except IdleLayerError as error:
            return self._rows_of_idle_step(error)
        finally:
            self.clear()

    def clear(self) -> None:
        """Forget what was captured, such as an evaluation pass between two training steps."""
        self._capture.clear()
        self._capture.loss_scale.scaler = self._scaler  # a failed backward pass leaves its own

    def _rows_of_idle_step(self, error: IdleLayerError) -> dict[str, Tensor]:
        """Empty rows for a step in which an expert did not run. It raises if that never ends."""
        if self._no_rows is not None:
            return dict(self._no_rows)
        self._idle_steps += 1
        others_ran = any(one.calls for one in (*self._capture.runs, *self._capture.hooks.values()))
        if self._idle_steps >= MAX_STEPS_WITHOUT_ROWS or not others_ran:
            raise error
        empty = {name: torch.empty(0, 0) for name in self._capture.views}
        return empty | ({"weight": torch.empty(0)} if "weight" in self._capture.sources else {})

    def _warn_of_extra_runs(self) -> None:
        """Warn if the model ran again and a layer was called after the last call that is used."""
        if self._capture.unused_calls() and any(one.calls > 1 for one in self._capture.runs):
            self._warn(
                "unused calls",
                "The model ran more than once since the last rows(), and the rows are those of "
                "the earliest run. Call rows() after every batch, clear() after runs that should "
                "not count, such as evaluation, or choose with Layer(name, call=...), which takes "
                "a number or 'all'.",
            )
