"""Sums within groups, broadcast back to the entries of each group."""

import numpy as np

from .indexing import bincount
from .space import Array, namespace


def group_totals(codes: Array, values: Array, count: int) -> Array:
    """For each of ``values (..., n)``, sum all values with its code. There are ``count`` codes."""
    if type(values) is not np.ndarray:
        return namespace(values).take(bincount(codes, values, count), codes, axis=-1)
    if values.ndim > 1:  # offset the codes of each batch member
        members = np.arange(values.size // len(codes)).reshape(*values.shape[:-1], 1)
        codes = codes + count * members
    sums = np.bincount(codes.ravel(), values.ravel())
    return sums.astype(values.dtype, copy=False).take(codes)
