"""Saving and loading, for every class."""

import copy
import pickle

import pytest
import torch

import torchsketch as ts
from tests import streams
from tests.kinds import BY_NAME, assert_describes, assert_same_state, tensors_in, through_a_file


@pytest.mark.parametrize("n", [0, 3, 103, 128])
@pytest.mark.thinned(2)
def test_a_resumed_sketch_continues_to_the_bit(kind, n):
    x, y = (view.float() for view in streams.correlated())
    weight = torch.rand(len(x))
    sketch = kind.fit(x[:n], y[:n], weight[:n], half_life=100)
    state = through_a_file(sketch.state_dict())
    copies = [
        ts.from_state_dict(state),
        kind.make(half_life=100).load_state_dict(state),
        pickle.loads(pickle.dumps(sketch)),
        copy.deepcopy(sketch),
    ]
    for tensor in tensors_in(state):
        tensor.zero_()
    kind.feed(sketch, x[n:], y[n:], weight[n:])
    for each in copies:
        assert_same_state(kind.feed(each, x[n:], y[n:], weight[n:]), sketch)


def test_a_state_is_a_snapshot(kind):
    x, y = streams.correlated(103)
    sketch = kind.fit(x, y)
    for tensor in tensors_in(sketch.state_dict()):
        tensor.zero_()
    assert_describes(sketch, x, y)


def test_a_sketch_keeps_the_dtype_it_was_given(kind):
    x, y = streams.correlated(103)
    sketch = kind.make(dtype=torch.float32).load_state_dict(kind.fit(x, y).state_dict())
    assert sketch.dtype == torch.float32
    assert_describes(sketch, x, y)


def _places(state):
    """Each container in a state with each of its keys."""
    for key in list(state) if isinstance(state, dict) else range(len(state)):
        yield state, key
        if isinstance(state[key], (dict, list)):
            yield from _places(state[key])


def _drop(container, key):
    del container[key]
    return True


def _shorten(container, key):
    if isinstance(container[key], torch.Tensor) and container[key].ndim:
        container[key] = container[key][..., :-1]
        return True
    return False


def _poison(container, key):
    value = container[key]
    if isinstance(value, float) or (isinstance(value, torch.Tensor) and value.is_floating_point()):
        container[key] = value * torch.nan
        return True
    return False


def _retype(container, key):
    is_name = isinstance(container[key], str) and container[key] in "xy"  # a layer may have any
    container[key] = 7 if is_name else "text"
    return True


@pytest.mark.parametrize("damage", [_drop, _shorten, _poison, _retype])
@pytest.mark.thinned(2)
def test_damage_anywhere_is_refused_and_changes_nothing(kind, damage):
    x, y = streams.correlated(103)
    stepped = ts.from_state_dict(kind.fit(x[:100], y[:100]).state_dict())
    source = kind.feed(stepped, x[100:], y[100:], torch.rand(3))
    sketch = kind.fit(y, x)
    before, tried = sketch.state_dict(), 0
    for index in range(len(list(_places(source.state_dict())))):
        state = source.state_dict()
        if damage(*list(_places(state))[index]):
            tried += 1
            with pytest.raises(ValueError, match="state"):
                sketch.load_state_dict(state)
    assert tried >= 4
    assert_same_state(sketch, before)


def test_foreign_and_newer_states_are_explained(kind):
    x, y = streams.correlated(20)
    sketch = kind.fit(x, y)
    other = BY_NAME["cod" if kind.name != "cod" else "joint"].fit(x, y)
    for state, message in [
        (torch.nn.Linear(2, 2).state_dict(), "not a torchsketch state"),
        ([1, 2], "not a torchsketch state"),
        ({**sketch.state_dict(), "format_version": 99}, "version 99.*Upgrade"),
        (other.state_dict(), f"{type(other).__name__}.*from_state_dict"),
        (kind.fit(x, y, center=False).state_dict(), "center is True here and False there"),
    ]:
        with pytest.raises(ValueError, match=message):
            sketch.load_state_dict(state)
    assert_same_state(sketch, kind.fit(x, y))
    with pytest.raises(ValueError, match="'Unknown'"):
        ts.from_state_dict({"format_version": 1, "class": "Unknown"})


@pytest.mark.parametrize("n_rows", [3, 5000])
def test_narrowing_that_overflows_is_refused(n_rows):
    sketch = ts.ExactProduct().update(1e30 * streams.randn(n_rows, 3))
    with pytest.raises(ValueError, match=r"overflows torch\.float32"):
        sketch.to(torch.float32)
    assert sketch.dtype == torch.float64
