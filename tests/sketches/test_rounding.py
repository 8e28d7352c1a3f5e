"""float32 stays within the documented rounding, on streams where the bound hides nothing."""

import pytest
import torch

import torchsketch as ts
from tests import reference, streams

SKETCHES = {
    "exact": lambda: ts.ExactProduct(),
    "cod": lambda: ts.CooccurringDirections(8),
    "joint": lambda: ts.JointDirections(8),
}


def excess(sketch, n, noise, batch):
    """The error beyond the certificate, over ‖X‖_F‖Y‖_F of the centred rows."""
    x, y = (view.float() for view in streams.correlated(n, (20, 18), 2, noise, offset=5.0))
    for pair in zip(x.split(batch), y.split(batch), strict=True):
        sketch.update(*pair)
    estimate, truth = sketch.covariance(), reference.covariance(x, y)
    scale = float(x.double().var(0).sum() * y.double().var(0).sum()) ** 0.5
    return (reference.norm(estimate.to_dense() - truth) - estimate.error_bound) / scale


# Without noise every shrink goes through QR. With it, they take the Gram path.
@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("name", SKETCHES)
@pytest.mark.thinned(2)
def test_rounding_is_within_its_limit_after_ten_thousand_rows(name, noise):
    assert excess(SKETCHES[name](), 10_000, noise, batch=8) <= 1e-5


@pytest.mark.parametrize(("name", "noise"), [("exact", 0.1), ("cod", 0.0), ("joint", 0.1)])
def test_rounding_is_within_its_limit_after_a_million_rows(name, noise):
    assert excess(SKETCHES[name](), 1_000_000, noise, batch=256) <= 1e-3


def test_the_leading_value_does_not_creep_on_the_gram_path():
    """The certificate could hide a drift of the large directions, so look at them directly."""
    x, y = (view.float() for view in streams.correlated(200_000, (48, 40), 2, 0.1))
    found = ts.CooccurringDirections(8, shrink="none").update(x, y).covariance().svd(1)[1]
    assert float(found) == pytest.approx(reference.norm(reference.covariance(x, y)), rel=1e-4)


def test_two_rows_with_a_large_offset_keep_their_direction():
    x = torch.tensor([[10001.0, 10000.0], [10000.0, 10001.0]])
    for sketch in (ts.MomentSketch(), ts.FrequentDirections(1), ts.RandomProjection(64)):
        weight = ts.pca(sketch.update(x), 1).x.weight
        reference.same_up_to_sign(weight, torch.tensor([[1.0, -1.0]]) / 2**0.5)
