"""Every sketch class with a way to build and feed it, and the checks that they all share."""

import io
import warnings
from dataclasses import dataclass, field

import torch

import torchsketch as ts
from tests import reference

SIZE = 8
UNCERTIFIED = {"size": SIZE, "certify": False}


@dataclass(frozen=True)
class Kind:
    name: str
    cls: type
    views: int = 2
    settings: dict = field(default_factory=lambda: {"size": SIZE})
    sparse: bool = False  # fed sparse rows
    certified: bool = True
    has_blocks: bool = True

    def __str__(self):
        return self.name

    @property
    def is_randomised(self):
        return self.cls in (ts.RowSampling, ts.RandomProjection, ts.CountSketch)

    def make(self, **settings):
        return self.cls(**{**self.settings, **settings})

    def feed(self, sketch, x, y, weight=None, batches=None):
        for rows in [slice(None)] if batches is None else batches:
            views = [view[rows] for view in (x, y)[: self.views]]
            if self.sparse:
                views = [view.to_sparse() for view in views]
            self.update(sketch, *views, weight=None if weight is None else weight[rows])
        return sketch

    def update(self, sketch, *views, weight=None):
        if self.cls is ts.LayerSketch:
            return sketch.update(dict(zip("xy", views, strict=False)), weight=weight)
        return sketch.update(*views, weight=weight)

    def fit(self, x, y, weight=None, batches=None, **settings):
        return self.feed(self.make(**settings), x, y, weight, batches)


KINDS = [
    Kind("moment", ts.MomentSketch, settings={"size": SIZE, "exact_up_to": 0}),
    Kind("moment-mixed", ts.MomentSketch, settings={"size": SIZE, "exact_up_to": 27, "tail": True}),
    Kind("moment-exact", ts.MomentSketch, settings={}),
    Kind(
        "moment-sparse",
        ts.MomentSketch,
        2,
        {"size": SIZE, "exact_up_to": 25, "tail": True},
        sparse=True,
    ),
    Kind("exact-xy", ts.ExactProduct, settings={}),
    Kind("exact-xx", ts.ExactProduct, 1, {}),
    Kind("fd", ts.FrequentDirections, 1),
    Kind("cod", ts.CooccurringDirections),
    Kind("joint", ts.JointDirections),
    Kind("fd-uncertified", ts.FrequentDirections, 1, UNCERTIFIED, certified=False),
    Kind("joint-uncertified", ts.JointDirections, 2, UNCERTIFIED, certified=False),
    Kind("moment-uncertified", ts.MomentSketch, 2, UNCERTIFIED | {"exact_up_to": 0}, False, False),
    Kind("sparse-fd", ts.SparseFrequentDirections, 1, sparse=True),
    Kind("sparse-cod", ts.SparseCooccurringDirections, sparse=True),
    Kind("sparse-joint", ts.SparseJointDirections, sparse=True),
    Kind("sampling", ts.RowSampling, certified=False),
    Kind("projection", ts.RandomProjection, certified=False),
    Kind("count", ts.CountSketch, 1, certified=False),
]
BLOCK_KINDS = list(KINDS)
ONLINE = {"size": SIZE, "exact_up_to": 0}
KINDS += [
    Kind("online-cca", ts.OnlineCCA, 2, {"k": 1, **ONLINE}, certified=False, has_blocks=False),
    Kind("online-probe", ts.OnlineProbe, 2, ONLINE, certified=False, has_blocks=False),
    Kind("layers", ts.LayerSketch, 2, {}, certified=False, has_blocks=False),
]
BY_NAME = {kind.name: kind for kind in KINDS}


def assert_describes(sketch, x, y, weights=None):
    """Counts, means and variances are exact, and every block is within its bound."""
    views = {"x": reference.dense(x), "y": reference.dense(y)}
    weights = torch.ones(len(x)).double() if weights is None else weights.double().cpu()
    assert sketch.n_samples == len(x)
    rounding = 1e-5 if sketch.dtype == torch.float32 else 1e-12
    total = float(weights.sum())
    divisor = 2 * float(torch.outer(weights, weights).triu(1).sum()) / total
    raw = {v: reference.weighted_rows(views[v], weights, center=False) for v in views}
    centred = {v: reference.weighted_rows(views[v], weights) for v in views}

    for view in set("".join(sketch.blocks) or "xy"):
        scale = float(raw[view].norm()) / total**0.5
        mean = weights @ views[view] / total
        assert (reference.dense(sketch.mean(view)) - mean).norm() <= rounding * scale
        if divisor:
            scatter = reference.dense(sketch.variance(view)) * divisor
            assert (scatter - centred[view].square().sum(0)).norm() <= rounding * scale**2 * total

    for block in sketch.blocks:
        allowance = rounding * float(raw[block[0]].norm() * raw[block[1]].norm())
        reads = [(sketch.product, raw, 1.0), (sketch.second_moment, raw, total)]
        if sketch.center and divisor:
            reads.append((sketch.covariance, centred, divisor))
        for read, rows, units in reads:
            estimate, truth = read(block), rows[block[0]].T @ rows[block[1]] / units
            found = reference.dense(estimate)
            assert found.shape == truth.shape
            assert found.isfinite().all()
            if estimate.error_bound is not None:
                assert reference.norm(found - truth) <= estimate.error_bound + allowance / units
            if (measured := estimate.measured_error()) is not None:
                true, slack = float((found - truth).norm()), allowance / units
                assert true / 2 - slack <= float(measured) <= 2 * true + slack


def results(sketch):
    """The tensors that are read from a sketch of any class."""
    if sketch.blocks:
        read = sketch.covariance if sketch.center else sketch.second_moment
        return [read(block).to_dense() for block in sketch.blocks]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.SketchWarning)  # of the few rows that tests feed
        if isinstance(sketch, ts.LayerSketch):
            return [sketch.cka(), sketch.cka(debiased=True), sketch.effective_rank()]
        return tensors_in(sketch.head().state_dict())


def assert_same_state(ours, theirs):
    """Two states, or objects with a state, agree to the bit."""
    ours, theirs = (s.state_dict() if hasattr(s, "state_dict") else s for s in (ours, theirs))
    assert type(ours) is type(theirs)
    if isinstance(ours, torch.Tensor):
        assert ours.dtype == theirs.dtype
        assert torch.equal(ours, theirs)
    elif isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        for key in ours:
            assert_same_state(ours[key], theirs[key])
    elif isinstance(ours, (list, tuple)):
        for pair in zip(ours, theirs, strict=True):
            assert_same_state(*pair)
    else:
        assert ours == theirs


def tensors_in(state):
    if isinstance(state, torch.Tensor):
        return [state]
    items = state.values() if isinstance(state, dict) else state if isinstance(state, list) else []
    return [tensor for item in items for tensor in tensors_in(item)]


def through_a_file(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=True)
