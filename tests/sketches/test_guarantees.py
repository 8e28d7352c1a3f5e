"""The theorems: true error ≤ error_bound ≤ each bound in docs/reference/guarantees.md."""

from collections import Counter
from itertools import pairwise

import pytest
import torch

import torchsketch as ts
from tests import reference, streams
from tests.kinds import BY_NAME, SIZE

DTYPES = [torch.float32, torch.float64]


def rounding(x, y):
    return (1e-5 if x.dtype == torch.float32 else 1e-12) * float(
        x.double().norm() * y.double().norm()
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["correlated", "noise", "huge row last", "unshared strength"])
def test_the_full_shrink_is_the_papers_algorithm(name, dtype):
    x, y = (view.to(dtype) for view in streams.STREAMS[name]())
    for kind, other, (truth, total) in [
        ("fd", x, reference.frequent_directions(x.double(), SIZE)),
        ("cod", y, reference.cooccurring_directions(x.double(), y.double(), SIZE)),
    ]:
        batches = streams.random_batches(len(x))
        estimate = BY_NAME[kind].fit(x, y, None, batches, shrink="full", center=False).product()
        assert reference.norm(estimate.to_dense() - truth) <= rounding(x, other)
        assert estimate.error_bound == pytest.approx(total, abs=rounding(x, other))


def sharded(kind, x, y, **settings):
    cuts = [0, *sorted(torch.randint(len(x), (3,)).tolist()), len(x)]
    shards = [
        BY_NAME[kind].fit(x[a:b], y[a:b], None, streams.random_batches(b - a, 90), **settings)
        for a, b in pairwise(cuts)
    ]
    return shards[0].merge(shards[1]).merge(shards[2].merge(shards[3]))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", streams.STREAMS)
@pytest.mark.parametrize("shrink", ["adaptive", "full", "none"])
@pytest.mark.parametrize("kind", ["fd", "cod"])
@pytest.mark.thinned(2)
def test_error_certificate_and_theorems_are_in_order(kind, shrink, name, dtype):
    x, y = (view.to(dtype) for view in streams.STREAMS[name]())
    y = x if kind == "fd" else y
    estimate = sharded(kind, x, y, shrink=shrink, center=False).product()
    truth, slop = x.double().T @ y.double(), rounding(x, y)
    assert reference.norm(estimate.to_dense() - truth) <= estimate.error_bound + slop
    if shrink == "none":
        return
    mass = float(x.double().norm(dim=1) @ y.double().norm(dim=1))
    values = torch.linalg.svdvals(truth)
    paid = SIZE if shrink == "full" else SIZE // 2
    for k in range(paid):
        assert estimate.error_bound <= (mass - values[:k].sum()) / (paid - k) + slop


@pytest.mark.parametrize("half_life", [None, 60.0])
@pytest.mark.parametrize("name", streams.STREAMS)
def test_the_theorem_holds_in_centred_and_aged_terms(name, half_life):
    x, y = streams.STREAMS[name]()
    weight = torch.rand(len(x)).double()
    sketch = BY_NAME["cod"].fit(x, y, weight, streams.random_batches(len(x)), half_life=half_life)
    rows = [reference.weighted_rows(view, reference.aged(weight, half_life)) for view in (x, y)]
    assert sketch.product().error_bound <= 2 * rows[0].norm() * rows[1].norm() / SIZE


@pytest.mark.parametrize("name", streams.STREAMS)
@pytest.mark.parametrize("kind", ["fd", "sparse-fd"])
def test_frequent_directions_never_overestimates(kind, name):
    x, _ = streams.STREAMS[name]()
    error = x.T @ x - sharded(kind, x, x).product().to_dense()
    assert torch.linalg.eigvalsh(error)[0] >= -rounding(x, x)


@pytest.mark.parametrize("name", streams.STREAMS)
def test_joint_directions_meets_its_bound(name):
    x, y = streams.STREAMS[name]()
    energy = x.square().sum() + y.square().sum()
    assert sharded("joint", x, y, center=False).product().error_bound <= energy / SIZE


@pytest.mark.parametrize("shrink", ["adaptive", "full"])
def test_cod_meets_mrouehs_theorem_3(shrink):
    k, epsilon = 2, 0.9
    factors = streams.randn(1500, 4) * torch.tensor([1.2, 1.1, 1.0, 0.5])
    x, y = (
        factors @ torch.linalg.qr(streams.randn(width, 4)).Q.T + 0.05 * streams.randn(1500, width)
        for width in (120, 100)
    )
    next_value = float(torch.linalg.svdvals(x.T @ y)[k])
    size = int(8 * x.norm() * y.norm() / (epsilon * next_value)) + 1
    estimate = ts.CooccurringDirections(size, shrink=shrink, center=False).update(x, y).product()
    assert estimate.error_bound > 0
    u, _, vh = estimate.svd(k)
    projected = (x @ u @ u.T).T @ (y @ vh.T @ vh)
    assert reference.norm(x.T @ y - projected) <= (1 + epsilon) * next_value


@pytest.mark.parametrize("shrink", ["adaptive", "full", "none"])
def test_cod_of_one_view_with_itself_is_fd(shrink):
    x, _ = streams.correlated()
    cod = ts.CooccurringDirections(SIZE, shrink=shrink).update(x, x).covariance()
    fd = ts.FrequentDirections(SIZE, shrink=shrink).update(x).covariance()
    torch.testing.assert_close(cod.to_dense(), fd.to_dense(), rtol=0, atol=1e-9)
    assert cod.error_bound == pytest.approx(fd.error_bound, rel=1e-9)


def test_moment_sketch_is_its_three_sketches():
    x, y = streams.correlated()
    sketch = ts.MomentSketch(SIZE, exact_up_to=0).update(x, y)
    for block, alone in [
        ("xx", ts.FrequentDirections(SIZE).update(x)),
        ("xy", ts.CooccurringDirections(SIZE).update(x, y)),
        ("yy", ts.FrequentDirections(SIZE).update(y)),
    ]:
        ours, theirs = sketch.covariance(block).to_dense(), alone.covariance().to_dense()
        assert (ours - theirs).norm() <= 1e-12 * theirs.norm()  # stacks round in another order


def test_exact_up_to_counts_entries():
    sketch = ts.MomentSketch(2, exact_up_to=12).update(*streams.correlated(widths=(16, 9)))
    assert [sketch.product(block).error_bound == 0 for block in sketch.blocks] == [0, 1, 1]


@pytest.mark.parametrize("kind", ["fd", "cod"])
@pytest.mark.parametrize(("shrink", "found"), [("adaptive", 1), ("full", 1), ("none", 0)])
def test_the_shrink_rule_decides_if_a_direction_in_small_doses_is_found(kind, shrink, found):
    x, y = (view.float() for view in streams.late_direction())
    doses = [slice(start, start + 16) for start in range(0, len(x), 16)]
    sketch = BY_NAME[kind].fit(x, y, None, doses, shrink=shrink, center=False)
    assert (sketch.product().diagonal()[SIZE] > 1500) == found  # of 2,000


@pytest.mark.parametrize("strength", [3e1, 1e3, 1e4])
@pytest.mark.parametrize("seed", range(4))
def test_weak_shared_directions_survive_strong_unshared_ones(strength, seed):
    torch.manual_seed(seed)
    shared = streams.randn(2000, 2)
    private = streams.randn(2000, 6)
    private -= shared @ torch.linalg.lstsq(shared, private).solution
    x = (shared @ streams.randn(2, 200) + strength * private @ streams.randn(6, 200)).float()
    y = (shared @ streams.randn(2, 150)).float()
    truth = x.double().T @ y.double()
    estimate = ts.CooccurringDirections(SIZE, center=False).update(x, y).product()
    assert reference.norm(estimate.to_dense() - truth) <= 1e-2 * reference.norm(truth)


def test_the_full_shrink_on_one_hot_rows_is_misra_gries():
    items = (torch.rand(1003) ** 3 * 40).long().tolist()
    counts, threshold_sum = Counter(), 0
    for seen, item in enumerate(items, 1):
        counts[item] += 1
        if seen % SIZE == 0 and len(counts) > SIZE:
            threshold = counts.most_common()[SIZE][1]
            counts -= Counter(dict.fromkeys(counts, threshold))
            threshold_sum += threshold
    sketch = ts.FrequentDirections(SIZE, shrink="full", center=False)
    estimate = sketch.update(torch.eye(40).double()[items]).product()
    expected = torch.tensor([counts[item] for item in range(40)]).double().diag()
    torch.testing.assert_close(estimate.to_dense(), expected, rtol=0, atol=1e-9)
    assert estimate.error_bound == pytest.approx(threshold_sum)
    assert threshold_sum > 0


@pytest.mark.parametrize("sparse", [False, True])
def test_approx_matmul_is_within_its_bound(sparse):
    a, b = (streams.thinned(view) for view in streams.correlated())
    estimate = ts.approx_matmul(a.T.to_sparse() if sparse else a.T.numpy(), b, SIZE)
    assert reference.norm(estimate.to_dense() - a.T @ b) <= estimate.error_bound
    assert estimate.error_bound <= (3.2 if sparse else 2) * a.norm() * b.norm() / SIZE
    with pytest.raises(ValueError, match=r"\(300, 30\) and \(300, 24\)"):
        ts.approx_matmul(a, b, SIZE)
