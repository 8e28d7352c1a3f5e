"""What is logged with ``fit_loader`` is what an offline evaluation of the same weights gives."""

import csv

import lightning as L
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from sklearn import metrics as reference
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MeanAbsoluteError, MetricCollection
from torchmetrics.classification import (
    BinaryAccuracy,
    BinaryAUROC,
    MulticlassAccuracy,
    MulticlassROC,
    MultilabelAccuracy,
    MultilabelAveragePrecision,
)

import torchsketch as ts
from tests.kinds import assert_same_state
from tests.lightning.helpers import (
    QUIET,
    Idle,
    Resumable,
    Towers,
    TowersMixin,
    make_data,
    make_loader,
    make_trainer,
    pearson,
)
from tests.monitors import dense
from torchsketch.lightning import Batch, Layer, SimilarityCallback, SketchCallback, TrackerCallback

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

CLEAN, HELD = make_data(640, seed=1), make_data(200, seed=2)
LABELS, EYE = Batch(2, one_hot=3), torch.eye(3)
LAYERS = {"left.0": lambda m: m.left[:1], "left.3": lambda m: m.left}


def loaders(*sets):
    return [DataLoader(TensorDataset(*one), 64) for one in sets or (CLEAN, HELD)]


def make_callback(x="left", y=LABELS, heads="linear_probe", **options):
    return SketchCallback(x, y, heads=heads, **{"stage": "validate", "fit_loader": 0, **options})


def logged_without_prefix(trainer):
    return {name.removeprefix("sketch/"): float(v) for name, v in trainer.callback_metrics.items()}


def run_validation(callback, *sets):
    trainer = make_trainer(callback)
    trainer.validate(model := Towers(), loaders(*sets), verbose=False)
    return logged_without_prefix(trainer), model.eval().requires_grad_(False)


def accuracy(predicted, labels=HELD[2]):
    return (predicted.argmax(1) == labels).double().mean().item()


def fit_offline(layer):
    """The probes, and the features to fit and to score."""
    with torch.no_grad():
        x, held = (layer.eval()(one[0]) for one in (CLEAN, HELD))
    sketch, logistic = ts.MomentSketch(), ts.OnlineProbe(loss="cross_entropy", ridge="auto")
    ridge = ts.linear_probe(sketch.update(x, EYE[CLEAN[2]]), ridge="auto")
    return ridge, logistic.update(x, EYE[CLEAN[2]]).head(), x, held


@pytest.mark.parametrize("package", [L.pytorch, pytorch_lightning], ids=lambda one: one.__name__)
def test_every_layers_scores_are_the_offline_ones_on_the_current_weights(package):
    top2 = {"top2": MulticlassAccuracy(3, top_k=2, average="micro")}
    heads = "linear_probe", "logistic_probe"
    callback = make_callback(list(LAYERS), heads=heads, metrics="rankme", scores=top2)
    model = type("Model", (TowersMixin, package.LightningModule), {})()
    trainer = package.Trainer(callbacks=[callback], max_epochs=2, accelerator="cpu")
    trainer.fit(model, make_loader(), loaders())

    expected = {}
    for layer, part in LAYERS.items():
        *probes, x, held = fit_offline(part(model))
        expected[f"{layer}/rankme"] = dense.rankme(x.double())
        assert callback.sketches[layer].n_samples == len(x)  # so no scored row was fitted on
        for name, probe in zip(heads, probes, strict=True):
            torch.testing.assert_close(callback.heads[f"{layer}/{name}"](held), probe(held))
            prefix = f"{layer}/val_{name}"
            expected[f"{prefix}_accuracy"] = accuracy(probe(held))
            expected[f"{prefix}_r2"] = probe.score(held, EYE[HELD[2]]).item()
            expected[f"{prefix}_top2"] = reference.top_k_accuracy_score(HELD[2], probe(held))
    assert logged_without_prefix(trainer) == pytest.approx(expected, rel=1e-3)
    assert list(callback.metrics) == [f"{layer}/rankme" for layer in LAYERS]
    with pytest.raises(AttributeError, match="sketches"):
        _ = callback.sketch


def test_the_best_checkpoint_holds_the_heads_of_its_score_and_a_resume_goes_on_alike():
    def run(path=None, folder="saved"):
        callback, score = make_callback("left.[03]"), "sketch/left.3/val_linear_probe_r2"
        saver = ModelCheckpoint(folder, "{step}", monitor=score, mode="max", save_top_k=-1)
        stop = EarlyStopping(score, mode="max", patience=9)
        options = {"max_epochs": 2, "val_check_interval": 3, "enable_checkpointing": True}
        trainer, model = make_trainer(callback, saver, stop, **options), Towers()
        model.left[2].p = 0  # a resume does not restore the generator of dropout
        trainer.fit(model, Resumable(make_loader()), loaders(), ckpt_path=path)
        return saver, logged_without_prefix(trainer)

    saver, whole = run()
    assert len(saver.best_k_models) == 4
    (model := Towers()).load_state_dict(torch.load(saver.best_model_path)["state_dict"])
    probe, _, _, held = fit_offline(model.left)
    torch.testing.assert_close(saver.best_model_score, probe.score(held, EYE[HELD[2]]))
    saved = SketchCallback.load_sketch(saver.best_model_path)["left.3"]
    torch.testing.assert_close(ts.linear_probe(saved, ridge="auto")(held), probe(held))
    assert run("saved/step=3.ckpt", "again")[1] == pytest.approx(whole)


def test_only_fit_loader_is_sketched_and_each_later_loader_is_scored_on_its_own():
    callback = make_callback("left", "right", "cca", components=2, metrics="lidar", fit_loader=1)
    found, model = run_validation(
        callback, make_data(9), CLEAN, HELD, other := make_data(50, seed=3)
    )
    sketch = ts.MomentSketch().update(*model(*CLEAN[:2]))
    head, expected = ts.cca(sketch, 2, ridge="auto"), {"lidar": ts.metrics.lidar(sketch)}
    for index, rows in enumerate((HELD, other), 2):
        x, y = model(*rows[:2])
        expected[f"val_cca_correlation/loader_{index}"] = (
            pearson(head.x(x), head.y(y)).mean().item()
        )
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("index", "message"), [(1, "leaves none to score"), (2, "out of range")])
@pytest.mark.parametrize("sanity_steps", [0, 2])
def test_a_bad_fit_loader_is_an_error_before_any_training(index, message, sanity_steps):
    trainer = make_trainer(make_callback(fit_loader=index), num_sanity_val_steps=sanity_steps)
    with pytest.raises(ValueError, match=message):
        trainer.fit(model := Towers(), make_loader(), loaders())
    assert not model.seen["train"]


def test_a_monitor_of_a_score_that_cannot_come_is_an_error_before_any_training():
    stop = EarlyStopping("sketch/val_linear_probe_accuracy")
    with pytest.raises(ValueError, match="fit_loader=0"):
        make_trainer(make_callback(fit_loader=None), stop).fit(
            m := Towers(), make_loader(), loaders(HELD)
        )
    assert not m.seen["train"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"stage": "train"}, ValueError, "stage='validate'"),
        ({"fit_loader": -1}, ValueError, "at least 0"),
        ({"read_every_n_steps": 5}, ValueError, "val_check_interval"),
        ({"scores": [MeanAbsoluteError()]}, TypeError, "dict by name"),
        ({"scores": {"error": MeanAbsoluteError}}, TypeError, "torchmetrics.Metric"),
        ({"scores": {"error": MeanAbsoluteError()}, "heads": ()}, ValueError, "Name one"),
        ({"heads": "logistic_probe", "y": None}, ValueError, "targets as `y`"),
        ({"scores": {"accuracy": MeanAbsoluteError()}}, ValueError, "another name"),
        ({"x": []}, TypeError, "empty selection"),
    ],
)
def test_bad_arguments_for_an_evaluation_are_explained(options, error, message):
    with pytest.raises(error, match=message):
        make_callback(**options)


def test_several_labels_are_scored_as_the_probes_own_predictions_whatever_the_batch():
    def labels(module, batch, outputs):
        return (batch[1][:, :3] > -1).float()

    scores = MetricCollection({"map": MultilabelAveragePrecision(3), "hits": MultilabelAccuracy(3)})
    callback = make_callback(Batch(0), labels, scores=scores)
    trainer = make_trainer(callback)
    trainer.validate(
        Towers(), [*loaders(CLEAN), DataLoader(TensorDataset(*HELD), 2)], verbose=False
    )
    y, predicted = labels(None, HELD, None), callback.heads["linear_probe"](HELD[0])
    inside = ((predicted > 0) & (predicted < 1)).view(100, -1).all(1)
    assert inside.any()
    assert not inside.all()
    found = logged_without_prefix(trainer)
    assert found["val_linear_probe_map"] == pytest.approx(
        reference.average_precision_score(y, predicted)
    )
    assert found["val_linear_probe_hits"] == pytest.approx(
        ((predicted > 0.5) == y).double().mean().item()
    )


@pytest.mark.parametrize("columns", [1, 3])
def test_the_multilabel_probe_is_the_offline_one_and_is_scored_by_its_probabilities(columns):
    def labels(module, batch, outputs):
        return (batch[1][:, :columns] > -1).long()

    hits = MultilabelAccuracy(3) if columns == 3 else BinaryAccuracy()
    callback = make_callback(Batch(0), labels, "multilabel_probe", scores={"hits": hits})
    trainer = make_trainer(callback)  # in short batches, some have only logits from 0 to 1
    trainer.validate(Towers(), [*loaders(CLEAN), DataLoader(TensorDataset(*HELD))], verbose=False)
    online = ts.OnlineProbe(loss="binary_cross_entropy", ridge="auto")
    logits = online.update(CLEAN[0], labels(None, CLEAN, None)).head()(HELD[0])
    torch.testing.assert_close(callback.heads["multilabel_probe"](HELD[0]), logits)
    y = labels(None, HELD, None)
    expected = {
        "val_multilabel_probe_hits": ((logits > 0) == y).double().mean().item(),
        "val_multilabel_probe_r2": reference.r2_score(
            y, logits.sigmoid(), multioutput="variance_weighted"
        ),
    }
    assert logged_without_prefix(trainer) == pytest.approx(expected, abs=1e-4)


def test_the_default_wide_probe_is_no_worse_than_the_sketchs_on_a_few_factors_and_noise():
    factors = torch.randn(6000, 40)
    x = factors / torch.arange(1, 41) @ torch.randn(40, 2100) + 0.4 * torch.randn(6000, 2100)
    rows = x, x[:, :1], factors[:, -4:].argmax(1)
    callback = SketchCallback(Batch(0), Batch(2, one_hot=4), heads="linear_probe", stage="predict")
    make_trainer(callback).predict(Idle(), loaders([one[:4000] for one in rows]))
    heads = callback.heads["linear_probe"], ts.linear_probe(callback.sketch, ridge="auto")
    online, own = (head.accuracy(x[4000:], rows[2][4000:]) for head in heads)
    assert not torch.equal(heads[0].weight, heads[1].weight)
    assert online > own - 0.01 > 0.7


def test_a_function_is_averaged_by_the_weights_and_a_metric_leaves_masked_rows_out():
    def mask(module, batch, outputs):
        return batch[2] > 0

    def worst(head, x, y):
        return (head(x) - y).abs().amax(1)

    scores = {"worst": worst, "error": MeanAbsoluteError()}
    callback = make_callback(Batch(0), Batch(1), scores=scores, weight=mask)
    found, _ = run_validation(callback)
    errors = (callback.heads["linear_probe"](HELD[0]) - HELD[1])[HELD[2] > 0].abs()
    assert found["val_linear_probe_worst"] == pytest.approx(errors.amax(1).mean().item())
    assert found["val_linear_probe_error"] == pytest.approx(errors.mean().item())
    assert not scores["error"].update_count


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda head, x, y: head(x).sum(), "reduction='none'"),
        (BinaryAUROC(), "Use a Multiclass metric"),
        (MulticlassROC(3), "'linear_probe_own'.*got a tuple"),
    ],
)
def test_a_score_that_fails_warns_and_the_others_are_logged(score, message):
    with pytest.warns(ts.SketchWarning, match=message):
        found, _ = run_validation(make_callback(scores={"own": score}))
    assert set(found) == {"val_linear_probe_accuracy", "val_linear_probe_r2"}


def test_a_binary_metric_gets_the_second_of_two_classes():
    sets = [(*rows[:2], (rows[2] == 0).long()) for rows in (CLEAN, HELD)]
    heads = "linear_probe", "logistic_probe", "lda"
    callback = make_callback(Batch(0), Batch(2, one_hot=2), heads, scores={"auc": BinaryAUROC()})
    found, _ = run_validation(callback, *sets)
    for name, head in callback.heads.items():
        expected = reference.roc_auc_score(sets[1][2], head(HELD[0]).diff())
        assert found[f"val_{name}_auc"] == pytest.approx(expected, abs=1e-4)


def test_testing_heads_of_older_weights_gets_a_warning_whose_remedy_works():
    trainer = make_trainer(make_callback(), max_epochs=2, max_steps=8)
    trainer.fit(model := Towers(), make_loader(), loaders())
    trainer.save_checkpoint("late.ckpt")
    with pytest.warns(ts.SketchWarning, match="older weights"):
        make_trainer(make_callback()).test(
            model, loaders(HELD), ckpt_path="late.ckpt", verbose=False
        )
    (fresh,) = trainer.validate(model, loaders(), verbose=False)[1:]
    (tested,) = trainer.test(model, loaders(HELD), verbose=False)
    assert tested["sketch/test_linear_probe_r2"] == fresh["sketch/val_linear_probe_r2"]


def test_a_custom_head_that_is_a_module_is_scored():
    heads = {"own": lambda sketch: ts.linear_probe(sketch).to_linear(), "ours": ts.linear_probe}
    found, _ = run_validation(make_callback(heads=heads))
    assert found["val_own_accuracy"] == found["val_ours_accuracy"] > 0.5
    assert found["val_own_r2"] == pytest.approx(found["val_ours_r2"], rel=1e-4)


def test_class_numbers_get_a_warning_unless_they_are_declared_even_as_floats():
    with pytest.warns(ts.SketchWarning, match="one_hot"):
        run_validation(make_callback(y=Batch(2)))
    with pytest.raises(ValueError, match="class probabilities"):
        run_validation(make_callback(y=Batch(1), heads="logistic_probe"))
    floats = ((*rows[:2], rows[2].float()) for rows in (CLEAN, HELD))
    assert run_validation(make_callback(), *floats)[0] == run_validation(make_callback())[0]


def test_the_default_probe_closes_half_the_gap_to_exact_once_blocks_are_sketched():
    mix = torch.randn(300, 2049) * torch.arange(1, 301)[:, None] ** -1.0

    factors = torch.randn(7000, 300)
    labels = factors[:, 150:153].argmax(1)
    fitted, held = zip(*(one.split(6000) for one in (factors @ mix, factors, labels)), strict=True)

    trainer = make_trainer(
        make_callback(Batch(0)), make_callback(Batch(0), refine=False, name="plain")
    )
    trainer.validate(Idle(), loaders(fitted, held), verbose=False)
    default, plain = (
        logged_without_prefix(trainer)[f"{n}val_linear_probe_accuracy"] for n in ("", "plain/")
    )
    probe = ts.linear_probe(ts.MomentSketch().update(fitted[1], EYE[fitted[2]]))
    exact = accuracy(probe(held[1]), held[2])
    assert exact - plain > 0.05
    assert exact - default < 0.5 * (exact - plain)


class Concatenating(Towers):
    def training_step(self, batch, batch_idx):
        return self.right(torch.cat([batch[1], batch[1].flip(1)])).square().mean()


def test_the_advice_for_concatenated_augmentations_works_in_validation_too():
    def labels(module, batch, outputs):
        return torch.cat([EYE[batch[2]]] * (2 if module.training else 1))

    def fit(y):
        trainer = make_trainer(SketchCallback("right", y, heads="linear_probe"))
        trainer.fit(Concatenating(), make_loader(), make_loader(seed=1))
        return logged_without_prefix(trainer)

    with pytest.raises(ValueError, match=r"\(2 if module.training else 1\).*fit_loader=0"):
        fit(LABELS)
    assert fit(labels)["val_linear_probe_accuracy"] > 0.4


def test_a_layer_that_validation_never_calls_is_named_as_the_first_cause():
    class Partial(Towers):
        def validation_step(self, batch, batch_idx, dataloader_idx=0):
            self.right(batch[1])

    with pytest.warns(ts.SketchWarning, match=r"never call the layer.*forward"):
        make_trainer(SketchCallback("left", LABELS, heads="linear_probe")).fit(
            Partial(), make_loader(), make_loader(seed=1)
        )
    with pytest.warns(ts.SketchWarning, match="no rows of the layer 'left'"):
        make_trainer(callback := make_callback(["left", "right"])).validate(Partial(), loaders())
    assert list(callback.heads) == ["right/linear_probe"]


@pytest.mark.parametrize(
    ("x", "names"),
    [(nn.Linear, ["left.0", "left.3", "right"]), (Layer("rig*"), None), (["right"], ["right"])],
)
def test_a_type_or_a_list_is_a_selection_and_a_pattern_of_one_layer_keeps_the_plain_names(x, names):
    run_validation(callback := make_callback(x))
    expected = ["linear_probe"] if names is None else [f"{one}/linear_probe" for one in names]
    assert list(callback.heads) == expected


def test_states_of_one_layer_and_of_a_selection_do_not_load_into_each_other():
    one, several = make_callback(), make_callback(list(LAYERS))
    for callback in (one, several):
        run_validation(callback)
    for saved, x in ((one, list(LAYERS)), (several, "left")):
        with pytest.raises(ValueError, match="Keep x as it was"):
            make_callback(x).load_state_dict(saved.state_dict())
    (loaded := make_callback(list(LAYERS))).load_state_dict(several.state_dict())
    assert_same_state(loaded.heads["left.0/linear_probe"], several.heads["left.0/linear_probe"])


def test_all_three_callbacks_read_within_an_epoch():
    options, logger = {"read_every_n_steps": 2}, CSVLogger(".")
    callbacks = [
        SketchCallback("right", metrics="effective_rank", **options),
        TrackerCallback("right", metrics="effective_rank", **options),
        SimilarityCallback(["left", "right"], plot=False, **options),
    ]
    make_trainer(*callbacks, **{**QUIET, "logger": logger}).fit(model := Towers(), make_loader(80))
    with open(f"{logger.log_dir}/metrics.csv") as file:
        lines = list(csv.DictReader(file))
    rows = {step: model.rows(steps=slice(step + 1))[1] for step in (1, 3, 4)}
    expected = {step: dense.rankme(dense.centred(one)) for step, one in rows.items()}
    names = (
        "sketch/effective_rank",
        "layers/right/effective_rank",
        "similarity/effective_rank/right",
    )
    for name in names:
        found = {int(line["step"]): float(line[name]) for line in lines if line[name]}
        assert found == pytest.approx(expected, rel=1e-3)
