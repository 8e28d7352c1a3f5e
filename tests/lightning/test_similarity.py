"""SimilarityCallback, and the tail that SketchCallback turns on."""

import copy
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchsketch as ts
from tests.kinds import assert_same_state
from tests.lightning.helpers import Resumable, Towers, make_data, make_loader, make_trainer
from tests.monitors import dense
from torchsketch.lightning import Batch, Layer, Output, SimilarityCallback, SketchCallback


def test_layers_that_patterns_select_get_cka_logged_ranks_and_a_heatmap(tmp_path):
    model, callback = Towers(), SimilarityCallback(["left.[03]", "r*"])
    stop = EarlyStopping("similarity/effective_rank/right", mode="max")
    logger = TensorBoardLogger(tmp_path)
    trainer = make_trainer(callback, stop, logger=logger, max_epochs=2)
    trainer.fit(model, make_loader(), make_loader(seed=1))
    x, y = model.rows(steps=slice(-6, None))
    assert callback.sketch.names == ("left.0", "left.3", "right")
    assert callback.sketch.cka()[1, 2].item() == pytest.approx(dense.cka(x, y), abs=1e-5)
    rank = pytest.approx(dense.rankme(dense.centred(y)), rel=1e-4)
    assert trainer.callback_metrics["similarity/effective_rank/right"].item() == rank
    assert callback.metrics["effective_rank/right"] == rank
    assert len(EventAccumulator(logger.log_dir).Reload().Images("similarity/cka")) == 2

    unwatched = Towers()
    make_trainer(max_epochs=2).fit(unwatched, make_loader(), make_loader(seed=1))
    assert_same_state(dict(unwatched.state_dict()), dict(model.state_dict()))


class TwoModels(Towers):
    def __init__(self):
        super().__init__()
        self.student, self.teacher = (nn.Sequential(nn.Linear(7, 4), nn.Tanh()) for _ in "ab")

    def predict_step(self, batch, batch_idx):
        tokens = batch[0].view(-1, 4, 7)
        return self.student(tokens), self.teacher(tokens)


def test_two_models_are_compared_on_their_unmasked_tokens():
    def real(module, batch, outputs):
        return batch[2].view(-1, 4) > 0

    model = TwoModels()
    callbacks = [
        SimilarityCallback(
            ["student.*", "teacher.*"], reduce="tokens", weight=real, stage="predict"
        ),
        SimilarityCallback(
            {"ours": "student", "theirs": Output(1, reduce="tokens")},
            reduce="tokens",
            mask=real,
            stage="predict",
            name="named",
        ),
    ]
    make_trainer(*callbacks).predict(model, make_loader())
    a, _, labels = make_data()
    with torch.no_grad():
        expected = dense.cka(model.student(a[labels > 0]), model.teacher(a[labels > 0]))
    assert callbacks[0].sketch.cka()[1, 3].item() == pytest.approx(expected, abs=1e-5)
    assert callbacks[1].sketch.cka()[0, 1].item() == pytest.approx(expected, abs=1e-5)


def test_a_similarity_callback_that_resumes_within_an_epoch_ends_with_the_same_sketch():
    whole = SimilarityCallback({"a": Batch(0), "b": Batch(1)})
    resumed = copy.deepcopy(whole)
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=4, save_top_k=-1)
    make_trainer(whole, saver, enable_checkpointing=True).fit(Towers(), Resumable(make_loader()))
    make_trainer(resumed).fit(Towers(), Resumable(make_loader()), ckpt_path="saved/step=4.ckpt")
    assert_same_state(resumed.sketch, whole.sketch)


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ("lft.*", "nearest names.*left"),
        (["left.*", Layer("left.0", of="input")], "named twice"),
        ([Batch(0)], "pass a dict"),
        ([], "must be a name"),
    ],
)
def test_a_bad_selection_of_layers_is_explained_before_training(layers, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_trainer(SimilarityCallback(layers)).fit(Towers(), make_loader())


@pytest.mark.parametrize("metric", ["effective_rank", partial(ts.metrics.effective_rank, view="x")])
def test_a_metric_turns_the_tail_on_and_the_sketch_still_merges(metric):
    def plain():
        return ts.MomentSketch(2, exact_up_to=0)

    callback, a = SketchCallback(Batch(0), sketch=plain(), metrics=metric), make_data()[0]
    make_trainer(callback).fit(Towers(), make_loader())
    assert callback.metrics["effective_rank"] == pytest.approx(dense.rankme(dense.centred(a)))
    assert plain().update(a).merge(callback.sketch).n_samples == 192
    assert callback.sketch.merge(plain().update(a)).n_samples == 192
