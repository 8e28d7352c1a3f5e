"""Watch what is allocated."""

import gc
import types

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class LargestAllocation(TorchDispatchMode):
    """The most entries in a dense tensor that any operation allocated."""

    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, (tuple, list)) else [result]:
            if isinstance(tensor, torch.Tensor) and tensor.layout == torch.strided:
                self.entries = max(self.entries, 0 if func.is_view else tensor.numel())
        return result


def held_entries(root):
    """The entries in the storage of every tensor that ``root`` keeps alive."""
    seen, queue, storages = set(), [root], {}
    for item in queue:
        if isinstance(item, torch.Tensor):
            storage = item.untyped_storage()
            storages[storage.data_ptr()] = storage.nbytes() // item.element_size()
        elif id(item) not in seen and not isinstance(
            item, (type, types.ModuleType, types.FunctionType)
        ):
            seen.add(id(item))
            queue += gc.get_referents(item)
    return sum(storages.values())
