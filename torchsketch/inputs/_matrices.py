"""Accept the matrices that users pass: tensors and arrays, dense or sparse, and tables."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.inputs._tables import Table, as_table
from torchsketch.linalg._precision import HOST, Floats, convert
from torchsketch.linalg._sparse import SparseMatrix

# A tensor, a NumPy array, a `Table` or a SciPy sparse matrix. SciPy is no dependency, so no type.
ArrayLike = Any
Matrix = Tensor | SparseMatrix

CHUNK_ENTRIES = 2**22  # converted at a time, which holds a float32 temporary to 16 MiB
SIMPLEX_ROUNDING = 2**-6  # of a sum of probabilities: twice bfloat16's epsilon


def is_sparse(array: ArrayLike) -> bool:
    if isinstance(array, Tensor):
        return array.layout != torch.strided
    return not isinstance(array, np.ndarray) and hasattr(type(array), "tocoo")


def dequantised(tensor: Tensor) -> Tensor:
    """The float32 values of a quantised tensor, or any other tensor as it is."""
    return tensor.dequantize() if tensor.is_quantized else tensor


def real_array(name: str, value: object) -> ArrayLike:
    """``value`` as an array of real numbers, which is a copy only if it was quantised."""
    if isinstance(value, Tensor):
        if type(value) is not Tensor and hasattr(value, "device_mesh"):
            raise TypeError(
                f"{name} is a DTensor. If ranks hold different rows, pass {name}.to_local() and "
                f"merge with all_reduce. Otherwise pass {name}.full_tensor(), and do not merge."
            )
        if value.is_nested:
            raise TypeError(f"{name} is a nested tensor. Pass torch.cat({name}.unbind()).")
        if value.is_complex():
            raise TypeError(
                f"{name} is complex ({value.dtype}, shape {tuple(value.shape)}). Pass its real and "
                f"imaginary parts as features: torch.view_as_real({name}).flatten(1)."
            )
        return dequantised(value)  # whole, since one with a scale for each channel has no slices
    array: ArrayLike
    if isinstance(value, np.ndarray):
        array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    elif isinstance(value, Table) or is_sparse(value):
        array = value
    elif (array := as_table(name, value)) is None:
        masked = isinstance(value, (list, tuple)) and any(map(np.ma.isMaskedArray, value))
        try:
            array = np.ma.array(value) if masked else np.asarray(value)
        except (ValueError, RuntimeError) as error:
            raise TypeError(f"{name} is not a tensor or an array. Stack it into one.") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must hold real numbers, got {type(value).__name__} of dtype {array.dtype} "
            f"and shape {array.shape}. Convert it to a real tensor or array."
        )
    return array


def real_matrix(name: str, value: object, *, column: bool = False) -> ArrayLike:
    """Check that ``value`` is a 2-D real array. With ``column``, a vector is one column."""
    array = real_array(name, value)
    if column and array.ndim == 1:
        array = array.unsqueeze(1) if isinstance(array, Tensor) else array.reshape(-1, 1)
    if array.ndim != 2 or array.shape[1] == 0:
        remedy = "Give it at least one feature."
        if array.ndim < 2:
            remedy = f"Use {name}[None] for one row, or {name}[:, None] for one feature."
        elif array.ndim > 2:
            remedy = (
                f"Use {name}.flatten(1) for one row per sample, or {name}.flatten(0, -2) for one "
                "row per token."
            )
        raise ValueError(
            f"{name} must be 2-D, (rows, features), got shape {tuple(array.shape)}. {remedy}"
        )
    return array


def is_placeholder(value: object) -> bool:
    """Whether ``value`` is the 0 × 0 tensor that a Recorder gives for a layer yet to run."""
    return isinstance(value, Tensor) and not value.is_nested and value.shape == (0, 0)


def paired_matrices(x: object, y: object) -> list[ArrayLike]:
    """Check that x and any y are real matrices with the same rows, and return them as a list."""
    arrays = [real_matrix("x", x)]
    if y is not None:
        arrays.append(real_matrix("y", y, column=True))
        if arrays[0].shape[0] != arrays[1].shape[0]:
            raise ValueError(
                f"x has shape {tuple(arrays[0].shape)} but y has shape {tuple(arrays[1].shape)}. "
                "Rows are samples: pass one row of y for each row of x."
            )
    return arrays


def weight_vector(weight: object, n_rows: int) -> ArrayLike:
    """Check that ``weight`` is a dense vector of ``n_rows`` real numbers, and detach it."""
    array = real_array("weight", weight)
    if is_sparse(array) or tuple(array.shape) != (n_rows,):
        raise ValueError(
            f"weight must be a dense vector of shape ({n_rows},), one number for each row, got "
            f"shape {tuple(array.shape)}. Flatten a mask in the same way as the rows."
        )
    return array.detach() if isinstance(array, Tensor) and array.requires_grad else array


def host_weights(weight: ArrayLike) -> Floats:
    """Copy ``weight`` to the host in float64. Raises if any is negative or not finite."""
    weights = as_dense(weight, HOST, torch.float64).numpy()
    valid = (weights >= 0) & (weights < np.inf)
    if not valid.all():
        row = int(valid.argmin())
        raise ValueError(
            f"weight must be finite and non-negative, got {weights[row]} at row {row}. "
            "Use weight 0 to leave a row out."
        )
    return weights


def off_simplex(view: Matrix) -> Tensor:
    """How far each row is from being a distribution over two or more columns."""
    if isinstance(view, Tensor):
        total, size = view.sum(1), view.abs().sum(1)
    else:
        total, size = view.row_sums(view.values), view.row_sums(view.values.abs())
    return (total - 1).abs() + (size - total) + (view.shape[1] < 2)


def off_unit_interval(view: Matrix) -> Tensor:
    """How far each row's entries lie outside [0, 1], in all."""
    values = view if isinstance(view, Tensor) else view.values
    excess = (values - values.clamp(0, 1)).abs()
    return excess.sum(1) if isinstance(view, Tensor) else view.row_sums(excess)


def natural_dtype(*arrays: ArrayLike) -> torch.dtype:
    """float64 if any array has that precision, else float32."""
    wide = (torch.float64, np.float64, np.longdouble)
    dtypes = (s.dtype if isinstance(s, Tensor) else s.dtype.type for s in arrays)
    return torch.float64 if any(dtype in wide for dtype in dtypes) else torch.float32


def warn_of_large_integers(name: str, array: ArrayLike) -> None:
    """Warn if ``array`` holds integers that float32, exact only up to 2²⁴, cannot tell apart."""
    dtype = array.dtype
    floating = dtype.is_floating_point if isinstance(array, Tensor) else dtype.kind == "f"
    if floating or dtype.itemsize < 4 or is_sparse(array):
        return
    rows = as_dense(next(chunks(array)), natural_device(array), torch.float32).nan_to_num()
    peaks, ranges = rows.abs().amax(0), rows.amax(0) - rows.amin(0)
    # Rounding by more than about a hundredth of a column's range would show in its variance.
    if ((peaks > 2**24) & (peaks > 2**17 * ranges)).any():
        warn(
            f"{name} holds integers too large for float32 to tell apart, as timestamps are. Pass "
            "dtype=torch.float64, or subtract an offset first."
        )


def natural_device(array: ArrayLike) -> torch.device:
    """A tensor's own device, or the CPU for any other array."""
    return array.device if isinstance(array, Tensor) else torch.device("cpu")


def in_memory(array: ArrayLike) -> ArrayLike:
    """Read a table in full. Any other array is returned as it is."""
    return array[:] if isinstance(array, Table) else array


def chunks(array: ArrayLike) -> Iterator[ArrayLike]:
    """Split a dense array along its first axis, so that no large one is converted whole."""
    count = max(1, CHUNK_ENTRIES // max(math.prod(array.shape[1:]), 1))
    if array.ndim < 2 or is_sparse(array) or array.shape[0] <= count:
        yield array
    else:
        yield from (array[start : start + count] for start in range(0, array.shape[0], count))


def as_dense(array: ArrayLike, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Convert a dense array to a tensor, with NaN where it is masked. A tensor may be aliased."""
    if not isinstance(array := in_memory(array), Tensor):
        # The copy also cures read-only memory, negative strides and foreign byte order.
        with np.errstate(over="ignore"):
            copy = np.array(array, np.float64 if dtype == torch.float64 else np.float32, order="C")
        if isinstance(array, np.ma.MaskedArray):
            copy[np.ma.getmaskarray(array)] = np.nan
        array = torch.from_numpy(copy)
    return convert(array, device, dtype)


def dense_operand(
    value: object, device: torch.device, dtype: torch.dtype, after: torch.Size | None = None
) -> Tensor:
    """Convert the other operand of ``@`` to a tensor of ``dtype`` or wider.

    With ``after``, check that a matrix of that shape can multiply it.
    """
    array = real_array("The other operand", value)
    if is_sparse(array):
        raise TypeError(
            "The other operand is sparse. Make it dense, or multiply it by an estimate's factors."
        )
    if after and (array.ndim == 0 or array.shape[-min(array.ndim, 2)] != after[1]):
        raise ValueError(
            f"Cannot apply a {tuple(after)} matrix to shape {tuple(array.shape)}: the inner size "
            f"must be {after[1]}."
        )
    return as_dense(array, device, torch.promote_types(natural_dtype(array), dtype))


def densify(array: ArrayLike, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Convert any array, dense or sparse, to a dense tensor."""
    matrix = as_matrix(array, device, dtype)
    return matrix if isinstance(matrix, Tensor) else matrix.dense()


def as_matrix(array: ArrayLike, device: torch.device, dtype: torch.dtype) -> Matrix:
    """Convert any array to a tensor, or to a :class:`SparseMatrix` if it is sparse."""
    if not is_sparse(array):
        return as_dense(array, device, dtype)
    if isinstance(array, Tensor):
        if array.dense_dim():
            raise TypeError("Hybrid sparse tensors are not supported. Pass to_dense() of it.")
        # Converted first, so that duplicates are not summed in a narrow dtype.
        entries = array.to_sparse_coo().to(dtype).coalesce()
        indices, values = entries.indices(), entries.values()
    else:
        entries = array.tocoo()
        indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
        values = entries.data
    shape = (array.shape[0], array.shape[1])
    return SparseMatrix.from_entries(indices.to(device), as_dense(values, device, dtype), shape)
