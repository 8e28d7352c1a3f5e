"""Compare every layer of a pretrained transformer with every other, by linear CKA, in one pass.

The sentences are the English ones of the gettext catalogs on this system, as in topics.py. Run it
with: python examples/layer_similarity.py [--figure similarity.png]
"""

import argparse
from pathlib import Path

import minilm
import topics
import torch

import torchsketch as ts


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=minilm.NAME, help="a folder, or a name on the Hub")
    parser.add_argument("--language", default="fr", help="whose catalogs to read")
    parser.add_argument("--locales", type=Path, default=topics.LOCALES)
    parser.add_argument("--sentences", type=int, default=1500)
    parser.add_argument("--figure", type=Path, help="where to save the heatmap")
    options = parser.parse_args(arguments)

    pairs = topics.read_pairs(options.locales / options.language / "LC_MESSAGES")
    sentences = sorted((english for english, _ in pairs[: options.sentences]), key=len)
    tokenizer, model = minilm.load(options.model)
    settings = {"padding": True, "truncation": True, "max_length": 48, "return_tensors": "pt"}

    names = {"embeddings": "embeddings"}
    for index in range(model.config.num_hidden_layers):
        names[f"MLP {index}"] = f"encoder.layer.{index}.intermediate"
        names[f"block {index}"] = f"encoder.layer.{index}"
    sources = {shown: ts.Layer(name, reduce="tokens") for shown, name in names.items()}

    layers = ts.LayerSketch()
    recorder = ts.Recorder(model, **sources, weight=ts.Batch("attention_mask"))
    with torch.no_grad(), recorder:
        for start in range(0, len(sentences), 64):
            batch = tokenizer(sentences[start : start + 64], **settings)
            model(**batch)
            layers.update(recorder.rows(batch))

    print(f"{layers.n_samples:,} tokens, in {layers.nbytes / 2**20:.0f} MiB")
    print("layer        width  effective rank  CKA with the embeddings, and with the last block")
    for name, rank, row in zip(layers.names, layers.effective_rank(), layers.cka(), strict=True):
        print(f"{name:<12}{len(layers.mean(name)):>6}{rank:>16.0f}{row[0]:>8.2f}{row[-1]:>6.2f}")

    if options.figure:
        from matplotlib.figure import Figure

        from torchsketch import plot

        figure = Figure(figsize=(6, 5), layout="constrained")
        plot.similarity(layers, ax=figure.subplots()).set_title("Similarity of token features")
        figure.savefig(options.figure, dpi=110)


if __name__ == "__main__":
    main()
