"""scipy.sparse and cupyx.scipy.sparse, which share an interface."""

import importlib
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..backend import Array, Space
from .base import BLOCK, Operator
from .batched import for_each
from .costs import row_densified_gram_cost, row_gram_cost, row_product_cost
from .dense import Dense, densified_gram

LONG_ROW = 4  # with this many entries in an average row, products are faster by rows
MIN_ASPECT = 100  # with this many rows for each column, chunks and samples of rows save time
MAX_GRAM_PRODUCTS = 50  # a Gram matrix that costs more products is used only for few columns
MAX_DENSE_SIZE = 2**16  # a dense product of this size is as fast as a sparse one's overhead


class Compressed(Operator):
    """A CSR or CSC matrix without duplicates.

    The entries are held in float64 whatever the dtype of the fit: these libraries add along a
    column one entry at a time, which in float32 loses the gradient of a long column.
    """

    def __init__(self, matrix: Any, space: Space) -> None:
        self.matrix, self.transposed, self.space = matrix, matrix.T, space
        self.shape = tuple(matrix.shape)
        each = matrix.data.shape[0] / max(self.shape[0], 1)
        sparsely, densely = row_gram_cost(0, each), row_densified_gram_cost(self.shape[1])
        self._uses_dense_gram = space.is_eager_cpu and densely < sparsely
        price = densely if self._uses_dense_gram else sparsely
        self.gram_width = 1024 if price <= MAX_GRAM_PRODUCTS * row_product_cost(0, each) else 64
        self.sliceable = space.is_eager_cpu and self.shape[0] > MIN_ASPECT * self.shape[1]

    def matvec(self, v: Array) -> Array:
        if self._is_small and v.ndim > 1:
            return self._dense.matvec(v)
        return self._apply(self.matrix, v)

    def rmatvec(self, u: Array) -> Array:
        if self._is_small and u.ndim > 1:
            return self._dense.rmatvec(u)
        return self._apply(self.transposed, u)

    can_take_rows = property(lambda self: self.space.is_eager_cpu and self.matrix.format == "csr")

    @property
    def reads(self) -> tuple[float, float]:
        n, p = self.shape
        return (p, 0.0) if self._is_small else (0.0, self.matrix.data.shape[0] / max(n, 1))

    @cached_property
    def min_density(self) -> float:  # type: ignore[override]
        matrix, (n, p) = self.matrix, self.shape
        if matrix.format == "csc":
            return float(np.diff(matrix.indptr).min(initial=n)) / n
        n = min(int(np.searchsorted(matrix.indptr, BLOCK)), n)  # the first rows will do
        counts = np.bincount(matrix.indices[: matrix.indptr[n]], minlength=p)
        return float(counts.min(initial=n)) / n

    @cached_property
    def _is_small(self) -> bool:
        return math.prod(self.shape) <= MAX_DENSE_SIZE and self.space.is_eager_cpu

    @cached_property
    def _dense(self) -> Dense:
        return Dense(self._cast(self.matrix.toarray()), self.space)

    def gram(self, weights: Array) -> Array:
        if self._is_small:
            return self._dense.gram(weights)
        return densified_gram(self, weights) if self._uses_dense_gram else self.cross(self, weights)

    def rows(self, part: slice) -> Operator:
        if not self.space.is_eager_cpu:
            return Compressed(self.matrix[part], self.space)
        is_run = isinstance(part, slice) and part.step in (None, 1)
        return Compressed(_run(self._by_rows, part) if is_run else self._by_rows[part], self.space)

    def columns(self, index: Array) -> Operator:
        if index.shape[0] == 0:  # CuPy's sparse routines do not all allow an empty axis
            return Dense(self.space.zeros(self.shape[0], 0), self.space)
        part = self.matrix[:, index]
        if not self.space.is_eager_cpu:
            return Compressed(part, self.space)
        if math.prod(part.shape) <= MAX_DENSE_SIZE + 2 * part.nnz:
            return Dense(self._cast(part.toarray()), self.space)
        return Compressed(
            part.asformat("csr" if part.nnz > LONG_ROW * part.shape[0] else "csc"), self.space
        )

    def values(self, index: Array) -> Array:
        is_whole = self.space.is_eager_cpu and np.array_equal(index, np.arange(self.shape[1]))
        return self._cast((self.matrix if is_whole else self.matrix[:, index]).toarray())

    def cross(self, other: Operator, weights: Array) -> Array:
        if not isinstance(other, Compressed):
            return super().cross(other, weights)
        xp, left = self.space.xp, self._by_columns

        def product(w: Array) -> Array:
            if 0 in (left.data.shape[0], other.matrix.data.shape[0]):
                return self.space.zeros(self.shape[1], other.shape[1])
            weighted = _with_entries(left, left.data * xp.take(w, left.indices))
            return self._cast((weighted.T @ other._by_rows).toarray())

        return for_each(product, weights)

    def gram_times(self, weights: Array) -> Callable[[Array], Array] | None:
        if not self.space.is_eager_cpu:
            return None
        if weights.ndim > 1:
            if self._is_small:
                return None
            return partial(self._for_batch, weights, _by_member(weights))
        if not self._has_short_rows:
            return None
        left = self._by_columns
        gram = _with_entries(left, left.data * weights[left.indices]).T @ self._by_rows
        return partial(self._apply, gram)

    def _for_batch(self, weights: Array, by_member: Array, v: Array) -> Array:
        """The rows stay in the order that the kernels use, with the members innermost."""
        if v.shape[:-1] != weights.shape[:-1]:
            return self.rmatvec(weights * self.matvec(v))
        rows = self.matrix @ _by_member(v)
        rows *= by_member
        return self._cast((self.transposed @ rows).T.copy().reshape(v.shape))

    @cached_property
    def _has_short_rows(self) -> bool:
        """Whether the Gram matrix is made in the time of a few products, and is sparser than X."""
        if self.matrix.nnz >= LONG_ROW * self.shape[0]:
            return False
        counts = self._by_rows.indptr[1:] - self._by_rows.indptr[:-1]
        return float(counts @ (1.0 * counts)) < 2 * LONG_ROW * self.shape[0]

    def squares(self, weights: Array) -> Array:
        return self._apply(self._squared.T, weights)

    @cached_property
    def _squared(self) -> Any:
        return _with_entries(self.matrix, self.matrix.data**2)

    # Both libraries multiply CSR by CSR, and would convert anything else for every Gram matrix.
    _by_rows = cached_property(lambda self: self.matrix.tocsr())
    _by_columns = cached_property(lambda self: self.matrix.tocsc())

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


def _by_member(vectors: Array) -> Array:
    """``(..., k)`` as a contiguous ``(k, members)``."""
    return vectors.reshape(-1, vectors.shape[-1]).T.copy()


def _run(matrix: Any, part: slice) -> Any:
    """Consecutive rows of a CSR matrix, over its own buffers."""
    start, stop, _ = part.indices(matrix.shape[0])
    ends = matrix.indptr[start : max(start, stop) + 1]
    # SciPy would copy a view that it knew to be a small part of its base.
    views = (as_strided(v[ends[0] : ends[-1]])[:] for v in (matrix.data, matrix.indices))
    return type(matrix)((*views, ends - ends[0]), shape=(len(ends) - 1, matrix.shape[1]))


def _with_entries(matrix: Any, entries: Array) -> Any:
    return type(matrix)((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def from_scipy(matrix: Any) -> Operator:
    """Adapt a two-dimensional sparse matrix in any format, leaving the caller's unchanged."""
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    # A new object over the same buffers: the check below caches its answer on it.
    matrix = _with_entries(matrix, matrix.data)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()  # in the caller's dtype, where True + True is True
    space = Space.of(matrix.data)
    if matrix.dtype != "float64":
        matrix = _with_entries(matrix, matrix.data.astype("float64"))
    return Compressed(matrix, space)


def from_cupy(matrix: Any) -> Operator:
    """`from_scipy` on the matrix's own GPU, since CuPy allocates on the current one."""
    with matrix.data.device:
        return from_scipy(matrix)


def scipy_from_triplets(rows: Array, columns: Array, entries: Array, shape: Any) -> Operator:
    """Adapt NumPy coordinates and entries."""
    sparse = importlib.import_module("scipy.sparse")
    return from_scipy(sparse.coo_array((entries, (rows, columns)), shape=shape))
