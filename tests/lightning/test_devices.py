"""On an accelerator the callbacks check their batches late, and drop padding without a wait."""

import pytest
import torch

import torchsketch as ts
from tests.lightning.helpers import assert_holds
from tests.lightning.simulated_fit import fit_on_device
from tests.simulated_device import SimulatedDevice
from torchsketch.lightning import Output, SimilarityCallback, SketchCallback, TrackerCallback

STEPS = 40


def make_padded_steps():
    x, y = torch.randn(2, STEPS, 8, 32, 6)
    masks = (torch.arange(32) < torch.randint(1, 33, (STEPS, 8, 1))).long()
    x[masks == 0] = torch.nan
    return x, y, masks


def paired(**options):
    sources = (Output(view, reduce="tokens", mask=Output("mask")) for view in "xy")
    return SketchCallback(*sources, **options)


def tracker(**options):
    return TrackerCallback(["x", "y"], mask="mask", **options)


def similarity():
    mask = ts.Layer("", of="input", key="mask")
    return SimilarityCallback(["x", "y"], reduce="tokens", mask=mask, plot=False)


def on_host(sketch):
    with SimulatedDevice():
        return sketch.to("cpu")


@pytest.mark.parametrize("build", [paired, tracker, similarity])
def test_masked_batches_seldom_wait_for_an_accelerator(build):
    (x, y, masks), callback = make_padded_steps(), build()
    assert fit_on_device(callback, x, y, masks).waits <= STEPS * (1 if build is similarity else 0.5)
    if build is similarity:  # whose read waits for each layer's rank
        torch.testing.assert_close(on_host(callback.sketch).variance("x"), x[masks > 0].var(0))
    elif build is tracker:
        assert_holds(on_host(callback.sketches["x"]), x[masks > 0])
    else:
        assert_holds(on_host(callback.sketch), x[masks > 0], y[masks > 0])


@pytest.mark.parametrize(("build", "source"), [(paired, "y=Output"), (tracker, "layer 'y'")])
@pytest.mark.parametrize("step", [0, 5, STEPS - 1])
def test_a_bad_batch_is_raised_by_the_next_step_or_read_with_its_source(build, source, step):
    x, y, masks = make_padded_steps()
    y[step, 0, 0] = torch.inf
    with pytest.raises(ValueError, match="holds NaN or inf") as caught:
        fit_on_device(build(), x, y, masks)
    assert source in str(caught.value)


@pytest.mark.parametrize("build", [paired, tracker])
def test_a_mask_with_a_negative_value_is_refused_on_an_accelerator(build):
    x, y, masks = make_padded_steps()
    masks[7, 0, 0] = -100
    with pytest.raises(ValueError, match="non-negative"):
        fit_on_device(build(), x, y, masks)
