"""The Gaussian head, the Fréchet distance and PCA's whitening, against SciPy and scikit-learn."""

import numpy as np
import pytest
import torch
from scipy import linalg
from scipy.spatial import distance
from sklearn.covariance import EmpiricalCovariance
from sklearn.decomposition import PCA

import torchsketch as ts
from tests.monitors.dense import with_range
from torchsketch.metrics import frechet_distance


def rows(n=500, width=12, power=1.0):
    spectrum = torch.arange(1.0, width + 1) ** -power
    return (
        torch.randn(n, width) * spectrum @ torch.linalg.qr(torch.randn(width, width)).Q + 1
    ).double()


def frechet(a, b):
    ca, cb = np.cov(a.numpy().T), np.cov(b.numpy().T)
    return float((a.mean(0) - b.mean(0)).square().sum()) + np.trace(
        ca + cb - 2 * linalg.sqrtm(ca @ cb).real
    )


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_an_exact_gaussian_matches_the_dense_formulas(ridge):
    x, new = rows(), rows(7)
    matrix = x.T.cov() + ridge * x.var(0).diag()
    head = ts.gaussian(ts.MomentSketch().update(torch.ones(500, 2), x), view="y", ridge=ridge)
    expected = distance.cdist(new, x.mean(0)[None], "mahalanobis", VI=linalg.inv(matrix))[:, 0]
    np.testing.assert_allclose(head.mahalanobis(new), expected)
    np.testing.assert_allclose(head.solve(new), linalg.solve(matrix, new.T).T)
    np.testing.assert_allclose(head.solve(new[0]), linalg.solve(matrix, new[0]))
    factor = head.whiten(torch.eye(12) + x.mean(0))
    torch.testing.assert_close(factor.T @ matrix @ factor, torch.eye(12).double())
    if not ridge:
        theirs = EmpiricalCovariance().fit(x).mahalanobis(new)
        np.testing.assert_allclose(head.mahalanobis(new) ** 2 * 500 / 499, theirs)


def test_a_sketched_gaussian_whitens_unequal_features_and_flags_outliers():
    mix, scales = torch.randn(5, 300), torch.logspace(-1, 0, 300)
    x, new = (torch.randn(n, 5) @ mix + scales * torch.randn(n, 300) for n in (4000, 2000))
    x[:, 0] = new[:, 0] = 3
    head = ts.from_state_dict(ts.gaussian(ts.FrequentDirections(16).update(x)).state_dict())
    values = torch.linalg.eigvalsh(head.whiten(new)[:, 1:].T.cov())
    # From 2,000 truly white rows they would lie between 0.38 and 1.92, and unwhitened up to 300.
    assert 0.38 / 2 < values[0] < values[-1] < 1.92 * 2
    assert head.mahalanobis(new).square().mean().item() == pytest.approx(299, rel=0.1)
    assert head.mahalanobis(new + 0.3 * torch.randn(300)).min() > head.mahalanobis(new).max()
    centred = new - head.mean
    torch.testing.assert_close(
        (head.solve(centred) * centred).sum(1), head.mahalanobis(new) ** 2, rtol=1e-3, atol=0
    )
    assert torch.autograd.gradcheck(
        head.mahalanobis, new[:2].double().requires_grad_(), fast_mode=True
    )
    with pytest.raises(ValueError, match="no error bound"):
        ts.gaussian(ts.CountSketch(4).update(x))


def test_nothing_of_width_by_width_is_formed():
    a, b = (ts.FrequentDirections(4).update(torch.randn(16, 200_000)) for _ in "ab")
    assert ts.gaussian(a).mahalanobis(torch.randn(2, 200_000)).isfinite().all()
    assert with_range(frechet_distance, a, b)[0] > 0
    assert frechet_distance(a, a.clone()) == 0


def test_an_exact_frechet_distance_matches_the_dense_formula():
    a, b = rows(), 2 * rows()
    ours, theirs = ts.MomentSketch().update(a), ts.MomentSketch().update(b)
    assert frechet_distance(ours, theirs) == pytest.approx(frechet(a, b))
    assert frechet_distance(ours, ours) == 0
    assert frechet_distance(ours, ts.MomentSketch().update(a.flip(0))) == pytest.approx(
        0, abs=1e-12
    )
    with pytest.raises(ValueError, match="widths 12 and 3"):
        frechet_distance(ours, ts.MomentSketch().update(a[:, :3]))


@pytest.mark.parametrize("power", [0, 0.5, 2.5])
@pytest.mark.parametrize("size", [16, None], ids=["both sketched", "one exact"])
def test_a_sketched_frechet_distance_is_accurate_or_warned(power, size):
    a, b = rows(2000, 100, power), 1.5 * rows(2000, 100, power) - 0.5
    sketches = ts.FrequentDirections(16).update(a), ts.MomentSketch(size, exact_up_to=0).update(b)
    value, allowed = with_range(frechet_distance, *sketches)
    assert value == pytest.approx(frechet(a, b), rel=0.2 if allowed else 0.1)
    assert allowed is None if power > 2 else allowed[0] < frechet(a, b) < allowed[1]


@pytest.mark.parametrize("k", [3, 0.5, 0.95, torch.tensor(0.9)])
def test_whitened_pca_for_a_share_of_the_variance_is_scikit_learns(k):
    x = rows()
    head = ts.pca(ts.MomentSketch().update(x), k, whiten=True)
    theirs = PCA(k.item() if isinstance(k, torch.Tensor) else k, whiten=True).fit(x)
    np.testing.assert_allclose(head.x(x), scores := theirs.transform(x), atol=1e-9)
    np.testing.assert_allclose(head.x.inverse(scores), theirs.inverse_transform(scores))
    np.testing.assert_allclose(head.explained_variance, theirs.explained_variance_)


def test_sketched_pca_refuses_a_share_that_it_lacks_and_refines_to_white_scores():
    x = rows(2000, 100, 0.3)
    sketch = ts.FrequentDirections(16).update(x)
    with pytest.raises(ts.RankError, match="larger size"):
        ts.pca(sketch, 0.9)
    assert ts.pca(sketch, 0.1).explained_variance_ratio.sum() > 0.1
    head = ts.pca(sketch, 16, whiten=True)
    assert ((head.x(x).var(0) - 1).abs() <= head.errors).all()
    refined = ts.refine(head, sketch, [x])
    torch.testing.assert_close(refined.x(x).T.cov(), torch.eye(16).double())
