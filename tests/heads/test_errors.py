"""The measured error of each component, and the warnings of a sketch that is too small."""

import warnings

import pytest
import torch

import torchsketch as ts
from tests import reference, streams

pytestmark = pytest.mark.filterwarnings("error")
FITS = pytest.mark.parametrize("fit", [ts.pca, ts.pls])


def sketch_of(x, y, size=32, **settings):
    sketch = ts.MomentSketch(size, exact_up_to=0, **settings)
    for batch in zip(x.split(100), y.split(100), strict=True):
        sketch.update(*batch)
    return sketch


def quietly(fit, *arguments, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.SketchWarning)
        return fit(*arguments, **settings)


def true_errors(head, x, y, truth=None):
    """Each component's residual over its value, in the units that the head works in."""
    is_pca = isinstance(head, ts.PCAHead)
    views, maps = ((x, x), (head.x, head.x)) if is_pca else ((x, y), (head.x, head.y))
    units = [view.std(0) ** head.standardize for view in views]
    truth = (reference.covariance(*views) if truth is None else truth) / torch.outer(*units)
    u, v = (torch.nn.functional.normalize(m.weight * s).T for m, s in zip(maps, units, strict=True))
    values = head.explained_variance if is_pca else head.singular_values
    sides = (truth.T @ u - v * values).norm(dim=0), (truth @ v - u * values).norm(dim=0)
    return torch.hypot(*sides) / 2**0.5 / values


@FITS
@pytest.mark.parametrize("certify", [True, False])
@pytest.mark.parametrize("standardize", [False, True])
def test_errors_are_within_a_factor_of_two_of_the_true_residuals(fit, certify, standardize):
    x, y = (view * (0.3 * streams.randn(200)).exp() * 50 for view in streams.power_law())
    head = quietly(fit, sketch_of(x, y, certify=certify), 32, standardize=standardize)
    assert (head.errors / true_errors(head, x, y)).log2().abs().max() <= 1
    assert torch.equal(head.leading(5).errors, head.errors[:5])
    assert torch.equal(ts.from_state_dict(head.state_dict()).errors, head.errors)


def test_the_errors_of_a_detrended_head_refer_to_the_detrended_block():
    path = torch.linspace(3, 0, 6000).double()[:, None] ** 2
    x, y = (view + path * streams.randn(200) / 14 for view in streams.power_law())
    head = quietly(ts.pls, sketch_of(x, y, detrend=True), 16)
    exact = ts.pls(sketch_of(x, y, None, detrend=True), 200)
    truth = exact.x.weight.T * exact.singular_values @ exact.y.weight
    assert (head.errors / true_errors(head, x, y, truth)).log2().abs().max() <= 1


@FITS
def test_exact_blocks_have_no_error_and_a_refined_head_has_its_true_one(fit):
    x, y = streams.power_law()
    assert fit(sketch_of(x, y, None), 3).errors.tolist() == [0, 0, 0]
    sketch = sketch_of(x, y, 16)
    refined = ts.refine(quietly(fit, sketch, 8), sketch, [(x, y)], passes=1)
    torch.testing.assert_close(refined.errors, true_errors(refined, x, y), rtol=0.01, atol=1e-9)


@FITS
def test_only_components_that_the_sketch_does_not_resolve_get_a_warning(fit):
    shared = streams.randn(1500, 3)
    x, y = (shared @ streams.randn(3, 900) + streams.randn(1500, 900) for _ in range(2))
    assert fit(sketch_of(x, y, 16), 3).errors.max() < 0.01
    with pytest.warns(ts.SketchWarning, match=r"size=16.*only 3 of 8 components.*Raise `size`"):
        fit(sketch_of(x, y, 16), 8)


@FITS
def test_a_strong_direction_that_was_missed_gets_a_warning(fit):
    """With no shrink, the kept directions are exact and leave no room for small doses."""
    x, y = streams.late_direction(doses=2000)
    sketch = sketch_of(x, y, 8, shrink="none", center=False)
    with pytest.warns(ts.SketchWarning, match=r"missed a direction of about [01]\.\d+"):
        assert fit(sketch, 8).errors.max() < 1e-6


def test_a_solve_warns_if_and_only_if_it_is_far_from_the_exact_one():
    x, _ = streams.power_law()
    keys, moment = x[:3].T, x.T @ x / len(x)
    estimate = ts.FrequentDirections(16).update(x).second_moment()
    with pytest.warns(ts.SketchWarning, match=r"measured residual.*MomentSketch\(None\)"):
        found = estimate.completed(1e-4).solve(keys)
    damped = moment + 1e-4 * torch.eye(200)
    assert ((damped @ found - keys).norm(dim=0) / keys.norm(dim=0)).max() > 0.25
    exact = torch.linalg.solve(moment + 0.3 * torch.eye(200), keys)
    assert (estimate.completed(0.3).solve(keys) - exact).norm() < 0.1 * exact.norm()


@pytest.mark.parametrize("certify", [True, False])
def test_a_late_shared_direction_is_within_3_percent_or_gets_a_warning(certify):
    torch.manual_seed(0)
    shared = torch.randn(6000, 300) / torch.arange(1, 301) ** 0.5
    shared[-500:, -1] = 1.5 * torch.randn(500)  # three times the 16th value, over all rows
    x, y = (shared + 0.1 * torch.randn(6000, 300) for _ in range(2))
    sketch = ts.CooccurringDirections(32, certify=certify)
    for batch in zip(x.split(100), y.split(100), strict=True):
        sketch.update(*batch)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = ts.pls(sketch, 16).singular_values
    truth = torch.linalg.svdvals(reference.covariance(x, y))[:16]
    assert ((values / truth - 1).abs().max() > 0.03) == bool(caught)
