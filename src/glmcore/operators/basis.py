"""A change of basis that replaces a few columns by combinations with earlier ones."""

import math
from typing import NamedTuple

from ..backend import Array, Space, jitted, scatter
from ..backend.linalg import solve, times
from .base import BLOCK, Operator
from .dense import Dense
from .design import WithIntercept
from .shifted import Replaced


class Basis(NamedTuple):
    """The columns ``(X - center) @ T``, whose parameters theta give ``coef = T @ theta``.

    T is upper triangular. It equals the identity except in the rows ``sources`` of the columns
    ``targets``, and every target is a source.
    """

    sources: tuple[int, ...]
    targets: tuple[int, ...]
    matrix: Array  # (..., sources, targets)

    @jitted
    def to_coef(self, theta: Array) -> Array:
        """``T @ theta``."""
        space = Space.of(theta)
        xp, p = space.xp, theta.shape[-1]
        mixed = times(self.matrix, xp.take(theta, space.indices(self.targets), axis=-1))
        rest = xp.where(self._is_target(space, p), 0.0, theta)
        return rest + scatter(mixed, space.indices(self.sources), p)

    def from_coef(self, coef: Array) -> Array:
        """The inverse of `to_coef`."""
        space = Space.of(coef)
        xp, targets, p = space.xp, space.indices(self.targets), coef.shape[-1]
        own = space.indices([self.sources.index(j) for j in self.targets])
        found = solve(xp.take(self.matrix, own, axis=-2), xp.take(coef, targets, axis=-1))
        found = scatter(found, targets, p)
        return xp.where(self._is_target(space, p), found, coef - self.to_coef(found))

    @jitted
    def pull_back(self, rows: Array) -> Array:
        """Return ``rows @ T``, which rewrites linear functions of coef as functions of theta."""
        space = Space.of(rows)
        xp, p = space.xp, rows.shape[-1]
        new = times(self.matrix.mT, xp.take(rows, space.indices(self.sources), axis=-1))
        new = scatter(new, space.indices(self.targets), p)
        return xp.where(self._is_target(space, p), new, rows)

    def design(self, X: Operator, center: Array | None, centred: Operator) -> Operator:
        """Return the solver's design in this basis. ``centred`` is that in the original basis."""
        space, (n, p) = X.space, X.shape[-2:]
        xp, sources, matrix = space.xp, space.indices(self.sources), space.asarray(self.matrix)
        old = X.values(sources)
        middle = space.zeros(1) if center is None else xp.take(center, sources, axis=-1)
        step = max(BLOCK // len(self.sources), 1)
        blocks = (old[..., i : min(i + step, n), :] for i in range(0, max(n, 1), step))
        new = xp.concat([exact_product(b, middle[..., None, :], matrix) for b in blocks], axis=-2)
        targets = space.indices(self.targets)
        if not isinstance(centred, WithIntercept):
            return Replaced(centred, targets, Dense(new, space))
        rest = xp.where(self._is_target(space, p), 0.0, centred.center)
        return WithIntercept(Replaced(centred.X, targets, Dense(new, space)), rest)

    def _is_target(self, space: Space, p: int) -> Array:
        return scatter(space.full(1.0, len(self.targets)), space.indices(self.targets), p) != 0


@jitted
def exact_product(X: Array, center: Array, T: Array) -> Array:
    """Compute ``(X - center) @ T`` with 50% more digits, for when nearly all digits cancel.

    Each factor is split into a high and a low part. The high parts have so few bits that their
    product is exact. The low parts are small, and so are the rounding errors of their products.
    """
    space = Space.of(X)
    xp, A = space.xp, X - center
    back = A - X
    lost = (X - (A - back)) - (center + back)  # the exact rounding error of the subtraction
    sizes = _next_power_of_two(xp.max(abs(T), axis=-1, keepdims=True))
    A, lost, T = A * sizes.mT, lost * sizes.mT, T / sizes  # remove the effect of the columns' units
    bits = int(-math.log2(space.eps * T.shape[-2])) // 2
    A_high, T_high = _high_part(A, bits, -1), _high_part(T, bits, -2)
    return A_high @ T_high + (A_high @ (T - T_high) + (A - A_high + lost) @ T)


def _high_part(values: Array, bits: int, axis: int) -> Array:
    """Round ``values`` to ``bits`` bits, relative to the largest magnitude along ``axis``."""
    xp = Space.of(values).xp
    unit = _next_power_of_two(xp.max(abs(values), axis=axis, keepdims=True)) / 2**bits
    return xp.round(values / unit) * unit


def _next_power_of_two(sizes: Array) -> Array:
    """Round up to a power of two, or return 1 for zero. Scaling by the result is exact."""
    xp = Space.of(sizes).xp
    return 2.0 ** xp.ceil(xp.log2(xp.where(sizes > 0, sizes, 1.0)))
