"""Held-out scores when the rows or the heads are not as expected."""

import pytest
import torch
from sklearn.metrics import f1_score, jaccard_score
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassF1Score, MulticlassJaccardIndex
from torchmetrics.segmentation import DiceScore, MeanIoU
from torchmetrics.text import Perplexity

import torchsketch as ts
from tests.lightning.helpers import Idle, Towers, logged, make_data, make_loader, make_trainer
from torchsketch.lightning import Batch, SketchCallback


def fit_and_log(callback, validation, **options):
    trainer = make_trainer(callback, **options)
    trainer.fit(Towers(), make_loader(), validation)
    return logged(trainer)


def make_probe(y=None):
    # In steps as short as those of these sparse rows. The kurtosis is measured from their origins.
    sketch = ts.MomentSketch(buffer_rows=64)
    return SketchCallback(Batch(0), y or Batch(2, one_hot=3), heads="linear_probe", sketch=sketch)


def test_a_head_lost_to_collapse_scores_zero():
    def collapsing(module, batch, outputs):
        return batch[0] * (module.current_epoch == 0)

    callback = SketchCallback(collapsing, Batch(1), heads="cca", components=2)
    with pytest.warns(ts.SketchWarning, match="left out"):
        scores = fit_and_log(callback, make_loader(32, seed=1), max_epochs=2)
    assert scores["sketch/val_cca_correlation"] == 0


def test_a_batch_with_a_bad_label_is_left_out_with_a_warning():
    a, b, labels = make_data(32, seed=1)
    expected = fit_and_log(make_probe(), DataLoader(TensorDataset(a[:16], b[:16], labels[:16]), 16))
    labels[20] = -100
    with pytest.warns(ts.SketchWarning, match="label that is no class"):
        assert fit_and_log(make_probe(), DataLoader(TensorDataset(a, b, labels), 16)) == expected


def test_sparse_targets_are_scored():
    def sparse(module, batch, outputs):
        return torch.nn.functional.one_hot(batch[2], 3).to_sparse()

    found, expected = (
        fit_and_log(one, make_loader(32, seed=1)) for one in (make_probe(sparse), make_probe())
    )
    assert len(expected) == 2
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("metric", "remedy"),
    [
        (MeanIoU(3), "MulticlassJaccardIndex for IoU"),
        (MeanIoU(3, input_format="index"), "MulticlassJaccardIndex for IoU"),
        (DiceScore(3), "MulticlassF1Score for Dice"),
        (Perplexity(), r"never whole sequences.*function of \(head, x, y\)"),
    ],
)
def test_a_metric_of_whole_images_or_sequences_gets_a_warning_whose_remedy_works(metric, remedy):
    maps = torch.randn(16, 5, 4, 6)
    labels = (maps + torch.randn_like(maps))[:, :3].argmax(1)
    callback = SketchCallback(
        Batch(0, reduce="pixels"),
        Batch(1, one_hot=3, reduce="pixels"),
        heads="linear_probe",
        scores={"whole": metric, "iou": MulticlassJaccardIndex(3), "dice": MulticlassF1Score(3)},
        stage="validate",
        fit_loader=0,
    )
    loaders = [
        DataLoader(TensorDataset(maps[part], labels[part]), 4) for part in (slice(8), slice(8, 16))
    ]
    with pytest.warns(ts.SketchWarning, match=remedy):
        _, scores = make_trainer(callback).validate(Idle(), loaders, verbose=False)
    predicted = callback.heads["linear_probe"](maps[8:].movedim(1, -1).reshape(-1, 5)).argmax(1)
    for name, reference in (("iou", jaccard_score), ("dice", f1_score)):
        expected = reference(labels[8:].flatten(), predicted, average="macro")
        assert scores[f"sketch/val_linear_probe_{name}"] == pytest.approx(expected)
