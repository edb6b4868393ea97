"""Sparse matrices as coordinates and entries: the adapter for PyTorch's and JAX's."""

import math
from typing import Any

from ..backend import Array, Space, bincount, library, padded_size, scatter
from .base import Operator
from .batched import unbatch


class Triplets(Operator):
    """``X[rows[k], cols[k]] = entries[k]``. No position holds two nonzero entries."""

    gram_width = 64  # a Gram matrix costs one product for each column

    def __init__(self, rows: Array, cols: Array, entries: Array, shape: tuple[int, ...]) -> None:
        self.row, self.col, self.shape, self.space = rows, cols, shape, Space.of(entries)
        self.entries = self.space.asarray(entries)

    def matvec(self, v: Array) -> Array:
        terms = self.entries * self.space.xp.take(v, self.col, axis=-1)
        return bincount(self.row, terms, self.shape[0])

    def rmatvec(self, u: Array) -> Array:
        return self._column_sums(self.entries * self.space.xp.take(u, self.row, axis=-1))

    def squares(self, weights: Array) -> Array:
        return self._column_sums(self.entries**2 * self.space.xp.take(weights, self.row, axis=-1))

    def columns(self, index: Array) -> Operator:
        xp, k, stored = self.space.xp, index.shape[0], self.col.shape[0]
        if k == 0:
            return Triplets(self.row[:0], self.col[:0], self.entries[:0], (self.shape[0], 0))
        chosen = xp.take(scatter(self.space.full(1.0, k), index, self.shape[1]), self.col)
        count = int(xp.count_nonzero(chosen))
        if library(xp) == "jax":  # a padded length; the padding's entries are zeroed below
            size = padded_size(xp, count, stored)
            (keep,) = xp.nonzero(chosen, size=size, fill_value=xp.argmin(chosen) if stored else 0)
        else:
            (keep,) = xp.nonzero(chosen)
        cols = xp.clip(xp.searchsorted(index, xp.take(self.col, keep)), 0, k - 1)
        entries = xp.take(self.entries * chosen, keep)
        return Triplets(xp.take(self.row, keep), cols, entries, (self.shape[0], k))

    def _column_sums(self, terms: Array) -> Array:
        """A long running sum drifts in float32, so runs of rows are summed apart first."""
        xp, (n, p) = self.space.xp, self.shape
        runs = min(n // 2048, 2**22 // max(p, 1))
        if self.space.eps < 1e-10 or runs < 2:
            return bincount(self.col, terms, p)
        sums = bincount(self.row // math.ceil(n / runs) * p + self.col, terms, runs * p)
        return xp.sum(xp.reshape(sums, (*terms.shape[:-1], runs, p)), axis=-2)


def from_torch(tensor: Any) -> Operator:
    """Adapt a sparse tensor in any layout."""
    if tensor.dense_dim():
        raise TypeError("X is a hybrid sparse tensor; pass one whose axes are all sparse")
    coo = tensor.detach().to_sparse_coo().coalesce()
    return unbatch(Triplets, list(coo.indices()), coo.values(), tuple(coo.shape))


def from_jax(matrix: Any) -> Operator:
    """Adapt a BCOO or BCSR array."""
    coo = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if coo.n_batch or coo.n_dense:
        coo = coo.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
    coo = coo.sum_duplicates()  # this also removes padding, which has out-of-range indices
    return unbatch(Triplets, list(coo.indices.T), coo.data, tuple(coo.shape))
