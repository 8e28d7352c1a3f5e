"""all_reduce and refine in real gloo processes. One launch runs every scenario."""

import contextlib
import io
from datetime import timedelta
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.multiprocessing as mp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

import torchsketch as ts
from tests import streams
from tests.heads.drift import fed
from tests.heads.drift import views as drifting_views
from tests.heads.fits import FITS, REFINABLE, x_map
from tests.kinds import KINDS, assert_describes, assert_same_state
from tests.simulated_device import DEVICE, SimulatedDevice
from torchsketch.stream import _collectives

# Five ranks make an uneven tree. The first and the fourth have no rows.
SHARDS = [slice(0), slice(0, 1), slice(1, 130), slice(0), slice(130, 400)]


def rows():
    torch.manual_seed(0)
    x, y = streams.correlated(400)
    x[130:] += 3
    return x, y


ONLINE = {
    "online cca": ts.OnlineCCA(2, size=8, exact_up_to=0),
    "online probe": ts.OnlineProbe(size=8, exact_up_to=0),
}


def many_rows(rank=None):
    """Enough for each of four ranks to learn from. The first has none."""
    torch.manual_seed(0)
    views = streams.correlated(4000, noise=3.0)
    return (
        views if rank is None else [view[max(rank - 1, 0) * 1000 : rank * 1000] for view in views]
    )


def failure_of(action):
    try:
        action()
    except (RuntimeError, TypeError) as error:
        return str(error)


def sharded_saves(rank, folder, local):
    class Wrapper:
        def state_dict(self):
            return local.state_dict()

        def load_state_dict(self, state):
            local.load_state_dict(state)

    # The keys hold a rank's number by chance, by design, or not at all.
    keys = ["layer1", "layer10", "sketch", f"sketch{rank}"]
    entries = dict.fromkeys(keys, local) | {"wrapped": Wrapper(), "state": local.state_dict()}
    dcp.save(entries, checkpoint_id=f"{folder}/own")
    loaded = {key: ts.MomentSketch() for key in [*keys, "wrapped", "state"]}
    dcp.load(dict(loaded), checkpoint_id=f"{folder}/own")  # torch 2.5 replaces the dict's values
    found = {"own": local.state_dict(), "loaded": [one.state_dict() for one in loaded.values()]}
    dcp.save({"sketch": local}, checkpoint_id=f"{folder}/one")

    buffer = io.BytesIO()  # as docs/reference/distributed.md has it
    torch.save(ts.all_reduce(local).state_dict(), buffer)
    dcp.save({"sketch": buffer}, checkpoint_id=f"{folder}/bytes")
    saved = {"sketch": io.BytesIO()}
    dcp.load(saved, checkpoint_id=f"{folder}/bytes")
    saved["sketch"].seek(0)
    return found | {"from bytes": torch.load(saved["sketch"], weights_only=True)}


def resumed_under_drift(rank):
    """One rank loads the first half, as the manual has it. All share the second."""
    torch.manual_seed(0)
    (x, y), new = drifting_views()
    sketch = ts.MomentSketch(detrend=True)
    if rank == 1:
        sketch.load_state_dict(fed(sketch.clone(), x[:3200], y[:3200])._state())
    fed(sketch, *(view[3200 + rank :: len(SHARDS)] for view in (x, y)), 16)
    whole = fed(ts.MomentSketch(detrend=True), x, y)
    return [ts.cca(one, 3).score(*new) for one in (ts.all_reduce(sketch), whole)]


def worker(rank, folder):
    torch.set_num_threads(1)
    options = {"rank": rank, "world_size": len(SHARDS), "timeout": timedelta(seconds=120)}
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", **options)
    x, y = (view[SHARDS[rank]] for view in rows())
    found = {"empty": ts.all_reduce(ts.MomentSketch()).n_samples}
    for kind in KINDS:
        local = kind.fit(x, y)
        found[kind.name] = ts.all_reduce(local).state_dict()
        assert_same_state(local, kind.fit(x, y))

    for name, online in ONLINE.items():
        found[name] = ts.all_reduce(online.clone().update(*many_rows(rank))).head().state_dict()

    found["resumed"] = resumed_under_drift(rank)
    found["size"] = failure_of(lambda: ts.all_reduce(ts.MomentSketch(8 + (rank == 3))))
    other = ts.ExactProduct() if rank == 4 else ts.MomentSketch()
    found["class"] = failure_of(lambda: ts.all_reduce(other))

    with torch.inference_mode():  # as in trainer.test
        assert _collectives.gather(rank, dist.new_group(backend="cpu:gloo")) == [0, 1, 2, 3, 4]

    group = dist.new_group([2, 4])
    if rank in (2, 4):
        found["group"] = ts.all_reduce(ts.MomentSketch().update(x, y), group).state_dict()

    sketch = ts.from_state_dict(found["moment"])
    batches = [(x, y)] if len(x) else []
    for name in REFINABLE:
        found[f"refined {name}"] = ts.refine(FITS[name](sketch), sketch, batches).state_dict()
    head, spoilt = ts.cca(sketch, 2), [(x * torch.nan, y)] if rank == 2 else batches
    found["bad batch"] = failure_of(lambda: ts.refine(head, sketch, spoilt))
    if rank == 4:
        found["alone"] = ts.refine(head, sketch, batches, distributed=False).x.mean
    found |= sharded_saves(rank, folder, ts.MomentSketch().update(x, y))

    from torch.distributed.tensor import DTensor, init_device_mesh

    replicated = DTensor.from_local(torch.ones(3, 2), init_device_mesh("cpu", (len(SHARDS),)))
    found["dtensor"] = failure_of(lambda: ts.MomentSketch().update(replicated))

    # The others say that their sketches are on the simulated device, whose tensors cannot be sent.
    kind = mock.patch.object(
        _collectives, "_device_type", lambda sketch: sketch.device and DEVICE.type
    )
    with kind, contextlib.nullcontext() if len(x) else SimulatedDevice():
        found["device"] = ts.all_reduce(ts.MomentSketch().update(x, y)).device.type
    torch.save(found, f"{folder}/{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def ranks(folder):
    mp.spawn(worker, args=(str(folder),), nprocs=len(SHARDS))
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(len(SHARDS))]


def test_every_rank_gets_the_pooled_sketch(ranks, kind):
    assert_describes(ts.from_state_dict(ranks[0][kind.name]), *rows())
    for found in ranks:
        assert_same_state(found[kind.name], ranks[0][kind.name])
        assert found["empty"] == 0


@pytest.mark.parametrize("name", ONLINE)
def test_every_rank_gets_one_online_head_that_is_nearly_that_of_one_process(ranks, name):
    for found in ranks:
        assert_same_state(found[name], ranks[0][name])
    heads = ts.from_state_dict(ranks[0][name]), ONLINE[name].clone().update(*many_rows()).head()
    pooled, alone = (float(head.score(*many_rows()).mean()) for head in heads)
    assert pooled == pytest.approx(alone, abs=0.01)


def test_a_subgroup_merges_only_its_members(ranks):
    x, y = rows()
    assert_describes(ts.from_state_dict(ranks[2]["group"]), x[1:], y[1:])
    assert_same_state(*(ts.from_state_dict(ranks[rank]["group"]) for rank in (2, 4)))


def test_a_failure_reaches_every_rank(ranks):
    for found in ranks:
        assert "size is 8 here and 9 there" in found["size"]
        assert "rank 4" in found["class"]
        assert "ExactProduct" in found["class"]
        assert "Rank 2 failed: ValueError: x holds NaN" in found["bad batch"]


@pytest.mark.parametrize("name", REFINABLE)
def test_refinement_pools_the_ranks(ranks, name):
    x, y = rows()
    sketch = ts.from_state_dict(ranks[0]["moment"])
    expected = ts.refine(FITS[name](sketch), sketch, [(x, y)])
    pooled = ts.from_state_dict(ranks[0][f"refined {name}"])
    torch.testing.assert_close(x_map(pooled)(x), x_map(expected)(x), rtol=1e-6, atol=1e-6)
    for found in ranks:
        assert_same_state(found[f"refined {name}"], pooled)


def test_one_rank_can_refine_alone(ranks):
    torch.testing.assert_close(ranks[4]["alone"], rows()[0][130:].mean(0))


def test_a_sharded_save_gives_every_rank_its_own_rows_back(ranks):
    for found, shard in zip(ranks, SHARDS, strict=True):
        expected = ts.MomentSketch().update(*(view[shard] for view in rows()))
        for state in (found["own"], *found["loaded"]):
            assert_same_state(ts.from_state_dict(state), expected)
        assert_describes(ts.from_state_dict(found["from bytes"]), *rows())


def test_a_sharded_save_that_is_read_in_one_process_holds_every_rank(ranks, folder):
    dcp_to_torch_save(folder / "one", folder / "whole.pt")
    state = torch.load(folder / "whole.pt", weights_only=True)["sketch"]
    with pytest.raises(ValueError, match=r"several ranks.*state\[key\]\[0\]"):
        ts.from_state_dict(state)
    total = ts.MomentSketch()
    for rank in range(len(SHARDS)):
        total.merge(ts.from_state_dict(state[f"rank_{rank}"][0]))
    assert_describes(total, *rows())


def test_a_dtensor_is_refused_with_the_remedy(ranks):
    assert "x.to_local()" in ranks[0]["dtensor"]


def test_a_rank_with_no_rows_gets_the_sketch_on_the_kind_of_device_that_the_others_use(ranks):
    assert [found["device"] for found in ranks] == [DEVICE.type, "cpu", "cpu", DEVICE.type, "cpu"]


@pytest.mark.parametrize(
    ("config", "bound", "held", "expected"),
    [
        ("cpu:gloo,cuda:nccl", "cuda:1", "cuda:2", "cpu"),
        ("cuda:nccl", "cuda:1", "cuda:2", "cuda:1"),
        ("cuda:nccl", None, "cuda:2", "cuda:2"),
        ("cuda:nccl", None, "cpu", "cuda"),
        ("xpu:xccl", None, None, "xpu"),
    ],
)
def test_messages_travel_on_a_device_that_the_group_has(config, bound, held, expected):
    group = mock.Mock(bound_device_id=bound and torch.device(bound))
    answers = {"get_backend_config": config, "get_backend": "undefined"}
    answers |= {"get_rank": 0, "get_world_size": 2}
    with mock.patch.multiple(dist, **{k: mock.Mock(return_value=v) for k, v in answers.items()}):
        channel = _collectives.Channel(group, held and torch.device(held))
    assert channel.device == torch.device(expected)


def test_all_reduce_without_a_process_group_is_a_copy():
    sketch = ts.MomentSketch().update(*rows())
    assert ts.all_reduce(sketch).update(*rows()).n_samples == 2 * sketch.n_samples


def test_a_trend_goes_on_after_one_rank_has_loaded_it(ranks):
    torch.testing.assert_close(*ranks[0]["resumed"], rtol=0, atol=0.01)
