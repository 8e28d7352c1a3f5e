"""How often an update waits for an accelerator, and how many operations it launches.

They are counted on the simulated device of the tests, so this needs no GPU and measures no time.
"""

from collections.abc import Iterator
from functools import partial

import torch

import torchsketch as ts
from benchmarks import _fashion, _text
from benchmarks._tools import in_batches, table
from tests.simulated_device import DEVICE, SimulatedDevice

UPDATES = 4
SKETCHES = {
    "`MomentSketch()`": ts.MomentSketch,
    "`FrequentDirections(64)`": partial(ts.FrequentDirections, 64),
    "`CooccurringDirections(64)`": partial(ts.CooccurringDirections, 64),
    "`OnlineProbe()`": ts.OnlineProbe,
    "`OnlineCCA(16)`": partial(ts.OnlineCCA, 16),
}


def counts(sketch: ts.Sketch, views: list[torch.Tensor], rows: int) -> list[tuple[int, int]]:
    """The waits and the launches of each update."""
    found = []
    with SimulatedDevice() as device:
        for batch in in_batches(*views, rows=rows)[:UPDATES]:
            moved = [view.to(DEVICE) for view in batch]
            device.waits = device.launches = 0
            sketch.update(*moved)
            found.append((device.waits, device.launches))
    return found


def rows_of_table() -> Iterator[list[str]]:
    tokens = _text.token_stream(UPDATES * 4096, 3072)
    order = torch.randperm(len(tokens[0]))
    data = {
        "Two CNNs": _fashion.two_networks()[:2],
        "Tokens, shuffled": [view[order] for view in tokens],
        "Tokens, in order": tokens,
    }
    for name, build in SKETCHES.items():
        for kind, (x, y) in data.items():
            views = [x] if "Frequent" in name else [x, y[:, :10] if "Probe" in name else y]
            waits, launches = zip(*counts(build(), views, 4096), strict=True)
            short = counts(build(), views, 256)[-1][1]
            later = max(waits[1:])
            yield [name, kind, waits[0], later, f"{launches[-1]:,}", f"{short:,}"]


def main() -> None:
    torch.manual_seed(0)
    waits = ["Waits, first update", "Most in a later one"]
    table(["Sketch", "Rows", *waits, "Launches, 4,096 rows", "256 rows"], rows_of_table())


if __name__ == "__main__":
    main()
