"""Timing, error, memory and output, shared by the benchmarks."""

import argparse
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

BATCH = 256
IMAGES = Path(__file__).parents[1] / "docs" / "images"

Batches = Sequence[tuple[Tensor, ...]]


class Addmm:
    """Exact accumulation of the named blocks, in place, with no checks or centring."""

    def __init__(self, width: int, device: torch.device, blocks: tuple[str, ...] = ("xy",)) -> None:
        self.totals = {block: torch.zeros(width, width, device=device) for block in blocks}

    def update(self, x: Tensor, y: Tensor) -> None:
        views = {"x": x, "y": y}
        for (left, right), total in self.totals.items():
            total.addmm_(views[left].T, views[right])


def parse_device(description: str | None) -> torch.device:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=torch.device, default="cpu")
    device = parser.parse_args().device
    if device.type == "cuda" and not torch.cuda.is_available():
        parser.error("this PyTorch build sees no CUDA device")
    print(f"torch {torch.__version__}, {device}, {torch.get_num_threads()} threads")
    torch.manual_seed(0)
    return device


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that ``job`` takes, and its result."""
    _wait()
    start = time.perf_counter()
    result = job()
    _wait()
    return time.perf_counter() - start, result


def race(jobs: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Each job's median time. They take turns, so a slow spell of the machine hits them alike."""
    times = [{name: timed(job)[0] for name, job in jobs.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in times) for name in jobs}


def feed(sketch: Any, batches: Iterable[tuple[Any, ...]]) -> Any:
    for batch in batches:
        sketch.update(*batch)
    return sketch


def in_batches(*views: Tensor, rows: int = BATCH) -> Batches:
    return list(zip(*(view.split(rows) for view in views), strict=True))


def synthetic(n: int, widths: Sequence[int], device: torch.device) -> list[Tensor]:
    """Views that share 256 factors of variance 1/i, plus noise with a quarter of that energy."""
    factors = torch.randn(n, 256, device=device) * torch.arange(1, 257, device=device) ** -0.5
    noise = float(factors.square().sum(1).mean() / 4) ** 0.5
    return [
        torch.randn(n, width, device=device)
        .mul_(noise)
        .addmm_(factors, torch.randn(256, width, device=device))
        for width in widths
    ]


def spectral_norm(
    times: Callable[[Tensor], Tensor], back: Callable[[Tensor], Tensor], start: Tensor
) -> float:
    """The norm of an operator, given its product and its transpose's, by subspace iteration."""
    for _ in range(15):
        image = times(torch.linalg.qr(start).Q)
        start = back(torch.linalg.qr(image).Q)
    return float(torch.linalg.matrix_norm(start, 2))


def relative_error(x: Tensor, y: Tensor, left: Tensor, right: Tensor) -> float:
    """‖XᵀY − leftᵀright‖/‖XᵀY‖, without forming either."""

    def norm(a: Tensor, b: Tensor) -> float:
        start = torch.randn(b.shape[1], 8, dtype=b.dtype, device=b.device)
        return spectral_norm(lambda v: (v.T @ b.T @ a).T, lambda u: (u.T @ a.T @ b).T, start)

    return norm(torch.cat([x, left]), torch.cat([y, -right])) / norm(x, y)


def covariance_error(factors: Sequence[Tensor], x: Tensor, y: Tensor) -> float:
    scale = (len(x) - 1) ** -0.5
    return relative_error((x - x.mean(0)) * scale, (y - y.mean(0)) * scale, *factors)


def memory(field: str) -> int:
    """``VmRSS`` (now) or ``VmHWM`` (the peak) of this process in bytes, from Linux."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def peak_growth(job: Callable[[], Any], device: torch.device) -> tuple[int, Any]:
    """How far ``job`` raises the memory in use at its peak, and its result."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before, result = torch.cuda.memory_allocated(device), job()
        return torch.cuda.max_memory_allocated(device) - before, result
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before, result = memory("VmRSS"), job()
    return memory("VmHWM") - before, result


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """A new process has no freed memory to reuse, so its peak is the job's own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def mib(nbytes: float) -> str:
    return f"{nbytes / 2**20:,.{int(nbytes < 2**20)}f} MiB"


def _wait() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
