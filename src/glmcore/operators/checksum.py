"""A few sums that tell whether two readings gave the same rows, in whatever order.

Each argument's row is boiled down to one number. The witness is the Gram matrix of those numbers:
it changes if a value does, or if X's rows meet other rows of y, but not if all move together.
"""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from ..backend import Space, require, to_numpy


def checksum(blocks: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The Gram matrix for blocks of equal length, and the size of its diagonal's rounding."""
    with np.errstate(all="ignore"):
        values, roundings = zip(*map(_row_values, blocks))
        rows = np.stack([np.ones(len(values[0])), *values])
        rows[~np.isfinite(rows)] = 0
        gram = rows @ rows.T
        # A graph may add in another order each time it runs, so the last digits are not compared.
        return gram, np.diag(gram) * max(roundings) ** (2 / 3)


def agree(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> bool:
    """Whether two witnesses, or two sums of them, are equal up to rounding."""
    with np.errstate(all="ignore"):
        slack = np.sqrt(first[1] + second[1])
        return not (abs(first[0] - second[0]) > np.outer(slack, slack)).any()


def places(n: int) -> np.ndarray:
    """A number for each place, with no pattern. Beside it, a witness tells the order too."""
    return np.sin(np.arange(n) ** 2.0)


def _row_values(block: Any) -> tuple[np.ndarray, float]:
    """One number for each row, and the precision of the block."""
    if hasattr(block, "iloc"):
        columns = [block] if block.ndim == 1 else [column for _, column in block.items()]
        parts = [_column_values(column) for column in columns]
        total = sum(w * values for w, (values, _) in zip(_uneven(len(parts)), parts))
        return total + np.zeros(len(block)), max([_eps(float), *(eps for _, eps in parts)])
    if isinstance(block, np.ma.MaskedArray):
        block = block.filled(0)
    if len(block.shape) == 2 and getattr(getattr(block, "dtype", None), "kind", "O") in "biuf":
        weights = _uneven(block.shape[1]).astype(np.result_type(block.dtype, np.float32))
        block = block @ (Space.of(block).asarray(weights) if is_cupy_array(block) else weights)
    array = to_numpy(block)
    if array.dtype.kind in "biuf":
        return array.sum(axis=tuple(range(1, array.ndim)), dtype=float), _eps(array.dtype)
    codes = [zlib.crc32(repr(row).encode()) for row in array.tolist()]
    return np.array(codes, dtype=float), _eps(float)


def _column_values(column: Any) -> tuple[np.ndarray, float]:
    """A pandas column as numbers of modest size, so that none drowns the others."""
    if column.dtype.kind in "biuf":
        values = np.nan_to_num(column.to_numpy(float, na_value=0.0))
        return np.arcsinh(values), _eps(getattr(column.dtype, "numpy_dtype", column.dtype))
    hashes = require("pandas.util", "frames").hash_pandas_object(column, index=False)
    return hashes.to_numpy() / 2.0**64, _eps(float)


def _eps(dtype: Any) -> float:
    return float(np.finfo(np.float32 if dtype in (np.float16, np.float32) else float).eps)


def _uneven(size: int) -> np.ndarray:
    """Weights under which columns do not stand in for one another."""
    return np.sin(np.arange(1.0, size + 1))
