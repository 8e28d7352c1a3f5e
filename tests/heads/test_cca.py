"""The ways in which CCA can mislead."""

import warnings

import pytest
import torch

import torchsketch as ts
from tests import streams


@pytest.mark.parametrize("size", [None, 8, 32])
def test_too_few_rows_warn(size):
    sketch = ts.MomentSketch(size, exact_up_to=0).update(torch.randn(20, 50), torch.randn(20, 50))
    with pytest.warns(ts.SketchWarning, match="Too few rows for CCA: 20") as caught:
        assert ts.cca(sketch, 2).correlations.max() <= 1
    assert caught[0].filename == __file__


def test_forgetting_counts_towards_too_few_rows():
    x, y = streams.correlated(1000)
    with pytest.warns(ts.SketchWarning):
        ts.cca(ts.MomentSketch(half_life=10).update(x, y), 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ts.cca(ts.MomentSketch(half_life=100).update(x, y), 2)


@pytest.mark.parametrize(("dtype", "span"), [(torch.float32, 5), (torch.float64, 12)])
def test_exact_cca_ignores_units_down_to_the_rounding_of_the_median(dtype, span):
    x, y = (view.to(dtype) for view in streams.correlated())
    scaled = x * torch.logspace(-span, span, 30), y * torch.logspace(span + 6, 6 - span, 24)
    heads = [ts.cca(ts.MomentSketch().update(*views), 4) for views in ((x, y), scaled)]
    torch.testing.assert_close(heads[0].correlations, heads[1].correlations)
    torch.testing.assert_close(heads[0].score(x, y), heads[1].score(*scaled))


@pytest.mark.parametrize("shrink", ["adaptive", "full", "none"])
def test_whitening_by_a_sketch_does_not_inflate_correlations(shrink):
    """Many shared factors with falling strength: xy and xx then keep different directions."""
    factors = streams.randn(6000, 100) * torch.arange(1, 101) ** -0.7
    x, y = (
        (factors + 0.3 * streams.randn(6000, 100) * factors.std(0)) @ streams.randn(100, 300)
        + 0.5 * streams.randn(6000, 300)
        for _ in range(2)
    )
    sketches = (ts.MomentSketch(size, exact_up_to=0, shrink=shrink) for size in (32, None))
    ours, exact = (ts.cca(sketch.update(x[:5000], y[:5000]), 4) for sketch in sketches)
    assert (ours.correlations <= exact.correlations).all()
    assert ours.score(x[5000:], y[5000:]).sum() > 0.97 * exact.score(x[5000:], y[5000:]).sum()


@pytest.mark.parametrize("size", [None, 8])
def test_singular_views_need_no_ridge(size):
    x, y = (view.float() for view in streams.low_rank())
    head = ts.cca(ts.MomentSketch(size, exact_up_to=0).update(x, y), 3, ridge=0)
    torch.testing.assert_close(head.correlations, torch.ones(3), rtol=0, atol=1e-4)
    torch.testing.assert_close(head.score(x, y), torch.ones(3))


def test_a_feature_whose_squares_underflow_counts_as_constant():
    """Some of all-MiniLM-L6-v2's are about 1e-33."""
    x = torch.randn(600, 6)
    y = x[:, :4] + torch.randn(600, 4)
    expected = ts.cca(ts.MomentSketch().update(x[:, 1:], y), 2).correlations
    x[:, 0] *= 1e-33
    shards = [ts.MomentSketch().update(*pair) for pair in zip(x.chunk(2), y.chunk(2), strict=True)]
    for sketch in (ts.MomentSketch().update(x, y), shards[0].merge(shards[1])):
        head = ts.cca(sketch, 2)
        torch.testing.assert_close(head.correlations, expected)
        assert not head.x.weight[:, 0].any()
