"""Sketches on CUDA, whose matmuls and solvers round in their own ways, against dense float64."""

import contextlib
import io
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist

import torchsketch as ts
from benchmarks.gpu import matmul_precision
from tests import reference, streams
from tests.gpu import CUDA
from tests.kinds import BY_NAME, SIZE, assert_describes, assert_same_state, results, tensors_in
from torchsketch.stream import _collectives

pytestmark = pytest.mark.cuda

PASS = [slice(start, start + 50) for start in range(0, 300, 50)]


def on_gpu(views, dtype=torch.float32):
    return [view.to(CUDA, dtype) for view in views]


@pytest.mark.parametrize("name", streams.STREAMS)
def test_every_kind_is_within_its_certificate_on_hard_streams(block_kind, name):
    x, y = on_gpu(streams.STREAMS[name]())
    sketch = block_kind.fit(x, y, None, streams.random_batches(len(x), 90), buffer_rows=64)
    assert sketch.device == CUDA
    assert_describes(sketch, x, y)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["correlated", "noise", "huge row last", "unshared strength"])
def test_the_full_shrink_is_the_papers_algorithm(name, dtype):
    x, y = (view.to(dtype).double() for view in streams.STREAMS[name]())
    truth, total = reference.cooccurring_directions(x, y, SIZE)
    sketch = BY_NAME["cod"].fit(*on_gpu((x, y), dtype), shrink="full", center=False)
    rounding = (1e-5 if dtype == torch.float32 else 1e-12) * float(x.norm() * y.norm())
    assert reference.norm(reference.dense(sketch.product()) - truth) <= rounding
    assert sketch.product().error_bound == pytest.approx(total, abs=rounding)


def wide_views(name, n, widths):
    """Float32 views that are made on the GPU, in which cuBLAS takes long sums."""
    randn = partial(torch.randn, device=CUDA)
    rank = {"low rank": 20, "nearly low rank": 20}.get(name, 400)
    power = {"steep": 2.0, "flat": 0.0}.get(name, 0.5)
    factors = randn(n, rank) / torch.arange(1, rank + 1, device=CUDA) ** power
    if name == "late direction":
        factors[: n // 2, :3] = 0
    noise = {"low rank": 0.0, "nearly low rank": 1e-3, "steep": 0.0}.get(name, 0.5)
    views = [factors @ randn(rank, width) + noise * randn(n, width) + 3 for width in widths]
    if name == "outliers":  # as a transformer has, in a few features and in a few tokens
        for view in views:
            view[:, :4] *= 100
            view[::500] *= 30
    return views


def spectral_norm(matrix):
    return float(torch.linalg.eigvalsh(matrix @ matrix.T)[-1].sqrt())


WIDE = ["plain", "steep", "flat", "low rank", "nearly low rank", "late direction", "outliers"]


@pytest.mark.parametrize("size", [None, 64])
@pytest.mark.parametrize("name", WIDE)
def test_long_steps_on_wide_rows_keep_the_certificate_the_theorem_and_the_rounding(name, size):
    views = dict(zip("xy", wide_views(name, 10_000, (1500, 9000)), strict=True))
    sketch = ts.MomentSketch(size, exact_up_to=0, blocks=("xx", "xy"), buffer_rows=2048)
    for batch in zip(*(view.split(1000) for view in views.values()), strict=True):
        sketch.update(*batch)
    centred = {view: rows.double() - rows.double().mean(0) for view, rows in views.items()}
    for block in sketch.blocks:
        (x, y), estimate = (centred[view] for view in block), sketch.covariance(block)
        scale = float(x.norm() * y.norm()) / (len(x) - 1)
        error = spectral_norm(estimate.to_dense() - x.T @ y / (len(x) - 1))
        assert error <= estimate.error_bound + 1e-5 * scale
        assert estimate.error_bound <= (2 * scale / size if size else 0)


@pytest.mark.parametrize("kind", ["exact-xy", "cod", "joint"])
@pytest.mark.parametrize(("n", "limit"), [(10_000, 1e-5), (1_000_000, 1e-3)])
def test_rounding_is_within_the_documented_limits(kind, n, limit):
    x, y = on_gpu(streams.correlated(n, (20, 18), 2, noise=0.0, offset=5.0))
    estimate = BY_NAME[kind].fit(x, y).covariance()
    error = reference.norm(reference.dense(estimate) - reference.covariance(x, y))
    scale = float(x.double().var(0).sum() * y.double().var(0).sum()) ** 0.5
    assert error <= estimate.error_bound + limit * scale


@contextlib.contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@contextlib.contextmanager
def side_stream():
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        yield
    torch.cuda.synchronize()


MODES = {
    "TF32": partial(matmul_precision, "high"),
    "bfloat16 autocast": partial(torch.autocast, "cuda", torch.bfloat16),
    "float16 autocast": partial(torch.autocast, "cuda", torch.float16),
    "inference": torch.inference_mode,
    "deterministic": deterministic,
    "side stream": side_stream,
}


@pytest.mark.parametrize("mode", MODES)
def test_the_callers_settings_change_no_bit(kind, mode):
    x, y = on_gpu(streams.correlated(widths=(64, 48)))
    weight = torch.rand(300, device=CUDA)

    def run():
        sketch = kind.fit(x, y, weight, PASS, buffer_rows=128).merge(kind.fit(x, y))
        fit = ts.pls if "xy" in sketch.blocks else ts.pca
        return [*results(sketch), *([fit(sketch, 2)] if sketch.blocks else [])]

    expected = run()
    with MODES[mode]():
        found = run()
    assert_same_state(found, expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_rows_are_sketched_with_a_mask_and_forgetting(block_kind, dtype):
    x, y = on_gpu(streams.correlated(), dtype)
    mask = torch.rand(300) < 0.8
    padded = x.masked_fill(~mask.to(CUDA)[:, None], torch.nan)
    sketch = block_kind.fit(padded, y, mask.to(CUDA), PASS, half_life=100.0, nonfinite="skip")
    weights = reference.aged(torch.ones(int(mask.sum())).double(), 100.0)
    assert sketch.dtype == torch.float32
    assert_describes(sketch, x[mask], y[mask], weights)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc], ids=str)
@pytest.mark.parametrize("kind", ["sparse-fd", "sparse-cod", "sparse-joint", "moment-sparse"])
def test_sparse_rows_in_each_layout_are_compressed_within_the_certificate(kind, layout):
    kind = BY_NAME[kind]
    x, y = on_gpu(streams.thinned(view, 0.03) for view in streams.correlated(1500, (400, 300)))
    sketch = kind.make()
    for batch in zip(*(view.split(250) for view in (x, y)[: kind.views]), strict=True):
        sketch.update(*(view.to_sparse(layout=layout) for view in batch))
    assert sketch.product().failure_probability > 0
    assert_describes(sketch, x, y)


def test_a_state_from_the_gpu_goes_on_there_to_the_bit_and_on_the_cpu(kind):
    x, y = on_gpu(streams.correlated())
    sketch, file = kind.fit(x[:200], y[:200]), io.BytesIO()
    torch.save(sketch.state_dict(), file)
    here, there = (
        ts.from_state_dict(torch.load(io.BytesIO(file.getvalue()), place, weights_only=True))
        for place in (None, "cpu")
    )
    assert all(one.is_cpu for one in tensors_in(there.state_dict()))
    assert_same_state(there.clone().to(CUDA), sketch)
    for one in (sketch, here, there):
        kind.feed(one, x[200:], y[200:])
    assert_same_state(here, sketch)
    assert there.device.type == "cpu"
    assert_describes(there, x, y)


def test_rows_and_sketches_from_the_host_join_one_on_the_gpu(kind):
    x, y = (view.float() for view in streams.correlated())
    sketch = kind.fit(x[:150], y[:150], device="cuda").merge(kind.fit(x[150:], y[150:]))
    assert sketch.device == CUDA
    assert_describes(sketch, x, y)


@contextlib.contextmanager
def counted_waits():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        caught.clear()  # of the notice that this mode is a prototype
        try:
            yield caught
        finally:
            torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize(("size", "waits"), [(None, 1), (32, 2)])
def test_a_settled_step_waits_for_its_check_and_its_verdict_only(size, waits):
    x, y = wide_views("plain", 5 * 1024, (300, 300))
    sketch = ts.MomentSketch(size, exact_up_to=0, nonfinite="skip", buffer_rows=1024)
    sketch.update(x[1024:], y[1024:])
    with counted_waits() as caught:
        for batch in zip(x[:1024].split(128), y[:1024].split(128), strict=True):
            sketch.update(*batch)
    assert len(caught) == waits


@pytest.fixture(scope="module")
def _nccl():
    dist.init_process_group("nccl", store=dist.HashStore(), rank=0, world_size=1, device_id=CUDA)
    yield
    dist.destroy_process_group()


@pytest.mark.usefixtures("_nccl")
def test_a_state_passes_through_nccl_unchanged(kind):
    sketch = kind.fit(*on_gpu(streams.correlated()))
    # With one rank `all_reduce` is a copy, so the collective under it is called too.
    for merged in (_collectives.tree_merge(sketch, None, None), ts.all_reduce(sketch)):
        assert merged.device == CUDA
        assert_same_state(results(merged), results(sketch._drain()))
    assert _collectives.gather({"rows": 3}, None) == [{"rows": 3}]
