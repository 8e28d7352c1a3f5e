"""The online heads against exact ones, on views whose signal is largely in weak directions."""

import io
import warnings
from functools import cache, partial

import pytest
import torch

import torchsketch as ts
from tests import streams
from tests.kinds import assert_same_state, tensors_in
from tests.simulated_device import DEVICE, SimulatedDevice


@pytest.fixture(autouse=True)
def _no_warning_that_a_test_does_not_expect():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ts.SketchWarning)
        yield


SIZE, K, FITTED = 32, 4, 12_000
BOTH = pytest.mark.parametrize("name", ["cca", "probe"])


def make(name, **settings):
    settings = {"size": SIZE, "exact_up_to": 0, **settings}
    return ts.OnlineCCA(K, **settings) if name == "cca" else ts.OnlineProbe(**settings)


def read(name, sketch, **options):
    return ts.cca(sketch, K, **options) if name == "cca" else ts.linear_probe(sketch, **options)


@cache
def data(name):
    """Rows to fit and rows held out. Noise falls as a power law."""
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(1))
    labels = draw(15_000, 6).argmax(1)
    shared = torch.eye(6)[labels]

    def view(width):
        noise = draw(15_000, width) * torch.arange(1, width + 1) ** -0.7 @ draw(width, width)
        return noise + 0.25 * shared @ draw(6, width) + 0.05 * draw(15_000, width) + 3

    x, y = view(200), view(180) if name == "cca" else shared
    return (x[:FITTED], y[:FITTED]), (x[FITTED:], y[FITTED:])


def quality(name, head):
    return float(head.score(*data(name)[1]).mean())


@cache
def references(name):
    """The quality of the exact head and of a sketch's."""
    sketches = ts.MomentSketch(None), ts.MomentSketch(SIZE, exact_up_to=0 if name == "cca" else 40)
    return [quality(name, read(name, one.update(*data(name)[0]))) for one in sketches]


@cache
def fitted(name):
    return make(name).update(*data(name)[0])


@BOTH
def test_one_pass_closes_most_of_the_gap_to_the_exact_head(name):
    exact, sketched = references(name)
    head = fitted(name).head()
    assert exact - sketched > 0.05
    assert exact - quality(name, head) < 0.25 * (exact - sketched)
    assert type(head) is (ts.CCAHead if name == "cca" else ts.LinearHead)
    assert head.ridge == 1e-3


def test_the_online_cca_head_is_calibrated_white_and_predicts():
    head, (x, y) = fitted("cca").head(), data("cca")[1]
    assert (head.correlations - head.score(x, y)).abs().max() < 0.03
    torch.testing.assert_close(head.x(x).T.cov(), torch.eye(K), rtol=0, atol=0.15)
    exact = ts.cca(ts.MomentSketch().update(*data("cca")[0]), K)
    errors = [(one.predict_y(x) - y).square().mean() for one in (head, exact)]
    assert errors[0] < 1.01 * errors[1]
    assert head.x.weight.gather(1, head.x.weight.abs().argmax(1, keepdim=True)).min() > 0


@BOTH
@pytest.mark.parametrize("rows", [8, 2048])
def test_the_batching_makes_no_difference(name, rows):
    online = make(name)
    for batch in zip(*(view.split(rows) for view in data(name)[0]), strict=True):
        online.update(*batch)
    assert_same_state(online.head(), fitted(name).head())


@BOTH
def test_the_units_of_features_and_weights_make_no_difference(name):
    (x, y), (held_x, held_y) = data(name)
    scale = torch.randn(200).mul(2).exp()
    head = make(name).update(x * scale, y, weight=torch.full((FITTED,), 1e-4)).head()
    found = float(head.score(held_x * scale, held_y).mean())
    assert found == pytest.approx(quality(name, fitted(name).head()), abs=2e-3)


@BOTH
def test_a_sketchs_head_names_the_online_head_for_uneven_scales(name):
    x, y = data(name)[0]
    sketch = ts.MomentSketch(SIZE, exact_up_to=40).update(x * torch.randn(200).mul(2).exp(), y)
    with pytest.warns(ts.SketchWarning, match=type(make(name)).__name__):
        read(name, sketch)


@BOTH
def test_the_ridge_is_that_of_the_exact_head(name):
    (x, y), (held, _) = data(name)
    sketch = ts.MomentSketch(None).update(x, y)
    heads = [make(name, ridge=0.3).update(x, y).head()]
    heads += [read(name, sketch, ridge=ridge) for ridge in (0.3, 0.1, 1.0)]
    if name == "cca":
        found = [head.correlations for head in heads]
    else:
        found = [head(held) for head in heads]
    right, *wrong = ((found[0] - other).norm() for other in found[1:])
    assert right < min(wrong) / 2


@BOTH
def test_rows_of_little_weight_count_for_little_and_masked_ones_for_nothing(name):
    _, y = data(name)[0]
    junk = torch.randn(3000, 200), y[:3000].flip(0)
    light = fitted(name).clone().update(*junk, weight=torch.full((3000,), 1e-6))
    assert quality(name, light.head()) == pytest.approx(
        quality(name, fitted(name).head()), abs=3e-3
    )
    masked = fitted(name).clone().update(junk[0] * torch.nan, junk[1], weight=torch.zeros(3000))
    assert_same_state(masked, fitted(name))


@BOTH
def test_half_life_forgets(name):
    x, y = data(name)[0]
    online = make(name, half_life=2500).update(x[:4000].flip(1), y[:4000]).update(x, y).update(x, y)
    assert quality(name, online.head()) > references(name)[0] - 0.03


@BOTH
def test_sparse_rows_equal_dense_ones_and_a_bad_batch_changes_nothing(name):
    x, y = (view[:700] for view in data(name)[0])
    online = make(name).update(x.to_sparse(), y)
    assert_same_state(online, make(name).update(x, y))
    spoilt = x.clone()
    spoilt[500] = torch.nan
    with pytest.raises(ValueError, match="row 500"):
        online.update(spoilt, y)
    with pytest.raises(ValueError, match="needs a y"):
        online.update(x)
    assert_same_state(online, make(name).update(x, y))
    assert make(name, nonfinite="skip").update(spoilt, y).n_skipped == 1


@BOTH
@pytest.mark.parametrize("center", [True, False])
def test_where_the_blocks_would_be_exact_so_is_the_head(name, center):
    x, y = streams.correlated()
    online = make(name, exact_up_to=2048, center=center).update(x[:100], y[:100])
    sketch = ts.MomentSketch(center=center).update(x[:100], y[:100])
    for one in (online, sketch):
        one.merge(one.clone().reset().update(x[100:], y[100:]))
    assert_same_state(online.head(), read(name, sketch))


@BOTH
def test_sorted_rows_fall_back_on_the_sketch_with_a_warning(name):
    labels = torch.randint(8, (8000,))
    x, y = (view.float() for view in streams.correlated(8000, (200, 180), noise=3.0))
    x += torch.randn(8, 200)[labels] * 2
    y = y + torch.randn(8, 180)[labels] * 2 if name == "cca" else torch.eye(8)[labels]
    order, held = labels[:6000].argsort(), (x[6000:], y[6000:])
    sketch = ts.MomentSketch(SIZE, exact_up_to=0 if name == "cca" else 40)
    with pytest.warns(ts.SketchWarning, match="sorted or sharded.*Shuffle"):
        head = make(name).update(x[order], y[order]).head()
    own = read(name, sketch.update(x[order], y[order]))
    assert head.score(*held).mean() > own.score(*held).mean() - 0.01


@BOTH
def test_a_mean_that_is_not_taken_out_is_no_sign_of_order(name):
    x, y = (view[:2000] + 5 for view in data(name)[0])
    head = make(name, center=False).update(x, y).head()
    assert (
        not head.state_dict()
        .get("x", head.state_dict())["mean" if name == "cca" else "x_mean"]
        .any()
    )


def test_no_component_is_invented_beyond_the_rank():
    x, y = (view[:8000] for view in data("probe")[0])  # six classes, so rank 5
    with pytest.raises(ts.RankError, match="which is 5"):
        ts.OnlineCCA(6, size=SIZE, exact_up_to=0).update(x, y).head()
    head = ts.OnlineCCA(5, size=SIZE, exact_up_to=0).update(x, y).head()
    assert (head.y(y).T.corrcoef() - torch.eye(5)).abs().max() < 0.2


def test_correlations_are_measured_on_a_short_stream():
    x, y = streams.correlated(4000, (60, 50), shared=4, noise=2.0)
    head = ts.OnlineCCA(3, size=16, exact_up_to=0).update(x[:1500], y[:1500]).head()
    assert (head.correlations - head.score(x[1500:], y[1500:])).mean().abs() < 0.03


@BOTH
@pytest.mark.parametrize("stream", streams.STREAMS)
@pytest.mark.parametrize("half_life", [None, 20.0])
def test_no_stream_makes_an_online_head_diverge(name, stream, half_life):
    warnings.simplefilter("ignore", ts.SketchWarning)
    x, y = (view.float().repeat(6, 1) for view in streams.STREAMS[stream]())
    settings = {"size": 8, "exact_up_to": 0, "half_life": half_life, "ridge": 0}
    online = (ts.OnlineCCA(1, **settings) if name == "cca" else ts.OnlineProbe(**settings)).update(
        x, y
    )
    assert all(tensor.isfinite().all() for tensor in tensors_in(online.state_dict()))
    head = online.head()
    assert all(tensor.isfinite().all() for tensor in tensors_in(head.state_dict()))
    if name == "probe" and half_life is None:
        assert head.score(x, y) > -0.1


@BOTH
def test_merged_shards_are_nearly_one_stream(name):
    pairs = zip(*(view.chunk(4) for view in data(name)[0]), strict=True)
    a, b, c, d = (make(name).update(*pair) for pair in pairs)
    before = b.state_dict()
    merged = make(name).merge(a.merge(b)).merge(c.merge(d)).merge(make(name))
    assert_same_state(b, before)
    assert merged.n_samples == FITTED
    exact, sketched = references(name)
    assert exact - quality(name, merged.head()) < 0.5 * (exact - sketched)
    if name == "cca":
        assert merged.head().correlations.mean() == pytest.approx(
            quality(name, merged.head()), abs=0.03
        )
    with pytest.raises(ValueError, match=r"ridge is 0\.001 here"):
        merged.merge(make(name, ridge=0.1))


@BOTH
@pytest.mark.parametrize("seen", [100, 1000])
def test_a_saved_state_resumes_to_the_same_bits_and_a_read_changes_nothing(name, seen):
    x, y = data(name)[0]
    online, file = make(name).update(x[:seen], y[:seen]), io.BytesIO()
    torch.save(online.state_dict(), file)
    file.seek(0)
    resumed = ts.from_state_dict(torch.load(file, weights_only=True))
    if seen > 100:
        resumed.head()
    assert_same_state(resumed.update(x[seen:], y[seen:]), online.update(x[seen:], y[seen:]))
    assert resumed.nbytes == online.nbytes


@BOTH
def test_an_online_head_is_as_good_on_another_device_and_dtype(name):
    x, y = (view[:900] for view in data(name)[0])
    expected = quality(name, make(name).update(x, y).head())
    with SimulatedDevice():
        online = make(name).update(x[:700].to(DEVICE), y[:700].to(DEVICE))
        head = online.update(x[700:], y[700:]).head()
        assert online.merge(online).head().state_dict().keys() == head.state_dict().keys()
        assert {tensor.device for tensor in tensors_in(head.state_dict())} == {DEVICE}
        head = head.to("cpu")
    assert quality(name, head) == pytest.approx(expected, abs=0.02)
    wide = make(name).update(x, y).to(torch.float64).head()
    assert quality(name, wide) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("width", [180, 200])
def test_stacked_views_on_a_device_learn_what_separate_ones_do_on_the_cpu(width):
    x, y = (view[:3000].double() for view in data("cca")[0])
    x, weight = x[:, :width], torch.rand(3000)
    expected = make("cca", buffer_rows=512).update(x, y, weight=weight).head()
    with SimulatedDevice():
        x, y, weight = (one.to(DEVICE) for one in (x, y, weight))
        head = make("cca", buffer_rows=512).update(x, y, weight=weight).head().to("cpu")
    torch.testing.assert_close(*(list(tensors_in(one.state_dict())) for one in (head, expected)))


@pytest.mark.parametrize(("name", "most"), [("cca", 40), ("probe", 25)])
def test_each_further_span_of_a_long_step_launches_few_operations(name, most):
    x, y = data(name)[0]

    def launches(spans):
        online, n_rows = make(name, buffer_rows=128 * spans), 128 * spans
        with SimulatedDevice() as device:
            views = [view[:, :180].to(DEVICE) for view in (x, y)]
            online.update(*(view[:6144] for view in views))
            before = device.launches
            online.update(*(view[-n_rows:] for view in views))
            return device.launches - before

    assert launches(8) - launches(4) <= 4 * most


def test_mistakes_are_explained():
    with pytest.raises(ts.NotEnoughRowsError, match="no rows"):
        ts.OnlineProbe().head()
    with pytest.raises(ts.RankError, match="larger size"):
        ts.OnlineCCA(9, size=8)
    with pytest.raises(ts.RankError, match="narrower width, which is 3"):
        make("cca").update(torch.randn(999, 50), torch.randn(999, 3)).head()
    with pytest.raises(ValueError, match=r"Call its head\(\)"):
        ts.cca(fitted("cca"), 2)


def test_correlations_of_unrelated_views_are_not_those_of_the_fitted_rows():
    head = (
        ts.OnlineCCA(2, size=8, exact_up_to=0)
        .update(torch.randn(3000, 1000), torch.randn(3000, 2))
        .head()
    )
    assert head.correlations.max() < 0.2  # on the fitted rows they are about 0.5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rank", "width", "noise"), [(5, 5, 1), (5, 60, 1), (1, 500, 0)])
def test_every_step_reaches_the_cross_block_when_y_has_a_low_rank(dtype, rank, width, noise):
    draw = partial(torch.randn, dtype=dtype)
    shared = draw(4096, rank)
    x, y = shared @ draw(rank, 200) + noise * draw(4096, 200), shared @ draw(rank, width)
    online = ts.OnlineCCA(1, exact_up_to=0).update(x, y)
    left, right = online.state_dict()["stream"]["parts"]["xy"]["guide"]["parts"]["xy"]["kept"]
    truth = torch.cat([x, y], dim=1).T.corrcoef()[:200, 200:]
    # The sketch leaves out the rows that are withheld, and its units settle as the rows come.
    assert (left.T @ right - truth).norm() < 0.1 * truth.norm()


def test_a_size_that_is_small_for_the_components_gets_a_warning_whose_remedy_helps():
    with pytest.warns(ts.SketchWarning, match="Pass size=16"):
        small = make("cca", size=K).update(*data("cca")[0]).head()
    larger = make("cca", size=16).update(*data("cca")[0]).head()
    assert quality("cca", larger) > quality("cca", small) + 0.02
    x, y = streams.correlated(2000, (60, 50), shared=K, noise=0.1)
    assert make("cca", size=K).update(x, y).head().score(x, y).min() > 0.99
