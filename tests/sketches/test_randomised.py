"""Unbiased, with the variance that the theory gives, from generators of their own."""

import numpy as np
import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.kinds import assert_same_state, results

CLASSES = [ts.RowSampling, ts.RandomProjection, ts.CountSketch]
TRIALS, SIZE = 400, 6


def views():
    x, y = streams.correlated(150, (5, 4), shared=3, noise=1.0, offset=1.0)
    return x * torch.rand(150, 1), y


def assert_unbiased(estimates, truth):
    scores = (estimates.mean(0) - truth) / (estimates.std(0) / len(estimates) ** 0.5)
    assert scores.abs().max() < 4


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("cls", CLASSES)
@pytest.mark.thinned(2)
def test_an_estimate_is_unbiased_and_has_its_stated_variance(cls, sparse):
    x, y = views()
    batches = [(x[rows], y[rows]) for rows in (slice(70), slice(70, 140), slice(140, None))]
    if sparse:
        batches = [(a.to_sparse(), b) for a, b in batches]
    estimates = []
    for seed in range(TRIALS):
        sketch = cls(SIZE, seed=seed, center=False)
        for batch in batches:
            sketch.update(*batch)
        estimates.append(sketch.product().to_dense())
    estimates, truth = torch.stack(estimates), x.T @ y
    assert_unbiased(estimates, truth)

    masses = x.norm(dim=1) * y.norm(dim=1)
    if cls is ts.RowSampling:
        variance = masses.sum() ** 2 - truth.norm() ** 2
    else:
        variance = (x.norm() * y.norm()) ** 2 + truth.norm() ** 2 - 2 * masses.square().sum()
    errors = (estimates - truth).square().sum((1, 2))
    assert abs(errors.mean() - variance / SIZE) < 4 * errors.std() / TRIALS**0.5


@pytest.mark.parametrize("cls", CLASSES)
def test_weights_centring_and_forgetting_are_unbiased(cls):
    (x, y), weight = views(), torch.rand(150).double()
    sketches = (cls(SIZE, seed=seed, half_life=60) for seed in range(TRIALS))
    estimates = [
        sketch.update(x[:80], y[:80], weight=weight[:80])
        .update(x[80:], y[80:], weight=weight[80:])
        .covariance()
        .to_dense()
        for sketch in sketches
    ]
    assert_unbiased(torch.stack(estimates), reference.covariance(x, y, reference.aged(weight, 60)))


@pytest.mark.parametrize("cls", CLASSES)
def test_shards_with_one_seed_merge_without_bias(cls):
    # Shards with the same rows are the worst case: their projections would add coherently.
    x, y = views()
    shifts = [0.0, 0.0, 0.0, 1.0]
    estimates = []
    for seed in range(TRIALS):
        a, b, c, d = (cls(SIZE, seed=seed).update(x + shift, y - shift) for shift in shifts)
        estimates.append(a.merge(b).merge(c.merge(d)).covariance().to_dense())
    pooled = torch.cat([x + shift for shift in shifts]), torch.cat([y - shift for shift in shifts])
    assert_unbiased(torch.stack(estimates), reference.covariance(*pooled))


def test_global_generators_are_left_alone(kind):
    x, y = streams.correlated()
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    sketch = kind.fit(x, y).merge(kind.fit(x, y))
    results(sketch)
    if sketch.blocks:
        sketch.covariance().svd(1)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (np.random.get_state()[1] == before[1]).all()  # noqa: NPY002
    torch.manual_seed(1)
    assert_same_state(sketch, kind.fit(x, y).merge(kind.fit(x, y)))
