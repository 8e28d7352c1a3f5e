"""The callback's head "erase" is what a plain loop gives, and is scored on held-out rows."""

import pytest
import torch

import torchsketch as ts
from tests.kinds import assert_same_state
from tests.lightning.helpers import Towers, logged, make_data, make_loader, make_trainer
from torchsketch.lightning import Batch, SketchCallback


def views(n, seed=0):
    x, _, labels = make_data(n, seed)
    return x, torch.eye(3)[labels]


def fit(batch_size=50, **options):
    callback = SketchCallback(Batch(0), Batch(2, one_hot=3), heads="erase", **options)
    trainer = make_trainer(callback)
    trainer.fit(Towers(), make_loader(1200, batch_size=200), make_loader(300, 1, batch_size))
    return callback, logged(trainer)


@pytest.mark.filterwarnings("error::torchsketch.SketchWarning")
@pytest.mark.parametrize("batch_size", [7, 300])
def test_the_eraser_is_scored_on_all_the_held_out_rows(batch_size):
    callback, scores = fit(batch_size)
    head, (x, y) = callback.heads["erase"], views(300, 1)
    assert_same_state(head, ts.erase(callback.sketch))
    kept = 1 - (x - head(x)).square().sum() / (x - x.mean(0)).square().sum()
    assert scores["sketch/val_erase_variance_kept"] == pytest.approx(kept.item(), rel=1e-5)
    assert scores["sketch/val_erase_removed"] == pytest.approx(head.score(x, y).item(), rel=1e-5)
    assert (1 - scores["sketch/val_erase_removed"]) ** 2 < 0.05


@pytest.mark.parametrize("refine", ["auto", "online", True, False])
def test_wide_features_go_through_an_online_probe_unless_refine_is_off(refine):
    small = {"size": 4, "exact_up_to": 5}
    callback, _ = fit(sketch=ts.MomentSketch(**small), refine=refine)
    probe = ts.OnlineProbe(ridge="auto", **small).update(*views(1200)).head() if refine else None
    assert_same_state(callback.heads["erase"], ts.erase(callback.sketch, probe=probe))


def test_a_sketched_cross_block_or_no_concept_is_refused_at_the_start():
    callback = SketchCallback(
        Batch(0), Batch(2, one_hot=3), heads="erase", sketch=ts.MomentSketch(2, exact_up_to=0)
    )
    trainer = make_trainer(callback)
    with pytest.raises(ValueError, match="exact_up_to=5"):
        trainer.fit(Towers(), make_loader())
    assert trainer.global_step <= 1
    with pytest.raises(ValueError, match="'erase' needs"):
        SketchCallback(Batch(0), heads="erase")
