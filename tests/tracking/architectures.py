"""Architectures of transformers, at sizes where no shape tells the axes apart."""

from typing import NamedTuple

import torch
from torch import nn

from tests.tracking.by_hand import hooked

N = 5
SOURCE, TARGET = torch.tensor([5, 2, 4, 1, 3]), torch.tensor([2, 5, 1, 4, 4])
TEXT = {"vocab_size": 50, "hidden_size": 20, "intermediate_size": 24, "num_hidden_layers": 2}
TEXT |= {"num_attention_heads": N, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
GROUPED = TEXT | {"num_key_value_heads": N, "head_dim": 4}
VISION = {key: TEXT[key] for key in list(TEXT)[1:5]} | {"image_size": 8, "patch_size": 4}
T5 = {"vocab_size": 50, "d_model": 20, "d_ff": 24, "d_kv": 4, "num_heads": N, "num_layers": 2}
T5 |= {"decoder_start_token_id": 0}
BART = {"vocab_size": 50, "d_model": 20} | {
    f"{side}_{name}": size
    for side in ("encoder", "decoder")
    for name, size in {"layers": 2, "attention_heads": N, "ffn_dim": 24}.items()
}


def heads_then_tokens(model, batch, outputs):
    return batch.get("attention_mask", batch.get("real"))[:, None, :]


def tokens_then_heads(model, batch, outputs):
    return batch.get("attention_mask", batch.get("real"))[:, :, None]


def of_two_sequences(cross_attention):
    return {
        cross_attention: "attention_mask",
        "**.encoder.**": "attention_mask",
        "**": "decoder_attention_mask",
    }


class Case(NamedTuple):
    name: str
    sizes: dict
    inputs: str = "text"
    needs: object = None  # the setting that it needs at these sizes, without which it warns
    unmasked: str = ""  # a part of the names of the layers that cannot be masked

    def __str__(self):
        return self.name


CASES = [
    Case("BertForTokenClassification", TEXT),
    Case("RobertaForSequenceClassification", TEXT),
    Case("AlbertModel", TEXT),
    Case("DistilBertForMaskedLM", {"vocab_size": 50, "dim": 20, "hidden_dim": 24, "n_heads": N}),
    Case("ModernBertModel", TEXT | {"cls_token_id": 1, "sep_token_id": 2}),
    Case("GPT2LMHeadModel", TEXT),
    Case("OPTForCausalLM", TEXT | {"ffn_dim": 24, "word_embed_proj_dim": 20}),
    Case("LlamaForCausalLM", GROUPED),
    Case("MixtralForCausalLM", GROUPED | {"num_local_experts": 3}),
    Case("Qwen3Model", GROUPED, needs={"**.[qk]_norm": tokens_then_heads, "**": "attention_mask"}),
    Case(
        "Gemma3TextModel",
        GROUPED,
        needs={"**.[qk]_norm": heads_then_tokens, "**": "attention_mask"},
    ),
    Case("T5ForConditionalGeneration", T5, "pair", of_two_sequences("**.EncDecAttention.[kv]")),
    Case("BartModel", BART, "pair", of_two_sequences("**.encoder_attn.[kv]_proj")),
    Case("CLIPModel", {"text_config": TEXT, "vision_config": VISION}, "both"),
    Case("ViTForImageClassification", VISION, "image"),
]


class Wrapper(nn.Module):
    """Its arguments have other names, and it has a head on what the model returns."""

    def __init__(self, model):
        super().__init__()
        self.inner, self.head = model, nn.LazyLinear(3)

    def forward(self, ids=None, real=None, **others):
        text = {} if ids is None else {"input_ids": ids, "attention_mask": real}
        found = self.inner(**text, **others)
        return self.head(2 * found.get("text_embeds", found[0]))


def build_case(case):
    import transformers  # here, because it takes seconds

    kind = getattr(transformers, case.name)
    return kind(kind.config_class(**case.sizes)).eval()


def batch_of(case, source=SOURCE, target=TARGET):
    batch = {}
    for prefix, lengths in {"": source, "decoder_": target}.items():
        if case.inputs == "pair" or (not prefix and case.inputs != "image"):
            mask = (torch.arange(lengths.max()) < lengths[:, None]).long()
            ids = torch.randint(3, 49, mask.shape).scatter(1, lengths[:, None] - 1, 49)
            batch |= {f"{prefix}input_ids": ids * mask, f"{prefix}attention_mask": mask}
    if case.inputs in ("image", "both"):
        batch["pixel_values"] = torch.randn(N, 3, 8, 8)
    return batch


def samples(batch):
    for index in range(N):
        sample = {name: one[index : index + 1] for name, one in batch.items()}
        for name in (name for name in batch if name.endswith("attention_mask")):
            length, ids = batch[name][index].sum(), name.replace("attention_mask", "input_ids")
            sample |= {name: sample[name][:, :length], ids: sample[ids][:, :length]}
        yield sample


def is_tracked(name, module):
    kinds = ("Linear", "Conv1D", "Norm", "Experts")
    return type(module).__name__.endswith(kinds)


def run(model, batch):
    if isinstance(model, Wrapper):
        names = {"input_ids": "ids", "attention_mask": "real"}
        batch = {names.get(name, name): one for name, one in batch.items()}
    with torch.no_grad():
        model(**batch)


def one_at_a_time(model, batches, of):
    """What hooks see of each tracked layer when the samples run alone, with no padding."""
    kinds = tuple({type(one) for one in model.modules() if is_tracked("", one)})
    with hooked(model, of, kinds) as seen:
        for sample in (one for batch in batches for one in samples(batch)):
            run(model, sample)
    return seen


T5_CASE = next(one for one in CASES if one.name.startswith("T5"))
