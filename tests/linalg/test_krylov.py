"""Reads that iterate, or go through Gram matrices, give what dense decompositions give."""

import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.streams import randn
from torchsketch.heads._covariances import shared_reads
from torchsketch.linalg import _krylov
from torchsketch.linalg._block import Block
from torchsketch.linalg._solvers import product_svd

WIDTH, K = 400, 6
RANKS = torch.arange(1.0, WIDTH + 1).double()
SPECTRA = {
    "power law": 1 / RANKS,
    "steep": 0.1**RANKS,
    "repeated": torch.where(RANKS <= 40, 1, 1 / RANKS),
    "crowded": torch.where(RANKS <= 100, 1 - RANKS / 1e4, 0.1),
    "rank 3": (RANKS <= 3) / RANKS,
    "zero": 0 * RANKS,
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("kind", ["symmetric", "general", "correlations"])
@pytest.mark.parametrize("scale", [1.0, 1e-100])
def test_lanczos_finds_the_leading_singular_triples(name, kind, scale):
    values, symmetric = SPECTRA[name] * scale, kind == "symmetric"
    left = torch.linalg.qr(randn(WIDTH + 30 * (not symmetric), WIDTH)).Q
    matrix = left * values @ (left if symmetric else torch.linalg.qr(randn(WIDTH, WIDTH)).Q).T
    block = Block(matrix, None, 0.0, symmetric=symmetric)
    found = block.lanczos_svd(K, torch.float32, correlations=kind == "correlations")
    if kind != "correlations" or (scale == 1 and name not in ("steep", "rank 3", "zero")):
        assert found is not None
    u, s, v = found or block.svd(K)
    torch.testing.assert_close(s, values[:K], rtol=1e-9, atol=1e-13 * scale)
    torch.testing.assert_close(matrix @ v, u * s, rtol=0, atol=2e-7 * scale)
    torch.testing.assert_close([u.T @ u, v.T @ v], [torch.eye(K).double()] * 2)


def test_a_spectrum_with_no_gap_goes_to_the_dense_solver():
    values = 1 - RANKS.square() / 1e6
    block = Block(values.diag(), None, 0.0, symmetric=True)
    assert block.lanczos_svd(K, torch.float64) is None
    torch.testing.assert_close(block.svd(K)[1], values[:K], rtol=1e-13, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_heads_of_wide_exact_blocks_are_the_dense_ones(dtype, monkeypatch):
    x, y = (view.to(dtype) for view in streams.correlated(1500, (420, 400), shared=12, noise=2.0))
    sketch = ts.MomentSketch().update(x, y)

    def weights():
        heads = [ts.cca(sketch, K), ts.pca(sketch, K), ts.pls(sketch, K, standardize=True)]
        return [head.x.weight for head in heads] + [heads[0].y.weight, heads[0].correlations]

    with monkeypatch.context() as patch:
        results, iterate = [], _krylov.leading_triples
        patch.setattr(
            _krylov, "leading_triples", lambda *a: results.append(iterate(*a)) or results[-1]
        )
        iterated = weights()
    assert [result is not None for result in results] == [True] * 3
    monkeypatch.setattr(_krylov, "is_worthwhile", lambda *_: False)
    tolerance = 1e-6 if dtype == torch.float32 else 1e-11
    torch.testing.assert_close(iterated, weights(), rtol=0, atol=tolerance)


@pytest.mark.parametrize("closeness", [1.0, 1e-1, 1e-6, 0.0])
@pytest.mark.parametrize("same", [False, True])
def test_the_svd_of_a_product_is_accurate_for_factors_of_any_conditioning(closeness, same):
    left, right = (randn(10, 200) * torch.logspace(0, -4, 10).double()[:, None] for _ in range(2))
    left[1] = left[0] + closeness * left[1]
    right = left if same else right
    u, values, v = product_svd(left, right, 5)
    dense = left.T @ right
    expected = torch.linalg.svdvals(dense)[:5]
    torch.testing.assert_close(values, expected, rtol=1e-9, atol=0)
    assert reference.norm(dense @ v - u * values) <= 1e-12 * expected[0]


@pytest.fixture
def factorisations(monkeypatch):
    sizes = []
    for name in ("cholesky_ex", "eigh", "svd", "qr"):
        solver = getattr(torch.linalg, name)
        monkeypatch.setattr(
            torch.linalg, name, lambda a, f=solver, **k: sizes.append(a.shape) or f(a, **k)
        )
    return sizes


def test_one_read_factors_each_block_once(factorisations):
    sketch = ts.MomentSketch().update(*streams.correlated(300, (30, 24)))
    ts.metrics.linear_cka(sketch)
    assert factorisations == []
    with shared_reads():
        for head in (ts.cca, ts.pca):
            head(sketch, 2)
        ts.linear_probe(sketch.clone())
        ts.metrics.effective_rank(sketch), ts.metrics.top_eigenvalues(sketch, 3)
        assert factorisations.count((30, 30)) == 2  # one to whiten by, and the eigenvectors
        assert ts.metrics.total_variance(sketch.update(*streams.correlated(9))) > 0
        assert ts.pca(sketch, 2).x.mean.equal(sketch.mean())


def test_refine_builds_its_preconditioner_once(factorisations):
    x, y = streams.correlated(300, (60, 24))
    sketch = ts.MomentSketch(8, exact_up_to=59).update(x, y)
    head = ts.cca(sketch, 2)
    factorisations.clear()
    ts.refine(head, sketch, [(x, y)], passes=4)
    assert factorisations.count((2, 8, 8)) == 1
