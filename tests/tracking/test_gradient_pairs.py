"""A layer's input, output and gradient as pairs: their rows, and how long their tensors live."""

import contextlib
import copy
import gc
import weakref
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils import checkpoint as checkpointing
from torch.utils.checkpoint import checkpoint

import torchsketch as ts
from tests.simulated_device import DEVICE, SimulatedDevice
from tests.tracking.architectures import CASES, batch_of, build_case, one_at_a_time
from tests.tracking.by_hand import assert_pairs, hooked
from tests.tracking.models import Branches, FunctionModel, batches, build, mask_of, mlp
from torchsketch.capture.hooks._waiting import LayerTensor

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

SHOWS_SAVED_TENSORS = hasattr(torch._C._autograd.SavedTensor, "unpack_hook")


def tracking(model, layers=nn.Linear, **options):
    return ts.Tracker(model, layers, **{"of": "input", "y": "gradient"} | options)


def assert_gives_weight_gradients(tracker, model, scale=1.0, tolerance=1e-5):
    for name, sketch in tracker.items():
        layer = model.get_submodule(name)
        truth = layer.weight.grad.flatten(1) / scale
        truth = truth if type(layer).__name__ == "Conv1D" else truth.T
        assert (sketch.product("xy").to_dense() - truth).norm() <= tolerance * truth.norm(), name


@pytest.fixture
def waiting(monkeypatch):
    """A function that lists the tensors which wait for a second view, with no garbage collected."""
    alive, start = weakref.WeakSet(), LayerTensor.__init__

    def start_and_note(self, *args):
        start(self, *args)
        alive.add(self)

    monkeypatch.setattr(LayerTensor, "__init__", start_and_note)
    gc.disable()
    yield lambda: [one.tensor for one in alive]
    gc.enable()


@pytest.mark.parametrize("case", CASES, ids=str)
def test_input_times_gradient_is_the_weights_gradient_in_a_padded_batch(case):
    model, batch = build_case(case), batch_of(case)
    if (head := model.get_output_embeddings()) is not None:  # a tied weight has a second gradient
        head.weight = nn.Parameter(head.weight.detach().clone())
    mask = case.needs if case.inputs == "pair" else case.inputs != "image" and "attention_mask"
    if case.name.startswith(("T5", "Bart")):
        mask = {key.replace("**.encoder.", "encoder."): one for key, one in mask.items()}

    def is_linear(name, module):
        return type(module).__name__ in ("Linear", "Conv1D")

    with tracking(model, is_linear, mask=mask or None) as tracker:
        found = model(**batch)
        outputs = [found.logits_per_text] if case.inputs == "both" else [found[0]]
        if outputs[0].ndim == 3:
            outputs[0] = outputs[0][
                batch.get("decoder_attention_mask", batch["attention_mask"]) > 0
            ]
        outputs += [found["pooler_output"]] if "pooler_output" in found else []
        sum((one * torch.randn_like(one)).sum() for one in outputs).backward()

    seen = one_at_a_time(model, [batch], "input")
    for name, sketch in tracker.items():
        rows = torch.cat([x.flatten(0, -2) for x in seen[name]])
        assert sketch.n_samples == len(rows), name
        torch.testing.assert_close(
            sketch.product("xx").to_dense(), rows.T @ rows, atol=1e-3, rtol=0
        )
    assert_gives_weight_gradients(tracker, model, tolerance=1e-4)


@pytest.mark.parametrize("max_bytes", [None, 4000])
def test_a_convolutions_patches_times_its_gradient_is_its_weights_gradient(max_bytes):
    first = nn.Conv2d(3, 8, 3, stride=2, padding=2, dilation=2, padding_mode="reflect")
    model = nn.Sequential(first, nn.ReLU(True), nn.Conv2d(8, 5, 2), nn.Flatten(), nn.Linear(80, 4))
    with tracking(model, [nn.Conv2d, nn.Linear], reduce="patches", max_bytes=max_bytes) as tracker:
        for size in (7, 1):
            model(torch.randn(size, 3, 9, 9)).square().sum().backward()
    assert [one.n_samples for one in tracker.values()] == [8 * 25, 8 * 16, 8]
    assert_gives_weight_gradients(tracker, model)
    with pytest.raises(ValueError, match=r"layer '0'.*reduce='patches'"), tracking(model, "0"):
        model(torch.randn(2, 3, 9, 9)).sum().backward()


@pytest.mark.parametrize("y", ["input", "output", "gradient"])
@pytest.mark.parametrize("of", ["input", "output", "gradient"])
@pytest.mark.parametrize("reduce", [None, "mean_tokens"])
def test_any_two_tensors_of_a_layer_pair_under_a_mask(of, y, reduce):
    model = FunctionModel(lambda self, x, other, mask: self.net(x), net=mlp(4, 6, 3))
    x, mask, plain = torch.randn(3, 5, 4), mask_of(5, 2, 3), copy.deepcopy(model)
    plain.net[0][1].inplace = plain.net[1][1].inplace = False
    with hooked(plain, of) as xs, hooked(plain, y) as ys:
        plain(x).square().sum().backward()
    with tracking(model, of=of, y=y, reduce=reduce, mask="mask") as tracker:
        model(x, mask=mask).square().sum().backward()

    def rows(tensor):
        return [tensor[i, mask[i]].mean(0) for i in range(3)] if reduce else [tensor[mask]]

    for name, sketch in tracker.items():
        assert sketch.blocks == ("xx", "xy")
        assert_pairs(sketch, rows(xs[name][0]), rows(ys[name][0]))


class Residual(nn.Module):
    """It runs one layer twice, and overwrites the outputs and the input of a frozen layer."""

    def __init__(self):
        super().__init__()
        self.twice, self.frozen, self.last = (nn.Linear(6, 6) for _ in range(3))
        self.frozen.requires_grad_(False)

    def forward(self, x):
        x = self.twice(self.twice(x).tanh()) + 0
        x += self.frozen(x).tanh()
        return self.last(x)


def selective(function, x):
    saves = [torch.ops.aten.addmm.default]
    contexts = partial(checkpointing.create_selective_checkpoint_contexts, saves)
    return checkpoint(function, x, use_reentrant=False, context_fn=contexts)


def nested(outer, inner):
    return lambda function, x: checkpoint(
        lambda x: checkpoint(function, x * 1, use_reentrant=inner).clone(), x, use_reentrant=outer
    )


RUNNERS = {
    "plain": lambda function, x: function(x),
    "reentrant": partial(checkpoint, use_reentrant=True),
    "lazy": partial(checkpoint, use_reentrant=False),
    "selective": selective,
    **{f"{a} around {b}": nested(a, b) for a in (True, False) for b in (True, False)},
}


def blocks(run):
    def forward(self, x, other, mask):
        for block in (self.a, self.b, self.a):
            x = run(block, x)
        return x

    torch.manual_seed(0)
    return FunctionModel(forward, a=Residual(), b=Residual())


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize("views", ["input gradient", "gradient output", "input output"])
@pytest.mark.parametrize("runner", RUNNERS)
def test_each_call_pairs_with_its_own_gradient_in_each_backward_pass(runner, views, waiting):
    (of, y), data = views.split(), torch.randn(2, 7, 6, requires_grad=True)
    model, plain, passes = blocks(RUNNERS[runner]), blocks(RUNNERS["plain"]), 2
    passes -= runner == "selective"  # which allows one

    def train(model):
        losses = [model(x).square().sum() for x in data]  # both before any backward pass
        for number in range(passes):
            for loss in losses:
                (loss * (number + 1)).backward(retain_graph=number < passes - 1)
        return losses

    expected = {}

    def note(name, module, args, output):
        found, (xs, ys) = {"input": args[0].clone(), "output": output.clone()}, expected[name]

        def add(gradient=None):
            xs.append((found | {"gradient": gradient})[of].detach().clone())
            ys.append((found | {"gradient": gradient})[y].detach().clone())

        output.register_hook(add) if "gradient" in views else add()

    with tracking(model, of=of, y=y) as tracker:
        losses = train(model)
        assert not waiting()
        assert all(one.grad_fn for one in losses)  # so their graphs' nodes are alive
    for name in tracker:
        expected[name] = [], []
        plain.get_submodule(name).register_forward_hook(partial(note, name))
    train(plain)
    for name, sketch in tracker.items():
        assert_pairs(sketch, *expected[name])
    torch.testing.assert_close(model.a.twice.weight.grad, plain.a.twice.weight.grad)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_transformer_keeps_no_input_and_gives_its_gradients(reentrant, waiting):
    model, (batch,) = build("LlamaModel").train(), batches(1, left=True)
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    with tracking(model, mask="attention_mask") as tracker:
        states = model(**batch, use_cache=False)[0][batch["attention_mask"] > 0]
        assert not waiting()
        (states * torch.randn_like(states)).sum().backward()
    assert {one.n_samples for one in tracker.values()} == {len(states)}
    assert_gives_weight_gradients(tracker, model)


def test_a_checkpoint_supplies_the_outputs_that_it_recomputes(waiting):
    model = blocks(RUNNERS["lazy"])
    with tracking(model, "*.twice", of="output"):
        loss = model(torch.randn(7, 6, requires_grad=True)).sum()
        assert len(waiting()) == 1  # of six: no later call has shown that it will be recomputed
        loss.backward()
        assert not waiting()


@pytest.mark.skipif(not SHOWS_SAVED_TENSORS, reason="this torch cannot show a saved tensor")
def test_an_input_that_autograd_holds_is_not_copied_and_any_other_is_copied_once(waiting):
    model, x = Branches(), torch.randn(4, 3, 6, requires_grad=True)
    with tracking(model):
        places = []
        model.a.register_forward_pre_hook(lambda module, args: places.append(args[0].data_ptr()))
        loss = model(x).sum()
        assert [one.data_ptr() for one in waiting()] == places * 2  # `a` has no gradient
        loss.backward()
        loss = model.requires_grad_(False)(x).sum()
        (place,) = {one.data_ptr() for one in waiting()}
        assert place != places[1]
        loss.backward()


@pytest.mark.parametrize("runner", ["plain", "reentrant", "lazy"])
@pytest.mark.parametrize("y", ["gradient", ts.Layer("b.last", of="gradient")], ids=["own", "layer"])
@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
def test_forward_passes_with_no_backward_leave_nothing_behind(runner, y, waiting):
    model, x = blocks(RUNNERS[runner]), torch.randn(7, 6, requires_grad=True)
    with contextlib.ExitStack() as block:
        tracker = block.enter_context(tracking(model, y=y))
        for mode in (contextlib.nullcontext, torch.no_grad, torch.inference_mode):
            with mode():
                model(x)
            assert not waiting()
        with pytest.warns(ts.SketchWarning, match="no gradient"):
            block.close()
    assert not any(one.n_samples for one in tracker.values())


def test_a_call_that_fails_is_forgotten_by_the_next(waiting):
    model = mlp(4, 5, 3)
    with tracking(model) as tracker:
        for _ in range(3):
            with pytest.raises(RuntimeError, match="shapes"):
                model(torch.randn(9, 7))
        model(torch.randn(9, 4)).sum().backward()
        assert not waiting()
    assert_gives_weight_gradients(tracker, model)


@pytest.mark.parametrize("runner", ["plain", "reentrant", "lazy"])
@pytest.mark.parametrize("given", [True, False])
def test_a_scalers_factor_is_taken_out_and_a_step_that_overflowed_has_no_rows(runner, given):
    model, scaler = blocks(RUNNERS[runner]), torch.amp.GradScaler("cpu")
    x = torch.randn(7, 6, requires_grad=True)
    with tracking(model, ["*.twice", "*.last"], scaler=scaler if given else None) as tracker:
        scaler.scale(model(x).sum() * torch.inf).backward()
        model.zero_grad()
        scaler.scale(model(x).square().sum()).backward()
    assert tracker["b.last"].n_samples == 7
    assert_gives_weight_gradients(tracker, model, scaler.get_scale())


def test_under_autocast_an_input_may_be_overwritten_since_autograd_holds_its_cast():
    def forward(self, x, other, mask):
        x = x.clone()
        return x.add_(self.layer(x))

    model = FunctionModel(forward, layer=nn.Linear(6, 6))
    with tracking(model) as tracker:
        with torch.autocast("cpu", torch.bfloat16):
            loss = model(torch.randn(50, 6)).square().sum()
        loss.backward()
    assert_gives_weight_gradients(tracker, model, tolerance=2**-7)


def test_a_layer_that_overwrites_its_input_pairs_the_input_that_it_was_given():
    class Scale(nn.Linear):
        def forward(self, x):
            return x.mul_(2)

    x = torch.randn(9, 4)
    with tracking(relu := nn.ReLU(True), "", y="output") as tracker:
        relu(x.clone())
    assert_pairs(tracker[""], [x], [x.relu()])
    with tracking(layer := Scale(4, 4), "", y="output") as tracker:
        with pytest.warns(ts.SketchWarning, match="overwritten.*copied from now on"):
            layer(x.clone())
        layer(x.clone())
    assert_pairs(tracker[""], [x], [2 * x])


def test_a_gradient_that_comes_after_the_input_has_been_released_is_warned_of():
    model = mlp(4, 5)
    with tracking(model) as tracker:
        output = model[0][0](torch.randn(9, 4))
        torch.autograd.grad(output.sum(), output)
        with pytest.warns(ts.SketchWarning, match="'0.0' gave no rows.*retain_graph"):
            torch.autograd.grad(output.sum(), output)
    assert tracker["0.0"].n_samples == 9


def test_as_many_backward_passes_as_tokens_are_not_taken_for_a_recurrent_cell():
    model = FunctionModel(lambda self, x, other, mask: self.head(x[:, 0]), head=nn.Linear(4, 2))
    with tracking(model, mask="mask") as tracker:
        loss = model(torch.randn(3, 4, 4), mask=mask_of(4, 2, 3)).square().sum()
        for _ in range(4):
            loss.backward(retain_graph=True)
    assert_gives_weight_gradients(tracker, model)


def test_a_compiled_model_gives_its_gradients():
    model = mlp(4, 5, 3)
    torch.compiler.reset()
    with tracking(model) as tracker:
        for x in torch.randn(2, 9, 4):
            torch.compile(model, backend="aot_eager")(x).square().sum().backward()
    assert_gives_weight_gradients(tracker, model)


@pytest.mark.parametrize("y", ["gradient", ts.Batch("other", 3, ignore_index=-100)], ids=repr)
def test_pairs_add_no_wait_for_each_layer_on_an_accelerator(y):
    def waits(count):
        net = nn.Sequential(*(nn.Tanh() for _ in range(count)))
        model, found = FunctionModel(lambda self, x, other, mask: self.net(x), net=net), []
        x, mask, labels = torch.randn(8, 32, 20), mask_of(*range(25, 33)), torch.arange(8) % 3
        labels[0] = -100
        sketch = ts.MomentSketch(buffer_rows=1024)
        tracker = ts.Tracker(model, nn.Tanh, y=y, mask="mask", sketch=sketch)
        with SimulatedDevice() as device:
            with tracker:
                arguments = x.to(DEVICE).requires_grad_(), labels.to(DEVICE), mask.long().to(DEVICE)
                for _ in range(12):
                    device.waits = 0
                    output = model(*arguments)
                    output.backward(2 * output.detach())
                    found.append(device.waits)
            tracker.to("cpu")
        mask[0] &= y == "gradient"
        rows = net(x)
        theirs = 2 * rows if y == "gradient" else torch.eye(3)[labels % 3, None].expand(8, 32, 3)
        assert_pairs(tracker[f"net.{count - 1}"], [rows[mask]] * 12, [theirs[mask]] * 12)
        return found

    waits(2)  # the first step of a process tests its kernels, which reads their results
    assert (few := waits(4)) == waits(16)
    assert few[0] == 0 < sum(few)
