"""Heads fitted during a network's first epoch on Fashion-MNIST, and scored on its final features.

One CNN learns to classify. The probes read its 3,136 features, and CCA relates those of the
image's top and bottom rows. The peers see the same features, once, in the same order.
"""

import logging
import warnings
from itertools import product

import lightning as L
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import torchsketch as ts
from benchmarks import _fashion
from benchmarks._peers import stochastic_cca
from benchmarks._tools import feed, in_batches, table
from torchsketch.lightning import Batch, SketchCallback

K, BATCH = 16, 128
ADAM_RATES = (3e-4, 1e-3, 3e-3, 1e-2)


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.features, self.classify = _fashion.convolutions(), nn.Linear(3136, 10)
        self.seen: list[torch.Tensor] = []

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        features = self.features(batch[0])
        self.seen.append(features.detach())
        return F.cross_entropy(self.classify(features), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def top(features: torch.Tensor) -> torch.Tensor:
    return features.view(-1, 64, 7, 7)[:, :, :3].flatten(1)


def bottom(features: torch.Tensor) -> torch.Tensor:
    return features.view(-1, 64, 7, 7)[:, :, 4:].flatten(1)


def adam_probe(seen: list[torch.Tensor], labels: torch.Tensor, rate: float) -> nn.Module:
    probe = nn.Linear(3136, 10)
    optimizer = torch.optim.Adam(probe.parameters(), lr=rate)
    for features, wanted in zip(seen, labels.split(BATCH), strict=True):
        optimizer.zero_grad()
        F.cross_entropy(probe(features), wanted).backward()
        optimizer.step()
    return probe


def main() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    images, labels = _fashion.images()
    fitted, held = slice(_fashion.FITTED), slice(_fashion.FITTED, None)
    halves = [ts.Layer("features", reduce=half) for half in (top, bottom)]
    callbacks = [
        SketchCallback("features", Batch(1, one_hot=10), heads="linear_probe"),
        SketchCallback(
            *halves,
            sketch=ts.MomentSketch(exact_up_to=1024, detrend=True),
            heads="cca",
            components=K,
            name="halves",
        ),
    ]
    model, quiet = Classifier(), {"enable_checkpointing": False, "enable_progress_bar": False}
    trainer = L.Trainer(
        max_epochs=1, callbacks=callbacks, logger=False, enable_model_summary=False, **quiet
    )
    trainer.fit(model, DataLoader(TensorDataset(images[fitted], labels[fitted]), BATCH))

    seen = torch.cat(model.seen)
    with torch.no_grad():
        final = torch.cat([model.features(batch) for batch in images[held].split(256)])
    views, held_views = [top(seen), bottom(seen)], [top(final), bottom(final)]

    def accuracy(head) -> float:
        return float((head(final).argmax(1) == labels[held]).float().mean())

    probes = [
        ts.OnlineProbe(size=None, ridge="auto").update(seen, F.one_hot(labels[fitted])).head(),
        callbacks[0].heads["linear_probe"],
        ts.linear_probe(callbacks[0].sketch, ridge="auto"),
    ]
    adam = [accuracy(adam_probe(model.seen, labels[fitted], rate)) for rate in ADAM_RATES]
    sketches = feed(ts.MomentSketch(None, detrend=True), in_batches(*views)), callbacks[1].sketch
    exact, sketched = (ts.cca(sketch, K, ridge="auto") for sketch in sketches)
    heads = exact, callbacks[1].heads["cca"], sketched
    scores = [head.score(*held_views).mean() for head in heads]
    table(
        ["Head", "Exact", "Online", "Sketch's head", "Peer"],
        [
            [
                "Probe",
                *(f"{100 * accuracy(one):.2f}" for one in probes),
                f"{100 * min(adam):.2f} to {100 * max(adam):.2f}",
            ],
            [
                "CCA",
                *(
                    f"{100 * one:.2f}"
                    for one in (
                        *scores,
                        max(
                            stochastic_cca(views, held_views, K, *one)
                            for one in product((64, 256), (0.1, 0.2))
                        ),
                    )
                ),
            ],
        ],
    )


if __name__ == "__main__":
    main()
