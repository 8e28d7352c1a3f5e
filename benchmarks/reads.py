"""The time to read a head or a metric, with k = 16."""

import warnings
from collections.abc import Iterator
from functools import partial

import torch

import torchsketch as ts
from benchmarks._tools import feed, in_batches, parse_device, race, synthetic, table

READS = {
    "cca": partial(ts.cca, k=16),
    "pls": partial(ts.pls, k=16),
    "pca": partial(ts.pca, k=16),
    "linear_probe": ts.linear_probe,
}
CASES = [(2048, None, 8192), (4096, 128, 2048), (40_960, 256, 1024)]  # width, size and rows


def rows_of_table(device: torch.device) -> Iterator[list[str]]:
    for width, size, rows in CASES:
        sketch = feed(ts.MomentSketch(size), in_batches(*synthetic(rows, (width, width), device)))
        # A probe's weights are width × width.
        reads = {name: one for name, one in READS.items() if width <= 4096 or "probe" not in name}
        times = race({name: partial(read, sketch) for name, read in reads.items()}, rounds=3)
        cells = (f"{1e3 * times[name]:,.0f}" if name in times else "–" for name in READS)
        yield [f"{width:,}", size or "exact", *cells]


def read_times(width: int, rows: int, device: torch.device) -> list[float]:
    """``cca`` with an empty queue, with one that lacks 16 rows or one, and the step that is due."""
    views = synthetic(5 * rows, (width, width), device)
    empty = ts.MomentSketch(buffer_rows=rows).update(*(view[:-rows] for view in views))
    queued = [empty.clone().update(*(view[-rows:-lack] for view in views)) for lack in (16, 1)]
    jobs = [lambda one=one: ts.cca(one.clone(), 16) for one in (empty, *queued)]
    jobs.append(lambda: queued[1].clone().update(*(view[-1:] for view in views)))
    return list(race(dict(enumerate(jobs)), 9).values())


def queue_rows(device: torch.device) -> Iterator[list[str]]:
    for width, rows in ((512, 2048), (4096, 1024)):
        times = read_times(width, rows, device)
        yield [f"{width:,}", f"{rows:,}", *(f"{1e3 * one:,.0f}" for one in times)]


def main() -> None:
    warnings.simplefilter("ignore", ts.SketchWarning)  # the rows are few, to save time
    header = ["Width", "Size", *(f"`{name}`" for name in READS)]
    table(header, rows_of_table(device := parse_device(__doc__)))
    header = ["Width", "`buffer_rows`", "Empty queue", "16 rows short", "One row short", "A step"]
    table(header, queue_rows(device))


if __name__ == "__main__":
    main()
