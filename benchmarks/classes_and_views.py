"""lda and multiview_cca from exact and from sketched blocks, on the CNNs' activations."""

import warnings
from collections.abc import Callable

import torch

import torchsketch as ts
from benchmarks import _fashion
from benchmarks._tools import feed, in_batches, parse_device, table


def row(name: str, views: list[torch.Tensor], score: Callable[[ts.Sketch], float]) -> list[str]:
    cells = [name]
    for size in (None, 128):
        sketch = feed(ts.MomentSketch(size), in_batches(*views))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ts.SketchWarning)
            cells.append(f"{score(sketch):.4f}" + ", warned" * bool(caught))
    return cells


def main() -> None:
    device = parse_device(__doc__)
    x, y, *held = (view.to(device) for view in _fashion.activations_and_labels())
    rows = [row("`lda`, 3,136 wide", [x, y], lambda sketch: ts.lda(sketch).score(*held))]

    halves, pixels = _fashion.half_networks(), _fashion.pixel_halves()
    fitted = torch.cat([halves.x, halves.y, pixels.x], dim=1).to(device)
    held = [view.to(device) for view in (*halves[2:], pixels[2])]
    widths = [view.shape[1] for view in held]

    def correlation(sketch: ts.Sketch) -> float:
        return ts.multiview_cca(sketch, 16, widths=widths).score(*held).mean()

    rows.append(row(f"`multiview_cca`, widths {widths}", [fitted], correlation))
    table(["Head", "Exact", "Size 128"], rows)


if __name__ == "__main__":
    main()
