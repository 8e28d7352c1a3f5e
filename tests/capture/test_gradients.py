"""A layer's inputs times its output's gradients are its weight's gradient, as autograd has it."""

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchsketch as ts
from torchsketch import Layer


def network():
    # On tokens a Linear returns a view, whose hooks the in-place activation would cut out.
    return nn.Sequential(
        nn.Linear(6, 7), nn.Tanh(), nn.Linear(7, 5), nn.ReLU(True), nn.Linear(5, 1)
    )


def factors(model, name="2", **options):
    x, y = (Layer(name, of=of, **options) for of in ("gradient", "input"))
    return ts.Recorder(model, x=x, y=y)


@pytest.mark.parametrize("tokens", [False, True])
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("reentrant", [None, False, True])
def test_the_product_is_the_weight_gradient_under_accumulation(tokens, scaled, reentrant):
    model, sketch = network(), ts.MomentSketch(center=False)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    scaler = torch.amp.GradScaler("cpu", growth_interval=1, enabled=scaled)
    with factors(model, reduce="tokens" if tokens else None) as recorder:
        for _ in range(2):  # the scale has doubled by the second step
            sketch.reset()
            optimizer.zero_grad()
            for a in torch.randn(3, 8, *[4] * tokens, 6, requires_grad=True):
                out = (
                    model(a) if reentrant is None else checkpoint(model, a, use_reentrant=reentrant)
                )
                scaler.scale(out.square().mean() / 3).backward()
                sketch.update(**recorder.rows())
            scaler.step(optimizer)
            scaler.update()
            torch.testing.assert_close(sketch.product().to_dense(), model[2].weight.grad)
    assert sketch.n_samples == (96 if tokens else 24)
    assert scaler.get_scale() == (2.0**18 if scaled else 1)


def test_a_step_that_overflows_has_no_rows():
    model, scaler = network(), torch.amp.GradScaler("cpu", init_scale=2.0**40)
    with factors(model) as recorder:
        with torch.autocast("cpu", dtype=torch.float16):
            loss = model(torch.randn(8, 6)).float().square().mean()
        scaler.scale(loss).backward()
        assert not model[2].weight.grad.isfinite().all()
        assert ts.MomentSketch().update(**recorder.rows()).n_samples == 0


@pytest.mark.parametrize("call", range(3))
@pytest.mark.parametrize("reentrant", [False, True])
def test_each_call_of_a_shared_layer_gets_its_own_gradient(call, reentrant):
    layer, a = nn.Linear(6, 6), torch.randn(8, 6, requires_grad=True)
    outputs = [layer(a)]
    outputs += [layer(outputs[0].sin())]
    outputs += [layer(outputs[1])]
    expected = torch.autograd.grad(outputs[2].square().sum(), outputs)[call]
    with ts.Recorder(nn.Sequential(layer), x=Layer("0", call, of="gradient")) as recorder:
        middle = checkpoint(lambda a: layer(layer(a).sin()), a, use_reentrant=reentrant)
        checkpoint(layer, middle, use_reentrant=reentrant).square().sum().backward()
        torch.testing.assert_close(recorder.rows()["x"], expected)


def test_gradients_that_cannot_be_told_apart_are_refused():
    model, a = nn.Sequential(nn.Linear(6, 6)), torch.randn(8, 6, requires_grad=True)
    with ts.Recorder(model, x=Layer("0", 1, of="gradient")) as recorder:
        loss = checkpoint(model[0], a, use_reentrant=True).sum()
        with torch.no_grad():
            model[0](a)
        loss.backward()
        with pytest.raises(ValueError, match="use_reentrant=False"):
            recorder.rows()


@pytest.mark.parametrize("reentrant", [False, True])
def test_two_losses_add_up_as_they_do_in_the_weight(reentrant):
    model = network()
    with factors(model) as recorder:
        out = checkpoint(model, torch.randn(8, 6, requires_grad=True), use_reentrant=reentrant)
        out.sum().backward(retain_graph=True)
        out.square().sum().backward()
        rows = recorder.rows()
    torch.testing.assert_close(rows["x"].T @ rows["y"], model[2].weight.grad)


def test_a_view_of_the_input_gets_only_its_own_gradient():
    model, a = nn.Flatten(), torch.randn(8, 2, 3, requires_grad=True) * 1
    with ts.Recorder(model, x=Layer("", of="gradient")) as recorder:
        (2 * model(a).sum() + a.sum()).backward()
        torch.testing.assert_close(recorder.rows()["x"], torch.full((8, 6), 2.0))
