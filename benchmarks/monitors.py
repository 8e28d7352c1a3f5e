"""The tail's accuracy and cost, and LayerSketch beside minibatch CKA."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torch_cka import CKA

import torchsketch as ts
from benchmarks import _fashion, _text
from benchmarks._tools import (
    BATCH,
    Batches,
    feed,
    in_batches,
    mib,
    parse_device,
    race,
    synthetic,
    table,
    timed,
)
from torchsketch.metrics import effective_rank, linear_cka

ROWS = 12_800


def shown(metric, sketch: ts.Sketch, digits: int) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return f"{metric(sketch):,.{digits}f}" + ", warned" * bool(caught)


def accuracy_rows(device: torch.device) -> Iterator[list[str]]:
    def of_rank(rank: int) -> list[Tensor]:
        factors = torch.randn(ROWS, rank)
        return [part @ torch.randn(part.shape[1], 4096) for part in (factors, factors[:, ::2])]

    data = {
        "Rank 200, 4,096 wide": partial(of_rank, 200),
        "Rank 800, 4,096 wide": partial(of_rank, 800),
        "Two CNNs, 3,136 wide": _fashion.two_networks,
        "MiniLM sentence pairs, 2,304 wide": _text.sentence_pairs,
        "MiniLM tokens, 1,536 wide": _text.token_layers,
    }
    for name, load in data.items():
        batches = in_batches(*(view[:ROWS].to(device) for view in load()[:2]))
        sketches = [ts.MomentSketch(None)]
        sketches += [ts.MomentSketch(exact_up_to=1024, tail=tail) for tail in (False, True)]
        sketches = [feed(sketch, batches) for sketch in sketches]
        ranks = [shown(effective_rank, sketch, 0) for sketch in sketches]
        yield [name, *ranks, *(shown(linear_cka, sketch, 3) for sketch in sketches)]


def whole_pass(sketch: ts.Sketch, batches: Batches) -> None:
    feed(sketch.reset(), batches).covariance()


def cost_rows(device: torch.device) -> Iterator[list[str]]:
    for name, build, widths in [
        ("MomentSketch()", ts.MomentSketch, (4096,)),
        ("MomentSketch()", ts.MomentSketch, (4096, 4096)),
        ("MomentSketch()", ts.MomentSketch, (16384, 16384)),
        ("MomentSketch()", ts.MomentSketch, (4096, 10)),
        ("FrequentDirections(64)", partial(ts.FrequentDirections, 64), (4096,)),
    ]:
        batches = in_batches(*synthetic(24 * BATCH, widths, device))
        sketches = {tail: build(tail=tail) for tail in (False, True)}
        times = race({tail: partial(whole_pass, one, batches) for tail, one in sketches.items()}, 3)
        added = sketches[True].nbytes - sketches[False].nbytes
        yield [
            f"`{name}`",
            " and ".join(f"{width:,}" for width in widths),
            f"{times[True] / times[False] - 1:.0%}",
            mib(added),
        ]


class Replay(nn.Module):
    """Gives stored activations as its layers' outputs, so that no model's time is counted."""

    def __init__(self, layers: dict[str, Tensor]) -> None:
        super().__init__()
        self.stored, self.taps = layers, nn.ModuleDict({name: nn.Identity() for name in layers})

    def forward(self, rows: Tensor) -> None:
        for name, tap in self.taps.items():
            tap(self.stored[name][int(rows[0]) : int(rows[-1]) + 1])


def packaged(layers: dict[str, Tensor], n_rows: int, device: torch.device) -> Tensor:
    names, loader = (
        [f"taps.{name}" for name in layers],
        DataLoader(TensorDataset(torch.arange(n_rows)), BATCH),
    )
    with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        peer = CKA(
            Replay(layers),
            Replay(layers),
            model1_layers=names,
            model2_layers=names,
            device=str(device),
        )
        peer.compare(loader)
    return peer.export()["CKA"]


def vectorised(layers: dict[str, Tensor]) -> Tensor:
    """Minibatch CKA (Nguyen, Raghu and Kornblith, 2021) with one kernel a layer and one product."""
    total = 0
    for views in in_batches(*layers.values()):
        kernels, n = torch.stack([view @ view.T for view in views]), len(views[0])
        kernels.diagonal(dim1=1, dim2=2).zero_()
        means = kernels.sum(1, keepdim=True) / (n - 2)
        means -= means.sum(2, keepdim=True) / (2 * (n - 1))
        kernels.sub_(means).sub_(means.mT).diagonal(dim1=1, dim2=2).zero_()
        total = total + kernels.flatten(1) @ kernels.flatten(1).T
    return normalised(total)


def ours(layers: dict[str, Tensor]) -> Tensor:
    sketch = ts.LayerSketch()
    for views in in_batches(*layers.values()):
        sketch.update(dict(zip(layers, views, strict=True)))
    return sketch.cka()


def dense(layers: dict[str, Tensor]) -> Tensor:
    joined = torch.cat(list(layers.values()), dim=1).double()
    joined -= joined.mean(0)
    rows = [
        (view.T @ joined).square().view(384, len(layers), 384).sum((0, 2))
        for view in joined.split(384, 1)
    ]
    return normalised(torch.stack(rows))


def normalised(products: Tensor) -> Tensor:
    return products / products.diagonal().outer(products.diagonal()).sqrt()


def layer_rows(device: torch.device) -> Iterator[list[str]]:
    """More layers than the model's six come from a residual network of random weights on top."""
    views = [view[: 24 * BATCH].to(device) for view in _text.token_blocks()]
    while len(views) < 48:
        step = torch.tanh(views[-1] @ torch.randn(384, 384, device=device) / 384**0.5)
        views.append(nn.functional.layer_norm(views[-1] + 0.5 * step, (384,)))
    for count in (12, 48):
        layers = {str(index): view for index, view in enumerate(views[:count])}
        truth, n_rows = dense(layers), len(views[0])
        methods = {
            "`LayerSketch`": ours,
            "torch-cka": partial(packaged, n_rows=n_rows, device=device),
            "Its method, vectorised": vectorised,
        }
        results = {name: timed(partial(method, layers)) for name, method in methods.items()}
        for name, (seconds, found) in results.items():
            error = (found.to(truth) - truth).abs().max()
            yield [
                str(count),
                name,
                f"{seconds:.2f} s",
                f"{seconds / results['`LayerSketch`'][0]:.1f}×",
                f"{error:.4f}",
            ]


def main() -> None:
    device = parse_device(__doc__)
    header = [f"{what}, {how}" for what in ("Rank", "CKA") for how in ("exact", "no tail", "tail")]
    table(["Features", *header], accuracy_rows(device))
    table(["Sketch", "Widths", "Time that the tail adds", "Memory"], cost_rows(device))
    table(["Layers", "Method", "Time", "Over ours", "Largest error"], layer_rows(device))


if __name__ == "__main__":
    main()
