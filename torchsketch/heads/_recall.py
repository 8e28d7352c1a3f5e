"""Recall among paired rows: how often a row's own partner is among its nearest by cosine."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsketch import _arguments
from torchsketch.heads._scoring import require_finite, row_weights
from torchsketch.inputs._matrices import CHUNK_ENTRIES
from torchsketch.linalg._metric import rounding_level
from torchsketch.linalg._precision import at_least_float32, cast_like, to_fp64


def recall_hits(a: Tensor, b: Tensor, k: int) -> Tensor:
    """For each row of ``a``, the chance that its own row of ``b`` is among the ``k`` nearest.

    Cosines that are equal up to the rows' rounding tie, and ties count as if broken at random. So
    the order of the rows does not matter. A zero row has the cosine 0 with every other.
    """
    k, like = _arguments.integer("k", k), at_least_float32(a[:0].detach())
    row_weights(None, a, "Recall")
    require_finite("Recall", a, b)
    a, b = (normalize(to_fp64(one.detach()), eps=torch.finfo(torch.float64).tiny) for one in (a, b))
    own = (a * b).sum(1, keepdim=True)
    # Rounding turns a row by a small angle, which moves a cosine in proportion to the sine.
    margin = rounding_level(like.dtype, 1) * (1 - own.square()).clamp_min(0).sqrt()
    margin += rounding_level(torch.float64, a.shape[1])
    hits, length = [], max(1, CHUNK_ENTRIES // len(b))
    for rows, low, high in zip(
        *(v.split(length) for v in (a, own - margin, own + margin)), strict=True
    ):
        cosines = rows @ b.T
        nearer = (cosines > high).sum(1).to(a.dtype)
        hits.append((k - nearer) / ((cosines >= low).sum(1) - nearer))
    return cast_like(torch.cat(hits).clamp(0, 1), like)
