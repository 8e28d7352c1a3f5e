"""The recorder in a plain loop: its life, its sources, and models that are hard to hook."""

import copy
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torchsketch as ts
from tests.allocations import held_entries
from tests.lightning.helpers import hooks_in
from torchsketch import Batch, Layer, Output, lightning

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc, self.act = nn.Linear(6, 6), nn.ReLU(inplace=True)

    def forward(self, features, gain=1.0):
        return self.act(self.fc(features)) * gain


def assert_rows(found, **expected):
    torch.testing.assert_close(found, {name: rows.detach() for name, rows in expected.items()})


def test_the_sources_are_those_of_the_callback():
    assert (lightning.Layer, lightning.Output, lightning.Batch) == (Layer, Output, Batch)


def test_rows_have_the_sources_names_and_feed_a_sketch():
    model, sketch, seen = Block(), ts.MomentSketch(), []
    with ts.Recorder(model, x="fc", y=Output(), weight=Batch("weight")) as recorder:
        for _ in range(3):
            batch = {"features": torch.randn(10, 6), "weight": torch.rand(10)}
            outputs = model(batch["features"])
            sketch.update(**recorder.rows(batch, outputs))
            seen.append((nn.functional.linear(batch["features"], *model.parameters()), batch))
    rows, weight = torch.cat([r for r, _ in seen]), torch.cat([b["weight"] for _, b in seen])
    expected = torch.cat([rows, rows.relu()], 1).detach().T.cov(aweights=weight)[:6, 6:]
    torch.testing.assert_close(sketch.covariance().to_dense(), expected)


def test_sources_may_come_from_two_models():
    pair, a = nn.ModuleDict({"student": Block(), "teacher": Block()}), torch.randn(5, 6)
    sources = {"model": "student", "other": "teacher", "given": Layer("teacher", of="input")}
    with ts.Recorder(pair, **sources) as recorder:
        ours, theirs = pair["student"](a), pair["teacher"](2 * a)
    assert_rows(recorder.rows(), model=ours, other=theirs, given=2 * a)


@pytest.mark.parametrize("key", [None, 0, "features"])
@pytest.mark.parametrize("by_name", [False, True])
def test_an_input_is_found_however_it_was_passed(key, by_name):
    model, a, gain = Block(), torch.randn(5, 6), torch.rand(5, 1)
    sources = {"x": Layer("", of="input", key=key), "y": Layer("", of="input", key="gain")}
    with ts.Recorder(model, **sources) as recorder:
        model(gain=gain, features=a) if by_name else model(a, gain)
        assert_rows(recorder.rows(), x=a, y=gain)


def test_an_input_is_copied_before_an_in_place_layer_overwrites_it():
    model, a = Block(), torch.randn(5, 6)
    with ts.Recorder(model, x=Layer("act", of="input")) as recorder:
        model(a)
        rows = recorder.rows()
    assert_rows(rows, x=model.fc(a))


def test_a_name_reaches_into_a_batch_given_as_one_argument():
    model, a = nn.Identity(), torch.randn(5, 6)
    with ts.Recorder(model, x=Layer("", of="input", key="a")) as recorder:
        model({"a": a})
        assert_rows(recorder.rows(), x=a)


def test_rows_are_given_once():
    model = Block()
    with ts.Recorder(model, x="fc") as recorder:
        model(torch.randn(5, 6))
        recorder.rows()
        with pytest.raises(RuntimeError, match="did not fire"):
            recorder.rows()


def test_runs_that_nobody_asked_for_are_pointed_out_or_cleared():
    model, (a, b) = Block(), torch.randn(2, 5, 6)
    with ts.Recorder(model, x="") as recorder:
        model(a)
        recorder.clear()
        assert_rows({"x": model(b).detach()}, **recorder.rows())
        first, _ = model(a), model(b)
        with pytest.warns(ts.SketchWarning, match=r"more than once.*clear\(\)"):
            assert_rows(recorder.rows(), x=first)
    with ts.Recorder(model, x="", y=Layer("", call=1)) as recorder:
        first, second = model(a), model(b)
        assert_rows(recorder.rows(), x=first, y=second)


def test_nothing_is_left_behind_after_an_error():
    import torch._dynamo

    def patched():
        return torch.amp.GradScaler.scale, torch._dynamo.config.skip_nnmodule_hook_guards

    model, before = Block(), patched()
    sources = {of: Layer("fc", of=of) for of in ("input", "output", "gradient")}
    first, second = ts.Recorder(model, **sources), ts.Recorder(model, **sources)
    first.__enter__()
    with pytest.raises(RuntimeError, match="shapes"), second:  # noqa: PT012
        first.__exit__()  # not in the order of opening
        assert patched() != before
        copied = copy.deepcopy(model)
        model(torch.randn(5, 7))
    assert not hooks_in(model)
    assert patched() == before
    torch.testing.assert_close(copied(torch.ones(2, 6)), model(torch.ones(2, 6)))


@pytest.mark.parametrize("reduce", ["first_token", "last_token", "mean_tokens", "mean_pixels"])
def test_a_pooled_layer_holds_only_its_rows_through_the_step(reduce):
    model = nn.Identity()
    with ts.Recorder(model, x=Layer("", reduce=reduce)) as recorder:
        model(torch.randn(4, 30, 30))
        assert held_entries(recorder) == 4 * 30


class Checkpointed(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.block, self.options = Block(), options

    def region(self, a):
        return self.block.fc(a).clone().sin().clone().mean(1, keepdim=True).cos()

    def forward(self, a):
        return checkpoint(self.region, a, **self.options)


def saving(*operations):
    context = partial(create_selective_checkpoint_contexts, list(operations))
    return {"use_reentrant": False, "context_fn": context}


@pytest.mark.parametrize(
    "options",
    [
        {"use_reentrant": True},
        {"use_reentrant": False},
        saving(torch.ops.aten.clone.default),
        saving(torch.ops.aten.mean.dim, torch.ops.aten.addmm.default),
    ],
    ids=["reentrant", "plain", "saves-clone", "saves-mean"],
)
@pytest.mark.parametrize("reduce", ["tokens", "mean_tokens"])
def test_checkpointing_gives_the_same_gradients_and_each_row_once(options, reduce):
    model, a = Checkpointed(**options), torch.randn(5, 3, 6, requires_grad=True)
    plain = copy.deepcopy(model)
    plain(a).sum().backward()
    with ts.Recorder(model, x=Layer("block.fc", reduce=reduce)) as recorder:
        model(a).sum().backward()
        rows = recorder.rows()
    assert torch.equal(model.block.fc.weight.grad, plain.block.fc.weight.grad)
    output = plain.block.fc(a)
    assert_rows(rows, x=output.mean(1) if reduce == "mean_tokens" else output.flatten(0, 1))


@pytest.fixture
def compile_():
    torch.compiler.reset()
    yield partial(torch.compile, backend="aot_eager")
    torch.compiler.reset()


@pytest.mark.parametrize("index", [0, 2])
def test_blocks_that_share_compiled_code_fire_in_every_step(compile_, index):
    model = nn.Sequential(Block(), Block(), Block())
    plain = copy.deepcopy(model)
    for block in model:
        block.compile(backend="aot_eager")
    with ts.Recorder(model, x=f"{index}.fc") as recorder:
        for a in torch.randn(3, 5, 6):
            model(a.requires_grad_()).sum().backward()
            assert_rows(recorder.rows(), x=plain[index].fc(plain[:index](a)))


def test_a_recorder_in_another_thread_sees_blocks_that_share_compiled_code(compile_):
    model, a = nn.Sequential(Block(), Block(), Block()), torch.randn(5, 6)
    expected = model[2].fc(model[:2](a))
    for block in model:
        block.compile(backend="aot_eager")

    def record():
        with ts.Recorder(model, x="2.fc") as recorder:
            model(a.requires_grad_())
        return recorder.rows()

    config = torch._dynamo.config
    with ThreadPoolExecutor(1) as pool:
        with ts.Recorder(Block(), x="fc"):
            assert_rows(pool.submit(record).result(), x=expected)
            assert not config.skip_nnmodule_hook_guards
        assert config.skip_nnmodule_hook_guards
        assert pool.submit(lambda: config.skip_nnmodule_hook_guards).result()


def test_code_compiled_earlier_gets_advice_that_works(compile_):
    model, a = nn.Sequential(compile_(Block())), torch.randn(5, 6)
    expected = model(a)
    with ts.Recorder(model, x="0.act") as inner, ts.Recorder(model, x="0") as outer:
        model(a)
        assert_rows(outer.rows(), x=expected)
        with pytest.raises(RuntimeError, match=r"block itself.*reset.*skip_nnmodule_hook_guards"):
            inner.rows()
        torch.compiler.reset()
        model(a)
        assert_rows(inner.rows(), x=expected)


def test_a_hook_in_a_checkpoint_leaves_the_compiled_graph_whole(compile_):
    has_switch = hasattr(torch._dynamo.config, "skip_fwd_side_effects_in_bwd_under_checkpoint")
    if torch.__version__ < "2.13" and not has_switch:
        pytest.skip("this torch needs fullgraph=False for a hook inside a checkpoint")
    model, a = Checkpointed(use_reentrant=False), torch.randn(5, 3, 6)
    plain, compiled = copy.deepcopy(model), compile_(model, fullgraph=True)
    plain(a).sum().backward()
    sources = {"x": Layer("block.fc", reduce="mean_tokens")}
    sources["y"] = Layer("block.fc", of="input", reduce="first_token")
    with ts.Recorder(compiled, **sources) as recorder:
        compiled(a).sum().backward()
        assert_rows(recorder.rows(), x=plain.block.fc(a).mean(1), y=a[:, 0])
    torch.testing.assert_close(model.block.fc.weight.grad, plain.block.fc.weight.grad)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older ones have only a global setting")
def test_a_compiled_checkpoint_that_is_not_watched_keeps_its_side_effects(compile_):
    def count_effects():
        torch.compiler.reset()
        effects = []

        def region(a):
            effects.append(1)
            return a.sin().sin()

        run = compile_(lambda a: checkpoint(region, a, use_reentrant=False))
        run(torch.randn(3, requires_grad=True)).sum().backward()
        return len(effects)

    expected = count_effects()
    with ts.Recorder(Block(), x="fc"):
        assert count_effects() == expected == 2


def test_gradients_are_captured_inside_a_compiled_model(compile_):
    model, a = Block(), torch.randn(5, 6)
    with ts.Recorder(model, x=Layer("fc", of="gradient")) as recorder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the compiler's own, on the graph's break
        output = compile_(model)(a)
        output.sum().backward()
        assert_rows(recorder.rows(), x=(output > 0).float())


@pytest.mark.parametrize(
    ("sources", "error", "message"),
    [
        ({}, ValueError, "at least one source"),
        ({"weight": Batch()}, ValueError, "at least one source"),
        ({"x": "cf"}, ValueError, "nearest names are ['fc'"),
        ({"x": Layer("fc", mask="mask")}, ValueError, "Batch('mask')"),
        ({"x": "fc", "weight": "attention_mask"}, ValueError, "Batch('attention_mask')"),
        ({"x": "fc", "y": Batch(1)}, TypeError, "rows(batch=...)"),
        ({"x": Output()}, TypeError, "rows(outputs=...)"),
        ({"x": Layer("", of="input", key="gain")}, ValueError, "names are ['features']"),
        ({"x": Layer("fc", of="gradient")}, RuntimeError, "after backward()"),
    ],
)
def test_mistakes_are_explained(sources, error, message):
    def record():
        with ts.Recorder(model, **sources) as recorder:
            model(torch.randn(5, 6))
            recorder.rows()

    model = Block()
    with pytest.raises(error, match=re.escape(message)):
        record()
    assert not hooks_in(model)


def test_misuse_is_explained():
    with pytest.raises(TypeError, match="ModuleDict"):
        ts.Recorder([Block()], x="0")
    recorder = ts.Recorder(Block(), x="fc")
    with pytest.raises(RuntimeError, match="inside `with"):
        recorder.rows()
    with recorder, pytest.raises(RuntimeError, match="open already"):
        recorder.__enter__()
    with pytest.raises(ValueError, match="'gradient'"):
        Layer("fc", of="grad")
    with pytest.raises(ValueError, match="no `reduce`"):
        Layer("fc", mask=Batch(reduce="tokens"))
