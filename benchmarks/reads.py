"""The time to read a head or a metric, with k = 16, beside release 1.0."""

import warnings
from collections.abc import Iterator

import torch

import torchsketch as ts
from benchmarks import _release
from benchmarks._tools import feed, in_batches, parse_device, race, synthetic, table

READS = {
    "cca": lambda library, sketch: library.cca(sketch, 16).x.weight,
    "pls": lambda library, sketch: library.pls(sketch, 16).x.weight,
    "pca": lambda library, sketch: library.pca(sketch, 16).x.weight,
    "linear_probe": lambda library, sketch: library.linear_probe(sketch).weight,
    "linear_cka": lambda library, sketch: torch.tensor(library.metrics.linear_cka(sketch)),
}
# The width, the size, the rows, and what to read.
CASES = [
    (2048, None, 8192, READS),
    (4096, 128, 2048, ("cca", "pls")),
    (40_960, 256, 1024, ("cca", "pls")),
]


def rows_of_table(device: torch.device) -> Iterator[list[str]]:
    release = _release.load()
    for width, size, rows, names in CASES:
        old = feed(release.MomentSketch(size), in_batches(*synthetic(rows, (width, width), device)))
        sketches = {release: old, ts: ts.from_state_dict(old.state_dict())}
        for name in names:
            found = {}

            def read(library, name=name, sketches=sketches, found=found):
                return lambda: found.update({library: READS[name](library, sketches[library])})

            times = race({library: read(library) for library in sketches}, rounds=3)
            gap = (found[ts] - found[release]).norm() / found[release].norm()
            cells = [f"{1e3 * times[ts]:,.0f}", f"{times[release] / times[ts]:.1f}×", f"{gap:.0e}"]
            yield [f"{width:,}", size or "exact", f"`{name}`", *cells]


def main() -> None:
    warnings.filterwarnings("ignore", "Too few rows")
    header = ["Width", "Size", "Read", "ms", "Over release 1.0", "Relative difference"]
    table(header, rows_of_table(parse_device(__doc__)))


if __name__ == "__main__":
    main()
