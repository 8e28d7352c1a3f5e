"""Time per batch against other methods, and a plot of speed against width.

Float32, batches of 256, centring and input checks on. A sketch is timed from empty over a whole
stream. The other methods take the same time for every batch, so a few batches measure them.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure

import torchsketch as ts
from benchmarks import _text
from benchmarks._peers import Addmm, Incremental, TextbookCOD
from benchmarks._tools import (
    BATCH,
    IMAGES,
    covariance_error,
    feed,
    in_batches,
    parse_device,
    race,
    synthetic,
    table,
)

SIZE, ROWS = 64, 16_384
WIDTHS = (256, 512, 1024, 2048, 4096, 8192, 16384)
ALL = ("xx", "xy", "yy")


class Method(NamedTuple):
    build: Callable[[], Any]
    views: int = 2
    batches: int | None = None  # to time, after one to start with. None is the whole stream.


def methods(width: int, device: torch.device) -> dict[str, Method]:
    few = max(2, min(64, 2**26 // width**2))
    return {
        "COD": Method(partial(ts.CooccurringDirections, SIZE)),
        "FD": Method(partial(ts.FrequentDirections, SIZE), 1),
        "MomentSketch": Method(ts.MomentSketch),
        "textbook COD": Method(partial(TextbookCOD, SIZE, width, device), 2, 6),
        "addmm_": Method(partial(Addmm, width, device), 2, few),
        "three addmm_": Method(partial(Addmm, width, device, ALL), 2, few),
        "torch-incremental-pca": Method(partial(Incremental, SIZE, "torch-incremental-pca"), 1, 16),
        "scikit-learn": Method(partial(Incremental, SIZE, "scikit-learn"), 1, 2),
    }


def seconds_a_batch(names: list[str], views: list[torch.Tensor]) -> dict[str, float]:
    known, jobs, counts = methods(views[0].shape[1], views[0].device), {}, {}
    for name in names:
        build, n_views, count = known[name]
        batches = in_batches(*views[:n_views])
        if count is None:
            jobs[name] = lambda build=build, batches=batches: feed(build(), batches)
        else:
            batches = [tuple(view.clone() for view in batch) for batch in batches[:count]]
            jobs[name] = partial(feed, feed(build(), batches[:1]), batches)
        counts[name] = len(batches)
    return {name: seconds / counts[name] for name, seconds in race(jobs, rounds=5).items()}


def error(name: str, views: list[torch.Tensor]) -> str:
    """The relative spectral error on the first 4,096 rows."""
    build, n_views, _ = methods(views[0].shape[1], views[0].device)[name]
    if "addmm_" in name or name == "MomentSketch":
        return "–"
    views = [view[:4096] - view[:4096].mean(0) for view in views[:n_views]]
    method = feed(build(), in_batches(*(view.clone() for view in views)))
    factors = method.factors() if hasattr(method, "factors") else method.covariance().factors
    factors = [one.to(views[0].device) for one in factors]
    return f"{covariance_error(factors, views[0], views[-1]):.4f}"


RACES = [
    ("MomentSketch", ["three addmm_"], 128),
    ("MomentSketch", ["three addmm_"], 512),
    ("MomentSketch", ["three addmm_"], 2048),
    ("MomentSketch", ["three addmm_"], 4096),
    ("COD", ["textbook COD", "addmm_"], 4096),
    ("COD", ["textbook COD", "addmm_"], 16384),
    ("FD", ["torch-incremental-pca"], 4096),
    ("FD", ["scikit-learn"], 4096),  # last, since its BLAS threads linger
]


def races(device: torch.device) -> Iterator[list[str]]:
    for ours, others, width in RACES:
        data = {"synthetic": synthetic(ROWS, (width, width), device)}
        if width > 2048:
            data["tokens"] = [view.to(device) for view in _text.token_stream(ROWS, width)]
        for kind, views in data.items():
            seconds = seconds_a_batch([ours, *others], views)
            for theirs in others:
                a, b = seconds[ours], seconds[theirs]
                errors = " / ".join(error(name, views) for name in (ours, theirs))
                times = f"{a * 1e3:.2f} / {b * 1e3:.2f}"
                yield [ours, theirs, f"{width:,}", kind, times, f"{b / a:.2f}×", errors]


def plot(device: torch.device) -> None:
    labels = {
        "COD": "CooccurringDirections(64)",
        "textbook COD": "textbook QR + SVD COD",
        "addmm_": "exact addmm_",
    }
    found = [seconds_a_batch(list(labels), synthetic(ROWS, (w, w), device)) for w in WIDTHS]
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, label in labels.items():
        axes.loglog(WIDTHS, [BATCH / seconds[name] for seconds in found], "o-", label=label)
    axes.set_xticks(WIDTHS, [f"{width:,}" for width in WIDTHS])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="width of each view", ylabel="rows a second")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(IMAGES / "speed.png", dpi=110)


def main() -> None:
    device = parse_device(__doc__)
    plot(device)
    table(["Ours", "Against", "Width", "Rows", "ms a batch", "Speed", "Error"], races(device))


if __name__ == "__main__":
    main()
