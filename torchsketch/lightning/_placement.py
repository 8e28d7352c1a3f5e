"""Where a rank stands among the others, and the set-ups in which they could not stay in step."""

from typing import NamedTuple

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer

from torchsketch.stream import _ranks


class Place(NamedTuple):
    """Ranks with one ``data_rank`` see the same batches, as under tensor parallelism."""

    world_size: int = 1
    data_rank: int = 0
    data_size: int = 1
    device: torch.device | None = None


def place_of(trainer: Trainer) -> Place:
    strategy = trainer.strategy
    if trainer.world_size == 1:
        return Place(device=strategy.root_device)
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            f"{type(strategy).__name__} has {trainer.world_size} ranks but no torch.distributed "
            "process group, which the callback needs to merge their sketches. Call "
            "torch.distributed.init_process_group first (on XLA, with init_method='xla://'), or "
            "use one device."
        )
    shards = getattr(strategy, "distributed_sampler_kwargs", None) or {}
    rank, size = shards.get("rank", trainer.global_rank), shards.get("num_replicas")
    return Place(trainer.world_size, rank, size or trainer.world_size, strategy.root_device)


def may_skip_loops(trainer: Trainer) -> bool:
    """Whether Lightning lets a rank with an empty loader skip a loop and all of its hooks."""
    owners = (trainer.lightning_module, getattr(trainer, "datamodule", None))
    flag = "allow_zero_length_dataloader_with_multiple_devices"
    return trainer.world_size > 1 and any(getattr(owner, flag, False) for owner in owners)


def ranks_without_validation(trainer: Trainer, *, trains: bool) -> list[int]:
    """Those that will skip the validation runs of a fit while others do not. A collective."""
    if trainer.enable_validation:  # if Lightning has not yet set the loader up, all ranks do
        trainer.validating = True
        trainer.fit_loop.epoch_loop.val_loop.setup_data()
        trainer.training = True
    loops = _ranks.gather([trains, any(trainer.num_val_batches)], None)
    idle = [rank for rank, (trained, _) in enumerate(loops) if not trained]
    if 0 < len(idle) < len(loops):
        raise RuntimeError(
            f"The training loader is empty on ranks {idle}, so they skip the fit and the others "
            "would wait for them. Give every rank at least one batch."
        )
    idle = [rank for rank, (_, validated) in enumerate(loops) if not validated]
    return idle if len(idle) < len(loops) else []
