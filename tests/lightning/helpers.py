"""A small two-view model that keeps what it saw, so that tests can redo the maths densely."""

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


# Lightning's defaults: a progress bar, a logger and checkpoints. conftest.py quietens some tests.
DEFAULT_OPTIONS = {"accelerator": "cpu"}


def make_trainer(*callbacks, **options):
    base = QUIET if options.get("barebones") else DEFAULT_OPTIONS
    return L.Trainer(callbacks=list(callbacks), **{**base, "max_epochs": 1, **options})


def make_data(n=96, seed=0):
    """Two views of three shared factors, away from the origin, and a class label."""
    generator = torch.Generator().manual_seed(0)
    mix_a, mix_b = torch.randn(3, 7, generator=generator), torch.randn(3, 6, generator=generator)
    generator.manual_seed(1 + seed)
    factors = torch.randn(n, 3, generator=generator)
    a = factors @ mix_a + torch.randn(n, 7, generator=generator) + 2
    b = factors @ mix_b + torch.randn(n, 6, generator=generator) - 1
    return a, b, factors.argmax(1)


def make_loader(n=96, seed=0, batch_size=16, **options):
    return DataLoader(TensorDataset(*make_data(n, seed)), batch_size=batch_size, **options)


class Resumable:
    """Batches that continue where a checkpoint left them, which a DataLoader does not."""

    def __init__(self, loader):
        self.batches = list(loader)
        self.served = 0

    def __len__(self):
        return len(self.batches)

    def __iter__(self):
        self.served %= len(self)
        while self.served < len(self):
            self.served += 1
            yield self.batches[self.served - 1]

    def state_dict(self):
        return {"served": self.served}

    def load_state_dict(self, state):
        self.served = state["served"]


class TowersMixin:
    """Two towers that record their outputs. A mixin, as Lightning ships its module twice."""

    def __init__(self, lr: float = 0.05):
        super().__init__()
        torch.manual_seed(0)
        self.lr = lr
        self.left = nn.Sequential(nn.Linear(7, 9), nn.ReLU(True), nn.Dropout(0.1), nn.Linear(9, 5))
        self.right = nn.Linear(6, 5)
        self.seen = {"train": [], "validate": [], "test": [], "predict": []}

    def forward(self, a, b):
        return self.left(a), self.right(b)

    def step(self, batch, stage):
        x, y = self(batch[0], batch[1])
        self.note(stage, x, y)
        return {"loss": (x - y).square().mean(), "x": x, "y": y}

    @torch.compiler.disable
    def note(self, stage, x, y):
        if not self.trainer.sanity_checking:
            self.seen[stage].append((x.detach().clone(), y.detach().clone()))

    def rows(self, stage="train", steps=slice(None)):
        """The two towers' outputs in some steps of a stage, each as one matrix."""
        return tuple(
            torch.cat(view).double() for view in zip(*self.seen[stage][steps], strict=True)
        )

    def training_step(self, batch, batch_idx):
        return self.step(batch, "train")

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return self.step(batch, "validate")

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        return self.step(batch, "test")

    def predict_step(self, batch, batch_idx, dataloader_idx=0):
        return self.step(batch, "predict")

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=self.lr)


class Towers(TowersMixin, L.LightningModule):
    pass


class Idle(L.LightningModule):
    """Its steps compute nothing, for callbacks whose sources are all in the batch."""

    def validation_step(self, batch, batch_idx=0, dataloader_idx=0):
        pass

    predict_step = validation_step


def assert_holds(sketch, x, y=None, weight=None):
    """Assert that the exact ``sketch`` holds these rows and no others."""
    rows = x.double() if y is None else torch.cat([x, y], dim=1).double()
    if weight is not None:
        rows, weight = rows[weight > 0], weight[weight > 0].double()
    assert sketch.n_samples == len(rows)
    d = x.shape[1]
    covariance = torch.cov(rows.T, aweights=weight)
    expected = {"xx": covariance[:d, :d], "xy": covariance[:d, d:], "yy": covariance[d:, d:]}
    tolerance = 1e-12 if sketch.dtype == torch.float64 else 1e-5
    for block in ("xx",) if y is None else expected:
        found = sketch.covariance(block).to_dense().double()
        torch.testing.assert_close(found, expected[block], rtol=tolerance, atol=tolerance)


def logged(trainer):
    """The latest value of everything that was logged, by name."""
    return {name: float(value) for name, value in trainer.callback_metrics.items()}


def pearson(a, b):
    """The correlation of each column of ``a`` with the same column of ``b``."""
    k = a.shape[1]
    return torch.corrcoef(torch.cat([a, b], dim=1).double().T)[:k, k:].diagonal()


def dense_recall(a, b, k=1):
    """The share of rows of ``a`` whose own row of ``b`` is among the ``k`` nearest by cosine."""
    cosines = torch.cosine_similarity(a.double()[:, None], b.double()[None], dim=2)
    own = torch.arange(len(a))[:, None]
    return (cosines.topk(k).indices == own).any(1).double().mean().item()


def hooks_in(model):
    """All forward hooks and pre-hooks on the model's submodules."""
    tables = (
        table for one in model.modules() for table in (one._forward_pre_hooks, one._forward_hooks)
    )
    return [hook for table in tables for hook in table.values()]
