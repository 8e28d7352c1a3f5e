"""Pictures of sketches and heads. Each function returns the axes that it drew on."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from torchsketch import LayerSketch, Sketch, _arguments, metrics

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "torchsketch.plot needs matplotlib: install it, or this package's `plot` extra."
    ) from error

__all__ = ["correlations", "layers", "scores", "similarity", "spectrum"]

_MOST_VALUES = 64  # shown by default
_MOST_DECADES = 6  # on the logarithmic axis; below that, float32 shows only rounding
_MOST_LABELS, _MOST_NUMBERED = 16, 9  # of a heatmap's layers
_ONE_NUMBER = ("effective_rank", "rankme", "stable_rank", "total_variance", "relative_error_bound")
_MOST_CURVES = 10  # beyond that, the colours repeat


def spectrum(
    sketch: Sketch, k: int | None = None, *, block: str | None = None, ax: Axes | None = None
) -> Axes:
    """The top ``k`` singular values of a block of the covariance, with their errors.

    The bars are each component's measured residual, within which a true value lies. The band is the
    certificate, within which each must lie by Weyl's inequality. An exact block has neither. A
    sketch with ``center=False`` shows its second moment.
    """
    if not isinstance(sketch, Sketch):
        raise TypeError(
            f"spectrum takes one sketch, got {type(sketch).__name__}. Of a tracker, pass "
            "tracker[name], or draw all its layers with plot.layers."
        )
    estimate = sketch.covariance(block) if sketch.center else sketch.second_moment(block)
    u, found, vh = estimate.svd(k)
    shown = slice(k or min(_MOST_VALUES, sketch.size or _MOST_VALUES))
    values = _to_numpy(found[shown])
    index = np.arange(1, len(values) + 1)
    bound = estimate.error_bound

    ax = _axes(ax)
    (line,) = ax.plot(index, values, marker=".", label="exact" if bound == 0 else "sketch")
    if bound:
        low, high, colour = np.maximum(values - bound, 0), values + bound, line.get_color()
        ax.fill_between(index, low, high, color=colour, alpha=0.2, lw=0, label="certified range")
    sides = estimate.measured_error(u[:, shown]), estimate.T.measured_error(vh[shown].T)
    if sides[0] is not None and sides[0].any():
        errors = np.hypot(*map(_to_numpy, sides)) / 2**0.5
        ax.errorbar(index, values, errors, fmt="none", c=line.get_color(), label="measured error")
    if values.any():
        lowest = values[values >= values[0] * 10.0**-_MOST_DECADES][-1]
        ax.set_yscale("log")
        ax.set_ylim(lowest / 2, 2 * (values[0] + (bound or 0)))
    _label_components(ax, "singular value")
    ax.legend(frameon=False)
    return ax


def correlations(values: Any, *, ax: Axes | None = None) -> Axes:
    """Correlations by component, such as ``head.score(x, y)``. A dict draws labelled curves."""
    given = values if isinstance(values, Mapping) else {None: values}
    curves = {label: _to_numpy(curve) for label, curve in given.items()}
    if not curves or any(curve.ndim != 1 for curve in curves.values()):
        shapes = [curve.shape for curve in curves.values()]
        raise ValueError(f"Expected one correlation for each component, got shapes {shapes}.")

    ax = _axes(ax)
    for label, curve in curves.items():
        ax.plot(np.arange(1, len(curve) + 1), curve, marker="o", markersize=4, label=label)
    ax.set_ylim(min(0, ax.get_ylim()[0]), 1.02)
    _label_components(ax, "correlation")
    if isinstance(values, Mapping):
        ax.legend(frameon=False)
    return ax


def scores(
    x: Any, y: Any, *, component: int = 0, labels: Any = None, ax: Axes | None = None
) -> Axes:
    """A scatter of one column of the paired scores ``head.x(...)`` and ``head.y(...)``.

    ``labels`` colours the points by class.
    """
    x, y = _to_numpy(x), _to_numpy(y)
    if x.ndim != 2 or x.shape != y.shape:
        raise ValueError(
            f"Expected scores of one shape (rows, components), got {x.shape} and {y.shape}. "
            "Project the features first, with head.x and head.y."
        )
    if not 0 <= component < x.shape[1]:
        raise ValueError(f"component must be in range({x.shape[1]}), got {component}.")
    if labels is not None:
        labels = np.asarray(labels.cpu() if isinstance(labels, torch.Tensor) else labels)
        if labels.shape != (len(x),):
            raise ValueError(f"Expected {len(x)} labels, got shape {labels.shape}.")

    ax = _axes(ax)
    groups = {None: slice(None)} if labels is None else {c: labels == c for c in np.unique(labels)}
    for label, rows in groups.items():
        ax.scatter(x[rows, component], y[rows, component], s=9, alpha=0.6, lw=0, label=label)
    if labels is not None and len(groups) <= 10:  # beyond ten, the colours repeat
        ax.legend(frameon=False, ncols=2, markerscale=2, handletextpad=0, columnspacing=0.5)
    which = f"score, component {component + 1}"
    ax.set(xlabel=f"x {which}", ylabel=f"y {which}")
    return ax


def similarity(layers: LayerSketch, *, debiased: bool = False, ax: Axes | None = None) -> Axes:
    """The heatmap of ``layers.cka(debiased)``. Its labels leave out a common parent module."""
    if not isinstance(layers, LayerSketch):
        raise TypeError(f"Expected a LayerSketch, got {type(layers).__name__}.")
    values, count = _to_numpy(layers.cka(debiased)), len(layers.names)
    parents = {name[: name.rfind(".") + 1] for name in layers.names}
    prefix = parents.pop() if len(parents) == 1 else ""
    shown = range(0, count, -(-count // _MOST_LABELS))
    labels = [layers.names[index].removeprefix(prefix) for index in shown]

    ax = _axes(ax)
    image = ax.imshow(values, vmin=0, vmax=1, cmap="magma")
    ax.figure.colorbar(image, ax=ax, label="debiased linear CKA" if debiased else "linear CKA")
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(shown, labels, **(slanted if max(map(len, labels)) > 2 else {}))
    ax.set_yticks(shown, labels)
    ax.set_xlabel(f"{prefix}*" if prefix else "layer")
    if count <= _MOST_NUMBERED:
        for (row, column), value in np.ndenumerate(values):
            colour = "black" if value > 0.6 else "white"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size=7)
    return ax


def layers(
    sketches: Mapping[str, Sketch],
    metric: str | Callable[[Sketch], Any] = "effective_rank",
    *,
    ax: Axes | None = None,
) -> Axes:
    """A monitor by layer, for a :class:`Tracker` or any other mapping of sketches.

    ``metric`` is a name from ``torchsketch.metrics``, or a function of a sketch. Layers whose names
    differ in one number, as those of a transformer's blocks do, form a curve over that number.
    Layers with no rows are left out.
    """
    if not isinstance(sketches, Mapping):
        raise TypeError(f"Expected a Tracker or a dict of sketches, got {type(sketches).__name__}.")
    label = metric if isinstance(metric, str) else getattr(metric, "__name__", "")
    if isinstance(metric, str):
        metric = getattr(metrics, _arguments.choice("metric", metric, _ONE_NUMBER))
    assert callable(metric)
    values = {name: float(metric(one)) for name, one in sketches.items() if one.n_samples}
    if not values:
        raise ValueError("No layer has rows yet. Run the model inside the `with` block first.")

    ax = _axes(ax)
    if curves := _by_block(values):
        blocks = {name.partition("*")[0] for name in curves}
        for name, curve in curves.items():
            shown = name.partition("*.")[2] if len(blocks) == 1 < len(curves) else name
            ax.plot(*np.array(sorted(curve.items())).T, marker="o", ms=4, label=shown or name)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_xlabel("block")
        ax.legend(frameon=False, fontsize="small")
    else:
        names, shown_at = list(values), range(0, len(values), -(-len(values) // _MOST_LABELS))
        ax.plot(list(values.values()), marker="o", markersize=4)
        ax.set_xticks(shown_at, [names[index] for index in shown_at], rotation=45, ha="right")
        ax.set_xlabel("layer")
    ax.set_ylabel(label.replace("_", " ").strip("<>"))
    return ax


def _by_block(values: Mapping[str, float]) -> dict[str, dict[int, float]]:
    """Group layers into curves over the first number in their names. Empty unless all fit one."""
    curves: dict[str, dict[int, float]] = {}
    for name, value in values.items():
        if not (number := re.search(r"(?<=\.)\d+(?=\.|$)", name)):
            return {}
        pattern = f"{name[: number.start()]}*{name[number.end() :]}"
        curves.setdefault(pattern, {})[int(number[0])] = value
    is_series = len(curves) <= _MOST_CURVES and all(len(one) > 1 for one in curves.values())
    return curves if is_series else {}


def _to_numpy(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().double()
    return np.asarray(values, dtype=np.float64)


def _axes(ax: Axes | None) -> Axes:
    """``ax``, or the axes of a new figure if it is None."""
    if ax is None:
        from matplotlib import pyplot  # picks a backend, so only when a figure is wanted

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def _label_components(ax: Axes, ylabel: str) -> None:
    """Label a plot whose x axis counts components."""
    ax.set(xlabel="component", ylabel=ylabel)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
