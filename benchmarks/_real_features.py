"""Four kinds of real features, each with ten classes and a second view, for ``hard_features``.

Two are narrow enough for exact blocks, and two are just wide enough to be sketched by default.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks import _fashion, _text

ROWS, CLASSES = 8000, 10


class Features(NamedTuple):
    x: Tensor
    y: Tensor
    labels: Tensor

    def rows(self, index: Tensor | slice) -> "Features":
        return Features(*(part[index] for part in self))


def pixels() -> Features:
    """The left and right halves of Fashion-MNIST's images, 392 wide."""
    views = _fashion.pixel_halves()
    return Features(views.x, views.y, _fashion.images()[1]).rows(slice(ROWS))


def sentences() -> Features:
    """MiniLM's embeddings of English and French messages, 384 wide, labelled by the first word."""
    words = [english.split()[0].lower() for english, _ in _text.pairs()]
    commonest = [word for word, _ in Counter(words).most_common(CLASSES)]
    chosen = [index for index, word in enumerate(words) if word in commonest][:ROWS]
    views = _text.embeddings([_text.pairs()[index] for index in chosen])
    return Features(*views, torch.tensor([commonest.index(words[index]) for index in chosen]))


def convolutions() -> Features:
    """A CNN's activations on the top of an image, 2,240 wide, and the pixels below its sight."""
    images, labels = (part[:ROWS] for part in _fashion.images())
    maps = _fashion.activations_and_labels().x[:ROWS].unflatten(1, (64, 7, 7))
    return Features(maps[:, :, :5].flatten(1), images[:, :, 23:].flatten(1), labels)


def tokens() -> Features:
    """MiniLM's activations on the tokens before the commonest ones, in their order, 2,240 wide.

    The label is that next token, and the second view is 256 of its activations.
    """
    views = _text.tokens_and_next()
    labels = views.y.argmax(1)
    chosen = (labels[:-1] < CLASSES).nonzero()[:ROWS, 0]
    return Features(views.x[chosen, :2240], views.x[chosen + 1, -256:], labels[chosen])


KINDS: dict[str, Callable[[], Features]] = {
    one.__name__: one for one in (pixels, sentences, convolutions, tokens)
}
