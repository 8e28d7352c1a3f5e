"""Four ranks that merge trackers: of many layers, and of sharded models. test_scale.py runs it."""

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import init_device_mesh, parallel

import torchsketch as ts
from tests.allocations import PeakBytes
from tests.tracking.models import mlp

RANKS, LAYERS, WIDTH = 4, 64, 400


def batch(data_rank):
    return torch.randn(100, 16, generator=torch.Generator().manual_seed(data_rank))


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(16, 32), nn.Linear(32, 8))


def merged(model, layers, data_rank):
    """The state of a tracker over all ranks, or the error."""
    with torch.no_grad(), ts.Tracker(model, layers) as tracker:
        model(batch(data_rank))
    try:
        return ts.all_reduce(tracker).state_dict()
    except RuntimeError as error:
        return str(error)


def sharded(rank):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
    plan = {"0": parallel.ColwiseParallel(), "1": parallel.RowwiseParallel()}
    model = parallel.parallelize_module(network(), mesh["tensor"], plan)
    found = {"shards": merged(model, nn.Linear, rank // 2), "whole": merged(model, "1", rank // 2)}
    if torch.__version__ >= "2.6":  # for FSDP on the CPU
        from torch.distributed.fsdp import fully_shard

        found["both"] = merged(fully_shard(model, mesh=mesh["data"]), "1", rank // 2)
        found["hybrid"] = merged(fully_shard(network(), mesh=mesh), "1", rank)
    return found


def many_layers(rank):
    """The peak of a merge over its result's bytes. Each rank skips some layers of its own."""
    torch.manual_seed(0)
    model = mlp(*[WIDTH] * (LAYERS + 1))
    with torch.no_grad(), ts.Tracker(model, nn.Linear, of="input") as tracker:
        for place, layer in enumerate(one for one in model.modules() if isinstance(one, nn.Linear)):
            if place % RANKS != rank:
                layer(torch.randn(70, WIDTH))
    with PeakBytes() as peak:
        total = ts.all_reduce(tracker)
    counts = {name: one.n_samples for name, one in total.items()}
    return {"peak": peak.most / total.nbytes, "counts": counts, "layers": list(tracker)}


def run(rank):
    dist.init_process_group(
        "gloo", store=dist.FileStore("store", RANKS), rank=rank, world_size=RANKS
    )
    torch.save(sharded(rank) | many_layers(rank), f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.start_processes(run, nprocs=RANKS, start_method="fork")
