"""The TrackerCallback in one process. test_distributed.py has it on several."""

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, OnExceptionCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.nn.functional import one_hot

import torchsketch as ts
from tests.lightning.helpers import (
    Resumable,
    Towers,
    assert_holds,
    hooks_in,
    make_data,
    make_loader,
    make_trainer,
)
from tests.monitors import dense
from tests.tracking.by_hand import assert_pairs
from torchsketch.lightning import Batch, Output, SimilarityCallback, TrackerCallback

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def test_each_layer_of_the_last_epoch_is_logged_and_training_is_unchanged():
    model, callback = Towers(), TrackerCallback(nn.Linear, metrics="effective_rank")
    stop = EarlyStopping("layers/right/effective_rank")
    trainer = make_trainer(callback, stop, max_epochs=2, val_check_interval=0.5)
    trainer.fit(model, make_loader(), make_loader(seed=1))
    plain = Towers()
    make_trainer(max_epochs=2, val_check_interval=0.5).fit(
        plain, make_loader(), make_loader(seed=1)
    )
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)

    assert list(callback.sketches) == ["left.0", "left.3", "right"]
    for name, rows in zip(["left.3", "right"], model.rows(steps=slice(6, None)), strict=True):
        assert_holds(callback.sketches[name], rows)
        logged = trainer.callback_metrics[f"layers/{name}/effective_rank"]
        assert logged == pytest.approx(dense.rankme(dense.centred(rows)), rel=1e-4)
    assert not hooks_in(model)


@pytest.mark.parametrize("stage", ["validate", "test", "predict"])
def test_an_evaluation_stage_is_tracked_under_a_mask_from_the_batch(stage):
    model, loader = Towers(), make_loader()
    callback = TrackerCallback("right", mask=Batch(2), stage=stage, every_n_steps=2)
    getattr(make_trainer(callback), stage)(model, loader)
    labels = torch.cat([batch[2] for batch in loader][::2])
    assert_holds(callback.sketches["right"], model.rows(stage, slice(None, None, 2))[1][labels > 0])


def test_a_named_mask_is_found_in_the_batch_or_else_warned_of():
    class ByName(Towers):
        def step(self, batch, stage):
            return {"loss": self.right(batch["b"]).square().mean()}

    data = [{"b": b, "real": labels} for _, b, labels in make_loader()]
    callback = TrackerCallback("right", of="input", mask="real")
    make_trainer(callback).fit(ByName(), iter(data))
    assert_holds(callback.sketches["right"], torch.cat([one["b"][one["real"] > 0] for one in data]))
    with pytest.warns(ts.SketchWarning, match="before the mask was known"):
        make_trainer(TrackerCallback("right", mask="rael")).fit(ByName(), iter(data))


def test_tracked_gradients_are_right_under_mixed_precision():
    model, callback = Towers(), TrackerCallback("right", of="gradient")
    make_trainer(callback, precision="bf16-mixed").fit(model, make_loader())
    x, y = model.rows()
    expected = (2 * (y - x) / 80).var(0).float()
    torch.testing.assert_close(callback.sketches["right"].variance(), expected, rtol=0.02, atol=0)


def test_a_tracker_that_resumes_within_an_epoch_counts_each_row_once(tmp_path):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=4, save_top_k=-1)
    first, model = Towers(), Towers()
    trainer = make_trainer(TrackerCallback(nn.Linear), saver, enable_checkpointing=True)
    trainer.fit(first, Resumable(make_loader()))
    path, callback = tmp_path / "step=4.ckpt", TrackerCallback(nn.Linear)
    assert_holds(TrackerCallback.load_sketches(path)["right"], first.rows(steps=slice(4))[1])
    make_trainer(callback).fit(model, Resumable(make_loader()), ckpt_path=path)
    rows = torch.cat([first.rows(steps=slice(4))[1], model.rows()[1]])
    assert_holds(callback.sketches["right"], rows)
    assert len(rows) == 96


@pytest.mark.parametrize("sketch", [None, lambda name, module: ts.MomentSketch(size=len(name))])
def test_a_step_that_fails_halfway_counts_once_after_a_resume(tmp_path, sketch):
    def fail(module, args):
        if failing.global_step == 3:
            raise RuntimeError("out of memory")

    model, callback = Towers(), TrackerCallback(nn.Linear, sketch=sketch)
    saver = OnExceptionCheckpoint(tmp_path)
    failing = make_trainer(callback, saver, enable_checkpointing=True, default_root_dir=tmp_path)
    with model.right.register_forward_pre_hook(fail), pytest.raises(RuntimeError, match="memory"):
        failing.fit(model, make_loader())
    saved = TrackerCallback.load_sketches(saver.ckpt_path)
    assert [one.n_samples for one in saved.values()] == [48] * 3

    callback = TrackerCallback(nn.Linear, sketch=sketch, when="train")
    make_trainer(callback).fit(Towers(), make_loader(), ckpt_path=saver.ckpt_path)
    assert [one.n_samples for one in callback.sketches.values()] == [96] * 3
    if sketch is not None:
        assert [one.size for one in callback.sketches.values()] == [6, 6, 5]


def test_the_error_for_nan_names_its_layer():
    model = Towers()
    model.right.bias.data[0] = torch.nan
    with pytest.raises(ValueError, match="'right' had rows refused"):
        make_trainer(TrackerCallback(nn.Linear)).fit(model, make_loader())
    assert not hooks_in(model)


def test_layers_that_never_run_and_metrics_of_two_views_are_errors():
    model = Towers()
    model.unused = nn.Identity()
    with pytest.raises(RuntimeError, match="No tracked layer's hook fired"):
        make_trainer(TrackerCallback("unused")).fit(model, make_loader())
    with pytest.raises(ValueError, match="SimilarityCallback"):
        TrackerCallback(nn.Linear, metrics="linear_cka")


def test_a_sketched_template_gets_the_tail_that_its_metric_needs():
    sketch = ts.FrequentDirections(2)
    model, callback = Towers(), TrackerCallback("right", sketch=sketch, metrics="effective_rank")
    make_trainer(callback).fit(model, make_loader())
    expected = dense.rankme(dense.centred(model.rows()[1]))
    assert callback.metrics["right/effective_rank"] == pytest.approx(expected, rel=0.08)


def test_the_similarity_callback_selects_by_type():
    callback = SimilarityCallback([nn.Linear, "**.3"], plot=False)
    make_trainer(callback).fit(Towers(), make_loader())
    assert callback.sketch.names == ("left.0", "left.3", "right")


class Frozen(Towers):
    """Its weights stay as they are, and their gradients add up."""

    def optimizer_zero_grad(self, *args):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0)


@pytest.mark.parametrize("scaled", [False, True])
def test_each_layers_inputs_times_its_gradients_is_its_weights_gradient(scaled):
    model, callback = Frozen(), TrackerCallback(nn.Linear, of="input", y="gradient")
    precision = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 64.0))
    options = {"plugins": precision, "accumulate_grad_batches": 6} if scaled else {}
    trainer = make_trainer(callback, **{"accumulate_grad_batches": 2} | options)
    trainer.fit(model, make_loader())
    for name, sketch in callback.sketches.items():
        expected = model.get_submodule(name).weight.grad.T
        error = (sketch.product().to_dense() - expected).norm() / expected.norm()
        assert (sketch.n_samples, sketch.blocks) == (96, ("xx", "xy"))
        assert error < (2**-9 if scaled else 1e-5)  # the first is for float16


@pytest.mark.parametrize("y", ["left", Output("x"), lambda module, *_: module.seen["train"][-1][0]])
def test_a_metric_of_two_views_is_logged_for_each_layer_against_one_y(y):
    metrics = {"cka": "linear_cka", "top": lambda sketch: sketch.covariance().svd(1)[1][0]}
    model, callback = Towers(), TrackerCallback(["left.3", "right"], y=y, metrics=metrics)
    trainer = make_trainer(callback)
    trainer.fit(model, make_loader(), make_loader(seed=1))
    left, right = model.rows()
    assert_holds(callback.sketches["right"], right, left)
    a, b = dense.centred(left), dense.centred(right)
    expected = (a.T @ b).square().sum() / ((a.T @ a).norm() * (b.T @ b).norm())
    assert trainer.callback_metrics["layers/right/cka"] == pytest.approx(float(expected), 1e-4)
    assert callback.metrics["left.3/cka"] == pytest.approx(1)
    assert callback.metrics["right/top"] == pytest.approx(float((a.T @ b).svd().S[0]) / 95, 1e-4)


class GivesTargets(Towers):
    def step(self, batch, stage):
        self.trainer.callbacks[0].set_y(batch[2])
        return super().step(batch, stage)


class DrawsBatches(Towers):
    def training_step(self, dataloader_iter):
        return self.step(next(dataloader_iter)[0], "train")


@pytest.mark.filterwarnings("ignore:Found `dataloader_iter`")
@pytest.mark.parametrize(("kind", "key"), [(Towers, 2), (GivesTargets, None), (DrawsBatches, 2)])
def test_labels_pair_with_their_own_step_and_resume(tmp_path, kind, key):
    def fit(path=None):
        callback = TrackerCallback(nn.Linear, of="input", y=Batch(key, one_hot=3), window="all")
        trainer = make_trainer(callback, max_epochs=2 if path else 1)
        trainer.fit(kind(), make_loader(), make_loader(seed=1), ckpt_path=path)
        trainer.save_checkpoint(tmp_path / "pairs.ckpt")
        return callback

    fit()
    _, b, labels = make_data()
    assert_pairs(fit(tmp_path / "pairs.ckpt").sketches["right"], [b] * 2, [one_hot(labels)] * 2)


def test_a_step_with_no_set_y_gives_no_rows_and_set_y_needs_a_callback_of_two_views():
    class Seldom(Towers):
        def step(self, batch, stage):
            if stage == "validate" or self.global_step == 0:
                callback.set_y(batch[0])
            return super().step(batch, stage)

    callback = TrackerCallback("right", y=Batch())
    with pytest.warns(ts.SketchWarning, match="had no y"):
        make_trainer(callback, val_check_interval=2).fit(Seldom(), make_loader(), make_loader())
    assert callback.sketches["right"].n_samples == 16
    with pytest.raises(ValueError, match=r"y=Batch\(\)"):
        TrackerCallback("right").set_y(torch.ones(3))


def test_targets_that_do_not_fit_stop_the_fit_with_the_layers_name():
    model, callback = Towers(), TrackerCallback("right", y=lambda module, batch, _: batch[0][:5])
    with pytest.raises(ValueError, match="'right' could not be paired"):
        make_trainer(callback).fit(model, make_loader())
    assert not hooks_in(model)
