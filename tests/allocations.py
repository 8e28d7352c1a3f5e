"""Watch what is allocated."""

import gc
import types
import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class LargestAllocation(TorchDispatchMode):
    """The most entries, and the most bytes, in a dense tensor that any operation allocated."""

    entries = nbytes = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, (tuple, list)) else [result]:
            if isinstance(tensor, torch.Tensor) and tensor.layout == torch.strided:
                self.entries = max(self.entries, 0 if func.is_view else tensor.numel())
                self.nbytes = max(self.nbytes, 0 if func.is_view else tensor.nbytes)
        return result


class PeakBytes(TorchDispatchMode):
    """The most bytes that were alive at once in the tensors that operations allocated."""

    def __init__(self):
        super().__init__()
        self.most, self._alive = 0, {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not (func.is_view or func._schema.is_mutable):
            storage = result.untyped_storage()
            self._alive[id(storage)] = storage.nbytes()
            weakref.finalize(storage, self._alive.pop, id(storage), None)
            self.most = max(self.most, sum(self._alive.values()))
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
