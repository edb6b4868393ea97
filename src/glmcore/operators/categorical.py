"""One-hot matrices, stored as one integer code per row."""

from ..backend import Array, Space, bincount, concat_last, scatter
from .base import GRAM_LIMIT, Operator
from .dense import Dense


class Categorical(Operator):
    """``X[i, codes[i]] = entries[i]``, or 1 if ``entries`` is None. All other entries are zero.

    The code ``width`` is one past the last column. It gives a row of zeros, for a reference level.
    """

    gram_width = GRAM_LIMIT
    reads = 0.0, 1.0

    def __init__(self, codes: Array, width: int, space: Space, entries: Array = None) -> None:
        self.codes, self.width, self.space, self.entries = codes, width, space, entries
        self.shape = (codes.shape[0], width)

    def matvec(self, v: Array) -> Array:
        padded = concat_last([v, self.space.zeros(1)])
        return self._scaled(self.space.xp.take(padded, self.codes, axis=-1))

    def rmatvec(self, u: Array) -> Array:
        return bincount(self.codes, self._scaled(u), self.width + 1)[..., : self.width]

    can_take_rows = property(lambda self: self.space.is_eager_cpu)

    def rows(self, part: slice) -> Operator:
        entries = None if self.entries is None else self.entries[part]
        return Categorical(self.codes[part], self.width, self.space, entries)

    def columns(self, index: Array) -> Operator:
        k = index.shape[0]
        if k == self.width:
            return self
        xp, wide = self.space.xp, self.space.widest
        from_end = scatter(xp.astype(k - wide.arange(0, k), wide.dtype), index, self.width + 1)
        recoded = k - xp.astype(from_end, self.codes.dtype)
        return Categorical(xp.take(recoded, self.codes), k, self.space, self.entries)

    def values(self, index: Array) -> Array:
        return self._scaled(self.space.xp.astype(index[:, None] == self.codes, self.space.dtype)).mT

    def cross(self, other: Operator, weights: Array) -> Array:
        xp = self.space.xp
        if isinstance(other, Categorical):  # a contingency table
            shape = (self.width + 1, other.width + 1)
            joint = self.codes * shape[1] + other.codes
            table = bincount(joint, other._scaled(self._scaled(weights)), shape[0] * shape[1])
            return xp.reshape(table, (*weights.shape[:-1], *shape))[..., :-1, :-1]
        if type(other) is Dense and other.shape[-1] > 0:
            columns = (other.array[..., j] for j in range(other.shape[-1]))
            return xp.stack([self.rmatvec(weights * column) for column in columns], axis=-1)
        if isinstance(other, Contrasts):
            return other.cross(self, weights).mT
        return super().cross(other, weights)

    def gram(self, weights: Array) -> Array:
        return self.squares(weights)[..., None] * self.space.eye(self.width)

    def squares(self, weights: Array) -> Array:
        return self.rmatvec(self._scaled(weights))

    def _scaled(self, values: Array) -> Array:
        return values if self.entries is None else values * self.entries


class Contrasts(Operator):
    """``onehot @ coding``, which encodes each level as its row of ``coding (levels, p)``."""

    gram_width = GRAM_LIMIT
    reads = 0.0, 1.0

    def __init__(self, onehot: Categorical, coding: Array) -> None:
        self.onehot, self.coding, self.space = onehot, coding, onehot.space
        self.shape = (onehot.shape[0], coding.shape[1])

    def matvec(self, v: Array) -> Array:
        return self.onehot.matvec(v @ self.coding.mT)

    def rmatvec(self, u: Array) -> Array:
        return self.onehot.rmatvec(u) @ self.coding

    def columns(self, index: Array) -> Operator:
        return Contrasts(self.onehot, self.space.xp.take(self.coding, index, axis=1))

    def cross(self, other: Operator, weights: Array) -> Array:
        return self.coding.mT @ self.onehot.cross(other, weights)

    def squares(self, weights: Array) -> Array:
        return self.onehot.squares(weights) @ self.coding**2
