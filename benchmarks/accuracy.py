"""Spectral error of each shrink rule and one-pass CCA on Fashion-MNIST, and bias on tokens."""

from collections.abc import Iterator

import torch

import torchsketch as ts
from benchmarks import _fashion, _text
from benchmarks._tools import feed, in_batches, parse_device, table

DATA = {
    "Pixel halves, 392 wide": _fashion.pixel_halves,
    "CNNs on halves, 1,344 wide": _fashion.half_networks,
    "Two CNNs, 3,136 wide": _fashion.two_networks,
}


def errors(device: torch.device) -> Iterator[list[str]]:
    for name, load in DATA.items():
        views = load()
        batches = in_batches(views.x.to(device), views.y.to(device))
        exact = feed(ts.ExactProduct(dtype=torch.float64), batches).covariance().to_dense()
        values = torch.linalg.svdvals(exact)
        cells = []
        for shrink in ("full", "adaptive", "none"):
            estimate = feed(ts.CooccurringDirections(64, shrink=shrink), batches).covariance()
            error = torch.linalg.matrix_norm(exact - estimate.to_dense(), 2)
            cells.append(f"{error / values[0]:.5f} ({estimate.error_bound / values[0]:.4f})")
        yield [name, *cells, f"{values[64] / values[0]:.5f}"]


def one_pass_cca(device: torch.device) -> Iterator[list[str]]:
    for name, load in DATA.items():
        x, y, *held = (view.to(device) for view in load())
        exact, *sketched = (
            ts.cca(feed(ts.MomentSketch(size, exact_up_to=0), in_batches(x, y)), 16)
            .score(*held)
            .mean()
            for size in (None, 64, 128)
        )
        yield [name, f"{exact:.3f}", *(f"{score / exact:.1%}" for score in sketched)]


def tokens(device: torch.device, size: int = 64) -> Iterator[list[str]]:
    x, y = (view.to(device) for view in _text.token_layers()[:2])
    for name, kind, views in [
        ("FD, second layer", ts.FrequentDirections, (x,)),
        ("FD, fifth layer", ts.FrequentDirections, (y,)),
        ("COD, both", ts.CooccurringDirections, (x, y)),
    ]:
        pair = views[0], views[-1]
        exact = feed(ts.ExactProduct(dtype=torch.float64), in_batches(*pair, rows=4096))
        truth = exact.covariance().to_dense()
        values = torch.linalg.svdvals(truth)
        lengths = [(view - view.mean(0)).norm(dim=1).double() for view in pair]
        mass, k = lengths[0] @ lengths[1] / (len(x) - 1), torch.arange(size // 2, device=device)
        theorem = ((mass - values.cumsum(0)[k] + values[k]) / (size / 2 - k)).min()
        for rows in (256, 1024, 4096):
            estimate = feed(kind(size), in_batches(*views, rows=rows)).covariance()
            bias = (estimate.svd(8)[1] / values[:8] - 1).abs().max()
            error = torch.linalg.matrix_norm(truth - estimate.to_dense(), 2)
            ratios = error / values[size], estimate.error_bound / theorem
            yield [name, f"{rows:,}", f"{bias:.2%}", *(f"{ratio:.2f}" for ratio in ratios)]


def main() -> None:
    device = parse_device(__doc__)
    table(["Views", "full", "adaptive", "none", "Best rank 64"], errors(device))
    table(["Views", "Exact CCA", "Size 64", "Size 128"], one_pass_cca(device))
    columns = ["Top eight values", "Error over best rank 64", "Certificate over tightest bound"]
    table(["Sketch", "Batch", *columns], tokens(device))


if __name__ == "__main__":
    main()
