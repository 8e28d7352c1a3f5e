"""How time and memory grow with rows, width and size, and where sketching starts to pay.

Float32, batches of 256 and size 64 unless a table says otherwise. Memory is read from Linux.
"""

from collections.abc import Iterator
from functools import partial
from itertools import cycle, islice

import torch

import torchsketch as ts
from benchmarks._tools import (
    BATCH,
    Addmm,
    feed,
    in_batches,
    in_new_process,
    mib,
    parse_device,
    peak_growth,
    race,
    synthetic,
    table,
    timed,
)

SIZE = 64


def stream(n_rows: int, width: int, device: torch.device, exact: bool) -> tuple[float, int, int]:
    """Seconds, steady bytes and peak bytes. Four batches repeat, so the data take little room."""
    batches = in_batches(*synthetic(4 * BATCH, (width, width), device))
    feed(ts.CooccurringDirections(SIZE), in_batches(*synthetic(BATCH, (256, 256), device)))

    def job() -> int:
        method = Addmm(width, device) if exact else ts.CooccurringDirections(SIZE)
        feed(method, islice(cycle(batches), n_rows // BATCH))
        return method.totals["xy"].nbytes if exact else method.nbytes

    peak, (seconds, steady) = peak_growth(lambda: timed(job), device)
    return seconds, steady, peak


def growth(device: torch.device) -> Iterator[list[str]]:
    for exact, n_rows, width in [
        (False, 10_240, 4096),
        (False, 102_400, 4096),
        (False, 10_240, 40_960),
        (True, 10_240, 4096),
        (True, 1024, 40_960),
    ]:
        seconds, steady, peak = in_new_process(stream, n_rows, width, device, exact)
        sizes = f"{n_rows:,}", f"{width:,}", f"{seconds / n_rows * 1e6:,.0f}"
        yield ["exact addmm_" if exact else "COD", *sizes, mib(steady), mib(peak)]


def small_batches(device: torch.device) -> Iterator[list[str]]:
    views, sketch = synthetic(2048, (4096, 4096), device), ts.CooccurringDirections(SIZE)
    batches = {rows: in_batches(*views, rows=rows) for rows in (1, 8, BATCH)}
    seconds = race({rows: lambda rows=rows: feed(sketch, batches[rows]) for rows in batches}, 9)
    for rows, total in seconds.items():
        yield [str(rows), f"{total / 2048 * 1e6:.0f}", f"{total / seconds[BATCH]:.2f}×"]


def crossover(device: torch.device) -> Iterator[list[str]]:
    for width in (1024, 1536, 2048, 3072, 4096):
        # As many rows as an exact queue holds, so that every round takes its step.
        batches = in_batches(*synthetic(8 * BATCH, (width, width), device))
        sketches = {size: ts.MomentSketch(size, exact_up_to=0) for size in (None, 32, 64, 128, 256)}
        seconds = race({size: partial(feed, s, batches) for size, s in sketches.items()})
        yield [f"{width:,}", *(f"{total / len(batches) * 1e3:.0f}" for total in seconds.values())]


def main() -> None:
    device = parse_device(__doc__)
    table(["Method", "Rows", "Width", "µs a row", "Steady memory", "Peak memory"], growth(device))
    table(["Rows a batch", "µs a row", "Time over that of 256"], small_batches(device))
    table(["Width", "Exact", "Size 32", "Size 64", "Size 128", "Size 256"], crossover(device))


if __name__ == "__main__":
    main()
