"""The caller's autograd, autocast, dtype and precision settings do not reach our arithmetic."""

import contextlib
import subprocess
import sys

import pytest
import torch

import torchsketch as ts
from tests import streams
from tests.kinds import assert_same_state, results
from torchsketch.torchmetrics import EffectiveRank


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


MODES = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "default float16": lambda: default_dtype(torch.float16),
    "default float64": lambda: default_dtype(torch.float64),
    "inference": torch.inference_mode,
}


@pytest.mark.parametrize("mode", MODES)
def test_global_settings_change_no_bit_of_the_results(kind, mode):
    x, y = (view.float() for view in streams.correlated(203))

    def read(sketch):
        fit = ts.pls if "xy" in sketch.blocks else ts.pca
        return [*results(sketch), *([fit(sketch, 2)] if sketch.blocks else [])]

    plain = kind.fit(x, y)
    with MODES[mode]():
        sketch = kind.fit(x, y)
        found = read(sketch)
    assert_same_state(found, read(plain))
    assert_same_state(kind.feed(sketch, x, y), kind.feed(plain, x, y))


def test_what_is_made_under_inference_mode_works_in_a_loss():
    x, y = streams.correlated()
    with torch.inference_mode():
        sketch = ts.MomentSketch(8, exact_up_to=25).update(x, y)
        cca, probe, estimate = ts.cca(sketch, 2), ts.linear_probe(sketch), sketch.covariance("xx")
        maps = [
            cca.x,
            cca.predict_y,
            cca.x.to_linear(),
            cca.to(torch.float64).x,
            ts.from_state_dict(probe.state_dict()),
            ts.refine(probe, sketch, [(x, y)]),
            ts.pls_regression(sketch, 2),
            lambda rows: rows @ estimate,
            lambda rows: rows * sketch_mean,
        ]
        sketch_mean = sketch.mean()
    for function in maps:
        rows = x.clone().requires_grad_()
        function(rows).square().sum().backward()
        assert rows.grad.abs().sum() > 0


PRECISION_SCRIPT = """
import threading, torch, torchsketch as ts
from concurrent.futures import ThreadPoolExecutor
from tests.kinds import assert_same_state
from torchsketch.linalg._precision import full_precision

def fit():
    sketch = ts.MomentSketch(32, exact_up_to=200).update(x, y)
    return [sketch.state_dict(), ts.cca(sketch, 2).state_dict(), sketch.product("xx").to_dense()]

def settings():
    try:
        old = torch.get_float32_matmul_precision()
    except RuntimeError:
        old = "raises"
    new = [getattr(getattr(b, "matmul", 0), "fp32_precision", 0) for b in backends]
    return old, new, (x.T @ x).sum().item()

backends = torch.backends.cuda, torch.backends.mkldnn
x, y = torch.randn(900, 256), torch.randn(900, 128)
expected = fit()
changes = [f"torch.set_float32_matmul_precision('{p}')" for p in ("high", "medium", "highest")]
if hasattr(torch.backends, "fp32_precision"):
    changes += [
        "torch.set_float32_matmul_precision('medium'); backends[0].matmul.allow_tf32 = True",
        "torch.backends.mkldnn.matmul.fp32_precision = 'bf16'",
        "torch.backends.cuda.matmul.fp32_precision = 'tf32'",
    ]
for change in changes:
    exec(change)
    before = settings()
    assert_same_state(fit(), expected)
    with full_precision(x.device):
        assert settings()[0] == "highest" and not backends[0].matmul.allow_tf32, change
    assert settings() == before, change

    # Another thread starts a step first, and ends it while ours is under way.
    started, may_end = threading.Event(), threading.Event()
    def step():
        with full_precision(x.device):
            started.set()
            may_end.wait(60)
    (other := threading.Thread(target=step)).start()
    started.wait(60)
    with full_precision(x.device):
        may_end.set()
        other.join()
        assert settings()[0] == "highest" and not backends[0].matmul.allow_tf32, change
    assert settings() == before, change

    with ThreadPoolExecutor(2) as pool:
        for found in [pool.submit(fit) for _ in range(2)]:
            assert_same_state(found.result(), expected)
    assert settings() == before, change
"""


def test_lowered_matmul_precision_is_undone_and_restored_in_one_thread_or_two():
    # In a process of its own, since these switches cannot be reset.
    subprocess.run([sys.executable, "-c", PRECISION_SCRIPT], check=True)


@pytest.mark.parametrize("exact_up_to", [0, 2048])
def test_dynamo_traces_no_update_or_read(exact_up_to):
    graphs, layer = [], torch.nn.Linear(30, 30)
    sketch, plain = (ts.MomentSketch(8, exact_up_to=exact_up_to, tail=True) for _ in range(2))
    metric, layers = EffectiveRank(sketch), ts.LayerSketch()

    def step(x):
        features = layer(x)
        sketch.update(features, x)
        metric.update(features)
        layers.update({"features": features})
        return features, ts.pca(sketch, 2), ts.metrics.total_variance(sketch), sketch.n_samples

    torch.compiler.reset()
    compiled = torch.compile(step, backend=lambda graph, _: graphs.append(graph) or graph)
    for x in torch.randn(12, 100, 30):
        features, head, *_ = compiled(x)
        plain.update(features, x)
    assert len(graphs) == 1  # that of the layer
    assert_same_state(head, ts.pca(plain, 2))
    assert metric.compute() == pytest.approx(layers.effective_rank().item(), rel=0.05)
