"""Five-fold cross-validation of ridge regression, against scikit-learn's ``cross_val_score``.

Both get the rows in memory. Each runs in a process of its own, and its peak is what it adds.
"""

import statistics
from functools import partial

import torch
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from torch import Tensor

import torchsketch as ts
from benchmarks._tools import in_new_process, mib, parse_device, peak_growth, table, timed

ROWS, WIDTH, FOLDS, RIDGE = 100_000, 1000, 5, 1e-3


def ours(x: Tensor, y: Tensor) -> Tensor:
    pairs = zip(x.chunk(FOLDS), y.chunk(FOLDS), strict=True)
    folds = [ts.MomentSketch(blocks=("xx", "xy")).update(*pair) for pair in pairs]
    return ts.cross_validate(partial(ts.linear_probe, ridge=RIDGE), folds)


def theirs(x: Tensor, y: Tensor) -> Tensor:
    alpha = RIDGE * len(x) * (FOLDS - 1) / FOLDS  # the features have unit variance
    return torch.from_numpy(cross_val_score(Ridge(alpha), x.numpy(), y.numpy(), cv=FOLDS))


def measured(method, device: torch.device) -> tuple[float, int, float]:
    torch.manual_seed(0)
    x = torch.randn(ROWS, WIDTH)
    y = x @ torch.randn(WIDTH) + 20 * torch.randn(ROWS)
    x, y = x.to(device), y.to(device)
    peak, scores = peak_growth(partial(method, x, y), x.device)
    seconds = statistics.median(timed(partial(method, x, y))[0] for _ in range(3))
    return seconds, peak, float(scores.mean())


def main() -> None:
    devices = {ours: parse_device(__doc__), theirs: torch.device("cpu")}
    methods = {"`cross_validate`, with its pass": ours, "`cross_val_score` of `Ridge`": theirs}
    found = {name: in_new_process(measured, one, devices[one]) for name, one in methods.items()}
    rows = ([name, f"{t:.2f} s", mib(peak), f"{r2:.6f}"] for name, (t, peak, r2) in found.items())
    table(["Method", "Time", "Peak memory", "Mean R²"], rows)


if __name__ == "__main__":
    main()
