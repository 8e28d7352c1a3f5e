"""Two ranks that track pairs, with a Tracker and in the Trainer. test_targets.py runs it."""

import os

import torch
from torch import nn
from torch.nn.functional import one_hot
from torch.nn.parallel import DistributedDataParallel

import torchsketch as ts
from tests.lightning.helpers import QUIET, Towers, make_data, make_loader, make_trainer
from tests.tracking.models import mlp
from torchsketch.lightning import TrackerCallback


def run(rank):
    os.environ["LOCAL_RANK"] = str(rank)  # so that the Trainer starts no process
    store = torch.distributed.FileStore("store", 2)
    torch.distributed.init_process_group("gloo", store=store, rank=rank, world_size=2)
    callback = TrackerCallback(nn.Linear, of="input", y=ts.Batch(2, one_hot=3))
    trainer = make_trainer(callback, devices=2, strategy="ddp", **QUIET)
    trainer.fit(Towers(), make_loader())
    a, _, classes = make_data()

    model = mlp(4, 5, 3)
    parallel = DistributedDataParallel(model)
    torch.manual_seed(rank)
    x, y = torch.randn(5 * (rank + 1), 4), torch.randn(5 * (rank + 1), 2)
    with ts.Tracker(parallel, nn.Linear, of="input", y="gradient") as gradients:
        (parallel(x) - 1).square().sum().backward()
    with ts.Tracker(model, nn.Linear, of="input", y=ts.Batch()) as labels:
        if rank:  # the other has no rows
            labels.set_y(y)
            model(x)
    found = {
        "gradients": ts.all_reduce(gradients).state_dict(),
        "labels": ts.all_reduce(labels).state_dict(),
        "callback": callback.state_dict()["sketch"],
        "weights": {name: model.get_submodule(name).weight.grad for name in gradients},
        "data": ([a], [one_hot(classes)]),
    }
    torch.save(found | {"x": x, "y": y}, f"{rank}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.start_processes(run, nprocs=2, start_method="fork")
