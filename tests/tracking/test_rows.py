"""Which axis holds the features, patches, packed sequences, and layers that give no rows."""

import copy
import io
import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pack_sequence, unpack_sequence

import torchsketch as ts
from tests.lightning.helpers import hooks_in
from tests.tracking.by_hand import assert_tracks, hooked
from tests.tracking.models import Branches, FunctionModel, batches, build, mask_of, mlp

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

OF = ("input", "output", "gradient")


def channels_last(seen):
    return {name: [one.movedim(1, -1) for one in calls] for name, calls in seen.items()}


@pytest.mark.parametrize("of", ["input", "output"])
@pytest.mark.parametrize("side", [5, 8])
def test_every_layer_of_a_cnn_has_its_channels_for_features(of, side):
    stage = nn.Sequential(nn.Conv2d(8, 8, 1), nn.GroupNorm(2, 8), nn.Sequential(nn.GELU()))
    body = nn.Conv2d(3, 8, 1), nn.BatchNorm2d(8), nn.ReLU(), stage, nn.Dropout()
    model = nn.Sequential(*body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 8))
    with hooked(model, of, nn.Module) as seen, ts.Tracker(model, nn.Module, of=of) as tracker:
        model(torch.randn(8, 3, side, side))
    assert_tracks(tracker, channels_last(seen))


@pytest.mark.parametrize("name", ["ResNetModel", "ConvNextModel"])
def test_stages_and_activations_of_real_cnns_have_their_channels_for_features(name):
    import transformers

    kind = getattr(transformers, name)
    sizes = {"hidden_sizes": [12, 20], "depths": [1, 1], "num_stages": 2, "embedding_size": 12}
    model = kind(kind.config_class(**sizes)).eval()
    layers = ["encoder.stages.*", lambda name, module: name.endswith(("act", "activation"))]
    with ts.Tracker(model, layers) as tracker:
        model(torch.randn(2, 3, 32, 32))
    widths = {name: len(one.mean()) for name, one in tracker.items()}
    assert [widths[f"encoder.stages.{index}"] for index in (0, 1)] == [12, 20]
    assert set(widths.values()) == ({3, 5, 12, 20} if name == "ResNetModel" else {12, 20, 48, 80})


def test_a_warning_says_when_either_axis_could_hold_the_features():
    def mixed(self, x, *_):
        return self.linear(self.act(self.conv(x.mT)).mT)

    model = FunctionModel(mixed, conv=nn.Conv1d(4, 4, 1), act=nn.ReLU(), linear=nn.Linear(4, 4))
    with ts.Tracker(model, "act") as tracker:
        model(torch.randn(2, 7, 4))
        model(torch.randn(2, 4, 4))
    assert tracker["act"].n_samples == 22
    with pytest.warns(ts.SketchWarning, match="'act'.*reduce='pixels'"), ts.Tracker(model, "act"):
        model(torch.randn(2, 4, 4))


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("kind", [nn.Conv1d, nn.Conv2d, nn.Conv3d])
def test_patches_multiply_the_weight(kind):
    axes = int(kind.__name__[4])
    shapes = [("same", 1), ("valid", 2), ((2, 0, 1)[:axes], (3, 1, 2)[:axes])]
    modes = ["zeros", "reflect", "replicate", "circular"]
    for (padding, stride), mode, dilation in itertools.product(shapes, modes, (1, 2)):
        layer = kind(2, 3, (2, 3, 4)[:axes], stride, padding, dilation, padding_mode=mode)
        x, y = (ts.Layer("", reduce="patches", of=of) for of in ("input", "gradient"))
        tracker = ts.Tracker(layer, "", of="input", reduce="patches")
        with ts.Recorder(layer, x=x, y=y, z=ts.Layer("", reduce="pixels")) as recorder, tracker:
            layer(torch.randn(2, 2, *(8, 7, 9)[:axes])).square().sum().backward()
        rows = recorder.rows()
        torch.testing.assert_close(rows["x"] @ layer.weight.flatten(1).T + layer.bias, rows["z"])
        found = rows["y"].T @ rows["x"]
        torch.testing.assert_close(found, layer.weight.grad.flatten(1), rtol=1e-4, atol=1e-3)
        assert_tracks(tracker, {"": [rows["x"]]})


def test_convolutions_share_patches_only_if_their_kernels_are_alike():
    convolutions = {"a": nn.Conv2d(1, 1, (1, 2)), "b": nn.Conv2d(1, 1, (2, 1))}
    model = FunctionModel(
        lambda s, x, *_: (s.a(x), s.b(x), s.c(x)), **convolutions, c=nn.Linear(3, 1)
    )
    x = torch.randn(4, 1, 3, 3)
    with ts.Tracker(model, (nn.Conv2d, nn.Linear), of="input", reduce="patches") as tracker:
        model(x)
    expected = {name: [nn.Unfold(one.kernel_size)(x).mT] for name, one in convolutions.items()}
    assert_tracks(tracker, expected | {"c": [x]})


class Padded(nn.Conv1d):
    def forward(self, x):
        return super().forward(nn.functional.pad(x, (2, 0)))


@pytest.mark.parametrize(
    ("layer", "why"),
    [
        (nn.Conv2d(4, 4, 3, groups=2), "2 groups"),
        (nn.ConvTranspose2d(4, 4, 3), "not a convolution"),
        (Padded(4, 4, 3), "forward of its own"),
    ],
)
def test_patches_that_would_be_wrong_are_refused(layer, why):
    with pytest.raises(ValueError, match=why):
        ts.Tracker(layer, "", of="input", reduce="patches")
    with pytest.raises(ValueError, match="Only a Layer"):
        ts.Batch(reduce="patches")


@pytest.mark.parametrize("kind", [nn.GRU, nn.LSTM])
def test_a_packed_sequence_gives_its_tokens(kind):
    model, pieces = kind(3, 4), [torch.randn(length, 3) for length in (2, 5, 3)]
    inputs, outputs, gradients = (ts.Tracker(model, "", of=of) for of in OF)
    with inputs, outputs, gradients, ts.Tracker(model, "", reduce="last_token") as last:
        model(pack_sequence(pieces, enforce_sorted=False))[0].data.square().sum().backward()
    alone = [model(one)[0].detach() for one in pieces]
    assert_tracks(outputs, {"": alone})
    assert_tracks(last, {"": [one[-1] for one in alone]})
    assert_tracks(inputs, {"": pieces})
    assert_tracks(gradients, {"": [2 * one for one in alone]})


@pytest.mark.parametrize("key", [0, (0, "data")])
@pytest.mark.parametrize("lengths", [(2, 5, 3), (5, 5)])
def test_packed_tokens_pair_with_padded_labels(key, lengths):
    model, mask = nn.GRU(3, 4), mask_of(*lengths, width=6)
    x, labels = torch.randn(*mask.shape, 3), torch.randn(*mask.shape, 2)
    y = ts.Batch(0, reduce="tokens", mask=ts.Batch(1))
    with ts.Recorder(model, x=ts.Layer("", key=key), y=y) as recorder:
        packed = model(pack_padded_sequence(x, lengths, True, enforce_sorted=False))[0]
    expected = {"x": torch.cat(unpack_sequence(packed)).detach(), "y": labels[mask]}
    torch.testing.assert_close(recorder.rows((labels, mask)), expected)


def test_packed_data_beside_plain_rows_keeps_its_order_and_warns():
    model, packed = nn.GRU(3, 4), pack_sequence([torch.randn(3, 3), torch.randn(2, 3)])
    x = ts.Layer("", key=(0, "data"))
    with ts.Recorder(model, x=x, y=ts.Batch("data")) as recorder:
        expected = {"x": model(packed)[0].data.detach(), "y": packed.data}
    torch.testing.assert_close(recorder.rows(packed), expected)
    with ts.Recorder(model, x=x, y=ts.Batch()) as recorder:
        model(packed)
    with pytest.warns(ts.SketchWarning, match="order of time"):
        torch.testing.assert_close(recorder.rows(packed.data), expected)


def test_layers_whose_weights_are_used_without_a_call_are_named_once():
    model = build("MambaModel", state_size=4)
    with hooked(model) as seen:
        model(batches(1)[0]["input_ids"])
    if seen.get("layers.0.mixer.dt_proj"):
        pytest.skip("in this transformers, Mamba calls dt_proj")
    with pytest.warns(ts.SketchWarning, match=r"'layers\.\*\.mixer\.dt_proj' never ran") as caught:  # noqa: PT031
        tracker = ts.Tracker(model, nn.Linear)
        for _ in range(2):
            with tracker:
                model(batches(1)[0]["input_ids"])
    assert len([one for one in caught if one.category is ts.SketchWarning]) == 1


@pytest.mark.parametrize(
    ("name", "kind"), [("GPT2LMHead", "Conv1D"), ("MixtralForCausalLM", "Exp")]
)
def test_linear_layers_that_hold_few_of_the_weights_are_warned_of(name, kind):
    model = build(name.replace("Head", "HeadModel"), num_key_value_heads=2)
    with pytest.warns(ts.SketchWarning, match=f"most of the weights.*{kind}"):
        ts.Tracker(model, nn.Linear)
    with pytest.warns(ts.SketchWarning, match=f"most of the weights.*{kind}"):
        ts.Recorder(model, nn.Linear)
    ts.Tracker(model, [nn.Linear, lambda name, module: kind in type(module).__name__])


@pytest.mark.parametrize("writable", [lambda x: x.data, lambda x: x.numpy()])
def test_a_tensor_that_is_rewritten_behind_its_version_is_not_shared(writable):
    def rewriting(self, x, *_):
        self.a(x)
        writable(x)[0] += 1
        return self.b(x)

    model = FunctionModel(rewriting, a=nn.Linear(3, 3), b=nn.Linear(3, 3))
    with hooked(model) as seen, ts.Tracker(model, nn.Linear, of="input") as tracker:
        model(torch.randn(9, 3))
    assert_tracks(tracker, seen)


def test_threads_lose_no_rows_and_keep_their_own_masks():
    model, masks = Branches(), [mask_of(40, 1 + index % 7, 20) for index in range(200)]
    inputs = torch.randn(len(masks), 3, 40, 6)
    tracker = ts.Tracker(model, nn.Linear, of="input", mask="mask")
    with tracker, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda x, mask: model(x, mask=mask), inputs, masks))
    assert_tracks(tracker, {name: [inputs[torch.stack(masks)]] for name in "abc"})


def test_a_backward_pass_after_the_block_is_warned_of():
    model, x = mlp(3, 4), torch.randn(5, 3)
    with ts.Tracker(model, nn.Linear, of="gradient"):
        model(x).sum().backward()
        loss = model(x).sum()
    with pytest.warns(ts.SketchWarning, match="outside the `with` block"):
        loss.backward()
    tracker = ts.Tracker(model, nn.Linear, of="gradient")
    with pytest.warns(ts.SketchWarning, match="no gradient has reached"), tracker:
        model(x)


def test_a_copy_or_a_pickle_made_meanwhile_has_only_the_users_hooks():
    model, file = Branches(), io.BytesIO()
    with ts.Tracker(model, nn.Linear, of="input", mask="mask"), ts.Recorder(model, x="a"):
        plain = copy.deepcopy(model.a)
        torch.save(model.a, file, _use_new_zipfile_serialization=False)
        with model.b.register_forward_hook(print):
            assert hooks_in(copy.deepcopy(model)) == [print]
    assert b"torchsketch" not in file.getvalue()
    assert not any(value for name, value in vars(plain).items() if "hooks" in name)
    assert not vars(model.a._forward_hooks)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch 2.13 deprecates TorchScript, and 2.16 has none
        plain = torch.jit.script(plain) if hasattr(torch.jit, "script") else plain
    torch.testing.assert_close(plain(torch.ones(6)), model.a(torch.ones(6)))


@pytest.mark.parametrize("selection", [(nn.Conv2d, nn.Linear), ["0", "3"]])
def test_every_entry_point_takes_a_layer_of_several_kinds(selection):
    model = nn.Sequential(nn.Conv2d(2, 3, 1), nn.ReLU(), nn.Flatten(), nn.Linear(12, 2))
    layers, x = ts.Layer(selection, reduce="mean_pixels"), torch.randn(9, 2, 2, 2)
    with ts.Tracker(model, layers) as tracker, ts.Recorder(model, layers) as recorder:
        output = model(x)
    expected = {"0": model[0](x).mean((2, 3)).detach(), "3": output.detach()}
    torch.testing.assert_close(recorder.rows(), expected)
    assert_tracks(tracker, {name: [rows] for name, rows in expected.items()})


def test_a_tracked_layer_has_its_own_key_and_call():
    model = FunctionModel(lambda self, x, *_: [self.rnn(x), self.rnn(2 * x)], rnn=nn.GRU(3, 2))
    inputs = torch.randn(2, 5, 4, 3)
    with ts.Tracker(model, ts.Layer("rnn", call=1, key=1)) as tracker:
        states = [model(x)[1][1].detach() for x in inputs]
    assert_tracks(tracker, {"rnn": states})


@pytest.mark.parametrize("of", ["output", "gradient"])
@pytest.mark.parametrize(("when", "count"), [("train", 5), ("eval", 7), (None, 12)])
def test_when_goes_by_the_mode_of_the_forward_pass(of, when, count):
    model = mlp(3, 4)
    with ts.Tracker(model, nn.Linear, of=of, when=when) as tracker:
        loss = model.train()(torch.randn(5, 3)).sum() + model.eval()(torch.randn(7, 3)).sum()
        loss.backward()
    assert tracker["0.0"].n_samples == count


def test_a_function_gives_each_layer_its_sketch():
    def choose(name, module):
        return ts.FrequentDirections(4) if name == "c" else ts.MomentSketch()

    def new(sketch=choose):
        return ts.Tracker(model, nn.Linear, of="input", sketch=sketch)

    model, x = Branches(), torch.randn(300, 6)
    apart = ts.Tracker(model, "[ac]", of="input", sketch=choose)  # a and b share one
    with new() as tracker, apart:
        model(x)
    loaded = new().load_state_dict(tracker.state_dict())
    kinds = [ts.MomentSketch, ts.MomentSketch, ts.FrequentDirections]
    for one in (tracker, loaded, ts.all_reduce(loaded)):
        assert [(type(own), own.n_samples) for own in one.values()] == [(k, 300) for k in kinds]
        assert one.nbytes == apart.nbytes
    assert [type(one) for one in loaded.reset().to(torch.float64).values()] == kinds
    with pytest.raises(ValueError, match=r"layer 'c'.*not a MomentSketch"):
        new(lambda name, module: ts.MomentSketch()).load_state_dict(tracker.state_dict())


@pytest.mark.parametrize("reduce", ["tokens", "mean_tokens"])
def test_channels_that_are_taken_for_tokens_get_a_warning(reduce):
    model = nn.Sequential(nn.Sequential(nn.Conv2d(1, 5, 3), nn.ReLU()), nn.Linear(4, 2))
    with (
        pytest.warns(ts.SketchWarning, match="'mean_pixels'"),
        ts.Tracker(model, "0", reduce=reduce),
    ):
        model(torch.randn(3, 1, 6, 6))
    with ts.Tracker(model, "1", reduce=reduce) as tracker:
        model(torch.randn(3, 1, 6, 6))
    assert tracker["1"].mean().shape == (2,)


def test_a_mode_in_which_the_model_never_ran_gets_a_warning():
    model = nn.Linear(3, 2).eval()
    with pytest.warns(ts.SketchWarning, match="model.train"), ts.Tracker(model, "", when="train"):
        model(torch.randn(4, 3))


@pytest.mark.parametrize("name", ["0", "0.0", "0.1", "0.2"])
def test_features_on_the_last_axis_that_are_taken_for_pixels_get_a_warning(name):
    model = nn.Sequential(nn.Sequential(nn.LayerNorm(24), nn.Linear(24, 24), nn.GELU()))
    x, layer = torch.randn(16, 7, 7, 24), ts.Layer(name, reduce="mean_pixels")
    with pytest.warns(ts.SketchWarning, match="Use 'mean_tokens'"), ts.Tracker(model, layer):
        model(x)
    with ts.Recorder(model, x=layer) as recorder:
        model(x)
    with pytest.warns(ts.SketchWarning, match="Use 'mean_tokens'"):
        recorder.rows()


def test_images_that_linear_layers_have_made_are_pooled_with_no_warning():
    model = nn.Sequential(nn.Linear(4, 75), nn.Unflatten(1, (3, 5, 5)))
    with ts.Tracker(model, "1", reduce="mean_pixels") as tracker:
        images = model(torch.randn(8, 4))
    assert_tracks(tracker, {"1": [images.detach().mean((2, 3))]})


@pytest.mark.parametrize(("options", "of"), [({"of": "output"}, "output"), ({}, "input")])
def test_the_option_that_a_layer_is_given_wins_over_the_trackers(options, of):
    model = nn.Sequential(nn.Linear(3, 5))
    with (
        hooked(model, of) as seen,
        ts.Tracker(model, ts.Layer("0", **options), of="input") as tracker,
    ):
        model(torch.randn(9, 3))
    assert_tracks(tracker, seen)
