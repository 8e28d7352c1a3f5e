"""A small BERT under the Trainer of transformers, with checkpointing and padded batches."""

import pytest
import torch

import torchsketch as ts
from tests.lightning.helpers import assert_holds, hooks_in

MASK = ts.Layer("", of="input", key="attention_mask")
FIRST, SECOND = "bert.encoder.layer.0", "bert.encoder.layer.1"


def collate(examples):
    ids = torch.nn.utils.rnn.pad_sequence([one["input_ids"] for one in examples], batch_first=True)
    labels = torch.tensor([one["labels"] for one in examples])
    return {"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": labels}


def examples(count):
    return [
        {"input_ids": torch.randint(1, 50, (2 + i % 9,)), "labels": i % 2} for i in range(count)
    ]


def train(folder, sources, *, reentrant, **options):
    """The model, its sketch, and the padded hidden states of every training batch."""
    import transformers  # here, because it takes seconds

    class Sketching(transformers.TrainerCallback):
        def on_step_begin(self, args, state, control, **kwargs):
            recorder.clear()

        def on_substep_end(self, args, state, control, **kwargs):
            sketch.update(**recorder.rows())

        on_step_end = on_substep_end

        def on_pre_optimizer_step(self, args, state, control, **kwargs):
            gradients.append(model.get_submodule(f"{FIRST}.output.dense").weight.grad.clone())

    class Noting(transformers.Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, **kwargs):
            outputs = model(**inputs, output_hidden_states=model.training)
            if model.training:
                seen.append((inputs["attention_mask"] > 0, outputs.hidden_states))
            return (outputs.loss, outputs) if return_outputs else outputs.loss

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=50, num_hidden_layers=2, **sizes)
    model, seen, gradients = transformers.BertForSequenceClassification(config), [], []
    arguments = transformers.TrainingArguments(
        folder,
        use_cpu=True,
        num_train_epochs=1,
        gradient_accumulation_steps=2,
        gradient_checkpointing=True,
        gradient_checkpointing_kwargs={"use_reentrant": reentrant},
        eval_strategy="steps",
        eval_steps=1,
        learning_rate=1e-2,
        max_grad_norm=0,
        report_to="none",
    )
    trainer = Noting(model, arguments, collate, examples(44), examples(8))
    if sources is None:
        trainer.train()
        return model
    sketch = ts.MomentSketch(**options)
    trainer.add_callback(Sketching())
    with ts.Recorder(model, **sources) as recorder:
        trainer.train()
    assert not [hook for hook in hooks_in(model) if "torchsketch" in type(hook).__module__]
    return model, sketch, seen, gradients


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.filterwarnings("error::torchsketch.SketchWarning")
def test_each_real_token_counts_once_and_training_is_the_same(tmp_path, reentrant):
    x = ts.Layer(FIRST, reduce="tokens", mask=MASK)
    y = ts.Layer(SECOND, reduce="mean_tokens", mask=MASK)
    model, sketch, seen, _ = train(tmp_path, {"x": x, "y": y}, reentrant=reentrant)
    plain = train(tmp_path, None, reentrant=reentrant)
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)

    tokens = torch.cat([states[1][mask] for mask, states in seen])
    pairs = (pair for mask, states in seen for pair in zip(states[2], mask, strict=True))
    means = torch.cat([one[real].mean(0).expand(int(real.sum()), -1) for one, real in pairs])
    assert len(tokens) == sum(len(one["input_ids"]) for one in examples(44))
    assert_holds(sketch, tokens.detach(), means.detach())


@pytest.mark.parametrize("reentrant", [False, True])
def test_gradients_times_inputs_are_the_weight_gradients(tmp_path, reentrant):
    sources = {
        name: ts.Layer(f"{FIRST}.output.dense", of=of, reduce="tokens", mask=MASK)
        for name, of in (("x", "gradient"), ("y", "input"))
    }
    _, sketch, _, gradients = train(tmp_path, sources, reentrant=reentrant, center=False)
    assert len(gradients) == 3
    torch.testing.assert_close(sketch.product().to_dense(), sum(gradients), rtol=1e-4, atol=1e-8)
