import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.monitors.dense import rankme
from torchsketch import metrics


@pytest.mark.parametrize("center", [True, False])
def test_exact_blocks_give_the_definitions(center):
    views = streams.correlated()
    sketch = ts.MomentSketch(center=center).update(*views)
    x, y = (reference.weighted_rows(view, center=center) for view in views)
    divisor = len(x) - center
    for name, rows in zip("xy", (x, y), strict=True):
        values = torch.linalg.svdvals(rows) ** 2 / divisor
        assert metrics.total_variance(sketch, view=name) == pytest.approx(float(values.sum()))
        torch.testing.assert_close(metrics.top_eigenvalues(sketch, 3, view=name), values[:3])
        assert metrics.stable_rank(sketch, view=name) == pytest.approx(values.sum() / values[0])
        assert metrics.effective_rank(sketch, view=name) == pytest.approx(rankme(rows))

    kernels = x @ x.T, y @ y.T
    alignment = (kernels[0] * kernels[1]).sum() / (kernels[0].norm() * kernels[1].norm())
    assert metrics.linear_cka(sketch) == pytest.approx(float(alignment))

    bases = []
    for rows in (x, y):
        u, s, _ = torch.linalg.svd(rows, full_matrices=False)
        bases.append(u[:, : int((s.square().cumsum(0) / s.square().sum() < 0.99).sum()) + 1])
    expected = torch.linalg.svdvals(bases[0].T @ bases[1]).mean()
    assert metrics.svcca(sketch) == pytest.approx(float(expected))
    assert metrics.relative_error_bound(sketch) == 0


@pytest.mark.parametrize("shrink", ["adaptive", "full", "none"])
def test_a_small_sketch_of_isotropic_rows_is_no_collapse(shrink):
    sketch = ts.FrequentDirections(8, shrink=shrink).update(torch.randn(2000, 64))
    assert 62 < metrics.effective_rank(sketch) <= 64.001
    assert 45 < metrics.stable_rank(sketch) <= 64.001


def test_no_class_reads_isotropic_rows_as_collapse(kind):
    sketch = kind.fit(torch.randn(2000, 64), torch.randn(2000, 64))
    if "xx" in sketch.blocks and not kind.is_randomised:
        assert metrics.effective_rank(sketch) > 60
    assert metrics.total_variance(sketch) == pytest.approx(64, rel=0.02)


@pytest.mark.parametrize("size", [None, 8])
def test_collapse_is_not_hidden_by_float32_rounding(size):
    x = torch.randn(3000, 1) @ torch.randn(1, 500) + 3
    sketch = ts.MomentSketch(size, exact_up_to=0).update(x)
    assert metrics.effective_rank(sketch) == pytest.approx(1, abs=0.01)


def test_sketched_ranks_err_high_and_similarities_stay_close():
    x, y = streams.correlated(2000, (80, 70))
    x = x * torch.logspace(0, -1, 80)
    exact, sketch = (ts.MomentSketch(size, exact_up_to=0).update(x, y) for size in (None, 16))
    for rank in (metrics.stable_rank, metrics.effective_rank):
        assert rank(exact) <= rank(sketch) <= 1.3 * rank(exact)
    assert metrics.linear_cka(sketch) == pytest.approx(metrics.linear_cka(exact), abs=0.01)
    assert metrics.svcca(sketch, variance=0.9) == pytest.approx(
        metrics.svcca(exact, variance=0.9), abs=0.05
    )
    estimate = sketch.covariance()
    relative = estimate.error_bound / reference.norm(estimate.to_dense())
    assert metrics.relative_error_bound(sketch) == pytest.approx(relative)


@pytest.mark.parametrize("size", [None, 2])
def test_constant_features_give_zero(size):
    sketch = ts.MomentSketch(size, exact_up_to=0).update(torch.ones(50, 5), torch.ones(50, 4))
    others = {"top_eigenvalues", "frechet_distance", "subspace_overlap", "lidar", "rankme"}
    for name in set(metrics.__all__) - others:
        assert getattr(metrics, name)(sketch) == 0
    assert metrics.rankme(sketch) == pytest.approx(1)
    assert metrics.top_eigenvalues(sketch, 2).tolist() == [0, 0]


def test_misuse_is_explained():
    x, y = streams.correlated()
    with pytest.raises(ValueError, match="MomentSketch"):
        metrics.linear_cka(ts.CooccurringDirections(4).update(x, y))
    for metric in (metrics.relative_error_bound, metrics.effective_rank, metrics.stable_rank):
        with pytest.raises(ValueError, match="no error bound"):
            metric(ts.CountSketch(4).update(x))
    with pytest.raises(TypeError, match="Expected a sketch, got Tensor"):
        metrics.effective_rank(x)


def test_a_sketched_view_is_wholly_similar_to_itself():
    x = streams.randn(1000, 200) * torch.arange(1, 201) ** -0.5
    assert metrics.svcca(ts.MomentSketch(32, exact_up_to=0).update(x, x)) == pytest.approx(1)
