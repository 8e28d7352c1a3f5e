"""Device handling, checked without a GPU. Tests that take ``device`` use one if it exists."""

import pytest
import torch

import torchsketch as ts
from tests import streams
from tests.kinds import KINDS, SIZE, assert_describes
from tests.simulated_device import DEVICE, SimulatedDevice
from torchsketch.linalg._sparse import SparseMatrix

DENSE = pytest.mark.parametrize("kind", [kind for kind in KINDS if not kind.sparse], ids=str)


def every_result(sketch, x, y):
    """Tensors from each read, head and metric that the sketch supports."""
    results = [sketch.mean(), sketch.variance(), *sketch.product().svd(1)]
    heads = []
    if "xx" in sketch.blocks:
        heads.append(ts.pca(sketch, 2))
        results.append(ts.metrics.top_eigenvalues(sketch, 2))
        assert sketch.product().error_bound is None or ts.metrics.effective_rank(sketch) > 1
    if "xy" in sketch.blocks:
        heads.append(ts.pls(sketch, 2))
        results.append(heads[-1].score(x, y, x[:, 0].abs()))
    if "yy" in sketch.blocks:
        heads += [ts.cca(sketch, 2), ts.linear_probe(sketch)]
        results += [ts.pls_regression(sketch, 2)(x), heads[-2].predict_y(x)]
        assert 0 < ts.metrics.svcca(sketch) * ts.metrics.linear_cka(sketch) <= 1
    for head in heads:
        refined = ts.from_state_dict(ts.refine(head, sketch, [(x, y)], passes=2).state_dict())
        results.append(getattr(refined, "x", refined).to_linear().weight)
    return results


def lifecycle(kind, x, y, weight):
    sketch = kind.fit(x[:100], y[:100], weight[:100]).merge(kind.fit(x[100:203], y[100:203]))
    sketch = ts.from_state_dict(sketch.to(torch.float32).state_dict())
    return kind.feed(sketch, x[203:], y[203:])


@pytest.mark.parametrize("stream", [streams.correlated, streams.low_rank])
def test_no_tensor_is_made_on_the_default_device(kind, stream, device):
    x, y = (view.to(device) for view in stream())
    weight = torch.cat([torch.rand(100), torch.ones(200)]).to(device)
    with torch.device("meta"):  # whose tensors have no values, and do not mix with others
        sketch = lifecycle(kind, x, y, weight)
        results = [*every_result(sketch, x, y), ts.cur(x, 9, 4).to_dense()]
    assert {result.device.type for result in results} == {device.type}
    assert_describes(sketch, x, y, weight)


@DENSE
@pytest.mark.parametrize("stream", [streams.correlated, streams.low_rank])
def test_everything_runs_on_another_device(kind, stream):
    inputs = (*stream(), torch.rand(300) < 0.8)
    expected = every_result(lifecycle(kind, *inputs), *inputs[:2])
    with SimulatedDevice():
        x, y, mask = (tensor.to(DEVICE) for tensor in inputs)
        sketch = lifecycle(kind, x, y, mask)
        results = every_result(sketch, x, y)
        assert {result.device for result in results} == {sketch.device} == {DEVICE}
        results = [result.detach().cpu() for result in results]
        home = sketch.to("cpu")
    torch.testing.assert_close(results[:2], expected[:2])
    torch.testing.assert_close(results[3], expected[3])
    assert_describes(
        home, *(view[torch.cat([inputs[2][:100], torch.ones(200) > 0])] for view in inputs[:2])
    )


def test_sparse_sums_keep_their_order_on_another_device():
    dense = torch.randn(20, 30) * (torch.rand(20, 30) < 0.3)
    matrix = SparseMatrix.from_entries(dense.nonzero().T, dense[dense != 0], (20, 30))
    with SimulatedDevice():
        values = matrix.values.to(DEVICE)
        sums = matrix.row_sums(values).cpu(), matrix.column_sums(values).cpu()
    torch.testing.assert_close(sums, (dense.sum(1), dense.sum(0)))


@DENSE
@pytest.mark.parametrize("weighted", [False, True])
def test_host_reads_per_update(kind, weighted):
    x, y = (view.float() for view in streams.correlated(400, offset=0.0))
    mask = torch.arange(400) % 4 > 0
    x[~mask] *= torch.nan if weighted else 1
    sketch = kind.make(half_life=1000)
    with SimulatedDevice() as device:
        x, y, mask = x.to(DEVICE), y.to(DEVICE), mask.to(DEVICE)
        waits = []
        for start in range(0, 400, 4):
            before = device.waits
            kind.feed(sketch, x, y, mask if weighted else None, [slice(start, start + 4)])
            waits.append(device.waits - before)
    buffers = {"moment": 4, "moment-mixed": 1, "fd": 1, "cod": 2, "joint": 1}.get(kind.name, 0)
    shrinks = sketch.n_samples // SIZE if buffers else 0
    assert min(waits) == 1
    assert sum(count > 1 for count in waits) <= shrinks
    # A shrink reads each buffer's Gram matrix, and that of its kept rows if they have drifted.
    # The first two may have too low a rank for that path.
    assert max(waits[6:]) <= 1 + 2 * buffers
