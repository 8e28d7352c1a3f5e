"""Recall in the callback, and the loaders that it scores on. test_distributed.py has more ranks."""

from datetime import timedelta

import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.nn.functional import normalize
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torchsketch as ts
from tests.lightning.helpers import (
    Idle,
    Towers,
    assert_holds,
    dense_recall,
    logged,
    make_data,
    make_loader,
    make_trainer,
)
from tests.lightning.ranks import TIMES_VALIDATION, weighted_cca
from torchsketch.lightning import Batch, SketchCallback
from torchsketch.torchmetrics import PairRecall

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

CLEAN, HELD = make_data(640, seed=1), make_data(200, seed=2)
LABELS = Batch(2, one_hot=3)


def validate(*callbacks, sets=(CLEAN, HELD), rows=64):
    trainer = make_trainer(*callbacks)
    trainer.validate(Idle(), [DataLoader(TensorDataset(*one), rows) for one in sets], verbose=False)
    return logged(trainer)


def make_callback(heads="cca", y=None, **options):
    options = {"stage": "validate", "fit_loader": 0, "components": 3, **options}
    return SketchCallback(Batch(0), y or Batch(1), heads=heads, **options)


@pytest.mark.parametrize("rows", [7, 32, 1000])
def test_recall_is_among_all_held_out_rows_for_any_batch_size(rows):
    heads = {"cca": weighted_cca, "pls": "pls", "probe": "linear_probe", "pca": "pca"}
    scores = {"to_y": PairRecall(5), "both": (PairRecall(5) + PairRecall(5, reverse=True)) / 2}
    found = validate(callback := make_callback(heads, scores=scores), rows=rows)
    cca, pls, probe, _ = callback.heads.values()
    x, y, _ = HELD
    assert len(cca.correlations) == 6
    pairs = {"cca": (cca.x(x), cca.y(y)), "pls": (pls.x(x), pls.y(y)), "probe": (probe(x), y)}
    for name, (a, b) in pairs.items():
        to_y, to_x = dense_recall(a, b, 5), dense_recall(b, a, 5)
        assert found[f"sketch/val_{name}_to_y"] == pytest.approx(to_y)
        assert found[f"sketch/val_{name}_to_y"] == pytest.approx(
            callback.heads[name].recall(x, y, 5)
        )
        assert found[f"sketch/val_{name}_both"] == pytest.approx((to_y + to_x) / 2)
    assert not scores["to_y"].update_count


def test_recall_leaves_out_masked_rows_and_those_of_earlier_runs():
    callback = SketchCallback(
        "left",
        "right",
        heads={"cca": weighted_cca},
        scores={"recall": PairRecall(5)},
        weight=lambda module, batch, outputs: batch[2] > 0,
    )
    trainer = make_trainer(callback, max_epochs=2)
    trainer.fit(model := Towers(), make_loader(640), DataLoader(TensorDataset(*HELD), 50))
    x, y = (view[HELD[2] > 0].float() for view in model.rows("validate", slice(-4, None)))
    head = callback.heads["cca"]
    expected = dense_recall(head.x(x), head.y(y), 5)
    assert logged(trainer)["sketch/val_cca_recall"] == pytest.approx(expected)


def test_a_y_tower_that_collapses_shows_in_its_own_rank_and_in_the_recall():
    def collapsed(module, batch, outputs):
        return batch[1][:, :2].repeat(1, 3)

    metrics = {"rank_x": "rankme", "rank_y": lambda s: ts.metrics.rankme(s, view="y")}
    options = {"heads": {"cca": weighted_cca}, "scores": {"recall": PairRecall(5)}}
    found = validate(
        make_callback(name="whole", metrics=metrics, **options),
        make_callback(y=collapsed, name="collapsed", metrics=metrics, **options),
    )
    assert found["collapsed/rank_x"] == found["whole/rank_x"]
    assert found["collapsed/rank_y"] < 2.1 < 4 < found["whole/rank_y"]
    assert found["collapsed/val_cca_recall"] < found["whole/val_cca_recall"] / 2


def test_recall_with_no_head_that_retrieves_gets_a_warning():
    with pytest.warns(ts.SketchWarning, match="PairRecall needs a head"):
        validate(make_callback("pca", scores={"recall": PairRecall()}))


def cosines(head, x, y):
    return normalize(head.x(x)) @ normalize(head.y(y)).T


@pytest.mark.parametrize(
    "score",
    [
        ts.CCAHead.recall,
        lambda *given: cosines(*given).argmax(1) == torch.arange(len(given[1])),
        lambda *given: (c := cosines(*given)).diagonal() >= c.amax(1),
        lambda *given: (c := cosines(*given)).gt(c.diagonal()[:, None]).sum(1) < 5,
    ],
    ids=["the head's own", "by argmax", "by the maximum", "by the rank"],
)
@pytest.mark.parametrize("noise", [1e-3, 1])
def test_a_recall_within_each_batch_gets_a_warning_that_names_pair_recall(score, noise):
    sets = [(x, x + noise * torch.randn_like(x)) for x in (CLEAN[0], HELD[0])]
    with pytest.warns(ts.SketchWarning, match=r"torchsketch\.torchmetrics\.PairRecall\(\)"):
        validate(make_callback(scores={"recall": score}), sets=sets)


def test_a_score_of_each_row_alone_gets_no_warning_though_it_is_computed_from_the_batch():
    callback = make_callback(scores={"cosine": lambda *given: cosines(*given).diagonal()})
    found = validate(callback)["sketch/val_cca_cosine"]
    assert found == pytest.approx(cosines(callback.heads["cca"], *HELD[:2]).diagonal().mean())


@pytest.mark.parametrize(("rank", "drop_last", "rows"), [(0, 0, 214), (1, 0, 213), (1, 1, 200)])
def test_only_a_sample_that_pads_the_rank_is_left_out(rank, drop_last, rows):
    sampler = DistributedSampler(clean := TensorDataset(*CLEAN), 3, rank, shuffle=False)
    loader = DataLoader(clean, 50, sampler=sampler, drop_last=bool(drop_last))
    callback = SketchCallback(Batch(0), stage="validate")
    make_trainer(callback).validate(Idle(), loader, verbose=False)
    assert callback.sketch.n_samples == rows
    torch.testing.assert_close(callback.sketch.mean(), CLEAN[0][rank::3][:rows].mean(0))


def test_each_of_two_probes_is_scored_on_its_own_set_alone():
    other = [(x, y, (labels + 1) % 3) for x, y, labels in (CLEAN, HELD)]
    callbacks = [
        make_callback("linear_probe", LABELS, fit_loader=i, score_loaders=[i + 1], name=f"set{i}")
        for i in (0, 2)
    ]
    found = validate(*callbacks, sets=[CLEAN, HELD, *other])
    assert len(found) == 4
    for i, callback, (x, _, labels) in zip((0, 2), callbacks, (HELD, other[1]), strict=True):
        accuracy = (callback.heads["linear_probe"](x).argmax(1) == labels).float().mean()
        assert found[f"set{i}/val_linear_probe_accuracy"] == pytest.approx(accuracy)
        assert accuracy > 0.6


@pytest.mark.parametrize(
    ("chosen", "validated", "tested"),
    [
        (None, [0, 1, 2], [0, 1, 2]),
        ((2, 0), [0, 2], [0, 1, 2]),
        ({"validate": 1, "test": [1, 2]}, [1], [1, 2]),
    ],
)
def test_score_loaders_choose_among_the_loaders_of_each_stage(chosen, validated, tested):
    callback = make_callback("pls", stage="train", fit_loader=None, score_loaders=chosen)
    loaders, trainer = [make_loader(32, seed) for seed in (1, 2, 3)], make_trainer(callback)
    trainer.fit(model := Towers(), make_loader(), loaders)
    found = logged(trainer)
    trainer.test(model, loaders, verbose=False)
    expected = {}
    for stage, numbers in (("val", validated), ("test", tested)):
        for i in numbers:
            name = f"sketch/{stage}_pls_correlation" + f"/loader_{i}" * (len(numbers) > 1)
            expected[name] = callback.heads["pls"].score(*make_data(32, i + 1)[:2]).mean().item()
    assert found | logged(trainer) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"score_loaders": 0}, ValueError, "must come after fit_loader=0"),
        ({"score_loaders": [3, 1], "fit_loader": 2}, ValueError, "must come after fit_loader=2"),
        ({"score_loaders": []}, ValueError, "names no loader"),
        ({"score_loaders": -1}, ValueError, "at least 0"),
        ({"score_loaders": "1"}, TypeError, "must be an integer"),
        ({"score_loaders": [True]}, TypeError, "must be an integer"),
        ({"score_loaders": {"val": 1}}, ValueError, "one of 'validate', 'test'"),
        ({"score_loaders": 1, "heads": ()}, ValueError, "measured on heads"),
        ({"score_loaders": 1, "stage": "test", "fit_loader": None}, ValueError, "a fit_loader"),
    ],
)
def test_bad_score_loaders_are_refused_when_the_callback_is_built(options, error, message):
    with pytest.raises(error, match=message):
        make_callback(**options)


@pytest.mark.parametrize("options", [{}, {"stage": "train", "fit_loader": None}])
def test_score_loaders_that_the_trainer_lacks_are_refused_before_the_first_step(options):
    trainer = make_trainer(make_callback(score_loaders=2, **options), num_sanity_val_steps=0)
    with pytest.raises(ValueError, match=r"2 loader\(s\), so score_loaders=\[2\] is out of range"):
        trainer.fit(model := Towers(), make_loader(), [make_loader(), make_loader()])
    assert not model.seen["train"]


def test_score_loaders_refuse_loaders_that_run_side_by_side():
    callback = make_callback(stage="train", fit_loader=None, score_loaders=0)
    with pytest.raises(ValueError, match="mode='sequential'"):
        make_trainer(callback).fit(Towers(), make_loader(), CombinedLoader([make_loader()] * 2))


@pytest.mark.skipif(not TIMES_VALIDATION, reason="val_check_interval takes no time yet")
def test_one_process_may_validate_by_the_clock():
    callback = make_callback("pls", stage="train", fit_loader=None)
    trainer = make_trainer(callback, val_check_interval=timedelta(microseconds=1))
    trainer.fit(Towers(), make_loader(32), make_loader(32, seed=1))
    assert logged(trainer)["sketch/val_pls_correlation"] > 0


def test_the_tokens_of_a_sample_that_only_pads_a_rank_are_left_out():
    tokens, mask = torch.randn(14, 4, 5), torch.arange(4) < torch.randint(1, 5, (14, 1))
    data = TensorDataset(tokens, mask)
    sampler = DistributedSampler(data, num_replicas=3, rank=2, shuffle=False)  # 2, 5, 8, 11 and 0
    callback = SketchCallback(Batch(0, reduce="tokens", mask=Batch(1)), stage="validate")
    make_trainer(callback).validate(Idle(), DataLoader(data, 3, sampler=sampler), verbose=False)
    assert_holds(callback.sketch, tokens[2::3][mask[2::3]])
