"""With exact blocks in float64, heads agree with other implementations to 1e-6."""

import pytest
import torch
from sklearn.cross_decomposition import PLSSVD, PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, Ridge

import torchsketch as ts
from tests import reference, streams
from tests.reference import same_up_to_sign


def close(ours, theirs):
    torch.testing.assert_close(ours, torch.as_tensor(theirs), rtol=1e-6, atol=1e-6)


def standardized(view):
    return (view - view.mean(0)) / view.std(0)


# Size 32 holds the whole rank, so the solvers for factors must give the exact answer too.
@pytest.fixture(params=["dense", "factored", "joint"])
def fitted(request):
    x, y = streams.correlated(400, (12, 9))
    x, y = x * torch.logspace(-1, 1, 12), y * torch.logspace(1, -1, 9)
    sketch = {
        "dense": ts.MomentSketch(),
        "factored": ts.MomentSketch(32, exact_up_to=0),
        "joint": ts.JointDirections(32),
    }[request.param]
    for rows in streams.random_batches(len(x)):
        sketch.update(x[rows], y[rows])
    return sketch, x, y


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("view", ["x", "y"])
def test_pca_matches_its_reference(fitted, view, standardize):
    sketch, *views = fitted
    rows = views[view == "y"]
    head = ts.pca(sketch, 4, view=view, standardize=standardize)
    given = standardized(rows) if standardize else rows
    theirs = PCA(4).fit(given.numpy())
    scores = theirs.transform(given.numpy())
    same_up_to_sign(head.x(rows).T, scores.T)
    close(head.explained_variance, theirs.explained_variance_)
    close(head.explained_variance_ratio, theirs.explained_variance_ratio_)
    rebuilt = torch.from_numpy(theirs.inverse_transform(scores))
    close(
        head.x.inverse(head.x(rows)),
        rebuilt * rows.std(0) + rows.mean(0) if standardize else rebuilt,
    )


@pytest.mark.parametrize("standardize", [False, True])
def test_pls_matches_its_reference(fitted, standardize):
    sketch, x, y = fitted
    head = ts.pls(sketch, 4, standardize=standardize)
    scores = PLSSVD(4, scale=standardize).fit(x.numpy(), y.numpy()).transform(x.numpy(), y.numpy())
    same_up_to_sign(head.x(x).T, scores[0].T)
    same_up_to_sign(head.y(y).T, scores[1].T)
    close(head.singular_values, reference.covariance(head.x(x), head.y(y)).diagonal())


@pytest.mark.parametrize("ridge", [0.0, 1e-3, 0.5])
def test_cca_matches_the_dense_formula(fitted, ridge):
    sketch, x, y = fitted
    head = ts.cca(sketch, 4, ridge=ridge)
    correlations, x_weight, y_weight = reference.cca(x, y, 4, ridge)
    close(head.correlations, correlations)
    same_up_to_sign(
        torch.cat([head.x.weight, head.y.weight], 1), torch.cat([x_weight, y_weight], 1)
    )
    if ridge == 0:
        close(head.score(x, y), correlations)


@pytest.mark.parametrize("ridge", [1e-3, 0.5])
def test_cca_matches_cca_zoo(fitted, ridge):
    zoo = pytest.importorskip("cca_zoo.linear", exc_type=ImportError)
    if not hasattr(zoo, "RidgeCCA"):
        pytest.skip("needs cca-zoo 4, which needs Python 3.11")
    sketch, x, y = fitted
    views = [standardized(view).numpy() for view in (x, y)]
    scores = zoo.RidgeCCA(4, shrinkage=ridge / (1 + ridge)).fit(views).transform(views)
    head = ts.cca(sketch, 4, ridge=ridge)
    same_up_to_sign(head.x(x).T * (1 + ridge) ** 0.5, scores[0].T)
    same_up_to_sign(head.y(y).T * (1 + ridge) ** 0.5, scores[1].T)


@pytest.mark.parametrize("ridge", [0.0, 1e-3, 0.5])
def test_the_linear_probe_is_ridge_regression(fitted, ridge):
    sketch, x, y = fitted
    probe, rows = ts.linear_probe(sketch, ridge=ridge), standardized(x).numpy()
    theirs = Ridge(ridge * (len(x) - 1)).fit(rows, y.numpy())
    close(probe.weight * x.std(0), theirs.coef_)
    close(probe(x), theirs.predict(rows))
    close(x @ probe.weight.T + probe.bias, probe(x))


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("k", [1, 4, 11])
def test_pls_regression_matches_its_reference(fitted, k, standardize):
    sketch, x, y = fitted
    theirs = PLSRegression(k, scale=standardize, tol=1e-26, max_iter=100_000)
    theirs.fit(x.numpy(), y.numpy())
    head = ts.pls_regression(sketch, k, standardize=standardize)
    close(head.weight, theirs.coef_)
    close(head(x), theirs.predict(x.numpy()))


@pytest.mark.parametrize("name", ["cca", "pls", "standardized pls"])
def test_inverse_and_prediction_are_least_squares(fitted, name):
    sketch, x, y = fitted
    head = (
        ts.cca(sketch, 3, ridge=0)
        if name == "cca"
        else ts.pls(sketch, 3, standardize=name != "pls")
    )

    def least_squares(scores, target):
        return LinearRegression().fit(scores.numpy(), target.numpy()).predict(scores.numpy())

    close(head.predict_y(x), least_squares(head.x(x), y))
    close(head.predict_x(y), least_squares(head.y(y), x))
    close(head.x.inverse(head.x(x)), least_squares(head.x(x), x))
    close(head.y.inverse(head.y(y)), least_squares(head.y(y), y))


def test_without_centring_heads_use_second_moments():
    x, y = streams.correlated()
    sketch = ts.MomentSketch(center=False).update(x, y)
    head = ts.pca(sketch, 2)
    same_up_to_sign(head.x.weight, torch.linalg.svd(x).Vh[:2])
    assert not head.x.mean.any()
    close(ts.linear_probe(sketch, ridge=0).weight, torch.linalg.lstsq(x, y).solution.T)
