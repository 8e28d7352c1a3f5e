"""Pixels and CNN activations of Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017).

Debian's dataset-fashion-mnist package provides the images. Of the 60,000 in its training file,
48,000 are fitted and 12,000 held out. Activations are computed once and cached.
"""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from examples.digits import load

FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
CACHE = Path(__file__).parent / ".cache"
FITTED = 48_000

# The rows of pixels that each network sees. Its seed is its position here.
CROPS = {"first": slice(None), "second": slice(None), "top": slice(14), "bottom": slice(14, None)}


class Views(NamedTuple):
    x: Tensor
    y: Tensor
    held_x: Tensor
    held_y: Tensor


def pixel_halves() -> Views:
    """The left and right halves, 392 wide."""
    pixels, _ = images()
    return _split(pixels[..., :14].flatten(1), pixels[..., 14:].flatten(1))


def two_networks() -> Views:
    """Two CNNs' activations on the whole image, 3,136 wide."""
    return _split(_activations("first"), _activations("second"))


def half_networks() -> Views:
    """The activations of one CNN on the top half and another on the bottom half, 1,344 wide."""
    return _split(_activations("top"), _activations("bottom"))


def activations_and_labels() -> Views:
    return _split(_activations("first"), F.one_hot(images()[1]).float())


def _split(x: Tensor, y: Tensor) -> Views:
    return Views(x[:FITTED], y[:FITTED], x[FITTED:], y[FITTED:])


@cache
def images() -> tuple[Tensor, Tensor]:
    if not FOLDER.is_dir():
        raise SystemExit(
            f"{FOLDER} is missing. Install dataset-fashion-mnist with apt, or set FASHION_MNIST to "
            "a folder of its IDX files."
        )
    fitted, held = load(FOLDER, 60_000)
    pixels, labels = map(torch.cat, zip(fitted.tensors, held.tensors, strict=True))
    return pixels, labels


def convolutions() -> nn.Module:
    """They give 3,136 features for a whole image."""
    return nn.Sequential(
        *(nn.Conv2d(1, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(32, 64, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        nn.Flatten(),
    )


def _activations(name: str) -> Tensor:
    """The flattened output of two convolutions, after one epoch of training as a classifier."""
    path = CACHE / f"{name}.pt"
    if not path.exists():
        print(f"Training the {name} network once, for the cache in {CACHE}", flush=True)
        pixels, labels = images()
        pixels = pixels[:, :, CROPS[name]]
        torch.manual_seed(list(CROPS).index(name))
        features = convolutions()
        network = nn.Sequential(features, nn.Linear(features(pixels[:1]).shape[1], 10))
        optimizer = torch.optim.Adam(network.parameters(), lr=1e-3)
        for rows in torch.arange(FITTED).split(128):
            optimizer.zero_grad()
            F.cross_entropy(network(pixels[rows]), labels[rows]).backward()
            optimizer.step()
        CACHE.mkdir(exist_ok=True)
        with torch.no_grad():
            torch.save(torch.cat([features(batch) for batch in pixels.split(256)]), path)
    return torch.load(path, mmap=True)
