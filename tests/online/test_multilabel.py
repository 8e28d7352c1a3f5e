"""The multilabel probe against one of scikit-learn's logistic regressions for each label."""

from functools import cache, partial

import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import r2_score
from torch.nn.functional import binary_cross_entropy_with_logits as loss

import torchsketch as ts
from tests.kinds import assert_same_state
from tests.simulated_device import DEVICE, SimulatedDevice

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")

FITTED = 6000
make = partial(ts.OnlineProbe, loss="binary_cross_entropy", size=16)


@cache
def data():
    """Five labels, of which the rarest is on a tenth of the rows, and the commonest on most."""
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(3))
    factors = draw(9000, 40)
    logits = factors[:, :6] @ draw(6, 5) + torch.tensor([-4.0, -2, 0, 1, 3])
    y = torch.bernoulli(logits.sigmoid(), generator=draw.keywords["generator"])
    x = factors * torch.arange(1, 41) ** -0.5 @ torch.linalg.qr(draw(40, 40)).Q + 3
    return x[:FITTED], y[:FITTED], x[FITTED:], y[FITTED:]


@cache
def fitted():
    return make().update(*data()[:2])


@cache
def best(model=partial(LogisticRegression, C=100, solver="newton-cg")):  # noqa: B008
    x, y, held, _ = (one.double() for one in data())
    columns = [model().fit(x, column).decision_function(held) for column in y.T]
    return torch.stack(list(map(torch.tensor, columns)), dim=1).float()


def assert_near(logits, expected):
    y = data()[3]
    assert ((logits > 0) == y).double().mean() > ((expected > 0) == y).double().mean() - 0.005
    assert loss(logits, y) < 1.03 * loss(expected, y)


@pytest.mark.parametrize("exact_up_to", [0, 2048])
def test_one_pass_is_near_the_converged_fits(exact_up_to):
    x, y, held, _ = data()
    assert_near(make(exact_up_to=exact_up_to).update(x, y).head()(held), best())


def test_a_saved_head_is_scored_by_its_sigmoid():
    head, (_, _, held, y) = ts.from_state_dict(fitted().head().state_dict()), data()
    probabilities = head.to_linear()(held).sigmoid().detach()
    expected = r2_score(y, probabilities, multioutput="raw_values")
    assert head.score(held, y, per_target=True).tolist() == pytest.approx(expected, abs=1e-4)


def test_a_multilabel_probe_merges_and_resumes():
    x, y, held, _ = data()
    a, b = (make().update(*pair) for pair in zip(x.chunk(2), y.chunk(2), strict=True))
    assert_near(a.merge(b).head()(held), best())
    early = ts.from_state_dict(make().update(x[:1000], y[:1000]).state_dict())
    assert_same_state(early.update(x[1000:], y[1000:].to_sparse()), fitted())


def test_rows_sorted_by_their_labels_give_each_labels_lda():
    x, y, held, _ = data()
    order = (y @ 2.0 ** torch.arange(5)).argsort()
    with pytest.warns(ts.SketchWarning, match="Shuffle"):
        head = make().update(x[order], y[order]).head()
    assert_near(head(held), best(LinearDiscriminantAnalysis))


def test_a_label_may_be_a_vector_or_never_change():
    x, y, held, truth = data()
    assert loss(make().update(x, y[:, 2].bool()).head()(held)[:, 0], truth[:, 2]) < 1.03 * loss(
        best()[:, 2], truth[:, 2]
    )
    logits = make().update(x, torch.cat([y, 0 * y[:, :1], 0 * y[:, :1] + 1], 1)).head()(held)
    assert_near(logits[:, :5], best())
    assert logits[:, 5].max() < -6 < 6 < logits[:, 6].min()


@pytest.mark.parametrize("spoil", [lambda y: 2 * y - 1, lambda y: (3 * y).to_sparse()])
def test_a_y_outside_0_and_1_is_refused(spoil):
    x, y = (one[:20] for one in data()[:2])
    with pytest.raises(ValueError, match="entries from 0 to 1"):
        make().update(x, spoil(y))
    with pytest.raises(ValueError, match="no exact form"):
        make(size=None)


def test_on_another_device_a_settled_step_waits_for_its_check_and_its_preconditioner():
    x, y = (one[:6144] for one in data()[:2])
    with SimulatedDevice() as device:
        online, waits = make(buffer_rows=1024), []
        for batch in zip(*(one.to(DEVICE).split(1024) for one in (x, y)), strict=True):
            before = device.waits
            online.update(*batch)
            waits.append(device.waits - before)
        head = online.head().to("cpu")
    assert max(waits[4:]) <= 1 + 3
    expected = make(buffer_rows=1024).update(x, y).head()(x)
    assert (head(x) - expected).norm() < 0.02 * expected.norm()
