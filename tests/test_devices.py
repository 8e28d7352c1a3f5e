"""Device handling, checked without a GPU. Tests that take ``device`` use one if it exists."""

from functools import partial

import pytest
import torch

import torchsketch as ts
from tests import kinds, reference, streams
from tests.kinds import KINDS, assert_describes, assert_same_state
from tests.simulated_device import DEVICE, SimulatedDevice
from torchsketch._errors import WarnOnce
from torchsketch.lightning._scores import HeldOutScores
from torchsketch.linalg import _precision
from torchsketch.linalg._sparse import SparseMatrix
from torchsketch.torchmetrics import EffectiveRank

DENSE = pytest.mark.parametrize("kind", [kind for kind in KINDS if not kind.sparse], ids=str)


def every_result(sketch, x, y):
    """Tensors from each read, head and metric that the sketch supports."""
    if not sketch.blocks:
        return [
            sketch.mean(),
            sketch.variance(),
            sketch.mean("y"),
            sketch.variance("y"),
            *kinds.results(sketch),
        ]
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
@pytest.mark.thinned(2)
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


def features(name, n):
    """Two float32 views of ``n`` rows."""
    factors = torch.randn(n, 60) / torch.arange(1, 61) ** (1.0 if name == "steep" else 0.5)
    if name == "low rank":
        factors[:, 5:] = 0
    x, y = (factors @ torch.randn(60, width) + 3 for width in (100, 90))
    return x, torch.eye(4)[x[:, :4].argmax(1)] if name == "narrow y" else y


def cost_of(device, action):
    names = ("waits", "moved", "launches", "host_solves")
    before = [getattr(device, name) for name in names]
    action()
    return {name: getattr(device, name) - old for name, old in zip(names, before, strict=True)}


BUILDS = {
    "sketched": partial(ts.MomentSketch, 32, exact_up_to=0),
    "mixed, with a tail": partial(ts.MomentSketch, 32, exact_up_to=95, tail=True),
    "exact": ts.MomentSketch,
    "joint": partial(ts.JointDirections, 32),
}
# Each two of the three meet. Masked rows also forget.
SETTLED = [
    (name, (i + j) % 2 == 1, build)
    for i, name in enumerate(["full rank", "steep", "low rank", "narrow y"])
    for j, build in enumerate(BUILDS)
]


@pytest.mark.parametrize(("name", "masked", "build"), SETTLED)
def test_a_batch_is_a_copy_and_a_settled_step_waits_a_few_times(name, masked, build):
    sizes = [4096] * 3 + [256] * 36 + [70, 30]
    x, y = features(name, sum(sizes))
    mask = torch.rand(len(x)) < 0.9 if masked else torch.ones(len(x), dtype=torch.bool)
    x[~mask] = torch.nan
    sketch, costs = BUILDS[build](half_life=1e5 if masked else None, nonfinite="skip"), []
    with SimulatedDevice() as device:
        for batch in zip(*(t.to(DEVICE).split(sizes) for t in (x, y, mask)), strict=True):
            weight = batch[2] if masked else None
            costs.append(cost_of(device, partial(sketch.update, *batch[:2], weight=weight)))
        sketch.to("cpu")
    costs = costs[3:]
    copies = {"waits": 0, "moved": 0, "launches": 2 + masked, "host_solves": 0}
    assert sum(cost == copies for cost in costs) >= 0.8 * len(costs)
    assert sum(cost["waits"] for cost in costs) <= len(costs) / 3
    assert not any(cost["host_solves"] for cost in costs)

    weights = reference.aged(torch.ones(int(mask.sum())).double(), sketch.half_life)
    for block in sketch.blocks:
        views = ({"x": x, "y": y}[view][mask] for view in block)
        estimate, truth = sketch.covariance(block), reference.covariance(*views, weights)
        error = reference.norm(estimate.to_dense() - truth)
        assert error <= estimate.error_bound + 1e-5 * reference.norm(truth)


@DENSE
@pytest.mark.parametrize("fault", ["nan", "huge", "negative weight", "nan weight"])
@pytest.mark.thinned(4)
def test_bad_rows_are_refused_at_once_by_default(kind, fault):
    x, y, weight = (*features("full rank", 1200), torch.ones(1200))
    target, value = {"nan": (x, torch.nan), "huge": (x, 1e18)}.get(fault, (weight, torch.nan))
    target[1000] = -1 if fault == "negative weight" else value
    with SimulatedDevice():
        x, y, weight = (tensor.to(DEVICE) for tensor in (x, y, weight))
        sketch = kind.fit(x, y, weight, [slice(300), slice(300, 900)])
        before = sketch.clone().to("cpu")
        with pytest.raises(ValueError, match=r"row 100|overflow"):
            kind.feed(sketch, x, y, weight, [slice(900, None)])
        kind.feed(sketch, x, y, 0 * weight[:300], [slice(300)])
        assert_same_state(sketch.to("cpu"), before)


@pytest.mark.parametrize(
    ("build", "waits"),
    [
        (partial(ts.MomentSketch, 16), 1),
        # An eigenproblem for each shape of block, and one read of all their values:
        (partial(ts.MomentSketch, 16, certify=False), 4),
        # An online head also reads its preconditioner's traces.
        (partial(ts.OnlineProbe, size=16), 3),
        (partial(ts.OnlineCCA, 2, size=16), 5),
    ],
    ids=["moments", "uncertified", "probe", "cca"],
)
def test_a_settled_step_waits_a_fixed_number_of_times_beyond_its_check(build, waits):
    sketch = build(exact_up_to=0, buffer_rows=1024)
    with SimulatedDevice() as device:
        views = (view.to(DEVICE).split(1024) for view in features("full rank", 6144))
        costs = [cost_of(device, partial(sketch.update, *b)) for b in zip(*views, strict=True)]
    assert costs[0]["waits"] <= 16 * waits
    settled = 1 if sketch.blocks else 4  # a learner's steps are short while its stream is young
    assert all(1 <= cost["waits"] <= 1 + waits for cost in costs[settled:])


def test_blocks_of_one_shape_share_their_launches():
    x, y = features("full rank", 2048)

    def launches(*views, **settings):
        sketch = ts.MomentSketch(16, exact_up_to=0, buffer_rows=512, **settings)
        with SimulatedDevice() as device:
            batches = zip(*(view.to(DEVICE).split(512) for view in views), strict=True)
            return [cost_of(device, partial(sketch.update, *b)) for b in batches][-1]["launches"]

    assert launches(x[:, :90], y, blocks=("xx", "yy")) <= 1.1 * launches(y)


@DENSE
def test_weights_and_forgetting_on_a_device_with_no_float64(kind, monkeypatch):
    inputs = (*features("full rank", 900), torch.rand(900))
    batches = [slice(start, start + 150) for start in range(0, 900, 150)]
    expected = kind.fit(*inputs, batches, half_life=300.0)
    monkeypatch.setattr(_precision, "_NO_FLOAT64", (DEVICE.type,))
    with SimulatedDevice() as device:
        device.has_float64 = False
        sketch = kind.fit(*(one.to(DEVICE) for one in inputs), batches, half_life=300.0)
        kinds.results(sketch)
        sketch.to("cpu")
    torch.testing.assert_close(sketch.variance(), expected.variance())
    if kind.certified:
        ours, theirs = sketch.covariance(), expected.covariance()
        gap = reference.norm(ours.to_dense() - theirs.to_dense())
        assert gap <= ours.error_bound + theirs.error_bound + 1e-4


def test_a_missing_kernel_names_the_version_and_loses_nothing():
    x, _ = features("full rank", 600)
    with SimulatedDevice() as device:
        sketch = ts.FrequentDirections(8, buffer_rows=300).update(x[:300].to(DEVICE))
        device.lacks = (torch.ops.aten.linalg_cholesky_ex,)
        with pytest.raises(NotImplementedError, match=r"torch 2\.13 or later.*device='cpu'"):
            sketch.update(x[300:].to(DEVICE))
    assert sketch.n_samples == 300


def test_scoring_a_batch_stays_on_the_device():
    x, y = features("narrow y", 600)
    sketch = ts.MomentSketch().update(x[:300], y[:300])
    heads = {"cca": ts.cca(sketch, 2), "probe": ts.linear_probe(sketch)}
    rows = {"x": x[300:], "y": y[300:], "weight": torch.rand(300) < 0.8}
    with SimulatedDevice() as device:
        moved_heads = {name: head.to(DEVICE) for name, head in heads.items()}
        scores = HeldOutScores(moved_heads, sketch, {}, WarnOnce("scores"), one_hot=False)
        moved = {name: part.to(DEVICE) for name, part in rows.items()}
        cost = cost_of(device, partial(scores.update, moved, None))
        scores.all_reduce(1)
    assert cost["waits"] == cost["moved"] == 0
    expected = heads["cca"].score(**rows).mean().item()
    assert scores.scalars()["cca_correlation"].value == pytest.approx(expected)


def test_metrics_classes_validation_and_copies_run_on_another_device():
    x, y = features("narrow y", 600)

    def results(x, y):
        sketch, metric = ts.MomentSketch(detrend=True).update(x, y), EffectiveRank().to(x.device)
        metric.update(x)
        probe = ts.linear_probe(sketch, ridge=[0.1, 1.0], validation=[(x, y)])
        found = metric.compute(), ts.lda(sketch)(x), probe(x), ts.cca(sketch, 1).correlations
        return [torch.empty(one.shape).copy_(one) for one in found]

    with SimulatedDevice():
        found = results(x.to(DEVICE), y.to(DEVICE))
    torch.testing.assert_close(found, results(x, y), rtol=1e-3, atol=1e-3)
