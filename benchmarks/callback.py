"""What the callback adds to a training step, and whether its memory grows.

python -m benchmarks.callback [--device cuda]
"""

import argparse
import logging
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from itertools import cycle, islice

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks._fashion import convolutions
from torchsketch import MomentSketch
from torchsketch.lightning import SketchCallback

BATCH = 256
# Each case's layers, and whether its sketch is certified.
CASES = {
    "512 wide, exact": (("left", "right"), True),
    "3,136 wide, size 128 and online CCA": (("left.0", "right.0"), True),
    "The same with `certify=False`": (("left.0", "right.0"), False),
}


def tower() -> nn.Module:
    """Two convolutions on a 28 × 28 image give 3,136 features, and those a 512-wide embedding."""
    return nn.Sequential(convolutions(), nn.Linear(3136, 512))


class TwoTowers(L.LightningModule):
    def __init__(self, left: nn.Module, right: nn.Module) -> None:
        super().__init__()
        self.left, self.right = left, right

    def training_step(self, batch: Tensor) -> Tensor:
        logits = F.normalize(self.left(batch[0])) @ F.normalize(self.right(batch[1])).T
        return F.cross_entropy(10 * logits, torch.arange(len(logits), device=self.device))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-4)


class Stopwatch(L.Callback):
    """Notes the time whenever Lightning reaches it in the list of callbacks."""

    def __init__(self) -> None:
        self.starts: list[float] = []
        self.ends: list[float] = []
        self.epoch_ends: list[float] = []

    def on_train_batch_start(self, trainer: L.Trainer, *_: object) -> None:
        self.starts.append(now(trainer))

    def on_train_batch_end(self, trainer: L.Trainer, *_: object) -> None:
        self.ends.append(now(trainer))

    def on_train_epoch_end(self, trainer: L.Trainer, *_: object) -> None:
        self.epoch_ends.append(now(trainer))


class MemoryLog(L.Callback):
    def __init__(self, steps: list[int]) -> None:
        self.peaks = dict.fromkeys(steps, 0)

    def on_train_batch_end(self, trainer: L.Trainer, *_: object) -> None:
        if trainer.global_step in self.peaks:
            self.peaks[trainer.global_step] = peak_bytes(trainer.strategy.root_device)


def now(trainer: L.Trainer) -> float:
    device = trainer.strategy.root_device
    if device.type != "cpu":
        getattr(torch, device.type).synchronize()
    return time.perf_counter()


def peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def batches(count: int, *shape: int) -> Iterator[Tensor]:
    """Pairs of noisy views. They are full rank, so every shrink has something to drop."""
    pairs = [torch.randn(shape) + 0.5 * torch.randn(2, *shape) for _ in range(32)]
    return islice(cycle(pairs), count)


def fit(model: TwoTowers, data: Iterator[Tensor], callbacks: list[L.Callback], device: str) -> None:
    L.Trainer(
        accelerator=device,
        devices=1,
        max_epochs=1,
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    ).fit(model, data)


def overhead(steps: int, device: str) -> None:
    """Stopwatches before and after each callback time it in the very steps that it is set against.

    The copies made by forward hooks fall inside the step, so they are timed apart and moved over.
    """
    model, watches = TwoTowers(tower(), tower()), [Stopwatch() for _ in range(len(CASES) + 1)]
    callbacks: list[L.Callback] = [watches[0]]
    copying = dict.fromkeys(CASES, 0.0)

    def clock(case: str, sign: int):
        def hook(*_: object) -> None:
            if model.global_step >= warm_up:
                copying[case] += sign * now(model.trainer)

        return hook

    def bracket(*_: object) -> None:  # around the hooks that the callbacks have just attached
        for handle in handles:
            handle.remove()
        handles.clear()
        for case, (names, _) in CASES.items():
            for layer in map(model.get_submodule, names):
                handles.append(layer.register_forward_hook(clock(case, -1), prepend=True))
                handles.append(layer.register_forward_hook(clock(case, +1)))

    for index, ((names, certify), watch) in enumerate(
        zip(CASES.values(), watches[1:], strict=True)
    ):
        sketch = None if certify else MomentSketch(certify=False, detrend=True)
        settings = {"heads": ("cca", "pls"), "sketch": sketch, "name": f"case{index}"}
        callbacks += [SketchCallback(*names, **settings), watch]
    warm_up, handles = 10, []
    callbacks.append(L.pytorch.callbacks.LambdaCallback(on_train_batch_start=bracket))
    fit(model, batches(warm_up + steps, BATCH, 1, 28, 28), callbacks, device)

    def mean_gap(earlier: list[float], later: list[float]) -> float:
        return statistics.fmean(
            b - a for a, b in zip(earlier[warm_up:], later[warm_up:], strict=True)
        )

    step = mean_gap(watches[-1].starts, watches[0].ends) - sum(copying.values()) / steps
    print(f"Two-tower CNN, batches of {BATCH}: {1e3 * step:.0f} ms a step without the callback\n")
    print("| Views | Added to a step | Share of a step | A read (CCA and PLS), in steps |")
    print("|---|---|---|---|")
    for case, before, after in zip(CASES, watches, watches[1:], strict=False):
        added = mean_gap(before.starts, after.starts) + mean_gap(before.ends, after.ends)
        added += copying[case] / steps
        read = after.epoch_ends[0] - before.epoch_ends[0]
        print(f"| {case} | {1e3 * added:.1f} ms | {added / step:.1%} | {read / step:.1f} |")


def memory(steps: int, device: str) -> None:
    model = TwoTowers(nn.Linear(32, 3136), nn.Linear(32, 3136))
    log = MemoryLog([steps // 10, steps // 2, steps])
    fit(model, batches(steps, 8, 32), [SketchCallback("left", "right", size=32), log], device)
    print("Two 3,136-wide views, size 32, batches of 8, one window\n")
    print("| Steps | Peak memory of the process |\n|---|---|")
    for step, peak in log.peaks.items():
        print(f"| {step:,} | {peak / 2**20:.1f} MiB |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda", "mps"])
    parser.add_argument("--steps", type=int, default=128, help="timed training steps")
    parser.add_argument("--memory-steps", type=int, default=10_000)
    args = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", "SketchCallback")  # noise has no components to resolve
    warnings.filterwarnings("ignore", ".*LeafSpec")  # a notice from torch, meant for Lightning
    torch.manual_seed(0)

    print(f"torch {torch.__version__}, {args.device}, {torch.get_num_threads()} thread(s)\n")
    memory(args.memory_steps, args.device)  # first, or the CNN's peak would hide any growth
    print()
    overhead(args.steps, args.device)


if __name__ == "__main__":
    main()
