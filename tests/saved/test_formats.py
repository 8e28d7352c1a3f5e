"""States of every format open whole and go on."""

import copy

import pytest
import torch

import torchsketch as ts
from tests import reference
from tests.heads.fits import x_map
from tests.kinds import BY_NAME, assert_describes, assert_same_state
from tests.monitors import dense
from tests.saved.write import FOLDER, HALF_LIFE, SEEN, layers_of
from tests.saved.write_additions import Fork, make_tracker, outputs
from tests.saved.write_stepped import without_waiting_rows
from torchsketch.online._sample import Sample
from torchsketch.stream._sketch import snapshot
from torchsketch.torchmetrics import LinearCKA

ADDITIONS = torch.load(FOLDER / "additions.pt", weights_only=True)
STEPPED = torch.load(FOLDER / "stepped.pt", weights_only=True)
FILES = {one.stem: torch.load(one, weights_only=True) for one in sorted(FOLDER.glob("format_*.pt"))}


def each(section):
    pairs = [(file, name) for file, saved in FILES.items() for name in saved.get(section, ())]
    return pytest.mark.parametrize(("file", "name"), pairs)


def assert_holds_all_of(state, saved):
    """Later formats may add entries or leave out a None, and keep every other to the bit."""
    if isinstance(saved, dict):
        for key in saved.keys() - {"format_version"}:
            assert_holds_all_of(state.get(key), saved[key])
    elif isinstance(saved, list):
        for pair in zip(state, saved, strict=True):
            assert_holds_all_of(*pair)
    else:
        assert_same_state(state, saved)


def as_format_5_held_it(state, saved):
    """Format 6 moved the kurtosis into the learner.

    It also dropped a probe's level, order and depth, and uncentred its held rows.
    """
    if saved["format_version"] > 5:
        return state
    now, then = (one["stream"]["parts"]["xy"] for one in (state, saved))
    if "kurtosis" in saved["stream"].get("optional", ()):
        listed = [*state["stream"]["optional"], "kurtosis"]
        state["stream"] |= {"kurtosis": now["kurtosis"], "optional": listed}
    if state["class"] != "OnlineProbe":
        return state
    held, count = now["reservoir"], len(then["reservoir"]["tickets"])
    *views, notes = (rows[:count] for rows in held["rows"])
    triples = zip(
        views, state["stream"]["moments"]["means"], then["reservoir"]["rows"], strict=True
    )
    for rows, mean, centred in triples:
        torch.testing.assert_close(rows - notes[:, :1] * mean.float(), centred)
    held |= {"tickets": held["tickets"][:count], "rows": then["reservoir"]["rows"]}
    now |= {key: then[key] for key in ("level", "order", "depth") if key in then}
    return state


def side_by_side(state):
    """A LayerSketch's state as format 3 had it, with all layers in one view."""
    stream = state["stream"]
    pairs = zip(stream["names"], stream["widths"], stream["columns"], strict=True)
    layers = {name: [width, columns] for name, width, columns in pairs}
    for holder, key in [("moments", "means"), ("moments", "scatters"), ("waiting", "views")]:
        if stream[holder] is not None:
            stream[holder][key] = [torch.cat(stream[holder][key], dim=-1)]
    stream |= {"widths": [sum(stream["widths"])], "columns": [None, None]}
    return state | {"layers": layers}


@each("sketches")
def test_a_sketch_reads_as_it_did_and_continues(file, name):
    x, y, weight = (FILES[file][key] for key in ("x", "y", "weight"))
    saved = FILES[file]["sketches"][name]
    sketch = ts.from_state_dict(saved["state"])
    assert_holds_all_of(sketch.state_dict(), saved["state"])
    estimate = sketch.covariance()
    torch.testing.assert_close(estimate.to_dense()[:3], saved["rows"], rtol=1e-4, atol=1e-4)
    assert estimate.error_bound == (saved["bound"] and pytest.approx(saved["bound"], rel=1e-4))
    BY_NAME[name].feed(sketch, x, y, weight, [slice(SEEN, None)])
    assert_describes(sketch, x, y, reference.aged(weight.double(), HALF_LIFE))


@each("heads")
def test_a_head_maps_as_it_did(file, name):
    saved = FILES[file]["heads"][name]
    head = ts.from_state_dict(saved["state"])
    assert_holds_all_of(head.state_dict(), saved["state"])
    torch.testing.assert_close(
        x_map(head)(FILES[file]["x"][:3]), saved["output"], rtol=1e-4, atol=1e-4
    )


def gap_to_a_blend(probe, x, expected):
    """From the line between its learned head and its sketch's. Only the place on it has changed."""
    now = snapshot(probe)
    learner = now.accumulator("xy")
    held = Sample.of(learner.reservoir, learner.moments)
    heads = learner._learned_affine(), learner._heads_from_moments(held, now.moments)[0][1]
    learned, sketched = (head(x - now.moments.means[0]) + now.moments.means[1] for head in heads)
    along, off = (learned - sketched).flatten(), (expected - sketched).flatten()
    return (off - along * (along @ off) / (along @ along)).norm() / expected.norm()


@each("online")
def test_an_online_head_reads_as_it_did_and_continues(file, name):
    x, y, saved = FILES[file]["x"], FILES[file]["y"], FILES[file]["online"][name]
    online = ts.from_state_dict(saved["state"])
    assert_holds_all_of(as_format_5_held_it(online.state_dict(), saved["state"]), saved["state"])

    def gap(online, expected):
        return (x_map(online.head())(x[:3]) - expected).norm() / expected.norm()

    # A read learns from the waiting rows, by today's step. Without them it is as it was.
    assert gap(online, saved["output"]) <= 0.03
    if file in STEPPED:
        stepped = ts.from_state_dict(without_waiting_rows(saved["state"]))
        if name == "probe":
            assert gap_to_a_blend(stepped, x[:3], STEPPED[file][name]) <= 1e-3
        else:
            assert gap(stepped, STEPPED[file][name]) <= 1e-3
    assert online.update(x, y).head().score(x, y).min() > 0.9


@each("layers")
def test_a_layer_sketch_reads_as_it_did_and_continues(file, name):
    x, y, saved = FILES[file]["x"], FILES[file]["y"], FILES[file]["layers"][name]
    layers = ts.from_state_dict(saved["state"])
    state = layers.state_dict()
    assert_holds_all_of(side_by_side(state) if file == "format_3" else state, saved["state"])
    torch.testing.assert_close(layers.cka(debiased=True), saved["output"])
    exact = ts.metrics.linear_cka(ts.MomentSketch().update(x[:, :4], y[:, :3]))
    assert layers.update(layers_of(x, y, 3)).cka()[0, 1].item() == pytest.approx(exact, abs=0.01)


def test_the_folds_of_a_wide_view_are_those_that_states_were_saved_with():
    """A fixture of one would take 16 MiB. These are the signed places of its last column."""
    for views, expected in ((1, [-921, -2932]), (2, [1425, 3208])):
        row = torch.zeros(1, 5000).index_fill_(1, torch.tensor(4999), 1)
        sketch = ts.MomentSketch(1, tail=True, center=False).update(*[row.repeat(2, 1)] * views)
        first = sketch.state_dict()["stream"]["tail"]["buckets"][0][0][0]
        places = first.nonzero()[:, 0]
        assert (places * first[places].sign()).tolist() == expected


@pytest.mark.parametrize("file", ["format_1", "format_2"])
def test_a_state_without_row_norms_says_so_when_they_are_needed(file):
    sketch = ts.from_state_dict(FILES[file]["sketches"]["moment-exact"]["state"])
    now = ts.from_state_dict(FILES["format_3"]["sketches"]["moment-exact"]["state"])
    with pytest.warns(ts.SketchWarning, match="format 1 or 2"):
        found = ts.metrics.linear_cka(sketch, debiased=True)
    assert found == pytest.approx(ts.metrics.linear_cka(now, debiased=True), abs=0.01)


def test_the_current_format_has_a_fixture_of_every_class():
    saved = FILES[f"format_{ts.MomentSketch().state_dict()['format_version']}"]
    public = [getattr(ts, name) for name in ts.__all__]
    savable = {c.__name__ for c in public if hasattr(c, "state_dict")} - {"Sketch", "Head"}
    entries = [
        one for part in ("sketches", "heads", "online", "layers") for one in saved[part].values()
    ]
    entries += [*ADDITIONS["heads"].values(), {"state": ADDITIONS["tracker"]}]
    assert {entry["state"]["class"] for entry in entries} == savable


def test_a_logistic_probe_and_a_multiview_head_of_format_5_load():
    x, y, saved = (FILES["format_5"][key] for key in ("x", "y", "later"))
    online, head, several = (
        ts.from_state_dict(saved[n]) for n in ("logistic", "logits", "multiview")
    )
    assert_holds_all_of(several.state_dict(), saved["multiview"])
    state = as_format_5_held_it(online.state_dict(), saved["logistic"])
    assert_holds_all_of(state, saved["logistic"])
    torch.testing.assert_close(head(x[:3]), saved["output"])
    torch.testing.assert_close(online.head()(x[:3]), saved["output"], rtol=0.03, atol=0.03)
    labels = torch.eye(3)[y[:, :3].argmax(1)]
    assert online.update(x, labels).head().score(x, labels) > head.score(x, labels) - 0.01 > 0.5


def test_a_logistic_probe_of_format_5_merges_and_is_saved_again():
    x, y, saved = (FILES["format_5"][key] for key in ("x", "y", "later"))
    labels, old = torch.eye(3)[y[:, :3].argmax(1)], ts.from_state_dict(saved["logistic"])
    merged = old.clone().reset().update(x.repeat(5, 1), labels.repeat(5, 1)).merge(old)
    again = ts.from_state_dict(merged.state_dict())
    assert again.state_dict()["stream"]["parts"]["xy"]["unchecked"] == 1
    assert again.head().score(x, labels) > old.head().score(x, labels) - 0.02


@pytest.mark.parametrize("key", ["reservoir", "guide", "cross"])
def test_a_truncated_probe_of_format_5_is_refused(key):
    state = copy.deepcopy(FILES["format_5"]["online"]["probe"]["state"])
    del state["stream"]["parts"]["xy"][key]
    with pytest.raises(ValueError, match="truncated or damaged"):
        ts.from_state_dict(state)


def test_a_multilabel_probe_of_format_6_loads_and_continues():
    x, y, saved = (FILES["format_6"][key] for key in ("x", "y", "multilabel"))
    tags, online = (y[:, :3] > y[:, :3].mean(0)).float(), ts.from_state_dict(saved["state"])
    assert_holds_all_of(online.state_dict(), saved["state"])
    torch.testing.assert_close(ts.from_state_dict(saved["head"]).score(x, tags), saved["score"])
    assert online.update(x, tags).head().score(x, tags) > saved["score"] - 0.02 > 0.5


def test_the_classes_in_additions_pt_read_as_they_did_and_continue():
    x, y = FILES["format_4"]["x"], FILES["format_4"]["y"]
    for saved in ADDITIONS["heads"].values():
        head = ts.from_state_dict(saved["state"])
        assert_holds_all_of(head.state_dict(), saved["state"])
        torch.testing.assert_close(outputs(head, x, y), saved["output"], rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(head.leading(1).views[0](x), head.views[0](x)[:, :1])

    model, metric = Fork(), LinearCKA()
    with make_tracker(model).load_state_dict(ADDITIONS["tracker"]) as tracker:
        assert_holds_all_of(tracker.state_dict(), ADDITIONS["tracker"])
        model(x, y)
    assert [one.n_samples for one in tracker.values()] == [300, 300, 300, 0]
    assert_describes(tracker["b"], x.repeat(2, 1), y.repeat(2, 1))

    metric.load_state_dict(dict(ADDITIONS["metric"]))
    assert metric.compute() == pytest.approx(dense.cka(x.double(), y.double()), rel=1e-5)
