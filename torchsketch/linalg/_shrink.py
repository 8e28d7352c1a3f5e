"""One shrink of Frequent Directions (one view) or Co-occurring Directions (two views).

The buffer of a view is its ``kept`` rows above its ``fresh`` rows. With buffers X and Y, a shrink
finds the SVD of XᵀY, cuts its spectrum, and returns new kept rows: the singular vectors, each
times the root of its new value. For one view, Y is X.
"""

from collections.abc import Sequence

from torch import Tensor

from torchsketch.linalg._gram import gram_coefficients
from torchsketch.linalg._precision import from_host, to_host, widened
from torchsketch.linalg._rows import DenseRows
from torchsketch.linalg._rules import Cut, Rule
from torchsketch.linalg._solvers import product_svd_by_qr

Shrunk = tuple[tuple[DenseRows, ...], Cut]


def shrink(
    kept: Sequence[DenseRows],
    values: Tensor,
    fresh: Sequence[DenseRows],
    cut: Rule,
) -> Shrunk:
    """Shrink through Gram matrices where they are accurate enough, and through QR elsewhere.

    ``values`` are the values that the last shrink gave to the ``kept`` rows.
    """
    fresh = [new.tiled_like(old) for old, new in zip(kept, fresh, strict=True)]
    found = gram_coefficients(kept, values, fresh, cut)
    if found is None:
        return shrink_by_qr(kept, fresh, cut)
    coefficients, spectrum = found
    return tuple(map(_combine, coefficients, kept, fresh)), spectrum


def shrink_by_qr(kept: Sequence[DenseRows], fresh: Sequence[DenseRows], cut: Rule) -> Shrunk:
    """Lines 8 to 19 of Algorithm 2 in Mroueh, Marcheret and Goel (2017), in float64."""
    buffers = [old.above(new).matrix for old, new in zip(kept, fresh, strict=True)]
    # Solvers can fail to converge on mostly-zero matrices.
    occupied = buffers[0].any(dim=1) & buffers[-1].any(dim=1)
    buffers = [widened(buffer[occupied]) for buffer in buffers]

    left, values, right = product_svd_by_qr(buffers[0], buffers[-1])
    mass = buffers[0].norm(dim=1) @ buffers[-1].norm(dim=1)
    spectrum = cut(to_host(values), float(mass))
    lengths = from_host(spectrum.kept, values.device, values.dtype).sqrt()

    pairs = zip(kept, (left, right), strict=False)
    return tuple(old.refilled((v[:, : len(lengths)] * lengths).T) for old, v in pairs), spectrum


def _combine(coefficients: Tensor, kept: DenseRows, fresh: DenseRows) -> DenseRows:
    """``coefficients.T @ (kept above fresh)``, without joining the two."""
    mix = coefficients.T.to(kept.tiles.dtype).contiguous().to(kept.tiles.device)
    size = kept.shape[0]
    return kept.mixed(mix[:, :size]).plus_mixed(mix[:, size:], fresh)
