"""The callback on real gloo processes. The runs themselves are in ranks.py."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.metrics import average_precision_score, top_k_accuracy_score

import torchsketch as ts
from tests.kinds import assert_same_state
from tests.lightning.helpers import (
    Resumable,
    Towers,
    assert_holds,
    dense_recall,
    make_data,
    make_loader,
    make_trainer,
    pearson,
)
from tests.lightning.processes import run_python
from tests.lightning.ranks import (
    EVALUATED,
    RANKS,
    RETRIEVED,
    SHARDS_ON_CPU,
    TIMES_VALIDATION,
    Drifting,
    Retrieving,
    drift_callbacks,
    drifting_rows,
    retrieval_callback,
    shard,
    shard_loader,
    weighted_cca,
)
from tests.monitors import dense
from torchsketch.lightning import SketchCallback


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    model = Towers()
    trainer = make_trainer(SketchCallback("left", "right", window="all"))
    trainer.fit(model, make_loader())
    trainer.save_checkpoint(folder / "single.ckpt")
    torch.save({"seen": model.seen}, folder / "single.pt")
    saver = ModelCheckpoint(folder / "alone", "{step}", every_n_train_steps=50, save_top_k=-1)
    make_trainer(*drift_callbacks(), saver, enable_checkpointing=True).fit(Drifting())
    run_python("-m", "tests.lightning.ranks", "ddp", cwd=folder)
    return folder


def load(folder, scenario):
    return [torch.load(folder / f"{scenario}-{rank}.pt") for rank in range(RANKS)]


def steps_of(results, stage="train", steps=slice(None)):
    return [step for result in results for step in result["seen"][stage][steps]]


def concatenate(steps):
    return tuple(torch.cat(view).double() for view in zip(*steps, strict=True))


def common_sketch(results, key="sketch"):
    """The sketch that every rank ended with, bit for bit."""
    first, *others = (ts.from_state_dict(result[key]) for result in results)
    for other in others:
        assert torch.equal(other.covariance().to_dense(), first.covariance().to_dense())
    return first


def test_ranks_with_different_means_and_counts_give_the_pooled_answer(folder):
    results = load(folder, "pooling")
    x, y = concatenate(steps_of(results, steps=slice(-4, None)))
    sketch = common_sketch(results, "paired")
    assert_holds(sketch, x, y)

    head, (held_x, held_y) = (
        ts.cca(sketch, 2, ridge="auto"),
        concatenate(steps_of(results, "validate", slice(-1, None))),
    )
    correlation = pearson(head.x(held_x), head.y(held_y)).mean().item()
    for logged in (result["logged"] for result in results):
        assert logged["sketch/total_variance"] == pytest.approx(x.var(0).sum().item(), rel=1e-5)
        assert logged["sketch/val_cca_correlation"] == pytest.approx(correlation, abs=1e-5)


@pytest.mark.parametrize("run", ["unbroken", "resumed", "widened"])
def test_a_drift_is_left_out_after_a_resume_on_any_number_of_ranks(folder, run):
    rows = drifting_rows()
    held = [view[9600:] for view in rows]
    best = ts.cca(ts.MomentSketch().update(*held), 1).score(*held)
    assert ts.cca(ts.MomentSketch().update(*rows), 1).score(*held) < best - 0.2
    for head in map(ts.from_state_dict, load(folder, f"drift-{run}")[0]["heads"]):
        assert head.score(*held) > best - 0.01
        assert head.correlations < best + 0.01


@pytest.mark.parametrize("run", ["evaluated", "evaluated-again"])
def test_heads_of_a_fit_loader_are_fitted_and_scored_over_uneven_ranks(folder, run):
    results, model = load(folder, run), Towers().eval()
    model.load_state_dict(results[0]["weights"])
    shards = ([shard(r, seed, n[r]) for r in range(RANKS)] for seed, n in EVALUATED.items())
    fitted, held = ([torch.cat(one) for one in zip(*own, strict=True)] for own in shards)
    layers = {"left.1": (model.left[:2], 0), "right": (model.right, 1)}
    for name, (layer, view) in layers.items():
        x, held_x = (layer(rows[view]).detach() for rows in (fitted, held))
        sketch = ts.MomentSketch().update(x, torch.eye(3)[fitted[2]])
        predicted = ts.linear_probe(sketch)(held_x)
        logistic = ts.from_state_dict(results[0]["heads"][f"{name}/logistic_probe"])
        expected = {
            "rankme": dense.rankme(x.double()),
            "val_linear_probe_top2": top_k_accuracy_score(held[2], predicted),
            "val_linear_probe_map": average_precision_score(torch.eye(3)[held[2]], predicted),
            "val_logistic_probe_top2": top_k_accuracy_score(held[2], logistic(held_x)),
        }
        for result in results:
            found = {key: result["logged"][f"sketch/{name}/{key}"].item() for key in expected}
            assert found == pytest.approx(expected, rel=1e-3)
            assert_same_state(result["heads"], results[0]["heads"])


@pytest.mark.parametrize("split", ["padded", "uneven", "idle"])
def test_recall_and_the_other_scores_are_those_of_one_process(folder, split):
    trainer = make_trainer(retrieval_callback(2), retrieval_callback(0))
    trainer.validate(Retrieving(), verbose=False)
    expected = trainer.callback_metrics
    assert 0.2 < expected["set0/val_cca_to_y"] < 0.9
    results = load(folder, f"retrieval-{split}")
    for rank, result in enumerate(results):
        assert result["counts"] == [151, 200]
        if (split, rank) != ("idle", 1):  # Lightning keeps no values on a rank that skips the loop
            torch.testing.assert_close(result["logged"], expected, rtol=0, atol=1e-5)


def test_ranks_that_all_score_the_same_rows_do_not_divide_the_recall(folder):
    head = weighted_cca(ts.MomentSketch().update(*(v.repeat(RANKS, 1) for v in RETRIEVED[0][:2])))
    expected = dense_recall(head.x(RETRIEVED[1][0]), head.y(RETRIEVED[1][1]), 3)
    for result in load(folder, "retrieval-unsplit"):
        assert result["logged"]["set0/val_cca_to_y"] == pytest.approx(expected)


@pytest.mark.parametrize("split", ["unsplit", "uneven", "idle"])
def test_pair_recall_on_its_own_searches_the_rows_of_all_ranks(folder, split):
    expected = dense_recall(RETRIEVED[1][0][:, :6], RETRIEVED[1][1], 3)
    assert expected > 0
    for result in load(folder, f"retrieval-{split}"):
        assert result["own"] == pytest.approx(expected)


@pytest.mark.skipif(not TIMES_VALIDATION, reason="val_check_interval takes no time yet")
@pytest.mark.parametrize("callback", range(3))
def test_validation_by_the_clock_is_refused_before_the_first_step(folder, callback):
    for result in load(folder, f"timed{callback}"):
        assert "val_check_interval is a time" in result["error"]
        assert not result["seen"]["train"]


def test_layers_are_compared_over_all_ranks(folder):
    results = load(folder, "pooling")
    x, y = concatenate(steps_of(results, steps=slice(-4, None)))
    for result in results:
        assert_same_state(result["layers"], results[0]["layers"])
        rank = result["logged"]["similarity/effective_rank/left"].item()
        assert rank == pytest.approx(dense.rankme(dense.centred(x)), rel=1e-4)
    found = ts.from_state_dict(results[0]["layers"]).cka()[0, 1].item()
    assert found == pytest.approx(dense.cka(x, y), abs=1e-5)


def test_the_default_progress_bar_starts_no_collective_and_monitors_work(folder):
    results = load(folder, "defaults")
    x, _ = concatenate(steps_of(results))
    for result in results:
        assert result["counted"] == [96]  # the monitor stops the run after one epoch
        torch.testing.assert_close(
            result["logged"]["sketch/total_variance"], x.var(0).sum().float()
        )
    assert_holds(SketchCallback.load_sketch(folder / "by-hand.ckpt"), x)


def test_the_merge_holds_the_other_ranks_rows_if_one_rank_has_none(folder):
    assert_holds(
        common_sketch(load(folder, "pooling"), "partly"), torch.cat([shard(0)[0], shard(2)[0]])
    )


def test_ddp_training_is_bit_identical_with_and_without_callbacks(folder):
    watched, plain = load(folder, "pooling")[0], load(folder, "unwatched")[0]
    torch.testing.assert_close(watched["weights"], plain["weights"], rtol=0, atol=0)


def test_refinement_reaches_the_exact_head_of_all_ranks(folder):
    a, b = concatenate([shard(rank)[:2] for rank in range(RANKS)])
    left, values, _ = torch.linalg.svd(torch.cov(torch.cat([a, b], dim=1).T)[:7, 7:])
    for result in load(folder, "pooling"):
        head = ts.from_state_dict(result["head"])
        assert head.singular_values.item() == pytest.approx(values[0].item(), rel=1e-5)
        assert (head.x.weight.double() @ left[:, 0]).abs().item() == pytest.approx(1, abs=1e-5)


def test_an_online_head_is_learned_from_all_ranks(folder):
    first, *others = (result["head"] for result in load(folder, "learning"))
    for other in others:
        assert_same_state(other, first)
    rows = make_data(1800)[:2]
    exact = ts.linear_probe(ts.MomentSketch().update(*rows))
    assert ts.from_state_dict(first).score(*rows) > exact.score(*rows) - 0.01
    torch.testing.assert_close(first["x_mean"], rows[0].mean(0))


def test_a_checkpoint_holds_all_ranks_and_saving_it_disturbs_none(folder):
    results = load(folder, "unbroken")
    saved = SketchCallback.load_sketch(folder / "saved/step=2.ckpt")
    assert_holds(saved, *concatenate(steps_of(results, steps=slice(2))))
    assert_holds(common_sketch(results), *concatenate(steps_of(results)))


def test_a_resume_in_the_middle_of_an_epoch_counts_each_row_once(folder):
    before, after = load(folder, "unbroken"), load(folder, "resumed")
    steps = steps_of(before, steps=slice(2)) + steps_of(after)
    assert len(steps) == 8 * RANKS
    assert_holds(common_sketch(after), *concatenate(steps))


def test_a_resume_on_more_ranks_counts_each_row_once(folder):
    after = load(folder, "widened")
    assert steps_of(after)
    assert_holds(
        common_sketch(after), *concatenate(steps_of([torch.load(folder / "single.pt"), *after]))
    )


def test_a_resume_on_fewer_ranks_counts_each_row_once(folder):
    model, callback = Towers(), SketchCallback("left", "right", window="all")
    model.seen["train"] = steps_of(load(folder, "unbroken"), steps=slice(4))
    trainer = make_trainer(callback, max_epochs=2)
    trainer.fit(model, Resumable(shard_loader(0)), ckpt_path=folder / "saved/step=4.ckpt")
    assert len(model.seen["train"]) == 4 * RANKS + 4
    assert_holds(callback.sketch, *model.rows())


def test_prediction_pools_ranks_with_unequal_numbers_of_batches(folder):
    results = load(folder, "predicting")
    assert_holds(common_sketch(results), *concatenate(steps_of(results, "predict")))


@pytest.mark.parametrize(("bad_step", "steps_run"), [(0, 1), (2, 4)])
def test_a_bad_batch_on_one_rank_is_an_error_on_all(folder, bad_step, steps_run):
    for result in load(folder, f"failing{bad_step}"):
        assert "NaN" in result["error"]
        assert len(result["seen"]["train"]) == steps_run


def test_a_save_on_one_rank_after_an_exception_holds_the_latest_merge(folder):
    first_epoch = steps_of(load(folder, "alone"), steps=slice(4))
    assert_holds(SketchCallback.load_sketch(folder / "alone.ckpt"), *concatenate(first_epoch))


def test_single_device_trainers_ignore_a_process_group(folder):
    for rank, result in enumerate(load(folder, "independent")):
        assert_holds(ts.from_state_dict(result["sketch"]), shard(rank)[0])


@pytest.mark.skipif(not SHARDS_ON_CPU, reason="fully_shard needs CUDA in this torch")
def test_a_fully_sharded_model_gives_the_pooled_sketch_and_saves_it(folder):
    results = load(folder, "fsdp")
    assert_holds(common_sketch(results), *concatenate(steps_of(results)))
    assert_holds(SketchCallback.load_sketch(folder / "sharded"), *concatenate(steps_of(results)))


def test_tensor_parallel_ranks_count_each_row_once_also_after_a_resume(folder):
    before, after = load(folder, "parallel"), load(folder, "parallel-resumed")
    assert_holds(common_sketch(before), *concatenate(steps_of(before[:1])))
    assert_holds(common_sketch(after), *concatenate(steps_of([before[0], after[0]])))
    assert common_sketch(after).n_samples == 2 * 96
    score = (
        ts.pls(common_sketch(before), 1)
        .score(*concatenate(steps_of(before[:1], "validate")))
        .item()
    )
    assert before[1]["logged"]["sketch/val_pls_correlation"] == pytest.approx(score, abs=1e-5)


def test_plain_shards_of_a_layer_are_refused_on_every_rank(folder):
    for result in load(folder, "shards"):
        assert "plain shards" in result["error"]
        assert "use_local_output=False" in result["error"]


@pytest.mark.parametrize("stage", ["validate", "predict"])
def test_a_rank_with_an_empty_loader_still_gets_the_pooled_sketch(folder, stage):
    results = load(folder, f"empty-{stage}")
    x, y = concatenate(steps_of(results, stage))
    assert not results[0]["seen"][stage]
    assert_holds(common_sketch(results), x, y)
    assert results[0]["total_variance"] == pytest.approx(x.var(0).sum().item(), rel=1e-5)


def test_a_fit_in_which_a_rank_skips_validation_is_sketched_and_not_scored(folder):
    results = load(folder, "empty-in-fit")
    assert_holds(common_sketch(results), *concatenate(steps_of(results)))
    (warning,) = results[1]["warned"]
    assert "validation loader is empty on ranks [0]" in warning


@pytest.mark.parametrize("stage", ["train", "validate"])
def test_a_fit_in_which_a_rank_skips_the_sketched_stage_is_refused_at_once(folder, stage):
    for result in load(folder, f"refused-{stage}"):
        assert "loader is empty on ranks [0]" in result["error"]
        assert not result["seen"]["train"]


def test_the_models_own_input_is_not_that_of_ddps_outer_call(folder):
    results = load(folder, "itself")
    b = torch.cat([shard(rank)[1] for rank in range(RANKS)])
    assert_holds(common_sketch(results), b, concatenate(steps_of(results))[0])


def test_the_readmes_example_gives_every_ddp_rank_the_same_head(folder):
    first, *others = (result["head"] for result in load(folder, "readme"))
    assert first["correlations"].min() > 0.5
    for other in others:
        assert_same_state(other, first)


def test_spawned_and_forked_workers_return_the_sketch_and_leave_no_file(tmp_path):
    run_python("-m", "tests.lightning.ranks", "spawn", cwd=tmp_path, TMPDIR=str(tmp_path))
    result = torch.load(tmp_path / "launcher.pt")
    runs = [make_data(seed=seed)[:2] for seed in range(3)]
    assert_holds(ts.from_state_dict(result["spawned"]), *runs[0])
    assert_holds(ts.from_state_dict(result["forked"]), *concatenate(runs))
    values = torch.linalg.svdvals(torch.cov(torch.cat(runs[0], dim=1).T)[:7, 7:])
    torch.testing.assert_close(ts.from_state_dict(result["head"]).singular_values, values[:2])
    assert not list(tmp_path.glob("torchsketch-*"))


def test_layers_are_tracked_over_ranks_with_an_expert_on_one_of_them(folder):
    inputs = [shard(rank)[1] for rank in range(RANKS)]
    for rank, result in enumerate(load(folder, "tracking")):
        for key in ("whole", "resumed", "merged"):
            sketches = ts.from_state_dict(result[key])
            assert_holds(sketches["right"], torch.cat(inputs))
            assert_holds(sketches["expert"], inputs[1])
        logged = result["logged"]["layers/expert/total_variance"]
        assert logged == pytest.approx(float(inputs[1].var(0).sum()), rel=1e-5)
        assert f"rank_{rank}" in result["own"]
        assert "layers" in result["merged"]
        assert_holds(ts.from_state_dict(result["own"])["right"], inputs[rank])


def test_a_torchmetrics_class_counts_each_ranks_rows_once(folder):
    x, y = (torch.cat([shard(rank)[view] for rank in (0, 1)]).double() for view in (0, 1))
    for result in load(folder, "metric"):
        assert result["logged"]["cka"] == pytest.approx(dense.cka(x, y), rel=1e-5)
        rows = 2 * sum(len(shard(rank)[0]) for rank in range(RANKS))
        assert result["rows"] == result["loaded"] == result["sharded"] == rows
