"""How a Trainer's ranks differ: in the batches that they see, and in the loops that they skip."""

from typing import NamedTuple

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from torch import Tensor

from torchsketch import Sketch
from torchsketch.lightning._loops import loader_lengths
from torchsketch.stream import _collectives
from torchsketch.stream._sketch import snapshot
from torchsketch.tracking._by_layer import SketchesByLayer

# How far the feature statistics of ranks that see the same batches may differ, relative to the
# standard deviations. A judgement: above the rounding of bfloat16 (4e-3), which kernels on
# different devices need not share, and far below the difference between two shards of a layer.
_REPLICA_TOLERANCE = 1e-2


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
        if self.data_size == self.world_size:
            return True
        statistics = [part for one in sketches.values() for part in _feature_statistics(one)]
        gathered = _collectives.gather((self.data_rank, failed, statistics), None)
        data_ranks, failures, by_rank = zip(*gathered, strict=True)
        for rank, data_rank in enumerate(data_ranks):
            first = data_ranks.index(data_rank)
            if not any(failures) and not _statistics_agree(by_rank[first], by_rank[rank]):
                raise RuntimeError(
                    f"Ranks {first} and {rank} see the same batches but captured different rows, "
                    "so they hold plain shards of a layer. Name one whose output is replicated, "
                    "or keep it a DTensor, as ColwiseParallel(use_local_output=False) does. "
                    "Dropout needs the same seed on those ranks."
                )
        return data_ranks.index(self.data_rank) == dist.get_rank()


def _feature_statistics(sketch: Sketch) -> list[Tensor]:
    """For each view, the means and the standard deviations of its features."""
    if not sketch.n_samples:
        return []
    moments = snapshot(sketch).moments
    pairs = zip(moments.means, moments.scatters, strict=True)
    return [torch.stack([mean, (scatter / moments.weight).sqrt()]).cpu() for mean, scatter in pairs]


def _statistics_agree(ours: list[Tensor], theirs: list[Tensor]) -> bool:
    """Whether two ranks' feature statistics are equal but for rounding."""
    if [one.shape for one in ours] != [one.shape for one in theirs]:
        return False
    pairs = zip(ours, theirs, strict=True)
    return all((a - b).norm() <= _REPLICA_TOLERANCE * a[1].norm() for a, b in pairs)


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
