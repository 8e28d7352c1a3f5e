"""Masks in generation, under checkpointing and interruptions, and in models written by hand."""

import contextlib

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchsketch as ts
from tests.lightning.helpers import Towers, make_trainer
from tests.tracking.architectures import (
    T5_CASE,
    batch_of,
    build_case,
    one_at_a_time,
)
from tests.tracking.by_hand import assert_tracks, hooked
from tests.tracking.models import MASK, FunctionModel, batches, build, mask_of
from torchsketch.lightning import SimilarityCallback, TrackerCallback

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def generate_and_samples(model, prompts, **options):
    """Generation in which the texts end at different steps, as a batch and one at a time."""
    options |= {"max_new_tokens": 6, "do_sample": False, "pad_token_id": 0}
    ids, mask = (prompts[name][:5] for name in ("input_ids", "attention_mask"))
    free = model.generate(ids, attention_mask=mask, **options | {"eos_token_id": -1})[:, -6:]
    options["eos_token_id"] = [int(free[0, 1]), int(free[1, 3])]
    with hooked(model) as seen:
        for own, real in zip(ids, mask > 0, strict=True):
            model.generate(own[real][None], **options)
    return lambda: model.generate(ids, attention_mask=mask, **options), seen


@pytest.mark.parametrize("cache", [None, "static"])
@pytest.mark.parametrize("mask", ["attention_mask", MASK, {"**": "attention_mask"}])
def test_texts_that_have_ended_give_no_more_rows(cache, mask):
    model = build("LlamaForCausalLM", initializer_range=0.5)
    generate, seen = generate_and_samples(
        model, batches(1, left=True)[0], cache_implementation=cache
    )
    name = "model.layers.1.mlp.up_proj"
    x = ts.Layer(name, "all", "tokens", of="input", mask=mask)
    tracker = ts.Tracker(model, nn.Linear, of="input", mask=mask)
    with tracker, ts.Recorder(model, x=x) as recorder:
        generate()
    assert_tracks(tracker, seen)
    assert 23 < tracker[name].n_samples < 23 + 5 * 5
    assert_tracks({name: ts.MomentSketch().update(**recorder.rows())}, {name: seen[name]})


def test_an_encoder_decoder_counts_only_live_tokens_in_generate():
    model = build_case(T5_CASE)
    for weight in model.parameters():
        nn.init.normal_(weight)
    generate, seen = generate_and_samples(model, batches(1)[0])
    with ts.Tracker(model, nn.Linear, of="input", mask="attention_mask") as tracker:
        generate()
    assert {name: one.n_samples for name, one in tracker.items()} == {
        name: sum(one[..., 0].numel() for one in own) for name, own in seen.items()
    }
    assert tracker["lm_head"].n_samples < 5 * 6


def test_prompt_tuning_adds_tokens_to_the_mask():
    import peft

    config = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=4)
    model, (batch,) = peft.get_peft_model(build("LlamaForCausalLM"), config), batches(1)
    name, real = "base_model.model.layers.0.mlp.up_proj", int(batch["attention_mask"].sum()) + 60
    for mask in ("attention_mask", MASK):
        with ts.Tracker(model, nn.Linear, mask=mask) as tracker:
            model(**batch)
        assert {one.n_samples for one in tracker.values()} == {real}

    def recorded(mask):
        with ts.Recorder(model, x=ts.Layer(name, reduce="tokens", mask=mask)) as recorder:
            model(**batch)
        return recorder.rows()["x"]

    assert len(recorded("attention_mask")) == real
    with pytest.raises(ValueError, match=r"as prompt tuning does.*mask='attention_mask'"):
        recorded(MASK)


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.reentrant = nn.Linear(3, 3), nn.Linear(3, 3), None

    def blocks(self, x):
        return self.second(self.maybe_checkpointed(lambda x: self.first(self.first(x)), x))

    def maybe_checkpointed(self, function, x):
        if self.reentrant is None or not x.requires_grad:
            return function(x)
        return checkpoint(function, x, use_reentrant=self.reentrant)

    def forward(self, x, mask=None, interrupt=False):
        x = self.maybe_checkpointed(self.blocks, x)
        if interrupt:
            raise KeyboardInterrupt
        return x


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize("order", [(0, 1), (1, 0), (0, 0, 1)])
def test_each_gradient_gets_its_own_mask_under_reentrant_checkpointing(order):
    model, inputs = Encoder(), torch.randn(2, 3, 4, 3, requires_grad=True)
    masks = mask_of(4, 1, 2), mask_of(3, 4, 4)

    def track(reentrant):
        model.reentrant, losses = reentrant, []
        with ts.Tracker(model, nn.Linear, of="gradient", mask="mask") as tracker:
            for x, mask in zip(inputs, masks, strict=True):
                losses.append(model(x, mask).square().sum())
                with torch.no_grad():
                    model(x, mask_of(1, 1, 1, width=4))
            for index in order:
                losses[index].backward(retain_graph=True)
        return tracker

    found, expected = track(True), track(None)
    assert found["second"].n_samples == sum(masks[index].sum() for index in order)
    for name in expected:
        torch.testing.assert_close(*(t[name].product().to_dense() for t in (found, expected)))


@pytest.mark.parametrize("directly", [False, True])
def test_an_interrupted_call_leaves_no_mask_behind(directly):
    class Outer(nn.Module):
        def __init__(self):
            super().__init__()
            self.a, self.b = Encoder(), Encoder()

        def forward(self, x, mask=None, interrupt=False):
            return self.b(self.a(x, mask, interrupt), mask)

    model, x = Outer(), torch.randn(3, 4, 3)
    with ts.Tracker(model, "b.second", mask="mask") as tracker:
        with contextlib.suppress(KeyboardInterrupt):
            model(x, mask_of(4, 1, 1), interrupt=True)
        for mask in (mask_of(4, 3, 3), None):
            (model.b if directly else model)(x, mask)
    assert tracker["b.second"].n_samples == 10 + 12


def counts(model, layers, *calls, mask="mask"):
    with ts.Tracker(model, layers, mask=mask) as tracker:
        for arguments in calls:
            model(*arguments)
    return [one.n_samples for one in tracker.values()]


def test_two_texts_through_one_encoder_and_head_keep_their_own_masks():
    def both(self, x, other, mask):
        a, b = self.encoder(x, mask), self.encoder(other[0], other[1])
        return self.head(a), self.head(b), self.head(a)

    model, (a, b) = (
        FunctionModel(both, encoder=Encoder(), head=nn.Linear(3, 2)),
        torch.randn(2, 3, 4, 3),
    )
    second = b.long().float(), mask_of(4, 4, 3)
    model.forward = lambda x, real, other: both(model, x, other, real)
    assert counts(model, ["encoder.second", "head"], (a, mask_of(4, 1, 1), second)) == [17, 23]


def test_a_mask_that_is_inverted_for_a_block_is_not_believed():
    model = FunctionModel(lambda self, x, _, mask: self.block(2 * x, ~mask), block=Encoder())
    call = torch.randn(3, 4, 3), None, mask_of(4, 1, 2)
    assert counts(model, "block.second", call) == [7]

    def with_a_token(self, x, _, mask, invert):
        mask = torch.cat([mask[:, :1], mask], 1)
        return self.block(torch.cat([x[:, :1], x], 1), mask ^ invert)

    model.function = lambda *arguments: with_a_token(*arguments, False)
    assert counts(model, "block.second", call) == [10]
    model.function = lambda *arguments: with_a_token(*arguments, True)
    with pytest.warns(ts.SketchWarning, match="'block.second', since their rows do not have"):
        assert counts(model, "block.second", call) == [15]


def test_images_that_were_changed_on_the_way_to_their_tower_have_no_padding():
    def towers(self, x, images, mask):
        return self.text(x), self.vision(images / 2)

    def patches(self, x, *_):
        return self.mix(self.embed(x).flatten(2).mT)

    vision = FunctionModel(patches, embed=nn.Conv2d(3, 3, 2, 2), mix=nn.Linear(3, 3))
    model = FunctionModel(towers, text=nn.Linear(3, 3), vision=vision)
    call = torch.randn(3, 4, 3), torch.randn(3, 3, 4, 4), mask_of(4, 1, 2)
    assert counts(model, nn.Linear, call) == [7, 12]


def test_rows_that_fit_the_mask_in_only_some_batches_get_a_warning():
    model = FunctionModel(
        lambda self, x, *_: self.slots(x.new_ones(3, 4, 3)), slots=nn.Linear(3, 3)
    )
    four, five = ((torch.randn(3, n, 3), None, mask_of(n, 1, 2)) for n in (4, 5))
    with pytest.warns(ts.SketchWarning, match="do not have the mask's shape"):
        assert counts(model, "slots", five, four) == [24]
    with pytest.warns(ts.SketchWarning, match="by chance"):
        counts(model, "slots", four, five)
    assert counts(model, "slots", four, five, mask={"slots": None}) == [24]


def test_a_recurrent_cell_is_not_taken_for_a_pooler():
    model = FunctionModel(
        lambda self, x, *_: [self.cell(one) for one in x.unbind(1)], cell=nn.GRUCell(3, 2)
    )
    with pytest.warns(ts.SketchWarning, match="one at a time"):
        counts(model, "cell", (torch.randn(3, 4, 3), None, mask_of(4, 1, 2)))


@pytest.mark.parametrize("reduce", [None, "mean_tokens"])
def test_a_time_first_layer_is_masked_right_when_its_axes_are_equally_long(reduce):
    model = FunctionModel(lambda self, x, *_: self.rnn(x), rnn=nn.LSTM(3, 2))
    x, mask = torch.randn(3, 3, 3), mask_of(3, 1, 3)
    with ts.Tracker(model, "rnn", mask="mask", reduce=reduce) as tracker:
        model(x, None, mask)
    alone = [model.rnn(x[real, i])[0].detach() for i, real in enumerate(mask)]
    assert_tracks(tracker, {"rnn": [one.mean(0) if reduce else one for one in alone]})


def test_layers_beside_time_first_ones_go_by_what_a_batch_has_shown():
    model = FunctionModel(
        lambda self, x, *_: self.out(self.rnn(x)[0]), rnn=nn.GRU(3, 2), out=nn.Linear(2, 2)
    )
    square, long = ((torch.randn(n, 3, 3), None, mask_of(n, 1, 3)) for n in (3, 5))
    assert counts(model, "out", long, square) == [9 + 7]
    with pytest.warns(ts.SketchWarning, match=r"Layer\(..., batch_first=False\)"):
        counts(model, "out", square)
    assert counts(model, ts.Layer("out", batch_first=False), square) == [7]


def test_a_compiled_model_keeps_its_masks():
    torch.compiler.reset()
    model = FunctionModel(
        lambda self, x, _, mask: self.a(x) + self.b(x, mask), a=Encoder(), b=Encoder()
    )
    calls = [(torch.randn(3, 4, 3), None, mask) for mask in (mask_of(4, 1, 2), mask_of(4, 4, 1))]
    assert counts(torch.compile(model, backend="eager"), "*.second", *calls) == [16, 16]


class Seq2Seq(Towers):
    def __init__(self):
        super().__init__()
        self.t5 = build_case(T5_CASE)

    def step(self, batch, stage):
        return {"loss": self.t5(**batch).logits.square().mean()}


DICT = {"**.EncDecAttention.[kv]": "attention_mask", "t5.decoder.**": "decoder_attention_mask"}


@pytest.mark.parametrize("mask", ["attention_mask", ts.Batch("attention_mask"), DICT])
def test_an_encoder_decoder_in_a_lightning_module_is_masked_by_side(mask):
    model, batch = Seq2Seq(), batch_of(T5_CASE)
    layers = ["t5.decoder.**.q", "t5.decoder.**.k"]
    callback = TrackerCallback(layers, of="input", mask=mask, stage="test")
    make_trainer(callback).test(model, iter([batch]))
    seen = one_at_a_time(model.t5, [batch], "input")
    assert_tracks(callback.sketches, {name: seen[name[3:]] for name in callback.sketches})


def test_the_paired_callbacks_take_a_dict_of_masks():
    model, batch = Seq2Seq(), batch_of(T5_CASE)
    layers = "t5.decoder.block.0.*.*.EncDecAttention.[qk]"
    callback = SimilarityCallback(layers, reduce="mean_tokens", mask=DICT, stage="test", plot=False)
    make_trainer(callback).test(model, iter([batch]))
    seen = one_at_a_time(model.t5, [batch], "output")
    names = callback.sketch.names
    means = {name: torch.cat([one.mean(1) for one in seen[name[3:]]]) for name in names}
    expected = ts.LayerSketch().update(means).effective_rank()
    torch.testing.assert_close(callback.sketch.effective_rank(), expected, rtol=1e-3, atol=0)


def test_a_pattern_that_matches_only_what_holds_the_layers_gets_a_warning():
    class Holder(nn.Module):
        def __init__(self):
            super().__init__()
            self.encoder = nn.Sequential(nn.Linear(3, 3))

        def forward(self, x, real):
            return self.encoder(x)

    def rows(masks):
        with ts.Tracker(model := Holder(), nn.Linear, mask=masks) as tracker:
            model(torch.randn(4, 5, 3), real=torch.ones(4, 5).tril())
        return tracker["encoder.0"].n_samples

    with pytest.warns(ts.SketchWarning, match=r"Write 'encoder\.\*\*'"):
        assert rows({"encoder": "real"}) == 20
    assert rows({"encoder.**": "real"}) == 10
    assert rows({"encoder": "real", "**": None}) == 20


def test_tokens_that_the_model_reverses_are_masked_right_by_a_mask_that_is_reversed_too():
    model = FunctionModel(lambda self, x, *_: self.back(x.flip(1)), back=nn.Linear(3, 3))
    x, mask = torch.randn(3, 4, 3), mask_of(4, 1, 2)
    masks = {"back": lambda model, batch, outputs: batch["mask"].flip(1)}
    with ts.Tracker(model, "back", of="input", mask=masks) as tracker:
        model(x, None, mask)
    assert_tracks(tracker, {"back": [x[mask]]})


def test_an_argument_that_masks_pixels_may_have_one_channel():
    model = FunctionModel(lambda self, x, *_: self.conv(x), conv=nn.Conv2d(3, 2, 1))
    x, mask = torch.randn(2, 3, 4, 4), torch.rand(2, 1, 4, 4) > 0.5
    with ts.Tracker(model, "conv", of="input", mask="mask") as tracker:
        model(x, None, mask)
    assert_tracks(tracker, {"conv": [x.movedim(1, -1)[mask[:, 0]]]})
