"""LayerSketch against dense float64 CKA and ranks, and its verbs."""

import io
from itertools import product

import pytest
import torch
from matplotlib.figure import Figure

import torchsketch as ts
from tests.kinds import assert_same_state
from tests.monitors import dense
from tests.simulated_device import DEVICE, SimulatedDevice
from torchsketch import plot


def network(n=3000):
    """Layers of several widths, scales and spectra, on rows in ten classes that come in order."""
    labels = torch.arange(n) * 10 // n
    x = torch.randn(n, 40) + torch.randn(10, 40)[labels]
    hidden = torch.relu(x @ torch.randn(40, 120))
    spiked = hidden + 20 * torch.randn(n, 1)
    return {
        "input": 1e6 * x + 1e7,
        "hidden": hidden,
        "spiked": spiked,
        "logits": 1e-6 * hidden[:, :3],
        "noise": torch.randn(n, 60),
    }


def part(layers, rows):
    return {name: view[rows] for name, view in layers.items()}


def matrix_of(function, layers):
    values = [function(a, b) for a, b in product(layers.values(), repeat=2)]
    return torch.tensor(values).view(len(layers), -1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", ["sorted", "shuffled"])
@pytest.mark.parametrize(("rows", "shards"), [(9, 1), (256, 1), (3000, 1), (100, 7)])
def test_layers_are_accurate_in_any_order_batching_and_merge(order, rows, shards):
    layers = network()
    sketches = [ts.LayerSketch() for _ in range(shards)]
    indices = torch.arange(3000) if order == "sorted" else torch.randperm(3000)
    for sketch, shard in zip(sketches, indices.chunk(shards), strict=True):
        for batch in shard.split(rows):
            sketch.update(part(layers, batch))
    total = ts.LayerSketch()
    for sketch in sketches:
        total.merge(sketch)
    assert (total.names, total.n_samples) == (tuple(layers), 3000)
    torch.testing.assert_close(total.cka(), matrix_of(dense.cka, layers), atol=0.02, rtol=0)
    ranks = torch.tensor([dense.rankme(dense.centred(view)) for view in layers.values()])
    torch.testing.assert_close(total.effective_rank(), ranks, atol=0, rtol=0.08)


def test_few_rows_are_exact_warned_of_and_debiased():
    layers = {name: view.double() for name, view in network(200).items()}
    sketch = ts.LayerSketch().update(layers)
    with pytest.warns(ts.SketchWarning, match="Too few rows"):
        torch.testing.assert_close(sketch.cka().float(), matrix_of(dense.cka, layers))
    torch.testing.assert_close(sketch.cka(True).float(), matrix_of(dense.debiased_cka, layers))
    torch.testing.assert_close(sketch.variance("hidden"), layers["hidden"].var(0))
    torch.testing.assert_close(sketch.mean("noise"), layers["noise"].mean(0))


def test_noise_that_the_kept_rows_cannot_take_out_is_warned_of():
    """Each pair of layers has a strong direction of its own, and there are more than rows kept."""
    a, b = torch.randn(2, 4000, 32)
    layers = {f"{i}": one for i, one in enumerate(torch.cat([a, a + b], dim=1).T)}
    with pytest.warns(ts.SketchWarning, match="may be off by"):
        ts.LayerSketch().update(layers).cka()


def test_a_layer_sketch_takes_weights_masks_sparse_rows_and_a_dead_layer():
    layers, mask = network(900), torch.rand(900) < 0.7
    expected = matrix_of(dense.cka, part(layers, mask))
    layers["noise"][~mask] = torch.nan
    given = {**layers, "hidden": layers["hidden"].to_sparse(), "dead": torch.ones(900, 4)}
    sketch = ts.LayerSketch().update({**given, "weight": mask})
    assert_same_state(sketch, ts.LayerSketch().update(given, weight=mask))
    with pytest.warns(ts.SketchWarning, match="Too few rows"):
        found = sketch.cka()
    torch.testing.assert_close(found, torch.nn.functional.pad(expected, (0, 1, 0, 1)))
    assert sketch.effective_rank()[-1] == 0
    skipping = ts.LayerSketch(nonfinite="skip")
    with pytest.warns(ts.SketchWarning, match="of layer 'noise'"):
        assert skipping.update(given).n_skipped == (~mask).sum()


def test_a_layer_sketch_resumes_to_the_same_bits_and_moves():
    layers = network(1500)
    whole = ts.LayerSketch(half_life=2000.0).update(part(layers, slice(1100)))
    torch.save(whole.state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    copies = ts.from_state_dict(state), ts.LayerSketch(half_life=2000.0).load_state_dict(state)
    rest = part(dict(reversed(layers.items())), slice(1100, None))
    for sketch in (whole, *copies):
        assert_same_state(sketch.update(rest), whole)
    expected = whole.cka(True)
    torch.testing.assert_close(whole.clone().to(torch.float64).cka(True).float(), expected)
    with SimulatedDevice():
        moved = ts.from_state_dict(state).to(DEVICE).update(rest)
        torch.testing.assert_close(
            moved.cka(True).cpu(), expected, atol=0.002, rtol=0
        )  # in other steps
        assert moved.effective_rank().device == DEVICE
    assert ts.from_state_dict(whole.reset().state_dict()).names == ()
    assert whole.update({"other": torch.randn(5, 2)}).names == ("other",)


def test_bad_input_is_explained_and_changes_nothing():
    layers = network(700)
    sketch = ts.LayerSketch().update(layers)
    before, spoiled = sketch.clone(), layers["spiked"].clone()
    spoiled[600, 0] = torch.nan
    for given, message in [
        ({**layers, "spiked": spoiled}, "layer 'spiked' holds NaN.*row 600"),
        ({**layers, "spiked": spoiled[:5]}, "the same rows"),
        ({**layers, "noise": torch.ones(700, 2, 2)}, "noise must be 2-D"),
        ({"input": layers["input"]}, "the same layers"),
        ({}, "one layer or more"),
        (layers["input"], "a dict"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            sketch.update(given)
    with pytest.raises(ValueError, match="Cannot merge"):
        sketch.merge(ts.LayerSketch().update({"input": layers["input"]}))
    state = sketch.state_dict()
    with pytest.raises(ValueError, match="damaged"):
        sketch.load_state_dict(state | {"stream": state["stream"] | {"names": ["input"]}})
    with pytest.raises(ValueError, match=r"cka\(\)"):
        ts.metrics.linear_cka(sketch)
    assert_same_state(sketch, before)
    with pytest.raises(ts.NotEnoughRowsError):
        ts.LayerSketch().cka()


def test_the_heatmap_shows_the_matrix():
    sketch = ts.LayerSketch().update({f"net.{name}": view for name, view in network().items()})
    ax = plot.similarity(sketch, ax=Figure().subplots())
    assert torch.equal(torch.from_numpy(ax.images[0].get_array().data).float(), sketch.cka())
    assert [label.get_text() for label in ax.get_yticklabels()] == list(network(10))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("debiased", [False, True])
def test_a_single_layer_is_like_itself(debiased):
    x = torch.randn(100, 500)
    assert ts.LayerSketch().update({"a": x}).cka(debiased).tolist() == [[1]]
    assert ts.LayerSketch().update({"a": 0 * x}).cka(debiased).tolist() == [[0]]
