"""Keep ``torch.distributed.checkpoint`` from mixing the sketches of different ranks.

It takes plain tensors to be the same on every rank, and writes each from whichever has least to
write. Nothing tells an object that it is being saved in this way, so the call stack has to.
"""

import sys
import traceback

import torch.distributed as dist

from torchsketch._errors import warn

_SAVER = "torch.distributed.checkpoint.state_dict_saver"
_MESSAGE = (
    "torch.distributed.checkpoint takes a sketch to be the same on every rank, and would mix their "
    "tensors. Save torchsketch.all_reduce(sketch).state_dict() instead, and load it on one rank."
)


def refuse_sharded_save(sketch: object) -> None:
    """Raise if ``sketch`` is being saved under a shared key, and warn if its key cannot be seen."""
    if _SAVER not in sys.modules or not dist.is_initialized() or dist.get_world_size() == 1:
        return
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    calls = [frame.f_locals for frame in frames if frame.f_globals.get("__name__") == _SAVER]
    if not calls or any(call.get("no_dist") for call in calls):
        return
    entries = [pair for call in calls for pair in call.get("state_dict", {}).items()]
    keys = [str(key) for key, value in entries if value is sketch]
    if not keys:
        warn(_MESSAGE)
    elif str(dist.get_rank()) not in keys[0]:
        raise RuntimeError(_MESSAGE)
