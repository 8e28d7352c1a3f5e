"""Linear discriminant analysis against scikit-learn's, on its digits."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import torchsketch as ts
from tests.lightning.helpers import Towers, make_loader, make_trainer
from torchsketch.lightning import Batch, SketchCallback

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

X, LABELS = map(torch.from_numpy, load_digits(return_X_y=True))


def sketch_of(x, labels, classes=10, weight=None, **settings):
    return ts.MomentSketch(**settings).update(x, torch.eye(classes)[labels], weight=weight)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-2)])
def test_lda_matches_scikit_learn(center, dtype, tolerance):
    theirs = LinearDiscriminantAnalysis("lsqr").fit(X, LABELS)
    head = ts.lda(sketch_of(X.to(dtype), LABELS, center=center), ridge=0)
    np.testing.assert_allclose(head(X).exp(), theirs.predict_proba(X), atol=tolerance)
    np.testing.assert_allclose(head.means, theirs.means_, atol=tolerance)
    assert float(head.score(X, LABELS)) == pytest.approx(theirs.score(X, LABELS))


@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_the_distances_are_those_of_the_pooled_covariance(ridge):
    x = X[:, X.std(0) > 0]
    head = ts.lda(sketch_of(x, LABELS), ridge=ridge)
    means = torch.stack([x[label == LABELS].mean(0) for label in range(10)])
    within = x - means[LABELS]
    pooled = (within.T @ within + ridge * (len(x) - 1) * x.var(0).diag()) / len(x)
    expected = cdist(x[:50], means, "mahalanobis", VI=pooled.inverse())
    np.testing.assert_allclose(head.mahalanobis(x[:50]), expected, rtol=1e-8)
    logits = head.priors.log() - torch.from_numpy(expected).square() / 2
    torch.testing.assert_close(head(x[:50].view(5, 10, -1)), logits.log_softmax(1).view(5, 10, 10))


def test_classes_may_come_late_or_never_and_an_unseen_one_is_far():
    x, labels = X[LABELS < 8].float(), LABELS[LABELS < 8]
    in_order, order = ts.MomentSketch(), labels.argsort()
    for rows in order.split(100):
        in_order.update(x[rows], torch.eye(10)[labels[rows]])
    head, shuffled = ts.lda(in_order, ridge=0.01), ts.lda(sketch_of(x, labels, 8), ridge=0.01)
    torch.testing.assert_close(head(x)[:, :8].exp(), shuffled(x).exp(), atol=1e-3, rtol=0)
    assert head(x)[:, 8:].isneginf().all()
    distances = ts.lda(in_order).mahalanobis(X.float())
    assert distances[:, 8:].isposinf().all()
    known, unseen = (distances.amin(1)[rows] for rows in (LABELS < 8, LABELS >= 8))
    assert (unseen[:, None] > known).float().mean() > 0.85  # the area under the ROC curve
    assert ts.lda(sketch_of(x[labels == 3], labels[labels == 3]))(x).argmax(1).unique() == 3


def test_a_feature_that_separates_the_classes_perfectly_is_kept():
    labels = torch.arange(200) % 2
    x = torch.cat([torch.randn(200, 3), labels[:, None]], dim=1)
    for ridge in (0, "auto"):
        assert ts.lda(sketch_of(x, labels, 2), ridge=ridge).score(x, labels) == 1


def test_a_sketch_is_near_exact_or_warns():
    x = X @ torch.randn(64, 200).double()
    exact, fits = (
        ts.lda(sketch_of(x, LABELS, size=size, exact_up_to=0), ridge=0.01) for size in (None, 64)
    )
    torch.testing.assert_close(fits(x).exp(), exact(x).exp())
    with pytest.warns(ts.SketchWarning, match=r"lda is read from sketched.*MomentSketch\(None"):
        assert ts.lda(sketch_of(x, LABELS, size=12, exact_up_to=0)).score(x, LABELS) > 0.85


def test_an_lda_head_saves_moves_and_is_differentiable():
    head = ts.lda(sketch_of(X[LABELS < 9].float(), LABELS[LABELS < 9]))
    again, x = ts.from_state_dict(head.state_dict()), X[:5].float().requires_grad_()
    assert torch.equal(again(x), head(x))
    assert torch.equal(again.mahalanobis(x), head.mahalanobis(x))
    assert head.to(torch.float64).mahalanobis(x).dtype == torch.float64
    (head(x)[:, 0] + head.mahalanobis(x).amin(1)).sum().backward()
    assert x.grad.isfinite().all()


def test_bad_labels_are_explained():
    for y in (LABELS, torch.rand(len(X), 3).softmax(1), torch.rand(len(X), 3) < 0.3):
        with pytest.raises(ValueError, match="one-hot"):
            ts.lda(ts.MomentSketch().update(X, y))
    with pytest.raises(ts.NotEnoughRowsError, match="more rows than classes"):
        ts.lda(sketch_of(X[:10], LABELS[:10]))
    with pytest.raises(ValueError, match=r"range\(10\)"):
        ts.lda(sketch_of(X, LABELS)).score(X, LABELS + 1)


def test_the_callback_fits_and_scores_lda():
    callback, held_out = (
        SketchCallback(Batch(0), Batch(2, one_hot=3), heads="lda"),
        make_loader(seed=1),
    )
    trainer = make_trainer(callback)
    trainer.fit(Towers(), make_loader(), held_out)
    x, _, labels = held_out.dataset.tensors
    expected = float(callback.heads["lda"].score(x, labels))
    assert trainer.callback_metrics["sketch/val_lda_accuracy"] == pytest.approx(expected)
    assert expected > 0.6


@pytest.mark.parametrize("center", [True, False])
def test_the_projection_is_scikit_learns(center):
    x, labels = X[LABELS < 6], LABELS[LABELS < 6]
    project = ts.from_state_dict(
        ts.lda(sketch_of(x, labels, center=center), ridge=0).state_dict()
    ).x
    theirs = torch.from_numpy(LinearDiscriminantAnalysis().fit_transform(x, labels))
    scores = project(x)
    signs = (scores * theirs).sum(0).sign()
    torch.testing.assert_close(scores, theirs * signs, rtol=5e-3, atol=1e-6)  # of their divisor
    design = torch.cat([scores, torch.ones(len(x), 1)], dim=1)
    torch.testing.assert_close(project.inverse(scores), design @ torch.linalg.lstsq(design, x)[0])


def test_the_projection_leaves_out_directions_that_the_means_do_not_span():
    labels, noise = torch.arange(400) % 4, torch.randn(100, 5).repeat_interleave(4, 0)
    assert len(ts.lda(sketch_of(noise + labels[:, None], labels)).x.weight) == 1


@pytest.mark.parametrize(("n_rows", "n_features"), [(100, 1), (60, 1), (60, 10)])
def test_a_small_distant_class_does_not_inflate_the_automatic_ridge(n_rows, n_features):
    gap = (torch.arange(10) < n_features) * 8 / n_features**0.5
    labels = (torch.arange(n_rows) < n_rows // 10).long()
    head = ts.lda(sketch_of(torch.randn(n_rows, 10) + labels[:, None] * gap, labels, 2))
    for label in (0, 1):
        assert head.accuracy(torch.randn(500, 10) + label * gap, torch.full((500,), label)) > 0.98
