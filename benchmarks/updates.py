"""What an update of the default MomentSketch costs, by batch, rank and load."""

import contextlib
import multiprocessing
import os
from collections.abc import Iterator
from functools import partial
from itertools import cycle, islice

import torch

import torchsketch as ts
from benchmarks import _fashion
from benchmarks._tools import Addmm, feed, in_batches, parse_device, race, synthetic, table

WIDTH, ROWS = 4096, 16_384


def spin() -> None:
    while True:
        pass


@contextlib.contextmanager
def busy_cores() -> Iterator[None]:
    """Other work on every core, as on a host that loads data."""
    context = multiprocessing.get_context("spawn")
    others = [context.Process(target=spin, daemon=True) for _ in os.sched_getaffinity(0)]
    try:
        for other in others:
            other.start()
        yield
    finally:
        for other in others:
            other.terminate()


@contextlib.contextmanager
def busy_cores_and_one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with busy_cores():
            yield
    finally:
        torch.set_num_threads(threads)


def per_256_rows(methods: dict, load=contextlib.nullcontext) -> dict[str, float]:
    """Each method goes on through its own batches, after a start that lets a sketch settle."""
    jobs, rows = {}, {}
    for name, (method, batches) in methods.items():
        stream, count = cycle(batches), max(1, 1024 // len(batches[0][0]))
        feed(method, islice(stream, count * (1 if isinstance(method, Addmm) else 2)))
        jobs[name] = partial(lambda m, s, n: feed(m, islice(s, n)), method, stream, count)
        rows[name] = count * len(batches[0][0])
    with load():
        return {
            name: 256e3 * seconds / rows[name]
            for name, seconds in race(jobs, 9 if load is contextlib.nullcontext else 3).items()
        }


def rows_of_table(device: torch.device) -> Iterator[list[str]]:
    full = synthetic(ROWS, (WIDTH, WIDTH), device)
    factors = torch.randn(ROWS, 50, device=device)
    low = [factors @ torch.randn(50, WIDTH, device=device) for _ in "xy"]
    real = [view[:ROWS].to(device, copy=True) for view in _fashion.two_networks()[:2]]

    def measure(name: str, views: list, batch: int, load=contextlib.nullcontext, **more) -> tuple:
        batches = in_batches(*views, rows=batch)
        exact = Addmm(views[0].shape[1], device, ("xx", "xy", "yy"))
        methods = {"ours": ts.MomentSketch(), "exact": exact}
        times = per_256_rows({key: (one, batches) for key, one in methods.items()} | more, load)
        ratio = f"{times['exact'] / times['ours']:.2f}×"
        return [name, f"{batch:,}", f"{times['ours']:.1f}", ratio], times

    for batch in (32, 256, 4096):
        yield measure("Full rank", full, batch)[0]
    row, times = measure("Rank 50", low, 256, full=(ts.MomentSketch(), in_batches(*full)))
    yield [f"Rank 50, {times['ours'] / times['full']:.2f} times the time of full rank", *row[1:]]
    yield measure("Full rank, every core busy", full, 256, busy_cores)[0]
    yield measure("The same, on one thread", full, 256, busy_cores_and_one_thread)[0]
    for batch in (32, 256):
        yield measure("Two CNNs, 3,136 wide", real, batch)[0]


def main() -> None:
    header = ["Features", "Batch", "ms for 256 rows", "Over exact `addmm_`"]
    table(header, rows_of_table(parse_device(__doc__)))


if __name__ == "__main__":
    main()
