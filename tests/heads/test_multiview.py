"""CCA of several views against cca-zoo's, and the test of held-out correlations."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.datasets import load_digits

import torchsketch as ts
from tests import streams
from tests.lightning.helpers import Towers, make_loader, make_trainer
from torchsketch.lightning import SketchCallback

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def thirds():
    """The top, middle and bottom of scikit-learn's digits, without the pixels that seldom vary."""
    pixels = torch.from_numpy(load_digits().data)
    return [view[:, view.std(0) > 1] for view in pixels.split([24, 16, 24], dim=1)]


def fit(views, k, ridge=1e-3, **settings):
    sketch = ts.MomentSketch(**settings).update(torch.cat(views, dim=1))
    return ts.multiview_cca(sketch, k, widths=[view.shape[1] for view in views], ridge=ridge)


def test_multiview_cca_matches_cca_zoo_on_three_real_views():
    zoo, views = pytest.importorskip("cca_zoo.linear", exc_type=ImportError), thirds()
    head, arrays = fit(views, 5, ridge=0), [view.numpy() for view in views]
    theirs = zoo.MCCA(5).fit(arrays).transform(arrays)
    for project, view, scores in zip(head.views, views, theirs, strict=True):
        found = [stats.pearsonr(a, b)[0] for a, b in zip(project(view).T, scores.T, strict=True)]
        np.testing.assert_allclose(np.abs(found), 1, atol=1e-8)
        torch.testing.assert_close(project(view).var(0), torch.ones(5).double())
        residual = view - project.inverse(project(view))
        assert (residual.T @ project(view)).abs().max() < 1e-7
    pairs = [(0, 1), (0, 2), (1, 2)]
    expected = np.mean([stats.pearsonr(theirs[i], theirs[j])[0] for i, j in pairs], axis=0)
    np.testing.assert_allclose(head.score(*views), expected)
    np.testing.assert_allclose(head.correlations, expected)


@pytest.mark.parametrize("ridge", [1e-3, 0.5])
def test_two_views_give_cca(ridge):
    views = thirds()[:2]
    head, pair = fit(views, 4, ridge), ts.cca(ts.MomentSketch().update(*views), 4, ridge=ridge)
    torch.testing.assert_close(head.correlations, pair.correlations)
    torch.testing.assert_close(head.views[1].weight.abs(), pair.y.weight.abs())


def test_a_sketch_is_near_exact_or_warns():
    views = [view @ torch.randn(view.shape[1], 60).double() for view in thirds()]
    exact = fit(views, 3).score(*views)
    assert abs(fit(views, 3, "auto").score(*views).mean() - exact.mean()) < 0.01
    torch.testing.assert_close(fit(views, 3, size=64, exact_up_to=0).score(*views), exact)
    with pytest.warns(ts.SketchWarning, match="multiview_cca is read from sketched"):
        assert fit(views, 3, size=20, exact_up_to=0).score(*views).mean() > 0.85 * exact.mean()


def test_too_few_rows_warn_and_bad_arguments_are_explained():
    with pytest.warns(ts.SketchWarning, match="Too few rows"):
        fit(list(torch.randn(3, 40, 30)), 2)
    sketch = ts.MomentSketch().update(torch.cat(thirds(), dim=1)[:, :12])
    for widths in ([12], [5, 5], [12, 0]):
        with pytest.raises(ValueError, match="widths"):
            ts.multiview_cca(sketch, 1, widths=widths)
    with pytest.raises(ts.RankError, match="narrowest width, which is 2"):
        ts.multiview_cca(sketch, 3, widths=[2, 10])
    with pytest.raises(ValueError, match="each view as an argument"):
        fit(thirds(), 1).score(*thirds()[:2])


def test_a_multiview_head_saves_and_moves():
    views = thirds()
    head = fit(views, 2)
    again = ts.from_state_dict(head.state_dict())
    assert again.widths == head.widths
    assert torch.equal(again.score(*views), head.score(*views))
    assert head.to(torch.float32).views[2].weight.dtype == torch.float32
    with pytest.raises(ValueError, match="damaged"):
        ts.from_state_dict(head.state_dict() | {"widths": [3, 4]})


def test_the_callback_fits_and_scores_multiview_cca():
    heads, held_out = partial(ts.multiview_cca, widths=[3, 4, 6]), make_loader(seed=1)
    callback = SketchCallback(
        lambda m, batch, o: torch.cat(batch[:2], 1), heads=heads, components=2
    )
    trainer = make_trainer(callback)
    trainer.fit(Towers(), make_loader(960), held_out)
    views = torch.cat(held_out.dataset.tensors[:2], dim=1).split([3, 4, 6], dim=1)
    expected = float(callback.heads["multiview_cca"].score(*views).mean())
    logged = trainer.callback_metrics["sketch/val_multiview_cca_correlation"]
    assert logged == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("n_rows", [3, 4, 30, 20_000])
@pytest.mark.parametrize("sign", [1, -1])
def test_p_values_are_scipys(n_rows, sign):
    x, y = streams.correlated(22_000, (8, 7), shared=1, noise=3.0)
    head = ts.pls(ts.MomentSketch().update(x[:2000], y[:2000]), 5)
    x, y = x[-n_rows:], sign * y[-n_rows:]
    expected = stats.pearsonr(head.x(x), head.y(y), alternative="greater").pvalue
    np.testing.assert_allclose(head.p_values(x, y), expected, rtol=1e-6, atol=1e-300)
    with pytest.raises(ts.NotEnoughRowsError):
        head.p_values(x[:2], y[:2])


def test_p_values_are_uniform_on_unrelated_views_however_overfitted_the_head():
    x, y = torch.randn(2, 20_060, 25).relu()
    with pytest.warns(ts.SketchWarning, match="Too few rows"):
        head = ts.cca(ts.MomentSketch().update(x[:60], y[:60]), 5)
    assert head.correlations.min() > 0.8
    # One component from each set of rows, since a set's components are not independent.
    pairs = enumerate(zip(x[60:].split(20), y[60:].split(20), strict=True))
    found = [float(head.p_values(*pair)[index % 5]) for index, pair in pairs]
    assert stats.kstest(found, "uniform").pvalue > 0.05
