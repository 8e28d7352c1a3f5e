"""The tracker against hooks written by hand, on small models of transformers and peft."""

import re

import pytest
import torch
from torch import nn

import torchsketch as ts
from tests.lightning.helpers import hooks_in
from tests.tracking.by_hand import assert_tracks, hooked
from tests.tracking.models import MASK, batches, build, real

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


@pytest.mark.parametrize("of", ["input", "output"])
@pytest.mark.parametrize(
    "name", ["BertModel", "AlbertModel", "OPTForCausalLM", "LlamaForSequenceClassification"]
)
def test_padding_is_dropped_beside_poolers_shared_layers_and_flattened_tokens(name, of):
    model, data = build(name, pad_token_id=0), batches()
    tracker = ts.Tracker(model, nn.Linear, of=of, mask="attention_mask")
    with torch.inference_mode(), hooked(model, of) as seen, tracker:
        for batch in data:
            model(**batch)
    assert_tracks(tracker, real(seen, data))
    assert not hooks_in(model)


@pytest.mark.parametrize(
    "mask",
    [MASK, ts.Batch("attention_mask"), lambda model, batch, outputs: batch["attention_mask"]],
)
def test_the_mask_may_be_a_source(mask):
    model, data = build("BertModel"), batches()
    with hooked(model) as seen, ts.Tracker(model, nn.Linear, of="input", mask=mask) as tracker:
        for batch in data:
            model(**batch)
    assert_tracks(tracker, real(seen, data))


def test_a_head_outside_the_call_that_takes_the_mask_is_masked_too():
    class Tagger(nn.Module):
        def __init__(self):
            super().__init__()
            self.bert, self.head = build("BertModel"), nn.Linear(16, 3)

        def forward(self, ids, real):
            return self.head(self.bert(ids, real).last_hidden_state)

    model, data = Tagger(), batches()
    with (
        hooked(model) as seen,
        ts.Tracker(model, nn.Linear, of="input", mask="attention_mask") as t,
    ):
        for batch in data:
            model(*batch.values())
    assert_tracks(t, real(seen, data))


@pytest.mark.parametrize("name", ["BertModel", "OPTModel"])
def test_blocks_are_pooled_over_their_real_tokens(name):
    model, (batch,) = build(name), batches(1)
    layers = ["encoder.layer.1"] if name == "BertModel" else ["decoder.layers.1.fc2"]
    tracker = ts.Tracker(model, layers, mask="attention_mask", reduce="mean_tokens")
    with tracker, hooked(model, "output", type(model.get_submodule(layers[0]))) as seen:
        model(**batch)
    mask = batch["attention_mask"][..., None]
    tokens = seen[layers[0]][0].view(*mask.shape[:2], -1)
    assert_tracks(tracker, {layers[0]: [(tokens * mask).sum(1) / mask.sum(1)]})


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_query_key_and_value_share_their_memory(mode):
    model = build("BertModel")
    every, one = (
        ts.Tracker(model, layers, of="input", mask="attention_mask")
        for layers in ("**.self.[qkv]*", "**.query")
    )
    with mode(), every, one:
        for batch in batches():
            model(**batch)
    assert (len(every), len(one)) == (6, 2)
    assert every.nbytes == one.nbytes == every.load_state_dict(every.state_dict()).nbytes


def with_lora(model):
    import peft

    config = peft.LoraConfig(task_type="CAUSAL_LM", r=3, init_lora_weights=False)
    return peft.get_peft_model(model, config).eval()


def generated(model, batch):
    model.generate(**batch, max_new_tokens=4, min_new_tokens=4, do_sample=False, pad_token_id=0)


def real_when_generating(seen, batch):
    mask = batch["attention_mask"]

    def prompt(tensor):
        flat = tensor.flatten(0, -2)
        return flat[mask.flatten() > 0] if len(flat) == mask.numel() else flat

    return {name: [prompt(first), *later] for name, (first, *later) in seen.items()}


@pytest.mark.parametrize("name", ["LlamaForCausalLM", "OPTForCausalLM"])
@pytest.mark.parametrize("lora", [False, True])
def test_generate_with_a_cache_gives_the_real_prompt_and_each_new_token(name, lora):
    model, (batch,) = build(name), batches(1, left=True)
    model = with_lora(model) if lora else model
    tracker = ts.Tracker(model, nn.Linear, of="input", mask="attention_mask")
    with hooked(model) as seen, tracker:
        generated(model, batch)
    assert_tracks(tracker, real_when_generating(seen, batch))


def test_a_few_new_tokens_under_a_cache_take_the_end_of_the_mask():
    model, (batch,) = build("LlamaForCausalLM"), batches(1)
    ids, mask = batch["input_ids"], batch["attention_mask"]
    cache = model(ids[:, :3], mask[:, :3]).past_key_values
    with (
        hooked(model) as seen,
        ts.Tracker(model, nn.Linear, of="input", mask="attention_mask") as t,
    ):
        model(ids[:, 3:], mask, past_key_values=cache)
    assert_tracks(t, real(seen, [{"attention_mask": mask[:, 3:]}]))


@pytest.mark.parametrize("reentrant", [None, False, True])
@pytest.mark.parametrize("of", ["input", "gradient"])
def test_training_with_checkpoints_and_autocast_counts_once_and_is_unchanged(reentrant, of):
    model, data = build("BertForSequenceClassification").train(), batches(2)

    def train():
        torch.manual_seed(1)
        model.zero_grad()
        with torch.autocast("cpu"):  # two calls before one backward pass, each with its own mask
            loss = sum(model(**batch).logits.float().square().sum() for batch in data)
        loss.backward()
        return [one.grad.clone() for one in model.parameters()]

    with hooked(model) as seen:
        train()
    if reentrant is not None:
        model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    with hooked(model, "gradient") as gradients:  # which checkpoints round differently
        expected = train()
    with ts.Tracker(model, nn.Linear, of=of, mask="attention_mask") as tracker:
        torch.testing.assert_close(train(), expected, rtol=0, atol=0)
    assert_tracks(tracker, real(seen, data) if of == "input" else real(gradients, data[::-1]))


def switch():
    sizes = {"d_model": 16, "d_ff": 24, "d_kv": 8, "num_heads": 2, "num_layers": 2}
    return build(
        "SwitchTransformersEncoderModel", num_experts=16, num_sparse_encoder_layers=1, **sizes
    )


def test_each_expert_has_its_own_tokens_and_an_idle_one_has_none():
    model, data = switch(), [torch.randint(3, 50, (2, 4)) for _ in range(3)]
    with hooked(model) as seen, ts.Tracker(model, nn.Linear, of="input") as tracker:
        for ids in data:
            model(ids)
    used = {name: calls for name, calls in seen.items() if sum(map(len, calls))}
    assert_tracks(tracker, used)
    experts = [tracker[name].n_samples for name in tracker if ".experts." in name]
    assert 0 in experts
    assert len(set(experts)) > 2


def test_one_warning_names_the_experts_whose_padding_is_unknown():
    model, (batch,) = switch(), batches(1)
    tracker = ts.Tracker(model, nn.Linear, of="input", mask="attention_mask")
    with pytest.warns(ts.SketchWarning, match="cannot tell.*experts.*routed") as caught, tracker:
        model(**batch)
    assert len([one for one in caught if "cannot tell" in str(one.message)]) == 1
    first = "encoder.block.0.layer.0.SelfAttention.q"
    assert tracker[first].n_samples == batch["attention_mask"].sum()


def test_an_encoders_mask_is_not_applied_to_a_decoder_of_the_same_length():
    sizes = {"d_model": 16, "d_ff": 24, "d_kv": 8, "num_heads": 2, "num_layers": 1}
    model, (batch,) = build("T5Model", **sizes), batches(1)
    tracker = ts.Tracker(model, "**.SelfAttention.q", mask="attention_mask")
    with pytest.warns(ts.SketchWarning, match="a decoder's"), tracker:
        model(**batch, decoder_input_ids=batch["input_ids"])
    mask = batch["attention_mask"]
    counts = {name.split(".")[0]: one.n_samples for name, one in tracker.items()}
    assert counts == {"encoder": mask.sum(), "decoder": mask.numel()}


# The Recorder on the same models


def test_every_call_of_a_shared_layer_gives_its_weights_gradient():
    model, (batch,) = build("AlbertModel", num_hidden_layers=4), batches(1)
    name = "encoder.albert_layer_groups.0.albert_layers.0.ffn"

    def record(**call):
        x, y = (ts.Layer(name, reduce="tokens", of=of, **call) for of in ("input", "gradient"))
        model.zero_grad()
        with ts.Recorder(model, x=x, y=y) as recorder:
            model(**batch).pooler_output.square().sum().backward()
            return recorder.rows()

    rows = record(call="all")
    torch.testing.assert_close(rows["y"].T @ rows["x"], model.get_submodule(name).weight.grad)
    with pytest.warns(ts.SketchWarning, match="call='all'"):
        assert 4 * len(record()["x"]) == len(rows["x"])
    record(call=0)


@pytest.mark.parametrize("name", ["AlbertModel", "BertModel"])
def test_repeats_and_chunks_of_tokens_take_the_models_mask(name):
    model, (batch,) = (
        build(name, chunk_size_feed_forward=1 if name == "BertModel" else 0),
        batches(1),
    )
    layer = "**.ffn" if name == "AlbertModel" else "encoder.layer.0.intermediate.dense"
    x = ts.Layer(layer, "all", "tokens", mask=MASK)
    with hooked(model, "output") as seen, ts.Recorder(model, x=x) as recorder:
        model(**batch)
    calls = next(one for key, one in seen.items() if key.endswith(("ffn", "intermediate.dense")))
    mask = batch["attention_mask"] > 0
    whole = [torch.cat(calls, dim=1)] if name == "BertModel" else calls
    torch.testing.assert_close(recorder.rows()["x"], torch.cat([one[mask] for one in whole]))


@pytest.mark.parametrize("name", ["LlamaForCausalLM", "OPTForCausalLM"])
def test_generate_on_a_peft_model_is_recorded_whole_or_warns(name):
    model, (batch,) = with_lora(build(name)), batches(1, left=True)
    layer = "**.layers.1.fc1" if name.startswith("OPT") else "**.layers.1.mlp.up_proj"
    mask = ts.Layer("base_model.model", of="input", key="attention_mask")
    x = ts.Layer(layer, "all", "tokens", of="input", mask=mask)
    with hooked(model) as seen, ts.Recorder(model, x=x) as recorder:
        generated(model, batch)
    (calls,) = (v for k, v in real_when_generating(seen, batch).items() if k.endswith(layer[2:]))
    torch.testing.assert_close(recorder.rows()["x"], torch.cat([c.flatten(0, -2) for c in calls]))
    with ts.Recorder(model, x=ts.Layer(layer, reduce="flatten")) as recorder:
        generated(model, batch)
    with pytest.warns(ts.SketchWarning, match="only its first call"):
        recorder.rows()


@pytest.mark.parametrize("reduce", [None, "tokens", "mean_tokens"])
def test_flattened_tokens_take_a_mask_over_the_batch(reduce):
    model, (batch,), name = build("OPTModel"), batches(1), "decoder.layers.0.fc2"
    x = ts.Layer(name, reduce=reduce, of="input", mask=MASK)
    with hooked(model) as seen, ts.Recorder(model, x=x) as recorder:
        model(**batch)
    mask = batch["attention_mask"] > 0
    tokens = seen[name][0].view(*mask.shape, -1)
    means = (tokens * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
    expected = means if reduce == "mean_tokens" else tokens[mask]
    torch.testing.assert_close(recorder.rows()["x"], expected)


def test_flattened_tokens_with_no_mask_are_pooled_by_sample_or_refused():
    model, ids, name = build("OPTModel"), torch.randint(3, 50, (4, 6)), "decoder.layers.0.fc2"
    layer = ts.Layer(name, reduce="mean_tokens")
    with hooked(model, "output") as seen, ts.Tracker(model, layer) as tracker:
        model(ids)
    assert_tracks(tracker, {name: [seen[name][0].view(4, 6, -1).mean(1)]})
    with ts.Recorder(model, layer) as recorder:
        model(ids)
    with pytest.raises(ValueError, match="flattened tokens, give their `mask`"):
        recorder.rows()


@pytest.mark.parametrize("of", ["input", "gradient"])
@pytest.mark.parametrize("name", ["BertModel", "OPTForCausalLM"])
def test_padding_that_no_mask_leaves_out_gets_one_warning(name, of):
    model, data = nn.ModuleDict({"text": build(name)}), batches()
    tracker, ids = ts.Tracker(model, nn.Linear, of=of), data[0]["input_ids"]

    def run(inputs):
        with tracker:
            for one in inputs:
                sum(part.sum() for part in model["text"](*one, use_cache=False).values()).backward()

    run([(ids, torch.ones_like(ids))])
    with pytest.warns(ts.SketchWarning, match="pass mask='attention_mask'") as caught:
        run(batch.values() for batch in data)
    assert sum(one.category is ts.SketchWarning for one in caught) == 1


@pytest.mark.parametrize(
    ("layers", "options", "rows"),
    [
        ("pooler.dense", {}, 15),
        ("**.query", {"reduce": "first_token"}, 15),
        ("**.query", {"mask": {"**": None}}, 15 * 7),
    ],
)
def test_there_is_no_warning_where_padding_is_absent_or_wanted(layers, options, rows):
    model = build("BertModel")
    with ts.Tracker(model, layers, **options) as tracker:
        model(**batches()[0])
    assert {one.n_samples for one in tracker.values()} == {rows}


@pytest.mark.parametrize("mask", [None, "attention_mask"])
@pytest.mark.parametrize("attention", ["eager", "sdpa"])
def test_a_block_whose_mask_is_over_pairs_of_tokens_is_shown_a_function_that_works(attention, mask):
    model, data = build("LlamaModel", attn_implementation=attention), batches(1, left=True)
    data += batches(1)
    data += [{name: one[:1] for name, one in data[0].items()}]  # no padding, so perhaps no mask
    block = model.layers[1]
    with pytest.warns(ts.SketchWarning) as caught, ts.Tracker(block, nn.Linear, mask=mask):
        model(**data[0])
    function = eval(re.search(r"mask=(lambda.*?\.any\(1\))", str(caught[0].message))[1])
    with hooked(block) as seen, ts.Tracker(block, nn.Linear, of="input", mask=function) as tracker:
        for batch in data:
            model(**batch)
    assert_tracks(tracker, real(seen, data))


def test_the_adapters_of_dora_get_a_warning_whose_pattern_gives_the_real_inputs():
    import peft

    config = peft.LoraConfig(r=3, use_dora=True, target_modules=["q_proj"])
    model, ids = peft.get_peft_model(build("LlamaModel"), config), torch.randint(3, 50, (4, 5))
    with pytest.warns(ts.SketchWarning, match=r"identity matrix.*'\*\*\.q_proj'"):
        ts.Tracker(model, nn.Linear, of="input")
    with hooked(model) as seen, ts.Tracker(model, "**.q_proj", of="input") as tracker:
        model(ids)
    assert_tracks(tracker, {name: seen[f"{name}.lora_A.default"][-1:] for name in tracker})
    assert {one.n_samples for one in tracker.values()} == {20}
