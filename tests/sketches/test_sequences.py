"""Random sequences of operations against a model that keeps every row in float64."""

import pytest
import torch
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

import torchsketch as ts
from tests import reference, streams
from tests.kinds import assert_describes, assert_same_state, through_a_file


@st.composite
def batches(draw):
    torch.manual_seed(draw(st.integers(0, 999)))
    n = draw(st.sampled_from([0, 1, 2, 7, 8, 9, 40, 100]))
    x, y = streams.correlated(n, noise=draw(st.sampled_from([0.0, 1e-3, 1.0])))
    scale = draw(st.sampled_from([0.0, 1e-3, 1.0, 1e3]))
    weight = draw(st.sampled_from([None, torch.rand(n) < 0.5, torch.rand(n) * 10]))
    return (x * scale).float(), y.float(), weight


class Rows:
    def __init__(self, half_life):
        self.half_life = half_life
        self.x, self.y, self.weights = torch.zeros(0, 30), torch.zeros(0, 24), torch.zeros(0)

    def update(self, x, y, weight):
        weight = torch.ones(len(x)) if weight is None else weight
        used = weight > 0
        if self.half_life:
            self.weights = self.weights.double() * 0.5 ** (int(used.sum()) / self.half_life)
        return self.join(x[used], y[used], reference.aged(weight[used].double(), self.half_life))

    def join(self, x, y, weights):
        self.x, self.y = torch.cat([self.x, x]), torch.cat([self.y, y])
        self.weights = torch.cat([self.weights, weights])
        return self


def test_random_sequences_of_operations_agree_with_a_dense_model(kind):
    class Machine(RuleBasedStateMachine):
        @initialize(
            center=st.booleans(),
            half_life=st.sampled_from([None, 25.0]),
            dtype=st.sampled_from([torch.float32, torch.float64]),
        )
        def build(self, **options):
            self.options = options
            self.sketch, self.model = kind.make(**options), Rows(options["half_life"])

        @rule(batch=batches())
        def update(self, batch):
            kind.feed(self.sketch, *batch)
            self.model.update(*batch)

        @rule(batch=batches())
        def merge(self, batch):
            self.sketch.merge(kind.fit(*batch, **self.options))
            other = Rows(self.model.half_life).update(*batch)
            self.model.join(other.x, other.y, other.weights)

        @rule()
        def save_and_load(self):
            self.sketch = ts.from_state_dict(through_a_file(self.sketch.state_dict()))

        @rule(row=st.integers(0, 99), value=st.sampled_from([torch.nan, torch.inf]))
        def bad_batch(self, row, value):
            x, y = streams.correlated(100)
            x[row, 0] = value
            before = self.sketch.state_dict()
            with pytest.raises(ValueError, match="NaN or inf"):
                kind.feed(self.sketch, x, y)
            assert_same_state(self.sketch, before)

        @precondition(lambda self: len(self.model.x))
        @rule()
        def read(self):
            assert_describes(self.sketch, self.model.x, self.model.y, self.model.weights)

        def teardown(self):
            if hasattr(self, "model") and len(self.model.x):
                self.read()

    limits = settings(max_examples=12, stateful_step_count=12, deadline=None, database=None)
    run_state_machine_as_test(seed(0)(Machine), settings=limits)
