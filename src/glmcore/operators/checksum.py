"""A checksum that tells whether two passes read the same rows, in any order.

Each row of each argument is reduced to one number, and the checksum is the Gram matrix of those
numbers. It changes if a value changes, or if the rows of X are paired with other rows of y. It does
not change if all arguments are permuted together.
"""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from ..backend import Space, require, to_numpy


def checksum(blocks: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gram matrix for blocks of equal length, and a tolerance for its diagonal."""
    with np.errstate(all="ignore"):
        values, roundings = zip(*map(_row_values, blocks))
        rows = np.stack([np.ones(len(values[0])), *values])
        rows[~np.isfinite(rows)] = 0
        gram = rows @ rows.T
        # A graph may add in another order each time it runs, so the last digits are not compared.
        return gram, np.diag(gram) * max(roundings) ** (2 / 3)


def agree(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> bool:
    """Whether two checksums, or two sums of checksums, are equal up to rounding."""
    with np.errstate(all="ignore"):
        slack = np.sqrt(first[1] + second[1])
        return not (abs(first[0] - second[0]) > np.outer(slack, slack)).any()


def position_marks(n: int) -> np.ndarray:
    """Return a pseudorandom number per row. Including these makes a checksum depend on order."""
    return np.sin(np.arange(n) ** 2.0)


def _row_values(block: Any) -> tuple[np.ndarray, float]:
    """Reduce each row to one number. Also return the block's machine epsilon."""
    if hasattr(block, "iloc"):
        columns = [block] if block.ndim == 1 else [column for _, column in block.items()]
        parts = [_column_values(column) for column in columns]
        total = sum(w * values for w, (values, _) in zip(_unequal_weights(len(parts)), parts))
        return total + np.zeros(len(block)), max([_eps(float), *(eps for _, eps in parts)])
    if isinstance(block, np.ma.MaskedArray):
        block = block.filled(0)
    if len(block.shape) == 2 and getattr(getattr(block, "dtype", None), "kind", "O") in "biuf":
        weights = _unequal_weights(block.shape[1]).astype(np.result_type(block.dtype, np.float32))
        block = block @ (Space.of(block).asarray(weights) if is_cupy_array(block) else weights)
    array = to_numpy(block)
    if array.dtype.kind in "biuf":
        return array.sum(axis=tuple(range(1, array.ndim)), dtype=float), _eps(array.dtype)
    codes = [zlib.crc32(repr(row).encode()) for row in array.tolist()]
    return np.array(codes, dtype=float), _eps(float)


def _column_values(column: Any) -> tuple[np.ndarray, float]:
    """Map a pandas column to numbers of moderate size, so that no column dominates the sum."""
    if column.dtype.kind in "biuf":
        values = np.nan_to_num(column.to_numpy(float, na_value=0.0))
        return np.arcsinh(values), _eps(getattr(column.dtype, "numpy_dtype", column.dtype))
    hashes = require("pandas.util", "frames").hash_pandas_object(column, index=False)
    return hashes.to_numpy() / 2.0**64, _eps(float)


def _eps(dtype: Any) -> float:
    return float(np.finfo(np.float32 if dtype in (np.float16, np.float32) else float).eps)


def _unequal_weights(size: int) -> np.ndarray:
    """Return unequal weights, so that swapping two columns changes the weighted sum."""
    return np.sin(np.arange(1.0, size + 1))
