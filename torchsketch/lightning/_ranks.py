"""How a Trainer's ranks differ: in the batches that they see, and in the loops that they skip."""

from typing import NamedTuple

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer

from torchsketch.lightning._loops import loader_lengths
from torchsketch.stream import _collectives
from torchsketch.tracking._by_layer import SketchesByLayer
from torchsketch.tracking._ranks import is_first_replica


class Topology(NamedTuple):
    """This rank's place among the others.

    Ranks with the same ``data_rank`` are replicas: they see the same batches, as under tensor
    parallelism.
    """

    world_size: int = 1
    data_rank: int = 0
    data_size: int = 1
    device: torch.device | None = None

    @classmethod
    def from_trainer(cls, trainer: Trainer) -> "Topology":
        strategy = trainer.strategy
        if trainer.world_size == 1:
            return cls(device=strategy.root_device)
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                f"{type(strategy).__name__} has {trainer.world_size} ranks but no "
                "torch.distributed process group, which the callback needs to merge their "
                "sketches. Call torch.distributed.init_process_group first (on XLA, with "
                "init_method='xla://'), or use one device."
            )
        sampler = getattr(strategy, "distributed_sampler_kwargs", None) or {}
        rank, size = sampler.get("rank", trainer.global_rank), sampler.get("num_replicas")
        return cls(trainer.world_size, rank, size or trainer.world_size, strategy.root_device)

    def is_first_replica(self, sketches: SketchesByLayer, *, failed: bool) -> bool:
        """Whether this rank is the first of those that see its batches. A collective.

        It raises if their ``sketches`` hold different rows, unless one has ``failed`` already.
        """
        has_replicas = self.data_size != self.world_size
        return not has_replicas or is_first_replica(sketches, self.data_rank, None, failed=failed)


def may_skip_loops(trainer: Trainer) -> bool:
    """Whether Lightning lets a rank with an empty loader skip a loop and all of its hooks."""
    owners = (trainer.lightning_module, getattr(trainer, "datamodule", None))
    flag = "allow_zero_length_dataloader_with_multiple_devices"
    return trainer.world_size > 1 and any(getattr(owner, flag, False) for owner in owners)


def ranks_without_validation(trainer: Trainer, *, trains: bool) -> list[int]:
    """The ranks that will skip a fit's validation runs while others do not. A collective.

    ``trains`` says whether this rank has training batches. It raises if only some ranks do.
    """
    loops = _collectives.gather([trains, any(loader_lengths(trainer, "validate"))], None)
    idle = [rank for rank, (trained, _) in enumerate(loops) if not trained]
    if 0 < len(idle) < len(loops):
        raise RuntimeError(
            f"The training loader is empty on ranks {idle}, so they skip the fit and the others "
            "would wait for them. Give every rank at least one batch."
        )
    idle = [rank for rank, (_, validated) in enumerate(loops) if not validated]
    return idle if len(idle) < len(loops) else []
