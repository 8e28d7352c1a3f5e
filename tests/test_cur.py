import pytest
import scipy.sparse
import torch

import torchsketch as ts
from tests import reference, streams


def skewed():
    a, _ = streams.correlated(120, (90, 1), shared=3, noise=0.1, offset=0.0)
    return a * torch.rand(120, 1) * torch.rand(90)


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.to_sparse, scipy.sparse.csr_array])
def test_cur_is_the_length_squared_construction(form):
    a = skewed()
    result = ts.cur(form(a.numpy() if form is scipy.sparse.csr_array else a), 40, 9)
    columns = result.column_indices
    assert torch.equal(result.c, a[:, columns])
    assert torch.equal(result.r, a[result.row_indices])
    projection = torch.linalg.pinv(result.r) @ result.r
    chances = a.square().sum(0) / a.square().sum()
    sampled = a[:, columns] / (40 * chances[columns]) @ projection[columns]
    torch.testing.assert_close(result.to_dense(), sampled)


def test_draws_follow_squared_length_and_meet_the_bound():
    a = skewed()
    results = [ts.cur(a, 64, 16, seed=seed) for seed in range(150)]
    errors = torch.tensor([reference.norm(a - result.to_dense()) for result in results])
    assert errors.square().mean().sqrt() <= results[0].rms_error_bound
    assert errors.median() < 0.5 * reference.norm(a)
    for name, masses in [("row", a.square().sum(1)), ("column", a.square().sum(0))]:
        drawn = torch.cat([getattr(result, f"{name}_indices") for result in results])
        expected = masses / masses.sum() * len(drawn)
        deviations = (drawn.bincount(minlength=len(masses)) - expected) / (expected + 1).sqrt()
        assert deviations.abs().max() < 4.5


def test_zeros_give_zeros_and_bad_input_is_explained():
    assert not ts.cur(torch.zeros(5, 4), 3, 2).to_dense().any()
    with pytest.raises(ValueError, match="NaN"):
        ts.cur(torch.full((5, 4), torch.nan), 3, 2)
    with pytest.raises(ValueError, match="columns must be at least 1"):
        ts.cur(torch.ones(5, 4), 0, 2)
    with pytest.raises(MemoryError, match="fewer columns"):
        ts.cur(torch.ones(5, 4), 10**13, 2)
