"""RankMe and LiDAR against their papers' formulas, on the rows themselves."""

import pytest
import torch

import torchsketch as ts
from tests.monitors import dense

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def activations(n, rank, width):
    return torch.randn(n, rank).double() @ torch.randn(rank, width).double() + 30


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rankme_of_exact_blocks_is_that_of_the_rows_as_they_are(center, dtype):
    x, y, weight = activations(900, 40, 40), activations(900, 9, 9).relu(), torch.rand(900)
    sketch = ts.MomentSketch(center=center, dtype=dtype).update(x, y, weight=weight)
    for view, rows in {"x": x, "y": y}.items():
        expected = dense.rankme(rows * weight.sqrt()[:, None])
        assert ts.metrics.rankme(sketch, view=view) == pytest.approx(
            expected, rel=1e-2 - 9e-3 * center
        )


def test_rankme_of_a_sketched_block_needs_a_tail_as_the_centred_rank_does():
    x = activations(3000, 150, 700)
    plain, tailed = (ts.MomentSketch(16, exact_up_to=0, tail=tail) for tail in (False, True))
    assert dense.rankme(x) < 0.7 * dense.rankme(dense.centred(x))
    assert ts.metrics.rankme(tailed.update(x.float())) == pytest.approx(dense.rankme(x), rel=0.08)
    with pytest.warns(ts.SketchWarning, match="tail=True"):
        ts.metrics.rankme(plain.update(x.float()))


def lidar(x, y, ridge=0.0):
    """Thilak et al., section 4, with two augmentations of each sample."""
    means = (x + y) / 2
    deviations = torch.cat([x - means, y - means])
    values, vectors = torch.linalg.eigh(deviations.T @ deviations / len(x))
    root = vectors * (values + ridge * (x.var(0) + y.var(0)).mean() / 2).rsqrt()
    ratios = torch.linalg.eigvalsh(root.T @ means.T.cov() @ root).clamp_min(1e-300)
    shares = ratios / ratios.sum()
    return (-shares * shares.log()).sum().exp().item()


def test_lidar_follows_the_paper_and_ignores_units_and_constant_features():
    samples = torch.randn(2000, 12).double() * torch.arange(12)
    x, y = (samples + torch.randn(2, 2000, 12)) @ torch.randn(12, 12).double()
    y += 0.5  # an augmentation may move the mean
    expected = lidar(x, y)
    assert ts.metrics.lidar(ts.MomentSketch().update(x, y), ridge=0) == pytest.approx(expected)
    x, y = (torch.cat([1e-6 * one, torch.ones(2000, 3)], dim=1).float() for one in (x, y))
    assert ts.metrics.lidar(ts.MomentSketch().update(x, y)) == pytest.approx(expected, rel=0.02)


def test_lidar_says_what_it_cannot_measure():
    x, y = torch.randn(2, 20, 30)
    assert ts.metrics.lidar(ts.MomentSketch().update(0 * x, 0 * y)) == 0
    with pytest.warns(ts.SketchWarning, match="more samples"):
        ts.metrics.lidar(ts.MomentSketch().update(x, y))
    with pytest.raises(ValueError, match=r"MomentSketch\(None\)"):
        ts.metrics.lidar(ts.MomentSketch(4, exact_up_to=0).update(x, y))
    with pytest.raises(ValueError, match="two augmentations"):
        ts.metrics.lidar(ts.MomentSketch().update(x, y[:, :5]))


def augmented(mix, strength, n=3000):
    """Two augmentations of samples whose factors ``mix`` turns into features."""
    factors = torch.randn(n, len(mix)) + strength * torch.randn(2, n, len(mix))
    return factors.double() @ mix


def power_law(width, power):
    scales = torch.arange(1, width + 1).double() ** -power
    return scales[:, None] * torch.linalg.qr(torch.randn(width, width).double()).Q


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1, 1e-2, 1e-4, 1e-9])
@pytest.mark.parametrize("rank", [1, 16])
def test_lidar_of_few_directions_is_right_with_some_features_in_small_units(dtype, scale, rank):
    mix = torch.randn(rank, 64).double()
    mix[:, :4] *= scale
    x, y = augmented(mix, 0.3)
    found = ts.metrics.lidar(ts.MomentSketch(dtype=dtype).update(x, y))
    assert found == pytest.approx(lidar(x, y, ridge=1e-6), rel=1e-3)


@pytest.mark.parametrize(
    ("width", "power", "strength", "resolved"),
    [
        (512, 1.5, 0.3, False),
        (128, 1, 0.1, True),
        (128, 2, 0.01, False),  # the scatter within samples is under rounding
        (64, 3, 0.5, False),
    ],
)
def test_lidar_of_a_steep_spectrum_is_right_or_names_float64(width, power, strength, resolved):
    x, y = augmented(power_law(width, power), strength)
    expected = lidar(x, y, ridge=1e-6)
    assert ts.metrics.lidar(ts.MomentSketch().update(x, y)) == pytest.approx(expected, rel=1e-4)
    narrow = ts.MomentSketch().update(x.float(), y.float())
    if resolved:
        assert ts.metrics.lidar(narrow) == pytest.approx(expected, rel=1e-2)
    else:
        with pytest.warns(ts.SketchWarning, match=r"lidar reads.*dtype=torch\.float64"):
            ts.metrics.lidar(narrow)
