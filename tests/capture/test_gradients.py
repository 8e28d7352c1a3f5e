"""A layer's inputs times its output's gradients are its weight's gradient, as autograd has it."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.distributed.fsdp.sharded_grad_scaler import ShardedGradScaler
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


def test_a_run_with_no_gradient_is_told_from_one_under_reentrant_checkpointing():
    model, a = nn.Sequential(nn.Linear(6, 6)), torch.randn(8, 6, requires_grad=True)
    first, second = (ts.Recorder(model, x=Layer("0", call, of="gradient")) for call in (0, 1))
    with first, second:
        loss = checkpoint(model[0], a, use_reentrant=True).sum()
        with torch.no_grad():
            model[0](a)
        loss.backward()
    assert torch.equal(first.rows()["x"], torch.ones(8, 6))
    with pytest.raises(RuntimeError, match="no gradient reached"):
        second.rows()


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


def assert_weight_gradient(rows, model, factor=1.0):
    torch.testing.assert_close(rows["x"].T @ rows["y"], model[2].weight.grad / factor)


@pytest.mark.parametrize("other_backward", ["before", "after", "never", "meanwhile"])
def test_another_models_scaler_leaves_our_gradients_alone(other_backward):
    model, scaler = network(), torch.amp.GradScaler("cpu")

    def other_loss():
        return scaler.scale(network()(torch.randn(8, 6)).sum())

    with factors(model) as recorder, ThreadPoolExecutor(1) as pool:
        loss, other = model(torch.randn(8, 6)).square().sum(), other_loss()
        if other_backward == "before":
            other.backward()
        if other_backward == "meanwhile":  # ours runs while another thread is within its own

            def train_other():
                hidden = torch.ones(1, requires_grad=True) * 2
                with ThreadPoolExecutor(1) as ours:
                    hidden.register_hook(lambda _: ours.submit(loss.backward).result())
                    scaler.scale(hidden.sum()).backward()

            pool.submit(train_other).result()
        else:
            loss.backward()
        if other_backward == "after":
            other.backward()
        assert_weight_gradient(recorder.rows(), model)


@pytest.mark.parametrize("reentrant", [False, True])
def test_each_backward_pass_has_its_own_factor(reentrant):
    model, a = network(), torch.randn(8, 6, requires_grad=True)
    expected = 3 * torch.autograd.grad(model(a).sum(), model[2].weight)[0]
    with factors(model) as recorder:
        loss = checkpoint(model, a, use_reentrant=reentrant).sum()
        scaled = [torch.amp.GradScaler("cpu", init_scale=s).scale(loss) for s in (4.0, 1024.0)]
        for one in (*scaled, loss):
            one.backward(retain_graph=True)
        rows = recorder.rows()
    torch.testing.assert_close(rows["x"].T @ rows["y"], expected)


@pytest.mark.parametrize("kind", [torch.amp.GradScaler, ShardedGradScaler])
@pytest.mark.parametrize("container", [list, iter])
def test_the_factor_is_found_when_several_losses_are_scaled_in_one_call(kind, container):
    model, scaler = network(), kind("cpu", init_scale=8.0)
    with factors(model) as recorder:
        out = model(torch.randn(8, 6))
        torch.autograd.backward(list(scaler.scale(container([out.sum(), out.square().sum()]))))
        assert_weight_gradient(recorder.rows(), model, 8)


def test_a_scaler_is_found_when_it_scales_the_gradient_that_backward_is_given():
    model, scaler = network(), torch.amp.GradScaler("cpu", init_scale=8.0)
    with factors(model) as recorder:
        output = model(torch.randn(8, 6))
        output.backward(scaler.scale(torch.randn_like(output)))
        assert_weight_gradient(recorder.rows(), model, 8)


def test_a_scaler_is_found_in_the_thread_that_runs_the_model():
    model, scaler = network(), torch.amp.GradScaler("cpu", init_scale=8.0)
    with factors(model) as recorder, ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: scaler.scale(model(torch.randn(8, 6)).sum()).backward()).result()
        assert_weight_gradient(recorder.rows(), model, 8)


@pytest.mark.parametrize("enabled", [False, True])
def test_a_given_scaler_needs_no_patch(enabled):
    model, scale = network(), torch.amp.GradScaler.scale
    scaler = torch.amp.GradScaler("cpu", enabled=enabled)
    x, y = Layer("2", of="gradient"), Layer("2", of="input")
    with ts.Recorder(model, x=x, y=y, scaler=scaler) as recorder:
        assert torch.amp.GradScaler.scale is scale
        for _ in range(2):
            model.zero_grad()
            scaler.scale(model(torch.randn(8, 6)).sum()).backward()
            rows = recorder.rows()
            assert list(rows) == ["x", "y"]
            assert_weight_gradient(rows, model, scaler.get_scale())


def test_a_source_can_be_named_scaler():
    model, a, scale = network(), torch.randn(8, 6), torch.amp.GradScaler.scale
    with ts.Recorder(model, scaler="0") as recorder:
        assert torch.amp.GradScaler.scale is scale  # it takes no gradients
        model(a)
        torch.testing.assert_close(recorder.rows()["scaler"], model[0](a))


def test_a_function_that_deletes_its_context_may_call_a_watched_layer():
    class Frozen(torch.autograd.Function):
        @staticmethod
        def forward(ctx, a):
            del ctx
            return model(a)

    model, a = network(), torch.randn(8, 6)
    with ts.Tracker(model, "4", of="gradient") as tracker:
        (model(a) + Frozen.apply(a)).sum().backward()
    assert (tracker["4"].n_samples, tracker["4"].mean().item()) == (8, 1.0)
