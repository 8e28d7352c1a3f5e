"""The length-squared CUR decomposition."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch import _arguments
from torchsketch._memory import require_memory
from torchsketch.inputs._matrices import as_matrix, natural_device, natural_dtype, real_matrix
from torchsketch.linalg._precision import Floats, from_host, full_precision, to_fp64, to_host
from torchsketch.linalg._random import derive_key, generator
from torchsketch.linalg._rows import DenseRows, Rows, SparseRows


@dataclass(frozen=True, eq=False)
class CUR:
    """``a`` is close to ``c @ u @ r``.

    Attributes:
        c: ``a[:, column_indices]``, dense.
        u: The small matrix that links them, of shape ``(columns, rows)``.
        r: ``a[row_indices]``, dense.
        column_indices: The columns drawn. They may repeat.
        row_indices: The rows drawn. They may repeat.
        rms_error_bound: ‖a‖_F·√(2/√rows + 2·rows/columns), which bounds the root mean square of the
            spectral error over the draws. It certifies no single draw.
    """

    c: Tensor
    u: Tensor
    r: Tensor
    column_indices: Tensor
    row_indices: Tensor
    rms_error_bound: float

    def to_dense(self) -> Tensor:
        """``c @ u @ r``. Raises MemoryError if it cannot fit."""
        nbytes, remedy = len(self.c) * self.r[0].nbytes, "Multiply by c, u and r in turn."
        require_memory(nbytes, self.c.device, "The dense product", remedy)
        with full_precision(self.c.device):
            return self.c @ self.u @ self.r


def cur(a: Any, columns: int, rows: int, *, seed: int = 0) -> CUR:
    """Approximate ``a`` by some of its own columns and rows, drawn by squared length.

    With P = R⁺R the projection on the drawn rows, ``a`` is close to ``a @ P``, and that product is
    estimated by sampling columns of ``a``. The bound is smallest near ``rows = columns**(2/3)``.

    Args:
        a: A matrix: a tensor or an array, dense or sparse.
        columns: How many columns to draw.
        rows: How many rows to draw.
        seed: Seeds the draws. The global generator is left alone.

    Example:
        >>> import torch, torchsketch as ts
        >>> a = torch.randn(200, 5) @ torch.randn(5, 300)
        >>> result = ts.cur(a, columns=100, rows=20)
        >>> torch.equal(result.r, a[result.row_indices]), result.u.shape
        (True, torch.Size([100, 20]))
    """
    columns, rows = _arguments.integer("columns", columns), _arguments.integer("rows", rows)
    draws = generator(derive_key(_arguments.integer("seed", seed, least=0)))
    array = real_matrix("a", a)
    device, dtype = natural_device(array), natural_dtype(array)
    nbytes = 16 * (columns * (array.shape[0] + rows) + (columns + 2 * rows) * array.shape[1])
    require_memory(nbytes, device, "This CUR decomposition", "Draw fewer columns and rows.")

    def draw(matrix: Rows, count: int) -> tuple[Tensor, Tensor, Floats, float]:
        """Draw rows by squared length. Returns their indices, values and chances, and ‖a‖²_F."""
        masses = to_host(matrix.norms()).astype(np.float64) ** 2
        total = float(masses.sum())
        if not math.isfinite(total) or len(masses) == 0:
            raise ValueError(
                f"a, of shape {tuple(array.shape)}, is empty, or holds NaN, inf or values whose "
                f"squares overflow {dtype}. Clean it or scale it down first."
            )
        chances = masses / total if total else np.full(len(masses), 1 / len(masses))
        picks = draws.choice(len(masses), count, p=chances)
        index = from_host(picks, device, torch.int64)
        ones = torch.ones(count, dtype=dtype, device=device)
        return index, matrix.select(index, ones), chances[picks], total

    with full_precision(device):
        matrix = as_matrix(array, device, dtype)
        by_row, by_column = (
            DenseRows(side) if isinstance(side, Tensor) else SparseRows.plain(side)
            for side in (matrix, matrix.T)
        )
        row_indices, r, _, total = draw(by_row, rows)
        column_indices, c, chances, _ = draw(by_column, columns)
        inverse = torch.linalg.pinv(to_fp64(r), rtol=torch.finfo(dtype).eps * math.sqrt(rows) * 8)
        scale = from_host(1 / (columns * chances), inverse.device, inverse.dtype)
        u = (inverse[column_indices.to(inverse.device)] * scale[:, None]).to(r)
    bound = math.sqrt(total * (2 / math.sqrt(rows) + 2 * rows / columns))
    return CUR(c.T, u, r, column_indices, row_indices, bound)
