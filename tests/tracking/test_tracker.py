"""The tracker on plain modules: selection, sharing, errors, states and what a step costs."""

import contextlib
import copy
import io

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import (
    CheckpointPolicy,
    checkpoint,
    create_selective_checkpoint_contexts,
)

import torchsketch as ts
from tests import reference
from tests.kinds import BLOCK_KINDS, assert_same_state
from tests.lightning.helpers import hooks_in
from tests.simulated_device import DEVICE, SimulatedDevice
from tests.tracking.by_hand import assert_tracks, hooked
from tests.tracking.models import Branches, mlp

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


@pytest.mark.parametrize("of", ["input", "output", "gradient"])
def test_a_cnn_has_a_row_for_each_pixel_of_each_stage(of):
    stages = nn.Conv2d(3, 8, 3), nn.ReLU(True), nn.Conv2d(8, 5, 3, stride=2)
    model = nn.Sequential(*stages, nn.Flatten(), nn.Linear(45, 4))
    kinds = nn.Conv2d, nn.Linear
    with hooked(model, of, kinds) as seen, ts.Tracker(model, kinds, of=of) as tracker:
        for size in (7, 1, 30):
            model(torch.randn(size, 3, 9, 9)).square().sum().backward()
    assert_tracks(tracker, {n: [one.movedim(1, -1) for one in calls] for n, calls in seen.items()})


@pytest.mark.parametrize(
    ("layers", "names"),
    [
        (nn.ReLU, ["0.1", "1.1"]),
        ("1", ["1"]),
        ("*.0", ["0.0", "1.0"]),
        ("**", ["0", "0.0", "0.1", "1", "1.0", "1.1"]),
        ("**.1", ["0.1", "1", "1.1"]),
        ("1.**", ["1.0", "1.1"]),
        ([nn.Linear, "*.0", "0"], ["0.0", "1.0", "0"]),
        (lambda name, module: getattr(module, "out_features", 0) == 5, ["0.0"]),
    ],
)
@pytest.mark.parametrize("compiled", [False, True])
def test_a_tracker_and_a_recorder_select_alike(layers, names, compiled):
    model = mlp(4, 5, 3)
    if compiled:
        model[0][0] = torch.compile(model[0][0], backend="eager")
    with ts.Tracker(model, layers) as tracker, ts.Recorder(model, layers) as recorder:
        model(torch.randn(9, 4))
    rows = recorder.rows()
    assert list(tracker) == list(rows) == names
    assert_tracks(tracker, {name: [one] for name, one in rows.items()})


@pytest.mark.parametrize(
    "template", [k for k in BLOCK_KINDS if k.views == 1 or "moment" in k.name], ids=str
)
@pytest.mark.parametrize("half_life", [None, 200.0])
def test_each_layer_gets_what_its_own_sketch_would(template, half_life):
    model, sketch = mlp(30, 30, 24, 30, 3), template.make(half_life=half_life)
    with hooked(model) as seen, ts.Tracker(model, nn.Linear, of="input", sketch=sketch) as tracker:
        for size in (5, 20, 70, 250, 64, 3):
            model(torch.randn(size, 30) * torch.logspace(0, -2, 30))
    for name, calls in seen.items():
        alone = sketch.clone()
        for rows in calls:
            alone.update(rows)
        ours, theirs = tracker[name].covariance().to_dense(), alone.covariance().to_dense()
        assert type(tracker[name]) is type(sketch)
        assert reference.norm(ours - theirs) <= 1e-4 * reference.norm(theirs)


@pytest.mark.parametrize("width", [6, 300])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_layers_stop_sharing_when_their_rows_differ(mode, width):
    model = Branches(width)
    with mode(), hooked(model) as seen, ts.Tracker(model, nn.Linear, of="input") as tracker:
        model(torch.randn(80, width))
        tracker.state_dict()  # so that no rows wait
        shared = tracker.nbytes
        tracker["a"].update(torch.randn(5, width))  # a copy
        model(torch.randn(80, width), overwrite=True)
        model(torch.randn(80, width))
    assert_tracks(tracker, seen)
    assert tracker.nbytes == 2 * shared


def test_rows_wait_within_the_budget_and_layers_go_on_sharing():
    model, held = nn.Sequential(*(Branches() for _ in range(8))), []
    tracker = ts.Tracker(model, nn.Linear, of="input", max_bytes=8000)
    for block in model:
        block.register_forward_hook(lambda *_: held.append(tracker.nbytes))
    with hooked(model) as seen, tracker:
        for _ in range(2):
            model(torch.randn(70, 6))
    assert_tracks(tracker, seen)
    assert tracker.nbytes == 8 * ts.MomentSketch(buffer_rows=64).update(torch.ones(1, 6)).nbytes
    assert max(held) <= tracker.nbytes + 4000


class Poisoned(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.third = (nn.Linear(4, 4) for _ in range(3))

    def forward(self, x, value=0.0):
        bad = x.clone()
        bad[3, 1] += value
        return self.first(x), self.second(bad), self.third(x + 1)


@pytest.mark.parametrize("n_rows", [10, 100])
@pytest.mark.parametrize("value", [torch.nan, 1e30])
def test_a_bad_layer_is_named_and_all_other_rows_are_kept(n_rows, value):
    model = Poisoned()
    with hooked(model) as seen, ts.Tracker(model, nn.Linear, of="input") as tracker:
        model(torch.randn(n_rows, 4))
        with pytest.raises(ValueError, match=r"'second' had rows refused.*(NaN|overflow)"):
            model(torch.randn(n_rows, 4), value)
        model(torch.randn(n_rows, 4))
    del seen["second"][1]
    assert_tracks(tracker, seen)


@pytest.mark.parametrize("value", [torch.nan, 1e30])
def test_on_another_device_a_bad_layer_is_named_by_the_end_of_the_block(value):
    model, batches = Poisoned(), torch.randn(3, 100, 4)
    with hooked(model) as seen:
        for batch in batches:
            model(batch)
    del seen["second"][1]
    model.first, model.second, model.third = (nn.Identity() for _ in range(3))
    tracker = ts.Tracker(model, nn.Identity)
    with SimulatedDevice() as device:
        with contextlib.ExitStack() as block:
            block.enter_context(tracker)
            moved, device.waits = batches.to(DEVICE), 0
            for batch, added in zip(moved, (0.0, value, 0.0), strict=True):
                model(batch, added)
            assert device.waits == 0
            with pytest.raises(ValueError, match=r"'second' had rows refused.*(NaN|overflow)"):
                block.close()
        tracker.to("cpu")
    assert_tracks(tracker, seen)


def test_the_template_may_skip_bad_rows():
    model, sketch = Poisoned(), ts.MomentSketch(nonfinite="skip")
    with hooked(model) as seen, ts.Tracker(model, nn.Linear, of="input", sketch=sketch) as tracker:
        model(torch.randn(100, 4), torch.inf)
    seen["second"] = [rows[rows.isfinite().all(1)] for rows in seen["second"]]
    assert_tracks(tracker, seen)
    assert tracker["second"].n_skipped == 1


def test_a_scalers_factor_is_taken_out_and_an_overflow_is_no_error():
    model, x, scaler = mlp(4, 5, 3), torch.randn(70, 4), torch.amp.GradScaler("cpu")
    with hooked(model, "gradient") as seen:
        model(x).square().sum().backward()
    with ts.Tracker(model, nn.Linear, of="gradient") as tracker:
        scaler.scale(model(x).square().sum()).backward()
        scaler.scale(1e38 * model(x).square().sum()).backward()
    assert_tracks(tracker, seen)


@pytest.mark.parametrize("enabled", [False, True])
def test_a_given_scaler_is_taken_out_with_no_patch_even_if_its_method_was_bound_earlier(enabled):
    model, x = mlp(4, 5, 3), torch.randn(70, 4)
    scaler = torch.amp.GradScaler("cpu", enabled=enabled)
    scale = scaler.scale
    with hooked(model, "gradient") as seen:
        model(x).square().sum().backward()
    with ts.Tracker(model, nn.Linear, of="gradient", scaler=scaler) as tracker:
        assert scaler.scale == scale
        scale(model(x).square().sum()).backward()
    assert_tracks(tracker, seen)


def test_a_selective_checkpoint_does_not_see_the_sketches_work():
    model, x = mlp(4, 5, 3), torch.randn(70, 4, requires_grad=True)
    with hooked(model) as seen:
        (expected,) = torch.autograd.grad(model(x).sum(), x)

    def context():
        return create_selective_checkpoint_contexts(lambda *_, **__: CheckpointPolicy.PREFER_SAVE)

    model[0][1].inplace = model[1][1].inplace = False
    with ts.Tracker(model, nn.Linear, of="input") as tracker:
        output = checkpoint(model, x, use_reentrant=False, context_fn=context)
        assert torch.equal(torch.autograd.grad(output.sum(), x)[0], expected)
    assert_tracks(tracker, seen)


def test_a_compiled_model_is_tracked_and_a_copy_made_meanwhile_is_not():
    model, x = mlp(4, 5, 3), torch.randn(3, 70, 4)
    with hooked(model) as seen:
        model(x)
    torch.compiler.reset()
    compiled = torch.compile(model, backend="aot_eager")
    with ts.Tracker(compiled, nn.Linear, of="input") as tracker:
        for batch in x:
            compiled(batch)
        copy.deepcopy(model)(x)
    assert_tracks(tracker, seen)


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.filterwarnings("ignore:.*nested.tensor")
def test_torchs_own_transformer_is_masked_in_either_layout(batch_first, training):
    block = nn.TransformerEncoderLayer(8, 2, 12, dropout=0.0, batch_first=batch_first)
    model, x = nn.TransformerEncoder(block, 2).train(training), torch.randn(5, 7, 8)
    padding = torch.arange(7) >= torch.tensor([7, 3, 5, 2, 6])[:, None]

    def mask(model, batch, outputs):
        return ~batch["src_key_padding_mask"]

    with pytest.warns(ts.SketchWarning, match="leaves out 'layers.0.self_attn.out_proj' and 1"):
        tracker = ts.Tracker(model, nn.Linear, mask=mask)
    with torch.no_grad(), tracker:
        model(x if batch_first else x.transpose(0, 1), src_key_padding_mask=padding)
    with hooked(model.train(), "output") as seen:
        for sample, gaps in zip(x, padding, strict=True):
            model(sample[~gaps])
    assert_tracks(tracker, seen)


def test_a_state_resumes_to_the_same_bits_and_opens_without_the_model():
    model, data = nn.Sequential(Branches(20), Branches(20)), torch.randn(9, 50, 20)

    def run(tracker, batches):
        with tracker:
            for batch in batches:
                model(batch)
                tracker["0.a"].covariance()  # a read changes nothing
        return tracker

    def new():
        return ts.Tracker(model, nn.Linear, of="input", sketch=ts.FrequentDirections(4))

    whole, file = run(new(), data), io.BytesIO()
    torch.save(run(new(), data[:5]).state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed, opened = run(new().load_state_dict(state), data[5:]), ts.from_state_dict(state)
    assert list(opened) == list(whole)
    for name in whole:
        assert_same_state(resumed[name], whole[name])
        assert opened[name].n_samples == 250

    with pytest.raises(ValueError, match="other layers"):
        ts.Tracker(model, "0.*", sketch=ts.FrequentDirections(4)).load_state_dict(state)
    with pytest.raises(ValueError, match="size is 5"):
        ts.Tracker(model, nn.Linear, sketch=ts.FrequentDirections(5)).load_state_dict(state)
    with pytest.raises(ValueError, match="damaged"):
        whole.load_state_dict(state | {"sketches": state["sketches"][:1]})
    copied = ts.all_reduce(whole.to(torch.float64))
    assert not any(one.n_samples for one in whole.reset().values())
    assert (copied["1.c"].n_samples, copied["1.c"].dtype) == (450, torch.float64)


@pytest.mark.parametrize(
    "sketch",
    [ts.FrequentDirections(16, buffer_rows=800), ts.MomentSketch(buffer_rows=800)],
    ids=["sketched", "exact"],
)
def test_four_times_the_layers_wait_as_seldom_and_share_a_steps_launches(sketch):
    class Apart(nn.Module):
        def __init__(self, count):
            super().__init__()
            self.layers = nn.ModuleList(nn.Identity() for _ in range(count))

        def forward(self, inputs, mask):
            for layer, x in zip(self.layers, inputs, strict=True):
                layer(x)

    def cost(count):
        model, widths = Apart(count), [60, 60, 60, 260] * (count // 4)
        tracker = ts.Tracker(model, "layers.*", sketch=sketch, mask="mask")
        with SimulatedDevice() as device, tracker:
            costs = []
            for _ in range(12):
                inputs = [
                    (torch.randn(8, 32, w) / torch.arange(1, w + 1)).to(DEVICE) for w in widths
                ]
                mask = torch.ones(8, 32).index_fill_(0, torch.tensor(3), 0).long().to(DEVICE)
                device.waits = device.launches = 0
                model(inputs, mask)
                costs.append((device.waits, device.launches))
        return torch.tensor(costs).T

    cost(4)  # the first step of a process tests its kernels, which reads their results
    (waits, few), (more_waits, many) = cost(8), cost(32)
    assert waits.tolist() == more_waits.tolist()
    assert waits[:3].sum() == 0 < waits[-4:].sum() <= 3
    # Each layer has a copy and a checksum. A step joins, measures and masks its batches.
    assert set((many - few)[4:].tolist()) == {2 * (32 - 8), 5 * (32 - 8)}


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"layers": "c.x"}, ValueError, "nearest names"),
        ({"layers": nn.Conv2d}, ValueError, "No submodule of Branches matches"),
        ({"layers": []}, TypeError, "layers must be"),
        ({"layers": nn.Linear(2, 2)}, TypeError, "layers must be"),
        ({"layers": ["a", ts.Layer("a", of="input")]}, ValueError, "named twice"),
        ({"when": "test"}, ValueError, "'eval'"),
        ({"scaler": 1024.0}, TypeError, "GradScaler or None"),
        ({"sketch": lambda name, module: 3}, TypeError, "layer 'a', sketch must return"),
        ({"mask": {"d.*": "mask"}}, ValueError, "nearest names"),
        ({"mask": {3: "mask"}}, TypeError, "dict of masks"),
        ({"of": "weight"}, ValueError, "'gradient'"),
        ({"reduce": "mean"}, ValueError, "'mean_tokens'"),
        ({"sketch": ts.CooccurringDirections(4)}, TypeError, "takes one view"),
        ({"sketch": ts.MomentSketch}, TypeError, "takes one view"),
        ({"mask": ts.Output()}, ValueError, "after the layers have run"),
        ({"mask": "padding"}, ValueError, "is no argument of this call"),
    ],
)
def test_bad_arguments_are_explained(arguments, error, message):
    model = Branches()
    with pytest.raises(error, match=message), ts.Tracker(model, **{"layers": "*", **arguments}):
        model(torch.randn(3, 6))
    assert not hooks_in(model)


def test_what_cannot_be_tracked_is_explained():
    model = nn.Sequential(nn.Embedding(5, 3), nn.Linear(3, 3))
    with ts.Tracker(model, "*", of="input") as tracker:
        with pytest.raises(TypeError, match=r"'0' has torch\.int64"):
            model(torch.ones(4, 2, dtype=torch.long))
        with pytest.raises(RuntimeError, match="open already"), tracker:
            pass
    assert tracker["1"].n_samples == 8
    with pytest.raises(KeyError, match="not tracked"):
        tracker["2"]
    model.forward = lambda x: model[1].forward(x)
    with pytest.warns(ts.SketchWarning, match="no tracked layer"), ts.Tracker(model, "1"):
        model(torch.ones(4, 3))


def test_a_layer_that_is_replaced_before_the_block_is_the_one_tracked():
    model, x = nn.Sequential(nn.Linear(3, 3)), torch.randn(9, 3)
    tracker = ts.Tracker(model, nn.Linear)
    model[0] = nn.Linear(3, 5)
    with tracker:
        y = model(x)
    torch.testing.assert_close(tracker["0"].mean(), y.mean(0))
