"""Each callback under a real Trainer on a GPU."""

from functools import partial

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import nn

import torchsketch as ts
from tests import reference
from tests.gpu import CUDA
from tests.kinds import assert_same_state
from tests.lightning import helpers
from tests.lightning.helpers import Resumable, Towers, assert_holds, make_data, make_loader
from tests.monitors import dense
from torchsketch.lightning import Batch, Layer, SimilarityCallback, SketchCallback, TrackerCallback

pytestmark = pytest.mark.cuda

make_trainer = partial(
    helpers.make_trainer, **helpers.QUIET | {"accelerator": "cuda", "devices": 1}
)


def assert_callbacks_hold_the_last_epoch(**options):
    model, paired = Towers(), SketchCallback("left", "right", heads="cca", components=2)
    tracker = TrackerCallback(nn.Linear, metrics="effective_rank")
    similarity = SimilarityCallback(["left", "right"], plot=False)
    trainer = make_trainer(paired, tracker, similarity, max_epochs=2, **options)
    trainer.fit(model, make_loader(), make_loader(seed=1))
    (x, y), logged = model.rows(steps=slice(-6, None)), trainer.callback_metrics
    assert_holds(paired.sketch.clone().to(CUDA), x, y)
    assert_holds(tracker.sketches["right"].to(CUDA), y)
    assert similarity.sketch.cka()[0, 1].item() == pytest.approx(dense.cka(x, y), abs=1e-5)
    rank = dense.rankme(dense.centred(y))
    assert logged["layers/right/effective_rank"].item() == pytest.approx(rank, rel=1e-4)
    score = paired.heads["cca"].score(*model.rows("validate", slice(-6, None))).mean()
    assert logged["sketch/val_cca_correlation"].item() == pytest.approx(score.item(), abs=1e-4)
    return model


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "16-mixed", "bf16-true", "64-true"])
def test_the_callbacks_hold_the_rows_and_leave_training_alone(precision):
    model, plain = assert_callbacks_hold_the_last_epoch(precision=precision), Towers()
    trainer = make_trainer(max_epochs=2, precision=precision)
    trainer.fit(plain, make_loader(), make_loader(seed=1))
    assert_same_state(dict(model.state_dict()), dict(plain.state_dict()))


def test_the_callback_runs_under_ddp_over_nccl_with_one_rank():
    strategy = DDPStrategy(cluster_environment=LightningEnvironment())
    try:
        assert_callbacks_hold_the_last_epoch(strategy=strategy, use_distributed_sampler=False)
        assert dist.get_backend() == "nccl"
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()


def test_gradients_are_unscaled_under_the_trainers_scaler():
    class Mean(Towers):
        def step(self, batch, stage):
            return self.right(batch[1]).float().mean()

    callback = SketchCallback(Layer("right", of="gradient"), "right", refine=False)
    tracker = TrackerCallback("right", of="gradient")
    make_trainer(callback, tracker, precision="16-mixed").fit(Mean(), make_loader())
    for sketch in (callback.sketch, tracker.sketches["right"]):
        assert sketch.n_samples == 96
        torch.testing.assert_close(sketch.mean().cpu(), torch.full((5,), 1 / 80), rtol=1e-3, atol=0)


def test_a_probe_that_is_fitted_in_validation_logs_the_offline_accuracy():
    callback = SketchCallback(
        Batch(0), Batch(2, one_hot=3), heads="linear_probe", stage="validate", fit_loader=0
    )
    trainer = make_trainer(callback)
    trainer.validate(Towers(), [make_loader(640), make_loader(320, seed=1)], verbose=False)
    (x, _, labels), (held, _, answers) = make_data(640), make_data(320, seed=1)
    probe = ts.linear_probe(ts.MomentSketch().update(x, torch.eye(3)[labels]), ridge="auto")
    (logged,) = (one for name, one in trainer.callback_metrics.items() if "accuracy" in name)
    assert logged.item() == pytest.approx(probe.accuracy(held, answers).item())


@pytest.mark.parametrize("accelerator", ["cuda", "cpu"])
def test_a_checkpoint_with_online_heads_resumes_on_either_device(accelerator, tmp_path):
    def run(*others, path=None, **options):
        sketch = ts.MomentSketch(4, exact_up_to=0)
        callback = SketchCallback(
            Batch(0), Batch(1), heads="cca", components=1, sketch=sketch, refine="online"
        )
        loader = Resumable(make_loader(1200, batch_size=200))
        make_trainer(callback, *others, **options).fit(Towers(), loader, ckpt_path=path)
        return callback

    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=4, save_top_k=-1)
    whole = run(saver, enable_checkpointing=True)
    resumed = run(path=tmp_path / "step=4.ckpt", accelerator=accelerator)
    assert resumed.sketch.device.type == accelerator
    a, b, _ = make_data(1200)
    estimate, truth = resumed.sketch.covariance(), reference.covariance(a, b)
    assert reference.norm(reference.dense(estimate) - truth) <= estimate.error_bound + 1e-4
    best = reference.cca(a, b, 1, 1e-3)[0]
    assert resumed.heads["cca"].score(a, b).item() == pytest.approx(best.item(), abs=0.02)
    if accelerator == "cuda":
        assert_same_state(resumed.heads["cca"], whole.heads["cca"])
