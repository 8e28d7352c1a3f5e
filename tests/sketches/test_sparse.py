import numpy as np
import pytest
import scipy.sparse
import torch

import torchsketch as ts
from tests import reference, streams
from tests.allocations import LargestAllocation
from tests.kinds import BY_NAME, SIZE, assert_describes, assert_same_state

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")

SPARSE = ["sparse-fd", "sparse-cod", "sparse-joint", "moment-sparse"]


def duplicated(view):
    coo = view.to_sparse()
    indices, values = coo.indices().repeat(1, 2), coo.values().repeat(2) / 2
    return torch.sparse_coo_tensor(indices, values, view.shape, check_invariants=True)


def scipy_duplicated(view):
    entries = duplicated(view)
    return scipy.sparse.coo_array(
        (entries._values().numpy(), entries._indices().numpy()), view.shape
    )


FORMS = {
    "csr": torch.Tensor.to_sparse_csr,
    "csc": torch.Tensor.to_sparse_csc,
    "duplicates": duplicated,
    "scipy csr_matrix": lambda view: scipy.sparse.csr_matrix(view.numpy()),
    "scipy csc_array": lambda view: scipy.sparse.csc_array(view.numpy()),
    "scipy duplicates": scipy_duplicated,
}


def sparse_pair(n=300):
    x, y = map(streams.thinned, streams.correlated(n))
    x[::7], y[-5:] = 0, 0
    return x, y


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thinned(3)
def test_every_class_takes_every_form(kind, form):
    views = sparse_pair()
    sketch = kind.update(kind.make(), *map(FORMS[form], views[: kind.views]))
    assert_describes(sketch, *views)
    assert_same_state(
        sketch, kind.update(kind.make(), *(v.to_sparse() for v in views[: kind.views]))
    )


@pytest.mark.parametrize("sparse_view", [0, 1])
@pytest.mark.thinned(2)
def test_one_view_may_be_sparse_and_the_other_dense(kind, sparse_view):
    views = sparse_pair()
    given = [v.to_sparse() if index == sparse_view else v for index, v in enumerate(views)]
    weight = torch.rand(300).double()
    assert_describes(kind.update(kind.make(), *given[: kind.views], weight=weight), *views, weight)


def test_sparse_and_dense_batches_alternate(kind):
    x, y = sparse_pair()
    sketch = kind.make()
    for number, rows in enumerate(streams.random_batches(len(x))):
        views = [view[rows] for view in (x, y)[: kind.views]]
        kind.update(sketch, *(view.to_sparse() if number % 2 else view for view in views))
    assert_describes(sketch, x, y)


def test_sparse_rows_with_no_entries_are_sketched(kind):
    x, y = torch.zeros(100, 30), torch.zeros(100, 24)
    sketch = kind.update(kind.make(), *(view.to_sparse() for view in (x, y)[: kind.views]))
    assert_describes(sketch, x, y)


def test_duplicates_are_not_summed_in_a_narrow_dtype():
    x = scipy.sparse.coo_array((np.array([200, 200], np.uint8), ([0, 0], [1, 1])), shape=(1, 2))
    assert ts.SparseFrequentDirections(2).update(x).mean("x").tolist() == [0, 400]


@pytest.mark.parametrize("name", [*SPARSE, "sampling", "projection", "count"])
def test_a_batch_is_never_densified_even_when_centring(name):
    n, width, kind = 3000, 5000, BY_NAME[name]
    views = [scipy.sparse.random(n, width, 1e-3, rng=seed) for seed in range(kind.views)]
    with LargestAllocation() as largest:
        sketch = kind.make(**({"tail": False} if "tail" in kind.settings else {}))  # of fixed size
        sketch.update(*views).update(*views).covariance().svd(2)
    assert 0 < largest.entries <= 8 * SIZE * width


def test_a_dense_class_expands_a_sparse_batch_piece_by_piece():
    x = scipy.sparse.random(1000, 20_000, 1e-3, rng=0, dtype=np.float32)
    with LargestAllocation() as largest:
        ts.FrequentDirections(SIZE).update(x)
    assert largest.entries <= 1000 * 20_000 / 4


@pytest.mark.parametrize("name", streams.STREAMS)
@pytest.mark.parametrize("shrink", ["adaptive", "full"])
def test_sparse_cod_meets_wans_theorem_2(name, shrink):
    x, y = streams.STREAMS[name]()
    estimate = BY_NAME["sparse-cod"].fit(x, y, shrink=shrink, center=False).product()
    assert estimate.error_bound <= 16 * x.norm() * y.norm() / (5 * SIZE)


def test_the_stated_probability_survives_merges():
    x, y = sparse_pair()
    sketch = BY_NAME["sparse-cod"].fit(x, y, failure_probability=0.01)
    alone = sketch.product().failure_probability
    for _ in range(10):
        sketch.merge(sketch)
    assert 0 < alone < sketch.product().failure_probability <= 0.01
    assert ts.CooccurringDirections(SIZE).update(x, y).product().failure_probability == 0


def test_error_is_near_the_best_of_its_rank():
    scale = torch.arange(1, 401).double() ** -0.5
    x = streams.thinned(streams.randn(2000, 400), 0.02) * scale
    y = x[:, torch.randperm(400)] + streams.thinned(streams.randn(2000, 400), 0.002) * scale
    truth = reference.covariance(x, y)
    estimate = ts.SparseCooccurringDirections(32).update(x.to_sparse(), y.to_sparse()).covariance()
    assert reference.norm(estimate.to_dense() - truth) <= 1.5 * torch.linalg.svdvals(truth)[32]


@pytest.mark.parametrize("exact_up_to", [0, 60])
def test_a_dense_view_keeps_short_steps_beside_a_wide_sparse_one(exact_up_to):
    x = scipy.sparse.random(20_000, 50_000, 1e-5, rng=0, dtype=np.float32)
    y = torch.randint(9, (20_000, 40 if exact_up_to == 0 else 2)).float()
    estimate = ts.MomentSketch(SIZE, exact_up_to=exact_up_to).update(x, y).covariance("yy")
    truth = reference.covariance(y, y)
    assert len(estimate.factors[0]) <= SIZE + 64
    assert (
        reference.norm(estimate.to_dense() - truth) <= estimate.error_bound + 1e-5 * truth.trace()
    )


@pytest.mark.parametrize("name", SPARSE)
def test_huge_float64_values_scale_the_bound_without_overflow(name):
    x, y = sparse_pair()
    plain, huge = (BY_NAME[name].fit(x * s, y * s).covariance() for s in (1.0, 1e100))
    assert huge.error_bound / 1e200 == pytest.approx(plain.error_bound, rel=1e-6)
