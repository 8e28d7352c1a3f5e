"""Train two towers on the left and right halves of digits; fit CCA and PLS heads on a sketch."""

from functools import partial
from pathlib import Path

import digits
import lightning as L
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

import torchsketch as ts
from torchsketch.lightning import SketchCallback

COMPONENTS = 8
# What the callback fits when it is given these names.
HEADS = {"cca": partial(ts.cca, k=COMPONENTS, ridge="auto"), "pls": partial(ts.pls, k=COMPONENTS)}


class Tower(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.features = nn.Sequential(
            nn.Conv2d(1, 16, 3, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(16, channels, 3, padding=1),
            nn.Tanh(),
            nn.Flatten(),
        )
        self.embed = nn.Linear(channels * 14 * 7, 32)

    def forward(self, half: Tensor) -> Tensor:
        return F.normalize(self.embed(self.features(half)))


class TwoTowers(L.LightningModule):
    """Learns which right half belongs to which left half. It knows nothing of the sketch."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.left, self.right = Tower(channels), Tower(channels)

    def loss(self, images: Tensor) -> Tensor:
        left, right = images.chunk(2, dim=-1)
        logits = 10 * self.left(left) @ self.right(right).T
        match = torch.arange(len(logits), device=logits.device)
        return (F.cross_entropy(logits, match) + F.cross_entropy(logits.T, match)) / 2

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.loss(batch[0])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", self.loss(batch[0]))

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), lr=3e-3)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_train_epoch_end(self) -> None:
        logged = "  ".join(f"{k} {v:.3f}" for k, v in sorted(self.trainer.callback_metrics.items()))
        print(f"epoch {self.current_epoch + 1}/{self.trainer.max_epochs}  {logged}", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = digits.make_parser(__doc__)
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--size", type=int, default=128, help="directions that the sketch keeps")
    parser.add_argument("--channels", type=int, default=24, help="a tower has 98 features for each")
    parser.add_argument("--figure", type=Path, help="where to save a picture of the results")
    args = parser.parse_args(argv)
    train, held_out = digits.load(args.data, args.images)
    torch.manual_seed(0)
    model = TwoTowers(args.channels)
    print(f"{len(train):,} training images, {98 * args.channels:,} features from each half")

    views = {"x": "left.features", "y": "right.features"}
    # Sketched at any width, to compare with the exact blocks.
    sketch = ts.MomentSketch(args.size, exact_up_to=0, detrend=True)
    sketched = SketchCallback(**views, sketch=sketch, heads=list(HEADS), components=COMPONENTS)
    exact = SketchCallback(**views, size=None, name="exact")  # the yardstick, on the same batches
    options = digits.quiet_trainer_options()
    trainer = L.Trainer(max_epochs=args.epochs, callbacks=[sketched, exact], **options)
    trainer.fit(model, DataLoader(train, 128, shuffle=True), DataLoader(held_out, 250))

    print("Fitting the exact heads to compare with ...", flush=True)
    sketch, truth = sketched.sketch, exact.sketch
    methods = {
        "sketch": {name: fit(sketch) for name, fit in HEADS.items()},
        # What the callback logs: the sketch's head in a window this short, else the online one.
        "logged": {"cca": sketched.heads["cca"]},
        "exact": {name: fit(truth) for name, fit in HEADS.items()},
    }
    images, labels = held_out.tensors
    with torch.no_grad():
        left, right = images.chunk(2, dim=-1)
        x = model.left.features(left).to(sketch.device)
        y = model.right.features(right).to(sketch.device)

    print(f"\nCorrelations on {len(images):,} held-out images: the mean, then each component")
    for name in HEADS:
        for method in (method for method, heads in methods.items() if name in heads):
            scores = methods[method][name].score(x, y)
            each = " ".join(f"{value:.3f}" for value in scores)
            print(f"  {name.upper()} {method:<9} {scores.mean():.3f}   {each}")

    estimate, cross = sketch.covariance("xy"), truth.covariance("xy").to_dense()
    norm = methods["exact"]["pls"].singular_values[0]
    error = torch.linalg.matrix_norm(estimate.to_dense() - cross, ord=2)
    print("\nSpectral error of the cross-covariance, relative to its norm")
    print(f"  certified {estimate.error_bound / norm:.5f}, actual {error / norm:.5f}")
    print("Memory")
    print(f"  sketch {sketch.nbytes / 2**20:.1f} MiB, exact {truth.nbytes / 2**20:.1f} MiB")

    if args.figure:
        draw(args.figure, sketch, truth, methods, x, y, labels)


def draw(path, sketch, truth, methods, x, y, labels) -> None:
    from matplotlib.figure import Figure

    from torchsketch import plot

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    spectrum, correlations, scores = figure.subplots(1, 3)

    plot.spectrum(sketch, sketch.size, ax=spectrum)
    values = truth.covariance("xy").svd(sketch.size)[1].cpu()
    spectrum.plot(range(1, len(values) + 1), values, "k--", lw=1, label="exact")
    spectrum.legend(frameon=False)
    spectrum.set_title(f"Cross-covariance of two {x.shape[1]:,}-wide views")

    curves = {method: heads["cca"].score(x, y) for method, heads in methods.items()}
    plot.correlations(curves, ax=correlations)
    correlations.set_ylim(min(curve.min().item() for curve in curves.values()) - 0.1, 1)
    correlations.set_title("CCA on held-out digits")

    head = methods["sketch"]["pls"]
    plot.scores(head.x(x), head.y(y), labels=labels, ax=scores)
    scores.set_title("First PLS pair, coloured by digit")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
