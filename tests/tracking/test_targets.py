"""Every layer against one y: an argument of the model, what set_y gives, a layer or a function."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import one_hot
from torch.nn.utils.rnn import pack_sequence

import torchsketch as ts
from tests.lightning.processes import run_python
from tests.tracking.by_hand import assert_pairs, hooked
from tests.tracking.models import Branches, FunctionModel, batches, build, mask_of, mlp
from tests.tracking.test_gradient_pairs import RUNNERS, blocks, waiting  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def tagger():
    """A layer over tokens, and one over samples."""

    def forward(self, x, other, mask):
        return self.head(self.body(x).relu_()[:, 0])

    return FunctionModel(forward, body=nn.Linear(4, 6), head=nn.Linear(6, 2))


@pytest.mark.parametrize("max_bytes", [None, 3000])
def test_labels_of_samples_are_repeated_for_real_tokens_and_equal_layers_share(max_bytes):
    model, data = build("BertForSequenceClassification", num_labels=3), batches(2)
    for batch in data:
        batch["labels"] = torch.randint(3, (15,)).index_fill(0, torch.tensor(4), -100)
    y = ts.Batch("labels", one_hot=3, ignore_index=-100)
    tracker = ts.Tracker(
        model, nn.Linear, of="input", y=y, mask="attention_mask", max_bytes=max_bytes
    )
    with hooked(model) as seen, tracker:
        for batch in data:
            model(**batch)
    for name, sketch in tracker.items():
        xs, ys = [], []
        for x, batch in zip(seen[name], data, strict=True):
            for rows, real, label in zip(x, batch["attention_mask"], batch["labels"], strict=True):
                if label >= 0:
                    xs.append(rows[real > 0] if rows.ndim == 2 else rows[None])
                    ys.append(one_hot(label, 3).expand(len(xs[-1]), 3))
        assert_pairs(sketch, xs, ys)
    assert len(tracker.state_dict()["sketches"]) == len(tracker) - 4  # keys and values


@pytest.mark.parametrize("name", ["BertForMaskedLM", "OPTForCausalLM"])  # OPT flattens its tokens
def test_labels_of_tokens_pair_with_them_unless_they_are_ignored(name):
    model, (batch,) = build(name, word_embed_proj_dim=16), batches(1)
    labels = batch["input_ids"].masked_fill(torch.rand(15, 7) < 0.3, -100)
    y, kept = (
        ts.Batch("labels", 50, ignore_index=-100),
        (labels >= 0) & (batch["attention_mask"] > 0),
    )
    tracker = ts.Tracker(model, nn.Linear, y=y, mask="attention_mask")
    with hooked(model, "output") as seen, tracker:
        model(**batch, labels=labels)
    for layer, sketch in tracker.items():
        assert_pairs(sketch, [seen[layer][0].view(15, 7, -1)[kept]], [one_hot(labels[kept], 50)])
    tracker = ts.Tracker(model, nn.Linear, y=ts.Batch("labels", 50), mask="attention_mask")
    with pytest.raises(ValueError, match=r"had rows refused.*ignore_index=-100"), tracker:
        model(**batch, labels=labels)


@pytest.mark.parametrize("shape", [(5, 5), (5, 5, 5, 5)])
def test_the_axes_of_y_mean_what_the_layers_do_though_all_are_equally_long(shape):
    y, x = torch.randn(shape), torch.randn(5, 5, 5, 5)
    for layer, axis in ((nn.Conv2d(5, 5, 1), 1), (nn.Linear(5, 5), -1)):
        with ts.Tracker(layer, "", of="input") as tracker:
            tracker.set_y(y)
            layer(x)
        rows = y.movedim(axis, -1) if y.ndim == 4 else y[:, None, None].expand(5, 5, 5, 5)
        assert_pairs(tracker[""], [x.movedim(axis, -1)], [rows])


def test_a_time_first_layer_and_a_packed_one_pair_with_the_right_samples():
    lstm, y = nn.LSTM(4, 3), torch.randn(3, 2)
    texts = [torch.randn(length, 4) for length in (3, 1, 2)]
    with ts.Tracker(lstm, "", of="input") as tracker:
        tracker.set_y(y)
        lstm(square := torch.randn(3, 3, 4))
        tracker.set_y(y)
        lstm(pack_sequence(texts, enforce_sorted=False))
    xs = [*square.unbind(1), *texts]
    assert_pairs(tracker[""], xs, [y[i % 3].expand(len(x), 2) for i, x in enumerate(xs)])


def test_a_mask_that_is_a_function_drops_the_first_token_from_both_layers():
    def after_the_first(model, batch, outputs):
        real = batch["attention_mask"]
        return real * (real.cumsum(1) > 1)

    model, (batch,) = build("LlamaModel"), batches(1, left=True)
    tracker = ts.Tracker(model, "**.down_proj", y="layers.0.mlp.up_proj", mask=after_the_first)
    with hooked(model, "output") as seen, tracker:
        model(**batch)
    kept = after_the_first(model, batch, None) > 0
    assert kept.sum() == batch["attention_mask"].sum() - 15
    for name, sketch in tracker.items():
        assert_pairs(sketch, [seen[name][0][kept]], [seen["layers.0.mlp.up_proj"][0][kept]])


def test_the_mask_applies_to_a_pooled_y_unless_that_has_its_own():
    model, x, y, mask = tagger(), torch.randn(3, 5, 4), torch.randn(3, 5, 2), mask_of(5, 2, 3)
    for own, real in ((None, mask), (lambda model, batch, _: mask.flip(0), mask.flip(0))):
        source = ts.Batch("other", reduce="mean_tokens", mask=own)
        options = {"of": "input", "reduce": "mean_tokens", "mask": "mask"}
        with ts.Tracker(model, "body", y=source, **options) as tracker:
            model(x, y, mask)
        means = [[t[i, m[i]].mean(0) for i in range(3)] for t, m in ((x, mask), (y, real))]
        assert_pairs(tracker["body"], *means)


@pytest.mark.parametrize(
    ("y", "fits", "message"),
    [
        (torch.ones(3, 5).long(), "body", "'head'.*It has 3 rows, and y has 15"),
        (torch.ones(15).long(), "body", "'head'.*It has 3 rows, and y has 15"),
        (torch.ones(3, 4).long(), None, r"'body'.*\(3, 5\) but y has \(3, 4\)"),
        (torch.ones(5, 3).long(), None, r"'body'.*\(3, 5\) but y has \(5, 3\)"),
        (torch.ones(5).long(), None, "'body'.*different numbers of rows"),
    ],
)
def test_targets_that_do_not_fit_a_layer_name_it_and_the_others_keep_their_rows(y, fits, message):
    model = tagger()
    with ts.Tracker(model, nn.Linear, y=ts.Batch(one_hot=2)) as tracker:
        tracker.set_y(y)
        with pytest.raises(ValueError, match=message):
            model(torch.randn(3, 5, 4))
        tracker.set_y([0, 1, 1])
        model(torch.randn(3, 5, 4))
    assert [one.n_samples for one in tracker.values()] == [30 if fits else 15, 3]


def test_an_expert_is_refused_even_if_it_gets_as_many_tokens_as_there_are_samples():
    def forward(self, x, other, mask):
        return self.experts[0](x[0, :3])

    model = FunctionModel(forward, experts=nn.ModuleList([nn.Linear(4, 2)]))
    tracker = ts.Tracker(model, nn.Linear, y=ts.Batch("other"))
    with pytest.raises(ValueError, match=r"'experts\.0'.*routed"), tracker:
        model(torch.randn(3, 5, 4), torch.randn(3, 2))


@pytest.mark.parametrize("y", [None, ts.Batch(), ts.Batch("other")], ids=repr)
def test_set_y_serves_the_next_call_alone(y):
    model, x, targets = tagger(), torch.randn(4, 3, 5, 4), np.random.default_rng(0).random((3, 2))
    tracker = ts.Tracker(model, "head", y=y).set_y(torch.zeros(3, 2))  # which is replaced
    expected = [torch.tensor(targets)] * 2
    with hooked(model, "output") as seen, tracker:
        tracker.set_y(targets)
        targets += 1
        model(x[0])
        with pytest.warns(ts.SketchWarning, match="'head' had no y.*set_y"):
            model(x[1])
        tracker.set_y(expected[0])
        model(x[2])
        tracker.set_y(targets)  # which no call follows
    with tracker:
        model(x[3])
    assert tracker["head"].blocks == ("xx", "xy")
    assert_pairs(tracker["head"], seen["head"][:3:2], expected)


def test_set_y_is_not_used_again_after_a_call_that_failed():
    model, x = mlp(4, 5, 3), torch.randn(9, 4)
    with ts.Tracker(model, "1.0") as tracker:
        tracker.set_y(x)
        with pytest.raises(RuntimeError, match="shapes"):
            model(x[:, :3])
        with pytest.warns(ts.SketchWarning, match="had no y"):
            model(x)
    assert tracker["1.0"].n_samples == 0


def test_set_y_serves_one_call_of_each_layer_where_the_model_itself_is_not_called():
    model, x = mlp(4, 5, 3), torch.randn(9, 4)
    with ts.Tracker(model, nn.Linear) as tracker:
        for _ in range(2):
            tracker.set_y(x)
            model.forward(x)
        with pytest.warns(ts.SketchWarning, match="had no y"):
            model.forward(x)
    assert [one.n_samples for one in tracker.values()] == [18, 18]


def test_threads_keep_their_targets_apart():
    model, data = mlp(4, 5, 3), torch.randn(40, 9, 4)
    with (
        ts.Tracker(model, "0.0", of="input", y=ts.Batch()) as tracker,
        ThreadPoolExecutor(4) as pool,
    ):
        list(pool.map(lambda x: tracker.set_y(2 * x) and model(x), data))
    assert_pairs(tracker["0.0"], data, 2 * data)


def test_y_may_be_an_argument_by_position_or_an_entry_of_the_only_one():
    model, x, y = tagger(), torch.randn(3, 5, 4), torch.randn(3, 2)
    whole = FunctionModel(lambda self, x, *_: self.inner(x["x"]), inner=model)
    for net, key, arguments in ((model, 1, (x, y)), (whole, "y", ({"x": x, "y": y},))):
        with ts.Tracker(net, "**.body", of="input", y=ts.Batch(key)) as tracker:
            net(*arguments)
        assert_pairs(*tracker.values(), [x], [y.repeat_interleave(5, 0)])


def test_a_call_in_the_other_mode_needs_no_y():
    model = tagger().eval()
    with ts.Tracker(model, "head", y=ts.Batch("other"), when="train") as tracker:
        model(torch.randn(3, 5, 4))
        model.train()(torch.randn(3, 5, 4), torch.randn(3, 2))
    assert tracker["head"].n_samples == 3


@pytest.mark.parametrize("of", ["input", "output", "gradient"])
@pytest.mark.parametrize(
    "y",
    ["1.0", ts.Layer("1.0", of="gradient"), ts.Output(), lambda model, batch, output: output + 0],
    ids=["layer", "gradient", "output", "function"],
)
def test_a_y_that_comes_later_meets_the_rows_before_it(of, y, waiting):  # noqa: F811
    model, data = mlp(4, 5, 6, 3), torch.randn(2, 9, 4)
    plain = copy.deepcopy(model)
    for block in plain:
        block[1].inplace = False

    def train(model):
        for x in data:
            loss = model(x).square().sum()
            loss.backward(retain_graph=True)
            (2 * loss).backward()

    with hooked(plain, of) as xs, hooked(plain, getattr(y, "of", "output"), nn.Module) as ys:
        train(plain)
    with ts.Tracker(model, nn.Linear, of=of, y=y) as tracker:
        train(model)
        assert not waiting()
    theirs = ys["1.0" if isinstance(y, str | ts.Layer) else ""]
    for name, sketch in tracker.items():
        count = max(len(xs[name]), len(theirs))
        pairs = (
            [one for one in own for _ in range(count // len(own))] for own in (xs[name], theirs)
        )
        assert_pairs(sketch, *pairs)


@pytest.mark.parametrize("of", ["input", "gradient"])
@pytest.mark.parametrize("runner", ["reentrant", "lazy"])
def test_checkpoints_leave_the_pairs_with_another_layers_gradient_as_they_are(runner, of):
    found, x = [], torch.randn(7, 6, requires_grad=True)
    for model in (blocks(RUNNERS["plain"]), blocks(RUNNERS[runner])):
        with ts.Tracker(model, nn.Linear, of=of, y=ts.Layer("b.frozen", of="gradient")) as tracker:
            loss = model(x).square().sum()
            loss.backward(retain_graph=True)
            (2 * loss).backward()
        assert tracker["a.twice"].n_samples == 2 * 4 * 7
        found.append([one.product().to_dense() for one in tracker.values()])
    torch.testing.assert_close(*found)


def test_a_student_pairs_with_a_teachers_layer_in_either_order():
    models = nn.ModuleDict({"student": mlp(4, 5, 3), "teacher": mlp(4, 7).eval()})
    tracker = ts.Tracker(models, "student.*.0", y="teacher.0.0", when="train")
    with hooked(models, "output") as seen, tracker:
        for order in (["student", "teacher"], ["teacher", "student"]):
            x = torch.randn(9, 4)
            for name in order:
                models[name](x)
    for name, sketch in tracker.items():
        assert_pairs(sketch, seen[name], seen["teacher.0.0"])


def test_layers_that_run_twice_pair_call_by_call_or_else_y_needs_a_call():
    def forward(self, x, other, mask):
        return self.once(self.net(x) + self.net(other))

    model = FunctionModel(forward, net=mlp(4, 5, 3), once=nn.Linear(3, 2))
    for y, calls in (("net.1.0", [0, 1]), (ts.Layer("net.1.0", 1), [1, 1]), ("once", [0, 0])):
        with hooked(model, "output") as seen, ts.Tracker(model, "net.0.0", y=y) as tracker:
            model(*torch.randn(2, 9, 4))
        theirs = seen[getattr(y, "name", y)]
        assert_pairs(tracker["net.0.0"], seen["net.0.0"], [theirs[call] for call in calls])
    tracker = ts.Tracker(model, "once", y="net.1.0")
    with pytest.raises(ValueError, match=r"'once' ran 1 time.*Give y a `call`"), tracker:
        model(*torch.randn(2, 9, 4))


def test_a_function_may_pass_over_a_call_and_a_layer_that_gives_no_y_is_warned_of():
    model, x = tagger(), torch.randn(3, 5, 4)
    model.unused = nn.Identity()
    with ts.Tracker(model, "head", y=lambda model, batch, output: batch.get("other")) as tracker:
        model(x)
        model(x, np.ones((3, 2)))
    assert tracker["head"].n_samples == 3
    with pytest.warns(ts.SketchWarning, match="did not run"), ts.Tracker(model, "head", y="unused"):
        model(x)


def test_layers_whose_input_was_overwritten_between_them_do_not_share_a_copy():
    model = Branches()
    with hooked(model) as seen, ts.Tracker(model, nn.Linear, of="input", y=ts.Output()) as tracker:
        output = model(torch.randn(9, 6), overwrite=True)
    for name, sketch in tracker.items():
        assert_pairs(sketch, seen[name], [output.detach()])
    assert len(tracker.state_dict()["sketches"]) == 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"y": "gradeint"}, ValueError, "neither one of.*Batch"),
        ({"y": "*"}, ValueError, "needs one layer"),
        ({"y": torch.ones(3)}, TypeError, "y must be"),
        ({"y": "input", "sketch": ts.FrequentDirections(4)}, TypeError, "takes x and y"),
        ({"sketch": ts.CooccurringDirections(4)}, TypeError, r"Batch\(\) if set_y"),
        ({"y": ts.Batch("lables")}, ValueError, "'body' got no y.*no 'lables'"),
        ({"y": ts.Batch("x", mask="rael")}, ValueError, "'rael' of y is none of"),
        ({"y": ts.Batch("x", mask=ts.Layer("body"))}, TypeError, "mask of its own"),
        ({"y": lambda *_: "text"}, TypeError, "must return a tensor"),
    ],
)
def test_a_bad_y_is_an_error(options, error, message):
    model = tagger()
    with pytest.raises(error, match=message), ts.Tracker(model, "body", **options):
        model(torch.randn(3, 5, 4))


def test_set_y_refuses_what_is_no_tensor_and_a_tracker_with_another_y_or_with_unpaired_rows():
    model, y = tagger(), torch.ones(3, 2)
    with pytest.raises(ValueError, match="y='gradient'"):
        ts.Tracker(model, "body", y="gradient").set_y(y)
    with ts.Tracker(model, "body").to(torch.float64) as tracker:
        for bad in (None, ["cat", "dog"], torch.tensor(1)):
            with pytest.raises(TypeError, match="a row for each sample"):
                tracker.set_y(bad)
        model(torch.randn(3, 5, 4))
        with pytest.raises(ValueError, match=r"reset\(\) before set_y"):
            tracker.set_y(y)
        tracker.reset().set_y(y)
        model(torch.randn(3, 5, 4))
    assert (tracker["body"].n_samples, tracker["body"].dtype) == (15, torch.float64)


@pytest.mark.parametrize("y", [None, ts.Batch()], ids=repr)
def test_pairs_are_saved_and_resumed(y, tmp_path):
    model, xs, ys = mlp(4, 5), torch.randn(3, 9, 4), torch.randn(3, 9, 2)
    tracker = ts.Tracker(model, nn.Linear, of="input", y=y)
    for step, (x, targets) in enumerate(zip(xs, ys, strict=True)):
        with tracker:
            tracker.set_y(targets)
            model(x)
        torch.save(tracker.state_dict(), tmp_path / "pairs.pt")
        tracker = ts.Tracker(model, nn.Linear, of="input", y=y)
        tracker.load_state_dict(torch.load(tmp_path / "pairs.pt"))
        model, tracker = pickle.loads(pickle.dumps((model, tracker))) if step else (model, tracker)
    assert_pairs(tracker["0.0"], xs, ys)
    assert_pairs(ts.from_state_dict(torch.load(tmp_path / "pairs.pt"))["0.0"], xs, ys)


def test_pairs_merge_over_real_processes(tmp_path):
    run_python("-m", "tests.tracking.paired_ranks", cwd=tmp_path)
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in range(2)]
    for found in ranks:
        for name, sketch in ts.from_state_dict(found["gradients"]).items():
            assert sketch.n_samples == 5 + 10
            # DDP has averaged the gradients of the two ranks.
            torch.testing.assert_close(sketch.product().to_dense(), 2 * found["weights"][name].T)
        assert_pairs(ts.from_state_dict(found["labels"])["0.0"], [ranks[1]["x"]], [ranks[1]["y"]])
        assert_pairs(ts.from_state_dict(found["callback"])["left.0"], *found["data"])
