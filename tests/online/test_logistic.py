"""The logistic probe against scikit-learn's, on classes that least squares separates badly."""

from functools import cache, partial

import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.nn.functional import cross_entropy

import torchsketch as ts
from tests import streams
from tests.kinds import assert_same_state, tensors_in
from tests.simulated_device import DEVICE, SimulatedDevice

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

CLASSES, FITTED = 12, 12_000
make = partial(ts.OnlineProbe, loss="cross_entropy", size=32)
reference = partial(LogisticRegression, solver="newton-cg")


@cache
def data():
    """Labels from a softmax of rank 3, so that ridge regression masks the middle classes."""
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(2))
    factors = draw(16_000, 60)
    logits = 2 * factors[:, :3] @ draw(3, CLASSES) + draw(CLASSES)
    labels = torch.multinomial(logits.softmax(1), 1, generator=draw.keywords["generator"])[:, 0]
    x = factors * torch.arange(1, 61) ** -0.5 @ torch.linalg.qr(draw(60, 60)).Q + 3
    return x[:FITTED], torch.eye(CLASSES)[labels[:FITTED]], x[FITTED:], labels[FITTED:]


@cache
def fitted():
    return make().update(*data()[:2])


@cache
def best():
    x, y, held, _ = data()
    return torch.tensor(reference().fit(x.double(), y.argmax(1)).decision_function(held.double()))


def accuracy(logits):
    return (logits.argmax(1) == data()[3]).double().mean().item()


def logits_of(online):
    return online.head().to("cpu", torch.float32)(data()[2])


def assert_near_the_best(logits):
    assert accuracy(logits) > accuracy(best()) - 0.01
    assert cross_entropy(logits, data()[3]) < 1.1 * cross_entropy(best(), data()[3])


def test_one_pass_is_near_the_converged_fit_and_well_ahead_of_ridge():
    x, y, held, _ = data()
    assert_near_the_best(logits_of(fitted()))
    assert accuracy(ts.linear_probe(ts.MomentSketch().update(x, y))(held)) < accuracy(best()) - 0.04


def test_the_head_gives_logits_and_is_scored_by_its_probabilities():
    head, (_, _, held, labels) = ts.from_state_dict(fitted().head().state_dict()), data()
    y, probabilities = torch.eye(CLASSES)[labels], head.to_linear()(held).softmax(1).detach()
    expected = r2_score(y, probabilities, multioutput="variance_weighted")
    assert head.score(held, y).item() == pytest.approx(expected, abs=1e-4)
    torch.testing.assert_close(probabilities.mean(0), y.mean(0), rtol=0, atol=0.015)


def test_batches_units_and_a_common_weight_make_no_difference():
    x, y, held, _ = data()
    online = make()
    for batch in zip(x.split(50), y.split(50), strict=True):
        online.update(*batch)
    assert_same_state(online.head(), fitted().head())
    scale = torch.randn(60).mul(2).exp()
    head = make().update(x * scale, y, weight=torch.full((FITTED,), 1e-4)).head()
    torch.testing.assert_close(head(held * scale), fitted().head()(held), rtol=0, atol=0.05)


def test_a_weight_acts_as_so_many_copies_of_its_row():
    x, y, held, _ = data()
    weight = 1 + 2 * y[:, :6].sum(1)
    rows = torch.arange(FITTED).repeat_interleave(weight.long())
    rows = rows[torch.randperm(len(rows))]
    found, copied, plain = (
        online.head()(held).softmax(1).mean(0)
        for online in (
            make().update(x, y, weight=weight),
            make().update(x[rows], y[rows]),
            fitted(),
        )
    )
    assert (found - copied).abs().sum() < 0.15 * (plain - copied).abs().sum()


def test_labels_may_be_soft_or_sparse_and_a_class_may_have_no_rows():
    x, y, held, _ = data()
    assert_same_state(make().update(x, y.to_sparse()), fitted())
    smooth = make().update(x, (0.5 * y + 0.5 / CLASSES).bfloat16()).head()(held).softmax(1)
    assert smooth.amax(1).mean() < 0.5 < fitted().head()(held).softmax(1).amax(1).mean()
    logits = make().update(x, torch.cat([y, 0 * y[:, :1]], dim=1)).head()(held)
    assert logits.isfinite().all()
    assert logits.softmax(1)[:, -1].mean() < 1e-3


def test_without_centring_there_is_no_bias():
    x, y, held, _ = data()
    head = make(center=False).update(torch.cat([x - 3, torch.ones(FITTED, 1)], dim=1), y).head()
    assert not head.bias.any()
    assert_near_the_best(head(torch.cat([held - 3, torch.ones(len(held), 1)], dim=1)))


def test_half_life_forgets_and_a_ridge_shrinks():
    x, y, _, _ = data()
    changed = make(half_life=2500).update(x, y.flip(1))
    assert_near_the_best(logits_of(changed.update(x, y).update(x, y)))
    shrunk = make(ridge=3.0).update(x, y).head()
    assert shrunk.weight.norm() < fitted().head().weight.norm() / 2


def test_a_logistic_probe_merges_resumes_and_holds_512_rows():
    x, y, _, _ = data()
    a, b = (make().update(*pair) for pair in zip(x.chunk(2), y.chunk(2), strict=True))
    assert_near_the_best(logits_of(make().merge(a).merge(b)))
    early = make().update(x[:1000], y[:1000])
    resumed = ts.from_state_dict(early.state_dict())
    assert_same_state(resumed.update(x[1000:], y[1000:]), early.update(x[1000:], y[1000:]))
    assert early.nbytes == fitted().nbytes
    held = fitted().state_dict()["stream"]["parts"]["xy"]["reservoir"]["rows"][0]
    gaps, places = torch.cdist(held.double(), x.double()).min(1)
    assert len(places.unique()) == 512
    assert gaps.max() < 1e-4
    assert torch.bincount(places * 4 // FITTED).min() > 100  # from each quarter of the stream
    with pytest.raises(ValueError, match="loss is 'cross_entropy' here"):
        a.merge(ts.OnlineProbe(size=32))


def test_short_runs_of_a_class_as_of_tokens_cost_nothing():
    x, y, _, _ = data()
    runs = y.argmax(1).argsort(stable=True).split(16)
    order = torch.cat([runs[index] for index in torch.randperm(len(runs))])
    assert_near_the_best(logits_of(make().update(x[order], y[order])))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y: y.argmax(1),
        lambda y: y.sum(1),
        lambda y: y + y.roll(1, 1),
        lambda y: 2 * y - y.roll(1, 1),
        lambda y: (y * (torch.arange(len(y)) != 7)[:, None]).to_sparse(),
    ],
    ids=["class numbers", "one class", "several labels", "negative", "a row of zeros"],
)
def test_a_y_that_is_not_class_probabilities_is_refused(spoil):
    x, y = (one[:20] for one in data()[:2])
    online = make()
    with pytest.raises(ValueError, match=r"class probabilities.*one_hot.*binary_cross_entropy"):
        online.update(x, spoil(y))
    assert online.n_samples == 0
    assert online.update(x, spoil(y), weight=torch.zeros(20)).n_samples == 0


def test_bad_settings_are_explained():
    with pytest.raises(ValueError, match="no exact form"):
        make(size=None)
    with pytest.raises(ValueError, match="'squared', 'cross_entropy'"):
        make(loss="hinge")
    with pytest.raises(TypeError, match="nor can a logistic probe"):
        ts.refine(fitted().head(), ts.MomentSketch().update(*data()[:2]), [data()[:2]])


@pytest.mark.parametrize("stream", streams.STREAMS)
def test_no_stream_makes_the_logistic_probe_diverge(stream):
    x = streams.STREAMS[stream]()[0].float().repeat(6, 1)
    y = torch.eye(3)[torch.arange(len(x)) % 3]
    online = make(size=8, half_life=2.0, ridge=0).update(x, y)
    assert all(one.isfinite().all() for one in tensors_in(online.state_dict()))
    assert online.head()(x).isfinite().all()


def test_on_another_device_a_bad_batch_is_refused_late_and_the_rest_are_kept():
    x, y = (one[:900] for one in data()[:2])
    with SimulatedDevice():
        online = make(nonfinite="skip").update(x[:500].to(DEVICE), y[:500].to(DEVICE))
        online.update(x[:9].to(DEVICE), 2 * y[:9].to(DEVICE))
        online.update(x[500:].to(DEVICE), y[500:].to(DEVICE))
        with pytest.raises(ValueError, match="class probabilities"):
            online.head()
        assert online.n_samples == 900
        found, expected = logits_of(online), logits_of(make().update(x, y))
    assert (found - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize(("n_rows", "shards"), [(50, 1), (200, 1), (1200, 1), (1200, 4)])
def test_few_rows_and_few_for_each_shard_come_near_the_converged_fit(n_rows, shards):
    x, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    x, labels = (one[torch.arange(len(x)) * 7 % len(x)] for one in (x, labels))
    online = make(size=128)
    for rows in torch.arange(n_rows).chunk(shards):
        online.merge(make(size=128).update(x[rows], torch.eye(10)[labels[rows]]))
    theirs = make_pipeline(StandardScaler(), reference()).fit(x[:n_rows], labels[:n_rows])
    held = x[1200:], labels[1200:]
    assert online.head().accuracy(*held) > theirs.score(*held) - 0.02
    expected = cross_entropy(torch.from_numpy(theirs.decision_function(held[0])), held[1])
    assert cross_entropy(online.head()(held[0]), held[1]) < 1.5 * expected
