"""Scores on a sketch and cross-validation agree with those from the rows."""

import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchsketch as ts
from tests import streams
from tests.heads.fits import FITS
from tests.kinds import assert_same_state
from tests.simulated_device import DEVICE, SimulatedDevice

close = torch.testing.assert_close

X, Y = (view.double() for view in streams.correlated(3000, noise=3.0))
SCORED = pytest.mark.parametrize("name", ["pls", "cca", "probe", "pls regression"])


def sketch_of(rows, **settings):
    return ts.MomentSketch(**settings).update(X[rows], Y[rows])


@SCORED
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_a_sketch_scores_as_its_rows_do(name, center, dtype, tolerance):
    head = FITS[name](sketch_of(slice(2000), size=8, exact_up_to=0, dtype=dtype))
    x, y, weight = X[2000:].to(dtype) + 1, Y[2000:].to(dtype), torch.rand(1000)
    held = ts.MomentSketch(center=center).update(x, y, weight=weight)
    for options in [{}] + [{"per_target": True}] * isinstance(head, ts.LinearHead):
        expected = head.score(x, y, weight, **options)
        close(head.score(held, **options), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("center", [True, False])
def test_a_sketch_of_several_views_scores_as_its_rows_do(center):
    joined, widths = torch.cat([X, Y], dim=1), [10, 20, 24]
    head = ts.multiview_cca(ts.MomentSketch().update(joined[:2000]), 2, widths=widths)
    held = ts.MomentSketch(center=center).update(joined[2000:])
    close(head.score(held), head.score(*joined[2000:].split(widths, 1)))


@pytest.mark.filterwarnings("ignore:Too few rows")
def test_a_sketch_as_validation_picks_the_head_that_its_rows_pick():
    fitted, ridges = sketch_of(slice(60)), [1e-3, 1e-1, 1, 10, 1e3]
    fits = [
        lambda **options: ts.cca(fitted, 2, **options),
        lambda **options: ts.linear_probe(fitted, **options),
        lambda **options: ts.linear_probe(fitted, per_target=True, **options),
    ]
    for fit in fits:
        head = fit(ridge=ridges, validation=sketch_of(slice(60, None)))
        assert_same_state(head, fit(ridge=ridges, validation=[(X[60:], Y[60:])]))
        assert torch.as_tensor(head.ridge).min() > 1e-3


@SCORED
def test_five_folds_agree_with_five_fits_and_scores_from_the_rows(name):
    parts = torch.arange(3000).split([300, 900, 600, 700, 500])
    folds = list(map(sketch_of, parts))
    before = folds[0].clone()
    expected = [
        FITS[name](sketch_of(torch.cat(parts[:i] + parts[i + 1 :]))).score(X[rows], Y[rows])
        for i, rows in enumerate(parts)
    ]
    close(ts.cross_validate(FITS[name], folds), torch.stack(expected))
    assert_same_state(folds[0], before)


def test_cross_validated_scores_agree_with_scikit_learns():
    folds = (
        ts.MomentSketch(blocks=("xx", "xy")).update(x, y[:, 0])
        for x, y in zip(X.chunk(5), Y.chunk(5), strict=True)
    )
    found = ts.cross_validate(lambda sketch: ts.linear_probe(sketch, ridge=0.5), folds)
    theirs = cross_val_score(make_pipeline(StandardScaler(), Ridge(0.5 * 2400)), X, Y[:, 0])
    close(found, torch.from_numpy(theirs))


def test_a_sketch_is_scored_on_another_device():
    with SimulatedDevice():
        folds = [sketch_of(rows, device=DEVICE) for rows in (slice(1500), slice(1500, None))]
        found = ts.cross_validate(FITS["cca"], folds)
        assert found.device == DEVICE
        found = found.cpu()
        on_host = ts.linear_probe(sketch_of(slice(1500)), ridge=[0.1, 1], validation=folds[1])
    assert on_host.weight.is_cpu
    close(found[1], FITS["cca"](sketch_of(slice(1500))).score(X[1500:], Y[1500:]))


def test_what_a_sketch_cannot_score_is_refused():
    exact, sketched = sketch_of(slice(None)), sketch_of(slice(None), size=8, exact_up_to=0)
    for head in (FITS["cca"](exact), FITS["probe"](exact)):
        with pytest.raises(ValueError, match=r"exact blocks.*MomentSketch\(None"):
            head.score(sketched)
        with pytest.raises(ValueError, match=r"widths \(24, 30\)"):
            head.score(ts.MomentSketch().update(Y, X))
        with pytest.raises(TypeError, match=r"score\(sketch\) alone"):
            head.score(exact, Y)
    with pytest.raises(ValueError, match="exact blocks"):
        ts.cca(exact, 1, ridge=[0.1, 1], validation=sketched)
    with pytest.raises(ValueError, match="'yy' block is needed"):
        FITS["cca"](exact).score(sketch_of(slice(None), blocks=("xx", "xy")))
    labels = torch.eye(3)[Y[:, :3].argmax(1)]
    classes = ts.MomentSketch().update(X, labels)
    for head in (ts.lda(classes), ts.OnlineProbe(loss="cross_entropy").update(X, labels).head()):
        with pytest.raises(TypeError, match="Pass the rows"):
            head.score(classes)
    frame = pd.DataFrame(X.numpy()).add_prefix("c")
    with pytest.raises(ValueError, match="same order"):
        FITS["probe"](ts.MomentSketch().update(frame, Y)).score(
            ts.MomentSketch().update(frame.iloc[:, ::-1], Y)
        )


def test_bad_folds_are_explained():
    a, b = sketch_of(slice(1500)), sketch_of(slice(1500, None))
    cases = [
        (ts.linear_probe, a, TypeError, "two or more sketches"),
        (ts.linear_probe, [(X, Y), (X, Y)], TypeError, "two or more sketches"),
        (ts.linear_probe, [a] * 2, ValueError, "both fitted and scored"),
        (ts.linear_probe, [a, b, ts.MomentSketch()], ts.NotEnoughRowsError, "no rows"),
        (FITS["pca"], [a, b], TypeError, "PCAHead, which has no score"),
        (ts.linear_probe(a), [a, b], TypeError, "function of a sketch"),
    ]
    for fit, folds, error, message in cases:
        with pytest.raises(error, match=message):
            ts.cross_validate(fit, folds)


def test_online_heads_are_refused_as_folds():
    folds = [ts.OnlineCCA(1).update(torch.randn(50, 3), torch.randn(50, 2)) for _ in range(2)]
    with pytest.raises(ValueError, match="held-out rows"):
        ts.cross_validate(lambda online: online.head(), folds)
