"""Columns less their mean in each block of rows that the partial likelihood compares.

That changes no likelihood. But exactly the combinations that the model cannot estimate become
zero, so the usual tests of rank find them; and a column far from zero keeps its digits.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...backend import (
    Array,
    anywhere,
    batch_shape,
    bincount,
    namespace,
    pytree,
    scatter,
    to_numpy,
    true_indices,
)
from ...backend.linalg import total
from ...fitting.reparametrize import STORED_ROUNDING
from ...fitting.setup import FAR
from ...operators.base import BLOCK, Operator
from ...operators.dense import Dense
from ...operators.shifted import Replaced

MOST_COPIED = 2**27  # entries of a dense X; a larger one is centred anew in each product
SAMPLE = 32  # rows are enough to see how far apart most values of a column are
NARROW = 64  # up to this many sparse columns are as cheap when they are made dense


class Blocks(NamedTuple):
    """A partition of the rows, with their weights."""

    codes: Array
    size: int
    weights: Array  # (..., n)
    totals: Array  # (..., size), with 1 in place of 0

    @classmethod
    def of(cls, codes: Array, size: int, weights: Array) -> "Blocks":
        totals = cls(codes, size, weights, None).sums(weights)
        return cls(codes, size, weights, namespace(totals).where(totals > 0, totals, 1.0))

    def sums(self, values: Array) -> Array:
        return total(values) if self.size == 1 else bincount(self.codes, values, self.size)

    def shares(self, values: Array) -> Array:
        """For each row, its block's sum over its block's weight."""
        found = self.sums(values) / self.totals
        return found if self.size == 1 else namespace(found).take(found, self.codes, axis=-1)

    def centred(self, values: Array) -> Array:
        return values - self.shares(self.weights * values)

    def exactly_centred(self, columns: Array) -> tuple[Array, Array]:
        """With their sums of squares. A column that varies only by its rounding becomes zero."""
        xp, means = namespace(columns), self.shares(self.weights * columns)
        columns = columns - means
        squares = total(self.weights * columns * columns)
        between = (
            total(self.weights) * means**2 if self.size == 1 else total(self.weights * means**2)
        )
        if anywhere(between > FAR**2 * squares):
            columns = self.centred(columns)  # which removes the rounding of the means
            squares = total(self.weights * columns * columns)
            varies = squares > (STORED_ROUNDING * xp.finfo(columns.dtype).eps) ** 2 * between
            columns, squares = xp.where(varies, columns, 0.0), xp.where(varies, squares, 0.0)
        return columns, squares[..., 0]


def within(X: Operator, blocks: Blocks) -> tuple[Operator, Array]:
    """X centred in the blocks, and its columns' sums of squares."""
    if _is_worth_copying(X, blocks):
        copy, squares = _copied(X, blocks)
        return _about_typical_rows(copy, squares, blocks) or (copy, squares)
    xp, p = X.space.xp, X.shape[-1]
    plain = X.squares(blocks.weights)
    squares, near = plain - _between(X, blocks), X
    far = plain > FAR**2 * squares
    if anywhere(far):  # those are centred entry by entry
        index = true_indices(xp.any(xp.reshape(far, (-1, p)), axis=0))
        copy, exact = _copied(X.columns(index), blocks)
        near = Replaced(X, index, copy)
        squares = squares * near.kept + scatter(exact, index, p)
    return Within(X, near, blocks), squares


class Within(Operator):
    """The centred columns, known by their products."""

    def __init__(self, uncentred: Operator, near: Operator, blocks: Blocks) -> None:
        """``near`` is ``uncentred``, but for the columns in which centring later would cancel."""
        self.uncentred, self.near, self.centring, self.space = uncentred, near, blocks, near.space
        self.shape = (*batch_shape(near.shape[:-2], blocks.weights.shape[:-1]), *near.shape[-2:])
        self.gram_width = near.gram_width if isinstance(uncentred, Dense) else NARROW

    def matvec(self, v: Array) -> Array:
        return self.centring.centred(self.near.matvec(v))

    def rmatvec(self, u: Array) -> Array:
        return self.near.rmatvec(u - self.centring.weights * self.centring.shares(u))

    def columns(self, index: Array) -> Operator:
        part = self.uncentred.columns(index)
        if _is_worth_copying(part, self.centring):
            return _copied(part, self.centring)[0]
        near = part if self.near is self.uncentred else self.near.columns(index)
        return Within(part, near, self.centring)

    def values(self, index: Array) -> Array:
        columns = _columns_first(self.uncentred.values(index), self.shape[:-2])
        return self.space.xp.moveaxis(self.centring.exactly_centred(columns)[0], 0, -1)

    def approx_squares(self, weights: Array) -> Array:
        return self.near.approx_squares(weights)


@pytree("array", "shape", "space", "sliceable")
class _Copy(Dense):
    """The centred columns as an array. Their rounding is still that of the ``uncentred`` ones."""

    def __init__(self, array: Array, uncentred: Operator, centring: Blocks) -> None:
        super().__init__(array, uncentred.space)
        self.uncentred, self.centring = uncentred, centring


def column_blocks(X: Operator, batch: tuple[int, ...], height: int) -> Iterator[Array]:
    """A few columns at a time, ``(k, ..., n)``, for work that takes ``height`` entries for each."""
    batch, p = batch_shape(batch, X.shape[:-2]), X.shape[-1]
    budget = BLOCK if X.space.is_eager_cpu else 8 * BLOCK
    step = max(1 if isinstance(X, _Copy) else 8, budget // (math.prod(batch) * height))
    for start in range(0, p, step):
        stop = min(start + step, p)
        is_array = type(X) in (Dense, _Copy)
        block = X.array[..., start:stop] if is_array else X.values(X.space.arange(start, stop))  # type: ignore[attr-defined]
        yield _columns_first(block, batch)


def _columns_first(block: Array, batch: tuple[int, ...]) -> Array:
    """From ``(..., n, k)`` to ``(k, ..., n)``, with an axis for each of the batch's."""
    xp = namespace(block)
    block = xp.reshape(block, (*[1] * (len(batch) + 2 - block.ndim), *block.shape))
    columns = xp.moveaxis(block, -1, 0)
    return np.ascontiguousarray(columns) if isinstance(columns, np.ndarray) else columns


def _is_worth_copying(X: Operator, blocks: Blocks) -> bool:
    entries = math.prod(batch_shape(X.shape[:-2], blocks.weights.shape[:-1]) + X.shape[-2:])
    return 0 < entries <= MOST_COPIED and (isinstance(X, Dense) or X.shape[-1] <= NARROW)


def _copied(X: Operator, blocks: Blocks) -> tuple[_Copy, Array]:
    xp, pieces = X.space.xp, column_blocks(X, blocks.weights.shape[:-1], X.shape[-2])
    columns, squares = map(xp.concat, zip(*map(blocks.exactly_centred, pieces)))
    return _Copy(xp.moveaxis(columns, 0, -1), X, blocks), xp.moveaxis(squares, 0, -1)


def _about_typical_rows(X: _Copy, squares: Array, blocks: Blocks) -> tuple[_Copy, Array] | None:
    """If far rows have dragged the means away from all others: less a row of each block instead."""
    space, xp, n = X.space, X.space.xp, X.shape[-2]
    spreads = to_numpy(xp.sqrt(squares / total(blocks.weights)))
    sample = np.sort(to_numpy(X.array[..., :: math.ceil(n / SAMPLE), :]), axis=-2)
    gaps = abs(sample - sample[..., [sample.shape[-2] // 2], :])
    close = gaps * space.eps**-0.2 < spreads[..., None, :]  # so the Gram matrix loses eps^-0.4
    if not (far := 2 * (close & (gaps > 0)).sum(axis=-2) > (gaps > 0).sum(axis=-2)).any():
        return None
    weights = space.asarray(np.where(far, 1 / spreads, 0.0))[..., None, :]
    distances = to_numpy(xp.max(abs(X.array) * weights, axis=-1))
    distances = np.where(to_numpy(blocks.weights) > 0, distances, math.inf)
    codes = to_numpy(blocks.codes)
    order = np.lexsort(np.broadcast_arrays(distances, codes))
    chosen = np.zeros(distances.shape)
    np.put_along_axis(
        chosen, order[..., np.searchsorted(np.sort(codes), range(blocks.size))], 1, -1
    )
    typical = Blocks.of(blocks.codes, blocks.size, space.asarray(chosen))
    pieces = column_blocks(X.uncentred, X.shape[:-2], n)
    columns = xp.moveaxis(xp.concat([typical.centred(piece) for piece in pieces]), 0, -1)
    copy = _Copy(xp.where(squares[..., None, :] > 0, columns, 0.0), X.uncentred, typical)
    return copy, copy.squares(blocks.weights)


def _between(X: Operator, blocks: Blocks) -> Array:
    """The sums of squares of the means that centring takes away, ``(..., p)``."""
    xp, matrix = X.space.xp, getattr(X, "matrix", None)
    if blocks.size <= NARROW:
        inside = (xp.astype(blocks.codes == b, X.space.dtype) for b in range(blocks.size))
        sums = (X.rmatvec(blocks.weights * rows) for rows in inside)
        return sum(own**2 / blocks.totals[..., b : b + 1] for b, own in enumerate(sums))
    if scipy.sparse.issparse(matrix) and blocks.weights.ndim == 1:  # in the time of its entries
        rows = blocks.weights, (blocks.codes, np.arange(X.shape[0]))
        sums = scipy.sparse.csr_array(rows, shape=(blocks.size, X.shape[0])) @ matrix
        return X.space.asarray((1 / blocks.totals) @ sums.power(2))
    pieces = column_blocks(X, blocks.weights.shape[:-1], X.shape[-2])
    parts = [total(blocks.sums(blocks.weights * x) ** 2 / blocks.totals)[..., 0] for x in pieces]
    return xp.moveaxis(xp.concat(parts), 0, -1)
