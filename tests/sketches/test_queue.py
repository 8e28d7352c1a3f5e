"""Rows wait in a queue, whose length changes the speed and the memory but not what they mean."""

import contextlib
import tracemalloc

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import torchsketch as ts
from tests import reference, streams
from tests.allocations import LargestAllocation, held_entries
from tests.kinds import BY_NAME, KINDS, assert_describes, assert_same_state, results
from tests.simulated_device import DEVICE, SimulatedDevice
from tests.sketches.interrupts import interrupted

DENSE = pytest.mark.parametrize("kind", [kind for kind in KINDS if not kind.sparse], ids=str)


def tens(start, stop):
    return [slice(row, row + 10) for row in range(start, stop, 10)]


@pytest.mark.parametrize("buffer_rows", [1, 150, 5000])
@pytest.mark.thinned(3)
def test_weights_masks_and_forgetting_keep_their_meaning(kind, buffer_rows):
    x, y = streams.correlated(700)
    weight = torch.rand(700).double() * (kept := torch.rand(700) < 0.8)
    x[~kept] = torch.nan
    batches = streams.random_batches(700, 90)
    sketch = kind.fit(x, y, weight, batches, half_life=400, buffer_rows=buffer_rows)
    assert_describes(sketch, x[kept], y[kept], reference.aged(weight[kept], 400))


def test_buffer_rows_may_differ_in_a_merge_or_a_load(kind):
    x, y = streams.correlated(600)
    long, short = kind.fit(x[:400], y[:400], buffer_rows=1024), kind.make(buffer_rows=16)
    loaded, merged = short.clone().load_state_dict(long.clone().state_dict()), short.merge(long)
    for sketch in (loaded, merged):
        assert_describes(kind.feed(sketch, x[400:], y[400:]), x, y)
        assert "buffer_rows=16" in repr(sketch)
        assert sketch.nbytes < long.nbytes or kind.sparse
    assert "buffer_rows=1024" in repr(ts.from_state_dict(long.state_dict()))
    with pytest.raises(ValueError, match="buffer_rows must be at least 1"):
        kind.make(buffer_rows=0)


def test_reads_and_clones_leave_a_full_queue_alone(kind):
    x, y = streams.correlated(900)
    read, plain = (kind.fit(x, y, batches=tens(0, 500), buffer_rows=640) for _ in range(2))
    assert_same_state(results(read), results(read))
    twin = kind.feed(read.clone(), y.repeat(1, 2)[:, :30], x[:, :24])
    kind.feed(read, x[500:], y[500:])
    assert_same_state(read, kind.feed(plain, x[500:], y[500:]))
    assert twin.n_samples == 1400


@DENSE
def test_a_state_holds_few_rows_and_the_run_that_saved_it_agrees_with_one_that_resumes(kind):
    x, y = streams.correlated(1200)
    sketch = kind.fit(x, y, batches=tens(0, 610), buffer_rows=640)
    state = sketch.state_dict()
    waiting = state["stream"]["waiting"]
    assert waiting is None or len(waiting["views"][0]) < 128
    both = [
        kind.feed(one, x, y, batches=tens(610, 1200)) for one in (sketch, ts.from_state_dict(state))
    ]
    assert_same_state(*both)


@DENSE
def test_rows_that_are_left_over_keep_no_batch_alive(kind):
    x, y = streams.correlated(5003)
    sketch = kind.fit(x, y, buffer_rows=200)
    assert held_entries(sketch) * 8 <= 1.25 * sketch.nbytes


def test_a_second_read_takes_no_second_step():
    x, y = streams.correlated(1000)
    with SimulatedDevice() as device:
        sketch, costs = ts.MomentSketch(8, exact_up_to=0).update(x.to(DEVICE), y.to(DEVICE)), []
        for _ in range(2):
            device.launches = 0
            sketch.covariance()
            costs.append(device.launches)
    assert costs[1] <= 8 < 100 < costs[0]


@DENSE
@pytest.mark.parametrize("peeks", [False, True])
@pytest.mark.thinned(2)
def test_checking_late_gives_the_bits_of_checking_at_once(kind, peeks):
    x, y = streams.correlated(900)
    weight, batches = torch.rand(900) * (torch.rand(900) < 0.8), [*streams.random_batches(900, 90)]
    x[torch.rand(900) < 0.02] = torch.nan
    with SimulatedDevice():
        moved = [one.to(DEVICE) for one in (x, y, weight, weight * x[:, 0].isfinite())]
        late = kind.make(nonfinite="skip", buffer_rows=256)
        for rows in batches:
            kind.feed(late, *moved[:3], [rows])
            assert not peeks or late.n_samples <= rows.stop
        at_once = kind.fit(*moved[:2], moved[3], batches, buffer_rows=256)
        assert late.n_skipped == (x[:, 0].isnan() & (weight > 0)).sum() > 0
        ours, theirs = (one.to("cpu").state_dict()["stream"] for one in (late, at_once))
    assert_same_state(ours | {"n_skipped": 0}, theirs)


@pytest.mark.parametrize("name", ["moment", "moment-exact", "online-probe", "layers"])
@pytest.mark.parametrize("fault", ["huge", "negative weight"])
@pytest.mark.parametrize("noticed", ["step", "read", "save", "merge"])
def test_a_batch_that_is_refused_late_is_reported_once_and_the_others_stay(name, fault, noticed):
    kind, (x, y), weight = BY_NAME[name], streams.correlated(300), torch.ones(300)
    (x if fault == "huge" else weight)[105] = 1e200 if fault == "huge" else -1
    with SimulatedDevice() as device:
        moved, device.waits = [one.to(DEVICE) for one in (x, y, weight)], 0
        sketch = kind.fit(*moved, tens(0, 200), nonfinite="skip", buffer_rows=256)
        assert device.waits == 0
        action = {
            "step": lambda: kind.feed(sketch, *moved, [slice(200, 300)]),
            "read": sketch.mean,
            "save": sketch.state_dict,
            "merge": lambda: kind.make(nonfinite="skip").merge(sketch),
        }[noticed]
        with pytest.raises(ValueError, match=r"All other batches were kept.*(overflow|row 5)"):
            action()
        sketch.to("cpu")
    good = [row for row in range(300 if noticed == "step" else 200) if row // 10 != 10]
    assert_describes(sketch, x[good], y[good])


def lines_run(action):
    return interrupted(action, after=-1)


def python_bytes(action):
    """The peak of what Python allocates during ``action``, as a copy of a tuple does."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("waits_as", ["dense", "sparse", "unchecked"])
def test_an_update_costs_no_more_behind_a_long_queue(waits_as):
    with SimulatedDevice() if waits_as == "unchecked" else contextlib.nullcontext():
        row = torch.ones(1, 4).to(DEVICE if waits_as == "unchecked" else "cpu")
        row = torch.eye(1, 2500).to_sparse() if waits_as == "sparse" else row
        sketch, costs = ts.ExactProduct(buffer_rows=10**6, nonfinite="skip"), []
        for count in (10, 2000):
            for _ in range(count):
                sketch.update(row)
            measures = (lines_run, python_bytes)
            costs.append([min(one(lambda: sketch.update(row)) for _ in "abc") for one in measures])
    assert all(long < 1.25 * short for short, long in zip(*costs, strict=True))


def test_the_many_steps_of_one_long_queue_cost_no_more_each():
    costs = []
    for count in (200, 2000):
        sketch = ts.FrequentDirections(4, shrink="full", buffer_rows=10**6)
        for row in torch.randn(count, 1, 6):
            sketch.update(row)
        costs.append(lines_run(sketch.covariance) / count)
    assert costs[1] < 1.25 * costs[0]


@pytest.mark.parametrize("read", [ts.Sketch.mean, ts.Sketch.variance])
def test_reading_the_moments_after_each_batch_takes_no_step_and_repeats_few_rows(read):
    sketch = ts.ExactProduct(buffer_rows=10**4)
    for rows in torch.randn(12, 300, 100):
        read(sketch.update(rows))
    sketch.update(rows)
    with LargestAllocation() as largest, FlopCounterMode(display=False) as products:
        read(sketch)
    assert largest.entries <= 512 * 100
    assert products.get_total_flops() == 0


@pytest.mark.parametrize("name", ["moment", "exact-xy", "sparse-cod", "online-probe"])
def test_the_moments_of_a_long_queue_are_exact_and_do_not_depend_on_earlier_reads(name):
    kind, (x, y) = BY_NAME[name], streams.correlated(2900, (1200 if "sparse" in name else 30, 24))
    x, weight = x * (torch.rand_like(x) < 0.01), torch.rand(2900).double()
    read, plain = (kind.make(buffer_rows=1400, half_life=900) for _ in range(2))
    for rows in streams.random_batches(2900, 400):
        kind.feed(plain, x, y, weight, [rows])
        if kind.feed(read, x, y, weight, [rows]).n_samples > 1:
            assert_same_state(read.mean(), plain.clone().mean())
            assert_same_state(read.variance("y"), plain.clone().variance("y"))
            aged = reference.aged(weight[: read.n_samples], 900)
            torch.testing.assert_close(read.mean(), aged @ x[: len(aged)] / aged.sum())
    assert_describes(read, x, y, reference.aged(weight, 900))
    assert_same_state(read, plain)
    read.update(x[:600], y[:600]).mean()
    assert held_entries(read.reset()) == 0


@pytest.mark.parametrize("sketch", [ts.ExactProduct(), ts.MomentSketch(blocks=["xy"])])
@pytest.mark.parametrize("widths", [(3072, 2), (2, 3072)])
def test_a_thin_exact_block_has_a_small_queue(sketch, widths):
    assert sketch.clone().update(*(torch.ones(1, width) for width in widths)).nbytes < 2**21


@pytest.mark.parametrize(
    ("sketch", "widths"),
    [
        *((ts.ExactProduct(), (w,) * views) for w in (128, 256, 2048) for views in (1, 2)),
        (ts.MomentSketch(), (2048, 2)),
    ],
)
def test_exact_blocks_that_are_not_thin_keep_a_long_queue(sketch, widths):
    sketch = sketch.clone().update(*(torch.ones(1, width) for width in widths))
    assert sketch._stream.schedule.capacity == 2048


def test_a_thin_exact_block_on_an_accelerator_keeps_the_queue_that_saves_launches():
    with SimulatedDevice() as device:
        x, y = (torch.ones(256, width).to(DEVICE) for width in (3072, 2))
        sketch, device.waits = ts.ExactProduct(nonfinite="skip"), 0
        for _ in range(16):
            sketch.update(x, y)
        assert device.waits == 1
