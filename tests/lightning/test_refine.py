"""With ``refine=True``, windows take a small sketch's heads to the exact ones."""

from functools import partial

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

import torchsketch as ts
from tests.lightning.helpers import Resumable, make_trainer
from torchsketch.lightning import Batch, SketchCallback

pytestmark = pytest.mark.filterwarnings("ignore::torchsketch.SketchWarning")

generator = torch.Generator().manual_seed(0)
shared, X, Y, mix_x, mix_y = (
    torch.randn(shape, generator=generator, dtype=torch.float64)
    for shape in [(400, 6), (400, 30), (400, 24), (6, 30), (6, 24)]
)
shared *= torch.linspace(0.8, 0.2, 6)
X, Y = X + shared @ mix_x + 1, Y + shared @ mix_y
LOADER = DataLoader(TensorDataset(X, Y), batch_size=100)


class StepCounting(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.bias = torch.nn.Parameter(torch.zeros(()))
        self.steps = 0

    def training_step(self, batch):
        self.steps += 1
        return self.bias.square()

    def predict_step(self, batch):
        return batch

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())


def make_callback(heads=(ts.cca, "pls", "pca", ts.linear_probe), refine=True, **settings):
    sketch = ts.MomentSketch(6, exact_up_to=0)
    return SketchCallback(
        Batch(0), Batch(1), sketch=sketch, heads=heads, components=2, refine=refine, **settings
    )


def distances_to_exact(heads):
    """How far each head is from its exact twin, which comes from dense blocks."""
    exact = ts.MomentSketch(None).update(X, Y)
    pairs = {
        "cca": lambda head: (head.x.weight, ts.cca(exact, 2).x.weight),
        "pls": lambda head: (head.x.weight, ts.pls(exact, 2).x.weight),
        "pca": lambda head: (head.x.weight, ts.pca(exact, 2).x.weight),
        "linear_probe": lambda head: (head.weight, ts.linear_probe(exact).weight),
    }
    compared = {name: pairs[name](head) for name, head in heads.items()}
    return {name: float((a - b).norm() / b.norm()) for name, (a, b) in compared.items()}


def test_each_epoch_is_a_refinement_pass_with_no_extra_forward():
    model, callback, history = StepCounting(), make_callback(), []
    note = LambdaCallback(
        on_train_epoch_end=lambda *_: history.append(distances_to_exact(callback.heads))
    )
    make_trainer(callback, note, max_epochs=12).fit(model, LOADER)
    assert model.steps == 12 * 4
    for name, head in callback.heads.items():
        assert history[-1][name] < history[0][name] / 100
        assert head.residual is not None


def test_a_named_head_is_refined_with_its_automatic_ridge():
    callback, exact = make_callback("cca"), ts.MomentSketch(None, buffer_rows=64)  # as a pass
    make_trainer(callback, max_epochs=12).fit(StepCounting(), LOADER)
    for x, y in LOADER:
        exact.update(x, y)
    expected = ts.cca(exact, 2, ridge="auto").x.weight
    assert (callback.heads["cca"].x.weight - expected).norm() < 1e-3 * expected.norm()


def test_each_evaluation_run_is_a_refinement_pass():
    callback = make_callback("pls", stage="predict")
    trainer = make_trainer(callback)
    for _ in range(4):
        trainer.predict(StepCounting(), LOADER)
    sketch = ts.MomentSketch(6, exact_up_to=0)
    for x, y in LOADER:
        sketch.update(x, y)
    expected = ts.refine(ts.pls(sketch, 2), sketch, LOADER, passes=3)
    torch.testing.assert_close(callback.heads["pls"].x.weight, expected.x.weight)


def test_heads_that_cannot_be_refined_are_still_fitted():
    callback = make_callback(("pls_regression", lambda sketch: sketch.n_samples))
    make_trainer(callback, max_epochs=2).fit(StepCounting(), LOADER)
    assert callback.heads["pls_regression"].residual is None
    assert callback.heads["head_1"] == 400


@pytest.mark.parametrize("step", [4, 6, 8])
def test_a_resumed_run_ends_with_the_same_heads(step):
    unbroken, resumed = make_callback(), make_callback()
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=2, save_top_k=-1)
    make_trainer(unbroken, saver, max_epochs=3, enable_checkpointing=True).fit(
        StepCounting(), Resumable(LOADER)
    )
    path = f"saved/step={step}.ckpt"
    make_trainer(resumed, max_epochs=3).fit(StepCounting(), Resumable(LOADER), ckpt_path=path)
    assert distances_to_exact(resumed.heads) == pytest.approx(
        distances_to_exact(unbroken.heads), rel=1e-8
    )


def test_saved_passes_are_dropped_by_a_callback_that_does_not_refine():
    refining, plain = make_callback("pls"), make_callback("pls", refine=False)
    make_trainer(refining, max_epochs=2).fit(StepCounting(), LOADER)
    plain.load_state_dict(refining.state_dict())
    assert refining.heads["pls"].residual is not None
    assert plain.heads["pls"].residual is None


def test_a_resume_with_other_head_settings_starts_its_passes_afresh():
    first, second = (make_callback({"cca": partial(ts.cca, k=k)}) for k in (2, 4))
    trainer = make_trainer(first, max_epochs=2)
    trainer.fit(StepCounting(), LOADER)
    trainer.save_checkpoint("first.ckpt")
    make_trainer(second, max_epochs=3).fit(StepCounting(), LOADER, ckpt_path="first.ckpt")
    assert len(second.heads["cca"].correlations) == 4
    assert second.heads["cca"].residual is not None


def test_a_head_that_was_cut_down_to_the_sketchs_size_is_refined():
    sketch = ts.MomentSketch(6, exact_up_to=0)
    callback = SketchCallback(Batch(0), Batch(1), sketch=sketch, heads=[ts.cca], refine=True)
    make_trainer(callback, max_epochs=2).fit(StepCounting(), LOADER)
    assert len(callback.heads["cca"].correlations) == 6
    assert callback.heads["cca"].residual is not None


def test_heads_from_exact_blocks_are_left_exact():
    callback = SketchCallback(Batch(0), Batch(1), heads=ts.cca, components=2, refine=True)
    make_trainer(callback, max_epochs=2).fit(StepCounting(), LOADER)
    assert callback.heads["cca"].residual is None
    assert distances_to_exact(callback.heads)["cca"] < 1e-9
