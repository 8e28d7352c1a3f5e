"""``ridge="auto"``, ``per_target`` and ``blocks``."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score

import torchsketch as ts
from tests import reference, streams
from tests.allocations import LargestAllocation
from tests.kinds import assert_same_state
from tests.saved.write import FOLDER
from tests.simulated_device import DEVICE, SimulatedDevice

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def rectified(n, widths=(40, 30)):
    """ReLU units with a wide range of firing rates."""
    views = streams.correlated(n, widths, noise=2.0, offset=0.0)
    return [(view / view.std(0) - torch.linspace(-1, 3, view.shape[1])).relu() for view in views]


def rule(view):
    centred = view - view.mean(0)
    ratios = centred.pow(4).sum(0) / centred.square().sum(0).square()
    ridges = 1e-3 + 30 * ratios.clamp_min(1 / ratios.reciprocal().mean())
    usual = view.var(0)[ratios <= 1 / 4].median()
    return ridges * (usual / view.var(0)).clamp_min(1).where(ratios > 1 / 4, 1)


@pytest.mark.parametrize("form", ["one step", "batches", "merged", "sparse", "scaled"])
def test_each_feature_gets_the_ridge_of_its_kurtosis(form):
    x, y = rectified(250 if form == "one step" else 6000)
    x, y = x[:, x.std(0) > 0], y[:, y.std(0) > 0]
    sketch = ts.MomentSketch()
    if form == "merged":
        sketch.update(x[:1000], y[:1000]).merge(ts.MomentSketch().update(x[1000:], y[1000:]))
    elif form == "scaled":  # whose fourth powers would overflow and underflow
        sketch.update((x * 1e12).float(), (y * 1e-12).float())
    else:
        sketch.update(*(view.to_sparse() if form == "sparse" else view for view in (x, y)))
    own = [reference.covariance(view, view) for view in (x, y)]
    pairs = zip(own, (x, y), strict=True)
    roots = [torch.linalg.cholesky(c + (c.diag() * rule(v)).diag()).inverse() for c, v in pairs]
    expected = torch.linalg.svdvals(roots[0] @ reference.covariance(x, y) @ roots[1].T)[:2]
    head = ts.cca(sketch, 2, ridge="auto")
    # Rows are measured from the mean at their time, which is the final one after a single step.
    tolerance = 1e-9 if form == "one step" else 2e-3
    x_weight, y_weight = (one.weight.double() for one in (head.x, head.y))
    units = 1e12 if form == "scaled" else 1
    found = (x_weight * units @ reference.covariance(x, y) * (y_weight / units)).sum(1)
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=0)
    assert head.ridge == pytest.approx(float(torch.cat([rule(x), rule(y)]).median()), rel=0.05)
    assert_same_state(ts.from_state_dict(head.state_dict()), head)


@pytest.mark.filterwarnings("ignore:Too few rows")
@pytest.mark.parametrize(
    "fit",
    [
        lambda x, y, ridge: ts.cca(ts.MomentSketch().update(x, y), 4, ridge=ridge),
        lambda x, y, ridge: ts.OnlineCCA(4, ridge=ridge).update(x, y).head(),
        lambda x, y, ridge: (
            ts.OnlineCCA(4, size=64, exact_up_to=0, ridge=ridge).update(x, y).head()
        ),
    ],
    ids=["exact", "narrow online", "online"],
)
def test_units_that_fired_together_once_are_not_taken_for_a_signal(fit):
    x, y = streams.correlated(5000, (80, 70), shared=4, noise=4.0)
    for view in (x, y):
        view[:, :6] = 0
        view[torch.arange(6) * 500 + 250, torch.arange(6)] = 1
    auto, fixed = (fit(x[:3000], y[:3000], r).score(x[3000:], y[3000:]) for r in ("auto", 1e-3))
    best = ts.cca(ts.MomentSketch().update(x[:3000, 6:], y[:3000, 6:]), 4, ridge=0.03)
    assert auto.mean() > best.score(x[3000:, 6:], y[3000:, 6:]).mean() - 0.03
    assert auto.mean() > fixed.mean() - 0.01


def targets(n, width=100):
    """Targets from pure noise to nearly none, which want very different ridges."""
    x = streams.randn(n, width) * torch.logspace(0, -1, width) @ streams.randn(width, width)
    signal = x @ streams.randn(width, 12)
    return x.float(), (
        signal / signal.std(0) + streams.randn(n, 12) * torch.logspace(-2, 1, 12)
    ).float()


@pytest.mark.parametrize("rows", [60, 101, 300, 3000])
@pytest.mark.parametrize("per_target", [False, True])
def test_a_probe_is_as_good_as_ridge_cv(rows, per_target):
    x, y = targets(rows + 4000)
    sketch = ts.MomentSketch(blocks=("xx", "xy")).update(x[:rows], y[:rows])
    head = ts.linear_probe(sketch, ridge="auto", per_target=per_target)
    standardised = ((x - x[:rows].mean(0)) / x[:rows].std(0)).double().numpy()
    peer = RidgeCV(np.logspace(-4, 7, 45), alpha_per_target=per_target)
    predicted = peer.fit(standardised[:rows], y[:rows]).predict(standardised[rows:])
    pooling = "uniform_average" if per_target else "variance_weighted"
    found = head.score(x[rows:], y[rows:], per_target=per_target)
    assert found.mean() > r2_score(y[rows:], predicted, multioutput=pooling) - 0.01
    if per_target:
        assert head.ridge[0] < head.ridge[-1] / 100
        expected = r2_score(y[rows:], head(x[rows:]), multioutput="raw_values")
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("exact_up_to", [2048, 50])
def test_held_out_rows_choose_each_targets_ridge(exact_up_to):
    x, y = targets(900)
    sketch = ts.MomentSketch(16, exact_up_to=exact_up_to).update(x[:300], y[:300])
    ridges, held = [0.0, 0.1, 10.0, 1e4, 1e6], (x[300:], y[300:])
    head = ts.linear_probe(sketch, ridge=ridges, validation=[held], per_target=True)
    each = torch.stack(
        [ts.linear_probe(sketch, ridge=r).score(*held, per_target=True) for r in ridges]
    )
    torch.testing.assert_close(head.score(*held, per_target=True), each.amax(0), atol=1e-3, rtol=0)
    assert len(head.ridge.unique()) > 1
    assert_same_state(ts.from_state_dict(head.to(torch.float32).state_dict()), head)
    with pytest.raises(TypeError, match="a ridge for each target"):
        ts.refine(head, sketch, [held])


def test_an_automatic_probe_is_refined_with_its_own_ridges():
    x, y = targets(300)
    sketch = ts.MomentSketch().update(x.double(), y)
    head = ts.linear_probe(sketch, ridge="auto")
    refined = ts.refine(head, sketch, [(x, y)])
    torch.testing.assert_close(refined.weight, head.weight)
    assert refined.ridge == pytest.approx(head.ridge)


def test_the_gaussian_takes_a_multiple_of_the_automatic_ridges():
    x = rectified(250)[0]
    x, new = x[:, x.std(0) > 0], streams.randn(5, int((x.std(0) > 0).sum()))
    head = ts.gaussian(ts.MomentSketch().update(x), ridge="auto")
    matrix = x.T.cov() + (x.var(0) * rule(x) * (head.ridge / rule(x).median())).diag()
    torch.testing.assert_close(head.solve(new), torch.linalg.solve(matrix, new.T).T)


@pytest.mark.filterwarnings("ignore:Too few rows")
@pytest.mark.parametrize("file", ["format_1", "format_3"])
def test_a_state_without_the_kurtosis_takes_its_features_for_gaussian(file):
    saved = torch.load(FOLDER / f"{file}.pt", weights_only=True)
    sketch = ts.from_state_dict(saved["sketches"]["moment-exact"]["state"])
    head = ts.cca(sketch, 2, ridge="auto")
    fixed = ts.cca(sketch, 2, ridge=head.ridge)
    torch.testing.assert_close(head.x.weight, fixed.x.weight)
    assert 90 / 75 < head.ridge < 90 / 40  # 75 rows of uneven weight


def test_automatic_ridges_work_on_another_device():
    x, y = targets(400)

    def predictions(x, y):
        sketch = ts.MomentSketch().update(x, y)
        listed = {"ridge": [0.1, 10.0], "validation": [(x, y)]}
        heads = [
            ts.linear_probe(sketch, per_target=True, **one) for one in ({"ridge": "auto"}, listed)
        ]
        return [head(x).cpu() for head in (*heads, ts.gaussian(sketch, ridge="auto").whiten)]

    with SimulatedDevice():
        found = predictions(x.to(DEVICE), y.to(DEVICE))
    torch.testing.assert_close(found, predictions(x, y), rtol=0, atol=0.05)


def test_only_the_blocks_that_are_asked_for_are_formed():
    x, y = torch.randn(300, 20), torch.randn(300, 3000)
    with LargestAllocation() as largest:
        sketch = ts.MomentSketch(None, blocks=["xy", "xx"]).update(x, y)
        head = ts.linear_probe(sketch)
    assert largest.entries <= y.numel()
    assert sketch.blocks == ts.from_state_dict(sketch.state_dict()).blocks == ("xx", "xy")
    torch.testing.assert_close(head.weight, ts.linear_probe(ts.MomentSketch().update(x, y)).weight)
    assert ts.pls(sketch, 2).score(x, y).shape == (2,)
    with pytest.raises(ValueError, match="'yy' block is needed"):
        ts.cca(sketch, 2)


def test_mistakes_are_explained():
    x, y = targets(300)
    sketch = ts.MomentSketch().update(x, y)
    for call, error, message in [
        (lambda: ts.cca(sketch, 2, ridge="best"), TypeError, "or 'auto'"),
        (lambda: ts.OnlineProbe(ridge="best"), TypeError, "or 'auto'"),
        (
            lambda: ts.cca(sketch, 2, ridge="auto", validation=[(x, y)]),
            TypeError,
            "Drop validation",
        ),
        (lambda: ts.linear_probe(sketch, per_target=True), TypeError, "ridge='auto', or a list"),
        (lambda: ts.MomentSketch(blocks=()), ValueError, "one or more of"),
        (lambda: ts.MomentSketch(blocks=["yx"]), ValueError, "one or more of"),
        (lambda: ts.MomentSketch(blocks="xy").update(x), ValueError, "needs a y"),
        (lambda: sketch.merge(ts.MomentSketch(blocks="xx")), ValueError, "blocks is None here"),
    ]:
        with pytest.raises(error, match=message):
            call()
    with pytest.warns(ts.SketchWarning, match="all targets got the same ridge"):
        ts.linear_probe(
            ts.MomentSketch(16, exact_up_to=50).update(x, y), ridge="auto", per_target=True
        )
