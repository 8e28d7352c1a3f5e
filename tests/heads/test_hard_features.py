"""Heads on nearly constant features, huge rows and few rows, against offline fits."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import RidgeCV

import torchsketch as ts

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

RIDGES = pytest.mark.parametrize("ridge", [1e-3, "auto"])


def with_a_tiny_column(signal):
    """Rows whose last column is 1e-8 of the others, targets from one column, and noisy new rows."""
    x, new = torch.randn(2, 5000, 10)
    y, new_y = (rows[:, [signal]] + 0.1 * torch.randn(5000, 1) for rows in (x, new))
    x[:, -1] *= 1e-8
    new[:, -1] *= 1e-8
    return x, y, new, new_y


@RIDGES
@pytest.mark.parametrize("size", [None, 8])
def test_noise_in_a_nearly_constant_feature_moves_no_head(ridge, size):
    x, y, new, _ = with_a_tiny_column(signal=0)
    x[:, :5] += x[:, :1]
    noisy, classes = new + 1e-4 * torch.randn_like(new), torch.eye(2)[(y[:, 0] > 0).long()]
    sketch = ts.MomentSketch(size, exact_up_to=5).update(x, y)
    joined = ts.MomentSketch().update(torch.cat([x, 1e-9 * y], dim=1))
    for head in (
        ts.linear_probe(sketch, ridge=ridge),
        ts.refine(ts.linear_probe(sketch, ridge=ridge), sketch, [(x, y)]),
        ts.cca(sketch, 1, ridge=ridge).x,
        ts.gaussian(ts.MomentSketch().update(x), ridge=ridge).mahalanobis,
        ts.lda(ts.MomentSketch().update(x, classes), ridge=ridge).x,
        ts.multiview_cca(joined, 1, widths=[10, 1], ridge=ridge).views[0],
        ts.pca(sketch, 3, standardize=True).x,
        ts.pls_regression(sketch, 2, standardize=True),
    ):
        assert (head(noisy) - head(new)).abs().max() < 0.01 * head(new).std()


@RIDGES
def test_a_probe_keeps_its_r2_under_noise_in_a_nearly_constant_feature(ridge):
    x, y, new, new_y = with_a_tiny_column(signal=0)
    head = ts.linear_probe(ts.MomentSketch().update(x, y), ridge=ridge)
    assert head.score(new + 1e-4 * torch.randn_like(new), new_y) > 0.985


@pytest.mark.parametrize(
    "fit",
    [
        ts.linear_probe,
        ts.lda,
        lambda sketch: ts.cca(sketch, 1),
    ],
)
def test_a_tiny_column_that_is_the_signal_gets_a_warning_whose_remedy_works(fit):
    x, y, new, new_y = with_a_tiny_column(signal=-1)
    y, new_y = (torch.eye(2)[(one[:, 0] > 0).long()] for one in (y, new_y))
    with pytest.warns(ts.SketchWarning) as caught:
        fit(ts.MomentSketch().update(x, y))
    assert "x[:, 9], were left out" in str(caught[0].message)
    assert fit(ts.MomentSketch(dtype=torch.float64).update(x, y)).score(new, new_y) > 0.6


@pytest.mark.parametrize(
    "build",
    [partial(ts.OnlineCCA, 1), ts.OnlineProbe, partial(ts.OnlineProbe, loss="cross_entropy")],
    ids=["cca", "ridge", "logistic"],
)
def test_an_online_head_warns_of_a_tiny_column_only_if_it_is_the_signal(build):
    def fitted(signal, dtype=None):
        x, y, new, new_y = with_a_tiny_column(signal)
        y, new_y = (torch.eye(2)[(one[:, 0] > 0).long()] for one in (y, new_y))
        return build(size=8, exact_up_to=0, dtype=dtype).update(x, y).head().score(new, new_y)

    with pytest.warns(ts.SketchWarning, match=r"x\[:, 9\], were left out"):
        assert fitted(signal=-1) < 0.1
    assert min(fitted(signal=0), fitted(-1, torch.float64)) > 0.4


def test_a_target_in_tiny_units_is_still_predicted():
    x = torch.randn(2000, 10)
    y = x[:, :3] * torch.tensor([1, 1, 1e-8])
    head = ts.linear_probe(ts.MomentSketch().update(x, y), ridge="auto", per_target=True)
    assert head.score(x, y, per_target=True).min() > 0.999


def classes_with_huge_rows(directions, length=300):
    """6,000 rows of correlated features, of which one in 200 is moved, and ordinary new rows."""
    labels, mix = torch.arange(9000) % 10, torch.randn(64, 64) / torch.arange(1, 65)[:, None] ** 0.5
    x = 0.5 * torch.randn(10, 64)[labels] + torch.randn(9000, 64) @ mix
    moves = torch.nn.functional.normalize(torch.randn(directions, 64))[
        torch.arange(30) % directions
    ]
    x[:6000:200] += length * x.norm(dim=1).median() * moves
    order = torch.randperm(6000)
    return x[order], torch.eye(10)[labels[order]], x[6000:], labels[6000:]


@pytest.mark.parametrize("directions", [1, 10])
def test_huge_rows_cost_a_classifier_no_more_than_they_cost_scikit_learn(directions):
    x, y, new, labels = classes_with_huge_rows(directions)
    best = LinearDiscriminantAnalysis().fit(x.double(), y.argmax(1)).score(new, labels)
    sketch = ts.MomentSketch().update(x, y)
    probe = ts.linear_probe(sketch, ridge="auto")
    for head in (ts.lda(sketch), probe, ts.refine(probe, sketch, [(x, y)])):
        assert head.accuracy(new, labels) > best - 0.02


@pytest.mark.parametrize("directions", [1, 10])
def test_huge_rows_in_one_view_cost_cca_only_their_own_directions(directions):
    x, y, new, labels = classes_with_huge_rows(directions)
    y, new_y = (one + 0.1 * torch.randn_like(one) for one in (y, torch.eye(10)[labels]))
    usual = x.norm(dim=1) < 100
    others = torch.linalg.svd(x[~usual]).Vh[directions:]
    clean = ts.cca(
        ts.MomentSketch().update(x[usual] @ others.T @ others, y[usual]), 4, ridge="auto"
    )
    best = clean.score(new @ others.T @ others, new_y).mean()
    joined = ts.MomentSketch().update(torch.cat([x, y], dim=1))
    for head in (
        ts.cca(ts.MomentSketch().update(x, y), 4, ridge="auto"),
        ts.multiview_cca(joined, 4, widths=[64, 10], ridge="auto"),
    ):
        assert head.score(new, new_y).mean() > 0.98 * best


@pytest.mark.parametrize(
    ("length", "ridge", "remedy"), [(300, 1e-3, "use ridge='auto'"), (3000, "auto", "float64")]
)
def test_huge_rows_that_swamp_a_ridge_get_a_warning_whose_remedy_works(length, ridge, remedy):
    x, y, new, labels = classes_with_huge_rows(1, length)
    with pytest.warns(ts.SketchWarning, match=f"huge rows.*weight of 0.*{remedy}"):
        ts.lda(ts.MomentSketch().update(x, y), ridge=ridge)
    masked = ts.lda(ts.MomentSketch().update(x, y, weight=x.norm(dim=1) < 100), ridge=ridge)
    wide = ts.lda(ts.MomentSketch(dtype=torch.float64).update(x, y))
    assert wide.accuracy(new, labels) > masked.accuracy(new, labels) - 0.02


@pytest.mark.parametrize("rows_a_class", [1, 2, 5])
def test_a_classifier_of_few_rows_a_class_is_not_shrunk_to_nothing(rows_a_class):
    labels, n = torch.arange(3000) % 100, 100 * rows_a_class
    mix = torch.randn(256, 256) / torch.arange(1, 257)[:, None] ** 0.5
    x = 1.5 * torch.randn(100, 256)[labels] + 2 * torch.randn(3000, 256) @ mix
    sketch = ts.MomentSketch().update(x[:n], torch.eye(100)[labels[:n]])
    auto, fixed = (
        ts.linear_probe(sketch, ridge=r).accuracy(x[n:], labels[n:]) for r in ("auto", 1)
    )
    assert auto > max(fixed - 0.02, 0.2)


def test_uneven_weights_do_not_shrink_a_probe_to_nothing():
    x, weight = torch.randn(6000, 200), (2 * torch.randn(3000)).exp()
    y = x @ torch.randn(200, 3) + 3 * torch.randn(6000, 3)
    sketch = ts.MomentSketch().update(x[:3000], y[:3000], weight=weight)
    with pytest.warns(ts.SketchWarning, match="so uneven.*held-out rows"):
        assert ts.linear_probe(sketch, ridge="auto").score(x[3000:], y[3000:]) > 0.4
    chosen = ts.linear_probe(sketch, ridge=[1e-3, 0.1], validation=[(x[5000:], y[5000:])])
    peer = RidgeCV(np.logspace(-1, 5, 7)).fit(x[:3000], y[:3000], weight)
    assert chosen.score(x[3000:], y[3000:]) > peer.score(x[3000:], y[3000:]) - 0.02


@pytest.mark.parametrize(("rows", "widths"), [(50, (2, 3)), (400, (60, 40))])
def test_automatic_correlations_are_those_of_new_rows(rows, widths):
    shared = torch.randn(5000, 1)
    x, y = (shared + 0.35 * width**0.5 * torch.randn(5000, width) for width in widths)
    sketch = ts.MomentSketch().update(x[:rows], y[:rows])
    joined = ts.MomentSketch().update(torch.cat([x, y], dim=1)[:rows])
    head = ts.cca(sketch, 1, ridge="auto")
    for one in (
        head,
        ts.refine(head, sketch, [(x[:rows], y[:rows])]),
        ts.multiview_cca(joined, 1, widths=widths, ridge="auto"),
    ):
        found = one.score(x[rows:], y[rows:])
        assert (one.correlations - found).abs() < 3 * (1 - found**2) / rows**0.5  # standard errors


def test_cca_of_sparse_codes_warns_of_a_small_ridge():
    hidden = torch.randn(3000, 40) @ torch.randn(40, 160) + torch.randn(3000, 160)
    top = (hidden @ torch.randn(160, 4096)).topk(8)
    codes = torch.zeros(3000, 4096).scatter_(1, top.indices, top.values)
    sketch = ts.MomentSketch().update(codes[:1000], hidden[:1000])
    with pytest.warns(ts.SketchWarning, match="ridge='auto', best in OnlineCCA"):
        small = ts.cca(sketch, 4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the rows are still few
        heads = small, ts.OnlineCCA(4, ridge="auto").update(codes[:1000], hidden[:1000]).head()
    worse, better = (head.score(codes[1000:], hidden[1000:]).mean() for head in heads)
    assert better > worse + 0.05


def test_a_unit_that_barely_fired_does_not_decide_new_rows():
    x, new = torch.randn(2, 200, 20)
    y, new_y = (rows[:, :1] + 0.5 * torch.randn(200, 1) for rows in (x, new))
    x[:, 10:] = 0
    x[range(10), range(10, 20)] = 1e-3
    assert ts.linear_probe(ts.MomentSketch().update(x, y), ridge="auto").score(new, new_y) > 0.7


@pytest.mark.parametrize("rows", [40, 300, 3000])
def test_an_automatic_gaussian_is_about_the_likeliest_on_new_rows(rows):
    x = (torch.randn(8000, 50) * torch.logspace(0, -1.5, 50) @ torch.randn(50, 50)).double()
    sketch, covariance = ts.MomentSketch().update(x[:rows]), x[:rows].T.cov()

    def loss(ridge):
        matrix = covariance + ridge * covariance.diag().diag()
        return -torch.distributions.MultivariateNormal(x[:rows].mean(0), matrix).log_prob(x[rows:])

    best = min(loss(ridge).mean() for ridge in np.logspace(-3, 1, 9))
    assert loss(ts.gaussian(sketch, ridge="auto").ridge).mean() < best + 0.02 * x.shape[1]
