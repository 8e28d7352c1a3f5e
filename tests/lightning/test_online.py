"""refine="online" gives what the online heads give in a plain loop."""

from functools import partial

import pytest
from lightning.pytorch.callbacks import ModelCheckpoint

import torchsketch as ts
from tests.kinds import assert_same_state
from tests.lightning.helpers import Resumable, Towers, make_data, make_loader, make_trainer
from torchsketch.lightning import Batch, SketchCallback

SMALL = {"size": 4, "exact_up_to": 0}
HEADS = {"cca": "cca", "probe": partial(ts.linear_probe, ridge=0.1), "pls": "pls"}


def make_callback(**options):
    options = {"sketch": ts.MomentSketch(**SMALL), "refine": "online", **options}
    return SketchCallback(Batch(0), Batch(1), heads=HEADS, components=1, **options)


def loader():
    return Resumable(make_loader(1200, batch_size=200))


@pytest.mark.parametrize(("window", "passes"), [("epoch", 1), ("all", 2)])
def test_the_heads_are_the_online_ones_and_are_scored(window, passes):
    callback, (a, b, _) = make_callback(window=window), make_data(1200)
    trainer = make_trainer(callback, max_epochs=2)
    trainer.fit(Towers(), loader(), make_loader(seed=1))
    a, b = a.repeat(passes, 1), b.repeat(passes, 1)
    assert list(callback.heads) == list(HEADS)
    assert_same_state(
        callback.heads["cca"], ts.OnlineCCA(1, ridge="auto", **SMALL).update(a, b).head()
    )
    probe = ts.OnlineProbe(ridge=0.1, **SMALL).update(a, b).head()
    assert_same_state(callback.heads["probe"], probe)
    assert_same_state(callback.heads["pls"], ts.pls(callback.sketch, 1))
    score = probe.score(*make_data(seed=1)[:2]).item()
    assert trainer.callback_metrics["sketch/val_probe_r2"].item() == pytest.approx(score)


def test_a_resume_in_the_middle_of_an_epoch_ends_with_the_same_heads():
    whole, resumed, offline = make_callback(), make_callback(), make_callback(refine=False)
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=4, save_top_k=-1)
    make_trainer(whole, saver, enable_checkpointing=True).fit(Towers(), loader())
    for callback in (resumed, offline):
        make_trainer(callback).fit(Towers(), loader(), ckpt_path="saved/step=4.ckpt")
    assert_same_state(resumed.heads["cca"], whole.heads["cca"])
    assert_same_state(offline.heads["cca"], ts.cca(offline.sketch, 1, ridge="auto"))


@pytest.mark.parametrize(("step", "learned"), [(2, True), (4, False)])
def test_the_default_resumes_a_checkpoint_that_has_no_online_heads(step, learned):
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=step, save_top_k=-1)
    whole, resumed = make_callback(refine=False), make_callback(refine="auto")
    make_trainer(whole, saver, enable_checkpointing=True).fit(Towers(), loader())
    make_trainer(resumed).fit(Towers(), loader(), ckpt_path=f"saved/step={step}.ckpt")
    assert_same_state(resumed.sketch, whole.sketch)
    assert_same_state(resumed.heads["probe"], whole.heads["probe"])  # a partial stays the sketch's
    rest = ts.OnlineCCA(1, ridge="auto", **SMALL).update(
        *(v[200 * step :] for v in make_data(1200)[:2])
    )
    assert_same_state(resumed.heads["cca"], rest.head() if learned else whole.heads["cca"])


def test_exact_blocks_give_the_sketchs_head_and_train_no_online_one():
    callback = make_callback(sketch=None)
    make_trainer(callback).fit(Towers(), loader())
    assert_same_state(callback.heads["cca"], ts.cca(callback.sketch, 1, ridge="auto"))
    assert [one["stream"] for one in callback.state_dict()["passes"].values()] == [None, None]


def test_refine_online_needs_a_head_that_can_be_learned():
    with pytest.raises(ValueError, match="'cca', 'linear_probe'"):
        SketchCallback("a", "b", heads="pls", refine="online")
    with pytest.raises(TypeError, match="'online'"):
        SketchCallback("a", "b", heads="cca", refine="onlin")


@pytest.mark.parametrize("refine", [False, True, "online"])
def test_a_partial_that_lacks_k_gets_components(refine):
    heads = {
        "cca": partial(ts.cca, ridge=0.1),
        "pca": partial(ts.pca, view="y"),
        "pls": partial(ts.pls, standardize=True),
        "regression": partial(ts.pls_regression, standardize=True),
    }
    metrics = {"top": partial(ts.metrics.top_eigenvalues, view="y")}
    given = {**heads, "own_k": partial(ts.cca, k=1)}
    callback = SketchCallback(
        Batch(0), Batch(1), heads=given, metrics=metrics, components=2, refine=refine
    )
    make_trainer(callback, max_epochs=2).fit(Towers(), make_loader())
    for name, fit in heads.items():
        assert_same_state(callback.heads[name], fit(callback.sketch, 2))
    assert_same_state(callback.heads["own_k"], ts.cca(callback.sketch, 1))
    assert list(callback.metrics.values()) == metrics["top"](callback.sketch, 2).tolist()


def test_a_partial_that_lacks_k_is_cut_down_to_the_rank():
    callback = SketchCallback(Batch(0), Batch(1), heads=partial(ts.cca, ridge=0.1), refine="online")
    with pytest.warns(ts.SketchWarning, match="fewer than `components`"):
        make_trainer(callback).fit(Towers(), make_loader())
    assert_same_state(callback.heads["cca"], ts.cca(callback.sketch, 6, ridge=0.1))
