"""The effective rank, linear CKA and the Fréchet distance as torchmetrics classes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn

from torchsketch import MomentSketch, Sketch, _arguments, metrics
from torchsketch.torchmetrics._base import SketchMetric


class EffectiveRank(SketchMetric):
    """:func:`torchsketch.metrics.effective_rank` of the rows of ``update(x)``.

    Args:
        sketch: As for :class:`SketchMetric`. Its ``tail`` is turned on.
        view: ``"y"`` for the second view of ``update(x, y)``.
    """

    higher_is_better = True

    def __init__(self, sketch: Sketch | None = None, *, view: str = "x", **kwargs: Any) -> None:
        read = partial(metrics.effective_rank, view=_arguments.choice("view", view, ("x", "y")))
        super().__init__(read, _with_tail(sketch), **kwargs)


class LinearCKA(SketchMetric):
    """:func:`torchsketch.metrics.linear_cka` of the rows of ``update(x, y)``.

    Args:
        sketch: As for :class:`SketchMetric`. Its ``tail`` is turned on.
        debiased: As for that function.
    """

    higher_is_better = True

    def __init__(
        self, sketch: Sketch | None = None, *, debiased: bool = False, **kwargs: Any
    ) -> None:
        read = partial(metrics.linear_cka, debiased=_arguments.flag("debiased", debiased))
        super().__init__(read, _with_tail(sketch), **kwargs)


class FrechetDistance(SketchMetric):
    """:func:`torchsketch.metrics.frechet_distance` between real and generated samples, as in FID.

    Calling it gives NaN, since a batch is of one kind. Use ``update``.

    Args:
        feature: Maps a batch to ``(n, d)`` features. With None, batches are features already. A
            module runs in evaluation mode, and ``train()`` does not reach it through the metric.
        sketch: The default is a ``MomentSketch`` in float64, which is exact up to 2,048 features.
        reset_real_features: With False, ``reset`` keeps the real rows.
    """

    higher_is_better = False

    _N_SKETCHES = 2  # real, and generated

    def __init__(
        self,
        feature: Callable[[Any], Any] | None = None,
        sketch: Sketch | None = None,
        *,
        reset_real_features: bool = True,
        **kwargs: Any,
    ) -> None:
        if feature is not None and not callable(feature):
            raise TypeError(f"feature must be a module, a function or None, got {feature!r}.")
        sketch = MomentSketch(dtype=torch.float64) if sketch is None else sketch
        super().__init__(metrics.frechet_distance, sketch, **kwargs)
        self.feature = feature
        self._resets_real = _arguments.flag("reset_real_features", reset_real_features)

    def update(self, x: Any, real: bool, weight: Any = None) -> None:  # type: ignore[override]
        """Take in a batch of real samples, or of generated ones."""
        index = 0 if _arguments.flag("real", real) else 1
        with self._restoring_feature_mode():
            if isinstance(self.feature, nn.Module):
                self.feature.eval()
            features = x if self.feature is None else self.feature(x)
        self._update_sketch(index, features, weight=weight)

    def train(self, mode: bool = True) -> "FrechetDistance":
        """Set the metric's mode, and leave that of ``feature`` as it is."""
        with self._restoring_feature_mode():
            return super().train(mode)

    @contextmanager
    def _restoring_feature_mode(self) -> Iterator[None]:
        """Restore the train or eval mode of ``feature`` on exit: it may be part of the model."""
        parts = self.feature.modules() if isinstance(self.feature, nn.Module) else ()
        modes = {part: part.training for part in parts}
        try:
            yield
        finally:
            for part, mode in modes.items():
                part.training = mode

    def reset(self) -> None:
        """Forget the generated rows, and the real ones unless they are to be kept."""
        real, digest = (self._local or self._sketches)[0], repr(self.metric_state).encode()
        super().reset()
        if not self._resets_real:
            self._set_sketches([real, self._template.clone()], digest)

    def _sharing_key(self) -> object:
        return super()._sharing_key(), id(self.feature), self._resets_real


def _with_tail(sketch: Sketch | None) -> Sketch | None:
    return sketch._with_optional("tail") if isinstance(sketch, Sketch) else sketch
