"""Each row counts once across a save and a resume."""

import itertools
import re
import signal
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, OnExceptionCheckpoint

import torchsketch as ts
from tests.lightning.helpers import (
    Resumable,
    Towers,
    assert_holds,
    make_data,
    make_loader,
    make_trainer,
)
from tests.lightning.saved import write
from torchsketch.lightning import Batch, SketchCallback

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:The dirpath")


def fit_saving_checkpoints(callback, saver_options, **options):
    saver = ModelCheckpoint("saved", "{step}", save_top_k=-1, **saver_options)
    model = Towers()
    trainer = make_trainer(callback, saver, max_epochs=2, enable_checkpointing=True, **options)
    trainer.fit(model, Resumable(make_loader()), make_loader(32, seed=1))
    return model


@pytest.mark.parametrize("window", ["epoch", "all"])
@pytest.mark.parametrize(
    ("saver", "options", "step"),
    [
        ({}, {}, 6),  # at the end of an epoch
        ({"every_n_train_steps": 1}, {}, 6),  # after its last batch, ahead of the epoch's hooks
        ({"every_n_train_steps": 1}, {}, 7),  # after the first batch of the next
        ({"every_n_train_steps": 1}, {}, 3),
        ({}, {"val_check_interval": 2}, 8),  # after a validation run in the middle of an epoch
        ({}, {"val_check_interval": 2}, 6),
        ({"every_n_train_steps": 1}, {"accumulate_grad_batches": 2}, 4),
    ],
)
def test_a_resumed_run_counts_each_row_once(window, saver, options, step):
    first = fit_saving_checkpoints(SketchCallback("left", "right", window=window), saver, **options)
    batches = step * options.get("accumulate_grad_batches", 1)
    path = f"saved/step={step}.ckpt"
    start = 0 if window == "all" else 6 * ((batches - 1) // 6)
    assert_holds(SketchCallback.load_sketch(path), *first.rows(steps=slice(start, batches)))

    model, callback = Towers(), SketchCallback("left", "right", window=window)
    model.seen["train"] = first.seen["train"][:batches]
    trainer = make_trainer(callback, max_epochs=2, **options)
    trainer.fit(model, Resumable(make_loader()), make_loader(32, seed=1), ckpt_path=path)
    assert len(model.seen["train"]) == 12
    assert_holds(callback.sketch, *model.rows(steps=slice(0 if window == "all" else 6, None)))


@pytest.mark.parametrize("stop", [4, 6, 9])
def test_a_run_stopped_by_max_steps_resumes_in_the_same_window(stop):
    first = Towers()
    trainer = make_trainer(
        SketchCallback("left", "right"), max_epochs=None, max_steps=stop, enable_checkpointing=True
    )
    trainer.fit(first, Resumable(make_loader()))
    model, callback = Towers(), SketchCallback("left", "right")
    model.seen = first.seen
    make_trainer(callback, max_epochs=None, max_steps=stop + 1).fit(
        model, Resumable(make_loader()), ckpt_path=trainer.checkpoint_callback.best_model_path
    )
    # Lightning takes the next step in the epoch of the last, even if that epoch was full.
    assert_holds(callback.sketch, *model.rows(steps=slice(6 * ((stop - 1) // 6), None)))


def test_a_resumed_run_counts_each_validation_row_once():
    settings = {"stage": "validate", "window": "all"}
    first = fit_saving_checkpoints(
        SketchCallback("left", "right", **settings), {}, val_check_interval=2
    )
    model, callback = Towers(), SketchCallback("left", "right", **settings)
    model.seen["validate"] = first.seen["validate"][:8]
    make_trainer(callback, max_epochs=2, val_check_interval=2).fit(
        model, Resumable(make_loader()), make_loader(32, seed=1), ckpt_path="saved/step=8.ckpt"
    )
    assert_holds(callback.sketch, *model.rows("validate"))


def test_a_checkpoint_made_after_an_exception_resumes():
    class Failing(Towers):
        def training_step(self, batch, batch_idx):
            if batch_idx == 4:
                raise ZeroDivisionError
            return super().training_step(batch, batch_idx)

    first = Failing()
    saver = OnExceptionCheckpoint(".")
    trainer = make_trainer(SketchCallback("left", "right"), saver, enable_checkpointing=True)
    with pytest.raises(ZeroDivisionError):
        trainer.fit(first, make_loader())
    model, callback = Towers(), SketchCallback("left", "right")
    model.seen = first.seen
    with pytest.warns(UserWarning, match="not resumable"):
        make_trainer(callback).fit(model, make_loader(), ckpt_path=saver.ckpt_path)
    assert_holds(callback.sketch, *model.rows())


@pytest.mark.parametrize("error", [KeyboardInterrupt, torch.OutOfMemoryError])
@pytest.mark.parametrize("updates", [1, 2, 5])  # of the 6 in a step: a sketch and a probe a layer
def test_a_step_that_is_cut_short_is_left_out_of_every_layer_and_head(error, updates, monkeypatch):
    def update(*args, **kwargs):
        if next(calls) == 3 * 6 + updates:
            raise error
        return real_update(*args, **kwargs)

    calls, real_update = itertools.count(), ts.Sketch.update
    monkeypatch.setattr(ts.Sketch, "update", update)
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # Lightning would go on ignoring Ctrl-C
    callback = SketchCallback(torch.nn.Linear, Batch(2, one_hot=3), heads="logistic_probe")
    model, saver = Towers(), OnExceptionCheckpoint(".")
    with pytest.raises(SystemExit if error is KeyboardInterrupt else error):
        make_trainer(callback, saver, enable_checkpointing=True).fit(model, make_loader())

    saved = torch.load("on_exception.ckpt")["callbacks"][callback.state_key]
    sketches, probes = ts.from_state_dict(saved["sketch"]), saved["passes"].values()
    counts = [one.n_samples for one in (*sketches.values(), *map(ts.from_state_dict, probes))]
    assert counts == [48] * 6
    labels = torch.eye(3)[make_data()[2][:48]]
    assert_holds(sketches["right"], model.rows(steps=slice(3))[1], labels)


def test_the_model_loads_without_the_callback_and_each_sketch_without_the_model():
    model = Towers()
    trainer = make_trainer(SketchCallback("left"), SketchCallback("right", name="other"))
    trainer.fit(model, make_loader())
    trainer.save_checkpoint("last.ckpt")

    checkpoint = torch.load("last.ckpt", weights_only=True)
    assert checkpoint["state_dict"].keys() == Towers().state_dict().keys()
    torch.testing.assert_close(
        Towers.load_from_checkpoint("last.ckpt").state_dict(), model.state_dict()
    )
    x, y = model.rows()
    assert_holds(SketchCallback.load_sketch("last.ckpt"), x)
    assert_holds(SketchCallback.load_sketch(Path("last.ckpt"), "other"), y)
    with pytest.raises(ValueError, match=re.escape("'SketchCallback[other]'")):
        SketchCallback.load_sketch("last.ckpt", "third")


def test_testing_an_earlier_checkpoint_scores_the_heads_of_that_checkpoint():
    callback = SketchCallback("left", "right", heads="cca", components=2)
    model = fit_saving_checkpoints(callback, {})
    (result,) = make_trainer(callback).test(
        model, make_loader(seed=2), ckpt_path="saved/step=6.ckpt"
    )
    sketch = ts.MomentSketch()
    for x, y in model.seen["train"][:6]:  # the automatic ridge depends a little on the batches
        sketch.update(x, y)
    head = ts.cca(sketch, 2, ridge="auto")
    expected = head.score(*model.rows("test")).mean().item()
    assert result["sketch/test_cca_correlation"] == pytest.approx(expected, abs=1e-4)


def test_predicting_from_a_training_checkpoint_leaves_its_rows_out():
    model = fit_saving_checkpoints(SketchCallback("left", "right"), {})
    callback = SketchCallback("left", size=7, stage="predict", window="all")
    with pytest.warns(ts.SketchWarning, match="from stage 'train'"):
        make_trainer(callback).predict(model, make_loader(), ckpt_path="saved/step=6.ckpt")
    assert_holds(callback.sketch, model.rows("predict")[0])


def test_heads_are_not_scored_on_weights_that_came_without_them():
    callback = SketchCallback("left", "right", heads="cca", components=2)
    model = fit_saving_checkpoints(callback, {"save_weights_only": True})
    with pytest.warns(ts.SketchWarning, match="other weights"):
        results = make_trainer(callback).test(model, make_loader(), ckpt_path="saved/step=6.ckpt")
    assert results == [{}]
    with pytest.raises(ValueError, match="save_weights_only"):
        SketchCallback.load_sketch("saved/step=6.ckpt")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda state: {**state, "format_version": 99}, "Upgrade"),
        (lambda state: {**state, "passes": None}, "damaged"),
        (lambda state: state["sketch"], "not a SketchCallback"),
        (lambda state: {**state, "sketch": ts.MomentSketch(7).state_dict()}, "size"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(spoil, message):
    callback = SketchCallback(Batch(0))
    make_trainer(callback).fit(Towers(), make_loader())
    with pytest.raises(ValueError, match=message):
        callback.load_state_dict(spoil(callback.state_dict()))
    assert_holds(ts.from_state_dict(callback.state_dict()["sketch"]), make_data()[0])


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_a_checkpoint_of_each_format_loads_and_continues(version):
    path = write.FOLDER / f"format_{version}.ckpt"
    a, b = write.rows()
    saved = SketchCallback.load_sketch(path)
    assert saved.n_samples == 40
    torch.testing.assert_close(saved.mean("x"), a[:40].mean(0))

    callback = write.make_callback()
    write.fit(callback, ckpt_path=path)
    estimate, exact = callback.sketch.covariance("xy"), torch.cov(torch.cat([a, b], 1).T)[:7, 7:]
    assert callback.sketch.n_samples == 80
    assert torch.linalg.matrix_norm(estimate.to_dense() - exact, ord=2) <= estimate.error_bound

    # Half of the refinement pass was saved. A head from all of it is exact for its directions.
    head = callback.heads["pls"]
    assert head.residual is not None
    torch.testing.assert_close(head.x.mean, a.mean(0))
    torch.testing.assert_close((head.x.weight @ exact @ head.y.weight.T)[0], head.singular_values)


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_with_no_tail_resumes_in_a_callback_that_now_needs_one(version):
    callback = write.make_callback(metrics=("effective_rank", "linear_cka"))
    with pytest.warns(ts.SketchWarning, match="tail starts with"):
        write.fit(callback, ckpt_path=write.FOLDER / f"format_{version}.ckpt")
    assert callback.sketch.n_samples == 80
    write.fit(callback)  # its next window has one
    exact = ts.MomentSketch().update(*write.rows())
    assert callback.metrics["linear_cka"] == pytest.approx(ts.metrics.linear_cka(exact))
    assert callback.metrics["effective_rank"] == pytest.approx(ts.metrics.effective_rank(exact))


def test_a_saved_similarity_callback_loads_and_continues():
    path, callback = write.FOLDER / "format_3.ckpt", write.make_similarity()
    assert callback.load_sketch(path).n_samples == 40
    write.fit(write.make_callback(), callback, ckpt_path=path)
    exact = ts.metrics.linear_cka(ts.MomentSketch().update(*write.rows()))
    assert callback.sketch.cka()[0, 1].item() == pytest.approx(exact)
