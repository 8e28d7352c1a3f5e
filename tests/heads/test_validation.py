"""Choosing the ridge on held-out batches, R², and the choice of a sketch's shift."""

import warnings
from functools import partial

import pytest
import torch
from sklearn.metrics import r2_score

import torchsketch as ts
from tests import streams
from tests.allocations import PeakBytes

RIDGES = [1e-4, 300.0, 3.0, 0.3, 0.03]
FITS = pytest.mark.parametrize("fit", [partial(ts.cca, k=3), ts.linear_probe], ids=["cca", "probe"])


@FITS
def test_one_pass_picks_the_head_that_scores_best(fit):
    x, y = streams.correlated(700, (60, 50), noise=6.0)
    sketch, weight = ts.MomentSketch().update(x[:150], y[:150]), torch.rand(550)
    heads = [fit(sketch, ridge=ridge) for ridge in RIDGES]
    best = max(heads, key=lambda head: head.score(x[150:], y[150:], weight).mean())
    assert best.ridge not in (RIDGES[0], RIDGES[-1])
    batches = iter(zip(*(one.split(100) for one in (x[150:], y[150:], weight)), strict=True))
    chosen = fit(sketch, ridge=torch.tensor(RIDGES, dtype=torch.float64), validation=batches)
    assert chosen.ridge == best.ridge


@FITS
def test_mistakes_are_explained(fit):
    x, y = streams.correlated()
    sketch = ts.MomentSketch().update(x, y)
    for options, error, message in [
        ({"ridge": RIDGES}, TypeError, "choose by: validation="),
        ({"ridge": [], "validation": [(x, y)]}, ValueError, "empty list"),
        ({"ridge": [-1], "validation": [(x, y)]}, ValueError, "at least 0"),
        ({"validation": []}, ts.NotEnoughRowsError, "empty, or spent"),
        ({"validation": [x]}, ValueError, "needs a y"),
        ({"validation": [(x, y[:, :3])]}, ValueError, "shape"),
        ({"validation": [(x * torch.nan, y)]}, ValueError, "NaN"),
    ]:
        with pytest.raises(error, match=message):
            fit(sketch, **options)


@pytest.mark.parametrize("columns", [0, slice(None)])
def test_r2_is_scikit_learns_pooled_one(columns):
    x, y = streams.correlated(noise=3.0)
    y, weight = y[:, columns], torch.rand(300).double() * (torch.arange(300) > 0)
    head = ts.linear_probe(ts.MomentSketch().update(x, y))
    expected = r2_score(y, head(x), sample_weight=weight, multioutput="variance_weighted")
    x[0] = torch.nan
    assert float(head.score(x, y.numpy(), weight)) == pytest.approx(expected)
    assert head.score(x[1:], torch.full_like(y[1:], 0.1)) == 0
    with pytest.raises(ValueError, match="predicts"):
        head.score(x, x)


def test_a_larger_sketch_never_makes_cca_clearly_worse():
    """Near half the width, a sketch lacks nearly its whole bound in most directions."""
    factors = torch.randn(9000, 96) * torch.arange(1, 97) ** -0.3
    x, y = (
        (factors + 0.2 * torch.randn(9000, 96)) @ torch.linalg.qr(torch.randn(96, 96)).Q
        for _ in "xy"
    )
    scores = []
    for size in range(16, 81, 8):
        sketch = ts.MomentSketch(size, exact_up_to=0).update(x[:7000], y[:7000])
        scores.append(ts.cca(sketch, 8).score(x[7000:], y[7000:]).mean())
    scores = torch.stack(scores)
    assert (scores.cummax(0).values - scores).max() < 0.01


@pytest.mark.parametrize("rows", [30, 40, 50, 64, 100])
@pytest.mark.filterwarnings("ignore:Too few rows")
def test_cca_of_little_more_rows_than_the_size_finds_the_shared_factors(rows):
    x, y = streams.correlated(500, (600, 600), shared=3, noise=2.0)
    sketch = ts.MomentSketch(32, exact_up_to=0).update(x[:rows], y[:rows])
    assert ts.cca(sketch, 2).score(x[100:], y[100:]).min() > 0.95


def test_loud_features_that_outnumber_the_size_are_warned_of():
    x = torch.randn(1000, 600)
    x[:, :40] *= 100
    sketch = ts.MomentSketch(16, exact_up_to=100).update(x, x[:, 50])
    for fit in (ts.linear_probe, lambda one: ts.pls_regression(one, 1, standardize=True)):
        with pytest.warns(ts.SketchWarning, match="differ widely in scale"):
            fit(sketch)


def test_units_that_seldom_fire_are_not_taken_for_a_spread_of_scales():
    x = torch.randn(4000, 8) @ torch.randn(8, 600) + torch.randn(4000, 600)
    x[:, 200:] *= torch.rand(4000, 400) < 0.003
    sketch = ts.MomentSketch(16, exact_up_to=100).update(x, x[:, 50])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ts.linear_probe(sketch, ridge="auto")


def test_targets_with_a_large_offset_are_scored_without_cancelling():
    x = streams.randn(600, 5)
    y = x.sum(1) + 1.7e9
    batches = list(zip(x[300:].split(70), y[300:].split(70), strict=True))
    sketch = ts.MomentSketch().update(x[:300], y[:300])
    head = ts.linear_probe(sketch, ridge=[100, 0.001], validation=batches)
    assert head.ridge == 0.001
    assert head.score(x[300:], y[300:]) > 0.9999


def test_many_ridges_and_targets_take_the_memory_of_a_head_or_two():
    x, y = torch.randn(700, 300), torch.randn(700, 8000)
    sketch = ts.MomentSketch(exact_up_to=2000).update(x[:500], y[:500])
    ridges = [10.0**power for power in range(-2, 6)]
    with PeakBytes() as peak:
        head = ts.linear_probe(sketch, ridge=ridges, validation=[(x[500:], y[500:])])
    assert peak.most < 7 * head.weight.nbytes  # the block in float64 takes two of those


@FITS
def test_a_best_ridge_at_the_end_of_the_list_is_warned_of(fit):
    x, y = streams.correlated(700, (60, 50), noise=2.0)
    sketch, held = ts.MomentSketch().update(x[:150], y[:150]), [(x[150:], y[150:])]
    with pytest.warns(ts.SketchWarning, match="0.1, is at the end.*larger"):
        fit(sketch, ridge=[0.1, 1e-3, 1e-2], validation=held)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The best ridge")
        fit(sketch, ridge=[1e-3, 1, 1e3, 1e4], validation=held)


@FITS
def test_held_out_rows_that_are_skipped_are_warned_of(fit):
    x, y = streams.correlated(900)
    sketch = ts.MomentSketch(nonfinite="skip").update(x[:800], y[:800])
    x[-30:, 0] = torch.nan
    with pytest.warns(ts.SketchWarning, match="30 of 100 validation rows"):
        fit(sketch, ridge=[1e-3, 1], validation=[(x[800:], y[800:])])
