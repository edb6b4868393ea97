"""Sparse matrices in coordinate format, used for PyTorch's and JAX's sparse arrays."""

import math
import sys
from functools import cached_property
from typing import Any

from ..backend import Array, Space, bincount, jitted, library, namespace, padded_size, scatter
from .base import Operator
from .batched import flat_index, unbatch
from .dense import Dense


class Triplets(Operator):
    """``X[rows[k], cols[k]] = entries[k]``. No position holds two nonzero entries."""

    gram_width = 64  # a Gram matrix costs one product for each column

    def __init__(self, rows: Array, cols: Array, entries: Array, shape: tuple[int, ...]) -> None:
        self.row, self.col, self.shape, self.space = rows, cols, shape, Space.of(entries)
        self.entries = self.space.asarray(entries)

    def matvec(self, v: Array) -> Array:
        return _gather_and_add(v, self.col, self.entries, self.row, self.shape[0])

    def rmatvec(self, u: Array) -> Array:
        return self._column_sums(u, self.entries)

    def squares(self, weights: Array) -> Array:
        return self._column_sums(weights, self.entries**2)

    def columns(self, index: Array) -> Operator:
        xp, k, stored = self.space.xp, index.shape[0], self.col.shape[0]
        if k == 0:
            return Dense(self.space.zeros(self.shape[0], 0), self.space)
        chosen = xp.take(scatter(self.space.full(1.0, k), index, self.shape[1]) != 0, self.col)
        count = int(xp.count_nonzero(chosen))
        if library(xp) == "jax":  # a padded length; the padding's entries are zeroed below
            size = padded_size(xp, count, stored)
            (keep,) = xp.nonzero(chosen, size=size, fill_value=xp.argmin(chosen) if stored else 0)
        else:
            (keep,) = xp.nonzero(chosen)
        cols = xp.clip(xp.searchsorted(index, xp.take(self.col, keep)), 0, k - 1)
        entries = xp.where(xp.take(chosen, keep), xp.take(self.entries, keep), 0.0)
        return type(self)(xp.take(self.row, keep), cols, entries, (self.shape[0], k))

    def _column_sums(self, u: Array, entries: Array) -> Array:
        """Sum each column. In float32, sum blocks of rows first, since long running sums drift."""
        xp, (n, p) = self.space.xp, self.shape
        runs = min(n // 2048, 2**22 // max(p, 1))
        if self.space.is_double or runs < 2:
            return _gather_and_add(u, self.row, entries, self.col, p)
        groups = self.row // math.ceil(n / runs) * p + self.col
        sums = _gather_and_add(u, self.row, entries, groups, runs * p)
        return xp.sum(xp.reshape(sums, (*u.shape[:-1], runs, p)), axis=-2)


@jitted
def _gather_and_add(v: Array, source: Array, entries: Array, target: Array, size: int) -> Array:
    return bincount(target, entries * namespace(v).take(v, source, axis=-1), size)


class TorchTriplets(Triplets):
    """Triplets in row-major order, multiplied by PyTorch's CSR kernels.

    A transposed CSR tensor has no fast kernel, so the transpose is stored as CSR too. Both are
    in float64, for the same reason as in `Compressed`.
    """

    def matvec(self, v: Array) -> Array:
        return self._apply(self._by_rows, v)

    def rmatvec(self, u: Array) -> Array:
        return self._apply(self._by_columns, u)

    @cached_property
    def _by_rows(self) -> Any:
        return _csr(self.row, self.col, self.entries, self.shape)

    @cached_property
    def _by_columns(self) -> Any:
        keys = self.col.int() if self.shape[1] < 2**31 else self.col  # int32 sorts faster
        order = keys.argsort(stable=True)
        col, row, entries = (v.index_select(0, order) for v in (self.col, self.row, self.entries))
        return _csr(col, row, entries, self.shape[::-1])

    def _apply(self, matrix: Any, v: Array) -> Array:
        shape = (*v.shape[:-1], matrix.shape[0])
        if 0 in v.shape or self.entries.shape[0] == 0:
            return self.space.zeros(*shape)
        right = v if v.ndim == 1 else v.reshape(-1, v.shape[-1]).T
        product = matrix @ right.double().contiguous()
        return product.movedim(0, -1).reshape(shape).to(self.space.dtype)


def _csr(rows: Array, cols: Array, entries: Array, shape: tuple[int, ...]) -> Any:
    torch = sys.modules["torch"]
    starts = torch.searchsorted(rows.contiguous(), Space.of(entries).arange(0, shape[0] + 1))
    parts = starts, cols.contiguous(), entries.double().contiguous()
    return torch.sparse_csr_tensor(*parts, shape, device=entries.device, check_invariants=False)


def from_torch(tensor: Any) -> Operator:
    """Adapt a sparse tensor in any layout."""
    if tensor.dense_dim():
        raise TypeError("X is a hybrid sparse tensor; pass one whose axes are all sparse")
    coo, shape = tensor.detach().to_sparse_coo().coalesce(), tuple(tensor.shape)
    # A CSR tensor is marked as coalesced even if its columns are unsorted or repeated.
    positions = flat_index(list(coo.indices()), shape)
    if bool((positions[1:] <= positions[:-1]).any()):
        build = sys.modules["torch"].sparse_coo_tensor
        coo = build(coo.indices(), coo.values(), shape, check_invariants=False).coalesce()
    kind = TorchTriplets if coo.device.type in ("cpu", "cuda") else Triplets
    return unbatch(kind, list(coo.indices()), coo.values(), shape)


def from_jax(matrix: Any) -> Operator:
    """Adapt a BCOO or BCSR array."""
    coo = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if coo.n_batch or coo.n_dense:
        coo = coo.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
    coo = coo.sum_duplicates()  # this also removes padding, which has out-of-range indices
    return unbatch(Triplets, list(coo.indices.T), coo.data, tuple(coo.shape))
