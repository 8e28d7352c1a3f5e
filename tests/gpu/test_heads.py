"""Heads, online heads and monitors on CUDA, against dense float64."""

import io
from functools import cache, partial

import pytest
import torch
from torch.nn.functional import cross_entropy, one_hot

import torchsketch as ts
from benchmarks.gpu import matmul_precision
from tests import reference, streams
from tests.gpu import CUDA
from tests.monitors import dense
from torchsketch.torchmetrics import EffectiveRank, LinearCKA

pytestmark = pytest.mark.cuda

FITTED, K, RIDGE = 12_000, 4, 1e-3


@pytest.fixture(autouse=True)
def _tf32_as_in_most_training():
    with matmul_precision("high"):
        yield


@cache
def data():
    """In float32 on the host. The views are wide enough for Lanczos."""
    torch.manual_seed(1)
    x, y = (view.float() for view in streams.correlated(16_000, (500, 420), 8, noise=6.0))
    signal = (x - x.mean(0)) @ torch.linalg.svd(reference.covariance(x, y)).U[:, :5].float()
    labels = one_hot((signal / signal.std(0) + 0.5 * torch.randn(16_000, 5)).argmax(1)).float()
    return {"x": x, "y": y, "labels": labels}


def fitted(*names):
    return [data()[name][:FITTED] for name in names]


def held(*names):
    return [data()[name][FITTED:].to(CUDA) for name in names]


def batches(*names):
    return list(zip(*(view.to(CUDA).split(500) for view in fitted(*names)), strict=True))


def fed(sketch, *names):
    for batch in batches(*names):
        sketch.update(*batch)
    return sketch


def assert_near(found, truth, tolerance):
    assert found.device == CUDA
    assert (found.cpu().double() - truth).norm() <= tolerance * truth.norm()


def ridge_weights(x, y):
    own = reference.covariance(x, x)
    return torch.linalg.solve(own + RIDGE * own.diag().diag(), reference.covariance(x, y)).T


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_exact_heads_match_their_references(dtype, tolerance):
    (x, y), sketch = fitted("x", "y"), fed(ts.MomentSketch(dtype=dtype), "x", "y")
    own, cross = reference.covariance(x, x), reference.covariance(x, y)
    correlations, x_weights, _ = reference.cca(x, y, K, RIDGE)
    cca = ts.cca(sketch, K, ridge=RIDGE)
    assert_near(cca.correlations, correlations, tolerance)
    reference.same_up_to_sign(cca.x.weight.cpu(), x_weights, 10 * tolerance)
    for head, matrix in ((ts.pca(sketch, K), own), (ts.pls(sketch, K), cross)):
        directions = torch.linalg.svd(matrix).U[:, :K].T
        reference.same_up_to_sign(head.x.weight.cpu(), directions, 10 * tolerance)
    assert_near(ts.linear_probe(sketch, ridge=RIDGE).weight, ridge_weights(x, y), tolerance)
    inverse = torch.linalg.inv(own + RIDGE * own.diag().diag())
    with matmul_precision("highest"):  # applying a head follows the caller's setting
        solved = ts.gaussian(sketch, ridge=RIDGE).solve(x[:9].to(CUDA, dtype))
    assert_near(solved, x[:9].double() @ inverse, tolerance)
    joined = ts.MomentSketch(dtype=dtype).update(torch.cat([x, y], 1).to(CUDA))
    views = ts.multiview_cca(joined, K, widths=(500, 420), ridge=RIDGE)
    assert_near(views.correlations, correlations, tolerance)


@pytest.mark.filterwarnings("ignore::torchsketch.SketchWarning")
@pytest.mark.parametrize("size", [None, 32])
def test_heads_agree_with_the_cpu_in_float64_and_load_there(size):
    sketch = fed(ts.MomentSketch(size, exact_up_to=100), "x", "labels")
    # Saving takes the pending step, which the CPU would cut into shorter ones.
    host = ts.from_state_dict(sketch.state_dict()).to("cpu", torch.float64)
    x, labels = held("x", "labels")
    fits = [
        ts.lda,
        partial(ts.pls_regression, k=K),
        partial(ts.linear_probe, ridge="auto"),
        partial(ts.linear_probe, ridge=[0.01, 1e3], validation=[(x, labels)]),
    ]
    for fit in fits:
        torch.save(fit(sketch).state_dict(), file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()), "cpu", weights_only=True)
        found, truth = ts.from_state_dict(state)(x.cpu()), fit(host)(x.cpu().double())
        assert (found - truth).norm() <= 1e-4 * truth.norm()


def test_cross_validation_scores_each_fold():
    x, y = fitted("x", "y")
    folds = [
        ts.MomentSketch().update(a.to(CUDA), b.to(CUDA))
        for a, b in zip(x.chunk(2), y.chunk(2), strict=True)
    ]
    scores = ts.cross_validate(partial(ts.linear_probe, ridge=RIDGE), folds)
    head = ts.linear_probe(folds[1], ridge=RIDGE).to("cpu")
    assert float(scores[0]) == pytest.approx(
        float(head.score(x.chunk(2)[0], y.chunk(2)[0])), abs=1e-4
    )


@pytest.mark.filterwarnings("ignore::torchsketch.SketchWarning")
def test_refinement_takes_a_sketched_head_to_the_exact_one():
    sketch = fed(ts.MomentSketch(32, exact_up_to=0), "x", "y")
    head = ts.refine(ts.cca(sketch, K, ridge=RIDGE), sketch, batches("x", "y"), passes=8)
    assert_near(head.correlations, reference.cca(*fitted("x", "y"), K, RIDGE)[0], 1e-3)


@pytest.mark.parametrize("detrend", [False, True])
def test_online_cca_is_near_exact_cca_on_held_out_rows(detrend):
    head = fed(ts.OnlineCCA(K, size=32, exact_up_to=0, detrend=detrend), "x", "y").head()
    _, *weights = reference.cca(*fitted("x", "y"), K, RIDGE)
    scores = [w @ view.cpu().double().T for w, view in zip(weights, held("x", "y"), strict=True)]
    best = torch.corrcoef(torch.cat(scores)).diagonal(K).mean()
    assert head.score(*held("x", "y")).mean().item() >= best - 0.005


def test_the_online_probe_is_near_ridge_regression_on_held_out_rows():
    head = fed(ts.OnlineProbe(size=32, exact_up_to=0), "x", "labels").head()
    (x, y), (new_x, new_y) = fitted("x", "labels"), held("x", "labels")
    best = (new_x.cpu() - x.mean(0)).double() @ ridge_weights(x, y).T + y.mean(0)
    assert (head(new_x) - new_y).square().mean().item() <= 1.02 * (
        best - new_y.cpu()
    ).square().mean()


def test_the_logistic_probe_is_near_a_converged_fit_on_held_out_rows():
    head = fed(ts.OnlineProbe(loss="cross_entropy", size=32), "x", "labels").head()
    x, y = (view.to(CUDA).double() for view in fitted("x", "labels"))
    new_x, new_y = (view.double() for view in held("x", "labels"))
    mean, scale = x.mean(0), x.std(0)
    model = torch.nn.Linear(500, 5, device=CUDA, dtype=torch.float64)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        (value := cross_entropy(model((x - mean) / scale), y)).backward()
        return value

    optimizer.step(loss)
    assert cross_entropy(head(new_x), new_y) <= 1.02 * cross_entropy(
        model((new_x - mean) / scale), new_y
    )


@pytest.mark.parametrize(
    ("size", "rank_error", "cka_error"), [(None, 1e-4, 1e-4), (64, 0.08, 0.02)]
)
def test_monitors_have_their_documented_accuracy(size, rank_error, cka_error):
    x, y = fitted("x", "y")
    sketch = fed(ts.MomentSketch(size, exact_up_to=0, tail=True), "x", "y")
    values = torch.linalg.eigvalsh(reference.covariance(x, x)).flip(0)
    assert_near(ts.metrics.top_eigenvalues(sketch, K), values[:K], rank_error)
    for metric, truth in [
        (ts.metrics.effective_rank, dense.rankme(dense.centred(x))),
        (ts.metrics.rankme, dense.rankme(x)),
        (ts.metrics.stable_rank, float(values.sum() / values[0])),
    ]:
        assert metric(sketch) == pytest.approx(truth, rel=rank_error)
    assert ts.metrics.linear_cka(sketch) == pytest.approx(dense.cka(x, y), abs=cka_error)


def test_monitors_of_exact_blocks_match_their_definitions():
    x, y = (view[:2000, :300] for view in fitted("x", "y"))
    sketch = ts.MomentSketch().update(x.to(CUDA), y.to(CUDA))
    assert ts.metrics.linear_cka(sketch, True) == pytest.approx(dense.debiased_cka(x, y), abs=1e-5)
    found, _ = dense.with_range(ts.metrics.svcca, sketch, variance=0.2)
    assert found == pytest.approx(dense.svcca(x, y, 0.2), abs=1e-4)
    assert ts.metrics.lidar(sketch) == pytest.approx(ts.metrics.lidar(sketch.clone().to("cpu")))
    a, b = reference.covariance(x, x), reference.covariance(y, y)
    truth = (x.mean(0) - y.mean(0)).square().sum() + (a + b).trace()
    truth -= 2 * torch.linalg.eigvals(a @ b).real.sqrt().sum()
    found = ts.metrics.frechet_distance(sketch, ts.MomentSketch().update(y.to(CUDA)))
    assert found == pytest.approx(float(truth), rel=1e-4)


def test_layer_similarity_and_the_torchmetrics_classes_work_on_a_gpu():
    (x, y), layers = fitted("x", "y"), ts.LayerSketch()
    rank, cka = EffectiveRank().to(CUDA), LinearCKA().to(CUDA)
    for a, b in batches("x", "y"):
        layers.update({"x": a, "y": b})
        rank.update(a)
        cka.update(a, b)
    assert layers.cka()[0, 1].item() == pytest.approx(dense.cka(x, y), abs=0.02)
    assert cka.compute().item() == pytest.approx(dense.cka(x, y), abs=1e-4)
    assert rank.compute().item() == pytest.approx(dense.rankme(dense.centred(x)), rel=1e-4)
