"""Columns that lie far from zero, with most of their mean taken from each entry."""

import math
from collections.abc import Iterator
from functools import cached_property

from ..backend import Array, Space, batch_shape, scatter, true_indices
from ..backend.batch import BatchIndex
from .base import BLOCK, Operator
from .dense import Dense

COPIED = 2**16  # entries of a matrix so small that a copy is the simplest
HELD = 0.25  # the share of a larger one that may be held a second time


def shift(X: Operator, amount: Array) -> Operator:
    """``X - amount``, entry by entry, where ``amount (..., p)`` is zero for most columns.

    A column far from zero for its spread has hardly any zeros, so a sparse matrix loses nothing
    when that column is held as a dense one.
    """
    if type(X) is not Dense:
        return _held_apart(X, amount, _shifted_columns(amount))
    is_small = math.prod(X.shape) <= COPIED and amount.ndim == 1 and X.space.is_eager_cpu
    if is_small or X.space.is_traced:  # where the compiler decides what to store
        return Dense(X.array - amount[..., None, :], X.space)
    return ShiftedDense(X.array, amount, X.space)


def _shifted_columns(amount: Array) -> Array:
    xp = Space.of(amount).xp
    return true_indices(xp.any(xp.reshape(amount != 0, (-1, amount.shape[-1])), axis=0))


def _held_apart(X: Operator, amount: Array, index: Array) -> "Replaced":
    shifted = X.values(index) - X.space.xp.take(amount, index, axis=-1)[..., None, :]
    return Replaced(X, index, Dense(shifted, X.space))


class Replaced(Operator):
    """An operator in which the columns ``index`` are replaced by those of a dense one."""

    def __init__(self, X: Operator, index: Array, new: Operator) -> None:
        self.X, self.index, self.new, self.space = X, index, new, X.space
        self.shape, self.gram_width = (*new.shape[:-1], X.shape[-1]), X.gram_width
        self.kept = 1 - self._spread(X.space.full(1.0, index.shape[0]))

    def matvec(self, v: Array) -> Array:
        replaced = self.space.xp.take(v, self.index, axis=-1)
        return self.X.matvec(v * self.kept) + self.new.matvec(replaced)

    def rmatvec(self, u: Array) -> Array:
        return self.X.rmatvec(u) * self.kept + self._spread(self.new.rmatvec(u))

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
        mixed = self._spread(self.X.cross(self.new, weights)) * self.kept[:, None]
        new = self._spread(self._spread(self.new.gram(weights)).mT)
        return self.X.gram(weights) * self.kept * self.kept[:, None] + mixed + mixed.mT + new

    def squares(self, weights: Array) -> Array:
        return self.X.squares(weights) * self.kept + self._spread(self.new.squares(weights))

    def approx_squares(self, weights: Array) -> Array:
        return self.X.approx_squares(weights) * self.kept + self._spread(self.new.squares(weights))

    def _spread(self, values: Array) -> Array:
        return scatter(values, self.index, self.shape[-1])


class ShiftedDense(Dense):
    """An array less ``shift (..., p)``, subtracted entry by entry so that nothing cancels.

    That takes several times as long as a product. So it is done once if the shifted columns are
    few enough to hold, and otherwise anew for each block of rows.
    """

    def __init__(self, array: Array, shift: Array, space: Space) -> None:
        super().__init__(array, space)
        self.shift = shift
        self.shape = (*batch_shape(array.shape[:-2], shift.shape[:-1]), *array.shape[-2:])

    def matvec(self, v: Array) -> Array:
        if self._apart is not None:
            return self._apart.matvec(v)
        return self.space.xp.concat([part.matvec(v) for _, part in self._parts()], axis=-1)

    def rmatvec(self, u: Array) -> Array:
        if self._apart is not None:
            return self._apart.rmatvec(u)
        return sum(part.rmatvec(u[..., rows]) for rows, part in self._parts())

    def _parts(self) -> Iterator[tuple[slice, Dense]]:
        return ((rows, Dense(B, self.space)) for rows, B in self._blocks(4 * self.shape[-1]))

    @cached_property
    def _apart(self) -> Replaced | None:
        if not self.space.is_eager_cpu:
            return None
        index = _shifted_columns(self.shift)
        held = math.prod(self.shape[:-1]) * index.shape[0]
        if held > max(BLOCK, HELD * math.prod(self.array.shape)):
            return None
        return _held_apart(Dense(self.array, self.space), self.shift, index)

    def rows(self, part: slice) -> Operator:
        return ShiftedDense(self.array[..., part, :], self.shift, self.space)

    def members(self, some: BatchIndex) -> Operator:
        return ShiftedDense(some(self.array, 2), some(self.shift), self.space)

    def values(self, index: Array) -> Array:
        return super().values(index) - self.space.xp.take(self.shift, index, axis=-1)[..., None, :]

    def _block(self, part: slice) -> Array:
        return self.array[..., part, :] - self.shift[..., None, :]
