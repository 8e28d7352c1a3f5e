"""Compress a pretrained transformer's linear layers to low rank, guided by their inputs.

A truncated SVD of a weight W keeps W itself as well as it can. What matters is the output W·x on
real inputs, whose second moment is W·M·Wᵀ, where M is the inputs'. Its leading eigenvectors U give
the best matrix of that rank, U·Uᵀ·W. One pass with a Tracker finds M for every layer.

The sentences are the English ones of the gettext catalogs on this system, as in topics.py. Run it
with: python examples/compress_layers.py [--keep 0.5]
"""

import argparse
import copy
from pathlib import Path

import minilm
import topics
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

import torchsketch as ts


def is_compressed(name: str, module: nn.Module) -> bool:
    return isinstance(module, nn.Linear) and name.startswith("encoder")


def compressed(model: nn.Module, moments: dict[str, Tensor], keep: float) -> nn.Module:
    """A copy in which each layer is two thin ones, with the share ``keep`` of its weights."""
    small = copy.deepcopy(model)
    for name, moment in moments.items():
        layer = small.get_submodule(name)
        weight, (n_out, n_in) = layer.weight.detach(), layer.weight.shape
        rank = max(1, int(keep * n_in * n_out / (n_in + n_out)))
        basis = torch.linalg.eigh(weight @ moment @ weight.T).eigenvectors[:, -rank:]
        down, up = nn.Linear(n_in, rank, bias=False), nn.Linear(rank, n_out, bias=False)
        down.weight.data, up.weight.data, up.bias = basis.T @ weight, basis, layer.bias
        parent, _, last = name.rpartition(".")
        setattr(small.get_submodule(parent), last, nn.Sequential(down, up))
    return small


def embeddings(model: nn.Module, batches: list) -> Tensor:
    parts = [
        (model(**b).last_hidden_state * b["attention_mask"][..., None]).sum(1) for b in batches
    ]
    return normalize(torch.cat(parts))


def neighbours(rows: Tensor) -> Tensor:
    return (rows @ rows.T).fill_diagonal_(-1).argmax(1)


@torch.no_grad()
def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=minilm.NAME, help="a folder, or a name on the Hub")
    parser.add_argument("--language", default="fr", help="whose catalogs to read")
    parser.add_argument("--locales", type=Path, default=topics.LOCALES)
    parser.add_argument("--sentences", type=int, default=1280, help="a fifth are held out")
    parser.add_argument("--keep", type=float, default=0.5, help="the share of weights to keep")
    options = parser.parse_args(arguments)

    pairs = topics.read_pairs(options.locales / options.language / "LC_MESSAGES")
    sentences = [english for english, _ in pairs[: options.sentences]]
    tokenizer, model = minilm.load(options.model)
    settings = {"padding": True, "truncation": True, "max_length": 32, "return_tensors": "pt"}
    cut = len(sentences) * 4 // 5
    fitted, held_out = (
        [tokenizer(part[start : start + 64], **settings) for start in range(0, len(part), 64)]
        for part in (sentences[:cut], sentences[cut:])
    )

    with ts.Tracker(model, is_compressed, of="input", mask="attention_mask") as tracker:
        for batch in fitted:
            model(**batch)
    tracked = {name: sketch.second_moment().to_dense() for name, sketch in tracker.items()}
    plain = {name: torch.eye(len(moment)) for name, moment in tracked.items()}

    print(f"{len(tracker)} layers, with {options.keep:.0%} of their weights, on held-out sentences")
    original = embeddings(model, held_out)
    for method, moments in (("truncated SVD", plain), ("tracked inputs", tracked)):
        found = embeddings(compressed(model, moments, options.keep), held_out)
        cosine = (found * original).sum(1).mean()
        same = (neighbours(found) == neighbours(original)).float().mean()
        print(f"{method}: cosine {cosine:.3f} with the original, {same:.0%} same nearest neighbour")


if __name__ == "__main__":
    main()
