"""Held-out quality by pass, with time and peak memory, for CCA and the probe on Fashion-MNIST.

Each method runs in a process of its own. Its memory is the peak above the data.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch

import torchsketch as ts
from benchmarks import _fashion
from benchmarks._tools import (
    feed,
    in_batches,
    in_new_process,
    mib,
    parse_device,
    peak_growth,
    table,
    timed,
)

K, SIZE = 16, 128

Result = tuple[list[float], float, int]  # the score after each pass, seconds, peak bytes


def measured(
    job: Callable[[], list[Any]], score: Callable[[Any], float], device: torch.device
) -> Result:
    peak, (seconds, fits) = peak_growth(lambda: timed(job), device)
    return [score(fit) for fit in fits], seconds, peak


def ours(task: str, size: int | None, passes: int, device: torch.device) -> Result:
    load = _fashion.half_networks if task == "cca" else _fashion.activations_and_labels
    x, y, held_x, held_y = (view.to(device, copy=True) for view in load())
    batches = in_batches(x, y)

    def job() -> list[Any]:
        # At 1,024 the probe's narrow cross block is exact and every other block is sketched.
        sketch = feed(ts.MomentSketch(size, exact_up_to=1024), batches)
        heads = [ts.cca(sketch, K) if task == "cca" else ts.linear_probe(sketch)]
        if passes:
            ts.refine(
                heads[0], sketch, batches, passes=passes, progress=lambda _, h: heads.append(h)
            )
        return heads

    def score(head: Any) -> float:
        if task == "cca":
            return float(head.score(held_x, held_y).mean())
        return float(head.accuracy(held_x, held_y))

    return measured(job, score, device)


def cca_rows(device: torch.device) -> Iterator[list[str]]:
    (exact,), *cost = in_new_process(ours, "cca", None, 0, device)

    def row(name: str, scores: list[float], seconds: float, peak: int) -> list[str]:
        shares = ", ".join(f"{score / exact:.1%}" for score in scores)
        return [name, shares, f"{seconds:.1f} s", mib(peak)]

    yield row(f"Exact CCA ({exact:.3f}), 1 pass", [exact], *cost)
    yield row("Sketch, 1 pass", *in_new_process(ours, "cca", SIZE, 0, device))
    yield row("Sketch, then 6 passes of refine", *in_new_process(ours, "cca", SIZE, 6, device))


def probe_rows(device: torch.device) -> Iterator[list[str]]:
    for name, size, passes in [
        ("Exact, 1 pass", None, 0),
        ("Sketch, 1 pass", SIZE, 0),
        ("Sketch, then 8 passes of refine", SIZE, 8),
    ]:
        scores, seconds, peak = in_new_process(ours, "probe", size, passes, device)
        yield [name, ", ".join(f"{s:.2%}" for s in scores), f"{seconds:.1f} s", mib(peak)]


def main() -> None:
    device = parse_device(__doc__)
    _fashion.half_networks(), _fashion.activations_and_labels()  # fill the cache first
    table(["CCA", "Share of exact, by pass", "Time", "Peak memory"], cca_rows(device))
    table(["Probe", "Accuracy, by pass", "Time", "Peak memory"], probe_rows(device))


if __name__ == "__main__":
    main()
