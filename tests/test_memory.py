"""What cannot fit is refused with the bytes it needs, and what should fit does."""

import subprocess
import sys

import pytest
import torch

import torchsketch as ts
from tests import streams
from tests.allocations import LargestAllocation
from tests.kinds import BY_NAME

WIDE = 200_000
linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc or sets RLIMIT_AS")


@pytest.fixture(autouse=True)
def _limit(monkeypatch):
    monkeypatch.setenv("TORCHSKETCH_MAX_BYTES", "8e9")


@pytest.mark.parametrize("sketch", [ts.ExactProduct(), ts.MomentSketch(None)])
def test_an_exact_block_that_is_too_wide_is_refused(sketch):
    with pytest.raises(MemoryError, match=r"160,000,000,000 bytes.*size.*TORCHSKETCH_MAX_BYTES"):
        sketch.update(torch.ones(2, WIDE))
    assert sketch.update(torch.ones(2, 3)).n_samples == 2


def test_a_trend_that_is_too_wide_is_refused():
    with pytest.raises(MemoryError, match=r"detrend=True.*sketch=MomentSketch\(\)"):
        ts.MomentSketch(1, detrend=True).update(torch.ones(1, 1).expand(1, 2 * 10**7))


def test_to_dense_refuses_a_matrix_that_is_too_wide():
    estimate = ts.FrequentDirections(2).update(torch.randn(3, WIDE)).covariance()
    with pytest.raises(MemoryError, match=r"160,000,000,000 bytes.*svd"):
        estimate.to_dense()


@pytest.mark.parametrize(
    "name", ["moment", "fd", "cod", "joint", "sparse-cod", "sampling", "count"]
)
def test_an_absurd_size_is_refused(name):
    with pytest.raises(MemoryError, match=r"size 1,000,000,000,000.*smaller size"):
        BY_NAME[name].fit(*streams.correlated(3), size=10**12)


def test_a_queue_that_cannot_fit_is_refused_at_the_first_dense_batch(kind):
    sketch, (x, y) = kind.make(buffer_rows=10**9), streams.correlated(3)
    with pytest.raises(MemoryError, match=r"needs [\d,]+ bytes.*smaller buffer_rows"):
        kind.update(sketch, *(x, y)[: kind.views])
    assert sketch.n_samples == 0


def test_a_queue_may_take_all_of_the_memory(monkeypatch):
    monkeypatch.delenv("TORCHSKETCH_MAX_BYTES")
    monkeypatch.setattr("torchsketch._memory._host_memory", lambda: 4e9)
    x = torch.randn(5, 10)
    sketch = ts.MomentSketch(buffer_rows=10**8).update(x)
    torch.testing.assert_close(sketch.covariance().to_dense(), x.T.cov())
    with pytest.raises(MemoryError, match="limit of 4,000,000,000 bytes"):
        ts.MomentSketch(buffer_rows=10**8 + 1).update(x)


def test_a_huge_buffer_rows_is_allowed_where_that_queue_never_fills():
    x, layer, huge = torch.randn(5, 10), torch.nn.Identity(), ts.MomentSketch(buffer_rows=10**9)
    with ts.Tracker(layer, "", sketch=huge) as tracker:  # which has a budget of its own
        layer(x)
    loaded = ts.from_state_dict(tracker[""].state_dict())
    for sketch in (tracker[""], loaded, huge.clone().update(x.to_sparse())):
        torch.testing.assert_close(sketch.covariance().to_dense(), x.T.cov())
    with pytest.raises(MemoryError, match="buffer_rows"):
        loaded.update(x)


def test_a_state_that_claims_absurd_shapes_is_refused(kind):
    state = kind.fit(*streams.correlated(3)).state_dict()
    state["stream"]["widths"][0] = 10**12
    with pytest.raises(MemoryError, match="bytes"):
        ts.from_state_dict(state)


def test_saved_tensors_that_claim_absurd_shapes_are_refused():
    sketch = ts.ExactProduct().update(torch.randn(3, 5))
    state, head = sketch.state_dict(), ts.pca(sketch, 1).state_dict()
    state["stream"]["waiting"]["views"][0] = head["x"]["weight"] = torch.ones(1).expand(10**12, 5)
    for absurd in (state, head):
        with pytest.raises(MemoryError, match="20,000,000,000,000 bytes"):
            ts.from_state_dict(absurd)


def test_the_limit_can_be_moved(monkeypatch):
    x = torch.randn(3, 1000)
    monkeypatch.setenv("TORCHSKETCH_MAX_BYTES", "7999999")
    with pytest.raises(MemoryError, match="limit of 7,999,999"):
        ts.ExactProduct().update(x)
    monkeypatch.setenv("TORCHSKETCH_MAX_BYTES", "8e6")
    assert ts.ExactProduct().update(x).n_samples == 3
    monkeypatch.setenv("TORCHSKETCH_MAX_BYTES", "plenty")
    with pytest.raises(ValueError, match="number of bytes"):
        ts.ExactProduct().update(x)


def test_no_head_or_metric_forms_width_by_width():
    x, y = (view.float() for view in streams.correlated(100, (3000, 2500)))
    with LargestAllocation() as largest:
        sketch = ts.MomentSketch(8).update(x, y)
        for head in (ts.pca(sketch, 2), ts.pls(sketch, 2), ts.cca(sketch, 2)):
            ts.refine(head, sketch, [(x, y)], passes=2)
        others = {"top_eigenvalues", "frechet_distance", "subspace_overlap", "lidar"}
        for name in set(ts.metrics.__all__) - others:
            getattr(ts.metrics, name)(sketch)
    assert largest.entries <= x.numel()


def run(script, monkeypatch):
    monkeypatch.delenv("TORCHSKETCH_MAX_BYTES")
    command = [sys.executable, "-c", "import torch, torchsketch as ts\n" + script]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


@linux
def test_the_default_limit_follows_a_memory_cap(monkeypatch):
    script = """
import resource
used = 4096 * int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
try:
    ts.ExactProduct().update(torch.ones(2, int((used + 2**30) ** 0.5 / 3)))
except MemoryError as error:
    print(error, f"half the cap: {(used + 2**30) // 2:,}")
"""
    message, half = run(script, monkeypatch).split("half the cap: ")
    assert f"limit of {half.strip()} bytes" in message


@linux
def test_cca_of_two_views_200_000_wide_fits_in_two_and_a_half_gib(monkeypatch):
    script = f"""
mix = torch.randn(2, 4, {WIDE})
def batch():
    shared = torch.randn(64, 4)
    return [torch.randn(64, {WIDE}).addmm_(shared, each) for each in mix]
sketch = ts.MomentSketch(32)
for _ in range(5):
    sketch.update(*batch())
sketch.update(*(view[:31] for view in batch()))
print(float(ts.cca(sketch, 4).score(*batch()).min()))
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
    correlation, peak_kib = map(float, run(script, monkeypatch).split())
    assert correlation > 0.99
    assert peak_kib < 2.5 * 2**20
