"""Recall at 1 from three languages to English, by the guide's recipe and by tuned peers.

The recipe's settings are fixed. The peers' are chosen on the test rows, which favours them.
"""

from collections.abc import Iterator

import numpy as np
from cca_zoo.linear import RidgeCCA
from scipy.linalg import orthogonal_procrustes
from sklearn.linear_model import Ridge
from sklearn.preprocessing import normalize
from torch import Tensor

import torchsketch as ts
from benchmarks import _text
from benchmarks._tools import feed, in_batches, table

LANGUAGES = {"de": "German", "fr": "French", "sv": "Swedish"}  # the recipe was chosen on the first
FITTED, TESTED = (1000, 5000), 5000
ALPHAS = (1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 3.0)
PENALTIES = (1e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
COMPONENTS = (48, 64, 96, 128, 160, 192, 256, 383)  # the model's last LayerNorm leaves rank 383

Views = list[np.ndarray]


def recall(queries: np.ndarray | Tensor, candidates: np.ndarray | Tensor) -> float:
    """The share of the queries whose own candidate is the nearest by cosine."""
    a, b = (normalize(np.asarray(one, np.float32)) for one in (queries, candidates))
    return float(((a @ b.T).argmax(1) == np.arange(len(a))).mean())


def procrustes(fitted: Views, tested: Views) -> float:
    means = [view.mean(0) for view in fitted]
    rotation, _ = orthogonal_procrustes(*map(np.subtract, fitted, means))
    return best_of_two_origins((tested[0] - means[0]) @ rotation + means[1], tested[1], means[1])


def ridge(fitted: Views, tested: Views) -> float:
    predictions = (Ridge(alpha).fit(*fitted).predict(tested[0]) for alpha in ALPHAS)
    return max(best_of_two_origins(one, tested[1], fitted[1].mean(0)) for one in predictions)


def best_of_two_origins(predicted: np.ndarray, y: np.ndarray, mean: np.ndarray) -> float:
    """The recall of a prediction of y, as it is or centred, whichever is higher."""
    return max(recall(predicted, y), recall(predicted - mean, y - mean))


def cca_zoo(fitted: Views, tested: Views) -> Iterator[tuple[float, int, float]]:
    """The recall at each number of components and each penalty, with those."""
    for penalty in PENALTIES:
        x, y = RidgeCCA(max(COMPONENTS), shrinkage=penalty).fit(fitted).transform(tested)
        yield from ((recall(x[:, :k], y[:, :k]), k, penalty) for k in COMPONENTS)


def rows() -> Iterator[list[str]]:
    for code, language in LANGUAGES.items():
        views = _text.embeddings(_text.pairs(code)[: max(FITTED) + TESTED], code)[::-1]
        x, y = (view[-TESTED:] for view in views)
        for count in FITTED:
            sketch = feed(ts.MomentSketch(), in_batches(*(view[:count] for view in views)))
            head = ts.cca(sketch, k=None, ridge="auto")
            fitted = [view[:count].double().numpy() for view in views]
            tested = [x.double().numpy(), y.double().numpy()]
            best, k, penalty = max(cca_zoo(fitted, tested))
            yield [
                language,
                f"{count:,}",
                *(f"{recall(h.x(x), h.y(y)):.3f}" for h in (head.weighted(), head.weighted(1))),
                f"{best:.3f} (k={k}, shrinkage={penalty:g})",
                *(f"{peer(fitted, tested):.3f}" for peer in (procrustes, ridge)),
                f"{recall(x, y):.3f}",
            ]


def main() -> None:
    peers = ["cca-zoo at its best", "Procrustes", "Ridge at its best", "No map"]
    table(["From", "Pairs fitted", "`weighted()`", "`weighted(1)`", *peers], list(rows()))


if __name__ == "__main__":
    main()
