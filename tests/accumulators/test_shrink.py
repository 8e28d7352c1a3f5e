"""The Gram path against the QR path, and when each is taken."""

from functools import partial

import numpy as np
import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.kinds import assert_describes, assert_same_state
from torchsketch.accumulators.directions import _accumulator
from torchsketch.accumulators.directions._gram import shrink_by_gram
from torchsketch.accumulators.directions._shrink import cut_spectrum, shrink
from torchsketch.linalg import _products
from torchsketch.linalg._rows import DenseRows
from torchsketch.linalg._stack import by_view

SIZE = 8
RULE = partial(cut_spectrum, size=SIZE, rule="full", slack=0.0)


def by_gram(kept, values, fresh, rule):
    return shrink_by_gram(by_view([kept]), values[None].numpy(), by_view([fresh]), [rule])[0]


def buffers(*views):
    kept = [DenseRows(view[:SIZE]) for view in views]
    return kept, torch.zeros(SIZE).double(), [DenseRows(view[SIZE:]) for view in views]


@pytest.fixture
def qr_calls(monkeypatch):
    calls = []
    monkeypatch.setattr(_accumulator, "shrink", lambda *a: calls.append(1) or shrink(*a))
    return calls


@pytest.mark.parametrize("n_views", [1, 2])
def test_the_gram_and_qr_shrinks_agree_and_the_gram_threshold_is_no_lower(n_views):
    views = [view.float() for view in streams.correlated(2 * SIZE, offset=0.0)[:n_views]]
    kept, values, fresh = buffers(*views)
    fast, fast_cut = by_gram(kept, values, fresh, RULE)
    slow, slow_cut = shrink(kept, fresh, RULE)
    products = [rows[0].matrix.T @ rows[-1].matrix for rows in (fast, slow)]
    assert reference.norm(products[0] - products[1]) <= 1e-5 * reference.norm(products[1])
    assert slow_cut.threshold <= fast_cut.threshold <= slow_cut.threshold * 1.004


@pytest.mark.parametrize("name", ["low rank", "unshared strength"])
def test_the_gram_path_declines_what_it_cannot_resolve(name):
    views = [view[: 2 * SIZE].float() for view in streams.STREAMS[name]()]
    assert by_gram(*buffers(*views), RULE) is None


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1.0, 1e12])
def test_ordinary_streams_stay_on_the_gram_path(qr_calls, scale, dtype):
    x, y = streams.correlated(3000, (256, 512))
    x, y = (x * scale).to(dtype), (y / scale).to(dtype)
    sketch = ts.MomentSketch(SIZE, exact_up_to=0)
    for rows in streams.random_batches(len(x), 100):
        sketch.update(x[rows], y[rows])
    assert not qr_calls
    assert_describes(sketch, x, y)


def test_kept_rows_that_have_drifted_are_measured_again():
    x, y = streams.correlated(2 * SIZE, offset=0.0)
    kept, values, fresh = buffers(x, y)
    stale = x[:SIZE].square().sum(1) * 1.001  # nearly the lengths, but the rows are not orthogonal
    cuts = [by_gram(kept, assumed, fresh, RULE)[1] for assumed in (stale, values)]
    assert cuts[0].threshold == cuts[1].threshold


@pytest.mark.parametrize("widths", [(256, 1031), (768, 512)])
@pytest.mark.thinned(2)
def test_wide_views_merge_and_resume(block_kind, widths):
    x, y = (view.float() for view in streams.correlated(150, widths))
    weight = torch.rand(150)
    shards = [block_kind.fit(x[s], y[s], weight[s]) for s in (slice(70), slice(70, 101))]
    sketch = shards[0].merge(shards[1])
    resumed = ts.from_state_dict(sketch.state_dict())
    for each in (sketch, resumed):
        block_kind.feed(each, x[101:], y[101:], weight[101:])
    assert_same_state(resumed, sketch)
    estimate, rows = sketch.covariance(), (x, y)[: block_kind.views]
    if block_kind.certified:
        truth = reference.covariance(rows[0], rows[-1], weight.double())
        error = reference.norm(estimate.to_dense() - truth)
        assert error <= estimate.error_bound + 1e-5 * reference.norm(truth)


@pytest.mark.parametrize(
    ("rule", "slack", "kept", "left"),
    [
        ("none", 0.0, [9, 8, 7, 6, 5, 4], 0),
        ("full", 0.0, [7, 6, 5, 4, 3, 2], 0),
        ("adaptive", 0.0, [9, 8, 7, 6, 4, 2], 0),  # owes 2·6/2 − 3
        ("adaptive", 2.0, [9, 8, 7, 6, 5, 3], 0),
        ("adaptive", 5.0, [9, 8, 7, 6, 5, 4], 2),
        ("adaptive", -12.0, [9, 8, 7, 6, 4, 2], -12),  # the weaker half just covers the debt
        ("adaptive", -15.0, [8, 7, 6, 6, 4, 2], -12),  # it would not, so the stronger half pays
    ],
)
def test_each_shrink_rule_cuts_a_spectrum_as_worked_by_hand(rule, slack, kept, left):
    values = np.array([9.0, 8, 7, 6, 5, 4, 2, 1])
    cut = cut_spectrum(values, values.sum(), 6, rule, slack)
    assert (cut.kept.tolist(), cut.threshold, cut.slack) == (kept, 2, left)


def test_large_steps_use_the_symmetric_gram_and_the_chunked_variance(qr_calls):
    x, y = (view.float() for view in streams.correlated(1000, (600, 300)))
    assert_describes(ts.MomentSketch(70, exact_up_to=300).update(x, y), x, y)
    assert not qr_calls


def test_the_gram_path_returns_when_the_rank_stops_fitting(qr_calls):
    sketch = ts.CooccurringDirections(SIZE, shrink="full", dtype=torch.float32)
    sketch.update(*streams.low_rank(80, (100, 100)))
    assert len(qr_calls) == 9
    sketch.update(*streams.correlated(640, (100, 100)))
    assert len(qr_calls) <= 11


def test_a_large_buffer_gives_the_same_sketch_with_and_without_onednn(monkeypatch):
    x, y = (view.float() for view in streams.correlated(1536, (4200, 1100), shared=20))
    sketches = []
    for enabled in (True, False):
        monkeypatch.setattr(torch.backends.mkldnn, "enabled", enabled)
        sketches.append(ts.CooccurringDirections(64).update(x, y).covariance())
    torch.testing.assert_close(sketches[0].svd(20)[1], sketches[1].svd(20)[1], rtol=1e-5, atol=0)
    assert sketches[0].error_bound == pytest.approx(sketches[1].error_bound, rel=1e-3)


def test_an_operator_that_is_gone_or_wrong_is_not_used(monkeypatch):
    def gone(*operands):
        raise AttributeError

    for broken in (gone, lambda a, b, plus=None: a @ b.T):
        monkeypatch.setattr(_products, "_onednn_linear", broken)
        assert not _products._onednn_works.__wrapped__(torch.float32, torch.device("cpu"))
