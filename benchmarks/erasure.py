"""``erase`` beside the concept-erasure package. The concept is the next of MiniLM's tokens.

python -m benchmarks.erasure [--parts exact wide least]

The wide part takes minutes, nearly all of them in concept-erasure's eigendecomposition.
"""

import argparse
from collections.abc import Callable
from functools import partial

import torch
from concept_erasure import LeaceFitter
from torch import Tensor

import torchsketch as ts
from benchmarks import _text
from benchmarks._fashion import Views
from benchmarks._tools import feed, in_batches, in_new_process, mib, peak_growth, table, timed

Eraser = Callable[[Tensor], Tensor]


def windows() -> Views:
    """Eight tokens in a row of the second layer, 12,288 wide, against the token after them."""
    rows, labelled = _text.token_windows(), _text.tokens_and_next()
    labels = torch.cat([labelled.y, labelled.held_y])[7::2]
    y, held_y = labels[: len(rows.x) + len(rows.held_x)].tensor_split([len(rows.x)])
    return Views(rows.x, y, rows.held_x, held_y)


def theirs(x: Tensor, y: Tensor, **settings: object) -> Eraser:
    """The check of the trace is off, which saves it three square products and changes nothing."""
    widths = x.shape[1], y.shape[1]
    fitter = LeaceFitter(*widths, dtype=x.dtype, constrain_cov_trace=False, **settings)
    return feed(fitter, in_batches(x, y)).eraser


def with_online_probe(x: Tensor, y: Tensor) -> Eraser:
    cross, probe = ts.ExactProduct(), ts.OnlineProbe(ridge="auto")
    for batch in in_batches(x, y):
        cross.update(*batch)
        probe.update(*batch)
    return ts.erase(cross, probe=probe.head())


def with_own_probe(x: Tensor, y: Tensor) -> Eraser:
    return ts.erase(feed(ts.MomentSketch(), in_batches(x, y)))


FITS = {
    "concept-erasure": theirs,
    "`erase`, with an `OnlineProbe`": with_online_probe,
    "`erase`, with the sketch's own probe": with_own_probe,
}


def effects(eraser: Eraser, x: Tensor, y: Tensor) -> tuple[float, float]:
    """The norm of the covariance with y that is left, and the edit's variance, both as shares."""
    mean, y = x.mean(0).double(), y.double() - y.double().mean(0)
    before = after = edit = total = 0
    for rows, labels in in_batches(x, y):
        rows, erased = rows.double() - mean, eraser(rows).double() - mean
        before, after = before + rows.T @ labels, after + erased.T @ labels
        edit, total = edit + (rows - erased).square().sum(), total + rows.square().sum()
    return float(after.norm() / before.norm()), float(edit / total)


def exact() -> None:
    """Both with no regularisation, on the second layer's 1,536 features."""
    views, rows = _text.tokens_and_next(), []
    x, y, new = views.x[:20_000, :1536], views.y[:20_000], views.held_x[:, :1536]
    unregularised = partial(theirs, shrinkage=False, svd_tol=1e-6)
    expected = unregularised(x.double(), y.double())(new.double())
    for dtype in (torch.float64, torch.float32):
        given = x.to(dtype), y.to(dtype)
        sketch = feed(ts.MomentSketch(None), in_batches(*given))
        ours = ts.erase(sketch, probe=ts.linear_probe(sketch, ridge=0))
        for name, eraser in [("concept-erasure", unregularised(*given)), ("`erase`", ours)]:
            gap = (eraser(new.to(dtype)) - expected).norm() / (new - expected).norm()
            rows.append([name, dtype, f"{gap:.1e}", f"{effects(eraser, *given)[0]:.1e}"])
    table(["Eraser", "dtype", "From concept-erasure's edit in float64", "Covariance left"], rows)


def measure(name: str) -> list[float]:
    """The seconds and bytes of one pass and its read, and the effects on fitted and on new rows."""
    x, y, new_x, new_y = windows()
    x.sum()  # so that the mapped rows are in memory already
    job = partial(timed, partial(FITS[name], x, y))
    nbytes, (seconds, eraser) = peak_growth(job, x.device)
    return [seconds, nbytes, *effects(eraser, x, y), *effects(eraser, new_x, new_y)]


def wide() -> None:
    """Each with its default regularisation, in a process of its own."""
    print(f"\n{tuple(windows().x.shape)} rows, against {_text.CLASSES} classes")
    found = {name: in_new_process(measure, name) for name in FITS}
    rows = []
    for name, figures in found.items():
        seconds, nbytes, left, edit, new_left, new_edit = figures
        ratios = [a / b for a, b in zip(figures, found["concept-erasure"], strict=True)]
        costs = f"{seconds:.1f} s ({ratios[0]:.3f})", f"{mib(nbytes)} ({ratios[1]:.3f})"
        edits = f"{edit:.2%} ({ratios[3]:.2f})", f"{new_edit:.2%} ({ratios[5]:.2f})"
        rows.append([name, *costs, f"{left:.1e}", f"{new_left:.2f}", *edits])
    header = ["Time", "Peak memory", "Covariance left", "On new rows", "Edit", "On new rows"]
    table(["Eraser", *header], rows)


def least() -> None:
    """The wide edit beside that of exact blocks, which concept-erasure's shrinkage exceeds."""
    x, y, new_x, new_y = windows()
    sketch = feed(ts.MomentSketch(None, blocks=("xx", "xy")), in_batches(x, y))
    erasers = {"An `OnlineProbe`": with_online_probe(x, y)}
    for ridge in (1e-3, 0.1):
        probe = ts.linear_probe(sketch, ridge=ridge)
        erasers[f"Exact, with the ridge {ridge}"] = ts.erase(sketch, probe=probe)
    rows = [
        [name, *(f"{effects(eraser, *views)[1]:.2%}" for views in [(x, y), (new_x, new_y)])]
        for name, eraser in erasers.items()
    ]
    table(["Probe", "Edit", "On new rows"], rows)


def main() -> None:
    parts = {"exact": exact, "wide": wide, "least": least}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
