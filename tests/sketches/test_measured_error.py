"""The check vectors measure each sketched block's error, against dense float64 maths."""

import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.saved.write import FOLDER
from torchsketch.linalg._error_sketch import check_vectors

X, Y = streams.correlated(900, (70, 50), shared=20)
WEIGHT = torch.rand(900, generator=torch.Generator().manual_seed(0)).double() + 0.1


def omega(width):
    return check_vectors(width, torch.float64, torch.device("cpu")).T


def assert_measures(estimate, truth):
    """The measurement is that of the dense error with the same vectors, on either side."""
    for side, error in ((estimate, truth), (estimate.T, truth.T)):
        images = (error - side.to_dense()) @ omega(error.shape[1])
        vectors = streams.randn(len(error), 3)
        close = {"rtol": 1e-7, "atol": 1e-10 * float(truth.norm())}
        expected = (vectors.T @ images).norm(dim=1) / 4
        torch.testing.assert_close(side.measured_error(vectors), expected, **close)
        torch.testing.assert_close(side.measured_error(vectors[:, 0]), expected[0], **close)
        torch.testing.assert_close(side.measured_error(), images.norm() / 4, **close)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("half_life", [None, 300.0])
@pytest.mark.thinned(2)
def test_the_measured_error_survives_weights_forgetting_saving_and_merging(
    block_kind, center, half_life
):
    settings, halves = {"center": center, "half_life": half_life}, (slice(500), slice(500, None))
    batches = [slice(start, start + 70) for start in range(0, 500, 70)]
    first = block_kind.fit(X[:500], Y[:500], WEIGHT[:500], batches, **settings)
    sketch = ts.from_state_dict(first.state_dict())
    sketch.merge(block_kind.fit(X[500:], Y[500:], WEIGHT[500:], **settings))
    weights = torch.cat([reference.aged(WEIGHT[half], half_life) for half in halves])
    for block in sketch.blocks:
        x, y = ({"x": X, "y": Y}[view] for view in block)
        assert_measures(sketch.second_moment(block), (x.T * weights) @ y / weights.sum())
        if center:
            assert_measures(sketch.covariance(block), reference.covariance(x, y, weights))


def test_the_check_vectors_are_those_that_states_were_saved_with():
    assert (omega(5000)[-1, :3] * 256).tolist() == [296, 159, 290]
    assert torch.equal(omega(7), omega(5000)[:7])
    gram = omega(5000).T @ omega(5000) / 5000
    torch.testing.assert_close(gram, torch.eye(16).double(), rtol=0, atol=0.07)
    assert omega(5000).pow(4).mean() == pytest.approx(3, abs=0.1)  # a Gaussian's kurtosis


def test_the_measured_error_is_within_a_factor_of_two_99_times_in_100():
    estimate, vectors = (
        ts.CooccurringDirections(8).update(X, Y).covariance(),
        streams.randn(70, 2000),
    )
    true = (vectors.T @ (reference.covariance(X, Y) - estimate.to_dense())).norm(dim=1)
    assert ((estimate.measured_error(vectors) / true).log2().abs() <= 1).float().mean() >= 0.99


def test_an_exact_block_has_no_measured_error():
    estimate = ts.MomentSketch().update(X, Y).covariance()
    assert estimate.measured_error() == 0
    assert estimate.measured_error(X[:4].T).tolist() == [0] * 4


@pytest.mark.parametrize("scale", [1e-12, 1e14])
def test_the_measured_error_follows_the_rows_scale_in_float32(scale):
    found = [
        ts.FrequentDirections(8).update(rows.float()).covariance().measured_error().item()
        for rows in (X, X * scale)
    ]
    assert found[1] == pytest.approx(found[0] * scale**2, rel=0.05, abs=0)


def test_rows_from_an_earlier_format_are_not_measured_until_a_reset():
    saved = torch.load(FOLDER / "format_5.pt")
    old, x, y = ts.from_state_dict(saved["sketches"]["moment"]["state"]), saved["x"], saved["y"]
    new = old.clone().reset().update(x, y)
    assert new.covariance().measured_error() > 0
    for sketch in (old.clone().update(x, y), old.clone().merge(new), new.merge(old)):
        assert sketch.covariance().measured_error() is None
        assert ts.pca(sketch, 2).errors is ts.pls(sketch, 2).errors is None


def test_vectors_of_the_wrong_shape_are_refused():
    estimate = ts.CooccurringDirections(8).update(X, Y).covariance()
    with pytest.raises(ValueError, match="must be 70"):
        estimate.measured_error(torch.ones(50, 2))
    with pytest.raises(ValueError, match="a vector or a matrix"):
        estimate.measured_error(torch.ones(3, 70, 2))
