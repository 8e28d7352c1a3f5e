"""The estimators pass scikit-learn's checks, and agree with their namesakes."""

import pickle
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import cross_decomposition, decomposition
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import torchsketch as ts
import torchsketch.sklearn
from tests import streams
from torchsketch.sklearn import CCA, PCA, PLSSVD, PLSRegression

ESTIMATORS = pytest.mark.parametrize("cls", [PCA, PLSSVD, PLSRegression, CCA])
CONVERGED = {"tol": 1e-26, "max_iter": 10_000}


def data(n=300, widths=(9, 5), noise=1.0):
    draws = np.random.default_rng(0)
    shared = draws.normal(size=(n, 3)) * [3, 1.5, 0.7]
    views = (shared @ draws.normal(size=(3, d)) + noise * draws.normal(size=(n, d)) for d in widths)
    return [view * draws.uniform(0.5, 2, view.shape[1]) + 4 for view in views]


def in_batches(estimator, x, y):
    for rows in np.split(np.arange(len(x)), [1, 3, 100]):
        estimator.partial_fit(x[rows], y[rows])
    return estimator


def assert_agree(ours, theirs, names):
    for name in names.split():
        found, expected = getattr(ours, name), getattr(theirs, name)
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9, err_msg=name)


@ESTIMATORS
@pytest.mark.filterwarnings("ignore")
def test_the_estimators_pass_scikit_learns_own_checks(cls):
    estimator_checks.check_estimator(cls())
    for check in (
        "dataframe_column_names_consistency",
        "get_feature_names_out_error",
        "transformer_get_feature_names_out",
        "transformer_get_feature_names_out_pandas",
        "set_output_transform",
        "set_output_transform_pandas",
        "set_output_transform_polars",
        "global_output_transform_pandas",
    ):
        getattr(estimator_checks, f"check_{check}")(cls.__name__, cls())


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("count", [None, 3, 0.9])
def test_pca_agrees_with_scikit_learn(count, whiten):
    x, y = data()
    ours = in_batches(PCA(count, whiten=whiten), x, y)
    theirs = decomposition.PCA(count, whiten=whiten, svd_solver="full").fit(x)
    assert_agree(ours, theirs, "components_ explained_variance_ explained_variance_ratio_ mean_")
    assert_agree(ours, theirs, "singular_values_ noise_variance_ n_components_ n_samples_")
    scores = theirs.transform(x)
    np.testing.assert_allclose(ours.transform(x), scores, atol=1e-8)
    np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores))
    if not whiten:  # theirs then scales the components twice
        np.testing.assert_allclose(ours.score_samples(x), theirs.score_samples(x))


@pytest.mark.parametrize("scale", [False, True])
def test_pls_svd_agrees_with_scikit_learn(scale):
    x, y = data()
    ours = in_batches(PLSSVD(3, scale=scale), x, y)
    theirs = cross_decomposition.PLSSVD(3, scale=scale).fit(x, y)
    assert_agree(ours, theirs, "x_weights_ y_weights_")
    np.testing.assert_allclose(ours.fit_transform(x, y), theirs.transform(x, y), atol=1e-8)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("targets", [slice(None), 0], ids=["matrix", "vector"])
def test_pls_regression_agrees_with_scikit_learn(scale, targets):
    x, y = data()
    y = y[:, targets]
    ours = in_batches(PLSRegression(3, scale=scale), x, y)
    theirs = cross_decomposition.PLSRegression(3, scale=scale, **CONVERGED).fit(x, y)
    assert_agree(ours, theirs, "coef_ intercept_ x_weights_ x_loadings_ x_rotations_")
    assert_agree(ours, theirs, "y_weights_ y_loadings_ y_rotations_")
    assert ours.predict(x).shape == theirs.predict(x).shape
    assert ours.predict(x).dtype == theirs.predict(x).dtype
    np.testing.assert_allclose(ours.predict(x), theirs.predict(x))
    scores = theirs.transform(x, y)
    np.testing.assert_allclose(ours.transform(x, y), scores, atol=1e-7)
    np.testing.assert_allclose(
        ours.inverse_transform(scores[0]), theirs.inverse_transform(scores[0])
    )


def test_cca_finds_scikit_learns_scores_and_predicts_by_least_squares():
    x, y = data()
    ours = in_batches(CCA(3, ridge=0), x, y)
    (a, b), (c, d) = (
        ours.transform(x, y),
        cross_decomposition.CCA(3, **CONVERGED).fit_transform(x, y),
    )
    c, d = (one / one.std(0, ddof=1) for one in (c, d))
    signs = np.sign((a * c).sum(0))
    np.testing.assert_allclose([a * signs, b * signs], [c, d], atol=1e-6)
    np.testing.assert_allclose(ours.correlations_, (c * d).sum(0) / 299)
    np.testing.assert_allclose(ours.predict(x), Ridge(0).fit(a, y).predict(a))
    np.testing.assert_allclose(ours.inverse_transform(a, b)[1], Ridge(0).fit(b, y).predict(b))


@ESTIMATORS
def test_an_estimator_works_inside_a_searched_pipeline_with_named_features(cls):
    x, y = (pd.DataFrame(view).add_prefix("c") for view in data())
    name = cls.__name__.lower()
    pipeline = make_pipeline(StandardScaler(), cls(), Ridge()).set_output(transform="pandas")
    grid = {f"{name}__n_components": [1, 3]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(x, y)
    assert search.best_params_ == {f"{name}__n_components": 3}
    assert search.best_score_ > 0.7
    names = [f"{name}{index}" for index in range(3)]
    assert list(search.best_estimator_[:-1].transform(x).columns) == names
    assert list(search.best_estimator_[-1].feature_names_in_) == names


def test_the_columns_of_y_are_matched_by_name():
    x, y = (pd.DataFrame(view).add_prefix("c") for view in data())
    turned = PLSSVD().partial_fit(x[:100], y[:100]).partial_fit(x[100:], y[100:].iloc[:, ::-1])
    assert_agree(turned, PLSSVD().fit(x, y), "y_weights_")
    np.testing.assert_allclose(turned.transform(x, y.iloc[:, ::-1]), turned.transform(x, y))


@ESTIMATORS
def test_partial_fit_computes_no_attributes_and_goes_on_after_pickling(cls, monkeypatch):
    x, y = data()
    with monkeypatch.context() as patch:
        patch.setattr(cls, "_compute_attributes", None)
        estimator = pickle.loads(pickle.dumps(in_batches(cls(2), x[:200], y[:200])))
    early = estimator.transform(x)
    late = estimator.partial_fit(sparse.csr_array(x[200:]), y[200:]).transform(x)
    np.testing.assert_allclose(late, cls(2).fit(x, y).transform(x), atol=1e-8)
    assert np.abs(late - early).max() > 1e-3


@ESTIMATORS
def test_wide_features_are_sketched_and_come_close(cls):
    x, y = (view.astype(np.float32) for view in data(1200, (2100, 6), noise=0.3))
    estimator = cls(3, size=16).fit(x[:1000], y[:1000])
    assert estimator.sketch_.nbytes < 2100**2
    scores = estimator.transform(x[1000:])
    assert scores.dtype == np.float32
    best = decomposition.PCA(3, random_state=0).fit(x[:1000]).transform(x[1000:])
    ours, theirs = (Ridge().fit(one, y[1000:]).score(one, y[1000:]) for one in (scores, best))
    assert ours > theirs - 0.001
    with pytest.raises(ValueError, match="size=2"):
        cls(3, size=2).fit(x, y)


@pytest.mark.parametrize("cls", [PLSSVD, PLSRegression, CCA])
def test_scale_makes_units_irrelevant_on_wide_features_too(cls):
    x, y = data(400, (2100, 3), noise=5)
    y[:, 2] = y[:, :2].sum(1)  # so the third component is beyond the rank
    units = np.exp(np.random.default_rng(1).normal(size=2100) * 2)
    count = 2 if cls is PLSRegression else 3
    plain, scaled = (cls(count, size=8).fit(x * factors, y) for factors in (1, units))
    np.testing.assert_allclose(scaled.transform(x * units), plain.transform(x), atol=1e-4)


def test_components_beyond_the_rank_are_zero_and_beyond_the_width_refused():
    x, y = data(3)
    assert (np.abs(PCA(4).fit(x).components_).sum(1) > 0).tolist() == [True, True, False, False]
    with pytest.raises(ValueError, match="n_components=6"):
        PLSSVD(6).fit(x, y)
    assert not hasattr(PCA().partial_fit(x[:1]), "components_")
    with pytest.raises(ts.NotEnoughRowsError, match="partial_fit"):
        PCA().partial_fit(x[:1]).transform(x)


def test_a_missing_scikit_learn_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match="`sklearn` extra"):
        runpy.run_path(torchsketch.sklearn.__file__)


def test_fit_transform_inside_a_users_own_step_gives_both_views():
    class Step(TransformerMixin, BaseEstimator):
        def fit(self, X, y):
            return self

        def transform(self, X):
            return X

        def fit_transform(self, X, y):
            return CCA(2).fit_transform(X, y)[0]

    class Subclass(CCA):
        def fit_transform(self, X, y=None):
            return super().fit_transform(X, y)

    x, y = np.random.default_rng(0).normal(size=(2, 200, 5))
    expected = CCA(2).fit(x, y).transform(x)
    for step in (Step(), Subclass(2), CCA(2)):
        pipeline = make_pipeline(step, "passthrough")
        np.testing.assert_allclose(pipeline.fit_transform(x, y), expected)


def test_an_attribute_that_cannot_be_computed_is_absent():
    pca = PCA(1).partial_fit(np.ones((5, 3)))
    assert not hasattr(pca, "anything_")
    assert not hasattr(pca, "components_")
    with pytest.raises(ts.RankError, match="rows that vary"):
        _ = pca.components_


@pytest.mark.parametrize("cls", [PCA, PLSSVD, PLSRegression, CCA])
def test_parameters_that_are_set_between_batches_count_or_are_refused(cls):
    x, y = np.random.default_rng(0).normal(size=(2, 200, 6))
    model = cls(2).partial_fit(x, y).set_params(n_components=4).partial_fit(x, y)
    expected = cls(4).partial_fit(x, y).partial_fit(x, y)
    np.testing.assert_allclose(model.transform(x), expected.transform(x))
    assert model.transform(x).shape == (200, 4)
    with pytest.raises(ValueError, match="size has changed from 128 to 64"):
        model.set_params(size=64).partial_fit(x, y)
    assert model.n_samples_seen_ == 400


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [7, 50, 2000])
def test_features_that_seldom_fire_are_scaled_alike_at_any_batch_size(rows):
    draws = np.random.default_rng(0)
    factors = draws.normal(size=(2500, 3))
    x = factors @ draws.normal(size=(3, 2500)) + draws.normal(size=(2500, 2500))
    x = np.maximum(x / x.std(0) - 1.9, 0).astype(np.float32)
    y = factors @ draws.normal(size=(3, 2))
    model, reused = PLSRegression(3), np.empty((rows, 2500), np.float32)
    for start in range(0, 2000, rows):
        count = min(rows, 2000 - start)
        reused[:count] = x[start : start + count]
        model.partial_fit(reused[:count], y[start : start + count])
    expected = cross_decomposition.PLSRegression(3).fit(x[:2000], y[:2000])
    assert model.n_samples_seen_ == 2000
    assert model.score(x[2000:], y[2000:]) > expected.score(x[2000:], y[2000:]) - 0.01


@pytest.mark.parametrize("cls", [CCA, PLSSVD, PLSRegression])
def test_x_only_serves_as_the_last_step_of_a_nested_pipeline(cls):
    x, y = (view.numpy() for view in streams.correlated())
    inner = make_pipeline(StandardScaler(), cls(2, x_only=True))
    nested = make_pipeline(inner, Ridge()).fit(x, y)
    flat = make_pipeline(StandardScaler(), cls(2), Ridge()).fit(x, y)
    np.testing.assert_allclose(nested.predict(x), flat.predict(x))
