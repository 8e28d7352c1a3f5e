import pytest
import torch

import torchsketch as ts
from torchsketch.linalg import _products
from torchsketch.linalg._products import mix_rows


@pytest.mark.parametrize("width", [40, 500, 768, 1009, 3136])  # 1,009 has no tiles of equal width
@pytest.mark.parametrize("strided", [False, True])
def test_mixed_rows_are_the_plain_product_at_any_width(width, strided):
    mix, whole = torch.randn(5, 7).double(), torch.randn(12, 2 * width).double()
    rows, plus = (whole[:, :width] if strided else whole[:, :width].contiguous()).split(7)
    before = whole.clone()
    torch.testing.assert_close(mix_rows(mix, rows), mix @ rows)
    torch.testing.assert_close(mix_rows(mix, rows, plus), mix @ rows + plus)
    assert torch.equal(whole, before)


@pytest.fixture
def kernels(monkeypatch):
    """The shapes that oneDNN is given. Plain matmuls stand in for it, so any CPU can tell."""
    shapes = set()

    def linear(a, b, plus=None):
        shapes.add((*a.shape, len(b)))
        return a @ b.T if plus is None else a @ b.T + plus

    monkeypatch.setattr(_products, "_onednn_works", lambda dtype, device: dtype == torch.float32)
    monkeypatch.setattr(_products, "_onednn_linear", linear)
    return shapes


@pytest.mark.parametrize("size", [32, None])
def test_batches_of_every_length_do_not_each_get_a_kernel(kernels, size):
    sketch, x = ts.MomentSketch(size, exact_up_to=0, buffer_rows=64), torch.randn(256, 768)
    sketch.update(x).update(x)
    assert (known := set(kernels))
    for length in range(225, 240):
        sketch.update(x[:length])
    assert len(kernels - known) <= 2


@pytest.mark.parametrize("half_life", [None, 300])
@pytest.mark.parametrize("widths", [(384, 384), (300, 700)])
def test_exact_blocks_agree_with_float64_on_round_and_odd_batches(widths, half_life):
    lengths = [256, 201, 64, 256, 99]
    rows = torch.randn(sum(lengths), sum(widths))
    sketch = ts.MomentSketch(half_life=half_life)
    for batch in rows.split(lengths):
        sketch.update(*batch.split(widths, dim=1))
    weights = 2 ** (torch.arange(len(rows)).double() / (half_life or torch.inf))
    truth, (width, _) = rows.double().T.cov(aweights=weights).float(), widths
    blocks = {"xx": truth[:width, :width], "xy": truth[:width, width:], "yy": truth[width:, width:]}
    for name, block in blocks.items():
        torch.testing.assert_close(sketch.covariance(name).to_dense(), block)
