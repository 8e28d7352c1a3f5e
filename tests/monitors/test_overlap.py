"""The overlap of two sketches' leading subspaces, against SciPy's principal angles."""

import warnings

import numpy as np
import pytest
import torch
from scipy.linalg import subspace_angles

import torchsketch as ts
from tests import streams
from tests.allocations import LargestAllocation
from torchsketch.metrics import subspace_overlap

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def dense_overlap(a, b, k):
    bases = (np.linalg.svd(rows - rows.mean(0), full_matrices=False)[2][:k].T for rows in (a, b))
    return (np.cos(subspace_angles(*bases)) ** 2).mean()


@pytest.mark.parametrize("k", [1, 4, 24])
def test_exact_blocks_give_the_mean_squared_cosine_of_the_principal_angles(k):
    first, second = streams.correlated(), streams.correlated()
    sketches = [ts.MomentSketch().update(*views) for views in (first, second)]
    for view, a, b in zip("xy", first, second, strict=True):
        assert subspace_overlap(*sketches, k, view=view) == pytest.approx(dense_overlap(a, b, k))


@pytest.mark.parametrize("certify", [True, False])
@pytest.mark.parametrize("decay", [0, 0.25, 0.5, 1])
def test_sketched_blocks_are_within_a_tenth_or_warn(decay, certify):
    x = streams.randn(1500, 200) / torch.arange(1, 201) ** decay
    rows = x, x.flip(0) + 0.3 * x.roll(1, 0).roll(20, 1)
    sketches = [ts.FrequentDirections(16, certify=certify).update(one) for one in rows]
    for k in (1, 4, 8, 16):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = subspace_overlap(*sketches, k)
        assert caught or found == pytest.approx(dense_overlap(*rows, k), abs=0.1)
        assert not (caught and decay >= 0.5 and k <= 4)


def test_wide_sketches_form_no_square_matrix_and_do_not_warn_if_the_rank_fits():
    mix = torch.randn(8, 3000)
    rows = [torch.randn(300, 8) @ (mix + torch.randn(8, 3000)) for _ in range(2)]
    sketches = [ts.FrequentDirections(8).update(one) for one in rows]
    with LargestAllocation() as largest:
        found = subspace_overlap(*sketches, 8)
    assert largest.entries < 3000**2 / 10
    assert found == pytest.approx(dense_overlap(*rows, 8), abs=1e-4)


def test_sketches_that_cannot_be_compared_are_refused():
    x, y = streams.low_rank()
    sketch = ts.MomentSketch().update(x)
    with pytest.raises(ts.RankError, match="which is 3"):
        subspace_overlap(sketch, sketch, 4)
    with pytest.raises(ValueError, match="widths 30 and 24"):
        subspace_overlap(sketch, ts.MomentSketch().update(y), 2)
    with pytest.raises(ValueError, match="center=True and the other False"):
        subspace_overlap(sketch, ts.MomentSketch(center=False).update(x), 2)
    with pytest.raises(TypeError, match="k must be an integer"):
        subspace_overlap(sketch, sketch, None)
