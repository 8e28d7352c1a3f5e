import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.kinds import BY_NAME, assert_describes, assert_same_state


@pytest.mark.parametrize("center", [True, False])
def test_shards_with_different_means_pool(kind, center):
    x, y = streams.correlated()
    x[100:] += 5
    y[117:] -= 3
    weight = torch.rand(len(x)).double()
    cuts = [slice(1), slice(1, 100), slice(100, 117), slice(117, None)]
    a, b, c, d = (kind.fit(x[rows], y[rows], weight[rows], center=center) for rows in cuts)
    before = d.state_dict()
    assert a.merge(b).merge(c.merge(d)) is a
    assert_describes(a, x, y, weight)
    assert_same_state(d, before)


def test_updates_go_on_after_a_merge(kind):
    x, y = streams.correlated()
    sketch = kind.fit(x[:3], y[:3]).merge(kind.fit(x[3:5], y[3:5]))
    assert_describes(kind.feed(sketch, x[5:], y[5:]), x, y)


def test_neither_stream_ages_the_other(kind):
    x, y = streams.correlated(200)
    sketch = kind.fit(x[:100], y[:100], half_life=30)
    sketch.merge(kind.fit(x[100:], y[100:], half_life=30))
    assert_describes(sketch, x, y, reference.aged(torch.ones(100).double(), 30).repeat(2))


def test_an_empty_sketch_is_neutral(kind):
    x, y = streams.correlated(103)
    full, masked = kind.fit(x, y), kind.fit(x, y, torch.zeros(103))
    for empty in (kind.make(), masked):
        assert_same_state(full.clone().merge(empty), full)
        assert_same_state(empty.merge(full), full)


def test_a_merge_with_itself_counts_twice(kind):
    x, y = streams.correlated(103)
    sketch = kind.fit(x, y)
    assert_describes(sketch.merge(sketch), x.repeat(2, 1), y.repeat(2, 1))


def test_skipped_rows_add_up(kind):
    x, y = streams.correlated(10)
    x[0] = torch.nan
    only_bad = kind.fit(x[:1], y[:1], nonfinite="skip")
    assert kind.fit(x, y, nonfinite="skip").merge(only_bad).n_skipped == 2


@pytest.mark.parametrize(
    ("name", "value"),
    [("center", False), ("half_life", 9.0), ("dtype", torch.float32), ("size", 9)],
)
def test_a_merge_names_a_setting_that_differs(kind, name, value):
    if name == "size" and kind.cls in (ts.ExactProduct, ts.LayerSketch):
        name, value = "nonfinite", "skip"
    x, y = streams.correlated(20)
    sketch = kind.fit(x, y)
    with pytest.raises(ValueError, match=name):
        sketch.merge(kind.fit(x, y, **{name: value}))
    assert_same_state(sketch, kind.fit(x, y))


def test_a_merge_names_widths_and_classes_that_differ(kind):
    x, y = streams.correlated(20)
    with pytest.raises(ValueError, match=r"widths are \(30.*\(24"):
        kind.fit(x, y).merge(kind.fit(y, x))
    other = BY_NAME["cod" if kind.name != "cod" else "joint"]
    with pytest.raises(TypeError, match=other.cls.__name__):
        kind.fit(x, y).merge(other.fit(x, y))


@pytest.mark.parametrize("shards", [2, 32, 1024])
def test_a_tree_of_shards_keeps_the_theorem(shards):
    x, y = streams.correlated(4096)
    pairs = zip(x.chunk(shards), y.chunk(shards), strict=True)
    level = [ts.CooccurringDirections(8).update(*pair) for pair in pairs]
    while len(level) > 1:
        level = [a.merge(b) for a, b in zip(level[::2], level[1::2], strict=True)]
    assert_describes(level[0], x, y)
    centred = reference.weighted_rows(x).norm() * reference.weighted_rows(y).norm()
    assert level[0].product().error_bound <= 2 * centred / 8
