"""Sums within groups of entries, handed back to each entry."""

import numpy as np

from .indexing import bincount
from .space import Array, namespace


def group_totals(codes: Array, values: Array, count: int) -> Array:
    """For each of ``values (..., n)``, the sum of those that share its code, of ``count`` codes."""
    if type(values) is not np.ndarray:
        return namespace(values).take(bincount(codes, values, count), codes, axis=-1)
    if values.ndim > 1:  # each member of a batch gets codes of its own
        members = np.arange(values.size // len(codes)).reshape(*values.shape[:-1], 1)
        codes = codes + count * members
    sums = np.bincount(codes.ravel(), values.ravel())
    return sums.astype(values.dtype, copy=False).take(codes)
