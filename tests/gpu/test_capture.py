"""Hooks on CUDA, where autograd has its own thread and kernels run after their calls return."""

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchsketch as ts
from tests import reference
from tests.gpu import CUDA
from tests.tracking.by_hand import assert_tracks, hooked
from tests.tracking.models import batches, build, real

pytestmark = pytest.mark.cuda


def network():
    layers = nn.Linear(16, 24), nn.Tanh(), nn.Linear(24, 8), nn.ReLU(True), nn.Linear(8, 1)
    return nn.Sequential(*layers).to(CUDA)


def called(model, rows, reentrant):
    return model(rows) if reentrant is None else checkpoint(model, rows, use_reentrant=reentrant)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("reentrant", [None, False, True])
def test_a_recorded_gradient_times_the_input_is_the_weights_gradient(reentrant, scaled):
    model, sketch = network(), ts.MomentSketch(center=False)
    scaler = torch.amp.GradScaler("cuda", enabled=scaled)
    x, y = (ts.Layer("2", of=of, reduce="tokens") for of in ("gradient", "input"))
    with ts.Recorder(model, x=x, y=y) as recorder:
        for rows in torch.randn(3, 8, 4, 16, device=CUDA, requires_grad=True):
            scaler.scale(called(model, rows, reentrant).square().mean()).backward()
            sketch.update(**recorder.rows())
    expected = model[2].weight.grad / scaler.get_scale()
    torch.testing.assert_close(sketch.product().to_dense(), expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("reentrant", [None, False, True])
def test_tracked_gradients_step_on_autograds_thread_under_autocast(reentrant, dtype):
    model, scaler = network(), torch.amp.GradScaler("cuda", 256.0, enabled=dtype == torch.float16)
    model[3].inplace = False
    tracker = ts.Tracker(model, nn.Linear, of="gradient", sketch=ts.MomentSketch(buffer_rows=128))
    with hooked(model, "gradient") as seen, tracker:
        for rows in torch.randn(5, 100, 16, device=CUDA, requires_grad=True):
            with torch.autocast("cuda", dtype):
                loss = called(model, rows, reentrant).float().square().mean()
            scaler.scale(loss).backward()
    scale = scaler.get_scale()
    assert_tracks(tracker, {name: [one.double() / scale for one in seen[name]] for name in seen})


@pytest.mark.parametrize("reentrant", [None, False, True])
def test_tracked_pairs_give_the_weights_gradients_under_bfloat16_autocast(reentrant):
    model = network()
    with ts.Tracker(model, nn.Linear, of="input", y="gradient") as tracker:
        for rows in torch.randn(3, 25, 4, 16, device=CUDA, requires_grad=True):
            with torch.autocast("cuda", torch.bfloat16):
                loss = called(model, rows, reentrant).float().square().mean()
            loss.backward()
    for name, sketch in tracker.items():
        expected = model.get_submodule(name).weight.grad.T
        assert sketch.n_samples == 300
        assert (sketch.product().to_dense() - expected).norm() <= 2**-7 * expected.norm()


def test_a_gradient_that_overflowed_gives_no_rows():
    model = network()
    with ts.Tracker(model, "2", of="gradient") as tracker:
        for scale in (1.0, 2.0**40, 1.0):
            with torch.autocast("cuda", torch.float16):
                loss = model(torch.randn(10, 16, device=CUDA)).float().square().mean()
            torch.amp.GradScaler("cuda", scale).scale(loss).backward()
    assert tracker["2"].n_samples == 20


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", ["BertModel", "LlamaForCausalLM"])
def test_a_padded_transformer_is_tracked_in_bfloat16(name, mode):
    model = build(name, pad_token_id=0).to(CUDA, torch.bfloat16)
    data = [{key: one.to(CUDA) for key, one in batch.items()} for batch in batches(6)]
    exact, sketched = (
        ts.Tracker(model, nn.Linear, of="input", mask="attention_mask", sketch=sketch)
        for sketch in (None, ts.FrequentDirections(4, buffer_rows=64))
    )
    with mode(), hooked(model) as seen, exact, sketched:
        for batch in data:
            model(**batch)
    assert_tracks(exact, expected := real(seen, data))
    for layer, calls in expected.items():
        rows, estimate = torch.cat(calls), sketched[layer].covariance()
        truth = reference.covariance(rows, rows)
        error = reference.norm(reference.dense(estimate) - truth)
        assert error <= estimate.error_bound + 1e-5 * truth.trace()


class TwoStreams(nn.Module):
    """The left tower runs on a stream of its own, and is still at work while the right one runs."""

    def __init__(self):
        super().__init__()
        self.left, self.right, self.side = nn.Linear(16, 8), nn.Linear(16, 8), torch.cuda.Stream()

    def forward(self, rows):
        self.side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self.side):
            torch.cuda._sleep(50_000_000)
            left = self.left(rows)
        right = self.right(rows)
        torch.cuda.current_stream().wait_stream(self.side)
        return left + right


def test_a_step_waits_for_rows_from_another_stream():
    model = TwoStreams().to(CUDA)
    tracker = ts.Tracker(model, nn.Linear, max_bytes=8000)  # so that it steps within a call
    with torch.no_grad(), hooked(model, "output") as seen, tracker:
        for rows in torch.randn(6, 100, 16, device=CUDA):
            model(rows)
    assert_tracks(tracker, seen)


def test_the_capture_of_a_cuda_graph_gives_a_warning_and_no_rows():
    model, rows = network(), torch.randn(10, 16, device=CUDA)
    graph = torch.cuda.CUDAGraph()
    with torch.no_grad(), ts.Tracker(model, "2") as tracker:
        expected = model(rows)
        with pytest.warns(ts.SketchWarning, match="CUDA graph"), torch.cuda.graph(graph):
            found = model(rows)
        graph.replay()
    assert torch.equal(found, expected)
    assert tracker["2"].n_samples == 10


def test_two_compiled_calls_that_replay_cuda_graphs_are_an_error_until_the_step_is_marked():
    def record(*, marked):
        model = network()
        torch.compiler.reset()
        compiled = torch.compile(model, backend="cudagraphs")
        with (
            torch.no_grad(),
            ts.Recorder(model, x=ts.Layer("0", 0), y=ts.Layer("0", 1)) as recorder,
        ):
            for pair in torch.randn(5, 2, 10, 16, device=CUDA):
                if marked:
                    torch.compiler.cudagraph_mark_step_begin()
                for rows in pair:
                    compiled(rows)
                found = torch.stack(list(recorder.rows().values()))
                torch.testing.assert_close(found, pair @ model[0].weight.T + model[0].bias)

    with pytest.raises(RuntimeError, match="cudagraph_mark_step_begin"):
        record(marked=False)
    record(marked=True)
