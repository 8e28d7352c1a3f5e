"""Masks, padding, time-first and nested tensors give the rows that slicing by hand gives."""

import re

import pytest
import torch
from torch import nn
from torch.nn.functional import one_hot
from torch.nn.utils.rnn import pad_sequence

import torchsketch as ts
from torchsketch import Batch, Layer, Output

pytestmark = [
    pytest.mark.filterwarnings("error::torchsketch.SketchWarning"),
    pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors"),
]

BY_HAND = {
    "first_token": lambda sentences: torch.stack([one[0] for one in sentences]),
    "last_token": lambda sentences: torch.stack([one[-1] for one in sentences]),
    "mean_tokens": lambda sentences: torch.stack([one.mean(0) for one in sentences]),
    "tokens": torch.cat,
}
EVERY_REDUCE = pytest.mark.parametrize("reduce", BY_HAND)


def sentences(lengths=(3, 5, 1, 4), width=4):
    return [torch.randn(length, width) for length in lengths]


def padded(pieces, side="right", length=7):
    """The tensor, with NaN for padding, and its mask."""
    pieces = [*pieces, torch.zeros(length, pieces[0].shape[1])]
    tensor = pad_sequence(pieces, True, torch.nan, side)[:-1]
    return tensor, (~tensor[..., 0].isnan()).long()


def rows_of(batch, **sources):
    model = nn.Identity()
    with ts.Recorder(model, **sources) as recorder:
        return recorder.rows(batch, model(batch[0]))


@EVERY_REDUCE
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize(("kind", "key"), [(Layer, ""), (Output, None), (Batch, 0)])
def test_a_mask_leaves_out_padding_on_either_side(reduce, side, batch_first, kind, key):
    pieces = sentences()
    tensor, mask = padded(pieces, side)
    source = kind(key, reduce=reduce, mask=Batch(1), batch_first=batch_first)
    found = rows_of([tensor if batch_first else tensor.transpose(0, 1), mask], x=source)
    torch.testing.assert_close(found, {"x": BY_HAND[reduce](pieces)})


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_weight_mask_finds_the_last_token(side):
    pieces = sentences()
    found = rows_of(padded(pieces, side), x=Layer("", reduce="last_token"), weight=Batch(1))
    torch.testing.assert_close(found, {"x": BY_HAND["last_token"](pieces), "weight": torch.ones(4)})


@pytest.mark.parametrize("length", [7, 9])
def test_two_towers_each_have_their_own_padding(length):
    a, b = sentences((3, 5, 0, 4)), sentences((6, 2, 2, 7), width=3)
    batch = [*padded(a), *padded(b, length=length), torch.arange(4.0)]
    x, y = (Batch(key, reduce="mean_tokens", mask=Batch(key + 1)) for key in (0, 2))
    used = [0, 1, 3]  # a sample with no token in one view has no row
    expected = [BY_HAND["mean_tokens"](pieces)[used] for pieces in (a, b)]
    found = rows_of(batch, x=x, y=y, weight=Batch(4))
    torch.testing.assert_close(list(found.values()), [*expected, batch[4][used]])


def test_a_weight_that_masks_one_tower_and_not_the_other_warns():
    batch = [*padded(sentences()), torch.randn(4, 9, 4)]
    x, weight = Batch(0, reduce="mean_tokens"), Batch(1)
    with pytest.warns(ts.SketchWarning, match="masks x=.* but not y=.*`mask=`"):
        rows_of(batch, x=x, y=Batch(2, reduce="mean_tokens"), weight=weight)
    images = rows_of(batch, x=x, y=Batch(2, reduce="mean_pixels"), weight=weight)
    torch.testing.assert_close(images["y"], batch[2].mean(2))


def test_one_views_padding_leaves_every_view_and_the_weight():
    pieces = sentences()
    tensor, mask = padded(pieces)
    tags, owners = torch.randint(3, (4, 7)).masked_fill(mask == 0, -100), torch.arange(4.0)
    found = rows_of(
        [tensor, mask, tags, owners],
        x=Layer("", reduce="tokens", mask=Batch(1)),
        y=Batch(2, one_hot=3, reduce="tokens"),
        weight=Batch(3),
    )
    expected = torch.cat(pieces), one_hot(tags[mask > 0], 3).float()
    torch.testing.assert_close(tuple(found.values())[:2], expected)
    torch.testing.assert_close(found["weight"], owners.repeat_interleave(mask.sum(1)))


def test_the_same_tokens_pair_however_each_view_pads_them():
    a, b = sentences(), sentences(width=3)
    x, y = (Batch(key, reduce="tokens", mask=Batch(key + 1)) for key in (0, 2))
    found = rows_of([*padded(a), *padded(b, "left", 9)], x=x, y=y)
    torch.testing.assert_close(found, {"x": torch.cat(a), "y": torch.cat(b)})


def test_a_token_counts_only_if_both_masks_keep_it():
    tensor, mask = padded(sentences())
    fewer = mask * (torch.arange(7) != 1)
    x, y = (Batch(0, reduce="tokens", mask=Batch(key)) for key in (1, 2))
    found = rows_of([tensor, mask, fewer], x=x, y=y)
    torch.testing.assert_close(found, dict.fromkeys("xy", tensor[fewer > 0]))


def test_a_mask_may_be_over_samples_or_pixels():
    maps, inside = torch.randn(4, 3, 2, 5), torch.arange(5).expand(4, 2, 5) < 3
    found = rows_of(
        [maps, inside, torch.tensor([1, 0, 1, 1])],
        x=Layer("", reduce="mean_pixels", mask=Batch(1)),
        y=Output(reduce="flatten", mask=Batch(2)),
    )
    maps = maps[[0, 2, 3]]
    torch.testing.assert_close(found, {"x": maps[..., :3].mean((2, 3)), "y": maps.flatten(1)})


@pytest.mark.parametrize("role", ["mask", "weight"])
@pytest.mark.parametrize(
    ("reduce", "shape"),
    [("pixels", (4, 1, 4, 4)), ("pixels", (4, 4, 4)), ("tokens", (4, 4, 1)), ("tokens", (4, 4))],
)
def test_targets_of_one_number_for_each_position_take_a_mask_of_their_shape(reduce, shape, role):
    depth, known = torch.randn(shape), torch.rand(shape) > 0.3
    features = torch.randn(*depth.squeeze().shape, 4)
    x = features.movedim(-1, 1) if reduce == "pixels" else features
    weight, mask = ({"weight": Batch(2)}, None) if role == "weight" else ({}, Batch(2))
    y = Batch(1, reduce=reduce, mask=mask)
    found = rows_of([x, depth, known], x=Layer("", reduce=reduce), y=y, **weight)
    kept = found.pop("weight", slice(None))
    expected = {"x": features[known.squeeze()], "y": depth[known][:, None]}
    torch.testing.assert_close({name: rows[kept] for name, rows in found.items()}, expected)


def test_targets_with_neither_a_feature_axis_nor_a_mask_are_told_what_they_lack():
    batch = [torch.randn(2, 3, 4, 5), torch.randn(2, 4, 5)]
    with pytest.raises(ValueError, match="a feature axis of 1"):
        rows_of(batch, x=Batch(0, reduce="pixels"), y=Batch(1, reduce="pixels"))


def test_patches_pair_with_the_pixels_that_they_flatten():
    maps = torch.randn(4, 3, 2, 5)
    x, y = Batch(0, reduce="pixels"), Batch(1, reduce="tokens")
    found = rows_of([maps, maps.flatten(2).mT], x=x, y=y)
    assert torch.equal(found["x"], found["y"])


def lstm_rows(labels, reduce, **options):
    model, steps = nn.LSTM(3, 8), torch.randn(10, len(labels), 3)
    y = Batch(one_hot=2, reduce="tokens" if labels.ndim > 1 else None)
    with ts.Recorder(model, x=Layer("", key=0, reduce=reduce, **options), y=y) as recorder:
        return model(steps)[0].detach(), recorder.rows(labels)


def test_a_time_first_layer_pairs_with_batch_first_labels():
    labels = torch.randint(2, (50, 10))
    output, found = lstm_rows(labels, "tokens", batch_first=False)
    assert torch.equal(found["x"][3 * 10 + 7], output[7, 3])
    assert torch.equal(found["y"].argmax(1), labels.flatten())


@pytest.mark.parametrize("shape", [(50, 10), (50,)])
def test_a_forgotten_batch_first_is_an_error(shape):
    with pytest.raises(ValueError, match="batch_first=False"):
        lstm_rows(torch.randint(2, shape), "tokens")


@pytest.mark.parametrize(("shape", "reduce"), [((10, 10), "tokens"), ((10,), "mean_tokens")])
def test_a_forgotten_batch_first_warns_where_the_shapes_happen_to_fit(shape, reduce):
    with pytest.warns(ts.SketchWarning, match="built with batch_first=False"):
        lstm_rows(torch.randint(2, shape), reduce)


@EVERY_REDUCE
@pytest.mark.parametrize("layout", [torch.strided, torch.jagged])
def test_nested_tensors_give_the_rows_of_their_pieces(reduce, layout):
    pieces = sentences()
    nested = torch.nested.nested_tensor(pieces, layout=layout)
    found = rows_of([nested], x=Layer("", reduce=reduce), y=Output(reduce=reduce))
    torch.testing.assert_close(found, dict.fromkeys("xy", BY_HAND[reduce](pieces)))


@EVERY_REDUCE
@pytest.mark.parametrize("masking", ["none", "mask", "weight"])
def test_a_transformer_encoder_in_evaluation_packs_its_padded_batch(reduce, masking):
    layer = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    model, pieces = nn.TransformerEncoder(layer, 2).eval(), sentences()
    tensor, mask = padded(pieces)
    sources = {
        "x": Layer("layers.0", reduce=reduce, mask=Batch(1) if masking == "mask" else None),
        "y": Batch(0, reduce="tokens") if reduce == "tokens" else Batch(1),
    }
    sources |= {"weight": Batch(1)} if masking == "weight" else {}
    with torch.no_grad():
        expected = BY_HAND[reduce]([model.layers[0](one[None])[0] for one in pieces])
        with ts.Recorder(model, **sources) as recorder:
            model(tensor.nan_to_num(), src_key_padding_mask=mask == 0)
            found = recorder.rows([tensor, mask])
    torch.testing.assert_close(found["x"], expected)
    torch.testing.assert_close(found["y"], torch.cat(pieces) if reduce == "tokens" else mask)


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        (
            {"x": Batch(0, reduce="tokens", mask=Batch(1, batch_first=False))},
            "needs (4, 7) or (4,)",
        ),
        ({"x": Batch(0, reduce="flatten", mask=Batch(1))}, "mask of shape (4, 7), but needs (4,)"),
        ({"x": Batch(0, reduce="tokens"), "weight": Batch(1, batch_first=False)}, "batch_first"),
        ({"x": Batch(1), "y": lambda model, batch, out: batch[1][:3]}, "x has 4, y has 3"),
        ({"x": Batch(0, reduce="tokens", mask=lambda m, b, o: b[1] - 1)}, "additive"),
        ({"x": Batch(2, reduce="flatten")}, "nested tensor"),
    ],
)
def test_layouts_that_do_not_fit_are_explained(sources, message):
    batch = [*padded(sentences()), torch.nested.nested_tensor(sentences())]
    with pytest.raises(ValueError, match=re.escape(message)):
        rows_of(batch, **sources)


def test_a_sketch_says_what_to_do_with_a_nested_tensor():
    with pytest.raises(TypeError, match="unbind"):
        ts.MomentSketch().update(torch.nested.nested_tensor(sentences()))
