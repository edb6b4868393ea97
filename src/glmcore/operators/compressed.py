"""scipy.sparse and cupyx.scipy.sparse, which share an interface."""

import importlib
from functools import cached_property
from typing import Any

from ..backend import Array, Space
from .base import Operator
from .batched import for_each


class Compressed(Operator):
    """A CSR or CSC matrix without duplicates.

    The entries are held in float64 whatever the dtype of the fit: these libraries add along a
    column one entry at a time, which in float32 loses the gradient of a long column.
    """

    def __init__(self, matrix: Any, space: Space) -> None:
        self.matrix, self.transposed, self.space = matrix, matrix.T, space
        self.shape = tuple(matrix.shape)
        # A row with k entries costs k^2 in a Gram matrix, and k in a product.
        self.gram_width = 1024 if matrix.data.shape[0] <= 16 * self.shape[0] else 64

    def matvec(self, v: Array) -> Array:
        return self._apply(self.matrix, v)

    def rmatvec(self, u: Array) -> Array:
        return self._apply(self.transposed, u)

    def columns(self, index: Array) -> Operator:
        return Compressed(self.matrix[:, index], self.space)

    def values(self, index: Array) -> Array:
        return self._cast(self.matrix[:, index].toarray())

    def cross(self, other: Operator, weights: Array) -> Array:
        if not isinstance(other, Compressed):
            return super().cross(other, weights)

        def product(w: Array) -> Array:
            return self._cast((self.transposed @ other._weighted(w)).toarray())

        return for_each(product, weights)

    def squares(self, weights: Array) -> Array:
        return self._apply(self._squared.T, weights)

    @cached_property
    def _squared(self) -> Any:
        return _with_entries(self.matrix, self.matrix.data**2)

    def _weighted(self, weights: Array) -> Any:
        weights = self.space.xp.astype(weights, self.matrix.dtype, copy=False)
        return self.matrix.multiply(weights[:, None]).tocsr()

    def _apply(self, matrix: Any, v: Array) -> Array:
        xp = self.space.xp
        v = xp.astype(v, matrix.dtype, copy=False)
        if v.ndim == 1:
            return self._cast(matrix @ v)
        if 0 in v.shape:
            return self.space.zeros(*v.shape[:-1], matrix.shape[0])
        product = matrix @ xp.reshape(v, (-1, v.shape[-1])).T
        return self._cast(xp.reshape(product.T, (*v.shape[:-1], matrix.shape[0])))

    def _cast(self, array: Array) -> Array:
        return self.space.xp.astype(array, self.space.dtype, copy=False)


def _with_entries(matrix: Any, entries: Array) -> Any:
    return type(matrix)((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def from_scipy(matrix: Any) -> Operator:
    """Adapt a two-dimensional sparse matrix in any format, leaving the caller's unchanged."""
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    space = Space.of(matrix.data)
    # A new object over the same buffers: the checks below cache their answers on it.
    matrix = _with_entries(matrix, matrix.data.astype("float64", copy=False))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return Compressed(matrix, space)


def scipy_from_triplets(rows: Array, columns: Array, entries: Array, shape: Any) -> Operator:
    """Adapt NumPy coordinates and entries."""
    sparse = importlib.import_module("scipy.sparse")
    return from_scipy(sparse.coo_array((entries, (rows, columns)), shape=shape))
