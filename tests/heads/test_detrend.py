"""``detrend=True``: drifting means are left out of CCA and PLS, and nothing else changes."""

import warnings
from functools import partial

import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.heads.drift import BUILDS, EACH, ROWS, STEP, K, fed, head_of, views
from tests.kinds import assert_describes, assert_same_state, through_a_file
from tests.simulated_device import DEVICE, SimulatedDevice
from torchsketch.heads._covariances import covariances
from torchsketch.heads._detrend import detrend

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def within_steps(view, weight):
    pairs = zip(view.split(STEP), weight.split(STEP), strict=True)
    return torch.cat([rows - w @ rows / w.sum() for rows, w in pairs])


@pytest.mark.parametrize("weighted", [False, True])
def test_detrended_cca_is_that_of_rows_centred_step_by_step(weighted):
    (x, y), _ = views()
    weight = torch.rand(ROWS).double() + 0.1 if weighted else torch.ones(ROWS).double()
    sketch = fed(ts.MomentSketch(detrend=True), x, y, weight=weight if weighted else None)
    centred = [within_steps(view, weight) * weight.sqrt()[:, None] for view in (x, y)]
    blocks = [view.T @ view for view in centred]
    roots = [torch.linalg.cholesky(block).inverse() for block in blocks]
    expected = torch.linalg.svdvals(roots[0] @ centred[0].T @ centred[1] @ roots[1].T)[:K]
    torch.testing.assert_close(ts.cca(sketch, K, ridge=0).correlations, expected)
    assert_describes(sketch, x, y, weight)

    plain = torch.linalg.svdvals(centred[0].T @ centred[1])[:K] / (weight.sum() * (1 - 1 / STEP))
    torch.testing.assert_close(ts.pls(sketch, K).singular_values, plain, rtol=5e-3, atol=0)


@EACH
@pytest.mark.parametrize("rows", [1, STEP, 200])
def test_a_detrended_head_suits_new_rows(name, rows):
    torch.manual_seed(0)
    best = ts.cca(ts.MomentSketch().update(*(calm := views(drift=0.0))[0]), K).score(*calm[1])
    torch.manual_seed(0)
    seen, new = views()
    head = head_of(fed(BUILDS[name](detrend=True), *seen, rows))
    assert head.score(*new).mean() > best.mean() - 0.02
    assert head.x(new[0]).mean(0).abs().max() < 0.3  # its mean is a recent one
    if rows == STEP and name == "exact":
        assert head_of(fed(BUILDS[name](), *seen)).score(*new).mean() < best.mean() - 0.05


@EACH
def test_shuffled_rows_give_the_same_head_with_and_without_detrend(name):
    (x, y), _ = views()
    order = torch.randperm(ROWS)
    heads = [head_of(fed(BUILDS[name](detrend=on), x[order], y[order])) for on in (True, False)]
    assert_same_state(*heads)


@EACH
@pytest.mark.parametrize("classes", [2, 10, 100])
@pytest.mark.filterwarnings("always:Too few rows")  # of the components beyond two classes
@pytest.mark.thinned(2)
def test_rows_that_are_sorted_by_class_keep_their_signal_with_a_warning(name, classes):
    labels = torch.randint(classes, (ROWS,)).sort().values
    x, y = (streams.randn(ROWS, w) + streams.randn(classes, w)[labels] for w in (60, 50))
    sketch = fed(BUILDS[name](detrend=True), x, y)
    with pytest.warns(ts.SketchWarning, match="sorted by class.*Shuffle") as caught:
        head = head_of(sketch)
    assert sum("sorted" in str(one.message) for one in caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.SketchWarning)
        plain = head_of(fed(BUILDS[name](), x, y))
    if name == "online":  # it takes the first changes of class for a drift, until it sees more
        assert head.score(x, y)[0] > 0.8 * plain.score(x, y)[0] > 0.4
    else:
        assert_same_state(head, plain)


def test_a_drift_that_is_left_out_adds_no_degrees_of_freedom():
    x, y = streams.correlated(2000, (1200, 1200), shared=K, noise=0.05)
    path = 30 * torch.linspace(1, 0, 2000).double()[:, None] ** 2
    x, y = (view + path * streams.randn(1200) for view in (x, y))
    sketch = fed(ts.MomentSketch(32, exact_up_to=0, detrend=True), x, y)
    with covariances(sketch) as whole:
        plain, within = (one.degrees_of_freedom("y", 1e-3) for one in (whole, detrend(whole)))
    assert within == pytest.approx(plain, rel=0.1)


def test_detrend_leaves_probes_and_pca_alone():
    seen, _ = views()
    sketches = [fed(ts.MomentSketch(detrend=on), *seen) for on in (True, False)]
    for fit in (ts.linear_probe, ts.gaussian, lambda one: ts.pca(one, 2)):
        assert_same_state(*map(fit, sketches))


@EACH
def test_ranks_that_ran_side_by_side_merge(name):
    (x, y), new = views()
    whole = head_of(fed(BUILDS[name](detrend=True), x, y)).score(*new).mean()
    # The second has a third as many rows, in other steps.
    picks = torch.arange(ROWS) % 4 > 0
    a, b = (fed(BUILDS[name](detrend=True), x[one], y[one], 70) for one in (picks, ~picks))
    assert head_of(b.merge(a)).score(*new).mean() > whole - 0.02


@pytest.mark.parametrize("half_life", [None, 1500.0])
def test_a_long_stream_joins_its_stretches_and_resumes_to_the_bit(half_life):
    (x, y), new = views()
    x, y = (view.repeat_interleave(3, 0) for view in (x, y))
    sketch = fed(ts.MomentSketch(detrend=True, half_life=half_life), x[:12_032], y[:12_032])
    resumed, nbytes = ts.from_state_dict(through_a_file(sketch.state_dict())), sketch.nbytes
    assert_same_state(*(fed(one, x[12_032:], y[12_032:]) for one in (resumed, sketch)))
    assert sketch.nbytes == nbytes
    assert ts.cca(sketch, K).score(*new).min() > 0.6

    trend = sketch.state_dict()["stream"]["detrend"]
    weights = reference.aged(torch.ones(len(x)).double(), half_life)
    ends = torch.searchsorted(weights.cumsum(0), trend["weights"].cumsum(0) * (1 - 1e-9)) + 1
    pairs = zip(x.tensor_split(ends[:-1]), weights.tensor_split(ends[:-1]), strict=True)
    means = torch.stack([w @ rows / w.sum() for rows, w in pairs])
    torch.testing.assert_close(trend["offsets"][0] + sketch.mean(), means)


def test_refinement_reaches_the_exact_detrended_head():
    seen, _ = views()
    # In steps as short as a pass takes, from whose origins the kurtosis is measured.
    exact = ts.cca(fed(BUILDS["exact"](detrend=True, buffer_rows=STEP), *seen), K, ridge="auto")
    sketch = fed(BUILDS["sketched"](detrend=True), *seen)
    batches = list(zip(*(view.split(STEP) for view in seen), strict=True))
    refined = ts.refine(ts.cca(sketch, K, ridge="auto"), sketch, batches, passes=8)
    torch.testing.assert_close(refined.score(*seen), exact.score(*seen), rtol=1e-4, atol=0)
    assert refined.ridge == pytest.approx(exact.ridge)


@EACH
def test_detrend_works_on_another_device_and_in_float32(name):
    seen, new = views()
    seen = [view[:1920].float() for view in seen]
    build = partial(BUILDS[name], detrend=True, buffer_rows=512)
    expected = head_of(fed(build(), *seen)).score(*new)
    with SimulatedDevice():
        sketch = fed(build(), *(view.to(DEVICE) for view in seen))
        head, twice = (head_of(one).to("cpu") for one in (sketch, sketch.clone().merge(sketch)))
    torch.testing.assert_close(head.score(*new), expected, rtol=0, atol=0.01)
    assert twice.score(*new).isfinite().all()


def test_settings_that_contradict_detrend_are_refused():
    with pytest.raises(ValueError, match="center=False"):
        ts.MomentSketch(detrend=True, center=False)
    with pytest.raises(ValueError, match="detrend is True here and False there"):
        ts.MomentSketch(detrend=True).merge(ts.MomentSketch())
    seen, _ = views()
    plain = fed(ts.MomentSketch(), *seen)
    loaded = ts.MomentSketch(detrend=True).load_state_dict(plain.state_dict())
    assert_same_state(head_of(loaded), head_of(plain))
    assert "detrend" in fed(loaded.reset(), *seen).state_dict()["stream"]


@pytest.mark.parametrize("half_life", [None, 3000.0])
@pytest.mark.parametrize("rows", [7, 200, ROWS])
@pytest.mark.thinned(2)
def test_the_stretches_do_not_depend_on_the_steps(rows, half_life):
    (x, y), _ = views()
    weight, trends = torch.rand(ROWS).double(), []
    for buffer_rows in (1, 333, None, 10**5):
        sketch = ts.MomentSketch(detrend=True, half_life=half_life, buffer_rows=buffer_rows)
        stream = fed(sketch, x, y, rows, weight).state_dict()["stream"]
        if stream["waiting"] is None:
            trends.append([stream["detrend"][key] for key in ("weights", "offsets", "means")])
    assert len(trends) >= 2
    for other in trends[1:]:
        torch.testing.assert_close(other, trends[0])


def test_sparse_rows_have_the_trend_of_dense_ones():
    seen, _ = views()
    x, y = (view * (torch.rand(view.shape) < 0.3) for view in seen)
    dense, sparse = ts.MomentSketch(detrend=True), ts.MomentSketch(detrend=True)
    for a, b in zip(x.split(STEP), y.split(STEP), strict=True):
        dense.update(a, b)
        sparse.update(a.to_sparse(), b.to_sparse())
    heads = [ts.cca(one, K, ridge="auto") for one in (dense, sparse)]
    torch.testing.assert_close(*(head.x.mean for head in heads))
    torch.testing.assert_close(*(head.correlations for head in heads), rtol=0, atol=2e-3)


def test_views_side_by_side_are_detrended_for_multiview_cca():
    seen, new = views()
    joined = ts.MomentSketch(detrend=True)
    for batch in torch.cat(seen, dim=1).split(STEP):
        joined.update(batch)
    expected = ts.cca(fed(ts.MomentSketch(detrend=True), *seen), K).score(*new)
    found = ts.multiview_cca(joined, K, widths=[60, 50]).score(*new)
    torch.testing.assert_close(found, expected)


def still_moving(batch=STEP):
    """Rows whose means wander to the end, and new rows at where the last batch left them."""
    x, y = streams.correlated(ROWS + 1000, (60, 50), shared=K, noise=1.0)
    path = streams.randn(ROWS // batch, 8).cumsum(0).repeat_interleave(batch, 0)
    path = torch.cat([path, path[-1].expand(1000, -1)]) / 4
    x, y = x + path @ streams.randn(8, 60), y + path @ streams.randn(8, 50)
    return (x[:ROWS], y[:ROWS]), (x[ROWS:], y[ROWS:])


def assert_is_centred_on(projection, rows):
    """To four standard errors of one batch's mean."""
    scores = projection(rows)
    assert (scores.mean(0).abs() < 4 * scores.std(0) / STEP**0.5).all()
    errors = (projection.mean - rows.mean(0)) / rows.std(0)
    assert errors.square().mean().sqrt() < 2 / STEP**0.5


@pytest.mark.parametrize("name", [*BUILDS, "pls", "refined", "multiview", "merged", "forgetting"])
def test_means_that_move_to_the_end_are_those_of_the_end(name):
    seen, new = still_moving(2 * STEP if name == "merged" else STEP)  # a batch on each rank
    build = partial(BUILDS.get(name, BUILDS["exact"]), detrend=True)
    sketch = fed(build(half_life=1000 if name == "forgetting" else None), *seen)
    if name == "merged":
        halves = [fed(build(), *(view[rank::2] for view in seen)) for rank in (0, 1)]
        sketch = halves[0].merge(halves[1])
    head = ts.pls(sketch, K) if name == "pls" else head_of(sketch)
    if name == "refined":
        head = ts.refine(head, sketch, list(zip(*(v.split(STEP) for v in seen), strict=True)))
    projections = head.x, head.y
    if name == "multiview":
        joined = build()
        for batch in torch.cat(seen, dim=1).split(STEP):
            joined.update(batch)
        projections = ts.multiview_cca(joined, K, widths=[60, 50]).views
    for projection, rows in zip(projections, new, strict=True):
        assert_is_centred_on(projection, rows)


def test_a_last_batch_of_one_row_does_not_become_the_mean():
    seen, new = still_moving()
    sketch = fed(ts.MomentSketch(detrend=True), *seen).update(*(view[:1] for view in new))
    assert_is_centred_on(ts.cca(sketch, K).x, new[0])


def test_means_that_have_settled_are_taken_from_many_batches():
    (x, y), new = views()
    x[ROWS - 2000 :], y[ROWS - 2000 :] = new
    errors = (ts.cca(fed(ts.MomentSketch(detrend=True), x, y), K).x.mean - new[0].mean(0)).abs()
    assert (errors / new[0].std(0)).mean() < 0.5 / STEP**0.5


def test_stretches_whose_weight_has_underflowed_are_passed_over():
    seen, new = still_moving()
    early = torch.ones(ROWS).double().index_fill(0, torch.arange(STEP), 1e-200)
    sketch = fed(ts.MomentSketch(detrend=True), *seen, weight=early)
    assert_is_centred_on(ts.cca(sketch, K).x, new[0])


def test_recall_warns_of_means_that_the_last_step_has_moved_and_fresh_rows_mend_them():
    seen, (x, y) = still_moving()
    sketch = fed(ts.MomentSketch(detrend=True), *seen)
    head = ts.cca(sketch, K)
    best = head.recall(x, y, 20)
    x = x + head.x.inverse(torch.full((K,), 0.5).double()) - head.x.mean
    with pytest.warns(ts.SketchWarning, match="means do not fit.*final weights.*fit_loader"):
        assert head.recall(x, y, 20) < 0.8 * best
    assert head.recall(x[:8], y[:8]) < 1  # too few rows to tell
    assert ts.cca(sketch.update(x[:256], y[:256]), K).recall(x, y, 20) > 0.95 * best
