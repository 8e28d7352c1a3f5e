import pytest
import torch

from tests import reference, streams
from torchsketch.accumulators.directions import _sparse
from torchsketch.linalg._rows import DenseRows


@pytest.mark.parametrize("risk", [0.3, 0.02])
def test_the_norm_bound_fails_no_more_often_than_stated(risk):
    matrix = streams.randn(20, 1) @ streams.randn(1, 30)  # rank 1 leaves the bound no slack
    operators = (lambda v: matrix @ v, lambda u: matrix.T @ u)
    bounds = torch.tensor(
        [_sparse._norm_bound(*operators, streams.randn(30, 8), 2, risk) for _ in range(1500)]
    )
    failures = (bounds < reference.norm(matrix)).double().mean()
    assert 0 < failures <= risk


@pytest.mark.parametrize("n_views", [1, 2])
def test_the_bound_is_close_above_the_error(n_views):
    views = streams.correlated(200, (60, 50))[:n_views]
    rows, bound = _sparse.compress([DenseRows(view) for view in views], 4, 0, 1e-12)
    error = reference.norm(views[0].T @ views[-1] - rows[0].T @ rows[-1])
    assert error <= bound <= 1.6 * error


def test_an_attempt_that_fails_verification_is_repeated(monkeypatch):
    x, y = streams.low_rank()
    original, steps = _sparse._cross_rows, []

    def poor_at_first(x, y, start, count):
        steps.append(count)
        return tuple(rows * (len(steps) > 1) for rows in original(x, y, start, count))

    monkeypatch.setattr(_sparse, "_cross_rows", poor_at_first)
    _, bound = _sparse.compress([DenseRows(x), DenseRows(y)], 16, 0, 1e-6)
    assert steps == [2, 4]
    assert bound < 1e-9 * x.norm() * y.norm()
