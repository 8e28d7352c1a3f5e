"""Watch three self-supervised runs, on features too wide for an exact covariance to be cheap.

The loss is after VICReg (Bardes, Ponce and LeCun, 2022): pull the features of two augmentations
together, keep each feature varying, and decorrelate them. The second run drops the last term a
third of the way in, and loses most of its dimensions. The third has only the first term, and
collapses to a point. An exact block is kept beside each sketch, only to show the true rank.
"""

from pathlib import Path

import digits
import lightning as L
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

import torchsketch as ts
from torchsketch.lightning import Layer, SketchCallback

COLUMNS = ("loss", "spread/total_variance", "sketch/effective_rank", "exact/effective_rank")
# Whether the loss has its second and third terms, early and late.
RUNS = {
    "Healthy": ((1, 1), (1, 1)),
    "Partial collapse": ((1, 1), (1, 0)),
    "Full collapse": ((0, 0), (0, 0)),
}


def augment(images: Tensor) -> Tensor:
    """Shift, turn and stretch each image a little."""
    identity = torch.eye(2, 3, device=images.device)
    transform = identity + 0.1 * torch.randn(len(images), 2, 3, device=images.device)
    grid = F.affine_grid(transform, list(images.shape), align_corners=False)
    return F.grid_sample(images, grid, align_corners=False)


class Siamese(L.LightningModule):
    def __init__(self, width: int, terms: tuple) -> None:
        super().__init__()
        hidden = nn.Linear(784, 512), nn.ReLU()
        self.encoder = nn.Sequential(nn.Flatten(), *hidden, nn.Linear(512, width), nn.Tanh())
        self.terms = terms
        self.history: list[list[float]] = []

    def training_step(self, batch: list[Tensor]) -> Tensor:
        first, second = self.encoder(augment(batch[0])), self.encoder(augment(batch[0]))
        varying, decorrelated = self.terms[3 * self.current_epoch >= self.trainer.max_epochs]
        standard = F.normalize(first - first.mean(0), dim=0)
        correlation = (standard @ standard.T).square().sum() / first.shape[1] ** 2
        loss = F.mse_loss(first, second) + varying * F.relu(0.5 - first.std(0)).mean()
        loss = loss + 10 * decorrelated * correlation
        self.log("loss", loss, on_step=False, on_epoch=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=2e-3)

    def on_train_epoch_end(self) -> None:
        self.history.append([float(self.trainer.callback_metrics[name]) for name in COLUMNS])
        row = "".join(f"{value:>23.4g}" for value in self.history[-1])
        print(f"{self.current_epoch + 1:>5}{row}", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = digits.make_parser(__doc__)
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--width", type=int, default=2304, help="sketched from 2,049 on")
    parser.add_argument("--figure", type=Path, help="where to save a picture of the ranks")
    args = parser.parse_args(argv)
    train, _ = digits.load(args.data, args.images)

    histories = {}
    for title, terms in RUNS.items():
        print(f"\n{title}\nepoch" + "".join(f"{name:>23}" for name in COLUMNS))
        torch.manual_seed(0)
        first = Layer("encoder", call=0)  # of the two augmentations
        # Ranks ignore scale, so they need the mean left in: the tiny remainder around a collapsed
        # point can have any rank.
        raw = {
            "sketch": ts.MomentSketch(center=False),
            "exact": ts.MomentSketch(None, center=False, dtype=torch.float64),
        }
        callbacks = [SketchCallback(first, size=1, metrics="total_variance", name="spread")] + [
            SketchCallback(first, sketch=sketch, metrics="effective_rank", name=name)
            for name, sketch in raw.items()
        ]
        model, options = Siamese(args.width, terms), digits.quiet_trainer_options()
        trainer = L.Trainer(max_epochs=args.epochs, callbacks=callbacks, **options)
        trainer.fit(model, DataLoader(train, 256, shuffle=True))
        histories[title] = torch.tensor(model.history)
    if args.figure:
        draw(args.figure, histories, args.width)


def draw(path: Path, histories: dict[str, Tensor], width: int) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for title, history in histories.items():
        epochs = range(1, len(history) + 1)
        ax.plot(epochs, history[:, 2], "o", label=f"{title}, monitor")
        (true,) = ax.plot(epochs, history[:, 3], color="black", lw=1)
    true.set_label("true rank")
    ax.set(xlabel="epoch", ylabel="effective rank", yscale="log", title=f"{width:,} features")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
