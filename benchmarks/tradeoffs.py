"""CCA of two real views 12,288 wide: quality against memory and time, and the README's picture."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import torchsketch as ts
from benchmarks import _text
from benchmarks._peers import Incremental, stochastic_cca
from benchmarks._tools import IMAGES, feed, in_batches, mib, parse_device, table, timed

K = 16


class Run(NamedTuple):
    method: str
    setting: str
    score: float
    nbytes: int
    passing: float
    reading: float


def runs(device: torch.device) -> Iterator[Run]:
    x, y, *held = _text.token_windows()
    held = [view.to(device).contiguous() for view in held]

    def batches(rows: int = 256) -> Iterator[tuple[torch.Tensor, ...]]:
        for pair in in_batches(x, y, rows=rows):
            yield tuple(view.to(device, copy=True).contiguous() for view in pair)

    for size in (32, 64, 128):
        passing, online = timed(partial(feed, ts.OnlineCCA(K, size=size), batches()))
        reading, head = timed(online.head)
        scores = head.score(*held)
        print(
            f"size {size}: `correlations` are off by {(head.correlations - scores).abs().max():.3f}"
        )
        yield Run(
            "OnlineCCA", f"size {size}", float(scores.mean()), online.nbytes, passing, reading
        )

    for size in (32, 64, 128, None):
        passing, sketch = timed(
            partial(feed, ts.MomentSketch(size), batches(256 if size else 4096))
        )
        for ridge in (1e-3,) if size else (1e-3, 0.1):
            reading, head = timed(partial(ts.cca, sketch, K, ridge=ridge))
            names = (
                ("MomentSketch, then cca", f"size {size}") if size else ("Exact", f"ridge {ridge}")
            )
            yield Run(*names, float(head.score(*held).mean()), sketch.nbytes, passing, reading)
    del sketch

    def reduced(method: str, bases: list[torch.Tensor], before: float) -> Run:
        """Exact CCA of the views times ``bases``, which took ``before`` to find."""
        narrow = (tuple(map(torch.mm, pair, bases)) for pair in batches())
        passing, sketch = timed(partial(feed, ts.MomentSketch(None), narrow))
        reading, head = timed(partial(ts.cca, sketch, K))
        score = float(head.score(*map(torch.mm, held, bases)).mean())
        nbytes = sketch.nbytes + sum(basis.nbytes for basis in bases)
        return Run(method, f"{bases[0].shape[1]:,} wide", score, nbytes, before + passing, reading)

    for width in (256, 1024):
        yield reduced(
            "Random projection, then exact",
            list(torch.randn(2, x.shape[1], width, device=device)),
            0,
        )
    for width in (64, 256):
        models = [Incremental(width, "torch-incremental-pca") for _ in "xy"]
        pairs = (zip(models, pair, strict=True) for pair in batches())
        seconds, _ = timed(
            lambda pairs=pairs: [one.update(rows) for pair in pairs for one, rows in pair]
        )
        yield reduced(
            "Incremental PCA, then exact", [one.model.components_.T for one in models], seconds
        )

    views, held = [x.contiguous(), y.contiguous()], [view.cpu() for view in held]
    tried = [timed(partial(stochastic_cca, views, held, K, 256, rate)) for rate in (0.01, 0.05)]
    seconds, score = max(tried, key=lambda one: one[1])
    # Its weights and their momentum in float64. The rows, which it needs in memory, do not count.
    yield Run("cca-zoo's stochastic CCA", "one epoch", score, 32 * K * x.shape[1], seconds, 0)


def draw(found: list[Run]) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    memory, time = figure.subplots(1, 2, sharey=True)
    for method, marker in zip(dict.fromkeys(run.method for run in found), "oo*s^D", strict=True):
        ours = [run for run in found if run.method == method]
        scores = [run.score for run in ours]
        style = {"marker": marker, "markersize": 11 if marker == "*" else 6, "label": method}
        style["linestyle"] = "-" if marker == "o" else ":"
        memory.plot([run.nbytes / 2**20 for run in ours], scores, **style)
        time.plot([run.passing + run.reading for run in ours], scores, **style)
    memory.set(xscale="log", xlabel="state, MiB", ylabel="mean held-out correlation")
    time.set(xscale="log", xlabel="seconds to fit")
    for axes in (memory, time):
        axes.grid(alpha=0.3)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    time.legend(frameon=False, loc="lower right")
    figure.suptitle(f"CCA of two transformer layers, each 12,288 wide, k = {K}")
    figure.savefig(IMAGES / "tradeoffs.png", dpi=110)


def main() -> None:
    warnings.filterwarnings("ignore", "Too few rows")
    found = list(runs(parse_device(__doc__)))
    table(
        ["Method", "Setting", "Held out", "State", "Pass", "Read"],
        (
            [*run[:2], f"{run.score:.4f}", mib(run.nbytes), *(f"{one:.1f} s" for one in run[4:])]
            for run in found
        ),
    )
    draw(found)


if __name__ == "__main__":
    main()
