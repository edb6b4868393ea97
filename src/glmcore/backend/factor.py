"""A Cholesky factorization under a trace. It is a tuple of arrays, so a loop can keep it."""

from typing import NamedTuple

from .linalg import cholesky_or_nan, cholesky_solver
from .loops import when
from .space import Array, Space


class Factor(NamedTuple):
    """A function that solves with the matrix ``lower lower' / (scale scale')``."""

    lower: Array
    scale: Array

    @classmethod
    def of(cls, scaled: Array, scale: Array) -> "Factor":
        """Factorize a matrix of unit diagonal, with more jitter if rounding left it indefinite."""
        space, size = Space.of(scaled), scaled.shape[-1]
        lower = cholesky_or_nan(scaled)
        failed = space.xp.isnan(lower[..., -1:, -1:])

        def again() -> Array:
            return cholesky_or_nan(scaled + failed * 8 * size * space.eps * space.eye(size))

        return cls(when(failed, again, lower), scale)

    def __call__(self, b: Array) -> Array:
        return self.scale * cholesky_solver(self.lower)(self.scale * b)
