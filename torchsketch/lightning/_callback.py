"""The callback that sketches one or two views and fits heads on them."""

import os
from collections.abc import Sequence
from typing import Any, Literal

from torchsketch import MomentSketch, Sketch
from torchsketch.capture._capture import Capture
from torchsketch.capture._sources import Source
from torchsketch.lightning import _checkpoint
from torchsketch.lightning._feed import Feed
from torchsketch.lightning._figures import check_plots
from torchsketch.lightning._heads_and_metrics import HeadsAndMetrics, Readers
from torchsketch.lightning._run import RunCallback
from torchsketch.lightning._sketch_results import SketchResults
from torchsketch.lightning._warnings import OnceWarner
from torchsketch.stream._sketch import with_optional_tail

_KIND = "SketchCallback"  # in checkpoints, for subclasses too


class SketchCallback(RunCallback):
    """Sketch the covariance of a model's features as it runs, and fit heads on the sketch.

    The callback only watches: with or without it, the same seed gives the same weights.

    Args:
        x: The first view: a submodule's name, a :class:`Layer`, :class:`Output` or
            :class:`Batch`, or a function of ``(module, batch, outputs)`` that returns a tensor,
            or None to pass over the step.
        y: The second view or the targets, from any such source.
        size: The ``size`` of the default ``MomentSketch``.
        sketch: A sketch to use instead. The callback works on a copy.
        heads: Names among ``"pca"``, ``"pls"``, ``"cca"``, ``"linear_probe"``,
            ``"pls_regression"`` and ``"gaussian"``, or functions of a sketch. A dict renames them.
        components: The number of components of the heads and metrics given by name.
        metrics: Names from ``torchsketch.metrics``, or functions of a sketch, to log.
            ``effective_rank`` and ``linear_cka`` turn the sketch's ``tail`` on.
        weight: A source of row weights, or of a mask over tokens or pixels.
        stage: The batches to sketch: ``"train"``, ``"validate"``, ``"test"`` or ``"predict"``.
        window: ``"epoch"`` starts afresh with each epoch or evaluation run; ``"all"`` never does.
        every_n_steps: Sketch one batch in so many.
        refine: ``"online"`` learns the CCA and probe heads as the rows go by, as ``OnlineCCA`` and
            ``OnlineProbe`` do. True makes each window one pass of ``torchsketch.refine``.
        name: The prefix of logged names and the key in checkpoints; one for each callback.
        plots: Any of ``"spectrum"``, ``"correlations"`` and ``"scores"``, to log as images.

    >>> callback = SketchCallback("image_tower", "text_tower", heads=("cca", "pls"))
    >>> callback.sketch.n_samples, callback.heads  # until a Trainer has run it
    (0, {})
    """

    _results: SketchResults

    def __init__(
        self,
        x: Source,
        y: Source | None = None,
        *,
        size: int | None = 128,
        sketch: Sketch | None = None,
        heads: Readers = (),
        components: int = 8,
        metrics: Readers = (),
        weight: Source | None = None,
        stage: str = "train",
        window: str = "epoch",
        every_n_steps: int = 1,
        refine: bool | Literal["online"] = False,
        name: str = "sketch",
        plots: str | Sequence[str] = (),
    ) -> None:
        if sketch is not None and not isinstance(sketch, Sketch):
            raise TypeError(f"sketch must be a sketch, such as MomentSketch(64), got {sketch!r}.")
        if sketch is not None and size not in (128, sketch.size):
            raise ValueError("size is for the default sketch. Set it on your `sketch` instead.")
        if refine not in (True, False, "online"):
            raise TypeError(f"refine must be True, False or 'online', got {refine!r}.")
        refine = refine if refine == "online" else bool(refine)
        if refine is True and (window != "epoch" or not heads):
            raise ValueError("refine=True needs `heads`, and window='epoch' to make its passes.")

        warner = OnceWarner(_KIND, name)
        optional = {role: one for role, one in (("y", y), ("weight", weight)) if one is not None}
        capture = Capture({"x": x, **optional}, warner.warn)
        asked = HeadsAndMetrics(heads, metrics, components, warner)
        if y is None:
            asked.require(["xx"], "Give the callback a second view, `y`.")
        if refine == "online" and not asked.online_heads(MomentSketch(None)):
            raise ValueError(
                "refine='online' needs a head that can be learned: 'cca', 'linear_probe', or a "
                "functools.partial of ts.cca or ts.linear_probe."
            )
        results = SketchResults(asked, check_plots(plots), warner, refine=refine)
        sketch = MomentSketch(size) if sketch is None else sketch
        super().__init__(
            Feed(capture, results.check, warner),
            with_optional_tail(sketch) if asked.needs_tail else sketch,
            results,
            warner,
            stage=stage,
            window=window,
            every_n_steps=every_n_steps,
        )

    @property
    def sketch(self) -> Sketch:
        """The sketch at the latest read, merged over ranks. Changing it affects nothing else."""
        self._receive()
        return self._results.sketch

    @property
    def heads(self) -> dict[str, Any]:
        """The heads at the latest read, by name."""
        self._receive()
        return self._results.heads

    @staticmethod
    def load_sketch(
        path: str | os.PathLike[str], name: str = "sketch", *, weights_only: bool = True
    ) -> Sketch:
        """The sketch of the callback ``name`` in a checkpoint, on the CPU. No model is needed.

        ``path`` is a file, or the folder of a sharded checkpoint. ``weights_only`` goes to
        ``torch.load``. Turn it off only for a file that you trust.
        """
        return _checkpoint.load_sketch(_KIND, path, name, weights_only)
