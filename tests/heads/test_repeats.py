"""Under ``detrend``, a signal that moves to other features is not found twice."""

import pytest
import torch

import torchsketch as ts
from tests import streams
from tests.heads.drift import BUILDS, EACH, ROWS, STEP, K, fed, head_of, views
from tests.simulated_device import DEVICE, SimulatedDevice

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

NOISES = torch.tensor([0.1, 0.5, 0.7]).double()
BEST = (1 / (1 + NOISES**2)).mean()  # the mean canonical correlation, at any one time


def moving():
    """Three shared signals, the strongest of which turns to other features, and new rows."""
    count = ROWS + 4000
    time = (torch.arange(count).double() / ROWS).clamp_max(1)[:, None]
    signals, found = streams.randn(count, 3), []
    for width in (24, 20):
        seen = signals + NOISES * streams.randn(count, 3)
        path = torch.cat([torch.ones_like(time), (3 * time).cos(), (3 * time).sin()], 1)
        rows = torch.cat([seen[:, :1] * path, seen[:, 1:], streams.randn(count, width - 5)], 1)
        rows = rows + 0.02 * streams.randn(count, width)
        rotation = torch.linalg.qr(streams.randn(width, width)).Q
        found.append(rows @ rotation + 3 * (1 - time) ** 2)
    return [view[:ROWS] for view in found], [view[ROWS:] for view in found]


def distinct(head, x, y):
    """The mean canonical correlation between the scores, in which a repeat counts once."""
    x, y = (torch.linalg.qr(one - one.mean(0)).Q for one in (head.x(x), head.y(y)))
    return torch.linalg.svdvals(x.T @ y).mean()


def without_rows(sketch):
    state = sketch.state_dict()
    del state["stream"]["detrend_rows"]
    state["stream"]["optional"].remove("detrend_rows")
    return ts.from_state_dict(state)


@EACH
@pytest.mark.parametrize("rows", [7, STEP, 300])
@pytest.mark.thinned(2)
def test_each_component_is_a_signal_of_its_own(name, rows):
    seen, new = moving()
    head = head_of(fed(BUILDS[name](detrend=True), *seen, rows))
    assert distinct(head, *new) > BEST - 0.03
    assert head.score(*new).mean() < BEST + 0.03


def test_a_state_without_the_rows_loads_and_finds_the_first_signal_three_times():
    seen, new = moving()
    head = head_of(without_rows(fed(ts.MomentSketch(detrend=True), *seen)))
    assert head.score(*new).min() > 0.95
    assert distinct(head, *new) < BEST - 0.2


def test_the_pairs_are_canonical_for_the_rows_that_were_seen():
    seen, _ = moving()
    head = ts.cca(fed(ts.MomentSketch(detrend=True), *seen), K, ridge=0)
    steps = torch.cat([head.x(seen[0]), head.y(seen[1])], 1).view(-1, STEP, 2 * K)
    scores = (steps - steps.mean(1, keepdim=True)).flatten(0, 1)
    cross, white = head.correlations.diag(), torch.eye(K).double()
    expected = torch.cat([torch.cat([white, cross], 1), torch.cat([cross, white], 1)])
    torch.testing.assert_close(scores.T @ scores / (ROWS - len(steps)), expected)


def test_refinement_and_a_chosen_ridge_keep_the_repeats_out():
    seen, new = moving()
    sketch = fed(ts.MomentSketch(8, exact_up_to=0, detrend=True), *seen)
    batches = list(zip(*(view.split(STEP) for view in seen), strict=True))
    assert distinct(ts.refine(ts.cca(sketch, K), sketch, batches, passes=6), *new) > BEST - 0.03
    exact = fed(ts.MomentSketch(detrend=True), *seen)
    assert distinct(ts.cca(exact, K, ridge=[0, 1e-3, 9], validation=[new]), *new) > BEST - 0.03


@pytest.mark.parametrize("half_life", [None, 5000.0])
def test_weighted_ranks_merge_on_another_device(half_life):
    seen, new = moving()
    rows = [one.float() for one in (*seen, torch.rand(ROWS))]
    with SimulatedDevice():
        shards = [[one[rank::2].contiguous().to(DEVICE) for one in rows] for rank in (0, 1)]
        a, b = (
            fed(ts.MomentSketch(detrend=True, half_life=half_life), x, y, weight=weight)
            for x, y, weight in shards
        )
        head = head_of(a.merge(b)).to("cpu", torch.float64)
    assert distinct(head, *new) > BEST - 0.03


@pytest.mark.parametrize("k", [1, K, 12, 50])
@pytest.mark.filterwarnings("ignore:Too few rows")
def test_a_drift_of_the_means_alone_leaves_the_components_as_they_are(k):
    sketch = fed(ts.MomentSketch(detrend=True), *views()[0])
    heads = ts.cca(sketch, k), ts.cca(without_rows(sketch), k)
    torch.testing.assert_close(*((head.x.weight, head.y.weight) for head in heads))


def test_a_sketch_that_is_not_detrended_takes_no_rows_in_a_merge():
    optional = fed(ts.MomentSketch()._with_optional("detrend"), *moving()[0])
    assert "detrend_rows" in optional.state_dict()["stream"]
    assert "detrend_rows" not in ts.MomentSketch().merge(optional).state_dict()["stream"]


def test_a_sketch_that_cannot_give_cca_keeps_no_rows():
    (x, y), _ = moving()
    state = ts.MomentSketch(detrend=True, blocks=("xy",)).update(x, y).state_dict()
    assert "detrend_rows" not in state["stream"]
    whole = ts.MomentSketch(detrend=True).update(x, y)
    found, expected = (ts.pls(one, 2).x.weight for one in (ts.from_state_dict(state), whole))
    torch.testing.assert_close(found, expected)
