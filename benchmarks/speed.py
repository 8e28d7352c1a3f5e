"""Time per batch against other methods, and a plot of speed against width.

Float32, with centring and input checks on. A sketch is timed from empty over a whole stream, and
then read. The other methods take the same time for every batch, so a few batches measure them.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchsketch as ts
from benchmarks import _text
from benchmarks._peers import Incremental, TextbookCOD
from benchmarks._tools import (
    BATCH,
    IMAGES,
    Addmm,
    Batches,
    covariance_error,
    feed,
    in_batches,
    mib,
    parse_device,
    race,
    synthetic,
    table,
)

SIZE, ROWS = 64, 16_384
WIDTHS = (256, 512, 1024, 2048, 4096, 8192, 16384)
QUEUES = (None, 512, 1024, 2048)  # the values of buffer_rows among which the best is found
ALL = ("xx", "xy", "yy")


class Method(NamedTuple):
    build: Callable[[], Any]
    views: int = 2
    batches: int | None = None  # to time, after one to start with. None is the whole stream.


def methods(width: int, device: torch.device, buffer_rows: int | None = None) -> dict[str, Method]:
    few = max(2, min(ROWS, 2**26 // width**2))
    return {
        "COD": Method(partial(ts.CooccurringDirections, SIZE, buffer_rows=buffer_rows)),
        "FD": Method(partial(ts.FrequentDirections, SIZE, buffer_rows=buffer_rows), 1),
        "MomentSketch": Method(partial(ts.MomentSketch, buffer_rows=buffer_rows)),
        "textbook COD": Method(partial(TextbookCOD, SIZE, width, device), 2, 6),
        "addmm_": Method(partial(Addmm, width, device), 2, few),
        "three addmm_": Method(partial(Addmm, width, device, ALL), 2, few),
        "torch-incremental-pca": Method(partial(Incremental, SIZE, "torch-incremental-pca"), 1, 16),
        "scikit-learn": Method(partial(Incremental, SIZE, "scikit-learn"), 1, 2),
    }


def whole_pass(build: Callable[[], ts.Sketch], batches: Batches) -> ts.Estimate:
    return feed(build(), batches).covariance()


def seconds_a_batch(entrants: dict[Any, Method], views: list[Tensor], rows: int = BATCH) -> dict:
    jobs, counts = {}, {}
    for name, (build, n_views, count) in entrants.items():
        batches = in_batches(*views[:n_views], rows=rows)
        if count is None:
            jobs[name] = partial(whole_pass, build, batches)
        else:
            batches = [tuple(view.clone() for view in batch) for batch in batches[:count]]
            jobs[name] = partial(feed, feed(build(), batches[:1]), batches)
        counts[name] = len(batches)
    rounds = 15 if views[0].shape[1] <= 512 else 5  # short passes are noisier
    return {name: seconds / counts[name] for name, seconds in race(jobs, rounds).items()}


def held_and_error(method: Method, views: list[Tensor]) -> tuple[str, str]:
    """The memory between batches, and the relative spectral error, on the first 4,096 rows."""
    views = [view[:4096] - view[:4096].mean(0) for view in views[: method.views]]
    if isinstance(fitted := method.build(), Addmm):
        return mib(sum(total.nbytes for total in fitted.totals.values())), "–"
    feed(fitted, in_batches(*(view.clone() for view in views)))
    factors = fitted.factors() if hasattr(fitted, "factors") else fitted.covariance().factors
    held = mib(fitted.nbytes) if isinstance(fitted, ts.Sketch) else "–"
    if isinstance(fitted, ts.Sketch) and not fitted.covariance().error_bound:
        return held, "–"
    factors = [one.to(views[0].device) for one in factors]
    return held, f"{covariance_error(factors, views[0], views[-1]):.4f}"


# Ours, its peers, the width, the batch, and the values of buffer_rows.
RACES = [
    *(
        ("MomentSketch", ["three addmm_"], w, b, [None])
        for b in (256, 32)
        for w in (128, 512, 2048)
    ),
    ("MomentSketch", ["three addmm_"], 4096, BATCH, [None, 1024]),
    ("COD", ["addmm_", "textbook COD"], 4096, BATCH, [None, 1024]),
    ("COD", ["addmm_", "textbook COD"], 16384, BATCH, [None]),
    ("FD", ["torch-incremental-pca"], 4096, BATCH, [None, 1024]),
    ("FD", ["scikit-learn"], 4096, BATCH, [None]),  # last, since its BLAS threads linger
]


def races(device: torch.device) -> Iterator[list[str]]:
    for ours, peers, width, batch, queues in RACES:
        if width > 2048:
            views = [view.to(device) for view in _text.token_stream(ROWS, width)]
        else:
            views = synthetic(ROWS, (width, width), device)
        entrants = {queue: methods(width, device, queue)[ours] for queue in queues}
        entrants |= {peer: methods(width, device)[peer] for peer in peers}
        seconds = seconds_a_batch(entrants, views, batch)
        found = {name: held_and_error(method, views) for name, method in entrants.items()}
        for peer, queue in product(peers, queues):
            a, b = seconds[queue], seconds[peer]
            name = ours if queue is None else f"{ours}, `buffer_rows={queue}`"
            speed = " / ".join(f"{float(f'{one * 1e3:.3g}'):,g}" for one in (a, b)), f"{b / a:.2f}×"
            pairs = map(" / ".join, zip(found[queue], found[peer], strict=True))
            yield [name, peer, f"{width:,}", batch, *speed, *pairs]


def without_check_vectors(kind: type[ts.Sketch]) -> type[ts.Sketch]:
    class Unmeasured(kind):
        def _accumulators(self, layout):
            return {k: v for k, v in super()._accumulators(layout).items() if k != "checks"}

    return Unmeasured


def both_steps(device: torch.device) -> None:
    """Certified and exploring steps at several queue lengths, and the check vectors' cost."""
    views = [view.to(device) for view in _text.token_stream(ROWS, 4096)]
    kinds = {
        "FD": (ts.FrequentDirections, (SIZE,), 1),
        "COD": (ts.CooccurringDirections, (SIZE,), 2),
        "MomentSketch": (ts.MomentSketch, (), 2),
    }
    entrants = {"peer": methods(4096, device)["torch-incremental-pca"]}
    for name, (kind, size, n_views) in kinds.items():
        entrants[name] = Method(partial(without_check_vectors(kind), *size), n_views)
        for certify, queue in product((True, False), QUEUES):
            build = partial(kind, *size, certify=certify, buffer_rows=queue)
            entrants[name, certify, queue] = Method(build, n_views)
    seconds = seconds_a_batch(entrants, views)

    def best(name: str, certify: bool) -> tuple[float, str]:
        queue = min(QUEUES, key=lambda queue: seconds[name, certify, queue])
        time, held = (
            seconds[name, certify, queue],
            held_and_error(entrants[name, certify, queue], views)[0],
        )
        return time, f"{time * 1e3:.2f} ({f'{queue:,}' if queue else 'default'}, {held})"

    rows = []
    for name in kinds:
        (certified, first), (uncertified, second) = best(name, True), best(name, False)
        default, ratio = seconds[name, True, None], certified / uncertified
        over_peer = f"{seconds['peer'] / uncertified:.2f}×" if name == "FD" else "–"
        added = f"{default * 1e3:.2f}", f"{default / seconds[name] - 1:.0%}"
        rows.append([name, *added, first, second, f"{ratio:.2f}×", over_peer])
    header = [
        "Sketch",
        "Default",
        "The check vectors add",
        "Certified, best",
        "`certify=False`, best",
    ]
    table([*header, "Over certified", "Over torch-incremental-pca"], rows)


def plot(device: torch.device) -> None:
    labels = {
        "COD": "CooccurringDirections(64)",
        "textbook COD": "textbook QR + SVD COD",
        "addmm_": "exact addmm_",
    }
    found = []
    for width in WIDTHS:
        entrants = {name: methods(width, device)[name] for name in labels}
        found.append(seconds_a_batch(entrants, synthetic(ROWS, (width, width), device)))
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, label in labels.items():
        axes.loglog(WIDTHS, [BATCH / seconds[name] for seconds in found], "o-", label=label)
    axes.set_xticks(WIDTHS, [f"{width:,}" for width in WIDTHS])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="width of each view", ylabel="rows a second")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(IMAGES / "speed.png", dpi=110)


def main() -> None:
    device = parse_device(__doc__)
    header = ["Ours", "Against", "Width", "Batch", "ms a batch", "Speed", "Held", "Error"]
    both_steps(device)
    table(header, races(device))
    plot(device)


if __name__ == "__main__":
    main()
