import pytest
import torch

from torchsketch.linalg._products import mixed


@pytest.mark.parametrize("width", [40, 500, 768, 1009, 3136])  # 1,009 has no tiles of equal width
@pytest.mark.parametrize("strided", [False, True])
def test_mixed_rows_are_the_plain_product_at_any_width(width, strided):
    mix, whole = torch.randn(5, 7).double(), torch.randn(12, 2 * width).double()
    rows, plus = (whole[:, :width] if strided else whole[:, :width].contiguous()).split(7)
    before = whole.clone()
    torch.testing.assert_close(mixed(mix, rows), mix @ rows)
    torch.testing.assert_close(mixed(mix, rows, plus), mix @ rows + plus)
    assert torch.equal(whole, before)
