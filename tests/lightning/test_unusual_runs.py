"""Runs in which rows could be mispaired, misread or silently absent."""

import sys
import types
import warnings
from importlib import import_module
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.loggers import CometLogger, MLFlowLogger
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities import CombinedLoader
from matplotlib.image import imread

import torchsketch as ts
from tests.kinds import tensors_in
from tests.lightning.helpers import Towers, assert_holds, make_data, make_loader, make_trainer
from tests.simulated_device import DEVICE, SimulatedDevice
from torchsketch.lightning import Batch, Layer, Output, SketchCallback

pytestmark = [
    pytest.mark.filterwarnings("error::torchsketch.SketchWarning"),
    pytest.mark.filterwarnings("ignore:You are using the `dataloader_iter`"),
]


class Drawing(Towers):
    draws = 2

    def training_step(self, dataloader_iter):
        batches = [next(dataloader_iter)[0] for _ in range(self.draws)]
        steps = [self.step(batch, "train") for batch in batches]
        return {"loss": sum(step["loss"] for step in steps), "b": batches[0][1]}


@pytest.mark.parametrize("y", [Batch(1), lambda module, batch, outputs: batch[1]])
def test_a_step_that_draws_two_batches_cannot_pair_a_layer_with_the_batch(y):
    with pytest.raises(ValueError, match=r"drew 2 batches from `dataloader_iter`.*Output"):
        make_trainer(SketchCallback("left", y)).fit(Drawing(), make_loader())


@pytest.mark.parametrize(
    ("x", "y", "first"),
    [(Layer("left", call=0), Output("b"), 0), (Layer("left", call=1), Batch(1), 1)],
)
def test_a_step_that_draws_two_batches_can_pair_the_sources_of_one_draw(x, y, first):
    model, callback = Drawing(), SketchCallback(x, y)
    for _ in range(2):
        make_trainer(callback).fit(model, make_loader())
    b = torch.cat(make_data()[1].split(16)[first::2])
    assert_holds(callback.sketch, model.rows(steps=slice(6 + first, None, 2))[0], b)


def test_steps_that_draw_their_own_batch_are_counted_from_0():
    model, callback = Drawing(), SketchCallback("left", Batch(1), every_n_steps=2)
    model.draws = 1
    make_trainer(callback, max_epochs=2).fit(model, make_loader())
    b = torch.cat(make_data()[1].split(16)[::2])
    assert_holds(callback.sketch, model.rows(steps=slice(6, None, 2))[0], b)


def test_steps_after_a_loader_has_run_out_are_passed_over():
    class Combined(Towers):
        def step(self, batch, stage):
            return super().step(batch["long"], stage)

    def loaders(seed):
        parts = {"long": make_loader(seed=seed), "short": make_loader(48, seed)}
        return CombinedLoader(parts, "max_size")

    model = Combined()
    callback = SketchCallback("left", Batch(("short", 1)), heads="pls", components=1)
    trainer = make_trainer(callback)
    trainer.fit(model, loaders(0), loaders(1))
    assert_holds(callback.sketch, model.rows(steps=slice(3))[0], make_data(48)[1])
    held_out = model.rows("validate", slice(3))[0], make_data(48, 1)[1]
    score = callback.heads["pls"].score(*held_out).item()
    assert trainer.callback_metrics["sketch/val_pls_correlation"].item() == pytest.approx(score)


@pytest.mark.parametrize(
    "averager",
    [
        pytest.param(
            lambda: callbacks.EMAWeightAveraging(decay=0.999),
            marks=pytest.mark.skipif(
                not hasattr(callbacks, "EMAWeightAveraging"), reason="needs Lightning 2.6"
            ),
        ),
        lambda: callbacks.StochasticWeightAveraging(0.01),
    ],
)
def test_weight_averaging_gets_a_warning_only_for_heads_from_training_steps(averager):
    def fit(**settings):
        callback = SketchCallback("left", Batch(2, one_hot=3), **settings)
        make_trainer(callback, averager()).fit(Towers(), make_loader(), make_loader(seed=1))

    with pytest.warns(ts.SketchWarning, match=r"live weights.*stage='validate'"):
        fit(heads="linear_probe")
    fit(heads="linear_probe", stage="validate")
    fit(metrics="total_variance")


@pytest.mark.parametrize("stage", ["validate", "test", "predict"])
def test_running_only_a_stage_that_is_not_sketched_warns_and_names_stage(stage):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        getattr(make_trainer(SketchCallback("left")), stage)(Towers(), make_loader())
    (message,) = (str(one.message) for one in caught if one.category is ts.SketchWarning)
    assert f"pass stage={stage!r}" in message
    assert "ckpt_path" in message


def test_two_callbacks_with_one_name_are_refused():
    with pytest.raises(RuntimeError, match="state_key` must be unique"):  # by Lightning
        make_trainer(SketchCallback("left"), SketchCallback("right"))

    class Configured(Towers):
        def configure_callbacks(self):
            return [SketchCallback("left"), SketchCallback("right")]

    with pytest.raises(RuntimeError, match="own `name=`"):
        make_trainer().fit(Configured(), make_loader())


def test_the_error_for_a_batch_key_given_as_a_layer_suggests_batch():
    with pytest.raises(ValueError, match=r"Batch\('attention_mask'\)"):
        make_trainer(SketchCallback("left", weight="attention_mask")).fit(Towers(), make_loader())


@pytest.mark.parametrize("stage", ["train", "validate", "test", "predict"])
def test_the_latest_metrics_are_on_the_callback_in_every_stage(stage):
    model = Towers()
    names = ("total_variance", "top_eigenvalues")
    callback = SketchCallback("left", metrics=names, components=1, stage=stage)
    assert callback.metrics == {}
    for seed in range(2):
        run = getattr(make_trainer(callback), "fit" if stage == "train" else stage)
        run(model, make_loader(seed=seed))
        values = torch.linalg.eigvalsh(model.rows(stage, slice(-6, None))[0].T.cov()).tolist()
        expected = {"total_variance": sum(values), "top_eigenvalues_0": values[-1]}
        assert callback.metrics == pytest.approx(expected, rel=1e-5)


def test_gradients_are_unscaled_under_accumulation_and_the_trainers_scaler():
    class Noting(Towers):
        def on_before_optimizer_step(self, optimizer):
            gradients.append(self.right.weight.grad.clone())

    gradients = []
    x, y = Layer("right", of="gradient"), Layer("right", of="input")
    callback = SketchCallback(x, y, sketch=ts.MomentSketch(center=False))
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**10, growth_interval=1)
    precision = MixedPrecision("16-mixed", "cpu", scaler)
    trainer = make_trainer(callback, plugins=precision, accumulate_grad_batches=3)
    trainer.fit(Noting(), make_loader())
    assert scaler.get_scale() == 2.0**12
    error = callback.sketch.product().to_dense() - sum(gradients)
    assert error.norm() < torch.finfo(torch.float16).eps * sum(gradients).norm()


def gradient_callback():
    x, y = Layer("right", of="gradient"), Layer("right", of="input")
    return SketchCallback(x, y, sketch=ts.MomentSketch(center=False))


def test_only_the_trainers_backward_pass_is_unscaled_and_nothing_is_patched():
    class Probing(Towers):
        def training_step(self, batch, batch_idx):
            assert torch.amp.GradScaler.scale is scale
            torch.amp.GradScaler("cpu").scale(torch.ones(1, requires_grad=True)).backward()
            with torch.autocast("cpu", enabled=False):
                loss = self.right(batch[1]).square().mean()
                gradients.extend(torch.autograd.grad(loss, self.right.weight, retain_graph=True))
            return loss

    gradients, callback, scale = [], gradient_callback(), torch.amp.GradScaler.scale
    precision = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    make_trainer(callback, plugins=precision).fit(Probing(), make_loader())
    torch.testing.assert_close(callback.sketch.product().to_dense(), 2 * sum(gradients))


class OwnScaler(Towers):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False
        self.scalers, self.gradients = [torch.amp.GradScaler("cpu", growth_interval=1)], []

    def training_step(self, batch, batch_idx):
        optimizer = self.optimizers().optimizer
        optimizer.zero_grad()
        self.manual_backward(self.scalers[0].scale(self.step(batch, "train")["loss"]))
        self.scalers[0].step(optimizer)
        self.scalers[0].update()
        self.gradients.append(self.right.weight.grad.clone())


def test_gradients_are_unscaled_under_manual_optimization_with_the_modules_own_scaler():
    model, callback = OwnScaler(), gradient_callback()
    make_trainer(callback).fit(model, make_loader())
    torch.testing.assert_close(callback.sketch.product().to_dense(), sum(model.gradients))


def test_a_layer_sketch_takes_the_two_views_as_its_layers():
    callback = SketchCallback("left", "right", sketch=ts.LayerSketch())
    make_trainer(callback).fit(Towers(), make_loader())
    assert (callback.sketch.names, callback.sketch.n_samples) == (("x", "y"), 96)


def test_ranks_with_no_process_group_are_refused_before_any_step():
    class LikeXLA(SingleDeviceStrategy):
        def __init__(self):
            super().__init__()
            self.world_size = 8

    model = Towers()
    with pytest.raises(RuntimeError, match=r"LikeXLA has 8 ranks.*init_process_group"):
        make_trainer(SketchCallback("left"), strategy=LikeXLA()).fit(model, make_loader())
    assert not model.seen["train"]


def test_the_state_is_saved_on_the_cpu():
    with SimulatedDevice():
        sketch = ts.MomentSketch().update(torch.randn(100, 4).to(DEVICE))
        callback = SketchCallback("left", sketch=sketch)
        assert {tensor.device.type for tensor in tensors_in(callback.state_dict())} == {"cpu"}
        assert callback.sketch.device == DEVICE


def test_load_sketch_refuses_a_folder_that_is_no_checkpoint(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"meta\.pt does not exist"):
        SketchCallback.load_sketch(tmp_path)


def test_mlflow_gets_the_plots(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    logger = MLFlowLogger(save_dir=str(tmp_path / "runs"))
    callback = SketchCallback("left", plots="spectrum")
    make_trainer(callback, logger=logger).fit(Towers(), make_loader())
    (image,) = Path("runs").rglob("sketch*spectrum*.png")
    assert imread(image).std() > 0


@pytest.mark.skipif(L.__version__ == "2.5.0", reason="its logger is for an older Comet client")
def test_comet_gets_the_plots(monkeypatch):
    class Experiment:  # stands in for the client, which would call its service
        project_name = "project"

        def log_image(self, image_data, name=None, *, step=None):
            received.append((image_data.shape[2], name, step))

        def __getattr__(self, name):
            if name == "add_image":
                raise AttributeError(name)
            return lambda *args, **kwargs: "key"

    received = []
    client = types.SimpleNamespace(
        ExperimentConfig=types.SimpleNamespace, start=lambda **_: Experiment()
    )
    monkeypatch.setitem(sys.modules, "comet_ml", client)
    monkeypatch.setattr(import_module(CometLogger.__module__), "_COMET_AVAILABLE", True)
    callback = SketchCallback("left", plots="spectrum")
    make_trainer(callback, logger=CometLogger(offline_directory=".")).fit(Towers(), make_loader())
    assert received == [(3, "sketch/spectrum", 6)]
