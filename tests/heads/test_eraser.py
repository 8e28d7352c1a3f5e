"""LEACE, against the concept-erasure package and dense float64 maths."""

import dataclasses
from contextlib import nullcontext

import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression

import torchsketch as ts
from tests import reference
from tests.allocations import LargestAllocation

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")
close = torch.testing.assert_close


def classes(n=1000, width=30):
    """Correlated features whose means differ by class, and one-hot labels with an empty class."""
    draws = torch.Generator().manual_seed(0)
    mix, means = (torch.randn(rows, width, generator=draws).double() for rows in (30, 6))
    y = torch.eye(6).double()[torch.randint(5, (n,), generator=draws)]
    factors = torch.randn(n, 30, generator=draws).double() / torch.arange(1, 31) ** 0.5
    return factors @ mix + 0.3 * torch.randn(n, width, generator=draws) + 0.5 * y @ means + 3, y


(X, NEW_X), (Y, NEW_Y) = (view.split(1000) for view in classes(2000))
SKETCH = ts.MomentSketch().update(X, Y)


def left(erased, x, y, weight=None):
    """The largest covariance of an erased feature with y, in the units of those before."""
    x, y = x.double(), y.double()
    spreads = [reference.covariance(v, v, weight).diagonal().sqrt() for v in (x, y)]
    found = reference.covariance(erased.double(), y, weight) / spreads[0].outer(spreads[1])
    return found[:, spreads[1] > 0][spreads[0] > 0].abs().max()


def edit(head, x):
    return (x - head(x)).square().sum() / (x - x.mean(0)).square().sum()


@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="concept-erasure needs TorchScript")
@pytest.mark.parametrize("concept", ["one-hot", "quantities", "vector"])
def test_with_no_ridge_the_eraser_is_that_of_concept_erasure(concept):
    from concept_erasure import LeaceEraser

    y = {"one-hot": Y, "quantities": X[:, :3] + torch.randn(1000, 3), "vector": Y[:, 0]}[concept]
    sketch = ts.MomentSketch().update(X, y)
    head = ts.erase(sketch, probe=ts.linear_probe(sketch, ridge=0))
    theirs = LeaceEraser.fit(X, y, shrinkage=False, svd_tol=1e-9)
    close(head(NEW_X), theirs(NEW_X), rtol=1e-11, atol=1e-11)
    assert len(head.directions) == {"one-hot": 4, "quantities": 3, "vector": 1}[concept]


def test_with_a_ridge_it_is_the_formula_of_the_regularised_covariance():
    cross, own = reference.covariance(X, Y)[:, :4], X.T.cov()
    weights = torch.linalg.solve(own + 0.3 * own.diagonal().diag(), cross)
    expected = NEW_X - (NEW_X - X.mean(0)) @ weights @ torch.linalg.solve(
        cross.T @ weights, cross.T
    )
    close(ts.erase(SKETCH, probe=ts.linear_probe(SKETCH, ridge=0.3))(NEW_X), expected)


def test_logistic_regression_learns_nothing_from_erased_rows():
    fit = LogisticRegression(tol=1e-10, max_iter=1000).fit
    assert fit(X, Y.argmax(1)).score(X, Y.argmax(1)) > 0.9
    erased = ts.erase(SKETCH)(X)
    assert abs(fit(erased - erased.mean(0), Y.argmax(1)).coef_).max() < 1e-6


def test_any_probe_erases_and_a_better_one_edits_less():
    exact = ts.linear_probe(SKETCH, ridge=0)
    probes = [
        exact,
        ts.OnlineProbe(size=8, exact_up_to=0).update(X, Y).head(),
        ts.OnlineProbe(loss="cross_entropy", size=8).update(X.float(), Y.float()).head(),
        ts.pls_regression(SKETCH, 1).to(torch.float32),  # it is blind to three of the directions
        dataclasses.replace(exact, weight=0 * exact.weight),
    ]
    heads = [ts.erase(ts.ExactProduct().update(X, Y), probe=probe) for probe in probes]
    assert max(left(head(X), X, Y) for head in heads) < 1e-12
    edits = [edit(head, X) for head in heads]
    assert edits[0] < edits[1] < 1.05 * edits[0] < edits[-1] < 1
    assert edits[0] < min(edits[2:]) <= max(edits) < 1


def harden(name, x, y):
    if name == "nearly constant":  # far below the others' rounding, and full of the concept
        x[:, 0], x[:, 1], x[:, 2] = 1e-9 * (y[:, 0] + torch.randn(len(x))), 7.3, x[:, 3]
    elif name == "huge rows":
        x[:3] *= 1e3
    elif name == "scales":
        x, y = x * torch.logspace(-2, 2, x.shape[1]), y * torch.logspace(6, -6, 6)
    elif name == "repeated and rare labels":
        y = torch.cat([y, y[:, :2], torch.eye(len(y))[:, :1]], dim=1)
    elif name == "more features than rows":
        x, y = classes(60, 200)
    return x, y


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "name",
    [
        "nearly constant",
        "huge rows",
        "scales",
        "repeated and rare labels",
        "more features than rows",
    ],
)
def test_hard_features_are_erased_with_no_direction_of_rounding(name, dtype):
    x, y = (view.to(dtype) for view in harden(name, X.clone(), Y.clone()))
    is_hidden = name == "huge rows" and dtype == torch.float32  # so the probe is rough, and says so
    with pytest.warns(ts.SketchWarning, match="huge rows") if is_hidden else nullcontext():
        head = ts.erase(ts.MomentSketch().update(x, y))
    assert left(head(x), x, y) < 100 * torch.finfo(dtype).eps
    assert len(head.directions) == 4 + name.endswith("labels")
    assert edit(head, x) < 0.4


def test_with_as_many_features_as_rows_new_rows_are_edited_as_little():
    x, y = classes(1200, 200)
    best = edit(ts.erase(ts.MomentSketch().update(x, y)), x[200:])
    assert edit(ts.erase(ts.MomentSketch().update(x[:200], y[:200])), x[200:]) < 1.3 * best


def test_a_long_float32_stream_finds_the_rank_of_its_labels():
    x, y = (view.float() for view in classes(100_000, 8))
    sketch = ts.MomentSketch()
    for batch in zip(x.split(500), y.split(500), strict=True):
        sketch.update(*batch)
    assert len(ts.erase(sketch).directions) == 4


def test_weights_and_uncentred_moments_are_erased_as_they_were_sketched():
    weight = torch.rand(1000).double()
    assert left(ts.erase(ts.MomentSketch().update(X, Y, weight=weight))(X), X, Y, weight) < 1e-12
    assert (ts.erase(ts.MomentSketch(center=False).update(X, Y))(X).T @ Y).abs().max() < 1e-9


def test_a_wide_eraser_and_its_module_form_no_square_matrix():
    x, y = (view.float() for view in classes(300, 3000))
    with LargestAllocation() as largest:
        head = ts.erase(ts.MomentSketch(32).update(x, y))
        module = head.to_module()
        close(module(x), head(x), rtol=1e-4, atol=1e-4)
    assert largest.entries < 3000**2 / 4
    assert sum(one.numel() for one in module.parameters()) == 2 * 4 * 3000 + 4
    assert left(head(x), x, y) < 1e-5


def test_training_a_model_that_holds_the_module_leaves_the_concept_erased():
    model = torch.nn.Sequential(ts.erase(SKETCH).to_module(), torch.nn.Linear(30, 6).double())
    optimizer, x = torch.optim.AdamW(model.parameters(), 0.01), X.clone().requires_grad_()
    for _ in range(5):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(x), Y).backward()
        optimizer.step()
    assert x.grad.any()
    assert left(model[0](X), X, Y) < 1e-12


@pytest.mark.parametrize("n", [400, 2000])
def test_on_new_rows_a_probe_keeps_an_r2_of_up_to_the_features_over_the_rows(n):
    draws = torch.Generator().manual_seed(0)
    x, y = torch.randn(100_000, 100, generator=draws), torch.randn(100_000, 4, generator=draws)
    x[:, :4] += y  # an R² of 0.5
    erased = ts.erase(ts.MomentSketch().update(x[:n], y[:n]))(x[n:])
    kept = ts.linear_probe(ts.MomentSketch().update(erased, y[n:])).score(erased, y[n:])
    assert 0.2 * 100 / n < kept < 100 / n


def test_a_wide_eraser_prints_on_one_line():
    head = ts.erase(ts.MomentSketch().update(*classes(200, 100)))
    assert "directions=(4, 100), weight=(4, 100), mean=(100,)" in repr(head)


def test_a_constant_concept_gives_the_identity():
    head = ts.from_state_dict(ts.erase(ts.MomentSketch().update(X, 0 * Y)).state_dict())
    assert torch.equal(head(X), X)
    assert torch.equal(head.to_module()(X), X)
    assert head.score(X, Y) == 1


def test_a_sketched_cross_block_is_refused_with_a_remedy_that_works():
    with pytest.raises(ValueError, match=r"exact xy.*30 x 6.*exact_up_to=14\)"):
        ts.erase(ts.MomentSketch(4, exact_up_to=13).update(X, Y))
    assert left(ts.erase(ts.MomentSketch(8, exact_up_to=14).update(X, Y))(X), X, Y) < 1e-12


def test_a_probe_of_other_views_is_refused_or_warned_of():
    with pytest.raises(TypeError, match=r"OnlineProbe's head\(\)"):
        ts.erase(SKETCH, probe=ts.OnlineProbe().update(X, Y))
    with pytest.raises(ValueError, match=r"widths \(30, 2\), but the sketch has \(30, 6\)"):
        ts.erase(SKETCH, probe=ts.linear_probe(ts.MomentSketch().update(X, Y[:, :2])))
    with pytest.warns(ts.SketchWarning, match="times its variance"):
        ts.erase(SKETCH, probe=ts.linear_probe(ts.MomentSketch().update(X, Y.roll(1, 0))))
    with pytest.warns(ts.SketchWarning, match="maps every row to the mean"):
        ts.erase(ts.MomentSketch().update(X[:, :4], Y))


def test_columns_are_matched_by_name():
    frame = pd.DataFrame(X.numpy()).add_prefix("c")
    sketch, turned = ts.MomentSketch().update(frame, Y), frame.iloc[:, ::-1]
    with pytest.raises(ValueError, match="erase with the probe"):
        ts.erase(sketch, probe=ts.linear_probe(ts.MomentSketch().update(turned, Y)))
    close(ts.erase(sketch)(turned), ts.erase(SKETCH)(X))


@pytest.mark.parametrize("center", [True, False])
def test_the_score_is_the_share_of_the_covariance_that_is_removed(center):
    head, weight = ts.erase(SKETCH), torch.rand(1000).double() * (torch.arange(1000) > 0)
    moved = NEW_X + NEW_Y @ torch.randn(6, 30).double() / 2  # the concept, in other directions too
    shares, y = weight / weight.sum(), NEW_Y[:, :5] / Y[:, :5].std(0)

    def above_chance(x):
        joint = torch.cat([x, y], dim=1).T.cov(correction=0, aweights=weight)
        chance = joint[:30, :30].trace() * joint[30:, 30:].trace() * shares.square().sum()
        return joint[:30, 30:].square().sum() - chance

    expected = 1 - (above_chance(head(moved)) / above_chance(moved)).sqrt()
    close(head.score(ts.MomentSketch(center=center).update(moved, NEW_Y, weight=weight)), expected)
    moved[0] = torch.nan
    close(head.score(moved, NEW_Y, weight), expected)
    assert head.score(X, Y) == 1
    assert 0 < (1 - head.score(NEW_X, NEW_Y)) ** 2 < 0.1 < 0.3 < (1 - expected) ** 2
    folds = ts.cross_validate(ts.erase, [SKETCH, ts.MomentSketch().update(NEW_X, NEW_Y)])
    assert (1 - folds.min()) ** 2 < 0.1
    with pytest.raises(ValueError, match="erases 6 columns"):
        head.score(X, Y[:, 0])
