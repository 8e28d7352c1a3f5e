"""How often a batch waits for an accelerator, and how many operations it launches.

They are counted on the simulated device of the tests, so this needs no GPU and measures no time.
Each figure is the mean over a whole pass with its read.
"""

import logging
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchsketch as ts
from benchmarks import _text
from benchmarks._tools import BATCH, in_batches, mib, table
from tests.lightning.simulated_fit import fit_on_device
from tests.simulated_device import DEVICE, SimulatedDevice
from torchsketch.lightning import Output, SketchCallback, TrackerCallback

ROWS = 32_768
# How to build each, and the widths of its views.
SKETCHES = {
    "Exact `MomentSketch()`": (ts.MomentSketch, (512, 512)),
    "Sketched `MomentSketch()`": (ts.MomentSketch, (3072, 3072)),
    "`FrequentDirections(64)`": (partial(ts.FrequentDirections, 64), (3072,)),
    "`CooccurringDirections(64)`": (partial(ts.CooccurringDirections, 64), (3072, 3072)),
    "`OnlineProbe()`": (ts.OnlineProbe, (3072, 10)),
    "`OnlineCCA(16)`": (partial(ts.OnlineCCA, 16), (3072, 3072)),
}


def tokens(*widths: int) -> list[Tensor]:
    pairs = zip(_text.token_stream(ROWS, max(widths)), widths, strict=False)
    return [view[:, :width] for view, width in pairs]


def means(device: SimulatedDevice) -> list[str]:
    return [f"{device.launches * BATCH / ROWS:.0f}", f"{device.waits * BATCH / ROWS:.2f}"]


def sketch_row(name: str, build: Callable[..., ts.Sketch], widths: tuple[int, ...]) -> list[str]:
    row, mask = [name], torch.rand(ROWS) < 0.8
    for nonfinite, masked in (("raise", False), ("skip", False), ("skip", True)):
        sketch = build(nonfinite=nonfinite)
        with SimulatedDevice() as device:
            batches = in_batches(*(one.to(DEVICE) for one in (*tokens(*widths), mask)))
            device.waits = device.launches = 0
            for *views, weight in batches:
                sketch.update(*views, weight=weight if masked else None)
            sketch.mean()
        row += means(device)
    return [*row, mib(sketch.nbytes)]


def callback_row(name: str, build: Callable[..., object], width: int) -> list[str]:
    views = [view.reshape(-1, 8, 32, width) for view in tokens(width, width)]
    masks = (torch.arange(32) < torch.randint(20, 33, (len(views[0]), 8, 1))).long()
    row = [name]
    for masked in (False, True):
        row += means(fit_on_device(build(masked), *views, masks))
    return row


def paired(masked: bool, **options: object) -> SketchCallback:
    mask = Output("mask") if masked else None
    return SketchCallback(*(Output(view, reduce="tokens", mask=mask) for view in "xy"), **options)


def tracker(masked: bool) -> TrackerCallback:
    return TrackerCallback(["x", "y"], mask="mask" if masked else None)


def main() -> None:
    torch.manual_seed(0)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    header = ["Sketch", "Launches", "Waits", 'Launches, `"skip"`', "Waits"]
    header += ["Launches, with a mask too", "Waits", "Held"]
    table(header, (sketch_row(name, *how) for name, how in SKETCHES.items()))
    callbacks = {
        "`SketchCallback`, exact": (paired, 512),
        "`SketchCallback`, sketched": (paired, 3072),
        'The same, with CCA and `refine="online"`': (
            partial(paired, heads="cca", refine="online"),
            3072,
        ),
        "`TrackerCallback` on two sketched layers": (tracker, 3072),
    }
    header = ["Callback", "Launches", "Waits", "Launches, with a mask", "Waits"]
    table(header, (callback_row(name, *how) for name, how in callbacks.items()))


if __name__ == "__main__":
    main()
