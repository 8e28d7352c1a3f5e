import numpy as np
import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.allocations import LargestAllocation


@pytest.fixture
def estimate(block_kind):
    return block_kind.fit(*streams.correlated(103)).covariance()


def test_operations_agree_with_the_dense_matrix(estimate):
    matrix, close = estimate.to_dense(), torch.testing.assert_close
    rows, columns = estimate.shape
    for side in (estimate, estimate.T):
        close(side.factors[0].T @ side.factors[1], side.to_dense())
    close(estimate.T.to_dense(), matrix.T)
    close(estimate.diagonal(), matrix.diagonal())
    for right in (streams.randn(columns), streams.randn(columns, 3), streams.randn(2, columns, 3)):
        close(estimate @ right, matrix @ right)
    for left in (streams.randn(rows), streams.randn(3, rows)):
        close(left @ estimate, left @ matrix)
        close(left.numpy() @ estimate, left @ matrix)
    close(estimate @ np.ones(columns, np.int64), matrix.sum(1))


def test_an_estimates_svd_is_that_of_the_dense_matrix(estimate):
    u, s, vh = estimate.svd(3)
    full_u, full_s, full_vh = torch.linalg.svd(estimate.to_dense())
    torch.testing.assert_close(s, full_s[:3])
    torch.testing.assert_close(u * s @ vh, full_u[:, :3] * full_s[:3] @ full_vh[:3])
    u, s, vh = estimate.svd()
    torch.testing.assert_close(u * s @ vh, estimate.to_dense())


def test_misuse_is_explained(estimate):
    with pytest.raises(ValueError, match=rf"inner size must be {estimate.shape[1]}"):
        estimate @ torch.ones(7)
    with pytest.raises(ts.RankError, match="k=99 exceeds"):
        estimate.svd(99)


@pytest.mark.parametrize("block", ["xx", "xy"])
@pytest.mark.parametrize("sizes", [(None, None), (None, 8), (8, None), (8, 12)])
def test_a_difference_is_the_dense_one_with_its_own_error(block, sizes):
    streams_seen = [streams.correlated(), streams.correlated()]
    a, b = (
        ts.MomentSketch(size, exact_up_to=0).update(*views).covariance(block)
        for size, views in zip(sizes, streams_seen, strict=True)
    )
    change, dense = a - b, a.to_dense() - b.to_dense()
    torch.testing.assert_close(change.T.to_dense(), dense.T)
    u, s, vh = change.svd()  # of an indefinite matrix
    torch.testing.assert_close(u * s @ vh, dense)
    torch.testing.assert_close(change.svd(3)[1], torch.linalg.svdvals(dense)[:3])

    first, second = (reference.covariance(x, x if block == "xx" else y) for x, y in streams_seen)
    error = first - second - dense
    assert change.error_bound == a.error_bound + b.error_bound
    assert torch.linalg.matrix_norm(error, 2) <= change.error_bound + 1e-12
    for side, true in [(change, error), (change.T, error.T)]:
        vector = streams.randn(len(true))
        for found, norm in [
            (side.measured_error(), true),
            (side.measured_error(vector), vector @ true),
        ]:
            assert norm.norm() / 2 - 1e-12 <= found <= 2 * norm.norm()
    assert (change - change).measured_error() == 0
    assert (a - a).svd(2)[1].max() < 1e-12


def test_a_difference_finds_what_changed_and_forms_no_square_matrix():
    x = torch.randn(600, 3000) / torch.arange(1, 3001)
    grown = torch.nn.functional.normalize(torch.randn(3000), dim=0)
    before = ts.FrequentDirections(16, dtype=torch.float64).update(x)
    after = ts.FrequentDirections(16).update(x + torch.randn(600, 1) * grown)
    with LargestAllocation() as largest:
        change = before.covariance() - after.covariance()
        u, s, vh = change.svd(1)
        assert change.measured_error(u) < 0.01 * s
    assert largest.entries < 3000**2 / 10
    assert change.dtype == torch.float64
    assert (u[:, 0] @ grown.double()).abs() > 0.99
    assert (vh @ u).item() == pytest.approx(-1)  # it has less variance before


def test_a_difference_has_no_bound_if_a_term_has_none_and_explains_misuse():
    x, y = streams.correlated()
    estimate = ts.FrequentDirections(8).update(x).covariance()
    change = estimate - ts.FrequentDirections(8, certify=False).update(x).covariance()
    assert change.error_bound is None
    with pytest.raises(ValueError, match="or a difference"):
        change.completed()
    with pytest.raises(ValueError, match=r"\(30, 30\) and \(30, 24\)"):
        estimate - ts.ExactProduct().update(x, y).covariance()
    with pytest.raises(TypeError, match="to_dense"):
        estimate - torch.eye(30)
