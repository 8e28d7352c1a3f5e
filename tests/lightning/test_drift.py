"""With its defaults, the callback's heads suit the weights that a window ends with."""

from functools import partial

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchsketch as ts
from tests import streams
from tests.kinds import assert_same_state
from tests.lightning.helpers import Resumable, make_trainer
from torchsketch.lightning import Batch, SketchCallback

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


class Settling(L.LightningModule):
    """Its features' means start far off, and training brings them in."""

    def __init__(self):
        super().__init__()
        self.left, self.right = torch.nn.Linear(30, 30), torch.nn.Linear(24, 24)
        for layer in (self.left, self.right):
            torch.nn.init.eye_(layer.weight).requires_grad_(False)
            torch.nn.init.normal_(layer.bias, std=10)

    def training_step(self, batch):
        return self.left(batch[0]).square().mean() + self.right(batch[1]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD([self.left.bias, self.right.bias], lr=0.5)


def fit_and_get_scorer(callbacks, n_rows=6400):
    """Train, and return a function that gives a head's share of the best held-out correlation."""
    views = [v.float() for v in streams.correlated(n_rows + 2000, shared=2, noise=4.0, offset=0.0)]
    model = Settling()
    loader = DataLoader(TensorDataset(*(view[:n_rows] for view in views)), 64)
    make_trainer(*callbacks).fit(model, loader)
    with torch.no_grad():
        final = model.left(views[0]), model.right(views[1])
    best = ts.cca(ts.MomentSketch().update(*(view[:n_rows] for view in final)), 2)
    held = [view[n_rows:] for view in final]
    return lambda head: float(head.score(*held).mean() / best.score(*held).mean())


def test_the_default_sketch_is_detrended_in_training():
    options = {"heads": "cca", "components": 2}
    default = SketchCallback("left", "right", **options)
    plain = SketchCallback("left", "right", sketch=ts.MomentSketch(), name="plain", **options)
    share = fit_and_get_scorer([default, plain])
    assert share(default.heads["cca"]) > 0.97
    # Without it, the first component is time.
    assert plain.heads["cca"].correlations[0] > default.heads["cca"].correlations[0] + 0.05
    torch.testing.assert_close(*(one.sketch.covariance().to_dense() for one in (default, plain)))
    assert plain.sketch.merge(default.sketch).merge(ts.MomentSketch()).n_samples == 12_800


@pytest.mark.parametrize(("n_rows", "learned"), [(3200, False), (9600, True)])
def test_the_online_head_takes_over_once_it_has_had_enough_steps(n_rows, learned):
    sketch = ts.MomentSketch(16, exact_up_to=0, detrend=True)
    options = {"heads": "cca", "components": 2, "refine": "online"}
    callback = SketchCallback("left", "right", sketch=sketch, **options)
    share = fit_and_get_scorer([callback], n_rows)
    head, own = callback.heads["cca"], ts.cca(callback.sketch, 2, ridge="auto")
    assert torch.equal(head.x.weight, own.x.weight) != learned
    assert share(head) > (0.97 if learned else 0.9)


def test_only_heads_that_are_named_take_the_automatic_ridge():
    heads = {"cca": "cca", "probe": "linear_probe", "gaussian": "gaussian", "function": ts.cca}
    callback = SketchCallback(Batch(0), Batch(1), heads=heads, components=2)
    fit_and_get_scorer([callback], 1500)
    found, sketch = callback.heads, callback.sketch
    assert_same_state(found["cca"], ts.cca(sketch, 2, ridge="auto"))
    assert_same_state(found["probe"], ts.linear_probe(sketch, ridge="auto"))
    assert_same_state(found["gaussian"], ts.gaussian(sketch, ridge="auto"))
    assert_same_state(found["function"], ts.cca(sketch, 2))


@pytest.mark.filterwarnings("ignore::torchsketch.SketchWarning")
def test_an_online_head_that_was_saved_with_the_default_ridge_finishes_its_window():
    def make(head):
        sketch = ts.MomentSketch(8, exact_up_to=0)
        options = {"heads": {"cca": head}, "components": 1, "refine": "online"}
        return SketchCallback(Batch(0), Batch(1), sketch=sketch, **options)

    data = TensorDataset(*(view.float() for view in streams.correlated(1200)))
    whole, resumed = make(ts.cca), make("cca")
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=4, save_top_k=-1)
    make_trainer(whole, saver).fit(Settling(), Resumable(DataLoader(data, 200)))
    loader = Resumable(DataLoader(data, 200))
    make_trainer(resumed).fit(Settling(), loader, ckpt_path="saved/step=4.ckpt")
    assert_same_state(resumed.heads["cca"], whole.heads["cca"])


def test_a_single_view_keeps_a_trend_only_for_heads_that_may_use_it():
    def joined(module, batch, outputs):
        return torch.cat([module.left(batch[0]), module.right(batch[1])], dim=1)

    head = partial(ts.multiview_cca, widths=[30, 24], ridge="auto")
    several = SketchCallback(joined, heads={"cca": head}, components=2)
    plain = SketchCallback(joined, heads="pca", components=2, name="plain")
    assert fit_and_get_scorer([several, plain])(several.heads["cca"]) > 0.97
    assert plain.sketch.nbytes < several.sketch.nbytes


def test_an_online_head_resumes_with_another_buffer_rows():
    def make(buffer_rows):
        sketch = ts.MomentSketch(8, exact_up_to=0, buffer_rows=buffer_rows)
        options = {"heads": "cca", "components": 1, "refine": "online"}
        return SketchCallback(Batch(0), Batch(1), sketch=sketch, **options)

    with pytest.warns(ts.SketchWarning, match="Too few rows"):
        fit_and_get_scorer([saved := make(None)], 640)
    (resumed := make(512)).load_state_dict(saved.state_dict())
    assert resumed.state_dict()["passes"]["cca"]["stream"]["n_samples"] == 640


class NormalisedTowers(L.LightningModule):
    """Two towers that learn by InfoNCE at a constant rate, so their means never settle."""

    def __init__(self):
        super().__init__()
        self.left, self.right = (
            nn.Sequential(nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, 16), UnitLength())
            for width in (30, 24)
        )

    def training_step(self, batch):
        logits = 10 * self.left(batch[0]) @ self.right(batch[1]).T
        return nn.functional.cross_entropy(logits, torch.arange(len(logits)))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=3e-4)


class UnitLength(nn.Module):
    def forward(self, rows):
        return nn.functional.normalize(rows)


def test_a_head_of_towers_that_still_learn_is_centred_for_their_last_weights():
    views = [view.float() for view in streams.correlated(5096, shared=8, noise=1.0, offset=20.0)]
    model, callback = NormalisedTowers(), SketchCallback("left", "right", heads="cca", components=8)
    loader = DataLoader(TensorDataset(*(view[:4096] for view in views)), 128)
    make_trainer(callback).fit(model, loader)
    with torch.no_grad():
        x, y = model.left(views[0][4096:]), model.right(views[1][4096:])
    head = callback.heads["cca"]
    assert (head.x(x) - head.y(y)).mean(0).norm() < 0.35  # the last eighth's means leave 0.68
    centred = x - x.mean(0) + head.x.mean, y - y.mean(0) + head.y.mean
    assert head.recall(x, y, 5) > 0.95 * head.recall(*centred, 5)
