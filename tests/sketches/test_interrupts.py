"""An update that stops half way leaves the sketch as it was, or as if it had finished."""

from functools import partial

import pytest
import torch

from tests import streams
from tests.kinds import BY_NAME, assert_describes, assert_same_state
from tests.sketches.interrupts import interrupted


@pytest.mark.parametrize("action", ["update", "merge", "load"])
@pytest.mark.thinned(3)
def test_an_interrupt_at_any_line_changes_all_or_nothing(kind, action):
    x, y = streams.correlated(140)
    start, other = kind.fit(x[:67], y[:67]), kind.fit(x[67:], y[67:])
    before, state = start.state_dict(), other.state_dict()
    act = {
        "update": lambda sketch: kind.feed(sketch, x[67:], y[67:]),
        "merge": lambda sketch: sketch.merge(other),
        "load": lambda sketch: sketch.load_state_dict(state),
    }[action]
    finished = start.clone()
    act(start.clone())  # fills caches, after which every run takes the same lines
    lines = interrupted(lambda: act(finished), after=-1)
    for line in [*range(1, lines, lines // 25), lines - 1, lines]:
        sketch = start.clone()
        with torch.enable_grad():
            assert interrupted(lambda sketch=sketch: act(sketch), line) == line
        assert_same_state(sketch, before if sketch.n_samples == 67 else finished)


def failing(monkeypatch, times):
    calls = []

    def solver(original, *args, **kwargs):
        calls.append(1)
        if len(calls) in times:
            raise torch.linalg.LinAlgError("failed to converge")
        return original(*args, **kwargs)

    for name in ("eigh", "svd"):
        monkeypatch.setattr(torch.linalg, name, partial(solver, getattr(torch.linalg, name)))
    return calls


@pytest.mark.parametrize("name", ["moment", "fd", "cod", "joint", "sparse-cod"])
@pytest.mark.parametrize("stream", [streams.correlated, streams.low_rank])
def test_a_solver_that_fails_is_retried_or_changes_nothing(monkeypatch, name, stream):
    x, y = stream()
    sketch = BY_NAME[name].fit(x[:100], y[:100], shrink="full")  # which solves in every step
    before = sketch.state_dict()
    with monkeypatch.context() as patch:
        failing(patch, range(2, 10**6))  # for good, after the first shrink
        with pytest.raises(torch.linalg.LinAlgError):
            BY_NAME[name].feed(sketch, x[100:], y[100:])
    assert_same_state(sketch, before)

    with monkeypatch.context() as patch:
        calls = failing(patch, range(1, 10**6, 2))  # every first try
        BY_NAME[name].feed(sketch, x[100:], y[100:])
    assert len(calls) > 2
    assert_describes(sketch, x, y)
