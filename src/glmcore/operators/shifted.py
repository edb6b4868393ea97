"""Columns far from zero, with most of their mean subtracted from each entry."""

import math
from collections.abc import Iterator
from functools import cached_property

from ..backend import Array, Space, batch_shape, scatter, true_indices
from ..backend.batch import BatchIndex
from .base import BLOCK, Operator
from .dense import Dense

# Up to this many entries, a shifted copy of the whole matrix is simplest.
MAX_FULL_COPY_SIZE = 2**16
MAX_COPIED_FRACTION = 0.25  # the largest fraction of a bigger matrix that may be stored twice


def shift(X: Operator, amount: Array) -> Operator:
    """Return ``X - amount`` entry by entry, where ``amount (..., p)`` is zero for most columns.

    A column whose mean is large relative to its spread has hardly any zeros, so a sparse matrix
    loses nothing by storing that column densely.
    """
    if type(X) is not Dense:
        return _copy_shifted_columns(X, amount, _shifted_columns(amount))
    is_small = (
        math.prod(X.shape) <= MAX_FULL_COPY_SIZE and amount.ndim == 1 and X.space.is_eager_cpu
    )
    if is_small or X.space.is_traced:  # under a trace, the compiler decides what to store
        return Dense(X.array - amount[..., None, :], X.space)
    return ShiftedDense(X.array, amount, X.space)


def _shifted_columns(amount: Array) -> Array:
    xp = Space.of(amount).xp
    return true_indices(xp.any(xp.reshape(amount != 0, (-1, amount.shape[-1])), axis=0))


def _copy_shifted_columns(X: Operator, amount: Array, index: Array) -> "Replaced":
    shifted = X.values(index) - X.space.xp.take(amount, index, axis=-1)[..., None, :]
    return Replaced(X, index, Dense(shifted, X.space))


class Replaced(Operator):
    """An operator in which the columns ``index`` are replaced by those of a dense one."""

    def __init__(self, X: Operator, index: Array, new: Operator) -> None:
        self.X, self.index, self.new, self.space = X, index, new, X.space
        self.shape, self.gram_width = (*new.shape[:-1], X.shape[-1]), X.gram_width
        self.sliceable = X.sliceable and new.sliceable
        self.kept = 1 - self._scatter(X.space.full(1.0, index.shape[0]))

    def matvec(self, v: Array) -> Array:
        replaced = self.space.xp.take(v, self.index, axis=-1)
        return self.X.matvec(v * self.kept) + self.new.matvec(replaced)

    def rmatvec(self, u: Array) -> Array:
        return self.X.rmatvec(u) * self.kept + self._scatter(self.new.rmatvec(u))

    can_take_rows = property(lambda self: self.X.can_take_rows)
    reads = property(lambda self: (self.X.reads[0] + self.new.shape[-1], self.X.reads[1]))
    min_density = property(lambda self: self.X.min_density)

    def rows(self, part: slice) -> Operator:
        return Replaced(self.X.rows(part), self.index, self.new.rows(part))

    def columns(self, index: Array) -> Operator:
        xp, X = self.space.xp, self.X.columns(index)
        (inside,) = xp.nonzero(xp.take(self.kept, index) == 0)
        if inside.shape[0] == 0:
            return X
        chosen = xp.searchsorted(self.index, xp.take(index, inside))
        return Replaced(X, inside, self.new.columns(chosen))

    def gram(self, weights: Array) -> Array:
        mixed = self._scatter(self.X.cross(self.new, weights)) * self.kept[:, None]
        new = self._scatter(self._scatter(self.new.gram(weights)).mT)
        return self.X.gram(weights) * self.kept * self.kept[:, None] + mixed + mixed.mT + new

    def squares(self, weights: Array) -> Array:
        return self.X.squares(weights) * self.kept + self._scatter(self.new.squares(weights))

    def approx_squares(self, weights: Array) -> Array:
        return self.X.approx_squares(weights) * self.kept + self._scatter(self.new.squares(weights))

    def _scatter(self, values: Array) -> Array:
        return scatter(values, self.index, self.shape[-1])


class ShiftedDense(Dense):
    """An array minus ``shift (..., p)``, subtracted entry by entry to avoid cancellation.

    The subtraction takes several times as long as a product. So it is done once if the shifted
    columns are few enough to store, and otherwise repeated for each block of rows.
    """

    def __init__(self, array: Array, shift: Array, space: Space) -> None:
        super().__init__(array, space)
        self.shift = shift
        self.shape = (*batch_shape(array.shape[:-2], shift.shape[:-1]), *array.shape[-2:])

    def matvec(self, v: Array) -> Array:
        if self._with_copies is not None:
            return self._with_copies.matvec(v)
        return self.space.xp.concat([part.matvec(v) for _, part in self._shifted_blocks()], axis=-1)

    def rmatvec(self, u: Array) -> Array:
        if self._with_copies is not None:
            return self._with_copies.rmatvec(u)
        return sum(part.rmatvec(u[..., rows]) for rows, part in self._shifted_blocks())

    def _shifted_blocks(self) -> Iterator[tuple[slice, Dense]]:
        return ((rows, Dense(B, self.space)) for rows, B in self._blocks(4 * self.shape[-1]))

    @cached_property
    def _with_copies(self) -> Replaced | None:
        if not self.space.is_eager_cpu:
            return None
        index = _shifted_columns(self.shift)
        held = math.prod(self.shape[:-1]) * index.shape[0]
        if held > max(BLOCK, MAX_COPIED_FRACTION * math.prod(self.array.shape)):
            return None
        return _copy_shifted_columns(Dense(self.array, self.space), self.shift, index)

    def rows(self, part: slice) -> Operator:
        return ShiftedDense(self.array[..., part, :], self.shift, self.space)

    def members(self, some: BatchIndex) -> Operator:
        return ShiftedDense(some(self.array, 2), some(self.shift), self.space)

    def values(self, index: Array) -> Array:
        return super().values(index) - self.space.xp.take(self.shift, index, axis=-1)[..., None, :]

    def _block(self, part: slice) -> Array:
        return self.array[..., part, :] - self.shift[..., None, :]
