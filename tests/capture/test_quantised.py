"""A quantised tensor counts as its dequantised values, wherever rows come in."""

import pytest
import torch
from torch import nn

import torchsketch as ts
from tests.kinds import assert_same_state

quantized = pytest.importorskip("torch.ao.nn.quantized")
pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

FORMS = {
    "quint8": lambda t: torch.quantize_per_tensor(t, 0.05, 128, torch.quint8),
    "qint32": lambda t: torch.quantize_per_tensor(t, 0.001, 0, torch.qint32),
    "per channel": lambda t: torch.quantize_per_channel(
        t,
        torch.linspace(0.03, 0.1, t.shape[-1]),
        torch.zeros(t.shape[-1]).long(),
        t.ndim - 1,
        torch.qint8,
    ),
}


@pytest.fixture(params=FORMS)
def quantise(request):
    return FORMS[request.param]


def test_an_update_dequantises(kind, quantise):
    views = [quantise(torch.randn(103, width)) for width in (30, 24)[: kind.views]]
    weight = FORMS["quint8"](torch.rand(103))
    plain = kind.update(kind.make(), *map(torch.dequantize, views), weight=weight.dequantize())
    assert_same_state(kind.update(kind.make(), *views, weight=weight), plain)


def test_heads_and_estimates_dequantise(quantise):
    def read(x, y):
        sketch = ts.MomentSketch().update(x, y)
        cca, probe = ts.cca(sketch, 2), ts.linear_probe(sketch, validation=[(x, y)])
        refined = ts.refine(ts.pca(sketch, 2), sketch, [(x, y)])
        product = ts.approx_matmul(x, torch.ones(6, 2), 4).to_dense()
        return [cca.x(x), cca.score(x, y), probe(x), refined, product, x @ sketch.covariance()]

    x = torch.randn(400, 6)
    x, y = quantise(x), quantise(x[:, :4] + 0.3 * torch.randn(400, 4))
    assert_same_state(read(x, y), read(x.dequantize(), y.dequantize()))


class Passing(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Identity(), nn.Identity()

    def forward(self, x, attention_mask):
        return self.second(self.first(x))


@pytest.mark.parametrize("reduce", ["tokens", "mean_tokens", "last_token"])
@pytest.mark.parametrize("mask", [None, "attention_mask"])
def test_a_recorder_and_a_tracker_dequantise(quantise, reduce, mask):
    def read(x):
        model, real = Passing(), torch.arange(5) < torch.tensor([5, 2, 3, 4])[:, None]
        real |= mask is None
        sources = {
            "x": ts.Layer("first", reduce=reduce, mask=mask),
            "y": ts.Layer("second", reduce=reduce, mask=mask, of="input"),
            "output": ts.Output(reduce=reduce, mask=ts.Batch(1)),
            "batch": ts.Batch(0, reduce=reduce, mask=ts.Batch(1)),
        }
        with (
            ts.Recorder(model, **sources) as recorder,
            ts.Tracker(model, ["first", "second"], reduce=reduce, mask=mask) as tracker,
        ):
            rows = recorder.rows((x, real), model(x, real))
        return [rows, tracker["first"], tracker["second"]]

    x = quantise(torch.randn(4, 5, 6))
    assert_same_state(read(x), read(x.dequantize()))


def test_a_tracker_finds_the_features_of_quantised_layers():
    layers = [quantized.Conv2d(3, 7, 3), nn.ReLU(), nn.Flatten(), quantized.Linear(7 * 4 * 4, 5)]
    model = nn.Sequential(quantized.Quantize(0.05, 128, torch.quint8), *layers)
    model[1].set_weight_bias(
        torch.quantize_per_tensor(torch.randn(7, 3, 3, 3), 0.05, 0, torch.qint8), torch.ones(7)
    )
    x = torch.randn(8, 3, 6, 6)
    with ts.Tracker(model, ["1", "2", "4"]) as tracker:
        model(x)
    for name in "12":
        pixels = model[: int(name) + 1](x).dequantize()
        torch.testing.assert_close(tracker[name].mean(), pixels.mean((0, 2, 3)))
    assert tracker["4"].mean().shape == (5,)
