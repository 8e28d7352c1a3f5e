"""What the callback logs with ``fit_loader``, against the same evaluation offline.

Each table is on a network that has learned without labels and on a pretrained transformer.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import lightning as L
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from torch.nn import functional as F

import torchsketch as ts
from benchmarks import _frozen
from benchmarks._tools import BATCH, feed, in_batches, mib, parse_device, table, timed
from examples.digits import quiet_trainer_options
from torchsketch.lightning import SketchCallback

K, FEW = 16, 2000
PENALTIES = (1e-3, 1e-2, 1e-1, 1.0)  # scikit-learn's C, on standardised features
RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)  # Adam's

Rows = dict[str, Tensor]


def evaluated(task: _frozen.Task) -> tuple[dict[str, float], Rows, Rows]:
    """What default callbacks log in one validation run, and the rows of its two loaders."""
    options = {"stage": "validate", "fit_loader": 0, "components": K}
    callbacks, sources = [], {}
    for name, (x, y) in {"narrow": task.narrow, "wide": task.wide}.items():
        sources |= {f"{name} x": x, f"{name} y": y}
        heads = "linear_probe", "logistic_probe"
        callbacks += [
            SketchCallback(x, task.labels[10], heads=heads, metrics="rankme", name=name, **options),
            SketchCallback(x, y, heads="cca", name=f"{name} pair", **options),
        ]
    trainer = L.Trainer(callbacks=callbacks, **quiet_trainer_options())
    trainer.validate(task.model, task.loaders, verbose=False)

    def recorded(loader: torch.utils.data.DataLoader) -> Rows:
        steps = []
        with torch.no_grad(), ts.Recorder(task.model.eval(), **sources) as recorder:
            for batch in loader:
                task.model.validation_step(batch, 0)
                labels = {
                    f"{n} classes": batch[one.key].flatten() for n, one in task.labels.items()
                }
                steps.append(recorder.rows() | labels)
        return {name: torch.cat([step[name] for step in steps]) for name in steps[0]}

    logged = {name: float(value) for name, value in trainer.callback_metrics.items()}
    return logged, *map(recorded, task.loaders)


def accuracy(predicted: Tensor, labels: Tensor) -> float:
    return 100 * float((predicted.argmax(1) == labels).double().mean())


def exact_probe(x: Tensor, y: Tensor) -> ts.LinearHead:
    return ts.linear_probe(ts.MomentSketch(None, blocks=("xx", "xy")).update(x, y), ridge="auto")


def rankme(x: Tensor) -> float:
    shares = F.normalize(torch.linalg.eigvalsh(x.double().T @ x.double()).relu().sqrt(), 1, 0)
    return float(torch.special.entr(shares).sum().exp())


def against_offline(logged: dict[str, float], fitted: Rows, held: Rows) -> Iterator[list[str]]:
    for name in ("narrow", "wide"):
        x, y, held_x, held_y = (one[f"{name} {view}"] for one in (fitted, held) for view in "xy")
        probe = exact_probe(x, F.one_hot(fitted["10 classes"]).float())
        cca = ts.cca(ts.MomentSketch(None).update(x, y), K, ridge="auto")
        yield [
            f"{x.shape[1]:,}",
            f"{100 * logged[f'{name}/val_linear_probe_accuracy']:.2f} / "
            f"{accuracy(probe(held_x), held['10 classes']):.2f}",
            f"{logged[f'{name} pair/val_cca_correlation']:.5f} / "
            f"{cca.score(held_x, held_y).mean():.5f}",
            f"{logged[f'{name}/rankme']:,.1f} / {rankme(x):,.1f}",
            f"{100 * logged[f'{name}/val_logistic_probe_accuracy']:.2f}",
        ]


def by_adam(x: Tensor, labels: Tensor, classes: int, rate: float) -> nn.Module:
    """A linear layer after a batch norm, as online evaluators have it, trained in one pass."""
    norm = nn.BatchNorm1d(x.shape[1], momentum=None, affine=False)  # right after few batches too
    probe = nn.Sequential(norm, nn.Linear(x.shape[1], classes))
    optimizer = torch.optim.Adam(probe.parameters(), rate)
    for rows, targets in in_batches(x, labels):
        optimizer.zero_grad()
        F.cross_entropy(probe(rows), targets).backward()
        optimizer.step()
    return probe.eval()


def logistic(fitted: Rows, held: Rows, classes: int, n_rows: int | None) -> list[str]:
    def labelled(rows: Rows, count: int | None) -> list[Tensor]:
        labels = rows[f"{classes} classes"]
        return [one[labels >= 0][:count] for one in (rows["narrow x"], labels)]

    (x, labels), (held_x, held_labels) = labelled(fitted, n_rows), labelled(held, None)
    y, online = (
        F.one_hot(labels, classes).float(),
        ts.OnlineProbe(loss="cross_entropy", ridge="auto"),
    )
    ours, head = timed(lambda: feed(online, in_batches(x, y)).head())
    adam = max(accuracy(by_adam(x, labels, classes, r)(held_x), held_labels) for r in RATES)
    scaled, held_scaled = ((one - x.mean(0)) / x.std(0).clamp_min(1e-6) for one in (x, held_x))
    fits = []
    for penalty in PENALTIES:
        model = LogisticRegression(C=penalty, max_iter=300)
        seconds, _ = timed(partial(model.fit, scaled.numpy(), labels.numpy()))
        fits.append((100 * model.score(held_scaled.numpy(), held_labels.numpy()), seconds))
    best, theirs = max(fits)
    found = (accuracy(one(held_x), held_labels) for one in (exact_probe(x, y), head))
    scores = (f"{one:.1f}" for one in (*found, best, adam))
    return [
        str(classes),
        f"{len(x):,}",
        *scores,
        f"{ours:.2f} s / {theirs:.2f} s",
        mib(online.nbytes),
    ]


def added_to_a_step(fitted: Rows) -> Iterator[list[str]]:
    x, y = fitted["wide x"][: 64 * BATCH], fitted["wide y"][: 64 * BATCH]
    labels = F.one_hot(fitted["10 classes"][: len(x)]).float()
    jobs = {
        "`linear_probe`": (ts.OnlineProbe(ridge="auto"), labels),
        "`logistic_probe`": (ts.OnlineProbe(loss="cross_entropy", ridge="auto"), labels),
        "`cca`": (ts.OnlineCCA(K, ridge="auto"), y),
    }
    for name, (online, targets) in jobs.items():
        batches = in_batches(x, targets)
        times = [timed(partial(feed, one, batches))[0] for one in (ts.MomentSketch(), online)]
        cells = (f"{1e3 * one / len(batches):.0f} ms" for one in times)
        yield [name, *cells, f"{times[1] / times[0]:.2f}×", mib(online.nbytes)]


def main() -> None:
    if parse_device(__doc__).type != "cpu":
        raise SystemExit("This benchmark runs only on the CPU, beside scikit-learn.")
    warnings.simplefilter("ignore", ConvergenceWarning)  # of the weakest penalty
    for task in (_frozen.contrastive(), _frozen.language_model()):
        logged, fitted, held = evaluated(task)
        print(f"\n{task.name}")
        header = ["Width", "Ridge probe", "CCA", "RankMe", "Logistic probe"]
        table(header, against_offline(logged, fitted, held))
        header = ["Head", "The sketch", "The online head", "Over the sketch", "Held"]
        table(header, added_to_a_step(fitted))
        header = ["Classes", "Rows", "Ridge", "Ours", "scikit-learn", "Adam", "Time", "Held"]
        table(header, (logistic(fitted, held, c, n) for n in (None, FEW) for c in task.labels))


if __name__ == "__main__":
    main()
