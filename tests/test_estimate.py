import numpy as np
import pytest
import torch

import torchsketch as ts
from tests import streams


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
