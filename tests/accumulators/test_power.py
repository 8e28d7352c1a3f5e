"""The power step: its algebra, its certificate under attack, and when it is taken."""

from collections import Counter

import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.kinds import assert_describes, assert_same_state
from tests.streams import randn
from torchsketch.accumulators.directions import _accumulator, _routes
from torchsketch.accumulators.directions._bounds import Diagnostics
from torchsketch.accumulators.directions._power import leading_rows, power_step
from torchsketch.linalg._rows import DenseRows
from torchsketch.linalg._stack import by_sketch, by_view
from torchsketch.stream._accumulator import Layout

SIZE, WIDTHS = 16, (96, 80)


@pytest.fixture
def steps(monkeypatch):
    """Counts of the power steps that were kept, by route, and of the steps by eigenproblem."""
    counts, judge, step = Counter(), _routes.assess, _accumulator.Directions._step_by_svd

    def judged(route, *args):
        verdict = judge(route, *args)
        counts[route] += verdict[0]
        return verdict

    monkeypatch.setattr(_routes, "assess", judged)
    monkeypatch.setattr(
        _accumulator.Directions,
        "_step_by_svd",
        staticmethod(
            lambda members, *a: counts.update([_routes.SVD] * len(members)) or step(members, *a)
        ),
    )
    return counts


def one_step(kept, fresh, *arguments, **keywords):
    after, numbers = power_step(by_view([kept]), by_view([fresh]), *arguments, **keywords)
    return by_sketch(after)[0], Diagnostics(*numbers[0].tolist())


def product(rows):
    return rows[0].matrix.double().T @ rows[-1].matrix.double()


def mass(rows):
    return float(rows[0].norms().double() @ rows[-1].norms().double())


@pytest.mark.parametrize("n_views", [1, 2])
@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_one_step_from_any_rows_loses_no_more_than_it_says(n_views, explicit, seed):
    """The kept rows are unrelated to the fresh ones, and of any conditioning."""
    torch.manual_seed(seed)
    blocks, decay = 1 + seed % 3, [1.0, 0.3][seed % 2]
    grades = torch.logspace(1, 1 - seed % 4, SIZE).double()[:, None]
    kept = [randn(SIZE, width) * grades for width in WIDTHS[:n_views]]
    fresh = [view * 10.0 ** (seed % 3 - 1) for view in streams.correlated(50, WIDTHS)[:n_views]]
    kept, fresh = ([DenseRows(rows.float()) for rows in side] for side in (kept, fresh))
    after, found = one_step(kept, fresh, decay, blocks, explicit=explicit)
    before = decay * mass(kept) + mass(fresh)
    loss = decay * product(kept) + product(fresh) - product(after)
    assert reference.norm(loss) <= found.threshold + 1e-6 * before
    assert found.removed == pytest.approx(before - mass(after), abs=1e-6 * before)
    strongest = torch.linalg.svdvals(product(after))[: SIZE // 2].sum()
    assert found.credit <= mass(after) - strongest + 1e-6 * before
    if n_views == 1:
        assert torch.linalg.eigvalsh(loss)[0] >= -1e-6 * before


def test_a_power_step_is_the_formula_and_its_bound_is_tight():
    kept, fresh = 30 * randn(SIZE, 96), randn(40, 96)
    t = torch.linalg.solve(kept @ kept.T, kept @ fresh.T)
    rest, moved = fresh - t.T @ kept, kept + t @ fresh
    rows = torch.linalg.cholesky(torch.eye(SIZE) + t @ t.T).inverse() @ moved
    after, found = one_step([DenseRows(kept)], [DenseRows(fresh)], 1.0, 1, explicit=False)
    torch.testing.assert_close(product(after), rows.T @ rows)
    assert 1 <= found.threshold / reference.norm(rest) ** 2 <= 1.05

    views = ([DenseRows(one)] * 2 for one in (kept, fresh))
    after, found = one_step(*views, 1.0, 1, explicit=False)
    loss = rest.T @ (fresh - fresh @ moved.pinverse() @ moved)
    torch.testing.assert_close(product(after), kept.T @ kept + fresh.T @ fresh - loss)
    assert 1 <= found.threshold / reference.norm(loss) <= 1.05


@pytest.mark.parametrize("n_views", [1, 2])
def test_compressed_rows_lose_little_more_than_the_best_and_no_more_than_they_say(n_views):
    rows = [DenseRows(view.float()) for view in falling(600)[:n_views]]
    found, numbers = leading_rows(by_view([rows]), SIZE, 3)
    loss = reference.norm(product(rows) - product(by_sketch(found)[0]))
    assert loss <= Diagnostics(*numbers[0].tolist()).threshold
    assert loss <= 1.6 * torch.linalg.svdvals(product(rows))[SIZE]


@pytest.mark.parametrize("n_views", [1, 2])
@pytest.mark.parametrize("widths", [WIDTHS, (2048, 2048)])
def test_a_member_that_needs_another_try_leaves_the_others_alone(n_views, widths, steps):
    layout = Layout(("x", "y")[:n_views], widths[:n_views], torch.float64, torch.device("cpu"))
    empty = _accumulator.Directions.empty(["xx", "xy"][n_views - 1], layout, {"size": SIZE})
    lifts = [torch.eye(a, b).double() for a, b in zip(WIDTHS, widths, strict=True)]
    data = [falling(3000), _orthogonal_newcomers(30), falling(3000)]
    together, alone, counts = [empty] * 3, [empty] * 3, []

    def batch(start):
        return [
            tuple(DenseRows(own[v][start : start + 100] @ lifts[v]) for v in range(n_views))
            for own in data
        ]

    for start in range(1000, 2000, 100):
        steps.clear()
        together = _accumulator.Directions.step_all(together, batch(start), 1.0)
        counts.append(steps[_routes.SVD])
        pairs = zip(alone, batch(start), strict=True)
        alone = [_accumulator.Directions.step_all([one], [rows], 1.0)[0] for one, rows in pairs]
    assert counts[5] == max(counts[3:]) == 1  # the newcomers arrive, in one member
    for ours, theirs in zip(together, alone, strict=True):
        torch.testing.assert_close(product(ours.kept), product(theirs.kept))
        assert ours.error_bound == pytest.approx(theirs.error_bound)


def falling(n, power=0.6):
    """Views that share 60 factors of falling strength, and a little noise."""
    factors = randn(n, 60) * torch.arange(1, 61) ** -power
    return [factors @ randn(60, width) + 0.1 * randn(n, width) for width in WIDTHS]


def _orthogonal_newcomers(strength):
    """The second half is in columns that the first half never touched."""
    x, y = falling(3000)
    for view in (x, y):
        view[:1500, 40:], view[1500:, :40] = 0, 0
        view[1500:] *= strength
    return x, y


def _sign_flips(period):
    x, y = falling(3000)
    return x, y * (-1.0) ** (torch.arange(3000) // period)[:, None]


def _cancelling():
    x, y = falling(1500)
    return torch.cat([x, x]), torch.cat([y, -y])


def _unshared(strength):
    x, y = falling(3000)
    return x + strength * randn(3000, 5) @ randn(5, 96), y + randn(3000, 30) @ randn(30, 80)


def _sorted():
    x, y = falling(3000)
    classes = torch.arange(3000) // 100
    return x + randn(30, 96)[classes], y + randn(30, 80)[classes]


def _rotating():
    angles = torch.linspace(0, 6, 3000).double()[:, None]
    return [view * angles.cos() + view.roll(1, 1) * angles.sin() for view in falling(3000)]


def _collapsing():
    fading = torch.logspace(0, -9, 3000).double()[:, None]
    pairs = zip(falling(3000), streams.low_rank(3000, WIDTHS, 6), strict=True)
    return [low + full * fading for full, low in pairs]


def _recovering():
    return [view.flip(0) for view in _collapsing()]


def _heavy_tails():
    return [view * randn(3000, 1).mul(2).exp() for view in falling(3000)]


def bursts(n, widths, words, repeats, strength):
    """Falling factors, plus a word for each row. Words come in runs, as a text's tokens do."""
    factors = randn(n, 30) * torch.arange(1, 31) ** -0.6
    ids = torch.randint(words, (n // repeats,)).repeat_interleave(repeats)
    return [
        factors @ randn(30, width) + strength * (randn(words, width)[ids] + randn(n, width))
        for width in widths
    ]


ATTACKS = {
    "stationary": lambda: falling(3000),
    "steep": lambda: falling(3000, power=1.5),
    "weak orthogonal newcomers": lambda: _orthogonal_newcomers(0.3),
    "strong orthogonal newcomers": lambda: _orthogonal_newcomers(30),
    "slow sign flips": lambda: _sign_flips(700),
    "fast sign flips": lambda: _sign_flips(64),
    "cancelling": _cancelling,
    "unshared": lambda: _unshared(10),
    "very strong unshared": lambda: _unshared(1e3),
    "sorted": _sorted,
    "rotating": _rotating,
    "collapsing": _collapsing,
    "recovering": _recovering,
    "heavy tails": _heavy_tails,
    "bursts": lambda: bursts(3000, WIDTHS, 500, 20, 0.5),
    "narrow y": lambda: (falling(3000)[0], torch.eye(5).double()[torch.arange(3000) % 5]),
}


@pytest.mark.parametrize("name", ATTACKS)
@pytest.mark.parametrize("half_life", [None, 400.0, 30.0])
@pytest.mark.parametrize(
    ("kind", "shrink", "dtype"),
    [
        (ts.FrequentDirections, "adaptive", torch.float32),
        (ts.CooccurringDirections, "adaptive", torch.float32),
        (ts.CooccurringDirections, "adaptive", torch.float64),
        (ts.CooccurringDirections, "none", torch.float32),
    ],
    ids=["fd", "cod", "cod64", "cod-none"],
)
@pytest.mark.thinned(3)
def test_the_certificate_and_the_theorems_hold_all_along(name, half_life, kind, shrink, dtype):
    views = [view.to(dtype) for view in ATTACKS[name]()][: 1 + (kind is ts.CooccurringDirections)]
    sketch = kind(SIZE, shrink=shrink, center=False, half_life=half_life)
    for step, rows in enumerate(streams.random_batches(3000, 300)):
        sketch.update(*(view[rows] for view in views))
        if step % 4 != 3:
            continue
        weights = reference.aged(torch.ones(sketch.n_samples).double(), half_life)
        x, y = (views[i][: len(weights)].double() * weights.sqrt()[:, None] for i in (0, -1))
        slop = (1e-5 if dtype == torch.float32 else 1e-12) * float(x.norm() * y.norm())
        estimate, truth = sketch.product(), x.T @ y
        assert reference.norm(truth - estimate.to_dense()) <= estimate.error_bound + slop
        if len(views) == 1:
            assert torch.linalg.eigvalsh(truth - estimate.to_dense())[0] >= -slop
        values = torch.linalg.svdvals(truth)[: SIZE // 2 - 1]
        left = x.norm(dim=1) @ y.norm(dim=1) - torch.cat([values.new_zeros(1), values.cumsum(0)])
        bounds = left / (SIZE // 2 - torch.arange(len(left)))
        assert shrink == "none" or estimate.error_bound <= bounds.min() + slop


@pytest.mark.parametrize("name", ["stationary", "steep", "rotating", "strong orthogonal newcomers"])
@pytest.mark.parametrize("n_views", [1, 2])
def test_the_power_step_is_taken_and_about_as_good_as_the_svd(name, n_views, steps, monkeypatch):
    views = [view.float() for view in ATTACKS[name]()[:n_views]]
    truth = reference.covariance(views[0], views[-1])

    def fit():
        sketch = [ts.FrequentDirections, ts.CooccurringDirections][n_views - 1](SIZE)
        for batch in zip(*(view.split(64) for view in views), strict=True):
            sketch.update(*batch)
        estimate = sketch.covariance()
        return reference.norm(estimate.to_dense() - truth), estimate.error_bound

    error, bound = fit()
    assert steps[_routes.SVD] <= 47 // 3
    monkeypatch.setattr(_routes, "after_shrink", lambda *_, **__: _routes.SVD)
    eigen_error, eigen_bound = fit()
    assert error <= 1.25 * eigen_error
    assert bound <= 1.5 * eigen_bound


@pytest.mark.parametrize(
    ("noise", "route"), [(0.0, _routes.LOW_RANK), (1e-3, _routes.EXPLICIT), (1.0, _routes.SHARED)]
)
def test_a_small_residual_is_formed_so_that_the_certificate_stays_small(noise, route, steps):
    x, y = (view.float() for view in streams.correlated(64 * 40, WIDTHS, 10, noise, offset=0.0))
    sketch = ts.MomentSketch(SIZE, exact_up_to=0)
    for batch in zip(x.split(64), y.split(64), strict=True):
        sketch.update(*batch)
    assert steps[route] >= 3 * 30
    for block in sketch.blocks:
        assert sketch.covariance(block).error_bound <= 10 * noise**2 + 1e-9


@pytest.mark.parametrize("n_views", [1, 2])
def test_bursts_do_not_bias_the_strongest_values(n_views, steps):
    views = [view.float() for view in bursts(12_800, (400, 380), 3000, 8, 0.6)[:n_views]]
    sketch = [ts.FrequentDirections, ts.CooccurringDirections][n_views - 1](32)
    for batch in zip(*(view.split(256) for view in views), strict=True):
        sketch.update(*batch)
    estimate, truth = sketch.covariance(), reference.covariance(views[0], views[-1])
    values = torch.linalg.svdvals(truth)
    torch.testing.assert_close(estimate.svd(8)[1].double(), values[:8], rtol=0.01, atol=0)
    assert reference.norm(estimate.to_dense() - truth) <= 1.3 * values[32]
    assert steps[_routes.SVD] <= 50 // 5


@pytest.mark.parametrize("size", [15, 16])
@pytest.mark.parametrize("n_views", [1, 2])
def test_a_debt_stays_covered_through_merges_ageing_and_shrinks(n_views, size):
    """K + Δ·size/2 ≤ S, where K is the sum of the stronger half of the values."""
    layout = Layout(("x", "y")[:n_views], WIDTHS[:n_views], torch.float64, torch.device("cpu"))
    empty = _accumulator.Directions.empty(["xx", "xy"][n_views - 1], layout, {"size": size})

    def check(sketch, total):
        values = torch.linalg.svdvals(sketch.kept[0].matrix.T @ sketch.kept[-1].matrix)
        strongest = (values[: size // 2].sum() + values[: (size + 1) // 2].sum()) / 2
        paid = sketch.error_bound * size / 2
        assert strongest + paid <= total * (1 + 1e-9)
        assert mass(sketch.kept) + paid + sketch.slack == pytest.approx(total)

    shards, total = [], 0.0
    for _ in range(2):
        sketch, own = empty, 0.0
        (x,) = bursts(2560, WIDTHS[:1], 500, 64, 0.5)
        views = [x[:, :width] for width in WIDTHS[:n_views]]
        for batch in zip(*(view.split(128) for view in views), strict=True):
            rows = tuple(map(DenseRows, batch))
            sketch, own = (
                _accumulator.Directions.step_all([sketch], [rows], 0.99)[0],
                0.99 * own + mass(rows),
            )
            check(sketch, own)
        shards.append(sketch)
        total += own
    sketch = shards[0].add_product(shards[1]).compact()
    check(sketch, total)
    assert sketch.debt > 0
    for _ in range(100):  # single new directions, which wear the weaker half away
        row = randn(1, WIDTHS[0]) * (float(sketch.values[-1]) / WIDTHS[0]) ** 0.5
        rows = tuple(DenseRows(row[:, :width]) for width in WIDTHS[:n_views])
        sketch, total = sketch.add_rows(rows, 1.0).compact(), total + mass(rows)
        check(sketch, total)


def test_a_million_rows_neither_drift_nor_leave_the_power_step(steps):
    mixes = [randn(12, width).float() for width in (40, 36)]
    sketch, truth = ts.CooccurringDirections(8, center=False), 0
    for _ in range(250):
        factors = torch.randn(4000, 12) / torch.arange(1, 13)
        x, y = (torch.randn(4000, len(mix.T)).mul_(0.1).addmm_(factors, mix) for mix in mixes)
        sketch.update(x, y)
        truth += x.double().T @ y.double()
    estimate, values = sketch.product(), torch.linalg.svdvals(truth)
    assert reference.norm(estimate.to_dense() - truth) <= min(estimate.error_bound, 1.1 * values[8])
    assert float(estimate.svd(1)[1]) == pytest.approx(float(values[0]), rel=1e-4)
    assert steps[_routes.SVD] <= 5


def test_refused_power_steps_are_tried_ever_more_seldom_and_come_back_when_the_rows_settle(
    steps, monkeypatch
):
    tries, judge = [], _routes.assess
    monkeypatch.setattr(_routes, "assess", lambda *args: tries.append(step) or judge(*args))
    sketch, seen = ts.FrequentDirections(SIZE, buffer_rows=128), []
    for step in range(80):
        # A few directions of its own in each batch, which the SVD has room for
        own = 3 * randn(128, 4) @ randn(4, 96) if step < 48 else 0
        seen.append((randn(128, 96) + own).float())
        sketch.update(seen[-1])
        if step == 47:
            assert sum(steps.values()) == steps[_routes.SVD] == 48
            assert 3 <= len(set(tries)) <= 7
            assert_same_state(ts.from_state_dict(sketch.state_dict()), sketch)
    assert steps[_routes.SVD] <= 48 + 16
    assert_describes(sketch, *[torch.cat(seen)] * 2)
