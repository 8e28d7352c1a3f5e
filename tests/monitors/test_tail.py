"""The hashed rows: their accuracy when folded, merged, aged or sparse, and their memory."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

import torchsketch as ts
from tests.monitors import dense
from tests.monitors.dense import centred, with_range
from tests.simulated_device import DEVICE, SimulatedDevice
from torchsketch import metrics
from torchsketch.accumulators._hashing import RowHash
from torchsketch.accumulators._tail import deflate
from torchsketch.linalg._rows import DenseRows
from torchsketch.monitors._unhashing import _nonnegative_solution


def on_axes(factors, width, stride=None):
    count = factors.shape[1]
    places = torch.randperm(width)[:count] if stride is None else torch.arange(count) * stride
    return torch.zeros(len(factors), width).index_copy_(1, places, factors)


@pytest.mark.parametrize("layout", ["rotated", "random axes", "every eighth axis"])
def test_a_rank_of_800_survives_the_hashing_of_rows_and_columns(layout):
    factors = torch.randn(2000, 800) * torch.linspace(1, 0.3, 800)
    if layout == "rotated":
        x = factors @ torch.linalg.qr(torch.randn(6400, 800)).Q.T
    else:
        x = on_axes(factors, 6400, 8 if "eighth" in layout else None)
    rank = with_range(metrics.effective_rank, ts.FrequentDirections(4, tail=True).update(x))
    assert rank == (pytest.approx(dense.rankme(centred(factors)), rel=0.08), None)


def test_a_rank_beyond_the_buckets_comes_with_its_range():
    factors = torch.randn(5000, 1400)
    x = torch.cat([factors] * 4, dim=1)
    _, (low, high) = with_range(
        metrics.effective_rank, ts.FrequentDirections(4, tail=True).update(x)
    )
    assert low * 0.98 < dense.rankme(centred(factors)) < high


def test_a_few_long_rows_that_collide_are_owned_up_to():
    x = torch.randn(6000, 600)
    x[torch.randperm(6000)[:450]] *= 1000
    value, allowed = with_range(
        metrics.effective_rank, ts.FrequentDirections(4, tail=True).update(x)
    )
    truth = dense.rankme(centred(x))
    assert allowed[0] <= truth <= allowed[1] if allowed else value == pytest.approx(truth, rel=0.08)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sparse", [False, True])
def test_cka_of_folded_views_is_accurate(sparse):
    x = torch.randn(1500, 60) * (torch.rand(1500, 60) < 0.3)
    y = torch.cat([x[:, :30], torch.randn(1500, 20)], dim=1)
    wide = [on_axes(x, 5000), on_axes(y, 4000)]
    wide = [view.to_sparse() for view in wide] if sparse else wide
    sketch = ts.MomentSketch(4, tail=True).update(*wide)
    assert metrics.linear_cka(sketch) == pytest.approx(dense.cka(x, y), abs=0.02)
    assert metrics.effective_rank(sketch) == pytest.approx(dense.rankme(centred(x)), rel=0.03)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cls", [ts.JointDirections, ts.SparseJointDirections])
@pytest.mark.parametrize("shards", [2, 40])
def test_shards_of_one_seed_merge(cls, shards):
    x = torch.randn(4000, 80) + torch.linspace(0, 1, 4000)[:, None]
    y = x[:, :50] + torch.randn(4000, 50)
    total = cls(4, tail=True)
    for pair in zip(x.chunk(shards), y.chunk(shards), strict=True):
        total.merge(cls(4, tail=True).update(*pair))
    for sketch in (total, total.clone().merge(total)):
        assert metrics.linear_cka(sketch) == pytest.approx(dense.cka(x, y), abs=0.02)
        assert metrics.effective_rank(sketch) == pytest.approx(dense.rankme(centred(x)), rel=0.03)


def test_the_tail_forgets_under_a_half_life():
    sketch = ts.FrequentDirections(4, tail=True, half_life=300).update(torch.randn(1000, 200))
    for batch in on_axes(torch.randn(12_000, 30), 200).split(500):
        sketch.update(batch)
    assert metrics.effective_rank(sketch) == pytest.approx(30, rel=0.03)


@pytest.mark.parametrize("views", [1, 2])
@pytest.mark.parametrize("width", [3584, 4096, 600_000])
def test_a_view_takes_at_most_16_mib(views, width):
    rows = [torch.ones(1, width)] * views
    plain, tailed = (ts.MomentSketch(1, tail=tail).update(*rows).nbytes for tail in (False, True))
    assert 0 < tailed - plain <= views * 2**24 + 64
    exact = [ts.MomentSketch(tail=tail).update(torch.ones(1, 9)).nbytes for tail in (False, True)]
    assert exact[0] == exact[1]


def test_the_tail_adds_no_wait_for_the_device():
    x, y = torch.randn(2, 2048, 40)
    waits = []
    with SimulatedDevice() as device:
        for tail in (True, False, True):  # the first also sends its tables
            sketch, before = ts.MomentSketch(8, exact_up_to=0, tail=tail), device.waits
            for batch in zip(x.to(DEVICE).split(256), y.to(DEVICE).split(256), strict=True):
                sketch.update(*batch)
            waits.append(device.waits - before)
        assert waits[2] == waits[1]
        assert metrics.linear_cka(sketch, True) == pytest.approx(0, abs=0.02)
        assert metrics.effective_rank(sketch) == pytest.approx(40, abs=1)


def test_settings_must_agree_in_a_merge_but_not_in_a_load():
    x = torch.randn(300, 50)
    plain, tailed = (ts.FrequentDirections(4, tail=tail).update(x) for tail in (False, True))
    with pytest.raises(ValueError, match="tail is False here and True there"):
        plain.merge(tailed)
    opened = ts.FrequentDirections(4).load_state_dict(tailed.state_dict())
    assert metrics.effective_rank(opened) == metrics.effective_rank(tailed)
    with pytest.warns(ts.SketchWarning, match="next reset"):
        metrics.effective_rank(tailed.load_state_dict(plain.state_dict()))
    assert with_range(metrics.effective_rank, tailed.reset().update(x))[1] is None


@pytest.mark.parametrize(
    ("start", "n_rows"), [(0, 5), (0, 1024), (200, 100), (900, 300), (1500, 3000)]
)
def test_each_row_goes_to_one_bucket_and_the_buckets_fill_evenly(start, n_rows):
    places = RowHash.of(7, start, n_rows, torch.zeros(1))
    hashing = torch.cat(places.sums(torch.eye(n_rows))).abs()
    assert hashing.sum(0).tolist() == [1] * n_rows
    assert hashing.sum(1).max() <= n_rows // 1024 + 2
    assert places.blocks[0] == start // 256 % 4


def test_deflation_keeps_every_product_and_takes_out_the_strongest_direction():
    kept = [torch.zeros(4, width).double() for width in (30, 20)]
    strong, fed, left = torch.randn(50).double(), [], []
    for _ in range(6):
        fed.append(torch.randn(64, 50).double() + 3 * torch.randn(64, 1) * strong)
        kept, rest = deflate(kept, [DenseRows(view) for view in fed[-1].split([30, 20], 1)])
        left.append(torch.cat([rows.matrix for rows in rest], dim=1))
    before, after = torch.cat(fed), torch.cat([torch.cat(kept, dim=1), *left])
    torch.testing.assert_close(after.T @ after, before.T @ before)
    assert (left[-1] @ strong).norm() < 0.05 * (fed[-1] @ strong).norm()


def test_nonnegative_least_squares_agrees_with_scipy():
    for draws in map(np.random.default_rng, range(10)):
        system, wanted = draws.normal(size=(30, 20)), draws.normal(size=30)
        np.testing.assert_allclose(
            _nonnegative_solution(system, wanted), nnls(system, wanted)[0], atol=1e-9
        )
