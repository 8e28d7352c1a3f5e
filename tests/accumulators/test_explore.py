"""The exploring step of certify=False, against the best matrix of its rank."""

import warnings

import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.monitors import dense

CLASSES = pytest.mark.parametrize("cls", [ts.FrequentDirections, ts.CooccurringDirections])
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def error_and_truth(cls, x, y, size, rows=128, **settings):
    views = (x,) if cls is ts.FrequentDirections else (x, y)
    sketch = cls(size, certify=False, buffer_rows=rows, **settings)
    estimate = sketch.update(*views).covariance()
    assert estimate.error_bound is None
    truth = reference.covariance(x, views[-1])
    return truth - reference.dense(estimate), truth


def with_a_late_direction(x, y):
    late = 2 * streams.randn(len(x), 1) * (torch.arange(len(x)) >= 0.9 * len(x))[:, None]
    return [view + late * streams.randn(200) / 200**0.5 for view in (x, y)]


def with_huge_rows(x, y):
    return [view * torch.where(torch.arange(len(x)) % 500 == 7, 100, 1)[:, None] for view in (x, y)]


def sorted_by_class(x, y):
    labels = torch.arange(len(x)) * 10 // len(x)
    return [view + streams.randn(10, 200)[labels] / 10 for view in (x, y)]


@CLASSES
@pytest.mark.parametrize(
    ("change", "limit"),
    [
        (lambda *views: views, 1.25),
        (with_a_late_direction, 2),
        (with_huge_rows, 2),
        (sorted_by_class, 2),
    ],
    ids=["plain", "late", "huge", "sorted"],
)
def test_the_error_is_near_that_of_the_best_matrix_of_its_rank(cls, change, limit):
    error, truth = error_and_truth(cls, *change(*streams.power_law()), 32, dtype=torch.float32)
    assert reference.norm(error) <= limit * torch.linalg.svdvals(truth)[32]


@DTYPES
@pytest.mark.parametrize("name", streams.STREAMS)
def test_no_variance_is_overestimated(name, dtype):
    x, y = streams.STREAMS[name]()
    error, truth = error_and_truth(ts.FrequentDirections, x, y, 8, 32, dtype=dtype)
    rounding = (1e-5 if dtype == torch.float32 else 1e-12) * truth.trace()
    assert torch.linalg.eigvalsh(error).min() >= -rounding
    assert reference.norm(error) <= 4 * torch.linalg.svdvals(truth)[8] + rounding


@CLASSES
@DTYPES
@pytest.mark.parametrize("rows", [20, 200])
def test_a_rank_that_fits_is_exact_though_its_directions_come_late_and_together(cls, dtype, rows):
    factors = streams.randn(1000, 30) * torch.logspace(0, -2, 30)
    factors[:600, 3:] = 0
    x, y = (factors @ streams.randn(30, width) for width in (90, 70))
    error, truth = error_and_truth(cls, x, y, 32, rows, dtype=dtype)
    # COD's eigenproblem has the squared values, so float64's rounding grows by their range of 1e4.
    in_float64 = 1e-12 if cls is ts.FrequentDirections else 1e-15 * 1e4
    assert reference.norm(error) <= (1e-5 if dtype == torch.float32 else in_float64) * truth.norm()


@CLASSES
@DTYPES
@pytest.mark.parametrize("widths", [(1, 50), (10, 700)])
def test_rows_that_repeat_round_the_same_way_and_are_still_exact(cls, dtype, widths):
    signs = streams.randn(6000, 2).sign()
    x, y = (signs @ streams.randn(2, width) for width in widths)
    error, truth = error_and_truth(cls, x, y, 8, 4096, dtype=dtype)
    assert reference.norm(error) <= (1e-5 if dtype == torch.float32 else 1e-12) * truth.norm()


@pytest.mark.parametrize("scales", [(1e-12, 1e12), (1e12, 1e-12), (1e14, 1e14), (1e-12, 1e-12)])
def test_the_views_units_do_not_matter_in_float32(scales):
    x, y = streams.correlated(600, shared=6, noise=0.01)
    views = x * scales[0], y * scales[1]
    error, truth = error_and_truth(ts.CooccurringDirections, *views, 8, dtype=torch.float32)
    assert reference.norm(error) <= 1e-5 * reference.norm(truth)


def test_weak_shared_directions_survive_strong_ones_that_are_not_shared():
    x, y = streams.correlated(4000, (100, 80), shared=4, noise=0.1)
    y = y + 30 * streams.randn(4000, 6) @ streams.randn(6, 80)
    error, truth = error_and_truth(ts.CooccurringDirections, x, y, 16, dtype=torch.float32)
    assert reference.norm(error) <= 2 * torch.linalg.svdvals(truth)[16]


def test_the_heads_are_as_good_as_a_certified_sketchs():
    x, y = streams.power_law(8000)
    scores = {}
    for certify in (True, False):
        sketch = ts.MomentSketch(32, exact_up_to=0, certify=certify).update(x[:6000], y[:6000])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.SketchWarning)
            heads = ts.cca(sketch, 4), ts.pls(sketch, 4), ts.linear_probe(sketch)
        scores[certify] = [head.score(x[6000:], y[6000:]).mean() for head in heads]
    assert all(ours > theirs - 0.01 for theirs, ours in zip(*scores.values(), strict=True))


def test_the_monitors_are_accurate_or_give_a_range_that_holds_the_truth():
    x, y = streams.power_law()
    sketch = ts.MomentSketch(32, exact_up_to=0, certify=False, tail=True).update(x, y)
    values = torch.linalg.eigvalsh(x.T.cov()).flip(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        torch.testing.assert_close(
            ts.metrics.top_eigenvalues(sketch, 4), values[:4], rtol=0.01, atol=0
        )
        assert ts.metrics.linear_cka(sketch) == pytest.approx(dense.cka(x, y), abs=0.02)
        rank = dense.rankme(x - x.mean(0))
        assert ts.metrics.effective_rank(sketch) == pytest.approx(rank, rel=0.2)
    with pytest.raises(ValueError, match=r"certify=False.*measured_error"):
        ts.metrics.relative_error_bound(sketch)


def test_settings_that_contradict_certify_false_are_refused():
    with pytest.raises(ValueError, match="Drop one of the two"):
        ts.FrequentDirections(8, certify=False, shrink="full")
    with pytest.raises(ValueError, match="certify is True here and False there"):
        ts.FrequentDirections(8).merge(ts.FrequentDirections(8, certify=False))
