"""A stand-in for an accelerator, to test device handling on a machine that has none.

Its tensors claim to be on the meta device and keep their values on the CPU. As on CUDA, mixing them
with CPU tensors is an error. Each operation that would wait for the device is counted, and
those that are unsafe on some accelerator are errors.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")

aten = torch.ops.aten
WAITING = {
    aten._local_scalar_dense,
    aten.nonzero,
    aten.equal,
    aten._linalg_eigh,
    aten._linalg_svd,
    aten._linalg_check_errors,
    aten.cholesky_solve,
    aten.cholesky_inverse,
}
UNORDERED = {aten.cumsum, aten.index_add, aten.index_add_, aten.scatter_add, aten.scatter_add_}


class Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            strides=values.stride(),
            storage_offset=values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        tensor.held = values
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError("Use these tensors inside SimulatedDevice.")


def _refuse_if_unsafe(func, tensors, kwargs, remote, stays):
    if remote and func.overloadpacket in UNORDERED:
        assert not tensors[0].is_floating_point(), f"{func} gives other bits in each run on CUDA"
    if remote != stays and tensors:
        assert not kwargs.get("non_blocking"), "only CUDA can copy from a temporary unawaited"
        widens = kwargs.get("dtype") == torch.float64 != tensors[0].dtype
        assert not (remote and widens), "MPS cannot cast to float64 on the way to the host"


class SimulatedDevice(TorchDispatchMode):
    """``waits`` includes uploads that block, and ``moved`` is the entries that changed device."""

    waits = moved = launches = host_solves = 0
    has_float64 = True
    lacks = ()  # operators with no kernel

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        remote = any(isinstance(tensor, Remote) for tensor in tensors)
        local = any(not isinstance(tensor, Remote) and tensor.ndim for tensor in tensors)
        if remote and local and func is aten.copy_.default:  # the one operation that may mix them
            self.waits += 1
            self.moved += args[0].numel()
            func(*(getattr(one, "held", one) for one in args), **kwargs)
            return args[0]
        assert not (remote and local), f"{func} mixes devices"

        target = kwargs.get("device")
        stays = remote if target is None else torch.device(target) == DEVICE
        _refuse_if_unsafe(func, tensors, kwargs, remote, stays)
        if remote and func.overloadpacket in self.lacks:
            raise NotImplementedError(f"'{func}' is not currently implemented for the MPS device.")
        masked = func.overloadpacket in (aten.index, aten.index_put_) and any(
            t.dtype == torch.bool for t in tensors
        )
        self.waits += remote and (not stays or masked or func.overloadpacket in WAITING)
        if tensors and tensors[0].ndim and remote != stays:
            self.waits += stays
            self.moved += tensors[0].numel()
        self.launches += stays and not func.is_view
        self.host_solves += not remote and "linalg" in func.__name__
        if target is not None:
            kwargs["device"] = torch.device("cpu")

        def unwrap(value):
            return value.held if isinstance(value, Remote) else value

        def wrap(value):
            if not (stays and isinstance(value, torch.Tensor)):
                return value
            assert self.has_float64 or value.dtype != torch.float64, f"{func} makes float64"
            return Remote(value)

        return tree_map(wrap, func(*tree_map(unwrap, args), **tree_map(unwrap, kwargs)))
