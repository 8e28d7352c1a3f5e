"""The error of both kinds of step on ordinary and hard streams, and how well it is measured."""

import warnings
from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchsketch as ts
from benchmarks import _fashion, _text
from benchmarks._tools import feed, in_batches, parse_device, table

SIZE, ROWS, QUEUES = 64, 24_576, (128, 1024)  # the two kinds of step default to these queues
KINDS = {"FD": (ts.FrequentDirections, ts.pca), "COD": (ts.CooccurringDirections, ts.pls)}


def streams() -> Iterator[tuple[str, list[Tensor]]]:
    tokens = [view[:ROWS] for view in _text.token_layers()[:2]]
    yield "Tokens", tokens
    ids = _text.token_ids()[:ROWS]
    order = (ids.bincount()[ids] * (1 + ids.max()) + ids).argsort(descending=True, stable=True)
    yield "Tokens sorted by frequency", [view[order] for view in tokens]
    late = torch.nn.functional.pad(4 * torch.randn(2048, 1), (0, 0, ROWS - 2048, 0))
    yield "A late direction", [view + late * normalize(torch.randn(1, 1536)) for view in tokens]
    for name, rows, factor in (
        ("One huge row", ROWS // 2, 300),
        ("One in 64", slice(0, None, 64), 30),
    ):
        factors = torch.ones(ROWS, 1)
        factors[rows] = factor
        yield name, [view * factors for view in tokens]
    order = _fashion.images()[1][:ROWS].argsort(stable=True)
    yield "Images sorted by class", [view[order] for view in _fashion.half_networks()[:2]]


def true_errors(head: ts.Head, truth: Tensor) -> Tensor:
    """Each component's residual over its value, from the dense float64 covariance."""
    is_pca = isinstance(head, ts.PCAHead)
    values = (head.explained_variance if is_pca else head.singular_values).double()
    u, v = (one.weight.T.double() for one in (head.x, head.x if is_pca else head.y))
    sides = (truth.T @ u - v * values).norm(dim=0), (truth @ v - u * values).norm(dim=0)
    return torch.hypot(*sides) / 2**0.5 / values


def rows(device: torch.device, ratios: list[Tensor], shown: list[list[str]]) -> Iterator[list[str]]:
    for name, both, kind in ((*stream, kind) for stream in streams() for kind in KINDS):
        build, fit = KINDS[kind]
        views = [view.to(device) for view in both[: 1 + (kind == "COD")]]
        exact = feed(ts.ExactProduct(dtype=torch.float64), in_batches(*views, rows=4096))
        truth = exact.covariance().to_dense()
        values, cells = torch.linalg.svdvals(truth), []
        for certify, queue in product((True, False), QUEUES):
            sketch = feed(build(SIZE, certify=certify, buffer_rows=queue), in_batches(*views))
            estimate, head = sketch.covariance(), fit(sketch, SIZE)
            error = torch.linalg.matrix_norm((truth - estimate.to_dense()).float(), 2)
            off = (estimate.svd(SIZE)[1] / values[:SIZE] - 1).abs()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit(sketch, 16)
            cells.append(
                f"{error / values[SIZE]:.2f} ({off[:16].max():.1%}{', warned' * len(caught)})"
            )
            ratios.append(head.errors / (true := true_errors(head, truth)))
            if (name, kind, certify, queue) == ("Tokens", "COD", True, QUEUES[0]):
                lines = {
                    "`error_bound` over the value": estimate.error_bound / head.singular_values,
                    "`errors`": head.errors,
                    "The true residual": true,
                    "The error of the value": off,
                }
                shown += [[k, *(f"{v[i]:.2%}" for i in (7, 15, 31, 63))] for k, v in lines.items()]
        yield [name, kind, *cells]


def main() -> None:
    device, ratios, shown = parse_device(__doc__), [], []
    warnings.simplefilter("ignore", ts.SketchWarning)
    header = ["Stream", "Sketch", "Certified, 128", "1,024", "`certify=False`, 128", "1,024"]
    table(header, rows(device, ratios, shown))
    table(["Component", "8th", "16th", "32nd", "64th"], shown)
    found = torch.cat(ratios)
    print(
        f"\n`errors` is within a factor of 2 of the true residual for "
        f"{int((found.log2().abs() <= 1).sum()):,} of {len(found):,} components, "
        f"from {found.min():.2f} to {found.max():.2f} times it."
    )


if __name__ == "__main__":
    main()
