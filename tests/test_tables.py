"""Frames, masked arrays and arrays on disk, in sketches, heads and metrics alike."""

import tracemalloc
import warnings

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import torchsketch as ts
from tests.heads.fits import FITS, x_map
from tests.kinds import assert_same_state
from torchsketch.inputs import _matrices
from torchsketch.stream import _minibatch

FRAMES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])


def columns(names="abcd", n=200):
    rows = (torch.randn(n, len(names)) @ torch.randn(len(names), len(names))).double().numpy()
    return dict(zip(names, rows.T, strict=True))


def turned(table):
    return table[list(table.columns)[::-1]]


def assert_holds(sketch, rows):
    assert sketch.n_samples == len(rows)
    np.testing.assert_allclose(np.asarray(sketch.covariance("xx")), np.cov(rows.T), 1e-5, 1e-5)


def test_masked_entries_count_as_nan():
    rows = np.random.default_rng(0).integers(-5, 5, (300, 3))
    rows[::50, 1] = -9999
    masked, real = np.ma.masked_equal(rows, -9999), rows[rows[:, 1] > -9999]
    for given in (masked, list(masked)):
        with pytest.raises(ValueError, match="NaN"):
            ts.MomentSketch().update(given)
        assert_holds(sketch := ts.MomentSketch(nonfinite="skip").update(given), real)
    assert ts.pca(sketch, 1).x(masked)[:, 0].isnan().tolist() == masked.mask.any(1).tolist()
    assert ts.MomentSketch(nonfinite="skip").update(rows, masked[:, 1]).n_skipped == 6
    with pytest.raises(ValueError, match="weight must be finite"):
        ts.MomentSketch().update(rows, weight=abs(masked[:, 1]))


@FRAMES
@pytest.mark.parametrize("build", [ts.MomentSketch, lambda: ts.OnlineProbe(size=2, exact_up_to=0)])
def test_a_sketch_matches_columns_by_name(frame, build):
    x, y = frame(columns()), frame(columns("pq"))
    sketch = ts.from_state_dict(build().update(x, y).state_dict()).to(torch.float64)
    expected = sketch.clone().update(x, y)
    assert_same_state(sketch.clone().update(turned(x), turned(y)), expected)
    assert_same_state(sketch.clone().update(x.to_numpy(), frame(y.to_numpy())), expected)
    with pytest.raises(
        ValueError, match=r"lacks the columns \['d'\], and has the new columns \['e'"
    ):
        sketch.update(frame(columns("abce")), y)
    with pytest.raises(ValueError, match="Cannot merge: the columns"):
        sketch.merge(build().update(turned(x), y))
    state = sketch.state_dict()
    with pytest.raises(ValueError, match="'columns' is not a list of 4 names"):
        ts.from_state_dict({**state, "stream": {**state["stream"], "columns": [["a"], None]}})


@FRAMES
def test_every_head_matches_columns_by_name(frame):
    x, y = frame(columns()), frame(columns("pqr"))
    sketch = ts.MomentSketch(3, exact_up_to=0).update(x, y)
    heads = [fit(sketch, 2) for fit in FITS.values()] + [ts.gaussian(sketch)]
    heads += [ts.OnlineCCA(1, size=2, exact_up_to=0).update(x, y).head()]
    for head in heads[0], heads[4]:
        heads.append(ts.refine(head, sketch, [(turned(x), turned(y))]))
        assert_same_state(heads[-1], ts.refine(head, sketch, [(x.to_numpy(), y.to_numpy())]))
    for head in (ts.from_state_dict(one.to("cpu").state_dict()) for one in heads):
        torch.testing.assert_close(x_map(head)(turned(x)), x_map(head)(x.to_numpy()))
        if hasattr(head, "score"):
            expected = head.score(x.to_numpy(), y.to_numpy())
            torch.testing.assert_close(head.score(turned(x), turned(y)), expected)
        with pytest.raises(ValueError, match="lacks the columns"):
            x_map(head)(frame(columns("abce")))
    of_y = ts.refine(ts.pca(sketch, 1, view="y"), sketch, [(x, turned(y))])
    torch.testing.assert_close(of_y.x(turned(y)).var(0), of_y.explained_variance)


@FRAMES
def test_metrics_and_layers_do_not_mix_columns(frame):
    x = frame(columns())
    with pytest.raises(ValueError, match="Cannot compare: the columns"):
        ts.metrics.frechet_distance(*(ts.MomentSketch().update(one) for one in (x, turned(x))))
    layers = ts.from_state_dict(ts.LayerSketch().update({"a": x}).state_dict())
    assert_same_state(layers.clone().update({"a": turned(x)}), layers.update({"a": x}))


def test_a_row_of_a_frame_is_matched_by_its_index():
    x = pd.DataFrame(columns())
    head = ts.gaussian(ts.MomentSketch().update(x))
    torch.testing.assert_close(head.mahalanobis(turned(x).iloc[3]), head.mahalanobis(x)[3])


def test_integers_that_float32_cannot_tell_apart_are_warned_of():
    times = pd.DataFrame({"t": 1_700_000_000 + np.arange(100)})
    with pytest.warns(ts.SketchWarning, match="float64"):
        ts.MomentSketch().update(times)
    assert ts.MomentSketch(dtype=torch.float64).update(times).variance() == pytest.approx(841.6667)


def test_numbered_columns_go_by_position_and_repeated_names_keep_their_order():
    x = pd.DataFrame(np.stack(list(columns().values()), axis=1))
    assert_holds(ts.MomentSketch().update(x[:90]).update(turned(x[90:])), x.to_numpy())
    sketch = ts.MomentSketch().update(x.set_axis(list("aabc"), axis=1))
    with pytest.raises(ValueError, match="another order"):
        sketch.update(x.set_axis(list("abac"), axis=1))


def test_pandas_dummies_and_nullable_columns_are_accepted():
    raw = pd.DataFrame(columns("ab") | {"n": np.arange(200), "kind": list("uvwu") * 50})
    with pytest.raises(TypeError, match=r"\['kind'\].*get_dummies"):
        ts.MomentSketch().update(raw)
    table = pd.get_dummies(raw)
    rows = table.to_numpy(float)
    for given in (
        table,
        table.convert_dtypes(),
        table.astype({"n": "category"}),
        pd.get_dummies(raw, sparse=True),
    ):
        assert_holds(ts.MomentSketch().update(given), rows)
    gaps = table.convert_dtypes()
    gaps.loc[0, "n"] = gaps.loc[1, "kind_u"] = pd.NA
    assert_holds(ts.MomentSketch(nonfinite="skip").update(gaps), rows[2:])
    assert ts.MomentSketch(nonfinite="skip").update(rows, gaps["kind_u"]).n_skipped == 1
    assert ts.MomentSketch().update(table.astype("float32")).dtype == torch.float32


def test_polars_nulls_and_booleans_are_accepted_and_strings_refused():
    table = pl.DataFrame(
        {"n": [1, None, 3, 7], "flag": [True, False, None, False], "x": [0.5, 1, 2, 4]},
        strict=False,
    )
    assert_holds(
        ts.MomentSketch(nonfinite="skip").update(table), np.array([[1, 1, 0.5], [7, 0, 4]])
    )
    assert ts.MomentSketch().update(table[["x"]], weight=table["x"] > 1).n_samples == 2
    with pytest.raises(TypeError, match=r"\['word'\]"):
        ts.MomentSketch().update(table.with_columns(word=pl.lit("a")))
    with pytest.raises(TypeError, match="collect"):
        ts.MomentSketch().update(table.lazy())


def test_skipping_much_of_a_stream_is_warned_of_with_the_worst_columns():
    rows = np.random.default_rng(0).normal(size=(200, 300))
    rows[np.random.default_rng(1).random(rows.shape) < 0.01] = np.nan
    rows[:50, 7] = np.nan
    sketch = ts.MomentSketch(nonfinite="skip")
    with pytest.warns(ts.SketchWarning, match=r"of 200 rows \(9\d%\).* column 'c7' of x \(5\d\)"):
        sketch.update(pd.DataFrame(rows).add_prefix("c"))
    targets = torch.ones(20, 3).index_fill_(1, torch.tensor(2), torch.nan)
    for y in (targets, targets.to_sparse()):
        with pytest.warns(ts.SketchWarning, match=r"100%.* column 2 of y \(20\)\. "):
            ts.MomentSketch(nonfinite="skip").update(torch.ones(20, 2), y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sketch.update(rows)  # it has been said
        ts.MomentSketch(nonfinite="skip").update(rows[50:, :3])


@pytest.mark.parametrize("store", ["memmap", "h5py", "pandas"])
def test_large_arrays_are_read_in_slabs(store, tmp_path, monkeypatch):
    for module in (_matrices, _minibatch):
        monkeypatch.setattr(module, "CHUNK_ENTRIES", 2**14)
    rows = torch.randn(20_000, 50).numpy()
    np.save(tmp_path / "rows.npy", rows)
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        stored = {
            "memmap": np.load(tmp_path / "rows.npy", mmap_mode="r"),
            "h5py": file.create_dataset("rows", data=rows),
            "pandas": pd.DataFrame(rows),
        }[store]
        tracemalloc.start()  # it sees NumPy's memory, and every conversion starts there
        try:
            sketch = ts.MomentSketch().update(stored).update(stored, weight=np.zeros(20_000))
            scores = (head := ts.pca(sketch, 2)).x(stored)
            distances = ts.gaussian(sketch).mahalanobis(stored)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        product = ts.approx_matmul(stored[:9] if store != "h5py" else stored, rows[:50, :2], 4)
    assert peak < rows.nbytes / 3
    assert_holds(sketch, rows)
    torch.testing.assert_close(scores, (torch.from_numpy(rows) - head.x.mean) @ head.x.weight.T)
    assert distances.square().mean().item() == pytest.approx(50, rel=0.01)
    np.testing.assert_allclose(np.asarray(product)[:9], rows[:9] @ rows[:50, :2], atol=1e-3)


def test_scalar_tensors_vectors_and_non_blocking_are_accepted():
    x = torch.randn(50, 3)
    sketch = ts.MomentSketch(torch.tensor(4), half_life=np.array(1e9)).update(x, x[:, 0])
    probe = ts.linear_probe(sketch, ridge=torch.tensor(0.5))
    assert (probe.ridge, sketch.size, probe(x).shape) == (0.5, 4, (50, 1))
    assert probe.score(x, x[:, 0]) == probe.score(x, x[:, :1]) > 0.8
    assert np.asarray(sketch.covariance(), np.float64).shape == (3, 1)
    assert sketch.to("cpu", non_blocking=True).to("cpu", torch.float64, True).dtype == torch.float64
    assert_same_state(probe.to("cpu", non_blocking=True), probe)
