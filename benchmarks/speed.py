"""Time per batch against other methods, and a plot of speed against width.

Float32, batches of 256, size 64, centring and input checks on.
"""

from collections.abc import Callable
from typing import Any

import torch
from matplotlib.figure import Figure

import torchsketch as ts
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

SIZE = 64
WIDTHS = (256, 512, 1024, 2048, 4096, 8192, 16384)
LIMIT = "the matmul limit"


def measure(width: int, device: torch.device) -> dict[str, tuple[float, float | None]]:
    """For each method, its seconds per batch and its relative spectral error."""
    x, y = (view.sub_(view.mean(0)) for view in synthetic(16 * BATCH, (width, width), device))
    methods: dict[str, Any] = {
        "COD": ts.CooccurringDirections(SIZE),
        "textbook COD": TextbookCOD(SIZE, width, device),
        "addmm_": Addmm(width, device),
    }
    one_view: dict[str, Any] = {}
    if width == 4096:
        one_view = {
            "FD": ts.FrequentDirections(SIZE),
            "torch-incremental-pca": Incremental(SIZE, "torch-incremental-pca"),
            "scikit-learn": Incremental(SIZE, "scikit-learn"),  # last: its BLAS threads linger
        }
    if width == 512:
        methods["ExactProduct"] = ts.ExactProduct()
        methods["addmm_ of 3 blocks"] = Addmm(width, device, ("xx", "xy", "yy"))
        methods["exact MomentSketch"] = ts.MomentSketch()

    jobs: dict[str, Callable[[], Any]] = {}
    counts, errors = {}, {}
    for name, method in (methods | one_view).items():
        batches = in_batches(x.clone()) if name in one_view else in_batches(x, y)
        slow = name == "scikit-learn" or (name == "addmm_" and width > 4096)
        count = 2 if slow else 8
        approximate = width in (4096, 16384) and name != "addmm_"
        feed(method, batches if approximate else batches[:1])
        if approximate:
            factors = (
                method.factors() if hasattr(method, "factors") else method.covariance().factors
            )
            errors[name] = covariance_error(
                [f.to(device) for f in factors], x, x if name in one_view else y
            )
        counts[name] = count
        jobs[name] = lambda method=method, batches=batches[:count]: feed(method, batches)

    square = torch.randn(2048, 2048, device=device)
    jobs[LIMIT] = lambda: square @ square
    counts[LIMIT] = 2 * 2048**3 / (8 * SIZE * 2 * width * BATCH)
    seconds = race(jobs, rounds=11)
    return {name: (seconds[name] / counts[name], errors.get(name)) for name in jobs}


PAIRS = [
    ("COD", "textbook COD", 4096),
    ("COD", "textbook COD", 16384),
    ("COD", "addmm_", 4096),
    ("COD", "addmm_", 16384),
    ("FD", "torch-incremental-pca", 4096),
    ("FD", "scikit-learn", 4096),
    ("COD", LIMIT, 16384),
    ("exact MomentSketch", "addmm_ of 3 blocks", 512),
    ("ExactProduct", "addmm_", 512),
]


def main() -> None:
    device = parse_device(__doc__)
    results = {width: measure(width, device) for width in WIDTHS}

    def row(ours: str, theirs: str, width: int) -> list[str]:
        (a, a_error), (b, b_error) = results[width][ours], results[width][theirs]
        errors = " / ".join("–" if e is None else f"{e:.4f}" for e in (a_error, b_error))
        times = f"{a * 1e3:.1f} / {b * 1e3:.1f}"
        return [ours, theirs, f"{width:,}", times, f"{b / a:.2f}×", errors]

    header = ["Ours", "Against", "Width", "ms a batch", "Speed", "Error"]
    table(header, (row(*pair) for pair in PAIRS))
    print(
        f"\nMatmul rate: {16 * SIZE * 16384 * BATCH / results[16384][LIMIT][0] / 1e9:.0f} GFLOP/s"
    )

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, label in [
        ("COD", "CooccurringDirections(64)"),
        ("textbook COD", "textbook QR + SVD COD"),
        ("addmm_", "exact addmm_"),
    ]:
        axes.loglog(WIDTHS, [BATCH / results[w][name][0] for w in WIDTHS], "o-", label=label)
    axes.set_xticks(WIDTHS, [f"{width:,}" for width in WIDTHS])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="width of each view", ylabel="rows a second")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(IMAGES / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
