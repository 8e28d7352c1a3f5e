"""Ordinary input works for every class, and bad input is refused with nothing lost."""

import numpy as np
import pytest
import torch

import torchsketch as ts
from tests import streams
from tests.allocations import LargestAllocation
from tests.kinds import assert_describes, assert_same_state, results


def _read_only(tensor):
    array = tensor.numpy().copy()
    array.flags.writeable = False
    return array


FORMS = {
    "uint8": lambda t: t.to(torch.uint8),
    "int64": lambda t: t.long(),
    "bool": lambda t: t.bool(),
    "float16": lambda t: t.half(),
    "bfloat16": lambda t: t.bfloat16(),
    "non-contiguous": lambda t: t.repeat_interleave(2, 1)[:, ::2],
    "read-only array": _read_only,
    "negative strides": lambda t: t.flip(0, 1).numpy()[::-1, ::-1],
    "big-endian": lambda t: t.numpy().astype(">f4"),
    "uint16 array": lambda t: t.numpy().astype(np.uint16),
    "requires_grad": lambda t: t.clone().requires_grad_(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thinned(3)
def test_every_form_equals_its_float32_copy(kind, form):
    views = [(torch.rand(103, width) < 0.4).float() for width in (30, 24)[: kind.views]]
    sketch = kind.update(kind.make(), *map(FORMS[form], views))
    assert_same_state(sketch, kind.update(kind.make(), *views))
    assert not any(one.requires_grad for one in results(sketch))


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("n", [3, 8, 64, 103])
def test_input_is_neither_written_to_nor_kept(kind, n, center):
    originals = (*streams.correlated(n), torch.rand(n).double())
    for weighted in (False, True):
        x, y, weight = (tensor.clone() for tensor in originals)
        sketch = kind.make(center=center)
        kind.update(sketch, *(x, y)[: kind.views], weight=weight if weighted else None)
        before = sketch.state_dict()
        for tensor, original in zip((x, y, weight), originals, strict=True):
            assert torch.equal(tensor, original)
            tensor.fill_(torch.nan)
        assert_same_state(sketch, before)


def test_a_vector_y_is_one_column_and_lists_are_arrays():
    sketch = ts.MomentSketch().update([[1, 2], [3, 5], [4, 9]], [0.0, 1.0, 2.0])
    assert sketch.covariance().to_dense().tolist() == [[1.5], [3.5]]


@pytest.mark.parametrize("view", ["x", "y"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.thinned(2)
def test_values_that_are_not_finite_are_refused_or_skipped(kind, view, value):
    view = view if kind.views == 2 else "x"
    x, y = streams.correlated(103)
    sketch = kind.fit(x, y)
    before = sketch.state_dict()
    {"x": x, "y": y}[view][77, 2] = value
    with pytest.raises(ValueError, match=f"{view}'? holds NaN or inf.*row 77.*skip"):
        kind.feed(sketch, x, y)
    assert_same_state(sketch, before)

    skipping, good = kind.fit(x, y, nonfinite="skip"), torch.arange(103) != 77
    assert skipping.n_skipped == 1
    assert_describes(skipping, x[good], y[good])


@pytest.mark.parametrize("scale", [1e18, 1e25])
@pytest.mark.parametrize("nonfinite", ["raise", "skip"])
def test_values_whose_squares_overflow_are_refused(kind, nonfinite, scale):
    x, y = (view.float() * scale for view in streams.correlated(20))
    with pytest.raises(ValueError, match=r"overflow.*float64"):
        kind.fit(x, y, nonfinite=nonfinite)
    assert_describes(kind.fit(x, y, dtype=torch.float64), x, y)


BAD = {
    "wrong width": (lambda x, y: (x[:, :7], y), ValueError, r"width 30.*\(20, 7\)"),
    "3-D": (lambda x, y: (x.view(20, 5, 6), y), ValueError, r"\(20, 5, 6\).*flatten"),
    "1-D": (lambda x, y: (x[0], y), ValueError, r"\(30,\).*x\[None\]"),
    "no features": (lambda x, y: (x[:, :0], y), ValueError, r"\(20, 0\)"),
    "complex": (lambda x, y: (x.cfloat(), y), TypeError, "complex.*view_as_real"),
    "complex array": (lambda x, y: (x.numpy() * 1j, y), TypeError, "real numbers.*complex"),
    "text": (lambda x, y: ("rows", y), TypeError, "real numbers"),
    "None": (lambda x, y: (None, y), TypeError, "NoneType"),
    "ragged": (lambda x, y: ([[1.0], [1.0, 2.0]], y), TypeError, "Stack"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_rows_are_explained(kind, case):
    spoil, error, message = BAD[case]
    if kind.cls is ts.LayerSketch and case == "1-D":
        message = "the same rows"  # a vector is a layer of one feature
    x, y = streams.correlated(20)
    sketch = kind.fit(x, y)
    with pytest.raises(error, match=message):
        kind.update(sketch, *spoil(x, y)[: kind.views])
    assert_same_state(sketch, kind.fit(x, y))


def test_unequal_rows_and_a_missing_or_extra_y_are_explained(kind):
    x, y = streams.correlated(20)
    sketch = kind.fit(x, y)
    with pytest.raises(ValueError, match=r"\(20, 30\).*\(19, 24\)"):
        kind.update(sketch, x, y[1:])
    with pytest.raises(ValueError, match=r"x'? of shape \(20, 30\)"):
        kind.update(sketch, *(x, y)[: 3 - kind.views])


@pytest.mark.parametrize(
    "weight", [-torch.ones(20), torch.full((20,), torch.nan), torch.ones(19), torch.ones(20, 1), 2]
)
def test_bad_weights_are_explained(kind, weight):
    x, y = streams.correlated(20)
    sketch = kind.make()
    with pytest.raises(ValueError, match="weight must be"):
        kind.update(sketch, *(x, y)[: kind.views], weight=weight)
    assert_same_state(sketch, kind.make())  # not even the widths were fixed


def test_reads_that_cannot_be_answered_are_explained(block_kind):
    x, y = streams.correlated(20)
    for read in ("product", "second_moment", "covariance", "mean", "variance"):
        with pytest.raises(ts.NotEnoughRowsError, match=r"no rows.*update"):
            getattr(block_kind.fit(x[:0], y[:0]), read)()
    with pytest.raises(ts.NotEnoughRowsError, match="at least 2"):
        block_kind.fit(x[:1], y[:1]).covariance()
    with pytest.raises(ValueError, match=r"center=False.*second_moment"):
        block_kind.fit(x, y, center=False).covariance()
    sketch = block_kind.fit(x, y)
    with pytest.raises(ValueError, match="block must be one of"):
        sketch.product("yx")
    if "yy" not in sketch.blocks:
        with pytest.raises(ValueError, match="MomentSketch"):
            sketch.product("yy")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("size", 0),
        ("size", 2.5),
        ("size", True),
        ("shrink", "half"),
        ("half_life", 0),
        ("half_life", float("nan")),
        ("nonfinite", "ignore"),
        ("dtype", torch.float16),
        ("center", "no"),
        ("seed", -1),
        ("exact_up_to", -1),
        ("failure_probability", 0),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"{name} must be"):
        ts.MomentSketch(**{name: value})


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
def test_a_big_batch_is_not_copied_whole(dtype):
    x, mask = torch.randint(9, (100_000, 200)).to(dtype), torch.rand(100_000) < 0.9
    with LargestAllocation() as largest:
        sketch = ts.ExactProduct().update(x, x[:, :3], weight=mask)
    assert 0 < largest.entries <= x.numel() / 4
    assert sketch.n_samples == mask.sum()
    truth = torch.cov(x[mask].double().T)[:, :3]
    torch.testing.assert_close(sketch.covariance().to_dense().double(), truth, rtol=0, atol=1e-4)


def test_weights_that_underflow_are_refused(kind):
    x, y = (view.float() for view in streams.correlated(20))
    weight = torch.full((20,), 1e-45, dtype=torch.float64)
    with pytest.raises(ValueError, match=r"underflow.*Scale the weights"):
        results(kind.fit(x, y, weight))
    assert_describes(kind.fit(x, y, weight, dtype=torch.float64), x, y, weight)
