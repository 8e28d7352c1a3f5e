"""Align English and French sentences by CCA on the embeddings of an English model.

The sentences are those of the gettext catalogs on this system, as in topics.py. One encoder serves
as both towers, and each is pooled under its own padding mask. All components are kept, each
weighted by its squared correlation, so there is no k to choose. Run it with:
python examples/align_languages.py [--model NAME_OR_FOLDER]
"""

import argparse
from pathlib import Path

import minilm
import topics
import torch

import torchsketch as ts
from torchsketch.torchmetrics import PairRecall


def tower(call: int) -> ts.Layer:
    mask = ts.Layer("", call, of="input", key="attention_mask")
    return ts.Layer("", call, "mean_tokens", key="last_hidden_state", mask=mask)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=minilm.NAME, help="a folder, or a name on the Hub")
    parser.add_argument("--language", default="fr")
    parser.add_argument("--locales", type=Path, default=topics.LOCALES)
    parser.add_argument("--pairs", type=int, default=5000)
    options = parser.parse_args(arguments)

    pairs = topics.read_pairs(options.locales / options.language / "LC_MESSAGES")[: options.pairs]
    fitted = len(pairs) * 9 // 10
    tokenizer, model = minilm.load(options.model)
    settings = {"padding": True, "truncation": True, "max_length": 48, "return_tensors": "pt"}

    def batches(pairs: list[tuple[str, str]]):
        pairs = sorted(pairs, key=lambda pair: len(pair[1]))  # less padding, so less time
        for start in range(0, len(pairs), 128):
            for sentences in zip(*pairs[start : start + 128], strict=True):
                model(**tokenizer(list(sentences), **settings))
            yield recorder.rows()

    sketch = ts.MomentSketch()
    with torch.no_grad(), ts.Recorder(model, x=tower(0), y=tower(1)) as recorder:
        for rows in batches(pairs[:fitted]):
            sketch.update(**rows)
        held_out = list(batches(pairs[fitted:]))
    x, y = (torch.cat([rows[view] for rows in held_out]) for view in "xy")
    print(f"{sketch.n_samples:,} pairs fitted, {len(x):,} held out")

    head = ts.cca(sketch, k=None, ridge="auto").weighted()
    print(f"translation found, as embedded: {PairRecall()(x, y):.1%}")
    print(f"translation found, after a rotation: {ts.procrustes(sketch).recall(x, y):.1%}")
    print(f"translation found, after CCA: {head.recall(x, y):.1%}")
    print(f"among the five nearest: {head.recall(x, y, 5):.1%}")


if __name__ == "__main__":
    main()
