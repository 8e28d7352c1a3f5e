"""The pictures show the numbers that they claim to show."""

import runpy
import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchsketch as ts
from torchsketch import plot

generator = torch.Generator().manual_seed(0)
X = torch.randn(300, 40, generator=generator, dtype=torch.float64) / torch.arange(1, 41) + 1
Y = X[:, :20].flip(1) + 0.1 * torch.randn(300, 20, generator=generator, dtype=torch.float64)
COVARIANCE = torch.cov(torch.cat([X, Y], dim=1).T)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(("block", "columns"), [("xx", slice(40)), (None, slice(40, None))])
def test_the_band_holds_the_true_spectrum(ax, block, columns):
    sketch = ts.MomentSketch(6, exact_up_to=0).update(X, Y)
    assert plot.spectrum(sketch, block=block, ax=ax) is ax
    estimate = sketch.covariance(block)
    shown = ax.lines[0].get_ydata()
    np.testing.assert_allclose(shown, torch.linalg.svdvals(estimate.to_dense())[:6])

    outline = ax.collections[0].get_paths()[0].vertices
    for i, true in enumerate(torch.linalg.svdvals(COVARIANCE[:40, columns])[:6]):
        edges = outline[outline[:, 0] == i + 1, 1]
        assert edges.min() <= true <= edges.max()
        assert edges.max() == pytest.approx(shown[i] + estimate.error_bound)


def test_an_exact_uncentred_sketch_shows_its_second_moment_and_no_band(ax):
    plot.spectrum(ts.ExactProduct(center=False).update(X), 5, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), torch.linalg.svdvals(X.T @ X / 300)[:5])
    assert not ax.collections


@pytest.mark.parametrize("sketch", [ts.CountSketch(8), ts.CooccurringDirections(8, certify=False)])
def test_a_sketch_with_no_certificate_shows_its_measured_errors_alone(ax, sketch):
    plot.spectrum(sketch.update(X, Y), ax=ax)
    (bars,) = ax.collections
    u, _, vh = (estimate := sketch.covariance()).svd()
    error = COVARIANCE[:40, 40:] - estimate.to_dense()
    true = torch.hypot((error.T @ u).norm(dim=0), (error @ vh.T).norm(dim=0)) / 2**0.5
    lengths = torch.tensor([top[1] - bottom[1] for bottom, top in bars.get_segments()])
    assert (lengths / 2 / true).log2().abs().max() < 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [torch.ones(9, 5), torch.eye(5)[:2]])
def test_zero_singular_values_can_be_drawn(ax, rows):
    plot.spectrum(ts.FrequentDirections(4).update(rows), ax=ax)
    ax.figure.draw_without_rendering()
    assert np.isfinite(ax.get_ylim()).all()


def test_correlations_are_labelled_and_negative_ones_stay_in_view(ax):
    fitted = torch.tensor([0.75, 0.5], dtype=torch.bfloat16, requires_grad=True)
    plot.correlations({"fitted": fitted, "held out": [0.7, -0.2]}, ax=ax)
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[1, 0.75], [2, 0.5]],
        [[1, 0.7], [2, -0.2]],
    ]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["fitted", "held out"]
    assert ax.get_ylim()[0] < -0.2


def test_scores_show_one_component_by_class(ax):
    labels = torch.arange(300) % 3
    plot.scores(X[:, :2], Y[:, :2], component=1, labels=labels, ax=ax)
    assert len(ax.collections) == 3
    expected = torch.stack([X[2::3, 1], Y[2::3, 1]], dim=1)
    np.testing.assert_array_equal(ax.collections[2].get_offsets(), expected)


def test_without_axes_each_call_makes_a_figure():
    pyplot.switch_backend("agg")
    first, second = plot.correlations([0.5]), plot.scores(X[:, :1], Y[:, :1])
    assert first.figure is not second.figure
    pyplot.close("all")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.correlations(torch.ones(2, 2)), "one correlation for each component"),
        (lambda: plot.scores(X, Y), "Project the features first"),
        (lambda: plot.scores(Y, Y, component=20), r"range\(20\)"),
        (lambda: plot.scores(Y, Y, labels=[1, 2]), "300 labels"),
    ],
)
def test_bad_input_is_explained(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        runpy.run_path(plot.__file__)


def test_a_monitor_by_layer_has_a_curve_for_each_part_of_a_block(ax):
    ranks = {"blocks.0.up": 2, "blocks.0.down": 3, "blocks.1.up": 4, "blocks.1.down": 1}
    sketches = {
        name: ts.MomentSketch(center=False).update(torch.eye(rank, 5).repeat(30, 1))
        for name, rank in ranks.items()
    }
    plot.layers(sketches | {"idle": ts.MomentSketch()}, "stable_rank", ax=ax)
    curves = {line.get_label(): line.get_xydata().round(3).tolist() for line in ax.lines}
    assert curves == {"up": [[0, 2], [1, 4]], "down": [[0, 3], [1, 1]]}
    assert ax.get_ylabel() == "stable rank"


def test_a_monitor_of_a_tracker_with_other_names_goes_in_their_order(ax):
    model = torch.nn.Sequential(torch.nn.Linear(9, 6), torch.nn.Linear(6, 2))
    tracker = ts.Tracker(model, torch.nn.Linear)
    with pytest.raises(ValueError, match="No layer has rows"):
        plot.layers(tracker)
    with tracker:
        model(torch.randn(200, 9))
    (line,) = plot.layers(tracker, ax=ax).lines
    assert list(line.get_ydata()) == [ts.metrics.effective_rank(one) for one in tracker.values()]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "1"]
    with pytest.raises(ValueError, match="'stable_rank'"):
        plot.layers(tracker, "linear_cka")


def test_the_spectrum_of_a_tracker_points_to_the_plot_of_layers():
    with pytest.raises(TypeError, match=r"got Tracker.*plot\.layers"):
        plot.spectrum(ts.Tracker(torch.nn.Linear(2, 2), torch.nn.Linear))
