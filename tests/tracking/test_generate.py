"""What is read of transformers' generate() is about the watched model's own texts."""

import pytest
import torch
from torch import nn

import torchsketch as ts
from tests.tracking.by_hand import assert_tracks, hooked
from tests.tracking.models import MASK, batches, build

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

LAYER = "model.layers.0.mlp.up_proj"
GREEDY = {"max_new_tokens": 6, "do_sample": False, "pad_token_id": 0}


def llama_whose_texts_end_early():
    """The model, three prompts, and the options of generate() under which two texts end early."""
    model = build("LlamaForCausalLM", initializer_range=0.5, num_hidden_layers=1)
    prompts = {name: one[:3] for name, one in batches(1, left=True)[0].items()}
    free = model.generate(**prompts, **GREEDY, eos_token_id=-1)[:, -6:]
    return model, prompts, GREEDY | {"eos_token_id": [int(free[0, 1]), int(free[1, 3])]}


@pytest.mark.parametrize("is_the_generator", [False, True])
def test_a_model_that_a_logits_processor_calls_is_not_masked_by_ended_texts(is_the_generator):
    model, prompts, options = llama_whose_texts_end_early()
    judge = model if is_the_generator else build("LlamaForCausalLM")
    tracker = ts.Tracker(judge, LAYER, of="input", mask="attention_mask")
    recorder, counts = ts.Recorder(judge, x=ts.Layer(LAYER, reduce="tokens", mask=MASK)), []

    def score(ids, logits):
        with tracker, recorder:
            judge(ids[:, -2:], attention_mask=torch.ones(3, 2))
        counts.append(len(recorder.rows()["x"]))
        return logits

    texts = model.generate(**prompts, **options, logits_processor=[score])
    assert (texts[:, -1] == 0).any()
    assert counts == [6] * len(counts)
    assert tracker[LAYER].n_samples == 6 * len(counts)


def test_a_decoding_loop_of_ones_own_drops_the_ended_texts_that_its_mask_marks():
    model, prompts, options = llama_whose_texts_end_early()
    with ts.Tracker(model, LAYER, mask="attention_mask") as expected:
        model.generate(**prompts, **options)
    (ids, mask), cache, live = prompts.values(), None, torch.ones(3, 1, dtype=torch.bool)
    with ts.Tracker(model, LAYER, mask="attention_mask") as tracker, torch.no_grad():
        for _ in range(6):
            positions = (mask.cumsum(1) - 1)[:, -ids.shape[1] :]
            output = model(ids, mask, positions, cache)
            ids, cache = output.logits[:, -1:].argmax(-1), output.past_key_values
            live &= ~torch.isin(ids, torch.tensor(options["eos_token_id"]))
            mask = torch.cat([mask, live], 1)
    assert tracker[LAYER].n_samples == expected[LAYER].n_samples < 15 + 3 * 5
    torch.testing.assert_close(tracker[LAYER].mean(), expected[LAYER].mean())


@pytest.mark.skipif(torch.__version__ < "2.6", reason="the hooks fire there, so no row is lost")
def test_decoding_that_was_compiled_before_the_block_gets_a_warning_whose_advice_works():
    import transformers

    model, prompts, _ = llama_whose_texts_end_early()
    config = transformers.CompileConfig(backend="eager", mode=None, fullgraph=False)
    config._compile_all_devices = True  # as on CUDA
    options = GREEDY | {"cache_implementation": "static", "compile_config": config}

    def count(**more):
        with ts.Tracker(model, LAYER, mask={"**": None}) as tracker:
            model.generate(**prompts, **options | more, eos_token_id=-1)
        return tracker[LAYER].n_samples

    torch.compiler.reset()
    model.generate(**prompts, **options, eos_token_id=-1)
    with pytest.warns(ts.SketchWarning, match=r"disable_compile=True.*compiler\.reset"):
        assert count() == 3 * 7
    assert count(max_new_tokens=1) == 3 * 7
    assert count(disable_compile=True) == 3 * (7 + 5)
    torch.compiler.reset()
    assert count() == 3 * (7 + 5)
    torch.compiler.reset()


def test_padding_under_a_static_cache_is_warned_of_when_there_is_no_mask():
    model, prompts, options = llama_whose_texts_end_early()
    with (
        pytest.warns(ts.SketchWarning, match="pass mask='attention_mask'"),
        ts.Tracker(model, LAYER),
    ):
        model.generate(**prompts, **options, cache_implementation="static")


def test_a_tracker_on_a_part_of_the_generating_model_drops_ended_texts():
    model, prompts, options = llama_whose_texts_end_early()
    with hooked(model.model) as seen:
        for ids, mask in zip(*prompts.values(), strict=True):
            model.generate(ids[mask > 0][None], **options)
    with ts.Tracker(model.model, nn.Linear, of="input", mask="attention_mask") as tracker:
        model.generate(**prompts, **options)
    assert_tracks(tracker, seen)
