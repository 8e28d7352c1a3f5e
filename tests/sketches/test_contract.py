"""What every sketch class promises about its numbers."""

import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.kinds import assert_describes, assert_same_state, results


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.thinned(2)
def test_any_batching_is_within_the_bound(kind, center, dtype, device):
    x, y = (view.to(device, dtype) for view in streams.correlated())
    sketch = kind.fit(x, y, batches=streams.random_batches(len(x)), center=center)
    assert_describes(sketch, x, y)
    assert (sketch.dtype, sketch.device.type) == (dtype, device.type)
    assert all(one.isfinite().all() for one in results(sketch))
    for block in sketch.blocks:
        assert (sketch.product(block).error_bound is not None) == kind.certified


@pytest.mark.parametrize("name", streams.STREAMS)
def test_hard_streams_are_within_the_bound(kind, name):
    x, y = (view.float() for view in streams.STREAMS[name]())
    assert_describes(kind.fit(x, y, batches=streams.random_batches(len(x), 90)), x, y)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("half_life", [None, 0.5, 40.0])
@pytest.mark.thinned(2)
def test_weighted_and_forgotten_rows_are_within_the_bound(kind, half_life, center):
    x, y = streams.correlated()
    weight = torch.rand(len(x)).double() * 3
    batches = streams.random_batches(len(x))
    sketch = kind.fit(x, y, weight, batches, half_life=half_life, center=center)
    assert_describes(sketch, x, y, reference.aged(weight, half_life))


def test_weights_mean_what_they_mean_in_torch_cov():
    x, y = streams.correlated()
    weight = torch.rand(len(x)).double()
    estimate = ts.ExactProduct().update(x, y, weight=weight).covariance()
    torch.testing.assert_close(estimate.to_dense(), reference.covariance(x, y, weight))


def test_weighted_and_unweighted_batches_mix(kind):
    x, y = streams.correlated(30)
    weight = torch.cat([torch.ones(3), torch.rand(27)]).double()
    sketch = kind.feed(kind.fit(x[:3], y[:3]), x[3:], y[3:], weight[3:])
    assert_describes(sketch, x, y, weight)


@pytest.mark.parametrize("mask_dtype", [torch.bool, torch.int64, torch.float16])
def test_masked_rows_are_not_read_counted_or_aged(kind, mask_dtype):
    x, y = streams.correlated()
    mask = torch.rand(len(x)) < 0.7
    x[~mask], y[~mask] = torch.nan, torch.inf
    sketch = kind.fit(x, y, mask.to(mask_dtype), half_life=50)
    assert sketch.n_skipped == 0
    weights = reference.aged(torch.ones(int(mask.sum())).double(), 50)
    assert_describes(sketch, x[mask], y[mask], weights)


def test_a_short_last_batch_is_counted(kind):
    x, y = streams.correlated(101)
    assert_describes(kind.fit(x, y, batches=[slice(i, i + 10) for i in range(0, 101, 10)]), x, y)


def test_batches_of_0_1_and_100_000_rows_are_accepted(kind):
    x, y = streams.correlated(100_001, (12, 10))
    size = {"size": 256 if kind.has_blocks else 8} if "size" in kind.settings else {}
    sketch = kind.fit(x, y, batches=[slice(0), slice(1), slice(1, None)], **size)
    assert sketch.n_samples == 100_001
    torch.testing.assert_close(sketch.variance("x"), x.var(0))


def test_rows_may_come_one_at_a_time(kind):
    x, y = streams.correlated(70)
    assert_describes(kind.fit(x, y, batches=[slice(i, i + 1) for i in range(70)]), x, y)


@pytest.mark.parametrize("case", ["low rank", "narrow", "zeros", "constant", "duplicated"])
def test_a_sketch_is_exact_where_the_rank_fits(kind, case):
    x, y = streams.correlated(widths=(4, 3)) if case == "narrow" else streams.low_rank()
    if case == "zeros":
        x, y = 0 * x, 0 * y
    elif case == "constant":
        x[:, 3] = 7.1
    elif case == "duplicated":
        x[:, 3] = x[:, 4]
    x, y = x.float(), y.float()
    sketch = kind.fit(x, y, batches=streams.random_batches(len(x)))
    assert_describes(sketch, x, y)
    if kind.certified:
        assert sketch.product().error_bound <= 1e-5 * x.norm() * (x, y)[kind.views - 1].norm()


def test_a_large_offset_costs_no_precision(kind):
    x, y = (1e4 + view.float() for view in streams.correlated(offset=0.0))
    sketch = kind.fit(x, y, batches=streams.random_batches(len(x)))
    torch.testing.assert_close(sketch.variance("x").double(), x.double().var(0), rtol=1e-5, atol=0)
    if kind.certified and not kind.sparse:
        estimate = sketch.covariance()
        truth = reference.covariance(x, (x, y)[kind.views - 1])
        error = reference.norm(estimate.to_dense() - truth)
        assert error <= estimate.error_bound + 1e-5 * reference.norm(truth)


def test_views_of_opposite_extreme_scales_keep_their_precision(kind):
    x, y = streams.correlated()
    x, y = (x * 1e12).float(), (y * 1e-12).float()
    assert_describes(kind.fit(x, y, batches=streams.random_batches(len(x))), x, y)


def test_a_read_changes_nothing_and_shares_nothing(kind):
    sketch = kind.fit(*streams.correlated(103))
    before = sketch.state_dict()
    for block in sketch.blocks:
        for read in (sketch.product, sketch.second_moment, sketch.covariance):
            assert torch.equal(read(block).to_dense(), read(block).to_dense())
            for factor in read(block).factors:
                factor.fill_(torch.nan)
    first = results(sketch)
    assert_same_state(results(sketch), first)
    for result in first:
        result.fill_(torch.nan)
    sketch.mean("x").zero_()
    sketch.variance("x").zero_()
    assert_same_state(sketch, before)


def test_memory_is_flat_in_rows(kind):
    x, y = streams.correlated(900)
    sketch = kind.fit(x[:90], y[:90])
    early = sketch.nbytes
    assert 0 < kind.feed(sketch, x, y).nbytes <= early * (2 if kind.sparse else 1)


def test_reset_empties_a_sketch_and_a_clone_is_independent(kind):
    x, y = streams.correlated(103)
    sketch = kind.fit(x[:50], y[:50])
    twin = sketch.clone()
    kind.feed(sketch, x[50:], y[50:])
    assert_describes(twin, x[:50], y[:50])
    assert sketch.reset() is sketch
    assert (sketch.n_samples, sketch.nbytes, sketch.dtype) == (0, 0, None)
    assert_same_state(kind.feed(sketch, y, x), kind.fit(y, x))


def test_to_converts_in_place_and_goes_on(kind, device):
    x, y = streams.correlated(203)
    sketch = kind.fit(x[:103].float(), y[:103].float())
    assert sketch.to(torch.float64).dtype == torch.float64
    assert sketch.to(device, dtype=torch.float32) is sketch
    assert_describes(kind.feed(sketch, x[103:], y[103:]), x, y)
    assert {one.device.type for one in results(sketch)} == {device.type}
    with pytest.raises(ValueError, match=r"float32 or torch\.float64"):
        sketch.to(torch.float16)


def test_a_sketch_is_no_module(kind):
    assert isinstance(kind.make(), ts.Sketch)
    assert not isinstance(kind.make(), torch.nn.Module)
