"""Draw the callback's plots off screen."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from torchsketch import CCAHead, Sketch
from torchsketch.lightning._held_out import HeldOutScores

PLOTS = ("spectrum", "correlations", "scores")


def check_plots(plots: str | Sequence[str]) -> tuple[str, ...]:
    names = (plots,) if isinstance(plots, str) else tuple(plots)
    if unknown := [name for name in names if name not in PLOTS]:
        raise ValueError(f"Unknown plots {unknown}. The choices are {list(PLOTS)}.")
    if names:
        import torchsketch.plot  # noqa: F401  (a missing matplotlib should fail before training)
    return names


def draw(
    plots: Sequence[str], sketch: Sketch, heads: Mapping[str, Any], scores: HeldOutScores | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Named RGB images, of those plots that there is something to draw for."""
    from torchsketch import plot

    if "spectrum" in plots and sketch.n_samples > 1:
        yield "spectrum", render(partial(plot.spectrum, sketch))

    measured = {} if scores is None else scores.correlations()
    curves = {
        f"{name}, fitted": head.correlations
        for name, head in heads.items()
        if isinstance(head, CCAHead)
    }
    curves |= {f"{name}{suffix}, held out": values for (name, suffix), values in measured.items()}
    if "correlations" in plots and curves:
        yield "correlations", render(partial(plot.correlations, curves))

    if "scores" in plots and scores is not None:
        for (name, suffix), pairs in scores.samples.items():
            if len(pairs) > 1:
                image = render(partial(plot.scores, pairs[:, :1], pairs[:, 1:]))
                yield f"{name}_scores{suffix}", image


def render(paint: Any) -> np.ndarray:
    # No pyplot: it would pick a GUI backend and keep every figure alive.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3.6), dpi=110, layout="constrained")
    paint(ax=figure.subplots())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
