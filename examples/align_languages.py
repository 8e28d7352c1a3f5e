"""Align English and French sentences by CCA on the embeddings of an English model.

The sentences are those of the gettext catalogs on this system, as in topics.py. One encoder serves
as both towers, and each is pooled under its own padding mask. Run it with:
python examples/align_languages.py [--model NAME_OR_FOLDER]
"""

import argparse
from pathlib import Path

import minilm
import topics
import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchsketch as ts


def tower(call: int) -> ts.Layer:
    mask = ts.Layer("", call, of="input", key="attention_mask")
    return ts.Layer("", call, "mean_tokens", key="last_hidden_state", mask=mask)


def retrieval(queries: Tensor, answers: Tensor) -> float:
    """How often a sentence's nearest neighbour in the other language is its translation."""
    nearest = (normalize(queries) @ normalize(answers).T).argmax(1)
    return float((nearest == torch.arange(len(nearest))).float().mean())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=minilm.NAME, help="a folder, or a name on the Hub")
    parser.add_argument("--language", default="fr")
    parser.add_argument("--locales", type=Path, default=topics.LOCALES)
    parser.add_argument("--pairs", type=int, default=5000)
    parser.add_argument("--components", type=int, default=128)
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
    head = ts.cca(sketch, options.components, ridge=0.1)

    print(f"{sketch.n_samples:,} pairs fitted, {len(x):,} held out")
    print(f"mean held-out correlation: {head.score(x, y).mean():.3f}")
    print(f"translation found, as embedded: {retrieval(x, y):.1%}")
    print(f"translation found, after CCA: {retrieval(head.x(x), head.y(y)):.1%}")


if __name__ == "__main__":
    main()
