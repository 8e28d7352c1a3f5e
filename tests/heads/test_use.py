"""Cutting a head down, measuring it on rows, and shipping it as a module."""

import io
import pickletools
import zipfile

import pytest
import torch
from sklearn.metrics import accuracy_score, top_k_accuracy_score
from sklearn.metrics.pairwise import cosine_similarity

import torchsketch as ts
from tests import streams
from tests.allocations import LargestAllocation
from tests.heads.fits import FITS
from tests.kinds import tensors_in

close = torch.testing.assert_close

X, Y = (view.double() for view in streams.correlated(2000, noise=2.0))
LABELS = Y[:, :3].argmax(1)
ONE_HOT = torch.eye(4)[LABELS]  # the last class has no rows
SKETCH, CLASSES = ts.MomentSketch().update(X, Y), ts.MomentSketch().update(X, ONE_HOT)
CUT = {
    **{name: FITS[name] for name in ("pca", "pls", "standardized pls", "cca")},
    "whitened pca": lambda sketch, k: ts.pca(sketch, k, whiten=True),
    "cross-only pls": lambda sketch, k: ts.pls(ts.ExactProduct().update(X, Y), k),
    "multiview": lambda sketch, k: ts.multiview_cca(sketch, k, widths=[8, 10, 12]),
}


@pytest.mark.parametrize("name", CUT)
def test_the_leading_components_are_the_head_of_so_many(name):
    head = ts.from_state_dict(CUT[name](SKETCH, 4).state_dict())
    for k in (2, 4):
        cut, expected = head.leading(k).state_dict(), CUT[name](SKETCH, k).state_dict()
        close(tensors_in(cut), tensors_in(expected))
    close(
        tensors_in(head.leading(3).leading(1).state_dict()),
        tensors_in(head.leading(1).state_dict()),
    )
    with pytest.raises(ts.RankError, match="number of components, which is 4"):
        head.leading(5)


@pytest.mark.parametrize("name", ["cca", "pls"])
@pytest.mark.parametrize("k", [1, 10])
def test_recall_is_the_top_k_accuracy_of_the_cosines(name, k):
    head, x, y = FITS[name](SKETCH, 4), X[:300], Y[:300]
    cosines = cosine_similarity(head.x(x), head.y(y))
    expected = top_k_accuracy_score(range(300), cosines, k=k)
    assert head.recall(x, y, k).item() == pytest.approx(expected)
    assert 0.01 < expected < 0.99


def test_recall_works_in_chunks_and_gives_ties_their_chance():
    head = ts.cca(ts.MomentSketch().update(X, X[:, :9]), 9, ridge=0)
    x = torch.randn(5000, 30).double()
    with LargestAllocation() as largest:
        assert head.recall(x, x[:, :9]) == 1
    assert largest.entries < 5000**2 / 5
    assert head.recall(x[:8], head.y.mean.expand(8, 9), 2) == 2 / 8
    with pytest.raises(ValueError, match="NaN or inf in 1 rows"):
        head.recall(x.index_fill(0, torch.tensor(3), torch.nan), x[:, :9])


def classifiers():
    logistic = ts.OnlineProbe(loss="cross_entropy", size=8).update(X, ONE_HOT).head()
    return {"probe": ts.linear_probe(CLASSES), "lda": ts.lda(CLASSES), "logistic": logistic}


@pytest.mark.parametrize("name", ["probe", "lda", "logistic"])
def test_accuracy_takes_class_numbers_or_one_hot_rows_and_refuses_the_rest(name):
    head, weight = classifiers()[name], torch.rand(2000) * (torch.arange(2000) > 0)
    expected = accuracy_score(LABELS, head(X).argmax(1))
    for labels in (LABELS, LABELS.numpy(), ONE_HOT, ONE_HOT.to_sparse()):
        assert head.accuracy(X, labels).item() == pytest.approx(expected)
    spoilt = X.index_fill(0, torch.tensor(0), torch.nan)
    expected = accuracy_score(LABELS, head(X).argmax(1), sample_weight=weight)
    assert head.accuracy(spoilt, LABELS, weight).item() == pytest.approx(expected)
    for measure in [head.accuracy] + [head.score] * (name == "lda"):
        with pytest.raises(ValueError, match="NaN or inf in 1 rows"):
            measure(spoilt, LABELS)
    for labels in (LABELS - 1, Y[:, :4]):
        with pytest.raises(ValueError, match=r"range\(4\), or one-hot"):
            head.accuracy(X, labels)
    with pytest.raises(ValueError, match="has 4 classes"):
        head.accuracy(X, ONE_HOT[:, :3])


def test_accuracy_needs_a_column_for_each_class():
    with pytest.raises(ValueError, match="column for each class"):
        ts.linear_probe(ts.MomentSketch().update(X, LABELS)).accuracy(X, LABELS)


def test_the_score_of_many_views_takes_little_more_than_their_rows():
    views = (torch.randn(2000, 1) + torch.randn(2000, 400)).split(2, dim=1)
    head = ts.multiview_cca(ts.MomentSketch().update(torch.cat(views, 1)), 1, widths=[2] * 200)
    with LargestAllocation() as largest:
        found = head.score(*views)
    assert largest.entries <= 2000 * 400
    scores = torch.cat([one(view) for one, view in zip(head.views, views, strict=True)], dim=1)
    close(found[0], (scores.T.corrcoef().sum() - 200) / (200 * 199))


@pytest.mark.parametrize("name", ["probe", "lda", "logistic", "projection", "eraser"])
def test_a_module_saves_trains_and_exports_without_torchsketch(name):
    with torch.inference_mode():
        others = {"projection": FITS["cca"](SKETCH).x, "eraser": ts.erase(CLASSES)}
        head = (classifiers() | others)[name].to(torch.float32)
        module, other = head.to_module(), head.to_module()
    x = X.float()
    close(module(x)[:, :3], head(x)[:, :3], rtol=1e-4, atol=1e-4)

    exported = torch.export.export(module, (x[:5],), dynamic_shapes=({0: torch.export.Dim("n")},))
    close(exported.module()(x[:77]), module(x[:77]))

    def loss():
        return torch.nn.functional.cross_entropy(module(x), (LABELS + 1) % 3)

    if name == "eraser":  # it alone starts frozen
        module.requires_grad_()
    before, optimizer = loss(), torch.optim.SGD(module.parameters(), 1e-3, weight_decay=0.1)
    before.backward()
    optimizer.step()
    assert loss() < before
    close(other(x)[:, :3], head(x)[:, :3], rtol=1e-4, atol=1e-4)  # neither was trained with it
    other.load_state_dict(module.state_dict())
    assert torch.equal(other(x), module(x))

    torch.save(module, file := io.BytesIO())
    pickled = zipfile.ZipFile(file).read("archive/data.pkl")
    assert not any("torchsketch" in str(argument) for _, argument, _ in pickletools.genops(pickled))
    file.seek(0)
    assert torch.equal(torch.load(file, weights_only=False)(x), module(x))
