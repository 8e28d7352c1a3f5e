"""Heads, logged scalars, monitors, pictures and the command line."""

import io
import sys
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn.functional import one_hot
from torch.utils.data import DataLoader, TensorDataset

import torchsketch as ts
from tests.lightning.helpers import (
    QUIET,
    Towers,
    assert_holds,
    logged,
    make_data,
    make_loader,
    make_trainer,
    pearson,
)
from torchsketch.lightning import Batch, Output, SketchCallback, TrackerCallback


def tensorboard_events(logger):
    return EventAccumulator(logger.log_dir, size_guidance={"images": 0}).Reload()


def callback_warnings(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return [str(one.message) for one in caught if "SketchCallback" in str(one.message)]


def test_metrics_match_dense_formulas():
    names = ["total_variance", "top_eigenvalues", "stable_rank", "linear_cka"]
    others = ["effective_rank", "svcca", "relative_error_bound"]
    model = Towers()
    callback = SketchCallback("left", "right", metrics=names + others, components=2, name="s")
    trainer = make_trainer(callback)
    trainer.fit(model, make_loader())

    covariance = torch.cov(torch.cat(model.rows(), dim=1).T)
    xx, xy, yy = covariance[:5, :5], covariance[:5, 5:], covariance[5:, 5:]
    values = torch.linalg.eigvalsh(xx).flip(0)
    expected = {
        "total_variance": values.sum(),
        "top_eigenvalues_0": values[0],
        "top_eigenvalues_1": values[1],
        "stable_rank": values.sum() / values[0],
        "linear_cka": xy.square().sum() / (xx.norm() * yy.norm()),
        **{name: getattr(ts.metrics, name)(callback.sketch) for name in others},
    }
    assert logged(trainer) == pytest.approx(
        {f"s/{name}": float(value) for name, value in expected.items()}, rel=1e-4
    )


def test_functions_are_named_by_their_dict_key_their_name_or_their_place():
    callback = SketchCallback(
        "left",
        "right",
        heads=[partial(ts.pls, k=3), lambda sketch: sketch.reset()],
        metrics={"y_variance": partial(ts.metrics.total_variance, view="y"), "v": "total_variance"},
    )
    model, trainer = Towers(), make_trainer(callback)
    trainer.fit(model, make_loader())
    x, y = model.rows()
    assert list(callback.heads) == ["pls", "head_1"]
    assert callback.heads["pls"].x.weight.shape == (3, 5)
    expected = {"sketch/y_variance": y.var(0).sum().item(), "sketch/v": x.var(0).sum().item()}
    assert logged(trainer) == pytest.approx(expected, rel=1e-5)


def test_correlations_are_measured_on_each_held_out_loader():
    model, callback = Towers(), SketchCallback("left", "right", heads=("cca", "pls"), components=3)
    trainer = make_trainer(callback)
    trainer.fit(model, make_loader(), [make_loader(40, seed=1), make_loader(20, seed=2)])
    expected = {}
    for name, head in callback.heads.items():
        for loader, steps in enumerate([slice(3), slice(3, None)]):
            x, y = model.rows("validate", steps)
            key = f"sketch/val_{name}_correlation/loader_{loader}"
            expected[key] = pearson(head.x(x), head.y(y)).mean().item()
    assert logged(trainer) == pytest.approx(expected, abs=1e-5)

    trainer.test(model, make_loader(50, seed=3))
    x, y = model.rows("test")
    measured = callback.heads["cca"].score(x, y).mean().item()
    assert logged(trainer)["sketch/test_cca_correlation"] == pytest.approx(measured, abs=1e-5)
    assert_holds(callback.sketch, *model.rows())


@pytest.mark.parametrize("stage", ["train", "validate"])
def test_no_score_is_logged_for_the_rows_a_head_was_fitted_on(stage):
    callback = SketchCallback("left", "right", heads="cca", components=2, stage=stage)
    trainer = make_trainer(callback, max_epochs=2)
    trainer.fit(Towers(), make_loader(), make_loader(seed=1) if stage == "validate" else None)
    assert "cca" in callback.heads
    assert logged(trainer) == {}


def test_a_probe_logs_weighted_accuracy_and_r2():
    def weight(module, batch, outputs):
        return batch[1][:, 0].relu()

    labels = SketchCallback(Batch(0), Batch(2, one_hot=3), weight=weight, heads="linear_probe")
    values = SketchCallback(Batch(0), Batch(1), heads="pls_regression", components=2, name="values")
    trainer = make_trainer(labels, values)
    trainer.fit(Towers(), make_loader(), make_loader(200, seed=1))

    def r2(predicted, target, w):
        spread = w @ (target - w @ target / w.sum()).square()
        return (1 - (w @ (target - predicted).square()).sum() / spread.sum()).item()

    a, b, label = make_data(200, seed=1)
    w, predicted = b[:, 0].relu(), labels.heads["linear_probe"](a)
    expected = {
        "sketch/val_linear_probe_accuracy": (
            w[predicted.argmax(1) == label].sum() / w.sum()
        ).item(),
        "sketch/val_linear_probe_r2": r2(predicted, one_hot(label).float(), w),
        "values/val_pls_regression_r2": r2(values.heads["pls_regression"](a), b, torch.ones(200)),
    }
    assert logged(trainer) == pytest.approx(expected, abs=1e-5)


def test_held_out_rows_with_nan_are_skipped_if_the_sketch_skips_them():
    a, b, label = make_data(40, seed=1)
    a[3, 0] = torch.nan
    given = ts.MomentSketch(nonfinite="skip")
    callback = SketchCallback(Batch(0), Batch(1), sketch=given, heads="cca", components=2)
    trainer = make_trainer(callback)
    trainer.fit(Towers(), make_loader(), DataLoader(TensorDataset(a, b, label), batch_size=16))
    kept = torch.arange(40) != 3
    expected = callback.heads["cca"].score(a[kept], b[kept]).mean().item()
    assert logged(trainer)["sketch/val_cca_correlation"] == pytest.approx(expected, abs=1e-5)


def test_a_validation_step_without_the_sources_warns_once_and_training_goes_on():
    class Terse(Towers):
        def validation_step(self, batch, batch_idx):
            return None

    callback = SketchCallback(Output("x"), Output("y"), heads="pls", components=2)
    trainer = make_trainer(callback, max_epochs=2)
    (message,) = callback_warnings(lambda: trainer.fit(Terse(), make_loader(), make_loader(32, 1)))
    assert "the step returned nothing" in message
    assert trainer.global_step == 12


def test_heads_are_refreshed_before_each_validation_run():
    model, callback = Towers(), SketchCallback("left", "right", heads="pca", components=1)

    def check(*_):
        assert_holds(callback.sketch, *model.rows())
        means.append(callback.heads["pca"].x.mean)

    means = []
    trainer = make_trainer(
        callback,
        LambdaCallback(on_validation_start=check),
        val_check_interval=2,
        num_sanity_val_steps=0,
    )
    trainer.fit(model, make_loader(), make_loader(16, seed=1))
    expected = [model.rows(steps=slice(n))[0].mean(0).float() for n in (2, 4, 6)]
    torch.testing.assert_close(means, expected)


SCHEDULES = [
    {},
    {"val_check_interval": 2},
    {"val_check_interval": 0.5},
    {"check_val_every_n_epoch": 2},
    {"check_val_every_n_epoch": None, "val_check_interval": 8},
]


@pytest.mark.parametrize(
    ("stage", "monitor", "schedule"),
    [("train", "total_variance", one) for one in [*SCHEDULES, {"limit_val_batches": 0}]]
    + [("validate", "total_variance", one) for one in SCHEDULES]
    + [("train", "val_pls_correlation", one) for one in SCHEDULES],
)
@pytest.mark.thinned(2)
def test_checkpoints_and_early_stopping_see_the_latest_value_under_any_schedule(
    stage, monitor, schedule
):
    callback = SketchCallback(
        "left", "right", heads="pls", components=2, metrics="total_variance", stage=stage
    )
    saver = ModelCheckpoint(".", "{step}", monitor=f"sketch/{monitor}", save_top_k=-1)
    stopper = EarlyStopping(f"sketch/{monitor}", min_delta=1e9, patience=1)
    model = Towers(lr=0)
    trainer = make_trainer(
        callback, saver, stopper, max_epochs=9, enable_checkpointing=True, **schedule
    )
    trainer.fit(model, make_loader(), make_loader(32, seed=1))

    assert stopper.wait_count >= 1
    assert trainer.current_epoch < 9
    assert len(saver.best_k_models) == 2
    for path, value in saver.best_k_models.items():
        sketch = SketchCallback.load_sketch(path)
        if monitor == "total_variance":
            expected = sketch.variance("x").sum()
        else:
            expected = ts.pls(sketch, 2).score(*model.rows("validate", slice(2))).mean()
        assert value.item() == pytest.approx(expected.item(), rel=1e-4)


@pytest.mark.parametrize(
    ("components", "certify", "cause"),
    [(4, True, "holds only 2"), (2, True, "measured error"), (2, False, "measured error")],
)
def test_too_small_a_sketch_warns_once_naming_size(components, certify, cause):
    x, y = torch.randn(2, 960, 300)
    loader = DataLoader(TensorDataset(*make_data(960), x, y), batch_size=160)
    sketch = ts.CooccurringDirections(2, certify=certify, buffer_rows=16)
    callback = SketchCallback(Batch(3), Batch(4), sketch=sketch, heads="pls", components=components)
    (message,) = callback_warnings(
        lambda: make_trainer(callback, max_epochs=2).fit(Towers(), loader)
    )
    assert cause in message
    assert "Raise `size`" in message
    head, exact = callback.heads["pls"], torch.cat([x, y], dim=1).T.cov()[:300, 300:]
    assert len(head.singular_values) == 2
    u, values, v = head.x.weight, head.singular_values[:, None], head.y.weight
    residuals = torch.cat([u @ exact - values * v, v @ exact.T - values * u], dim=1) / values
    assert (residuals.norm(dim=1) / 2**0.5).max() > 0.25


def test_a_large_enough_sketch_does_not_warn():
    callback = SketchCallback(Batch(0), sketch=ts.FrequentDirections(5), heads="pca", components=2)
    assert not callback_warnings(lambda: make_trainer(callback).fit(Towers(), make_loader()))
    assert callback.sketch.covariance().error_bound > 0


def test_a_sketch_with_no_certificate_gives_heads_scores_metrics_and_plots():
    sketch = ts.MomentSketch(5, exact_up_to=0, buffer_rows=16, certify=False)
    options = {"heads": ("pca", "pls"), "metrics": "top_eigenvalues", "plots": "spectrum"}
    callback = SketchCallback(Batch(0), Batch(1), sketch=sketch, components=2, **options)
    trainer = make_trainer(callback, logger=(logger := TensorBoardLogger(".")))
    assert not callback_warnings(lambda: trainer.fit(Towers(), make_loader(), make_loader(seed=1)))
    assert callback.sketch.covariance().error_bound is None
    assert (callback.heads["pca"].errors < 0.05).all()

    a, b, _ = make_data()
    values, head = torch.linalg.eigvalsh(a.T.cov()), ts.pls(ts.MomentSketch().update(a, b), 2)
    expected = {
        "sketch/top_eigenvalues_0": values[-1].item(),
        "sketch/top_eigenvalues_1": values[-2].item(),
        "sketch/val_pls_correlation": head.score(*make_data(seed=1)[:2]).mean().item(),
    }
    assert logged(trainer) == pytest.approx(expected, rel=0.01)
    assert tensorboard_events(logger).Tags()["images"] == ["sketch/spectrum"]


@pytest.mark.parametrize("cls", [SketchCallback, TrackerCallback])
def test_the_bound_of_a_sketch_with_no_certificate_fails_at_the_first_step(cls):
    sketch, model = ts.FrequentDirections(2, certify=False), Towers()
    with pytest.raises(ValueError, match="certify=False"):
        make_trainer(cls("left", sketch=sketch, metrics="relative_error_bound")).fit(
            model, make_loader()
        )
    assert len(model.seen["train"]) == 1


def test_a_head_is_cut_down_to_the_rank_of_the_data():
    callback = SketchCallback(Batch(0), Batch(2, one_hot=3), heads="pls")
    (message,) = callback_warnings(lambda: make_trainer(callback).fit(Towers(), make_loader()))
    assert "fewer than `components`" in message
    assert len(callback.heads["pls"].singular_values) == 2  # three centred indicators


def test_collapsed_features_do_not_end_the_run():
    callback = SketchCallback(
        lambda module, batch, outputs: torch.ones(16, 5),
        "right",
        heads=("cca", "pca"),
        metrics="effective_rank",
        components=2,
        refine=True,
    )
    trainer = make_trainer(callback, max_epochs=3)
    messages = callback_warnings(lambda: trainer.fit(Towers(), make_loader(), make_loader(32, 1)))
    assert len(messages) == 2
    assert callback.heads == {}
    assert logged(trainer) == {"sketch/effective_rank": 0}


def test_a_sketch_without_a_needed_block_fails_at_the_first_step():
    model = Towers()
    callback = SketchCallback("left", "right", sketch=ts.CooccurringDirections(4), heads="cca")
    with pytest.raises(ValueError, match="MomentSketch"):
        make_trainer(callback).fit(model, make_loader())
    assert len(model.seen["train"]) == 1


def test_tensorboard_gets_each_scalar_and_picture_once_an_epoch():
    logger = TensorBoardLogger(".")
    callback = SketchCallback(
        "left",
        "right",
        heads="cca",
        components=3,
        metrics="stable_rank",
        plots=("spectrum", "correlations", "scores"),
    )
    trainer = make_trainer(callback, max_epochs=2, logger=logger, log_every_n_steps=1)
    trainer.fit(Towers(), make_loader(), make_loader(32, seed=1))

    found = tensorboard_events(logger)
    for tag in ("sketch/stable_rank", "sketch/val_cca_correlation"):
        assert len(found.Scalars(tag)) == 2
        assert found.Scalars(tag)[-1].value == pytest.approx(logged(trainer)[tag])
    tags = {"sketch/spectrum", "sketch/correlations", "sketch/cca_scores"}
    assert set(found.Tags()["images"]) == tags
    for tag in tags:
        first, second = (imread(io.BytesIO(one.encoded_image_string)) for one in found.Images(tag))
        assert (first != second).any()


def test_prediction_logs_straight_to_the_logger():
    logger, model = TensorBoardLogger("."), Towers()
    callback = SketchCallback("left", metrics="total_variance", stage="predict")
    make_trainer(callback, logger=logger).predict(model, make_loader())
    (event,) = tensorboard_events(logger).Scalars("sketch/total_variance")
    assert event.value == pytest.approx(model.rows("predict")[0].var(0).sum().item(), rel=1e-5)


def test_a_logger_with_log_image_gets_rgb_arrays():
    class Gallery(CSVLogger):
        def log_image(self, key, images, step):
            received.append((key, images[0].shape[2], step))

    received = []
    callback = SketchCallback("left", plots="spectrum")
    make_trainer(callback, logger=Gallery("."), log_every_n_steps=1).fit(Towers(), make_loader())
    assert received == [("sketch/spectrum", 3, 6)]


def test_plots_without_a_logger_for_them_warn_once():
    trainer = make_trainer(
        SketchCallback("left", plots="spectrum"), logger=CSVLogger("."), max_epochs=2
    )
    (message,) = callback_warnings(lambda: trainer.fit(Towers(), make_loader()))
    assert "logger of images" in message


class WeightedCCA:
    def __call__(self, sketch):
        return ts.cca(sketch, k=None, ridge="auto").weighted()


CONFIG = """
trainer:
  max_epochs: 1
  callbacks:
    - class_path: torchsketch.lightning.SketchCallback
      init_args:
        x: left
        y:
          class_path: torchsketch.lightning.Output
          init_args: {key: y}
        heads: [cca, pls]
        components: 2
        metrics: {rank: effective_rank}
    - class_path: torchsketch.lightning.SketchCallback
      init_args:
        name: probe
        x:
          class_path: torchsketch.lightning.Layer
          init_args: {name: left.0, reduce: flatten}
        y:
          class_path: torchsketch.lightning.Batch
          init_args: {key: 2, one_hot: 3}
        sketch:
          class_path: torchsketch.MomentSketch
          init_args: {size: 4, exact_up_to: 0}
        heads: [linear_probe]
    - class_path: torchsketch.lightning.SketchCallback
      init_args:
        name: search
        x: left
        y: right
        heads:
          cca: {class_path: tests.lightning.test_logging.WeightedCCA}
        scores:
          recall:
            class_path: torchsketch.torchmetrics.PairRecall
            init_args: {k: 5, reverse: true}
        score_loaders: {validate: [0], test: 1}
"""


@pytest.mark.filterwarnings("error:size is for")
def test_a_yaml_file_builds_the_callback_and_so_does_the_config_it_saves(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train"])
    Path("given.yaml").write_text(CONFIG)
    for config in ("given.yaml", "config.yaml"):
        cli = LightningCLI(
            Towers,
            run=False,
            args=["--config", config],
            trainer_defaults=QUIET,
            seed_everything_default=False,
            save_config_kwargs={"overwrite": True},
        )
        cli.trainer.fit(cli.model, make_loader(), make_loader(32, seed=1))
        paired, probe = cli.trainer.callbacks[:2]
        assert_holds(paired.sketch, *cli.model.rows())
        assert probe.sketch.size == 4
        assert {"sketch/rank", "probe/val_linear_probe_accuracy"} <= logged(cli.trainer).keys()
        assert logged(cli.trainer)["search/val_cca_recall"] > 5 / 32
    assert "._" not in Path("config.yaml").read_text()  # no private module path is written down
