"""A padded batch gives the same sketches as its samples do one at a time.

The batch, the tokens, the heads and the patches are all 5, so that no shape tells them apart.
docs/reference/tracking.md has this table of what each architecture needs.
"""

import warnings

import pytest
import torch

import torchsketch as ts
from tests.tracking.architectures import (
    CASES,
    SOURCE,
    T5_CASE,
    TARGET,
    N,
    Wrapper,
    batch_of,
    build_case,
    is_tracked,
    one_at_a_time,
    run,
)
from tests.tracking.by_hand import assert_tracks

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def tracked(model, batches, mask, of):
    with ts.Tracker(model, is_tracked, of=of, mask=mask) as tracker:
        for batch in batches:
            run(model, batch)
    return tracker


def for_model(model, mask):
    """Patterns start at the wrapper, so there they need not allow for a missing first part."""
    if not isinstance(mask, dict):
        return mask
    is_top = hasattr(model, "encoder")
    return {k.replace("**.encoder.", "encoder.") if is_top else k: v for k, v in mask.items()}


@pytest.mark.parametrize(("wrapped", "of"), [(False, "output"), (True, "input")])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_padded_batch_equals_its_samples(case, wrapped, of):
    model, batch = Wrapper(build_case(case)) if wrapped else build_case(case), batch_of(case)
    run(model, batch)
    expected = one_at_a_time(model, [batch], of)
    mask = None if case.inputs == "image" else "attention_mask"
    assert_tracks(tracked(model, [batch], for_model(model, case.needs) or mask, of), expected)
    if case.needs is None:
        return

    # Without the setting, each layer is right or else named in the one warning.
    with pytest.warns(ts.SketchWarning, match="cannot tell.*mask={") as caught:
        tracker = tracked(model, [batch], mask, of)
    assert len(caught) == 1
    counts = {name: sum(one[..., 0].numel() for one in own) for name, own in expected.items()}
    right = {name: own for name, own in expected.items() if tracker[name].n_samples == counts[name]}
    assert_tracks({name: tracker[name] for name in right}, right)
    assert len(right) > len(expected) / 2
    assert all(tracker[name].n_samples % N**2 == 0 for name in set(expected) - set(right))


@pytest.mark.parametrize("case", [one for one in CASES if one.needs], ids=str)
def test_a_batch_of_unequal_lengths_settles_the_alignment_for_later_ones(case):
    model = Wrapper(build_case(case))
    batches = [batch_of(case, SOURCE + 2, TARGET + 1), batch_of(case)]
    run(model, batches[0])
    expected = one_at_a_time(model, batches, "input")
    assert_tracks(tracked(model, batches, "attention_mask", "input"), expected)


def counts(model, layers, mask, batch):
    """The rows of each layer, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with ts.Tracker(model, layers, of="input", mask=mask) as tracker:
            run(model, batch)
    return [one.n_samples for one in tracker.values()], any(
        "tell" in str(w.message) for w in caught
    )


def test_the_decoders_mask_is_not_put_on_the_encoders_rows():
    model, batch = build_case(T5_CASE), batch_of(T5_CASE)
    layers = ["encoder.block.0.*.*.SelfAttention.q", "decoder.block.0.*.*.EncDecAttention.[qk]"]
    assert counts(model, layers, "decoder_attention_mask", batch) == ([25, 16, 25], True)

    states = {"encoder_hidden_states": torch.randn(N, N, 20)}
    alone = {name: batch[f"decoder_{name}"] for name in ("input_ids", "attention_mask")} | states
    layers = "block.0.*.*.EncDecAttention.[qk]"
    assert counts(model.decoder, layers, "attention_mask", alone) == ([16, 25], True)


def test_a_decoder_that_has_only_labels_is_warned_of():
    model, batch = Wrapper(build_case(T5_CASE)), batch_of(T5_CASE)
    batch["labels"] = batch.pop("decoder_input_ids")
    del batch["decoder_attention_mask"]
    model.forward = lambda ids, real, labels: model.inner(ids, real, labels=labels)
    layers = ["inner.*.block.0.*.*.SelfAttention.q", "**.0.*.*.EncDecAttention.k", "**.lm_head"]
    assert counts(model, layers, "attention_mask", batch) == ([15, 25, 15, 25], True)
