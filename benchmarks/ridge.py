"""ridge="auto" beside a grid and scikit-learn's RidgeCV, and detrend on fixed features."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score

import torchsketch as ts
from benchmarks import _fashion, _text
from benchmarks._tools import feed, in_batches, in_new_process, mib, peak_growth, table, timed
from torchsketch.heads._covariances import shared_reads

K, ROWS = 16, (200, 1000, 5000, 20_000)
GRID = (1e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 10.0)
ALPHAS = np.logspace(-1, 6, 15)


def shuffled(views: _fashion.Views, columns: slice = slice(None)) -> _fashion.Views:
    order = torch.randperm(len(views.x))[: max(ROWS)]
    held = (view[:5000, columns] for view in views[2:])
    return _fashion.Views(views.x[order, columns], views.y[order, columns], *held)


def pairs() -> dict[str, _fashion.Views]:
    return {
        "Pixel halves, 392 wide": shuffled(_fashion.pixel_halves()),
        "CNNs on halves, 1,344 wide": shuffled(_fashion.half_networks()),
        "MiniLM tokens, 768 wide": shuffled(_text.token_layers(), slice(768)),
        "MiniLM sentence pairs, 768 wide": shuffled(_text.sentence_pairs(), slice(-768, None)),
    }


def cca_rows(data: dict[str, _fashion.Views]) -> Iterator[list[str]]:
    for name, (x, y, *held) in data.items():
        cells = []
        for rows in ROWS:
            sketch = ts.MomentSketch().update(x[:rows], y[:rows])
            with shared_reads():
                auto, *grid = (
                    ts.cca(sketch, K, ridge=ridge).score(*held).mean() for ridge in ("auto", *GRID)
                )
            cells.append(f"{auto:.3f} / {max(grid):.3f}")
        yield [name, *cells]


def probe_rows(data: dict[str, _fashion.Views], *, per_target: bool) -> Iterator[list[str]]:
    """The targets are the first 200 features of y that vary. RidgeCV gets standardised features."""
    for name, (x, y, held_x, held_y) in data.items():
        columns, cells = (y[: min(ROWS)].std(0) > 0.05).nonzero()[:200, 0], []
        y, held_y = y[:, columns], held_y[:, columns]
        for rows in ROWS[:3]:
            sketch = ts.MomentSketch(blocks=("xx", "xy")).update(x[:rows], y[:rows])
            head = ts.linear_probe(sketch, ridge="auto", per_target=per_target)
            spreads = x[:rows].std(0)
            fitted, new = (
                (v / spreads.where(spreads > 0, torch.inf)).double() for v in (x, held_x)
            )
            peer = RidgeCV(ALPHAS, alpha_per_target=per_target).fit(fitted[:rows], y[:rows])
            pooling = "uniform_average" if per_target else "variance_weighted"
            scores = (
                r2_score(held_y, one, multioutput=pooling)
                for one in (head(held_x), peer.predict(new))
            )
            cells.append("{:.3f} / {:.3f}".format(*scores))
        yield [name, *cells]


def many_targets(method: str) -> list[str]:
    """Each method draws the same batches inside its measurement, and RidgeCV has to keep them."""
    rows, width, targets = 5000, 1000, 20_000
    torch.manual_seed(0)
    weights = torch.randn(width, 50) @ torch.randn(50, targets) / (50 * width) ** 0.5
    noise = torch.logspace(-0.5, 1, targets)

    def batch() -> tuple[torch.Tensor, torch.Tensor]:
        x = torch.randn(250, width)
        return x, torch.randn(250, targets).mul_(noise).addmm_(x, weights)

    def fit():
        batches = (batch() for _ in range(rows // 250))
        if method == "RidgeCV":
            x, y = (torch.cat(view).numpy() for view in zip(*batches, strict=True))
            return RidgeCV(ALPHAS, alpha_per_target=True).fit(x, y).predict
        sketch = feed(ts.MomentSketch(None, blocks=("xx", "xy")), batches)
        return ts.linear_probe(sketch, ridge="auto", per_target=True)

    peak, (seconds, predict) = peak_growth(lambda: timed(fit), torch.device("cpu"))
    x, y = (torch.cat(view).numpy() for view in zip(*(batch() for _ in range(4)), strict=True))
    return [method, f"{r2_score(y, predict(x)):.3f}", f"{seconds:.1f} s", mib(peak)]


def detrend_rows() -> Iterator[list[str]]:
    def fitted(sketch: ts.Sketch, batches: list) -> ts.CCAHead:
        return ts.cca(feed(sketch, batches), K, ridge="auto")

    x, y, *held = _fashion.half_networks()
    labels = _fashion.images()[1][: max(ROWS)]
    for name, order in [("Shuffled", torch.randperm(len(labels))), ("By class", labels.argsort())]:
        cells, batches = [], in_batches(x[order], y[order])
        for detrend in (False, True):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                seconds, head = timed(partial(fitted, ts.MomentSketch(detrend=detrend), batches))
            score = head.score(*held).mean()
            cells.append(f"{score:.4f} in {seconds:.1f} s" + ", warned" * bool(caught))
        yield [name, *cells]


def main() -> None:
    warnings.simplefilter("ignore", ts.SketchWarning)  # of the few rows, which are the point
    torch.manual_seed(0)
    data, counts = pairs(), [f"{rows:,} rows" for rows in ROWS]
    table(["CCA: auto / best of a grid", *counts], cca_rows(data))
    table(["R²: auto / RidgeCV", *counts[:3]], probe_rows(data, per_target=False))
    table(["Mean R² per target: auto / RidgeCV", *counts[:3]], probe_rows(data, per_target=True))
    methods = ("linear_probe", "RidgeCV")
    results = (in_new_process(many_targets, method) for method in methods)
    table(["20,000 targets", "Mean R²", "Time", "Peak memory"], results)
    table(["Order", "Without `detrend`", "With it"], detrend_rows())


if __name__ == "__main__":
    main()
