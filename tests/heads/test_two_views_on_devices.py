"""Retrieval, erasure and comparisons on another device, and under autocast."""

import pytest
import torch

import torchsketch as ts
from tests import streams
from tests.simulated_device import DEVICE, SimulatedDevice
from torchsketch.heads._scoring import RunningScore
from torchsketch.linalg import _precision


def results(x, y):
    exact, sketched = ts.MomentSketch().update(x, y), ts.FrequentDirections(8).update(x[:200])
    eraser, change = ts.erase(exact), exact.covariance("xx") - sketched.covariance()
    found = [
        ts.cca(exact).weighted().recall(x, y),
        ts.procrustes(exact, scale=True).recall(x, y, 5),
        (eraser.directions[:, :, None] * eraser.weight[:, None]).sum(0),
        eraser.score(x.roll(1, 1), y),
        eraser.score(ts.MomentSketch().update(x.roll(1, 1), y)),
        change.svd(2)[1],
        change.measured_error(),
    ]
    overlap = ts.metrics.subspace_overlap(exact, sketched, 2)
    return [overlap, *(torch.empty(one.shape).copy_(one) for one in found)]


@pytest.fixture
def views():
    return [view.float() for view in streams.correlated(300, (30, 3))]


@pytest.mark.parametrize("has_float64", [True, False])
def test_another_device_gives_the_same_results(views, has_float64, monkeypatch):
    expected = results(*views)
    monkeypatch.setattr(_precision, "_NO_FLOAT64", () if has_float64 else (DEVICE.type,))
    with SimulatedDevice() as device:
        device.has_float64 = has_float64
        found = results(*(view.to(DEVICE) for view in views))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


def test_autocast_changes_no_result(views):
    with torch.autocast("cpu", torch.bfloat16):
        found = results(*views)
    torch.testing.assert_close(found, results(*views), rtol=0, atol=0)


def test_scoring_an_eraser_on_a_batch_does_not_wait(views):
    head = ts.erase(ts.MomentSketch().update(*views))
    with SimulatedDevice() as device:
        score = RunningScore(head.to(DEVICE)._outputs, predicts=False, skip_nonfinite=False)
        moved, before = [view.to(DEVICE) for view in views], device.waits
        score.add(*moved, None)
        assert device.waits == before
