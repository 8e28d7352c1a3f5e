"""Every kind of source gives the rows that the same maths gives by hand."""

import re
from collections import namedtuple

import lightning as L
import pytest
import torch
from torch import nn
from torch.nn.functional import one_hot
from torch.utils.data import DataLoader, TensorDataset

import torchsketch as ts
from tests.lightning.helpers import Towers, assert_holds, make_data, make_loader, make_trainer
from torchsketch.lightning import Batch, Layer, Output, SketchCallback

Pair = namedtuple("Pair", ["first", "second"])


class Nested(nn.Module):
    def forward(self, a):
        return {"pair": Pair(a, 2 * a), "list": [3 * a], "count": 3}


class Passive(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer, self.nested, self.unused = nn.Identity(), Nested(), nn.Identity()

    def predict_step(self, batch):
        self.nested(batch[0])
        return self.layer(batch[0])


def sketch_of(tensors, *sources, **settings):
    callback = SketchCallback(*sources, stage="predict", **settings)
    make_trainer(callback).predict(Passive(), DataLoader(TensorDataset(*tensors), batch_size=8))
    return callback.sketch


def randn(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(len(shape)))


def ragged_mask(n=20, tokens=6):
    """Lengths from 0 to all tokens."""
    return (torch.arange(tokens) < (torch.arange(n) % (tokens + 1))[:, None]).long()


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ("left", "right"),
        (Layer("left.3"), Output("y")),
        (lambda module, batch, outputs: outputs["x"], lambda m, b, o: o["y"].detach().numpy()),
    ],
)
def test_sources_of_every_kind_agree(x, y):
    model, callback = Towers(), SketchCallback(x, y)
    make_trainer(callback).fit(model, make_loader())
    assert_holds(callback.sketch, *model.rows())


def test_an_in_place_activation_does_not_reach_the_captured_output():
    model, callback = Towers(lr=0), SketchCallback("left.0")
    make_trainer(callback).fit(model, make_loader())
    assert_holds(callback.sketch, model.left[0](make_data()[0]).detach())


def test_a_shared_encoder_gives_one_view_per_call():
    class Siamese(Towers):
        def forward(self, a, b):
            return self.left(a), self.left(a.flip(1))

    model, callback = Siamese(), SketchCallback("left", Layer("left", call=1))
    make_trainer(callback).fit(model, make_loader())
    assert_holds(callback.sketch, *model.rows())


@pytest.mark.parametrize(
    ("key", "factor"), [(("pair", 1), 2), (["pair", "second"], 2), (("list", -1), 3)]
)
def test_keys_reach_into_nested_outputs(key, factor):
    a = randn(20, 4)
    assert_holds(sketch_of([a], Layer("nested", key=key)), factor * a)


@pytest.mark.parametrize(
    ("reduce", "shape", "by_hand"),
    [
        ("flatten", (20, 3, 2, 2), lambda t: t.reshape(20, 12)),
        ("mean_pixels", (20, 3, 2, 4), lambda t: t.mean((2, 3))),
        ("pixels", (20, 3, 2, 4), lambda t: t.permute(0, 2, 3, 1).reshape(-1, 3)),
        ("first_token", (20, 6, 4), lambda t: t[:, 0]),
        ("mean_tokens", (20, 6, 4), lambda t: t.mean(1)),
        ("tokens", (20, 6, 4), lambda t: t.reshape(-1, 4)),
        (lambda t: t[:, -1], (20, 6, 4), lambda t: t[:, -1]),
    ],
)
def test_each_reduce_gives_the_rows_that_it_names(reduce, shape, by_hand):
    tensor = randn(*shape)
    assert_holds(sketch_of([tensor], Layer("layer", reduce=reduce)), by_hand(tensor))


def test_padding_is_left_out_of_token_rows_and_their_labels():
    mask = ragged_mask()
    kept = mask.bool()
    tokens = randn(20, 6, 4).masked_fill(~kept[..., None], torch.nan)
    labels = (torch.arange(120).reshape(20, 6) % 3).masked_fill(~kept, -100)
    x, y = Layer("layer", reduce="tokens"), Batch(2, one_hot=3, reduce="tokens")
    sketch = sketch_of([tokens, mask, labels], x, y, weight=Batch(1))
    assert_holds(sketch, tokens[kept], one_hot(labels[kept]))


def test_padding_is_left_out_of_the_mean_over_tokens():
    mask = ragged_mask()
    tokens = randn(20, 6, 4).masked_fill(mask[..., None] == 0, torch.nan)
    x, y = Layer("layer", reduce="mean_tokens"), Layer("layer", reduce="first_token")
    sketch = sketch_of([tokens, mask], x, y, weight=Batch(1))
    nonempty = tokens[mask.any(1)]
    assert_holds(sketch, nonempty.nanmean(1), nonempty[:, 0])


def test_labels_and_weights_of_samples_are_repeated_for_their_pixels():
    maps, labels, weight = randn(20, 3, 2, 2), torch.arange(20) % 4, torch.arange(20.0)
    x, y = Output(reduce="pixels"), Batch(1, one_hot=4)
    sketch = sketch_of([maps, labels, weight], x, y, weight=Batch(2))
    owner = torch.arange(80) // 4
    rows = maps.permute(0, 2, 3, 1).reshape(80, 3)
    assert_holds(sketch, rows, one_hot(labels)[owner], weight[owner])


def test_label_maps_give_a_label_for_each_pixel():
    maps, labels = randn(20, 4, 3, 3), torch.arange(180).reshape(20, 3, 3) // 7 % 3
    sketch = sketch_of([maps, labels], Output(reduce="pixels"), Batch(1, 3, reduce="pixels"))
    assert_holds(sketch, maps.permute(0, 2, 3, 1).reshape(180, 4), one_hot(labels.flatten()))


def test_a_vector_is_one_column_and_a_column_of_labels_is_a_vector():
    values, labels = randn(20), (torch.arange(20) % 3)[:, None]
    sketch = sketch_of([values, labels], "layer", Batch(1, one_hot=3))
    assert_holds(sketch, values[:, None], one_hot(labels[:, 0]))


def test_labels_outside_the_classes_are_skipped_on_request():
    a, labels = randn(20, 4), torch.arange(20) % 4 - 1
    given = ts.MomentSketch(nonfinite="skip")
    sketch = sketch_of([a, labels], "layer", Batch(1, one_hot=3), sketch=given)
    assert sketch.n_skipped == 5
    assert_holds(sketch, a[labels >= 0], one_hot(labels[labels >= 0]))


@pytest.mark.parametrize("x", [Output("x"), "left"])
@pytest.mark.filterwarnings("ignore:`training_step` returned `None`")
def test_a_skipped_step_gives_no_rows(x):
    class Skipping(Towers):
        def training_step(self, batch, batch_idx):
            return self.step(batch, "train") if batch_idx % 2 else None

    model, callback = Skipping(), SketchCallback(x)
    make_trainer(callback).fit(model, make_loader())
    assert_holds(callback.sketch, model.rows()[0])


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_sparse_features_are_sketched_and_scored(layout):
    def sparse(module, batch, outputs):
        return batch[0].to_sparse(layout=layout)

    callback = SketchCallback(sparse, Batch(1), heads="pls", components=2)
    trainer = make_trainer(callback)
    trainer.fit(Towers(), make_loader(), make_loader(seed=1))
    assert_holds(callback.sketch, *make_data()[:2])
    expected = callback.heads["pls"].score(*make_data(seed=1)[:2]).mean()
    torch.testing.assert_close(trainer.callback_metrics["sketch/val_pls_correlation"], expected)


def test_a_layer_removed_after_training_does_not_stop_other_stages():
    model, callback = Towers(), SketchCallback("left.3")
    trainer = make_trainer(callback)
    trainer.fit(model, make_loader())
    model.left = nn.Linear(7, 5)
    with pytest.warns(ts.SketchWarning, match="no submodule 'left.3'"):
        trainer.predict(model, make_loader())
    assert_holds(callback.sketch, model.rows()[0])


def test_a_function_passes_over_a_step_by_returning_none():
    a = randn(20, 4)
    assert_holds(sketch_of([a], lambda m, batch, out: out if len(out) == 8 else None), a[:16])


@pytest.mark.parametrize("stage", ["train", "validate", "predict"])
def test_a_wrong_name_fails_before_training_with_the_nearest_names(stage):
    model = Towers()
    with pytest.raises(ValueError, match=r"no submodule 'rihgt'. The nearest names are \['right'"):
        make_trainer(SketchCallback("left", "rihgt", stage=stage)).fit(model, make_loader())
    assert not model.seen["train"]


@pytest.mark.parametrize(
    ("sources", "settings", "error", "message"),
    [
        (["layer"], {}, ValueError, "shape (8, 6, 4). Say how it becomes rows with `reduce`"),
        (["nested"], {}, TypeError, "a dict with the keys ['pair', 'list', 'count'], not a tensor"),
        ([Layer("nested", key="pairs")], {}, ValueError, "found no 'pairs' in a dict"),
        ([Layer("layer", key=0)], {}, ValueError, "found no 0 in a tensor of shape (8, 6, 4)"),
        ([Batch(5)], {}, ValueError, "found no 5 in a list of 3 items"),
        ([Batch(1, reduce="tokens")], {}, ValueError, "leave `reduce` out"),
        ([Batch(1)], {"metrics": lambda sketch: {}}, TypeError, "must return a number"),
        (["unused"], {}, RuntimeError, "hook did not fire"),
        ([Layer("layer", call=1)], {}, RuntimeError, "the layer ran 1 time(s)"),
        ([lambda m, b, o: o.sum()], {}, ValueError, "gave a scalar"),
        ([lambda m, b, o: [1.0]], {}, TypeError, "returned a list"),
        ([Batch(1), Batch(2, one_hot=2)], {}, ValueError, "a label outside range(one_hot)"),
        ([Batch(1), Batch(0, one_hot=2)], {}, TypeError, "needs class numbers"),
        ([Batch(0, reduce="flatten")], {"weight": Batch(1)}, ValueError, "weight has shape (8, 6)"),
        (
            [Batch(0, reduce="mean_tokens")],
            {"weight": lambda m, batch, o: batch[1] - 0.5},
            ValueError,
            "negative",
        ),
    ],
)
def test_a_bad_source_is_explained(sources, settings, error, message):
    with pytest.raises(error, match=re.escape(message)):
        sketch_of([randn(20, 6, 4), ragged_mask(), torch.arange(20) % 3], *sources, **settings)


def test_a_layer_that_never_runs_is_an_error_after_100_steps():
    model = Towers()
    model.unused = nn.Identity()
    with pytest.raises(RuntimeError, match="No step has given the sketch rows"):
        make_trainer(SketchCallback("unused")).fit(model, make_loader(300, batch_size=1))
    assert len(model.seen["train"]) == 100


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Layer(None), ValueError, "submodule's name"),
        (lambda: Layer("a", call=-1), ValueError, "at least 0"),
        (lambda: Layer("a", reduce="mean"), ValueError, "'mean_tokens'"),
        (lambda: Output(1.5), TypeError, "key must be"),
        (lambda: Batch(1, one_hot=True), TypeError, "one_hot must be an integer"),
        (lambda: SketchCallback(nn.Identity()), TypeError, "submodule's name"),
        (lambda: SketchCallback("a", Output), TypeError, "y must be"),
        (lambda: SketchCallback("a", weight=Batch(reduce="tokens")), ValueError, "no `reduce`"),
        (lambda: SketchCallback("a", sketch=ts.MomentSketch), TypeError, "must be a sketch"),
        (lambda: SketchCallback("a", size=4, sketch=ts.MomentSketch()), ValueError, "size is for"),
        (lambda: SketchCallback("a", stage="val"), ValueError, "'validate'"),
        (lambda: SketchCallback("a", window="step"), ValueError, "'epoch', 'all'"),
        (lambda: SketchCallback("a", every_n_steps=0), ValueError, "every_n_steps"),
        (lambda: SketchCallback("a", components=2.0), TypeError, "components"),
        (lambda: SketchCallback("a", name=""), ValueError, "name"),
        (lambda: SketchCallback("a", heads="ica"), ValueError, "'linear_probe'"),
        (lambda: SketchCallback("a", heads=["pca", "pca"]), ValueError, "passing a dict"),
        (lambda: SketchCallback("a", heads="cca"), ValueError, "second view"),
        (lambda: SketchCallback("a", metrics="linear_cka"), ValueError, "second view"),
        (lambda: SketchCallback("a", refine=True), ValueError, "needs `heads`"),
        (lambda: SketchCallback("a", heads="pca", refine=True, window="all"), ValueError, "window"),
        (lambda: SketchCallback("a", plots="histogram"), ValueError, "'spectrum'"),
    ],
)
def test_a_bad_setting_fails_at_once(build, error, message):
    with pytest.raises(error, match=re.escape(message)):
        build()


def test_a_size_that_the_given_sketch_overrides_gets_a_warning_even_if_it_is_the_default():
    with pytest.warns(ts.SketchWarning, match="size=128"):
        assert SketchCallback("a", size=128, sketch=ts.MomentSketch(4)).sketch.size == 4
    assert type(SketchCallback("a").state_dict()["sketch"]["settings"]["size"]) is int
