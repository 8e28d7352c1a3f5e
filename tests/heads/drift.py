"""Two views whose means drift, and each sketch that can give their CCA head."""

import pytest
import torch

import torchsketch as ts
from tests import streams

ROWS, STEP, K = 6400, 64, 3
BUILDS = {
    "exact": lambda **settings: ts.MomentSketch(**settings),
    "sketched": lambda **settings: ts.MomentSketch(32, exact_up_to=0, **settings),
    "online": lambda **settings: ts.OnlineCCA(K, size=32, exact_up_to=0, **settings),
    "narrow online": lambda **settings: ts.OnlineCCA(K, **settings),
}
EACH = pytest.mark.parametrize("name", BUILDS)


def views(drift=6.0):
    """Rows whose means wander and settle, and new rows at where they settle."""
    x, y = streams.correlated(ROWS + 2000, (60, 50), shared=K, noise=2.5)
    remaining = (1 - torch.arange(len(x)).double() / ROWS).clamp_min(0)[:, None]
    path = drift * torch.cat([remaining**2, remaining**8, (remaining * 9).sin() * remaining], 1)
    x, y = x + path @ streams.randn(3, 60), y + path @ streams.randn(3, 50)
    return (x[:ROWS], y[:ROWS]), (x[ROWS:], y[ROWS:])


def fed(sketch, x, y, rows=STEP, weight=None):
    for start in range(0, len(x), rows):
        part = slice(start, start + rows)
        sketch.update(x[part], y[part], weight=None if weight is None else weight[part])
    return sketch


def head_of(sketch):
    return sketch.head() if isinstance(sketch, ts.OnlineCCA) else ts.cca(sketch, K)
