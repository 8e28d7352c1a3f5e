"""The online probes on orders, rows and weights that mislead one pass of learning.

The classes are Gaussians with one covariance, so scikit-learn's LDA is nearly the best classifier.
"""

import warnings
from functools import partial

import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from torch.nn.functional import cross_entropy, normalize, one_hot

import torchsketch as ts

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

logistic = partial(ts.OnlineProbe, loss="cross_entropy", ridge="auto", size=16)
PROBES = {
    "logistic": logistic,
    "wide logistic": partial(logistic, exact_up_to=0),
    "ridge": partial(ts.OnlineProbe, ridge="auto", size=16, exact_up_to=0),
}
EACH = pytest.mark.parametrize("probe", PROBES)


def gaussians(n_rows=6000, shares=(1.0,) * 10, width=40, gap=0.5):
    """Rows and labels to fit, and 3,000 new ones."""
    labels = torch.multinomial(torch.as_tensor(shares), n_rows + 3000, replacement=True)
    mix = torch.linalg.qr(torch.randn(width, width)).Q * torch.arange(1, width + 1)[:, None] ** -0.4
    x = (gap * torch.randn(len(shares), width)[labels] + torch.randn(len(labels), width)) @ mix + 1
    return x[:n_rows], labels[:n_rows], (x[n_rows:], labels[n_rows:])


def best(x, labels, new, probe="logistic"):
    model = RidgeClassifier() if probe == "ridge" else LinearDiscriminantAnalysis()
    return model.fit(x.double(), labels).score(*new)


def head_of(probe, x, labels, weight=None):
    return PROBES[probe]().update(x, one_hot(labels), weight=weight).head()


@EACH
@pytest.mark.parametrize("directions", [1, 30])
def test_a_few_huge_rows_cost_under_two_points(probe, directions):
    x, labels, new = gaussians()
    moved = x.clone()
    moved[::200] += 300 * x.norm(dim=1).median() * normalize(torch.randn(directions, 40))
    assert head_of(probe, moved, labels).accuracy(*new) > best(x, labels, new, probe) - 0.02


@EACH
def test_one_late_row_that_is_1000_times_as_long_costs_under_two_points(probe):
    x, labels, new = gaussians()
    expected = best(x, labels, new, probe)
    x[-200] *= 1000
    assert head_of(probe, x, labels).accuracy(*new) > expected - 0.02


@EACH
def test_a_rare_class_that_lies_far_from_the_others_is_learned_though_it_is_clipped(probe):
    x, labels, (new, truth) = gaussians(shares=(50.0, 50, 1))
    far = 100 * normalize(torch.randn(1, 40))
    head = head_of(probe, x + far * (labels == 2)[:, None], labels)
    found = head(new + far * (truth == 2)[:, None]).argmax(1)
    assert torch.equal(found == 2, truth == 2)


def test_clipping_keeps_a_linear_relation():
    x = torch.randn(5000, 30) * torch.randn(5000, 1).exp()
    y = x @ torch.randn(30, 2) + 0.5 * torch.randn(5000, 2) + 7
    head, expected = PROBES["ridge"](ridge=0).update(x, y).head(), Ridge().fit(x, y)
    assert (head.weight - torch.tensor(expected.coef_)).norm() < 0.03 * head.weight.norm()
    assert head.bias.tolist() == pytest.approx(expected.intercept_, abs=0.05)


def test_log_normal_weights_give_the_loss_of_a_converged_fit():
    x, labels, (new, truth) = gaussians(12_000)
    weight = (1.5 * torch.randn(len(x))).exp()
    theirs = LogisticRegression(solver="newton-cg").fit(x.double(), labels, weight)
    expected = cross_entropy(torch.tensor(theirs.decision_function(new.double())), truth)
    assert cross_entropy(head_of("logistic", x, labels, weight)(new), truth) < 1.05 * expected


def test_weights_that_leave_few_rows_get_a_warning_whose_remedy_works():
    x, labels, new = gaussians()
    weight = (2.5 * torch.randn(len(x))).exp()
    with pytest.warns(ts.SketchWarning, match="Clip the weights"):
        head_of("logistic", x, labels, weight)
    head = head_of("logistic", x, labels, weight.clamp_max(weight.quantile(0.9)))
    assert head.accuracy(*new) > best(x, labels, new) - 0.02


def test_a_class_that_comes_last_is_recalled_as_well_as_by_lda():
    x, labels, (new, truth) = gaussians()
    order, late = (labels == 0).int().argsort(stable=True), (new[truth == 0], truth[truth == 0])
    with pytest.warns(ts.SketchWarning, match="Shuffle"):
        head = head_of("logistic", x[order], labels[order])
    assert head.accuracy(*late) > best(x, labels, late) - 0.03


def test_1000_sorted_classes_are_within_a_point_of_lda():
    x, labels, new = gaussians(15_000, (1.0,) * 1000, gap=0.9)
    order = labels.argsort()
    assert head_of("logistic", x[order], labels[order]).accuracy(*new) > best(x, labels, new) - 0.01


def test_a_long_tail_of_classes_is_within_a_point_of_lda():
    x, labels, new = gaussians(shares=torch.arange(1.0, 101) ** -1.2)
    assert head_of("logistic", x, labels).accuracy(*new) > best(x, labels, new) - 0.01


@EACH
@pytest.mark.parametrize("shards", [1, 2])
def test_rows_sorted_or_sharded_by_class_are_within_a_point_of_the_sketchs_head(probe, shards):
    x, labels, new = gaussians()
    y, online = one_hot(labels), PROBES[probe]()
    for rows in labels.argsort().chunk(shards):
        rows = rows if shards == 1 else rows[torch.randperm(len(rows))]
        online.merge(PROBES[probe]().update(x[rows], y[rows]))
    sketch = ts.MomentSketch(16, exact_up_to=2048 if probe == "logistic" else 20).update(x, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        own = ts.linear_probe(sketch, ridge="auto") if probe == "ridge" else ts.lda(sketch)
        assert online.head().accuracy(*new) > own.accuracy(*new) - 0.01
    assert probe == "ridge" or any("Shuffle" in str(one.message) for one in caught)


def test_shards_with_fewer_rows_than_features_are_within_a_point_of_lda():
    x, labels, new = gaussians(1600, width=60)
    online = logistic()
    for rows in torch.arange(len(x)).split(40):
        online.merge(logistic().update(x[rows], one_hot(labels[rows], 10)))
    assert online.head().accuracy(*new) > best(x, labels, new) - 0.01


def test_features_that_drift_give_a_better_head_for_the_last_ones_than_all_rows_moments():
    x, labels, new = gaussians(12_000)
    drifting = (x.roll(1, 1) - 0.3).lerp(x, torch.linspace(0, 2, len(x))[:, None].clamp_max(1))
    assert head_of("logistic", drifting, labels).accuracy(*new) > best(drifting, labels, new)


def test_the_pixels_of_shuffled_images_come_in_runs_and_get_no_warning():
    x, labels, new = gaussians(12_000)
    images = labels.argsort().split(64)
    order = torch.cat([images[index] for index in torch.randperm(len(images))])
    assert head_of("logistic", x[order], labels[order]).accuracy(*new) > best(x, labels, new) - 0.01


@EACH
def test_features_of_scale_1e_minus_18_give_the_same_head(probe):
    x, labels, (new, _) = gaussians(2000)
    found, expected = head_of(probe, 1e-18 * x, labels)(1e-18 * new), head_of(probe, x, labels)(new)
    assert (found - expected).norm() < 0.02 * expected.norm()


@EACH
def test_a_nearly_constant_feature_gets_no_weight(probe):
    x, labels, (new, truth) = gaussians(2000)
    x[:, 0], new[:, 0] = 1e-9 * torch.randn(len(x)), 1e-3 * torch.randn(len(new))
    head = head_of(probe, x, labels)
    assert not head.weight[:, 0].any()
    assert head.accuracy(new, truth) > best(x[:, 1:], labels, (new[:, 1:], truth), probe) - 0.03


def test_with_50_rows_the_logistic_probe_decides_as_lda_does_but_is_less_sure():
    x, labels, (new, truth) = gaussians(50, width=200, gap=0.3)
    ours, own = head_of("logistic", x, labels), ts.lda(ts.MomentSketch().update(x, one_hot(labels)))
    assert ours.accuracy(new, truth) > own.accuracy(new, truth) - 0.01
    assert cross_entropy(ours(new), truth) < torch.tensor(10.0).log()


@pytest.mark.parametrize("loss", ["squared", "cross_entropy", "binary_cross_entropy"])
def test_too_many_features_and_targets_are_refused_at_once(loss):
    rows = torch.eye(2, 100_000)
    with pytest.raises(MemoryError, match="100,000 features to 100,000 targets"):
        ts.OnlineProbe(loss=loss).update(rows, rows)
