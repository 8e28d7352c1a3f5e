"""What every head promises, on exact and on sketched blocks."""

import dataclasses

import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.heads import fits
from tests.heads.fits import x_map
from tests.kinds import assert_same_state, tensors_in, through_a_file

close = torch.testing.assert_close

FITS = {**fits.FITS, "erase": ts.erase}


@pytest.fixture(params=FITS)
def name(request):
    return request.param


@pytest.fixture(params=[None, 8], ids=["exact", "sketched"])
def sketch(request):
    """An eraser needs an exact xy, of 30 x 24, so for it only xx is sketched."""
    erases = request.node.callspec.params.get("name") == "erase"
    return ts.MomentSketch(request.param, exact_up_to=27 * erases)


@pytest.mark.parametrize("name", fits.FITS)
@pytest.mark.thinned(2)
def test_each_class_gives_the_head_or_names_the_class_to_use(block_kind, name):
    x, y = streams.correlated(1000)
    needs = {"pca": {"xx"}, "pls": {"xy"}, "cca": {"xx", "xy", "yy"}}.get(name.split()[-1])
    sketch = block_kind.fit(x, y, **({"size": 2000} if block_kind.is_randomised else {}))
    if not (needs or {"xx", "xy"}) <= set(sketch.blocks):
        with pytest.raises(ValueError, match="MomentSketch"):
            FITS[name](sketch)
        return
    ours, exact = (x_map(FITS[name](s))(x)[:, 0] for s in (sketch, ts.MomentSketch().update(x, y)))
    assert torch.corrcoef(torch.stack([ours, exact]))[0, 1].abs() > 0.9


def test_a_head_is_frozen_owns_its_tensors_and_saves(name, sketch, device):
    x, y = (view.to(device) for view in streams.correlated())
    head = FITS[name](sketch.update(x, y))
    with pytest.raises(dataclasses.FrozenInstanceError):
        head.residual = 0.0
    state, before = through_a_file(head.state_dict()), sketch.state_dict()
    loaded = ts.from_state_dict(state)
    assert type(loaded) is type(head)
    assert_same_state(loaded, head)
    for tensor in (*tensors_in(state), x_map(head).weight, getattr(x_map(head), "mean", x[:0])):
        tensor.zero_()
    assert_same_state(sketch, before)
    assert_same_state(loaded, FITS[name](sketch))


def test_a_damaged_state_is_refused(name, sketch):
    head = FITS[name](sketch.update(*streams.correlated()))
    for key in head.state_dict():
        state = head.state_dict()
        if isinstance(state[key], torch.Tensor):
            with pytest.raises(ValueError, match="damaged"):
                ts.from_state_dict({**state, key: state[key][:-1]})
        del state[key]
        with pytest.raises(ValueError, match="state"):
            ts.from_state_dict(state)


def test_a_head_takes_any_real_input(name, sketch):
    x, y = (view.float() for view in streams.correlated())
    head = FITS[name](sketch.update(x, y))
    apply, rows = x_map(head), x[:12].abs().round()
    expected = apply(rows)
    for form in (rows.numpy(), rows.half(), rows.to(torch.uint8), rows.to_sparse()):
        close(apply(form), expected, rtol=1e-4, atol=1e-4)
    close(apply(rows.view(3, 4, 30)).flatten(0, 1), expected)
    close(apply(rows[0]), expected[0])
    close(x_map(head.to(torch.float64))(rows), apply(rows.double()))
    with pytest.raises(ValueError, match=r"\(300, 24\).*width 30"):
        apply(y)


def test_a_head_is_differentiable_and_equals_its_module(name, sketch):
    x, y = streams.correlated()
    apply = x_map(FITS[name](sketch.update(x, y)))
    assert torch.autograd.gradcheck(apply, x[:2].clone().requires_grad_())
    before = torch.get_rng_state()
    layer = apply.to_module() if name == "erase" else apply.to_linear()
    assert torch.equal(torch.get_rng_state(), before)
    close(layer(x), apply(x))
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.zero_()
    assert apply.weight.any()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.thinned(2)
def test_constant_and_duplicated_features_leave_a_head_finite(name, sketch, dtype, sparse):
    x, y = (view.to(dtype) for view in streams.correlated())
    x[:, 2], x[:, 3], x[:, 4], y[:, 0] = 0.1, 0, x[:, 5], -7.3
    weight = torch.rand(300)
    head = FITS[name](sketch.update(x.to_sparse() if sparse else x, y, weight=weight))
    for each in (head, ts.refine(head, sketch, [(x, y)]) if name in fits.REFINABLE else head):
        assert all(tensor.isfinite().all() for tensor in tensors_in(each.state_dict()))
        assert not x_map(each).weight[:, 2:4].any()


@pytest.mark.parametrize("name", sorted(set(FITS) - {"probe", "erase"}))
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_too_many_components_name_the_limit(name, sketch, dtype):
    x, y = (view.to(dtype) for view in streams.low_rank())
    cases = [(x, y, 99, "width of x", 30), (x, y, 4, "rank", 3), (0 * x, 0 * y, 1, "rank", 0)]
    if sketch.size:
        cases.append((*streams.correlated(), 9, "size", 8))
    for *views, k, what, limit in cases:
        with pytest.raises(ts.RankError, match=f"k={k} exceeds.*{what}.*which is {limit}") as info:
            FITS[name](sketch.reset().update(*views), k)
        assert info.value.limit == limit
    assert x_map(FITS[name](sketch.reset().update(x, y), 3)).weight.isfinite().all()
    with pytest.raises(ValueError, match="k must be at least 1"):
        FITS[name](sketch, 0)


def test_views_of_opposite_extreme_scales_give_the_same_head(name, sketch):
    x, y = (view.float() for view in streams.correlated())
    plain = x_map(FITS[name](sketch.clone().update(x, y)))(x)
    scaled = x_map(FITS[name](sketch.update(x * 1e-12, y * 1e12)))(x * 1e-12).double()
    close(scaled / scaled.std(0), (plain / plain.std(0)).double(), rtol=0, atol=2e-3)


def test_too_few_rows_raise_not_enough_rows(name, sketch):
    with pytest.raises(ts.NotEnoughRowsError):
        FITS[name](sketch)


@pytest.mark.parametrize("name", ["pls", "standardized pls", "cca"])
def test_signs_are_fixed_and_the_score_is_a_differentiable_correlation(name, sketch):
    x, y = streams.correlated()
    head = FITS[name](sketch.update(x, y))
    assert torch.equal(head.x.weight.amax(1), head.x.weight.abs().amax(1))
    assert (head.score(x, y) > 0.9).all()

    x, y = streams.correlated(50)
    weight = torch.rand(50).double() * (torch.arange(50) > 0)
    pairs = head.x(x), head.y(y)
    spreads = [reference.covariance(scores, scores, weight).diagonal() for scores in pairs]
    expected = reference.covariance(*pairs, weight).diagonal() / (spreads[0] * spreads[1]).sqrt()
    assert torch.autograd.gradcheck(lambda rows: head.score(rows, y[:5]), x[:5].requires_grad_())
    x[0] = torch.nan
    close(head.score(x, y, weight), expected)
    assert not head.score(torch.ones(7, 30), y[:7]).any()
    with pytest.raises(ValueError, match="at least 2 rows"):
        head.score(x[1:2], y[1:2])


def test_pls_from_the_cross_block_alone_inverts_but_cannot_predict():
    x, y = streams.correlated()
    head = ts.from_state_dict(ts.pls(ts.CooccurringDirections(8).update(x, y), 3).state_dict())
    close(head.x.inverse(head.x(x)), head.x(x) @ head.x.weight + x.mean(0))
    with pytest.raises(ValueError, match="MomentSketch"):
        head.predict_y(x)


@pytest.mark.thinned(2)
def test_a_feature_that_dies_under_forgetting_loses_its_weight(name, sketch):
    x, y = (view.float() for view in streams.correlated(400))
    exact_up_to = sketch._settings["exact_up_to"]
    sketch = ts.MomentSketch(sketch.size, exact_up_to=exact_up_to, half_life=100).update(x, y)
    alive = x_map(FITS[name](sketch)).weight.abs().max()
    x[:, 0] = 0
    for _ in range(10):  # of 40 half-lives each
        weight = x_map(FITS[name](sketch.update(x.repeat(10, 1), y.repeat(10, 1)))).weight
        assert weight.abs().max() < 10 * alive
    assert not weight[:, 0].any()


def test_a_head_takes_a_vector_y_as_one_column(sketch):
    x, y = streams.correlated()
    head = ts.cca(sketch.update(x, y[:, 0]), 1)
    assert torch.equal(head.predict_x(y[:, 0]), head.predict_x(y[:, :1]))
