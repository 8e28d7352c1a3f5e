"""Judge three layers of a network while it learns without labels.

After each epoch the callback fits two probes on clean images under the current weights, scores them
on held-out ones, and measures RankMe. It stores no features and has no learning rate. The last
table sets its figures beside those from stored features.
"""

import digits
import lightning as L
import simclr
import torch
from lightning.pytorch.callbacks import LambdaCallback
from sklearn.linear_model import LogisticRegression, RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor
from torch.utils.data import DataLoader

from torchsketch.lightning import Batch, SketchCallback

LAYERS = ["convolutions", "backbone", "projector"]


def logged(trainer: L.Trainer, layer: str) -> list[float]:
    names = "val_linear_probe_accuracy", "val_logistic_probe_accuracy", "rankme"
    return [float(trainer.callback_metrics[f"sketch/{layer}/{name}"]) for name in names]


def offline(x: Tensor, labels: Tensor, held_x: Tensor, held_labels: Tensor) -> list[float]:
    probes = RidgeClassifierCV([10, 100, 1000]), LogisticRegression(C=0.1, max_iter=1000)
    fits = (make_pipeline(StandardScaler(), probe).fit(x.double(), labels) for probe in probes)
    values = torch.linalg.svdvals(x.double())
    rankme = torch.special.entr(values / values.sum()).sum().exp()
    return [*(fit.score(held_x.double(), held_labels) for fit in fits), float(rankme)]


def show(label: str, figures: list[float]) -> None:
    print("{:<24}{:>7.1%}{:>10.1%}{:>8.0f}".format(label, *figures), flush=True)


def show_epoch(trainer: L.Trainer, model: L.LightningModule) -> None:
    for layer in LAYERS:
        show(f"epoch {trainer.current_epoch + 1} {layer}", logged(trainer, layer))


def main(argv: list[str] | None = None) -> None:
    parser = digits.make_parser(__doc__)
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--channels", type=int, default=32)
    args = parser.parse_args(argv)
    train, held_out = digits.load(args.data, args.images)
    torch.manual_seed(0)
    model = simclr.SimCLR(args.channels)

    callback = SketchCallback(
        LAYERS,
        Batch(1, one_hot=10),
        heads=("linear_probe", "logistic_probe"),
        metrics="rankme",
        stage="validate",
        fit_loader=0,
    )
    print(f"{'':<24}{'ridge':>7}{'logistic':>10}{'RankMe':>8}")
    callbacks = [callback, LambdaCallback(on_train_epoch_end=show_epoch)]
    trainer = L.Trainer(
        max_epochs=args.epochs, callbacks=callbacks, **digits.quiet_trainer_options()
    )
    clean = [DataLoader(train, 250), DataLoader(held_out, 250)]
    trainer.fit(model, DataLoader(train, 128, shuffle=True), clean)

    print("\nBeside scikit-learn and an SVD, on the final weights' stored features:")
    (x, labels), (held_x, held_labels) = train.tensors, held_out.tensors
    model.cpu().eval().requires_grad_(False)
    for layer in LAYERS:
        x, held_x = map(model.get_submodule(layer), (x, held_x))
        show(f"logged {layer}", logged(trainer, layer))
        show(f"offline {layer}", offline(x, labels, held_x, held_labels))


if __name__ == "__main__":
    main()
