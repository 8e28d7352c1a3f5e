"""``Estimate.completed`` against dense float64 algebra."""

import math
import re

import numpy as np
import pytest
import torch
from scipy.linalg import fractional_matrix_power

import torchsketch as ts
from tests import streams
from tests.allocations import LargestAllocation
from tests.simulated_device import DEVICE, SimulatedDevice

close = torch.testing.assert_close

X, Y = (view.double() for view in streams.correlated())
WEIGHT = torch.linspace(0.5, 2, len(X)).double()


def expected_matrix(estimate, diagonal, damping, isotropic):
    kept = estimate.to_dense()
    missing = diagonal - kept.diagonal()
    return kept + ((missing.mean().expand(len(kept)) if isotropic else missing) + damping).diag()


def assert_acts_as(matrix, dense):
    close(matrix.to_dense(), dense)
    close(matrix.diagonal(), dense.diagonal())
    close(matrix.logdet(), dense.logdet())
    for shape in ((len(dense),), (len(dense), 3), (2, len(dense), len(dense))):
        columns = streams.randn(*shape)
        close(matrix @ columns, dense @ columns)
        close(matrix.solve(columns), torch.linalg.inv(dense) @ columns)
    rows = streams.randn(3, len(dense))
    close(rows.numpy() @ matrix, rows @ dense)


def test_every_class_but_the_randomised_gets_its_exact_diagonal(block_kind):
    sketch = block_kind.fit(X, Y, WEIGHT)
    for block in sketch.blocks:
        if block == "xy" or block_kind.is_randomised:
            with pytest.raises(ValueError, match="own block" if block == "xy" else "randomised"):
                sketch.covariance(block).completed()
            continue
        rows = X if block == "xx" else Y
        diagonals = {
            sketch.covariance: rows.T.cov(aweights=WEIGHT).diagonal(),
            sketch.product: WEIGHT @ rows.square(),
            sketch.second_moment: WEIGHT @ rows.square() / WEIGHT.sum(),
        }
        for read, diagonal in diagonals.items():
            close(
                read(block).T.completed().to_dense(), expected_matrix(read(block), diagonal, 0, 0)
            )


@pytest.mark.parametrize("size", [None, 8, 40], ids=["exact", "sketched", "fits"])
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize(("damping", "center"), [(0.0, True), (0.3, False)])
def test_the_algebra_is_that_of_the_dense_matrix(size, isotropic, damping, center):
    estimate = ts.MomentSketch(size, exact_up_to=0, center=center).update(X).second_moment()
    matrix = estimate.completed(damping, isotropic=isotropic)
    dense = expected_matrix(estimate, X.square().mean(0), damping, isotropic)
    assert_acts_as(matrix, dense)
    for p in (-0.25, 0, 2) if isotropic or size is None else ():
        assert_acts_as(
            matrix.power(p), torch.from_numpy(fractional_matrix_power(dense.numpy(), p).real)
        )
        close(matrix.power(p).power(-1).to_dense(), matrix.power(-p).to_dense())


def test_an_undamped_completion_is_the_gaussians_covariance():
    sketch = ts.FrequentDirections(8).update(X)
    head = ts.gaussian(sketch, ridge=0)
    close(sketch.covariance().completed().solve(X[:3].T).T, head.solve(X[:3]))


@pytest.mark.parametrize("size", [None, 8])
@pytest.mark.parametrize("rows", ["low rank", "a constant feature", "zeros"])
def test_a_singular_matrix_multiplies_and_refuses_a_solve_until_it_is_damped(size, rows):
    x = {"low rank": streams.low_rank()[0], "zeros": 0 * X}.get(rows, X * torch.arange(30))
    estimate = ts.MomentSketch(size, exact_up_to=0).update(x.float()).covariance()
    matrix, k = estimate.completed(), torch.randn(30)
    close(matrix @ k, matrix.to_dense() @ k, rtol=1e-4, atol=1e-2)
    assert matrix.logdet() == -math.inf
    with pytest.raises(ValueError, match=r"singular.*damping"):
        matrix.solve(k)
    if size is None or rows != "a constant feature":
        even = estimate.completed(isotropic=True)
        assert even.power(0.5).logdet() == -math.inf
        with pytest.raises(ValueError, match=r"negative power.*damping"):
            even.power(-0.5)
    damped = estimate.completed(1e-2)
    expected = torch.linalg.solve(damped.to_dense().double(), k.double()).float()
    assert (damped.solve(k) - expected).norm() < 1e-2 * expected.norm()


def test_misuse_is_explained():
    estimate = ts.FrequentDirections(8).update(X).covariance()
    with pytest.raises(ValueError, match="damping must be a finite number of at least 0"):
        estimate.completed(-1e-3)
    with pytest.raises(ValueError, match="isotropic=True"):
        estimate.completed().power(-0.5)
    with pytest.raises(TypeError, match="finite number"):
        estimate.completed(isotropic=True).power(math.nan)
    with pytest.raises(ValueError, match=r"shape \(3, 30\).*inner size must be 30"):
        estimate.completed().solve(X[:3])
    with pytest.raises(ValueError, match="own block"):
        ts.approx_matmul(X.T, X, 8).completed()


def test_a_completion_is_differentiable_in_any_mode_and_keeps_the_dtype():
    with torch.inference_mode(), torch.autocast("cpu"):
        matrix = ts.FrequentDirections(8).update(X.float()).covariance().completed(isotropic=True)
        root = matrix.power(-0.5)
        assert matrix.solve(np.ones(30, np.int64)).dtype == torch.float32
    for function in (matrix.solve, matrix.__matmul__, root.solve, root.__matmul__):
        assert torch.autograd.gradcheck(function, X[0].clone().requires_grad_())


def test_a_completion_works_on_another_device():
    def results(x):
        matrix = ts.FrequentDirections(40).update(x).covariance().completed(0.1, isotropic=True)
        return matrix.solve(x[0]), matrix.power(-0.25) @ x[0], matrix.logdet(), matrix.diagonal()

    with SimulatedDevice():
        found = results(X.float().to(DEVICE))
        assert {one.device for one in found} == {DEVICE}
        found = [one.cpu() for one in found]
    close(found, list(results(X.float())), rtol=1e-3, atol=1e-3)


def test_at_width_40_000_nothing_is_larger_than_a_few_times_the_sketch():
    x = torch.randn(256, 40_000)
    estimate = ts.FrequentDirections(128).update(x).second_moment()
    with LargestAllocation() as largest:
        matrix, even = (estimate.completed(1e-4, isotropic=flag) for flag in (False, True))
        close(matrix @ matrix.solve(x[0]), x[0], rtol=1e-3, atol=1e-3)
        root = even.power(-0.5)
        close(root @ (root @ x[0]), even.solve(x[0]), rtol=1e-3, atol=1e-5)
        close(root.logdet(), -even.logdet() / 2)
        assert matrix.logdet().isfinite()
    assert largest.entries <= 2 * 129 * 40_000


def few_rows(kind):
    """Fewer rows than features: ReLU units, or tokens with a few huge features and first tokens."""
    if kind == "relu":
        return torch.randn(150, 400).relu()
    x = torch.randn(150, 400) + torch.randn(400)
    x[:, :3] += 50
    x[::50, 3:6] += 1500
    return x


def results_and_expected(estimate, x, damping):
    """Functions for a solve, the mean log-eigenvalue and two powers, each with its exact value."""
    values, vectors = torch.linalg.eigh(x.double().T @ x.double() / len(x))
    values, k = values.clamp_min(0) + damping, streams.randn(x.shape[1])
    matrix = estimate.completed(damping, isotropic=True)
    return [
        (lambda: estimate.completed(damping).solve(k), vectors / values @ vectors.T @ k),
        (lambda: (matrix.logdet().double() / len(k)).exp(), values.log().mean().exp()),
        (lambda: matrix.power(-0.5) @ k, vectors * values.rsqrt() @ vectors.T @ k),
        (lambda: matrix.power(0.5).solve(k), vectors * values.rsqrt() @ vectors.T @ k),
    ]


@pytest.mark.filterwarnings("error::torchsketch.SketchWarning")
@pytest.mark.parametrize("size", [None, 160], ids=["exact", "fits"])
@pytest.mark.parametrize("kind", ["relu", "tokens"])
def test_a_damping_under_rounding_warns_and_both_remedies_work(size, kind):
    x, remedies = few_rows(kind), set()
    narrow, wide = (
        ts.MomentSketch(size, exact_up_to=0).update(rows).second_moment()
        for rows in (x, x.double())
    )
    for compute, _ in results_and_expected(narrow, x, 1e-6):
        with pytest.warns(ts.SketchWarning, match=r"damping of 1e-06.*torch\.float64") as caught:
            compute()
        remedies.add(float(re.search(r"damping=(\S+)", str(caught[0].message))[1]))
    assert max(remedies) <= 1e-2 * x.square().mean()
    for estimate, damping in ((narrow, max(remedies)), (wide, 1e-6)):
        for compute, expected in results_and_expected(estimate, x, damping):
            assert (compute() - expected).norm() < 0.03 * expected.norm()
    narrow.completed(1e-6, isotropic=True).power(0.5) @ x[0]  # which rounding does not harm


@pytest.mark.filterwarnings("error::torchsketch.SketchWarning")
@pytest.mark.parametrize("size", [None, 160], ids=["exact", "fits"])
def test_huge_rows_are_told_a_damping_that_is_large_enough(size):
    x = 1e6 * few_rows("relu")
    estimate = ts.MomentSketch(size, exact_up_to=0).update(x).second_moment()
    with pytest.raises(ValueError, match=r"damping of 1e-06 is too small.*float64") as caught:
        estimate.completed(1e-6).solve(x[0])
    with pytest.warns(ts.SketchWarning, match="log-determinant may be far off"):
        estimate.completed(1e-6).logdet()
    damping = float(re.search(r"damping=(\S+)", str(caught.value))[1])
    for compute, expected in results_and_expected(estimate, x, damping):
        assert (compute() - expected).norm() < 0.03 * expected.norm()


@pytest.mark.filterwarnings("error::torchsketch.SketchWarning")
def test_a_tiny_damping_is_no_fault_where_the_rows_span_every_varying_feature():
    x = (X * torch.arange(30)).float()
    estimate = ts.ExactProduct().update(x).second_moment()
    for compute, expected in results_and_expected(estimate, x, 1e-6)[:2]:
        assert (compute() - expected).norm() < 1e-3 * expected.norm()
