"""Compress a language model's widest layers to low rank, guided by sketches of their inputs.

A truncated SVD of a weight W keeps W itself as well as it can. What matters is the output Wᵀ·x on
real inputs, whose second moment is Wᵀ·M·W, where M is the inputs'. Its leading eigenvectors U give
the best matrix of that rank, W·U·Uᵀ. One pass with a Tracker sketches M for every layer, and
``completed`` puts back the variance that a sketch drops.

The model is distilgpt2, by Hugging Face. The text is the English of the gettext catalogs on this
system, as in topics.py. Run it with: python examples/compress_layers.py [--keep 0.5]
"""

import argparse
from pathlib import Path

import minilm
import topics
import torch
import transformers
from torch import Tensor, nn

import torchsketch as ts

LAYERS = "**.mlp.c_proj"  # each maps 3,072 features to 768


def thin_pair(layer: nn.Module, moment: object, keep: float) -> nn.Module:
    """Two layers with the share ``keep`` of the weights. With no ``moment`` it is the plain SVD."""
    weight, (n_in, n_out) = layer.weight, layer.weight.shape
    rank = max(1, int(keep * n_in * n_out / (n_in + n_out)))
    outputs = weight.T @ (weight if moment is None else moment @ weight)
    basis = torch.linalg.eigh(outputs).eigenvectors[:, -rank:]
    down, up = nn.Linear(n_in, rank, bias=False), nn.Linear(rank, n_out)
    down.weight.data, up.weight.data, up.bias.data = (weight @ basis).T, basis, layer.bias
    return nn.Sequential(down, up)


def perplexity(model: nn.Module, ids: Tensor) -> float:
    losses = [
        nn.functional.cross_entropy(logits[:-1], text[1:])
        for batch in ids.split(8)
        for logits, text in zip(model(batch).logits, batch, strict=True)
    ]
    return float(torch.stack(losses).mean().exp())


@torch.no_grad()
def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="any GPT-2, or a folder")
    parser.add_argument("--language", default="fr", help="whose catalogs to read")
    parser.add_argument("--locales", type=Path, default=topics.LOCALES)
    parser.add_argument("--sentences", type=int, default=1200, help="a fifth are held out")
    parser.add_argument("--keep", type=float, default=0.5, help="the share of weights to keep")
    options = parser.parse_args(arguments)

    pairs = topics.read_pairs(options.locales / options.language / "LC_MESSAGES")
    text = "\n".join(" ".join(english.split()) for english, _ in pairs[: options.sentences])
    tokenizer, model = minilm.load(options.model, transformers.AutoModelForCausalLM)
    ids = tokenizer(text, return_tensors="pt", verbose=False).input_ids[0].unfold(0, 64, 64)
    fitted, held_out = ids.tensor_split([len(ids) * 4 // 5])

    sketched = ts.Tracker(model, LAYERS, of="input", sketch=ts.MomentSketch())
    exact = ts.Tracker(model, LAYERS, of="input", sketch=ts.MomentSketch(None))
    with sketched, exact:
        for batch in fitted.split(8):
            model.base_model(batch)

    print(f"{len(exact)} layers, with {options.keep:.0%} of their weights")
    print(f"{fitted.numel():,} tokens tracked, {held_out.numel():,} held out")
    print(f"original: perplexity {perplexity(model, held_out):.1f}")
    originals = {name: model.get_submodule(name) for name in exact}
    for method, tracker in {"plain SVD": None, "sketch": sketched, "exact": exact}.items():
        for name, layer in originals.items():
            moment = None if tracker is None else tracker[name].second_moment().completed()
            model.set_submodule(name, thin_pair(layer, moment, options.keep))
        held = "" if tracker is None else f", from {tracker.nbytes / 2**20:.0f} MiB"
        print(f"{method}: perplexity {perplexity(model, held_out):.1f}{held}")


if __name__ == "__main__":
    main()
