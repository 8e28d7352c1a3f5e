import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchsketch as ts
from tests import streams
from tests.heads.fits import FITS, REFINABLE, x_map
from tests.kinds import assert_same_state

close = torch.testing.assert_close


@pytest.fixture
def views():
    x, y = streams.correlated(1000, (90, 70), shared=12, noise=1.0)
    return x * torch.logspace(0, -0.5, 90), y


def sketched(x, y, **settings):
    return ts.MomentSketch(8, exact_up_to=0, **settings).update(x, y)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("name", REFINABLE)
def test_refinement_converges_to_the_exact_head(views, name, center, device):
    x, y = (view.to(device) for view in views)
    y = y[:, :5] if name == "probe" else y
    weight = torch.rand(1000).double()
    sketch = ts.MomentSketch(8, exact_up_to=0, center=center).update(x, y, weight=weight)
    exact = FITS[name](ts.MomentSketch(center=center).update(x, y, weight=weight))
    head, before = FITS[name](sketch), sketch.state_dict()
    batches = list(zip(x.split(300), y.split(300), weight.split(300), strict=True))
    refined = ts.refine(head, sketch, batches, passes=200, tolerance=1e-10)
    assert type(refined) is type(head)
    assert head.residual is None
    assert refined.residual <= 1e-10
    for key, value in exact.state_dict().items():
        if isinstance(value, (torch.Tensor, dict)):
            close(refined.state_dict()[key], value, rtol=1e-6, atol=1e-6)
    assert_same_state(sketch, before)


def test_each_pass_is_exact_for_its_directions_and_no_worse(views):
    x, y = views
    sketch, heads = sketched(x, y), []
    head = ts.cca(sketch, 3, ridge=0)
    ts.refine(head, sketch, [(x, y)], passes=5, progress=lambda _, each: heads.append(each))
    totals = [float(each.score(x, y).sum()) for each in (head, *heads)]
    assert totals == sorted(totals)
    assert len(heads) == 5
    assert heads[-1].residual < heads[0].residual
    for each in heads:
        close(each.correlations, each.score(x, y))


@pytest.mark.parametrize("name", REFINABLE)
def test_float32_reaches_its_own_precision(views, name):
    x, y = views[0].float(), views[1][:, : 5 if name == "probe" else None].float()
    sketch = sketched(x, y)
    refined = ts.refine(FITS[name](sketch), sketch, [(x, y)], passes=60)
    assert refined.residual < 1e-4
    exact = FITS[name](ts.MomentSketch().update(x.double(), y.double()))
    close(
        x_map(refined)(x), x_map(exact)(x).float(), rtol=0, atol=0.02 * float(x_map(exact)(x).std())
    )


@pytest.mark.parametrize("name", REFINABLE)
@pytest.mark.parametrize("stream", [streams.low_rank, lambda: streams.correlated(widths=(4, 3))])
def test_a_basis_wider_than_the_rank_does_no_harm(stream, name):
    x, y = stream()
    sketch = sketched(x, y)
    head = FITS[name](sketch, 2)
    close(x_map(ts.refine(head, sketch, [(x, y)]))(x), x_map(head)(x), rtol=1e-6, atol=1e-6)


def test_every_form_of_batch_gives_the_same_head(views):
    x, y = views
    sketch = sketched(x, y)
    head = ts.pls(sketch, 2)
    expected = ts.refine(head, sketch, [(x, y)])
    for batches in (
        DataLoader(TensorDataset(x, y), 128, shuffle=True),
        [{"x": x.numpy(), "y": y.numpy()}],
        [(x.to_sparse(), y)],
    ):
        close(ts.refine(head, sketch, batches).x.weight, expected.x.weight)
    of_y = ts.pca(sketch, 2, view="y")
    alone = ts.FrequentDirections(8).update(y)
    close(
        ts.refine(of_y, sketch, [(x, y)]).x.weight,
        ts.refine(ts.pca(alone, 2), alone, y.split(300)).x.weight,
    )


def test_progress_is_printed(views, capsys):
    sketch = sketched(*views)
    ts.refine(ts.pca(sketch, 2), sketch, [views], passes=2, progress=True)
    assert "pass 2/2, residual" in capsys.readouterr().err


class Once:
    def __init__(self, batches):
        self.batches = iter(batches)

    def __iter__(self):
        return self.batches


def test_misuse_is_explained(views):
    x, y = views
    sketch = sketched(x, y)
    head = ts.cca(sketch, 2)
    for batches, error, message in [
        (iter([views]), TypeError, "spent after one pass"),
        (Once([views]), ValueError, "no rows in pass 2"),
        ([], ValueError, "no rows in pass 1"),
        (x, TypeError, "single matrix"),
        ([x], ValueError, "needs y"),
        ([(y, x)], ValueError, r"widths \(70, 90\) but the head has \(90, 70\)"),
        ([{"image": x}], TypeError, "Each batch must be"),
        ([(x * torch.nan, y)], ValueError, "NaN"),
    ]:
        with pytest.raises(error, match=message):
            ts.refine(head, sketch, batches)
    with pytest.raises(TypeError, match="pls_regression"):
        ts.refine(ts.pls_regression(sketch, 2), sketch, [views])
    with pytest.raises(ValueError, match="sketch that the head was read from"):
        ts.refine(head, sketched(y, x), [views])
