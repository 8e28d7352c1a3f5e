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


def main() -> None:
    warnings.simplefilter("ignore", ts.SketchWarning)  # the rows are few, to save time
    header = ["Width", "Size", *(f"`{name}`" for name in READS)]
    table(header, rows_of_table(parse_device(__doc__)))


if __name__ == "__main__":
    main()
