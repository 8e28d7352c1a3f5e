"""Layers that run several times, never, in replicas or under a transform, and odd labels."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchsketch as ts
from torchsketch import Batch, Layer

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def rows_of(batch, **sources):
    with ts.Recorder(nn.Identity(), **sources) as recorder:
        return recorder.rows(batch)


@pytest.mark.parametrize("reentrant", [False, True])
def test_chunks_of_a_batch_pair_with_its_labels_and_their_gradients(reentrant):
    model, x, labels = nn.Sequential(nn.Linear(4, 3)), torch.randn(10, 4), torch.randn(10, 3)
    sources = {of: Layer("0", "all", of=of) for of in ("input", "gradient")}
    with ts.Recorder(model, **sources, y=Batch()) as recorder:
        parts = [checkpoint(model, c, use_reentrant=reentrant) for c in x.requires_grad_().split(4)]
        (torch.cat(parts) * labels).sum().backward()
    expected = {"input": x.detach(), "gradient": labels, "y": labels}
    torch.testing.assert_close(recorder.rows(labels), expected)


def test_calls_that_bypass_the_model_are_all_taken_or_warned_of():
    model, images = nn.Sequential(nn.Conv2d(2, 3, 1)), torch.randn(5, 4, 2, 3, 3)

    def record(**call):
        with ts.Recorder(model, x=Layer("0", reduce="mean_pixels", **call)) as recorder:
            outputs = torch.cat([model[0](batch) for batch in images]).detach()
        return recorder.rows()["x"], outputs.mean((2, 3))

    torch.testing.assert_close(*record(call="all"))
    with pytest.warns(ts.SketchWarning, match="only its first call"):
        assert len(record()[0]) == 4


def test_calls_that_do_not_pair_are_refused():
    model = nn.ModuleDict({"a": nn.Identity(), "b": nn.Identity()})
    with ts.Recorder(model, x=Layer("a", "all"), y=Layer("b", "all")) as recorder:
        for name in "aaabb":
            model[name](torch.randn(4, 2))
    with pytest.raises(ValueError, match="x has 3, y has 2"):
        recorder.rows()


class Mixture(nn.Module):
    def __init__(self):
        super().__init__()
        self.experts = nn.ModuleList(nn.Linear(4, 3) for _ in range(2))

    def forward(self, x, chosen):
        return self.experts[chosen](x)


def test_an_idle_expert_gives_no_rows():
    model, sketch, counts = Mixture(), ts.MomentSketch(), []
    for _ in range(2):  # a new Recorder does not know the widths yet
        with ts.Recorder(model, x=Layer("experts.1", of="input"), y="experts.1") as recorder:
            for chosen in (0, 1, 0):
                model(torch.randn(6, 4), chosen)
                counts.append(sketch.update(**recorder.rows()).n_samples)
    assert counts == [0, 6, 6, 6, 12, 12]


def test_an_expert_that_never_runs_is_an_error_in_the_end():
    model = Mixture()
    with ts.Recorder(model, x="experts.1") as recorder:
        for _ in range(99):
            model(torch.randn(6, 4), 0)
            recorder.rows()
        model(torch.randn(6, 4), 0)
        with pytest.raises(RuntimeError, match="did not fire"):
            recorder.rows()


def test_the_projection_that_attention_never_calls_is_explained():
    model = nn.TransformerEncoderLayer(4, 2, 8)
    with pytest.raises(ValueError, match=r"never calls it.*name 'self_attn', with key=0"):
        ts.Recorder(model, x="self_attn.out_proj")


def assert_refused(model, run, message):
    with ts.Recorder(model, x="0") as recorder:
        run()
    with pytest.raises(ValueError, match=message):
        recorder.rows()
    with pytest.raises(ValueError, match=message), ts.Tracker(model, "0"):
        run()


def test_the_replicas_of_data_parallel_are_refused():
    model = nn.Sequential(nn.Linear(4, 3))

    def replica(x):  # as nn.DataParallel makes and runs them, which needs GPUs
        layer = model[0]._replicate_for_data_parallel()
        layer.weight, layer.bias = model[0].weight.clone(), model[0].bias.clone()
        return layer(x)

    with ThreadPoolExecutor(4) as pool:
        assert_refused(model, lambda: list(pool.map(replica, torch.randn(4, 5, 4))), "DataParallel")


@pytest.mark.parametrize("transform", [torch.vmap, lambda f: torch.vmap(torch.func.grad(f))])
def test_vmap_is_refused(transform):
    model = nn.Sequential(nn.Linear(4, 3))
    run, x = transform(lambda x: model(x).sum()), torch.randn(6, 5, 4)
    assert_refused(model, lambda: run(x), "vmap")


@pytest.mark.parametrize("call", [{}, {"call": "all"}])
@pytest.mark.parametrize("name", ["0.0", "1.1", "1"])
def test_a_compiled_block_inside_an_eager_checkpoint_gives_its_rows_once(name, call):
    torch.compiler.reset()
    blocks = [nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4), nn.Tanh()) for _ in "ab"]
    model, x = (
        nn.ModuleList(torch.compile(one, backend="aot_eager") for one in blocks),
        torch.randn(6, 4),
    )
    with ts.Recorder(model, x=Layer(name, **call)) as recorder:
        for _ in range(2):
            output = x
            for block in model:
                output = checkpoint(lambda x, b=block: b(x).sin(), output, use_reentrant=False)
            output.sum().backward()
            rows = recorder.rows()["x"]
    second = blocks[0](x).sin()
    expected = {"0.0": blocks[0][0](x), "1.1": blocks[1][:2](second), "1": blocks[1](second)}
    torch.testing.assert_close(rows, expected[name].detach())


@pytest.mark.parametrize("reduce", ["tokens", "pixels", None])
def test_ignored_labels_drop_their_rows_from_every_view(reduce):
    shape = {"tokens": (4, 5), "pixels": (4, 5, 2), None: (9,)}[reduce]
    features, labels = torch.randn(*shape, 3), torch.randint(3, shape)
    labels.view(-1)[::3] = -100
    x = features.movedim(-1, 1) if reduce == "pixels" else features
    y = Batch(1, one_hot=3, reduce=reduce, ignore_index=-100)
    rows = rows_of((x, labels), x=Batch(0, reduce=reduce), y=y)
    assert torch.equal(rows["x"], features[labels >= 0])
    assert torch.equal(rows["y"].argmax(1), labels[labels >= 0])


def test_ignored_labels_are_not_taken_for_other_padding():
    features, mask = torch.randn(1, 4, 2), torch.tensor([[1, 1, 1, 0]])
    labels = torch.tensor([[-100, 0, 1, 1]])
    y = Batch(1, one_hot=2, reduce="tokens", ignore_index=-100)
    rows = rows_of((features, labels, mask), x=Batch(0, reduce="tokens", mask=Batch(2)), y=y)
    assert torch.equal(rows["x"], features[0, 1:3])
    assert rows["y"].argmax(1).tolist() == [0, 1]


@pytest.mark.parametrize("ignored", [0, -100])
@pytest.mark.parametrize("one_hot", [None, 4])
@pytest.mark.parametrize("padding", ["weight", "mask"])
def test_flattened_labels_are_ignored_beside_a_weight_or_a_mask_by_token(padding, one_hot, ignored):
    features, labels, real = (
        torch.randn(4, 5, 3),
        torch.randint(1, 4, (20,)),
        torch.ones(4, 5).tril(),
    )
    labels[::3] = ignored
    weight, mask = ({"weight": Batch(2)}, None) if padding == "weight" else ({}, Batch(2))
    y = Batch(1, one_hot, ignore_index=ignored, mask=mask)
    rows = rows_of((features, labels, real), x=Batch(0, reduce="tokens"), y=y, **weight)
    kept = (labels != ignored) & (real.flatten() > 0 if mask else True)
    assert torch.equal(rows["x"], features.flatten(0, 1)[kept])
    assert torch.equal(rows["y"].argmax(1) if one_hot else rows["y"][:, 0], labels[kept])


def test_soft_and_integer_labels_are_both_taken():
    soft = torch.rand(5, 10).softmax(1)
    assert torch.equal(rows_of(soft, y=Batch(one_hot=10))["y"], soft)
    assert torch.equal(rows_of(torch.arange(10), y=Batch(one_hot=10))["y"], torch.eye(10))


@pytest.mark.parametrize(
    ("x", "y", "reduce", "message"),
    [
        (torch.ones(8, 3), torch.ones(4).long(), None, "(2 if module.training else 1)"),
        (torch.ones(2, 3, 4, 4), torch.ones(2, 8, 8).long(), "pixels", "resolutions differ"),
        (torch.ones(2, 3), ["cat", "dog"], None, "Map the labels to integers"),
    ],
)
def test_labels_that_do_not_pair_get_their_own_remedy(x, y, reduce, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)) as error:
        rows_of((x, y), x=Batch(0, reduce=reduce), y=Batch(1, one_hot=2, reduce=reduce))
    assert "batch_first" not in str(error.value)


def test_labels_given_as_a_mask_are_pointed_to_ignore_index():
    with pytest.raises(ValueError, match="ignore_index=-100"):
        rows_of((torch.ones(2, 3), torch.tensor([1, -100])), x=Batch(0, mask=Batch(1)))
