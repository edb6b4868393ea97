"""The intercept and the centring of columns, both lazy."""

from collections.abc import Callable

import numpy as np

from ..backend import (
    Array,
    batch_shape,
    concat_last,
    jitted,
    library,
    linalg,
    namespace,
    pytree,
)
from ..backend.batch import BatchIndex
from ..backend.linalg import dot
from .base import Operator
from .dense import Dense

# Up to this many entries, NumPy is faster on a centred copy of X than with lazy centring. Above it,
# testing for all-zero coefficients is worth the time.
MAX_EXPLICIT_SIZE = 2**14


@pytree("X", "center", "shape", "space", "sliceable")
class WithIntercept(Operator):
    """``[1, X - center]``, with neither the ones nor the difference stored.

    Centring is algebraic, so X stays sparse. That loses digits when a column's mean is large
    relative to its spread, so such columns go through `shift` first.
    """

    def __init__(self, X: Operator, center: Array) -> None:
        self.X, self.center, self.space = X, center, X.space
        self.shape = (*batch_shape(X.shape[:-2], center.shape[:-1]), X.shape[-2], X.shape[-1] + 1)
        self.gram_width, self.sliceable = X.gram_width, X.sliceable

    def matvec(self, v: Array) -> Array:
        coef = v[..., 1:]
        if coef.shape[-1] == 0 and library(self.space.xp) == "numpy":  # see `unbroadcast`
            return self.space.xp.broadcast_to(
                v, (*batch_shape(v.shape[:-1], self.shape[:-2]), self.shape[-2])
            )
        is_large = type(v) is np.ndarray and self.shape[-2] * self.shape[-1] > MAX_EXPLICIT_SIZE
        if is_large and not coef.any():  # as at the start of every fit
            return v[..., :1] + self.space.zeros(*self.shape[:-1])
        return self.X.matvec(coef) + (v[..., :1] - dot(coef, self.center))

    def rmatvec(self, u: Array) -> Array:
        return self._prepend(linalg.total(u), self.X.rmatvec(u))

    def rows(self, part: slice) -> Operator:
        return WithIntercept(self.X.rows(part), self.center)

    can_take_rows = property(lambda self: self.X.can_take_rows)
    reads = property(lambda self: self.X.reads)
    min_density = property(lambda self: self.X.min_density)
    can_take_members = property(lambda self: self.X.can_take_members)

    def members(self, some: BatchIndex) -> Operator:
        if len(self.shape) == 2:
            return self
        return WithIntercept(self.X.members(some), some(self.center))

    def columns(self, index: Array) -> Operator:
        if index.shape[0]:
            first, rest, center = _split_intercept(index, self.center)
            if int(first) == 0:  # as in every working set
                return WithIntercept(self.X.columns(rest), center)
        return super().columns(index)

    def values(self, index: Array) -> Array:
        if not (self.space.is_eager_cpu and index.shape[0] > 1 and int(index[0]) == 0):
            return super().values(index)
        _, rest, center = _split_intercept(index, self.center)
        return concat_last([self.space.full(1.0, 1), self.X.values(rest) - center[..., None, :]])

    def cross(self, other: Operator, weights: Array) -> Array:
        if isinstance(other, WithIntercept):
            inner = other._prepend(
                self.X.rmatvec(weights)[..., None], self.X.cross(other.X, weights), 1
            )
        else:
            inner = self.X.cross(other, weights)
        return self._prepend(other.rmatvec(weights)[..., None], inner.mT, 1).mT

    def gram(self, weights: Array) -> Array:
        xp, center = self.space.xp, self.center
        total, sums = linalg.total(weights), self.X.rmatvec(weights)
        top = self._prepend(total, sums)
        # Centring subtracts center sums' + (sums - total center) center' from X's Gram matrix.
        edge = top[..., 1:, None]
        left = concat_last([center[..., None], edge])
        inner = self.X.gram(weights) - left @ concat_last([sums[..., None], center[..., None]]).mT
        return xp.concat([top[..., None, :], xp.concat([edge, inner], axis=-1)], axis=-2)

    def gram_times(self, weights: Array) -> Callable[[Array], Array] | None:
        if (inner := self.X.gram_times(weights)) is None:
            return None
        total, sums = linalg.total(weights), self.X.rmatvec(weights)

        def product(v: Array) -> Array:
            coef = v[..., 1:]
            level = v[..., :1] - dot(coef, self.center)
            return self._prepend(total * level + dot(sums, coef), inner(coef) + level * sums)

        return product

    def approx_squares(self, weights: Array) -> Array:
        xp = self.space.xp
        total = xp.sum(weights, axis=-1, keepdims=True)
        correction = self.center * (2 * self.X.rmatvec(weights) - total * self.center)
        return concat_last([total, self.X.approx_squares(weights) - correction])

    def _prepend(self, ones: Array, columns: Array, inner_axes: int = 0) -> Array:
        """Combine the products with the ones and with X into the product with this operator."""
        center = self.center[..., None, :] if inner_axes else self.center
        return concat_last([ones, columns - ones * center])


@pytree("X", "center", "whole", "shape", "space", "sliceable")
class _ExplicitIntercept(WithIntercept):
    """`WithIntercept` with an explicit copy, for when that is cheaper than the extra calls."""

    def __init__(self, X: Dense, center: Array) -> None:
        super().__init__(X, center)
        self.whole = Dense(
            concat_last([X.space.full(1.0, X.shape[0], 1), X.array - center]), X.space
        )

    def matvec(self, v: Array) -> Array:
        return self.whole.matvec(v)

    def rmatvec(self, u: Array) -> Array:
        return self.whole.rmatvec(u)

    def gram(self, weights: Array) -> Array:
        return self.whole.gram(weights)


def with_intercept(X: Operator, center: Array) -> WithIntercept:
    if type(X) is Dense and len(X.shape) == 2 and center.ndim == 1:
        is_small = (
            0 < X.shape[0] * X.shape[1] <= MAX_EXPLICIT_SIZE and library(X.space.xp) == "numpy"
        )
        if is_small or X.space.is_traced:
            return _ExplicitIntercept(X, center)
    return WithIntercept(X, center)


@jitted
def _split_intercept(index: Array, center: Array) -> tuple[Array, Array, Array]:
    rest = index[1:] - 1
    return index[0], rest, namespace(index).take(center, rest, axis=-1)


class Substituted(Operator):
    """An operator reparametrized so that one parameter is a linear combination of the new ones.

    The old parameter at the mask ``pivot`` equals ``back . v``. All others are unchanged.
    """

    def __init__(self, X: Operator, pivot: Array, back: Array) -> None:
        self.X, self.pivot, self.back, self.space = X, pivot, back, X.space
        self.shape = (*batch_shape(X.shape[:-2], back.shape[:-1]), *X.shape[-2:])
        self.gram_width = X.gram_width

    def matvec(self, v: Array) -> Array:
        return self.X.matvec(self.space.xp.where(self.pivot, dot(self.back, v), v))

    def rmatvec(self, u: Array) -> Array:
        return self._pull_back(self.X.rmatvec(u), self.back)

    def gram(self, weights: Array) -> Array:
        back = self.back[..., None, :]
        return self._pull_back(self._pull_back(self.X.gram(weights), back).mT, back)

    def _pull_back(self, values: Array, back: Array) -> Array:
        xp = self.space.xp
        own = xp.sum(xp.where(self.pivot, values, 0.0), axis=-1, keepdims=True)
        return xp.where(self.pivot, 0.0, values) + own * back
