"""States of format 1 open whole and go on."""

import pytest
import torch

import torchsketch as ts
from tests import reference
from tests.heads.fits import x_map
from tests.kinds import BY_NAME, assert_describes, assert_same_state
from tests.saved.write_format_1 import HALF_LIFE, PATH, SEEN

SAVED = torch.load(PATH, weights_only=True)


def assert_holds_all_of(state, saved):
    """Later formats may add entries, and keep every other to the bit."""
    if isinstance(saved, dict):
        for key in saved.keys() - {"format_version"}:
            assert_holds_all_of(state[key], saved[key])
    else:
        assert_same_state(state, saved)


@pytest.mark.parametrize("name", SAVED["sketches"])
def test_a_sketch_reads_as_it_did_and_continues(name):
    x, y, weight, saved = SAVED["x"], SAVED["y"], SAVED["weight"], SAVED["sketches"][name]
    sketch = ts.from_state_dict(saved["state"])
    assert_holds_all_of(sketch.state_dict(), saved["state"])
    estimate = sketch.covariance()
    torch.testing.assert_close(estimate.to_dense()[:3], saved["rows"], rtol=1e-4, atol=1e-4)
    assert estimate.error_bound == (saved["bound"] and pytest.approx(saved["bound"], rel=1e-4))
    BY_NAME[name].feed(sketch, x, y, weight, [slice(SEEN, None)])
    assert_describes(sketch, x, y, reference.aged(weight.double(), HALF_LIFE))


@pytest.mark.parametrize("name", SAVED["heads"])
def test_a_head_maps_as_it_did(name):
    saved = SAVED["heads"][name]
    head = ts.from_state_dict(saved["state"])
    assert_holds_all_of(head.state_dict(), saved["state"])
    torch.testing.assert_close(x_map(head)(SAVED["x"][:3]), saved["output"], rtol=1e-4, atol=1e-4)


def test_every_class_is_covered():
    public = [getattr(ts, name) for name in ts.__all__]
    savable = {c.__name__ for c in public if hasattr(c, "state_dict")} - {"Sketch", "Head"}
    entries = [*SAVED["sketches"].values(), *SAVED["heads"].values()]
    assert {entry["state"]["class"] for entry in entries} == savable
