"""A tracker's budget on CUDA, as the allocator counts it."""

import pytest
import torch
from torch import nn

import torchsketch as ts
from tests.gpu import CUDA
from torchsketch.tracking._store import default_max_bytes

pytestmark = pytest.mark.cuda


def test_the_default_budget_follows_the_free_memory():
    torch.cuda.empty_cache()
    free, budget = torch.cuda.mem_get_info(CUDA)[0], default_max_bytes(CUDA)
    assert free / 17 < budget <= max(free / 7, 2**28)


@pytest.mark.parametrize(("layers", "width"), [(1, 32_000), (24, 4096)])
def test_the_peak_beside_the_sketches_is_within_the_budget(layers, width):
    model, budget = nn.Sequential(*(nn.Softsign() for _ in range(layers))), 2**28
    rows = (torch.randn(2048, width, device=CUDA) / torch.arange(1, width + 1).to(CUDA)).bfloat16()

    def peak(calls):
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        for _ in range(calls):
            model(rows)
        return torch.cuda.max_memory_allocated() - before

    with ts.Tracker(model, "0", max_bytes=budget):
        peak(1)  # the solvers and cuBLAS allocate workspaces that they keep
    alone = peak(1)
    with ts.Tracker(model, nn.Softsign, max_bytes=budget) as tracker:
        found = peak(3)
    assert {one.n_samples for one in tracker.values()} == {3 * len(rows)}
    assert found - alone - tracker.nbytes <= 1.25 * budget
