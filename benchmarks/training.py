"""CCA through the callback while two networks learn, beside the best head for their final weights.

Every callback has its default settings but for k and, where said, exact blocks or no detrending.
A head is scored on held-out images under the weights at the end of its epoch. Pass the numbers of
some runs, from 0, to do only those.
"""

import logging
import sys
import tempfile
import warnings
from pathlib import Path

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import torchsketch as ts
from benchmarks import _fashion
from benchmarks._tools import table
from benchmarks._towers import Contrastive, Dying
from torchsketch.heads._covariances import shared_reads
from torchsketch.lightning import SketchCallback

K, FITTED, HELD_OUT = 16, 25_600, 5000
RIDGES = (1e-4, 1e-3, 1e-2, "auto")
# The network, the batch of each rank, the ranks and the epochs.
RUNS = [(net, *how) for how in [(128, 1, 2), (8, 1, 1), (64, 2, 1)] for net in (Contrastive, Dying)]


def callback(layer: str, name: str, **settings) -> SketchCallback:
    views = f"top.{layer}", f"bottom.{layer}"
    return SketchCallback(*views, heads="cca", components=K, name=name, **settings)


class Keep(L.Callback):
    """Saves the weights, the heads and the warnings of each epoch, since ranks are processes."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_train_epoch_start(self, trainer: L.Trainer, model: L.LightningModule) -> None:
        self.warned = []
        warnings.simplefilter("always", ts.SketchWarning)
        warnings.showwarning = lambda message, kind, *_: self.warned.append((kind, str(message)))

    def on_train_epoch_end(self, trainer: L.Trainer, model: L.LightningModule) -> None:
        if trainer.is_global_zero:
            narrow, drifting, exact, online = trainer.callbacks[:4]
            heads = [one.heads["cca"] for one in (narrow, drifting, exact, online)]
            heads.append(ts.cca(online.sketch, K, ridge="auto"))
            warned = [message for kind, message in self.warned if kind is ts.SketchWarning]
            saved = model.state_dict(), [head.state_dict() for head in heads], warned
            torch.save(saved, self.folder / f"{trainer.current_epoch}.pt")


def features(model: Contrastive, layer: str, images: Tensor) -> list[Tensor]:
    steps = []
    with torch.no_grad(), ts.Recorder(model, x=f"top.{layer}", y=f"bottom.{layer}") as recorder:
        for batch in images.split(256):
            steps.append(recorder.rows(batch, model(batch)))
    return [torch.cat([step[view] for step in steps]) for view in "xy"]


def distinct(head: ts.CCAHead, held: list[Tensor]) -> Tensor:
    """The mean canonical correlation between the views' scores, in which a repeat counts once."""
    scores = head.x(held[0]).double(), head.y(held[1]).double()
    x, y = (torch.linalg.qr(one - one.mean(0)).Q for one in scores)
    return torch.linalg.svdvals(x.T @ y).mean()


def shares(model: Contrastive, layer: str, heads: list[ts.CCAHead]) -> list[str]:
    """The best exact head's held-out correlation, and each head's shares of the best, in %."""
    images = _fashion.images()[0]
    held = features(model, layer, images[-HELD_OUT:])
    exact = ts.MomentSketch(None).update(*features(model, layer, images[:FITTED]))
    with warnings.catch_warnings(), shared_reads():
        warnings.simplefilter("ignore")
        fitted = [ts.cca(exact, K, ridge=ridge) for ridge in RIDGES]
    best = max(head.score(*held).mean() for head in fitted)
    most = max(distinct(head, held) for head in fitted)
    found = [(head.score(*held).mean() / best, distinct(head, held) / most) for head in heads]
    return [f"{best:.3f}", *(f"{100 * a:.1f} ({100 * b:.1f})" for a, b in found)]


def run(network: type[Contrastive], batch: int, ranks: int, epochs: int) -> list[list[str]]:
    L.seed_everything(0, verbose=False)
    model, rows = network(), []
    data = TensorDataset(*(one[:FITTED].clone() for one in _fashion.images()))
    with tempfile.TemporaryDirectory() as folder:
        callbacks = [
            callback("narrow", "narrow"),
            callback("narrow", "drifting", sketch=ts.MomentSketch()),
            callback("wide", "exact", size=None),
            callback("wide", "online"),
            Keep(Path(folder)),
        ]
        L.Trainer(
            max_epochs=epochs,
            callbacks=callbacks,
            accelerator="cpu",
            devices=ranks,
            strategy="ddp_spawn" if ranks > 1 else "auto",
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(model, DataLoader(data, batch, shuffle=True))
        for epoch in range(epochs):
            weights, states, warned = torch.load(f"{folder}/{epoch}.pt")
            model.load_state_dict(weights)
            heads = list(map(ts.from_state_dict, states))
            print(*warned, sep="\n", end="\n" * bool(warned), file=sys.stderr)
            setting = f"{batch}" if ranks == 1 else f"{ranks} ranks of {batch}"
            scores = *shares(model, "narrow", heads[:2]), *shares(model, "wide", heads[2:])
            rows.append([network.__name__, setting, epoch + 1, *scores, len(warned)])
    return rows


def main() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    chosen = [RUNS[int(number)] for number in sys.argv[1:]] or RUNS
    header = ["Network", "Batch", "Epoch", "Best, 512 wide", "Exact", "Without `detrend`"]
    header += ["Best, 2,688 wide", "Exact", "Online", "Sketch's head", "Warnings"]
    table(header, (row for one in chosen for row in run(*one)))


if __name__ == "__main__":
    main()
