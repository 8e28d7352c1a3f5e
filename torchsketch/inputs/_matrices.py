"""Accept the matrices that users pass: tensors and arrays, dense or sparse, and tables."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch._errors import warn
from torchsketch.inputs._tables import Table, as_table
from torchsketch.linalg._precision import Floats, converted
from torchsketch.linalg._sparse import SparseMatrix

# A tensor, a NumPy array, a `Table` or a SciPy sparse matrix. SciPy is no dependency, so no type.
Source = Any
Matrix = Tensor | SparseMatrix

CHUNK_ENTRIES = 2**22  # converted at a time, which holds a float32 temporary to 16 MiB
SIMPLEX_ROUNDING = 2**-6  # of a sum of probabilities: twice bfloat16's epsilon


def is_sparse(source: Source) -> bool:
    if isinstance(source, Tensor):
        return source.layout != torch.strided
    return not isinstance(source, np.ndarray) and hasattr(type(source), "tocoo")


def real_source(name: str, value: object) -> Source:
    """``value`` as a source of real numbers, not yet copied."""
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
        return value
    source: Source = value
    if isinstance(value, np.ndarray):
        source = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    elif (
        not (isinstance(value, Table) or is_sparse(value))
        and (source := as_table(name, value)) is None
    ):
        masked = isinstance(value, (list, tuple)) and any(map(np.ma.isMaskedArray, value))
        try:
            source = np.ma.array(value) if masked else np.asarray(value)
        except (ValueError, RuntimeError) as error:
            raise TypeError(f"{name} is not a tensor or an array. Stack it into one.") from error
    if source.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must hold real numbers, got {type(value).__name__} of dtype {source.dtype} "
            f"and shape {source.shape}. Convert it to a real tensor or array."
        )
    return source


def matrix_source(name: str, value: object, *, column: bool = False) -> Source:
    """A 2-D :func:`real_source`. With ``column``, a vector counts as one column."""
    source = real_source(name, value)
    if column and source.ndim == 1:
        source = source.unsqueeze(1) if isinstance(source, Tensor) else source.reshape(-1, 1)
    if source.ndim != 2 or source.shape[1] == 0:
        remedy = "Give it at least one feature."
        if source.ndim < 2:
            remedy = f"Use {name}[None] for one row, or {name}[:, None] for one feature."
        elif source.ndim > 2:
            remedy = (
                f"Use {name}.flatten(1) for one row per sample, or {name}.flatten(0, -2) for one "
                "row per token."
            )
        raise ValueError(
            f"{name} must be 2-D, (rows, features), got shape {tuple(source.shape)}. {remedy}"
        )
    return source


def is_placeholder(value: object) -> bool:
    """Whether it is what a Recorder gives for a layer that has yet to run: no rows and no width."""
    return isinstance(value, Tensor) and not value.is_nested and value.shape == (0, 0)


def paired_sources(x: object, y: object) -> list[Source]:
    sources = [matrix_source("x", x)]
    if y is not None:
        sources.append(matrix_source("y", y, column=True))
        if sources[0].shape[0] != sources[1].shape[0]:
            raise ValueError(
                f"x has shape {tuple(sources[0].shape)} but y has shape {tuple(sources[1].shape)}. "
                "Rows are samples: pass one row of y for each row of x."
            )
    return sources


def weight_source(weight: object, n_rows: int) -> Source:
    source = real_source("weight", weight)
    if is_sparse(source) or tuple(source.shape) != (n_rows,):
        raise ValueError(
            f"weight must be a dense vector of shape ({n_rows},), one number for each row, got "
            f"shape {tuple(source.shape)}. Flatten a mask in the same way as the rows."
        )
    return source.detach() if isinstance(source, Tensor) and source.requires_grad else source


def check_weights(weights: Floats) -> None:
    valid = (weights >= 0) & (weights < np.inf)
    if not valid.all():
        row = int(valid.argmin())
        raise ValueError(
            f"weight must be finite and non-negative, got {weights[row]} at row {row}. "
            "Use weight 0 to leave a row out."
        )


def off_simplex(view: Matrix) -> Tensor:
    """How far each row is from being a distribution over two or more columns."""
    if isinstance(view, Tensor):
        total, size = view.sum(1), view.abs().sum(1)
    else:
        total, size = view.row_sums(view.values), view.row_sums(view.values.abs())
    return (total - 1).abs() + (size - total) + (view.shape[1] < 2)


def natural_dtype(*sources: Source) -> torch.dtype:
    """float64 if any source has that precision, else float32."""
    wide = (torch.float64, np.float64, np.longdouble)
    dtypes = (s.dtype if isinstance(s, Tensor) else s.dtype.type for s in sources)
    return torch.float64 if any(dtype in wide for dtype in dtypes) else torch.float32


def warn_of_large_integers(name: str, source: Source) -> None:
    """For a source that is about to choose float32, which holds integers only up to 2²⁴."""
    dtype = source.dtype
    floating = dtype.is_floating_point if isinstance(source, Tensor) else dtype.kind == "f"
    if floating or dtype.itemsize < 4 or is_sparse(source):
        return
    rows = as_dense(next(chunks(source)), natural_device(source), torch.float32).nan_to_num()
    # Rounding by more than about a hundredth of a column's range would show in its variance.
    if (
        ((peaks := rows.abs().amax(0)) > 2**24)
        .logical_and(peaks > 2**17 * (rows.amax(0) - rows.amin(0)))
        .any()
    ):
        warn(
            f"{name} holds integers too large for float32 to tell apart, as timestamps are. Pass "
            "dtype=torch.float64, or subtract an offset first."
        )


def natural_device(source: Source) -> torch.device:
    return source.device if isinstance(source, Tensor) else torch.device("cpu")


def in_memory(source: Source) -> Source:
    return source[:] if isinstance(source, Table) else source


def chunks(source: Source) -> Iterator[Source]:
    """A dense source in pieces along its first axis, so that no large one is converted whole."""
    count = max(1, CHUNK_ENTRIES // max(math.prod(source.shape[1:]), 1))
    if source.ndim < 2 or is_sparse(source) or source.shape[0] <= count:
        yield source
    else:
        yield from (source[start : start + count] for start in range(0, source.shape[0], count))


def as_dense(source: Source, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Convert a dense source, with NaN where it is masked. It may alias a tensor, but no array."""
    if not isinstance(source := in_memory(source), Tensor):
        # The copy also cures read-only memory, negative strides and foreign byte order.
        with np.errstate(over="ignore"):
            copy = np.array(source, np.float64 if dtype == torch.float64 else np.float32, order="C")
        if isinstance(source, np.ma.MaskedArray):
            copy[np.ma.getmaskarray(source)] = np.nan
        source = torch.from_numpy(copy)
    return converted(source, device, dtype)


def dense_operand(
    value: object, device: torch.device, dtype: torch.dtype, after: torch.Size | None = None
) -> Tensor:
    """A vector or matrix in ``dtype`` or wider, to multiply ``after`` a matrix of that shape."""
    source = real_source("The other operand", value)
    if is_sparse(source):
        raise TypeError(
            "The other operand is sparse. Make it dense, or multiply it by an estimate's factors."
        )
    if after and (source.ndim == 0 or source.shape[-min(source.ndim, 2)] != after[1]):
        raise ValueError(
            f"Cannot apply a {tuple(after)} matrix to shape {tuple(source.shape)}: the inner size "
            f"must be {after[1]}."
        )
    return as_dense(source, device, torch.promote_types(natural_dtype(source), dtype))


def densified(source: Source, device: torch.device, dtype: torch.dtype) -> Tensor:
    matrix = as_matrix(source, device, dtype)
    return matrix if isinstance(matrix, Tensor) else matrix.dense()


def as_matrix(source: Source, device: torch.device, dtype: torch.dtype) -> Matrix:
    """Convert any source, keeping a sparse one sparse."""
    if not is_sparse(source):
        return as_dense(source, device, dtype)
    if isinstance(source, Tensor):
        if source.dense_dim():
            raise TypeError("Hybrid sparse tensors are not supported. Pass to_dense() of it.")
        # Converted first, so that duplicates are not summed in a narrow dtype.
        entries = source.to_sparse_coo().to(dtype).coalesce()
        indices, values = entries.indices(), entries.values()
    else:
        entries = source.tocoo()
        indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
        values = entries.data
    shape = (source.shape[0], source.shape[1])
    return SparseMatrix.from_entries(indices.to(device), as_dense(values, device, dtype), shape)
