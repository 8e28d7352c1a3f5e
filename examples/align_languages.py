"""Align English and French sentences by CCA on the embeddings of an English model.

The sentences are those of the gettext catalogs on this system, as in topics.py. One encoder serves
as both towers, and each is pooled under its own padding mask. The ridge is chosen by five-fold
cross-validation, which needs only a sketch of each fold. Run it with:
python examples/align_languages.py [--model NAME_OR_FOLDER]
"""

import argparse
from functools import partial, reduce
from pathlib import Path

import minilm
import topics
import torch
from torch.nn.functional import normalize

import torchsketch as ts


def tower(call: int) -> ts.Layer:
    mask = ts.Layer("", call, of="input", key="attention_mask")
    return ts.Layer("", call, "mean_tokens", key="last_hidden_state", mask=mask)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=minilm.NAME, help="a folder, or a name on the Hub")
    parser.add_argument("--language", default="fr")
    parser.add_argument("--locales", type=Path, default=topics.LOCALES)
    parser.add_argument("--pairs", type=int, default=5000)
    parser.add_argument("--components", type=int, default=128)
    parser.add_argument("--ridges", type=float, nargs="+", default=[0.001, 0.01, 0.1, 1.0])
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

    folds = [ts.MomentSketch() for _ in range(5)]
    with torch.no_grad(), ts.Recorder(model, x=tower(0), y=tower(1)) as recorder:
        for rows in batches(pairs[:fitted]):
            for index, fold in enumerate(folds):
                fold.update(rows["x"][index::5], rows["y"][index::5])
        held_out = list(batches(pairs[fitted:]))
    x, y = (torch.cat([rows[view] for rows in held_out]) for view in "xy")
    sketch = reduce(ts.Sketch.merge, folds, ts.MomentSketch())
    print(f"{sketch.n_samples:,} pairs fitted, {len(x):,} held out")

    fits = {ridge: partial(ts.cca, k=options.components, ridge=ridge) for ridge in options.ridges}
    scores = {ridge: ts.cross_validate(fit, folds).mean() for ridge, fit in fits.items()}
    for ridge, score in scores.items():
        print(f"ridge {ridge:<5g} mean correlation over five folds {score:.3f}")
    head = fits[max(scores, key=scores.get)](sketch)

    nearest = (normalize(x) @ normalize(y).T).argmax(1)
    print(f"ridge {head.ridge:g}, mean held-out correlation: {head.score(x, y).mean():.3f}")
    print(f"translation found, as embedded: {(nearest == torch.arange(len(x))).float().mean():.1%}")
    print(f"translation found, after CCA: {head.recall(x, y):.1%}")
    print(f"among the five nearest: {head.recall(x, y, 5):.1%}")


if __name__ == "__main__":
    main()
