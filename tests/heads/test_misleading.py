"""Heads that would mislead are right, or they warn."""

import pytest
import torch

import torchsketch as ts
from tests import streams

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


@pytest.mark.parametrize("ridge", [1e-3, "auto"])
def test_a_probe_of_a_sketched_cross_block_names_a_remedy_that_works(ridge):
    x = torch.randn(3000, 150)
    y = x @ torch.randn(150, 280)
    with pytest.warns(ts.SketchWarning, match=r"of R²\. Use MomentSketch\(None, blocks="):
        head = ts.linear_probe(ts.MomentSketch(16, exact_up_to=200).update(x, y), ridge=ridge)
    assert head.score(x, y) < 0.5
    remedy = ts.MomentSketch(None, blocks=("xx", "xy")).update(x, y)
    assert ts.linear_probe(remedy, ridge=ridge).score(x, y) > 0.999


@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_a_probe_is_silent_if_the_signal_fits_in_the_sketch(noise):
    x = torch.randn(3000, 150)
    y = x[:, :5] @ torch.randn(5, 280) + noise * torch.randn(3000, 280)
    heads = [ts.linear_probe(ts.MomentSketch(s, exact_up_to=200).update(x, y)) for s in (16, None)]
    assert heads[0].score(x, y) > heads[1].score(x, y) - 0.05


@pytest.mark.parametrize("rows", [800, 1000, 4000, 15_000])
@pytest.mark.parametrize("ridge", [1e-3, "auto"])
def test_unrelated_views_warn_of_chance(rows, ridge):
    x, y = torch.randn(2, rows, 384)
    with pytest.warns(ts.SketchWarning, match=r"fitted correlations are too high.*score\(\)"):
        ts.cca(ts.MomentSketch().update(x, y), 2, ridge=ridge)


def test_only_components_beyond_a_real_signal_warn_of_chance():
    x, y = streams.correlated(2000, (200, 200), shared=3, noise=4.0)
    sketch = ts.MomentSketch().update(x, y)
    assert ts.cca(sketch, 3).correlations.min() > 0.75
    with pytest.warns(ts.SketchWarning, match="fewer components"):
        ts.cca(sketch, 4)
    with pytest.warns(ts.SketchWarning, match=r"fitted correlations are too high.*score\(\)"):
        ts.OnlineCCA(4).update(x, y).head()


@pytest.mark.parametrize("size", [8, 32])
@pytest.mark.parametrize("rows", [300, 1000, 4000])
@pytest.mark.parametrize("exact_up_to", [0, 100])
def test_sketched_unrelated_views_report_little_or_warn(size, rows, exact_up_to, recwarn):
    x, y = torch.randn(rows, 384), torch.randn(rows, 100)
    head = ts.cca(ts.MomentSketch(size, exact_up_to=exact_up_to).update(x, y), 1)
    assert head.correlations[0] < 0.3 or "Too few rows" in str(recwarn.pop().message)


def test_a_column_that_is_nearly_zero_does_not_spoil_standardised_heads():
    factors = torch.randn(1600, 3)
    x = factors @ torch.randn(3, 500) + torch.randn(1600, 500)
    y = factors @ torch.randn(3, 4)
    x[:, 0] = 0
    x[7, 0] = 1e-3
    sketches = [ts.MomentSketch(size, exact_up_to=100).update(x, y) for size in (32, None)]
    for read in (
        lambda one: ts.pls_regression(one, 3, standardize=True)(x),
        lambda one: ts.pls(one, 3, standardize=True).predict_y(x),
        lambda one: (head := ts.pca(one, 3, standardize=True)).x.inverse(head.x(x)),
        lambda one: ts.linear_probe(one)(x),
        lambda one: ts.cca(one, 3).predict_y(x),
    ):
        sketched, exact = map(read, sketches)
        assert (sketched - exact).norm() < 0.06 * exact.norm()


@pytest.mark.parametrize("size", [None, 256])
def test_a_gaussian_keeps_its_null_space_under_a_tiny_ridge(size):
    x, new = torch.randn(200, 512), torch.randn(50, 512)

    def truth(ridge):
        matrix, rows = x.double().T.cov(), new.double() - x.double().mean(0)
        solved = torch.linalg.solve(matrix + ridge * matrix.diag().diag(), rows.T)
        return (rows * solved.T).sum(1).sqrt().float()

    sketch = ts.MomentSketch(size, exact_up_to=0).update(x)
    with pytest.warns(ts.SketchWarning, match="singular.*raised to"):
        head = ts.gaussian(sketch, ridge=1e-5)
    assert head.ridge > 1e-5
    torch.testing.assert_close(head.mahalanobis(new), truth(head.ridge), rtol=0.02, atol=0)
    wide = ts.gaussian(ts.MomentSketch(size, exact_up_to=0).update(x.double()), ridge=1e-5)
    torch.testing.assert_close(wide.mahalanobis(new).float(), truth(1e-5), rtol=1e-3, atol=0)


@pytest.mark.parametrize("size", [None, 8])
@pytest.mark.parametrize("ridge", [1e-3, "auto"])
def test_a_row_in_which_a_constant_unit_fires_is_far_away(size, ridge):
    labels = torch.arange(500) % 2
    x = torch.randn(500, 4) @ torch.randn(4, 20) + labels[:, None]
    x[:, 0] = 0
    fired = x[:5].index_fill(1, torch.tensor(0), 1000)
    sketch = ts.MomentSketch(size, exact_up_to=10).update(x, torch.eye(2)[labels])
    classes = ts.lda(sketch, ridge=ridge)
    for head in (ts.gaussian(sketch, ridge=ridge), classes):
        assert head.mahalanobis(fired).min() > 10 * head.mahalanobis(x).max()
    assert torch.equal(classes(fired), classes(x[:5]))
    assert ts.gaussian(sketch, ridge=0).mahalanobis(fired).max() < 10
