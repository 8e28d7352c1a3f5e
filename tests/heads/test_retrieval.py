"""All the components, weighted CCA, Procrustes, and recall."""

import numpy as np
import pytest
import torch
from scipy.linalg import orthogonal_procrustes
from sklearn.metrics import top_k_accuracy_score
from sklearn.metrics.pairwise import cosine_similarity

import torchsketch as ts
from tests import streams
from tests.kinds import assert_same_state, through_a_file

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")
close = torch.testing.assert_close


def views(n, widths=(40, 40)):
    """Two views whose canonical correlations fall from near 1 to none."""
    draws = torch.Generator().manual_seed(0)
    shared = torch.randn(n, 40, generator=draws).double() * torch.logspace(0.7, -2, 40)
    mixes = [torch.randn(40, width, generator=draws).double() for width in widths]
    return [(shared + torch.randn(n, 40, generator=draws)) @ mix + 3 for mix in mixes]


ALL_X, ALL_Y = views(1500)
(X, NEW_X), (Y, NEW_Y) = ALL_X.split(1000), ALL_Y.split(1000)
SKETCH = ts.MomentSketch().update(X, Y)


@pytest.mark.parametrize("fit", [ts.pca, ts.pls, ts.cca])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [None, 8])
def test_no_k_gives_as_many_components_as_the_rank_allows(fit, dtype, size):
    sketch = ts.MomentSketch(size, exact_up_to=0)
    x, y = (view.to(dtype) for view in streams.low_rank())
    close(fit(sketch.update(x, y), None).x(x), fit(sketch, 3).x(x))
    head = fit(sketch.reset().update(X.to(dtype), Y.to(dtype)))  # and it does not warn
    assert len(head.x.weight) == (size or 40)
    with pytest.raises(ts.RankError, match="rows that vary"):
        fit(sketch.reset().update(0 * x, 0 * y))


def test_all_components_warn_only_if_chance_gives_much_of_the_first_or_the_average():
    with pytest.warns(ts.SketchWarning, match="Too few rows"):
        expected = ts.cca(SKETCH, 40)
    assert_same_state(ts.cca(SKETCH), expected)
    for x, y in [(X[:100], Y[:100]), (X, Y.roll(1, 0))]:
        with pytest.warns(ts.SketchWarning, match="Too few rows"):
            ts.cca(ts.MomentSketch().update(x, y))
    few = ts.cca(ts.MomentSketch().update(X[:150], Y[:150]), ridge="auto")  # which corrects them
    assert few.correlations.mean() < few.score(NEW_X, NEW_Y).mean() + 0.05


def test_all_components_of_a_sketch_warn_if_they_are_whitened_or_none_is_resolved():
    sketch = ts.FrequentDirections(8).update(
        torch.randn(2000, 1000) / torch.arange(1, 1001) ** 0.17
    )
    assert ts.pca(sketch).errors.max() > 0.25
    with pytest.warns(ts.SketchWarning, match="resolves only"):
        ts.pca(sketch, whiten=True)
    with pytest.warns(ts.SketchWarning, match="resolves only 0"):
        ts.pca(ts.FrequentDirections(8).update(torch.randn(2000, 3000)))


def test_all_components_are_validated_and_cross_validated_even_if_ranks_differ():
    ridges = [1e-3, 10.0]
    best = max(ridges, key=lambda r: ts.cca(SKETCH, ridge=r).score(NEW_X, NEW_Y).mean())
    assert ts.cca(SKETCH, ridge=ridges, validation=[(NEW_X, NEW_Y)]).ridge == best
    x = X[:, :4].clone()
    x[500:, 3] = 0
    folds = [ts.MomentSketch().update(x[rows], Y[rows]) for rows in (slice(500), slice(500, None))]
    scores = ts.cross_validate(ts.cca, folds)
    close(scores[0], torch.cat([ts.cca(folds[1], 3).score(x[:500], Y[:500]), x.new_zeros(1)]))
    close(scores[1], ts.cca(folds[0], 4).score(x[500:], Y[500:]))


@pytest.mark.parametrize("ridge", [1e-3, "auto"])
def test_a_weighted_head_scales_the_scores_and_retrieves_better(ridge):
    plain = ts.cca(SKETCH, ridge=ridge)
    head = ts.from_state_dict(through_a_file(plain.weighted().state_dict()))
    close(head.x(NEW_X), plain.x(NEW_X) * plain.correlations**2)
    close(head.y.to_module()(NEW_Y), plain.y(NEW_Y) * plain.correlations**2)
    close(head.score(NEW_X, NEW_Y), plain.score(NEW_X, NEW_Y) * (plain.correlations > 0))
    assert head.to(torch.float32).recall(NEW_X, NEW_Y) > plain.recall(NEW_X, NEW_Y) + 0.1
    assert_same_state(head.leading(5), plain.leading(5).weighted())
    assert_same_state(plain.weighted(0), plain)
    assert plain.to(torch.float32).weighted(50).predict_y(NEW_X.float()).isfinite().all()
    with pytest.raises(ValueError, match="power must be"):
        plain.weighted(-1)


def test_a_weighted_head_predicts_and_reconstructs_as_before():
    plain = ts.cca(SKETCH, 6)
    head = plain.weighted(3)
    close(head.predict_y(NEW_X), plain.predict_y(NEW_X))
    close(head.predict_x(NEW_Y), plain.predict_x(NEW_Y))
    close(head.x.inverse(head.x(NEW_X)), plain.x.inverse(plain.x(NEW_X)))


def test_refining_a_weighted_head_keeps_it_weighted():
    sketch = ts.MomentSketch(8, exact_up_to=0).update(X, Y)
    head = ts.from_state_dict(ts.cca(sketch, 3).weighted().state_dict())
    ours, plain = (ts.refine(one, sketch, [(X, Y)], passes=1) for one in (head, ts.cca(sketch, 3)))
    close(ours.x.weight, plain.x.weight * plain.correlations[:, None] ** 2)


@pytest.mark.parametrize("widths", [(30, 30), (20, 30), (30, 20)])
@pytest.mark.parametrize("center", [True, False])
def test_procrustes_is_scipys_on_views_padded_to_one_width(widths, center):
    x, y = views(300, widths)
    sketch = ts.MomentSketch(center=center).update(x, y)
    a, b = ((view - center * view.mean(0)).numpy() for view in (x, y))
    turn, _ = orthogonal_procrustes(*(np.pad(v, [(0, 0), (0, 30 - v.shape[1])]) for v in (a, b)))
    turned = a @ turn[: widths[0], : widths[1]]
    close(ts.procrustes(sketch)(x), torch.from_numpy(turned) + center * y.mean(0))
    factor = np.linalg.lstsq(turned.reshape(-1, 1), b.ravel(), rcond=None)[0].item()
    close(ts.procrustes(sketch, scale=True).weight, factor * ts.procrustes(sketch).weight)


def test_procrustes_is_orthogonal_on_rows_of_low_rank_and_names_a_block_that_it_lacks():
    weight = ts.procrustes(ts.ExactProduct().update(X[:10], Y[:10])).weight
    close(weight @ weight.T, torch.eye(40).double())
    assert ts.procrustes(ts.ExactProduct().update(0 * X, Y), scale=True).weight.isfinite().all()
    with pytest.raises(ValueError, match=r"xx.*MomentSketch"):
        ts.procrustes(ts.ExactProduct().update(X, Y[:, :5]), scale=True)


def test_procrustes_of_a_sketched_block_warns_of_its_low_rank():
    with pytest.warns(ts.SketchWarning, match="low rank 8.*ExactProduct"):
        head = ts.procrustes(ts.CooccurringDirections(8).update(X, Y))
    close(torch.linalg.svdvals(head.weight), (torch.arange(40) < 8).double())
    narrow = [kind.update(X, Y[:, :5]) for kind in (ts.CooccurringDirections(8), ts.ExactProduct())]
    close(*(ts.procrustes(sketch).weight for sketch in narrow))


@pytest.mark.parametrize("fit", [ts.linear_probe, ts.procrustes])
@pytest.mark.parametrize("k", [1, 10])
def test_recall_of_a_linear_head_is_the_top_k_accuracy_of_its_predictions(fit, k):
    head = fit(SKETCH)
    expected = top_k_accuracy_score(range(500), cosine_similarity(head(NEW_X), NEW_Y), k=k)
    assert head.recall(NEW_X, NEW_Y.numpy(), k).item() == pytest.approx(expected)
    assert 0.01 < expected < 0.99


def test_recall_shares_a_hit_among_ties_and_sees_past_a_large_mean():
    x = torch.randn(60, 20)
    head = ts.procrustes(ts.ExactProduct(center=False).update(x, x))
    assert head.recall(x.repeat(3, 1), torch.cat([x, 3 * x, x / 7])).item() == pytest.approx(1 / 3)
    assert head.recall(0 * x, x, 6).item() == pytest.approx(0.1)
    assert head.recall(x, x * (torch.arange(60) > 0)[:, None]).item() == pytest.approx(59 / 60)
    assert head.recall(x + 1e4, x + 1e4) == head.recall(1e30 * x, 1e-30 * x) == 1
