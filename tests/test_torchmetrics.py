"""The torchmetrics classes in one process. lightning/test_distributed.py has them on several."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from matplotlib.figure import Figure
from safetensors.torch import load, save
from scipy.linalg import sqrtm
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torchmetrics import MetricCollection
from torchmetrics.image.fid import FrechetInceptionDistance
from torchmetrics.wrappers import Running

import torchsketch as ts
from tests import streams
from tests.lightning.helpers import Towers, dense_recall, make_loader, make_trainer
from tests.monitors import dense
from tests.simulated_device import DEVICE, SimulatedDevice
from torchsketch.torchmetrics import (
    EffectiveRank,
    FrechetDistance,
    LinearCKA,
    PairRecall,
    SketchMetric,
)

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def count(sketch):
    return sketch.n_samples


def batches(rows=20):
    x, y = streams.correlated(100, (6, 5))
    return x, y, list(zip(x.split(rows), y.split(rows), strict=True))


def test_calling_a_metric_gives_the_batchs_value_and_keeps_every_row():
    x, y, pairs = batches(33)
    metric = LinearCKA()
    *values, last = (metric(*pair) for pair in pairs)
    assert values == pytest.approx([dense.cka(*pair) for pair in pairs[:3]])
    assert last.isnan()  # of one row
    assert metric.compute() == pytest.approx(dense.cka(x, y))
    with pytest.raises(ValueError, match="NaN"):
        metric(x * torch.nan, y)
    assert metric.compute() == pytest.approx(dense.cka(x, y))
    metric.reset()
    metric.update(*pairs[1])
    assert metric.compute() == pytest.approx(values[1])


@pytest.mark.parametrize("methods", ["uuuuu", "fffff", "ufufu", "fuuff"])
def test_a_collection_shares_the_updates_that_are_alike(methods):
    x, y, pairs = batches()
    metrics = {"rank": EffectiveRank(), "y": EffectiveRank(view="y"), "cka": LinearCKA()}
    raw = EffectiveRank(ts.MomentSketch(center=False))
    collection = MetricCollection({**metrics, "rows": SketchMetric(count), "raw": raw})
    for _ in range(2):
        for method, pair in zip(methods, pairs, strict=True):
            (collection.update if method == "u" else collection)(*pair)
        ranks = {"rank": dense.rankme(dense.centred(x)), "y": dense.rankme(dense.centred(y))}
        uncentred = ts.metrics.effective_rank(ts.MomentSketch(center=False).update(x))
        expected = {**ranks, "cka": dense.cka(x, y), "rows": 100, "raw": uncentred}
        assert collection.compute() == pytest.approx(expected)
        assert collection.clone()["rows"].compute() == 100
        collection.reset()
    if "u" in methods:
        assert sorted(map(len, collection.compute_groups.values())) == [1, 4]


def test_a_metric_keeps_its_rows_when_copied_merged_or_saved():
    x, _, _ = batches()
    metric = SketchMetric(count)
    metric.update(x)
    assert metric.state_dict() == {}
    metric.persistent(True)
    torch.save(nn.ModuleDict({"m": metric}).state_dict(), file := io.BytesIO())
    loaded = nn.ModuleDict({"m": SketchMetric(count)})
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (loaded["m"], copy.deepcopy(metric), pickle.loads(pickle.dumps(metric))):
        other.update(x[:7])
        other.merge_state(metric)
        assert (other.compute(), metric.compute()) == (207, 100)
    with pytest.raises(ValueError, match="size is 4"):
        SketchMetric(count, ts.MomentSketch(4)).load_state_dict(metric.state_dict())


def test_a_metric_moves_between_devices_and_is_never_narrowed():
    x, metric = torch.randn(30, 4), SketchMetric(lambda sketch: sketch.variance())
    metric.update(x[:20])
    assert metric.half().to(torch.bfloat16).to(torch.float64).compute().dtype == torch.float64
    with SimulatedDevice():
        metric.to(DEVICE).update(x[20:].to(DEVICE))
        assert metric.compute().device == DEVICE
        metric.to("cpu")
    torch.testing.assert_close(metric.compute(), x.var(0).double(), rtol=1e-5, atol=0)


class Logging(Towers):
    def __init__(self):
        super().__init__()
        self.rank, self.held_out = EffectiveRank(), MetricCollection([LinearCKA(), EffectiveRank()])

    def training_step(self, batch, batch_idx):
        outputs = super().training_step(batch, batch_idx)
        self.rank(outputs["x"])
        self.log("rank", self.rank, on_step=True, on_epoch=True)
        return outputs

    def validation_step(self, batch, batch_idx):
        outputs = super().validation_step(batch, batch_idx)
        self.held_out.update(outputs["x"], outputs["y"])
        self.log_dict(self.held_out)


def test_lightning_logs_a_metric_by_step_and_by_epoch():
    model, trainer = Logging(), make_trainer(max_epochs=2)
    trainer.fit(model, make_loader(), make_loader(seed=1))
    x, y = model.rows("validate", slice(6, None))
    expected = {
        "rank_step": dense.rankme(dense.centred(model.rows(steps=slice(-1, None))[0])),
        "rank_epoch": dense.rankme(dense.centred(model.rows(steps=slice(6, None))[0])),
        "LinearCKA": dense.cka(x, y),
        "EffectiveRank": dense.rankme(dense.centred(x)),
    }
    assert {name: trainer.callback_metrics[name] for name in expected} == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize("keep", [False, True])
def test_the_frechet_distance_equals_that_of_torchmetrics(keep):
    feature = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Flatten(), nn.Linear(64, 24))
    feature.num_features = 24
    settings = {"reset_real_features": not keep}
    both = FrechetDistance(feature, **settings), FrechetInceptionDistance(feature, **settings)
    for scale in (2, 3):
        for real in (True, False) * 3:
            images = torch.rand(40, 3, 6, 6) * (1 if real else scale)
            for metric in both:
                metric.update(images, real=real)
        assert float(both[0].compute()) == pytest.approx(float(both[1].compute()), rel=1e-5)
        for metric in both:
            metric.reset()


def test_distances_with_different_extractors_share_no_sketch():
    collection = MetricCollection({"a": FrechetDistance(), "b": FrechetDistance(lambda x: 2 * x)})
    for real in (True, False):
        collection.update(torch.randn(50, 3) + real, real=real)
    found = collection.compute()
    assert found["b"] == pytest.approx(4 * found["a"])


@pytest.mark.parametrize("view", ["x", "y"])
@pytest.mark.parametrize("width", [5, 300])
def test_the_distance_to_a_saved_mean_and_covariance_matches_scipy(view, width):
    ours, theirs = (streams.randn(900, width) @ streams.randn(width, width) + i for i in (0, 1))
    mean, covariance = theirs.mean(0).numpy(), theirs.T.cov().numpy()
    own = ours.T.cov().numpy()
    expected = np.square(ours.mean(0).numpy() - mean).sum()
    expected += np.trace(own + covariance - 2 * sqrtm(own @ covariance).real)
    sketch = ts.MomentSketch().update(ours if view == "x" else ours[:, :2], ours)
    found = ts.metrics.frechet_distance(sketch, (mean, covariance), view=view)
    assert found == pytest.approx(expected, rel=1e-5)
    for bad in [(mean[1:], covariance), (covariance, mean), (mean,), (mean, np.triu(covariance))]:
        with pytest.raises(ValueError, match=r"Expected a mean|symmetric"):
            ts.metrics.frechet_distance(sketch, bad, view=view)


class Picking(EffectiveRank):
    def __init__(self, key):
        super().__init__()
        self.key = key

    def update(self, batch):
        super().update(batch[self.key])


def test_subclasses_that_pick_their_own_rows_share_no_sketch():
    collection, x = MetricCollection({key: Picking(key) for key in "ab"}), torch.randn(50, 6)
    collection.update({"a": x, "b": x})
    collection.update({"a": x, "b": x * torch.arange(6) ** 2})
    assert collection.compute()["b"] < collection.compute()["a"] - 1


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.numpy, torch.Tensor.to_sparse])
def test_metrics_that_already_hold_different_rows_share_no_sketch(form):
    real, generated = torch.randn(2, 50, 3)
    distances = {name: FrechetDistance(reset_real_features=False) for name in ("near", "far")}
    for shift, metric in zip((0, 10), distances.values(), strict=True):
        metric.update(form(real + shift), real=True)
        metric.reset()
    (collection := MetricCollection(distances)).update(generated, real=False)
    assert collection.compute()["far"] > 100 * collection.compute()["near"]


def test_the_extractor_runs_in_evaluation_mode_and_gets_its_mode_back():
    for mode in (False, True):
        feature = nn.BatchNorm1d(8).train(mode)
        metric = FrechetDistance(feature).train(not mode).train()
        x = torch.randn(100, 8)
        metric.update(x, real=True)
        metric.update(x + 1, real=False)
        assert metric.compute() == pytest.approx(8, rel=1e-3)
        assert (feature.training, feature.num_batches_tracked) == (mode, 0)


def test_a_metric_works_in_a_running_window_and_plots_its_value():
    x, _, pairs = batches()
    running = Running(EffectiveRank(), window=2)
    for rows, _ in pairs:
        running.update(rows)
    assert running.compute() == pytest.approx(dense.rankme(dense.centred(x[60:])))
    (metric := EffectiveRank()).update(x)
    _, axes = metric.plot(ax=Figure().subplots())
    assert axes.lines[0].get_ydata()[0] == pytest.approx(float(metric.compute()))
    with pytest.raises(RuntimeError, match="before the first update"):
        running._apply(torch.clone).compute()


def through_a_sharded_checkpoint(state, fresh, folder):
    dcp.save(state, checkpoint_id=folder)
    dcp.load(fresh, checkpoint_id=folder)
    return fresh


def through_one_saved_in_the_background(state, fresh, folder):
    dcp.async_save(state, checkpoint_id=folder).result()
    dcp_to_torch_save(folder, folder / "whole.pt")
    return torch.load(folder / "whole.pt", weights_only=True)


def through_safetensors(state, fresh, folder):
    return load(save(state))


def through_a_copy(state, fresh, folder):
    return through_a_sharded_checkpoint(copy.deepcopy(state), fresh, folder)


@pytest.mark.filterwarnings("ignore:torch.distributed is:UserWarning")
@pytest.mark.parametrize(
    "route",
    [
        through_a_sharded_checkpoint,
        through_one_saved_in_the_background,
        through_safetensors,
        through_a_copy,
    ],
)
def test_a_fresh_metric_loads_its_rows_beside_the_weights(route, tmp_path):
    x, _, _ = batches()
    used, fresh = (nn.ModuleDict({"net": nn.Linear(2, 2), "m": EffectiveRank()}) for _ in range(2))
    for model in (used, fresh):
        model["m"].persistent(True)
    used["m"].update(x[:60])
    fresh.load_state_dict(route(used.state_dict(), fresh.state_dict(), tmp_path))
    fresh["m"].update(x[60:])
    assert fresh["m"].compute() == pytest.approx(dense.rankme(dense.centred(x)))
    assert torch.equal(fresh["net"].weight, used["net"].weight)


def test_a_truncated_state_is_refused_and_changes_nothing():
    (metric := SketchMetric(count)).update(torch.randn(9, 3))
    metric.persistent(True)
    for end in (0, 10, -30):
        with pytest.raises(ValueError, match="truncated or damaged"):
            metric.load_state_dict({"sketches": metric.state_dict()["sketches"][:end]})
    assert metric.compute() == 9


def test_a_narrow_default_dtype_does_not_round_the_value():
    x = torch.randn(500, 300)
    torch.set_default_dtype(torch.bfloat16)
    try:
        value = EffectiveRank()(x)
    finally:
        torch.set_default_dtype(torch.float32)
    assert value.dtype == torch.float32
    assert value == pytest.approx(dense.rankme(dense.centred(x.double())), rel=1e-4)


def noisy_pairs(n=200):
    x = torch.randn(n, 6)
    return x, (x + 0.6 * torch.randn(n, 6)) * torch.linspace(0.3, 2, 6)


@pytest.mark.parametrize("rows", [1, 32, 200])
def test_recall_is_among_all_rows_for_any_batch_size(rows):
    x, y = noisy_pairs()
    recalls = {"1": PairRecall(), "5": PairRecall(5), "back": PairRecall(reverse=True)}
    collection = MetricCollection(recalls)
    for pair in zip(x.split(rows), y.split(rows), strict=True):
        collection.update(*pair)
    expected = {"1": dense_recall(x, y), "5": dense_recall(x, y, 5), "back": dense_recall(y, x)}
    assert len(set(expected.values())) == 3
    assert collection.compute() == pytest.approx(expected)
    assert len(collection.compute_groups) == 1  # which holds the rows once


def test_calling_recall_gives_the_batchs_value_and_keeps_a_copy_of_every_row():
    x, y = noisy_pairs(41)
    metric, expected = PairRecall(), dense_recall(x, y)
    assert metric(x[:40].requires_grad_(), y[:40].numpy()) == dense_recall(x[:40], y[:40])
    assert metric(x[40:].to_sparse(), y[40:].double()).isnan()  # of one row
    metric.update(x[:0], y[:0])
    x.zero_()
    assert pickle.loads(pickle.dumps(metric)).compute() == pytest.approx(expected)
    assert not metric.compute().requires_grad
    metric.reset()
    metric.update(y[:1, :3], y[:1, :3])
    with pytest.raises(ts.NotEnoughRowsError):
        metric.compute()


def test_recall_keeps_its_rows_when_merged_or_saved():
    x, y = noisy_pairs()
    first, second, loaded = PairRecall(), PairRecall(), PairRecall()
    first.update(x[:50], y[:50])
    second.update(x[50:], y[50:])
    first.merge_state(second)
    first.persistent(True)
    loaded.load_state_dict(first.state_dict())
    loaded.update(x[:0], y[:0])
    assert loaded.compute() == pytest.approx(dense_recall(x, y))


def test_collapsed_rows_have_the_recall_of_chance():
    assert PairRecall(5)(torch.randn(100, 4), torch.ones(100, 4)) == pytest.approx(0.05)


@pytest.mark.parametrize("method", ["update", "forward"])
def test_recall_refuses_a_bad_batch_and_loses_nothing(method):
    x, y = noisy_pairs()
    metric = PairRecall()
    metric.update(x, y)
    for batch, message in [
        ((x, y * torch.nan), "NaN"),
        ((x, y[:, :4]), "one space"),
        ((x[:, :4], y[:, :4]), "width 6"),
        ((x, y[:9]), "one row of y for each"),
        ((x, None), "both views"),
    ]:
        with pytest.raises(ValueError, match=message):
            getattr(metric, method)(*batch)
    assert metric.compute() == pytest.approx(dense_recall(x, y))
    with pytest.raises(ValueError, match="k must be at least 1"):
        PairRecall(0)


def test_recall_stays_on_the_device_of_its_rows():
    x, y = noisy_pairs()
    with SimulatedDevice():
        metric = PairRecall().to(DEVICE)
        metric.update(x.to(DEVICE), y.to(DEVICE))
        assert metric.compute().device.type == DEVICE.type
        assert metric.compute().item() == pytest.approx(dense_recall(x, y))
