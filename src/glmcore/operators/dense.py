"""Dense arrays of any array API library."""

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from operator import add

import numpy as np

from ..backend import Array, Space, jitted, library, maybe, namespace, pytree
from ..backend.autodiff import carries_gradient
from ..backend.batch import BatchIndex
from ..backend.indexing import take_columns
from ..backend.linalg import inner_products, times
from .base import BLOCK, GRAM_LIMIT, Operator

MIN_EINSUM_WIDTH = 12  # on shorter rows, einsum's overhead per row exceeds its arithmetic


@pytree("array", "shape", "space", "sliceable")
class Dense(Operator):
    """An array ``(..., n, p)``. No method allocates a temporary as large as the array."""

    gram_width = GRAM_LIMIT

    def __init__(self, array: Array, space: Space) -> None:
        self.array, self.shape, self.space = array, tuple(array.shape), space
        self.sliceable = not space.is_sharded

    can_take_rows = can_take_members = property(lambda self: self.space.is_eager_cpu)

    def matvec(self, v: Array) -> Array:
        return _product(self.array, v)

    def rmatvec(self, u: Array) -> Array:
        return _left_product(u, self.array)

    def rows(self, part: slice) -> Operator:
        rows = self.array[..., part, :]
        if (getattr(part, "step", 1) or 1) > 1 and getattr(rows, "strides", (0,))[-1] > 8:
            rows = 1.0 * rows  # strided along both axes, which BLAS cannot read
        return Dense(rows, self.space)

    def members(self, some: BatchIndex) -> Operator:
        return self if self.array.ndim == 2 else Dense(some(self.array, 2), self.space)

    def columns(self, index: Array) -> Operator:
        return Dense(self.values(index), self.space)

    def values(self, index: Array) -> Array:
        if library(self.space.xp) == "numpy":
            # Faster than take, and in column order, from which columns are cheap to take again.
            return self.array[..., index]
        return take_columns(self.array, index)

    def cross(self, other: Operator, weights: Array) -> Array:
        if not isinstance(other, Dense):
            return other.cross(self, weights).mT
        return sum(
            inner_products(block * weights[..., part, None], other._block(part))
            for part, block in self._blocks(
                _batch_size(weights) * max(self.shape[-1], other.shape[-1])
            )
        )

    def gram(self, weights: Array) -> Array:
        xp, p = self.space.xp, self.shape[-1]
        if _batch_size(weights) * self.shape[-2] * p < 2**14:
            block = self._block(slice(None))
            return block.mT @ (block * weights[..., None])
        if weights.ndim > 1 and len(self.shape) == 2 and _batch_size(weights) > p:
            # Many weight vectors on one matrix: a single product with the rows' outer products.
            if (
                self.space.is_eager_cpu
                and self.shape[0] * p * p <= 2 * BLOCK
                and not carries_gradient(self.array)
            ):
                pairs, places = self._column_products
                flat = xp.take(weights @ pairs, places, axis=-1)
            else:
                flat = sum(
                    weights[..., part]
                    @ xp.reshape(b[:, :, None] * b[:, None, :], (b.shape[0], p * p))
                    for part, b in self._blocks(p * p)
                )
            return xp.reshape(flat, (*weights.shape[:-1], p, p))
        if maybe(weights < 0) or carries_gradient(weights):  # sqrt has no derivative at 0
            return self.cross(self, weights)
        # BLAS recognizes B.T @ B, and computes half of it.
        if weights.ndim == 1 and not maybe(weights != 1):
            blocks = self._blocks(1 if type(self) is Dense else min(p, 256))
            return reduce(add, (B.mT @ B for _, B in blocks))
        roots = xp.sqrt(weights)
        blocks = self._blocks(_batch_size(weights) * min(p, 256))
        return sum(B.mT @ B for B in (block * roots[..., part, None] for part, block in blocks))

    @cached_property
    def _column_products(self) -> tuple[Array, Array]:
        """The products of all column pairs i <= j, and the pair index of each Gram entry."""
        X, p = self._block(slice(None)), self.shape[-1]
        first, second = np.triu_indices(p)
        places = np.zeros((p, p), int)
        places[first, second] = places[second, first] = np.arange(len(first))
        pairs = X[:, self.space.indices(first)] * X[:, self.space.indices(second)]
        return pairs, self.space.indices(places.ravel())

    def squares(self, weights: Array) -> Array:
        if self._can_use_einsum and weights.ndim == 1 and not maybe(weights != 1):
            return np.einsum("ij,ij->j", self.array, self.array)
        blocks = self._blocks(4 * self.shape[-1])
        return reduce(add, (_squares(weights[..., part], block) for part, block in blocks))

    @property
    def _can_use_einsum(self) -> bool:
        """Whether einsum can sum the squares with no temporary. Its running sums need float64."""
        is_plain = type(self) is Dense and type(self.array) is np.ndarray and len(self.shape) == 2
        return is_plain and self.space.is_double and self.shape[1] >= MIN_EINSUM_WIDTH

    def _block(self, part: slice) -> Array:
        return self.array[..., part, :]

    def _blocks(self, row_size: int) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows that fit in the cache if each row takes ``row_size`` entries."""
        n, budget = self.shape[-2], BLOCK if self.space.is_eager_cpu else 8 * BLOCK
        step = max(16, budget // max(row_size, 1) if self.sliceable else n)
        for start in range(0, max(n, 1), step):
            part = slice(start, min(start + step, n))
            yield part, self._block(part)


def densify(X: Operator) -> Dense:
    """Return a dense copy of X."""
    return Dense(X.values(X.space.arange(0, X.shape[-1])), X.space)


def densified_gram(X: Operator, weights: Array) -> Array:
    """Compute `Operator.gram` from dense blocks of rows. X should have few zeros, and `rows`."""
    n, p = X.shape[-2:]
    step = max(4 * BLOCK // p, p)
    runs = (slice(start, start + step) for start in range(0, max(n, 1), step))
    return reduce(add, (densify(X.rows(run)).gram(weights[..., run]) for run in runs))


@jitted
def _squares(weights: Array, block: Array) -> Array:
    return _left_product(weights, block * block)


def _batch_size(weights: Array) -> int:
    return math.prod(weights.shape[:-1])


def _product(X: Array, v: Array) -> Array:
    if type(X) is np.ndarray and X.ndim == 2 and v.ndim > 2:
        return _left_product(v, X.T)
    return v @ X.mT if X.ndim == 2 and v.ndim > 1 else times(X, v)


def _left_product(u: Array, X: Array) -> Array:
    if type(X) is np.ndarray and X.ndim == 2:
        if u.ndim <= 2 or not X.size:
            return u @ X
        return (u.reshape(-1, len(X)) @ X).reshape(*u.shape[:-1], X.shape[1])  # X is read once
    # Never X.T @ u: JAX would copy X. PyTorch's vector @ X gives a batched tangent a stray axis.
    return (
        u @ X
        if X.ndim == 2 and library(namespace(X)) != "torch"
        else (u[..., None, :] @ X)[..., 0, :]
    )
