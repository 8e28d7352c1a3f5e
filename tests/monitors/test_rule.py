"""Every metric is within its stated accuracy, or it warns with a range that holds the truth."""

import functools
import re

import pytest
import torch

import torchsketch as ts
from tests.monitors import dense
from tests.monitors.dense import centred, with_range
from torchsketch import metrics

WIDTH, ROWS = 160, 1500
SPECTRA = {
    "flat": torch.ones(WIDTH),
    "steep": torch.arange(1.0, WIDTH + 1) ** -2.5,
    "power law": torch.arange(1.0, WIDTH + 1) ** -0.5,
    "spiked": torch.ones(WIDTH).index_fill(0, torch.tensor(0), 3.5),
    "cut off": 1.0 * (torch.arange(WIDTH) < 40),
    "fitting": 1.0 * (torch.arange(WIDTH) < 5),
}
BUILDS = {
    "exact": {"exact_up_to": WIDTH},
    "sketched": {"exact_up_to": WIDTH - 1},
    "full shrink": {"exact_up_to": WIDTH - 1, "shrink": "full"},
    "tail": {"exact_up_to": WIDTH - 1, "tail": True},
}


@functools.cache
def views_and_truths(spectrum, aligned):
    draws = torch.Generator().manual_seed(0)
    shared, *own = torch.randn(3, ROWS, WIDTH, generator=draws)
    bases = torch.linalg.qr(torch.randn(2, WIDTH, WIDTH, generator=draws)).Q
    x, y = (
        (shared + noise) * SPECTRA[spectrum] @ (torch.eye(WIDTH) if aligned else basis) + 2
        for noise, basis in zip(own, bases, strict=True)
    )
    values = torch.linalg.svdvals(centred(x)) ** 2 / (ROWS - 1)
    # The metric, its true value, and its accuracy.
    return (
        x,
        y,
        {
            "effective_rank": (metrics.effective_rank, dense.rankme(centred(x)), {"rel": 0.08}),
            "stable_rank": (metrics.stable_rank, values.sum() / values[0], {"rel": 0.1}),
            "eigenvalue": (
                lambda s: metrics.top_eigenvalues(s, 3)[2].item(),
                values[2],
                {"rel": 0.1},
            ),
            "cka": (metrics.linear_cka, dense.cka(x, y), {"abs": 0.02}),
            "debiased": (
                lambda s: metrics.linear_cka(s, True),
                dense.debiased_cka(x, y),
                {"abs": 0.02},
            ),
            "svcca": (
                lambda s: metrics.svcca(s, variance=0.9),
                dense.svcca(x, y, 0.9),
                {"abs": 0.05},
            ),
        },
    )


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("aligned", [False, True], ids=["rotated", "axis-aligned"])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.thinned(2)
def test_each_monitor_is_accurate_or_warns_with_a_range(spectrum, aligned, build):
    x, y, truths = views_and_truths(spectrum, aligned)
    sketch, warned = ts.MomentSketch(24, **BUILDS[build]).update(x, y), set()
    for name, (metric, truth, accuracy) in truths.items():
        value, allowed = with_range(metric, sketch)
        if allowed is None:
            assert value == pytest.approx(float(truth), **accuracy), name
        else:
            warned.add(name)
            assert allowed[0] * 0.999 - 1e-3 <= truth <= allowed[1] * 1.001, name
    if build == "exact" or spectrum == "fitting":
        assert not warned
    if spectrum == "steep":  # the roots of its tail still add up
        assert warned <= {"effective_rank"}
    if build == "tail":
        assert not warned & {"effective_rank", "cka", "debiased"}


def test_partial_collapse_shows_at_a_sketched_width():
    factors = torch.randn(4000, 200)
    x = factors @ torch.linalg.qr(torch.randn(4096, 200)).Q.T
    sketch = ts.MomentSketch(tail=True).update(x)
    assert with_range(metrics.effective_rank, sketch) == (pytest.approx(199, abs=2), None)
    low, high = with_range(
        metrics.effective_rank, ts.MomentSketch().merge(ts.MomentSketch().update(x))
    )[1]
    assert low < dense.rankme(centred(factors)) < high


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("tail", [False, True])
def test_a_view_is_wholly_similar_to_itself(tail):
    for x in (torch.relu(torch.randn(600, 256) @ torch.randn(256, 400)), torch.randn(600, 400)):
        sketch = ts.MomentSketch(16, exact_up_to=399, tail=tail).update(x, x)
        assert (metrics.linear_cka(sketch), metrics.svcca(sketch)) == (1, 1)


def test_the_same_rows_in_another_order_are_no_twin():
    x = torch.randn(1000, 100).sign()
    sketch = ts.MomentSketch(8, exact_up_to=0, tail=True).update(x, x.roll(1, 0))
    assert abs(metrics.linear_cka(sketch, debiased=True)) < 0.02


def test_svcca_says_what_it_computed():
    sketch = ts.MomentSketch(24, exact_up_to=0).update(*views_and_truths("power law", False)[:2])
    with pytest.warns(ts.SketchWarning, match=r"not SVCCA.* \d+ and \d+ components.* \d+% and"):
        metrics.svcca(sketch)


def test_few_rows_of_unrelated_views_warn_unless_debiased():
    sketch = ts.MomentSketch().update(*torch.randn(2, 256, 768))
    with pytest.warns(ts.SketchWarning, match="Too few rows for CKA.*debiased=True"):
        assert metrics.linear_cka(sketch) == pytest.approx(0.75, abs=0.01)
    with pytest.warns(ts.SketchWarning, match="Too few rows for SVCCA"):
        metrics.svcca(sketch)
    assert with_range(metrics.linear_cka, sketch, True) == (pytest.approx(0, abs=0.02), None)


def test_a_tail_under_a_few_huge_rows_is_kept_or_float64_is_named():
    x = torch.randn(3000, 768) * torch.arange(1, 769) ** -0.5
    x[::50, 3] += 2700
    rank = with_range(metrics.effective_rank, ts.MomentSketch().update(x))
    assert rank == (pytest.approx(dense.rankme(centred(x)), rel=0.01), None)

    x = torch.randn(3000, 768)
    x[::50] += 1e4 * torch.randn(768)
    with pytest.warns(ts.SketchWarning, match="float64"):
        metrics.effective_rank(ts.MomentSketch().update(x))


def test_rounding_under_one_huge_direction_is_warned_of():
    basis, a = torch.linalg.qr(torch.randn(200, 200)).Q, torch.randn(3000, 200)
    for factor in (3e3, 1e4):
        scales = torch.ones(200).index_fill_(0, torch.tensor(0), factor)
        views = a * scales @ basis, a * scales.clamp_min(2) @ basis
        narrow, wide = (
            [ts.MomentSketch(dtype=d).update(v) for v in views] for d in (None, torch.float64)
        )
        for metric in (metrics.frechet_distance, lambda s, _: metrics.top_eigenvalues(s, 3)[2]):
            (truth, none), (_, (low, high)) = with_range(metric, *wide), with_range(metric, *narrow)
            assert none is None
            assert low < truth < high
    collapsed = ts.MomentSketch().update(a[:, :2] @ basis[:2])
    assert with_range(metrics.top_eigenvalues, collapsed, 5)[1] is None


@pytest.mark.parametrize("factor", [3, 10, 100])
def test_debiased_cka_with_one_long_row_is_accurate_or_warned(factor, recwarn):
    x, y = torch.randn(2, 500, 100)
    x[0], y[0] = x[0] * factor, y[0] * factor
    error = abs(
        ts.LayerSketch().update({"x": x, "y": y}).cka(True)[0, 1] - dense.debiased_cka(x, y)
    )
    said = [re.search(r"off by up to (\S+),", str(one.message)) for one in recwarn]
    assert error <= (float(said[0][1]) if said else 0.02)
    assert bool(said) == (factor > 3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("scale", "dtype"),
    [(1e15, torch.float32), (1e-15, torch.float32), (1e-70, torch.float64), (1e70, torch.float64)],
)
def test_cka_ignores_scale(scale, dtype):
    x, y = (view - view.mean(0) for view in drifting())
    sketch = ts.MomentSketch(dtype=dtype).update(x * scale, y * scale)
    assert metrics.linear_cka(sketch, True) == pytest.approx(dense.debiased_cka(x, y), abs=1e-5)


def test_a_randomised_sketch_cannot_vouch_for_its_eigenvalues():
    with pytest.warns(ts.SketchWarning, match="no error bound"):
        metrics.top_eigenvalues(ts.CountSketch(8).update(torch.randn(100, 20)), 2)


def drifting(n=700):
    x = torch.randn(n, 30) * torch.randn(n, 1) + torch.linspace(1000, 1003, n)[:, None]
    return x.double(), (x[:, :9].sin() + torch.randn(n, 9)).double()


@pytest.mark.parametrize("rows", [1, 7, 100, 700])
@pytest.mark.parametrize("shards", [1, 3])
def test_debiased_cka_is_the_unbiased_estimator_whatever_the_batching(rows, shards):
    x, y = drifting()
    total = ts.MomentSketch()
    for shard in zip(x.chunk(shards), y.chunk(shards), strict=True):
        sketch = ts.MomentSketch()
        for batch in zip(*(view.split(rows) for view in shard), strict=True):
            sketch.update(*batch)
        total = ts.from_state_dict(total.merge(sketch).state_dict())
    assert metrics.linear_cka(total, True) == pytest.approx(dense.debiased_cka(x, y), abs=1e-10)


def test_debiased_cka_holds_for_masked_sparse_uncentred_and_forgotten_rows():
    (x, y), kept = drifting(), torch.rand(700) < 0.7
    x = x - 1000
    sketch = ts.MomentSketch().update(x.to_sparse(), y, weight=3 * kept)
    assert metrics.linear_cka(sketch, True) == pytest.approx(dense.debiased_cka(x[kept], y[kept]))

    k, m = ((rows @ rows.T).fill_diagonal_(0) for rows in (x, y))
    expected = float((k * m).sum() / k.norm() / m.norm())
    assert metrics.linear_cka(ts.MomentSketch(center=False).update(x, y), True) == pytest.approx(
        expected
    )

    # The rows shrink towards a far point, and only the last few hundred count.
    x, y = torch.randn(2, 6000, 100) * torch.logspace(0, -3, 6000)[:, None]
    sketch = ts.MomentSketch(half_life=100).update(x + (torch.arange(6000) > 500)[:, None], y)
    assert abs(metrics.linear_cka(sketch, True)) < 0.03
    with pytest.raises(ts.NotEnoughRowsError, match="4 rows"):
        metrics.linear_cka(ts.MomentSketch().update(x[:3], y[:3]), True)
